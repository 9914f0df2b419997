"""Finding the dates in a grid: down a column, along a row, or split into years and quarters."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from macrosvar.data.dates import (
    MONTH_NAME,
    QUARTER_NAME,
    YEAR_NAME,
    frequency_of,
    is_date_name,
    join_date,
    parse_dates,
)
from macrosvar.data.labels import label
from macrosvar.data.numerals import is_missing, is_number
from macrosvar.data.stamps import fold, stamp
from macrosvar.errors import DataError, unknown

EMPTY, MARK, NUMBER, TEXT = range(4)
# How far into a file the header and the dates are looked for.
REACH = 100


class NoTableError(DataError):
    """A sheet holds nothing like a table of dated numbers."""


class Timeline(NamedTuple):
    """The dates of a grid: their cells, the columns they come from, and how many are distinct."""

    cells: np.ndarray
    columns: tuple[int, ...]
    distinct: int
    spelled: bool


def classify(cells: np.ndarray) -> np.ndarray:
    """Each cell's kind: EMPTY, a MARK for a missing value, a NUMBER or TEXT."""
    codes, distinct = pd.factorize(cells.ravel())
    kinds = [EMPTY if c == "" else NUMBER if is_number(c) else MARK if is_missing(c) else TEXT for c in distinct]
    return np.array([*kinds, MARK], dtype=np.int8)[codes].reshape(cells.shape)


def find_timeline(cells: np.ndarray, kinds: np.ndarray, named: Hashable | None) -> tuple[Timeline, bool]:
    """The dates, and whether they run along a row."""
    if named is not None:
        return _named(cells, named), False
    down, along = _best(cells, kinds, False), _best(cells.T, kinds.T, True)
    leads = down is not None and down.spelled and down.columns[0] == 0 and down.distinct > 2
    if along and not leads and along.distinct > (down.distinct if down else 0):
        return along, True
    if down:
        return down, False
    for row, column in np.argwhere(kinds[:REACH, :REACH] == TEXT):
        if is_date_name(cells[row, column]) and (kinds[row + 1 :] == NUMBER).any():
            return Timeline(cells[:, column], (int(column),), 0, False), False
    raise NoTableError(
        "No column or row of dates was found beside numbers. Write dates like 1992Q1, 1992-01 or 1992-01-31, "
        "or name their column with date_column=."
    )


def _named(cells: np.ndarray, named: Hashable) -> Timeline:
    for row in cells[:REACH]:
        for column, cell in enumerate(row):
            if fold(label(cell)) == fold(str(named)):
                joined = [line for line in _joined(cells) if column in line.columns]
                return joined[0] if joined else Timeline(cells[:, column], (column,), 0, False)
    fullest = cells[(cells[:REACH] != "").sum(axis=1).argmax()]
    raise unknown("column", named, [label(cell) for cell in fullest if cell != ""])


def _best(cells: np.ndarray, kinds: np.ndarray, transposed: bool) -> Timeline | None:
    """The column with the most distinct dates. Bare numbers count only if nothing is spelled as a date."""
    figures = (kinds == NUMBER).sum(axis=1)
    columns = list(range(min(cells.shape[1], REACH))) + [cells.shape[1] - 1] * (not transposed)
    spelled = list(_joined(cells))
    bare: list[Timeline] = []
    for column in dict.fromkeys(columns):
        beside = figures > (kinds[:, column] == NUMBER)
        if transposed:  # A date merged over a flag and a value has its numbers in the next line.
            beside[:-1] |= (figures[1:] > 0) & (kinds[1:, column] == EMPTY)
        rows = np.flatnonzero(beside & (kinds[:, column] != EMPTY))
        sample = [stamp(cell) for cell in cells[rows[:: max(1, len(rows) // 40)], column]]
        found = [one for one in sample if one]
        if found and 2 * len(found) >= len(sample) - transposed:
            is_spelled = 2 * sum(one.kind != "number" for one in found) >= len(found)
            distinct = [cell for cell in pd.unique(cells[rows, column]) if stamp(cell)] if is_spelled else []
            line = Timeline(cells[:, column], (column,), len(distinct), is_spelled)
            (spelled if is_spelled else bare).append(line)
    best = max(spelled, key=lambda line: line.distinct, default=None)
    if best and best.distinct > 1:
        return best
    bare.sort(key=lambda line: not any(map(is_date_name, line.cells[:REACH])))
    for line in bare[:12]:
        if count := _regular(line.cells):
            return line._replace(distinct=count)
    return best


def _regular(column: np.ndarray) -> int:
    """How many dates a column of bare numbers holds, or 0 if they look like measurements."""
    distinct = [cell for cell in pd.unique(column) if stamp(cell)]
    try:
        periods = parse_dates(distinct, dayfirst=True).unique().sort_values()
    except DataError:
        return 0
    if any(map(is_date_name, column[:REACH])):
        return len(periods)
    steady = len(periods) > 1 and np.median(np.diff(periods.asi8)) == 1 and len(periods) == len(distinct)
    return len(periods) if steady and frequency_of(periods) in "YQM" and periods[0].year >= 1500 else 0


def _joined(cells: np.ndarray) -> Iterator[Timeline]:
    """Dates made from a column of years and one of quarters or months, and perhaps one of days."""
    pairs: dict[tuple[int, int], tuple[str, list[int]]] = {}
    for row in cells[:REACH, :REACH]:
        names = [fold(cell) if isinstance(cell, str) and len(cell) < 12 else "" for cell in row]
        for year in (j for j, name in enumerate(names) if YEAR_NAME.fullmatch(name)):
            for part, name in enumerate(names):
                if QUARTER_NAME.fullmatch(name) or MONTH_NAME.fullmatch(name) or name == "period":
                    days = [names.index("day")] if "day" in names and MONTH_NAME.fullmatch(name) else []
                    pairs.setdefault((year, part), (name, days))
    for part in range(1, min(cells.shape[1], REACH)):
        words = [cell for cell in cells[:REACH, part] if isinstance(cell, str) and not cell[:2].isdecimal()]
        if sum(bool(join_date(2000, cell)) for cell in words if len(cell) < 10 and not cell.isdecimal()) > 1:
            pairs.setdefault((part - 1, part), ("", []))
    for (year, part), (heading, days) in pairs.items():
        joined, known, current, hits = cells[:, year].copy(), {}, "", 0
        for row, (own, within) in enumerate(cells[:, [year, part]]):
            current = current if own == "" else own
            if (current, within) not in known:
                known[current, within] = join_date(current, within, heading)
            if (date := known[current, within]) and days:
                found = stamp(date)
                date = found and f"{found.year}-{found.part}-{label(cells[row, days[0]])}"
            if date:
                joined[row], hits = date, hits + 1
            elif within != "" and stamp(current) and is_number(own or within):
                joined[row] = f"{label(current)} / {label(within)}"
            elif own == "":
                joined[row] = within
        if 2 * hits > (cells[:, part] != "").sum():
            count = len({cell for cell in joined if stamp(cell)})
            yield Timeline(joined, (year, part, *days), count, True)
