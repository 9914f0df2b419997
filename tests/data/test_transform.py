import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import macrosvar as ms
from macrosvar.data import transform


def series(values, start="2000-01", frequency="Q"):
    return pd.Series(values, pd.period_range(start, periods=len(values), freq=frequency), dtype=float, name="x")


WALK = series(np.random.default_rng(0).normal(size=60).cumsum() + 400)


@pytest.mark.parametrize(
    ("kind", "method", "lost", "expected"),
    [
        ("plain", "log", 1, 100 * np.log(1.02)),
        ("annualized", "log", 1, 400 * np.log(1.02)),
        ("year_on_year", "log", 4, 400 * np.log(1.02)),
        ("plain", "percent", 1, 2),
        ("annualized", "percent", 1, 100 * (1.02**4 - 1)),
    ],
)
def test_growth(kind, method, lost, expected):
    rates = transform.growth(series(1.02 ** np.arange(9)), kind=kind, method=method)
    assert_allclose(rates, [np.nan] * lost + [expected] * (9 - lost))


def test_growth_does_not_span_a_missing_date():
    levels = series([1, 2, 4, 8, 16])
    assert_allclose(transform.growth(levels.drop(levels.index[2]), method="difference"), [np.nan, 1, np.nan, np.nan, 8])


def test_log100():
    assert_allclose(transform.log100(series([1, np.e, np.nan])), [0, 100, np.nan])
    with pytest.raises(ms.DataError, match="'x' is 0 at 2000Q2"):
        transform.log100(series([1, 0]))


def test_chosen_series_of_a_panel(wide):
    with pytest.warns(ms.DataWarning, match="1 at the start"):
        panel = transform.growth(ms.Panel(wide), ["y", ("NA", "eq")], method="difference")
    expected = wide.diff()
    expected[[("US", "r.3m"), ("NA", "r.3m")]] = wide[[("US", "r.3m"), ("NA", "r.3m")]]
    pd.testing.assert_frame_equal(panel.frame, expected[1:])
    with pytest.raises(ms.SpecificationError, match="Unknown series 'gdp'"):
        transform.log100(wide, "gdp")


def test_real_exchange_rate_matches_countries_by_label():
    nominal = pd.DataFrame({"CA": series([2, 4]), "SE": series([8, 8])})
    prices = pd.DataFrame({"SE": series([2, 4]), "CA": series([1, 1])})
    expected = 100 * np.log([[6, 12], [12, 6]])
    assert_allclose(transform.real_exchange_rate(nominal, prices, series([3, 3])), expected)
    logged = map(transform.log100, (nominal["SE"], prices["SE"], series([3, 3])))
    assert_allclose(transform.real_exchange_rate(*logged, logs=True), expected[:, 1])
    with pytest.raises(ms.DataError, match="no column for 'SE'"):
        transform.real_exchange_rate(nominal, prices[["CA"]], series([3, 3]))
    with pytest.raises(ms.SpecificationError, match="home_prices is one series, not a Panel"):
        transform.real_exchange_rate(nominal, ms.Panel({"CA": series([1, 2, 4])}), series([3, 3]))


@pytest.mark.parametrize(("frequency", "smoothing"), [("Y", 6.25), ("Q", 1600), ("M", 129_600)])
def test_hp_gap_against_dense_algebra(frequency, smoothing):
    second = np.diff(np.eye(60), 2, axis=0)
    trend = np.linalg.solve(np.eye(60) + smoothing * second.T @ second, WALK)
    gap = transform.hp_gap(series([np.nan, *WALK], frequency=frequency))
    assert_allclose(gap, [np.nan, *(WALK - trend)], atol=1e-6)


def test_hamilton_gap_against_least_squares():
    design = np.column_stack([np.ones(60), *(WALK.shift(lag) for lag in range(8, 12))])[11:]
    residuals = WALK[11:] - design @ np.linalg.lstsq(design, WALK[11:])[0]
    assert_allclose(transform.hamilton_gap(WALK), [*[np.nan] * 11, *residuals], atol=1e-8)


@pytest.mark.parametrize("gap", [transform.hp_gap, transform.hamilton_gap])
def test_filters_refuse_gaps_and_short_series(gap):
    with pytest.raises(ms.DataError, match="'x' is missing at 2001Q1"):
        gap(WALK.mask(WALK.index == "2001Q1"))
    with pytest.raises(ms.DataError, match="at least"):
        gap(WALK[:3])


def test_clip_outliers():
    values = series([-50, 1, 2, 3, 4, 5, 6, 7, 50])
    assert transform.clip_outliers(values).tolist() == [-4, 1, 2, 3, 4, 5, 6, 7, 12]
    assert transform.clip_outliers(values, beyond="zero").tolist() == [-6, 1, 2, 3, 4, 5, 6, 6, 6]
    with pytest.raises(ms.DataError, match="quartiles of 'x' are equal"):
        transform.clip_outliers(series([0, 0, 0, 0, 1]))


@pytest.mark.parametrize(("how", "expected"), [("mean", [3, 6]), ("sum", [9, 18]), ("first", [2, 5]), ("last", [4, 7])])
def test_lower_frequency_drops_part_periods(how, expected):
    with pytest.warns(ms.DataWarning, match="only part of 2000Q1"):
        result = transform.to_frequency(series(range(9), "2000-02", "M"), "Q", how)
    assert result.equals(series(expected, "2000Q2"))


def test_working_days_to_months():
    days = pd.bdate_range("2001-01-02", "2001-03-09")
    with pytest.warns(ms.DataWarning, match="only part of 2001-03"):
        assert transform.to_frequency(pd.Series(days.day, days), "M", "last").tolist() == [31, 28]


def test_higher_frequency():
    assert transform.to_frequency(series([3, 6]), "M", "repeat").equals(series([3, 3, 3, 6, 6, 6], frequency="M"))
    line = transform.to_frequency(series([3, 6, 0]), "M", "interpolate")
    pd.testing.assert_series_equal(line, series([3, 4, 5, 6, 4, 2, 0], "2000-03", "M"))
    with pytest.raises(ms.SpecificationError, match="'repeat' or 'interpolate'"):
        transform.to_frequency(series([3, 6]), "M")


def test_no_event_is_zero_and_missing_stays_missing():
    days = pd.to_datetime(["2001-01-03", "2001-01-03", "2001-03-20", "2001-03-28", "2001-04-18"])
    events = pd.Series([1, 2, 4, np.nan, 8], days)
    assert_allclose(transform.sum_events(events), [3, 0, np.nan, 8])
    assert_allclose(transform.sum_events(events, start="2000-12", end="2001Q2"), [0, 3, 0, np.nan, 8, 0, 0])
    assert_allclose(transform.sum_events(events, "Q"), [np.nan, 8])


def test_fed_events_sum_to_the_published_months(shared):
    ours = transform.sum_events(ms.read_table(shared / "data/surprises/fed_events.csv"))
    published = ms.read_table(shared / "data/surprises/fed_monthly.csv")
    assert ours.index.equals(published.index)
    assert_allclose(ours[["pc1", "SP500"]], published[["pc1_hf", "SP500_hf"]], atol=1e-7)
