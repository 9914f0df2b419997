"""From a grid of cells to labelled series: wide, long, or with the dates across the columns."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from macrosvar.data.calendars import frequency_of
from macrosvar.data.dates import is_date_name, join_date, parse_dates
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
    is_value_name,
    label,
    set_aside,
)
from macrosvar.data.numerals import is_number, parse_numbers
from macrosvar.data.reading.body import Body, Options, account_rows, dated_rows, dates_of, header_rows, not_a_date
from macrosvar.data.reading.cells import Grid
from macrosvar.data.reading.codes import blank_text, is_code, warn_of_codes
from macrosvar.data.reading.supplied import with_dates, with_names
from macrosvar.data.reading.timeline import (
    EMPTY,
    MARK,
    NUMBER,
    TEXT,
    NoTableError,
    classify,
    dated_blocks,
    find_timeline,
)
from macrosvar.data.record import ignored, pass_over, quoted, recording, use
from macrosvar.data.spread import side_by_side
from macrosvar.data.stamps import stamp
from macrosvar.errors import DataError, DataWarning, listing, quietly, warn

_STATUS = re.compile(r"(?:(?<=\d) +|(?<=^:) *)[a-z@]{1,4}$|(?<=^:) *@?[A-Z]$")
_CLOCK = re.compile(r"\d:\d\d")


def extract(grid: Grid, options: Options) -> Labelled:
    """The series in a grid."""
    grid = replace(grid, cells=blank_text(_split_packed_labels(grid), options.missing))
    if len(grid.cells) < len(grid.lines):
        grid = replace(grid, lines=grid.lines[-len(grid.cells) :])
    if options.names:
        grid = with_names(grid, options.names, has_dates=options.start is None)
    if options.start is not None:
        grid = with_dates(grid, options.start, options.frequency)
    kinds = classify(grid.cells)
    blocks = dated_blocks(grid.cells, kinds)
    found = _table(grid, kinds, options) if len(blocks) == 1 else _side_by_side(grid, kinds, blocks, options)
    values = found.values.mask(is_code(found.values.to_numpy(), options.missing)) if options.missing else found.values
    present = values.notna().any().to_numpy()
    if not present.any():
        raise NoTableError("There are dates but no numbers beside them.")
    names = np.array([" ".join(row) or found.value_name for row in found.keys.to_numpy()], dtype=object)
    if not present.all():
        pass_over(quoted(names[~present]), "no values")
        warn(f"Left out {(~present).sum()} series with no values: {listing(names[~present], 5)}.", DataWarning)
    warn_of_codes(values.to_numpy(), list(names))
    keys, labels = (table[present].reset_index(drop=True) for table in (found.keys, found.labels))
    return replace(found, values=values.loc[:, present].sort_index(kind="stable"), keys=keys, labels=labels)


def _table(grid: Grid, kinds: np.ndarray, options: Options) -> Labelled:
    cells = grid.cells
    timeline, across = find_timeline(cells, kinds, options.columns.date)
    if not across:
        others = np.delete(np.arange(cells.shape[1]), timeline.columns)
        return _unfold_calendar(
            _down(Body(timeline.cells, cells[:, others], kinds[:, others], grid.where), grid, options)
        )
    start = max(timeline.columns) + 1
    use(map(grid.where, timeline.columns), "dates, across the columns")
    for row in np.delete(np.arange(start), timeline.columns):
        pass_over([grid.where(row)], "above the dates", loud=(kinds[row] == NUMBER).sum() > 1)
    body = Body(timeline.cells.copy(), cells[start:].T.copy(), kinds[start:].T.copy(), lambda _: "the header")
    return _unfold_calendar(_across(body, replace(grid, cells=cells[start:], lines=grid.lines[start:]), options))


def _side_by_side(grid: Grid, kinds: np.ndarray, blocks: list[slice], options: Options) -> Labelled:
    """Tables that each have their own dates, joined on them."""
    each, parts, titles = replace(options, columns=replace(options.columns, date=None, values=())), [], []
    grids = []
    for block in blocks:
        rows = (kinds[:, block] != EMPTY).any(axis=1)
        grids.append((replace(grid, cells=grid.cells[rows, block], lines=grid.lines[rows]), kinds[rows, block]))
    for own, its_kinds in _of_one_frequency(grids, each):
        parts.append(_table(own, its_kinds, each))
        titles += [next(filter(None, as_labels(own.cells[0])))] * len(parts[-1].keys)
    lines, header = parts[0].labels.columns, parts[0].header
    if header is None or any(part.labels.shape[1] != len(lines) for part in parts):
        raise DataError("Several columns hold dates, under headers that differ. Give each table its own sheet or file.")
    labels = pd.concat([part.labels.set_axis(lines, axis=1) for part in parts], ignore_index=True)
    if labels.duplicated().any() and len(set(titles)) == len(parts):
        labels[header] = titles if len(titles) == len(parts) else titles + (" " + labels[header])
    values = side_by_side([part.values.set_axis(list(part.keys.iloc[:, -1]), axis=1) for part in parts])
    wanted = _chosen(pd.Index(labels[header]), np.ones(len(labels), dtype=bool), options)
    keys, country, series = _keys(labels := labels[wanted].reset_index(drop=True), header, options)
    return Labelled(values.loc[:, wanted].set_axis(labels.index, axis=1), keys, country, series, header, labels=labels)


def _of_one_frequency(grids: list[tuple[Grid, np.ndarray]], options: Options) -> list[tuple[Grid, np.ndarray]]:
    """Of tables side by side that differ in frequency, those of the one asked for."""
    try:
        with quietly(), recording():
            parts = [_table(*grid, replace(options, frequency=None)) for grid in grids]
    except DataError:  # The frequency may be needed to read the dates, and any other fault will show again.
        return grids
    codes = [frequency_of(part.values.index) for part in parts]
    if len(set(codes)) == 1:
        return grids
    if options.frequency not in codes:
        raise DataError(
            f"The series stand beside dates of different frequencies ({listing(dict.fromkeys(codes))}). Read those of "
            f"one at a time, such as frequency={codes[0]!r}."
        )
    for part, code in zip(parts, codes, strict=True):
        pass_over(quoted(part.keys.iloc[:, -1]) * (code != options.frequency), "another frequency")
    return [grid for grid, code in zip(grids, codes, strict=True) if code == options.frequency]


def _unfold_calendar(found: Labelled) -> Labelled:
    """A table of years by months, or by quarters, is one series."""
    if len(found.keys.columns) != 1 or frequency_of(found.values.index) != "Y":
        return found
    headings = found.keys.iloc[:, 0].to_numpy()
    within = np.array([not name.isdecimal() and bool(join_date(2000, name)) for name in headings])
    if within.sum() not in (4, 12) or (within.sum() == 4) != all(re.search(r"\d", name) for name in headings[within]):
        return found
    pass_over(quoted(headings[~within]), "no month or quarter, in a table of years by these", loud=True)
    dates = parse_dates(join_date(year, name) for year in found.values.index.year for name in headings[within])
    values = pd.DataFrame(found.values.to_numpy()[:, within].ravel(), index=dates)
    keys = pd.DataFrame({"header": ["value"]})
    return Labelled(values, keys, header="header", labels=keys)


def _split_packed_labels(grid: Grid) -> np.ndarray:
    r"""Unpack a first column headed like ``unit,geo\time``, and drop the status letters of such files."""
    cells = grid.cells
    packed = [row for row, cell in enumerate(cells[:20, 0]) if re.fullmatch(r"(?i)[\w,]+\\time\w*", str(cell))]
    if not packed:
        return cells
    pass_over(map(grid.where, range(packed[0])), "above the dates")
    cells = cells[packed[0] :].copy()
    headings = cells[0, 0].partition("\\")[0].split(",")
    parts = [(str(cell).split(",", len(headings) - 1) + [""] * len(headings))[: len(headings)] for cell in cells[1:, 0]]
    cells[1:, 1:] = np.frompyfunc(lambda c: _STATUS.sub("", c) if isinstance(c, str) else c, 1, 1)(cells[1:, 1:])
    return np.hstack([np.array([headings, *parts], dtype=object), cells[:, 1:]])


def _down(body: Body, grid: Grid, options: Options) -> Labelled:
    dated = dated_rows(body)
    used = (body.kinds[dated] != EMPTY).any(axis=0)
    main, extra = header_rows(body, int(dated[0]), used)
    rows, dates = dates_of(body, dated, options)
    use([f"the column {label(body.stubs[main])!r}"], "dates")
    use(map(body.where, sorted([main, *extra])), "header")
    account_rows(body, rows, dated, [main, *extra])
    headings, keep = _headings(body, main, rows, dates.has_duplicates)
    frame = pd.DataFrame(body.cells[np.ix_(rows, keep)], index=dates, columns=headings[keep], dtype=object, copy=False)
    named = options.columns
    if (aside := set_aside(frame, named)).any():
        frame, keep[keep] = frame.loc[:, ~aside], ~aside
    words = np.array([holds_text(column) for _, column in frame.items()], dtype=bool)
    has_roles = any(is_country_name(h) or is_series_name(h) for h in frame.columns[words])
    are_events = dates.has_duplicates and _are_events(body, rows, dates)
    stacked = dates.nunique() <= 0.8 * len(dates) and not are_events
    if has_roles or (stacked and (words.any() or _names_labels(named, frame))):
        if frame.columns.has_duplicates:
            raise _named_twice(frame.columns[frame.columns.duplicated()][0])
        return from_long(frame, named, options.decimal, grid.doubt)
    if dates.has_duplicates and not are_events:
        twice = rows[dates == dates[dates.duplicated()][0]]
        remedy = "Keep one row for each date."
        if options.frequency and body.stubs[twice[0]] != body.stubs[twice[1]]:
            remedy = "Read it without frequency=, and then use transform.to_frequency."
        raise DataError(
            f"The date {dates[dates.duplicated()][0]} appears more than once, in {body.where(twice[0])} and "
            f"{body.where(twice[1])}, for {listing(frame.columns, 3)}. {remedy}"
        )
    remarks = words & ~(body.kinds[np.ix_(rows, keep)] == NUMBER).any(axis=0)
    remarks &= ~frame.columns.isin(named.values)
    is_news = not (named.values or any(map(is_value_name, frame.columns)))
    pass_over(quoted(frame.columns[remarks]), "text, not numbers", loud=is_news)
    wanted = _chosen(frame.columns, ~remarks, options)
    keep[keep] = wanted
    lines = sorted([main, *extra])
    names = _key_names([body.stubs[row] for row in lines], "header")
    header = names[lines.index(main)]
    labels = pd.DataFrame(
        {n: _fill_right(as_labels(body.cells[row]))[keep] for n, row in zip(names, lines, strict=True)}
    )
    labels[header] = headings[keep]
    if labels.duplicated().any():  # Long headings are often wrapped over several lines.
        whole = [
            " ".join(filter(None, as_labels(column))) for column in body.cells[max(0, main - 9) : main + 1, keep].T
        ]
        labels[header] = labels[header].mask(labels[header].duplicated(keep=False), whole)
    return _wide(
        frame.to_numpy() if wanted.all() else frame.to_numpy()[:, wanted], dates, labels, header, grid, options
    )


def _headings(body: Body, main: int, rows: np.ndarray, is_long: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each column's heading, and whether it is kept. Text with no heading is a label in a long table only."""
    headings, kinds = as_labels(body.cells[main]), body.kinds[rows]
    keep = headings != ""
    for column in np.flatnonzero(~keep):
        cells, is_figure = as_labels(body.cells[rows, column]), kinds[:, column] == NUMBER
        part = [f"the column with no name that starts with {next(filter(None, cells), '')[:30]!r}"]
        if column == 0 and all(text.isdecimal() for text in cells) and len(set(cells)) == len(cells):
            pass_over(part, "it numbers the rows", loud=bool((np.abs(np.diff(cells.astype(float))) != 1).any()))
        elif is_figure.any():
            raise DataError(
                f"In {body.where(rows[is_figure.argmax()])}, {cells[is_figure.argmax()]} lies in a column that has no "
                f"name in {body.where(main)}. Name the column, or put numbers that hold the delimiter in quotes."
            )
        elif is_long and (kinds[:, column] == TEXT).all():
            keep[column], headings[column] = True, f"column {column + 1}"
        elif (kinds[:, column] != EMPTY).any():
            pass_over(part, "text, not numbers")
    return headings, keep


