"""Exchange rates after policy shocks in six open economies, in the manner of Groshenny and Javed (2025).

The user's files are ``AU.csv``, ``CA.csv``, ``NZ.csv``, ``NO.csv``, ``SE.csv`` and ``GB.csv`` (any of them), with
the columns in `US` and `HOME`: output and the real exchange rate as 100 times a logarithm (up is a depreciation),
the rest in percent a year. A further column, ``commodity_prices``, is the ninth variable.
"""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import macrosvar as ms
from macrosvar.report.page import Item
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence, interval

COUNTRIES = ["AU", "CA", "NZ", "NO", "SE", "GB"]
US = ["us_gdp", "us_inflation", "us_baa_spread", "us_shadow_rate"]
HOME = ["gdp", "inflation", "rate", "rer"]
NINTH = "commodity_prices"
APPRECIATION = {"home_policy": -1, "us_policy": 1}  # the sign of rer when the tightening currency gains

RESTRICTIONS = (
    "The paper is Groshenny and Javed (2025). It identifies both shocks by signs on the central banks' rules. The Fed "
    "raises its rate with output and inflation (restriction 1) and lowers it with the Baa spread (2). The small "
    "economy's bank raises its rate with output and inflation (3) and with a real depreciation (4)."
)
UNITS = (
    "Responses to a shock of one standard deviation, by quarter: medians with 68% bands. Output (gdp) and the real "
    "exchange rate (rer, up is a depreciation) are in percent, inflation in percent a quarter, and the rate in "
    "percent a year."
)

ByCountry = Mapping[str, ms.Shocks]


def scheme(relaxed: str | None = None) -> ms.SignRestrictions:
    """The paper's restrictions 1 to 4, without the sign on the variable ``relaxed``."""

    def policy(name: str, rate: str, signs: dict[Any, Any], block: str) -> ms.Shock:
        rule = ms.Equation(rate, {variable: sign for variable, sign in signs.items() if variable != relaxed})
        return ms.Shock(name, rule, ms.Response(rate, "+"), block=block)

    return ms.SignRestrictions(
        policy("us_policy", "us_shadow_rate", {"us_gdp": "+", "us_inflation": "+", "us_baa_spread": "-"}, "foreign"),
        policy("home_policy", "rate", {"gdp": "+", "inflation": "+", "rer": "+"}, "domestic"),
    )


def load(options: Options) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """A table for each country, and notes on them."""
    if options.simulated:
        dates = pd.period_range("1992Q1", "2019Q4", freq="Q")
        names = [*US, NINTH, *HOME]
        made = {f"sim_{seed}": ms.simulate.var(names, len(dates), foreign=5, seed=seed).data for seed in (1, 2)}
        return {name: table.set_axis(dates) for name, table in made.items()}, ["Two simulated block-exogenous VARs."]
    if options.data is not None:
        present = [country for country in COUNTRIES if Path(options.data, f"{country}.csv").is_file()]
        tables = {country: ms.read_table(options.file(f"{country}.csv")) for country in present or COUNTRIES}
        for country, table in tables.items():
            if missing := [name for name in US + HOME if name not in table]:
                raise ms.DataError(f"{country}.csv lacks the columns {', '.join(missing)}.")
        return tables, [f"Your files for {', '.join(tables)}."]
    economies = ms.datasets.load("open_economies")
    oil = 100 * ms.datasets.load("gvar").data.to_frame()[ms.Panel.GLOBAL, "poil"]
    notes = [
        "The series are a reconstruction from public sources, not the authors' own. Sweden and the United Kingdom "
        "have no shadow rate here, and the US shadow rate is used in every sample.",
        "The paper's ninth variable, each country's commodity terms of trade, cannot be downloaded. The log oil price "
        "of the GVAR database stands in for it.",
        economies.citation,
    ]
    return {country: economies[country].assign(**{NINTH: oil}) for country in COUNTRIES}, notes


