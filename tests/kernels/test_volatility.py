import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from macrosvar.inference import check_joint, gibbs
from macrosvar.kernels import random
from macrosvar.kernels import volatility as sv
from macrosvar.kernels.volatility import MIXTURE, Volatility, VolatilityPrior, draw_volatility
from tests.helpers import assert_within_error

# The second series has a fixed level, and the third is never observed.
PRIOR = VolatilityPrior(np.array([0.5, -1.0, 0.0]), np.array([1.0, 0.0, 2.0]), 5.0, 2.0, np.array([1.0, 0.5, 1.0]))
OBSERVED = np.array([[True, True, False]] * 8) & (np.arange(8) != 2)[:, None]


def joint(sampled):
    def simulate(key, position):
        y = jnp.exp(position["log_variance"] / 2) * random.normal(key, OBSERVED.shape)
        return jnp.where(OBSERVED, y, jnp.nan).at[5, 0].set(0)

    def sweep(y):
        return gibbs(
            all=lambda key, position: draw_volatility(key, Volatility(**position), y, sampled, OBSERVED)._asdict()
        )

    def statistics(position, y):
        h, mu, phi, sigma = Volatility(**position)
        return position | {
            "shocks": (h[1:] - mu - phi * (h[:-1] - mu)) / sigma,
            "fit": y[:2, :2] ** 2 / jnp.exp(h[:2, :2]),
        }

    return check_joint(
        lambda key: PRIOR.sample(key, 8, 3)._asdict(), simulate, sweep, statistics=statistics, replications=8000
    )


def test_the_joint_distribution_is_kept_with_zeros_gaps_and_a_fixed_level():
    assert joint(PRIOR)


@pytest.mark.slow
def test_a_rate_off_by_two_is_caught():
    assert not joint(PRIOR._replace(sigma_scale=PRIOR.sigma_scale * np.sqrt(2)))


def test_the_mixture_is_close_to_the_normal_likelihood(x64):
    weight, mean, variance = np.transpose(MIXTURE)
    np.testing.assert_allclose(weight.sum(), 1)
    np.testing.assert_allclose(weight @ mean, special.digamma(0.5) + np.log(2), atol=2e-4)
    np.testing.assert_allclose(weight @ (variance + mean**2) - (weight @ mean) ** 2, np.pi**2 / 2, atol=2e-3)
    y = np.linspace(0.05, 4, 50)[:, None]
    ours = jax.jit(sv.mixture_log_likelihood)(y, np.ones_like(y))
    np.testing.assert_allclose(ours, stats.norm.logpdf(y, 0, np.exp(0.5)), atol=0.02)


def test_components_are_drawn_with_their_posterior_odds(x64):
    count, errors = 100_000, np.array([-900.0, -20, -6, -1, 0.5, 3, 9, 700])
    weight, mean, variance = np.transpose(MIXTURE)
    table = np.tile(errors, (count, 1))
    precision = jax.jit(sv.draw_weights)(jax.random.key(0), table, table < np.inf)
    means = np.asarray(jax.jit(sv.component_means)(precision))
    assert np.allclose(precision, 1 / variance[np.searchsorted(-mean, -means)])
    exact = special.softmax(np.log(weight) + stats.norm.logpdf(errors[:, None], mean, np.sqrt(variance)), axis=1)
    counts = (means[..., None] == mean).sum(0)
    tails = np.minimum(stats.binom.cdf(counts, count, exact), stats.binom.sf(counts - 1, count, exact))
    assert tails.min() > 1e-3 / (2 * tails.size)


def test_the_path_matches_dense_algebra(x64):
    rng, count, phi, sigma = np.random.default_rng(0), 20_000, 0.9, 0.7
    weight = rng.uniform(0, 3, 6) * [1, 1, 0, 1, 1, 1]
    signal = weight * rng.normal(size=6)
    tables = (np.tile(part[:, None], count) for part in (weight, signal))
    draws = jax.jit(sv.draw_standard_path)(jax.random.key(0), np.full(count, phi), np.full(count, sigma), *tables)
    covariance = phi ** np.abs(np.arange(6)[:, None] - np.arange(6)) / (1 - phi**2)
    precision = np.linalg.inv(covariance) + np.diag(sigma**2 * weight)
    z = (np.asarray(draws).T - np.linalg.solve(precision, sigma * signal)) @ np.linalg.cholesky(precision)
    assert_within_error(z.mean(0), 0, count**-0.5)
    assert_within_error(z.T @ z / count, np.eye(6), np.sqrt((1 + np.eye(6)) / count))


def test_the_prior_density_is_scipys(x64):
    h = np.random.default_rng(0).normal(size=(4, 1))
    covariance = 0.3**2 * 0.8 ** np.abs(np.arange(4)[:, None] - np.arange(4)) / (1 - 0.8**2)
    expected = (
        stats.multivariate_normal.logpdf(h[:, 0], np.full(4, -1.0), covariance)
        + stats.norm.logpdf(-1, 0, 10)
        + stats.beta.logpdf(0.8, 25, 1.5, -1, 2)
        + stats.halfnorm.logpdf(0.3)
    )
    state = Volatility(h, *np.array([[-1.0], [0.8], [0.3]]))
    np.testing.assert_allclose(jax.jit(VolatilityPrior().log_prob)(state), expected)
