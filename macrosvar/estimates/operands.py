"""Data as the other side of a sum with an estimate, as in ``data - forecast``. Everything is matched by label."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.checks import dated
from macrosvar.data.panel import Panel
from macrosvar.errors import SpecificationError, listing
from macrosvar.estimates.selection import labels_of
from macrosvar.structure.labels import Labels

Data: TypeAlias = pd.DataFrame | pd.Series | Panel


def matched(draws: xr.DataArray, data: Data) -> tuple[xr.DataArray, xr.DataArray]:
    """The draws at the dates that the data cover, and the data's values for them."""
    data = data.frame if isinstance(data, Panel) else data
    if isinstance(data, pd.Series) and not isinstance(data.index, pd.PeriodIndex | pd.DatetimeIndex):
        for dimension in map(str, draws.dims[1:]):
            if dimension != "date" and not pd.api.types.is_numeric_dtype(draws.get_index(dimension)):
                given, wanted = Labels(data.index), labels_of(draws, dimension)
                if any(label in given for label in wanted):
                    values = data.to_numpy(float)[_found(given, wanted)]
                    return draws, xr.DataArray(values, dims=(dimension,))
    if "date" not in draws.coords:
        raise SpecificationError(
            "This estimate has no dates to match the data by. Give a Series by label, or a number."
        )
    dates = pd.Index(np.atleast_1d(draws["date"])) if draws["date"].ndim == 0 else draws.get_index("date")
    table = _table(data, dates)
    if not (covered := dates.isin(table.index)).any():
        raise SpecificationError(
            f"The data run from {table.index[0]} to {table.index[-1]} and the estimate from {dates[0]} to {dates[-1]}, "
            "so they share no date."
        )
    columns = _columns(draws, Labels(table.columns), isinstance(data, pd.Series))
    found = xr.DataArray(table.iloc[:, columns].loc[dates[covered]].to_numpy(float), dims=("date", "response"))
    found = found.isel({name: 0 for name in found.dims if name not in draws.dims})
    if "response" in found.dims and found.sizes["response"] < draws.sizes["response"]:
        found = found.isel(response=0)
    return draws.isel(date=covered) if "date" in draws.dims else draws, found


def _table(data: pd.DataFrame | pd.Series, dates: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(data)
    if isinstance(dates, pd.PeriodIndex) and isinstance(table.index, pd.DatetimeIndex):
        table = table.set_axis(table.index.to_period(dates.freq))
    elif table.index.dtype != dates.dtype:
        table = dated(table, "data")
    if table.index.has_duplicates:
        raise SpecificationError(f"The data have several values in {table.index[table.index.duplicated()][0]}.")
    return table


def _columns(draws: xr.DataArray, given: Labels, lone: bool) -> list[int]:
    """Each response's column. A Series serves them all, unless it is named after one of several."""
    responses = Labels([]) if "response" not in draws.coords else labels_of(draws, "response")
    if lone and len(responses) > 1 and given.labels[0] in responses:
        raise SpecificationError(
            f"{given.names[0]!r} is one of the estimate's {len(responses)} responses. Select it with "
            "sel(response=...), or give a table of them all."
        )
    if lone or (not len(responses) and len(given) == 1):
        return [0]
    if not len(responses):
        raise SpecificationError("This estimate has no responses to match the table's columns with. Give one Series.")
    return _found(given, responses)


def _found(given: Labels, wanted: Labels) -> list[int]:
    names = [label if label in given else name for label, name in zip(wanted, wanted.names, strict=True)]
    if absent := [name for name in names if name not in given]:
        raise SpecificationError(f"The data have nothing for {listing(absent)}. Add it, or select the others.")
    return [given.position(name) for name in names]
