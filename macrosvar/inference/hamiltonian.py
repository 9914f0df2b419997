"""BlackJAX's NUTS as a block, with windowed adaptation that advances one sweep at a time."""

from typing import Literal, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.errors import check_choice
from macrosvar.inference.blocks import Target, Unconstrained, Vector, unless_stuck
from macrosvar.inference.composition import Block, Phase, Position, Statistics, described
from macrosvar.inference.moments import Metric, Window, grown, root_of

# Shares of the warm-up at which the metric's windows start and end. The rest tunes the step size alone.
_WINDOW_EDGES = (0.1, 0.15, 0.25, 0.45, 0.85)
_SMALLEST_WINDOW = 10


class Tuning(NamedTuple):
    """NUTS runs on z, where the unconstrained position is ``root @ z``."""

    root: Metric
    inverse_root: Metric
    step_size: DualAveragingAdaptationState
    window: Window


def nuts(
    target: Target,
    *,
    metric: Literal["diagonal", "dense"] = "diagonal",
    curvature: bool = False,
    acceptance: float = 0.8,
    max_doublings: int = 10,
) -> Block:
    """The No-U-Turn sampler on a target's entries, tuned during warm-up only.

    Parameters
    ----------
    metric
        What warm-up learns: the scales of the coordinates, or their correlations too.
    curvature
        Whiten the coordinates first by the Hessian at the starting point. Regressions on series in levels
        are too ill-conditioned to be learned from draws alone.
    acceptance
        The acceptance rate that the step size is tuned to.
    max_doublings
        A trajectory has fewer than ``2**max_doublings`` steps.
    """
    check_choice("metric", metric, ("diagonal", "dense"))
    start_averaging, average, averaged_step_size = dual_averaging_adaptation(acceptance)
    transition = blackjax.nuts.build_kernel()

    def init(position: Position) -> Tuning:
        flat = target.unconstrained(position)
        size = flat.vector.size
        identity = jnp.eye(size) if metric == "dense" else jnp.ones(size)
        root, inverse_root = _whitening(flat) if curvature else (identity, identity)
        return Tuning(root, inverse_root, start_averaging(0.1), Window(jnp.zeros(()), jnp.zeros(size), 0 * identity))

    def adapt(tuning: Tuning, vector: Vector, rate: Float[Array, ""], phase: Phase) -> Tuning:
        edges = (jnp.array(_WINDOW_EDGES) * phase.warmup).astype(int)
        longer = grown(tuning.window, _times(tuning.inverse_root, vector))
        window = jax.tree.map(lambda new, old: jnp.where(phase.iteration >= edges[0], new, old), longer, tuning.window)
        tuning = tuning._replace(step_size=average(tuning.step_size, rate), window=window)
        ended: Bool[Array, ""] = (phase.iteration == edges[1:]).any() & (window.size >= _SMALLEST_WINDOW)
        return lax.cond(ended, restart, lambda same: same, tuning)

    def restart(tuning: Tuning) -> Tuning:
        step_size = start_averaging(averaged_step_size(tuning.step_size))
        return Tuning(*_rewhitened(tuning), step_size, jax.tree.map(jnp.zeros_like, tuning.window))

    def step(
        key: PRNGKeyArray, position: Position, tuning: Tuning, phase: Phase
    ) -> tuple[Position, Tuning, Statistics]:
        vector, logdensity, restore = target.unconstrained(position)

        def whitened(z: Vector) -> Float[Array, ""]:
            return logdensity(vector + _times(tuning.root, z))

        averaging = tuning.step_size
        tuned = ~phase.adapting & (phase.warmup > 0)
        step_size = jnp.exp(jnp.where(tuned, averaging.log_step_size_avg, averaging.log_step_size))
        state = blackjax.nuts.init(jnp.zeros_like(vector), whitened)
        state, info = transition(key, state, whitened, step_size, jnp.ones_like(vector), max_doublings)
        moved = unless_stuck(vector + _times(tuning.root, state.position), state.logdensity)
        tuning = lax.cond(phase.adapting, adapt, lambda same, *_: same, tuning, moved, info.acceptance_rate, phase)
        statistics = {"acceptance": info.acceptance_rate, "diverging": info.is_divergent}
        return restore(moved), tuning, statistics | {"steps": info.num_integration_steps}

    return described(Block(init, step), "NUTS")


def _times(matrix: Metric, vector: Vector) -> Vector:
    return matrix @ vector if matrix.ndim == 2 else matrix * vector


def _whitening(flat: Unconstrained) -> tuple[Float[Array, "free free"], Float[Array, "free free"]]:
    """A root of the inverse Hessian and its inverse. Away from the mode, curvatures count by their size."""
    hessian = -jax.hessian(flat.logdensity)(flat.vector)
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(hessian / scale / scale[:, None])
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))  # the matrix has a unit diagonal
    return vectors / scale[:, None] / roots, (vectors * scale[:, None] * roots).T


def _rewhitened(tuning: Tuning) -> tuple[Metric, Metric]:
    """The roots after a window."""
    update = root_of(tuning.window)
    if update.ndim == 1:
        return tuning.root * update, (tuning.inverse_root.T / update).T
    return tuning.root @ update, jax.scipy.linalg.solve_triangular(update, tuning.inverse_root, lower=True)