def _chosen(headings: pd.Index, series: np.ndarray, options: Options) -> np.ndarray:
    """Which of the columns that are ``series`` the user wants."""
    if not options.columns.values:
        return series
    wanted = headings.isin([find_column(name, headings) for name in options.columns.values])
    pass_over(quoted(headings[series & ~wanted]), "not named by value_column=")
    return wanted


def _names_labels(named: Columns, frame: pd.DataFrame) -> bool:
    """Whether some column holds labels although they are numbers, as the IMF's country codes are."""
    return bool(named.country or named.series or named.labels) or any(map(is_country_name, frame.columns))


def _are_events(body: Body, rows: np.ndarray, dates: pd.PeriodIndex) -> bool:
    """Whether the time of day tells apart the rows that share a day."""
    stubs = body.stubs[rows]
    clocks = [column for column in body.cells[rows, :4].T if _CLOCK.search(str(column[0]))]
    is_daily = dates.freqstr == "D" and (bool(clocks) or any(_CLOCK.search(str(s)) for s in stubs[:5]))
    return is_daily and len(set(zip(stubs, *clocks, strict=True))) == len(stubs)


def _fill_right(labels: np.ndarray) -> np.ndarray:
    """Give each empty label the one before it, as for merged cells."""
    return labels[np.maximum.accumulate(np.where(labels != "", np.arange(len(labels)), 0))]


