"""Forecasts of one draw, with or without conditions, and their predictive densities."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Values
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History

Innovations = Float[Array, "horizon innovation"]
Outcome = Callable[[Innovations], Float[Array, "horizon variable"]]


class Targets(NamedTuple):
    """Variable ``variable[i]`` lies from ``lower[i]`` to ``upper[i]`` at ``step[i]``, both moved by N(0, sd[i]²).

    ``sweeps`` of a Gibbs sampler draw the values within their ranges; none are needed if all are points.
    """

    step: Int[ArrayLike, " target"]
    variable: Int[ArrayLike, " target"]
    lower: Float[ArrayLike, " target"]
    upper: Float[ArrayLike, " target"]
    sd: Float[ArrayLike, " target"]
    sweeps: int


def _future(
    history: History, key: PRNGKeyArray, exogenous: Float[Array, "horizon term"]
) -> tuple[Outcome, tuple[int, int]]:
    """The map from future innovations to future values, along one drawn path of whatever drifts; and their shape."""
    form, last, horizon = history.form, history.at(-1), len(exogenous)
    systems: Any = history.system(-1)
    shape = horizon, systems.factor.shape[1]
    if dated := form.reads().dated:

        def advance(now: Values, key: PRNGKeyArray) -> tuple[Values, Values]:
            later = {**now, **form.advance(key, {**last, **now}, history.constants)}
            return later, later

        start: Values = {name: last[name] for name in dated}
        paths = lax.scan(advance, start, jax.random.split(key, horizon))[1]

        def systems(step: Int[Array, ""]) -> LinearSystem:
            return form.system(
                {**last, **{name: paths[name][step] for name in dated}}, history.constants, jnp.array(-1)
            )

    def outcome(innovations: Innovations) -> Float[Array, "horizon variable"]:
        def added(system: LinearSystem, step: Int[Array, ""]) -> Float[Array, " variable"]:
            return system.exogenous @ exogenous[step] + system.factor @ innovations[step]

        return trace(systems, added, history.observations[::-1][: history.order].ravel(), jnp.arange(horizon))

    return outcome, shape


def forecast(
    history: History,
    seed: UInt32[Array, "2"],
    directions: Float[Array, "innovation shock"] | None,
    exogenous: Float[Array, "horizon term"],
    targets: Targets | None,
    responses: Int[Array, " response"],
) -> tuple[Float[Array, "horizon response"], Float[Array, " target"]]:
    """One predictive path, and for each target the share of its sd that the shocks can still move, given the earlier.

    The innovations are drawn freely, and then changed by the least amount, within ``directions``, that meets the
    targets. That is a draw from their conditional distribution (Waggoner and Zha 1999), in which all other
    shocks keep their unconditional one (Antolín-Díaz, Petrella and Rubio-Ramírez 2021).
    """
    keys = jax.random.split(typed(seed), 4)
    outcome, shape = _future(history, keys[0], exogenous)
    innovations = random.normal(keys[1], shape)
    if targets is None:
        return outcome(innovations)[:, responses], jnp.zeros(0)

    free, transpose = jax.vjp(lambda drawn: outcome(drawn)[targets.step, targets.variable], innovations)
    (effects,) = jax.vmap(transpose)(jnp.eye(len(free)))
    sds = jnp.sqrt((effects**2).sum(axis=(1, 2)))
    driving = jnp.eye(shape[1]) if directions is None else directions
    root, basis = orthogonalize((effects @ driving).reshape(len(free), -1) / sds[:, None])
    now = root @ (basis.T @ (innovations @ driving).ravel())  # the driving shocks' part in the targets
    shift = targets.sd * random.normal(keys[2], free.shape) - free
    lower, upper = (now + (end + shift) / sds for end in (targets.lower, targets.upper))
    wanted = _truncated(keys[3], root, lower, upper, jnp.clip(now, lower, upper), targets.sweeps)
    change = (basis @ solve_triangular(root, wanted - now, lower=True)).reshape(shape[0], -1) @ driving.T
    return outcome(innovations + change)[:, responses], jnp.abs(jnp.diagonal(root))


def _truncated(
    key: PRNGKeyArray, root: Float[Array, "m m"], lower: Array, upper: Array, start: Float[Array, " m"], sweeps: int
) -> Float[Array, " m"]:
    """Gibbs sweeps on N(0, root root') within a box."""
    if not sweeps:
        return start
    precision = cho_solve((root, True), jnp.eye(len(root)))

    def update(values: Array, task: tuple[Array, Array]) -> tuple[Array, None]:
        i, uniform = task
        sd = lax.rsqrt(precision[i, i])
        mean = values[i] - precision[i] @ values * sd**2
        side = jnp.where(lower[i] > mean, -1, 1)  # work in the lower tail, where probabilities keep their digits
        ends = ndtr(side * (jnp.stack([lower[i], upper[i]]) - mean) / sd)
        drawn = mean + side * sd * ndtri(ends[0] + uniform * (ends[1] - ends[0]))
        return values.at[i].set(jnp.clip(jnp.where(jnp.isfinite(drawn), drawn, mean), lower[i], upper[i])), None

    order = jnp.tile(jnp.arange(len(start)), sweeps)
    return lax.scan(update, start, (order, random.uniform(key, order.shape)))[0]


def predictive(
    history: History,
    seed: UInt32[Array, "2"],
    exogenous: Float[Array, "horizon term"],
    responses: Int[Array, " response"],
    actual: Float[Array, "horizon response"],
) -> tuple[Float[Array, "horizon response"], Float[Array, "horizon response"], Float[Array, " horizon"]]:
    """The mean, and the log density of ``actual`` one by one and jointly, with the future shocks integrated out."""
    outcome, shape = _future(history, typed(seed), exogenous)
    mean = outcome(jnp.zeros(shape))[:, responses]
    effects = jax.jacrev(lambda drawn: outcome(drawn)[:, responses])(jnp.zeros(shape)).reshape(*mean.shape, -1)
    covariance = effects @ effects.mT
    sds = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    return (
        mean,
        norm.logpdf(actual, mean, sds),
        cast(Array, jax.vmap(multivariate_normal.logpdf)(actual, mean, covariance)),
    )
