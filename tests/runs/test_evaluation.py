"""`evaluate_forecasts` as a long job."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pytest

import macrosvar as ms
from macrosvar.inference.runner import Run
from tests.helpers import simulated_var

DATA = simulated_var()
OPTIONS = {"start": DATA.index[-5], "window": 60, "draws": 50, "chains": 2, "progress": False}


def build(part):
    return ms.SVAR(part, 1, prior=ms.Flat())


@pytest.fixture(scope="module")
def whole():
    return ms.evaluate_forecasts(build, DATA, **OPTIONS)


def test_ctrl_c_stops_and_keeps_the_origins_done_and_the_rest_resume(tmp_path, whole, monkeypatch):
    runs, complete = [], Run.complete

    def counted(self, *arguments):
        runs.append(self)
        complete(self, *arguments)
        if len(runs) == 3:
            signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(Run, "complete", counted)
    for checkpoint in (None, tmp_path):
        runs.clear()
        with pytest.warns(ms.MacroSVARWarning, match="2 of the 4 origins"):
            some = ms.evaluate_forecasts(build, DATA, **OPTIONS, checkpoint=checkpoint)
        pd.testing.assert_frame_equal(some.joint, whole.joint.iloc[:2])
    with ThreadPoolExecutor(2) as executor:
        resumed = ms.evaluate_forecasts(build, DATA, **OPTIONS, checkpoint=tmp_path, executor=executor)
    assert len(runs) == 5
    pd.testing.assert_frame_equal(resumed.by_origin, whole.by_origin)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_scores(tmp_path, whole):
    distributed = pytest.importorskip("distributed")
    marker, last = tmp_path / "waiting", DATA.index[-3]

    class Waits(ms.SVAR):
        def sample(self, **options):
            """The first attempt at one origin gets half way, and then waits to be killed."""
            import os

            if self.structure.dates[-1] == last and not marker.exists():
                ms.SVAR.sample(self, **options | {"draws": 25})
                marker.with_suffix(".new").write_text(str(os.getpid()))
                marker.with_suffix(".new").rename(marker)
                time.sleep(600)
            return ms.SVAR.sample(self, **options)

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        ours = {nanny.pid for nanny in cluster.workers.values()}
        options = OPTIONS | {"executor": client, "checkpoint": tmp_path / "runs"}
        running = background.submit(ms.evaluate_forecasts, lambda d: Waits(d, 1, prior=ms.Flat()), DATA, **options)
        while not marker.exists() and not running.done():
            time.sleep(0.1)
        assert int(marker.read_text()) in ours
        psutil.Process(int(marker.read_text())).kill()
        pd.testing.assert_frame_equal(running.result(600).by_origin, whole.by_origin)
    assert sorted(path.suffix for path in (tmp_path / "runs").iterdir()) == [".nc"] * 4
