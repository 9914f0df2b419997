"""A draw of a `BHSVAR` or `PanelSVAR` as a linear system."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.kernels.system import LinearSystem
from macrosvar.models.panel_svar.contemporaneous import spread_abroad
from macrosvar.structure.form import Form, Reads, Values


@dataclass(frozen=True)
class StructuralForm(Form, name="panel_svar"):
    """``A y_t = B x_{t-1} + [√D χ] ε_t``. ``shared`` are the equations, within a country, that have global shocks."""

    lags: int
    shared: tuple[int, ...] = ()

    def reads(self) -> Reads:
        fixed = ("A", "lag_coefficients", "variances")
        return Reads((*fixed, "loadings"), paths=("global_shocks",)) if self.shared else Reads(fixed)

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        weights, n = constants.get("weights"), len(draw["A"])
        count, current = (1, n) if weights is None else (len(weights), 2 * weights.shape[2])
        restricted, exogenous = jnp.split(draw["lag_coefficients"], [self.lags * current], axis=1)
        lags = spread_abroad(restricted.reshape(count, -1, current), weights).reshape(n, self.lags, n)
        factor = jnp.diag(jnp.sqrt(draw["variances"]))
        if self.shared:
            loadings = draw["loadings"][:, None] * np.eye(n // count)[:, list(self.shared)]
            factor = jnp.concatenate([factor, loadings.reshape(n, -1)], axis=1)
        return LinearSystem(lags.swapaxes(0, 1), exogenous, factor, draw["A"])

    def latent(self, draw: Values, constants: Values) -> Float[Array, "date latent"] | None:
        if not self.shared:
            return None
        weights = constants.get("date_weights", np.ones(1))  # the draws are standardised at downweighted dates too
        return draw["global_shocks"] / jnp.sqrt(jnp.where(weights > 0, weights, 1))[:, None]
