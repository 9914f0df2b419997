"""Where global series are modelled: inside a country, or in units of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.data.panel import Panel, choose
from macrosvar.errors import SpecificationError, check_choice, check_number, listing

Names = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class GlobalUnit:
    """A model of global series that belongs to no country, such as the oil market or a currency union's bank.

    Its series depend on their own lags, on the other global series and on averages over the countries.

    Parameters
    ----------
    series
        Names among the panel's global series.
    weights
        Each country's weight in the averages that feed back on the unit, such as its GDP. For each series
        they are rescaled over the countries that have it. By default nothing feeds back.
    feedback
        The series that are averaged; by default all that those countries have.
    affects
        The countries and other units whose equations hold the unit's series; by default all.
    current_feedback
        Whether the unit reacts to the countries within the period, rather than only to their lags.
    """

    series: Names
    _: KW_ONLY
    weights: Mapping[str, float] | pd.Series | None = None
    feedback: Names | None = None
    affects: Names | None = None
    current_feedback: bool = False


Units = Mapping[str, GlobalUnit | Names]


def checked_units(panel: Panel, units: Units | None) -> dict[str, GlobalUnit]:
    """Every global series in one unit, with ``series`` and ``affects`` as lists. The rest join `Panel.GLOBAL`."""
    if units is not None and not isinstance(units, Mapping):
        raise SpecificationError(
            f'units maps a country or a new name to global series, as in {{"US": "oil"}}, and cannot be {units!r}.'
        )
    known = list(panel.global_series.columns)
    given = {str(name): u if isinstance(u, GlobalUnit) else GlobalUnit(u) for name, u in (units or {}).items()}
    series = {name: choose("global series", unit.series, known) for name, unit in given.items()}
    placed = [one for own in series.values() for one in own]
    if twice := [one for one in known if placed.count(one) > 1]:
        raise SpecificationError(f"{listing(twice)} is in more than one unit. Each global series has one home.")
    if shared := [one for one in known if one in panel.series]:
        raise SpecificationError(f"{listing(shared)} names both a global series and a country's. Rename one.")
    if rest := [one for one in known if one not in placed]:
        given.setdefault(Panel.GLOBAL, GlobalUnit(rest))
        series[Panel.GLOBAL] = series.get(Panel.GLOBAL, []) + rest
    everyone = list(dict.fromkeys([*panel.countries, *given]))
    for name, unit in given.items():
        check_choice("current_feedback", unit.current_feedback, (False, True))
        if name in panel.countries and (unit.weights is not None or unit.feedback is not None):
            raise SpecificationError(f"{name!r} is a country, so its feedback is its own foreign averages.")
        if unit.weights is None and unit.feedback is not None:
            raise SpecificationError(f"The feedback on {name!r} needs weights=, such as each country's GDP.")
    return {
        name: replace(unit, series=series[name], affects=choose("country or unit", unit.affects, everyone))
        for name, unit in given.items()
    }


def feedback_shares(panel: Panel, name: str, unit: GlobalUnit) -> dict[str, Float[np.ndarray, " country"]]:
    """For each series that feeds back on a unit, the countries' shares in its average."""
    if unit.weights is None:
        return {}
    if not hasattr(unit.weights, "items"):
        raise SpecificationError(f"The weights of {name!r} map countries to numbers, and cannot be {unit.weights!r}.")
    given = {str(country): value for country, value in unit.weights.items()}
    sizes = pd.Series(0.0, panel.countries)
    for country in choose("country", list(given), panel.countries):
        sizes[country] = check_number(f"The weight of {country!r} in {name!r}", given[country])
    if (sizes < 0).any() or not sizes.any():
        raise SpecificationError(f"The weights of {name!r} must be zero or more, and not all zero.")
    held = {series: sizes * sizes.index.isin(panel.countries_with(series)) for series in panel.series}
    chosen = choose(f"series for the feedback on {name}", unit.feedback, [s for s in held if held[s].any()])
    return {series: (held[series] / held[series].sum()).to_numpy() for series in chosen}
