"""From a grid of cells to labelled series: wide, long, or with the dates across the columns."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from macrosvar.data.dates import frequency_code, frequency_of, is_date_name, join_date, parse_dates, written_frequency
from macrosvar.data.labels import (
    Columns,
    Labelled,
    as_labels,
    choose_keys,
    find_column,
    from_long,
    holds_text,
    is_country_name,
    is_series_name,
    is_total,
    label,
    restates_date,
)
from macrosvar.data.numerals import parse_numbers
from macrosvar.data.reading.cells import Grid
from macrosvar.data.reading.timeline import EMPTY, MARK, NUMBER, TEXT, NoTableError, classify, find_timeline
from macrosvar.data.stamps import fold, stamp
from macrosvar.errors import DataError, DataWarning, listing, warn

_METADATA = re.compile(
    r".*:|(?:data )?source.*|units?|notes?|frequency|title|description|.*updated?.*|scale|transform\w*"
)
_UNITS = re.compile(r"[\[(].*[\])]|%.*|(?:per ?cent|index|millions?|billions?|thousands?|mn|bn|usd|eur)\b.*")
_STATUS = re.compile(r"(?:(?<=\d) +|(?<=^:) *)[a-z@]{1,4}$|(?<=^:) *@?[A-Z]$")
_FOOTNOTE = re.compile(r"[#*]|\(?\d\d?[)./] ")
_CLOCK = re.compile(r"\d:\d\d")


@dataclass(frozen=True)
class Options:
    """What the user said about a file."""

    columns: Columns
    dayfirst: bool | None = None
    decimal: str | None = None
    frequency: str | None = None


@dataclass(frozen=True)
class _Body:
    """A grid turned so that its dates run down, and split into the dates and everything else."""

    stubs: np.ndarray
    cells: np.ndarray
    kinds: np.ndarray
    where: Callable[[int], str]


def extract(grid: Grid, options: Options) -> Labelled:
    """The series in a grid."""
    cells = _split_packed_labels(grid.cells)
    kinds = classify(cells)
    timeline, across = find_timeline(cells, kinds, options.columns.date)
    if across:
        others = np.arange(max(timeline.columns) + 1, len(cells))
        body = _Body(timeline.cells.copy(), cells[others].T.copy(), kinds[others].T.copy(), lambda _: "the header")
        found = _across(body, grid, options)
    else:
        others = np.delete(np.arange(cells.shape[1]), timeline.columns)
        found = _down(_Body(timeline.cells, cells[:, others], kinds[:, others], grid.where), grid, options)
    found = _unfold_calendar(found)
    present = found.values.notna().any().to_numpy()
    if not present.any():
        raise NoTableError("There are dates but no numbers beside them.")
    if not present.all():
        empty = [" ".join(row) for row in found.keys[~present].to_numpy()]
        warn(f"Left out {len(empty)} series with no values: {listing(empty, 5)}.", DataWarning)
    values = found.values.loc[:, present].sort_index(kind="stable")
    return replace(found, values=values, keys=found.keys[present])


def _unfold_calendar(found: Labelled) -> Labelled:
    """A table of years by months, or by quarters, is one series."""
    if len(found.keys.columns) != 1 or frequency_of(found.values.index) != "Y":
        return found
    headings = found.keys.iloc[:, 0].to_numpy()
    within = np.array([not name.isdecimal() and bool(join_date(2000, name)) for name in headings])
    if within.sum() not in (4, 12) or (within.sum() == 4) != all(re.search(r"\d", name) for name in headings[within]):
        return found
    if not within.all():
        warn(f"Left out {listing(headings[~within])} from a table of years by months or quarters.", DataWarning)
    dates = parse_dates(join_date(year, name) for year in found.values.index.year for name in headings[within])
    values = pd.DataFrame(found.values.to_numpy()[:, within].ravel(), index=dates)
    return Labelled(values, pd.DataFrame({"header": ["value"]}), header="header")


def _split_packed_labels(cells: np.ndarray) -> np.ndarray:
    r"""Unpack a first column headed like ``unit,geo\time``, and drop the status letters of such files."""
    packed = [row for row, cell in enumerate(cells[:20, 0]) if re.fullmatch(r"(?i)[\w,]+\\time\w*", str(cell))]
    if not packed:
        return cells
    cells = cells[packed[0] :].copy()
    headings = cells[0, 0].partition("\\")[0].split(",")
    parts = [(str(cell).split(",", len(headings) - 1) + [""] * len(headings))[: len(headings)] for cell in cells[1:, 0]]
    cells[1:, 1:] = np.frompyfunc(lambda c: _STATUS.sub("", c) if isinstance(c, str) else c, 1, 1)(cells[1:, 1:])
    return np.hstack([np.array([headings, *parts], dtype=object), cells[:, 1:]])


def _dated_rows(body: _Body) -> np.ndarray:
    """The rows of data. Titles and footnotes are passed over, but never a row whose date is mistyped."""
    codes, distinct = pd.factorize(body.stubs, use_na_sentinel=False)
    has_date = np.array([stamp(cell) is not None for cell in distinct])[codes]
    has_number = (body.kinds == NUMBER).any(axis=1)
    if not (has_date & has_number).any():
        for row in np.flatnonzero(has_number & (body.stubs != ""))[-1:]:
            raise _not_a_date(body, row)
        raise NoTableError("There are dates but no numbers beside them.")
    first, last = np.flatnonzero(has_date & has_number)[[0, -1]]
    # Lines of metadata with a date and a number may lie above the header.
    headings = [row for row in np.flatnonzero(~has_date[:last]) if is_date_name(body.stubs[row])]
    if headings and has_date[: headings[0]].sum() < 3:
        first = headings[0] + int((has_date & has_number)[headings[0] :].argmax())
    while first > 0 and has_date[first - 1]:
        first -= 1
    while last + 1 < len(has_date) and has_date[last + 1]:
        last += 1
    above = {tuple(row) for row in body.cells[max(0, first - 20) : first]}
    for row in first + np.flatnonzero(~has_date[first:]):
        stub, inside = label(body.stubs[row]), row < last
        if tuple(body.cells[row]) in above and (body.kinds[row] != EMPTY).any():
            continue
        if has_number[row] and (inside or not stub or _is_near_date(stub)):
            raise _not_a_date(body, row)
        if has_number[row]:
            warn(f"Left out {stub!r} in {body.where(row)}, which has numbers but no date.", DataWarning)
        elif inside and stub and (is_date_name(stub) or (body.kinds[row] == TEXT).sum() > 1):
            raise DataError(f"Another table seems to start in {body.where(row)}. Keep one table to a file or sheet.")
        elif len(stub) > 8 and re.match(r"\d[\d/.-]{3}", stub) and _is_near_date(stub):
            raise _not_a_date(body, row)
    return first + np.flatnonzero(has_date[first : last + 1])


def _is_near_date(text: str) -> bool:
    return bool(re.search(r"\d", text)) and len(re.findall(r"[^\W\d]{4,}", text)) < 2 and not _FOOTNOTE.match(text)


def _not_a_date(body: _Body, row: int) -> DataError:
    stub = label(body.stubs[row])
    problem = f"{stub[:60]!r} is not a date" if stub else "numbers have no date"
    return DataError(f"In {body.where(row)}, {problem}. Write dates like 1992Q1, 1992-01 or 1992-01-31.")


def _dates(body: _Body, rows: np.ndarray, options: Options) -> tuple[np.ndarray, pd.PeriodIndex]:
    """The rows to keep and their periods. Of several frequencies, the one asked for is kept."""
    codes, distinct = pd.factorize(body.stubs[rows])
    written = np.array([written_frequency(cell) for cell in distinct])
    if options.frequency is not None and len(set(written) - {""}) > 1:
        keep = (written == frequency_code(options.frequency))[codes]
        rows = rows[keep] if keep.any() else rows
    return rows, parse_dates(body.stubs[rows], dayfirst=options.dayfirst, frequency=options.frequency)


def _down(body: _Body, grid: Grid, options: Options) -> Labelled:
    rows = _dated_rows(body)
    used = (body.kinds[rows] != EMPTY).any(axis=0)
    main, extra = _header_rows(body, int(rows[0]), used)
    rows, dates = _dates(body, rows, options)
    headings = as_labels(body.cells[main])
    keep = headings != ""
    for column in np.flatnonzero(~keep & (body.kinds[rows] == NUMBER).any(axis=0)):
        counted = as_labels(body.cells[rows, column])
        if not (column == 0 and all(text.isdecimal() for text in counted) and _counts_rows(counted)):
            row = rows[(body.kinds[rows, column] == NUMBER).argmax()]
            raise DataError(
                f"In {body.where(row)}, {label(body.cells[row, column])} lies in a column that has no name "
                f"in {body.where(main)}. Name the column, or put numbers that hold the delimiter in quotes."
            )
    for column in np.flatnonzero(~keep & (body.kinds[rows] == TEXT).all(axis=0)):
        keep[column], headings[column] = dates.has_duplicates, f"column {column + 1}"
    frame = pd.DataFrame(body.cells[rows][:, keep], index=dates, columns=headings[keep], dtype=object)
    words = np.array([holds_text(column) for _, column in frame.items()], dtype=bool)
    again = np.array([restates_date(heading, column) for heading, column in frame.items()], dtype=bool)
    named = options.columns
    has_roles = any(is_country_name(h) or is_series_name(h) for h in frame.columns[words])
    stacked = dates.nunique() <= 0.8 * len(dates) and not _are_events(body.stubs[rows], frame)
    if has_roles or (stacked and ((words & ~again).any() or _names_labels(named, frame))):
        if frame.columns.has_duplicates:
            raise _named_twice(frame.columns[frame.columns.duplicated()][0])
        return from_long(frame, named, options.decimal, grid.doubt)
    if dates.has_duplicates and not _are_events(body.stubs[rows], frame):
        twice = rows[dates == dates[dates.duplicated()][0]]
        raise DataError(
            f"The date {dates[dates.duplicated()][0]} appears more than once, in {body.where(twice[0])} and "
            f"{body.where(twice[1])}, for {listing(frame.columns, 3)}. Keep one row for each date."
        )
    remarks = words & ~again & ~(body.kinds[rows][:, keep] == NUMBER).any(axis=0)
    if remarks.any() and not named.values:
        warn(f"Left out {listing(frame.columns[remarks])}: text, not numbers.", DataWarning)
    wanted = ~remarks & ~again
    if named.values:
        wanted = frame.columns.isin([find_column(name, frame.columns) for name in named.values])
    lines = sorted([main, *extra])
    names = _key_names([body.stubs[row] for row in lines], "header")
    keys = pd.DataFrame(
        {n: _fill_right(as_labels(body.cells[row]))[keep][wanted] for n, row in zip(names, lines, strict=True)}
    )
    keys[names[lines.index(main)]] = headings[keep][wanted]
    return _wide(frame.to_numpy()[:, wanted], dates, keys, names[lines.index(main)], grid, options)


def _counts_rows(texts: np.ndarray) -> bool:
    return bool((np.abs(np.diff(texts.astype(float))) == 1).all())


def _names_labels(named: Columns, frame: pd.DataFrame) -> bool:
    """Whether some column holds labels although they are numbers, as the IMF's country codes are."""
    return bool(named.country or named.series or named.labels) or any(map(is_country_name, frame.columns))


