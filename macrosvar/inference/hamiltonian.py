"""Hamiltonian moves, with windowed adaptation that advances one sweep at a time.

`nuts` is BlackJAX's NUTS as a block. `hmc_step` is for a cheap density whose coordinates come in groups.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.errors import check_choice
from macrosvar.inference.blocks import Target, Unconstrained, Vector, unless_stuck
from macrosvar.inference.composition import Block, Phase, Position, Statistics, described
from macrosvar.inference.moments import SMALLEST_WINDOW, Metric, Window, grown, root_of
from macrosvar.kernels import random
from macrosvar.runtime.batching import when
from macrosvar.runtime.libraries import DualAveragingAdaptationState, blackjax, dual_averaging_adaptation

# Shares of the warm-up at which the metric's windows start and end. The rest tunes the step size alone.
_WINDOW_EDGES = (0.1, 0.15, 0.25, 0.45, 0.85)

_GROUPED_EDGES = (0.02, 0.04, 0.07, 0.11, 0.17, 0.27, 0.42, 0.85)
_FIRST_SD, _FIRST_STEP = 0.3, 0.25
_DURATION, _ACCEPTANCE = 3.0, 0.85  # a trajectory's mean length, in the metric's sds; and the goal of the step size
_MOST_STEPS = 256
_DIVERGENT = 1000.0  # the error in energy, as in BlackJAX

Grouped = Float[Array, "group coordinate"]
Roots = Float[Array, "group coordinate coordinate"]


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
        ended: Bool[Array, ""] = (phase.iteration == edges[1:]).any() & (window.size >= SMALLEST_WINDOW)
        return when(ended, restart, tuning)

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


class GroupedTuning(NamedTuple):
    """Each group's velocity is ``root @ z``. The window holds whitened positions and then whitened gradients."""

    root: Roots
    inverse_root: Roots
    metric: Roots
    log_step: Float[Array, ""]
    window: Window


def untuned(groups: int, size: int) -> GroupedTuning:
    """What `hmc_step` starts with."""
    identity = jnp.tile(jnp.eye(size), (groups, 1, 1))
    window = Window(jnp.zeros(2 * groups), jnp.zeros((2 * groups, size)), jnp.zeros((2 * groups, size, size)))
    roots = _FIRST_SD * identity, identity / _FIRST_SD, _FIRST_SD**2 * identity
    return GroupedTuning(*roots, jnp.log(_FIRST_STEP), window)


def hmc_step(
    key: PRNGKeyArray,
    start: Grouped,
    logdensity: Callable[[Grouped], Float[Array, ""]],
    tuning: GroupedTuning,
    phase: Phase,
) -> tuple[Grouped, GroupedTuning, Statistics]:
    """One trajectory of a random length and step size, whose end is accepted or not (Neal 2011).

    The metric is dense within each group. It whitens the density well enough for one mean length to serve, so no
    gradient is spent on finding a U-turn. The statistics are those of `nuts`.
    """
    keys = random.split(key)
    length, fineness, threshold = random.uniform(keys[0], (3,))
    size = jnp.exp(tuning.log_step) * (0.6 + 0.6 * fineness)
    most = jnp.where(phase.adapting, jnp.minimum(16 + phase.iteration, _MOST_STEPS), _MOST_STEPS)
    steps = jnp.minimum(jnp.ceil(_DURATION * (0.5 + length) / size), most).astype(int)
    noise = random.normal(keys[1], start.shape)

    def leap(number: Array, state: tuple) -> tuple:
        """The first turn stays in place, so that the gradient is compiled only once."""
        point, velocity, first, _ = state
        point += (number > 0) * size * velocity
        here = jax.value_and_grad(logdensity)(point)
        velocity += jnp.where((number == 0) | (number == steps), size / 2, size) * _each(tuning.metric, here[1])
        return point, velocity, _either(number == 0, here, first), here

    unknown = jnp.zeros(()), jnp.zeros_like(start)
    end, velocity, first, last = lax.fori_loop(0, steps + 1, leap, (start, _each(tuning.root, noise), unknown, unknown))
    error = first[0] - last[0] + (_each(tuning.inverse_root, velocity) ** 2 - noise**2).sum() / 2
    error = jnp.where(jnp.isfinite(error), error, jnp.inf)
    rate = jnp.minimum(jnp.exp(-error), 1)
    point, slope = _either(threshold < rate, (end, last[1]), (start, first[1]))
    tuning = lax.cond(phase.adapting, _learn, lambda same, *_: same, tuning, point, slope, rate, phase)
    return unless_stuck(point, first[0]), tuning, {"acceptance": rate, "diverging": error > _DIVERGENT, "steps": steps}


def _each(matrices: Roots, vectors: Grouped) -> Grouped:
    return jnp.einsum("gij,gj->gi", matrices, vectors)


def _either(condition: Bool[Array, ""], first: tuple, second: tuple) -> tuple:
    return tuple(jnp.where(condition, one, other) for one, other in zip(first, second, strict=True))


def _learn(
    tuning: GroupedTuning, point: Grouped, slope: Grouped, rate: Float[Array, ""], phase: Phase
) -> GroupedTuning:
    whitened = jnp.concatenate([_each(tuning.inverse_root, point), _each(tuning.root.mT, slope)])
    window = jax.vmap(grown)(tuning.window, whitened)
    log_step = tuning.log_step + 1.5 * (rate - _ACCEPTANCE) / (window.size[0] + 5) ** 0.75
    edges = (jnp.array(_GROUPED_EDGES) * phase.warmup).astype(int)
    ended = (phase.iteration == edges).any() & (window.size[0] >= SMALLEST_WINDOW)
    return when(ended, _with_new_metric, tuning._replace(log_step=log_step, window=window))


def _with_new_metric(tuning: GroupedTuning) -> GroupedTuning:
    """The metric under which the window's positions and gradients have the same covariance, as a standard normal's do.

    That is the geometric mean of the one's covariance and the inverse of the other's. For a normal density it is exact
    from a few draws, and it narrows the directions that have steep walls. The last metric counts as one draw.
    """
    positions, slopes = jnp.split(tuning.window.squares + jnp.eye(tuning.root.shape[1]), 2)
    factor = jnp.linalg.cholesky(positions)
    values, vectors = jnp.linalg.eigh(factor.mT @ slopes @ factor)
    root = tuning.root @ factor @ vectors / jnp.maximum(values, 0.5)[:, None] ** 0.25  # but for rounding, over 1
    log_step, window = (tuning.log_step + jnp.log(_FIRST_STEP)) / 2, jax.tree.map(jnp.zeros_like, tuning.window)
    return tuning._replace(
        root=root, inverse_root=jnp.linalg.inv(root), metric=root @ root.mT, log_step=log_step, window=window
    )
