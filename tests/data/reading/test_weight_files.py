"""Made-up flows in the layouts of trade statistics, and the GVAR database's own workbook."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.DataWarning")
CODES, YEARS = ["110", "112", "122"], [2000, 2001]
FLOWS = np.random.default_rng(0).integers(10, 99, (2, 3, 3)) * (1 - np.eye(3))
PAIRS = [(i, j) for i in range(3) for j in range(3) if i != j]


def check(weights):
    assert weights.years == tuple(YEARS)
    for year, flows in zip(YEARS, FLOWS, strict=True):
        np.testing.assert_allclose(weights.matrix(CODES, year=year), flows / flows.sum(axis=1, keepdims=True))


def csv(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


SHEETS = {
    "with its code": lambda i: [
        [None, None, *map(int, CODES)],
        *([y, int(CODES[i]), *FLOWS[t, i]] for t, y in enumerate(YEARS)),
    ],
    "partners only": lambda i: [["year", *CODES, "World"], *([y, *FLOWS[t, i], 999] for t, y in enumerate(YEARS))],
    "years across": lambda i: [["Trade"], [None, *YEARS], *([CODES[j], *FLOWS[:, i, j]] for j in range(3) if j != i)],
}


@pytest.mark.parametrize("kind", SHEETS)
def test_a_sheet_for_each_country(workbook, kind):
    check(ms.read_weights(workbook(Notes=[["Made up"]], **{code: SHEETS[kind](i) for i, code in enumerate(CODES)})))


@pytest.mark.parametrize("titles", [("2000", "2001"), ("W_2000_2000", "W_2001_01")])
def test_sheets_named_by_years(workbook, titles):
    sheets = [[[None, *CODES], *([code, *row] for code, row in zip(CODES, flows, strict=True))] for flows in FLOWS]
    check(ms.read_weights(workbook(**dict(zip(titles, sheets, strict=True)))))


@pytest.mark.parametrize("prefix", ["_", "X", "to_"])
def test_stacked_rows_with_prefixed_partners(save, prefix):
    rows = ([year, CODES[i], *FLOWS[t, i]] for i in range(3) for t, year in enumerate(YEARS))
    check(ms.read_weights(save(csv(["year", "home", *(prefix + code for code in CODES)], *rows))))


def test_exports_plus_imports_in_columns(save):
    rows = ([year, CODES[i], CODES[j], FLOWS[t, i, j] - 7, 7] for i, j in PAIRS for t, year in enumerate(YEARS))
    path = save(csv(["year", "reporter", "partner", "exports", "imports"], *rows))
    with pytest.raises(ms.DataError, match=r"value_column=\['exports', 'imports'\]"):
        ms.read_weights(path)
    check(ms.read_weights(path, value_column=["exports", "imports"]))


def test_exports_plus_imports_in_rows_with_years_across(save):
    header = [
        "Country Name",
        "Country Code",
        "Indicator",
        "Counterpart Country Name",
        "Counterpart Country Code",
        *YEARS,
    ]
    rows = (
        ["abc"[i], CODES[i], kind, "abc"[j], CODES[j], *amounts]
        for i, j in PAIRS
        for kind, amounts in {"X": FLOWS[:, i, j] - 7, "M": [7, 7], "Balance": [1, 2]}.items()
    )
    path = save(csv(header, *rows))
    with pytest.raises(ms.DataError, match=r"where=\{'Indicator': 'X'\}"):
        ms.read_weights(path)
    check(ms.read_weights(path, where={"Indicator": ["X", "M"]}))


def test_a_country_with_no_flows_in_one_year(save):
    rows = ([year, CODES[i], CODES[j], 5] for i, j in PAIRS for year in YEARS if (i, year) != (2, 2001))
    with pytest.warns(ms.DataWarning) as caught:
        ms.read_weights(save(csv(["year", "origin", "destination", "value"], *rows)))
    assert "no flows for '122' in 2001" in str(caught[0].message)


def test_lists_of_neighbours(save):
    gal = ms.read_weights(save("0 4 layer id\nA 1\nB\nD 0\n\nB 2\nA C\nC 1\nB\n", "w.gal")).matrix(list("ABCD"))
    np.testing.assert_array_equal(gal, [[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    gwt = ms.read_weights(save("0 3 layer id\nA B 1\nA C 3\nB A 1\nC A 3\n", "w.gwt")).matrix(list("ABC"))
    np.testing.assert_array_equal(gwt, [[0, 0.25, 0.75], [1, 0, 0], [1, 0, 0]])
    with pytest.raises(ms.DataError, match="cut short"):
        ms.read_weights(save("2\nA 1\nB\nB 1\n", "w.gal"))


def test_the_gvar_workbook_gives_the_published_weights(shared):
    folder = shared / "data/gvar_quarterly"
    countries = pd.read_csv(folder / "countries.csv", dtype=str)
    published = pd.read_csv(folder / "weights_trade.csv", index_col=0).loc[countries.iloc[:, 0], countries.iloc[:, 0]]
    ours = ms.read_weights(folder / "raw/Trade Flows (1980-2016).xls").average(2014, 2016)
    np.testing.assert_allclose(ours.matrix(countries["gvar_code"]), published, atol=1e-11)
