"""Connectedness at the posterior mean in 2,572 rolling windows, Diebold and Yilmaz's size, on simulated data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR

import macrosvar as ms
from benchmarks.harness import Row, timed

DATES, WINDOW, LAGS, HORIZON = 2771, 200, 4, 9


def ours(data: pd.DataFrame, prior: ms.Flat | ms.ConjugateMinnesota) -> np.ndarray:
    windows = ms.rolling(lambda part: ms.SVAR(part, LAGS, prior=prior), data, WINDOW)
    return windows.at_mean().connectedness(HORIZON).total.draws.to_numpy()[0]


def theirs(values: np.ndarray) -> np.ndarray:
    totals = []
    for first in range(len(values) - WINDOW + 1):
        fit = VAR(values[first : first + WINDOW]).fit(LAGS)
        shares = ((fit.ma_rep(HORIZON) @ fit.sigma_u) ** 2).sum(axis=0) / np.diag(fit.sigma_u)
        totals.append(1 - np.diag(shares / shares.sum(axis=1, keepdims=True)).mean())
    return np.array(totals)


def run() -> Iterator[Row]:
    data = ms.simulate.var(4, DATES, 1).data
    loop = timed(lambda seed: theirs(data.to_numpy()), repeats=1)
    for prior in (ms.Flat(), ms.ConjugateMinnesota()):
        timing = timed(lambda seed, prior=prior: ours(data, prior), repeats=1)
        if isinstance(prior, ms.Flat):
            np.testing.assert_allclose(timing.results[0], loop.results[0])
        work = f"Connectedness in 2,572 rolling windows, {type(prior).__name__} prior"
        yield Row(work, "s", timing.seconds, "statsmodels", loop.seconds, False, 1, None, timing.compile_seconds)
