"""A linear system with a known number of unit roots, in error-correction form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from macrosvar.kernels.system import LinearSystem
from macrosvar.runtime.precision import requires_float64


class ErrorCorrection(NamedTuple):
    """``current Δv_t = loadings relations' v_{t-1} + Σ_l changes[l-1] Δv_{t-l}``, for ``v = y / scales``."""

    current: Float[Array, "variable variable"]
    loadings: Float[Array, "variable relation"]
    relations: Float[Array, "variable relation"]
    changes: Float[Array, "lag-1 variable variable"]
    scales: Float[Array, "variable 1"]

    def transition(self) -> Float[Array, "state state"]:
        """The matrix that moves the relations and the lagged changes one date on. It has all the other roots."""
        (n, rank), lagged = self.relations.shape, len(self.changes) * len(self.scales)
        if not rank + lagged:
            return jnp.zeros((1, 1))
        change = jnp.linalg.solve(self.current, jnp.concatenate([self.loadings, *self.changes], axis=1))
        top = jnp.eye(rank, rank + lagged) + self.relations.T @ change
        return jnp.concatenate([top, change, jnp.eye(max(lagged - n, 0), rank + lagged, rank)])[: rank + lagged]

    def limit(self, impulses: Float[Array, "variable shock"]) -> Float[Array, "variable shock"]:
        """Where the responses of y to ``impulses`` settle.

        The relations end at zero. Summed over all horizons, the equations hold only the limit and the relations' sum.
        """
        n, rank = self.relations.shape
        summed = jnp.concatenate([self.current - self.changes.sum(axis=0), -self.loadings], axis=1)
        bordered = jnp.concatenate([summed, jnp.pad(self.relations.T, ((0, 0), (0, rank)))])
        return self.scales * jnp.linalg.solve(bordered, jnp.pad(impulses / self.scales, ((0, rank), (0, 0))))[:n]


@requires_float64
def error_correction(system: LinearSystem, unit_roots: int) -> ErrorCorrection:
    """The form of a system whose long-run matrix has that much less than full rank.

    Any generic combinations of that matrix's rows span the relations. Variables are first scaled by their errors' sds,
    so that their units do not matter.
    """
    n, scales = len(system.factor), jnp.linalg.norm(system.factor, axis=1, keepdims=True)
    current = jnp.eye(n) if system.contemporaneous is None else system.contemporaneous * scales.T / scales
    lags = system.lags * scales.T / scales
    long_run = lags.sum(axis=0) - current
    generic = np.sin(np.arange(1.0, n * (n - unit_roots) + 1) ** 2).reshape(n, n - unit_roots)
    relations = jnp.linalg.qr(long_run.T @ generic)[0]
    changes = -jnp.cumsum(lags[::-1], axis=0)[::-1][1:]
    return ErrorCorrection(current, long_run @ relations, relations, changes, scales)
