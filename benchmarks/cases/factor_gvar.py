"""A whole `FactorGVAR` sweep at the size of Pfarrhofer and Stelzer's model, on simulated data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import Row, limit_seconds, product_seconds
from benchmarks.sweeps import growth, sweep_cost

COUNTRIES, SERIES, DATES, AGGREGATES, SURPRISES, LAGS, FACTORS = 17, 5, 212, 16, 4, 4, 10


def model(countries: int, dates: int) -> ms.FactorGVAR:
    world, rng = ms.simulate.global_var(countries, SERIES, dates + LAGS, frequency="M"), np.random.default_rng(0)
    values = rng.normal(size=(dates + LAGS, AGGREGATES))
    values[:, SURPRISES:] = values[:, SURPRISES:].cumsum(axis=0)
    values[30, 1] = np.nan
    aggregates = pd.DataFrame(values, world.data.dates).add_prefix("aggregate")
    surprises = list(aggregates.columns[:SURPRISES])
    return ms.FactorGVAR(world.data, world.weights, aggregates, LAGS, factors=FACTORS, surprises=surprises)


def run() -> Iterator[Row]:
    cost, variables, unit = sweep_cost(model(COUNTRIES, DATES), 60), COUNTRIES * SERIES + AGGREGATES, "ms a sweep"
    work, product = f"FactorGVAR, {variables} simulated series, {DATES} months", [1e3 * product_seconds()]
    yield Row(work, unit, cost.milliseconds, "a 1000 × 1000 product", product, False, 1, 2, cost.compile_seconds)
    equations, regressors = variables - SURPRISES, 1 + LAGS * (2 * SERIES + AGGREGATES)
    operations = equations * (DATES * regressors**2 + regressors**3 / 3)
    limit = 1e3 * limit_seconds(operations, equations * regressors + 2 * DATES * (variables + 2 * FACTORS))
    note = "One triangle of each equation's cross-products, its factorisation, and the random numbers."
    yield Row("FactorGVAR sweep", unit, cost.milliseconds, "arithmetic", [limit], False, note=note, section="limit")
    yield from growth("FactorGVAR", model, COUNTRIES, DATES, cost, 4)
