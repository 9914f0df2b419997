"""The arrays of an `SVAR`, with the foreign block first, and the sites that all its priors share."""

from types import ModuleType
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.errors import SpecificationError
from macrosvar.inference.composition import Block, Phase, Position, Statistics
from macrosvar.inference.sites import supplied
from macrosvar.kernels.regression import log_det_triangular
from macrosvar.models.parts.reduced_form import free_mask
from macrosvar.runtime.libraries import distributions, handlers, numpyro

WITH_DUMMIES = "the prior has dummy observations, so use model.sample_prior()"

_ROW_STEP = 64


class Folded(NamedTuple):
    """What `folded` rows no longer show: how many more the dates are, and the variances of the changes in y."""

    more: Float[ArrayLike, ""]
    changes: Float[ArrayLike, " variable"]


class VARData(NamedTuple):
    """``y = x B' + u``, with rows of u normal with covariance Σ. The first ``foreign`` series are exogenous.

    The first ``dummies`` rows belong to the prior. A position holds ``covariance`` and ``free``: the entries of B
    that exogeneity leaves free, row by row. ``errors`` is another `ErrorLaw`, and each of ``options`` an `Option`.
    ``excluded`` are the places, row by row, of further entries of B that are zero.
    """

    y: Float[Array, "date variable"]
    x: Float[Array, "date regressor"]
    prior: Any
    lags: int
    foreign: int
    dummies: int = 0
    errors: Any = None
    options: tuple[Any, ...] = ()
    excluded: tuple[int, ...] = ()
    folded: Folded | None = None

    @property
    def size(self) -> Any:
        """The number of observations, dummy ones included."""
        return len(self.y) + (0 if self.folded is None else self.folded.more)

    def change_variances(self, xp: ModuleType = jnp) -> Any:
        return xp.diff(self.y, axis=0).var(axis=0) if self.folded is None else self.folded.changes

    def at(self, position: Position) -> Self:
        """With the rows and the prior that the options have at a position."""
        data = self
        for option in self.options:
            data = option.applied(data, position)
        return data

    @property
    def mask(self) -> Bool[np.ndarray, "equation regressor"]:
        """Which entries of B are free."""
        mask = self.block_mask
        mask.flat[list(self.excluded)] = False
        return mask

    @property
    def block_mask(self) -> Bool[np.ndarray, "equation regressor"]:
        """Which of them exogeneity leaves free."""
        return free_mask(self.y.shape[1], self.x.shape[1], self.lags, self.foreign)

    @property
    def prior_only(self) -> Self:
        """Without the dates."""
        return self._replace(y=self.y[: self.dummies], x=self.x[: self.dummies], folded=None)

    @property
    def all_observed(self) -> Self:
        """With the dummy observations counted as data, which leaves a prior that `check_model` can draw from."""
        return self._replace(dummies=0)

    def free(self, coefficients: Float[Array, "equation regressor"]) -> Float[Array, " free"]:
        return jnp.ravel(coefficients)[np.flatnonzero(self.mask)] if not self.mask.all() else jnp.ravel(coefficients)

    def coefficients(self, free: Float[Array, " free"]) -> Float[Array, "equation regressor"]:
        mask = self.mask
        return (
            jnp.where(mask, free[np.cumsum(mask).reshape(mask.shape) - 1], 0)
            if not mask.all()
            else free.reshape(mask.shape)
        )


def folded(data: VARData, xp: ModuleType = np) -> VARData:
    """The dates replaced by the triangle of their QR decomposition, which has the same cross-products.

    A sweep's work then does not grow with the dates, and samples of different lengths share one program.
    """
    first, k = data.dummies, data.x.shape[1]
    rows = xp.concatenate([data.x, data.y], axis=1)
    dates, width = len(rows) - first, rows.shape[1]
    if not dates:
        return data
    height = min(width, -(-dates // _ROW_STEP) * _ROW_STEP)
    triangle = xp.linalg.qr(rows[first:], mode="r")
    rows = xp.concatenate([rows[:first], triangle, xp.zeros((height - len(triangle), width))])
    summary = Folded(data.size - float(len(rows)), data.change_variances(xp))
    return data._replace(y=rows[:, k:], x=rows[:, :k], folded=summary)


def record(key: PRNGKeyArray, position: Position, data: VARData) -> Position:
    position = position if data.errors is None else data.errors.recorded(data, position)
    others = {name: value for name, value in position.items() if name != "free"}
    return {"coefficients": data.coefficients(position["free"])} | others


def seeing_coefficients(data: VARData, block: Block) -> Block:
    """A user's block, which may read ``coefficients`` as a fit has them, and return those in place of ``free``."""

    def seen(position: Position) -> Position:
        return position | {"coefficients": data.coefficients(position["free"])}

    def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Any, Any, Statistics]:
        updates, tuning, statistics = block.step(key, seen(position), tuning, phase)
        if isinstance(updates, dict) and "coefficients" in updates:
            if not data.mask.all() or jnp.shape(updates["coefficients"]) != data.mask.shape:
                raise SpecificationError(
                    f"A block's coefficients have the shape {data.mask.shape}. With exact zeros it must return "
                    "'free' instead: those that are not zero, row by row."
                )
            updates = {**updates, "free": data.free(updates["coefficients"])}
            del updates["coefficients"]
        return updates, tuning, statistics

    return Block(lambda position: block.init(seen(position)), step)


def taking_recorded_draws(data: VARData) -> "handlers.substitute":
    """A handler that gives the site ``free`` the ``coefficients`` of a fit's draw."""
    given = supplied("coefficients")

    def value(site: dict[str, Any]) -> Array | None:
        if site["name"] != "free":
            return None
        site["infer"]["recorded_as"] = "coefficients"
        return None if given is None else data.free(given)

    return handlers.substitute(substitute_fn=value)


def observe(data: VARData, position: Position, scales: Float[Array, "date 1"] | None = None) -> None:
    """The dummy observations as a factor, and the dates as the site ``y``, whose errors ``scales`` multiply."""
    mean, first = data.x @ data.coefficients(position["free"]).T, data.dummies
    if first:
        numpyro.factor("dummy_observations", normal_rows(data.y[:first] - mean[:first], position["covariance"]))
    root = jnp.linalg.cholesky(position["covariance"])
    root = root if scales is None else root * scales[:, None]
    numpyro.sample("y", distributions.MultivariateNormal(mean[first:], scale_tril=root), obs=data.y[first:])


def log_jeffreys(covariance: Float[Array, "n n"]) -> Float[Array, ""]:
    return -(len(covariance) + 1) / 2 * jnp.linalg.slogdet(covariance)[1]


def normal_rows(rows: Float[Array, "row n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log density of independent normal rows with mean zero."""
    root = jnp.linalg.cholesky(covariance)
    z = solve_triangular(root, rows.T, lower=True)
    return -len(rows) * log_det_triangular(root) - (jnp.sum(z**2) + z.size * jnp.log(2 * jnp.pi)) / 2
