"""Any table of several countries as one frame with (country, series) columns."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.data.checks import dated, names, numeric
from macrosvar.data.countries import are_countries
from macrosvar.data.dates import is_date_name, parse_dates
from macrosvar.data.labels import (
    Columns,
    Labelled,
    as_labels,
    find_column,
    from_long,
    is_country_name,
    is_series_name,
)
from macrosvar.data.record import ignored
from macrosvar.errors import DataError, DataWarning, listing, warn

GLOBAL = "global"


def pairs(countries: object, series: object) -> pd.MultiIndex:
    """The (country, series) labels of a panel's columns."""
    homes, kinds = as_labels(np.asarray(countries, dtype=object)), as_labels(np.asarray(series, dtype=object))
    for missing, other, role in ((homes == "", kinds, "country"), (kinds == "", homes, "series")):
        if missing.any():
            raise DataError(
                f"Some values of {other[missing][0]!r} have no {role} label. Label them; the country of a "
                f"global series is {GLOBAL!r}. If pandas read the code NA as missing, use read_panel or "
                "keep_default_na=False."
            )
    homes = np.array([GLOBAL if home.lower() == GLOBAL else home for home in homes], dtype=object)
    return pd.MultiIndex.from_arrays([homes, kinds], names=["country", "series"])


def from_labelled(found: Labelled, name: str | None = None) -> pd.DataFrame:
    """Take one key as the country and the rest as the series. Without them the series is called ``name``."""
    keys, country = found.keys, found.country
    if country is None:
        others = [key for key in keys if key != found.series and (keys[key].nunique() > 1 or key == found.header)]
        if not others or (len(others) > 1 and found.header is None):
            raise DataError(
                f"No heading shows which column holds the countries (the labels are under {listing(keys)}). "
                "Name it with country_column=. For one country's series, read_table is enough."
                if len(keys.columns)
                else "No column holds countries. Add one, or give the columns two levels: country and series."
            )
        country = others[0]
    if found.series is not None and len(named := set(keys[found.series]) - {""}) == 1 and "" in set(keys[found.series]):
        blank = keys[found.series] == ""
        keys = keys.copy()
        keys[found.series] = only = named.pop()
        warn(f"{listing(keys[country][blank])} has no series label, and was given the others' {only!r}.", DataWarning)
    rest = [key for key in keys if key != country and (key == found.series or keys[key].nunique() > 1)]
    if not rest and name is None and found.header not in (None, country):
        rest = [found.header]
    if not rest or (name is not None and len(keys[rest].drop_duplicates()) == 1):
        series = [name or found.value_name] * len(keys)
    else:
        series = [" ".join(row) for row in keys[rest].to_numpy()]
    return found.values.set_axis(pairs(keys[country], series), axis=1)


def spread(data: Any, named: Columns) -> pd.DataFrame:
    """A long frame, a two-level frame or a mapping of countries to frames, as float64 with sorted dates."""
    if isinstance(data, Mapping) or (isinstance(data, pd.DataFrame) and data.columns.nlevels > 1):
        given = {"date": named.date, "country": named.country, "series": named.series, "value": named.values}
        ignored("the data are not a long frame", **{f"{role}_column": one for role, one in given.items()})
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"A panel is built from a DataFrame or a mapping of countries to DataFrames, not from "
            f"{type(data).__name__}. Read a file with read_panel."
        )
    if data.columns.nlevels > 1:
        return _from_levels(data)
    if data.index.nlevels > 1 or is_country_name(data.index.name):
        data = _flatten(data)
    elif pd.api.types.is_integer_dtype(data.index) and data.index.name is not None:
        data = data.reset_index()
    if named.date is not None:
        data = data.reset_index(drop=data.index.name is None)
        heading = find_column(named.date, data.columns)
        data = data.drop(columns=[heading]).set_axis(parse_dates(data[heading]))
    frame = dated(data, "panel", sort=False)
    if not isinstance(frame.index, pd.PeriodIndex):
        counters = [heading for heading in frame.columns if is_date_name(heading) or heading == "t"]
        if not counters or not pd.api.types.is_integer_dtype(frame[counters[0]]):
            raise DataError(f"None of the columns {listing(frame.columns)} holds dates. Name it with date_column=.")
        frame = frame.set_index(counters[0])
    return numeric(from_labelled(from_long(frame, replace(named, date=None))), "panel")


def _flatten(data: pd.DataFrame) -> pd.DataFrame:
    """Levels of the index as columns. Of two unnamed levels, the one of words is the country."""
    levels: list[Hashable] = list(data.index.names)
    if len(levels) == 2:
        for position, level in enumerate(data.index.levels):
            if levels[position] is None:
                is_words = all(isinstance(cell, str) and not cell[:1].isdecimal() for cell in level)
                levels[position] = "country" if is_words and "country" not in levels else "date"
    return data.rename_axis(levels).reset_index()


def _from_levels(data: pd.DataFrame) -> pd.DataFrame:
    if data.columns.nlevels != 2:
        raise DataError(f"The columns have {data.columns.nlevels} levels. A panel has two: country and series.")
    first, second = data.columns.names
    if is_country_name(second) or is_series_name(first):
        data = data.swaplevel(axis=1)
    elif not (is_country_name(first) or is_series_name(second)) and _are_swapped(data.columns):
        warn(
            f"The second level of the columns ({listing(data.columns.unique(1), 3)}) was taken as the countries. "
            "Name the levels 'country' and 'series' to say which is which.",
            DataWarning,
        )
        data = data.swaplevel(axis=1)
    frame = dated(data, "panel")
    columns = pairs(frame.columns.get_level_values(0), frame.columns.get_level_values(1))
    return numeric(frame.set_axis(columns, axis=1), "panel")


def _are_swapped(columns: pd.MultiIndex) -> bool:
    return are_countries(columns.unique(1), rather_than=columns.unique(0))


def _from_mapping(data: Mapping[Hashable, object]) -> pd.DataFrame:
    if not data:
        raise DataError("A panel needs at least one country.")
    frame = side_by_side([with_country(table, country) for country, table in data.items()])
    if _are_swapped(frame.columns):
        warn(
            f"The keys {listing(data, 3)} were taken as countries, but the columns look more like them. For a frame "
            "of each series, pass pandas.concat(frames, axis=1, names=['series', 'country']).",
            DataWarning,
        )
    return frame


def with_country(table: object, country: Hashable) -> pd.DataFrame:
    """One country's table under (country, series) columns."""
    what = "global series" if country == GLOBAL else f"data of {country}"
    frame = numeric(dated(table, what), what)
    return frame.set_axis(pairs([country] * frame.shape[1], frame.columns), axis=1)


def side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Frames joined on their dates, which must be of one frequency and not repeat."""
    for frame in frames:
        if frame.index.has_duplicates:
            raise DataError(
                f"The date {frame.index[frame.index.duplicated()][0]} appears more than once for "
                f"{names(frame.columns, 3)}. Keep one row for each date."
            )
        if getattr(frame.index, "freqstr", None) != getattr(frames[0].index, "freqstr", None):
            raise DataError(
                f"{names(frame.columns, 1)} has dates like {frame.index[0]}, but "
                f"{names(frames[0].columns, 1)} like {frames[0].index[0]}. Bring them to one frequency with "
                "transform.to_frequency."
            )
    return pd.concat(frames, axis=1, sort=True)
