"""The paths of chains, beside their autocorrelations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from macrosvar.plots.style import COLORS, grid, legend


class Trace(NamedTuple):
    """One quantity: each chain's draws and autocorrelations, and a verdict on them."""

    name: str
    draws: Mapping[int, Float[np.ndarray, " draw"]]
    correlations: Mapping[int, Float[np.ndarray, " lag"]]
    verdict: str


def trace_plot(traces: Sequence[Trace], title: str) -> Figure:
    """A row for each quantity."""
    with grid(2 * len(traces), 2, (4.0, 1.7), title) as (figure, panels):
        panels[0].get_gridspec().set_width_ratios([3, 2])  # type: ignore[union-attr]
        for trace, path, memory in zip(traces, panels[::2], panels[1::2], strict=True):
            for chain, draws in trace.draws.items():
                path.plot(draws, color=COLORS[chain % len(COLORS)], linewidth=0.5, alpha=0.7)
            for chain, correlations in trace.correlations.items():
                memory.plot(correlations, color=COLORS[chain % len(COLORS)], linewidth=1.1)
            memory.axhline(0, color="0.3", linewidth=0.6)
            path.set(title=trace.name, xmargin=0)
            memory.set(title=trace.verdict, ylabel="autocorrelation", ylim=(min(memory.get_ylim()[0], -0.1), 1.05))
        panels[-2].set_xlabel("draw of the chain")
        panels[-1].set_xlabel("lag")
        chains = list(traces[0].draws)
        keys = [Line2D([], [], color=COLORS[chain % len(COLORS)]) for chain in chains]
        legend(figure, keys, [f"chain {chain}" for chain in chains])
    return figure
