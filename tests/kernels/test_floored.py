"""The moves under a volatility floor, against the density and against the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from macrosvar.inference import check_joint, gibbs
from macrosvar.kernels import floored, random
from macrosvar.kernels.volatility import Volatility, VolatilityPrior

DATES = 9
PRIOR = VolatilityPrior(-0.5, 1.5, 5.0, 1.5, 1.0)
FLOOR = np.array([1.0, 0.1, 0.0])


@pytest.fixture
def case(x64):
    rng = np.random.default_rng(0)
    h = rng.normal(-1, 2, (DATES, 3))
    state = Volatility(h, np.array([-0.7, 0.4, 0.1]), np.array([0.9, -0.3, 0.5]), np.array([1.2, 0.6, 0.9]))
    return state, (np.exp(h) + FLOOR) * rng.standard_normal(h.shape) ** 2


def log_density(state, squares):
    likelihood = stats.norm.logpdf(np.sqrt(squares), 0, np.sqrt(np.exp(state.log_variance) + FLOOR))
    return np.asarray(jax.jit(PRIOR.log_prob)(state)) + likelihood.sum(axis=0)


def test_the_tents_prior_and_likelihood_make_up_the_density(case):
    state, squares = case
    place = np.arange(DATES) + 1
    tents = (1 - np.abs(place % 4 / 2 - 1))[:, None] * (np.arange(DATES * 3).reshape(DATES, 3) % 7 > 0)
    mean, sd = jax.jit(floored.tent_prior)(state, tents, (place // 4 == np.arange(3)[:, None]) * 1.0)
    height = np.random.default_rng(1).standard_normal((3, 3))
    moved = state._replace(log_variance=state.log_variance + height[place // 4] * tents)
    gain = (stats.norm.logpdf(height, mean, sd) - stats.norm.logpdf(0, mean, sd)).sum(axis=0)
    gain += np.sum(jax.jit(floored.log_likelihood_ratio)(moved.log_variance, state.log_variance, squares, FLOOR), 0)
    np.testing.assert_allclose(gain, log_density(moved, squares) - log_density(state, squares), atol=1e-10)


def test_the_ratio_of_the_depth_move_is_the_densitys_times_the_jacobian(case):
    (state, squares), step = case, np.array([0.3, -0.4, 0.2])
    deepened = jax.jit(floored.deepened)
    moved, gain = deepened(state, step, squares, FLOOR, PRIOR)

    def flat_map(flat):
        return jnp.vstack(floored.deepened(Volatility(flat[:DATES], *flat[DATES:]), step, squares, FLOOR, PRIOR)[0])

    jacobians = np.einsum("isjs->sij", jax.jit(jax.jacfwd(flat_map))(np.vstack(state)))
    expected = log_density(moved, squares) - log_density(state, squares) + np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose(gain, expected, atol=1e-10)
    back = deepened(moved, -step, squares, FLOOR, PRIOR)[0]
    np.testing.assert_allclose(np.vstack(back), np.vstack(state), atol=1e-12)


def tents(key, state, squares):
    return state._replace(log_variance=floored.move_tents(key, state, squares, FLOOR, jnp.array(2)))


def depth(key, state, squares):
    return floored.move_depth(key, state, squares, FLOOR, PRIOR)


def quiet(key, state, squares):
    return floored.free_quiet_series(key, state, squares, FLOOR, PRIOR._replace(mu_mean=np.full(3, PRIOR.mu_mean)))


def joint(move):
    """The move alone, so that the exact draws of the whole sweep cannot hide an error in it."""

    def simulate(key, position):
        return (jnp.exp(position["log_variance"]) + FLOOR) * random.normal(key, (DATES, 3)) ** 2

    def statistics(position, squares):
        h, mu, phi, sigma = (position[name] for name in Volatility._fields)
        steps = (((h[1:] - mu - phi * (h[:-1] - mu)) / sigma) ** 2).sum(axis=0)
        return position | {"steps": steps, "fit": (squares / (jnp.exp(h) + FLOOR)).sum(axis=0)}

    def sweep(squares):
        return gibbs(move=lambda key, position: move(key, Volatility(**position), squares)._asdict())

    return check_joint(lambda key: PRIOR.sample(key, DATES, 3)._asdict(), simulate, sweep, statistics=statistics)


@pytest.mark.parametrize("move", [tents, depth])
def test_each_move_keeps_the_joint_distribution(move):
    assert joint(move)


def test_series_win_the_moves_by_their_share_of_quiet_dates(x64):
    counts, trials = np.array([3, 0, 12, 2, 4]), 4000
    squares = np.where(np.arange(12)[:, None] < counts, 8.9, 9.1)
    lottery = jax.vmap(lambda key: floored.quiet_series(key, squares, 1.0))
    order, winners = jax.jit(lottery)(jax.random.split(jax.random.key(0), trials))
    shares, chances = (np.argsort(order) < winners[:, None]).mean(axis=0), np.minimum(counts / 4, 1) ** 4
    assert np.all(np.abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / trials) + 1e-6)


@pytest.mark.slow
def test_moving_only_the_quiet_series_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(floored, "_TOGETHER", 2)
    assert joint(quiet)


@pytest.mark.slow
def test_the_joint_check_finds_series_chosen_by_their_volatility(monkeypatch):
    monkeypatch.setattr(floored, "_TOGETHER", 1)

    def wrong(key, state, squares):
        deep = state.log_variance.mean(axis=0) < PRIOR.mu_mean
        monkeypatch.setattr(floored, "quiet_series", lambda *_: (jnp.argsort(~deep), deep.sum()))
        return quiet(key, state, squares)

    assert not joint(wrong)


@pytest.mark.slow
def test_the_joint_check_finds_a_tent_that_ignores_its_neighbours(monkeypatch):
    right = floored.tent_prior
    monkeypatch.setattr(floored, "tent_prior", lambda *given: (0 * right(*given)[0], right(*given)[1]))
    assert not joint(tents)


@pytest.mark.slow
def test_the_joint_check_finds_a_jacobian_without_sigma(monkeypatch):
    right = floored.deepened

    def wrong(state, step, *rest):
        moved, gain = right(state, step, *rest)
        return moved, gain - step

    monkeypatch.setattr(floored, "deepened", wrong)
    assert not joint(depth)
