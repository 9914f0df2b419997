"""Finding the dates in a grid: down a column, along a row, or split into years and quarters."""

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from macrosvar.data.calendars import frequency_of
from macrosvar.data.dates import (
    MONTH_NAME,
    QUARTER_NAME,
    YEAR_NAME,
    is_date_name,
    join_date,
    parse_dates,
)
from macrosvar.data.labels import NoTableError, label
from macrosvar.data.numerals import distinct_cells, is_missing, is_number
from macrosvar.data.stamps import fold, is_spelled, stamp
from macrosvar.errors import DataError, quietly, unknown

EMPTY, MARK, NUMBER, TEXT = range(4)
# How far into a file the header and the dates are looked for.
REACH = 100
_YEAR_FIRST = re.compile(r"(?:([12]\d{3})[\s/.:-]*)?(\S.*)")
_DATE_WORD = re.compile(r"date|datum|time|period")
_EVENT_WORD = re.compile(r"releas|publi|updat|vintage|revis|announc|matur|expir|settle|start|end")


class Timeline(NamedTuple):
    """The dates of a grid: their cells, the columns they come from, and how many are distinct."""

    cells: np.ndarray
    columns: tuple[int, ...]
    distinct: int
    spelled: bool


def classify(cells: np.ndarray) -> np.ndarray:
    """Each cell's kind: EMPTY, a MARK for a missing value, a NUMBER or TEXT."""
    kinds = np.empty(cells.shape, dtype=np.int8)
    for rows, codes, distinct, plain in distinct_cells(cells):
        own = np.append(np.full(len(distinct), NUMBER), MARK)
        own[:-1][~plain] = [
            EMPTY if c == "" else NUMBER if is_number(c) else MARK if is_missing(c) else TEXT for c in distinct[~plain]
        ]
        kinds[rows] = own[codes]
    return kinds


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
        "or name their column with date_column=. If it has no dates, give the first with start=."
    )


def _named(cells: np.ndarray, named: Hashable) -> Timeline:
    for row in cells[:REACH]:
        for column, cell in enumerate(row):
            if fold(label(cell)) == fold(str(named)):
                joined = [line for line in (*_joined(cells), *_carried(cells)) if column in line.columns]
                return joined[0] if joined else Timeline(cells[:, column], (column,), 0, False)
    fullest = cells[(cells[:REACH] != "").sum(axis=1).argmax()]
    raise unknown("column", named, [label(cell) for cell in fullest if cell != ""])


