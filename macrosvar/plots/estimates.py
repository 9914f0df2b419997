"""The plots of an `Estimate`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from macrosvar.errors import SpecificationError, TooLargeError, check_choice, check_count, warn
from macrosvar.plots.outliers import central_mean, is_swamped, view
from macrosvar.plots.panels import (
    PLAIN,
    Panel,
    Wording,
    fixed_labels,
    holds,
    overlaid,
    panel_title,
    panels_of,
    percents,
    phrase,
    relabelled,
    time_dimension,
)
from macrosvar.plots.style import COLORS, LINE_STYLES, grid, legend, time_axis

_MOST_ROWS = 150
_CUT = "Outlying draws carry some bands out of view."


class Layer(NamedTuple):
    """One result in a figure: its statistics for each band, the widest first, and for a band of 50%, the ``core``."""

    name: str
    bands: list[xr.DataArray]
    core: xr.DataArray
    draws: Callable[[], xr.DataArray]
    observed: xr.DataArray | None
    unit: str | None

    def under(self, labels: Panel) -> "Layer":
        """The same under other labels."""
        known = {
            name: label for name, label in labels.items() if self.observed is not None and name in self.observed.dims
        }
        return self._replace(
            bands=[relabelled(band, labels) for band in self.bands],
            core=relabelled(self.core, labels),
            draws=lambda: relabelled(self.draws(), labels),
            observed=None if self.observed is None else relabelled(self.observed, known),
        )


class Bands(NamedTuple):
    """The bands' probabilities, whether the user gave them, and the dimensions over which they are joint."""

    probs: Sequence[float]
    asked: bool
    joint: Sequence[str] = ()

    def described(self, what: str) -> str:
        return (
            f"Medians and {percents(self.probs)} {what}{', joint over ' * bool(self.joint)}{' and '.join(self.joint)}."
        )


def plot(
    layers: Sequence[Layer],
    kind: str | None,
    columns: int | None,
    title: str | None,
    bands: Bands,
    named: bool,
    wording: Wording = PLAIN,
) -> Figure:
    """The first layer sets the panels. Each other is drawn in the panels whose labels it has."""
    if columns is not None:
        check_count("columns", columns)
    element = layers[0].core.isel(statistic=0, drop=True)
    kind, along = _kind(element, layers, kind), time_dimension(element)
    if (bands.asked or bands.joint) and kind in ("stacked", "histogram"):
        unused, other = "prob" if bands.asked else "joint", "bands" if along else "intervals"
        warn(f'A {kind} plot has no bands, so {unused}= is not used. Ask for kind="{other}".')
    layers, notes = _overlays(element, layers, along if kind == "bands" else None)
    names = [layer.name for layer in layers] if named or len(layers) > 1 else []
    title = title or fixed_labels(element, wording)
    if kind == "intervals":
        if columns is not None:
            warn('A plot of intervals has one panel, so columns= is not used. Ask for kind="histogram".')
        return _intervals(element, layers, names, title, [bands.described("intervals"), *notes], wording)

    inside = {"bands": (along,), "stacked": (along, "shock"), "histogram": ()}[kind]
    (panels, natural), shares, cut = panels_of(element, inside), [], False
    with grid(len(panels), columns or natural, title=title) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes, strict=True):
            axes.set_title(panel_title(element, panel, wording=wording))
            if kind == "stacked":
                centres, share = _centres(layers[0], panel, str(along))
                _stack(axes, centres)
                shares.append(share)
                continue
            present = {number: layer for number, layer in enumerate(layers) if holds(layer.core, panel)}
            for number, layer in present.items():
                if kind == "bands":
                    _band(axes, [band.sel(panel) for band in layer.bands], number, layer.observed, panel)
                else:
                    _histogram(axes, layer.draws().sel(panel).to_numpy(), layer.core.sel(panel), number)
            if kind == "bands":
                past = [own.observed.sel(panel) for own in present.values() if own.observed is not None]
                held = [float(end) for own in past for end in (own.min(), own.max())] + [0.0] * (along == "horizon")
                cut |= _limit(axes, [layer.core.sel(panel) for layer in present.values()], held)
        _label_bottom_row(
            all_axes, str(element.name or "") if kind == "histogram" else "" if along == "date" else along
        )
        for panel, axes in zip(panels, all_axes, strict=True):
            if unit := wording.unit(element, panel):
                (axes.set_xlabel if kind == "histogram" else axes.set_ylabel)(unit)
        if kind == "stacked":
            names = [wording.names.get(shock, str(shock)) for shock in element.get_index("shock")]
            legend(figure, [Patch(**_fill(i)) for i in range(len(names))], names, " ".join([_stacked(shares), *notes]))
        else:
            what = bands.described("bands") if kind == "bands" else "Posterior distributions."
            keys = [Line2D([], [], **_line(i)) for i in range(len(names))]
            if kind == "bands" and layers[0].observed is not None and _overlaps(layers[0].observed, element):
                what += " The black line is the data."
            legend(figure, keys, names, " ".join([what, *notes, *[_CUT] * cut]))
    return figure