def _are_events(stubs: np.ndarray, frame: pd.DataFrame) -> bool:
    """Whether the time of day tells apart the rows that share a day."""
    clocks = [column.to_numpy() for _, column in frame.iloc[:, :3].items() if _CLOCK.search(str(column.iloc[0]))]
    is_daily = frame.index.freqstr == "D" and (bool(clocks) or any(_CLOCK.search(str(s)) for s in stubs[:5]))
    return is_daily and len(set(zip(stubs, *clocks, strict=True))) == len(stubs)


def _header_rows(body: _Body, first: int, used: np.ndarray) -> tuple[int, list[int]]:
    """The line that names the columns, and the other lines of labels around it."""
    cover = (body.kinds[:first, used] != EMPTY).sum(axis=1)
    figures = (body.kinds[:first, used] == NUMBER).sum(axis=1)
    lines = [row for row in range(max(0, first - 30), first) if cover[row]]
    stubs = {row: fold(label(body.stubs[row])) for row in lines}
    named = [row for row in lines if is_date_name(stubs[row])]
    worded = [row for row in lines if 2 * figures[row] <= cover[row]]
    candidates = named or worded or [row for row in lines if not _is_near_date(stubs[row])][:1]
    if not candidates:
        raise DataError(f"The numbers start in {body.where(first)} with no header above. Add a line of names.")

    def is_units(row: int) -> bool:
        return 2 * sum(bool(_UNITS.fullmatch(fold(label(c)))) for c in body.cells[row, used]) > cover[row]

    def rank(row: int) -> tuple[int, bool, bool, int, int]:
        distinct = len(set(body.cells[row, used]))
        return (
            cover[row],
            not _METADATA.fullmatch(stubs[row]),
            not is_units(row),
            distinct,
            row if named else -row,
        )

    main = max(candidates, key=rank)
    for row in lines:
        if row > main and row not in worded and not is_country_name(stubs[row]):
            if not stubs[row] or _is_near_date(stubs[row]):
                raise _not_a_date(body, row)
            warn(
                f"Left out {label(body.stubs[row])!r} in {body.where(row)}, which has numbers but no date.",
                DataWarning,
            )
    starts = body.kinds[:, int(used.argmax())] != EMPTY
    extra = [row for row in worded if row != main and abs(row - main) < 4 and starts[row] and not is_units(row)]
    return main, extra


