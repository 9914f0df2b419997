"""A warning where explosive draws swamp the means of a result."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from macrosvar.errors import warn
from macrosvar.estimates.estimate import Estimate, origin_of
from macrosvar.estimates.reduction import SummaryOnly
from macrosvar.identification.scheme import evenly
from macrosvar.outputs.stability import largest_roots_of, some_roots
from macrosvar.structure.systems import Systems, When

_DRAWS, _TIMES, _PATHS, _SUSPECTS = 200, 5, 400, 5
_MEAN, _SD = 0.5, 5  # in sds of the bulk of the draws: the shift of a mean, and an sd, that count as swamped
_GROWTH = 2  # by which a root must multiply a path to be its cause


def warn_if_swamped(result: Estimate, systems: Systems, whens: list[When], along: str, steps: int) -> Estimate:
    """The result, whose paths run ``along`` a dimension for ``steps`` dates. ``whens`` are those of its systems."""
    if not isinstance(result, SummaryOnly) and origin_of(result).strands:
        draws = result.draws.transpose("draw", along, ...)
        if (found := _strays(draws.to_numpy())) is not None:
            strays, place = found
            date = place[draws.dims[2:].index("date")] if "date" in draws.dims[2:] else 0
            source = origin_of(result).at(date).strands[0].rows
            _warn(draws, systems.at(whens[date]), source, strays, steps)
    return result


def warn_of_forecasts(means: Float[np.ndarray, "draw horizon response"], systems: Systems) -> None:
    """The same for the conditional means that a point forecast averages."""
    if (found := _strays(means)) is not None:
        _warn(xr.DataArray(means, name="forecast"), systems.at(-1), np.arange(len(means)), found[0], means.shape[1])


def _strays(values: Float[np.ndarray, "draw time *path"]) -> tuple[Int[np.ndarray, " draw"], tuple[int, ...]] | None:
    """The draws that lie furthest out in the path whose mean or sd they move most, if that is much; and that path."""
    count, times, *shape = values.shape
    if count < 20:
        return None
    total = int(np.prod(shape))
    places = np.unravel_index(np.unique((np.arange(_PATHS) * 0.6180339887 % 1 * total).astype(int)), shape)
    when = np.unique(np.linspace(0, times - 1, _TIMES).astype(int))
    index: tuple[Any, ...] = slice(None), when[:, None], *places
    some = values[index]
    bulk = some[evenly(count, min(count, _DRAWS))]
    with np.errstate(all="ignore"):
        median = np.median(bulk, axis=0)
        scale = np.median(np.abs(bulk - median), axis=0).max(axis=0) / 0.6745
        excess = np.maximum(np.abs(some.mean(axis=0) - median) / _MEAN, some.std(axis=0) / _SD) / scale
    excess = np.where(scale > 1e-10 * np.abs(median).max(), np.nan_to_num(excess, nan=np.inf), 0)
    time, path = np.unravel_index(excess.argmax(), excess.shape)
    if excess[time, path] <= 1:
        return None
    distances = np.nan_to_num(np.abs(some[:, time, path] - median[time, path]), nan=np.inf)
    return np.argsort(-distances)[:_SUSPECTS], tuple(int(axis[path]) for axis in places)


def _warn(
    draws: xr.DataArray, systems: Systems, source: Int[np.ndarray, " draw"], strays: Int[np.ndarray, " few"], steps: int
) -> None:
    if np.median(largest_roots_of(systems, source[strays], 1.0)) < _GROWTH ** (1 / max(steps, 1)):
        return
    share = max(float(np.mean(some_roots(systems, source) >= 1)), 1 / len(source))
    percent = float(f"{100 * share:.2g}")
    warn(
        f"About {percent:g}% of the draws are explosive, with a root of one or more, and they swamp the mean and "
        f"the sd of the {draws.name} and can widen its bands. Read the median, or drop them with fit.trim(1)."
    )
