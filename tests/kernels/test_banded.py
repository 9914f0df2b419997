import jax
import numpy as np
import pytest
from scipy import stats

from macrosvar.kernels.banded import Banded
from macrosvar.runtime.compiling import compiled


@compiled
def moments(band, offset, value):
    law = Banded.from_band(band, offset)
    return law.mean, jax.jacfwd(law.coloured)(law.whitened_mean).reshape(len(offset), -1), law.log_prob(value)


@pytest.mark.parametrize("width", [1, 4, 14])
def test_it_is_the_normal_of_dense_algebra(width, x64):
    rng, size, padded = np.random.default_rng(0), 41, -(-41 // width) * width
    root = np.triu(np.tril(rng.normal(size=(size, size))), 1 - width) + 5 * np.eye(size)
    precision, (shift, offset, value) = np.eye(padded), rng.normal(size=(3, size))
    precision[:size, :size] = root @ root.T
    band = np.zeros((padded, width + 1))
    for row, column in np.argwhere(np.tril(precision)):
        band[row, column % width] = precision[row, column]
    band[:size, -1] = shift
    mean, slopes, density = map(np.asarray, moments(band.reshape(-1, width, width + 1), offset, value))
    covariance = np.linalg.inv(root @ root.T)
    np.testing.assert_allclose(mean, offset + covariance @ shift, atol=1e-12)
    np.testing.assert_allclose(slopes @ slopes.T, covariance, atol=1e-12)
    assert density == pytest.approx(stats.multivariate_normal(offset + covariance @ shift, covariance).logpdf(value))
