"""Pictures of a panel and of a weight matrix."""

import math

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from macrosvar.errors import SpecificationError
from macrosvar.plots.style import COLORS, grid, legend, time_axis

_MOST_CHARTS, _MOST_TICKS, _MOST_WRITTEN = 48, 60, 12


def plot_panel(frame: pd.DataFrame, world: str, simulated: bool) -> Figure:
    """A chart for each series; ``world`` is the country of global ones.

    Countries are named while the colours last; more are grey around their median.
    """
    charts = list(dict.fromkeys((country == world, series) for country, series in frame.columns))
    if len(charts) > _MOST_CHARTS:
        raise SpecificationError(f"{len(charts)} series are too many for one figure. Choose some with series=.")
    countries = [country for country in frame.columns.unique("country") if country != world]
    named, keys = len(countries) <= len(COLORS), {}
    with grid(len(charts), size=(3.6, 2.4), title="Simulated data" if simulated else None) as (figure, panels):
        for axes, (is_global, series) in zip(panels, charts, strict=True):
            dates, lines = time_axis(axes, frame.index), frame.xs(series, axis=1, level="series")
            lines = lines.loc[:, (lines.columns == world) == is_global]
            if is_global:
                axes.plot(dates, lines.to_numpy(), color="black", linewidth=1.2)
            elif named:
                for country, values in lines.items():
                    (keys[country],) = axes.plot(dates, values, color=COLORS[countries.index(country)], linewidth=1.2)
            else:
                keys["each country"] = axes.plot(dates, lines.to_numpy(), color="0.6", linewidth=0.6, alpha=0.7)[0]
                (keys["median"],) = axes.plot(dates, lines.median(axis=1), color=COLORS[0], linewidth=1.8)
            note = " (global)" if is_global else "" if named else f" ({lines.shape[1]} of {len(countries)} countries)"
            axes.set_title(series + note)
        if keys:
            legend(figure, list(keys.values()), list(keys))
    return figure


def plot_weights(matrix: pd.DataFrame, title: str) -> Figure:
    """A heat map with a row for each home country. Small matrices show their numbers."""
    count, values = len(matrix), matrix.to_numpy()
    side = min(12.0, max(4.5, 2 + 0.2 * count))
    with grid(1, size=(side + 1.2, side)) as (figure, (axes,)):
        # The square root keeps the many small weights visible beside the few large ones.
        image = axes.imshow(values, cmap="Blues", norm=PowerNorm(0.5, vmin=0, vmax=values.max() or 1))
        ticks = np.arange(0, count, math.ceil(count / _MOST_TICKS))
        labels = list(matrix.index[ticks])
        upright = count > _MOST_WRITTEN or max(map(len, labels)) > 4
        axes.set_xticks(ticks, labels, rotation=90 * upright, parse_math=False)
        axes.set_yticks(ticks, labels, parse_math=False)
        axes.set(xlabel="Partner", ylabel="Home country", title=title)
        for (row, column), value in np.ndenumerate(values) if count <= _MOST_WRITTEN else ():
            color = "white" if value > 0.4 * values.max() else "black"
            axes.text(column, row, f"{value:.2f}" * (row != column), ha="center", va="center", color=color, size=7)
        figure.colorbar(image, ax=axes, shrink=0.7, label="Share of the home country's row")
    return figure
