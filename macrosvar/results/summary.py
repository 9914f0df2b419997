"""Posterior summaries of labelled draws, as arrays and as tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import check_number
from macrosvar.structure.labels import part_name

STATISTICS = ["median", "lower", "upper", "mean", "sd"]
DEFAULT_PROB = 0.68


def statistics(draws: Float[np.ndarray, "draw *shape"], prob: float) -> Float[np.ndarray, "5 *shape"]:
    """`STATISTICS` over the first axis, with an equal-tailed interval that holds ``prob``."""
    tail = (1 - check_number("prob", prob, 0, 1)) / 2
    values = np.asarray(draws, float)
    sd = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)
    return np.stack([*np.quantile(values, [0.5, tail, 1 - tail], axis=0), values.mean(axis=0), sd])


def summarize(draws: xr.DataArray, prob: float) -> xr.DataArray:
    """The draws with their first dimension, ``draw``, replaced by ``statistic``."""
    element = draws.isel(draw=0, drop=True)
    values = statistics(draws.to_numpy(), prob)
    return xr.DataArray(values, {"statistic": STATISTICS, **element.coords}, ("statistic", *element.dims), draws.name)


def row_index(element: xr.DataArray) -> pd.Index:
    """A row for each element. A panel dimension becomes two levels, its country and its series."""
    if not element.dims:
        return pd.Index([element.name or "value"])
    positions = np.indices(element.shape).reshape(element.ndim, -1)
    levels: dict[str, Any] = {}
    for dimension, at in zip(map(str, element.dims), positions, strict=True):
        parts = [part_name(dimension, part) for part in ("country", "series")]
        if parts[0] in element.coords and element[parts[0]].dims == (dimension,):
            levels |= {part: element[part].to_numpy()[at] for part in parts}
        else:
            levels[dimension] = element.get_index(dimension)[at]
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    return index if index.nlevels > 1 else index.get_level_values(0)


def as_frame(array: xr.DataArray) -> pd.DataFrame:
    """A column for each entry of the first dimension, and a row for each element of the others."""
    first = array.dims[0]
    values = array.to_numpy().reshape(array.shape[0], -1).T
    return pd.DataFrame(values, row_index(array.isel({first: 0}, drop=True)), array.get_index(first).rename(None))
