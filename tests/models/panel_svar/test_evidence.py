import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import macrosvar as ms
from tests.models.panel_svar.systems import build, small_panel

DATES, VARIANCE = 120, 1.0


def two_countries(loading):
    """No lags matter, and the one parameter is in the equation without the global shock. Also the other's errors."""
    rng = np.random.default_rng(0)
    prices = rng.normal(size=(DATES + 1, 2))
    errors = loading * rng.normal(size=(DATES + 1, 1)) + rng.normal(size=(DATES + 1, 2))
    columns = pd.MultiIndex.from_product([["A", "B"], ["q", "p"]])
    values = np.stack([0.5 * prices + errors, prices], axis=2).reshape(-1, 4)
    panel = ms.Panel(pd.DataFrame(values, pd.period_range("1990Q1", periods=DATES + 1, freq="Q"), columns))
    equations = {"supply": "q = 0.5 * p", "demand": "p = beta * foreign(p)"}
    options = {
        "equations": ms.StructuralEquations(equations, {"beta": dist.Uniform(-0.5, 0.5)}),
        "prior": ms.StructuralMinnesota(1e-7, persistence=0, loading_variance=VARIANCE, scales={"q": 1, "p": 1}),
    }
    weights = pd.DataFrame(1 - np.eye(2), ["A", "B"], ["A", "B"])
    return ms.PanelSVAR(panel, weights, 1, global_shocks="supply", trend=False, **options), errors[1:]


def quadrature(errors):
    """The log Bayes factor, on a grid of both errors' whole log-variances and both loadings over their own sds."""
    products, steps = errors.T @ errors, np.linspace(-0.8, 0.8, 19)
    first, second = (np.log(products[c, c] / DATES) + steps for c in range(2))
    first, second = first[:, None, None, None], second[:, None, None]

    def log_joint(z1, z2):
        rho = z1 * z2 / np.sqrt((1 + z1**2) * (1 + z2**2))
        cross = 2 * rho * products[0, 1] * np.exp(-(first + second) / 2)
        squares = (products[0, 0] * np.exp(-first) + products[1, 1] * np.exp(-second) - cross) / (1 - rho**2)
        own = first - np.log1p(z1**2), second - np.log1p(z2**2)
        prior = sum(-2 * log_d - 2 * 1.25 * np.exp(-log_d) for log_d in own)  # 1/d ~ Gamma(2, 2 a'Sa)
        return prior - (DATES * (first + second + np.log(1 - rho**2)) + squares) / 2

    z, step = np.linspace(-4.5, 4.5, 145, retstep=True)
    mass = stats.norm.logpdf(z, 0, VARIANCE**0.5) + np.log(step)
    return logsumexp(log_joint(z[:, None], z) + mass[:, None] + mass) - logsumexp(log_joint(0.0, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize(("loading", "bounds"), [(1.5, (25, 60)), (0.0, (-3, 0))], ids=["strong", "against"])
def test_path_sampling_matches_quadrature(loading, bounds):
    model, errors = two_countries(loading)
    exact, table = quadrature(errors), model.bayes_factors(3000, chains=8, progress=False)
    assert bounds[0] < exact < bounds[1]
    assert list(table.index) == ["supply", "all"]
    found, error = table.loc["supply", ["log_bayes_factor", "error"]]
    assert abs(found - exact) < stats.t.isf(1e-3, 7) * error < 2


def test_bad_requests_for_bayes_factors_are_refused(simulated):
    with pytest.raises(ms.SpecificationError, match="no global shocks"):
        build(small_panel()[0], global_shocks=0).bayes_factors()
    with pytest.raises(ms.SpecificationError, match="chains"):
        simulated[0].bayes_factors(chains=1)


def test_series_that_no_equation_has_get_a_warning():
    frame = small_panel()[0].frame
    panel = ms.Panel(frame, frame["A", "q"].diff().fillna(0).rename("oil"))
    with pytest.warns(ms.DataWarning, match="leaves out 'oil'"):
        build(panel)
    frame["A", "spare"] = frame["A", "q"] ** 2
    with pytest.warns(ms.DataWarning, match="leaves out 'spare'"):
        build(ms.Panel(frame))
