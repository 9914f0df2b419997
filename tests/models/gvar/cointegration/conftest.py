import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import macrosvar as ms

COUNTRIES = ["US", "DE", "JP"]
WEIGHTS = pd.DataFrame([[0, 0.6, 0.4], [0.7, 0, 0.3], [0.5, 0.5, 0]], COUNTRIES, COUNTRIES)


class World:
    """Simulated. Each a is a random walk with drift, and each b corrects towards a + a*/2 + t/10, but Japan's."""

    ranks = {"US": 1, "DE": 1, "JP": 0}  # noqa: RUF012

    def __init__(self, dates=300):
        rng, (a, b) = np.random.default_rng(0), np.zeros((2, dates, 3))
        for t in range(1, dates):
            gap = b[t - 1] - a[t - 1] - WEIGHTS.to_numpy() @ a[t - 1] / 2 - t / 10
            a[t] = a[t - 1] + 0.2 + rng.normal(size=3)
            b[t] = b[t - 1] - [0.4, 0.3, 0] * gap + 0.5 * (a[t] - a[t - 1]) + rng.normal(size=3)
        index = pd.period_range("1940Q1", periods=dates, freq="Q")
        self.frames = {c: pd.DataFrame({"a": a[:, i], "b": 50 + b[:, i]}, index) for i, c in enumerate(COUNTRIES)}
        self.star = sum(WEIGHTS.loc["DE", c] * self.frames[c] for c in COUNTRIES).to_numpy()

    def model(self, frames=None, **options):
        panel, defaults = ms.Panel(frames or self.frames, simulated=True), {"stochastic_volatility": False}
        return ms.GVAR(panel, WEIGHTS, 2, **{"foreign_lags": 1, "rank": self.ranks, **defaults, **options})

    def germany(self, rank):
        """statsmodels' reduced-rank regression, with the foreign averages given."""
        given = {"exog": np.diff(self.star, axis=0, prepend=0), "exog_coint": self.star}
        return VECM(self.frames["DE"].to_numpy(), **given, coint_rank=rank, deterministic="coli").fit()


@pytest.fixture(scope="session")
def simulated_world():
    return World()
