import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from tests.helpers import simulated_var


@pytest.fixture(scope="session")
def data():
    """Simulated series a, b, c, of which b responds to the exogenous series oil."""
    table = simulated_var(80)
    oil = pd.Series(np.random.default_rng(5).standard_normal(80), table.index)
    return table.assign(b=table["b"] + oil, oil=oil)


@pytest.fixture(scope="session")
def fit(data):
    return ms.SVAR(data, 2, exogenous="oil", trend=True, prior=ms.Flat()).sample(250, progress=False)


@pytest.fixture(scope="session")
def least_squares(data):
    from statsmodels.tsa.api import VAR

    return VAR(data[list("abc")].to_numpy(), data[["oil"]].to_numpy()).fit(2, trend="ct")


@pytest.fixture(scope="session")
def known(fit, least_squares):
    """A fit whose every draw is the least-squares estimate."""
    from dataclasses import replace

    constant, trend, oil = least_squares.params[:3]
    rows = np.vstack([least_squares.params[3:], constant + 2 * trend, trend, oil]).T  # our trend starts after the lags
    values = {"coefficients": rows, "covariance": least_squares.sigma_u}
    posterior = fit.posterior.copy(data={k: np.broadcast_to(v, fit.posterior[k].shape) for k, v in values.items()})
    return replace(fit, posterior=posterior)
