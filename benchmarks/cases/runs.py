"""What checkpoints cost: the wall-clock time inside their writes, as a share of the run, compilation left out."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import macrosvar as ms
from benchmarks.harness import Row
from macrosvar.runtime.memory import in_units
from macrosvar.storage.checkpoint import Checkpoint

REPEATS = 3


def run() -> Iterator[Row]:
    world, table = ms.simulate.global_var(20, 5, 160), ms.simulate.var(8, 160, 4).data
    yield cost("GVAR, 100 series", ms.GVAR(world.data, world.weights, 1), draws=250, warmup=250)
    yield cost("SVAR, 8 series, Gibbs", ms.SVAR(table, 4), draws=1000, warmup=500)
    yield cost("SVAR, 8 series, exact draws", ms.SVAR(table, 4, prior=ms.ConjugateMinnesota()), draws=20_000)


def cost(work: str, model: ms.Model, **options: Any) -> Row:
    """Two runs differ by more than the cost, so the writes are timed directly, waits for the disk included."""
    write, inside, shares, runs = Checkpoint.write, [], [], []

    def timed_write(*arguments: Any) -> None:
        began = time.perf_counter()
        write(*arguments)
        inside.append(time.perf_counter() - began)

    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", ms.MacroSVARWarning)
        model.sample(10, 1, 2, progress=False)
        for seed in range(REPEATS):
            path, began = Path(folder, str(seed)), time.perf_counter()
            inside.clear()
            with mock.patch.object(Checkpoint, "write", timed_write):
                model.sample(**options, chains=2, seed=seed, progress=False, checkpoint=path)
            runs.append(time.perf_counter() - began)
            shares.append(100 * sum(inside) / runs[-1])
        note = (
            f"Simulated data; 2 chains of {options['draws']:,} draws. The last run took {runs[-1]:.1f} s and wrote "
            f"{in_units(path.stat().st_size)} in {len(inside)} writes. The target is under 5%."
        )
    return Row(f"Checkpoints: {work}", "% of the run", shares, higher_is_better=False, note=note, section="other")