def analyse(options: Options) -> Analysis:
    tables, notes = load(options)
    draws = 500 if options.quick else 5000

    def fitted(lags: int, dates: slice = slice(None), foreign: list[str] = US) -> dict[str, ms.Fit]:
        models, prior = {}, ms.Minnesota(covariance_scale="identity")
        for country, table in tables.items():
            data = table.loc[dates, foreign + HOME]
            data[["inflation", "us_inflation"]] /= 4
            models[country] = ms.SVAR(data, lags, foreign_block=foreign, prior=prior)
        fits = ms.sample_many(models, draws=draws // 2, warmup=500, progress=options.progress)
        return {country: fits[country] for country in tables}

    def identified(fits: Mapping[str, ms.Fit], relaxed: str | None = None) -> ByCountry:
        return {country: fit.identify(scheme(relaxed), draws) for country, fit in fits.items()}

    fits = fitted(lags=2)
    baseline = identified(fits)
    relaxed = {"home_policy": identified(fits, "rer"), "us_policy": identified(fits, "us_baa_spread")}
    early, late = (identified(fitted(1, dates)) for dates in (slice("2008Q3"), slice("2008Q4", None)))
    ninth = identified(fitted(1, foreign=[*US, NINTH])) if all(NINTH in t for t in tables.values()) else None
    notes.append(
        "Inflation is divided by four: the paper says annualised, but its tables are matched at quarterly rates."
    )
    if ninth is None:
        notes.append(f"There is no column {NINTH}, so the nine-variable model is left out.")

    sections: dict[str, list[Item]] = {"Identification": [RESTRICTIONS]}
    for shock, name, number in (("home_policy", "Domestic", 4), ("us_policy", "US", 2)):
        without = {f"without restriction {number}": responses(relaxed[shock], shock)}
        figure = responses(baseline, shock).plot(compare=without, label="all restrictions")
        sections[f"{name} tightening"] = [UNITS, figure]
    sections["Policy rules"] = [
        "The small economy's rule (the paper's Table 1), with 68% intervals.",
        rules(baseline, "home_policy", ["gdp", "inflation", "rer"]),
        "The Fed's rule (Table 2).",
        rules(baseline, "us_policy", US[:3]),
    ]
    sections["Is overshooting delayed?"] = [
        "The posterior of the quarter in which the home currency is strongest after a domestic tightening. "
        "The last bar holds the draws in which it is strongest at the last horizon, and may peak later still.",
        responses(baseline, "home_policy").sel(response="rer").peak("-").plot(),
    ]
    sections["Excess returns"] = [
        "Under uncovered interest parity, excess returns are zero at every horizon.",
        excess_returns(baseline).plot(title="Excess return on the home currency, % a year"),
    ]
    sections["Subsamples"] = [
        "Responses to a US tightening, then excess returns. These models have one lag, not two. Explosive draws are "
        "kept, so in a short sample a band can fan out.",
        responses(early, "us_policy").plot(label="to 2008Q3", compare={"from 2008Q4": responses(late, "us_policy")}),
        excess_returns(early).plot(label="to 2008Q3", compare={"from 2008Q4": excess_returns(late)}),
    ]
    if ninth is not None:
        rer = [responses(shocks, "home_policy").sel(response="rer") for shocks in (baseline, ninth)]
        sections["A ninth variable"] = [
            "The real exchange rate after a domestic tightening. The larger model has commodity prices in its foreign "
            "block, and one lag.",
            rer[0].plot(label="eight variables", compare={"nine variables": rer[1]}),
        ]
    title = "Exchange rate overshooting in small open economies"
    return Analysis(title, notes, findings(baseline, relaxed, early, late, ninth), sections)


def by_country(shocks: ByCountry, output: Callable[[ms.Shocks], ms.Estimate]) -> ms.Estimate:
    """One output of each country's own model, side by side."""
    return ms.Estimate(xr.concat([output(one).draws for one in shocks.values()], pd.Index(shocks, name="economy")))


def responses(shocks: ByCountry, shock: str) -> ms.Estimate:
    return by_country(shocks, lambda one: one.irf(20).sel(shock=shock, response=HOME))


def excess_returns(shocks: ByCountry) -> ms.Estimate:
    names: dict[str, Any] = {"rate": "rate", "foreign_rate": "us_shadow_rate", "real_exchange_rate": "rer"}
    names |= {"inflation": "inflation", "foreign_inflation": "us_inflation", "inflation_units": "per_period"}
    return by_country(shocks, lambda one: one.excess_returns(19, **names))


def rules(shocks: ByCountry, shock: str, regressors: list[str]) -> pd.DataFrame:
    summary = by_country(shocks, lambda one: one.equation(shock).sel(regressor=regressors)).summary()
    return summary.apply(interval, axis=1).unstack("regressor").loc[list(shocks), regressors]


def findings(
    baseline: ByCountry, relaxed: Mapping[str, ByCountry], early: ByCountry, late: ByCountry, ninth: ByCountry | None
) -> list[Finding]:
    """A claim about every economy must hold in all; the paper allows one exception to no delay."""

    def appreciates(shocks: ByCountry, shock: str) -> pd.Series:
        gain = APPRECIATION[shock] * responses(shocks, shock).sel(response="rer", horizon=0)
        return gain.summary()["lower"] > 0

    def undelayed(shocks: ByCountry, shock: str) -> pd.Series:
        median = APPRECIATION[shock] * responses(shocks, shock).sel(response="rer").draws.median("draw")
        return median.idxmax("horizon").to_series() <= 2

    def parity(shocks: ByCountry) -> pd.Series:
        bands = excess_returns(shocks).summary()
        return ((bands["lower"] < 0) & (bands["upper"] > 0)).groupby("economy", sort=False).mean() > 0.75

    @functools.cache
    def settled(one: ms.Shocks) -> bool:
        return converged(convergence({"responses": one.irf(20, responses=HOME)}))

    def finding(claim: str, holds: pd.Series, *behind: ByCountry, exceptions: int = 0) -> Finding:
        failing = ", ".join(holds.index[~holds])
        evidence = f"True in {holds.sum()} of {len(holds)} economies" + (f"; not in {failing}." if failing else ".")
        sound = all(settled(one) for shocks in behind or [baseline] for one in shocks.values())
        return Finding(claim, bool((~holds).sum() <= exceptions), evidence, sound)

    home, us = "home_policy", "us_policy"
    found = [
        finding("A domestic tightening appreciates the currency on impact (68% band)", appreciates(baseline, home)),
        finding(
            "Its median peaks within two quarters, in all but one economy", undelayed(baseline, home), exceptions=1
        ),
        finding("A US tightening appreciates the dollar on impact (68% band)", appreciates(baseline, us)),
        finding("The dollar's median peaks within two quarters", undelayed(baseline, us)),
        finding(
            "Without restriction 4 the currency's impact is not significant",
            ~appreciates(relaxed[home], home),
            relaxed[home],
        ),
        finding(
            "Without restriction 2 the dollar's impact is not significant", ~appreciates(relaxed[us], us), relaxed[us]
        ),
        finding("Interest parity holds: over three quarters of excess-return bands cover zero", parity(baseline)),
        finding("Interest parity holds in both subsamples", parity(early) & parity(late), early, late),
    ]
    if ninth is not None:
        found.append(finding("With a ninth variable, overshooting is not delayed", undelayed(ninth, home), ninth))
    return found
