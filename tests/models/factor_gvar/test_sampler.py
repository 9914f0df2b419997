import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_joint, gibbs
from macrosvar.kernels import factor, random
from macrosvar.models.factor_gvar import FactorPrior, coefficients, minnesota, surprises, sweep
from macrosvar.models.factor_gvar.arrays import build, common_part, factor_log_variance
from macrosvar.models.gvar.stacking import stack
from macrosvar.runtime.compiling import compiled
from tests.models.factor_gvar.simulated import BANKS, WEIGHTS, economy

pytestmark = pytest.mark.slow
SHARED = {"loading_variance": 0.5, "mu_sd": 0.7, "phi_a": 4, "phi_b": 3, "sigma_scale": 0.4}
POOLING = {"pooled_mean_sd": 0.15, "pooling_shape": 5, "shrinkage_shape": 8, "shrinkage_rate": 0.1}
PRIORS = {
    "default": FactorPrior(volatility_floor=0.9, least_tightness=0.1, **SHARED),
    "paper": FactorPrior.paper(loading_scale="residuals", **SHARED, **POOLING),
}


@functools.cache
def small(name):
    """Eight dates. Only the first surprise has gaps, since its prior holds no other series."""
    panel, aggregates = economy(10)
    aggregates = aggregates.fillna(0.5)
    aggregates.iloc[[0, 5, 6], 0] = np.nan
    options = {"factors": 3, "surprises": BANKS, "exact_zeros": name == "paper", "prior": PRIORS[name]}
    return ms.FactorGVAR(panel, WEIGHTS, aggregates, 2, foreign_lags=1 + (name == "default"), **options)


def draw_prior(data, key):
    keys, (variables, count), dates = jax.random.split(key, 11), data.loading_free.shape, len(data.terms)
    if data.minnesota is None:
        at = data.shrinkage.sample(keys[0])
    else:
        at = {"excess_variance": -minnesota.MEAN_EXCESS * jnp.log(random.uniform(keys[0], minnesota.MEAN_EXCESS.shape))}
        at["degrees_of_freedom"] = dof = 2 - 10 * jnp.log(random.uniform(keys[9], (2,)))
        at["mixing"] = dof / 2 / random.gamma(keys[10], jnp.broadcast_to(dof / 2, (dates, 2)))
    at |= data.pooling(at).sample(keys[1])
    for own, name, free, (mean, variance) in (
        (keys[2], "country", data.country_free, data.pooling(at).moments(at)),
        (keys[3], "aggregate", data.aggregate_free, data.aggregate_moments(at)),
    ):
        at[f"{name}_coefficients"] = free * (mean + jnp.sqrt(variance) * random.normal(own, free.shape))
    at |= data.volatility.sample(keys[4], dates, variables - data.surprises + count)._asdict()
    at["surprise_variance"] = 1 / random.gamma(keys[5], jnp.full(4, 3.0))
    at["loadings"] = (
        data.loading_free * data.prior["loading_variance"] ** 0.5 * random.normal(keys[6], (variables, count))
    )
    at["factors"] = jnp.exp(at["log_variance"][:, -count:] / 2) * random.normal(keys[7], (dates, count))
    rows, noise = data.missing[0] - data.order, random.normal(keys[8], data.missing.shape[1:])
    later = common_part(at)[rows, 0] + jnp.sqrt(data.variances(at)[rows, 0]) * noise
    return at | {"missing": jnp.where(rows < 0, noise, later)}


@functools.cache
def regressor_maps(name):
    """The regressors are linear in the series, so differences give their matrices."""
    model = small(name)
    data, layout = model.data, model._standard.layout

    def averages(values):
        other = replace(layout, observations=0 * layout.observations.fillna(0) + values)
        arrays = build(other, model.coords["pooled_series"], data.scales, 3, model.prior, (2, 2), False)
        return arrays.local, arrays.averages

    base, units = averages(data.values), np.eye(data.values.size).reshape(-1, *data.values.shape)
    moved = zip(*map(averages, data.values + units), strict=True)
    return [np.stack(parts, -1) - at[..., None] for parts, at in zip(moved, base, strict=True)]


def joint(name, steps, replications=2500):
    model, maps = small(name), regressor_maps(name)
    data, layout = model.data, model._standard.layout

    def simulate(key, at):
        system = stack(data.coefficients(at)[:, data.columns], None, layout.constants(), None, contemporaneous=False)
        errors = common_part(at) + random.normal(key, (8, 10)) / jnp.sqrt(data.weights(at))
        errors = errors.at[data.missing[0, 1:] - 2, 0].set(at["missing"][1:])
        errors = jnp.linalg.solve(jnp.eye(10) - jnp.pad(data.impacts(at), ((0, 0), (0, 6))), errors.T).T
        first = data.completed(at)[:2]

        def step(past, error):
            value = system.lags[0] @ past[1] + system.lags[1] @ past[0] + system.exogenous[:, 0] + error
            return jnp.stack([past[1], value]), value

        values = jnp.concatenate([first, jax.lax.scan(step, first, errors)[1]]).at[tuple(data.missing)].set(0)
        return data._replace(values=values, local=maps[0] @ values.ravel(), averages=maps[1] @ values.ravel())

    def statistics(at, simulated):
        shocks, pooling = at["factors"] * jnp.exp(-factor_log_variance(at) / 2), data.pooling(at)
        errors = (simulated.residuals(at) - common_part(at)) ** 2 * simulated.weights(at)
        apart = data.country_free * (at["country_coefficients"] - at["pooled_mean"]) ** 2 / at["pooled_variance"]
        means = ((at["pooled_mean"] - pooling.mean) / pooling.scale) ** 2
        sums = {"errors": errors.sum(0), "apart": apart.sum((0, 2)), "means": means.sum(1)}
        return at | sums | {"shocks": shocks.T @ shocks, "level": at["log_variance"].mean()}

    prior = functools.partial(draw_prior, data)
    return check_joint(prior, simulate, steps, statistics=statistics, replications=replications, sweeps=6)


