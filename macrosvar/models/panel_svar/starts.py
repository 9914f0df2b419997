"""Where a panel's chains start.

Each country's equations can trade roles, so the posterior has many local modes, tens or hundreds of log points under
the highest, and a chain that starts at the prior mode can stay in one. Every chain therefore makes a search of its own
before its warm-up. Chains that end their searches in different modes still disagree, so R-hat keeps its meaning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.models.panel_svar import loadings, posterior
from macrosvar.models.panel_svar.expressions import names
from macrosvar.models.panel_svar.loadings import Point
from macrosvar.models.panel_svar.posterior import StructuralData

_OPENINGS = 36  # climbs from new values for all countries
_ROUNDS = 7  # and then from new values for each country in turn, with a random few of the others
_STRIDES, _STEPS = 50, 130  # of Adam, and of a whole climb
_FIRST_VARIANCE = 0.03
_SPREAD, _RATE, _RATE_ELSEWHERE = 0.6, 0.25, 0.04
_SCATTER = 0.1
_TRIES_A_SHOCK, _TRIES_A_COUNTRY = 24, 4  # climbs in search of other modes

Climbed = tuple[Point, Float[Array, ""]]
Spread = Float[Array, "country coordinate coordinate"]


class _Climb(NamedTuple):
    """The next point to try; the best, with its height and gradient; Adam's moments; and the quasi-Newton state."""

    point: Point
    best: tuple[Point, Float[Array, ""], Point]
    mean: Point
    square: Point
    spread: Spread
    reach: Float[Array, ""]


def kinds_of(data: StructuralData) -> Int[np.ndarray, " coordinate"]:
    """0 for a point's parameters, 1 for its loadings and 2 for its variances."""
    return np.repeat([0, 1, 2], [len(data.layout.parameters), *[len(data.layout.shared)] * 2])


def side_of(data: StructuralData, point: Point) -> Float[Array, ""]:
    """1 on the prior mode's side of det A = 0, and -1 on the other."""
    return data.at(data.marginals.constrain(loadings.free_of(data, point))[0]).sign


def initial(key: PRNGKeyArray, data: StructuralData) -> Position:
    """A point scattered around the highest mode that basin hopping (Wales and Doye 1997) finds.

    It climbs `loadings.log_marginal`, with the lag coefficients at their means without global shocks.
    """
    keys, (count, dates, _) = random.split(key, 3), data.regressions.current.shape
    kinds, shocks = kinds_of(data), len(data.layout.shared)
    zero = jnp.zeros((count, len(kinds)))

    def hop(best: Climbed, number: Array) -> tuple[Climbed, None]:
        own, opening = random.split(random.fold_in(keys[0], number), 3), number < _OPENINGS
        share, anew = random.uniform(own[0], (2,))
        moving = opening | (jnp.arange(count) == number % count) | (random.uniform(own[1], (count,)) < share**2 / 2)
        moving = (moving[:, None] | ((anew < 0.3) & (kinds == 1))) & (kinds < 2)
        fresh = random.normal(own[2], zero.shape) * _SPREAD / (1 + opening)
        rates = jnp.where(moving, _RATE, _RATE_ELSEWHERE) * (kinds < 2)
        found = _climb(data, jnp.where(moving, fresh, best[0]), rates)
        return jax.tree.map(lambda new, old: jnp.where(found[1] > best[1], new, old), found, best), None

    mode = lax.scan(hop, (zero, jnp.array(-jnp.inf)), jnp.arange(_OPENINGS + _ROUNDS * count))[0][0]
    near = mode + _SCATTER * random.normal(keys[1], mode.shape)
    point = jnp.where(posterior.allowed(data, loadings.free_of(data, near)), near, mode)
    paths = loadings.rough_shocks(keys[2], data, point).T if shocks else jnp.zeros((dates, 0))
    return {"free": loadings.free_of(data, point), "global_shocks": paths}


