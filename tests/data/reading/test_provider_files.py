"""Files as their providers publish them. The expected values are the cells of the files themselves."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.DataWarning")

# The shape, and some (part of a column's name, date, value).
FILES = {
    "fred_VIXCLS_dot_missing.csv": ((7180, 1), [("VIXCLS", "1990-01-03", 18.19), ("VIXCLS", "1990-02-19", np.nan)]),
    "fred_GDPC1_quarterly.csv": ((290, 1), [("GDPC1", "1947Q2", 2027.639), ("GDPC1", "2019Q2", 19023.022)]),
    "fred_PCEPI.xls": ((777, 1), [("PCEPI", "1959-01", 15.164), ("PCEPI", "2023-09", 121.348)]),
    "ecb_portal_household_loans.csv": ((106, 31), [(".AT.", "1999Q1", 42.95), (".BE.", "2025Q2", 56.65)]),
    "ecb_sdw_unemployment.csv": ((389, 15), [(".AT.", "2015-05", 6.03), (".GR.", "2015-04", 25.56)]),
    "eurostat_irt_lt_mcby_m.tsv": (
        (550, 30),
        [("BE", "1980-02", 11.42), ("AT", "1984-12", np.nan), ("AT", "1985-01", 8)],
    ),
    "oecd_stat_cpi.csv": ((32, 2), [("USA", "1990", 5.397956), ("AUS", "2021", 2.86391)]),
    "oecd_data_gdp.csv": ((57, 59), [("AUS", "1961", 2379.705491), ("ZMB", "2016", 3937.429913)]),
    "oecd_stat_real_gdp.xlsx": (
        (220, 55),
        [("United States", "1947Q1", 2124095.4), ("Colombia", "2001Q4", 343065.4), ("Argentina", "2001Q3", 544730.1)],
    ),
    "worldbank_wdi_gdp.csv": ((59, 256), [("AFG", "1960", 537777811.111111), ("ZWE", "1961", 1096646600)]),
    "bis_policy_rates.xlsx": ((932, 39), [("M:CH", "1946-01", 1.5), ("M:AR", "2023-08", 118)]),
    "excel_french_locale_ltrate.csv": (
        (306, 15),
        [("Austria", "1990-01", 8.17), ("Belgium", "1990-02", 10.56), ("Spain", "2015-06", 2.23)],
    ),
    "fred_md_excerpt.csv": ((297, 128), [("W875RX1", "1995-02", 7446.1), ("RETAILx", "2019-09", 525560)]),
}


@pytest.mark.parametrize("name", FILES)
def test_values_by_date(shared, name):
    frame = ms.read_table(shared / "data/raw_downloads" / name)
    shape, cells = FILES[name]
    assert frame.shape == shape
    for part, date, value in cells:
        (column,) = [column for column in frame if part in column]
        np.testing.assert_equal(frame[column].to_numpy()[frame.index.astype(str) == date], [value])


def test_every_file_is_covered(shared):
    assert {path.name for path in (shared / "data/raw_downloads").iterdir()} == {*FILES, "README.md"}


def test_names_in_place_of_codes(shared):
    frame = ms.read_table(shared / "data/raw_downloads/worldbank_wdi_gdp.csv", label_columns="Country Name")
    assert frame.loc["1960", "Zambia"] == 713000000


@pytest.mark.parametrize(
    ("name", "countries", "series"),
    [
        ("eurostat_irt_lt_mcby_m.tsv", ["DE", "BE"], "value"),
        ("oecd_stat_cpi.csv", ["USA", "AUS"], "CPALTT01"),
        ("worldbank_wdi_gdp.csv", ["USA", "NAM"], "NY.GDP.MKTP.CD"),
        ("oecd_stat_real_gdp.xlsx", ["Austria", "Brazil"], "value"),
        ("bis_policy_rates.xlsx", ["M:US", "M:GB"], "value"),
    ],
)
def test_as_panels(shared, name, countries, series):
    path = shared / "data/raw_downloads" / name
    panel = ms.read_panel(path, countries=countries)
    np.testing.assert_array_equal(panel.by_country(series), ms.read_table(path).loc[panel.dates, countries])


def test_a_sheet_for_each_country(shared):
    folder = shared / "data/gvar_quarterly"
    book = ms.read_panel(folder / "raw/Country Data (1979Q2-2019Q4).xls", sheets="countries", series=["y", "lr"])
    long = ms.read_panel(folder / "panel.csv")
    assert len(book.countries) == 33
    pd.testing.assert_frame_equal(book["GERMANY"], long["DE"][["y", "lr"]], rtol=1e-11)


def test_trade_flows_give_the_published_weights(shared):
    folder = shared / "data/gvar_quarterly"
    published = pd.read_csv(folder / "weights_trade.csv", index_col=0)
    ours = ms.read_weights(folder / "trade_flows.csv").average(2014, 2016).matrix(published.index)
    np.testing.assert_allclose(ours, published, atol=1e-11)
