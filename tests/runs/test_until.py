"""`sample(until="converged")`, and the warning after an ordinary run."""

import re
import warnings
from types import SimpleNamespace

import arviz
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import macrosvar as ms
from macrosvar.inference import gibbs, runner
from macrosvar.kernels.random import normal
from macrosvar.kernels.system import LinearSystem
from macrosvar.runs import sampling, until, watched
from macrosvar.runs.convergence import Standard, Watched, judge
from macrosvar.runtime import memory
from tests.helpers import simulated_var
from tests.runs.toys import Means, assert_same_draws

UNTIL = {"until": "converged", "draws": 100, "warmup": 0, "seed": 2, "progress": False}


class Slow(ms.Model):
    """An AR(1) chain with a standard normal limit, which starts `far` away."""

    def __init__(self, rho=0.95, far=0.0):
        self.data = {"rho": rho, "far": far}

    @staticmethod
    def density(data):
        numpyro.sample("x", dist.Normal(jnp.zeros(3)))

    @staticmethod
    def initial(key, data):
        return {"x": data["far"] + normal(key, (3,))}

    @staticmethod
    def sweep(data):
        rho = data["rho"]
        return gibbs(x=lambda key, at: {"x": rho * at["x"] + jnp.sqrt(1 - rho**2) * normal(key, (3,))})


@pytest.fixture(scope="module")
def converged():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MacroSVARWarning)
        return Slow().sample(**UNTIL)


def test_it_meets_the_standard_in_bounded_room_with_the_draws_of_a_plain_run(converged):
    attrs = converged.attrs
    assert attrs["converged"]
    assert attrs["draws"] <= 500
    assert attrs["thin"] > 4
    assert arviz.rhat(converged.posterior)["x"].max() < 1.01
    assert arviz.ess(converged.posterior)["x"].min() >= 400
    plain = Slow().sample(attrs["draws"] + 3, attrs["warmup"], seed=2, thin=attrs["thin"], progress=False)
    assert_same_draws(converged.extend(3, progress=False), plain)
    assert converged.posterior["x"].to_numpy().flags.c_contiguous


def test_the_way_in_from_a_far_start_is_discarded():
    fit = Slow(0.99, 1e6).sample(**UNTIL)  # 1,400 sweeps from the limit
    assert fit.attrs["converged"]
    assert np.abs(fit.posterior["x"]).max() < 5.5
    assert fit.posterior["x"].std() == pytest.approx(1, abs=4 / np.sqrt(2 * 3 * 400))


def test_a_sampler_with_no_time_to_tune_begins_again():
    fit = Means().sample(**UNTIL | {"draws": 20})
    assert fit.attrs["converged"]
    assert fit.attrs["warmup"] >= Means.default_warmup
    assert 0.2 < fit.sample_stats["scale_acceptance"].mean() < 0.6


@pytest.fixture
def clock(monkeypatch):
    """A second passes whenever the run looks."""
    ticks = iter(range(10**9))
    for module in (runner, sampling, until):
        fake = SimpleNamespace(monotonic=lambda: next(ticks), perf_counter=module.time.perf_counter)
        monkeypatch.setattr(module, "time", fake)


def test_runs_that_are_out_of_time_say_so_and_resume_to_the_same_draws(tmp_path, converged, clock):
    options, calls = UNTIL | {"checkpoint": tmp_path / "run", "chunk": 500, "max_minutes": 0.25}, 0
    while True:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            fit, calls = Slow().sample(**options), calls + 1
        if fit.attrs["converged"]:
            break
        assert re.search(r"Time ran out \(max_minutes=0.25\).*(Worst: x\[|a margin)", str(seen[0].message))
        assert ms.load(tmp_path / "run").posterior.sizes["draw"] >= fit.posterior.sizes["draw"]
    assert calls > 2
    assert_same_draws(fit, converged)
    assert_same_draws(Slow().sample(**options | {"max_minutes": None}), converged)
    with pytest.raises(ms.SpecificationError, match="other settings"):
        Slow().sample(**options | {"warmup": 5})


def test_time_that_runs_out_in_the_warm_up_is_plain(clock, tmp_path):
    with pytest.warns(ms.ConvergenceWarning, match="Time ran out.*during the warm-up.*not from the posterior"):
        fit = Slow().sample(**UNTIL | {"warmup": 10**9}, max_minutes=0.05)
    assert not fit.attrs["converged"]
    fit.save(tmp_path / "fit.nc")
    assert "not from the posterior" in repr(ms.load(tmp_path / "fit.nc"))


def test_ctrl_c_returns_the_draws_so_far(ctrl_c):
    ctrl_c(700)
    with pytest.warns(ms.MacroSVARWarning, match="Interrupted before the chains had converged"):
        fit = Slow().sample(**UNTIL, chunk=50)
    assert "Interrupted before" in repr(fit)
    settings = {name: fit.attrs[name] for name in ("draws", "warmup", "thin", "seed")}
    assert_same_draws(fit, Slow().sample(**settings, progress=False))


