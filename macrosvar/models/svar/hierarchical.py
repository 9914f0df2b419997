"""The conjugate prior with its tightness, dummy weights and scales learned (Giannone, Lenza and Primiceri 2015).

They are drawn from their marginal posterior, in which the coefficients and Σ are integrated out.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.errors import SpecificationError, check_choice, check_number
from macrosvar.inference.blocks import Target
from macrosvar.inference.composition import Block, Position
from macrosvar.inference.elliptical import elliptical
from macrosvar.kernels import random
from macrosvar.models.parts.design import Design
from macrosvar.models.svar.evidence import log_kernel
from macrosvar.models.svar.layout import VARData, folded
from macrosvar.models.svar.parts import regression
from macrosvar.models.svar.priors import ConjugateMinnesota, Means, Persistence, variances_of
from macrosvar.runtime.libraries import Distribution, distributions, numpyro

Setting: TypeAlias = float | tuple[float, float]

SCALES = "prior_scales"
_RANGE = 100.0  # of a learned scale, either way
_WEIGHTS = "tightness", "sum_of_coefficients", "co_persistence"


@dataclass(frozen=True)
class HierarchicalMinnesota:
    """`ConjugateMinnesota` with its settings learned from the data (Giannone, Lenza and Primiceri 2015).

    The fit also holds those that are learned: ``tightness``, ``sum_of_coefficients``, ``co_persistence`` and
    ``prior_scales``. The defaults are the paper's.

    Parameters
    ----------
    tightness, sum_of_coefficients, co_persistence
        A pair is the mode and the sd of a gamma prior, and a number holds the setting fixed. None leaves those dummy
        observations out.
    scales
        ψ. ``"autoregression"`` fixes each at the residual variance of its series' AR(1), and a dict at its values.
        ``"learned"`` has log ψ uniform within a factor of 100 of that variance.
    decay, constant_variance, persistence, means, covariance_dof
        As in `ConjugateMinnesota`.
    """

    tightness: Setting = (0.2, 0.4)
    sum_of_coefficients: Setting | None = (1.0, 1.0)
    co_persistence: Setting | None = (1.0, 1.0)
    scales: Literal["learned", "autoregression"] | Mapping[str, float] = "learned"
    _: KW_ONLY
    decay: float = 1.0
    constant_variance: float = 1e7
    persistence: Persistence = 1.0
    means: Means | None = None
    covariance_dof: float | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.scales, "items"):
            check_choice("scales", self.scales, ("learned", "autoregression"))
        self._conjugate(None)
        if not self._gammas() and not self._learns_scales:
            raise SpecificationError("Every setting is fixed, which leaves nothing to learn. Use ConjugateMinnesota().")

    @property
    def _learns_scales(self) -> bool:
        return isinstance(self.scales, str) and self.scales == "learned"

    def _gammas(self) -> dict[str, tuple[float, float]]:
        """The shape and the rate of each learned weight."""
        found = {}
        for name in _WEIGHTS:
            if isinstance(pair := getattr(self, name), tuple | list):
                if len(pair) != 2:
                    raise SpecificationError(f"{name} is a number or a pair (mode, sd), not {pair!r}.")
                mode, sd = (check_number(f"The {what} of {name}", pair[i], 0) for i, what in enumerate(("mode", "sd")))
                rate = (mode + np.hypot(mode, 2 * sd)) / (2 * sd**2)
                found[name] = float(1 + mode * rate), float(rate)
        return found

    def _conjugate(self, scales: Mapping[str, float] | None) -> ConjugateMinnesota:
        names = *_WEIGHTS, "decay", "constant_variance", "persistence", "means", "covariance_dof"
        settings: dict[str, Any] = {name: 1.0 if name in self._gammas() else getattr(self, name) for name in names}
        return ConjugateMinnesota(**settings, scales=scales)

    def at_one(self, design: Design) -> ConjugateMinnesota:
        """The prior with each learned weight at one, and learned scales at the centre of their range."""
        if not isinstance(self.scales, str):
            return self._conjugate(self.scales)
        first_order = design._replace(observations=design.observations.iloc[design.lags - 1 :], lags=1)
        return self._conjugate(dict(zip(design.observations, variances_of(first_order, None).tolist(), strict=True)))

    def option(self, data: VARData, design: Design) -> "Hyperparameters":
        """What learns the settings, given the arrays of `at_one`."""
        gammas, rows = self._gammas(), np.arange(data.dummies)
        last = rows == data.dummies - 1 if self.co_persistence is not None else rows < 0
        kinds = {"sum_of_coefficients": ~last, "co_persistence": last}
        return Hyperparameters(
            gammas,
            variances_of(design, self.at_one(design).scales) if self._learns_scales else None,
            {name: own for name, own in kinds.items() if name in gammas},
            data.prior.sd,
            data.prior.root,
            data.y[: data.dummies],
            data.x[: data.dummies],
        )


class Hyperparameters(NamedTuple):
    """The `Option` of `HierarchicalMinnesota`.

    Attributes
    ----------
    gammas
        The shape and the rate of each learned weight.
    scales
        The centre of the range of ψ, if that is learned.
    rows
        The dummy observations that each learned weight divides.
    sd, root, y, x
        The prior and its dummy observations at weights of one and at that centre.
    """

    gammas: dict[str, tuple[float, float]]
    scales: Float[ArrayLike, " variable"] | None
    rows: dict[str, Bool[ArrayLike, " dummy"]]
    sd: Float[Any, " regressor"]
    root: Float[Any, "variable variable"]
    y: Float[Any, "dummy variable"]
    x: Float[Any, "dummy regressor"]

    @property
    def collapsed(self) -> bool:
        return True

    @property
    def laws(self) -> dict[str, Distribution]:
        laws: dict[str, Any] = {name: distributions.Gamma(*own) for name, own in sorted(self.gammas.items())}
        if self.scales is not None:
            centre = jnp.asarray(self.scales)
            laws[SCALES] = distributions.LogUniform(centre / _RANGE, centre * _RANGE).to_event(1)
        return laws

    def applied(self, data: VARData, position: Position) -> VARData:
        n, count = len(self.root), data.dummies
        relative = jnp.ones(n) if self.scales is None else jnp.sqrt(position[SCALES] / self.scales)
        by_lag = jnp.tile(position.get("tightness", 1.0) / relative, data.lags)
        sd = self.sd * jnp.pad(by_lag, (0, len(self.sd) - len(by_lag)), constant_values=1)
        data = data._replace(prior=data.prior._replace(sd=sd, root=self.root * relative))
        if not count:
            return data
        weights = jnp.ones((count, 1))
        for name, own in self.rows.items():
            weights = jnp.where(jnp.asarray(own)[:, None], position[name], weights)
        y, x = (jnp.concatenate([own / weights, rows[count:]]) for own, rows in ((self.y, data.y), (self.x, data.x)))
        return data._replace(y=y, x=x)

    def sites(self, data: VARData, position: Position) -> Position:
        own = {name: jnp.asarray(numpyro.sample(name, law)) for name, law in self.laws.items()}
        if data.dummies:  # the prior is conditional on them, and their marginal density depends on the settings
            given = self.applied(data, own).prior_only
            nothing = given._replace(y=given.y[:0], x=given.x[:0])
            numpyro.factor("given_dummy_observations", log_kernel(nothing, jnp) - log_kernel(given, jnp))
        return own

    @property
    def centres(self) -> Position:
        """The gammas' modes, and the middle of the scales' range."""
        modes = {name: jnp.asarray((shape - 1) / rate) for name, (shape, rate) in sorted(self.gammas.items())}
        return modes | ({} if self.scales is None else {SCALES: jnp.asarray(self.scales)})

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        centres = self.centres
        keys = random.split(key, len(centres))
        return {
            name: centre * jnp.exp(2 * random.uniform(own, jnp.shape(centre)) - 1)
            for (name, centre), own in zip(centres.items(), keys, strict=True)
        }

    def blocks(self, data: VARData) -> dict[str, Block]:
        fixed = folded(data, jnp) if data.errors is None and len(data.options) == 1 else None
        size = len(self.gammas) + (0 if self.scales is None else len(self.root))

        def target(position: Position) -> Target:
            return self.marginal(data, folded(regression(data, position), jnp) if fixed is None else fixed)

        return {"hyperparameters": elliptical(target, self.centres, moves=min(1 + size // 3, 5))}

    def marginal(self, data: VARData, rows: VARData) -> Target:
        """The settings' posterior given the ``rows``, whose errors are N(0, Σ)."""
        laws = self.laws

        def logdensity(position: Position) -> Float[Array, ""]:
            evidence = log_kernel(self.applied(rows, position), jnp)
            evidence -= log_kernel(self.applied(data.prior_only, position), jnp)
            return jnp.asarray(evidence + sum(law.log_prob(position[name]) for name, law in laws.items()))

        return Target({name: law.support for name, law in laws.items()}, logdensity)
