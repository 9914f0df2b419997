"""Outside numbers: spatialreg's Columbus example, and quadrature on the real stock returns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import macrosvar as ms
from tests.helpers import assert_within_error, mean_and_error, z_limit
from tests.models.network.simulated import legendre


@pytest.fixture(scope="module")
def columbus_fit(columbus):
    return ms.NetworkSAR(*columbus).sample(draws=10_000, progress=False)


def test_columbus_matches_the_reference_quadrature(shared, columbus_fit):
    reference = pd.read_csv(shared / "reference/spatialreg/bayes_quadrature.csv", index_col="parameter")
    own = columbus_fit.posterior
    draws = np.dstack([own["alpha"], own["beta"], own["rho"], own["sigma2"]])
    mean, error = mean_and_error(draws)
    assert_within_error(mean, reference["mean"], error)
    variance, error = mean_and_error((draws - reference["mean"].to_numpy()) ** 2)
    assert_within_error(variance, reference["sd"] ** 2, error)


def test_columbus_effects_and_evidence_match_quadrature(columbus, columbus_fit):
    y, x, network = (part.to_numpy() for part in columbus)
    design, (nodes, weights) = np.column_stack([np.ones(49), x]), legendre(100, -1, 1)
    filters = np.eye(49) - nodes[:, None, None] * network
    coefficients, squares, *_ = np.linalg.lstsq(design, (filters @ y).T)
    logs = np.linalg.slogdet(filters)[1] + special.gammaln(23) - 23 * np.log(np.pi * squares) + np.log(weights / 2)
    direct = coefficients[1:] * np.trace(np.linalg.inv(filters), 0, 1, 2) / 49
    total = coefficients[1:] / (1 - nodes)
    mean, error = mean_and_error(columbus_fit.effects(draws=8000).draws.to_numpy()[None])
    assert_within_error(mean, np.stack([direct, total - direct, total]) @ special.softmax(logs), error)
    found = columbus_fit.evidence()
    exact = special.logsumexp(logs) - np.linalg.slogdet(design.T @ design)[1] / 2
    assert_within_error(found["log_evidence"], exact, found["error"])


@pytest.mark.parametrize(
    ("logdet", "printed"),
    [("exact", [0.7753, 0.194, -2.557, -2.97, -11.39]), ("taylor4", [0.8308, 0.185, -2.291, -2.84, -13.60])],
)
def test_stock_returns_on_the_trade_network(shared, logdet, printed):
    """The means by quadrature of rho, alpha, beta and the direct and total effects, 2001-2014."""
    folder = shared / "data/networks"
    trade = ms.read_weights(folder / "networks.csv", where={"network": "trade"})
    y, x = ms.read_panel(folder / "returns.csv"), ms.read_table(folder / "shock.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MacroSVARWarning)
        fit = ms.NetworkSAR(y, x, {"trade": trade}, logdet=logdet).sample(draws=2000, progress=False)
    assert any("taylor4" in str(warning.message) for warning in caught) == (logdet == "taylor4")
    effects = fit.effects().sel(effect=["direct", "total"]).draws.to_numpy().reshape(4, 2000, 2)
    mean, error = mean_and_error(np.dstack([*(fit.posterior[name] for name in ("rho", "alpha", "beta")), effects]))
    rounding = np.array([5e-5, 5e-4, 5e-4, 5e-3, 5e-3])
    assert (np.abs(mean - printed) < z_limit(5) * error + rounding).all(), mean
