"""Trading days, weeks and half-years keep their dates."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.data.calendars import following
from macrosvar.data.checks import as_table
from macrosvar.data.dates import between, locate

DAYS = pd.bdate_range(end="2020-08-14", periods=61).drop(pd.Timestamp("2020-07-03"))
FRIDAYS = pd.date_range(end="2020-04-10", periods=60, freq="W-FRI")
# The dates, the last as it is kept, and the two after it.
CALENDARS = {
    "trading days": (DAYS, "2020-08-14", ["2020-08-17", "2020-08-18"]),
    "Sunday to Thursday": (DAYS - pd.Timedelta(days=1), "2020-08-13", ["2020-08-16", "2020-08-17"]),
    "every day": (pd.date_range(end="2020-08-14", periods=60), "2020-08-14", ["2020-08-15", "2020-08-16"]),
    "weeks": (FRIDAYS, "2020-04-04/2020-04-10", ["2020-04-11/2020-04-17", "2020-04-18/2020-04-24"]),
    "Good Friday": (FRIDAYS[:-1].append(pd.DatetimeIndex(["2020-04-09"])), "2020-04-09", ["2020-04-17", "2020-04-24"]),
    "half-years": (pd.date_range(end="2019-12-31", periods=60, freq="6ME"), "2019Q3", ["2020Q1", "2020Q3"]),
    "spelled halves": ([f"{y}-S{h}" for y in range(1990, 2020) for h in (1, 2)], "2019Q3", ["2020Q1", "2020Q3"]),
    "six months": (pd.period_range("1990-01", periods=60, freq="6M"), "2019-07", ["2020-01", "2020-07"]),
    "every other quarter": (pd.period_range("1990Q2", periods=120, freq="Q")[::2], "2019Q4", ["2020Q2", "2020Q4"]),
}


def table(dates):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(len(dates), 2)), index=dates, columns=["a", "b"])


@pytest.mark.parametrize("kind", CALENDARS)
def test_rows_are_consecutive(kind, tmp_path):
    dates, last, ahead = CALENDARS[kind]
    checked = as_table(table(dates))
    np.testing.assert_array_equal(checked, table(dates))
    assert str(checked.index[-1]) == last
    assert list(map(str, following(checked.index, 2))) == ahead
    assert locate(checked.index, dates[17]) == 17
    assert np.flatnonzero(between(checked.index, dates[3], dates[5])).tolist() == [3, 4, 5]
    ms.Panel({"US": table(dates), "DE": table(dates)}).to_csv(tmp_path / "panel.csv")
    again = ms.read_panel(tmp_path / "panel.csv").dates
    assert [locate(again, date) for date in dates[:3]] == [0, 1, 2] and len(again) == len(dates)
    changes = ms.transform.growth(table(dates), method="difference")
    np.testing.assert_array_equal(changes, table(dates).diff())


@pytest.mark.parametrize("kind", ["trading days", "weeks", "half-years"])
def test_a_model_keeps_them(kind, tmp_path):
    dates, last, ahead = CALENDARS[kind]
    fit = ms.SVAR(table(dates), 1, prior=ms.Flat()).sample(20, chains=1, progress=False)
    fit.identify(ms.Cholesky()).save(tmp_path / "shocks.nc")
    history = ms.load(tmp_path / "shocks.nc").historical_decomposition().draws.indexes["date"]
    assert history.equals(as_table(table(dates)).index[1:]) and str(history[-1]) == last
    assert list(map(str, fit.forecast(2).draws.indexes["date"])) == ahead


def test_empty_rows_are_holidays():
    full = table(DAYS).reindex(pd.date_range(DAYS[0], DAYS[-1]))
    with pytest.warns(ms.DataWarning, match="as holidays"):
        np.testing.assert_array_equal(as_table(full), table(DAYS))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (pd.bdate_range("2020-01-01", periods=200).delete(range(50, 70)), "too long for a holiday"),
        (pd.date_range("2020-01-01", periods=60).delete(30), "no row for 2020-01-31"),
        (FRIDAYS.delete(30), "no row for"),
        (CALENDARS["half-years"][0].delete(3), "no row for 1991Q3"),
        (DAYS[::3], "reset_index"),
    ],
)
def test_a_gap_is_still_a_gap(dates, message):
    with pytest.raises(ms.DataError, match=message):
        as_table(table(dates))


def test_half_years_in_transformations():
    quarters = pd.Series(np.arange(12.0), pd.period_range("2000Q1", periods=12, freq="Q"))
    halves = ms.transform.to_frequency(quarters, "H", "sum")
    assert halves.tolist() == [1, 5, 9, 13, 17, 21]
    assert locate(halves.index, "2001H2") == locate(halves.index, "2001-11") == 3
    assert ms.transform.growth(halves, kind="year_on_year", method="difference").iloc[-1] == 8
    assert ms.transform.to_frequency(halves, "Y", "sum").tolist() == [6, 22, 38]
    assert ms.transform.to_frequency(halves, "Q", "interpolate").tolist()[:3] == [1, 3, 5]


def test_a_list_of_rate_changes():
    days = pd.to_datetime(["2000-12-20", "2001-03-28", "2001-04-10", "2001-06-27", "2001-11-15", "2002-01-01"])
    rates = pd.Series([6, 5, 4, 2, 1, 1.5], days)
    with pytest.warns(ms.DataWarning, match="carry=True|only part") as caught:
        ms.transform.to_frequency(rates, "Q")
    assert "carry=True" in str(caught[0].message)
    with pytest.warns(ms.DataWarning, match="only part"):
        means = ms.transform.to_frequency(rates, "Q", carry=True)
    assert means["2001Q1"] == pytest.approx((86 * 6 + 4 * 5) / 90) and means["2001Q3"] == 2


def test_a_daily_fan_opens_from_friday_and_shows_its_year():
    figure = ms.SVAR(table(DAYS), 1, prior=ms.Flat()).sample(50, progress=False).forecast(5).plot()
    figure.draw_without_rendering()
    past, median = figure.axes[0].lines[:2]
    np.testing.assert_array_equal(median.get_xydata()[0], past.get_xydata()[-1])
    assert "2020" in figure.axes[0].xaxis.get_offset_text().get_text()


def test_a_day_without_trading_is_told_its_neighbours():
    with pytest.raises(ms.SpecificationError, match="nearest are 2020-07-02 and 2020-07-06"):
        locate(DAYS.to_period("D"), "2020-07-04")
