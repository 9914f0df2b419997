"""Each step against the NumPyro density, and the whole sweep against the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_joint
from macrosvar.inference.sites import data_draw, prior_draw
from macrosvar.kernels.shrinkage import Horseshoe
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.gvar.arrays import VariancePrior
from macrosvar.models.gvar.cointegration import sampler
from macrosvar.runtime.compiling import compiled


def small(ragged, yearly, stochastic, shrinkage="minnesota"):
    """Two relations among six levels in one country and one among five in the other, on eight dates."""
    panel = ragged.select(["US", "DE"], ["y", "p", "r"], end="2002Q2")
    prior = ms.GVARPrior(shrinkage, constant_variance=1.0, loading_sd=0.4)
    options = {"foreign_lags": 1, "prior": prior, "stochastic_volatility": stochastic, "rank": {"US": 2, "DE": 1}}
    data = ms.GVAR(panel, yearly.average().select(panel.countries), {"US": 1, "DE": 2}, **options).data
    if shrinkage == "minnesota":
        data = data._replace(shrinkage=data.shrinkage._replace(expected=np.full(5, 0.7)))
    errors = VolatilityPrior(0.0, 1.0, 5.0, 1.5, 0.7) if stochastic else VariancePrior(3.0, 2.0)
    return data._replace(errors=errors, floor=np.full(5, 0.5))


def joint(data):
    def statistics(position, data):
        long_run, (plain, unlinked) = sampler.long_run(data, position), sampler.as_regressions(data, position)
        errors = sampler.sampler.independent_errors(plain, unlinked)
        shown = {name: value for name, value in position.items() if name != "log_variance"}
        return shown | {"long_run": long_run, "size": (long_run**2).sum(axis=(1, 2)), "fit": (errors**2).sum(axis=0)}

    return check_joint(
        lambda key: prior_draw(sampler.density, data, key),
        lambda key, position: data._replace(**data_draw(sampler.density, data, key, position)),
        sampler.sweep,
        statistics=statistics,
        replications=1500,
        sweeps=6,
    )


def test_the_collapsed_steps_match_the_density(x64, ragged, yearly):
    data = small(ragged, yearly, True, lambda c: Horseshoe(c.free, c.mean + 0.4))  # a mean for L and padding too
    levels = data.levels

    @compiled
    def gaps(key):
        position, keys = prior_draw(sampler.density, data, jax.random.key(0)), jax.random.split(key, 3)
        likelihood, beta = sampler.collapsed(data, position), sampler.orthonormal(position["beta"])

        def marginal(alpha, beta):
            """The joint density over that of B and L given the rest, which must not depend on B and L."""
            law = likelihood.rest_given(alpha @ sampler.orthonormal(beta).mT)
            rest, first = law.sample(keys[0]), len(levels.others)
            coefficients = jnp.zeros((2, 3, data.x.shape[2])).at[..., levels.others].set(rest[..., :first])
            moved = position | data.pack(coefficients, rest[..., first:]) | {"alpha": alpha, "beta": beta}
            return log_density(sampler.density, (data,), {}, moved)[0] - law.log_prob(rest).sum()

        law = sampler.alpha_given_beta(data, likelihood, beta)
        alpha = law.sample(keys[1])
        first = marginal(alpha, beta) - law.log_prob(alpha).sum()

        direction = sampler.direction_of(data, jax.random.key(1), position["alpha"])
        law = sampler.beta_given_direction(data, likelihood, direction)
        flat = law.sample(keys[2])
        scaled = flat.reshape(beta.mT.shape).mT
        beta = sampler.orthonormal(scaled)
        alpha = direction @ scaled.mT @ beta
        priors = ((alpha**2).sum() - (scaled**2).sum()) / (2 * levels.loading_sd**2)  # that of α out, and of B̃ in
        return first, marginal(alpha, beta) + priors - law.log_prob(flat).sum()

    assert (np.ptp([gaps(jax.random.key(seed)) for seed in range(6)], axis=0) < 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_sweep_keeps_the_joint_distribution(ragged, yearly, stochastic):
    assert joint(small(ragged, yearly, stochastic))


@pytest.mark.slow
def test_joint_test_catches_the_step_for_a_square_long_run_matrix(ragged, yearly, monkeypatch):
    monkeypatch.setattr(sampler, "direction_of", lambda data, key, alpha: sampler.orthonormal(alpha))
    assert not joint(small(ragged, yearly, False))
