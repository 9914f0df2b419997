"""Averages over regions and periods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.structure.labels import Labels

PAIRS = [("DE", "y"), ("DE", "r"), ("FR", "y"), ("US", "y"), ("US", "r")]
VALUES = np.random.default_rng(0).normal(size=(3, 5, 8))
COORDS = {**Labels(PAIRS).coords("response"), "date": pd.period_range("2000Q1", periods=8, freq="Q")}
PATHS = ms.Estimate(xr.DataArray(VALUES, COORDS, ("draw", "response", "date")))


def test_weights_are_rescaled_over_the_members_that_have_the_series():
    mean = PATHS.average({"euro": ["DE", "FR"], "far": "US"}, pd.Series({"DE": 3, "FR": 1, "US": 9}))
    np.testing.assert_allclose(mean.sel(country="euro", series="y").draws, 0.75 * VALUES[:, 0] + 0.25 * VALUES[:, 2])
    np.testing.assert_allclose(mean.sel(series="r").draws, VALUES[:, [1, 4]])
    own = PATHS.average({"euro": {"DE": 3, "FR": 1}})
    np.testing.assert_allclose(own.draws, mean.sel(country="euro").draws)


def test_periods_include_both_ends():
    mean = PATHS.average(periods={"early": ("1990", "2000"), "two": ["2001Q1", "2001Q4"]})
    np.testing.assert_allclose(mean.sel(date="early").draws, VALUES[..., :4].mean(axis=2))
    np.testing.assert_allclose(mean.sel(date="two").draws, VALUES[..., [4, 7]].mean(axis=2))
    assert mean.summary().index.names == ["country", "series", "date"]


@pytest.mark.parametrize("year", ["2001", 2001])
def test_a_year_is_a_period(year):
    np.testing.assert_allclose(PATHS.average(periods={"y": year}).sel(date="y").draws, VALUES[..., 4:].mean(axis=2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"euro": ["DE", "FRA"]},), "Did you mean 'FR'"),
        (({"euro": ["DE", "FR"]}, {"DE": 1}), "no entry for 'FR'"),
        (({"euro": {"DE": 0, "FR": 1}},), "weight of zero"),
        ((["DE", "FR"],), "is a dict"),
        ((), "regions"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ms.SpecificationError, match=message):
        PATHS.average(*arguments)
