"""`sample_many`, in this process, on executors and on a Dask cluster."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest

import macrosvar as ms
from macrosvar.inference.runner import Run
from tests.runs.toys import SETTINGS, Means, assert_same_draws, first_draws


def models():
    return {"base": Means(), "broken": Means(fails_at=91), ("shifted", 0.5): Means(0.5)}


def sample(executor=None, **options):
    with pytest.warns(ms.MacroSVARWarning, match="1 of 3 models have no fit: 'broken'"):
        return ms.sample_many(models(), executor, **SETTINGS | options)


def assert_as_if_sampled_alone(fits, unbroken):
    assert list(fits) == ["base", ("shifted", 0.5)]
    assert_same_draws(fits["base"], unbroken)
    assert_same_draws(fits["shifted", 0.5], Means(0.5).sample(**SETTINGS))
    assert isinstance(fits.errors["broken"], ms.SamplingError)
    assert_same_draws(fits.errors["broken"].fit, first_draws(unbroken, 25))


def test_one_failure_does_not_lose_the_others(unbroken):
    with pytest.warns(ms.ConvergenceWarning, match="base: The chains"):
        fits = sample()
    assert_as_if_sampled_alone(fits, unbroken)
    assert "broken" not in fits
    assert "broken: no fit. SamplingError" in repr(fits)
    with pytest.raises(ms.SpecificationError, match=r"has no fit\. Block 'location'"):
        fits["broken"]
    with pytest.raises(KeyError, match="Did you mean 'base'"):
        fits["bsae"]


def test_results_line_up_in_one_table_and_plot(unbroken):
    fits = sample()
    assert fits.summary().loc["base"].equals(unbroken.summary())
    table = fits.summary(lambda fit: 2 * fit["mean"])
    assert table.index.names == ["model", "equation"]
    assert table.loc[("base", "prices"), "mean"] == pytest.approx(2 * unbroken.posterior["mean"][..., 1].mean())
    assert [text.get_text() for text in fits.plot("mean").legends[0].texts] == ["base", "shifted, 0.5"]
    with pytest.raises(ms.SpecificationError, match="base: Unknown parameter 'maen'"):
        fits.summary("maen")


def test_a_rerun_skips_what_is_finished_extends_what_is_short_and_refuses_what_differs(tmp_path, unbroken, monkeypatch):
    sample(checkpoint=tmp_path / "runs", draws=30)
    assert {path.name for path in (tmp_path / "runs").iterdir()} == {"base.nc", "shifted-0.5.nc", "broken.checkpoint"}
    assert_as_if_sampled_alone(sample(checkpoint=tmp_path / "runs"), unbroken)
    started, complete = [], Run.complete
    monkeypatch.setattr(Run, "complete", lambda self, *arguments: (started.append(self), complete(self, *arguments)))
    fits = sample(checkpoint=tmp_path / "runs")
    assert len(started) == 1  # the broken one
    assert_as_if_sampled_alone(fits, unbroken)
    assert fits["base"].extend(1, progress=False).posterior.sizes["draw"] == 61
    for model, change, message in ((Means(2.0), {}, "other data"), (Means(), {"warmup": None}, "warmup=40")):
        with pytest.warns(ms.MacroSVARWarning, match=message):
            assert not ms.sample_many({"base": model}, checkpoint=tmp_path / "runs", **SETTINGS | change)


def test_ctrl_c_returns_the_finished_fits_and_the_draws_under_way(unbroken, ctrl_c):
    class Interrupted(Means):
        def sample(self, **options):
            ctrl_c(80)
            return super().sample(**options)

    with pytest.warns(ms.MacroSVARWarning, match="2 of 3 models have no fit"):
        fits = ms.sample_many({"base": Means(), "second": Interrupted(), "third": Means()}, **SETTINGS, chunk=10)
    assert_same_draws(fits["base"], unbroken)
    assert_same_draws(fits.errors["second"].fit, first_draws(unbroken, 20))


def test_threads_give_the_same_draws(unbroken):
    with ThreadPoolExecutor(2) as executor:
        assert_as_if_sampled_alone(sample(executor), unbroken)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gives_the_same_draws(unbroken):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert_same_draws(ms.sample_many({"base": Means()}, executor, **SETTINGS)["base"], unbroken)


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_draws(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, folder = tmp_path / "waiting", tmp_path / "runs"

    class Waits(Means):
        def sample(self, **options):
            """The first attempt gets half way, and then waits to be killed."""
            import os

            from macrosvar.storage.checkpoint import read_checkpoint

            if not marker.exists():
                Means.sample(self, **options | {"draws": 30})
                marker.with_suffix(".new").write_text(str(os.getpid()))
                marker.with_suffix(".new").rename(marker)
                time.sleep(600)
            assert read_checkpoint(options["checkpoint"]).snapshot.kept == 30
            return Means.sample(self, **options)

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        ours = {nanny.pid for nanny in cluster.workers.values()}
        many = {"killed": Waits(), "other": Means(0.5), "broken": Means(fails_at=91)}
        running = background.submit(ms.sample_many, many, client, checkpoint=folder, **SETTINGS)
        while not marker.exists() and not running.done():
            time.sleep(0.1)
        assert len(ours) == 2
        victim = int(marker.read_text())
        assert victim in ours
        psutil.Process(victim).kill()
        fits = running.result(600)
    assert list(fits.errors) == ["broken"]
    assert_same_draws(fits["killed"], Means().sample(**SETTINGS))
    assert_same_draws(ms.load(folder / "other.nc"), Means(0.5).sample(**SETTINGS))


@pytest.mark.parametrize(
    ("many", "options", "message"),
    [
        ([Means()], {}, "dict of models"),
        ({"a": 1}, {}, "not a model"),
        ({"a": Means()}, {"drwas": 5}, "Did you mean 'draws'"),
        ({"a": Means()}, {"chains": 0}, "chains"),
        ({"a": Means()}, {"executor": 4}, "executor is"),
        ({"a": Means(), "A": Means()}, {}, "differ only in case"),
    ],
)
def test_bad_arguments_are_refused_before_any_sampling(tmp_path, many, options, message):
    with pytest.raises(ms.SpecificationError, match=message):
        ms.sample_many(many, checkpoint=tmp_path, **options)
