"""Elliptical slice sampling around a Student t that the warm-up fits (Nishihara, Murray and Adams 2014).

It needs no gradient and no step size. Where a posterior is near that t, as those of a few hyperparameters are, a move
takes about two evaluations and gives a nearly independent draw. Elsewhere it takes more of them, and shorter steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.blocks import LogDensity, Target, Vector, unless_stuck
from macrosvar.inference.composition import Block, Phase, Position, Statistics, described
from macrosvar.inference.moments import SMALLEST_WINDOW, Window, grown, root_of
from macrosvar.kernels import random
from macrosvar.runtime.batching import when

_WINDOW_ENDS = (0.05, 0.1, 0.2, 0.35, 0.6, 1.0)  # as shares of the warm-up
_MOST_SHRINKS = 60  # each about halves the arc, so by then a proposal is the current point to rounding


class Reference(NamedTuple):
    """The t's centre and scale, and the whitened draws of the present window."""

    centre: Vector
    root: Float[Array, "free free"]
    window: Window


def elliptical(target: Callable[[Position], Target], centre: Position, moves: int = 1) -> Block:
    """``moves`` steps on the entries of ``target(position)``, which may prepare what they all share.

    The t starts around the entries in ``centre``. Around the chain's own position, its first step would not be valid.
    """

    def init(position: Position) -> Reference:
        vector = target(position).unconstrained(position | centre).vector
        empty = Window(jnp.zeros(()), jnp.zeros(vector.size), jnp.zeros((vector.size, vector.size)))
        return Reference(vector, jnp.eye(vector.size) / 2, empty)

    def step(
        key: PRNGKeyArray, position: Position, own: Reference, phase: Phase
    ) -> tuple[Position, Reference, Statistics]:
        vector, logdensity, restore = target(position).unconstrained(position)

        def whitened(z: Vector) -> Float[Array, ""]:
            return logdensity(own.centre + own.root @ z)

        start = solve_triangular(own.root, vector - own.centre, lower=True), logdensity(vector)
        keys = random.split(key, moves)
        (z, value), counts = lax.scan(lambda state, key: move(key, whitened, *state), start, keys)
        moved = unless_stuck(own.centre + own.root @ z, value)
        tuned = lax.cond(phase.adapting, _adapted, lambda same, *_: same, own, z, phase)
        return restore(moved), tuned, {"evaluations": counts.sum()}

    return described(Block(init, step), "elliptical slice sampling")


def move(
    key: PRNGKeyArray, logdensity: LogDensity, z: Vector, value: Float[Array, ""]
) -> tuple[tuple[Vector, Float[Array, ""]], Array]:
    """One step from z, whose log density is ``value``, around a standard t. Also counts its evaluations.

    The t is a mixture of normals over their variance. Given a draw of that, the target is a normal times the ratio of
    the density to the t's.
    """
    dof, keys = 5.0 + z.size, random.split(key, 4)  # a fixed few would spread the radius far wider than a normal's

    def log_t(z: Vector) -> Float[Array, ""]:
        return -(dof + z.size) / 2 * jnp.log1p(z @ z / dof)

    variance = (dof + z @ z) / 2 / random.gamma(keys[0], jnp.asarray((dof + z.size) / 2))
    axis = jnp.sqrt(variance) * random.normal(keys[1], z.shape)
    height = value - log_t(z) + jnp.log(random.uniform(keys[2], ()))
    shares = random.uniform(keys[3], (_MOST_SHRINKS + 1,))

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, angle, low, high, _, _ = state
        new = z * jnp.cos(angle) + axis * jnp.sin(angle)
        density = logdensity(new)
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        inside = density - log_t(new) > height
        return count + 1, inside, low + (high - low) * shares[count + 1], low, high, new, density

    angle = 2 * jnp.pi * shares[0]
    first: tuple[Array, ...] = jnp.array(0), jnp.array(False), angle, angle - 2 * jnp.pi, angle, z, value
    count, inside, *_, new, density = lax.while_loop(lambda s: ~s[1] & (s[0] < _MOST_SHRINKS), shrink, first)
    return (jnp.where(inside, new, z), jnp.where(inside, density, value)), count


def _adapted(own: Reference, z: Vector, phase: Phase) -> Reference:
    window = grown(own.window, z)
    ends = (jnp.array(_WINDOW_ENDS) * phase.warmup).astype(int)
    ended = (phase.iteration + 1 == ends).any() & (window.size >= SMALLEST_WINDOW)
    return when(ended, _refitted, own._replace(window=window))


def _refitted(own: Reference) -> Reference:
    empty = jax.tree.map(jnp.zeros_like, own.window)
    return Reference(own.centre + own.root @ own.window.mean, own.root @ root_of(own.window), empty)
