"""Every output of one draw in plain NumPy, from its matrices alone. It shares no code with the package.

A system is ``G y_t = Σ_l B[l] y_{t-1-l} + C x_t + F ε_t``, and the columns of ``q`` are shocks' directions in ε.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import cholesky, inv, matrix_power, norm, solve
from scipy import stats


class System(NamedTuple):
    B: np.ndarray
    C: np.ndarray
    F: np.ndarray
    G: np.ndarray

    def responses(self, impulses, horizon):
        """By powers of the companion matrix."""
        lags, n, _ = self.B.shape
        companion = np.vstack([solve(self.G, np.hstack(self.B)), np.eye((lags - 1) * n, lags * n)])
        return np.stack([matrix_power(companion, h)[:n, :n] @ solve(self.G, impulses) for h in range(horizon + 1)])

    def long_run(self):
        return solve(self.G - self.B.sum(axis=0), self.F)

    def shares(self, q, horizon, cumulated=()):
        whole = self.responses(self.F, horizon)
        whole[:, list(cumulated)] = whole[:, list(cumulated)].cumsum(axis=0)
        return ((whole @ q) ** 2).cumsum(axis=0) / (whole**2).sum(axis=2, keepdims=True).cumsum(axis=0)

    def equation(self, q, left):
        """The shock's regression on the current variables. Latent shocks that it does not involve are given."""
        n = len(self.F)
        factor, q = (self.F, q) if q[n:].any() else (self.F[:, :n], q[:n])
        weights = self.G.T @ solve(factor @ factor.T, factor @ q)
        return -np.delete(weights, left) / weights[left]

    def connectedness(self, horizon):
        moving, impact = self.responses(self.G, horizon), solve(self.G, self.F)
        sigma = impact @ impact.T
        theta = ((moving @ sigma) ** 2).sum(axis=0) / np.diag(sigma)
        return theta / theta.sum(axis=1, keepdims=True)

    def loadings(self, horizon):
        """Of the next dates' values, stacked, on the innovations of those dates."""
        steps = self.responses(self.F, horizon)
        return np.block([[steps[h - s] * (s <= h) for s in range(horizon)] for h in range(horizon)])


def recursive(effects):
    """The directions in which ``effects @ q`` is lower triangular, with a positive diagonal."""
    return effects.T @ inv(cholesky(effects @ effects.T)).T


def generalized(rows):
    return rows.T / norm(rows, axis=1)


def simulate(systems, start, added):
    """The path from the first lags ``start`` when ``added[t]`` enters the equations of ``systems[t]``."""
    path = list(start)
    for system, extra in zip(systems, added, strict=True):
        path.append(solve(system.G, sum(b @ path[-1 - lag] for lag, b in enumerate(system.B)) + extra))
    return np.array(path[len(start) :])


class Draw(NamedTuple):
    """The system at each date and on average, with the data and any latent shocks."""

    systems: list[System]
    average: System
    y: np.ndarray
    x: np.ndarray
    latent: np.ndarray

    @property
    def lags(self):
        return len(self.y) - len(self.x)

    def at(self, when):
        return self.average if when == "average" else self.systems[when]

    def errors(self):
        rows = []
        for t, s in enumerate(self.systems):
            now = t + self.lags
            rows.append(s.G @ self.y[now] - sum(b @ self.y[now - 1 - i] for i, b in enumerate(s.B)) - s.C @ self.x[t])
        return np.array(rows)

    def innovations(self):
        n, dated = self.y.shape[1], zip(self.systems, self.errors(), self.latent, strict=True)
        return np.array([[*solve(s.F[:, :n], u - s.F[:, n:] @ drawn), *drawn] for s, u, drawn in dated])

    def residuals(self):
        n, dated = self.y.shape[1], zip(self.systems, self.errors(), self.latent, strict=True)
        return np.array([(u - s.F[:, n:] @ drawn) / norm(s.F[:, :n], axis=1) for s, u, drawn in dated])

    def log_likelihood(self, observed):
        values = []
        for s, u, seen in zip(self.systems, self.errors(), observed, strict=True):
            root = cholesky(solve(s.G, s.F)[seen] @ solve(s.G, s.F)[seen].T)
            values.append(stats.norm.logpdf(solve(root, solve(s.G, u)[seen])).sum() - np.log(np.diag(root)).sum())
        return np.array(values)

    def decomposition(self, q):
        """By date, variable and part: the shock with direction ``q[t]``, all others, the first lags, each term."""
        start, innovations = self.y[: self.lags], self.innovations()
        own = [q_t * (q_t @ e) for q_t, e in zip(q, innovations, strict=True)]
        shocks = [[s.F @ e for s, e in zip(self.systems, part, strict=True)] for part in (own, innovations - own)]
        terms = [[s.C[:, j] * x[j] for s, x in zip(self.systems, self.x, strict=True)] for j in range(self.x.shape[1])]
        parts = [simulate(self.systems, 0 * start, added) for added in shocks + terms]
        return np.stack([*parts[:2], simulate(self.systems, start, 0 * self.errors()), *parts[2:]], axis=-1)

    def mean_forecast(self, x):
        last = self.systems[-1]
        return simulate([last] * len(x), self.y[-self.lags :], x @ last.C.T)
