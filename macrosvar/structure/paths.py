"""Running a system forward when its inputs, and perhaps its coefficients, change from date to date."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from macrosvar.kernels.system import LinearSystem

State = Float[Array, "lag*variable *column"]


def trace(
    systems: LinearSystem | Callable[[Any], LinearSystem],
    added: Callable[[LinearSystem, Any], Float[Array, "variable *column"]],
    past: State,
    dates: Any,
) -> Float[Array, "date variable *column"]:
    """The paths from ``past`` (the latest date first) when ``added(system, date)`` enters the equations.

    ``dates`` is scanned over. ``systems`` is one system, which is then factorised once, or gives each date's.
    """
    fixed = systems.solver() if isinstance(systems, LinearSystem) else None

    def step(state: State, date: Any) -> tuple[State, Array]:
        system = systems if isinstance(systems, LinearSystem) else systems(date)
        current = (fixed or system.solver())(system.stacked_lags @ state + added(system, date))
        return jnp.concatenate([current, state[: -len(current)]]), current

    return lax.scan(step, past, dates)[1]
