"""The order of columns, countries and restrictions, and the series' units, change only order and scale."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar import Response, Shock, SignRestrictions
from tests.helpers import assert_within_error, simulated_var

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
DATA = simulated_var(80)
INSTRUMENT = (DATA["b"].diff() + np.random.default_rng(0).standard_normal(80)).rename("z")
RULES = {
    "s": [Response("a", "+", range(2)), Response("b", "-"), Response("c", 0)],
    "d": [Response("b", "+"), ms.VarianceShare("c", upper=0.8), ms.Narrative(DATA.index[30], "+")],
}


def signs(rng=None):
    def shuffled(items):
        return [items[i] for i in (range(len(items)) if rng is None else rng.permutation(len(items)))]

    return SignRestrictions(*shuffled([Shock(name, *shuffled(rules)) for name, rules in RULES.items()]))


def outputs(data, units, seed):
    """In the units of `DATA`."""
    fit = ms.SVAR(data, 1, prior=ms.ConjugateMinnesota(persistence=0.5)).sample(250, seed=seed, progress=False)
    found = {"shares": fit.connectedness(2).shares}
    found["forecast"] = fit.forecast(2, conditions={"a": [(2 * units["a"], None)], "b": units["b"]}, seed=seed) / units
    for scheme in (
        ms.Cholesky(list("cab")),
        ms.LongRun(list("ba")),
        ms.Generalized("c"),
        ms.Proxy(INSTRUMENT),
        signs(),
    ):
        shocks, name = fit.identify(scheme, seed=seed), type(scheme).__name__
        found |= {f"{name} irf": shocks.irf(2) / units, f"{name} fevd": shocks.fevd(2)}
    return found


def assert_alike(ours, theirs):
    """Two independent runs have the same means, label by label."""
    gaps, errors = [], []
    for name, one in ours.items():
        tables = [pd.concat([own.summary(), own.convergence()], axis=1) for own in (one, theirs[name])]
        tables[1] = tables[1].reindex(tables[0].index)
        gaps.append(tables[0]["mean"] - tables[1]["mean"])
        errors.append(np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"].fillna(1) for table in tables)) + 1e-9)
    assert_within_error(np.concatenate(gaps), 0, np.concatenate(errors))


@pytest.fixture(scope="module")
def plain():
    return outputs(DATA, pd.Series(1.0, list("abc")), 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_units_change_only_the_scale_of_each_draw(plain, seed):
    units = pd.Series(10 ** np.random.default_rng(seed).uniform(-4, 4, 3), list("abc"))
    for name, scaled in outputs(DATA * units, units, 0).items():
        np.testing.assert_allclose(scaled.draws, plain[name].draws, atol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["cab", "bac"])
def test_columns_change_only_the_order(plain, order):
    assert_alike(plain, outputs(DATA[list(order)], pd.Series(1.0, list("abc")), 1))


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_the_order_of_shocks_and_restrictions_changes_no_draw(seed):
    fit = ms.SVAR(DATA, 1, prior=ms.Flat()).sample(250, progress=False)
    listed, shuffled = (
        fit.identify(scheme).irf(2, shocks=["s", "d"], size=1, scale="median").draws
        for scheme in (signs(), signs(np.random.default_rng(seed)))
    )
    xr.testing.assert_allclose(listed, shuffled, atol=1e-12)


@pytest.mark.slow
def test_countries_and_their_units_change_only_order_and_scale():
    world, rng = ms.simulate.global_var(list("ABC"), ["y", "r"], 80), np.random.default_rng(0)
    frame, matrix = world.data.frame, world.weights.matrix()
    by_series = dict(zip("yr", 10 ** rng.uniform(-2, 2, 2), strict=True))

    def run(countries, factors, seed):
        units = pd.Series([factors[series] for _, series in frame.columns], frame.columns)
        panel, weights = ms.Panel((frame * units)[countries]), ms.Weights(matrix.loc[countries[::-1], countries[::-1]])
        fit = ms.GVAR(panel, weights, 1, stochastic_volatility=False).sample(
            500, 500, seed=seed, thin=2, progress=False
        )
        shocks = fit.identify(ms.Cholesky(block="B"))
        return {
            "irf": shocks.irf(2) / units,
            "fevd": shocks.fevd(2),
            "shares": fit.connectedness(2, by="country").shares,
        }

    assert_alike(run(list("ABC"), {"y": 1, "r": 1}, 0), run(list("CAB"), by_series, 1))
