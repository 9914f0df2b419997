"""Weights that average over the countries of a region, or the dates of a period."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.data.dates import Dates
from macrosvar.errors import SpecificationError, check_number, listing, unknown, warn
from macrosvar.estimates.selection import date_positions
from macrosvar.estimates.units import measured
from macrosvar.structure.labels import Labels

Members: TypeAlias = str | Iterable[str] | Mapping[str, float] | pd.Series  # countries, perhaps with weights

_PIECE_BYTES = 2**24


def regional(
    labels: Labels, regions: Mapping[str, Members], weights: Mapping[str, float] | pd.Series | None
) -> tuple[Labels, Float[np.ndarray, "label average"]]:
    """The ``(region, series)`` pairs, and each one's weights on ``labels``, which sum to one."""
    countries, series = labels.part("country"), labels.part("series")
    if not any(countries):
        raise SpecificationError("Regional averages need responses that carry countries; see combine() for others.")
    if not isinstance(regions, Mapping) or not regions:
        raise SpecificationError(f'regions is a dict, as in {{"euro": ["DE", "FR"]}}, not {regions!r}.')
    if weights is not None and all(isinstance(members, Mapping | pd.Series) for members in regions.values()):
        warn("weights= is not used, since every region gives its members weights of its own.")
    averages = {}
    for region, members in regions.items():
        sizes = _sizes(region, members, weights, countries)
        for name in dict.fromkeys(s for c, s in zip(countries, series, strict=True) if c in sizes):
            column = np.array([sizes.get(c, 0.0) * (s == name) for c, s in zip(countries, series, strict=True)])
            if column.sum() == 0:
                raise SpecificationError(f"The members of {region!r} that have {name!r} all have a weight of zero.")
            averages[str(region), name] = column / column.sum()
    return Labels(averages, "response"), np.stack(list(averages.values()), axis=1)


def _sizes(
    region: str, members: Members, weights: Mapping[str, float] | pd.Series | None, countries: list[str]
) -> dict[str, float]:
    given: Any = members if isinstance(members, Mapping | pd.Series) else weights
    listed = [members] if isinstance(members, str) else list(members.keys() if given is members else members)
    if not listed:
        raise SpecificationError(f"Region {region!r} has no members.")
    for country in listed:
        if not country or country not in countries:
            raise unknown("country", country, dict.fromkeys(filter(None, countries)))
    if given is None:
        return dict.fromkeys(listed, 1.0)
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(f"weights gives each country a number, such as its GDP, not {type(given).__name__}.")
    if absent := [country for country in listed if country not in given]:
        raise SpecificationError(f"weights has no entry for {listing(absent)}, of region {region!r}.")
    sizes = {country: check_number(f"The weight of {country!r}", given[country]) for country in listed}
    if negative := [country for country, size in sizes.items() if size < 0]:
        raise SpecificationError(f"The weight of {listing(negative)} is negative, which an average cannot have.")
    return sizes


def periodic(dates: pd.Index, periods: Mapping[str, Dates]) -> tuple[Labels, Float[np.ndarray, "date period"]]:
    """The periods' names, and each one's equal weights on its dates."""
    if not isinstance(periods, Mapping) or not periods:
        raise SpecificationError(f'periods is a dict, as in {{"1980s": ("1980Q1", "1989Q4")}}, not {periods!r}.')
    matrix = np.zeros((len(dates), len(periods)))
    for column, (name, span) in enumerate(periods.items()):
        if isinstance(dates, pd.PeriodIndex) and isinstance(span, str | int) and str(span)[:1].isdigit():
            span = slice(span, span)  # a year stands for its dates
        matrix[date_positions(dates, slice(*span) if isinstance(span, tuple) and len(span) == 2 else span), column] = 1
        if not matrix[:, column].any():
            raise SpecificationError(f"Period {name!r} holds no date.")
    return Labels(periods, "date"), matrix / matrix.sum(axis=0)


def mixed(array: xr.DataArray, over: str, labels: Labels, matrix: Float[np.ndarray, "old new"]) -> xr.DataArray:
    """Weighted sums along one dimension, under new labels."""
    axis = array.get_axis_num(over)
    draws = array.to_numpy()
    pieces = np.array_split(draws, min(len(draws), 1 + draws.nbytes // _PIECE_BYTES))  # tensordot copies its input
    values = np.moveaxis(np.concatenate([np.tensordot(piece, matrix, (axis, 0)) for piece in pieces]), -1, axis)
    others = {key: coord for key, coord in array.coords.items() if over not in coord.dims}
    coords = others | labels.coords(over)
    summed = array.attrs.get("cumulated", [])
    if over == "response":  # a sum is cumulated if all its terms are
        plain = ~np.isin(array["response"], summed)
        summed = [name for name, column in zip(labels.names, matrix.T, strict=True) if not column[plain].any()]
    return xr.DataArray(values, coords, array.dims, array.name, measured(array.attrs.get("unit"), summed))
