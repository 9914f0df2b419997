"""The nominal exchange rate and excess returns, from responses (Groshenny and Javed 2025, section 5.1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from macrosvar.data.calendars import PER_YEAR, frequency_of
from macrosvar.errors import SpecificationError, check_choice, check_count, listing
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.units import OWN_UNITS
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.requests import kept_horizons
from macrosvar.outputs.responses import irf
from macrosvar.structure.labels import Label


def periods_per_year(dates: pd.Index, stated: int | None) -> int:
    """As stated, or from the dates' frequency."""
    if stated is not None:
        return check_count("periods_per_year", stated)
    periods = PER_YEAR.get(frequency_of(dates)) if isinstance(dates, pd.PeriodIndex) else None
    if periods is None:
        raise SpecificationError("The data are daily or undated, so give periods_per_year.")
    return periods


def nominal_rate(paths: Sequence[Estimate], inflation_units: str, periods: int) -> Estimate:
    """From the real rate, home inflation and foreign inflation."""
    check_choice("inflation_units", inflation_units, ("annualized", "per_period"))
    real, inflation, foreign_inflation = (path.draws for path in paths)
    relative_prices = (inflation - foreign_inflation).cumsum("horizon")
    nominal = real + relative_prices / (periods if inflation_units == "annualized" else 1)
    return paths[0].with_draws(nominal.rename("nominal exchange rate"), _in("percent", paths[0]))


def excess_returns(paths: Sequence[Estimate], inflation_units: str, periods: int, currency: str) -> Estimate:
    """From the home and foreign rates and the paths of `nominal_rate`; one horizon shorter than they are."""
    check_choice("currency", currency, ("domestic", "foreign"))
    depreciation = nominal_rate(paths[2:], inflation_units, periods).draws.diff("horizon", label="lower")
    excess = (paths[0].draws - paths[1].draws).isel(horizon=slice(-1)) - periods * depreciation
    earned = excess if currency == "domestic" else -excess
    return paths[0].with_draws(
        earned.rename(f"excess return on the {currency} currency"), _in("percent a year", paths[0])
    )


def _in(unit: str, responses: Estimate) -> str:
    """The unit of some responses, with the size of their shock, in place of the series' own."""
    return (responses.unit or OWN_UNITS).replace(OWN_UNITS, unit)


def traced(found: Directions, horizon: int, names: Sequence[Label], options: Mapping[str, Any]) -> list[Estimate]:
    """The responses of some distinct variables, one estimate each."""
    if extra := set(options) - {"shocks", "dates", "size", "scale"}:
        raise SpecificationError(
            f"{listing(sorted(extra))} is not an argument here; shocks, dates, size and scale are."
        )
    chosen = found.variables.take(found.variables.position(name) for name in names)
    paths = irf(
        found,
        kept_horizons(horizon, None),
        list(chosen),
        options.get("shocks"),
        options.get("dates"),
        options.get("size"),
        False,
        options.get("scale", "draw"),
    )
    return [paths.with_draws(paths.draws.isel(response=i, drop=True), paths.unit) for i in range(len(names))]
