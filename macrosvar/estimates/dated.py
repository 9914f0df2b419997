"""Responses at many dates: their plot by region, and the yearly panel of spillovers."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from macrosvar.errors import SpecificationError, check_choice, listing
from macrosvar.estimates import averages
from macrosvar.estimates.selection import labels_of, select
from macrosvar.estimates.summary import summarize
from macrosvar.estimates.units import described

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _one_shock_by_date(responses: xr.DataArray) -> xr.DataArray:
    """Responses by horizon, response and date, or an error that says how to get them."""
    dims = responses.dims
    if not {"horizon", "response", "date"} <= set(dims) or responses.get_index("date").inferred_type == "string":
        raise SpecificationError(
            'This needs responses by horizon, response and date, as from fit.identify(scheme, date="all").irf().'
        )
    if "shock" not in dims:
        return responses
    if responses.sizes["shock"] > 1:
        raise SpecificationError(f"Choose one of the shocks {listing(responses['shock'].values)} with sel().")
    return responses.isel(shock=0)


def plot_over_time(
    responses: xr.DataArray,
    series: str,
    regions: Mapping[str, averages.Members] | None,
    horizons: int | Iterable[int] | slice | None,
    countries: Iterable[str] | None,
    weights: Mapping[str, float] | pd.Series | None,
    prob: float,
    statistic: str,
) -> "Figure":
    """See `Estimate.plot_over_time`."""
    from macrosvar.plots.systems import over_time

    check_choice("statistic", statistic, ("median", "mean"))
    paths = _one_shock_by_date(responses)
    if horizons is not None:
        paths = select(paths, {"horizon": horizons if isinstance(horizons, Iterable | slice) else [horizons]})
    elif paths.sizes["horizon"] > 4:
        raise SpecificationError("Choose the horizons to draw, as in horizons=[1, 8].")
    labels = labels_of(paths, "response")
    known, rows = labels.part("country"), labels.positions({"series": series})
    shown = known if countries is None else [countries] if isinstance(countries, str) else list(countries)
    for country in shown:
        check_choice("country", country, dict.fromkeys(known))
    having = [known[row] for row in rows]
    groups = {"All countries" if any(known) else series: having} if regions is None else regions
    bands = (
        averages.mixed(paths, "response", *averages.regional(labels, groups, weights))
        if any(known) or regions
        else paths
    )
    centres = summarize(paths.isel(response=rows), prob).sel(statistic=statistic)
    band_labels = labels_of(bands, "response")
    names = [name for name in groups if not any(known) or (name, series) in band_labels]
    if not names:
        raise SpecificationError(f"No country of these regions has {series!r}.")

    groups_drawn = {}
    for name in names:
        own = select(bands, {"response": (name, series) if any(known) else series})
        listed = [groups[name]] if isinstance(groups[name], str) else groups[name]
        groups_drawn[name] = (
            summarize(own, prob),
            summarize(own, 0.5),
            {c: centres.isel(response=i) for i, c in enumerate(having) if c in listed and c in shown},
        )
    title = f"Response of {series} by date of the shock: {statistic}s and {100 * prob:.4g}% bands"
    return over_time(groups_drawn, title, described(paths.isel(response=rows)))


def spillover_panel(responses: xr.DataArray, horizon: int, statistic: str) -> pd.DataFrame:
    """See `Estimate.spillover_panel`."""
    check_choice("statistic", statistic, ("median", "mean"))
    draws = select(_one_shock_by_date(responses), {"horizon": horizon})
    labels, dates = labels_of(draws, "response"), draws.get_index("date")
    if not isinstance(dates, pd.PeriodIndex) or not any(labels.part("country")):
        raise SpecificationError("A yearly panel needs the responses of a Panel of countries with calendar dates.")
    columns = pd.MultiIndex.from_arrays([labels.part("country"), labels.part("series")], names=["country", "series"])
    sizes = abs(getattr(draws, statistic)("draw")).transpose("date", "response").to_numpy()
    yearly = pd.DataFrame(sizes, dates.year.rename("year"), columns).groupby("year").mean()
    return yearly.stack("country", future_stack=True).swaplevel().sort_index().rename_axis(columns=None)