def _candidates(cells: np.ndarray, kinds: np.ndarray, transposed: bool) -> tuple[list[Timeline], list[Timeline]]:
    """The columns beside numbers that spell dates, and those of bare numbers that could be dates."""
    figures = (kinds == NUMBER).sum(axis=1)
    columns = list(range(min(cells.shape[1], REACH))) + [cells.shape[1] - 1] * (not transposed)
    spelled = [*_joined(cells), *_carried(cells)]
    bare: list[Timeline] = []
    for column in dict.fromkeys(columns):
        beside = figures > (kinds[:, column] == NUMBER)
        if transposed:  # A date merged over a flag and a value has its numbers in the next line.
            beside[:-1] |= (figures[1:] > 0) & (kinds[1:, column] == EMPTY)
        rows = np.flatnonzero(beside & (kinds[:, column] != EMPTY))
        sample = cells[rows[:: max(1, len(rows) // 40)], column]
        found = [cell for cell in sample if stamp(cell)]
        if found and 2 * len(found) >= len(sample) - transposed:
            in_words = 2 * sum(map(is_spelled, found)) >= len(found)
            distinct = [cell for cell in pd.unique(cells[rows, column]) if stamp(cell)] if in_words else []
            (spelled if in_words else bare).append(Timeline(cells[:, column], (column,), len(distinct), in_words))
    return spelled, bare


def _is_headed(line: Timeline) -> bool:
    return any(map(is_date_name, line.cells[:REACH]))


def _best(cells: np.ndarray, kinds: np.ndarray, transposed: bool) -> Timeline | None:
    """The column headed as dates, or else the one with the most. Unheaded bare numbers come last."""
    spelled, bare = _candidates(cells, kinds, transposed)
    best = max(spelled, key=lambda line: line.distinct, default=None)
    if best and best.distinct > 1:
        if transposed or _is_headed(best):
            return best
        headed = [line for line in spelled if line.distinct > 1 and _is_headed(line)]
        headed = headed or [line._replace(distinct=_regular(line.cells)) for line in bare if _is_headed(line)]
        rival = max(headed, key=lambda line: line.distinct, default=None)
        return rival if rival and rival.distinct and not _lies_within(best, rival) else best
    bare.sort(key=lambda line: not _is_headed(line))
    for line in bare[:12]:
        if count := _regular(line.cells, _is_headed(line)):
            return line._replace(distinct=count)
    return best


def _trial(cells: Iterable[object]) -> pd.PeriodIndex | None:
    try:
        with quietly():
            return parse_dates(cells)
    except DataError:
        return None


def _lies_within(fine: Timeline, coarse: Timeline) -> bool:
    """Whether one column says what another does, perhaps more finely, as quarters do beside their years."""
    both = [pair for pair in zip(fine.cells[:5000], coarse.cells[:5000], strict=True) if all(map(stamp, pair))]
    inner, outer = (_trial(pair[side] for pair in both) for side in (0, 1))
    if inner is None or outer is None:
        return fine.distinct > coarse.distinct
    # A fiscal year may differ from the calendar's by one.
    slack = frequency_of(outer) == "Y" and fine.distinct > coarse.distinct
    return bool((np.abs(inner.asfreq(outer.freq).asi8 - outer.asi8) < outer.freq.n + slack).all())


def _regular(column: np.ndarray, is_headed: bool = False) -> int:
    """How many dates a column of bare numbers holds, or 0 if they look like measurements."""
    distinct = [cell for cell in pd.unique(column) if stamp(cell)]
    if (periods := _trial(distinct)) is None:
        return 0
    periods = periods.unique().sort_values()
    if is_headed:
        return len(periods)
    steady = len(periods) > 1 and np.median(np.diff(periods.asi8)) == 1 and len(periods) == len(distinct)
    return len(periods) if steady and frequency_of(periods) in "YQM" and periods[0].year >= 1500 else 0


def dated_blocks(cells: np.ndarray, kinds: np.ndarray) -> list[slice]:
    """The columns as one block, or as several where each series stands beside its own column of dates."""
    spelled, bare = _candidates(cells, kinds, False)
    lines = [line for line in spelled if len(line.columns) == 1 and line.distinct > 1]
    lines += [line for line in bare if _is_headed(line) and _regular(line.cells, True) > 1 and not spelled]
    starts = sorted({line.columns[0] for line in lines})
    blocks = [slice(*ends) for ends in zip([0, *starts[1:]], [*starts[1:], None], strict=True)]
    if len(starts) < 2 or (kinds[:, : starts[0]] == TEXT).sum() > len(cells) / 2:
        return [slice(None)]
    is_date = np.array([[stamp(cell) is not None for cell in cells[:, start]] for start in starts]).T
    first = int(is_date.any(axis=1).argmax())
    headings = [fold(label(cells[first - 1, start])) if first else "" for start in starts]
    alike = len({bool(_DATE_WORD.search(heading)) or is_date_name(heading) for heading in headings}) == 1
    alike = alike and (len(set(headings)) == 1 or not any(map(_EVENT_WORD.search, headings)))
    differ = (cells[first:, starts] != cells[first:, starts[:1]]).any()
    beside = all(
        (kinds[first:, start + 1 : block.stop] == NUMBER).any() for start, block in zip(starts, blocks, strict=True)
    )
    return blocks if alike and differ and beside else [slice(None)]


def _carried(cells: np.ndarray) -> Iterator[Timeline]:
    """Dates in one column that give the year only where it changes, as in 2001 Q4, 2002 Q1, Q2."""
    for column in range(min(cells.shape[1], 4)):
        start = [cell for cell in cells[:REACH, column] if isinstance(cell, str) and 1 < len(cell) < 12]
        if not any(join_date(2000, cell) and not cell.isdecimal() for cell in start):
            continue
        joined, year, bare = cells[:, column].copy(), None, 0
        for row, cell in enumerate(joined):
            match = _YEAR_FIRST.fullmatch(cell) if isinstance(cell, str) and not cell.isdecimal() else None
            if match and (date := join_date(match[1] or year, match[2])):
                joined[row], year, bare = date, match[1] or year, bare + (not match[1])
        if bare:
            yield Timeline(joined, (column,), len({cell for cell in joined if stamp(cell)}), True)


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
            elif within != "" and stamp(current) and (is_number(own or within) or re.match(r"\w\d\d$", str(within))):
                joined[row] = f"{label(current)} / {label(within)}"
            elif own == "":
                joined[row] = within
        if hits and 2 * hits >= (cells[:, part] != "").sum():
            count = len({cell for cell in joined if stamp(cell)})
            yield Timeline(joined, (year, part, *days), count, True)
