"""Simulated data with yearly networks, and dense NumPy algebra to test against."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import macrosvar as ms


class Case(NamedTuple):
    y: pd.DataFrame
    x: dict
    networks: dict
    matrices: np.ndarray  # network, date, unit, partner


def simulate(
    units=6, dates=36, gamma=(0.7, 0.3), rho=0.5, phi=0.0, theta=0.0, beta=(-1.0, 0.5), alpha=0.3, sigma=1.0, seed=0
):
    """Monthly data with a common regressor "shock" and, if beta has two columns, a regressor "local" by unit."""
    rng = np.random.default_rng(seed)
    names, index = [f"U{i:02}" for i in range(units)], pd.period_range("2001-01", periods=dates, freq="M")
    years = np.unique(index.year)
    links = rng.lognormal(0, 1.5, (len(gamma), 1, units, units)) * (1 - np.eye(units))
    links = links * rng.lognormal(0, 0.3, (len(gamma), len(years), units, units))
    links /= links.sum(axis=3, keepdims=True)
    networks = {
        f"w{number}": ms.Weights({int(t): pd.DataFrame(m, names, names) for t, m in zip(years, own, strict=True)})
        for number, own in enumerate(links)
    }
    shock, local, beta = rng.standard_normal(dates), rng.standard_normal((dates, units)), np.asarray(beta)
    x = {"shock": pd.Series(shock, index), "local": pd.DataFrame(local, index, names)}
    drive = alpha + sigma * rng.standard_normal((dates, units)) + beta[..., 0] * shock[:, None]
    drive += beta[..., 1] * local if beta.shape[-1] > 1 else 0
    y, matrices = np.zeros((dates + 1, units)), links[:, index.year - years[0]]
    for t, mixed in enumerate(np.tensordot(gamma, matrices, 1)):
        right = drive[t] + phi * y[t] + theta * (mixed @ y[t])
        y[t + 1] = np.linalg.solve(np.eye(units) - np.reshape(rho, (-1, 1)) * mixed, right)
    frame = pd.DataFrame(y[1:], index, names)
    frame.attrs["simulated"] = True
    return Case(frame, dict(list(x.items())[: beta.shape[-1]]), networks, matrices)


class Dense(NamedTuple):
    log_likelihood: float
    coefficients: np.ndarray  # intercepts, regressors, phi, theta
    sigma2: float


def dense(case, rho, gamma, fixed_effects=False, lags=False):
    """log p(y | rho, gamma) and the conditional posterior means, from the stacked regression."""
    y, mixed = case.y.to_numpy(), np.tensordot(gamma, case.matrices, 1)
    columns = [np.broadcast_to(np.reshape(one.to_numpy(), (len(y), -1)), y.shape) for one in case.x.values()]
    if lags:
        y, before, mixed, columns = y[1:], y[:-1], mixed[1:], [column[1:] for column in columns]
        columns += [before, (mixed @ before[..., None])[..., 0]]
    dates, units = y.shape
    intercepts = np.tile(np.eye(units), (dates, 1)) if fixed_effects else np.ones((y.size, 1))
    design = np.column_stack([intercepts, *(column.ravel() for column in columns)])
    filters = np.eye(units) - rho * mixed
    coefficients, (squares,), *_ = np.linalg.lstsq(design, (filters @ y[..., None]).ravel())
    degrees = y.size - design.shape[1]
    value = (1 - fixed_effects / dates) * np.linalg.slogdet(filters)[1].sum() + special.gammaln(degrees / 2)
    value -= (degrees * np.log(np.pi * squares) + np.linalg.slogdet(design.T @ design)[1]) / 2
    return Dense(value, coefficients, squares / (degrees - 2))


def legendre(count, low, high):
    """Gauss-Legendre nodes and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def quadrature(case, members, **form):
    """The log evidence of one or two networks, and the means of rho, gamma, sigma2 and the coefficients."""
    rows, log_weights = [], []
    shares = zip(*legendre(24, 0, 1), strict=True) if len(members) == 2 else [(1.0, 1.0)]
    for share, outer in shares:
        gamma = np.zeros(len(case.matrices))
        gamma[list(members)] = [share, 1 - share][: len(members)]
        for rho, inner in zip(*legendre(80, -1, 1), strict=True):
            at = dense(case, rho, gamma, **form)
            rows.append([rho, *gamma, at.sigma2, *at.coefficients])
            log_weights.append(at.log_likelihood + np.log(outer * inner / 2))
    return special.logsumexp(log_weights), special.softmax(log_weights) @ np.array(rows)
