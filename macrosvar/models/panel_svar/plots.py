"""Prior against posterior, for each parameter."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

from macrosvar.plots.style import COLORS, LINE_STYLES, grid, legend
from macrosvar.results.fit import Fit

_MOST_COLUMNS = 6


def plot_priors(
    fit: Fit, parameters: Sequence[str], countries: Sequence[str | None], others: Mapping[str, Fit]
) -> Figure:
    """Each panel spans the middle 98% of the posterior and the middle 90% of the prior."""
    panels = list(itertools.product(countries, parameters))
    columns = len(parameters) if len(countries) > 1 and len(parameters) > 1 else None
    handles: dict[str, Artist] = {}
    size = (1.7, 1.3) if len(parameters) > _MOST_COLUMNS else (2.4, 1.6)
    with grid(len(panels), columns, size) as (figure, all_axes):
        for (country, name), axes in zip(panels, all_axes, strict=True):
            curve = fit.constant_data.sel(parameter=name)
            x, density = curve["prior_values"].to_numpy(), curve["prior_density"].to_numpy()
            own = _draws(fit, name, country)
            prior_ends = np.interp([0.05, 0.95], cumulative_trapezoid(density, x, initial=0), x)
            ends = np.concatenate([prior_ends, np.quantile(own, [0.01, 0.99])])
            handles["posterior"] = axes.stairs(*_histogram(own), fill=True, alpha=0.5, color=COLORS[0])
            shown = np.linspace(ends.min(), ends.max(), 200)
            (handles["prior"],) = axes.plot(shown, np.interp(shown, x, density, 0, 0), color=COLORS[1], linewidth=1.3)
            for layer, (label, other) in enumerate(others.items(), start=2):
                if len(values := _draws(other, name, country)):
                    style: dict[str, Any] = {
                        "color": COLORS[layer % len(COLORS)],
                        "linestyle": LINE_STYLES[(layer - 2) % 4],
                    }
                    handles[label] = axes.stairs(*_histogram(values), **style)
            axes.set(title=name if country is None else f"{name}, {country}", xlim=shown[[0, -1]], yticks=[])
            axes.set_ylim(bottom=0)
        legend(figure, list(handles.values()), list(handles))
    return figure


def _draws(fit: Fit, name: str, country: str | None) -> Float[np.ndarray, " draw"]:
    """No draws if the fit lacks the parameter or the country."""
    if name not in fit.posterior:
        return np.zeros(0)
    draws = fit[name].draws
    if "country" in draws.dims:
        draws = draws.isel(country=draws["country"].to_numpy() == country)
    return draws.to_numpy().ravel()


def _histogram(values: Float[np.ndarray, " draw"]) -> tuple[Float[np.ndarray, " bin"], Float[np.ndarray, " edge"]]:
    edges = np.histogram_bin_edges(values, 30, tuple(np.quantile(values, [0.005, 0.995])))
    return np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges
