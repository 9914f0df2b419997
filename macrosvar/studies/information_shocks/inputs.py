"""The series of the study, and the signs that the paper gives them."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Options

EURO = ["AT", "BE", "DE", "ES", "FI", "FR", "GR", "IE", "IT", "NL", "PT"]
COUNTRIES = [*EURO, "CA", "DK", "JP", "SE", "GB", "US"]
HOME = {"Fed": ["US"], "ECB": EURO}
# Each bank's rate surprise, stock surprise, interest rate and stock index.
BANKS = {
    "Fed": ["ff4_hf", "sp500_hf", "gs1", "logsp500"],
    "ECB": ["eureon3m_hf", "stoxx50_hf", "de1y_haver", "stoxx50"],
}
SURPRISES = {bank: names[:2] for bank, names in BANKS.items()}
ESSENTIAL = [name for names in BANKS.values() for name in names]
SIGNS: dict[str, list[Any]] = {"policy": ["+", "-", "+", "-"], "information": ["+", "+", "+", "+"]}
SCHEMES = {"Table 1": False, "surprises alone": True}

_US, _EURO, _BOTH, _WORLD = "us_monthly", "euro_area_monthly", "transatlantic_monthly", "gvar_monthly"
RATE, LOG = "percentage points", "percent"
SERIES = {  # what each is, the unit of its responses, and its data set
    "ff4_hf": ("Surprise in Fed funds futures", RATE, _US),
    "sp500_hf": ("Surprise in the S&P 500", LOG, _US),
    "gs1": ("US one-year yield", RATE, _US),
    "logsp500": ("S&P 500", LOG, _US),
    "us_rgdp": ("US real GDP", LOG, _US),
    "us_gdpdef": ("US GDP deflator", LOG, _US),
    "ebpnew": ("US excess bond premium", RATE, _US),
    "us_ip": ("US industrial production", LOG, _US),
    "us_cpi": ("US consumer prices", LOG, _US),
    "eureon3m_hf": ("Surprise in three-month Eonia swaps", RATE, _EURO),
    "stoxx50_hf": ("Surprise in the Euro Stoxx 50", LOG, _EURO),
    "de1y_haver": ("German one-year yield", RATE, _EURO),
    "stoxx50": ("Euro Stoxx 50", LOG, _EURO),
    "ea_rgdp": ("Euro-area real GDP", LOG, _EURO),
    "ea_gdpdef": ("Euro-area GDP deflator", LOG, _EURO),
    "ea_ip_excl_constr": ("Euro-area industrial production", LOG, _EURO),
    "hicp": ("Euro-area consumer prices", LOG, _EURO),
    "ea_bbb_oas_all_fred": ("Euro-area BBB spread", RATE, _EURO),
    "eurusd_a": ("Euros per dollar", LOG, _BOTH),
    "ltir": ("Ten-year yields", RATE, _WORLD),
    "eq": ("Share prices", LOG, _WORLD),
    "p": ("Consumer prices", LOG, _WORLD),
    "ip": ("Industrial production", LOG, _WORLD),
    "u": ("Unemployment", RATE, "eu_unemployment, g7_monthly"),
}
NAMES = {name: row[0] for name, row in SERIES.items()}
PRODUCTION_AND_PRICES = {"us_ip": "us_rgdp", "us_cpi": "us_gdpdef", "ea_ip_excl_constr": "ea_rgdp", "hicp": "ea_gdpdef"}


class Inputs(NamedTuple):
    panel: ms.Panel
    weights: ms.Weights
    aggregates: pd.DataFrame
    sizes: pd.Series | None
    notes: list[str]


def load(options: Options) -> Inputs:
    if options.simulated:
        return simulate()
    if options.data is not None:
        panel, weights = ms.read_panel(options.file("panel.csv")), ms.read_weights(options.file("weights.csv"))
        aggregates = ms.read_table(options.file("aggregates.csv"))
        if missing := [name for name in ESSENTIAL if name not in aggregates] + ["eq"] * ("eq" not in panel.series):
            raise ms.DataError(f"The files lack the series {', '.join(missing)}.")
        return Inputs(panel, weights, aggregates, None, ["Your files. The aggregates use the mean partner weights."])
    world, us, euro, both = map(ms.datasets.load, [_WORLD, _US, _EURO, _BOTH])
    countries, series = (
        (["DE", "FR", "GB", "US"], ["ip", "eq"]) if options.quick else (COUNTRIES, ["ip", "p", "eq", "ltir"])
    )
    frame = world.data.select(countries, series, end="2016-12").frame
    panel = ms.Panel(frame.loc["2001-01":] * [1 if name == "ltir" else 100 for _, name in frame])
    aggregates = us.data.join([euro.data, both.data["eurusd_a"]]).loc["2001-01":"2016-12"]
    notes = [
        "These are not all the authors' series. The sample is 2001 to 2016, where theirs starts in 1999. Consumer "
        "prices are headline, and the weights come from input-output tables. The main model has monthly GDP and its "
        "deflator as aggregates, and no unemployment. The paper has the US ten-year yield twice, as an aggregate and "
        "as a country's series; here it enters once, since two copies would make the errors' covariance singular.",
        "Countries are pooled in standard deviations of their series. Japan's consumer prices have no trend, and so a "
        "small one: their small responses and narrow bands come from the prior.",
        f"{world.citation} {us.citation} {both.citation}",
    ]
    return Inputs(
        panel,
        cast(ms.Weights, world.weights).select(countries),
        aggregates[ESSENTIAL] if options.quick else aggregates,
        world["oil_weights"][countries],
        notes,
    )


def papers_series(inputs: Inputs) -> dict[str, Any]:
    """The panel with unemployment, and the aggregates with production and consumer prices in place of GDP.

    Unemployment ends in spring 2015 outside the G7, and the euro area's production lacks the last month.
    """
    g7 = ms.datasets.load("g7_monthly").data.frame.xs("UNR", axis=1, level=1).rename(columns={"UK": "GB"})
    rates = ms.datasets.load("eu_unemployment").data.drop(columns=g7.columns, errors="ignore").join(g7, how="outer")
    tables = {country: inputs.panel.frame[country].assign(u=rates[country]) for country in inputs.panel.countries}
    others = ms.datasets.load(_US)["others"].join(ms.datasets.load(_EURO)["others"])[list(PRODUCTION_AND_PRICES)]
    aggregates = inputs.aggregates.drop(columns=list(PRODUCTION_AND_PRICES.values()), errors="ignore").join(others)
    return {"panel": ms.Panel(tables, allow_missing=True), "aggregates": aggregates, "missing": "draw"}


def simulate(spillover: float = 1.0) -> Inputs:
    """A simulated global VAR of the quick run's size, whose share prices follow each bank's index by ``spillover``."""
    world = ms.simulate.global_var(["sim_1", "sim_2", "sim_3", "sim_4"], ["ip", "eq"], 192, frequency="M")
    frame, rng = world.data.frame, np.random.default_rng(1)
    aggregates: dict[str, np.ndarray] = {}
    for names in BANKS.values():
        policy, information = rng.normal(size=(2, len(frame)))
        moves = np.column_stack([policy + information, information - policy])
        lasting = pd.DataFrame(moves).ewm(alpha=0.2, adjust=False).mean().to_numpy() / 0.2
        aggregates |= dict(
            zip(names, (np.hstack([moves, lasting]) + 0.5 * rng.normal(size=(len(frame), 4))).T, strict=True)
        )
        frame += np.outer(spillover * lasting[:, 1], [name == "eq" for _, name in frame])
    panel, notes = ms.Panel(frame, simulated=True), ["Four simulated countries, and two simulated central banks."]
    return Inputs(panel, world.weights, pd.DataFrame(aggregates, frame.index), None, notes)
