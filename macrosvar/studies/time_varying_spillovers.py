"""How US monetary policy spills over, by date, and which countries feel it most.

In the manner of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber, "US Monetary Policy in a Globalized World".

Your own files, with the units of the GVAR database and two-letter country codes: ``panel.csv`` (the series y, Dp,
ep, r and lr, 1979Q2-2013Q4), ``global.csv`` (poil), ``trade_flows.csv`` (yearly, 1980-2003) and ``annual_panel.csv``
(the columns year and country, and any of `DETERMINANTS`).
"""

import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Analysis, Finding, Options, convergence, interval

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
CLAIMS = {  # the series, the horizon and the sign
    "Output falls abroad, and stays down": ("dy", 8, -1),
    "Prices fall abroad in the short run": ("dp", 1, -1),
    "Foreign short rates follow the US rate": ("i", 1, 1),
    "The dollar rises in real terms": ("de", 1, 1),
}
DIFFERENCES = (
    "These are not the authors' data. They have 36 countries and 26 characteristics; the public GVAR database has 33 "
    "countries, and we have up to 11 characteristics. The prior learns how much each coefficient drifts, since the "
    "paper's makes most draws explode on these data."
)
RATE = ("US", "i")
QUARTILES = ["lower", "median", "upper"]


def analyse(options: Options) -> Analysis:
    panel, weights, determinants = simulated() if options.simulated else load(options)
    foreign = {country: ["dy", "dp", "i", "s"] for country in panel.countries if country != "US"}
    model = ms.TVPGVAR(panel, weights, foreign=foreign, units={"US": "doil"})
    run: dict[str, Any] = {"draws": 750, "warmup": 7500, "thin": 10}
    run = {"draws": 40, "warmup": 100} if options.quick else run
    fit = model.sample(**run, chains=2, progress=options.progress)
    return describe(fit, list(panel.countries), determinants, [] if options.simulated else [DIFFERENCES])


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
    return panel, cast(ms.Weights, flows).average(1980, 2003).select(panel.countries), _determinants(traits)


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


def describe(fit: Any, countries: list[str], determinants: pd.DataFrame, notes: list[str]) -> Analysis:
    """The paper's figures and tables, from a fit of its specification."""
    regions = {name: held for name, all_ in REGIONS.items() if (held := [c for c in all_ if c in countries])}
    chains = fit.posterior.sizes["chain"]
    draws = chains * fit.posterior.sizes["draw"]
    responses = fit.policy_responses(RATE, [0, 1, 4, 8], cumulative={"series": ["dy", "dp", "de", "doil"]})
    abroad = responses.average({"abroad": [country for country in countries if country != "US"]})
    figures = [
        responses.plot_over_time(series, regions, horizons=[1, 8], prob=0.5) for series in ("dy", "dp", "i", "de")
    ]

    shocks = fit.identify(ms.Cholesky(block="US", shocks=[RATE]), min(draws, 200), date=slice("1995Q1", "2011Q4"))
    rows = shocks.spillover_panel(horizon=8).drop("US").join(determinants, how="inner")
    averaged = {}
    for series, name in SERIES.items():
        own = rows[[series, *determinants]].dropna()
        averaged[name] = ms.BMA(series, own, fixed_effects=["country", "year"]).enumerate()

    sources = {name: members for name, members in regions.items() if "US" not in members}
    impacts = {"i": 1, "dp": 1, "dy": -1, "de": 1}
    reaction = fit.regional_responses(sources, impacts, CHAIRS, [1, 8], responses=[RATE], draws=min(draws, 100))
    table = (100 * reaction.sel(response=RATE)).summary(0.5)[QUARTILES]
    stability, mixing = fit.stability(draws=40), fit.mixing().groupby("parameter")
    claimed = {
        f"{SERIES[name]} abroad, horizon {h}": abroad.sel(series=name, horizon=h) for name, h, _ in CLAIMS.values()
    }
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
            "dy, dp, de and doil are quarterly changes in percent, and their responses are cumulated; de is up for a "
            "real depreciation against the dollar. i and s are in percent a year. In real data, the series of "
            "emerging economies are clipped at 1.5 interquartile ranges beyond their quartiles.",
            "A finding holds if the average foreign response has its sign in three quarters of the draws and dates.",
        ],
        [_finding(claim, abroad, *wanted) for claim, wanted in CLAIMS.items()],
        {
            "Responses to a rise of 100 basis points in the US rate": figures,
            "The average foreign output response after eight quarters, in percent": [
                abroad.sel(series="dy", horizon=8).average(periods=ERAS).summary(0.5)[QUARTILES].set_axis(list(ERAS))
            ],
            "Volatility of US shocks": [fit.volatility("US").plot()],
            "What goes with large spillovers": [
                "Inclusion probabilities and posterior means; a star marks a mean over 1.3 sds from zero.",
                ms.BMA.table(averaged),
                averaged["Output"].plot(title="Output"),
            ],
            "The US rate after regional shocks, in basis points": [
                table.unstack("date").swaplevel(axis=1)[list(CHAIRS)]
            ],
            "Convergence and stability": [
                "The average foreign responses, over all dates; then the parameters.",
                convergence(claimed, chains),
                pd.DataFrame(parameters),
                f"{stability}.",
                stability.plot(),
            ],
        },
    )


def _finding(claim: str, abroad: ms.Estimate, series: str, horizon: int, sign: int) -> Finding:
    values = abroad.sel(series=series, horizon=horizon).draws.to_numpy().ravel()
    share, band = float((sign * values > 0).mean()), pd.Series(np.quantile(values, [0.25, 0.5, 0.75]), QUARTILES)
    evidence = f"{interval(band)} at horizon {horizon}; that sign in {share:.0%}"
    return Finding(claim, share >= 0.75, evidence)
