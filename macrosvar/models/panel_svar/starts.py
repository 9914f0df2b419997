"""Where a panel's chains start.

Each country's equations can trade roles, so the posterior has many local modes, tens or hundreds of log points under
the highest, and a chain that starts at the prior mode can stay in one. Every chain therefore makes a search of its own
before its warm-up. Chains that end their searches in different modes still disagree, so R-hat keeps its meaning.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.models.panel_svar import posterior
from macrosvar.models.panel_svar.posterior import StructuralData

_OPENINGS = 36  # climbs from new values for all countries
_ROUNDS = 7  # and then from new values for each country in turn, with a random few of the others
_STEPS = 120
_SPREAD, _RATE, _RATE_ELSEWHERE = 0.6, 0.25, 0.04
_SCATTER = 0.1

Climbed = tuple[Position, Float[Array, ""]]


def initial(key: PRNGKeyArray, data: StructuralData) -> Position:
    """A point scattered around the highest mode that basin hopping (Wales and Doye 1997) finds."""
    keys, count = random.split(key, 4), len(data.regressions.current)
    start = posterior.initial(keys[0], data)

    def hop(best: Climbed, number: Array) -> tuple[Climbed, None]:
        own, opening = random.split(random.fold_in(keys[1], number), 4), number < _OPENINGS
        share, anew = random.uniform(own[2], (2,))
        moving = opening | (jnp.arange(count) == number % count) | (random.uniform(own[3], (count,)) < share**2 / 2)
        fresh = random.normal(own[0], start["free"].shape) * _SPREAD / (1 + opening)
        shocks = best[0]["global_shocks"]
        shocks = jnp.where(opening | (anew < 0.3), random.normal(own[1], shocks.shape), shocks)
        found = _climb(data, {"free": jnp.where(moving, fresh, best[0]["free"]), "global_shocks": shocks}, moving)
        return jax.tree.map(lambda new, old: jnp.where(found[1] > best[1], new, old), found, best), None

    mode = lax.scan(hop, (start, jnp.array(-jnp.inf)), jnp.arange(_OPENINGS + _ROUNDS * count))[0][0]
    free = mode["free"] + _SCATTER * random.normal(keys[2], mode["free"].shape)
    shocks = mode["global_shocks"] + 0.5 * random.normal(keys[3], mode["global_shocks"].shape)
    return {"free": jnp.where(posterior.allowed(data, free), free, mode["free"]), "global_shocks": shocks}


def _climb(data: StructuralData, start: Position, moving: Bool[Array, " country"]) -> Climbed:
    """The highest point that Adam meets on the prior mode's side of det A = 0, with its log density."""
    rates: Position = {"free": jnp.where(moving, _RATE, _RATE_ELSEWHERE), "global_shocks": jnp.array(_RATE)}

    def height(position: Position) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        return posterior.log_collapsed(data, position), posterior.allowed(data, position["free"])

    def step(number: Array, state: tuple[Position, Position, Position, Climbed]) -> tuple:
        position, mean, square, best = state
        (value, inside), slope = jax.value_and_grad(height, has_aux=True)(position)
        best = jax.tree.map(lambda new, old: jnp.where(inside & (value > best[1]), new, old), (position, value), best)
        mean = {name: 0.8 * mean[name] + 0.2 * slope[name] for name in position}
        square = {name: 0.9 * square[name] + 0.1 * slope[name] ** 2 for name in position}
        size = 1 - number / _STEPS
        moves = {name: size * rates[name] * mean[name] * lax.rsqrt(square[name] + 1e-12) for name in position}
        return {name: position[name] + moves[name] for name in position}, mean, square, best

    zeros = jax.tree.map(jnp.zeros_like, start)
    best: Climbed = lax.fori_loop(0, _STEPS, step, (start, zeros, zeros, (start, jnp.array(-jnp.inf))))[3]
    return best
