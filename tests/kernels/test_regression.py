import jax
import numpy as np
import pytest
from scipy import stats

from macrosvar.kernels import Gaussian, InverseWishart, LinearSystem, conjugate_regression, propagate, residuals
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error

pytestmark = pytest.mark.usefixtures("x64")

SCALE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])


def many(sample, count=40_000):
    return jax.device_get(compiled(jax.vmap(sample))(jax.random.split(jax.random.key(0), count)))


def assert_mean(draws, expected):
    assert_within_error(draws.mean(axis=0), expected, draws.std(axis=0) / np.sqrt(len(draws)))


def test_gaussian_from_its_precision():
    shift, covariance = np.array([1.0, -2.0, 0.5]), np.linalg.inv(SCALE)
    law = Gaussian.from_precision(SCALE, shift)
    assert law.log_prob(shift) == pytest.approx(stats.multivariate_normal(covariance @ shift, covariance).logpdf(shift))
    centred = many(law.sample) - np.asarray(law.mean)
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], covariance)


def test_inverse_wishart_against_scipy():
    law = InverseWishart(12.0, np.linalg.cholesky(SCALE))
    assert law.log_prob(np.eye(3) + 0.2) == pytest.approx(stats.invwishart(12, SCALE).logpdf(np.eye(3) + 0.2))
    draws = many(law.sample)
    assert_mean(draws, SCALE / (12 - 3 - 1))
    assert_mean(np.linalg.inv(draws), 12 * np.linalg.inv(SCALE))


def test_conjugate_regression_against_dense_algebra():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 4)) + 2, rng.normal(size=(30, 3)) @ SCALE
    law = conjugate_regression(y, x, 26.0)
    mean = np.linalg.lstsq(x, y)[0].T
    scale, spread = (y - x @ mean.T).T @ (y - x @ mean.T), np.linalg.inv(x.T @ x)
    dense = stats.invwishart(26, scale).logpdf(SCALE) + stats.matrix_normal(mean, SCALE, spread).logpdf(mean + 0.1)
    assert law.log_prob(mean + 0.1, SCALE) == pytest.approx(dense)
    centred = (many(law.sample)[0] - mean).reshape(-1, 12)
    assert_mean(centred[:, :, None] * centred[:, None], np.kron(scale / (26 - 3 - 1), spread))


def test_responses_and_residuals_of_a_system_with_a_contemporaneous_matrix():
    rng = np.random.default_rng(1)
    system = LinearSystem(rng.normal(size=(2, 3, 3)) / 3, np.zeros((3, 0)), rng.normal(size=(3, 4)), SCALE)
    paths = np.asarray(propagate(system, system.factor, 6))
    companion = np.block([[np.linalg.solve(SCALE, np.hstack(system.lags))], [np.eye(3, 6)]])
    dense = [np.linalg.matrix_power(companion, h)[:3, :3] @ np.linalg.solve(SCALE, system.factor) for h in range(7)]
    np.testing.assert_allclose(paths, dense, atol=1e-12)
    errors = residuals(system, np.vstack([np.zeros((2, 3)), paths[:, :, 0]]), np.zeros((7, 0)))
    np.testing.assert_allclose(errors, np.vstack([system.factor[:, 0], np.zeros((6, 3))]), atol=1e-12)


def test_large_batches_of_factorisations_run_in_small_pieces_with_the_same_result():
    def solve(matrices):
        return jax.lax.fori_loop(0, 2, lambda _, value: jax.numpy.linalg.solve(matrices, value), matrices)

    matrices = np.random.default_rng(0).normal(size=(6, 20, 30, 30)) + 10 * np.eye(30)
    program = compiled(solve)
    np.testing.assert_allclose(program(matrices), np.linalg.inv(matrices), atol=1e-12)
    calls = [line for line in program.jitted.lower((matrices,)).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert all("tensor<6x30x30xf64>" in line for line in calls)
