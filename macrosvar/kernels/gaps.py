"""The missing values of a linear system given its parameters, all at once (Chan, Poon and Zhu 2023).

Each date's errors are linear in the missing values of that date and of its lags, so the values are normal with a
banded precision. An observed aggregate is met exactly, by solving it for one of its values; the others are *free*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky
from macrosvar.runtime.precision import requires_float64

Free = Float[Array, " free"]
Table = Float[Array, "lag+date variable"]
Columns = Float[Array, "slot equation"]

_CACHE = 2**16  # numbers in the columns of the dates that are multiplied at once


class Cells(NamedTuple):
    """The missing values, at ``places`` (rows and variables), as sums over some of the free ones."""

    places: Int[Any, "2 cell"]
    sources: Int[Any, "cell term"]
    weights: Float[Any, "cell term"]
    offsets: Float[Any, " cell"]

    def values(self, free: Float[Any, " free"]) -> Float[Any, " cell"]:
        """NumPy arrays give a NumPy array."""
        return self.offsets + (self.weights * free[self.sources]).sum(axis=1)

    def fill(self, table: Float[Any, "lag+date variable"], free: Free) -> Table:
        where = jnp.asarray(table).at[self.places[0], self.places[1]]
        return where.set(self.values(free), unique_indices=True, mode="promise_in_bounds")


class Opening(NamedTuple):
    """The prior of missing values among the first lags: normal around ``centre`` plus ``tied`` times the next value.

    ``loadings`` are the derivatives of `errors` by the first free values.
    """

    places: Int[Any, "2 opening"]
    tied: Float[Any, " opening"]
    centre: Float[Any, " opening"]
    sd: Float[Any, " opening"]
    loadings: Float[Any, "opening slot"]

    def errors(self, table: Table) -> Float[Array, " opening"]:
        rows, variables = self.places
        return (table[rows, variables] - self.tied * table[rows + 1, variables] - self.centre) / self.sd


class Gaps(NamedTuple):
    """Where a table's gaps are, and which errors each free value reaches. Free values are in the order of their dates.

    Attributes
    ----------
    table
        The observations, with the values of ``start`` in the gaps.
    series
        The variables that have gaps.
    dates
        The rows of the errors that some free value reaches.
    held
        The free value in each slot at those dates. Value i always has slot i modulo the number of slots.
    effects, weights
        A slot's effect on the date's errors is this sum over rows of the effects that `conditional` takes.
    """

    table: Float[Any, "lag+date variable"]
    start: Float[Any, " free"]
    cells: Cells
    opening: Opening
    series: Int[Any, " series"]
    dates: Int[Any, " reached"]
    held: Int[Any, "reached slot"]
    effects: Int[Any, "reached slot term"]
    weights: Float[Any, "reached slot term"]

    def completed(self, free: Free) -> Table:
        return self.cells.fill(self.table, free)


class Banded(NamedTuple):
    """A normal vector in blocks, each of which depends on the earlier ones through the last alone.

    With x the vector less ``offset``, ``roots[k].T @ x[k] + links[k] @ x[k - 1]`` is ``whitened_mean[k]`` plus
    standard normal noise. What pads the last block is standard normal, and is left out.
    """

    roots: Float[Array, "block slot slot"]
    links: Float[Array, "block slot slot"]
    whitened_mean: Float[Array, "block slot"]
    offset: Free

    @classmethod
    def from_band(cls, band: Float[Array, "block slot slot"], shift: Float[Array, "block slot"], offset: Free) -> Self:
        """The distribution whose log density is ``shift'x - x'Kx / 2``.

        A lower triangle of ``band`` is that of a diagonal block of K, and the rest is the block to its left. The last
        block is eliminated first: a long ragged end then loses no digits, even if the system is explosive.
        """

        def eliminate(later: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            rows, pull = block
            root = cholesky(rows - later[:, :-1])
            solved = solve_triangular(root, jnp.column_stack([jnp.triu(rows, 1), pull - later[:, -1]]), lower=True)
            return solved[:, :-1].T @ solved, (root, solved)

        width = band.shape[1]
        roots, solved = lax.scan(eliminate, jnp.zeros((width, width + 1)), (band, shift), reverse=True)[1]
        return cls(roots, solved[..., :-1], solved[..., -1], offset)

    @property
    def mean(self) -> Free:
        return self.coloured(self.whitened_mean)

    def sample(self, key: PRNGKeyArray) -> Free:
        return self.coloured(self.whitened_mean + random.normal(key, self.whitened_mean.shape))

    def log_prob(self, value: Free) -> Float[Array, ""]:
        x = jnp.pad(value - self.offset, (0, self.whitened_mean.size - value.size)).reshape(self.whitened_mean.shape)
        earlier = jnp.roll(x, 1, axis=0)  # the first block has no links
        z = jnp.einsum("kij,ki->kj", self.roots, x) + jnp.einsum("kij,kj->ki", self.links, earlier) - self.whitened_mean
        return jnp.log(jnp.einsum("kii->ki", self.roots)).sum() - (jnp.sum(z**2) + value.size * jnp.log(2 * jnp.pi)) / 2

    def coloured(self, white: Float[Array, "block slot"]) -> Free:
        def step(earlier: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            root, link, own = block
            x = solve_triangular(root, own - link @ earlier, lower=True, trans="T")
            return x, x

        x = lax.scan(step, jnp.zeros(white.shape[1]), (self.roots, self.links, white))[1]
        return self.offset + x.ravel()[: len(self.offset)]


@requires_float64
def conditional(
    gaps: Gaps,
    free: Free,
    effects: Float[Array, "*period 1+lag series equation"],
    errors: Float[Array, "date equation"],
    weigh: Callable[[Columns, Int[Array, ""]], Columns] | None = None,
) -> Banded:
    """The distribution of the free values. The work is linear in the dates.

    Parameters
    ----------
    free, errors
        Any values, and the errors that they give.
    effects
        What a unit more of each of ``gaps.series`` adds to the errors at the same date and at each later one.
    weigh
        ``weigh(rows, date)`` is the rows times the precision of that date's errors; by default the identity.
    """
    count, width, effects = len(free), gaps.held.shape[1], effects.reshape(-1, errors.shape[1])

    def products(reached: tuple[Array, ...]) -> Float[Array, "slot slot+1"]:
        date, held, rows, weights = reached
        columns = (weights[..., None] * effects.at[rows].get(mode="promise_in_bounds")).sum(axis=1)
        weighted = columns if weigh is None else weigh(columns, date)
        return jnp.column_stack([jnp.where(held <= held[:, None], weighted @ columns.T, 0), -weighted @ errors[date]])

    each = gaps.dates, gaps.held, gaps.effects, gaps.weights
    found = lax.map(products, each, batch_size=max(_CACHE // (width * errors.shape[1]), 1))
    rows = jnp.arange(-(-count // width) * width)
    band = ((rows >= count)[:, None] & (rows[:, None] % width == jnp.arange(width + 1))).astype(float)
    band = band.at[gaps.held].add(found, mode="drop")
    if len(loadings := gaps.opening.loadings):
        first = jnp.tril(loadings.T @ loadings), -gaps.opening.errors(gaps.completed(free)) @ loadings
        band = band.at[:width].add(jnp.column_stack(first))
    band = band.reshape(-1, width, width + 1)
    return Banded.from_band(band[..., :-1], band[..., -1], free)
