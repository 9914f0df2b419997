"""Programs are kept within a bound in a process, and on disk between processes, and are never stale."""

import gc
import os
import shutil
import subprocess
import sys
import weakref
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import macrosvar as ms
from macrosvar.kernels import stability
from macrosvar.kernels.compiling import compiled
from macrosvar.kernels.regression import cholesky, log_det_triangular
from macrosvar.runtime import cache, factorizations, programs, sources

MATRIX = np.array([[4.0, 2.0], [2.0, 10.0]])
ROOT = np.array([[2.0, 0.0], [1.0, 3.0]])


@pytest.fixture
def work(tmp_path, monkeypatch, x64):
    """An empty cache, and a list of what is traced and compiled. Each `compiled` function starts with no program."""
    monkeypatch.setenv("MACROSVAR_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_HELD", OrderedDict())
    before, done = jax.config.jax_compilation_cache_dir, []
    jax.config.update("jax_compilation_cache_dir", None)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()
    for name in ("_trace", "_compiled"):
        real = getattr(programs.Program, name)
        monkeypatch.setattr(programs.Program, name, lambda *a, real=real, name=name: done.append(name) or real(*a))
    yield done
    jax.config.update("jax_compilation_cache_dir", before)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()


def test_our_code_is_found_without_tracing_and_other_code_by_what_it_traces_to(work):
    for expected in (["_trace", "_compiled"], []):
        work.clear()
        np.testing.assert_allclose(compiled(cholesky)(MATRIX), ROOT)
        assert work == expected
    factor = {"now": 2}

    def scaled(x):
        return factor["now"] * x

    for factor["now"], expected in ((2, ["_trace", "_compiled"]), (2, ["_trace"]), (3, ["_trace", "_compiled"])):
        work.clear()
        assert compiled(scaled)(1.0) == factor["now"]
        assert work == expected


def test_programs_that_differ_only_in_the_argument_that_they_use_are_told_apart(work):
    assert [compiled(function)(1.0, 2.0) for function in (lambda a, b: -a, lambda a, b: -b)] == [-1, -2]


def test_a_replaced_helper_of_the_package_is_not_served_stale(work, monkeypatch):
    system = ms.kernels.LinearSystem(np.array([[[0.5]]]), np.zeros((1, 0)), np.eye(1))
    assert compiled(stability.largest_root)(system) == pytest.approx(0.5, abs=1e-3)
    monkeypatch.setattr(stability, "companion", lambda system, *_: jnp.array([[0.25]]))
    assert compiled(stability.largest_root)(system) == pytest.approx(0.25, abs=1e-3)


def test_no_program_is_named_after_sources_that_were_edited_since_the_import(work, monkeypatch):
    """A module that was put off would hold the new code, under the old files' name."""
    monkeypatch.setattr(sources, "_STAMPS", [])
    for _ in range(2):
        np.testing.assert_allclose(compiled(cholesky)(MATRIX), ROOT)
    assert work == ["_trace", "_compiled", "_trace"]


def test_precision_and_clearing_jax_s_caches_give_new_programs(work):
    factor = [1]
    function = compiled(lambda x: factor[0] * jnp.ones(1) * x)
    assert function(np.float32(1)).dtype == np.float64
    with jax.enable_x64(False):
        assert function(np.float32(1)).dtype == np.float32
    factor[0] = 2
    jax.clear_caches()
    assert function(np.float32(1)) == 2


def test_damaged_entries_are_compiled_again(work):
    compiled(cholesky)(MATRIX)
    for damage in (lambda raw: raw[:100], lambda raw: raw[:-50] + bytes(50), lambda raw: b""):
        for path in cache.folder().iterdir():
            path.write_bytes(damage(path.read_bytes()))
        work.clear()
        np.testing.assert_allclose(compiled(cholesky)(MATRIX), ROOT)
        assert "_compiled" in work


def test_the_cache_is_bounded_private_and_can_be_switched_off(work, monkeypatch, tmp_path):
    monkeypatch.setenv("MACROSVAR_COMPILED_GB", "3.5e-6")
    for age, name in enumerate("abcd"):
        cache.write(name, bytes(1000))
        os.utime(cache.folder() / name, (age, age))
        assert cache.read("a") == bytes(1000)
    assert sorted(path.name for path in cache.folder().iterdir()) == ["a", "c", "d"]
    assert cache.folder().stat().st_mode & 0o777 == 0o700
    cache.folder().chmod(0o777)
    assert cache.read("a") is None
    monkeypatch.setenv("MACROSVAR_CACHE", str(tmp_path / "unused"))
    monkeypatch.setenv("MACROSVAR_COMPILED_GB", "0")
    np.testing.assert_allclose(compiled(cholesky)(MATRIX), ROOT)
    assert not (tmp_path / "unused").exists()
    monkeypatch.setenv("MACROSVAR_COMPILED_GB", "lots")
    with pytest.raises(ms.SpecificationError, match="MACROSVAR_COMPILED_GB"):
        cache.folder()


