"""Reading tables, panels and weights from CSV, TSV and Excel files as people save them."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from macrosvar.data.checks import numeric
from macrosvar.data.dates import frequency_code
from macrosvar.data.flows import from_matrices
from macrosvar.data.labels import Columns, Labelled, as_list, is_country_name
from macrosvar.data.panel import Labels, Panel, Variable, subset
from macrosvar.data.reading.cells import Grid, read_grids
from macrosvar.data.reading.layout import Options, extract
from macrosvar.data.reading.timeline import NoTableError
from macrosvar.data.reading.weight_files import FlowColumns, extract_links
from macrosvar.data.spread import GLOBAL, from_labelled, pairs, side_by_side, with_country
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, check_choice, listing, warn

FilePath = str | os.PathLike[str]
Found = TypeVar("Found")


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    date_column: str | None = None,
    value_column: str | Iterable[str] | None = None,
    label_columns: str | Iterable[str] | None = None,
    frequency: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read dated series from a CSV, TSV, xlsx or xls file.

    The file may be wide, long, or have its dates across the columns. Its encoding, delimiter, decimal mark,
    header, date spelling and frequency are inferred. The arguments are for files that leave one of these
    open, and the error then names the argument to give.

    Parameters
    ----------
    path
        The file.
    sheet
        A sheet's name, or its position from 0. Needed if several sheets hold data.
    date_column
        The heading of the dates.
    value_column
        The heading of the values in a long file, or the columns to keep in a wide one.
    label_columns
        The headings of the labels that name the series. By default, codes are preferred to names.
    frequency
        ``"Y"``, ``"Q"``, ``"M"``, ``"W"`` or ``"D"``. Of a file with several frequencies, the one to keep.
    dayfirst
        Whether 01/02/2024 is the first of February.
    decimal
        The decimal mark, ``"."`` or ``","``.
    encoding
        The encoding of a text file, such as ``"cp1250"``.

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
        Past 200 MB or 20 million cells.
    """
    named = Columns(date_column, values=as_list(value_column), labels=as_list(label_columns))
    options = _options(named, dayfirst, decimal, frequency)
    with _reading(path):
        found = _only(_sheets(read_grids(path, sheet, encoding), lambda grid: extract(grid, options)))
        return numeric(found.values.set_axis(_column_labels(found, bool(named.labels)), axis=1), "file")


