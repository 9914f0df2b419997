"""The accelerator's path on a CPU: what a chain costs when the chains are one vmapped program, on simulated data."""

from collections.abc import Iterator

from benchmarks.harness import Row, timed
from macrosvar.cli.devices import MODELS
from macrosvar.inference.runner import Settings
from macrosvar.inference.runner import run as run_chains
from macrosvar.runs.protocol import hooks

SWEEPS = 100  # of warm-up, and as many kept


def run() -> Iterator[Row]:
    for name in MODELS:
        apart = cost(name, 4, together=False)
        for chains in (4, 64):
            work = f"{name}, {chains} chains as one program"
            yield Row(
                work, "ms a chain", cost(name, chains, True), "chains apart", apart, False, 1 / 1.5, section="other"
            )


def cost(name: str, chains: int, together: bool) -> list[float]:
    model = MODELS[name]()
    sampler = next(iter(hooks(model).samplers.values()))

    def work(seed: int, sweeps: int = SWEEPS) -> None:
        run_chains(sampler, model.data, Settings(sweeps, sweeps, chains, seed, 1), vectorize=together)

    return [1000 * seconds / chains for seconds in timed(work, 1, first=lambda: work(0, 1)).seconds]