def _kind(element: xr.DataArray, layers: Sequence[Layer], kind: str | None) -> str:
    """The kind of plot, once it is known to suit the layers."""
    for layer in layers[1:]:
        if set(layer.core.dims) != set(layers[0].core.dims):
            raise SpecificationError(
                f"{layer.name!r} has the dimensions {layer.core.dims[1:]}, so it cannot be laid over {element.dims}. "
                "Select the same labels in both."
            )
    along, stackable = time_dimension(element), "shock" in element.dims and len(layers) == 1
    if kind is None and element.name == "historical decomposition" and along and stackable:
        kind = "stacked"
    if kind is None:
        kind = "bands" if along else "histogram" if not element.dims or element.name == "peak horizon" else "intervals"
    check_choice("kind of plot", kind, ("bands", "intervals", "histogram", "stacked", "trace"))
    if kind in ("bands", "stacked") and along is None:
        raise SpecificationError(f"A {kind} plot needs several horizons or dates; use kind='intervals'.")
    if kind == "stacked" and not stackable:
        raise SpecificationError("A stacked plot shows one estimate that has a 'shock' dimension.")
    return kind


def _overlays(element: xr.DataArray, layers: Sequence[Layer], along: str | None) -> tuple[list[Layer], list[str]]:
    """The layers that can be drawn, under the figure's labels, and sentences on their own labels and units."""
    kept, notes = [layers[0]], []
    for layer in layers[1:]:
        if (labels := overlaid(element, layer.core, layer.name, along)) is not None:
            kept.append(layer.under(labels))
            own = ", ".join(phrase(dimension, layer.core.get_index(dimension)[0]) for dimension in labels)
            notes += [f"{layer.name}: {own}."] * bool(labels)
    if any(layer.core.name == "local projection" for layer in kept):
        notes.append("Local projections have point estimates and confidence intervals.")
    if len({layer.unit for layer in kept}) > 1:
        return kept, [*(f"Unit of {layer.name}: {layer.unit}." for layer in kept if layer.unit), *notes]
    return kept, [f"Unit: {kept[0].unit}."] * bool(kept[0].unit) + notes


def _limit(axes: Axes, cores: list[xr.DataArray], held: Sequence[float]) -> bool:
    """Cut bands from view that would flatten the rest; whether it did."""
    if limits := view(cores, axes.get_ylim(), *held):
        axes.set_ylim(limits)
    return limits is not None


def _centres(layer: Layer, panel: Panel, along: str) -> tuple[xr.DataArray, float]:
    """The parts to stack, and the share of the draws that they are the means of; zero if they are medians."""
    core = layer.core.sel(panel).transpose("statistic", "shock", along)
    means = core.sel(statistic="mean")
    if means.name in ("variance share", "connectedness") or not is_swamped(core):  # shares cannot explode
        return means, 1.0
    try:
        values, share = central_mean(layer.draws().sel(panel).transpose("draw", "shock", along).to_numpy())
    except TooLargeError:
        return core.sel(statistic="median"), 0.0
    return means.copy(data=values), share


