"""Long moves for a few parameters, by iterated importance resampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Block, Phase, Position, Statistics
from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky

_CANDIDATES = 32
_SCALE = 0.65  # a standard logistic has an sd of 1.81, so candidates spread a little wider than the draws


class Cloud(NamedTuple):
    """The warm-up's running mean and covariance, and the candidates' scale matrix with its inverse."""

    mean: Float[Array, " free"]
    covariance: Float[Array, "free free"]
    root: Float[Array, "free free"]
    inverse_root: Float[Array, "free free"]


def jumps(logdensity: Callable[[Float[Array, "parameter country"]], Float[Array, ""]]) -> Block:
    """Choose among the current ``free`` and fresh logistic candidates, in proportion to their importance weights.

    That leaves the posterior unchanged whatever the candidates' distribution, which the warm-up fits. A
    set-identified posterior is a bent ridge, along which NUTS takes several trajectories to travel.
    """

    def cloud(mean: Float[Array, " free"], covariance: Float[Array, "free free"]) -> Cloud:
        root = _SCALE * cholesky(covariance)
        return Cloud(mean, covariance, root, jnp.linalg.inv(root))

    def init(position: Position) -> Cloud:
        return cloud(jnp.zeros(position["free"].size), jnp.eye(position["free"].size))

    def adapt(tuning: Cloud, vector: Float[Array, " free"], phase: Phase) -> Cloud:
        gain, change = 2 / (phase.iteration + 20), vector - tuning.mean
        return cloud(tuning.mean + gain * change, (1 - gain) * (tuning.covariance + gain * jnp.outer(change, change)))

    def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        free = position["free"]
        uniform = random.uniform(key, (_CANDIDATES, free.size + 1))
        noise, clocks = random.series_log(uniform[1:, 1:] / (1 - uniform[1:, 1:])), -random.series_log(uniform[:, 0])
        points = jnp.concatenate([free.reshape(1, -1), tuning.mean + (tuning.root * noise[:, None]).sum(axis=2)])
        sizes = jnp.abs((tuning.inverse_root * (points - tuning.mean)[:, None]).sum(axis=2))
        proposal = -(sizes + 2 * random.series_log(1 + jnp.exp(-sizes))).sum(axis=1)
        weights = jax.vmap(logdensity)(points.reshape(-1, *free.shape)) - proposal
        chosen = jnp.argmax(jnp.where(jnp.isfinite(weights), weights - random.series_log(clocks), -jnp.inf))
        tuning = lax.cond(phase.adapting, adapt, lambda same, *_: same, tuning, points[chosen], phase)
        return {"free": points[chosen].reshape(free.shape)}, tuning, {"acceptance": chosen > 0}

    return Block(init, step)
