"""The missing values of a linear system given its parameters, all at once (Chan, Poon and Zhu 2023).

Each date's errors are linear in the missing values of that date and of its lags, so the values are normal with a
banded precision. An observed aggregate is met exactly, by solving it for one of its values; the others are *free*.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from macrosvar.kernels.banded import Banded
from macrosvar.runtime.cores import on_cpu
from macrosvar.runtime.precision import requires_float64

Free = Float[Array, " free"]
Table = Float[Array, "lag+date variable"]
Columns = Float[Array, "slot equation"]

_CACHE = 2**16  # numbers in the columns of the dates that a CPU multiplies at once
_FEW = 8  # equations, up to which a product is quicker written out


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
        terms = (effects.at[own].get(mode="promise_in_bounds") for own in rows.T)
        columns = functools.reduce(jnp.add, map(jnp.multiply, weights.T[..., None], terms))
        weighted = columns if weigh is None else weigh(columns, date)
        right = jnp.concatenate([columns, -errors[date][None]])
        if len(weighted.T) <= _FEW:
            found = sum(own[:, None] * other for own, other in zip(weighted.T, right.T, strict=True))
        else:
            found = weighted @ right.T
        return jnp.where(jnp.append(held, 0) <= held[:, None], found, 0)

    each = gaps.dates, gaps.held, gaps.effects, gaps.weights
    dates = max(_CACHE // (width * errors.shape[1]), 1)
    found = lax.map(products, each, batch_size=dates) if on_cpu() else jax.vmap(products)(each)
    rows = jnp.arange(-(-count // width) * width)
    band = ((rows >= count)[:, None] & (rows[:, None] % width == jnp.arange(width + 1))).astype(float)
    band = band.at[gaps.held].add(found, mode="drop")
    if len(loadings := gaps.opening.loadings):
        first = jnp.tril(loadings.T @ loadings), -gaps.opening.errors(gaps.completed(free)) @ loadings
        band = band.at[:width].add(jnp.column_stack(first))
    return Banded.from_band(band.reshape(-1, width, width + 1), free)
