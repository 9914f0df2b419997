"""A run that is killed, interrupted or extended gives the draws of an unbroken one."""

import signal
from unittest.mock import Mock

import numpy as np
import pytest

import macrosvar as ms
from macrosvar.inference.runner import Run
from macrosvar.storage import checkpoint as checkpoints
from macrosvar.storage.checkpoint import Checkpoint, read_checkpoint
from tests.helpers import simulated_var
from tests.runs.toys import SETTINGS, Means, assert_same_draws, first_draws, python

KILLED = """
import os, signal, sys
from macrosvar.storage.checkpoint import Checkpoint
from tests.runs.toys import SETTINGS, Means

path, sweeps, torn = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "True"
append = Checkpoint._append

class Dying:
    def __init__(self, file):
        self.file, self.writes, self.seek = file, 0, file.seek
    def write(self, data):
        self.writes += 1  # the draws, and then the state
        self.file.write(data if self.writes == 1 else data[: len(data) // 2])
        self.file.flush()
        if self.writes == 2:
            os.kill(os.getpid(), signal.SIGKILL)

def append_or_die(self, file, snapshot):
    if snapshot.sweeps > sweeps and not torn:
        os.kill(os.getpid(), signal.SIGKILL)
    append(self, Dying(file) if snapshot.sweeps > sweeps else file, snapshot)

Checkpoint.due, Checkpoint._append = True, append_or_die
Means().sample(**SETTINGS, checkpoint=path, chunk=10)
"""


@pytest.fixture
def every_chunk(monkeypatch):
    monkeypatch.setattr(Checkpoint, "due", True)


def test_a_run_killed_in_warm_up_in_sampling_and_in_a_write_resumes_to_the_same_draws(tmp_path, unbroken, capsys):
    path = tmp_path / "run.checkpoint"
    for sweeps, torn, kept in ((20, False, 0), (70, False, 15), (110, True, 35)):
        ended = python(KILLED, path, sweeps, torn)
        assert ended.returncode == -signal.SIGKILL, ended.stderr
        assert read_checkpoint(path).snapshot[:2] == (sweeps, kept)
    assert_same_draws(ms.load(path, model=Means()), first_draws(unbroken, 35))
    assert_same_draws(Means().sample(**SETTINGS | {"progress": True}, checkpoint=path), unbroken)
    assert "320/320" in capsys.readouterr().err


def test_a_write_cut_short_at_any_byte_leaves_a_state_to_resume_from(tmp_path, unbroken):
    path = tmp_path / "run.checkpoint"
    Means().sample(**SETTINGS | {"draws": 20}, checkpoint=path)
    before = path.read_bytes()
    Means().sample(**SETTINGS | {"draws": 22}, checkpoint=path, chunk=100)
    after = path.read_bytes()
    changed = [i for i in range(len(before)) if before[i] != after[i]]
    order = [*range(len(before), len(after)), *changed]  # the draws are written first
    for count in range(len(order)):
        torn = bytearray(before) + after[len(before) : len(before) + count]
        for i in order[len(after) - len(before) : count]:
            torn[i] = after[i]
        path.write_bytes(torn)
        assert read_checkpoint(path).snapshot.kept == 20
    assert_same_draws(Means().sample(**SETTINGS, checkpoint=path), unbroken)


def test_a_finished_checkpoint_compiles_and_draws_nothing(tmp_path, unbroken, monkeypatch):
    Means().sample(**SETTINGS, checkpoint=tmp_path / "run")
    monkeypatch.delattr(Run, "_chunks")
    assert_same_draws(Means().sample(**SETTINGS, checkpoint=tmp_path / "run"), unbroken)


class Other(Means):
    pass


