"""From a draw of a `FactorGVAR` to a linear system in the series' own units."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.system import LinearSystem
from macrosvar.kernels.volatility import advance_volatility
from macrosvar.models.factor_gvar.surprises import membership, surprise_effects
from macrosvar.models.gvar.stacking import stack
from macrosvar.structure.form import Form, Reads, Values

_PARAMETERS = ("mu", "phi", "sigma")
_KINDS = ("", "factor_")
_RESOLUTION = 1e-6  # of a stored log-variance, so what lies less above the floor is lost


@dataclass(frozen=True)
class FactorForm(Form, name="factor_gvar"):
    """The factor is ``[Ω^½, L Σ^½]``: each variable's own shock, then the common ones.

    The draws describe ``(y - centres) / scales``, with the terms ``term_map @ x``; the constant is the first term.
    If surprises enter directly, ``banks`` has the number of each bank's, and their shocks move the later errors too.
    """

    missing: bool
    banks: tuple[int, ...] = ()

    def reads(self) -> Reads:
        paths = ("factors", *(kind + name for kind in _KINDS for name in _PARAMETERS))
        dated = ("log_variance", "factor_log_variance")
        paths += ("missing_surprises",) * self.missing + ("degrees_of_freedom",) * bool(self.banks)
        return Reads(("coefficients", "loadings", *["impacts"] * bool(self.banks)), dated, paths)

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return _system(draw, constants, jnp.exp(draw["log_variance"]), jnp.exp(draw["factor_log_variance"]), date)

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        """The system whose covariance is the mean of the dates' covariances."""
        own, common = (jnp.exp(draw[kind + "log_variance"]).mean(0) for kind in _KINDS)
        return _system(draw, constants, own, common, None)

    def latent(self, draw: Values, constants: Values) -> Float[Array, "date factor"]:
        return draw["factors"] * jnp.exp(-draw["factor_log_variance"] / 2)

    def completed(
        self, draw: Values, constants: Values, observations: Float[Array, "lag+date variable"]
    ) -> Float[Array, "lag+date variable"]:
        if not self.missing:
            return observations
        return (
            jnp.asarray(observations)
            .at[constants["missing"][0], constants["missing"][1]]
            .set(draw["missing_surprises"])
        )

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        """The volatilities move on above their floor, and each bank's surprises get a new Student t scale."""
        own_key, factor_key = jax.random.split(key)
        own, floor = draw["log_variance"], constants.get("floor")
        if floor is not None:
            own = jnp.log(jnp.maximum(jnp.exp(own) - floor, _RESOLUTION * floor))
        own = advance_volatility(own_key, own, *(draw[name] for name in _PARAMETERS))
        if floor is not None:
            own = jnp.log(jnp.exp(own) + floor)
        if self.banks:
            half = draw["degrees_of_freedom"] / 2
            mixing = jnp.log(half) - random.log_gamma(random.fold_in(own_key, 0), half)
            own = own.at[: sum(self.banks)].add(membership(self.banks) @ mixing)
        common = advance_volatility(factor_key, *(draw[f"factor_{name}"] for name in ("log_variance", *_PARAMETERS)))
        return {"log_variance": own, "factor_log_variance": common}


def _system(
    draw: Values,
    constants: Values,
    own: Float[Array, " variable"],
    common: Float[Array, " factor"],
    date: Int[Array, ""] | None,
) -> LinearSystem:
    scales, centres = constants["scales"], constants["centres"]
    effects = jnp.eye(len(own))
    if "impacts" in draw:
        effects = effects.at[:, : draw["impacts"].shape[1]].set(surprise_effects(draw["impacts"]))
    factor = jnp.concatenate([effects * jnp.sqrt(own), draw["loadings"] * jnp.sqrt(common)], axis=1)
    standard = stack(draw["coefficients"], factor, constants, date, contemporaneous=False)
    lags = standard.lags * (scales[:, None] / scales)
    exogenous = scales[:, None] * (standard.exogenous @ constants["term_map"])
    return LinearSystem(lags, exogenous.at[:, 0].add(centres - lags.sum(0) @ centres), scales[:, None] * factor)