def _key_names(stubs: list[object], stem: str) -> list[Hashable]:
    names: list[Hashable] = []
    for position, stub in enumerate(map(label, stubs), 1):
        names.append(stub if stub and stub not in names and not is_date_name(stub) else f"{stem} {position}")
    return names


def _across(body: Body, grid: Grid, options: Options) -> Labelled:
    stubs, cells, kinds = body.stubs, body.cells, body.kinds
    is_value = (kinds == NUMBER) | (kinds == MARK)
    dated = np.array([stamp(cell) is not None for cell in stubs])
    # A date merged over two cells has flags under the first and the values under the second.
    for row in np.flatnonzero(dated[:-1] & (stubs[1:] == "")):
        if is_value[row + 1].any() and not (kinds[row] == NUMBER).any():
            stubs[row], stubs[row + 1] = "", stubs[row]
    every = dated_rows(body)
    first = int(dated.argmax())
    for early in range(first):
        if re.match(r"\d{4}|\w{1,3}\W?\d{4}$", label(stubs[early])) and (kinds[early] == NUMBER).any():
            raise not_a_date(body, early)
    rows, dates = dates_of(body, every, options)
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
        pass_over([f"the last row, {label(cells[described[0], last])!r}"], "a total with no code", loud=True)
        filled[last] = False
    for row in np.flatnonzero(~is_value[rows].any(axis=0)):
        has_digits = any(re.match(r"-?\d", str(cell)) for cell in cells[rows, row][:50])
        pass_over([f"{label(cells[described[0], row])[:40]!r} in {grid.where(row)}"], "no values", loud=has_digits)
    account_rows(body, rows, every, list(described))
    ignored("the dates run across the columns, so each row is a series", value_column=options.columns.values)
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


