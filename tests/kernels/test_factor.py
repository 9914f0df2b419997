import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import Normal
from scipy import stats

from macrosvar.inference import check_block, check_joint, gibbs
from macrosvar.kernels import factor, random
from macrosvar.kernels.volatility import Volatility, VolatilityPrior

RNG = np.random.default_rng(0)
Y, LOADINGS, COMMON, WEIGHTS = (
    RNG.normal(size=(6, 4)),
    RNG.normal(size=(4, 3)),
    RNG.normal(size=(6, 3)),
    RNG.lognormal(size=(6, 4)),
)
FREE = np.array([[True, False, True], [True, True, True], [True, True, True], [True, True, True]])
OBSERVED = np.arange(24).reshape(6, 4) != 9


def density(_):
    loadings = numpyro.sample("loadings", Normal(0, np.where(FREE, 0.5, 1))) * FREE
    factors = numpyro.sample("factors", Normal(0, np.exp(COMMON / 2)))
    numpyro.sample("y", Normal(factors @ loadings.T, WEIGHTS**-0.5).mask(OBSERVED), obs=Y)


def test_loadings_and_factors_are_the_densitys_conditionals():
    position, y, weights = (
        {"loadings": LOADINGS, "factors": COMMON[::-1]},
        np.where(OBSERVED, Y, np.nan),
        WEIGHTS * OBSERVED,
    )
    laws = {
        "loadings": lambda at: factor.loading_conditional(y, at["factors"], weights, 0.25, FREE),
        "factors": lambda at: factor.factor_conditional(y, at["loadings"] * FREE, weights, COMMON),
    }
    for name, law in laws.items():
        assert check_block(density, None, position, name, law)


def test_the_integrated_likelihood_matches_dense_algebra(x64):
    ours = jax.jit(factor.factor_log_likelihood)(np.where(OBSERVED, Y, np.nan), LOADINGS, WEIGHTS * OBSERVED, COMMON)
    for date, seen in enumerate(OBSERVED):
        covariance = LOADINGS * np.exp(COMMON[date]) @ LOADINGS.T + np.diag(1 / WEIGHTS[date])
        np.testing.assert_allclose(
            ours[date], stats.multivariate_normal.logpdf(Y[date, seen], cov=covariance[seen][:, seen])
        )


# Two factors have a fixed level, and one a learned level.
PRIOR = VolatilityPrior(0.0, np.array([1.0, 1, 1, 1, 0, 0, 1]), 5.0, 2.0, 0.5)


def test_the_law_of_a_scale_is_the_density_with_the_loadings_integrated_out(x64):
    """The factor's own density cancels the Jacobian. Each series is normal, given the other factors' loadings."""
    volatility = Volatility(RNG.normal(size=(6, 7)), RNG.normal(size=7) * PRIOR.mu_sd, *RNG.uniform(0.3, 0.9, (2, 7)))
    state, points = factor.FactorState(LOADINGS * FREE, COMMON, volatility), np.array([0, -1.3, 0.4, 2])
    centre, sd = factor._scale_prior(state, PRIOR)
    for j, path in enumerate(COMMON.T):
        rest, dense = Y - COMMON @ state.loadings.T + np.outer(path, state.loadings[:, j]), []
        for a in points:
            moved = factor._rescaled(state, a * np.eye(3)[j], PRIOR)
            common = 0.25 * np.outer(moved.factors[:, j], moved.factors[:, j])
            laws = (stats.multivariate_normal(cov=FREE[i, j] * common + np.diag(1 / WEIGHTS[:, i])) for i in range(4))
            dense.append(
                PRIOR.log_prob(moved.volatility).sum() + sum(law.logpdf(y) for law, y in zip(laws, rest.T, strict=True))
            )
        variance = 0.25 * np.outer(np.exp(-points), FREE[:, j])
        ours = factor.scale_evidence(jnp.asarray(variance), path**2 @ WEIGHTS, path @ (WEIGHTS * rest))
        ours -= ((points - centre[j]) / sd[j]) ** 2 / 2
        np.testing.assert_allclose(ours - ours[0], np.array(dense) - dense[0], atol=1e-9)


