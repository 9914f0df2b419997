"""Layouts that could be misread. All numbers are made up, and the right values are the files' own cells."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

import macrosvar as ms
from macrosvar.data.record import recording

pytestmark = pytest.mark.filterwarnings("error::macrosvar.DataWarning")
NAN = np.nan


def lines(text):
    return "\n".join(text.split(" | ")) + "\n"


def check(frame, first, columns):
    assert str(frame.index[0]) == first
    np.testing.assert_equal(frame.to_dict("list"), columns)


QUIET = {
    "four decimals": ("date,fx | 2021-01,1.2345 | 2021-02,1.1111", {}, "2021-01", {"fx": [1.2345, 1.1111]}),
    "four decimals like months": ("fx,year | 1.2001,1990 | 2.2001,1991", {}, "1990", {"fx": [1.2001, 2.2001]}),
    "months with a point": ("Monat;x | 11.2001;1 | 12.2001;2 | 01.2002;4", {}, "2001-11", {"x": [1, 2, 4]}),
    "a series named yr": ("date,yr | 2001Q1,1510 | 2001Q2,1522", {}, "2001Q1", {"yr": [1510, 1522]}),
    "dates again": ("date,year,t,obs | 2001Q4,2001,5,1 | 2002Q1,2002,3,2", {}, "2001Q4", {"t": [5, 3]}),
    "quarters beside years": (
        "year,yq,x | 2001,2001q4,5 | 2002,2002q1,3 | 2002,2002q2,4",
        {},
        "2001Q4",
        {"x": [5, 3, 4]},
    ),
    "dates for each series": (
        "Date,A,Date,B | 2020-01,1,2020-02,3 | 2020-02,2,2020-03,4 | ,,2020-04,6",
        {},
        "2020-01",
        {"A": [1, 2, NAN, NAN], "B": [NAN, 3, 4, 6]},
    ),
    "a ticker above each": (
        "AA,,BB, | Date,Last,Date,Last | 2020-01,1,2020-02,3 | 2020-02,2,2020-03,4",
        {},
        "2020-01",
        {"AA": [1, 2, NAN], "BB": [NAN, 3, 4]},
    ),
    "numbered quarters": ("quarter,x | 2001-02,1 | 2001-03,2 | 2001-04,4", {}, "2001Q2", {"x": [1, 2, 4]}),
    "four months": ("date,x | 2001-02,1 | 2001-03,2 | 2001-04,4", {}, "2001-02", {"x": [1, 2, 4]}),
    "Stata's days": ("date,x | 18263,1 | 18294,2", {"epoch": "stata"}, "2010-01", {"x": [1, 2]}),
    "MATLAB's days": ("date,x | 730486,1 | 730517,2", {}, "2000-01", {"x": [1, 2]}),
    "attributes": ("DECIMALS,TIME_PERIOD,OBS_VALUE | 2,2001,91.5 | 2,2002,92", {}, "2001", {"OBS_VALUE": [91.5, 92]}),
    "codes": ("date,x | 2001,-99.99 | 2002,n.r. | 2003,4", {"missing": [-99.99, "n.r."]}, "2001", {"x": [NAN, NAN, 4]}),
    "flags": ("date,x | 2001Q1 p,1 | 2001Q2(e),2 | 2001Q3²,3 | 2001Q4r,5", {}, "2001Q1", {"x": [1, 2, 3, 5]}),
    "carried years": (",x | 2001 Q4,1 | 2002 Q1,2 | Q2,4", {}, "2001Q4", {"x": [1, 2, 4]}),
    "ranges of months": (",x | 2001/ 7- 9.,1 | 10-12.,2 | 2002/ 1- 3.,4", {}, "2001Q3", {"x": [1, 2, 4]}),
    "spaces": (
        "date   real gdp  p |  2001Q1  1.5  2 |  2001Q2  2.5  3",
        {},
        "2001Q1",
        {"real gdp": [1.5, 2.5], "p": [2, 3]},
    ),
    "R's row names": ('"x" "p" | "2001Q1" 1 2 | "2001Q2" 5 3', {}, "2001Q1", {"x": [1, 5], "p": [2, 3]}),
    "R's row numbers": ('"date","x" | "1","2001Q1",2 | "2","2001Q2",3', {}, "2001Q1", {"x": [2, 3]}),
    "names": ("2001\t04\t1.5 | 2002\t01\t2.5", {"names": ["year", "quarter", "x"]}, "2001Q4", {"x": [1.5, 2.5]}),
    "names of the series": ("2001Q1,1,2 | 2001Q2,5,3", {"names": ["a", "b"]}, "2001Q1", {"a": [1, 5], "b": [2, 3]}),
    "other names": ("date,x,x | 2001Q1,1,2 | 2001Q2,5,3", {"names": ["a", "b"]}, "2001Q1", {"a": [1, 5], "b": [2, 3]}),
    "start": ("a,b | 1,2 | 5,3", {"start": "1999-12"}, "1999-12", {"a": [1, 5], "b": [2, 3]}),
    "one column": (
        "1.5 | NaN | 2.5",
        {"start": 1999, "names": "a", "frequency": "Q"},
        "1999Q1",
        {"a": [1.5, NAN, 2.5]},
    ),
}


@pytest.mark.parametrize("kind", QUIET)
def test_read_without_a_warning(save, kind):
    text, arguments, first, columns = QUIET[kind]
    check(ms.read_table(save(lines(text)), **arguments), first, columns)


WARNED = {
    "'release': other dates": ("release,period,x | 2020-04-29,2020Q1,1 | 2020-07-30,2020Q2,2", "2020Q1", [1, 2]),
    "'published': other dates": ("year,published,x | 2001,2002-04-29,1 | 2002,2003-05-07,2", "2001", [1, 2]),
    "read as quarters": ("t,x | 2001-02,1 | 2001-03,2 | 2001-04,4 | 2002-01,3", "2001Q2", [1, 2, 4, 3]),
    "read as Stata's": ("date,x | 18263,1 | 18294,2 | 18322,4 | 18353,3", "2010-01", [1, 2, 4, 3]),
    r"missing=\[-99.99\]": (
        "date,x | 2001,-99.99 | 2002,-99.99 | 2003,-20 | 2004,30",
        "2001",
        [-99.99, -99.99, -20, 30],
    ),
    "error cells": ("date,x | 2001,#REF! | 2002,2", "2001", [NAN, 2]),
    "M13.*whole year": ("year,period,x | 2001,M12,1 | 2001,M13,9 | 2002,M01,2", "2001-12", [1, 2]),
    "average.*whole year": ("date,x | 2001Q4,1 | 2001 average,9 | 2002Q1,2", "2001Q4", [1, 2]),
    "above the header": ("2000Q4,7 | date,x | 2001Q1,1 | 2001Q2,2", "2001Q1", [1, 2]),
}


@pytest.mark.parametrize("message", WARNED)
def test_read_with_a_warning(save, message):
    text, first, values = WARNED[message]
    with pytest.warns(ms.DataWarning, match=message):
        check(ms.read_table(save(lines(text))), first, {"x": values})


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("date a b | 2001 1 2 | 2002 3 | 2003 4 5", {}, "Line 3 has 2 cells"),
        ("date real gdp p | 2001 1.5 2 | 2002 3.5 4", {}, "names="),
        ("when,x | 2001Q1,100,5 | 2001Q2,101,5", {}, "no name"),
        ("2001Q1,1,2 | 2001Q2,5,3", {"names": ["a"]}, "1 names for 3 columns"),
        ("date,x | 2001,1 | 2002,2", {"start": 1990}, "dates of its own"),
        ("x | 1 | 2 |  | 3", {"start": 1990}, "empty line"),
        ("date,x | 2001,n.r. | 2002,2 | 2003,1", {}, r"missing=\['n.r.'\]"),
    ],
)
def test_what_is_unclear_is_refused(save, text, arguments, message):
    with pytest.raises(ms.DataError, match=message):
        ms.read_table(save(lines(text)), **arguments)


def test_a_label_spelled_in_two_ways(save):
    with pytest.warns(ms.DataWarning, match="'us'.*'US'.*two series"):
        ms.read_table(save(lines("country,year,y | us,2001,1 | US,2002,2 | DE,2001,3 | DE,2002,5")))


def test_series_beside_dates_of_different_frequencies(save):
    path = save(lines("date,A,date,B | 2020Q1,1,2020-01,3 | 2020Q2,2,2020-02,4 | ,,2020-03,6"))
    with pytest.raises(ms.DataError, match="frequency='Q'"):
        ms.read_table(path)
    check(ms.read_table(path, frequency="Q"), "2020Q1", {"A": [1, 2]})
    check(ms.read_table(path, frequency="M"), "2020-01", {"B": [3, 4, 6]})


def test_dummies_and_floors_are_no_codes(save):
    rows = zip(
        range(2000, 2007),
        [0, 0, 1, 0, 1, 1, 0],
        [0, 0, 0, 0.5, 1, 2, 2.5],
        [99, 99, 100, 101, 99.5, 102, 103],
        strict=True,
    )
    assert ms.read_table(save("year,a,b,c\n" + "".join(f"{y},{a},{b},{c}\n" for y, a, b, c in rows))).shape == (7, 3)


def test_percent_cells_are_read_as_shown(workbook):
    book = load_workbook(path := workbook(S=[["date", "r", "p"], [2001, 0.0525, 0.0525], [2002, 0.07, 0.07]]))
    for cell in book["S"]["B"]:
        cell.number_format = "0.00%"
    book.save(path)
    with pytest.warns(ms.DataWarning, match="5% is 5"):
        check(ms.read_table(path), "2001", {"r": [5.25, 7], "p": [0.0525, 0.07]})


def test_every_part_is_in_the_result_or_the_record(save):
    text = "Title | ,date,year,x,remark,empty, | 1,2001Q1,2001,5,a,,see | 2,2001Q2,2001,6,a,, | ,Mean,,5.5,,, | Note"
    with recording() as record, pytest.warns(ms.DataWarning) as caught:
        assert list(ms.read_table(save(lines(text)))) == ["x"]
    passed = [entry.part for entry in record if not entry.used]
    parts = ["header 1", "line 5", "line 6", "with '1'", "'year'", "'remark'", "'empty'", "with 'see'"]
    assert len(passed) == len(parts) and all(any(part in one for one in passed) for part in parts)
    assert any("'Mean' in line 5" in str(one.message) for one in caught)


BODY = " | 2001Q1,1,2,3,4 | 2001Q2,5,7,6,9 | 2001Q3,2,1,8,3"
ACROSS = ",2001Q1,2001Q2,2001Q3 | {},1,5,2 | {},2,7,1 | {},3,6,8 | {},4,9,3"
KEYS = [f"Q:{country}:{series}" for country in ("US", "DE") for series in "HN"]
PANELS = {
    "suffix": ("date,H_US,N_US,H_DE,N_DE" + BODY, {"separator": "_"}),
    "series above countries": (",H,N,H,N | ,US,US,DE,DE" + BODY, {}),
    "keys in the header": ("date," + ",".join(KEYS) + BODY, {}),
    "keys split on request": ("date," + ",".join(KEYS) + BODY, {"separator": ":"}),
    "keys beside labels": (
        "Lender country,Sector,Key"
        + ACROSS.format(*(f"{key[2:4]}:A name,{key[-1]}:Sector,k{key[2:4]}{key[-1]}" for key in KEYS)),
        {},
    ),
    "unknown headings": ("what,who" + ACROSS.format(*(f"{key[-1]},{key[2:4]}" for key in KEYS)), {}),
}


@pytest.mark.parametrize("kind", PANELS)
def test_countries_are_told_from_series(save, kind):
    text, arguments = PANELS[kind]
    panel = ms.read_panel(save(lines(text)), **arguments)
    assert panel.variables == (("US", "H"), ("US", "N"), ("DE", "H"), ("DE", "N"))
    assert panel["DE", "H"].tolist() == [3, 6, 8]


def test_unclear_countries_are_asked_about_and_the_advice_works(save):
    path = save(lines(",a,b,a,b | ,North,North,South,South" + BODY))
    with pytest.warns(ms.DataWarning, match="country_column='header 2'"):
        ms.read_panel(path)
    assert ms.read_panel(path, country_column="header 2")["South", "a"].tolist() == [3, 6, 8]
    path = save(lines("date,a_North,b_North,a_South,b_South" + BODY))
    with pytest.warns(ms.DataWarning, match="country_first=False"):
        ms.read_panel(path, separator="_")
    assert ms.read_panel(path, separator="_", country_first=False)["South", "a"].tolist() == [3, 6, 8]


def test_headings_with_no_country_are_global(save):
    path = save(lines("date,US_y,DE_y,oil_price,vix" + BODY))
    with pytest.warns(ms.DataWarning, match="'oil_price', 'vix'.*global"):
        panel = ms.read_panel(path, separator="_")
    assert panel.countries == ("US", "DE") and panel.global_series["oil_price"].tolist() == [3, 6, 8]


def test_one_country_above_its_series(save):
    assert ms.read_panel(save(lines(",Canada,,, | ,a,b,c,d" + BODY)))["Canada", "c"].tolist() == [3, 6, 8]


def test_start_dates_a_panel_only_if_it_has_no_dates(save):
    with pytest.warns(ms.DataWarning, match="taken as its first"):
        panel = ms.read_panel(save(lines("1 2 | 5 3 | 2 7")), names=["US", "DE"], name="y", start="2001Q4")
    check(panel.by_country("y"), "2001Q4", {"US": [1, 5, 2], "DE": [2, 3, 7]})
    with pytest.raises(ms.DataError, match="not a date"):
        ms.read_panel(save(lines("date,US,DE | FY92,1,2 | FY93,5,3 | FY94,2,7")), name="y", start=1993)


def test_some_sheets(workbook):
    def sheet(code, k):
        return [
            [None, "Japan", "Chile"],
            [None, f"{code}JP", f"{code}CL"],
            *([2000 + t, k * t, t * t] for t in range(3)),
        ]

    path = workbook(Real=sheet("R", 2), Nominal=sheet("N", 3), Other=[["date", "x"], [2000, 1], ["20x1", 2], [2002, 3]])
    for arguments in ({"sheet": ["Real", 1]}, {"series": ["Real", "Nominal"]}):
        assert ms.read_panel(path, sheets="series", **arguments)["Japan", "Nominal"].tolist() == [0, 3, 6]
    assert ms.read_table(path, sheet=["Real", "Nominal"])["Real", "Japan"].tolist() == [0, 2, 4]


def test_arguments_are_not_quietly_ignored(save, wide):
    path = save(wide.to_csv())
    weights = ms.Weights(pd.DataFrame([[0, 1], [1, 0]], ["US", "DE"], ["US", "DE"]))
    for message, call in {
        "name= has no effect": lambda: ms.read_panel(path, name="y2"),
        "date_column= has no effect": lambda: ms.Panel(wide, date_column="when"),
        "start=, end= has no effect": lambda: weights.average(2014, 2016),
        "A set has no order": lambda: ms.Panel(wide).select({"US", "DEU"}),
        "second level": lambda: ms.Panel(wide.swaplevel(axis=1).rename_axis(columns=[None, None])),
    }.items():
        with pytest.warns(ms.DataWarning, match=message):
            call()
