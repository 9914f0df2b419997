"""The conversions, against independently converted copies that were saved with 12 digits."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.data import datasets

pytestmark = pytest.mark.filterwarnings("error::macrosvar.DataWarning")


@pytest.fixture
def same(shared, monkeypatch):
    """Use the offline folder, and compare a table with a reference file by its labels."""
    monkeypatch.setenv("MACROSVAR_DATA", str(shared / "data/upstream"))

    def compare(ours, name, reshape=lambda table: table):
        theirs = reshape(pd.read_csv(shared / "data" / name, index_col=0))
        ours = pd.DataFrame(ours).set_axis(ours.index.astype(str))
        assert set(ours.columns) == set(theirs.columns)
        assert list(ours.index) == list(theirs.index.astype(str))
        np.testing.assert_allclose(ours[theirs.columns], theirs, rtol=1e-10, atol=1e-12)

    return compare


def spread(table):
    return table.pivot(columns=["country", "variable"], values="value")


def test_gvar(same):
    gvar = datasets.load("gvar")
    same(gvar.data.frame, "gvar_quarterly/panel.csv", spread)
    same(gvar.data.global_series, "gvar_quarterly/global.csv")
    same(gvar.weights.average(2014, 2016).matrix(), "gvar_quarterly/weights_trade.csv")
    same(gvar.weights.average().matrix(), "gvar_quarterly/weights_trade_1980_2016.csv")
    same(gvar["ppp_weights"], "gvar_quarterly/weights_ppp.csv")
    same(gvar["ppp_gdp"], "gvar_quarterly/ppp_gdp.csv", lambda table: table.pivot(columns="country", values="value"))
    flags = pd.DataFrame({"euro_area": [int(c in gvar["euro_area"]) for c in gvar.data.countries]}, gvar.data.countries)
    same(flags, "gvar_quarterly/countries.csv", lambda table: table[["euro_area"]])


def test_monthly_panels(same):
    monthly, g7 = datasets.load("gvar_monthly"), datasets.load("g7_monthly")
    for dataset, folder in ((monthly, "gvar_monthly"), (g7, "gvar_monthly/g7")):
        same(dataset.data.frame, f"{folder}/panel.csv", spread)
        same(dataset.weights.matrix(), f"{folder}/weights.csv")
    for block in ("ecb", "oil"):
        same(monthly.data.global_series[monthly[f"{block}_block"].columns], f"gvar_monthly/{block}_block.csv")
        same(monthly[f"{block}_weights"], f"gvar_monthly/weights_{block}_block.csv", lambda table: table[["weight"]])


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("fed_surprises", "surprises/fed_monthly.csv"),
        ("ecb_surprises", "surprises/ecb_monthly.csv"),
        ("us_monthly", "surprises/jk2020_us.csv"),
        ("euro_area_monthly", "surprises/jk2020_ea.csv"),
        ("transatlantic_monthly", "surprises/transatlantic_monthly.csv"),
        ("uhlig", "us_monetary/uhlig_acr_monthly.csv"),
        ("optimism", "us_monetary/optimism_quarterly.csv"),
        ("labour_market", "us_monetary/bh2015_labour_quarterly.csv"),
    ],
)
def test_tables(same, name, file):
    same(datasets.load(name).data, file)


def test_unemployment(same):
    def by_country(table):
        return table.pivot(columns="country", values="value").replace("-", "nan").astype(float)

    same(datasets.load("eu_unemployment").data, "gvar_monthly/unemployment_eu.csv", by_country)


def test_the_us_ten_year_yield_is_that_of_the_monthly_panel(same):
    ours = datasets.load("us_monthly")["others"]["gs10"].loc["2001":]
    np.testing.assert_allclose(ours, datasets.load("gvar_monthly").data.frame["US", "ltir"].loc[:"2016"], atol=1e-6)


def test_events(same):
    fed = datasets.load("fed_surprises")
    same(fed["events"], "surprises/fed_events.csv", lambda table: table.select_dtypes("number"))
    same(fed["assets"], "surprises/fed_events_all_assets.csv", lambda table: table.select_dtypes("number"))
    same(datasets.load("ecb_surprises")["events"], "surprises/ecb_events.csv")


def test_open_economies(same):
    economies = datasets.load("open_economies")
    assert economies.data.countries == ("AU", "CA", "NZ", "NO", "SE", "GB")
    for country in economies.data.countries:
        same(economies[country], f"soe/{country}.csv")


def test_oil_shocks(same):
    oil = datasets.load("oil_shocks").data
    same(oil.iloc[:, :2].dropna(), "oil/kaenzig_monthly.csv")
    same(oil.iloc[:, 2:].dropna(), "oil/baumeister_hamilton_monthly.csv")


@pytest.mark.slow
def test_country_characteristics(same):
    same(
        datasets.load("country_characteristics").data,
        "spillover_determinants/annual_panel.csv",
        lambda table: table.drop(columns="capital_controls").pivot(columns="country").swaplevel(axis=1),
    )


def test_addresses_and_checksums_are_the_pinned_ones(shared):
    manifest = pd.read_csv(shared / "data/upstream/MANIFEST.csv", index_col="file")
    for source in {source for entry in datasets._CATALOGUE.values() for source in entry.files}:
        assert [source.url, source.sha256] == list(manifest.loc[source.file.as_posix(), ["url", "sha256"]])


def test_catalogue():
    assert "Mohaddes" in datasets.available().loc["gvar", "citation"]
    with pytest.raises(ms.SpecificationError, match="Did you mean 'uhlig'"):
        datasets.load("Uhlig2005")


def test_citations_print_on_a_windows_console(monkeypatch):
    assert "Jarociński" in ms.datasets.available().loc["fed_surprises", "citation"]
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(*ms.datasets.available()["citation"], flush=True)
    assert b"Jarocinski" in console.buffer.getvalue()
    assert "Känzig".encode("cp1252") in console.buffer.getvalue()
