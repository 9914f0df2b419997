"""The figures of Camehl and von Schweinitz's appendix, under its numbers."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import macrosvar as ms
from macrosvar.models.panel_svar.fit import StructuralFit
from macrosvar.studies.study import convergence

Items: TypeAlias = list[Figure | pd.DataFrame | str]

NAMES = {
    "output_gap": "output gaps",
    "inflation": "inflation",
    "rate": "interest rates",
    "reer_growth": "real depreciation",
}
CHANNELS = ["stock_prices", "term_spread", "trade", "exports", "imports"]
BANKING = {
    "other weights for rates": "rate_weights.csv",
    "claims as weights for rates": "rate_weights_claims.csv",
    "consolidated claims as weights for rates": "rate_weights_consolidated.csv",
}
AS_PRINTED = ["term_spread"]  # channels that keep their roles under the paper's own equation
_CHANNEL = "Each country has a fifth series, {}. It enters every equation with its foreign average, and has its own."
_UNLIKE_THE_PAPER = (
    " Unlike the paper's, its own equation also holds its foreign average. Without that, a series that moves together "
    "across countries takes over the equation of supply or of demand."
)
# The variations in the paper's order, each with what it changes.
APPENDIX_E = {
    "no global shocks": "There are no global shocks, so all co-movement must come from spillovers between countries.",
    "four global shocks": "The policy rule and the exchange rate have global shocks too, as supply and demand do.",
    "no trend": "The equations have no linear trend.",
    "eight lags": "The equations have eight lags in place of four.",
    "from 1990": "The sample starts in 1990.",
    "to mid-2007": "The sample ends in 2007Q2, before the financial crisis.",
    **{name: f"Foreign interest rates are averaged with the weights in {file}." for name, file in BANKING.items()},
    "foreign rate in the rule": "The policy rate also responds to foreign interest rates.",
    "foreign inflation in the rule": "The policy rate also responds to foreign inflation.",
    "foreign inflation and output in the rule": "The policy rate also responds to foreign inflation and output gaps.",
    "foreign output in supply": "Supply also rises with foreign output gaps.",
    "rate differential": "The exchange rate also responds to the gap between home and foreign interest rates.",
    **{
        f"channel: {name}": _CHANNEL.format(name.replace("_", " ")) + _UNLIKE_THE_PAPER * (name not in AS_PRINTED)
        for name in CHANNELS
    },
}
CHECKED = [0, 1, 2, 4, 8, 12, 20]  # the horizons at which convergence is judged
_RULE = ["psi_pi", "psi_y", "psi_s", "rho"]
_MOST_PANELS = 100


def numbers(variation: str) -> list[str]:
    """A variation's figures: its variance shares, its β_y*, and any that only it has."""
    place = list(APPENDIX_E).index(variation)
    own = [42 + place] * variation.startswith("channel") + [61] * (variation == "four global shocks")
    return [f"E.{number}" for number in (18 + place, 37 + place, *own)]


