"""The time and memory of a model's bare sweep, and how both grow."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import macrosvar as ms
from benchmarks.harness import Row, clock, timed
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.freezing import freeze


class Cost(NamedTuple):
    """Each repeat's time for a sweep; what the compiled chain holds, data and state included; its compilation."""

    milliseconds: list[float]
    megabytes: float
    compile_seconds: float


@compiled
def _chain(kind: type[ms.Model], data: Any, seed: Any, sweeps: Any) -> Any:
    key, algorithm = jax.random.key(seed), kind.sweep(data)
    start = algorithm.init(kind.initial(key, data), None)
    return jax.lax.fori_loop(0, sweeps, lambda i, state: algorithm.step(jax.random.fold_in(key, i), state)[0], start)


def sweep_cost(model: ms.Model, sweeps: int) -> Cost:
    with ms.float64():
        data, began = on_device(model.data), clock()

        def arguments(seed: int) -> Any:
            return freeze((type(model), data, np.int64(seed), np.int64(sweeps)))

        program = _chain.jitted.lower(arguments(0)).compile()
        compiling = clock() - began
        timing = timed(lambda seed: program(arguments(seed)), first=lambda: None)
    assert all(np.isfinite(values).all() for state in timing.results for values in state.position.values())
    return Cost([1e3 * seconds / sweeps for seconds in timing.seconds], megabytes(program), compiling)


def megabytes(program: Any) -> float:
    """XLA's own count of a compiled program's inputs, outputs and working space."""
    use = program.memory_analysis()
    return (use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes) / 1e6


def growth(
    name: str, build: Callable[[int, int], ms.Model], countries: int, dates: int, base: Cost, sweeps: int
) -> Iterator[Row]:
    """Rows for ten times the dates and the countries of ``build(countries, dates)``, whose cost is ``base``."""
    for what, count, size in (
        ("dates", dates, (countries, 10 * dates)),
        ("countries", countries, (10 * countries, dates)),
    ):
        larger, work = sweep_cost(build(*size), sweeps), f"{name}, {count} and ten times the {what}"
        yield Row(work, "ms a sweep", larger.milliseconds, "base size", base.milliseconds, False, section="growth")
        yield Row(work, "MB", [larger.megabytes], "base size", [base.megabytes], False, section="growth")
