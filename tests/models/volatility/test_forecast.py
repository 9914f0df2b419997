"""Forecasts of a changing variance against the moments of its autoregression."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from tests.helpers import assert_within_error
from tests.models.volatility.test_model import RETURNS, SHORT


@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_a_forecast_has_the_lognormal_variance_and_goes_on_over_trading_days(tmp_path):
    ms.StochasticVolatility(RETURNS).sample(**SHORT).save(tmp_path / "fit.nc")
    fit, steps, count = ms.load(tmp_path / "fit.nc"), np.arange(1, 7), 40_000
    mu, phi, sigma = (fit[name].draws.to_numpy()[:, None] for name in ("mu", "phi", "sigma"))
    mean = mu + phi**steps * (fit["log_variance"].draws.to_numpy()[:, -1:] - mu)
    variance = np.exp(mean + sigma**2 * (1 - phi ** (2 * steps)) / (1 - phi**2) / 2).mean(axis=0)
    for options, power, expected in (
        ({}, 2, variance),
        ({"cumulative": True}, 2, variance.cumsum()),
        ({"quantity": "volatility"}, 2, variance),
        ({"quantity": "log_variance"}, 1, mean.mean(axis=0)),
    ):
        values = fit.forecast(6, draws=count, **options).draws.to_numpy() ** power
        assert_within_error(values.mean(axis=0), expected, values.std(axis=0) / np.sqrt(count))
    forecast = fit.forecast(6)
    assert forecast.draws.get_index("date").equals(pd.bdate_range(RETURNS.index[-1], periods=7)[1:].to_period("D"))
    np.testing.assert_array_equal(forecast.plot().axes[0].lines[0].get_ydata(), RETURNS[-18:])
