"""From the outside files, as their authors published them, to labelled tables."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macrosvar.data.dates import parse_dates
from macrosvar.data.panel import Panel
from macrosvar.data.reading.formats import r_objects
from macrosvar.data.reading.readers import read_table
from macrosvar.data.transform import to_frequency
from macrosvar.data.weights import Weights

# The GVAR countries' ISO codes and IMF numbers, by which other sources list them.
_CODES = """
    AR ARG 213, AU AUS 193, AT AUT 122, BE BEL 124, BR BRA 223, CA CAN 156, CN CHN 924, CL CHL 228,
    FI FIN 172, FR FRA 132, DE DEU 134, IN IND 534, ID IDN 536, IT ITA 136, JP JPN 158, KR KOR 542,
    MY MYS 548, MX MEX 273, NL NLD 138, NO NOR 142, NZ NZL 196, PE PER 293, PH PHL 566, ZA ZAF 199,
    SA SAU 456, SG SGP 576, ES ESP 184, SE SWE 144, CH CHE 146, TH THA 578, TR TUR 186, GB GBR 112,
    US USA 111
"""
_EURO_AREA = ("AT", "BE", "FI", "FR", "DE", "IT", "NL", "ES")
_OPEN_ECONOMIES = ("AU", "CA", "NZ", "NO", "SE", "GB")


class Converted(NamedTuple):
    """The contents of a data set."""

    data: Any
    weights: Weights | None = None
    extras: Mapping[str, Any] = {}


def _r_objects(path: Path) -> dict[str, Any]:
    return r_objects(path.read_bytes())


def _texts(labels: ArrayLike) -> list[str]:
    return [str(label) for label in np.asarray(labels)]


def _matrix(array: Any) -> pd.DataFrame:
    return pd.DataFrame(array.values, index=_texts(array["dim_0"]), columns=_texts(array["dim_1"]))


def _shares(sizes: pd.Series) -> pd.Series:
    return (sizes / sizes.sum()).rename("weight").rename_axis("country")


def gvar(path: Path) -> Converted:
    """The GVAR database."""
    parts = _r_objects(path)["gvar2019"]
    panel = Panel(parts["country_data"], parts["global_data"])
    trade = {str(country): table for country, table in parts["weight_data"].items()}
    flows = {
        date.year: pd.DataFrame({country: table.loc[date] for country, table in trade.items()}).T
        for date in trade["US"].index
    }
    ppp = parts["region_weights"]
    extras = {"ppp_gdp": ppp, "ppp_weights": _shares(ppp.loc["2014":"2016"].mean()), "euro_area": _EURO_AREA}
    return Converted(panel, Weights(flows), extras)


def gvar_monthly(path: Path) -> Converted:
    """The monthly panel."""
    parts = _r_objects(path)
    tables = {str(name): table.set_axis(parse_dates(table.index)) for name, table in parts["monthlyData"].items()}
    extras = {"ecb_block": tables.pop("EB"), "oil_block": tables.pop("OC")}
    panel = Panel(tables, pd.concat(list(extras.values()), axis=1))
    for name, key in (("ecb_weights", "EB.weights"), ("oil_weights", "OC.weights")):
        sizes = parts[key]["weights"]
        extras[name] = _shares(pd.Series(sizes.values, index=_texts(sizes["dim_0"])))
    return Converted(panel, Weights(_matrix(parts["W"])), extras)


def g7_monthly(path: Path) -> Converted:
    """The G7 panel, whose headings are like US.CPI."""
    parts = _r_objects(path)
    table = parts["Yraw"]
    table.columns = table.columns.str.split(".", expand=True)
    return Converted(Panel(table), Weights(_matrix(parts["W"])))


def eu_unemployment(path: Path) -> Converted:
    """The ECB's table, whose headings are like STS.M.AT.S.UNEH.RTT000.4.000."""
    return Converted(read_table(path).rename(columns=lambda key: key.split(".")[2]))


def surprises(monthly: Path, events: Path, assets: Path | None = None) -> Converted:
    """A central bank's surprises by month and by announcement."""
    extras = {"events": read_table(events)} | ({"assets": read_table(assets)} if assets else {})
    return Converted(read_table(monthly), extras=extras)


def us_monthly(path: Path) -> Converted:
    """The US variables of Jarociński and Karadi's VAR."""
    columns = ["ff4_hf", "sp500_hf", "gs1", "logsp500", "us_rgdp", "us_gdpdef", "ebpnew"]
    whole = read_table(path)
    return Converted(whole[columns], extras={"others": whole[["gs10", "us_ip", "us_cpi"]]})


def euro_area_monthly(path: Path) -> Converted:
    """Their euro-area variables."""
    columns = [
        "eureon3m_hf",
        "stoxx50_hf",
        "de1y_haver",
        "stoxx50",
        "ea_rgdp",
        "ea_gdpdef",
        "ea_bbb_oas_all_fred",
    ]
    whole = read_table(path).loc["1999-01":]
    return Converted(whole[columns], extras={"others": whole[["ea_ip_excl_constr", "hicp"]]})