def _keys(labels: pd.DataFrame, header: Hashable | None, options: Options) -> tuple[pd.DataFrame, Hashable, Hashable]:
    """The labels that tell the series apart, and those for country and series."""
    chosen, country, series = choose_keys(labels, options.columns, header=header)
    keys = labels[chosen or list(labels.columns[:1])]
    if keys.duplicated().any():
        raise _named_twice(" ".join(keys[keys.duplicated()].iloc[0]))
    return keys, country, series


def _wide(
    cells: np.ndarray,
    dates: pd.PeriodIndex,
    labels: pd.DataFrame,
    header: Hashable | None,
    grid: Grid,
    options: Options,
) -> Labelled:
    if not cells.size:
        raise NoTableError("There are dates but no numbers beside them.")
    keys, country, series = _keys(labels, header, options)
    use(quoted(keys.columns), "labels")
    for key in labels.columns.difference(keys.columns, sort=False):
        is_figure = labels[key].nunique() > 1 and all(is_number(cell) for cell in labels[key] if cell)
        is_label = is_country_name(key) or re.search(r"(?i)code|\bid\b|_id", str(key))
        pass_over(quoted([key]), "labels that the others make needless", loud=is_figure and not is_label)
    varying = keys.loc[:, keys.nunique() > 1] if len(keys) > 1 else keys.iloc[:, -1:]
    values = parse_numbers(
        cells,
        lambda row, column: f"{listing(varying.iloc[column])} at {dates[row]}",
        decimal=options.decimal,
        doubt=grid.doubt,
    )
    return Labelled(pd.DataFrame(values, index=dates, copy=False), keys, country, series, header, labels=labels)


def _named_twice(name: str) -> DataError:
    return DataError(
        f"More than one series is named {name!r}. Give each its own name, in the file or with names=, or choose "
        "others with value_column=."
    )
