"""The arrays of a `GVAR`, padded to one block for each unit, and its map to a linear system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels.shrinkage import Shrinkage
from macrosvar.kernels.statespace import inner
from macrosvar.kernels.system import LinearSystem
from macrosvar.kernels.volatility import VolatilityPrior, advance_volatility
from macrosvar.models.gvar.stacking import block_factor, stack
from macrosvar.structure.form import Form, Reads, Values

Coefficients = Float[Array, "unit rank regressor"]
Slopes = Float[Array, "unit rank group member"]
Lower = Float[Array, "unit rank rank"]
Paths = Float[Array, "unit rank date"]


class VariancePrior(NamedTuple):
    """An inverse gamma for each constant variance."""

    shape: Float[ArrayLike, "*#equation"] = 0.01
    scale: Float[ArrayLike, "*#equation"] = 0.01


class Scales(NamedTuple):
    """The sampler sees ``(y - y_centre) / y_sd`` and ``(x - x_centre) @ basis``. The constant takes up the centres."""

    y_centre: Float[np.ndarray, " equation"]
    y_sd: Float[np.ndarray, " equation"]
    x_centre: Float[np.ndarray, "unit regressor"]
    basis: Float[np.ndarray, "unit regressor regressor"]
    constant: Bool[np.ndarray, " regressor"]


class Levels(NamedTuple):
    """The levels ``z = (x - x_centre) @ basis`` of a cointegrated model, of which each unit has some relations.

    Attributes
    ----------
    free
        Which levels enter which relations; False for padding. A unit's levels and relations come first.
    others
        The regressors that are not levels in every unit.
    own_lag
        Marks each equation's own first lag, which its left-hand side has lost.
    """

    z: Float[ArrayLike, "unit date level"]
    basis: Float[ArrayLike, "unit regressor level"]
    free: Bool[ArrayLike, "unit level relation"]
    others: Int[ArrayLike, " other"]
    own_lag: Bool[ArrayLike, "equation regressor"]
    loading_sd: float


class CountryData(NamedTuple):
    """In each unit, ``y_t = B x_t + u_t`` and ``u_t = L u_t + e_t``, with L strictly lower and e independent.

    A position holds B and L as ``slopes`` (unit, rank, group, member), the shape in which ``shrinkage`` acts on
    them, and ``terms``, which are not shrunk. Padding is zero. It also holds the entries of ``shrinkage``, and
    for the real equations either ``variance`` or the fields of `Volatility`.

    Attributes
    ----------
    x_rows
        ``x`` transposed, kept because products with it are faster.
    counted
        False for dates that are left out, at which ``y`` and ``x`` are zero.
    equation, place
        The equation at each rank (one past the last for padding), and each equation's flat (unit, rank).
    columns, source
        The column of ``[B, L, 0]`` that each member of a group is, and the way back from ``[slopes, terms]``.
    fixed_tightness
        The Minnesota sds that are not learned; zero for those that are.
    floor
        With stochastic volatility, the variance of e is ``floor + exp(log_variance)``.
    levels
        Only for a cointegrated model, whose equations are those of `cointegration.sampler`.
    gaps
        Only with missing values: see `missing.gaps.CountryGaps`.
    """

    y: Float[ArrayLike, "unit rank date"]
    x: Float[ArrayLike, "unit date regressor"]
    x_rows: Float[ArrayLike, "unit regressor date"]
    counted: Bool[ArrayLike, " date"]
    equation: Int[ArrayLike, "unit rank"]
    place: Int[ArrayLike, " equation"]
    columns: Int[ArrayLike, "group member"]
    source: Int[ArrayLike, " regressor+rank"]
    shrinkage: Shrinkage
    fixed_tightness: Float[ArrayLike, " kind"]
    terms: int
    term_variance: float
    errors: VolatilityPrior | VariancePrior
    floor: Float[ArrayLike, " equation"]
    scales: Scales
    own_prior: bool = False
    levels: Levels | None = None
    gaps: Any = None

    def unpack(
        self, slopes: Float[ArrayLike, "unit rank group member"], terms: ArrayLike
    ) -> tuple[Coefficients, Lower]:
        """B and L, or anything else of their shape, from the position's form."""
        shape = self.shrinkage.free.shape
        flat = jnp.broadcast_to(slopes, shape).reshape(*shape[:2], -1)
        both = jnp.concatenate([flat, jnp.broadcast_to(terms, (*shape[:2], self.terms))], axis=2)[..., self.source]
        return both[..., : -shape[1]], both[..., -shape[1] :]

    def pack(self, coefficients: Coefficients, lower: Lower) -> Position:
        """Undo `unpack`."""
        both = jnp.concatenate([coefficients, lower, jnp.zeros_like(lower[..., :1])], axis=2)
        return {"slopes": both[..., self.columns], "terms": coefficients[..., coefficients.shape[2] - self.terms :]}

    @property
    def real(self) -> Bool[Array, "unit rank 1"]:
        """False for the equations that only pad a unit."""
        return (jnp.asarray(self.equation) < jnp.size(self.place))[..., None]

    def by_equation(self, blocks: Float[Array, "unit rank column"]) -> Float[Array, "equation column"]:
        return blocks.reshape(-1, blocks.shape[2])[self.place]

    def by_unit(self, values: Float[Array, "equation column"]) -> Float[Array, "unit rank column"]:
        """Undo `by_equation`, with ones as padding."""
        return jnp.where(self.real, values.at[self.equation].get(mode="clip"), 1)

    def prior_moments(self, position: Position) -> tuple[Slopes, Slopes]:
        """The prior mean and variance of ``slopes``, with padding at zero whatever the prior says of it."""
        mean, variance = self.shrinkage.moments(position)
        return jnp.where(self.shrinkage.free, mean, 0), jnp.where(self.shrinkage.free, variance, 1)

    def residuals(self, coefficients: Coefficients) -> Paths:
        """``u = y - B x``."""
        return jnp.asarray(self.y) - coefficients @ self.x_rows

    def error_precisions(self, position: Position) -> Paths:
        if "variance" in position:
            return jnp.broadcast_to(self.by_unit(1 / position["variance"][:, None]), jnp.shape(self.y))
        return self.by_unit(1 / (jnp.exp(position["log_variance"]) + self.floor).T)


