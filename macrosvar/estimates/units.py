"""What a result is measured in. The draws hold it as the attributes ``unit`` and ``cumulated``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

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


def _all(array: xr.DataArray) -> list[str]:
    return list(np.atleast_1d(array["response"]).tolist())
