import datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macrosvar import DataError, SpecificationError
from macrosvar.data.dates import between, locate, parse_dates

seeded = settings(derandomize=True, max_examples=20, deadline=None, database=None)
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
BY_DAY = {
    "first day": lambda p: f"{p.start_time:%Y-%m-%d}",
    "last day": lambda p: f"{p.end_time:%Y-%m-%d}",
    "last working day": lambda p: pd.offsets.BDay().rollback(p.end_time.normalize()),
    "month first": lambda p: f"{p.start_time.month}/1/{p.year}",
    "day first": lambda p: f"{p.start_time:%d/%m/%Y}",
    "dotted": lambda p: f"{p.end_time:%d.%m.%Y}",
    "named": lambda p: f"{p.end_time:%d %b %Y}",
    "timestamp": lambda p: f"{p.start_time:%Y-%m-%dT%H:%M:%S}",
    "digits": lambda p: int(f"{p.end_time:%Y%m%d}"),
    "excel": lambda p: (p.start_time.date() - datetime.date(1899, 12, 30)).days,
}
QUARTERS = BY_DAY | {
    "1992Q1": str,
    "1992-Q1": lambda p: f"{p.year}-Q{p.quarter}",
    "Q1 1992": lambda p: f"Q{p.quarter} {p.year}",
    "1Q1992": lambda p: f"{p.quarter}Q{p.year}",
    "1992:1": lambda p: f"{p.year}:{p.quarter}",
    "1992:01": lambda p: f"{p.year}:0{p.quarter}",
    "1992.1": lambda p: f"{p.year}.{p.quarter}",
    "1992.25": lambda p: p.year + (p.quarter - 1) / 4,
    "1992,25": lambda p: str(p.year + (p.quarter - 1) / 4).replace(".", ","),
    "1992 IV": lambda p: f"{p.year} {['I', 'II', 'III', 'IV'][p.quarter - 1]}",
    "Mar-1992": lambda p: f"{p.end_time:%b-%Y}",
}
MONTHS = BY_DAY | {
    "1992-01": str,
    "1992m1": lambda p: f"{p.year}m{p.month}",
    "1992M01": lambda p: f"{p.year}M{p.month:02}",
    "1992:1": lambda p: f"{p.year}:{p.month}",
    "2015May": lambda p: p.strftime("%Y%b"),
    "January 1992": lambda p: p.strftime("%B %Y"),
    "janv. 1992": lambda p: f"{FRENCH[p.month - 1]} {p.year}",
    "1992.083": lambda p: round(p.year + (p.month - 1) / 12, 3),
    "1992.01": lambda p: p.year + p.month / 100,
    "199201": lambda p: 100 * p.year + p.month,
}


@pytest.mark.parametrize(("frequency", "spellings"), [("Q", QUARTERS), ("M", MONTHS)], ids=["Q", "M"])
@seeded
@given(st.integers(1910, 2030), st.integers(1, 12), st.integers(13, 30), st.booleans())
def test_every_spelling_gives_the_periods_back(frequency, spellings, year, month, count, newest_first):
    periods = pd.period_range(f"{year}-{month}", periods=count, freq=frequency)[:: -1 if newest_first else 1]
    for name, spell in spellings.items():
        assert parse_dates(map(spell, periods)).equals(periods), name


@seeded
@given(st.integers(1947, 2020), st.integers(1, 70))
def test_two_digit_years_form_one_run(start, years):
    periods = pd.period_range(f"{start}-01", f"{min(start + years, 2024)}-12", freq="M")
    assert parse_dates(periods.strftime("%b-%y")).equals(periods)


@settings(seeded, max_examples=300)
@given(st.lists(st.text("0123456789-/.:,QqMmjan ", max_size=11) | st.floats(), min_size=1, max_size=3))
def test_any_cells_give_periods_or_a_data_error(cells):
    try:
        assert len(parse_dates(cells)) == len(cells)
    except DataError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["1990", "1991"], pd.Period("1990", "Y")),
        (["1990-12-31", "1991-12-31"], pd.Period("1990", "Y")),
        (["2020-01-03", "2020-01-10", "2020-01-17"], pd.Period("2020-01-03", "W-FRI")),
        (["2020-01-03", "2020-01-06", "2020-01-07"], pd.Period("2020-01-03", "D")),
        (["1999-01-07", "1999-02-18", "1999-03-04"], pd.Period("1999-01-07", "D")),
    ],
)
def test_frequency_is_inferred(cells, first):
    assert parse_dates(cells)[0] == first


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024", "01/04/2024"], "dayfirst="),
        (["13/02/2024", "02/14/2024"], "two orders"),
        (["1992:1", "1992:2"], "frequency='Q'"),
        (["1992Q1", "1992-04"], "mix frequencies"),
        (["2001-02", "2002-03", "2003-04"], "fiscal years"),
        (["1992Q5"], "'1992Q5' is not a date"),
        (["2023-02-30"], "calendar"),
        ([1992.37, 1992.91, 1993.55], "fractions of years"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(DataError, match=message):
        parse_dates(cells)


def test_arguments_settle_the_doubt():
    cells = ["01/02/2024", "01/03/2024", "01/04/2024"]
    assert str(parse_dates(cells, dayfirst=True)[0]) == "2024-02"
    assert str(parse_dates(cells, dayfirst=False)[0]) == "2024-01-02"
    assert str(parse_dates(["1992:1", "1992:2"], frequency="M")[1]) == "1992-02"


QUARTERLY = pd.period_range("1992Q1", "1999Q4", freq="Q")


@pytest.mark.parametrize(
    "date", ["1993Q2", "Q2 1993", "1993:2", 1993.25, "1993-05", "May-93", pd.Timestamp("1993-06-30"), QUARTERLY[5]]
)
def test_locate(date):
    assert locate(QUARTERLY, date) == 5


def test_locate_in_other_indexes():
    assert locate(pd.RangeIndex(3, 9), 5) == 2
    assert locate(pd.period_range("1990", "1999", freq="Y"), 1993) == 3
    assert locate(pd.period_range("1990-01", "1999-01", freq="M"), "1990:3") == 2


@pytest.mark.parametrize(
    ("index", "date", "message"),
    [
        (QUARTERLY, "2005Q1", "1992Q1 to 1999Q4"),
        (QUARTERLY, 1993, "several dates"),
        (QUARTERLY, "soon", "not a date"),
        (QUARTERLY, "01/04/1993", "one clear date"),
        (pd.RangeIndex(5), "1993Q1", "no dates"),
        (pd.date_range("2020-01-06", periods=9, freq="8h"), "2020-01-07", "several dates"),
    ],
)
def test_locate_explains_failure(index, date, message):
    with pytest.raises(SpecificationError, match=message):
        locate(index, date)


def test_a_year_bounds_all_its_periods():
    assert list(QUARTERLY[between(QUARTERLY, 1993, "1994")].astype(str)[[0, -1]]) == ["1993Q1", "1994Q4"]


def test_fiscal_dates_are_found_as_they_print():
    quarters, years = pd.period_range("2018Q1", periods=16, freq="Q-MAR"), pd.period_range("2015", "2022", freq="Y-JUN")
    for index in (quarters, years):
        assert [locate(index, str(date)) for date in index] == list(range(len(index)))
    assert list(quarters[between(quarters, 2020, 2020)].astype(str)) == ["2020Q1", "2020Q2", "2020Q3", "2020Q4"]
    assert list(years[between(years, 2020, 2020)].astype(str)) == ["2020"]
    assert str(quarters[locate(quarters, "2020-02")]) == "2020Q4"
