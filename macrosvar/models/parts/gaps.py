"""From a ragged table to the arrays by which any VAR draws its missing values, with their site and labels."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from macrosvar.data.checks import name
from macrosvar.errors import SpecificationError
from macrosvar.inference.composition import Position
from macrosvar.inference.sites import Law
from macrosvar.kernels.gaps import Cells, Free, Gaps, Opening
from macrosvar.models.parts.ragged import Ragged
from macrosvar.runtime.libraries import constraints, numpyro
from macrosvar.structure.gaps import AGGREGATION, MISSING, constants_of
from macrosvar.structure.labels import Labels

GAP_DIMS = {MISSING: ("gap",)}
ABOUT = "normal, all at once"


def find_gaps(
    data: Ragged,
    lags: int,
    weights: Float[np.ndarray, " date"] | None = None,
    periods: Int[np.ndarray, " lag+date"] | None = None,
) -> Gaps | None:
    """The arrays of a table's gaps, or None if it has none.

    ``weights`` are the dates' weights; the errors are numbered by all dates. ``periods`` says which of several sets of
    effects each row has.
    """
    table = data.table
    if not (absent := table.isna().to_numpy()).any():
        return None
    counted = np.ones(len(table) - lags, bool) if weights is None else weights > 0
    for row, column in np.argwhere(absent[lags:] & ~counted[:, None])[:1]:
        raise SpecificationError(
            f"{name(table.columns[column])} must be drawn at {table.index[lags + row]}, which has weight zero and so "
            "no equation to draw it from. Give that date a small weight, such as 0.001."
        )
    (cells, free), values = _cells(data, absent), data.stand_in().to_numpy(float, copy=True)
    start, series = values[free], np.flatnonzero(absent.any(axis=0))
    values[tuple(cells.places)] = cells.values(start)

    cell, term = np.nonzero(cells.weights)
    order = np.argsort(cells.sources[cell, term], kind="stable")
    cell, term = cell[order], term[order]
    source, (row, variable) = cells.sources[cell, term], cells.places[:, cell]
    entry, lag = np.nonzero(np.pad(counted, lags)[row[:, None] + np.arange(lags + 1)])
    dates, reached = np.unique(row[entry] + lag - lags, return_inverse=True)
    first, last = np.full(len(dates), len(start)), np.zeros(len(dates), int)
    np.minimum.at(first, reached, source[entry])
    np.maximum.at(last, reached, source[entry])
    early = source[row <= lags].max(initial=0) if absent[:lags].any() else 0
    width = max((last - first).max(initial=0), early) + 1

    use = np.arange(len(source)) - np.searchsorted(source, source)  # a free value is also in up to two aggregates
    shape, where = (len(dates), width, use.max() + 1), (reached, source[entry] % width, use[entry])
    effects, shares = np.zeros(shape, np.int32), np.zeros(shape)
    period = 0 if periods is None else periods[row[entry]]
    effects[where] = (period * (lags + 1) + lag) * len(series) + np.searchsorted(series, variable[entry])
    shares[where] = cells.weights[cell, term][entry]
    held = first[:, None] + (np.arange(width) - first[:, None]) % width
    opening = _opening(data, cells, lags, weights, width)
    return Gaps(values, start, cells, opening, series, dates, held, effects, shares)


def _cells(data: Ragged, absent: Bool[np.ndarray, "row variable"]) -> tuple[Cells, Bool[np.ndarray, "row variable"]]:
    """The cells, and which are free. Each aggregate is solved for the first value of its period."""
    free = absent.copy()
    for column, own in data.aggregates.items():
        free[own.ends - own.period + 1, column] = False
    number, cell = (np.cumsum(mask).reshape(mask.shape) - 1 for mask in (free, absent))
    terms = max([1] + [len(own.weights) - 1 for own in data.aggregates.values()])
    sources, weights = np.zeros((absent.sum(), terms), int), np.zeros((absent.sum(), terms))
    offsets = np.zeros(len(sources))
    sources[cell[free], 0], weights[cell[free], 0] = number[free], 1
    for column, own in data.aggregates.items():
        solved, others = cell[own.ends - own.period + 1, column], np.delete(np.arange(len(own.weights)), own.period - 1)
        sources[solved, : len(others)] = number[own.ends[:, None] - others, column]
        weights[solved, : len(others)] = -own.weights[others] / own.weights[own.period - 1]
        offsets[solved] = own.values / own.weights[own.period - 1]
    return Cells(np.stack(np.nonzero(absent)), sources, weights, offsets), free


def _opening(data: Ragged, cells: Cells, lags: int, weights: Float[np.ndarray, " date"] | None, width: int) -> Opening:
    """The last of the first lags is near the nearest known value, and each before it near the next.

    The sd is the root mean square of the series' changes over that distance, and at least that of its shocks. A
    vaguer prior would favour coefficients of zero, under which these values do not matter.
    """
    places = cells.places[:, cells.places[0] < lags]
    tied, centre, sd = (places[0] < lags - 1).astype(float), np.zeros(places.shape[1]), np.zeros(places.shape[1])
    variances = data.variances(lags, weights) if places.size else np.zeros(0)
    for i, (row, column) in enumerate(places.T):
        rows, values = data.known(column)
        nearest = np.abs(rows - row).argmin()
        distance = 1 if tied[i] else max(abs(rows[nearest] - row), 1)
        path = np.interp(np.arange(rows[0], rows[-1] + 1), rows, values)
        seen = min(distance, len(path) // 2)  # beyond which the changes are those of a random walk with drift
        changes = path[seen:] - path[:-seen]
        squares = changes.var() * distance / seen + (changes.mean() * distance / seen) ** 2
        centre[i], sd[i] = 0 if tied[i] else values[nearest], np.sqrt(max(squares, variances[column]))
    slopes, early = np.zeros((lags + 1, data.table.shape[1], width)), cells.places[0] < lags
    np.add.at(slopes, (*cells.places[:, early, None], cells.sources[early]), cells.weights[early])
    loadings = (slopes[*places] - tied[:, None] * slopes[places[0] + 1, places[1]]) / sd[:, None]
    return Opening(places, tied, centre, sd, loadings)


def gap_sites(gaps: Gaps) -> Position:
    """The free values. Only those among the first lags have a prior; a draw from the prior keeps the stand-ins."""

    def density(free: Free) -> Float[Array, ""]:
        return jnp.sum(norm.logpdf(gaps.opening.errors(gaps.completed(free))) - jnp.log(gaps.opening.sd))

    start = jnp.asarray(gaps.start)
    law = Law(MISSING, start.shape, constraints.real, density, lambda key: start, start)
    return {MISSING: jnp.asarray(numpyro.sample(MISSING, law))}


def described_gaps(data: Ragged, gaps: Gaps, labels: Labels) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """What the structure's ``constants`` and the model's ``coords`` gain."""
    constants, table = constants_of(gaps), data.table
    if data.aggregates:
        sums = np.zeros((table.shape[1], max(len(own.weights) for own in data.aggregates.values())))
        sums[:, 0] = 1
        for column, own in data.aggregates.items():
            sums[column, : len(own.weights)] = own.weights
        constants[AGGREGATION] = sums
    dates, (rows, columns) = table.index.astype(str), np.nonzero(_cells(data, table.isna().to_numpy())[1])
    return constants, {"gap": [f"{labels.names[j]} {date}" for j, date in zip(columns, dates[rows], strict=True)]}
