"""Responses at many dates: their plot by region, and the yearly panel of spillovers."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from macrosvar.errors import SpecificationError, check_choice, listing
from macrosvar.results.estimate import Estimate
from macrosvar.results.selection import labels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _one_shock_by_date(responses: Estimate) -> Estimate:
    """Responses by horizon, response and date, or an error that says how to get them."""
    dims = responses.draws.dims
    if not {"horizon", "response", "date"} <= set(dims) or responses.draws.get_index("date").inferred_type == "string":
        raise SpecificationError(
            'This needs responses by horizon, response and date, as from fit.identify(scheme, date="all").irf().'
        )
    if "shock" not in dims:
        return responses
    if responses.draws.sizes["shock"] > 1:
        raise SpecificationError(f"Choose one of the shocks {listing(responses.draws['shock'].values)} with sel().")
    return Estimate(responses.draws.isel(shock=0))


def plot_over_time(
    responses: Estimate,
    series: str,
    regions: Mapping[str, Any] | None,
    horizons: int | Iterable[int] | None,
    countries: Iterable[str] | None,
    weights: Mapping[str, float] | pd.Series | None,
    prob: float,
    statistic: str,
) -> "Figure":
    """See `Estimate.plot_over_time`."""
    from macrosvar.data import figures

    check_choice("statistic", statistic, ("median", "mean"))
    paths = _one_shock_by_date(responses)
    if horizons is not None:
        paths = paths.sel(horizon=list(horizons) if isinstance(horizons, Iterable) else [horizons])
    elif paths.draws.sizes["horizon"] > 4:
        raise SpecificationError("Choose the horizons to draw, as in horizons=[1, 8].")
    labels = labels_of(paths.draws, "response")
    known, rows = labels.part("country"), labels.positions({"series": series})
    shown = known if countries is None else [countries] if isinstance(countries, str) else list(countries)
    for country in shown:
        check_choice("country", country, dict.fromkeys(known))
    having = [known[row] for row in rows]
    groups = {"All countries" if any(known) else series: having} if regions is None else regions
    bands = paths.average(groups, weights) if any(known) or regions else paths
    centres = Estimate(paths.draws.isel(response=rows))._statistics(prob).sel(statistic=statistic)
    band_labels = labels_of(bands.draws, "response")
    names = [name for name in groups if not any(known) or (name, series) in band_labels]
    if not names:
        raise SpecificationError(f"No country of these regions has {series!r}.")

    kept = paths.draws.get_index("horizon")
    title = f"Response of {series} by date of the shock: {statistic}s and {prob:.0%} bands"
    with figures.grid(len(kept) * len(names), len(names), (3.4, 2.7), title) as (figure, panels):
        for column, name in enumerate(names):
            band = bands.sel(response=(name, series) if any(known) else series)._statistics(prob)
            listed = [groups[name]] if isinstance(groups[name], str) else groups[name]
            members = [(i, c) for i, c in enumerate(having) if c in listed and c in shown]
            for row, horizon in enumerate(kept):
                axes = panels[row * len(names) + column]
                x = figures.time_axis(axes, paths.draws.get_index("date"))
                axes.fill_between(x, *band.sel(horizon=horizon, statistic=["lower", "upper"]), color="0.85")
                axes.axhline(0, color="0.3", linewidth=0.6)
                for j, (i, country) in enumerate(members):
                    style = figures.line_style(j)
                    axes.plot(x, centres.isel(response=i).sel(horizon=horizon), label=country, linewidth=1.1, **style)
                axes.set_title(f"{name}, horizon {horizon}")
            if members and any(known):
                columns = 4 if len(names) > 1 else 7
                axes.legend(
                    loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=columns, columnspacing=0.8, fontsize=8
                )
    return figure


def spillover_panel(responses: Estimate, horizon: int, statistic: str) -> pd.DataFrame:
    """See `Estimate.spillover_panel`."""
    check_choice("statistic", statistic, ("median", "mean"))
    draws = _one_shock_by_date(responses).sel(horizon=horizon).draws
    labels, dates = labels_of(draws, "response"), draws.get_index("date")
    if not isinstance(dates, pd.PeriodIndex) or not any(labels.part("country")):
        raise SpecificationError("A yearly panel needs the responses of a Panel of countries with calendar dates.")
    columns = pd.MultiIndex.from_arrays([labels.part("country"), labels.part("series")], names=["country", "series"])
    sizes = abs(getattr(draws, statistic)("draw")).transpose("date", "response").to_numpy()
    yearly = pd.DataFrame(sizes, dates.year.rename("year"), columns).groupby("year").mean()
    return yearly.stack("country", future_stack=True).swaplevel().sort_index().rename_axis(columns=None)
