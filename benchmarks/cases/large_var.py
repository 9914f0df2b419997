"""Large VARs under the default prior, on simulated data: the time of a sweep, and what each way of drawing yields."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import macrosvar as ms
from benchmarks.harness import Row, ess, product_seconds, timed
from benchmarks.sweeps import sweep_cost
from macrosvar.models.svar import large
from macrosvar.runtime.compiling import compiled, on_device

DATES = 400
SWEEPS = 300  # the same for each way of drawing, since the least of many effective sizes depends on the length
PRODUCT = "a 1000 × 1000 product"


def model(series: int, lags: int, cross: float = 1.0, foreign: int = 0) -> ms.SVAR:
    table = ms.simulate.var(series, DATES + lags, 1).data
    return ms.SVAR(table, lags, foreign_block=list(table.columns[:foreign]), prior=ms.Minnesota(cross=cross))


def effective_rates(svar: ms.SVAR, by_rows: bool = False) -> list[float]:
    """Of the worst coefficient of a first lag. The function is new each time, so it is compiled as things stand."""

    @compiled
    def chain(data: Any, seed: Any) -> Any:
        key, sweep = jax.random.key(seed), ms.SVAR.sweep(data)
        start: Any = sweep.init(ms.SVAR.initial(key, data), None)
        start = start._replace(tuning=start.tuning | {"coefficients": None}) if by_rows else start

        def step(state: Any, key: Any) -> Any:
            state = sweep.step(key, state)[0]
            return state, data.coefficients(state.position["free"])[:, : data.y.shape[1]].ravel()

        return jax.lax.scan(step, start, jax.random.split(key, SWEEPS))[1][SWEEPS // 10 :]

    with ms.float64():
        data = on_device(svar.data)
        program = chain.program(data, np.int64(0))  # type: ignore[attr-defined]
        timing = timed(lambda seed: chain(data, np.int64(seed)), repeats=1, first=lambda: program.executable)
    return [ess(np.asarray(draws)[None]).min() / s for draws, s in zip(timing.results, timing.seconds, strict=True)]


def sweep_row(work: str, svar: ms.SVAR, sweeps: int, floor: float | None = None, aim: float | None = None) -> Row:
    cost, product = sweep_cost(svar, sweeps), [1e3 * product_seconds()]
    note = f"{DATES} dates. The chain's start is spread over {sweeps} sweeps. It holds {cost.megabytes:.0f} MB."
    return Row(work, "ms", cost.milliseconds, PRODUCT, product, False, floor, aim, cost.compile_seconds, note, "other")


def run() -> Iterator[Row]:
    work = "SVAR sweep, 20 series and 12 lags"
    yield sweep_row(work, model(20, 12), 200, floor=3, aim=6)
    yield sweep_row(f"{work}, 6 of them foreign", model(20, 12, foreign=6), 100, floor=3, aim=6)
    yield sweep_row(f"{work}, cross=0.5", model(20, 12, cross=0.5), 100)
    yield sweep_row("SVAR sweep, 100 series and 4 lags", model(100, 4), 100)
    svar, work, unit = model(20, 4), "SVAR, 20 series and 4 lags", "effective draws/s"
    ours = effective_rates(svar)
    yield Row(work, unit, ours, "row by row", effective_rates(svar, True), floor=1, section="other")
    with mock.patch.object(large, "_MOST_DENSE", 10**6):
        yield Row(work, unit, ours, "one matrix", effective_rates(svar), floor=1, section="other")
