"""Exchange rates after policy shocks in six open economies, in the manner of Groshenny and Javed (2025).

The user's files are ``AU.csv``, ``CA.csv``, ``NZ.csv``, ``NO.csv``, ``SE.csv`` and ``GB.csv`` (any of them), with
the columns in `US` and `HOME`: output and the real exchange rate as 100 times a logarithm (up is a depreciation),
the rest in percent a year. A further column, ``commodity_prices``, is the ninth variable.
"""

import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import macrosvar as ms
from macrosvar.report.page import Item
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence, interval

COUNTRIES = ["AU", "CA", "NZ", "NO", "SE", "GB"]
US = ["us_gdp", "us_inflation", "us_baa_spread", "us_shadow_rate"]
HOME = ["gdp", "inflation", "rate", "rer"]
NINTH = "commodity_prices"
APPRECIATION = {"home_policy": -1, "us_policy": 1}  # the sign of rer when the tightening currency gains

RESTRICTIONS = (
    "The paper is Groshenny and Javed (2025). It asks whether a currency overshoots, which is to jump at a tightening "
    "and weaken from then on, or reaches its peak only with a delay. Each economy has its own VAR, with a US block "
    "that it cannot affect. The US and the home policy shock are identified by signs on the central banks' rules. The "
    "Fed raises its rate with output and inflation (restriction 1) and lowers it with the Baa spread (2). The small "
    "economy's bank raises its rate with output and inflation (3) and with a real depreciation (4)."
)
UNITS = (
    "Responses to a shock of one standard deviation, by quarter: medians with 68% bands. Output (gdp) and the real "
    "exchange rate (rer, up is a depreciation) are in percent, inflation in percent a quarter, and the rate in "
    "percent a year."
)

OMITTED = {
    "Figures 9 to 20 and 22 to 33": "Each enlarges one economy's panels of Figures 1, 2 and 21.",
    "The commodity terms of trade": "They are not among the package's data sets. Give them with --data.",
}
EARLY, LATE = "to 2008Q3", "from 2008Q4"
PRICES: dict[str, Any] = {
    "real_exchange_rate": "rer",
    "inflation": "inflation",
    "foreign_inflation": "us_inflation",
    "inflation_units": "per_period",
}

ByCountry = Mapping[str, ms.Shocks]
Samples = Mapping[str, ByCountry]
Sections = dict[str, list[Item]]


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*draws are explosive")  # the report has medians, and gives their share
        return _analysed(options)


def _analysed(options: Options) -> Analysis:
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
    short = fitted(1, slice("2008Q3"))
    recent = fitted(1, slice("2008Q4", None))
    early, late = identified(short), identified(recent)
    ninth = identified(fitted(1, foreign=[*US, NINTH])) if all(NINTH in t for t in tables.values()) else None
    notes.append(
        "Inflation is divided by four: the paper says annualised, but its tables are matched at quarterly rates."
    )
    if ninth is None:
        notes.append(f"There is no column {NINTH}, so the nine-variable model is left out.")

    checks = {EARLY: early, **({} if ninth is None else {"nine variables": ninth})}
    sections: Sections = {
        "Identification": [RESTRICTIONS, UNITS],
        **main_text(baseline, relaxed, early, late, checks),
        **appendix(baseline, early, late, identified(short, "rer"), checks),
        "Explosive draws": [
            "The share of draws with a root of one or more. They are kept, and can widen a band at long horizons.",
            pd.DataFrame(
                {
                    name: {country: fit.stability(1.0, draws=200).unstable_share for country, fit in own.items()}
                    for name, own in {"baseline": fits, EARLY: short, LATE: recent}.items()
                }
            ),
        ],
    }
    omitted = OMITTED | ({"Figure 40, Tables 5 and 6": "They need the ninth variable."} if ninth is None else {})
    title = "Exchange rate overshooting in small open economies"
    return Analysis(title, notes, findings(baseline, relaxed, early, late, ninth), sections, omitted)


