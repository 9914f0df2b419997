"""The accelerator's path on a CPU: what a chain costs when the chains are one vmapped program, on simulated data.

The models are the small ones of ``macrosvar check``. A run's start and its transfer of draws are counted.
"""

from collections.abc import Iterator

import macrosvar as ms
from benchmarks.harness import Row, timed
from macrosvar.cli.devices import MODELS
from macrosvar.inference.runner import Settings
from macrosvar.inference.runner import run as run_chains
from macrosvar.runs.protocol import hooks

FEWEST = 200  # sweeps, half of them warm-up
MICROSECONDS = 30_000  # what a chain should take at least, so that its sweeps are timed and not the calls around them


def run() -> Iterator[Row]:
    for name, build in MODELS.items():
        model = build()
        sweeps = max(FEWEST, int(MICROSECONDS / cost(model, 4, False, FEWEST, 1)[0]))
        apart = cost(model, 4, False, sweeps, 3)
        for chains, repeats in ((4, 3), (64, 1)):
            work, ours = f"{name}, {chains} chains as one program", cost(model, chains, True, sweeps, repeats)
            yield Row(work, "µs a chain's sweep", ours, "chains apart", apart, False, 1 / 1.5, section="other")


def cost(model: ms.Model, chains: int, together: bool, sweeps: int, repeats: int) -> list[float]:
    sampler = next(iter(hooks(model).samplers.values()))

    def work(seed: int, half: int = sweeps // 2) -> None:
        run_chains(sampler, model.data, Settings(half, half, chains, seed, 1), vectorize=together)

    return [1e6 * seconds / chains / sweeps for seconds in timed(work, repeats, first=lambda: work(0, 1)).seconds]
