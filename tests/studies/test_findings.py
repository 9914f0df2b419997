"""On simulated data whose truth is known, each study's findings must come out right."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import macrosvar as ms
from macrosvar.studies import comovement, information_shocks, networks, overshooting, study
from macrosvar.studies import time_varying_spillovers as spillovers
from macrosvar.studies.study import Options

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
QUICK = Options(simulated=True, quick=True, progress=False)


def holds(findings):
    return [bool(finding.holds) for finding in findings]


@pytest.mark.parametrize(
    ("draws", "shifts", "expected"),
    [
        (1000, {}, True),
        (60, {}, False),
        (1000, {0: 0.33}, True),
        (1000, {0: 0.7}, False),
        (1000, dict.fromkeys(range(5), 0.33), False),
    ],
    ids=["independent", "too few", "one just over 1.01", "one over 1.02", "several over 1.01"],
)
def test_the_standard_looks_at_the_chains(draws, shifts, expected):
    values = np.random.default_rng(0).normal(size=(4, draws, 200))
    values[:, :, -1] = 0
    for element, shift in shifts.items():
        values[0, :, element] += shift
    fit = ms.Fit(xr.Dataset({"x": (("chain", "draw", "element"), values)}))
    table = study.convergence({"x": fit["x"]})
    assert table.loc["x", "quantities"] == 199
    assert study.converged(table) is expected
    assert study.Finding("claim", True, "", expected).verdict == ("yes" if expected else "undecided")


def test_a_run_too_short_to_judge_has_not_converged():
    fit = ms.Fit(xr.Dataset({"x": (("chain", "draw"), np.random.default_rng(0).normal(size=(4, 3)))}))
    assert not study.converged(study.convergence({"x": fit["x"]}))


def test_networks():
    """The shock lowers returns, four fifths of it through a mixture of two networks that never changes."""
    assert holds(networks.analyse(QUICK).findings) == [True, True, True, True, False, False]


@pytest.mark.parametrize("gain", [1, -1], ids=["appreciation", "depreciation"])
def test_overshooting(gain):
    """The currency moves with the interest differential at once and by little, so parity fails."""
    names, rng = overshooting.US + overshooting.HOME, np.random.default_rng(0)
    errors = pd.DataFrame(rng.normal(size=(800, 8)), pd.period_range("1820Q1", periods=800, freq="Q"), names)
    errors["rer"] = 0.2 * gain * (errors["us_shadow_rate"] - errors["rate"]) + 0.02 * errors["rer"]
    errors[["inflation", "us_inflation"]] /= 10
    data = errors.apply(lambda column: lfilter([1], [1, -0.85], column))
    fit = ms.SVAR(data, 1, foreign_block=overshooting.US).sample(500, 100, progress=False)
    baseline = {"simulated": fit.identify(overshooting.scheme())}
    relaxed = {
        shock: {"simulated": fit.identify(overshooting.scheme(name))}
        for shock, name in (("home_policy", "rer"), ("us_policy", "us_baa_spread"))
    }
    found = holds(overshooting.findings(baseline, relaxed, baseline, baseline, None))
    up = gain > 0
    assert found == [up, True, up, up, not up, not up, False, False]  # the second allows one economy to fail


@pytest.mark.slow
@pytest.mark.parametrize("spillover", [1, -1])
def test_information_shocks(spillover):
    panel, weights, aggregates, *_ = information_shocks.inputs.simulate(spillover)
    model = ms.FactorGVAR(panel, weights, aggregates, 2, factors=3, surprises=information_shocks.SURPRISES)
    fit = model.sample(100, 100, 2, progress=False)
    impacts = {
        ("default", signs): information_shocks.identified(fit, alone).irf(0, responses={"series": "eq"})
        for signs, alone in information_shocks.SCHEMES.items()
    }
    table, found = information_shocks.findings(impacts, panel)
    assert holds(found) == [spillover > 0] * 4
    assert set(table["countries"]) == {4 * (spillover > 0)}
    assert {finding.verdict for finding in found} == {"undecided"}


@pytest.mark.slow
@pytest.mark.parametrize("loading", [1, 0])
def test_comovement(loading):
    """Foreign shocks explain under 15% of a rate's variance, with or without global shocks."""
    inputs = comovement.simulate(loading, countries=3)
    models = {
        name: ms.PanelSVAR(inputs.panel, inputs.weights, prior=ms.StructuralMinnesota(loading_variance=variance))
        for name, variance in (("baseline", 10), (comovement.MAIN_TEXT, 0.1))
    }
    fits = {name: model.sample(100, 100, 2, progress=False) for name, model in models.items()}
    foreign = {name: comovement.foreign_shares(fit) for name, fit in fits.items()}
    evidence = {name: model.bayes_factors(100, 100, 2, progress=False) for name, model in models.items()}
    found = comovement.findings(foreign, study.convergence(foreign), pd.concat(evidence))
    assert holds(found) == [True, loading > 0, True]


@pytest.mark.slow
def test_time_varying_spillovers():
    """The US rate lowers output and raises rates abroad, as claimed, but raises prices and weakens the dollar."""
    rng, dates = np.random.default_rng(0), pd.period_range("1979Q3", "2013Q4", freq="Q")
    countries, effects = ["US", "DE", "JP"], {"dy": -0.7, "dp": 0.7, "de": -0.7, "i": 0.7, "s": 0}
    columns = pd.MultiIndex.from_product([countries, effects]).drop([("US", "de")])
    frame = pd.DataFrame(rng.normal(size=(len(dates), len(columns))), dates, columns)
    frame += np.outer(frame["US", "i"], [effects[series] * (country != "US") for country, series in columns])
    panel = ms.Panel(frame, pd.Series(rng.normal(size=len(dates)), dates, name="doil"), simulated=True)
    weights = ms.Weights(pd.DataFrame([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]], countries, countries))
    foreign = dict.fromkeys(countries[1:], ("i",)) | {"US": []}
    fit = ms.TVPGVAR(panel, weights, foreign=foreign, units={"US": "doil"}).sample(50, 150, 2, progress=False)
    abroad = {"default": spillovers.foreign_average(fit, every=20)}
    found = [
        spillovers._finding(claim, spillovers._by_prior(abroad, *wanted), wanted[1])
        for claim, wanted in spillovers.CLAIMS.items()
    ]
    assert holds(found) == [True, False, True, False]
