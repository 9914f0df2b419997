"""How US monetary policy spills over, by date, and which countries feel it most.

In the manner of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber, "US Monetary Policy in a Globalized World".

Your own files, with the units of the GVAR database and two-letter country codes: ``panel.csv`` (the series y, Dp,
ep, r and lr, 1979Q2-2013Q4), ``global.csv`` (poil), ``trade_flows.csv`` (yearly, 1980-2003) and ``annual_panel.csv``
(the columns year and country, and any of `DETERMINANTS`).
"""

import warnings
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence, interval

REGIONS = {
    "Western Europe": ["AT", "BE", "DE", "ES", "FI", "FR", "IT", "NL", "GB", "CH", "NO", "SE"],
    "Other developed": ["AU", "CA", "JP", "NZ", "US"],
    "Emerging Asia": ["CN", "IN", "ID", "MY", "KR", "PH", "SG", "TH"],
    "Latin America": ["AR", "BR", "CL", "MX", "PE"],
}
"""The paper's regions."""
EMERGING = [*REGIONS["Emerging Asia"], *REGIONS["Latin America"], "TR", "SA", "ZA"]
FEW = ["US", "DE", "GB", "JP", "KR", "MX"]
CHAIRS = {"Volcker": ("1979Q4", "1987Q2"), "Greenspan": ("1987Q3", "2005Q4"), "Bernanke": ("2006Q1", "2013Q4")}
"""The periods of the paper's Table 3."""
ERAS = {"1980s": ("1980Q1", "1989Q4"), "1995-2005": ("1995Q1", "2005Q4"), "2009-2013": ("2009Q1", "2013Q4")}
SERIES = {"dy": "Output", "dp": "Prices", "de": "Real exchange rate", "i": "Short rate", "s": "Term spread"}
DETERMINANTS = [
    *("trade_gdp", "ka_open", "capital_controls", "current_account_gdp", "reserves_gdp", "foreign_assets_gdp"),
    *("foreign_liabilities_gdp", "private_debt_gdp", "government_debt_gdp", "log_gdp", "log_population"),
]
IMPACT, LATER = 0, 7
"""The paper's t = 1, which it calls the impact, and its t = 8."""
CLAIMS = {  # the series, the horizon and the sign
    "Output falls abroad, and stays down": ("dy", LATER, -1),
    "Prices fall abroad in the short run": ("dp", IMPACT, -1),
    "Foreign short rates follow the US rate": ("i", IMPACT, 1),
    "The dollar rises in real terms": ("de", IMPACT, 1),
}
OTHER_PRIORS: dict[str, ms.LearnedDrift | ms.FixedDrift] = {
    "hardly any drift": ms.LearnedDrift(drift_scale=0.001, constant_drift=0.001),
    "the paper's": ms.FixedDrift(),
}
HYPERINFLATION = 50
"""A rise of log prices in one quarter, times 100. Argentina, Brazil and Peru exceed it."""
DIFFERENCES = (
    "These are not the authors' data. They have 36 countries and 26 characteristics; the public GVAR database has 33 "
    "countries, and we have fewer characteristics. The prior learns how much each coefficient drifts, since the "
    "paper's makes most draws explode on these data."
)
_CHARACTERISTICS = 26  # in the paper
RATE, SHOWN = ("US", "i"), ("dy", "dp", "i", "de")
QUARTILES = ["lower", "median", "upper"]


def analyse(options: Options) -> Analysis:
    panel, weights, determinants = simulated() if options.simulated else load(options)
    quick: dict[str, Any] = {"draws": 40, "warmup": 100, "chains": 2}
    side = quick if options.quick else {"draws": 150, "warmup": 500, "thin": 10}
    priors = dict(list(OTHER_PRIORS.items())[: 1 if options.quick else None])
    if options.full:
        priors |= {
            f"the paper's, B = {b:g}": own for b, own in ms.FixedDrift().grid().items() if own not in priors.values()
        }

    def sampled(name: str, prior: Any, run: Mapping[str, Any]) -> ms.Fit:
        one = {name: model(panel, weights, prior)}  # one at a time, since a fit takes a gigabyte
        return ms.sample_many(one, checkpoint=options.checkpoint("models"), progress=options.progress, **run)[name]

    others = {name: foreign_average(sampled(name, prior, side), every=4) for name, prior in priors.items()}
    fit = sampled("default", None, quick if options.quick else {})
    return describe(fit, list(panel.countries), determinants, [] if options.simulated else [DIFFERENCES], others)


