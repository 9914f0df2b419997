"""The figures of a whole system: connectedness, roots, and responses over the dates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.figure import Figure

from macrosvar.plots.outliers import view
from macrosvar.plots.style import COLORS, grid, legend, line_style, time_axis

_MOST_WRITTEN, _MOST_NAMED = 12, 60


def connectedness_map(means: xr.DataArray, draws: xr.DataArray) -> Figure:
    """Mean shares in percent as a heat map, beside the draws of net connectedness."""
    names, count = list(means.get_index("response")), len(means)
    between = np.where(np.eye(count, dtype=bool), np.nan, means)
    lower, upper = np.quantile(draws, [0.16, 0.84], axis=0)
    side, title = float(np.clip(0.2 * count + 2, 3.6, 10)), f"Total connectedness {np.nansum(between) / count:.0f}%"
    with grid(2, 2, (side, side), title) as (figure, (heat, bars)):
        heat.get_gridspec().set_width_ratios([2, 1])  # type: ignore[union-attr]
        image = heat.imshow(between, cmap="Blues", vmin=0, aspect="auto")
        figure.colorbar(image, ax=heat, shrink=0.7)
        for (row, column), value in np.ndenumerate(means.to_numpy()) if count <= _MOST_WRITTEN else ():
            dark = between[row, column] > 0.6 * np.nanmax(between)
            heat.text(column, row, f"{value:.0f}", ha="center", va="center", color="white" if dark else "0.2")
        ticks = range(0, count, -(-count // _MOST_NAMED))
        heat.set_xticks(ticks, [names[i] for i in ticks], rotation=90, parse_math=False)
        heat.set(title="Mean share of variance, percent", xlabel="from", ylabel="to")
        bars.barh(range(count), draws.mean("draw"), color=COLORS[0], alpha=0.5)
        bars.hlines(range(count), lower, upper, color=COLORS[0])
        bars.axvline(0, color="0.3", linewidth=0.6)
        bars.set(title="Net, percent; 68% intervals", ylim=heat.get_ylim())
        for axes in (heat, bars):
            axes.set_yticks(ticks, [names[i] for i in ticks], parse_math=False)
    return figure


def largest_roots(roots: Float[np.ndarray, "draw *date"], share: float | pd.Series, limit: float) -> Figure:
    """The share of unstable draws over the dates, or else a histogram of the roots."""
    with grid(1) as (figure, (axes,)):
        if isinstance(share, pd.Series):
            axes.plot(time_axis(axes, share.index), share.to_numpy(), color=COLORS[0])
            axes.set(ylim=(-0.02, 1.02), title=f"Share of draws with a root of {limit:g} or more")
        else:
            axes.hist(np.minimum(roots, 1.5 * limit), bins=50, color=COLORS[0])
            axes.axvline(limit, color=COLORS[1], linestyle="--")
            label = "Largest root" + f" (capped at {1.5 * limit:.3g})" * bool(roots.max() > 1.5 * limit)
            axes.set(xlabel=label, ylabel="Draws", title=f"{share:.1%} of draws at {limit:g} or more")
    return figure


def over_time(
    groups: Mapping[str, tuple[xr.DataArray, xr.DataArray, Mapping[str, xr.DataArray]]], title: str, unit: str | None
) -> Figure:
    """A row for each horizon and a column for each group, which has a band, a 50% band and a line for each member."""
    kept = next(iter(groups.values()))[0].get_index("horizon")
    cut = False
    with grid(len(kept) * len(groups), len(groups), (3.4, 2.7), title) as (figure, panels):
        for column, (name, (band, core, lines)) in enumerate(groups.items()):
            for row, horizon in enumerate(kept):
                axes = panels[row * len(groups) + column]
                x = time_axis(axes, band.get_index("date"))
                axes.fill_between(x, *band.sel(horizon=horizon, statistic=["lower", "upper"]), color="0.85")
                axes.axhline(0, color="0.3", linewidth=0.6)
                for j, (country, line) in enumerate(lines.items()):
                    axes.plot(x, line.sel(horizon=horizon), label=country, linewidth=1.1, **line_style(j))
                axes.set_title(f"{name}, horizon {horizon}")
                held = [
                    float(end) for line in lines.values() for end in np.percentile(line.sel(horizon=horizon), [0, 100])
                ]
                if limits := view([core.sel(horizon=horizon)], axes.get_ylim(), 0, *held):
                    axes.set_ylim(limits)
                    cut = True
            if any(lines):
                columns = 4 if len(groups) > 1 else 7
                axes.legend(
                    loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=columns, columnspacing=0.8, fontsize=8
                )
        if note := f"Unit: {unit}. " * bool(unit) + "Outlying draws carry some bands out of view." * cut:
            legend(figure, [], [], note)
    return figure
