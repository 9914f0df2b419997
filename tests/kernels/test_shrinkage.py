import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from macrosvar.inference import check_joint, gibbs
from macrosvar.kernels import random, shrinkage
from macrosvar.kernels.shrinkage import Horseshoe, MinnesotaShrinkage, NormalGamma, Pooling, minnesota_scale

FREE = np.array([[True, True, True, False], [True, False, True, True], [True, True, True, True]])
SCALE = np.array([0.5, 1.0, 2.0, 4.0])
PRIORS = {
    "normal-gamma": NormalGamma(FREE, 0.0, SCALE, (1,), global_shape=2.0, global_rate=1.5, prefix="a_"),
    "horseshoe": Horseshoe(FREE, 0.3, SCALE, (0,)),
    "minnesota": MinnesotaShrinkage(FREE, np.array([0, 1, 1, -1]), np.array([0.04, 2.0]), 0.3, SCALE, shape=1.5),
    "pooling": Pooling(FREE, 0.3, SCALE, 2.0, 0.5),
}


def joint(prior, sampler=None):
    """The coefficients are the data. Padding holds a value that would show if it were read."""

    def coefficients(key, position):
        mean, variance = prior.moments(position)
        return jnp.where(FREE, mean + jnp.sqrt(variance) * random.normal(key, FREE.shape), jnp.nan)

    def sweep(values):
        return gibbs(prior=lambda key, position: (sampler or prior).draw(key, position, values))

    return check_joint(prior.sample, coefficients, sweep)


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_the_joint_distribution_is_kept(name):
    assert joint(PRIORS[name])


@pytest.mark.slow
def test_a_fixed_shape_keeps_the_joint_distribution():
    assert joint(PRIORS["normal-gamma"]._replace(fixed_shape=0.2))


@pytest.mark.slow
def test_a_missing_hastings_term_is_caught(monkeypatch):
    monkeypatch.setattr(shrinkage, "_hastings", lambda shape: 0)
    assert not joint(PRIORS["normal-gamma"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["horseshoe", "minnesota", "pooling"])
def test_a_scale_off_by_two_is_caught(name):
    assert not joint(PRIORS[name], PRIORS[name]._replace(scale=2 * SCALE))


def scipy_log_prob(name, position):
    if name == "normal-gamma":
        local, common, shape = (position[f"a_{entry}"] for entry in ("local_variance", "shrinkage", "shape"))
        own = np.where(FREE, stats.gamma.logpdf(local, shape, scale=2 / (shape * common)), stats.expon.logpdf(local))
        rest = stats.gamma.logpdf(common, 2, scale=1 / 1.5) + stats.expon.logpdf(shape, shrinkage.SMALLEST_SHAPE)
        return own.sum() + rest.sum()
    if name == "horseshoe":
        return sum(stats.betaprime.logpdf(value, 0.5, 0.5).sum() for value in position.values())
    if name == "minnesota":
        return stats.gamma.logpdf(position["tightness"].ravel(), 1.5, scale=np.array([0.04, 2.0]) / 1.5).sum()
    mean, variance = position["pooled_mean"], position["pooled_variance"]
    return (stats.norm.logpdf(mean, 0.3, SCALE) + stats.invgamma.logpdf(variance, 2, scale=0.5)).sum()


@pytest.mark.parametrize("name", PRIORS)
def test_the_density_is_scipys(x64, name):
    rng, prior = np.random.default_rng(0), PRIORS[name]
    position = {entry: rng.uniform(0.2, 2, value.shape) for entry, value in jax.eval_shape(prior.start).items()}
    np.testing.assert_allclose(jax.jit(prior.log_prob)(position), scipy_log_prob(name, position))


def test_a_coefficient_that_rounds_to_its_prior_mean_keeps_a_positive_variance(x64):
    prior = NormalGamma(np.ones(50, bool), mean=1.0, fixed_shape=0.1)
    drawn = jax.jit(lambda key: prior.draw(key, prior.start(), jnp.ones(50)))(jax.random.key(0))
    assert (np.asarray(drawn["local_variance"]) > 0).all()


def test_minnesota_scales_carry_units_and_decay(x64):
    np.testing.assert_allclose(minnesota_scale(np.array([0, 1, 2]), 6.0, 3.0, 2.0), [2, 2, 0.5])
