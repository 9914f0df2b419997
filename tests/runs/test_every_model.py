"""What must hold for every shipped model: it suits an accelerator, runs from a file, and reloads in a new process."""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.cli import main
from macrosvar.cli.batch import prepare
from macrosvar.kernels.heteroskedastic import cross_products
from macrosvar.models.factor_gvar.coefficients import draw_aggregates, draw_countries
from macrosvar.runtime.compiling import CompiledFunction, on_device
from tests.helpers import simulated_var
from tests.runs.audit import as_on_a_gpu, audit, faults, sampler_faults
from tests.runs.specs import SPECS, write_specs
from tests.runs.toys import assert_same_draws, python


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_specs(folder := tmp_path_factory.mktemp("specs"))
    return folder


def test_no_model_is_left_out():
    public = {name: getattr(ms, name) for name in ms.__all__}
    models = [name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, ms.Model)]
    assert {name for name in models if not inspect.isabstract(public[name])} == set(SPECS)


@pytest.mark.parametrize("name", SPECS)
def test_the_sweep_suits_an_accelerator(folder, name, x64):
    assert_suits(prepare(folder / f"{name}.toml").model)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("SVAR", "nuts"), ("PanelSVAR", "metropolis")])
def test_the_other_samplers_suit_an_accelerator(folder, name, method, x64):
    assert_suits(prepare(folder / f"{name}.toml").model, method)


def assert_suits(model, method=None):
    samplers = model._samplers()
    assert sampler_faults(samplers[method or next(iter(samplers))], model.data) == []


def with_holes(table):
    table = table.copy()
    table.iloc[[20, 30], 1] = np.nan
    return table


TABLE, WIDE = ms.simulate.var(3, 60).data, ms.simulate.var(12, 100, 1).data
WORLD = ms.simulate.global_var(3, ["y", "r"], 60)
OPTIONS = {
    "exact": lambda: ms.SVAR(TABLE, 1, prior=ms.ConjugateMinnesota()),
    "large": lambda: ms.SVAR(WIDE, 4),
    "learned, t, gaps": lambda: ms.SVAR(
        with_holes(TABLE), 2, prior=ms.HierarchicalMinnesota(), errors="student", missing="draw"
    ),
}
RARER_OPTIONS = {
    "stochastic": lambda: ms.SVAR(TABLE, 2, errors="stochastic"),
    "large, stochastic": lambda: ms.SVAR(WIDE, 4, errors="stochastic"),
    "large, t": lambda: ms.SVAR(WIDE, 4, errors="student"),
    "regimes": lambda: ms.SVAR(TABLE, 2, errors=ms.Regimes(TABLE.index[30])),
    "pandemic": lambda: ms.SVAR(TABLE, 2, errors=ms.Pandemic(TABLE.index[50])),
    "GVAR, gaps": lambda: ms.GVAR(
        ms.Panel(with_holes(WORLD.data.frame), allow_missing=True),
        WORLD.weights,
        1,
        prior="normal-gamma",
        missing="draw",
    ),
    "GVAR, cointegrated": lambda: ms.GVAR(WORLD.data, WORLD.weights, 2, rank=1),
}


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
@pytest.mark.parametrize("name", [*OPTIONS, *(pytest.param(name, marks=pytest.mark.slow) for name in RARER_OPTIONS)])
def test_the_options_suit_an_accelerator(name, x64):
    assert_suits((OPTIONS | RARER_OPTIONS)[name]())


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_searches_and_outputs_suit_an_accelerator(monkeypatch):
    fit, calls = ms.SVAR(simulated_var(), 1, prior=ms.Flat()).sample(200, chains=2, progress=False), {}

    def watched(program, *arguments, call=CompiledFunction.__call__):
        calls.setdefault(getattr(arguments[0], "__name__", program.__name__), (program, arguments))
        return call(program, *arguments)

    monkeypatch.setattr(CompiledFunction, "__call__", watched)
    shock = ms.Shock("up", ms.Response("a", "+", [0, 1]), ms.Response("b", 0))
    fit.identify(ms.SignRestrictions(shock, method="mcmc"), draws=200)
    shocks = fit.identify(ms.SignRestrictions(shock))
    shocks.irf(4), shocks.fevd(4), shocks.historical_decomposition()
    fit.forecast(2, conditions={"a": [1.0]}), fit.stability(), fit.log_likelihood()
    monkeypatch.undo()
    assert {"try_tile", "move", "impulse_responses", "variance_shares"} < set(calls)
    with ms.float64():
        assert [fault for program, arguments in calls.values() for fault in faults(audit(program, *arguments)[0])] == []


