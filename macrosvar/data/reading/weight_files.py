"""Finding a weight matrix, or a list of flows, in a grid of cells."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from macrosvar.data.dates import is_date_name
from macrosvar.data.flows import DESTINATION, ORIGIN, Links, from_list, from_matrices, keep_rows, square
from macrosvar.data.labels import as_labels, is_total
from macrosvar.data.numerals import parse_numbers
from macrosvar.data.reading.cells import Grid
from macrosvar.data.reading.timeline import EMPTY, MARK, NUMBER, REACH, TEXT, NoTableError, classify
from macrosvar.data.stamps import fold
from macrosvar.errors import DataError, DataWarning, warn


class FlowColumns(NamedTuple):
    """The columns of a list of flows that the user named."""

    origin: Hashable | None
    destination: Hashable | None
    value: Hashable | None
    year: Hashable | None


def extract_links(grid: Grid, named: FlowColumns, where: Mapping[str, object], decimal: str | None) -> Links:
    """The links in a grid."""
    kinds = classify(grid.cells)
    for header, cells in enumerate(grid.cells[:REACH]):
        names = [fold(name) for name in as_labels(cells)]
        asked = [fold(str(name)) for name in named[:2] if name is not None]
        ends = [
            any(pattern.fullmatch(name) for name in names if len(name) > 2 or name == "to")
            for pattern in (ORIGIN, DESTINATION)
        ]
        found = _matrix_corner(grid.cells, header)
        if found is not None and not asked:
            return _matrices(grid, kinds, header, found, decimal)
        if not asked and _matrix_corner(np.roll(grid.cells[: header + 3 * len(cells) + 9], 1, axis=1), header) == 0:
            labels_first = replace(grid, cells=np.roll(grid.cells, 1, axis=1))
            return _matrices(labels_first, np.roll(kinds, 1, axis=1), header, 0, decimal)
        if (asked and any(name in names for name in asked)) or all(ends):
            return _flows(grid, kinds, header, named, where, decimal)
    for header in np.flatnonzero(((kinds[:-1] == TEXT).sum(axis=1) > 2) & (kinds[1:] == NUMBER).any(axis=1))[:1]:
        if np.isin(kinds[header + 1], (TEXT, MARK)).sum() > 1:
            return _flows(grid, kinds, header, named, where, decimal)
    raise NoTableError(
        "No weights were found. A matrix needs the same country labels along its top and down its side; a "
        "list of flows needs columns for origin, destination and value."
    )


def _matrix_corner(cells: np.ndarray, header: int) -> int | None:
    """The column whose labels, further down, are mostly those of this row."""
    best, most = None, 1
    for column in range(min(4, cells.shape[1] - 2)):
        top = [name.lower() for name in as_labels(cells[header, column + 1 :]) if name]
        side = set(map(str.lower, as_labels(cells[header + 1 : header + 2 * len(top) + 9, column])))
        shared = sum(name in side and not re.fullmatch(r"[01]|\d*[.,]\d+", name) for name in set(top))
        if shared > most and 2 * shared >= len(top):
            best, most = column, shared
    return best


def _flows(
    grid: Grid,
    kinds: np.ndarray,
    header: int,
    named: FlowColumns,
    where: Mapping[str, object],
    decimal: str | None,
) -> Links:
    headings = as_labels(grid.cells[header])
    rows = np.arange(header + 1, len(kinds))
    rows = rows[((kinds[rows] != EMPTY).sum(axis=1) > 1) & (grid.cells[rows] != grid.cells[header]).any(axis=1)]
    # Footnotes at the end share no cell with the flows above them.
    while len(rows) > 1 and not _shares_a_cell(grid.cells, rows):
        if (kinds[rows[-1]] == NUMBER).any():
            warn(f"Left out {grid.where(rows[-1])}, which names none of the countries above it.", DataWarning)
        rows = rows[:-1]
    _check_named(grid, kinds, rows, np.flatnonzero(headings[1:] == "") + 1)
    flows = pd.DataFrame(grid.cells[rows][:, headings != ""], columns=headings[headings != ""], dtype=object)
    return from_list(keep_rows(flows, where), *named, decimal, grid.doubt)


def _shares_a_cell(cells: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the last of the rows has an entry that also occurs in the earlier ones."""
    return not (set(cells[rows[-1]]) - {""}).isdisjoint(cells[rows[:-1][-5000:]].ravel())


def _check_named(grid: Grid, kinds: np.ndarray, rows: np.ndarray, unnamed: np.ndarray) -> None:
    for row in rows[(kinds[rows][:, unnamed] == NUMBER).any(axis=1)][:1]:
        raise DataError(
            f"In {grid.where(row)}, a number lies in a column that has no name. Name the column, or put "
            "numbers that hold the delimiter in quotes."
        )


def _matrices(grid: Grid, kinds: np.ndarray, header: int, corner: int, decimal: str | None) -> Links:
    top, side = as_labels(grid.cells[header]), as_labels(grid.cells[:, corner])
    is_value = kinds == NUMBER
    spelling = {name.lower(): name for name in side[header + 1 :]}
    top = np.array([name if name in side else spelling.get(name.lower(), name) for name in top], dtype=object)
    rows = np.array(
        [
            row
            for row in range(header + 1, len(side))
            if ((side[row] in top[corner + 1 :] and side[row]) or is_value[row, corner + 1 :].sum() > 1)
            and not is_total(side[row])
        ]
    )
    if not len(rows):
        raise NoTableError("The countries have no weights beside them.")
    columns = np.arange(corner + 1, len(top))
    _check_named(grid, kinds, rows, columns[top[columns] == ""])
    is_country = np.isin(top[columns], side[rows]) | (kinds[rows][:, columns] == NUMBER).any(axis=0)
    columns = np.array([j for j in columns[is_country] if top[j] and not is_total(top[j])])
    values = parse_numbers(
        grid.cells[rows][:, columns],
        lambda i, j: f"In {grid.where(rows[i])}, the weight of {top[columns[j]]!r} for {side[rows[i]]!r}",
        decimal=decimal,
        doubt=grid.doubt,
    )
    frame = pd.DataFrame(values, index=side[rows], columns=top[columns])
    for column in range(corner):
        if is_date_name(top[column]):
            years = pd.Series(as_labels(grid.cells[rows, column]))
            return from_matrices(frame.groupby(years.where(years != "").ffill().fillna("").to_numpy()))
    checked = square(frame)
    return Links(checked.to_numpy()[None], tuple(checked.index), ())
