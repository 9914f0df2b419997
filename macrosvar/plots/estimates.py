"""The plots of an `Estimate`."""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from macrosvar.errors import SpecificationError, check_choice, check_count
from macrosvar.plots.style import COLORS, LINE_STYLES, grid, legend, time_axis

Panel = dict[str, Any]

_MOST_PANELS, _MOST_ROWS = 100, 150


class Layer(NamedTuple):
    """One result in a figure: its statistics for each band, the widest first, and any data that it follows."""

    name: str
    bands: list[xr.DataArray]
    draws: Callable[[], xr.DataArray]
    observed: xr.DataArray | None


def plot(layers: Sequence[Layer], kind: str | None, columns: int | None, title: str | None) -> Figure:
    """The first layer sets the panels. Each other is drawn in the panels whose labels it has."""
    if columns is not None:
        check_count("columns", columns)
    bands = [layer.bands for layer in layers]
    element = bands[0][0].isel(statistic=0, drop=True)
    for name, (other, *_), *_ in layers[1:]:
        if set(other.dims) != set(bands[0][0].dims):
            raise SpecificationError(
                f"{name!r} has the dimensions {other.dims[1:]}, so it cannot be laid over {element.dims}. "
                "Select the same labels in both."
            )
    along = _time_dimension(element)
    if (
        kind is None
        and element.name == "historical decomposition"
        and along
        and "shock" in element.dims
        and len(layers) == 1
    ):
        kind = "stacked"
    if kind is None:
        kind = "bands" if along else "histogram" if not element.dims or element.name == "peak horizon" else "intervals"
    check_choice("kind of plot", kind, ("bands", "intervals", "histogram", "stacked", "trace"))
    if kind in ("bands", "stacked") and along is None:
        raise SpecificationError(f"A {kind} plot needs several horizons or dates; use kind='intervals'.")
    if kind == "stacked" and ("shock" not in element.dims or len(layers) > 1):
        raise SpecificationError("A stacked plot shows one estimate that has a 'shock' dimension.")
    names = [layer.name for layer in layers]
    if kind == "intervals":
        return _intervals(element, names, bands, title)

    inside = {"bands": (along,), "stacked": (along, "shock"), "histogram": ()}[kind]
    panels, natural = _panels(element, inside)
    with grid(len(panels), columns or natural, title=title or fixed_labels(element)) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes, strict=True):
            axes.set_title(panel_title(element, panel))
            if kind == "stacked":
                _stack(axes, bands[0][0].sel(panel).sel(statistic="mean").transpose("shock", along))
                continue
            for layer, (_, own, draws, observed) in enumerate(layers):
                if all(label in own[0].get_index(dimension) for dimension, label in panel.items()):
                    if kind == "bands":
                        _band(axes, [band.sel(panel) for band in own], layer, observed, panel)
                    else:
                        _histogram(axes, draws().sel(panel).to_numpy(), layer)
        _label_bottom_row(
            all_axes, str(element.name or "") if kind == "histogram" else "" if along == "date" else along
        )
        if kind == "stacked":
            shocks = [str(shock) for shock in element.get_index("shock")]
            legend(figure, [Patch(**_fill(i)) for i in range(len(shocks))], shocks)
        elif len(layers) > 1:
            legend(figure, [Line2D([], [], **_line(i)) for i in range(len(layers))], names)
    return figure


