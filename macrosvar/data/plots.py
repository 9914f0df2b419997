"""Pictures of a panel and of a weight matrix."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macrosvar.data.spread import GLOBAL
from macrosvar.errors import SpecificationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHARTS, _MOST_NAMED = 48, 10


def _text(label: object) -> str:
    """A label that Matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def plot_panel(frame: pd.DataFrame, simulated: bool) -> "Figure":
    """A chart for each series. Up to ten countries are named; more are drawn in grey around their median."""
    import matplotlib.pyplot as plt

    charts = list(dict.fromkeys((country == GLOBAL, series) for country, series in frame.columns))
    if len(charts) > _MOST_CHARTS:
        raise SpecificationError(f"{len(charts)} series are too many for one figure. Choose some with series=.")
    countries = [country for country in frame.columns.unique("country") if country != GLOBAL]
    named = len(countries) <= _MOST_NAMED
    columns = len(charts) if len(charts) < 4 else 2 if len(charts) == 4 else 3
    rows = math.ceil(len(charts) / columns)
    figure = plt.figure(figsize=(max(6.4, 4.0 * columns), 2.5 * rows + 0.9), layout="constrained")
    dates = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    legend = {}
    for position, (is_global, series) in enumerate(charts, 1):
        axes = figure.add_subplot(rows, columns, position)
        lines = frame.xs(series, axis=1, level="series")
        lines = lines.loc[:, (lines.columns == GLOBAL) == is_global]
        if is_global:
            axes.plot(dates, lines.to_numpy(), color="black", linewidth=1.2)
        elif named:
            for country, values in lines.items():
                (legend[country],) = axes.plot(dates, values, color=f"C{countries.index(country)}", linewidth=1.2)
        else:
            legend["each country"] = axes.plot(dates, lines.to_numpy(), color="0.6", linewidth=0.6, alpha=0.7)[0]
            (legend["median"],) = axes.plot(dates, lines.median(axis=1), color="C0", linewidth=1.8)
        note = " (global)" if is_global else "" if named else f" ({lines.shape[1]} of {len(countries)} countries)"
        axes.set_title(_text(series) + note, fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0)
        if isinstance(dates, pd.DatetimeIndex):
            from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

            locator = AutoDateLocator(minticks=3, maxticks=7)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    if legend:
        figure.legend(
            legend.values(),
            map(_text, legend),
            loc="outside lower center",
            ncols=min(len(legend), 2 + 3 * columns),
            frameon=False,
        )
    if simulated:
        figure.suptitle("Simulated data")
    return figure


def plot_weights(matrix: pd.DataFrame, title: str) -> "Figure":
    """A heat map with a row for each home country. Small matrices show their numbers."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import PowerNorm

    count, values = len(matrix), matrix.to_numpy()
    side = min(12.0, max(5.0, 2 + 0.2 * count))
    figure, axes = plt.subplots(figsize=(side + 1.2, side), layout="constrained")
    # The square root keeps the many small weights visible beside the few large ones.
    image = axes.imshow(values, cmap="Blues", norm=PowerNorm(0.5, vmin=0, vmax=values.max() or 1))
    ticks = np.arange(0, count, math.ceil(count / 60))
    labels = [_text(label) for label in matrix.index[ticks]]
    upright = count > 12 or max(map(len, labels)) > 4
    axes.set_xticks(ticks, labels, rotation=90 * upright, fontsize="small")
    axes.set_yticks(ticks, labels, fontsize="small")
    axes.set(xlabel="Partner", ylabel="Home country", title=_text(title))
    if count <= 12:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0.4 * values.max() else "black"
            axes.text(
                column,
                row,
                f"{value:.2f}" * (row != column),
                ha="center",
                va="center",
                color=colour,
                fontsize="x-small",
            )
    figure.colorbar(image, ax=axes, shrink=0.7, label="Share of the home country's row")
    return figure
