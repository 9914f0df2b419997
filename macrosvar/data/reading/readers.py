"""Reading tables, panels and weights from files as people save them: from cells, through roles, to a frame."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from macrosvar.data.calendars import frequency_code
from macrosvar.data.checks import dated, numeric
from macrosvar.data.dates import EPOCHS
from macrosvar.data.flows import Links
from macrosvar.data.labels import Columns, as_list, label
from macrosvar.data.panel import Labels, Panel, Variable, subset
from macrosvar.data.reading.body import Options
from macrosvar.data.reading.cells import Grid, Sheets, read_bytes, read_grids
from macrosvar.data.reading.layout import extract
from macrosvar.data.reading.naming import column_labels, pairs_of, sheets_as
from macrosvar.data.reading.neighbours import SUFFIXES, read_neighbours
from macrosvar.data.reading.supplied import is_undated
from macrosvar.data.reading.text import decode
from macrosvar.data.reading.timeline import NUMBER, NoTableError, classify
from macrosvar.data.reading.weight_files import (
    FlowColumns,
    as_amounts,
    by_sheet_countries,
    by_sheet_years,
    extract_links,
)
from macrosvar.data.record import enter, ignored, pass_over, recording
from macrosvar.data.spread import GLOBAL, side_by_side, with_country
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, TooLargeError, check_choice, listing, warn

FilePath = str | os.PathLike[str]
Codes = float | str | Iterable[float | str] | None
Found = TypeVar("Found")


def read_table(
    path: FilePath,
    *,
    sheet: Sheets = None,
    date_column: str | None = None,
    value_column: str | Iterable[str] | None = None,
    label_columns: str | Iterable[str] | None = None,
    frequency: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Codes = None,
    names: Sequence[str] | None = None,
    start: object = None,
    epoch: str | None = None,
) -> pd.DataFrame:
    """Read dated series from text, a workbook, a Stata, MATLAB, R or Parquet file, or a zip archive of one.

    The file may be wide, long, or have its dates across the columns. Its encoding, delimiter, decimal mark,
    header, date spelling and frequency are inferred. The arguments are for files that leave one of these
    open, and the error then names the argument to give. ``macrosvar inspect FILE`` shows how a file is read.

    Parameters
    ----------
    path
        The file.
    sheet
        A sheet's name, or its position from 0. Needed if several sheets hold data. A list of sheets is joined on
        the dates. The tables of an archive, or of an R or MATLAB file, count as sheets.
    date_column
        The heading of the dates.
    value_column
        The heading of the values in a long file, or the columns to keep in a wide one.
    label_columns
        The headings of the labels that name the series. By default, codes are preferred to names.
    frequency
        ``"Y"``, ``"H"``, ``"Q"``, ``"M"``, ``"W"`` or ``"D"``. Of a file with several frequencies, the one to keep.
    dayfirst
        Whether 01/02/2024 is the first of February.
    decimal
        The decimal mark, ``"."`` or ``","``.
    encoding
        The encoding of a text file, such as ``"cp1250"``.
    missing
        Codes that stand for a missing value, such as ``[-99.99, "n.r."]``.
    names
        The names of the columns, for a file with no header or in place of its own. They may leave out the dates
        at the left.
    start
        The first date of a file that has none, such as ``"1959Q1"``.
    epoch
        ``"excel"``, ``"stata"`` or ``"r"``: the program whose day numbers the dates are.

    Returns
    -------
    pandas.DataFrame
        Floats on a sorted PeriodIndex, with NaN for missing values and nothing trimmed. The columns have a
        level for each kind of label that varies: (country, series) if both do.

    Raises
    ------
    DataError
        If the file cannot be read, or can be read in more than one way.
    TooLargeError
        Past 200 MB or 20 million cells, or if there is too little memory.
    """
    named = Columns(date_column, values=as_list(value_column), labels=as_list(label_columns))
    options = replace(_options(named, dayfirst, decimal, frequency, missing, names, epoch), start=start)
    with _reading(path):
        found = _sheets(read_grids(path, sheet, encoding), lambda grid: extract(grid, options), _is_list(sheet))
        frames = {
            title: one.values.set_axis(column_labels(one, bool(named.labels)), axis=1)
            for title, one in (found if _is_list(sheet) else _only(found)).items()
        }
        return numeric(_joined(frames), "file")


def read_panel(
    path: FilePath,
    *,
    global_series: FilePath | pd.DataFrame | pd.Series | None = None,
    countries: Labels | None = None,
    series: Labels | None = None,
    start: object = None,
    end: object = None,
    allow_missing: Collection[str | Variable] | bool = (),
    name: str | None = None,
    separator: str | None = None,
    sheet: Sheets = None,
    sheets: str | None = None,
    date_column: str | None = None,
    country_column: str | None = None,
    series_column: str | None = None,
    value_column: str | Iterable[str] | None = None,
    frequency: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Codes = None,
    names: Sequence[str] | None = None,
    epoch: str | None = None,
    country_first: bool | None = None,
) -> Panel:
    """Read several countries' series as a `Panel`, from any layout that `read_table` knows.

    A wide file has two header lines, of countries and of series, or one line of countries for a single series.
    Where no heading says which labels are the countries, their ISO codes and names do.

    Parameters
    ----------
    path
        The file. Series whose country is ``global`` are global.
    global_series
        More global series, as a file or a dated frame.
    countries, series, start, end
        The part to keep, as in `Panel.select`. It is taken before ends are trimmed and gaps are looked for.
        In a file with no dates, ``start`` is the first.
    allow_missing
        Series names or (country, series) pairs that may have missing values, or True for all: a ragged panel then
        keeps every date, for a model with ``missing="draw"``.
    name
        What to call the series of a file that has only one.
    separator
        Splits headings such as ``US.y`` or ``gdp_US`` into country and series. A heading with no country is a
        global series.
    country_first
        Whether the country comes before the separator, where its codes do not show that.
    sheets
        ``"countries"`` or ``"series"``, for a workbook with a sheet for each.
    country_column, series_column
        The headings of these labels, where they are not recognised or there are several.
    sheet, date_column, value_column, frequency, dayfirst, decimal, encoding, missing, names, epoch
        As in `read_table`.
    """
    named = Columns(date_column, country_column, series_column, as_list(value_column))
    options = _options(named, dayfirst, decimal, frequency, missing, names, epoch)
    check_choice("country_first", country_first, (None, True, False))
    check_choice("sheets", sheets, (None, "countries", "series"))
    if isinstance(global_series, str | os.PathLike):
        global_series = read_table(
            global_series, frequency=frequency, dayfirst=dayfirst, decimal=decimal, missing=missing, epoch=epoch
        )
    with _reading(path):
        asked = {"countries": countries, "series": series}.get(sheets or "")
        grids = read_grids(path, sheet, encoding, as_list(asked) if isinstance(asked, Collection) else ())
        if (
            start is not None
            and date_column is None
            and all(is_undated(grid, options.names) for grid in grids.values())
        ):
            warn(f"The file has no dates, so start={start!r} was taken as its first.", DataWarning)
            options = replace(options, start=start)
        found = _sheets(grids, lambda grid: extract(grid, options), _is_list(sheet))
        if sheets is None:
            hint = " If each sheet is a country or a series, pass sheets='countries' or sheets='series'."
            tables = found if _is_list(sheet) else _only(found, hint)
            frame = side_by_side([pairs_of(one, name, separator, country_first) for one in tables.values()])
        elif "" in found:
            raise SpecificationError(f"{Path(path).name} is one table and has no sheets. Leave out sheets=.")
        else:
            ignored("the sheets name the countries or series", name=name, separator=separator)
            frame = sheets_as(sheets, found)
        if global_series is not None:
            frame = side_by_side([dated(frame, "panel"), with_country(global_series, GLOBAL)])
        frame = subset(frame, countries, series, start, end)
    return Panel(frame, allow_missing=allow_missing, simulated=all(map(_is_marked_simulated, grids.values())))


def read_weights(
    path: FilePath,
    *,
    transpose: bool = False,
    sheet: Sheets = None,
    origin_column: str | None = None,
    destination_column: str | None = None,
    value_column: str | Iterable[str] | None = None,
    year_column: str | None = None,
    where: Mapping[str, object] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Codes = None,
) -> Weights:
    """Read `Weights` from a labelled matrix or a list of bilateral flows.

    Weights change by year if the years are in a column or head the columns, if the sheets of a workbook are named
    after years or spans of years, or if each country has a sheet of years by partners.

    Parameters
    ----------
    path
        A file of any format that `read_table` takes, or GeoDa's ``.gal`` or ``.gwt``.
    transpose
        Whether the home countries are in the columns, or are the destinations.
    origin_column, destination_column, value_column, year_column, where
        As in `Weights.from_flows`.
    sheet, decimal, encoding, missing
        As in `read_table`.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    named = FlowColumns(origin_column, destination_column, as_list(value_column), year_column)
    columns = {f"{role}_column": given for role, given in named._asdict().items()} | {"where": where}
    with _reading(path):
        if (suffix := Path(path).suffix.lower()) in SUFFIXES:
            ignored("the file is a list of neighbours", sheet=sheet, missing=missing, **columns)
            return Weights(read_neighbours(decode(read_bytes(path), encoding), suffix), transpose=transpose)
        grids = read_grids(path, sheet, encoding)
        grids = {title: as_amounts(grid, as_list(missing), decimal) for title, grid in grids.items()}
        links: Links | None = by_sheet_countries(grids, decimal) if len(grids) > 1 else None
        if links is not None:
            ignored("each sheet is a country", **columns)
            return Weights(links, transpose=transpose)
        found = _sheets(grids, lambda grid: extract_links(grid, named, where or {}, decimal), _is_list(sheet))
        links = by_sheet_years(found) if len(found) > 1 else None
        return Weights(links or next(iter(_only(found).values())), transpose=transpose)