def joint(move):
    def prior(key):
        keys = jax.random.split(key, 3)
        volatility = PRIOR.sample(keys[0], 6, 7)
        factors = jnp.exp(volatility.log_variance[:, 4:] / 2) * random.normal(keys[1], (6, 3))
        return {"loadings": 0.5 * FREE * random.normal(keys[2], (4, 3)), "factors": factors, **volatility._asdict()}

    def simulate(key, at):
        return at["factors"] @ at["loadings"].T + jnp.exp(at["log_variance"][:, :4] / 2) * random.normal(key, (6, 4))

    def step(key, at, y):
        state = factor.FactorState(
            at["loadings"], at["factors"], Volatility(*(at[name] for name in Volatility._fields))
        )
        loadings, factors, volatility = move(key, state, y)
        return {"loadings": loadings, "factors": factors, **volatility._asdict()}

    def statistics(at, y):
        shocks = at["factors"] * jnp.exp(-at["log_variance"][:, 4:] / 2)
        errors = (y - at["factors"] @ at["loadings"].T) * jnp.exp(-at["log_variance"][:, :4] / 2)
        products = {"shocks": shocks.T @ shocks, "columns": at["loadings"].T @ at["loadings"]}
        return at | products | {"errors": (errors**2 * OBSERVED).sum(0)}

    return check_joint(prior, simulate, lambda y: gibbs(all=lambda key, at: step(key, at, y)), statistics=statistics)


def equal_likelihood_moves(variance):
    def move(key, state, y):
        keys = jax.random.split(key)
        loadings, factors, volatility = factor.interweave_scales(keys[0], state, PRIOR, variance, FREE)
        return *factor.shear_factors(
            keys[1], loadings, factors, volatility.log_variance[:, 4:], variance, FREE
        ), volatility

    return move


@pytest.mark.slow
def test_the_whole_block_keeps_the_joint_distribution():
    assert joint(lambda key, state, y: factor.draw_factor_block(key, state, y, PRIOR, 0.25, FREE, OBSERVED))


@pytest.mark.slow
def test_interweaving_and_shearing_keep_the_prior():
    assert joint(equal_likelihood_moves(0.25))


@pytest.mark.slow
def test_a_variance_off_by_two_is_caught():
    assert not joint(equal_likelihood_moves(0.5))


def weak_factor_moves(paths_prior=PRIOR):
    def move(key, state, y):
        keys, whole = jax.random.split(key), state.volatility
        paths, scales = (prior._replace(mu_sd=prior.mu_sd[4:]) for prior in (paths_prior, PRIOR))
        weights = OBSERVED * jnp.exp(-whole.log_variance[:, :4])
        state = state._replace(volatility=jax.tree.map(lambda part: part[..., 4:], whole))
        state = factor.draw_paths(keys[0], state, y, weights, paths, 2)
        state = factor.draw_scales_and_loadings(keys[1], state, y, weights, scales, 0.25, FREE)
        return state._replace(volatility=jax.tree.map(lambda a, b: a.at[..., 4:].set(b), whole, state.volatility))

    return move


@pytest.mark.slow
def test_the_moves_for_weak_factors_keep_the_joint_distribution():
    assert joint(weak_factor_moves())


@pytest.mark.slow
def test_a_scale_drawn_with_the_wrong_evidence_is_caught(monkeypatch):
    right = factor.scale_evidence
    monkeypatch.setattr(factor, "scale_evidence", lambda variance, *rest: right(2 * variance, *rest))
    check = joint(weak_factor_moves())
    assert check.limit < check.statistic < np.inf


@pytest.mark.slow
def test_paths_drawn_with_the_wrong_prior_are_caught():
    check = joint(weak_factor_moves(PRIOR._replace(sigma_scale=0.7)))
    assert check.limit < check.statistic < np.inf
