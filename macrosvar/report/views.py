"""One tab of the explorer: a labelled block of posterior summaries, and its compact form inside a page."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import SpecificationError, listing
from macrosvar.estimates.estimate import Estimate, statistics_of
from macrosvar.estimates.reduction import SummaryOnly
from macrosvar.estimates.selection import labels_of
from macrosvar.identification.scheme import evenly
from macrosvar.plots.outliers import central_mean, is_swamped

Kind = Literal["paths", "stacked", "matrix"]

EXACT, ROUNDED = 0, 12  # the bits dropped from a float32; the 11 that are left err by at most 1 in 4,096
_PATHS = ("horizon", "year", "date")


@dataclass(frozen=True)
class Regions:
    """Averages over countries, as in `Estimate.average`."""

    members: Mapping[str, Any]
    weights: Mapping[str, float] | pd.Series | None = None


@dataclass(frozen=True)
class View:
    """``table`` has first the dimension ``statistic``: a centre, and perhaps the ends of an interval.

    The page ranks the labels of one dimension. It draws their paths; or a ``"matrix"`` of the last two dimensions; or
    a ``"stacked"`` chart of one by shock, from a fourth statistic that adds up.
    """

    title: str
    table: xr.DataArray
    kind: Kind = "paths"
    notes: Sequence[str] = ()
    regions: Sequence[str] = ()
    all_dates: int = 0  # how many there were, if some were left out to save room

    @property
    def thinnable(self) -> bool:
        """Whether each date is a result of its own, so that some can be left out."""
        return self.table.sizes.get("date", 0) > 2 and ("horizon" in self.table.dims or self.kind == "matrix")

    def at_dates(self, count: int) -> "View":
        held = self.table.sizes["date"]
        return replace(self, table=self.table.isel(date=spaced(held, count)), all_dates=max(self.all_dates, held))


def spaced(available: int, count: int) -> list[int]:
    """At most ``count`` evenly spaced positions, with the first and the last; or the last alone."""
    count = min(max(count, 1), available)
    return [*map(int, evenly(available - 1, count - 1)), available - 1] if count > 1 else [available - 1]


def summarized(
    estimate: Estimate, prob: float, centre: str = "median", regions: Regions | None = None, stacked: bool = False
) -> xr.DataArray:
    """A view's table, with each region's averages after the countries. A cumulated series says so in its name."""
    tables = []
    for own in [estimate, *([estimate.average(regions.members, regions.weights)] if regions else [])]:
        table = statistics_of(own, prob).sel(statistic=[centre, "lower", "upper", *["mean"] * stacked])
        if stacked and not isinstance(own, SummaryOnly):
            _steady_means(table, own)
        attrs = (table if isinstance(own, SummaryOnly) else own.draws).attrs
        if (summed := attrs.get("cumulated")) and "response" in table.coords:
            marks = np.where(np.isin(table["response"], summed), " (cumulated)", "")
            for name in {"response", "series"} & set(table.coords):
                names = np.strings.add(table[name].to_numpy().astype(str), marks)
                table = table.assign_coords({name: (table[name].dims, names)})
        tables.append(table.assign_attrs(unit=attrs.get("unit") or ""))
    if regions and (both := [name for name in regions.members if name in tables[0]["country"]]):
        raise SpecificationError(f"The region {listing(both)} has the name of a country. Give it another.")
    return joined(tables, "response")


def _steady_means(table: xr.DataArray, estimate: Estimate) -> None:
    """As in a stacked figure, a response whose means are swamped gets those of its central draws."""
    core = statistics_of(estimate, 0.5)
    for place in ({"response": i} for i in range(core.sizes["response"])):
        if is_swamped(core.isel(place)):
            table[{"statistic": -1, **place}] = central_mean(estimate.draws.isel(place).to_numpy())[0]


def joined(tables: Sequence[xr.DataArray], dimension: str) -> xr.DataArray:
    """Pieces of a table, side by side."""
    if len(tables) == 1:
        return tables[0]
    return xr.concat(tables, dimension, coords="minimal", compat="override", join="exact")


def as_record(view: View, dropped: int) -> dict[str, Any]:
    """What the page's script reads. Paths are the last dimensions, since neighbours along them pack best."""
    table, notes = view.table, list(view.notes)
    if view.all_dates > table.sizes.get("date", 0):
        notes.append(
            f"To keep the file small, it holds {table.sizes['date']} of {view.all_dates} dates. For more, choose fewer "
            "shocks or responses, or raise max_megabytes."
        )
    names = [str(name) for name in table.dims[1:]]
    paths = [name for name in _PATHS if name in names and _places(table.get_index(name)) is not None]
    others = [name for name in names if name not in paths]
    if not others:
        table, others = table.expand_dims(quantity=[_fixed(table) or view.title]), ["quantity"]
    preferred = [name for name in ("response", "unit", "country") if name in others and view.kind != "matrix"]
    across = [*preferred, others[-1]][0]
    table = table.transpose("statistic", *others, *paths)
    return {
        "title": view.title,
        "kind": view.kind,
        "unit": view.table.attrs.get("unit", ""),
        "fixed": _fixed(table) if others != ["quantity"] else "",
        "notes": notes,
        "regions": list(view.regions),
        "statistics": table["statistic"].values.tolist(),
        "axes": [
            _axis(table, name, name in paths, name == across and view.kind != "matrix") for name in others + paths
        ],
        "across": across,
        "dropped": dropped,
        "data": packed(table.to_numpy(), dropped),
    }


def packed(values: Float[np.ndarray, "*shape"], dropped: int) -> str:
    """Rounded float32 bit patterns as signed numbers, differenced, with their four bytes apart, deflated."""
    with np.errstate(over="ignore"):
        bits = np.ascontiguousarray(values, "<f4").ravel().view("<i4")
    sizes = ((bits & 0x7FFFFFFF) + (1 << dropped) // 2) >> dropped
    steps = np.diff(np.where(bits < 0, -sizes, sizes), prepend=np.int32(0))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<i4")  # small steps of either sign become small numbers
    return deflated(folded.view(np.uint8).reshape(-1, 4).T.tobytes())


def deflated(content: bytes) -> str:
    """In the form that a browser's ``DecompressionStream`` opens, as base 64."""
    return base64.b64encode(zlib.compress(content, 5)).decode()


def _axis(table: xr.DataArray, name: str, is_path: bool, is_ranked: bool) -> dict[str, Any]:
    index = table.get_index(name)
    axis: dict[str, Any] = {"name": name, "labels": index.astype(str).tolist()}
    if is_path:
        axis["at"] = _places(index)
    elif is_ranked and name in table.coords and any((labels := labels_of(table, name)).part("country")):
        axis |= {"country": labels.part("country"), "series": labels.part("series")}
    return axis


def _places(index: pd.Index) -> list[float] | None:
    """Where the labels lie along an axis, if they are numbers or dates."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return list(map(float, index.astype("int64")))
    return list(map(float, index)) if pd.api.types.is_numeric_dtype(index) else None


def _fixed(table: xr.DataArray) -> str:
    """The labels that were selected before the result came here."""
    single = {str(name): own.item() for name, own in table.coords.items() if not own.ndim}
    return ", ".join(f"{name} {label}" for name, label in single.items() if not name.endswith(("country", "series")))
