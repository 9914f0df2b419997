"""Histograms of replicated statistics, beside the data's."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from macrosvar.plots.style import COLORS, grid, legend


def replication_plot(found: Mapping[tuple[str, str], tuple[float, Float[np.ndarray, " draw"]]], title: str) -> Figure:
    """A row for each series and a column for each statistic, from the data's value and the replications'."""
    columns = len({statistic for _, statistic in found})
    with grid(len(found), columns, (2.3, 1.6), title) as (figure, panels):
        for i, (axes, ((series, statistic), (actual, values))) in enumerate(zip(panels, found.items(), strict=True)):
            finite = values[np.isfinite(values)]
            if finite.size:
                low, first, third, high = np.quantile(finite, [0.005, 0.25, 0.75, 0.995])
                ends = max(low, first - 5 * (third - first)), min(high, third + 5 * (third - first))
                axes.hist(finite, 30, range=ends, color=COLORS[0], alpha=0.55)
            axes.axvline(actual, color=COLORS[1], linewidth=1.6)
            axes.set(yticks=[], xlabel=f"p = {(values >= actual).mean():.2f}")
            axes.set(title=statistic if i < columns else "", ylabel="" if i % columns else series)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.spines["left"].set_visible(False)
        keys = [Patch(color=COLORS[0], alpha=0.55), Line2D([], [], color=COLORS[1])]
        legend(figure, keys, ["replications, less their far tails", "data; p is the share above"])
    return figure
