"""An external instrument, on simulated data with a known shock and on Gertler and Karadi's data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import macrosvar as ms
from tests.helpers import z_limit


@pytest.fixture(scope="module")
def case():
    simulation = ms.simulate.var(["a", "b", "c"], 600, 1)
    direction = np.array([0.6, -0.64, 0.48])
    shock = simulation.truth["shocks"] @ direction
    noise = np.random.default_rng(1).standard_normal(600)
    fit = ms.SVAR(simulation.data, 1, prior=ms.Flat()).sample(250, progress=False)
    return fit, shock, noise, simulation.truth["impact"].to_numpy() @ direction


def test_the_true_impact_is_recovered_and_a_weaker_instrument_widens_the_bands(case):
    fit, shock, noise, impact = case
    spreads = []
    for size in (0.5, 3):
        instrument = (shock + size * noise).rename("z").iloc[200:].mask(np.arange(400) % 7 == 0)
        shocks = fit.identify(ms.Proxy(instrument, "a"))
        table = shocks.irf(0).summary()
        assert (abs(table["mean"] - impact) < z_limit(6) * table["sd"]).all()
        assert shocks.diagnostics["instrument_dates"] == instrument.count()
        spreads.append(table["sd"].to_numpy())
    assert shocks.names == ["z"]
    assert np.linalg.norm(spreads[1]) > 2 * np.linalg.norm(spreads[0])


def test_weak_and_unusable_instruments_are_named(case):
    fit, shock, noise, _ = case
    with pytest.warns(ms.ConvergenceWarning, match="instrument is weak"):
        fit.identify(ms.Proxy(pd.Series(noise, shock.index).iloc[200:].mask(np.arange(400) % 7 == 0), "a"))
    with pytest.raises(ms.DataError, match="share 4 dates"):
        fit.identify(ms.Proxy(shock.iloc[:5]))
    with pytest.raises(ms.DataError, match="same frequency"):
        fit.identify(ms.Proxy(shock.set_axis(pd.period_range("2000-01", periods=600, freq="M"))))
    with pytest.raises(ms.SpecificationError, match="one instrument"):
        ms.Proxy(pd.DataFrame({"x": shock, "z": shock + noise}))


@pytest.mark.slow
def test_gertler_and_karadi_match_two_stage_least_squares(shared):
    table = pd.read_csv(shared / "data" / "us_monetary" / "gertler_karadi_monthly.csv", index_col=0)
    data, instrument = table[["gs1", "logcpi", "logip", "ebp"]], table["ff4_tc"]["1991-01":]
    shocks = ms.SVAR(data, 12, prior=ms.Flat()).sample(progress=False).identify(ms.Proxy(instrument, "gs1"))
    errors = sm.tsa.VAR(data.to_numpy()).fit(12).resid[-len(instrument) :]
    first = sm.OLS(errors[:, 0], sm.add_constant(instrument.to_numpy()))
    # The mean of 4,000 draws of the errors is off least squares by about 0.6% of their sd.
    assert shocks.diagnostics["first_stage_f"] == pytest.approx(first.fit().fvalue, rel=0.03)
    assert shocks.diagnostics["robust_f"] == pytest.approx(first.fit(cov_type="HC1").fvalue, rel=0.03)
    moments = (instrument - instrument.mean()).to_numpy() @ errors
    relative = shocks.irf(0, size=1).summary(prob=0.2).iloc[1:]
    assert ((relative["lower"] < moments[1:] / moments[0]) & (moments[1:] / moments[0] < relative["upper"])).all()
