"""Pictures of the weights' posterior, of a network, and of the networks' similarity and change."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch

from macrosvar.plots.style import COLORS, grid, legend, line_style, time_axis

_MOST_NAMED, _MOST_LINES = 60, 8


def plot_weights(gamma: xr.DataArray, title: str) -> Figure:
    """A histogram for each network. Draws that leave it out, or hold it alone, get bars of their own."""
    edges, names = np.linspace(0, 1, 41), gamma["network"].to_numpy()
    with grid(len(names), title=title) as (figure, panels):
        for axes, name, values in zip(panels, names, gamma.to_numpy().T, strict=True):
            inside = values[(values > 0) & (values < 1)]
            axes.stairs(np.histogram(inside, edges)[0] / len(values), edges, fill=True, color=COLORS[0], alpha=0.7)
            axes.bar([-0.02, 1.02], [(values == 0).mean(), (values == 1).mean()], 0.025, color=COLORS[1])
            axes.set(title=f"{name}\nmean {values.mean():.2f}", xlim=(-0.05, 1.05), xlabel="weight")
            if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                axes.set_ylabel("probability")
        if np.isin(gamma, (0, 1)).any():
            handles = [Patch(color=COLORS[0], alpha=0.7), Patch(color=COLORS[1])]
            legend(figure, handles, ["mixed with others", "left out (0) or alone (1)"])
    return figure


def plot_network(matrix: Float[np.ndarray, "unit partner"], units: Sequence[str], links: int, title: str) -> Figure:
    """Units on a circle, sized by their weight in others' rows, with an arrow from partner to affected unit."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(units)) / len(units)
    places, influence = np.stack([np.cos(angles), np.sin(angles)], axis=1), matrix.sum(axis=0)
    areas = min(1, 25 / len(units)) * (15 + 400 * influence / (influence.max() or 1))
    strongest = [flat for flat in np.argsort(matrix, axis=None)[-links:] if matrix.flat[flat] > 0]
    with grid(1, size=(6.2, 6.2), title=title) as (figure, (axes,)):
        for unit, partner in zip(*np.unravel_index(np.array(strongest, int), matrix.shape), strict=True):
            strength = matrix[unit, partner] / matrix.max()
            arrow = FancyArrowPatch(
                places[partner],
                places[unit],
                arrowstyle="-|>",
                connectionstyle="arc3,rad=0.12",
                mutation_scale=7 + 7 * strength,
                shrinkB=np.sqrt(areas[unit]) / 2 + 1,
                linewidth=0.3 + 3 * strength,
                alpha=0.3 + 0.6 * strength,
                color=COLORS[0],
            )
            axes.add_patch(arrow)
        axes.scatter(places[:, 0], places[:, 1], s=areas, c=COLORS[4], edgecolors="white", zorder=3)
        for unit in np.argsort(-influence)[:_MOST_NAMED]:
            outward = np.degrees(angles[unit]) + 180 * (places[unit, 0] < -1e-9)
            side = "right" if places[unit, 0] < -1e-9 else "left"
            x, y = 1.08 * places[unit]
            axes.text(x, y, units[unit], rotation=outward, rotation_mode="anchor", ha=side, va="center")
        axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
        axes.set_axis_off()
        figure.supxlabel(
            f"The {len(strongest)} strongest links; the widest has a weight of {matrix.max():.2f}.\n"
            "An arrow points at the unit that is affected. A circle's area grows with the unit's weight for others.",
            fontsize=8,
        )
    return figure


def plot_evolution(matrices: xr.DataArray, title: str) -> Figure:
    """A panel for each network, with each unit's mean weight in the others' rows by year."""
    influence = matrices.sum("unit") / (matrices.sizes["unit"] - 1)
    named = np.argsort(-influence.max(["network", "year"]).to_numpy())[:_MOST_LINES]
    with grid(len(matrices), size=(3.3, 2.4), title=title) as (figure, panels):
        for axes, own in zip(panels, influence, strict=True):
            years, values = time_axis(axes, own.get_index("year")), own.to_numpy()
            marker = "o" if len(years) == 1 else ""
            others = axes.plot(years, values, color="0.8", linewidth=0.7, marker=marker)
            lines = [axes.plot(years, values[:, j], marker=marker, **line_style(i))[0] for i, j in enumerate(named)]
            axes.set(title=own["network"].item(), ylim=(0, 1.05 * float(influence.max())))
        names = [*influence["partner"].values[named].tolist(), *["others"] * (len(others) > len(named))]
        legend(figure, [*lines, others[0]][: len(names)], names, "A unit's mean weight in the other units' rows.")
    return figure


def plot_similarity_by_year(correlations: xr.DataArray, title: str) -> Figure:
    """A line for each pair of networks."""
    names = correlations["network"].values.tolist()
    pairs = [(i, j) for i, j in itertools.combinations(range(len(names)), 2) if correlations[:, i, j].notnull().any()]
    with grid(1, size=(6.6, 3.4), title=title) as (figure, (axes,)):
        years = time_axis(axes, correlations.get_index("year"))
        lines = [
            axes.plot(years, correlations[:, i, j], marker=".", **line_style(number))[0]
            for number, (i, j) in enumerate(pairs)
        ]
        axes.set_ylabel("correlation")
        legend(figure, lines, [f"{names[i]} and {names[j]}" for i, j in pairs])
    return figure


def plot_similarity(correlations: pd.DataFrame, title: str) -> Figure:
    """A heat map with the numbers written in."""
    side = 3.2 + 0.45 * len(correlations)
    with grid(1, size=(side + 1.0, side - 0.8), title=title) as (figure, (axes,)):
        image = axes.imshow(correlations.to_numpy(), cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
        for (row, column), value in np.ndenumerate(correlations.to_numpy()):
            text = "n/a" if np.isnan(value) else f"{value:.2f}"
            axes.text(column, row, text, ha="center", va="center", color="white" if abs(value) > 0.6 else "black")
        ticks, names = range(len(correlations)), list(correlations.index)
        axes.set_xticks(ticks, names, rotation=30, ha="right", parse_math=False)
        axes.set_yticks(ticks, names, parse_math=False)
        axes.spines[:].set_visible(False)
        figure.colorbar(image, ax=axes, shrink=0.8)
    return figure
