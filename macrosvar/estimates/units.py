"""What a result is measured in. The draws hold it as the attributes ``unit`` and ``cumulated``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from macrosvar.errors import warn

OWN_UNITS = "each series' own units"
FRACTION = "fraction of the variance, from 0 to 1"


def measured(unit: str | None, cumulated: Iterable[str] = ()) -> dict[str, Any]:
    """The attributes for a unit, and for the responses that are running sums."""
    return {name: value for name, value in {"unit": unit, "cumulated": list(cumulated)}.items() if value}


def in_units_of(draws: xr.DataArray, attrs: dict[str, Any]) -> xr.DataArray:
    """The draws with these attributes alone."""
    draws = draws.copy(deep=False)
    draws.attrs = dict(attrs)
    return draws


def without_unit(draws: xr.DataArray) -> xr.DataArray:
    return in_units_of(draws, {name: value for name, value in draws.attrs.items() if name not in ("unit", "cumulated")})


def _cumulated(array: xr.DataArray) -> tuple[list[str], bool]:
    """The responses at hand that are running sums, and whether those are all."""
    listed = array.attrs.get("cumulated", [])
    present = np.atleast_1d(array["response"]).tolist() if "response" in array.coords else listed
    summed = [name for name in present if name in listed]
    return summed, len(summed) == len(present)


def described(array: xr.DataArray) -> str | None:
    """The unit in words, with what is cumulated."""
    (summed, every), parts = _cumulated(array), [array.attrs.get("unit")]
    if summed:
        named = ", ".join(summed) if len(summed) <= 6 else f"{len(summed)} of the series"
        parts.append("cumulated" if every else f"cumulated for {named}")
    return "; ".join(filter(None, parts)) or None


def shared(ours: xr.DataArray, theirs: xr.DataArray, result: xr.DataArray) -> dict[str, Any]:
    """The attributes of a sum or a difference: those of its terms, if they agree."""
    if described(ours) != described(theirs):
        return {}
    summed, every = _cumulated(ours)
    return measured(
        ours.attrs.get("unit"), _all(result) if summed and every and "response" in result.coords else summed
    )


def warn_of_unlike_terms(ours: xr.DataArray, theirs: xr.DataArray) -> None:
    """Warn of a difference between responses to shocks of two sizes, or between a series and its running sum."""
    if not (ours.attrs.get("unit") and theirs.attrs.get("unit")):
        return
    sizes = [array.attrs["unit"].partition(", for ")[2] for array in (ours, theirs)]
    if any("own variable" in size for size in sizes):  # which may be the variable that the other names
        sizes = [size.partition(" on ")[0] for size in sizes]
    same_series = "response" in ours.coords and "response" in theirs.coords and _all(ours) == _all(theirs)
    if all(sizes) and sizes[0] != sizes[1]:
        argument = "size= and scale="
    elif same_series and _cumulated(ours) != _cumulated(theirs):
        argument = "cumulative="
    else:
        return
    warn(
        f"The terms of this difference are not alike: the first is in {described(ours)}, and the second in "
        f"{described(theirs)}. To compare them, give both the same {argument}."
    )


def _all(array: xr.DataArray) -> list[str]:
    return list(np.atleast_1d(array["response"]).tolist())