def robust_plot(bounds: xr.DataArray, single: xr.DataArray | None, prob: float, columns: int | None) -> Figure:
    """The statistics of `RobustBounds`, over those of the responses under one prior."""
    element = bounds.isel(statistic=0, drop=True)
    if _time_dimension(element) is None:
        raise SpecificationError("A plot of bounds needs several horizons; summary() gives the numbers.")
    if single is not None and set(single.dims) != set(bounds.dims):
        raise SpecificationError(f"compare needs the dimensions {element.dims}. Select the same labels in both.")
    panels, natural = _panels(element, ("horizon",))
    columns = natural if columns is None else check_count("columns", columns)
    styles: dict[str, Any] = {"mean": {"color": COLORS[1], "linewidth": 1.4}}
    styles["band"] = {"color": COLORS[1], "linewidth": 1.0, "linestyle": "--"}
    with grid(len(panels), columns, title=fixed_labels(element)) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes, strict=True):
            axes.set_title(panel_title(element, panel))
            x, own = time_axis(axes, element.get_index("horizon")), bounds.sel(panel).to_numpy()
            axes.plot(x, own[:2].T, **styles["mean"])
            axes.plot(x, own[2:].T, **styles["band"])
            if single is not None and all(label in single.get_index(name) for name, label in panel.items()):
                _band(axes, [single.sel(panel)], 0, None, panel)
            else:
                axes.axhline(0, color="0.3", linewidth=0.6)
        _label_bottom_row(all_axes, "horizon")
        keys = {"range of means": styles["mean"], f"robust {prob:.0%} interval": styles["band"]}
        keys |= {} if single is None else {"uniform prior": _line(0)}
        legend(figure, [Line2D([], [], **style) for style in keys.values()], list(keys))
    return figure


def _time_dimension(element: xr.DataArray) -> str | None:
    """Horizons or dates, whichever are more."""
    times = [name for name in ("horizon", "date") if element.sizes.get(name, 0) > 1]
    ordered = [
        name
        for name in times
        if element.get_index(name).dtype.kind in "iufM" or isinstance(element.get_index(name), pd.PeriodIndex)
    ]
    return max(ordered, key=lambda name: element.sizes[name], default=None)


def _panels(element: xr.DataArray, inside: Sequence[str | None]) -> tuple[list[Panel], int | None]:
    """The labels of each panel, and the number of columns if they form a table."""
    dimensions = [str(dimension) for dimension in element.dims if dimension not in inside]
    sizes = [element.sizes[dimension] for dimension in dimensions]
    if np.prod(sizes) > _MOST_PANELS:
        raise SpecificationError(
            f"That would be {np.prod(sizes):,} panels, over {', '.join(dimensions)}; the most is {_MOST_PANELS}. "
            "Choose some with .sel(...)."
        )
    labels = itertools.product(*(element.get_index(dimension) for dimension in dimensions))
    varying = [size for size in sizes if size > 1]
    return [dict(zip(dimensions, panel, strict=True)) for panel in labels], varying[-1] if len(varying) > 1 else None


def _phrase(dimension: str, label: Any) -> str:
    return {"shock": f"{label} shock", "horizon": f"horizon {label}", "lag": f"lag {label}"}.get(dimension, str(label))


def panel_title(element: xr.DataArray, panel: Panel, separator: str = "\n") -> str:
    phrases = [_phrase(dimension, label) for dimension, label in panel.items() if element.sizes[dimension] > 1]
    return separator.join(textwrap.fill(phrase, 32) if separator == "\n" else phrase for phrase in phrases)


def fixed_labels(element: xr.DataArray) -> str:
    """The quantity's name, with the labels that are the same in every panel."""
    parts = ("country", "series")
    fixed = [
        _phrase(str(name), coordinate.to_numpy().item())
        for name, coordinate in element.coords.items()
        if coordinate.size == 1 and (str(name).split("_")[-1] not in parts or name in element.dims)
    ]
    name = str(element.name or "").replace("_", " ")
    return ": ".join(filter(None, [name[:1].upper() + name[1:], ", ".join(fixed)]))


