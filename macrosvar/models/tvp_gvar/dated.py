"""Responses at many dates: their plot by region, and the yearly panel of spillovers."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from macrosvar.data import figures
from macrosvar.errors import SpecificationError, check_choice, listing
from macrosvar.results.estimate import Estimate
from macrosvar.results.selection import labels_of
from macrosvar.results.shocks import Shocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _one_shock_by_date(responses: Estimate) -> Estimate:
    """Responses by horizon, response and date, or an error that says how to get them."""
    dims = responses.draws.dims if isinstance(responses, Estimate) else ()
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
    regions: Mapping[str, Any] | None = None,
    *,
    horizons: int | Iterable[int] | None = None,
    countries: Iterable[str] | None = None,
    weights: Mapping[str, float] | pd.Series | None = None,
    prob: float = 0.5,
    statistic: str = "median",
) -> "Figure":
    """Draw one series' responses over the dates of the shock, with a row for each horizon and a column for each region.

    Each country has a line, and the band is the posterior of its region's average, as in Figures 1 to 4 of Crespo
    Cuaresma, Doppelhofer, Feldkircher and Huber.

    Parameters
    ----------
    responses
        To one shock, at several dates.
    regions, weights
        As in `Estimate.average`. By default all countries are one region, with equal weights.
    horizons
        By default all that ``responses`` has, if those are at most four.
    countries
        Those that get a line; by default all. The others still count in the band.
    statistic
        The lines' ``"median"``, or the paper's ``"mean"``, which a few explosive draws can swamp.
    """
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
                    turn, colour = divmod(j, len(figures.COLORS))
                    style: dict[str, Any] = {
                        "color": figures.COLORS[colour],
                        "linestyle": figures.LINE_STYLES[turn % 4],
                    }
                    axes.plot(x, centres.isel(response=i).sel(horizon=horizon), label=country, linewidth=1.1, **style)
                axes.set_title(f"{name}, horizon {horizon}")
            if members and any(known):
                columns = 4 if len(names) > 1 else 7
                axes.legend(
                    loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=columns, columnspacing=0.8, fontsize=8
                )
    return figure


def spillover_panel(
    responses: Shocks | Estimate, horizon: int = 8, *, size: float = 1.0, statistic: str = "median"
) -> pd.DataFrame:
    """Absolute cumulative responses, averaged by year: the left side of the paper's second stage, for `BMA`.

    Rows are ``(country, year)`` and columns are series, with NaN where a country lacks one. A year that is only
    partly covered is the average of its dates.

    Parameters
    ----------
    responses
        One shock identified at several dates, whose responses are then summed over horizons 0 to ``horizon``; or
        responses from ``irf(cumulative=...)``, which are taken at ``horizon`` as they are.
    size
        For a `Shocks`: the impact on the shock's own variable.
    statistic
        The posterior ``"median"`` or ``"mean"``, of which the absolute value is taken at each date.
    """
    check_choice("statistic", statistic, ("median", "mean"))
    if isinstance(responses, Shocks):
        if len(responses.names) > 1:
            raise SpecificationError("Identify one shock only, as with Cholesky(block=..., shocks=[...]).")
        responses = responses.irf(horizons=horizon, size=size, cumulative=True)
    draws = _one_shock_by_date(responses).sel(horizon=horizon).draws
    labels, dates = labels_of(draws, "response"), draws.get_index("date")
    if not isinstance(dates, pd.PeriodIndex) or not any(labels.part("country")):
        raise SpecificationError("A yearly panel needs the responses of a Panel of countries with calendar dates.")
    columns = pd.MultiIndex.from_arrays([labels.part("country"), labels.part("series")], names=["country", "series"])
    sizes = abs(getattr(draws, statistic)("draw")).transpose("date", "response").to_numpy()
    yearly = pd.DataFrame(sizes, dates.year.rename("year"), columns).groupby("year").mean()
    return yearly.stack("country", future_stack=True).swaplevel().sort_index().rename_axis(columns=None)
