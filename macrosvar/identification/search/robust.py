"""The least and greatest responses that restrictions allow on each reduced-form draw (Giacomini and Kitagawa 2021)."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from macrosvar.identification.search.candidates import assess
from macrosvar.identification.search.plan import Plan, Rows
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.system import LinearSystem, propagate

_FEWEST_CHAINS = 128
_TEMPERATURES = np.geomspace(3e-2, 1e-4, 10)


class _Climbers(NamedTuple):
    directions: Float[Array, "width shock chain"]
    shortfall: Float[Array, " chain"]
    height: Float[Array, " chain"]
    step: Float[Array, "shock chain"]


def extremes(
    system: LinearSystem,
    rows: tuple[Rows, ...],
    basis: Float[Array, "innovation width"],
    seed: UInt32[Array, "2"],
    plan: Plan,
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    cumulated: Bool[Array, " response"],
    columns: Int[Array, " shown"],
    sweeps: Int[Array, ""],
) -> Float[Array, "kept response shown 2"]:
    """The bounds of each response; NaN if no rotation is found to meet the restrictions.

    Each bound has a chain of rotations that first lowers its shortfall to zero and then climbs by simulated
    annealing. After each temperature it restarts from the best point of any chain. Every value is that of a rotation
    that meets the restrictions, so the bounds are approached from inside.
    """
    paths = propagate(system, system.factor @ basis, horizon)[:, responses]
    paths = jnp.where(cumulated[:, None], jnp.cumsum(paths, axis=0), paths)[horizons]
    width, shocks = basis.shape[1], len(plan.columns)
    goals = jnp.einsum("hrw,sj,b->wjhrsb", paths, jax.nn.one_hot(columns, shocks), jnp.array([-1.0, 1.0]))
    shape, goals = goals.shape[2:], goals.reshape(width, shocks, -1)
    count = goals.shape[2]
    goals = jnp.tile(goals, -(-_FEWEST_CHAINS // count))
    lengths = jnp.sqrt((goals**2).sum(axis=(0, 1)))
    goals, chains = goals / jnp.where(lengths > 0, lengths, 1), len(lengths)
    rows = jax.tree.map(lambda array: array[..., None], rows)

    def judge(noise: Array, step: Array) -> _Climbers:
        found = assess(plan, rows, [noise[column.start : column.stop, j] for j, column in enumerate(plan.columns)])
        return _Climbers(found.directions, found.shortfall, (goals * found.directions).sum(axis=(0, 1)), step)

    def stage(now: _Climbers, task: tuple[Array, PRNGKeyArray]) -> tuple[_Climbers, None]:
        temperature, key = task

        def propose(number: Array, now: _Climbers) -> _Climbers:
            j, (noise_key, accept_key) = number % shocks, jax.random.split(jax.random.fold_in(key, number))
            moved = now.directions.at[:, j].add(now.step[j] * random.normal(noise_key, (width, chains)))
            new = judge(lax.optimization_barrier(moved), now.step)
            higher = new.height - now.height > temperature * random.series_log(random.uniform(accept_key, (chains,)))
            taken = (new.shortfall < now.shortfall) | ((new.shortfall == 0) & higher)
            step = now.step.at[j].set(jnp.minimum(now.step[j] * jnp.where(taken, 1.2, 0.95), 1.0))
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, now)._replace(step=step)

        now = lax.fori_loop(0, sweeps * shocks, propose, now)
        heights = goals.reshape(-1, chains).T @ now.directions.reshape(-1, chains)
        inside, behind = now.shortfall == 0, now.shortfall > jnp.median(now.shortfall)
        best = jnp.where(inside, heights, -jnp.inf).argmax(axis=1)
        best = jnp.where(inside.any(), best, jnp.where(behind, now.shortfall.argmin(), jnp.arange(chains)))
        step = jnp.maximum(now.step, temperature)
        return _Climbers(now.directions[..., best], now.shortfall[best], heights[jnp.arange(chains), best], step), None

    keys = jax.random.split(typed(seed), len(_TEMPERATURES) + 1)
    start = judge(random.normal(keys[0], goals.shape), jnp.full((shocks, chains), 0.3))
    end, _ = lax.scan(stage, start, (cast(Array, _TEMPERATURES), keys[1:]))
    values = jnp.where(end.shortfall == 0, end.height * lengths, jnp.nan)
    return values[:count].reshape(shape) * jnp.array([-1.0, 1.0])