class Figures:
    """One fit's figures. ``checks`` has the diagnostics of all that they have shown so far."""

    def __init__(self, fit: StructuralFit) -> None:
        self.fit, self._checks = fit, list[pd.DataFrame]()
        self.rate_shares = self._shares("rate")

    @property
    def checks(self) -> pd.DataFrame:
        return pd.concat(self._checks)

    def checked(self, name: str, estimate: ms.Estimate) -> ms.Estimate:
        paths = "horizon" in estimate.draws.dims and estimate.draws.sizes["horizon"] > len(CHECKED)
        some = estimate.sel(horizon=CHECKED) if paths else estimate
        self._checks.append(convergence({name: some}))
        return estimate

    def _shares(self, series: str) -> ms.Estimate:
        return self.checked(
            f"variance shares of {NAMES[series]}", self.fit.fevd_by_origin(responses={"series": series})
        )

    def _responses(self, equation: str, series: Sequence[str]) -> ms.Estimate:
        shocks = self.fit.identify()
        chosen = shocks.irf(responses={"series": list(series)}, shocks={"series": equation}, size="unit")
        return self.checked(f"responses to {equation} shocks", chosen)

    def coefficients(self) -> Items:
        """Figures C.1 to D.4."""
        names = self.fit.constant_data["parameter"].to_numpy().tolist()
        draws = xr.concat([self.fit[name].draws for name in names], pd.Index(names, name="parameter"))
        every = self.checked("coefficients", self.fit.estimate(draws.transpose("draw", ...).rename("coefficient")))
        return [
            "Figures C.1 and C.2. The draws and autocorrelations of the coefficients that have converged least. Chains "
            "that have converged overlap, and their autocorrelations soon fall to zero.",
            every.plot(kind="trace"),
            "Figure D.3. The policy rule, r = (1 - rho) [psi_pi π + psi_y y + psi_s (s - π*)], where y is the output "
            "gap, s is real depreciation and a star marks a foreign average.",
            self.fit.plot_priors(_RULE),
            "Figure D.4. Supply, y = alpha_pi π + alpha_s s; demand, y = beta_r r + beta_pi π + beta_s s + beta_ystar "
            "y*; and the exchange rate, s = theta_y (y - y*) + theta_sstar s*.",
            self.fit.plot_priors([name for name in names if name not in _RULE]),
        ]

    def responses(self, equation: str, series: Sequence[str]) -> Items:
        """Those of Figures D.5 to D.16 that show some series' responses to one equation's shocks."""
        first = {"policy": 5, "supply": 9, "demand": 13}[equation]
        responses, whose = self._responses(equation, series), " and the global" * (equation != "policy")
        items: Items = []
        for name in series:
            number = f"D.{first + list(NAMES).index(name)}"
            items.append(_caption(number, NAMES[name], f"each country's{whose} {equation} shock"))
            items += _grids(responses.sel(response={"series": name}))
        return items

    def other_shares(self, series: Sequence[str]) -> Items:
        """Figure D.17."""
        caption = f"Figure D.17. The sources of the forecast variance of {', '.join(NAMES[name] for name in series)}."
        return [caption, *(self._shares(name).plot(kind="stacked") for name in series)]

    def variation(self, name: str, baseline: StructuralFit, proxies: pd.DataFrame | None) -> Items:
        """The figures of appendix E for one of its variations."""
        shares, coefficient, *own = numbers(name)
        self.checked("beta_ystar", self.fit["beta_ystar"])
        items: Items = [
            APPENDIX_E[name],
            f"Figure {shares}. The sources of the forecast variance of interest rates, by quarters ahead.",
            self.rate_shares.plot(kind="stacked"),
            f"Figure {coefficient}. The effect of foreign output on demand, beta_ystar, beside the baseline's.",
            self.fit.plot_priors("beta_ystar", compare={"baseline": baseline}),
        ]
        if (channel := name.removeprefix("channel: ")) in CHANNELS:
            items.append(_caption(own[0], channel.replace("_", " "), "each country's policy shock"))
            items += _grids(self._responses("policy", [channel]))
        elif own and proxies is not None:
            correlations = self.checked("correlations", self.fit.correlation(proxies).sel(shock="policy"))
            items.append(f"Figure {own[0]}. The global policy shock's correlation with measures of US policy shocks.")
            items.append(correlations.plot(kind="histogram"))
        return items


def _caption(number: str, series: str, shocks: str) -> str:
    return (
        f"Figure {number}. The responses of {series} (rows) to {shocks} (columns), in percentage points by quarter. A "
        "country's shock adds one to its equation" + ", and the global one is of one sd" * ("global" in shocks) + "."
    )


def _grids(responses: ms.Estimate) -> list[Figure]:
    """As few figures as can hold the panels."""
    count, rows = responses.draws.sizes["response"], max(_MOST_PANELS // responses.draws.sizes["shock"], 1)
    parts = (responses.draws.isel(response=slice(first, first + rows)) for first in range(0, count, rows))
    return [responses.with_draws(part, responses.unit).plot(prob=(0.68, 0.95)) for part in parts]


def left_out(reasons: Mapping[str, str]) -> dict[str, str]:
    """`Analysis.omitted` for variations, from the reason for each. Those with one reason share an entry."""
    omitted = {}
    for reason in dict.fromkeys(reasons.values()):
        names = [name for name in reasons if reasons[name] == reason]
        figures = sorted(number for name in names for number in numbers(name))
        omitted[f"Figures {', '.join(figures)} ({'; '.join(names)})"] = reason
    return omitted
