import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar.kernels import random
from tests.helpers import z_limit

pytestmark = pytest.mark.usefixtures("x64")


def test_series_log_is_exact_to_rounding():
    x = np.concatenate([np.exp(np.linspace(-700, 700, 20001)), 1 + np.linspace(-1e-6, 1e-6, 101)])
    np.testing.assert_allclose(jax.jit(random.series_log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize(("draw", "law"), [(random.normal, stats.norm), (random.uniform, stats.uniform)])
def test_draws_follow_their_law_and_are_uncorrelated_within_and_across_keys(draw, law):
    keys = jax.random.split(jax.random.key(0), 1000)
    values = np.asarray(jax.jit(jax.vmap(lambda key: draw(key, (1000,))))(keys))
    assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-3
    z = stats.norm.ppf(law.cdf(values))
    for moment in (z, (z**2 - 1) / np.sqrt(2)):
        for product in (moment[1:] * moment[:-1], moment[:, 1:] * moment[:, :-1], moment[:, 2:] * moment[:, :-2]):
            assert abs(product.mean()) * np.sqrt(product.size) < z_limit(6)
    assert stats.binomtest(int((abs(z) > 4).sum()), z.size, 2 * stats.norm.sf(4)).pvalue > 1e-3


def test_gamma_matches_scipy_from_tiny_to_huge_shapes():
    shapes = np.array([1e-3, 0.3, 1.0, 2.5, 60.0, 1e6])
    draws = np.asarray(jax.jit(random.log_gamma)(jax.random.key(1), np.repeat(shapes[:, None], 100_000, axis=1)))
    for shape, values in zip(shapes, draws, strict=True):
        assert stats.kstest(values, stats.loggamma(shape).cdf).pvalue > 1e-3 / len(shapes)


def test_gamma_of_an_invalid_shape_is_nan():
    assert np.isnan(jax.jit(random.gamma)(jax.random.key(0), jnp.array([0.0, -1.0, np.nan]))).all()


def test_kernels_refuse_single_precision():
    with jax.enable_x64(False), pytest.raises(ms.SpecificationError, match="float64"):
        ms.kernels.random.normal(jax.random.key(0), (2,))


def test_the_streams_of_a_key_its_children_and_theirs_share_nothing():
    def family(key):
        children = random.split(key, 3)
        keys = jnp.concatenate([key[None], children, jax.vmap(random.split)(children).ravel()])
        return jax.vmap(lambda own: random.normal(own, (4,)))(keys).ravel()

    values = np.asarray(jax.jit(jax.vmap(family))(random.fold_in(jax.random.key(0), jnp.arange(20_000))))
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values.ravel(), "norm").pvalue > 1e-3
    for moment in (values, values**2):
        pairs = np.corrcoef(moment.T)[np.triu_indices(values.shape[1], 1)]
        assert np.abs(pairs).max() * np.sqrt(len(values)) < z_limit(2 * len(pairs))
