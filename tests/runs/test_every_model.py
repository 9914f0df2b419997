"""What must hold for every shipped model: it lowers for CUDA, runs from a file, and reloads in a new process."""

import inspect
import re

import jax
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.cli import main
from macrosvar.cli.batch import prepare
from macrosvar.identification.search import candidates
from macrosvar.inference import chunks, groups
from macrosvar.runtime.compiling import freeze
from macrosvar.structure import systems
from tests.helpers import simulated_var
from tests.runs.specs import SPECS, write_specs
from tests.runs.toys import assert_same_draws, python


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_specs(folder := tmp_path_factory.mktemp("specs"))
    return folder


def assert_lowers_for_cuda(program, *arguments):
    exported = jax.export.export(program.jitted, platforms=["cuda"])(freeze(arguments))
    calls = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    assert not exported.ordered_effects + exported.unordered_effects


def assert_sweeps_lower(model, method):
    """As a GPU would run it: two chains in one vmapped program."""
    sampler = model._samplers()[method]
    (group,) = groups.divide(sampler, model.data, 2, 0, jax.devices()[:1], vectorize=True)
    if sampler.independent:
        assert_lowers_for_cuda(groups._call, *group._arguments(chunks.draw_batch, (0,), None))
        return
    state = group.shapes(chunks.start, 10)
    assert_lowers_for_cuda(groups._call, *group._arguments(chunks.start, (10,), None))
    assert_lowers_for_cuda(groups._call, *group._arguments(chunks.advance, (1, 1), state))


def test_no_model_is_left_out():
    public = {name: getattr(ms, name) for name in ms.__all__}
    models = [name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, ms.Model)]
    assert {name for name in models if not inspect.isabstract(public[name])} == set(SPECS)


@pytest.mark.parametrize("name", SPECS)
def test_the_sweep_lowers_for_cuda(folder, name, x64):
    model = prepare(folder / f"{name}.toml").model
    assert_sweeps_lower(model, next(iter(model._samplers())))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("SVAR", "nuts"), ("PanelSVAR", "metropolis")])
def test_the_other_samplers_lower_for_cuda(folder, name, method, x64):
    assert_sweeps_lower(prepare(folder / f"{name}.toml").model, method)


def test_the_check_notices_a_host_callback(x64):
    class Talkative(ms.SVAR):
        @staticmethod
        def record(key, position, data):
            return jax.pure_callback(lambda same: same, position, position, vmap_method="sequential")

    # JAX itself refuses to export it, in words that depend on the backend at hand.
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        assert_sweeps_lower(Talkative(simulated_var(), 1, prior=ms.Flat()), "gibbs")


def test_exact_draws_rotations_and_responses_lower_for_cuda(monkeypatch, x64):
    lowered = set()

    def watch(module, name):
        program = getattr(module, name)

        def call(*arguments):
            if (what := getattr(arguments[0], "__name__", name)) not in lowered:
                lowered.add(what)
                assert_lowers_for_cuda(program, *arguments)
            return program(*arguments)

        monkeypatch.setattr(module, name, call)

    watch(candidates, "try_tile")
    watch(systems, "_evaluate")
    assert_sweeps_lower(model := ms.SVAR(simulated_var(), 1, prior=ms.Flat()), "gibbs")
    scheme = ms.SignRestrictions(ms.Shock("up", ms.Response("a", "+", [0, 1]), ms.Response("b", 0)))
    shocks = model.sample(200, chains=2, progress=False).identify(scheme)
    shocks.irf(4), shocks.fevd(4)
    assert {"try_tile", "impulse_responses", "variance_shares"} <= lowered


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
