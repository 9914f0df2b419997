"""A small simulated panel, built with dense matrices and none of the model's code."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import macrosvar as ms
from macrosvar.models.panel_svar import AsymmetricT, StructuralEquations, StructuralMinnesota

COUNTRIES = ["A", "B", "C", "D"]
TRADE = np.array([[0, 0.5, 0.3, 0.2], [0.6, 0, 0.2, 0.2], [0.1, 0.2, 0, 0.7], [0.3, 0.3, 0.4, 0]])
FINANCE = (1 - np.eye(4)) / 3
TRUTH = {
    "alpha": np.array([0.8, 1.2, 1.0, 0.7]),
    "beta": np.array([-0.9, -1.1, -0.7, -1.3]),
    "share": np.array([0.3, 0.5, 0.6, 0.4]),
}
LOADINGS = np.array([1.2, 1.0, -0.9, 1.5])


def market():
    return StructuralEquations(
        {"supply": "q = alpha * p", "demand": "q = beta * (p - share * foreign(p)) + 0.2 * foreign(q)"},
        {
            "alpha": dist.TruncatedDistribution(dist.StudentT(5.0, 1.0, 0.3), low=0.0),
            "beta": dist.TruncatedDistribution(dist.StudentT(5.0, -1.0, 0.3), high=0.0),
            "share": dist.Beta(3.0, 4.0),
            "impact(q, supply)": AsymmetricT(0.5, 0.5, 3, 2),
        },
        {"demand": {"lag(q, 1) = share": 0.5}},
    )


def dense(alpha, beta, share):
    """A, with q and p side by side for each country."""
    a = np.zeros((8, 8))
    a[0::2, 0::2], a[0::2, 1::2] = np.eye(4), -np.diag(alpha)
    a[1::2, 0::2], a[1::2, 1::2] = np.eye(4) - 0.2 * TRADE, -np.diag(beta) + (beta * share)[:, None] * FINANCE
    return a


def weights():
    trade, finance = (pd.DataFrame(matrix, COUNTRIES, COUNTRIES) for matrix in (TRADE, FINANCE))
    return ms.Weights(trade).with_series({"p": finance})


def small_panel(dates=121, seed=0):
    rng = np.random.default_rng(seed)
    a, y, common = dense(**TRUTH), np.zeros((dates, 8)), rng.standard_normal(dates)
    for t in range(1, dates):
        shocks = rng.standard_normal(8) + np.kron(LOADINGS, [1, 0]) * common[t]
        y[t] = 0.6 * y[t - 1] + np.linalg.solve(a, shocks)
    index = pd.period_range("1990Q1", periods=dates, freq="Q")
    frame = pd.DataFrame(y, index, pd.MultiIndex.from_product([COUNTRIES, ["q", "p"]]))
    return ms.Panel(frame, simulated=True), SimpleNamespace(common=pd.Series(common, index, name="truth"))


def build(panel, **options):
    defaults = {"equations": market(), "global_shocks": "supply", "trend": False, "prior": StructuralMinnesota(0.3)}
    return ms.PanelSVAR(panel, weights(), options.pop("lags", 1), **defaults | options)


def small_model():
    panel, truth = small_panel()
    return build(panel), truth
