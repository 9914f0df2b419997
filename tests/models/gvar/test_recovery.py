"""What the default priors of the global VARs recover from simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import macrosvar as ms

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
COUNTRIES, DATES, HORIZONS = 40, 140, [0, 1, 4, 8]


def hard_world(drift):
    """Unrelated countries with a rate r and output y, Student-t errors of 4 degrees of freedom, and roots of 0.8 to 1.

    In every second country the rate is a random walk that stands still for three stretches of 15 dates. The impact of
    r on y is a random walk with steps of sd ``drift``. The responses by date, country, horizon, response and shock
    come with the panel.
    """
    rng, still = np.random.default_rng(0), np.arange(COUNTRIES) % 2 == 0
    lag = np.zeros((COUNTRIES, 2, 2))
    lag[:, 0, 0] = np.where(still, 1, rng.uniform(0.8, 1, COUNTRIES))
    lag[:, 1, 0], lag[:, 1, 1] = rng.normal(0, 0.05, COUNTRIES), rng.uniform(0.8, 1, COUNTRIES)
    impact = np.tile(np.eye(2), (DATES, COUNTRIES, 1, 1))
    impact[..., 1, 0] = rng.normal(0, 0.5, COUNTRIES) + drift * rng.standard_normal((DATES, COUNTRIES)).cumsum(axis=0)
    errors = rng.standard_t(4, (DATES, COUNTRIES, 2))
    errors[..., 0] *= ~(still & np.isin(np.arange(DATES) // 15, [1, 4, 7])[:, None])
    values = np.zeros_like(errors)
    for t in range(1, DATES):
        values[t] = np.einsum("cij,cj->ci", lag, values[t - 1]) + np.einsum("cij,cj->ci", impact[t], errors[t])
    dates, names = pd.period_range("1980Q1", periods=DATES, freq="Q"), [f"C{i}" for i in range(COUNTRIES)]
    frames = {name: pd.DataFrame(values[:, i] + [5, 400], dates, ["r", "y"]) for i, name in enumerate(names)}
    weights = pd.DataFrame((1 - np.eye(COUNTRIES)) / (COUNTRIES - 1), names, names)
    responses = np.stack([np.linalg.matrix_power(lag, h) @ impact for h in HORIZONS], axis=2)
    return ms.Panel(frames, simulated=True), weights, responses


@pytest.mark.slow
@pytest.mark.parametrize(("model", "drift"), [(ms.GVAR, 0.0), (ms.TVPGVAR, 0.02)])
def test_bands_of_responses_cover_with_fat_tails_persistence_and_unchanged_stretches(model, drift):
    """Countries are independent, so their spread gives the error of each coverage rate."""
    panel, weights, truth = hard_world(drift)
    fit, rows = model(panel, weights, 1, foreign=[]).sample(300, 400, 1, thin=4, progress=False), [35, 85, 139]
    found = fit.identify(ms.Cholesky(), date=list(panel.dates[rows])).irf(horizons=HORIZONS, size=1.0).draws
    own = np.einsum("dhcicjt->dtchij", found.to_numpy().reshape(-1, len(HORIZONS), *(COUNTRIES, 2) * 2, len(rows)))
    lower, upper = np.quantile(own, [0.05, 0.95], axis=0)
    inside = (lower <= truth[rows]) & (truth[rows] <= upper)
    parts = {"r to r": inside[..., 1:, 0, 0], "y to r": inside[..., 1, 0], "y to y": inside[..., 1:, 1, 1]}
    rates = {name: covered.mean(axis=(0, 2)) for name, covered in parts.items()}
    print({name: f"{rate.mean():.3f} ({stats.sem(rate):.3f})" for name, rate in rates.items()})
    for rate in rates.values():
        assert rate.mean() > 0.9 - 3 * stats.sem(rate)
    # Bands that are merely wide would cover too, so the medians must also be near the truth.
    misses = (np.median(own, axis=0) - truth[rows])[:, :, 0, 1, 0]
    assert (misses**2).mean() < truth[rows][:, :, 0, 1, 0].var() / 4


@pytest.mark.parametrize(("root", "start"), [(1.09, 0), (1.03, 100)])
def test_an_explosive_root_shows(root, start):
    world = ms.simulate.global_var(["US", "DE", "FR", "JP"], ["y", "p", "r"], 120)
    frame = world.data.frame.copy()
    frame.iloc[0, 0] += start
    for t in range(1, len(frame)):
        frame.iloc[t, 0] += root * frame.iloc[t - 1, 0]
    fit = ms.GVAR(ms.Panel(frame), world.weights, 1, stochastic_volatility=False).sample(200, 300, 1, progress=False)
    own = fit["coefficients"].draws.sel(equation="US.y", regressor="y(-1)")
    assert abs(own.mean() - root) < 4 * own.std() < (root - 1) / 10
    assert float(fit.stability().roots.draws.median()) == pytest.approx(root, abs=(root - 1) / 10)


@pytest.mark.slow
def test_drifting_coefficients_keep_a_permanent_shock():
    """Random walks in levels, in which a shock lasts. Least squares understates that, and is the mark to beat."""
    rng, dates = np.random.default_rng(0), pd.period_range("1980Q1", periods=120, freq="Q")
    names, ours, theirs = [f"C{i}" for i in range(8)], [], []
    steps = {name: rng.normal([0.5, 0.6, 0], [0.6, 0.2, 0.3], (120, 3)) for name in names}
    frames = {
        name: pd.DataFrame(own, dates, ["y", "p", "r"]).cumsum().add([400, 380, 5]) for name, own in steps.items()
    }
    model = ms.TVPGVAR(ms.Panel(frames, simulated=True), pd.DataFrame((1 - np.eye(8)) / 7, names, names), 2, foreign=[])
    fit = model.sample(200, 400, 1, thin=3, progress=False)
    for name in names:
        response = fit.policy_responses((name, "r"), [8], date=dates[-1], responses=[(name, "r")])
        ours.append(float(response.draws.median()))
        theirs.append(VAR(frames[name].to_numpy()).fit(2).ma_rep(8)[8, 2, 2])
    print(np.round([ours, theirs], 2))
    assert np.mean(ours) > max(np.mean(theirs), 0.5)
