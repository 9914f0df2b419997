"""Importance weights for zero restrictions (Arias, Rubio-Ramírez and Waggoner 2018, Algorithm 3).

Their target is the posterior of the structural matrices (A0, A+), restricted to the surface z(A0, A+) = 0 of
the zeros and measured by surface area. By the co-area formula that is the unrestricted posterior times
δ(z) √det(Dz Dz'). Integrating δ(z) over a uniform rotation gives the proposal's density over
Π_j √det(R_j P_j R_j') (see `restricted_directions`), so the weight is the ratio of those two volumes. It equals
the paper's ratio of volume elements, and needs the derivatives of the zeros only.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from macrosvar.identification.conditions import OnCoefficient, OnResponse, View
from macrosvar.identification.search.candidates import Accepted
from macrosvar.identification.search.plan import Frame, Plan, stacked_rows
from macrosvar.kernels.regression import log_det_triangular
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.systems import Systems


def log_weights(
    plan: Plan, systems: Systems, frames: Frame, accepted: Accepted, scales: Float[np.ndarray, " variable"]
) -> Float[np.ndarray, " candidate"]:
    """Up to a constant, for series divided by ``scales``, by a closed form where one applies."""
    roots = np.asarray(frames.root)
    # Block exogeneity, A0_21 = 0, weighs a draw by |det A0_22| to the power of minus the foreign block's size.
    exogeneity = plan.foreign * np.log(np.diagonal(roots, axis1=1, axis2=2)[:, plan.foreign :]).sum(axis=1)
    weights = exogeneity[accepted.source]
    zeros = [(j, zero) for j, column in enumerate(plan.columns) if column.binding for zero in column.zeros]
    if not zeros or (all(isinstance(zero, OnCoefficient) for _, zero in zeros) and systems.has_plain_errors):
        return weights - accepted.log_volume  # Dz is constant
    if _is_one_impact_zero(plan, len(scales)) and systems.has_plain_errors:
        impact = np.einsum("cvw,cw->cv", roots[accepted.source], accepted.directions[:, :, zeros[0][0]])
        return np.log(np.linalg.norm(impact / scales[list(plan.order)], axis=1))
    if frames.turn is not None:
        accepted = accepted._replace(directions=np.asarray(frames.turn)[accepted.source] @ accepted.directions)
    return weights + general_log_weights(plan, systems, accepted, scales)


def _is_one_impact_zero(plan: Plan, variables: int) -> bool:
    zeros = [zero for column in plan.columns for zero in column.zeros]
    whole = not plan.splits and all(column.stop - column.start == variables for column in plan.columns)
    return (
        whole
        and len(zeros) == 1
        and isinstance(zeros[0], OnResponse)
        and zeros[0].horizons == (0,)
        and zeros[0].size == 1
    )


def general_log_weights(
    plan: Plan, systems: Systems, accepted: Accepted, scales: Float[np.ndarray, " variable"]
) -> Float[np.ndarray, " candidate"]:
    """The weights of the stated zeros, by automatic differentiation."""
    zeros, n = sum(len(column.binding) for column in plan.columns), len(scales)
    floats = 4 * zeros * n * n * (plan.horizon + 1 + systems.structure.lags * plan.long_run)
    areas = systems.map(_log_area, accepted.source, (accepted.directions,), (plan, scales), floats=floats)
    return np.asarray(areas - accepted.log_volume)


def _log_area(
    system: LinearSystem, directions: Float[Array, "width shock"], plan: Plan, scales: Float[Array, " variable"]
) -> Float[Array, ""]:
    """``log √det(Dz Dz')``.

    Rotating the equations is an isometry of (A0, A+), so the derivative is taken at the recursive system with
    the directions held fixed, and the shocks that are not identified need not be drawn.
    """
    n = len(scales)
    order = np.array([*plan.order, *(i for i in range(n) if i not in plan.order)])
    inverse = solve_triangular(orthogonalize(system.factor[order])[0], jnp.eye(n)[order], lower=True)
    plain = system.contemporaneous is None
    current = inverse if system.contemporaneous is None else inverse @ system.contemporaneous
    lags = inverse @ (system.lags if plan.long_run else system.lags[: max(plan.horizon, 1)])
    free = _free_entries(plan, order) if plain else 1.0
    free_lags = (np.arange(n)[:, None] >= plan.foreign) | (np.argsort(order) < plan.foreign)
    shocks = jnp.pad(directions, ((0, n - len(plan.order)), (0, 0)))

    def zeros(d_current: Float[Array, "n n"], d_lags: Float[Array, "lag n n"]) -> Float[Array, " zero"]:
        moved_lags, moved_current = lags + free_lags * d_lags / scales, current + free * d_current / scales
        seen = View(LinearSystem(moved_lags, system.exogenous, jnp.eye(n), moved_current), shocks, shocks, plan.horizon)
        values = [stacked_rows(c.zeros, seen)[np.array(c.binding, int), j] for j, c in enumerate(plan.columns)]
        return jnp.concatenate(values)

    parts = jax.jacrev(zeros, argnums=(0, 1))(jnp.zeros_like(current), jnp.zeros_like(lags))
    jacobian = jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    return log_det_triangular(jnp.linalg.qr(jacobian.T, mode="r"))


def _free_entries(plan: Plan, order: np.ndarray) -> Float[np.ndarray, "equation variable"]:
    """The entries of A0 that the blocks leave free: an equation holds no variable of a later block."""
    block = np.searchsorted(plan.edges, np.arange(len(order)), side="right")
    return (block[:, None] >= block[np.argsort(order)]).astype(float)