def read_panel(
    path: FilePath,
    *,
    global_series: FilePath | pd.DataFrame | pd.Series | None = None,
    countries: Labels | None = None,
    series: Labels | None = None,
    start: object = None,
    end: object = None,
    allow_missing: Collection[str | Variable] = (),
    name: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    sheets: str | None = None,
    date_column: str | None = None,
    country_column: str | None = None,
    series_column: str | None = None,
    value_column: str | Iterable[str] | None = None,
    frequency: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Panel:
    """Read several countries' series as a `Panel`, from any layout that `read_table` knows.

    A wide file has two header lines, countries above series, or one line of countries for a single series.

    Parameters
    ----------
    path
        The file. Series whose country is ``global`` are global.
    global_series
        More global series, as a file or a dated frame.
    countries, series, start, end
        The part to keep, as in `Panel.select`. It is taken before ends are trimmed and gaps are looked for.
    allow_missing
        Series names or (country, series) pairs that may have missing values.
    name
        What to call the series of a file that has only one.
    separator
        Splits headings such as ``US.y`` into country and series, at its first occurrence. Without it no
        label is ever split.
    sheets
        ``"countries"`` or ``"series"``, for a workbook with a sheet for each.
    country_column, series_column
        The headings of these labels, where they are not recognised or there are several.
    sheet, date_column, value_column, frequency, dayfirst, decimal, encoding
        As in `read_table`.
    """
    named = Columns(date_column, country_column, series_column, as_list(value_column))
    options = _options(named, dayfirst, decimal, frequency)
    check_choice("sheets", sheets, (None, "countries", "series"))
    if isinstance(global_series, str | os.PathLike):
        global_series = read_table(global_series, frequency=frequency, dayfirst=dayfirst, decimal=decimal)
    with _reading(path):
        grids = read_grids(path, sheet, encoding)
        found = _sheets(grids, lambda grid: extract(grid, options))
        if sheets is None:
            hint = " If each sheet is a country or a series, pass sheets='countries' or sheets='series'."
            frame = _pairs_of(_only(found, hint), name, separator)
        elif "" in found:
            raise SpecificationError(f"{Path(path).name} is a text file and has no sheets. Leave out sheets=.")
        else:
            frame = side_by_side([_sheet_as(sheets, title, one) for title, one in found.items()])
        if global_series is not None:
            frame = side_by_side([frame, with_country(global_series, GLOBAL)])
        frame = subset(frame, countries, series, start, end)
    return Panel(frame, allow_missing=allow_missing, simulated=all(map(_is_marked_simulated, grids.values())))


def read_weights(
    path: FilePath,
    *,
    transpose: bool = False,
    sheet: str | int | None = None,
    origin_column: str | None = None,
    destination_column: str | None = None,
    value_column: str | None = None,
    year_column: str | None = None,
    where: Mapping[str, object] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Weights:
    """Read `Weights` from a labelled matrix or a list of bilateral flows.

    Weights change by year if there is a year column, or if each sheet of a workbook is named after a year.

    Parameters
    ----------
    path
        A CSV, TSV, xlsx or xls file.
    transpose
        Whether the home countries are in the columns, or are the destinations.
    origin_column, destination_column, value_column, year_column, where
        As in `Weights.from_flows`.
    sheet, decimal, encoding
        As in `read_table`.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    named = FlowColumns(origin_column, destination_column, value_column, year_column)
    with _reading(path):
        found = _sheets(
            read_grids(path, sheet, encoding), lambda grid: extract_links(grid, named, where or {}, decimal)
        )
        if len(found) > 1 and all(re.match(r"[12]\d{3}\b", title) and not one.years for title, one in found.items()):
            frames = {t: pd.DataFrame(one.levels[0], one.countries, one.countries) for t, one in found.items()}
            return Weights(from_matrices(frames.items()), transpose=transpose)
        return Weights(_only(found), transpose=transpose)


def _is_marked_simulated(grid: Grid) -> bool:
    """Whether the last column is the note that a simulated panel is exported with."""
    return bool(grid.cells[0, -1] == "note" and (grid.cells[1:, -1] == "simulated").all())


def _options(named: Columns, dayfirst: bool | None, decimal: str | None, frequency: str | None) -> Options:
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("dayfirst", dayfirst, (None, True, False))
    return Options(named, dayfirst, decimal, None if frequency is None else frequency_code(frequency))


@contextmanager
def _reading(path: object) -> Iterator[None]:
    """Name the file in any error about its contents."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"path must be the name of a file, not {type(path).__name__}.")
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {Path(path).name or path}. {error}") from error.__cause__


def _sheets(grids: dict[str, Grid], read: Callable[[Grid], Found]) -> dict[str, Found]:
    """What each sheet holds. Sheets of prose are passed over; a faulty table is an error."""
    if len(grids) == 1:
        return {title: read(grid) for title, grid in grids.items()}
    found, messages = {}, []
    for title, grid in grids.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found[title] = read(grid)
            except NoTableError:
                continue
            except (DataError, SpecificationError) as error:
                raise type(error)(
                    f"In sheet {title!r}: {error} To read only one of {listing(grids)}, pass sheet=."
                ) from None
        messages += [f"In sheet {title!r}: {one.message}" for one in caught]
    if not found:
        raise DataError(f"None of the sheets {listing(grids)} holds such a table. Pass sheet= to see why.")
    for message in messages:
        warn(message, DataWarning)
    return found


def _only(found: dict[str, Found], hint: str = "") -> Found:
    if len(found) > 1:
        raise DataError(
            f"Several sheets hold data: {listing(found)}. Choose with sheet=, such as "
            f"sheet={next(iter(found))!r}.{hint}"
        )
    return next(iter(found.values()))


def _column_labels(found: Labelled, keep_all: bool = False) -> pd.Index:
    """The labels that vary between the series; for a lone series, its name."""
    keys, header = found.keys, found.header
    if keep_all:
        shown = list(keys.columns)
    elif header is not None and keys[header].is_unique and None in (found.country, found.series):
        shown = [header]
    else:
        shown = [key for key in keys if keys[key].nunique() > 1]
        shown = shown or [key for key in (found.series, header) if key is not None][:1]
    if not shown:
        lone = found.value_name if found.value_name != "value" or keys.empty else keys.iloc[0, 0]
        return pd.Index([lone])
    if len(shown) == 1:
        return pd.Index(list(keys[shown[0]]))
    roles = {found.country: "country", found.series: "series"}
    return pd.MultiIndex.from_frame(keys[shown], names=[roles.get(key, key) for key in shown])


def _pairs_of(found: Labelled, name: str | None, separator: str | None) -> pd.DataFrame:
    """The series of one table under (country, series) columns."""
    is_flat = found.country is None and len(found.keys.columns[found.keys.nunique() > 1]) <= 1
    if separator is not None:
        headings = _column_labels(found)
        if not is_flat or not separator or not all(separator in heading for heading in headings):
            odd = [heading for heading in headings if not separator or separator not in heading] or headings
            raise DataError(
                f"separator={separator!r} does not split {listing(odd, 5)} into country and series. Head a "
                f"global series like '{GLOBAL}{separator}oil'."
            )
        return found.values.set_axis(pairs(*np.array([h.split(separator, 1) for h in headings]).T), axis=1)
    if is_flat and found.header is not None and not is_country_name(found.header):
        headings = found.keys[found.header]
        for mark in "._:" if name is None else "":
            firsts = [heading.partition(mark)[0] for heading in headings if mark in heading]
            if len(firsts) > 0.7 * len(headings) and 1 < len(set(firsts)) < len(firsts):
                raise DataError(
                    f"Headings like {headings.iloc[0]!r} may join a country and a series. If so, pass "
                    f"separator={mark!r}; if each is a country, give the series a name with name=."
                )
        if name is None:
            warn(
                f"The columns {listing(headings, 4)} were taken as countries, with one series called "
                "'value'. Pass name= to name it.",
                DataWarning,
            )
        found = replace(found, keys=found.keys[[found.header]], country=found.header, series=None)
    return from_labelled(found, name)


def _sheet_as(role: str, title: str, found: Labelled) -> pd.DataFrame:
    headings = _column_labels(found)
    if headings.nlevels > 1:
        raise DataError(f"Sheet {title!r} has both countries and series. Read it alone with sheet=.")
    labels = ([title] * len(headings), headings)
    return found.values.set_axis(pairs(*(labels if role == "countries" else labels[::-1])), axis=1)