@pytest.mark.parametrize("name", PRIORS)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name, sweep.sweep)


def with_pooled_scale(data, factor):
    pooled = data.minnesota.pooled
    return data._replace(minnesota=data.minnesota._replace(pooled=pooled._replace(scale=factor * pooled.scale)))


PLANTED = {
    "countries": lambda data: functools.partial(coefficients.draw_countries, with_pooled_scale(data, 1.4)),
    "tightness": lambda data: functools.partial(with_pooled_scale(data, 1.4).minnesota.draw, data.country_free),
    "floor": lambda data: functools.partial(sweep.draw_covariance, data._replace(floor=2 * data.floor)),
    "tails": lambda data: functools.partial(sweep.draw_surprise_scales, data),
}


@pytest.mark.parametrize("block", PLANTED)
def test_a_planted_error_in_each_block_is_caught(block, monkeypatch):
    monkeypatch.setattr(surprises, "MEAN_EXTRA_DOF", 5.0)
    check = joint("default", lambda data: gibbs(planted=PLANTED[block](data)), 1000)
    assert check.limit < check.statistic < np.inf


@pytest.mark.parametrize("name", PRIORS)
def test_the_normal_blocks_are_the_densitys_conditionals(name, x64, monkeypatch):
    """With no noise a normal draw is the mode; with noise of ones, a point half a unit lower for each element."""
    rng, data = np.random.default_rng(0), small(name).data
    shapes = jax.eval_shape(lambda key: sweep.initial(key, data), jax.random.key(0))
    at = {key: rng.uniform(0.2, 0.8, value.shape) + 2 * (key == "degrees_of_freedom") for key, value in shapes.items()}
    at["country_coefficients"] *= data.country_free
    at["aggregate_coefficients"] *= data.aggregate_free
    at["loadings"] *= data.loading_free
    density = jax.jit(jax.value_and_grad(lambda at: log_density(sweep.density, (data,), {}, at)[0]))

    @compiled
    def blocks(data, at, noise):
        calls = iter(noise)  # the countries, their common shift, the factors' shifts, the aggregates, the gaps

        def normal(key, shape):
            last = len(shape) == 2 and shape[0] != data.aggregates  # of the factors' shifts, only the last has noise
            return next(calls) * (jnp.zeros(shape).at[-1].set(1) if last else jnp.ones(shape))

        monkeypatch.setattr(random, "normal", normal)
        monkeypatch.setattr(random, "uniform", lambda key, shape: jnp.array([0.1, 0.9, 0.1]))
        draws = coefficients.draw_countries, coefficients.draw_aggregates, sweep.draw_missing
        return [at | draw(data, jax.random.key(0), at) for draw in draws]

    def unshifted(drawn):
        shift = data.country_free * (drawn["pooled_mean"] - at["pooled_mean"])
        return at | {"country_coefficients": drawn["country_coefficients"] - shift}

    (countries, aggregates, missing), *noisy = (blocks(data, at, noise) for noise in np.eye(5, 5, -1))
    top, slope = density(unshifted(countries))
    np.testing.assert_allclose(slope["country_coefficients"], 0, atol=1e-8)
    np.testing.assert_allclose(top - density(unshifted(noisy[0][0]))[0], data.country_free.sum() / 2)
    top, slope = density(countries)
    np.testing.assert_allclose(slope["country_coefficients"].sum(0) + slope["pooled_mean"], 0, atol=1e-8)
    np.testing.assert_allclose(top - density(noisy[1][0])[0], at["pooled_mean"].size / 2)
    np.testing.assert_allclose(density(missing)[1]["missing"][-1], 0, atol=1e-8)

    # The last shift of a factor and the aggregate coefficients are at their joint mode.
    (top, slope), z = density(aggregates), data.aggregate_design(at)
    own, mean = coefficients._country_loadings(data, at["loadings"])
    taken = own if data.minnesota is None else data.present[..., None] * mean
    taken = jnp.einsum("cs,csk->k", taken[..., -1], slope["country_coefficients"]) + mean[:, -1] @ slope["pooled_mean"]
    along = np.asarray(slope["factors"][:, -1] @ z - taken[-z.shape[1] :])
    movable = data.country_free[0, 0, -z.shape[1] :]
    np.testing.assert_allclose(along[movable], 0, atol=1e-7)
    np.testing.assert_allclose(data.aggregate_free * slope["aggregate_coefficients"], 0, atol=1e-7)
    np.testing.assert_allclose(top - density(noisy[2][1])[0], movable.sum() / 2)
    np.testing.assert_allclose(top - density(noisy[3][1])[0], data.aggregate_free.sum() / 2)


def test_a_factor_whose_variance_vanishes_at_some_dates_is_not_shifted(x64):
    """Its weights span 1e25, as on the real data under the paper's loadings. The other factors still move."""
    data = small("default").data
    at = dict(compiled(draw_prior)(data, jax.random.key(0)))
    at["log_variance"] = at["log_variance"].at[:2, -1].set(-57.0)
    at["factors"] = at["factors"].at[:2, -1].set(np.exp(-28.5))

    def moves(data, key, at):
        sheared = factor.shear_factors(key, at["loadings"], at["factors"], factor_log_variance(at), 0.5)[1]
        return coefficients.draw_aggregates(data, key, at)["factors"], sheared

    for moved in compiled(moves)(data, jax.random.key(1), at):
        np.testing.assert_array_equal(moved[:, -1], at["factors"][:, -1])
        assert (np.abs(moved - at["factors"])[:, :-1] > 0).all()