def model(panel: ms.Panel, weights: ms.Weights, prior: ms.LearnedDrift | ms.FixedDrift | None = None) -> ms.TVPGVAR:
    """The paper's specification: oil comes first in the US model, which alone holds the foreign exchange rate."""
    foreign = {country: ["dy", "dp", "i", "s"] for country in panel.countries if country != "US"}
    return ms.TVPGVAR(panel, weights, foreign=foreign, units={"US": "doil"}, prior=prior)


def foreign_average(fit: Any, every: int = 1) -> ms.Estimate:
    """The mean response abroad to 100 basis points, at one date in ``every``."""
    return _abroad(_responses(fit, list(fit.structure.dates[::every])))


def _responses(fit: Any, date: Any) -> ms.Estimate:
    levels = {"series": ["dy", "dp", "de", "doil"]}
    return cast(ms.Estimate, fit.policy_responses(RATE, [IMPACT, LATER], date=date, cumulative=levels))


def _abroad(responses: ms.Estimate) -> ms.Estimate:
    countries = dict.fromkeys(responses.draws["country"].to_numpy().tolist())
    return responses.average({"abroad": [country for country in countries if country != "US"]})


def load(options: Options) -> tuple[ms.Panel, ms.Weights, pd.DataFrame]:
    """The paper's series in percent, its trade weights, and the countries' characteristics by country and year."""
    if options.data is None:
        gvar, yearly = ms.datasets.load("gvar"), ms.datasets.load("country_characteristics").data
        levels, oil, flows = gvar.data, gvar.data.global_series["poil"], gvar.weights
        traits = yearly.set_axis(yearly.index.year).stack(0, future_stack=True).swaplevel()
    else:
        levels, oil = ms.read_panel(options.file("panel.csv")), ms.read_table(options.file("global.csv"))["poil"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The rows of the weights sum")  # flows are not shares
            flows = ms.read_weights(options.file("trade_flows.csv"))
        traits = pd.read_csv(options.file("annual_panel.csv"), index_col=["country", "year"])
    y, inflation, dollar = (100 * levels.by_country(name) for name in ("y", "Dp", "ep"))
    short, long = (100 * np.expm1(4 * levels.by_country(name)) for name in ("r", "lr"))
    series = [y.diff(), inflation, dollar.diff().add(inflation["US"], axis=0), short, (long - short).dropna(axis=1)]
    frame = pd.concat(dict(zip(SERIES, series, strict=True)), axis=1).swaplevel(axis=1).loc["1979Q3":"2013Q4"]
    emerging = frame.columns.get_level_values(0).isin(EMERGING)
    if emerging.any():
        frame.loc[:, emerging] = ms.transform.clip_outliers(frame.loc[:, emerging])
    panel = ms.Panel(frame, (100 * oil.diff()).loc[frame.index].rename("doil"))
    if options.quick and set(FEW) <= set(panel.countries):
        panel = panel.select(countries=FEW)
    weights = cast(ms.Weights, flows).average(1980, 2003).select(panel.countries)
    wild = inflation.columns[inflation.loc["1979Q3":"2013Q4"].max() > HYPERINFLATION].intersection(panel.countries)
    return panel, _without_partners(weights, list(wild), ["dp", "i"]), _determinants(traits)


def _without_partners(weights: ms.Weights, partners: list[str], series: list[str]) -> ms.Weights:
    """Weights under which some countries are in nobody's foreign average of these series."""
    shares = weights.matrix()
    shares[partners] = 0.0
    if not partners or not shares.any(axis=1).all():
        return weights
    return weights.with_series(dict.fromkeys(series, shares.div(shares.sum(axis=1), axis=0)))


def _determinants(traits: pd.DataFrame) -> pd.DataFrame:
    """1995-2011. Debt is the general government's where a country has that throughout, and else the central's."""
    traits = traits.rename_axis(["country", "year"]).query("1995 <= year <= 2011").copy()
    if {"general_gov_debt_gdp", "central_gov_debt_gdp"} <= set(traits):
        whole = traits["general_gov_debt_gdp"].notna().groupby("country").transform("all")
        traits["government_debt_gdp"] = traits["general_gov_debt_gdp"].where(whole, traits["central_gov_debt_gdp"])
    logs = (
        np.log(traits.filter(["gdp_usd", "population"])).add_prefix("log_").rename(columns={"log_gdp_usd": "log_gdp"})
    )
    return traits.join(logs).filter(DETERMINANTS).dropna()


def simulated() -> tuple[ms.Panel, ms.Weights, pd.DataFrame]:
    """A global VAR that does not drift, and characteristics that are noise."""
    rng, dates = np.random.default_rng(0), pd.period_range("1979Q3", "2013Q4", freq="Q")
    world = ms.simulate.global_var(FEW, list(SERIES), len(dates))
    frame = world.data.frame.drop(columns=[("US", "de"), ("MX", "s")]).set_axis(dates)
    panel = ms.Panel(frame, pd.Series(rng.standard_normal(len(dates)), dates, name="doil"), simulated=True)
    rows = pd.MultiIndex.from_product([FEW, range(1995, 2012)], names=["country", "year"])
    return panel, world.weights, pd.DataFrame(rng.standard_normal((len(rows), len(DETERMINANTS))), rows, DETERMINANTS)


def describe(
    fit: Any,
    countries: list[str],
    determinants: pd.DataFrame,
    notes: list[str],
    others: Mapping[str, ms.Estimate] | None = None,
) -> Analysis:
    """The paper's figures and tables, from a fit of its specification. ``others`` has `foreign_average` by prior."""
    regions = {name: held for name, all_ in REGIONS.items() if (held := [c for c in all_ if c in countries])}
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    responses = _responses(fit, "all")
    abroad = _abroad(responses)
    figures = {
        f"Figure {number}: {SERIES[series].lower()} after a rise of 100 basis points in the US rate": [
            "By the date of the shock, on impact and in the eighth quarter, in percent. Each line is a country's "
            "median, and the band holds the middle half of the draws of its region's average.",
            responses.plot_over_time(series, regions, prob=0.5),
        ]
        for number, series in enumerate(SHOWN, 1)
    }
    volatilities = [_volatility(fit, series, regions).plot(prob=0.5, title=SERIES[series]) for series in SHOWN]

    shocks = fit.identify(ms.Cholesky(block="US", shocks=[RATE]), min(draws, 200), date=slice("1995Q1", "2011Q4"))
    rows = shocks.spillover_panel(horizon=LATER).drop("US").join(determinants, how="inner")
    averaged = {}
    for series, name in SERIES.items():
        own = rows[[series, *determinants]].dropna()
        averaged[name] = ms.BMA(series, own, fixed_effects=["country", "year"]).enumerate()

    reactions = _reactions(fit, {name: members for name, members in regions.items() if "US" not in members})
    reported = {"Every response at every date": responses, **reactions}
    by_prior = {"default": abroad, **(others or {})}
    judged = {claim: _by_prior(by_prior, *wanted) for claim, wanted in CLAIMS.items()}
    stability, mixing = fit.stability(draws=40), fit.mixing().groupby("parameter")
    parameters = {
        "median inefficiency": mixing["inefficiency"].median(),
        "share of inefficiencies over 30": mixing["inefficiency"].agg(lambda factors: (factors > 30).mean()),
        "share failing Geweke's test at 5%": mixing["geweke_p"].agg(lambda p: (p < 0.05).mean()),
    }
    return Analysis(
        "Time-varying spillovers of US monetary policy",
        [
            f"{fit.attrs['model']}; {draws:,} draws.",
            *notes,
            "Output (dy), prices (dp), the real exchange rate (de) and the oil price (doil) are quarterly changes in "
            "percent, and their responses are cumulated; de is up for a real depreciation against the dollar. The "
            "short rate (i) and the term spread (s) are in percent a year. In real data, the series of emerging "
            "economies are clipped at 1.5 interquartile ranges beyond their quartiles, and countries that had a "
            "hyperinflation are left out of the foreign averages of inflation and the short rate.",
            f"The paper's t = 1 is the impact, which is horizon {IMPACT} here, and its t = 8 is horizon {LATER}.",
            "A finding holds if the average foreign response to a rise of 100 basis points in the US rate has its sign "
            "in three quarters of the draws and dates. Brackets, lower and upper give the quartiles.",
        ],
        [_finding(claim, table, CLAIMS[claim][1]) for claim, table in judged.items()],
        {
            "The findings under other priors": [
                "The other priors have shorter runs, and responses at one date a year. A row that has not converged is "
                "only an indication, and so is a range over the priors that rests on it.",
                pd.concat(judged),
            ],
            "Table 1: the countries": [
                pd.Series({name: ", ".join(own) for name, own in _groups(regions, countries).items()}, name="codes")
            ],
            **figures,
            "The average foreign output response in the eighth quarter, in percent": [
                abroad.sel(series="dy", horizon=LATER)
                .average(periods=ERAS)
                .summary(0.5)[QUARTILES]
                .set_axis(list(ERAS))
            ],
            "Figures 5 and 6: volatility by region": [
                "Each country's error sd is divided by its mean over time, and these are averaged over the region.",
                *volatilities,
            ],
            "Table 2: what goes with large spillovers": [
                "The size of each country's cumulated response in each year, regressed on its characteristics with "
                "country and year effects, and averaged over all subsets of them. pip is the probability of inclusion, "
                "and a star marks a mean over 1.3 sds from zero. The estimated responses count as independent "
                "data, so the evidence may be overstated.",
                ms.BMA.table(averaged),
                averaged["Output"].plot(title="Output"),
            ],
            "Table 3: the US rate after regional shocks, in basis points": [
                "The shocks lower a region's output, and raise its other series. The columns are the Fed's "
                "chairs, averaged over a date a year. The paper does not say which of these two sizes it uses.",
                *(part for name, one in reactions.items() for part in (f"{name}.", _by_chair(one))),
            ],
            "Convergence and stability": [
                convergence(reported),
                pd.DataFrame(parameters),
                f"{stability}.",
                stability.plot(),
            ],
            "Residuals": [
                "Means over the countries. The foreign averages should leave less correlation across countries than "
                "the data have, and a well specified equation fails the Ljung-Box test one time in twenty.",
                _residual_checks(fit),
            ],
        },
        _omitted(len(determinants.columns), whole_grid=len(by_prior) > len(OTHER_PRIORS) + 1),
    )


def _omitted(characteristics: int, whole_grid: bool) -> dict[str, str]:
    lacking = f"{_CHARACTERISTICS - characteristics} of the {_CHARACTERISTICS} characteristics in Tables 2 and B.1"
    return {
        "Three of the paper's 36 countries": "The public GVAR database has 33.",
        lacking: "They are not among the package's data sets.",
        **({} if whole_grid else {"The paper's grid of priors": "Add --full."}),
    }


def _volatility(fit: Any, series: str, regions: Mapping[str, list[str]]) -> ms.Estimate:
    """The mean relative sd over each region's countries that have the series."""
    sds = fit.volatility({"series": series}, relative=True)
    held = {name: [c for c in own if c in sds.draws["country"].to_numpy()] for name, own in regions.items()}
    return cast(ms.Estimate, sds.average({name: own for name, own in held.items() if own}))


def _groups(regions: Mapping[str, list[str]], countries: list[str]) -> dict[str, list[str]]:
    rest = [country for country in countries if not any(country in own for own in regions.values())]
    return {**regions, **({"Rest of the world": rest} if rest else {})}


def _residual_checks(fit: Any) -> pd.DataFrame:
    checks = fit.residual_checks()
    checks["share failing Ljung-Box at 5%"] = checks.pop("p_value") < 0.05
    return cast(pd.DataFrame, checks.drop(columns="ljung_box").groupby("series", sort=False).mean())


def _reactions(fit: Any, regions: Mapping[str, list[str]]) -> dict[str, ms.Estimate]:
    """The paper's Table 3, for both sizes of a regional shock."""
    periods = {name: list(pd.period_range(*span, freq="Q")[2::4]) for name, span in CHAIRS.items()}
    impacts = {"i": 1, "dp": 1, "dy": -1, "de": 1}
    sizes = {
        "The region's average moves by one point on impact": "average",
        "Every member has an error of one point, which the members then amplify": "errors",
    }
    return {
        name: fit.regional_responses(regions, impacts, periods, [IMPACT, LATER], responses=[RATE], size=size)
        for name, size in sizes.items()
    }


def _by_chair(reaction: ms.Estimate) -> pd.DataFrame:
    table = (100 * reaction.sel(response=RATE)).summary(0.5).apply(interval, axis=1).unstack("date")[list(CHAIRS)]
    named = table.rename(index=SERIES).rename_axis(index={"shock_country": "region", "shock_series": "shock"})
    return cast(pd.DataFrame, named.rename_axis(columns=None))


def _by_prior(abroad: Mapping[str, ms.Estimate], series: str, horizon: int, sign: int) -> pd.DataFrame:
    """A response pooled over draws and dates under each prior, its share with a sign, and whether it has converged."""
    rows = {}
    for name, estimate in abroad.items():
        response = estimate.sel(series=series, horizon=horizon)
        values, settled = response.draws.to_numpy().ravel(), converged(convergence({name: response}))
        rows[name] = [*np.quantile(values, [0.25, 0.5, 0.75]), (sign * values > 0).mean(), settled]
    return pd.DataFrame.from_dict(rows, "index", columns=[*QUARTILES, "that sign", "converged"]).rename_axis("prior")


def _finding(claim: str, by_prior: pd.DataFrame, horizon: int) -> Finding:
    own, shares = by_prior.iloc[0], by_prior["that sign"]
    evidence = f"{interval(own)} at horizon {horizon}; that sign in {own['that sign']:.0%}"
    if len(shares) > 1:
        evidence += f", and in {shares.min():.0%} to {shares.max():.0%} over the priors"
        evidence += ", so it depends on the prior" * bool(shares.min() < 0.75 <= shares.max())
    return Finding(claim, bool(own["that sign"] >= 0.75), evidence, bool(own["converged"]))