def _fill_right(labels: np.ndarray) -> np.ndarray:
    """Give each empty label the one before it, as for merged cells."""
    return labels[np.maximum.accumulate(np.where(labels != "", np.arange(len(labels)), 0))]


def _key_names(stubs: list[object], stem: str) -> list[Hashable]:
    names: list[Hashable] = []
    for position, stub in enumerate(map(label, stubs), 1):
        names.append(stub if stub and stub not in names and not is_date_name(stub) else f"{stem} {position}")
    return names


def _across(body: _Body, grid: Grid, options: Options) -> Labelled:
    stubs, cells, kinds = body.stubs, body.cells, body.kinds
    is_value = (kinds == NUMBER) | (kinds == MARK)
    dated = np.array([stamp(cell) is not None for cell in stubs])
    # A date merged over two cells has flags under the first and the values under the second.
    for row in np.flatnonzero(dated[:-1] & (stubs[1:] == "")):
        if is_value[row + 1].any() and not (kinds[row] == NUMBER).any():
            stubs[row], stubs[row + 1] = "", stubs[row]
    rows = _dated_rows(body)
    first = int(dated.argmax())
    for early in range(first):
        if re.match(r"\d{4}|\w{1,3}\W?\d{4}$", label(stubs[early])) and (kinds[early] == NUMBER).any():
            raise _not_a_date(body, early)
    rows, dates = _dates(body, rows, options)
    if dates.has_duplicates:
        raise DataError(f"The date {dates[dates.duplicated()][0]} heads more than one column. Keep one of them.")
    # The labels come before the dates, or else after them.
    described = np.arange(first) if first else np.flatnonzero(~dated & (stubs != "") & (kinds == TEXT).any(axis=1))
    if not len(described):
        raise DataError("The rows under the dates have no names. Add a first column that names each series.")
    headings, filled = list(stubs[described]), is_value[rows].any(axis=0)
    if not filled[0] and any(is_country_name(cell) or is_series_name(cell) for cell in cells[described, 0]):
        headings = [below or above for above, below in zip(headings, cells[described, 0], strict=True)]
    last = np.flatnonzero(filled)[-1]
    if is_total(cells[described[0], last]) and (kinds[described, last] == EMPTY).any() and filled.sum() > 1:
        warn(f"Left out the last row, {label(cells[described[0], last])!r}, which has no code.", DataWarning)
        filled[last] = False
    labels = _nest([as_labels(cells[row, filled]) for row in described], headings)
    keys = pd.DataFrame(dict(zip(_key_names(headings, "column"), labels, strict=True)))
    return _wide(cells[rows][:, filled], dates, keys, None, grid, options)


