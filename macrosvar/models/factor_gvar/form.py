"""From a draw of a `FactorGVAR` to a linear system in the series' own units."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.kernels.system import LinearSystem
from macrosvar.kernels.volatility import advance_volatility
from macrosvar.models.gvar.stacking import stack
from macrosvar.structure.form import Form, Reads, Values

_PARAMETERS = ("mu", "phi", "sigma")
_KINDS = ("", "factor_")


@dataclass(frozen=True)
class FactorForm(Form, name="factor_gvar"):
    """The factor is ``[Ω^½, L Σ^½]``: each variable's own shock, then the common ones.

    The draws describe ``(y - centres) / scales``, with the terms ``term_map @ x``; the constant is the first term.
    """

    missing: bool

    def reads(self) -> Reads:
        paths = ("factors", *(kind + name for kind in _KINDS for name in _PARAMETERS))
        dated = ("log_variance", "factor_log_variance")
        return Reads(("coefficients", "loadings"), dated, paths + ("missing_surprises",) * self.missing)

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
        return {
            kind + "log_variance": advance_volatility(
                own, *(draw[kind + name] for name in ("log_variance", *_PARAMETERS))
            )
            for kind, own in zip(_KINDS, jax.random.split(key), strict=True)
        }


def _system(
    draw: Values,
    constants: Values,
    own: Float[Array, " variable"],
    common: Float[Array, " factor"],
    date: Int[Array, ""] | None,
) -> LinearSystem:
    scales, centres = constants["scales"], constants["centres"]
    factor = jnp.concatenate([jnp.diag(jnp.sqrt(own)), draw["loadings"] * jnp.sqrt(common)], axis=1)
    standard = stack(draw["coefficients"], factor, constants, date, contemporaneous=False)
    lags = standard.lags * (scales[:, None] / scales)
    exogenous = scales[:, None] * (standard.exogenous @ constants["term_map"])
    return LinearSystem(lags, exogenous.at[:, 0].add(centres - lags.sum(0) @ centres), scales[:, None] * factor)
