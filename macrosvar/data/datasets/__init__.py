"""Public data sets, downloaded from pinned addresses on first use. The package itself holds no outside data.

Files are checked against their checksums and cached. ``MACROSVAR_CACHE`` moves the cache, and
``MACROSVAR_DATA`` names a folder of ``<owner>__<repository>/<file>`` to use in place of the network.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from macrosvar.data.datasets import conversions, sources
from macrosvar.data.datasets.download import Source, fetch
from macrosvar.data.weights import Weights
from macrosvar.errors import DataWarning, check_choice, listing, printable, unknown

__all__ = ["Dataset", "available", "load"]


@dataclass(frozen=True, repr=False)
class Dataset:
    """A data set and its credits. ``dataset[name]`` is one of its ``extras``.

    Attributes
    ----------
    name, description
        What it is, with its units.
    data
        A `Panel`, or a DataFrame with a PeriodIndex.
    weights
        The weights that go with a panel, or None.
    extras
        Further tables, by name.
    citation
        What to cite when you use it.
    sources
        The terms of each file behind it, by address.
    """

    name: str
    description: str
    data: Any
    weights: Weights | None
    extras: Mapping[str, Any]
    citation: str
    sources: Mapping[str, str]

    def __getitem__(self, name: str) -> Any:
        if name not in self.extras:
            raise unknown(f"extra of {self.name}", name, self.extras)
        return self.extras[name]

    def __repr__(self) -> str:
        parts = f".data ({type(self.data).__name__}){', .weights' * (self.weights is not None)}"
        extras = f"; extras {listing(self.extras)}" if self.extras else ""
        return printable(f"Dataset {self.name!r}: {self.description}\nHolds: {parts}{extras}\nCite: {self.citation}")


class _Entry(NamedTuple):
    convert: Callable[..., conversions.Converted]
    files: tuple[Source, ...]
    description: str
    citation: str


_GVAR = (
    "Mohaddes and Raissi (2020), Compilation, Revision and Updating of the Global VAR (GVAR) Database, "
    "1979Q2-2019Q4, University of Cambridge; packaged by Franz Mohr."
)
_SURPRISES = "Jarociński and Karadi (2020), Deconstructing Monetary Policy Surprises, AEJ: Macroeconomics 12(2)."
_SPILLOVERS = (
    "Jarociński (2022), Central bank information effects and transatlantic spillovers, Journal of "
    "International Economics."
)
_SURPRISE_UNITS = (
    "Rate surprises (pc1_hf) and the policy (MP_*) and information (CBI_*) shocks are in percentage points, "
    "stock surprises in percent. A month with no announcement is 0."
)

_CATALOGUE = {
    "gvar": _Entry(
        conversions.gvar,
        (sources.GVAR,),
        "The GVAR database: 33 countries, 1979Q2-2019Q4, with trade flows for 1980-2016 and PPP weights. "
        "y, eq and ep are logs of real GDP, share prices and the dollar's price (up is a depreciation); Dp "
        "is the quarterly change in log CPI; r and lr are 0.25 log(1 + R/100). None is multiplied by 100.",
        _GVAR,
    ),
    "gvar_monthly": _Entry(
        conversions.gvar_monthly,
        (sources.GVAR_MONTHLY,),
        "26 countries, 2001-01 to 2021-06, with the ECB and oil blocks as global series and input-output "
        "weights. ip, p, eq and eur_er are logs; stir and ltir are in percent.",
        "Boeck, Feldkircher and Huber (2022), BGVAR, Journal of Statistical Software 104(9); weights from "
        "the World Input-Output Database (Timmer et al. 2015).",
    ),
    "g7_monthly": _Entry(
        conversions.g7_monthly,
        (sources.G7,),
        "The G7, 1991-01 to 2020-12, with unemployment. The source has no codebook.",
        "Pfarrhofer, Measuring international uncertainty using global vector autoregressions with drifting "
        "parameters, Macroeconomic Dynamics, doi:10.1017/S1365100521000663.",
    ),
    "eu_unemployment": _Entry(
        conversions.eu_unemployment,
        (sources.EU_UNEMPLOYMENT,),
        "Harmonised, seasonally adjusted unemployment rates of 15 European countries in percent, a column for "
        "each. They start between 1983 and 1994, Greece's with gaps, and end between 2015-03 and 2015-05.",
        "Eurostat, from the ECB's Statistical Data Warehouse (2015).",
    ),
    "fed_surprises": _Entry(
        conversions.surprises,
        (sources.FED_MONTHLY, sources.FED_EVENTS, sources.FED_ASSETS),
        f"Surprises around Fed announcements, 1990-02 to 2024-09. {_SURPRISE_UNITS} The stock surprise is "
        "missing in four months.",
        _SURPRISES,
    ),
    "ecb_surprises": _Entry(
        conversions.surprises,
        (sources.ECB_MONTHLY, sources.ECB_EVENTS),
        f"Surprises around ECB announcements, 1999-01 to 2025-10. {_SURPRISE_UNITS}",
        _SURPRISES,
    ),
    "us_monthly": _Entry(
        conversions.us_monthly,
        (sources.JAROCINSKI_KARADI,),
        "The US VAR data of Jarociński and Karadi, 1979-07 to 2016-12. Rates are in percent and the rest "
        "100 log; the two surprises (*_hf) are missing before 1990-02, and sp500_hf in 2001-09. The extra "
        "others has the ten-year yield, industrial production and consumer prices.",
        _SURPRISES,
    ),
    "euro_area_monthly": _Entry(
        conversions.euro_area_monthly,
        (sources.JAROCINSKI_KARADI,),
        "The euro-area VAR data of Jarociński and Karadi, 1999-01 to 2016-12. Rates are in percent and the "
        "rest 100 log; the surprises (*_hf) are missing at the start. The extra others has industrial "
        "production, which lacks the last month, and consumer prices.",
        _SURPRISES,
    ),
    "transatlantic_monthly": _Entry(
        conversions.table,
        (sources.TRANSATLANTIC,),
        "US and euro-area series, 1990-01 to 2019-12, with ragged ends. Yields, spreads and shadow rates are "
        "in percent; stocks, exchange rates, GDP and deflators are 100 log.",
        _SPILLOVERS,
    ),
    "open_economies": _Entry(
        conversions.open_economies,
        (sources.GVAR, sources.TRANSATLANTIC, sources.BAA_SPREAD, sources.FUNDS_RATE),
        "AU, CA, NZ, NO, SE and GB with four US series, 1992Q1-2019Q4; each extra is one country's table. "
        "A reconstruction of the variables of Groshenny and Javed (2025), not their data. gdp and rer (up is "
        "a depreciation) are 100 log, the rest percent a year.",
        f"{_GVAR} Wu and Xia (2016), Journal of Money, Credit and Banking, for the shadow rate, in the copy "
        f"of {_SPILLOVERS} FRED and Moody's for the spread.",
    ),
    "uhlig": _Entry(
        conversions.r_series,
        (sources.UHLIG,),
        "Uhlig's six US series, 1965-01 to 2007-11: fedfunds in percent, the rest in logs.",
        "Uhlig (2005); Arias, Caldara and Rubio-Ramírez (2019); the copy of Antolín-Díaz and Rubio-Ramírez "
        "(2018), packaged by Wang and Woźniak.",
    ),
    "optimism": _Entry(
        conversions.r_series,
        (sources.OPTIMISM,),
        "Five US series for optimism shocks, 1955Q1-2010Q4: the real interest rate as a decimal, the rest in logs.",
        "Beaudry, Nam and Wang (2011); Arias, Rubio-Ramírez and Waggoner (2018); packaged by Wang and Woźniak.",
    ),
    "labour_market": _Entry(
        conversions.labour_market,
        (sources.LABOUR,),
        "The US real wage and employment, 1968Q1-2014Q2, as 100 times the quarterly change in logs.",
        "Baumeister and Hamilton (2015), Econometrica; packaged by Paul Richardson.",
    ),
    "oil_shocks": _Entry(
        conversions.oil_shocks,
        (sources.OIL_NEWS, sources.OIL_SUPPLY, sources.OIL_DEMAND),
        "Monthly oil shocks from 1975, with ragged ends: Känzig's surprise (0 before 1983-07) and "
        "news_shock, where positive raises the price, and four of Baumeister and Hamilton's, where a "
        "negative oil_supply is lost production.",
        "Känzig (2021), The Macroeconomic Effects of Oil Supply News, American Economic Review 111(4); "
        "Baumeister and Hamilton (2019), Structural Interpretation of Vector Autoregressions with Incomplete "
        "Identification, American Economic Review 109(5).",
    ),
    "country_characteristics": _Entry(
        conversions.country_characteristics,
        (sources.DEVELOPMENT, sources.OPENNESS, sources.WEALTH, sources.DEBT),
        "Openness, external positions and debt of the 33 GVAR countries, 1980-2015, as a frame of years by "
        "(country, series) with gaps. Names that end in _gdp are percent of GDP.",
        "World Bank, World Development Indicators; Chinn and Ito (2006); Lane and Milesi-Ferretti, External "
        "Wealth of Nations, 2017 update (all collected by Graebner, Heimberger, Kapeller and Springholz); "
        "Mbaye, Moreno-Badia and Chae (2018), IMF Global Debt Database.",
    ),
}


def available() -> pd.DataFrame:
    """The data sets that `load` knows: a row for each name, with its description and citation."""
    rows = {name: (printable(entry.description), printable(entry.citation)) for name, entry in _CATALOGUE.items()}
    return pd.DataFrame(rows, index=["description", "citation"]).T.rename_axis("name")


def load(name: str) -> Dataset:
    """Load a data set, downloading its files if this is their first use.

    Raises
    ------
    DataError
        If there is no network, the download is cut off, or a file has the wrong checksum.

    Examples
    --------
    >>> gvar = load("gvar")  # doctest: +SKIP
    >>> panel, weights = gvar.data, gvar.weights.average(2014, 2016)  # doctest: +SKIP
    """
    check_choice("data set", name, _CATALOGUE)
    entry = _CATALOGUE[name]
    paths = [fetch(source) for source in entry.files]
    with warnings.catch_warnings():
        # The files are fixed by their checksums, so what the readers would remark on is in the description.
        warnings.simplefilter("ignore", DataWarning)
        data, weights, extras = entry.convert(*paths)
    terms = {source.url: source.licence for source in entry.files}
    return Dataset(name, entry.description, data, weights, dict(extras), entry.citation, terms)
