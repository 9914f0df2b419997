"""A result seen chain by chain: its table of convergence and its trace plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import SpecificationError
from macrosvar.estimates.diagnostics import COLUMNS, autocovariances, by_chain, convergence
from macrosvar.estimates.summary import as_frame
from macrosvar.structure.origin import Origin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRACES, _LAGS = 8, 50


def diagnostics(draws: xr.DataArray, origin: Origin) -> xr.DataArray:
    """The draws with their first dimension replaced by `COLUMNS`."""
    element = draws.isel(draw=0, drop=True)
    if origin.is_dated:
        dated = [diagnostics(draws.isel(date=i), origin.at(i)).to_numpy() for i in range(draws.sizes["date"])]
        values = np.stack(dated, axis=draws.get_axis_num("date"))
    else:
        values = convergence(draws.to_numpy().reshape(len(draws), -1), origin).reshape(3, *element.shape)
    return xr.DataArray(values, {"statistic": COLUMNS, **element.coords}, ("statistic", *element.dims), draws.name)


def plot_traces(draws: xr.DataArray, origin: Origin, title: str | None) -> "Figure":
    """All the elements, or of many those with the highest R-hat."""
    from macrosvar.plots.panels import fixed_labels, panel_title
    from macrosvar.plots.traces import Trace, trace_plot

    if len(origin.strands) > 1:
        raise SpecificationError("This result combines several fits, each with its own chains. Trace each part.")
    table: pd.DataFrame = as_frame(diagnostics(draws, origin))
    element, shown = draws.isel(draw=0, drop=True), np.arange(len(table))
    title = title or fixed_labels(element)
    if len(table) > _MOST_TRACES:
        shown = np.argsort(-table["r_hat"].to_numpy(), kind="stable")[:_MOST_TRACES]
        title += f" (the {_MOST_TRACES} of {len(table):,} with the highest R-hat)"
    traces = []
    for flat in shown:
        place = dict(zip(map(str, element.dims), map(int, np.unravel_index(flat, element.shape)), strict=True))
        values, own = draws.isel(place).to_numpy().astype(float), origin.at(place.get("date", 0))
        chains = by_chain(own.strands[0]) if own.strands else {0: np.arange(len(values))}
        paths = {chain: values[rows] for chain, rows in chains.items() if len(rows)}
        r_hat, bulk, tail = table.iloc[flat]
        varies = not np.isnan(r_hat)
        traces.append(
            Trace(
                panel_title(element, {name: element.get_index(name)[i] for name, i in place.items()}, ", "),
                paths,
                {chain: _correlations(path) for chain, path in paths.items() if varies and np.ptp(path) > 0},
                f"R-hat {r_hat:.3f}, ESS {bulk:,.0f} (tail {tail:,.0f})" if varies else "constant, or too few draws",
            )
        )
    return trace_plot(traces, title)


def _correlations(path: Float[np.ndarray, " draw"]) -> Float[np.ndarray, " lag"]:
    covariances = autocovariances(path[None, None])[0, : min(_LAGS, len(path) // 2) + 1]
    return np.asarray(covariances / covariances[0])