def neighbours(
    key: PRNGKeyArray, data: StructuralData, point: Point
) -> tuple[Float[Array, "climb country coordinate"], Float[Array, " climb"]]:
    """The ends of climbs, with their heights: from a point, and from new values for one part of it at a time.

    A part is a country, or a global shock's loadings with the parameters of its equation.
    """
    layout, kinds = data.layout, kinds_of(data)
    parts = [np.zeros(point.shape, bool)]
    for shock, equation in enumerate(layout.shared):
        used = {name for row, _, tree in layout.entries if row == equation for name in names(tree)}
        own = [name in used for name in layout.parameters] + [shock == other for other in range(2 * len(layout.shared))]
        parts += [np.broadcast_to(own, point.shape)] * _TRIES_A_SHOCK
    parts += [country[:, None] & (kinds < 2) for country in np.eye(len(point), dtype=bool)] * _TRIES_A_COUNTRY
    moving = np.stack(parts)
    begun = jnp.where(moving, _SPREAD * random.normal(key, moving.shape), point) * (kinds < 2)
    found: Climbed = lax.map(
        lambda own: _climb(data, *own), (begun, np.where(moving, _RATE, _RATE_ELSEWHERE) * (kinds < 2))
    )
    return found


def _climb(data: StructuralData, start: Point, rates: Point) -> Climbed:
    """The highest point that a climb meets on the prior mode's side of det A = 0, with its log density.

    Adam's long strides find a basin. A quasi-Newton method then finds its top, without which basins cannot be ranked.
    One loop makes both, so that the gradient is compiled once.
    """
    columns = loadings.columns(loadings.bases(data), None)

    def height(point: Point) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        return loadings.log_marginal(data, point, columns), side_of(data, point) > 0

    def step(number: Array, state: _Climb) -> _Climb:
        (value, inside), slope = jax.value_and_grad(height, has_aux=True)(state.point)
        slope, inside, striding = slope * (rates > 0), inside & jnp.isfinite(value), number < _STRIDES
        spread = _updated(state.spread, state.point - state.best[0], state.best[2] - slope, inside & ~striding)
        better = inside & (value > state.best[1])
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (state.point, value, slope), state.best)
        reach = jnp.where(striding, 0.1, jnp.where(better, jnp.minimum(2 * state.reach, 1), 0.4 * state.reach))
        newton = jnp.einsum("cij,cj->ci", spread, best[2])
        newton = best[0] + reach * newton / jnp.maximum(jnp.abs(newton).max(axis=1, keepdims=True), 1)
        mean, square = 0.8 * state.mean + 0.2 * slope, 0.9 * state.square + 0.1 * slope**2
        adam = state.point + (1 - number / _STRIDES) * rates * mean * lax.rsqrt(square + 1e-12)
        return _Climb(jnp.where(number + 1 < _STRIDES, adam, newton), best, mean, square, spread, reach)

    zeros, spread = jnp.zeros_like(start), jnp.tile(_FIRST_VARIANCE * jnp.eye(start.shape[1]), (len(start), 1, 1))
    first = _Climb(start, (start, jnp.array(-jnp.inf), zeros), zeros, zeros, spread, jnp.array(0.1))
    best: Climbed = lax.fori_loop(0, _STEPS, step, first).best[:2]
    return best


def _updated(spread: Spread, move: Point, fall: Point, usable: Bool[Array, ""]) -> Spread:
    """The BFGS update of each country's inverse curvature, from a move and the fall in the gradient along it."""
    product, image = (move * fall).sum(axis=1, keepdims=True), jnp.einsum("cij,cj->ci", spread, fall)
    usable &= product > 1e-12
    half = jnp.where(
        usable, ((1 + (fall * image).sum(axis=1, keepdims=True) / product) * move / 2 - image) / product, 0
    )
    outer = half[:, :, None] * jnp.where(usable, move, 0)[:, None]
    return spread + outer + outer.mT
