"""Exogenous series of one country, and input that no equation uses. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms

COUNTRIES = ["US", "DE", "FR"]
MODELS = {
    "gvar": lambda *given, **options: ms.GVAR(*given, 1, stochastic_volatility=False, **options),
    "tvp": lambda *given, **options: ms.TVPGVAR(*given, 1, **options),
    "factor": lambda panel, weights, **options: ms.FactorGVAR(
        panel, weights, noise(panel.dates, "bank"), 1, factors=1, **options
    ),
}


def noise(dates, name):
    return pd.DataFrame({name: np.random.default_rng(len(name)).standard_normal(len(dates))}, dates)


@pytest.fixture(scope="module")
def world():
    return ms.simulate.global_var(COUNTRIES, ["y", "r"], 60)


def dummies(dates):
    """The same dummy for two countries, beside a series for all."""
    table = pd.DataFrame({(country, "break"): (dates == dates[44]) * 1.0 for country in ("DE", "FR")}, dates)
    table[ms.Panel.GLOBAL, "oil"] = noise(dates, "oil")["oil"]
    return table


@pytest.mark.parametrize("name", MODELS)
def test_a_series_labelled_for_a_country_enters_only_that_country(world, name):
    model = MODELS[name](world.data, world.weights, exogenous=dummies(world.data.dates))
    terms = model.structure.exogenous.columns
    held = model.structure.constants["term_slots"] < len(model.coords["regressor"])
    countries = np.array(model.structure.variables.part("country"))
    for country in ("DE", "FR"):
        np.testing.assert_array_equal(held[:, terms.get_loc((country, "break"))], countries == country)
    assert held[:, terms.get_loc((ms.Panel.GLOBAL, "oil"))].all()


@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_a_countrys_dummy_is_estimated_and_saved(world, tmp_path):
    frame, table = world.data.frame.copy(), dummies(world.data.dates)
    frame["DE", "y"] += 30 * table["DE", "break"]
    fit = MODELS["gvar"](ms.Panel(frame), world.weights, exogenous=table, foreign=[]).sample(
        200, 200, 1, progress=False
    )
    found = fit["coefficients"].draws.sel(regressor="DE.break")
    assert not found.sel(equation=["US.y", "US.r", "FR.y", "FR.r"]).any()
    assert abs(found.sel(equation="DE.y").mean() - 30) < 4 * found.sel(equation="DE.y").std() < 8
    fit.save(tmp_path / "fit.nc")
    future = {label: [0.0] for label in table}
    paths = [one.forecast(1, exogenous=future).draws for one in (fit, ms.load(tmp_path / "fit.nc"))]
    np.testing.assert_array_equal(*paths)


@pytest.mark.parametrize("name", ["gvar", "tvp"])
def test_input_that_is_left_out_or_reinterpreted_is_named(world, name):
    build, panel, weights = MODELS[name], world.data, world.weights
    with pytest.warns(ms.DataWarning, match="names no country"):
        build(panel, weights, exogenous=dummies(panel.dates).rename(columns={"DE": "GER"}).drop(columns="FR", level=0))
    with pytest.warns(ms.DataWarning, match="lacks 'FR'"):
        build(panel.select(countries=["US", "DE"]), weights)
    with pytest.warns(ms.MacroSVARWarning, match="foreign_lags has no effect"):
        build(panel, weights, foreign=[], foreign_lags=2)


def test_settings_without_effect_are_named(world):
    with pytest.warns(ms.MacroSVARWarning, match="'sigma_scale' has no effect"):
        MODELS["gvar"](world.data, world.weights, prior=ms.GVARPrior(sigma_scale=0.2))
    with pytest.warns(ms.DataWarning, match="foreign average is left out"):
        ms.TVPGVAR(world.data.select(countries=["US"]), foreign=["y"])