def unlinked(lower: Lower, rows: Float[Array, "unit rank column"]) -> Float[Array, "unit rank column"]:
    """``(I - L) rows``, written out, which is quicker for so few rows."""
    return rows - inner(jnp.moveaxis(lower, 2, 0)[..., None], rows.swapaxes(0, 1)[:, :, None])


def with_links(lower: Lower, rows: Float[Array, "unit rank column"]) -> Float[Array, "unit rank column"]:
    """``(I - L)⁻¹ rows``."""
    return lax.linalg.triangular_solve(-lower, rows, left_side=True, lower=True, unit_diagonal=True)


def record(key: PRNGKeyArray, position: Position, data: CountryData) -> Position:
    """A draw by equation and in the data's units, with the hyperparameters that equations share."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    y_centre, y_sd, x_centre, basis, constant = (jnp.asarray(part) for part in data.scales)
    sds = data.by_unit(y_sd[:, None])
    coefficients = sds * coefficients @ basis.mT
    intercept = y_centre[:, None] - data.by_equation((coefficients * x_centre[:, None]).sum(axis=2, keepdims=True))
    draw = {
        "coefficients": data.by_equation(coefficients) + constant * intercept,
        "error_links": data.by_equation(lower * sds / sds.mT),
    }
    if isinstance(data.errors, VariancePrior):
        draw["variance"] = position["variance"] * y_sd**2
    else:
        draw["log_variance"] = (position["log_variance"] + 2 * jnp.log(y_sd)).astype(jnp.float32)
        draw |= {"mu": position["mu"] + 2 * jnp.log(y_sd), "phi": position["phi"], "sigma": position["sigma"]}
        draw["mean_variance"] = jnp.exp(draw["log_variance"].astype(float)).mean(axis=0) + data.floor * y_sd**2
    if data.own_prior:
        shared = [name for name in data.shrinkage.start() if position[name].size < data.shrinkage.free.size]
        return draw | {f"prior_{name}": position[name].squeeze() for name in shared}
    if "tightness" in position:
        fixed = jnp.asarray(data.fixed_tightness)
        return draw | {"tightness": jnp.where(fixed > 0, fixed, jnp.sqrt(position["tightness"].ravel()))}
    return draw | {
        name: position[name][:, 0, :, 0] for name in ("shrinkage", "shape", "global_variance") if name in position
    }


@dataclass(frozen=True)
class GVARForm(Form, name="gvar"):
    """The stacked country models. Errors of different units are independent."""

    stochastic_volatility: bool
    yearly: bool

    def reads(self) -> Reads:
        if self.stochastic_volatility:
            return Reads(("coefficients", "error_links"), ("log_variance",), ("mu", "phi", "sigma"), ("mean_variance",))
        return Reads(("coefficients", "error_links", "variance"))

    def drifts(self) -> bool:
        return self.stochastic_volatility or self.yearly

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return _system(draw, self._variance(draw, constants), constants, date)

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        """The system with the sample's mean covariance and mean weights."""
        return _system(draw, draw["mean_variance" if self.stochastic_volatility else "variance"], constants, None)

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        if not self.stochastic_volatility:
            return {}
        return {"log_variance": advance_volatility(key, draw["log_variance"], draw["mu"], draw["phi"], draw["sigma"])}

    def _variance(self, draw: Values, constants: Values) -> Float[Array, " equation"]:
        return constants["floor"] + jnp.exp(draw["log_variance"]) if self.stochastic_volatility else draw["variance"]


def _system(
    draw: Values, variance: Float[Array, " equation"], constants: Values, date: Int[Array, ""] | None
) -> LinearSystem:
    factor = block_factor(draw["error_links"], jnp.sqrt(variance), constants)
    return stack(draw["coefficients"], factor, constants, date)
