"""The one structural form that every VAR model maps its draws to."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from macrosvar.runtime.precision import requires_float64


class LinearSystem(NamedTuple):
    """``contemporaneous y_t = Σ_l lags[l-1] y_{t-l} + exogenous x_t + factor ε_t``, with ε_t ~ N(0, I).

    Rows are equations. ``contemporaneous=None`` is the identity. If ``factor`` is wider than it is tall,
    its first columns form an invertible square and the others load on latent shocks that the model draws.
    """

    lags: Float[Array, "lag variable variable"]
    exogenous: Float[Array, "variable term"]
    factor: Float[Array, "variable innovation"]
    contemporaneous: Float[Array, "variable variable"] | None = None

    @property
    def stacked_lags(self) -> Float[Array, "variable lag*variable"]:
        """The lag matrices side by side, the first lag first."""
        return self.lags.transpose(1, 0, 2).reshape(self.lags.shape[1], -1)

    def solver(self) -> Callable[[Float[Array, "variable *column"]], Float[Array, "variable *column"]]:
        """A function that multiplies by the inverse of ``contemporaneous``, which is factorised once."""
        if self.contemporaneous is None:
            return lambda right: right
        factors = lu_factor(self.contemporaneous)
        return lambda right: lu_solve(factors, right)


@requires_float64
def propagate(
    system: LinearSystem, impulses: Float[Array, "variable shock"], horizon: int
) -> Float[Array, "horizon variable shock"]:
    """The paths, at horizons 0 to ``horizon``, after ``impulses`` are added to the equations once."""
    order, n, _ = system.lags.shape
    solve = system.solver()
    impact = solve(impulses)
    if horizon == 0:
        return impact[None]
    reach = min(order, horizon) * n  # later lags never meet the impulse
    lags = system.stacked_lags[:, :reach]

    def step(past: Float[Array, "state shock"], _: None) -> tuple[Array, Float[Array, "variable shock"]]:
        current = solve(lags @ past)
        return jnp.concatenate([current, past[:-n]]), current

    _, later = lax.scan(step, jnp.pad(impact, ((0, reach - n), (0, 0))), length=horizon)
    return jnp.concatenate([impact[None], later])


@requires_float64
def residuals(
    system: LinearSystem, observations: Float[Array, "lag+date variable"], exogenous: Float[Array, "date term"]
) -> Float[Array, "date variable"]:
    """``factor ε_t`` at every date after the first lags of ``observations``."""
    order, dates = system.lags.shape[0], exogenous.shape[0]
    past = jnp.concatenate([observations[order - lag : order - lag + dates] for lag in range(1, order + 1)], axis=1)
    current = observations[order:]
    if system.contemporaneous is not None:
        current = current @ system.contemporaneous.T
    return current - past @ system.stacked_lags.T - exogenous @ system.exogenous.T