def _stacked(shares: list[float]) -> str:
    if min(shares) == 0:
        return "Posterior medians where outlying draws swamp the means."
    return "Posterior means" + f", without up to {1 - min(shares):.0%} of outlying draws" * (min(shares) < 1) + "."


def robust_plot(
    bounds: xr.DataArray,
    cores: list[xr.DataArray],
    single: Layer | None,
    prob: float,
    columns: int | None,
    unit: str | None,
) -> Figure:
    """The statistics of `RobustBounds`, over the responses under one prior. ``cores`` are the 50% bands of its ends."""
    element = bounds.isel(statistic=0, drop=True)
    if time_dimension(element) is None:
        raise SpecificationError("A plot of bounds needs several horizons; summary() gives the numbers.")
    if single is not None:
        if set(single.core.dims) != set(bounds.dims):
            raise SpecificationError(f"compare needs the dimensions {element.dims}. Select the same labels in both.")
        labels = overlaid(element, single.core, "compare", "horizon")
        single = None if labels is None else single.under(labels)
    (panels, natural), cut = panels_of(element, ("horizon",)), False
    centre = "median" if "least_median" in bounds.get_index("statistic") else "mean"
    columns = natural if columns is None else check_count("columns", columns)
    styles: dict[str, Any] = {"mean": {"color": COLORS[1], "linewidth": 1.4}}
    styles["band"] = {"color": COLORS[1], "linewidth": 1.0, "linestyle": "--"}
    with grid(len(panels), columns, title=fixed_labels(element)) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes, strict=True):
            axes.set_title(panel_title(element, panel))
            x, own = time_axis(axes, element.get_index("horizon")), bounds.sel(panel)
            axes.plot(x, own.sel(statistic=[f"least_{centre}", f"greatest_{centre}"]).T, **styles["mean"])
            axes.plot(x, own.sel(statistic=["lower", "upper"]).T, **styles["band"])
            if single is not None and holds(single.core, panel):
                _band(axes, [single.bands[0].sel(panel)], 0, None, panel)
            else:
                axes.axhline(0, color="0.3", linewidth=0.6)
            cut |= _limit(axes, [core.sel(panel) for core in cores], [0.0])
        _label_bottom_row(all_axes, "horizon")
        keys = {f"range of {centre}s": styles["mean"], f"robust {percents([prob])} interval": styles["band"]}
        keys |= {} if single is None else {"uniform prior": _line(0)}
        note = " ".join([f"Unit: {unit}."] * bool(unit) + [_CUT] * cut)
        legend(figure, [Line2D([], [], **style) for style in keys.values()], list(keys), note)
    return figure


