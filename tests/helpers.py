"""Simulated data and Monte Carlo tolerances that tests share."""

import numpy as np
import pandas as pd
from scipy import stats

from macrosvar.estimates.convergence import r_hat_and_ess


def z_limit(comparisons, level=1e-3):
    """The z-score that none of this many comparisons exceeds, but for a chance of `level`."""
    return stats.norm.isf(level / (2 * comparisons))


def mean_and_error(draws):
    """Means of (chain, draw, ...) values, and their Monte Carlo errors from the effective sample size."""
    draws = np.asarray(draws, float)
    flat = draws.reshape(*draws.shape[:2], -1)
    error = flat.std(axis=(0, 1)) / np.sqrt(np.nan_to_num(r_hat_and_ess(flat)[1], nan=1.0))
    return draws.mean(axis=(0, 1)), error.reshape(draws.shape[2:])


def batch_error(draws, statistic, batches=40):
    """The Monte Carlo error of `statistic(draws, axis)`, from consecutive batches of the first axis."""
    draws = np.asarray(draws)
    values = np.stack([statistic(part, axis=0) for part in np.array_split(draws, batches)])
    return values.std(axis=0, ddof=1) / np.sqrt(batches)


def assert_within_error(ours, theirs, error, dof=np.inf, level=1e-3):
    """Differences are within Monte Carlo error, all together. `dof` is that of an error estimated from batches."""
    gap, error = np.broadcast_arrays(np.abs(np.asarray(ours) - np.asarray(theirs)), error)
    scores = np.where(gap < 1e-12, 0, gap / np.maximum(error, 1e-300))
    limit = stats.t.isf(level / (2 * scores.size), dof)
    assert scores.max() < limit, f"z = {scores.max():.1f} at element {scores.argmax()}; the limit is {limit:.1f}"


def simulated_var(dates=120, seed=0):
    """Simulated quarterly series a, b, c from a stable VAR(1) with correlated errors; a is exogenous."""
    rng = np.random.default_rng(seed)
    lag = np.array([[0.7, 0.0, 0.0], [0.2, 0.5, -0.1], [0.1, 0.2, 0.6]])
    root = np.array([[1.0, 0.0, 0.0], [0.4, 0.8, 0.0], [-0.3, 0.5, 1.5]])
    y = np.zeros((dates, 3))
    for t in range(1, dates):
        y[t] = 0.5 + lag @ y[t - 1] + root @ rng.standard_normal(3)
    return pd.DataFrame(y, pd.period_range("1990Q1", periods=dates, freq="Q"), list("abc"))
