"""MC³ (Madigan and York 1995): a Metropolis chain that proposes to add or drop one regressor, chosen uniformly.

The cross-products are kept swept on the regressors that are in (Goodnight 1979), which gives the acceptance
probabilities of all K proposals at once. So the rejections are not played out: the number of steps that the chain
stays is geometric, and the move that ends them is chosen in proportion to those probabilities. It is the same chain.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SamplingError
from macrosvar.kernels.random import series_log
from macrosvar.models.bma.space import Averages, Best, Space
from macrosvar.runtime.compiling import compiled

BATCHES = 10  # of each chain, for Monte Carlo errors
_MOVES = 2048  # between fresh sweeps of the cross-products, so that rounding errors cannot build up

Swept = Float[Array, "K+1+functional K+1+functional"]


def run_chain(
    space: Space, rng: np.random.Generator, warmup: int, draws: int, keep: int, advance: Callable[[int], object]
) -> tuple[Averages, Best]:
    """Sums over the steps of each batch, and the best models visited with their numbers of steps."""
    count, delta = space.candidates, space.shrinkage
    included = rng.random(count) < rng.random()
    edges = warmup + np.linspace(0, draws, BATCHES + 1).round()
    sums = np.zeros((BATCHES, 2 * count + 2 * (count + len(space.functionals)) + 2))
    best, now = Best(np.zeros((0, count), bool), np.zeros(0), np.zeros(0)), 0.0
    others = np.delete(np.arange(count + 1 + len(space.functionals)), count)
    while now < edges[-1]:
        moved = _moves(_swept(space, included), space, rng.random(_MOVES))
        included, diagonal, column, rate = map(np.asarray, moved)
        if not np.isfinite(column).all() or not np.isfinite(rate).all():
            raise SamplingError("MC³ lost its precision. Drop one of any regressors that are nearly collinear.")
        stays = np.floor(rng.standard_exponential(_MOVES) / -np.log1p(-np.clip(rate, 1e-200, 1 - 1e-16))) + 1
        ends = now + np.append(0, np.minimum(stays, edges[-1]).cumsum())
        advance(int(min(ends[-1], edges[-1]) - now))
        now = ends[-1]
        if now <= warmup:
            continue
        touched = np.flatnonzero((edges[1:] > ends[0]) & (edges[:-1] < now))
        steps = np.diff(np.clip(ends, edges[touched, None], edges[touched + 1, None]))

        held, misfit = diagonal[:, :count] < 0, space.misfit(column[:, count])
        sizes, variance = held.sum(axis=1), misfit / (space.dof - 2)
        mean = column * (diagonal < 0)
        first = delta * steps @ mean
        second = delta**2 * steps @ (mean * mean) - delta * (steps * variance) @ np.minimum(diagonal, 0)
        by_size = [np.bincount(sizes, row, count + 1) for row in steps]
        sums[touched] += np.column_stack([steps @ held, first[:, others], second[:, others], steps @ variance, by_size])
        score, visits = space.log_weight[sizes] - space.dof / 2 * np.log(misfit), steps.sum(axis=0)
        worthy = (visits > 0) & (score > (best.score[-1] - 1e-6 if len(best.score) == keep else -np.inf))
        best = merged([best, Best(held[worthy], score[worthy], visits[worthy])], keep)
    pip, first, second, variance, sizes = np.split(sums, np.cumsum([count, len(others), len(others), 1]), axis=1)
    return Averages(pip, first, second, variance[:, 0], sizes), best


def merged(parts: list[Best], keep: int) -> Best:
    """The best ``keep`` distinct models, with the probabilities of repeats added up."""
    included, score, probability = map(np.concatenate, zip(*parts, strict=True))
    words = np.packbits(np.pad(included, ((0, 0), (0, -included.shape[1] % 64))), axis=1).view(np.uint64)
    order = np.lexsort(words.T)
    starts = np.flatnonzero(np.append(True, (words[order[1:]] != words[order[:-1]]).any(axis=1))[: len(order)])
    top = np.argsort(-score[order[starts]], kind="stable")[:keep]
    rows = order[starts[top]]
    return Best(included[rows], score[rows], np.add.reduceat(probability[order], starts)[top])


def _swept(space: Space, included: Bool[np.ndarray, " K"]) -> Float[np.ndarray, "K+1+functional K+1+functional"]:
    """The cross-products, bordered by the functionals, swept on a model's regressors.

    y's column then holds the least-squares coefficients, the residual sum of squares and the functionals' values;
    the diagonal is negative just at those regressors and the functionals, where it is ``-(X'X)⁻¹``.
    """
    border = np.pad(-space.functionals, ((0, 0), (0, 1)))
    matrix = np.block([[space.gram, border.T], [border, np.zeros((len(border),) * 2)]])
    held: Int[np.ndarray, " held"] = np.flatnonzero(included)
    inverse = np.linalg.inv(matrix[np.ix_(held, held)])
    solved = inverse @ matrix[held]
    matrix = matrix - matrix[:, held] @ solved
    matrix[held], matrix[:, held] = solved, solved.T
    matrix[np.ix_(held, held)] = -inverse
    return (matrix + matrix.T) / 2


@compiled
def _moves(
    matrix: Float[np.ndarray, "K+1+functional K+1+functional"], space: Space, uniforms: Float[np.ndarray, " move"]
) -> tuple[Array, ...]:
    """The last model; and before each move, the diagonal, y's column and the chance of moving in one step."""
    count, place = space.candidates, jnp.arange(len(matrix))
    log_weight = jnp.pad(space.log_prior - jnp.arange(count + 1) * jnp.log1p(space.g) / 2, 1)
    running = jnp.tri(count)

    def move(state: tuple[Swept, Array], uniform: Array) -> tuple[tuple[Swept, Array], tuple[Array, ...]]:
        matrix, size = state
        diagonal, column = matrix[place, place], matrix[count]
        pivots, rss = diagonal[:count], column[count]
        growth = space.misfit(rss - column[:count] ** 2 / pivots) / space.misfit(rss)
        odds = jnp.where(pivots < 0, log_weight[size], log_weight[size + 2]) - log_weight[size + 1]
        chances = running @ jnp.exp(jnp.minimum(odds - space.dof / 2 * series_log(growth), 0))
        chosen = (chances[:-1] < uniform * chances[-1]).sum()
        row, pivot, here = matrix[chosen], diagonal[chosen], place == chosen
        edge = jnp.where(here, -1 / pivot, row / jnp.abs(pivot))
        matrix = jnp.where(
            here[:, None], edge, jnp.where(here, edge[:, None], matrix - row[:, None] * row * (1 / pivot))
        )
        return (matrix, size + jnp.where(pivot < 0, -1, 1)), (diagonal, column, chances[-1] / count)

    start = jnp.asarray(matrix), (jnp.diagonal(matrix)[:count] < 0).sum()
    (last, _), visited = lax.scan(move, start, jnp.asarray(uniforms))
    return jnp.diagonal(last)[:count] < 0, *visited
