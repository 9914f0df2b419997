"""Selecting from labelled draws, with errors that suggest the label meant."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from macrosvar.data.dates import between, locate
from macrosvar.errors import SpecificationError, check_choice, check_count, listing, unknown
from macrosvar.identification.restrictions import parse_horizons
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Labels, Selection, part_name
from macrosvar.structure.systems import When

_PARTS = ("country", "series")


def labels_of(array: xr.DataArray | xr.Dataset, dimension: str) -> Labels:
    """The labels of a dimension, as pairs where it carries countries."""
    if part_name(dimension, "country") not in array.coords:
        return Labels(array[dimension].values, dimension)
    countries, series = (array[part_name(dimension, part)].values for part in _PARTS)
    return Labels([(c, s) if c else s for c, s in zip(countries, series, strict=True)], dimension)


def date_positions(index: pd.Index, dates: Any) -> int | list[int]:
    """Where a date, a list of dates or a slice (both ends included) stands."""
    if isinstance(dates, slice):
        inside = np.flatnonzero(between(index, dates.start, dates.stop))
        return [int(position) for position in inside[:: dates.step]]
    if isinstance(dates, Iterable) and not isinstance(dates, str):
        return [locate(index, date) for date in dates]
    return locate(index, dates)


def chosen_dates(index: pd.Index, dates: Any) -> list[int]:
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
        single = len(parts) == len(_PARTS) and all(isinstance(value, str) for value in parts.values())
        array = array.isel({dimension: found[0] if single else found})
    return array


def _owner(array: xr.DataArray, name: str) -> tuple[str, str]:
    """The dimension and part that ``name`` means: its own coordinate, or else the only one with that part.

    ``country`` and ``series`` are the responses' if there are any, so narrowing those never turns them on the shocks.
    """
    parts = {part_name(str(d), part): (str(d), part) for d in array.coords for part in _PARTS}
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
        values = list(value) if many else [value]
        if absent := [item for item in values if item not in index]:
            raise SpecificationError(
                f"There is no {dimension} {listing(absent)} here; they run from {index.min()} to {index.max()}."
            )
        found = [index.get_loc(item) for item in values]
        return found if many else found[0]
    labels = labels_of(array, dimension)
    return labels.position(value) if isinstance(value, str | tuple) and value in labels else labels.positions(value)


def whens(structure: Structure, date: Any) -> tuple[tuple[When, ...], bool]:
    """The dates to identify at, and whether results get a date dimension."""
    if not structure.form.drifts():
        if date is not None and not (isinstance(date, str) and date == "average"):
            raise SpecificationError("This model is the same at every date, so leave out date=.")
        return (-1,), False
    date = structure.default_date if date is None else date
    if isinstance(date, str) and date == "average":
        return ("average",), False
    several = date == "all" if isinstance(date, str) else isinstance(date, Iterable | slice)
    return tuple(sorted(set(chosen_dates(structure.dates, date)))), several


def kept_horizons(horizon: int, horizons: int | Iterable[int] | None) -> Int[np.ndarray, " kept"]:
    return np.arange(check_count("horizon", horizon, 0) + 1) if horizons is None else np.array(parse_horizons(horizons))


def cumulated(variables: Labels, rows: list[int], cumulative: bool | Selection | None) -> Bool[np.ndarray, " response"]:
    """Which of the responses in ``rows`` are summed over horizons."""
    if cumulative is None or isinstance(cumulative, bool | np.bool_):  # as a selection, None would be all
        return np.full(len(rows), bool(cumulative))
    return np.isin(rows, variables.positions(cumulative))


def memberships(
    labels: Labels, by: Any, rest: str, homes: Sequence[Label] | None = None
) -> tuple[Labels, Float[np.ndarray, "label group"]]:
    """Groups that hold each label once: itself (None), the ``"country"`` or ``"series"`` of its home, or as named."""
    if by is None:
        return labels, np.eye(len(labels))
    owners: list[Any]
    if isinstance(by, Mapping):
        owners = [None] * len(labels)
        for name, members in by.items():
            for i in labels.positions(members):
                if owners[i] is not None:
                    raise SpecificationError(f"{labels.names[i]!r} is in both {owners[i]!r} and {name!r}. Choose one.")
                owners[i] = name
        order = list(by)
    else:
        check_choice("grouping", by, _PARTS)
        owners = [Labels([home]).part(by)[0] or None for home in homes or labels]
        if not (order := list(dict.fromkeys(filter(None, owners)))):
            raise SpecificationError(f"No {labels.what} here belongs to a country. Give by= a dict of groups.")
    matrix = np.array([[owner == name for name in [*order, None]] for owner in owners], float)
    return (Labels([*order, rest], "group"), matrix) if None in owners else (Labels(order, "group"), matrix[:, :-1])
