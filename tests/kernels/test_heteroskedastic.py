import jax
import numpy as np
import pytest
from scipy import stats

from macrosvar.kernels.heteroskedastic import cross_products, heteroskedastic_regression
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error


def test_equations_of_different_lengths_match_dense_algebra(x64):
    rng, count = np.random.default_rng(0), 4000
    x, y, weights = rng.normal(size=(2, 15, 4)), rng.normal(size=(2, 15, 3)), rng.lognormal(size=(2, 15, 3))
    mean, variance, free = rng.normal(size=(2, 3, 4)), rng.lognormal(size=(2, 3, 4)), np.ones((2, 3, 4), bool)
    weights[0, :6, 1], y[0, :6, 1], free[1, 0, 1:3], free[0, 2, 0] = 0, np.nan, False, False

    @compiled
    def run(*arrays):
        law = heteroskedastic_regression(*arrays)
        draws = jax.lax.map(law.sample, jax.random.split(jax.random.key(0), count))
        return law.mean, draws, law.log_prob(draws[0])

    centre, draws, log_prob = jax.device_get(run(y, x, weights, mean, variance, free))
    scores = []
    for c, e in np.ndindex(2, 3):
        kept, rows = free[c, e], weights[c, :, e] > 0
        design, w = x[c][rows][:, kept], weights[c, rows, e]
        target = y[c, rows, e] - x[c][rows][:, ~kept] @ mean[c, e, ~kept]
        precision = design.T * w @ design + np.diag(1 / variance[c, e, kept])
        expected = np.linalg.solve(precision, design.T @ (w * target) + (mean / variance)[c, e, kept])
        np.testing.assert_allclose(centre[c, e, kept], expected)
        law = stats.multivariate_normal(expected, np.linalg.inv(precision))
        np.testing.assert_allclose(log_prob[c, e], law.logpdf(draws[0, c, e, kept]))
        assert (draws[:, c, e, ~kept] == mean[c, e, ~kept]).all()
        scores.append((draws[:, c, e, kept] - expected) @ np.linalg.cholesky(precision))
    z = np.hstack(scores)
    assert_within_error(z.T @ z / count, np.eye(z.shape[1]), np.sqrt((1 + np.eye(z.shape[1])) / count))


@pytest.mark.parametrize(("batch", "regressors", "equations"), [((), 3, 8), ((2,), 5, 2), ((6,), 60, 12)])
def test_every_route_to_the_cross_products_agrees(x64, batch, regressors, equations):
    rng = np.random.default_rng(1)
    x, weights = rng.normal(size=(*batch, 70, regressors)), rng.uniform(size=(*batch, 70, equations))
    expected = np.einsum("...te,...ti,...tj->...eij", weights, x, x)
    for rows in (None, x.mT):
        np.testing.assert_allclose(compiled(cross_products)(x, weights, rows), expected, atol=1e-11)