def main_text(
    baseline: ByCountry, relaxed: Mapping[str, ByCountry], early: ByCountry, late: ByCountry, checks: Samples
) -> Sections:
    """Figures 1 to 8. ``checks`` are the paper's two robustness checks."""
    home, us = APPRECIATION

    def tightening(shock: str, number: int) -> Figure:
        without = {f"without restriction {number}": responses(relaxed[shock], shock)}
        return responses(baseline, shock).plot(compare=without, label="all restrictions")

    return {
        "Figure 1: a domestic tightening": [tightening(home, 4)],
        "Figure 2: a US tightening": [tightening(us, 2)],
        "Is overshooting delayed?": [
            "The posterior of the quarter in which the home currency is strongest after a domestic tightening. "
            "The last bar holds the draws in which it is strongest at the last horizon, and may peak later still.",
            responses(baseline, home).sel(response="rer").peak("-").plot(),
        ],
        "Figure 3: excess returns": [
            "An excess return is the home rate less the US rate, plus the home currency's gain over the next quarter. "
            "Under uncovered interest parity it is zero at every horizon.",
            excess_returns(baseline).plot(title="Excess return on the home currency, % a year"),
        ],
        f"Figure 4: rates after a US tightening, {EARLY}": [
            "The models of subsamples have one lag, not two. Explosive draws are kept, so a band can fan out. The "
            "differential is the US rate less the home rate, and the nominal exchange rate is up for a depreciation.",
            rates(early).plot(),
        ],
        f"Figure 5: rates after a US tightening, {LATE}": [rates(late).plot()],
        "Figures 6 and 36: excess returns in the two subsamples": [
            overlaid({EARLY: early, LATE: late}, excess_returns)
        ],
        "Figure 7: the real exchange rate after a domestic tightening, in the robustness checks": [
            "The model of nine variables has commodity prices in its foreign block, and one lag.",
            overlaid(checks, lambda shocks: responses(shocks, home).sel(response="rer")),
        ],
        "Figure 8: excess returns in the robustness checks": [overlaid(checks, excess_returns)],
    }


def appendix(baseline: ByCountry, early: ByCountry, late: ByCountry, unsigned: ByCountry, checks: Samples) -> Sections:
    """``unsigned`` is the early sample without restriction 4."""
    home, us = APPRECIATION
    both = {"all restrictions": early, "without restriction 4": unsigned}
    sections: Sections = {
        "Figure 21: US series after a US tightening": [
            "Every economy's model has the same US block, so the rows should be nearly the same.",
            responses(baseline, us, US).plot(),
        ],
        "Figures 34 and 35: a domestic tightening in the two subsamples": [
            overlaid({EARLY: early, LATE: late}, lambda shocks: responses(shocks, home))
        ],
        f"Figure 37: a domestic tightening, {EARLY}": [overlaid(both, lambda shocks: responses(shocks, home))],
    }
    for i, (name, shocks) in enumerate({"baseline": baseline, **checks}.items()):
        shares = by_country(shocks, lambda one: one.fevd(20, responses="rer").sel(response="rer"))
        sections[f"Figure {38 + i}: shares of the real exchange rate's forecast variance, {name}"] = [
            shares.sel(shock=home).plot(
                label="domestic policy", compare={"US policy": shares.sel(shock=us)}, title="Variance shares of rer"
            )
        ]
        sections[f"Tables {2 * i + 1} and {2 * i + 2}: policy rules, {name}"] = [
            "The small economy's rule and then the Fed's, as medians with 68% intervals.",
            rules(shocks, home, ["gdp", "inflation", "rer"]),
            rules(shocks, us, US[:3]),
        ]
    return sections


def overlaid(samples: Samples, output: Callable[[ByCountry], ms.Estimate]) -> Figure:
    (label, first), *others = ((name, output(shocks)) for name, shocks in samples.items())
    return first.plot(label=label, compare=dict(others))


def by_country(shocks: ByCountry, output: Callable[[ms.Shocks], ms.Estimate]) -> ms.Estimate:
    """One output of each country's own model, side by side."""
    return ms.Estimate(xr.concat([output(one).draws for one in shocks.values()], pd.Index(shocks, name="economy")))


def responses(shocks: ByCountry, shock: str, series: list[str] = HOME) -> ms.Estimate:
    return by_country(shocks, lambda one: one.irf(20, responses=series, shocks=shock).sel(shock=shock))


def rates(shocks: ByCountry) -> ms.Estimate:
    """Both policy rates, their difference and both exchange rates, after a US tightening."""

    def rows(one: ms.Shocks) -> ms.Estimate:
        paths = one.irf(20, responses=["us_shadow_rate", *HOME[1:]], shocks="us_policy").sel(shock="us_policy")
        us, home, real = (paths.sel(response=name).draws for name in ("us_shadow_rate", "rate", "rer"))
        nominal = one.nominal_exchange_rate(20, **PRICES).sel(shock="us_policy").draws
        parts = {"US rate": us, "home rate": home, "differential": us - home, "nominal": nominal, "rer": real}
        arrays = [part.reset_coords(drop=True) for part in parts.values()]
        return ms.Estimate(xr.concat(arrays, pd.Index(parts, name="response")).transpose("draw", "horizon", ...))

    return by_country(shocks, rows)


def excess_returns(shocks: ByCountry) -> ms.Estimate:
    return by_country(shocks, lambda one: one.excess_returns(19, rate="rate", foreign_rate="us_shadow_rate", **PRICES))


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
