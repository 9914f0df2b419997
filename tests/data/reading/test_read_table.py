import datetime
import gzip

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.data import limits

CLEAN = "date,gdp,taux é\n1992Q3,1200.5,1.25\n1992Q4,1210.25,\n1993Q1,1190.75,-0.5\n1993Q2,1250.5,2.5\n"
EXPECTED = pd.DataFrame(
    {"gdp": [1200.5, 1210.25, 1190.75, 1250.5], "taux é": [1.25, np.nan, -0.5, 2.5]},
    index=pd.period_range("1992Q3", periods=4, freq="Q", name="date"),
)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
SAME = {
    "clean": CLEAN,
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER
    + '1992Q3,"1200,5","1,25"\n1992Q4,"1210,25",\n1993Q1,"1190,75","-0,5"\n1993Q2,"1.250,5","2,5"',
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": f'Accounts; all, in short\nSource:,IMF,2024\nSample,1992Q3,1993Q2\n\n{CLEAN}\nNotes\n"1) See, also"\n',
    "dated title": f"2024-03-01\n{CLEAN}",
    "units line": f"{HEADER},bn USD,%\n{BODY}",
    "padding": ",,,,\n" + "".join(f", {line.replace(',', ' ,, ')},\n,,,\n" for line in CLEAN.splitlines()),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "no date heading": CLEAN.removeprefix("date"),
    "repeated header": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "row numbers": "," + HEADER + "".join(f"{number},{row}" for number, row in enumerate(ROWS)),
    "dates last": "gdp,taux é,when\n1200.5,1.25,1992Q3\n1210.25,NA,1992Q4\n1190.75,-0.5,1993Q1\n1250.5,2.5,1993Q2",
    "year and quarter": "Year,Quarter" + CLEAN.removeprefix("date").replace("Q", ","),
    "year once": "Year,"
    + CLEAN.removeprefix("date").replace("1992Q4", "Q4").replace("1993Q2", "Q2").replace("Q", ",Q"),
    "fractions": CLEAN.replace("Q1", "").replace("Q2", ".25").replace("Q3", ".5").replace("Q4", ".75"),
    "across": "series,1992Q3,1992Q4,1993Q1,1993Q2\ngdp,1200.5,1210.25,1190.75,1250.5\n"
    "taux é,1.25,..,-0.5,2.5\nSource: x",
    "across, labels last": "1993Q2,1993Q1,1992Q4,1992Q3,name\n1250.5,1190.75,1210.25,1200.5,gdp\n2.5,-0.5,,1.25,taux é",
    "across in two lines": ",1992,,1993,\n,Q3,Q4,Q1,Q2\ngdp,1200.5,1210.25,1190.75,1250.5\ntaux é,1.25,:,-0.5,2.5",
    "across with flags": "unit,na_item\\time\t1993Q2 \t1993Q1 \t1992Q4 \t1992Q3 \n"
    "X,gdp\t1250.5 p\t1190.75 be\t1210.25 \t1200.5\n"
    "X,taux é\t2.5\t-0.5\t: c\t1.25",
    "long": "DATAFLOW,REF_AREA,INDICATOR,TIME_PERIOD,OBS_VALUE,OBS_STATUS,UNIT_MULT\n"
    + "".join(
        f"F(1.0),NA,{name},{date},{value},{'AE'[date.quarter % 2]},6\n"
        for name in EXPECTED
        for date, value in EXPECTED[name].items()
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SAME)
def test_saved_any_way_it_is_the_same_frame(save, kind):
    pd.testing.assert_frame_equal(ms.read_table(save(SAME[kind])), EXPECTED, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(save, encoding):
    pd.testing.assert_frame_equal(ms.read_table(save(CLEAN, encoding=encoding)), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Österreich €"), ("cp932", "消費者物価インフレ"), ("cp1251", "Валовой внутренний продукт")],
)
def test_a_guessed_code_page_is_reported(save, encoding, name):
    with pytest.warns(ms.DataWarning, match=f"{encoding}.*encoding="):
        assert ms.read_table(save(CLEAN.replace("taux é", name), encoding=encoding)).columns[1] == name


def test_named_code_page_and_gzip(save):
    path = save(gzip.compress(CLEAN.replace("gdp", "Łódź").encode("cp1250")))
    assert ms.read_table(path, encoding="cp1250").columns[0] == "Łódź"


@pytest.mark.parametrize("serial", [False, True])
def test_excel_dates(workbook, serial):
    days = [date.end_time.date() for date in EXPECTED.index]
    days = [(day - datetime.date(1899, 12, 30)).days for day in days] if serial else days
    rows = [
        [day, gdp, "#N/A" if np.isnan(rate) else rate]
        for day, (gdp, rate) in zip(days, EXPECTED.to_numpy(), strict=True)
    ]
    path = workbook(About=[["Read me"], ["Text only"]], Data=[["Title"], [], [None, *EXPECTED], *rows])
    pd.testing.assert_frame_equal(ms.read_table(path), EXPECTED)


def test_several_sheets(workbook):
    path = workbook(A=[["date", "x"], [2000, 1], [2001, 2]], B=[["date", "x"], [2000, 3], [2001, 4]])
    with pytest.raises(ms.DataError, match=r"'A', 'B'.*sheet="):
        ms.read_table(path)
    assert ms.read_table(path, sheet="B")["x"].tolist() == ms.read_table(path, sheet=1)["x"].tolist() == [3, 4]
    with pytest.raises(ms.SpecificationError, match="Unknown sheet"):
        ms.read_table(path, sheet="C")


def test_several_value_columns(save):
    path = save("date,country,series,first,final\n2000,NA,y,1,2\n2001,NA,y,3,4\n2000,US,y,5,6\n2001,US,y,7,8\n")
    with pytest.raises(ms.DataError, match=r"'first', 'final'.*value_column="):
        ms.read_table(path)
    assert ms.read_table(path, value_column="final").to_dict("list") == {"NA": [2, 4], "US": [6, 8]}


def test_several_frequencies(save):
    path = save("country,2000,2000Q1,2000Q2,2001\nUS,1,2,3,4\nDE,5,6,7,8\n")
    with pytest.raises(ms.DataError, match="frequency="):
        ms.read_table(path)
    assert ms.read_table(path, frequency="Q")["DE"].tolist() == [6, 7]
    assert ms.read_table(path, frequency="annual")["DE"].tolist() == [5, 8]


def test_values_that_look_like_years_are_values(save):
    frame = ms.read_table(save("index,year\n2003,1990\n2001,1991\n2002,1992\n"))
    assert frame.loc["1991", "index"] == 2001


def test_series_named_like_metadata_are_kept(save):
    assert list(ms.read_table(save("date,mon\n2000,1500.5\n2001,1600\n"))) == ["mon"]
    long = save("date,country,large_scale,war_flag\n2000,US,1,0\n2001,US,2,1\n")
    assert list(ms.read_table(long)) == ["large_scale", "war_flag"]


def test_a_closing_total_without_a_code(save):
    with pytest.warns(ms.DataWarning, match="'Total'"):
        frame = ms.read_table(save("country,iso,2000,2001\nChile,CL,1,2\nPeru,PE,3,4\nTotal,,4,6\n"))
    assert list(frame) == ["CL", "PE"]


def test_years_by_quarters_are_one_series(save):
    with pytest.warns(ms.DataWarning, match="'Annual'"):
        frame = ms.read_table(save("Year,Q1,Q2,Q3,Q4,Annual\n2001,5,6,7,8,26\n2000,1,2,3,4,10\n"))
    assert frame["value"].tolist() == list(range(1, 9))
    assert frame.index.equals(pd.period_range("2000Q1", "2001Q4", freq="Q"))


def test_events_may_share_a_day(save):
    frame = ms.read_table(save("date,time,s\n2001-01-03,09:00,1\n2001-01-03,14:00,2\n2001-03-20,14:00,4\n"))
    assert ms.transform.sum_events(frame)["s"].tolist() == [3, 0, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1210.25,", "1210.25"), "Line 3 has fewer than the usual 3 cells"),
        (CLEAN + "Mean,1213,1.1\n", "'Mean' in line 6"),
        (CLEAN.replace("\n", ",remark\n"), "'remark': text"),
        (HEADER.replace("\n", ",empty\n") + BODY, "no values: 'empty'"),
    ],
)
def test_what_is_left_out_is_reported(save, text, message):
    with pytest.warns(ms.DataWarning, match=message):
        pd.testing.assert_frame_equal(ms.read_table(save(text)), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1210.25", "oops"), "'gdp' at 1992Q4 is 'oops'"),
        (CLEAN.replace("1210.25", "1e999"), "'gdp' is infinite at 1992Q4"),
        (CLEAN.replace("1992Q3", "1992Q7"), "line 2, '1992Q7'"),
        (CLEAN.replace("1992Q4", "1992Q7"), "line 3, '1992Q7'"),
        (CLEAN.replace("1993Q2", "1993Q7"), "line 5, '1993Q7'"),
        (CLEAN.replace("1993Q2", ""), "line 5, numbers have no date"),
        (CLEAN.replace("1993Q1", "1992Q4"), "1992Q4 appears more than once, in line 3 and line 4"),
        (CLEAN.replace("1190.75", "1,190.75"), "line 4.*no name"),
        (CLEAN.replace("1993Q1", '"1993Q1'), "Line 4 opens a quotation mark"),
        (CLEAN.replace("taux é", "gdp"), "named 'gdp'"),
        (CLEAN + "\ndate,a,b\n1994Q1,1,2\n", "Another table"),
        (BODY, "no header"),
        ("date;x\n2000;1.234\n2001;2.345\n", "decimal="),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", "dayfirst="),
        ("a,b\n1,2\n3,4\n", "date_column="),
        ("name,1992Q5,1993Q1,1993Q2,1993Q3\nx,1,2,3,4\ny,4,3,2,7\n", "1992Q5"),
        (CLEAN.replace("gdp", "éééééé").encode() + b"Source \xe9", "UTF-8 but for line 6"),
        (HEADER, "No column or row of dates"),
        ("", "empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04broken", "workbook"),
        (b"\xd0\xcf\x11\xe0broken", "workbook"),
        (bytes(range(256)), "not plain text"),
    ],
)
def test_faults_are_named(save, content, message):
    with pytest.raises(ms.DataError, match=f"Cannot read data.csv.*{message}"):
        ms.read_table(save(content))


def test_no_such_file(tmp_path):
    with pytest.raises(ms.DataError, match="no such file"):
        ms.read_table(tmp_path / "absent.csv")


def test_a_huge_file_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    monkeypatch.setattr("pathlib.Path.open", lambda *_: pytest.fail("the file was opened"))
    with pytest.raises(ms.TooLargeError, match="limit is 200 MB"):
        ms.read_table(tmp_path / "huge.csv")


def test_limits_cover_what_a_small_file_unfolds_to(save, workbook, monkeypatch):
    book = workbook(Data=[["x" * 100]] * 2000)
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000)
    monkeypatch.setattr(limits, "MAX_CELLS", 2000)
    sparse = "date,country,value\n" + "".join(f"{1900 + k},c{k},1\n" for k in range(100))
    for path in (book, save(gzip.compress(b"0" * 10**5), "a.gz"), save("1," * 3000, "b.csv"), save(sparse)):
        with pytest.raises(ms.TooLargeError):
            ms.read_table(path)
