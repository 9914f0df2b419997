"""A whole `FactorGVAR` sweep at the size of Pfarrhofer and Stelzer's model, on simulated data."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import lax

import macrosvar as ms
from benchmarks.harness import Row, clock, limit_seconds, product_seconds, timed
from macrosvar.kernels.compiling import compiled, on_device

COUNTRIES, SERIES, DATES, AGGREGATES, SURPRISES, LAGS, FACTORS = 17, 5, 212, 16, 4, 4, 10


def model(countries: int, dates: int) -> ms.FactorGVAR:
    world, rng = ms.simulate.global_var(countries, SERIES, dates + LAGS, frequency="M"), np.random.default_rng(0)
    values = rng.normal(size=(dates + LAGS, AGGREGATES))
    values[:, SURPRISES:] = values[:, SURPRISES:].cumsum(axis=0)
    values[30, 1] = np.nan
    aggregates = pd.DataFrame(values, world.data.dates).add_prefix("aggregate")
    surprises = list(aggregates.columns[:SURPRISES])
    return ms.FactorGVAR(world.data, world.weights, aggregates, LAGS, factors=FACTORS, surprises=surprises)


@compiled
def advance(data: Any, seed: Any, sweeps: Any) -> Any:
    key, algorithm = jax.random.key(seed), ms.FactorGVAR.sweep(data)
    state = algorithm.init(ms.FactorGVAR.initial(key, data), None)
    return lax.fori_loop(0, sweeps, lambda i, state: algorithm.step(jax.random.fold_in(key, i), state)[0], state)


def milliseconds(countries: int, dates: int, sweeps: int) -> tuple[list[float], float]:
    """Each repeat's time for a sweep, and the seconds of compiling."""
    data, began = on_device(model(countries, dates).data), clock()
    jax.block_until_ready(advance(data, np.int64(0), np.int64(0)))
    compiling = clock() - began
    timing = timed(lambda seed: advance(data, np.int64(seed), np.int64(sweeps)), first=lambda: None)
    assert all(np.isfinite(state.position["loadings"]).all() for state in timing.results)
    return [1e3 * seconds / sweeps for seconds in timing.seconds], compiling


def run() -> Iterator[Row]:
    with ms.float64():
        ours, compiling = milliseconds(COUNTRIES, DATES, 60)
        variables, unit = COUNTRIES * SERIES + AGGREGATES, "ms a sweep"
        work, product = f"FactorGVAR, {variables} simulated series, {DATES} months", [1e3 * product_seconds()]
        yield Row(work, unit, ours, "a 1000 × 1000 product", product, False, 1, 2, compiling)
        equations, regressors = variables - SURPRISES, 1 + LAGS * (2 * SERIES + AGGREGATES)
        operations = equations * (DATES * regressors**2 + regressors**3 / 3)
        limit = 1e3 * limit_seconds(operations, equations * regressors + 2 * DATES * (variables + 2 * FACTORS))
        note = "One triangle of each equation's cross-products, its factorisation, and the random numbers."
        yield Row("FactorGVAR sweep", unit, ours, "arithmetic", [limit], False, note=note, section="limit")
        for what, size in (("dates", (COUNTRIES, 10 * DATES)), ("countries", (10 * COUNTRIES, DATES))):
            larger = milliseconds(*size, 4)[0]
            yield Row(f"FactorGVAR, ten times the {what}", unit, larger, "base size", ours, False, section="growth")