def _is_marked_simulated(grid: Grid) -> bool:
    """Whether the last column is the note that a simulated panel is exported with."""
    return bool(grid.cells[0, -1] == "note" and (grid.cells[1:, -1] == "simulated").all())


def _options(
    named: Columns,
    dayfirst: bool | None,
    decimal: str | None,
    frequency: str | None,
    missing: Codes,
    names: Sequence[str] | None,
    epoch: str | None,
) -> Options:
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("epoch", epoch, (None, *EPOCHS))
    if isinstance(names, set | frozenset | Mapping):
        raise SpecificationError("names must be a list, in the order of the file's columns.")
    code = None if frequency is None else frequency_code(frequency)
    return Options(named, dayfirst, decimal, code, as_list(missing), list(map(label, as_list(names))), epoch=epoch)


def _is_list(sheet: Sheets) -> bool:
    return isinstance(sheet, Iterable) and not isinstance(sheet, str)


@contextmanager
def _reading(path: object) -> Iterator[None]:
    """Name the file in any error about its contents."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"path must be the name of a file, not {type(path).__name__}.")
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {Path(path).name or path}. {error}") from error.__cause__
    except MemoryError:
        raise TooLargeError(
            f"Memory ran out while reading {Path(path).name}. Save only the series and dates that you need."
        ) from None


def _sheets(grids: dict[str, Grid], read: Callable[[Grid], Found], all_needed: bool) -> dict[str, Found]:
    """What each sheet holds. Sheets with no table are passed over unless ``all_needed``; a faulty table is an error."""
    if len(grids) == 1:
        return {title: read(grid) for title, grid in grids.items()}
    found, messages, numeric_ones = {}, [], []
    for title, grid in grids.items():
        with warnings.catch_warnings(record=True) as caught, recording() as record:
            warnings.simplefilter("always")
            try:
                found[title] = read(grid)
            except (DataError, SpecificationError) as error:
                if all_needed or not isinstance(error, NoTableError):
                    others = [other for other in grids if other != title]
                    raise type(error)(
                        f"In sheet {title!r}: {error} To read only some of {listing(grids)}, pass one or a list, such "
                        f"as sheet={next(iter(found), others[0])!r}."
                    ) from None
        if title not in found:
            has_numbers = (classify(grid.cells) == NUMBER).sum() > max(3, 0.2 * (grid.cells != "").sum())
            numeric_ones += [f"sheet {title!r}"] * bool(has_numbers)
            pass_over([f"sheet {title!r}"] * (not has_numbers), "no table")
            continue
        enter(entry._replace(sheet=title) for entry in record)
        messages += [f"In sheet {title!r}: {one.message}" for one in caught]
    if not found:
        raise DataError(f"None of the sheets {listing(grids)} holds such a table. Pass sheet= to see why.")
    pass_over(numeric_ones, "numbers, but no such table", loud=True)
    for message in messages:
        warn(message, DataWarning)
    return found


def _only(found: dict[str, Found], hint: str = "") -> dict[str, Found]:
    if len(found) > 1:
        raise DataError(
            f"Several sheets hold data: {listing(found)}. Choose with sheet=, such as "
            f"sheet={next(iter(found))!r}.{hint}"
        )
    return found


def _joined(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several sheets as one. If they share names, the sheets are a level of the columns."""
    if len(frames) == 1:
        return next(iter(frames.values()))
    if len({frame.columns.nlevels for frame in frames.values()}) > 1:
        raise DataError(f"The sheets {listing(frames)} are labelled in different ways. Read them one at a time.")
    joined = side_by_side(list(frames.values()))
    return pd.concat(frames, axis=1, sort=True, names=["sheet"]) if joined.columns.has_duplicates else joined
