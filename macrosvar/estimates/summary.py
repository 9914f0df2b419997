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

_AT_ONCE = 2_000_000


def statistics(draws: Float[np.ndarray, "draw *shape"], *probs: float) -> Float[np.ndarray, "statistic *shape"]:
    """`STATISTICS` over the first axis, with the two ends of an equal-tailed interval for each of ``probs``."""
    tails = [(1 - check_number("prob", prob, 0, 1)) / 2 for prob in probs]
    if draws.size > _AT_ONCE and draws.ndim > 1:  # in pieces, so that no copy of a large array is made
        if draws.shape[1] == 1:
            return statistics(draws[:, 0], *probs)[:, None]
        pieces = np.array_split(draws, min(draws.shape[1], -(-draws.size // _AT_ONCE)), axis=1)
        return np.concatenate([statistics(piece, *probs) for piece in pieces], axis=1)
    values = np.array(np.moveaxis(draws, 0, -1), float, order="C")
    mean = values.mean(axis=-1)
    sd = values.std(axis=-1, ddof=1) if len(draws) > 1 else np.full(mean.shape, np.nan)
    values.sort(axis=-1)  # several times as fast as the selection that np.quantile makes
    places = np.array([0.5, *(end for tail in tails for end in (tail, 1 - tail))]) * (len(draws) - 1)
    below, above = values[..., np.floor(places).astype(int)], values[..., np.ceil(places).astype(int)]
    quantiles = np.where(np.isnan(values[..., -1:]), np.nan, below + (above - below) * (places % 1))
    return np.stack([*np.moveaxis(quantiles, -1, 0), mean, sd])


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
