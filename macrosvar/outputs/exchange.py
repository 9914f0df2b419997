"""The nominal exchange rate and excess returns, from responses (Groshenny and Javed 2025, section 5.1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from macrosvar.errors import SpecificationError, check_choice, check_count, listing
from macrosvar.estimates.estimate import Estimate
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.requests import kept_horizons
from macrosvar.outputs.responses import irf
from macrosvar.structure.labels import Label


def periods_per_year(dates: pd.Index, stated: int | None) -> int:
    """As stated, or from yearly, quarterly or monthly dates."""
    if stated is not None:
        return check_count("periods_per_year", stated)
    periods = {"Y": 1, "Q": 4, "M": 12}.get(dates.freqstr[0]) if isinstance(dates, pd.PeriodIndex) else None
    if periods is None:
        raise SpecificationError("The data are not yearly, quarterly or monthly, so give periods_per_year.")
    return periods


def nominal_rate(paths: Sequence[Estimate], inflation_units: str, periods: int) -> Estimate:
    """From the real rate, home inflation and foreign inflation."""
    check_choice("inflation_units", inflation_units, ("annualized", "per_period"))
    real, inflation, foreign_inflation = (path.draws for path in paths)
    relative_prices = (inflation - foreign_inflation).cumsum("horizon")
    nominal = real + relative_prices / (periods if inflation_units == "annualized" else 1)
    return paths[0].with_draws(nominal.rename("nominal exchange rate"))


def excess_returns(paths: Sequence[Estimate], inflation_units: str, periods: int, currency: str) -> Estimate:
    """From the home and foreign rates and the paths of `nominal_rate`; one horizon shorter than they are."""
    check_choice("currency", currency, ("domestic", "foreign"))
    depreciation = nominal_rate(paths[2:], inflation_units, periods).draws.diff("horizon", label="lower")
    excess = (paths[0].draws - paths[1].draws).isel(horizon=slice(-1)) - periods * depreciation
    earned = excess if currency == "domestic" else -excess
    return paths[0].with_draws(earned.rename(f"excess return on the {currency} currency"))


def traced(found: Directions, horizon: int, names: Sequence[Label], options: Mapping[str, Any]) -> list[Estimate]:
    """The responses of some distinct variables, one estimate each."""
    if extra := set(options) - {"shocks", "dates", "size"}:
        raise SpecificationError(f"{listing(sorted(extra))} is not an argument here; shocks, dates and size are.")
    chosen = found.variables.take(found.variables.position(name) for name in names)
    paths = irf(
        found,
        kept_horizons(horizon, None),
        list(chosen),
        options.get("shocks"),
        options.get("dates"),
        options.get("size"),
        False,
    )
    return [paths.with_draws(paths.draws.isel(response=i, drop=True)) for i in range(len(names))]