@pytest.mark.slow
def test_an_accelerator_s_batches_give_the_numbers_of_a_cpu_s_loops(folder, x64):
    def on_both(function):
        on_cpu = jax.jit(lambda: function())()
        with as_on_a_gpu():
            return on_cpu, jax.jit(lambda: function())()

    model, key = prepare(folder / "FactorGVAR.toml").model, jax.random.key(0)
    data = on_device(model.data)
    position = jax.jit(lambda: model.initial(key, data))()
    looped, batched = on_both(lambda: [draw(data, key, position) for draw in (draw_countries, draw_aggregates)])
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9), batched, looped)

    x, weights = np.random.default_rng(0).uniform(size=(2, 6, 300, 8))
    for found in on_both(lambda: cross_products(jnp.asarray(x), jnp.asarray(weights))):
        np.testing.assert_allclose(found, np.einsum("cti,cte,ctj->ceij", x, weights, x))


RELOADED = """
import sys, pathlib, numpy as np, macrosvar as ms

def outputs(out):
    fit = ms.load(out / "fit.nc")
    found = {"summary": fit.summary()["mean"].to_numpy()}
    if fit.structure is not None:
        found["saved"] = ms.load(out / "shocks.nc").irf(2).draws
        found["again"] = fit.identify(ms.Cholesky(), date="average").irf(2).draws
    return found

if __name__ == "__main__":
    for out in map(pathlib.Path, sys.argv[1:]):
        np.savez(out / "outputs.npz", **outputs(out))
        ms.load(out / "fit.nc").extend(5, progress=False).save(out / "longer.nc")
"""


@pytest.fixture(scope="module")
def fitted(folder):
    """The folder, once `macrosvar fit` has run on each specification."""
    for name in SPECS:
        assert main(["fit", str(folder / f"{name}.toml"), "--quiet"]) == 0, name
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECS)
def test_every_model_runs_from_a_file(fitted, name):
    assert "Simulated" in (fitted / name / "report.html").read_text(encoding="utf-8")
    assert ms.load(fitted / name / "fit.nc").attrs["model"].startswith(name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_every_model_is_analysed_and_extended_in_a_new_process(fitted):
    folder = fitted
    ended = python(RELOADED, *(folder / name for name in SPECS))
    assert ended.returncode == 0, ended.stderr
    for name in SPECS:
        batch = prepare(folder / f"{name}.toml")
        fit, longer = (batch.model.sample(draws, 20, 2, progress=False) for draws in (20, 25))
        loaded = ms.load(folder / name / "fit.nc")
        assert type(loaded) is type(fit)
        assert loaded.constant_data.identical(fit.constant_data), name
        assert_same_draws(loaded, fit)
        assert_same_draws(ms.load(folder / name / "longer.nc"), longer)
        expected = {"summary": fit.summary()["mean"]}
        if fit.structure is not None:
            expected["saved"] = fit.identify(batch.scheme, **batch.options["identify"]).irf(2).draws
            expected["again"] = fit.identify(ms.Cholesky(), date="average").irf(2).draws
        with np.load(folder / name / "outputs.npz") as there:
            assert set(there) == set(expected)
            for key, values in expected.items():
                np.testing.assert_allclose(there[key], values, atol=1e-10, err_msg=f"{name}: {key}")