def test_a_new_process_loads_a_program_unless_its_source_was_edited(tmp_path):
    shutil.copytree(Path(ms.__file__).parent, tmp_path / "macrosvar", ignore=shutil.ignore_patterns("__pycache__"))
    given = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "TF_"))}
    given |= {"MACROSVAR_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    script = """
import sys, numpy as np, macrosvar as ms
from macrosvar.kernels.regression import cholesky
from macrosvar.runtime import compiling, programs
if sys.argv[1] == "warm":
    programs.Program._trace = None
with ms.float64():
    print(float(compiling.compiled(cholesky)(4 * np.eye(3)).sum()))
"""

    def run(state):
        ended = subprocess.run([sys.executable, "-c", script, state], cwd=tmp_path, env=given, capture_output=True)
        assert not ended.stderr
        return float(ended.stdout)

    assert [run("cold"), run("warm")] == [6, 6]
    source = tmp_path / "macrosvar" / "kernels" / "regression.py"
    source.write_text(source.read_text("utf-8") + "\ndef cholesky(matrix):\n    return matrix\n", "utf-8")
    assert run("cold") == 12


def test_old_programs_are_freed_and_the_user_s_own_are_not(work, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    traces = []
    own, function = jax.jit(lambda x: traces.append(1) or x), compiled(log_det_triangular)
    own(1.0)
    first = weakref.ref(function.program(np.eye(1)).executable)
    for size in (2, 3):
        assert function(np.e * np.eye(size)) == pytest.approx(size)
    gc.collect()
    own(1.0)
    assert (first(), traces) == (None, [1])


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_another_sample_length_horizon_or_number_of_draws_compiles_nothing(work):
    data = ms.simulate.var(2, 130, 1).data

    def analysed(dates, draws, horizon):
        fit = ms.SVAR(data[:dates], 2).sample(draws, 20, 1, progress=False)
        shocks = fit.identify(ms.Cholesky())
        return fit, shocks.irf(horizon), shocks.fevd(horizon), fit.forecast(4)

    analysed(100, 50, 20)
    work.clear()
    programs._HELD.clear()  # as in a new process
    fit, responses, *_ = analysed(125, 70, 13)
    assert not work
    ms.evaluate_forecasts(lambda part: ms.SVAR(part, 2), data, start=data.index[-2], draws=50, chains=1, progress=False)
    before = work.count("_compiled")
    ms.evaluate_forecasts(lambda part: ms.SVAR(part, 2), data, start=data.index[-5], draws=50, chains=1, progress=False)
    assert (before, work.count("_compiled")) == (1, 1)  # the scores
    companion = np.vstack([fit["coefficients"].draws[0, :, :4], np.eye(2, 4)])
    last = np.linalg.matrix_power(companion, 13)[:2, :2] @ np.linalg.cholesky(fit["covariance"].draws[0].values)
    np.testing.assert_allclose(responses.draws[0, -1], last, rtol=1e-9)


def test_a_process_out_of_memory_maps_gets_an_error(work, monkeypatch):
    monkeypatch.setattr(programs, "_free_maps", lambda: 350)
    with pytest.raises(ms.TooLargeError, match="350 more memory maps"):
        compiled(cholesky)(MATRIX)


def test_a_jax_whose_programs_cannot_be_rewritten_is_refused(work, monkeypatch):
    monkeypatch.setattr(factorizations, "_rewrite", lambda item: item)
    factorizations._check_jax.cache_clear()
    with pytest.raises(ms.MacroSVARError, match="does not understand the programs of JAX"):
        compiled(cholesky)(MATRIX)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_three_hundred_fits_of_different_shapes_leave_memory_and_maps_flat():
    """Each has its own length, and so its own program for the shocks' series. Thirty sizes need a sweep each."""
    data, used = ms.simulate.var(7, 400, 1).data, []
    for extra in range(300):
        series, lags = 2 + extra // 10 % 6, 1 + extra // 60
        fit = ms.SVAR(data.iloc[: 100 + extra, :series], lags, prior=ms.Flat()).sample(20, chains=1, progress=False)
        shocks = fit.identify(ms.Cholesky())
        assert shocks.irf(4).draws.shape[1] == 5
        assert shocks.series().draws.shape[1] == 100 + extra - lags
        if extra in (149, 299):
            gc.collect()
            used.append((Path("/proc/self/maps").read_bytes().count(b"\n"), psutil.Process().memory_info().rss))
    (maps, memory), (later_maps, later_memory) = used
    assert later_maps < 1.1 * maps
    assert later_memory < 1.25 * memory
