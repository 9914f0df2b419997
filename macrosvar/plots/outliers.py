"""Keeping a figure readable when some of the draws explode."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

_REACH = 6  # quartile distances from the median, which are four sds of a normal
_WIDEST = 3  # times that reach, beyond which bands are cut from view


def core_spread(core: xr.DataArray) -> Float[np.ndarray, "*element"]:
    """The distance to the nearer quartile, from the statistics of a 50% band.

    A third of the draws can carry off one quartile, or one end of a 68% band and the other too, but not both quartiles.
    """
    median, lower, upper = core.to_numpy()[:3]
    return np.asarray(np.minimum(median - lower, upper - median))


def view(cores: Sequence[xr.DataArray], drawn: tuple[float, float], *kept: float) -> tuple[float, float] | None:
    """Limits that hold the medians and the bulk of the draws, if what is ``drawn`` would flatten those."""
    ends = [core.to_numpy()[0] + side * _REACH * core_spread(core) for core in cores for side in (-1, 1)]
    values = np.concatenate([*map(np.ravel, ends), kept])
    if not np.isfinite(values).any():
        return None
    lowest, highest = np.nanmin(values), np.nanmax(values)
    spread = max(np.nanmax(core_spread(core)) for core in cores)
    if not spread > 1e-9 * max(abs(lowest), abs(highest)) or drawn[1] - drawn[0] <= _WIDEST * (highest - lowest):
        return None
    margin = 0.05 * (highest - lowest)
    return max(lowest - margin, drawn[0]), min(highest + margin, drawn[1])


def is_swamped(core: xr.DataArray, shift: float = 0.25) -> bool:
    """Whether some means lie over ``shift`` sds from their medians, in the largest sd of the bulk of the draws."""
    gap = np.abs(core.sel(statistic="mean").to_numpy() - core.sel(statistic="median").to_numpy()).max()
    return not gap <= shift * core_spread(core).max() / 0.6745 + 1e-9 * np.abs(core.to_numpy()[0]).max()


def central_mean(draws: Float[np.ndarray, "draw *shape"]) -> tuple[Float[np.ndarray, "*shape"], float]:
    """The mean of the draws that stray at most twice as far from the medians as is typical, and their share.

    Whole draws are left out, so parts that add up in every draw still do, as their medians would not.
    """
    strayed = np.nan_to_num(np.abs(draws - np.nanmedian(draws, axis=0)), nan=np.inf).reshape(len(draws), -1).max(axis=1)
    kept = strayed <= 2 * np.median(strayed)
    return draws[kept].mean(axis=0), float(kept.mean())