def table(path: Path) -> Converted:
    """A file that needs only reading."""
    return Converted(read_table(path))


def open_economies(database: Path, transatlantic: Path, spread: Path, funds_rate: Path) -> Converted:
    """Six economies and the United States, in the variables of Groshenny and Javed."""
    countries = _r_objects(database)["gvar2019"]["country_data"]
    sample, us = slice("1992Q1", "2019Q4"), countries["US"]
    shadow = read_table(transatlantic)["us_wuxia"].loc[:"2019-06"]
    policy = pd.concat([shadow, read_table(funds_rate)["FEDFUNDS"].loc["2019-07":]])
    foreign = pd.DataFrame(
        {
            "us_gdp": 100 * us["y"],
            "us_inflation": 400 * us["Dp"],
            "us_baa_spread": to_frequency(read_table(spread)["BAA10YM"], "Q"),
            "us_shadow_rate": to_frequency(policy, "Q"),
        }
    ).loc[sample]
    homes = {}
    for country in _OPEN_ECONOMIES:
        own = countries[country]
        real_rate = 100 * (own["ep"] + us["Dp"].cumsum())
        homes[country] = pd.DataFrame(
            {
                "gdp": 100 * own["y"],
                "inflation": 400 * own["Dp"],
                "rate": 100 * np.expm1(4 * own["r"]),
                "rer": real_rate - real_rate.loc["2010Q1":"2010Q4"].mean() + 100 * np.log(100),
            }
        ).loc[sample]
    return Converted(Panel(homes, foreign), extras={country: foreign.join(own) for country, own in homes.items()})


def r_series(path: Path) -> Converted:
    """An R file that holds one time series object."""
    (frame,) = _r_objects(path).values()
    return Converted(frame)


def labour_market(path: Path) -> Converted:
    """Baumeister and Hamilton's wage and employment growth."""
    frame = _r_objects(path)["USLMData"]
    values = frame[["Wage", "Employment"]].to_numpy(dtype=float)
    return Converted(pd.DataFrame(values, index=parse_dates(frame["Date"]), columns=["wage", "employment"]))


def oil_shocks(news: Path, supply: Path, demand: Path) -> Converted:
    """Känzig's and Baumeister and Hamilton's oil shocks, side by side."""
    frame = pd.concat([read_table(news, sheet="Monthly"), read_table(supply), read_table(demand)], axis=1, sort=True)
    names = [
        "surprise",
        "news_shock",
        "oil_supply",
        "economic_activity",
        "oil_consumption_demand",
        "oil_inventory_demand",
    ]
    return Converted(frame.set_axis(names, axis=1))


def country_characteristics(development: Path, openness: Path, wealth: Path, debt: Path) -> Converted:
    """Yearly characteristics of the GVAR countries, from four sources."""
    codes = [entry.split() for entry in _CODES.split(",")]
    country_of = {key: iso2 for iso2, iso3, number in codes for key in (iso3, int(number))}
    grid = pd.MultiIndex.from_product([range(1980, 2016), [code[0] for code in codes]], names=["date", "country"])

    def part(frame: pd.DataFrame, year: str, country: str, columns: dict[str, str]) -> pd.DataFrame:
        frame = frame.assign(country=frame[country].map(country_of)).dropna(subset=["country", year])
        return (
            frame.astype({year: int})
            .set_index([year, "country"])[list(columns)]
            .rename(columns=columns)
            .reindex(grid)
            .astype(float)
        )

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        positions, debts = pd.read_excel(wealth, "Data"), pd.read_excel(debt, "rawdata", header=2)
    trade = {
        "Trade_to_GDP": "trade_gdp",
        "Exports_to_GDP": "exports_gdp",
        "inflation": "inflation",
        "population": "population",
    }
    external = {
        "GDP (US$)": "gdp_usd",
        "Current account balance": "current_account_gdp",
        "FX Reserves minus gold": "reserves_gdp",
        "Total assets": "foreign_assets_gdp",
        "Total liabilities": "foreign_liabilities_gdp",
        "NFA": "nfa_gdp",
    }
    owed = {
        "gg_data": "general_gov_debt_gdp",
        "cg_data": "central_gov_debt_gdp",
        "tot_ls_data": "private_debt_gdp",
    }
    dollars = part(positions, "Year", "IFS_Code", external)
    parts = [
        part(pd.read_csv(development), "year", "iso3c", trade),
        part(pd.read_csv(openness), "year", "ccode", {"kaopen": "kaopen", "ka_open": "ka_open"}),
        dollars[["gdp_usd"]],
        100 * dollars.drop(columns="gdp_usd").div(dollars["gdp_usd"], axis=0),
        part(debts, "year", "ifscode", owed),
    ]
    long = pd.concat(parts, axis=1)
    wide = pd.concat(
        {code[0]: long.xs(code[0], level="country") for code in codes}, axis=1, names=["country", "series"]
    )
    return Converted(wide.set_axis(parse_dates(wide.index)))
