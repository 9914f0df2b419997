import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from macrosvar.errors import SpecificationError
from macrosvar.kernels.gig import GeneralizedInverseGaussian, log_gig

DRAWS = 20_000
_draw = jax.jit(log_gig)


def log_draws(order, log_chi, log_psi):
    return np.asarray(_draw(jax.random.key(0), *(np.full(DRAWS, float(part)) for part in (order, log_chi, log_psi))))


def assert_uniform(probabilities):
    assert stats.kstest(probabilities, "uniform").pvalue > 1e-5  # 1e-3 over the hundred cases here


@pytest.mark.parametrize(("order", "omega"), list(itertools.product([-3, -0.45, 0, 0.5, 12], [1e-4, 0.3, 50])))
def test_draws_match_scipy(x64, order, omega):
    ours = np.exp(log_draws(order, np.log(omega * 7), np.log(omega / 7)))
    theirs = stats.geninvgauss(order, omega, scale=7).rvs(DRAWS, random_state=1)
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-5


@pytest.mark.parametrize("order", [-2000, -0.49, -1e-3, 0, 1e-8, 0.5, 300])
@pytest.mark.parametrize(("log_chi", "log_psi"), [(-690, 0), (-690, -20), (-60, 15), (5, -300), (25, 25), (-20, 40)])
def test_extreme_arguments_match_quadrature(x64, order, log_chi, log_psi):
    draws = log_draws(order, log_chi, log_psi)
    grid = np.linspace(draws.min() - np.ptp(draws), draws.max() + np.ptp(draws), 200_001)
    with np.errstate(over="ignore"):
        log_density = order * grid - (np.exp(log_chi - grid) + np.exp(log_psi + grid)) / 2
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert_uniform(np.interp(draws, grid, cdf / cdf[-1]))


@pytest.mark.parametrize("shape", [0.05, 1, 40])
@pytest.mark.parametrize("log_other", [-np.inf, -1200])
def test_limits_are_scipys_gamma_and_inverse_gamma(x64, shape, log_other):
    assert_uniform(stats.loggamma(shape).cdf(log_draws(shape, log_other, np.log(2))))
    assert_uniform(stats.loggamma(shape).cdf(-log_draws(-shape, np.log(2), log_other)))


@pytest.mark.parametrize(
    "arguments", [(-1, -np.inf, 0), (1, 0, -np.inf), (0, -np.inf, 0), (np.nan, 0, 0), (1, np.nan, 0), (1, np.inf, 0)]
)
def test_arguments_without_a_distribution_give_nan(x64, arguments):
    assert np.isnan(log_draws(*arguments)).all()


def test_the_density_is_scipys_and_arguments_broadcast(x64):
    x = np.array([0.1, 1.0, 4.0])
    gap = GeneralizedInverseGaussian(0.7, 8.0, 0.5).log_prob(x) - stats.geninvgauss(0.7, 2, scale=4).logpdf(x)
    assert np.ptp(np.asarray(gap)) < 1e-12
    assert jax.eval_shape(GeneralizedInverseGaussian(0.7, x[:, None], x).sample, jax.random.key(0)).shape == (3, 3)


def test_single_precision_is_refused():
    with pytest.raises(SpecificationError, match="double precision"):
        GeneralizedInverseGaussian(1.0, 1.0, 1.0).sample(jax.random.key(0))


def test_a_draw_that_may_stay_where_it_is_keeps_the_distribution(x64):
    law, ones = stats.geninvgauss(-0.4, 0.3), np.ones(DRAWS)
    current = np.log(law.rvs(DRAWS, random_state=2))
    moved = np.asarray(_draw(jax.random.key(0), -0.4 * ones, np.log(0.3) * ones, np.log(0.3) * ones, current))
    assert 0 < np.isclose(moved, current, rtol=0, atol=1e-12).mean() < 0.2
    assert stats.ks_2samp(np.exp(moved), law.rvs(DRAWS, random_state=3)).pvalue > 1e-5
