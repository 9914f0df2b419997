"""Posterior summaries of labelled draws, as arrays and as tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import check_choice, check_number, warn
from macrosvar.structure.labels import part_name

STATISTICS = ["median", "lower", "upper", "mean", "sd"]
DEFAULT_PROB = 0.68

_AT_ONCE = 2_000_000
_ROUNDING = 1e-10  # a spread this small beside the largest value of its path is that of a constant

Joint = bool | str | Sequence[str]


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


def joint_dimensions(draws: xr.DataArray, joint: Joint) -> list[str]:
    """Those that a joint band spans: as named, or the horizons, or else the dates, or else all."""
    dimensions = list(map(str, draws.dims[1:]))
    if isinstance(joint, bool | np.bool_):
        return [name for name in ("horizon", "date") if draws.sizes.get(name, 0) > 1][:1] or dimensions
    named = [joint] if isinstance(joint, str) else list(dict.fromkeys(joint))
    for name in named:
        check_choice("dimension", name, dimensions)
    return named


def summarize_jointly(draws: xr.DataArray, prob: float, over: Sequence[str]) -> xr.DataArray:
    """`summarize`, with bands that hold ``prob`` of the whole paths ``over`` some dimensions.

    They are the narrowest that have the same tails at every point: the sup-t band by quantiles of Montiel Olea and
    Plagborg-Møller (2019).
    """
    ordered = draws.transpose("draw", *(name for name in draws.dims[1:] if name not in over), *over)
    table, count = summarize(ordered, prob), len(draws)
    paths = ordered.to_numpy().reshape(count, -1, math.prod(draws.sizes[name] for name in over))
    values = table.to_numpy().reshape(len(STATISTICS), *paths.shape[1:]).copy()
    outermost = False
    for i in range(paths.shape[1]):
        path = paths[:, i].astype(float)
        varies = np.ptp(path, axis=0) > _ROUNDING * np.nan_to_num(np.abs(values[0, i])).max()
        if varies.sum() > 1:
            own = pd.DataFrame(path[:, varies])
            depths = np.minimum(*(own.rank(method="max", ascending=up).to_numpy() for up in (True, False))).min(axis=1)
            depth = int(np.sort(depths)[count - math.ceil(prob * count - 1e-9)])
            ends = np.sort(path, axis=0)[[depth - 1, count - depth]]
            values[1, i], values[2, i] = np.minimum(values[1, i], ends[0]), np.maximum(values[2, i], ends[1])
            outermost |= depth == 1
    if outermost:
        warn(f"A joint band reaches the outermost of the {count:,} draws, so it may be too narrow. Use more draws.")
    return table.copy(data=values.reshape(table.shape)).transpose("statistic", *draws.dims[1:])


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
