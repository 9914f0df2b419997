"""Learned settings, prior means, degrees of freedom and single zeros, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy import stats

import macrosvar as ms
from macrosvar.inference import Target, check_block, check_joint, check_model, gibbs
from macrosvar.inference.elliptical import elliptical
from macrosvar.kernels import random
from macrosvar.models.svar import conjugate, independent, large
from macrosvar.models.svar.layout import folded
from tests.helpers import assert_within_error, mean_and_error, simulated_var

DATA = simulated_var()


def test_learned_settings_have_the_posterior_that_quadrature_gives():
    data, scales = DATA[:40] + 5, {"a": 1.0, "b": 2.0, "c": 0.5}
    prior = ms.HierarchicalMinnesota(co_persistence=0.5, scales=scales, constant_variance=100)
    fit = ms.SVAR(data, 2, foreign_block="a", prior=prior).sample(progress=False)

    def gamma(mode, sd):
        shape = np.roots([1, -2 - mode**2 / sd**2, 1]).max()  # (k - 1)² / k = mode² / sd²
        return stats.gamma(shape, scale=mode / (shape - 1))

    tightness, weights = np.geomspace(0.03, 3, 24), np.geomspace(0.02, 15, 24)
    rows = [
        ms.SVAR(
            data,
            2,
            foreign_block="a",
            prior=ms.ConjugateMinnesota(scales=scales, sum_of_coefficients=weight, co_persistence=0.5),
        ).marginal_likelihoods(2, tightness)
        for weight in weights
    ]
    mass = np.exp(np.vstack(rows) - np.max(rows))
    mass *= np.outer(gamma(1, 1).pdf(weights) * weights, gamma(0.2, 0.4).pdf(tightness) * tightness)
    for name, values in {"tightness": tightness, "sum_of_coefficients": weights[:, None]}.items():
        for power in (1, 2):
            mean, error = mean_and_error(np.log(fit.posterior[name]) ** power)
            assert_within_error(mean, (mass * np.log(values) ** power).sum() / mass.sum(), error)


@pytest.mark.parametrize("foreign", [None, "a"])
def test_the_marginal_of_the_settings_is_the_density_over_the_conditional_of_the_rest(x64, foreign):
    data = ms.SVAR(DATA, 2, foreign_block=foreign, prior=ms.HierarchicalMinnesota(covariance_dof=8)).data
    (option,) = data.options

    def gap(key):
        own = option.start(key, data, {})
        laws = conjugate.posteriors(data.at(own))
        parts = [law.sample(one) for law, one in zip(laws, jax.random.split(key), strict=False)]
        rest = sum(law.log_prob(b, root @ root.T) for law, (b, root) in zip(laws, parts, strict=True))
        position = own | conjugate.joined(data, parts)
        jacobian = 2 * jnp.log(position["covariance"][0, 0]) if foreign else 0
        marginal = option.marginal(data, folded(data)).logdensity(own)
        return marginal + rest - jacobian - log_density(ms.SVAR.density, (data,), {}, position)[0]

    assert (
        np.ptp(np.asarray(jax.jit(lambda keys: jax.lax.map(gap, keys))(jax.random.split(jax.random.key(0), 6)))) < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("planted", [False, True])
def test_the_hierarchical_sweep_keeps_the_joint_distribution(planted):
    """The planted error forgets that the dummy observations belong to the prior."""
    template = ms.SVAR(DATA[["a", "b"]][:9] + 2, 1, prior=ms.HierarchicalMinnesota(constant_variance=1)).data
    (option,), first = template.options, template.dummies

    def prior(key):
        keys = jax.random.split(key, 5)
        own = {name: law.sample(one) for (name, law), one in zip(option.laws.items(), keys, strict=False)}
        (law,) = conjugate.posteriors(template.at(own).prior_only)
        return own | conjugate.joined(template, [law.sample(keys[-1])])

    def simulate(key, position):
        errors = random.normal(key, (8, 2)) @ jnp.linalg.cholesky(position["covariance"]).T
        y = template.x[first:] @ template.coefficients(position["free"]).T + errors
        return template._replace(y=jnp.concatenate([template.y[:first], y]))

    def wrong(data):
        block = elliptical(lambda position: option.marginal(data.all_observed, data), option.centres)
        return ms.SVAR.sweep(data).swapped(hyperparameters=block)

    check = check_joint(prior, simulate, wrong if planted else ms.SVAR.sweep)
    assert bool(check) != planted, check


def test_elliptical_slices_learn_a_skewed_and_correlated_target(x64):
    """x is gamma, and y is normal around 100 x."""

    def logdensity(p):
        return 2 * jnp.log(p["x"]) - p["x"] - ((p["y"] - 100 * p["x"]) / 100) ** 2 / 2

    target = Target({"x": constraints.positive, "y": constraints.real}, logdensity)
    sweep = gibbs(both=elliptical(lambda p: target, {"x": 1.0, "y": 0.0}))

    def step(state, key):
        state = sweep.step(key, state)[0]
        return state, state.position

    start = sweep.init({"x": 0.1, "y": -50.0}, warmup=1000)
    draws = jax.jit(lambda keys: jax.lax.scan(step, start, keys)[1])(jax.random.split(jax.random.key(0), 21_000))
    x, y = (np.asarray(draws[name])[None, 1000:] for name in "xy")
    mean, error = mean_and_error(np.stack([x, x**2, y, (y - 100 * x) ** 2], axis=-1))
    assert_within_error(mean, [3, 12, 300, 1e4], error)
    assert error[0] < 3 * np.sqrt(3 / x.size)


@pytest.mark.parametrize("kind", [ms.Minnesota, ms.ConjugateMinnesota])
def test_prior_means_and_degrees_of_freedom(kind):
    means = {"a": {"c(-2)": -0.1, "constant": 2}, ("b", "b(-1)"): 0.3}
    prior = kind(
        persistence={"a": [1.5, -0.6], "c": 0}, means=means, covariance_dof=12, scales={"a": 1, "b": 2, "c": 3}
    )
    held = ms.SVAR(DATA, 2, prior=prior).data.prior
    np.testing.assert_allclose(held.mean, [[1.5, 0, 0, -0.6, 0, -0.1, 2], [0, 0.3, 0, 0, 0, 0, 0], [0] * 7])
    np.testing.assert_allclose(stats.invwishart(held.dof, held.root @ held.root.T).mean(), np.diag([1, 2, 3]))
    assert held.dof == 12


def test_a_mean_for_an_exact_zero_changes_nothing():
    plain, other = (
        ms.SVAR(DATA, 1, foreign_block="a", prior=ms.ConjugateMinnesota(means=means)).log_marginal_likelihood()
        for means in (None, {"a": {"b(-1)": 2.0}})
    )
    assert other == pytest.approx(plain)


def test_single_zeros_under_a_flat_prior_against_generalised_least_squares(x64):
    model = ms.SVAR(DATA, 2, prior=ms.Flat(), exclude={"a": ["b", "c(-2)"], "c": "constant"})
    zeros = np.array([[0, 1, 0, 0, 1, 1, 0], [0] * 7, [0, 0, 0, 0, 0, 0, 1]], bool)
    covariance, data = np.eye(3) + 0.6, model.data
    position = {"free": np.zeros(17), "covariance": covariance}
    law = independent.coefficients_given_covariance(data, position)
    whiten = np.kron(np.linalg.inv(np.linalg.cholesky(covariance)), np.eye(len(data.y)))
    x = whiten @ np.kron(np.eye(3), data.x)[:, ~zeros.ravel()]
    expected = np.linalg.lstsq(x, whiten @ data.y.T.ravel())[0]
    np.testing.assert_allclose(law.mean, expected, rtol=1e-8)
    given = independent.covariance_given_coefficients
    assert check_block(model.density, data, position, "covariance", lambda p: given(data, p))

    def by_rows(current, key):
        drawn = large.draw_coefficients(key, data, current, covariance, *data.prior.given({}), None)
        return drawn, drawn

    draws = np.asarray(jax.lax.scan(by_rows, jnp.zeros((3, 7)), jax.random.split(jax.random.key(0), 4000))[1])[100:]
    assert not draws[:, zeros].any()
    free = draws[None, :, ~zeros]
    mean, error = mean_and_error(np.stack([free, (free - expected) ** 2], axis=2))
    assert_within_error(mean, [expected, np.diagonal(np.linalg.inv(x.T @ x))], error)


@pytest.mark.slow
def test_single_zeros_keep_the_joint_distribution_and_a_saved_fit_goes_on(tmp_path):
    prior = ms.Minnesota(0.3, covariance_dof=7, means={"a": {"b(-1)": 0.2}})
    zeros = ms.SVAR(DATA[:10], 1, foreign_block="a", prior=prior, exclude=[("b", "c(-1)")])
    assert (check := check_model(zeros)), check
    for model in zeros, ms.SVAR(DATA, 1, prior=ms.HierarchicalMinnesota()):
        model.sample(500, progress=False).save(tmp_path / "fit.nc")
        longer, whole = ms.load(tmp_path / "fit.nc").extend(500, progress=False), model.sample(progress=False)
        np.testing.assert_array_equal(longer.posterior["coefficients"], whole.posterior["coefficients"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ms.SVAR(DATA, 2, exclude={"a": "b(-3)"}), "Unknown regressor 'b\\(-3\\)'"),
        (lambda: ms.SVAR(DATA, 2, exclude={"d": "b"}), "Unknown equation"),
        (lambda: ms.SVAR(DATA, 2, exclude="b"), "by equation"),
        (lambda: ms.SVAR(DATA, 2, exclude={"a": "b"}, prior=ms.HierarchicalMinnesota()), "cannot take exclude"),
        (lambda: ms.SVAR(DATA, 2, prior=ms.Minnesota(means={"a": 1})), "by equation and regressor"),
        (lambda: ms.SVAR(DATA, 2, prior=ms.Minnesota(persistence=[1, 0, 0])), "has 3 means"),
        (lambda: ms.SVAR(DATA, 2, prior=ms.Minnesota(covariance_dof=2)), "With 3 series"),
        (lambda: ms.HierarchicalMinnesota(0.2, None, None, "autoregression"), "nothing to learn"),
        (lambda: ms.HierarchicalMinnesota((0.2, 0)), "The sd of tightness"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ms.SpecificationError, match=message):
        build()


def test_tuning_warns_if_the_longest_lag_is_best():
    with pytest.warns(ms.MacroSVARWarning, match="lags, 2, is at the end"):
        ms.SVAR(DATA.rolling(4).mean().dropna(), 2, prior=ms.ConjugateMinnesota()).tuned()
