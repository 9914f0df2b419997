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


def model(series: int, lags: int, cross: float = 1.0, foreign: int = 0) -> ms.SVAR:
    table = ms.simulate.var(series, DATES + lags, 1).data
    return ms.SVAR(table, lags, foreign_block=list(table.columns[:foreign]), prior=ms.Minnesota(0.2, cross, 1, 100))


def effective_rates(svar: ms.SVAR, sweeps: int, by_rows: bool = False) -> list[float]:
    """Of the worst coefficient of a first lag. The function is new each time, so it is compiled as things stand."""

    @compiled
    def chain(data: Any, seed: Any) -> Any:
        key, sweep = jax.random.key(seed), ms.SVAR.sweep(data)
        start: Any = sweep.init(ms.SVAR.initial(key, data), None)
        start = start._replace(tuning=start.tuning | {"coefficients": None}) if by_rows else start

        def step(state: Any, key: Any) -> Any:
            state = sweep.step(key, state)[0]
            return state, data.coefficients(state.position["free"])[:, : data.y.shape[1]].ravel()

        return jax.lax.scan(step, start, jax.random.split(key, sweeps))[1][sweeps // 10 :]

    with ms.float64():
        data = on_device(svar.data)
        timing = timed(lambda seed: chain(data, np.int64(seed)), repeats=1)
    return [ess(np.asarray(draws)[None]).min() / s for draws, s in zip(timing.results, timing.seconds, strict=True)]


def run() -> Iterator[Row]:
    for options in ({}, {"foreign": 6}, {"cross": 0.5}):
        cost, named = sweep_cost(model(20, 12, **options), 100), "".join(f", {k}={v}" for k, v in options.items())
        products = [time / 1e3 / product_seconds() for time in cost.milliseconds]
        work = f"SVAR sweep, 20 series and 12 lags{named}"
        yield Row(work, "1000 × 1000 products", products, compile_seconds=cost.compile_seconds, section="other")
    for series, sweeps in ((100, 40), (200, 10)):
        cost = sweep_cost(model(series, 4), sweeps)
        note = f"The chain's start and set-up are spread over {sweeps} sweeps. It holds {cost.megabytes:.0f} MB."
        yield Row(f"SVAR sweep, {series} series and 4 lags", "ms", cost.milliseconds, note=note, section="other")
    svar, work = model(20, 4), "SVAR, 20 series and 4 lags"
    ours = effective_rates(svar, 1000)
    yield Row(work, "effective draws/s", ours, "row by row", effective_rates(svar, 1000, True), section="other")
    with mock.patch.object(large, "_MOST_DENSE", 10**6):
        yield Row(work, "effective draws/s", ours, "one matrix", effective_rates(svar, 100), section="other")