def test_many_models_go_on_from_a_plain_run_and_skip_what_has_converged(tmp_path, converged, monkeypatch):
    ms.sample_many({"slow": Slow()}, checkpoint=tmp_path, **UNTIL | {"until": None})
    assert_same_draws(ms.sample_many({"slow": Slow()}, checkpoint=tmp_path, **UNTIL)["slow"], converged)
    monkeypatch.delattr(runner.Run, "complete")
    assert_same_draws(ms.sample_many({"slow": Slow()}, checkpoint=tmp_path, **UNTIL)["slow"], converged)


def test_draws_too_large_for_memory_stay_on_disk(tmp_path, converged, monkeypatch):
    monkeypatch.setenv("MACROSVAR_MEMORY_GB", "2e-5")
    with pytest.raises(ms.TooLargeError, match="With checkpoint="):
        Slow().sample(**UNTIL)
    monkeypatch.setattr(memory, "_SLIGHT", 1e9)
    (fit := Slow().sample(**UNTIL, checkpoint=tmp_path / "run")).save(tmp_path / "fit.nc")
    with pytest.raises(ms.TooLargeError, match="on_disk=True"):
        ms.load(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc", on_disk=True)
    for held in (fit, loaded, ms.load(tmp_path / "run")):
        array = held["x"].draws.to_numpy()
        while not isinstance(array, np.memmap):
            array = array.base
            assert array is not None
    assert_same_draws(fit, converged)
    assert_same_draws(loaded, converged)
    assert {path.name for path in tmp_path.iterdir()} == {"run", "fit.nc"}


@pytest.mark.parametrize("options", [{"until": "convergence"}, {"max_minutes": 0}, {"max_minutes": "5"}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(ms.SpecificationError, match=next(iter(options))):
        Slow().sample(**options)


class Trapped(ms.Model):
    """A chain stays in the mode where it starts, and the mode at 30 is 40 log points lower."""

    def __init__(self):
        self.data = {}

    @staticmethod
    def density(data):
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("modes", jnp.logaddexp(-(x**2) / 2, -40 - (x - 30) ** 2 / 2))

    @staticmethod
    def initial(key, data):
        return {"x": 30.0 * (normal(key) > 0.3)}

    @staticmethod
    def sweep(data):
        return gibbs(x=lambda key, at: {"x": 30.0 * (at["x"] > 15) + normal(key)})


def test_a_chain_that_disagrees_is_named_with_its_gap():
    with pytest.warns(ms.ConvergenceWarning) as seen:
        fit = Trapped().sample(200, 0, 6, progress=False)
    trapped = np.flatnonzero(fit.posterior["x"].mean("draw") > 15)
    assert 0 < len(trapped) < 6
    found = re.search(r"Chain (\d) disagrees with the rest on x:.*log density is ([\d.]+) (\w+)", str(seen[0].message))
    assert (int(found[1]) in trapped, found[3]) == ((True, "below") if len(trapped) <= 3 else (False, "above"))
    assert float(found[2]) == pytest.approx(40, abs=1)  # five errors of a mean of 20


def test_the_watched_responses_are_the_recursive_ones(x64):
    fit = ms.SVAR(simulated_var(), 2, prior=ms.Flat()).sample(20, chains=2, progress=False)
    expected = fit.identify(ms.Cholesky()).irf(horizons=watched.HORIZONS).draws
    np.testing.assert_allclose(watched.responses_and_sds(fit)["response"].draws, expected, atol=1e-12)
    every = np.arange(3)
    np.testing.assert_allclose(fit._systems.map(watched._of_system, shared=(every, every))[0], expected, atol=1e-12)


def test_a_large_system_s_watched_responses_are_the_generalised_ones(x64):
    rng, rows, among = np.random.default_rng(0), np.array([0, 2, 3]), np.array([0, 2])
    current, lag, factor = (
        np.eye(4) + 0.2 * rng.normal(size=(4, 4)),
        0.2 * rng.normal(size=(4, 4)),
        rng.normal(size=(4, 5)),
    )
    responses, sds = watched._of_large_system(LinearSystem(lag[None], np.zeros((4, 0)), factor, current), among, rows)
    inverse = np.linalg.inv(current)
    covariance = inverse @ factor @ factor.T @ inverse.T
    impact = (covariance / np.sqrt(np.diag(covariance)))[:, rows[among]]
    expected = [(np.linalg.matrix_power(inverse @ lag, horizon) @ impact)[rows] for horizon in watched.HORIZONS]
    np.testing.assert_allclose(responses, expected, atol=1e-12)
    np.testing.assert_allclose(sds**2, np.diag(covariance)[rows])


def test_a_constant_that_varies_by_rounding_does_not_keep_a_run_from_converging():
    x = np.random.default_rng(0).normal(size=(4, 1000))
    draws = np.stack([x, np.sin(x) ** 2 + np.cos(x) ** 2], axis=2)
    assert np.ptp(draws[..., 1]) > 0
    verdict = judge(Watched(draws, []))
    assert verdict.moving == 1
    assert verdict.meets(Standard())
    draws[0, 0, 1] = np.inf
    assert judge(Watched(draws, [])).moving == 2