def _nest(columns: list[np.ndarray], headings: list[object]) -> list[np.ndarray]:
    """Resolve labels that are indented under a group, and groups that are named on their first row only."""
    for position in range(len(columns) - 1):
        outer, inner = columns[position : position + 2]
        if (inner == "").any() and headings[position + 1] == "" and ((outer == "") & (inner != "")).any():
            columns[position] = np.where(inner == "", outer, inner)
            columns[position + 1] = np.full(len(inner), "", dtype=object)
        elif (inner != "").all() and len(set(inner)) < len(inner):
            columns[position] = _fill_right(outer)
    return columns


def _wide(
    cells: np.ndarray,
    dates: pd.PeriodIndex,
    keys: pd.DataFrame,
    header: Hashable | None,
    grid: Grid,
    options: Options,
) -> Labelled:
    if not cells.size:
        raise NoTableError("There are dates but no numbers beside them.")
    chosen, country, series = choose_keys(keys, options.columns, header=header)
    keys = keys[chosen or list(keys.columns[:1])]
    varying = keys.loc[:, keys.nunique() > 1] if len(keys) > 1 else keys.iloc[:, -1:]
    if keys.duplicated().any():
        raise _named_twice(" ".join(keys[keys.duplicated()].iloc[0]))
    values = parse_numbers(
        cells,
        lambda row, column: f"{listing(varying.iloc[column])} at {dates[row]}",
        decimal=options.decimal,
        doubt=grid.doubt,
    )
    return Labelled(pd.DataFrame(values, index=dates), keys, country, series, header)


def _named_twice(name: str) -> DataError:
    return DataError(f"More than one series is named {name!r}. Give each its own name.")