def _label_bottom_row(all_axes: list[Axes], text: str | None) -> None:
    for axes in all_axes[-all_axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        axes.set_xlabel(text or "")


def _line(layer: int) -> dict[str, Any]:
    return {"color": COLORS[layer % len(COLORS)], "linestyle": LINE_STYLES[layer % len(LINE_STYLES)], "linewidth": 1.6}


def _fill(layer: int) -> dict[str, Any]:
    round_, color = divmod(layer, len(COLORS))
    return {"facecolor": COLORS[color], "alpha": 0.9 * 0.6**round_, "linewidth": 0}


def _band(axes: Axes, bands: list[xr.DataArray], layer: int, observed: xr.DataArray | None, panel: Panel) -> None:
    """The bands of a forecast open from the last observation."""
    x = time_axis(axes, bands[0].get_index(bands[0].dims[1]))
    if observed is not None:
        past = observed.sel(panel)
        before = time_axis(axes, past.get_index("date"))
        axes.plot(before, past, color="0.15", linewidth=1.2)
        if past.get_index("date")[-1] + 1 == bands[0].get_index("date")[0]:
            x = np.concatenate([before[-1:], x])
            bands = [band.drop_vars("date").pad(date=(1, 0), constant_values=float(past[-1])) for band in bands]
    for band in bands:
        lower, upper = band.sel(statistic=["lower", "upper"]).to_numpy()
        axes.fill_between(x, lower, upper, color=_line(layer)["color"], alpha=0.2, linewidth=0)
    axes.plot(x, bands[0].sel(statistic="median"), **_line(layer))
    lowest, highest = axes.get_ylim()
    if layer == 0 and (bands[0].dims[1] == "horizon" or lowest <= 0 <= highest):
        axes.axhline(0, color="0.3", linewidth=0.6)


def _stack(axes: Axes, means: xr.DataArray) -> None:
    """Positive parts pile up from zero and negative parts down."""
    x = time_axis(axes, means.get_index(means.dims[1]))
    for part in (np.maximum(means.to_numpy(), 0), np.minimum(means.to_numpy(), 0)):
        for layer, (top, height) in enumerate(zip(part.cumsum(axis=0), part, strict=True)):
            axes.fill_between(x, top - height, top, **_fill(layer))
    if means.dims[1] == "date" and means.name != "variance share":
        axes.plot(x, means.sum("shock"), color="0.1", linewidth=0.9)
    else:
        axes.margins(y=0)


def _histogram(axes: Axes, values: np.ndarray, layer: int) -> None:
    """Whole numbers get a bar each. Otherwise the outer half percent of each tail is cut from view."""
    whole = np.array_equal(values, values.round()) and np.ptp(values) <= 200
    lowest, highest = np.quantile(values, [0.005, 0.995])
    edges = np.arange(values.min() - 0.5, values.max() + 1) if whole else np.linspace(lowest, highest, 41)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, alpha=0.3, color=_line(layer)["color"])
    outline: dict[str, Any] = _line(layer) | {"linewidth": 1.0}
    axes.stairs(heights, edges, **outline)
    if whole:
        time_axis(axes, pd.Index(values))
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("probability" if whole else "density")


def _intervals(element: xr.DataArray, names: list[str], bands: list[list[xr.DataArray]], title: str | None) -> Figure:
    if element.size > _MOST_ROWS:
        raise SpecificationError(
            f"That would be {element.size:,} rows; the most is {_MOST_ROWS}. Choose some with .sel(...)."
        )
    labels = itertools.product(*(element.get_index(dimension) for dimension in element.dims))
    rows = [dict(zip(map(str, element.dims), row, strict=True)) for row in labels]
    size = (6.0, (0.14 + 0.1 * len(names)) * len(rows) + 0.5)
    with grid(1, size=size, title=title or fixed_labels(element)) as (figure, (axes,)):
        for layer, own in enumerate(bands):
            aligned = [band.reindex_like(element).transpose("statistic", *element.dims) for band in own]
            y = np.arange(len(rows)) + 0.6 * ((layer + 0.5) / len(names) - 0.5)
            for width, band in enumerate(aligned, start=1):
                median, lower, upper = band.to_numpy().reshape(len(band), -1)[:3]
                axes.hlines(y, lower, upper, color=_line(layer)["color"], linewidth=1.4 * width)
            axes.plot(median, y, "o", color=_line(layer)["color"], markersize=4.5)
        ticks = [panel_title(element, row, ", ") for row in rows]
        axes.set_yticks(range(len(rows)), ticks, parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.axvline(0, color="0.3", linewidth=0.6)
        if len(names) > 1:
            legend(figure, [Line2D([], [], color=_line(i)["color"], marker="o") for i in range(len(names))], names)
    return figure