def _label_bottom_row(all_axes: list[Axes], text: str | None) -> None:
    for axes in all_axes[-all_axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        axes.set_xlabel(text or "")


def _line(layer: int) -> dict[str, Any]:
    return {"color": COLORS[layer % len(COLORS)], "linestyle": LINE_STYLES[layer % len(LINE_STYLES)], "linewidth": 1.6}


def _fill(layer: int) -> dict[str, Any]:
    round_, color = divmod(layer, len(COLORS))
    return {"facecolor": COLORS[color], "alpha": 0.9 * 0.6**round_, "linewidth": 0}


def _is_next(last: pd.Period | int, first: pd.Period | int) -> bool:
    """Whether no date lies between the two, or only a weekend."""
    if isinstance(last, pd.Period) and isinstance(first, pd.Period) and last.freqstr == "D" and first > last:
        return not np.busday_count(str(last + 1), str(first))
    return bool(last + 1 == first)


def _band(axes: Axes, bands: list[xr.DataArray], layer: int, observed: xr.DataArray | None, panel: Panel) -> None:
    """The bands of a forecast open from the last observation."""
    x = time_axis(axes, bands[0].get_index(bands[0].dims[1]))
    if observed is not None:
        past = observed.sel(panel)
        before = time_axis(axes, past.get_index("date"))
        axes.plot(before, past, color="0.15", linewidth=1.2)
        if not _overlaps(past, bands[0]) and _is_next(past.get_index("date")[-1], bands[0].get_index("date")[0]):
            x = np.concatenate([before[-1:], x])
            bands = [band.drop_vars("date").pad(date=(1, 0), constant_values=float(past[-1])) for band in bands]
    for band in bands:
        lower, upper = band.sel(statistic=["lower", "upper"]).to_numpy()
        axes.fill_between(x, lower, upper, color=_line(layer)["color"], alpha=0.2, linewidth=0)
    axes.plot(x, bands[0].sel(statistic="median"), **_line(layer))
    lowest, highest = axes.get_ylim()
    if layer == 0 and (bands[0].dims[1] == "horizon" or lowest <= 0 <= highest):
        axes.axhline(0, color="0.3", linewidth=0.6)


def _overlaps(observed: xr.DataArray, result: xr.DataArray) -> bool:
    return result.get_index("date")[0] in observed.get_index("date")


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


def _histogram(axes: Axes, values: np.ndarray, core: xr.DataArray, layer: int) -> None:
    """Whole numbers get a bar each. Otherwise half a percent of each tail is cut from view, or more if it is far."""
    whole = np.array_equal(values, values.round()) and np.ptp(values) <= 200
    lowest, highest = np.quantile(values, [0.005, 0.995])
    lowest, highest = view([core], (lowest, highest)) or (lowest, highest)
    edges = np.arange(values.min() - 0.5, values.max() + 1) if whole else np.linspace(lowest, highest, 41)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, alpha=0.3, color=_line(layer)["color"])
    outline: dict[str, Any] = _line(layer) | {"linewidth": 1.0}
    axes.stairs(heights, edges, **outline)
    if whole:
        time_axis(axes, pd.Index(values))
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("probability" if whole else "density")


def _intervals(
    element: xr.DataArray, layers: list[Layer], names: list[str], title: str, notes: list[str], wording: Wording
) -> Figure:
    if element.size > _MOST_ROWS:
        raise SpecificationError(
            f"That would be {element.size:,} rows; the most is {_MOST_ROWS}. Choose some with .sel(...)."
        )
    labels = itertools.product(*(element.get_index(dimension) for dimension in element.dims))
    rows = [dict(zip(map(str, element.dims), row, strict=True)) for row in labels]
    size = (6.0, (0.14 + 0.1 * len(layers)) * len(rows) + 0.8)
    with grid(1, size=size, title=title) as (figure, (axes,)):
        for layer, own in enumerate(one.bands for one in layers):
            aligned = [band.reindex_like(element).transpose("statistic", *element.dims) for band in own]
            y = np.arange(len(rows)) + 0.6 * ((layer + 0.5) / len(layers) - 0.5)
            for width, band in enumerate(aligned, start=1):
                median, lower, upper = band.to_numpy().reshape(len(band), -1)[:3]
                axes.hlines(y, lower, upper, color=_line(layer)["color"], linewidth=1.4 * width)
            axes.plot(median, y, "o", color=_line(layer)["color"], markersize=4.5)
        ticks, units = (
            [panel_title(element, row, ", ", wording) for row in rows],
            [wording.unit(element, row) for row in rows],
        )
        if len(set(units)) == 1:
            axes.set_xlabel(units[0])
        else:
            ticks = [f"{tick} ({unit})" if unit else tick for tick, unit in zip(ticks, units, strict=True)]
        axes.set_yticks(range(len(rows)), ticks, parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.axvline(0, color="0.3", linewidth=0.6)
        if limits := view([layer.core.reindex_like(element) for layer in layers], axes.get_xlim(), 0):
            axes.set_xlim(limits)
        keys = [Line2D([], [], color=_line(i)["color"], marker="o") for i in range(len(names))]
        legend(figure, keys, names, " ".join(notes + [_CUT] * bool(limits)))
    return figure