def edited():
    class Means(Other):
        @staticmethod
        def initial(key, data):
            return {"mean": data["y"], "scale": 1.0}

    return Means()


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (Means(1e-12), {}, "other data"),
        (Other(), {}, "a Means, not a Other"),
        (edited(), {}, "other code"),
        (Means(), {"seed": 4}, r"seed=3 \(now 4\)"),
        (Means(), {"warmup": 41, "thin": 1}, "warmup=40.*thin=2"),
        (Means(), {"chains": 3}, "chains=2"),
        (Means(), {"method": "nuts"}, "method='gibbs'"),
        (Means(), {"draws": 59}, "holds 60 draws"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path, model, change, message):
    Means().sample(**SETTINGS, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(ms.SpecificationError, match=message):
        model.sample(**SETTINGS | change, checkpoint=path)
    assert path.read_bytes() == before


def test_bad_checkpoint_files_and_paths(tmp_path):
    Means().sample(**SETTINGS, checkpoint=(path := tmp_path / "run"))
    whole, start = path.read_bytes(), len(checkpoints.MAGIC)
    for content, message in (
        (b"date,gdp\n", "not a macrosvar checkpoint"),
        (whole[:30], "cut short"),
        (whole[:200], "cut short"),
        (whole[:start] + b"\x03" + whole[start + 1 :], "version 3"),
    ):
        path.write_bytes(content)
        with pytest.raises(ms.FileFormatError, match=message):
            Means().sample(**SETTINGS, checkpoint=path)
        assert path.read_bytes() == content
    for place, message in ((tmp_path, "is a folder"), (tmp_path / "no" / "run", "no folder"), (True, "path of a file")):
        with pytest.raises(ms.MacroSVARError, match=message):
            Means().sample(**SETTINGS, checkpoint=place)
    path.write_bytes(whole)
    with Checkpoint(path, {}), pytest.raises(ms.FileFormatError, match="Another run"):
        Means().sample(**SETTINGS, checkpoint=path)


def test_a_full_disk_stops_the_run_with_the_checkpoint_whole(tmp_path, unbroken, every_chunk, full_disk):
    Means().sample(**SETTINGS | {"draws": 10}, checkpoint=(path := tmp_path / "run"))
    with full_disk(path.stat().st_size + 1000), pytest.raises(ms.FileFormatError, match="Cannot write") as caught:
        Means().sample(**SETTINGS, checkpoint=path, chunk=10)
    assert read_checkpoint(path).snapshot.kept == 25
    assert_same_draws(caught.value.fit.extend(30, progress=False), unbroken)
    assert_same_draws(Means().sample(**SETTINGS, checkpoint=path), unbroken)


def test_ctrl_c_returns_the_draws_so_far(unbroken, ctrl_c):
    ctrl_c(80)
    with pytest.warns(ms.MacroSVARWarning, match=r"20 of the 60 draws.*extend\(40\)"):
        fit = Means().sample(**SETTINGS, chunk=10)
    assert fit.attrs["interrupted"]
    assert_same_draws(fit, first_draws(unbroken, 20))
    assert_same_draws(whole := fit.extend(40, progress=False), unbroken)
    assert whole.attrs == unbroken.attrs


def test_ctrl_c_in_the_checks_after_sampling_loses_nothing(unbroken, monkeypatch):
    monkeypatch.setattr("macrosvar.runs.sampling.check_convergence", Mock(side_effect=KeyboardInterrupt))
    with pytest.warns(ms.MacroSVARWarning, match="has not been checked"):
        assert_same_draws(Means().sample(**SETTINGS), unbroken)


def test_ctrl_c_in_warm_up_stops_after_writing_the_checkpoint(tmp_path, unbroken, ctrl_c):
    ctrl_c(20)
    with pytest.raises(KeyboardInterrupt):
        Means().sample(**SETTINGS, checkpoint=tmp_path / "run", chunk=10)
    assert read_checkpoint(tmp_path / "run").snapshot.sweeps == 20
    with pytest.raises(ms.FileFormatError, match="no draws yet"):
        ms.load(tmp_path / "run", model=Means())
    assert_same_draws(Means().sample(**SETTINGS, checkpoint=tmp_path / "run"), unbroken)


def test_a_reloaded_fit_of_your_own_model_is_extended_with_that_model(tmp_path, unbroken):
    Means().sample(**SETTINGS | {"draws": 25}).save(path := tmp_path / "fit.nc")
    with pytest.raises(ms.SpecificationError, match=r"your own code.*model="):
        ms.load(path).extend(35)
    with pytest.raises(ms.SpecificationError, match="other data"):
        ms.load(path, model=Means(1.0))
    assert_same_draws(ms.load(path, model=Means()).extend(35, progress=False), unbroken)
    assert_same_draws(ms.load(path).extend(35, model=Means(), progress=False, checkpoint=tmp_path / "run"), unbroken)
    assert_same_draws(ms.load(tmp_path / "run", model=Means()), unbroken)
    with pytest.raises(ms.SpecificationError, match="state of its chains"):
        first_draws(unbroken, 5).extend(5)


def test_independent_draws_resume_and_extend_from_the_middle_of_a_batch(tmp_path):
    table = simulated_var()
    model, options = ms.SVAR(table, 1, prior=ms.Flat()), {"chains": 2, "progress": False}
    table.iloc[5] += 1  # too late to matter
    whole = model.sample(5000, **options)
    assert len(np.unique(whole["covariance"].draws[:, 0, 0])) == 10_000
    model.sample(1500, **options, checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    assert_same_draws(ms.load(tmp_path / "fit.nc").extend(3500, progress=False), whole)
    assert_same_draws(ms.load(tmp_path / "run").extend(3500, progress=False), whole)
    assert_same_draws(model.sample(5000, **options, checkpoint=tmp_path / "run"), whole)
    with pytest.raises(ms.SpecificationError, match="other data"):
        ms.SVAR(table, 1, prior=ms.Flat()).sample(5000, **options, checkpoint=tmp_path / "run")
