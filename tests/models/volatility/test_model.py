import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.errors import DataError, DataWarning, SpecificationError
from tests.helpers import assert_within_error, batch_error, mean_and_error

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
DAYS = pd.bdate_range("2020-01-01", periods=203).delete([5, 60, 61])
RETURNS = pd.Series(np.random.default_rng(0).normal(size=200) * np.repeat([1.0, 4.0], 100), DAYS, name="simulated")
SHORT = {"draws": 1000, "warmup": 300, "chains": 2, "progress": False}


def test_the_posterior_is_stochvols(shared):
    folder = shared / "reference/stochvol"
    y = pd.read_csv(folder / "usd_returns.csv", index_col="date", parse_dates=True)["y"][:200]
    posterior = ms.StochasticVolatility(y).sample(5000, chains=2, thin=8, progress=False).posterior
    table, path = (
        pd.read_csv(folder / "parameters_T200.csv", index_col=0),
        pd.read_csv(folder / "log_variance_T200.csv"),
    )
    for name, theirs in {"log_variance": path, **{name: table.loc[name] for name in table.index}}.items():
        mean, error = mean_and_error(posterior[name])
        assert_within_error(mean, theirs["mean"], np.hypot(error, theirs["mcse_mean"]))
    for name, theirs in table.iterrows():
        levels = np.array([0.05, 0.16, 0.5, 0.84, 0.95])
        below = posterior[name].to_numpy()[..., None] < theirs[["q05", "q16", "q50", "q84", "q95"]].to_numpy(float)
        share, error = mean_and_error(below)
        assert_within_error(share, levels, np.hypot(error, np.sqrt(levels * (1 - levels) / theirs["ess"])))
    draws = posterior["log_variance"].to_numpy().reshape(-1, 200)
    assert_within_error(draws.std(0), path["sd"], np.hypot(batch_error(draws, np.std), path["mcse_mean"]), dof=39)


def test_zeros_count_as_missing_and_trading_days_keep_their_dates(tmp_path):
    gaps = np.arange(200) % 7 == 0
    with pytest.warns(DataWarning, match="29 of 200 values are exactly zero"):
        fit = ms.StochasticVolatility(RETURNS.mask(gaps, 0)).sample(**SHORT)
    other = ms.StochasticVolatility(RETURNS.mask(gaps)[::-1]).sample(**SHORT)
    np.testing.assert_array_equal(fit.posterior["log_variance"], other.posterior["log_variance"])
    band = fit["volatility"].summary(prob=0.99)
    assert band.index.equals(DAYS)
    assert band["lower"].iloc[49] < 1 < band["upper"].iloc[49] < band["lower"].iloc[147] < 4 < band["upper"].iloc[147]
    sds = fit["volatility"]
    np.testing.assert_array_equal(sds.sel(date="2020-01-09").draws, sds.draws[:, 5])
    january = sds.average(periods={"January": ("2020-01", "2020-01")})
    np.testing.assert_allclose(january.draws[:, 0], sds.draws[:, :22].mean("date"))
    np.testing.assert_array_equal(sds.plot().axes[0].lines[0].get_xdata(), DAYS)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ms.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_new_units_shift_only_the_level():
    short = SHORT | {"draws": 10, "warmup": 0}
    before = ms.StochasticVolatility(RETURNS).sample(**short).posterior
    after = ms.StochasticVolatility(1e-6 * RETURNS.to_numpy(), mu_mean=np.log(1e-12)).sample(**short).posterior
    np.testing.assert_allclose(after["volatility"], 1e-6 * before["volatility"], rtol=1e-8)
    np.testing.assert_allclose(after["phi"], before["phi"], rtol=1e-8)


@pytest.mark.slow
def test_the_sweep_agrees_with_nuts_on_the_density():
    model = ms.StochasticVolatility(RETURNS[92:107], mu_sd=1, phi_a=5, phi_b=3)
    gibbs, nuts = (
        model.sample(3000, chains=2, method=method, progress=False).posterior for method in ("gibbs", "nuts")
    )
    for name in ("mu", "phi", "sigma", "log_variance"):
        (first, first_error), (second, second_error) = mean_and_error(gibbs[name]), mean_and_error(nuts[name])
        assert_within_error(first, second, np.hypot(first_error, second_error))


@pytest.mark.parametrize(
    ("series", "options", "error", "message"),
    [
        (np.ones((9, 2)), {}, DataError, "one series"),
        (pd.DataFrame({"a": RETURNS, "b": RETURNS**2}), {}, DataError, "Choose a column"),
        ([0.0] * 20 + [1.0], {}, DataError, "neither zero nor missing"),
        (RETURNS.mask(RETURNS > 5, np.inf), {}, DataError, "inf"),
        (pd.concat([RETURNS, RETURNS]), {}, DataError, "repeated date"),
        (RETURNS, {"sigma_scale": 0}, SpecificationError, "sigma_scale"),
    ],
)
def test_bad_input_is_refused(series, options, error, message):
    with pytest.raises(error, match=message):
        ms.StochasticVolatility(series, **options)


def test_prices_in_place_of_returns_draw_a_warning():
    with pytest.warns(DataWarning, match="returns or residuals"):
        ms.StochasticVolatility(RETURNS + 100)
