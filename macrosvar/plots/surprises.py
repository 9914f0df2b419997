"""Central banks' surprises in interest rates and share prices: over time, and against each other."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from macrosvar.plots.style import COLORS, grid, legend, time_axis


def surprises_plot(banks: Mapping[str, pd.DataFrame]) -> Figure:
    """A row for each bank, from a table of its rate surprise, its stock surprise and its interest rate.

    Each quadrant of the scatter has the count of its dates. A date with a zero or missing surprise is in none.
    """
    with grid(3 * len(banks), 3, (3.6, 2.9)) as (figure, panels):
        for row, (bank, table) in enumerate(banks.items()):
            (level, paths, scatter), (rate, stock, interest) = panels[3 * row : 3 * row + 3], table.T.to_numpy()
            level.plot(time_axis(level, table.index), interest, color="0.2", linewidth=1.2)
            level.set(title=f"{bank}: interest rate", ylabel=table.columns[2])
            dates, standard = time_axis(paths, table.index), ((table - table.mean()) / table.std()).to_numpy()
            lines = [paths.plot(dates, standard[:, i], color=COLORS[i], linewidth=0.8)[0] for i in range(2)]
            paths.set(title=f"{bank}: surprises", ylabel="standard deviations")
            scatter.scatter(rate, stock, 9, "0.2", alpha=0.6, linewidths=0)
            scatter.axhline(0, color="0.6", linewidth=0.6)
            scatter.axvline(0, color="0.6", linewidth=0.6)
            for x, y in ((-1, 1), (1, 1), (-1, -1), (1, -1)):
                words = f"{'information' if x == y else 'policy'} ({((x * rate > 0) & (y * stock > 0)).sum()})"
                side, end = "right" if x > 0 else "left", "top" if y > 0 else "bottom"
                scatter.text(
                    0.5 + 0.48 * x, 0.5 + 0.48 * y, words, transform=scatter.transAxes, size=8, ha=side, va=end
                )
            across, up = 1.25 * table.abs().max().iloc[:2]
            scatter.set(xlim=(-across, across), ylim=(-up, up), xlabel=table.columns[0], ylabel=table.columns[1])
            scatter.set_title(f"{bank}: how they move together")
        legend(figure, lines, ["rate surprise", "stock surprise"])
    return figure
