"""Selecting from labelled draws, with errors that suggest the label meant."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.dates import Dates, between, locate
from macrosvar.errors import SpecificationError, listing, unknown, warn
from macrosvar.structure.labels import Labels, part_name

PARTS = ("country", "series")


def labels_of(array: xr.DataArray | xr.Dataset, dimension: str) -> Labels:
    """The labels of a dimension, as pairs where it carries countries. One that was selected has one label."""
    if part_name(dimension, "country") not in array.coords:
        return Labels(np.atleast_1d(array[dimension]), dimension)
    countries, series = (np.atleast_1d(array[part_name(dimension, part)]) for part in PARTS)
    return Labels([(c, s) if c else s for c, s in zip(countries, series, strict=True)], dimension)


def warn_of_pair(what: str, pair: object, gap: int) -> None:
    """A ``(first, last)`` tuple is a span in some arguments, and in these only its two ends."""
    if isinstance(pair, tuple) and len(pair) == 2 and gap > 1:
        warn(
            f"{pair!r} is taken as just these two {what}. Write slice{pair!r} for all from the first to the last, or "
            f"{list(pair)!r} for the two."
        )


def date_positions(index: pd.Index, dates: Dates) -> int | list[int]:
    """Where a date, a list of dates or a slice (both ends included) stands."""
    if isinstance(dates, slice):
        inside = np.flatnonzero(between(index, dates.start, dates.stop))
        return [int(position) for position in inside[:: dates.step]]
    if isinstance(dates, Iterable) and not isinstance(dates, str):
        found = [locate(index, date) for date in dates]
        if len(found) == 2:
            warn_of_pair("dates", dates, found[1] - found[0])
        return sorted(found) if isinstance(dates, set | frozenset) else found
    return locate(index, dates)


def chosen_dates(index: pd.Index, dates: Dates | None) -> list[int]:
    """The `date_positions` of one date or more; None and ``"all"`` are every date."""
    everything = dates is None or (isinstance(dates, str) and dates == "all")
    positions = date_positions(index, slice(None) if everything else dates)
    if positions == []:
        raise SpecificationError("Give at least one date.")
    return [positions] if isinstance(positions, int) else positions


def select(array: xr.DataArray, wanted: dict[str, Any]) -> xr.DataArray:
    """One label drops its dimension and a list keeps it. A country with a series counts as one label."""
    by_part: dict[str, dict[str, Any]] = {}
    for name, value in wanted.items():
        if name in array.dims:
            array = array.isel({name: _positions(array, name, value)})
        elif name in array.coords and array[name].ndim == 0 and str(array[name].item()) == str(value):
            continue
        else:
            dimension, part = _owner(array, name)
            by_part.setdefault(dimension, {})[part] = value
    for dimension, parts in by_part.items():
        found = labels_of(array, dimension).positions(parts)
        single = len(parts) == len(PARTS) and all(isinstance(value, str) for value in parts.values())
        array = array.isel({dimension: found[0] if single else found})
    return array


def _owner(array: xr.DataArray, name: str) -> tuple[str, str]:
    """The dimension and part that ``name`` means: its own coordinate, or else the only one with that part.

    ``country`` and ``series`` are the responses' if there are any, so narrowing those never turns them on the shocks.
    """
    parts = {part_name(str(d), part): (str(d), part) for d in array.coords for part in PARTS}
    parts = {coordinate: owner for coordinate, owner in parts.items() if coordinate in array.coords}
    borrowed = [] if "response" in array.coords else [key for key, owner in parts.items() if owner[1] == name]
    meant = borrowed[0] if name not in array.coords and len(borrowed) == 1 else name
    if meant in array.coords and array[meant].ndim == 0:
        chosen = listing([array[meant].item()])
        raise SpecificationError(f"The {meant} is already {chosen}. Select from the estimate that this came from.")
    if meant not in parts:
        raise unknown("dimension", name, [*array.dims, *(key for key in parts if array[key].ndim)])
    return parts[meant]


def _positions(array: xr.DataArray, dimension: str, value: Any) -> int | list[int]:
    index = array.get_index(dimension)
    if isinstance(index, pd.PeriodIndex) or (isinstance(index, pd.DatetimeIndex) and index.is_normalized):
        return date_positions(index, value)
    if isinstance(value, slice):
        return list(np.arange(len(index))[index.slice_indexer(value.start, value.stop, value.step)])
    if pd.api.types.is_numeric_dtype(index):
        many = isinstance(value, Iterable) and not isinstance(value, str)
        values = (sorted(value) if isinstance(value, set | frozenset) else list(value)) if many else [value]
        if absent := [item for item in values if item not in index]:
            raise SpecificationError(
                f"There is no {dimension} {listing(absent)} here; they run from {index.min()} to {index.max()}."
            )
        found = [index.get_loc(item) for item in values]
        if len(found) == 2:
            warn_of_pair(f"{dimension}s", value, found[1] - found[0])
        return found if many else found[0]
    labels = labels_of(array, dimension)
    return labels.position(value) if isinstance(value, str | tuple) and value in labels else labels.positions(value)
