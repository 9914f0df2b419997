"""The names and dates that a user supplies for a file that has none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from macrosvar.data.calendars import frequency_of
from macrosvar.data.dates import is_date_name, parse_dates, written_frequency
from macrosvar.data.reading.cells import Grid
from macrosvar.data.reading.timeline import EMPTY, NUMBER, REACH, TEXT, NoTableError, classify, find_timeline
from macrosvar.data.record import pass_over
from macrosvar.errors import DataError, SpecificationError

_DATE_HEADINGS = ((), ("date",), ("year", "period"), ("year", "month", "day"))


def _rows_of_numbers(grid: Grid) -> np.ndarray:
    """From the first to the last row that has numbers, and no text, in the columns of numbers."""
    kinds = classify(grid.cells)
    kinds = kinds[:, (kinds == NUMBER).sum(axis=0) >= np.maximum((kinds == TEXT).sum(axis=0), 1)]
    has_text = (kinds == TEXT).any(axis=1)
    rows = np.flatnonzero((kinds != EMPTY).any(axis=1) & ~has_text)
    if not len(rows):
        raise NoTableError("No column holds numbers.")
    # A row with a mistyped cell is data too, and is refused later.
    mixed = np.flatnonzero((kinds == NUMBER).sum(axis=1) * 2 >= kinds.shape[1])
    return np.arange(min([rows[0], *mixed[:1]]), max([rows[-1], *mixed[-1:]]) + 1)


def with_names(grid: Grid, names: Sequence[str], has_dates: bool) -> Grid:
    """The grid with ``names`` in place of what lies above its numbers. They may leave out the dates at the left."""
    first = _rows_of_numbers(grid)[0]
    used = (grid.cells[first:] != "").any(axis=0)
    places = grid.columns[used] - grid.columns[used][0]
    lead = places[-1] + 1 - len(names)
    mismatch = DataError(f"names= has {len(names)} names for {places[-1] + 1} columns. Give one for each column.")
    if not 0 <= lead < (len(_DATE_HEADINGS) if has_dates else 1):
        raise mismatch
    pass_over(map(grid.where, range(first)), "replaced by names=")
    header = np.array([*_DATE_HEADINGS[lead], *names], dtype=object)[places]
    cells = np.vstack([header, grid.cells[first:, used]])
    if lead and len(_own_dates(cells)) != lead:
        raise mismatch
    return replace(grid, cells=cells, lines=np.r_[0, grid.lines[first:]], columns=grid.columns[used])


def _own_dates(cells: np.ndarray) -> tuple[int, ...]:
    try:
        timeline, _ = find_timeline(cells, classify(cells), None)
    except NoTableError:
        return ()
    return timeline.columns if timeline.distinct else ()


def is_undated(grid: Grid, names: Sequence[str]) -> bool:
    """Whether nothing in the grid or the user's names is a date, is headed as one, or leaves room for one."""
    if any(map(is_date_name, names or grid.cells[:20, :REACH].flat)) or 0 < len(names) < grid.cells.shape[1]:
        return False
    return not _own_dates(grid.cells)


def with_dates(grid: Grid, start: object, frequency: str | None) -> Grid:
    """The grid with a first column, headed "date", of consecutive dates from ``start``."""
    code = frequency or (frequency_of(start) if isinstance(start, pd.Period) else written_frequency(start))
    if code in ("", "D"):
        raise SpecificationError(
            f"start={start!r} does not show the frequency. Write it like '1992Q1' or '1992-01', or pass frequency= "
            "for anything but days."
        )
    if _own_dates(grid.cells):
        raise DataError("It has dates of its own. Leave out start=, which gives the first date of a file with none.")
    rows = _rows_of_numbers(grid)
    if len(set(steps := np.diff(grid.lines[rows]))) > 1:
        raise DataError(
            f"An empty line follows {grid.where(rows[steps.argmax()])}, and may stand for a date. Remove it, or "
            "write NA in it."
        )
    first = parse_dates([start], frequency=code if written_frequency(start) != "Y" else "Y")[0]
    first = first if frequency_of(first) == code else first.asfreq("2Q" if code == "H" else code, "start")
    dates = np.full(len(grid.cells), "", dtype=object)
    dates[rows] = [
        str(date.asfreq("D") if code in "HW" else date) for date in pd.period_range(first, periods=len(rows))
    ]
    dates[: rows[0]][-1:] = "date"
    return replace(grid, cells=np.column_stack([dates, grid.cells]), columns=np.r_[-1, grid.columns])
