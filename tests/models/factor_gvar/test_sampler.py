from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_joint
from macrosvar.kernels import random
from macrosvar.models.factor_gvar import FactorPrior, coefficients, sweep
from macrosvar.models.factor_gvar.arrays import build, common_part
from macrosvar.models.gvar.stacking import stack
from macrosvar.runtime.compiling import compiled
from tests.models.factor_gvar.simulated import BANKS, WEIGHTS, economy

TIGHT = FactorPrior(
    pooled_mean_sd=0.15,
    pooling_shape=5,
    pooling_scale=0.1,
    shrinkage_shape=8,
    shrinkage_rate=0.1,
    loading_variance=0.5,
    mu_sd=0.7,
    phi_a=4,
    phi_b=3,
    sigma_scale=0.4,
)


@pytest.fixture(scope="module")
def model():
    panel, aggregates = economy(10)
    options = {"factors": 3, "surprises": BANKS, "exact_zeros": True, "prior": TIGHT}
    return ms.FactorGVAR(panel, WEIGHTS, aggregates, 2, foreign_lags=1, **options)


def draw_prior(data, key):
    keys, (variables, count), dates = jax.random.split(key, 9), data.loading_free.shape, len(data.terms)
    at = data.pooling.sample(keys[0]) | data.shrinkage.sample(keys[1])
    for own, name, prior in ((keys[2], "country", data.pooling), (keys[3], "aggregate", data.shrinkage)):
        mean, variance = prior.moments(at)
        at[f"{name}_coefficients"] = prior.free * (mean + jnp.sqrt(variance) * random.normal(own, prior.free.shape))
    at |= data.volatility.sample(keys[4], dates, variables - data.surprises + count)._asdict()
    at["surprise_variance"] = TIGHT.surprise_scale / random.gamma(keys[5], jnp.full(4, TIGHT.surprise_shape))
    at["loadings"] = (
        data.loading_free * data.prior["loading_variance"] ** 0.5 * random.normal(keys[6], (variables, count))
    )
    at["factors"] = jnp.exp(at["log_variance"][:, -count:] / 2) * random.normal(keys[7], (dates, count))
    (rows, columns), noise = data.missing, random.normal(keys[8], data.missing.shape[1:])
    later = common_part(at)[rows - data.order, columns] + jnp.sqrt(at["surprise_variance"][columns]) * noise
    return at | {"missing": jnp.where(rows < data.order, noise, later)}


def joint(model, **planted):
    data, layout = model.data, model._standard.layout

    def averages(values):
        other = replace(layout, observations=0 * layout.observations.fillna(0) + values)
        arrays = build(other, model.coords["pooled_series"], data.scales, data.loading_free, TIGHT, data.surprises)
        return arrays.local, arrays.averages

    # The regressors are linear in the series, so differences give their matrices.
    base, units = averages(data.values), np.eye(data.values.size).reshape(-1, *data.values.shape)
    maps = [
        np.stack(parts, -1) - at[..., None]
        for parts, at in zip(zip(*map(averages, data.values + units), strict=True), base, strict=True)
    ]

    def simulate(key, at):
        system = stack(data.coefficients(at)[:, data.columns], None, layout.constants(), None, contemporaneous=False)
        errors = common_part(at) + random.normal(key, (8, 10)) / jnp.sqrt(data.weights(at))
        errors = errors.at[data.missing[0, 1:] - 2, data.missing[1, 1:]].set(at["missing"][1:])
        first = data.completed(at)[:2]

        def step(past, error):
            value = system.lags[0] @ past[1] + system.lags[1] @ past[0] + system.exogenous[:, 0] + error
            return jnp.stack([past[1], value]), value

        values = jnp.concatenate([first, jax.lax.scan(step, first, errors)[1]]).at[tuple(data.missing)].set(0)
        return data._replace(values=values, local=maps[0] @ values.ravel(), averages=maps[1] @ values.ravel())

    def statistics(at, simulated):
        shocks = at["factors"] * jnp.exp(-at["log_variance"][:, -3:] / 2)
        errors = (simulated.residuals(at) - common_part(at)) ** 2 * simulated.weights(at)
        apart = data.country_free * (at["country_coefficients"] - at["pooled_mean"]) ** 2 / at["pooled_variance"]
        return at | {"shocks": shocks.T @ shocks, "errors": errors.sum(0), "apart": apart.sum((0, 2))}

    return check_joint(
        lambda key: draw_prior(data, key),
        simulate,
        lambda simulated: model.sweep(simulated._replace(prior=data.prior | planted)),
        statistics=statistics,
        replications=2500,
        sweeps=6,
    )


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(model):
    assert joint(model)


@pytest.mark.slow
def test_a_scale_off_by_two_is_caught(model):
    assert not joint(model, pooling_scale=2 * TIGHT.pooling_scale)


@pytest.mark.slow
def test_the_regression_blocks_are_the_densitys_conditionals(model, x64, monkeypatch):
    """With no noise a normal block returns the mode; with noise of ones, a point half a unit lower for each element."""
    rng, data = np.random.default_rng(0), model.data
    shapes = jax.eval_shape(lambda key: model.initial(key, data), jax.random.key(0))
    at = {name: rng.uniform(0.2, 0.8, value.shape) for name, value in shapes.items()}
    for name, free in (
        ("country_coefficients", data.country_free),
        ("aggregate_coefficients", data.aggregate_free),
        ("loadings", data.loading_free),
    ):
        at[name] = at[name] * free
    density = jax.jit(jax.value_and_grad(lambda at: log_density(model.density, (data,), {}, at)[0]))

    @compiled
    def blocks(data, at, noise):
        monkeypatch.setattr(random, "normal", lambda key, shape: noise * jnp.ones(shape))
        draws = coefficients.draw_countries, coefficients.draw_aggregates, sweep.draw_missing
        return [at | draw(data, jax.random.key(0), at) for draw in draws]

    (countries, aggregates, missing), noisy = blocks(data, at, 0.0), blocks(data, at, 1.0)
    top, slope = density(countries)
    np.testing.assert_allclose(slope["country_coefficients"], 0, atol=1e-9)
    np.testing.assert_allclose(top - density(noisy[0])[0], data.country_free.sum() / 2)
    np.testing.assert_allclose(density(missing)[1]["missing"][-1], 0, atol=1e-9)

    # The last factor's shift and the aggregate coefficients are at their joint mode.
    slope, z = density(aggregates)[1], data.aggregate_design(at)
    own, mean = coefficients._country_loadings(data, at["loadings"])
    taken = jnp.einsum("cs,csk->k", own[..., -1], slope["country_coefficients"]) + mean[:, -1] @ slope["pooled_mean"]
    along = np.asarray(slope["factors"][:, -1] @ z - taken[-z.shape[1] :])
    np.testing.assert_allclose(along[data.country_free[0, 0, -z.shape[1] :]], 0, atol=1e-8)
    np.testing.assert_allclose(slope["aggregate_coefficients"], 0, atol=1e-8)
    assert not np.allclose(aggregates["factors"], at["factors"])
