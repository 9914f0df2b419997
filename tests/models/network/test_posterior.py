"""The sampler against its density, against dense algebra and quadrature, and against the prior."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import macrosvar as ms
from macrosvar.inference.mixtures import Mixture
from macrosvar.kernels import networks as kernels
from macrosvar.kernels import random
from macrosvar.models.network import posterior
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import freeze
from tests.helpers import assert_within_error, mean_and_error, z_limit
from tests.models.network.simulated import dense, legendre, quadrature, simulate

LAGS = {"time_lag": True, "space_time_lag": True}
FORMS = [{}, {"constant": False}, {"fixed_effects": True, **LAGS}, {"heterogeneous": True, **LAGS}]
FORMS += [{"heterogeneous": True, "durbin": True}]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_joint_density_is_the_collapsed_one_times_the_exact_draws(x64, dynamic_case, form):
    """log joint = log prior + log p(y | rho, gamma) + log p(rest | ...), the last by the draw's Jacobian."""
    model = ms.NetworkSAR(*dynamic_case[:3], **form)
    statistics = model._statistics
    data, groups = posterior.Data(statistics, statistics.face(), None, model._observed), len(statistics.slope_root)

    @compiled
    def terms(rho, gamma, numbers):
        def rest(numbers):
            drawn = posterior.parameters(statistics, rho, gamma, numbers[:groups], numbers[groups:])
            return jnp.concatenate([jnp.ravel(v) for k, v in drawn.items() if k not in ("rho", "gamma")]), drawn

        jacobian, drawn = jax.jacfwd(rest, has_aux=True)(numbers)
        joint = log_density(model.density, (data,), {}, drawn)[0]
        return joint - posterior.log_likelihood(statistics, rho, gamma), jacobian

    rng = np.random.default_rng(0)
    for _ in range(3):
        chi_square, noise = rng.chisquare(statistics.degrees, groups), rng.normal(size=posterior.noise_size(statistics))
        gap, jacobian = terms(rng.uniform(-1, 1, groups), rng.dirichlet([1, 1]), np.append(chi_square, noise))
        used = np.asarray(jacobian).any(axis=0)
        densities = np.append(stats.chi2.logpdf(chi_square, statistics.degrees), stats.norm.logpdf(noise))
        conditional = densities[used].sum() - np.linalg.slogdet(np.asarray(jacobian)[:, used])[1]
        assert float(gap) == pytest.approx(conditional - groups * np.log(2), abs=1e-8)


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_likelihood_matches_the_stacked_regression(x64, dynamic_case, dynamic):
    model = ms.NetworkSAR(*dynamic_case[:3], **(FORMS[2] if dynamic else {}))
    for rho, gamma in [(0.6, [0.2, 0.8]), (-0.9, [1.0, 0.0])]:
        ours = compiled(posterior.log_likelihood)(model._statistics, np.array([rho]), np.array(gamma))
        assert float(ours) == pytest.approx(dense(dynamic_case, rho, gamma, dynamic, dynamic).log_likelihood, abs=1e-9)


def test_the_three_determinants_match_dense_algebra(x64, case):
    networks, counts, gamma = case.matrices[:, ::12], np.array([12.0, 7, 3]), np.array([0.5, 0.2, 0.3])
    mixed, each = np.tensordot(gamma, networks, 1), np.linspace(-0.9, 0.9, 6)
    exact = compiled(kernels.exact_log_determinant)(each, gamma, networks, counts)
    assert exact == pytest.approx(counts @ np.linalg.slogdet(np.eye(6) - each[:, None] * mixed)[1])
    spectral = compiled(kernels.spectral_log_determinant)(0.8, np.linalg.eigvals(mixed), counts)
    assert spectral == pytest.approx(counts @ np.linalg.slogdet(np.eye(6) - 0.8 * mixed)[1])
    series = -sum(counts @ np.trace(np.linalg.matrix_power(0.8 * mixed, j), 0, 1, 2) / j for j in range(1, 5))
    taylor = compiled(kernels.taylor_log_determinant)(0.8, gamma, kernels.product_traces(networks, counts))
    assert taylor == pytest.approx(series)


def test_normal_coordinates_give_the_uniform_prior_on_a_face(x64):
    face = kernels.Face(np.array([3, 0, 1, 2]), np.array([False, True, True, True]))
    free = np.random.default_rng(0).standard_normal((20_000, 4))
    rho, gamma = jax.device_get(jax.jit(jax.vmap(partial(kernels.from_normal, face=face)))(free))
    assert (gamma[:, 1] == 0).all()
    np.testing.assert_allclose(gamma.sum(axis=1), 1)
    uniforms = [(1 + rho[:, 0]) / 2, *stats.beta.cdf(gamma[:, [0, 2, 3]].T, 1, 2)]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniforms) > 1e-3 / 4
    np.testing.assert_allclose(kernels.to_normal(rho, gamma, face), free * [1, 0, 1, 1], atol=1e-8)


def test_a_dynamic_panel_matches_quadrature(dynamic_case, dynamic_fit):
    log_evidence, means = quadrature(dynamic_case, (0, 1), fixed_effects=True, lags=True)
    names = ["rho", "gamma", "sigma2", "alpha", "beta", "phi", "theta"]
    draws = np.concatenate([dynamic_fit.posterior[name].to_numpy().reshape(4, 1000, -1) for name in names], axis=2)
    ours, error = mean_and_error(draws)
    assert_within_error(ours, means, error)
    found = dynamic_fit.evidence()
    assert_within_error(found["log_evidence"], log_evidence, found["error"])


class _NoHastings(Mixture):
    """The planted error: the proposal is taken for the prior, which drops the Hastings term."""

    def log_parts(self, points):
        return jnp.zeros((1, len(points)))


@pytest.mark.parametrize("error", [None, "no Hastings term", pytest.param("no determinant", marks=pytest.mark.slow)])
def test_the_joint_distribution(x64, error):
    """With unit intercepts and no regressor, the collapsed likelihood is the density of y's maximal invariant.

    So it is a proper likelihood for rho and gamma, whatever the intercepts and the variance that generate y.
    """
    case = simulate(units=5, dates=4, gamma=(0.5, 0.3, 0.2))
    statistics = ms.NetworkSAR(case.y, None, case.networks, fixed_effects=True)._statistics
    networks, face = case.matrices[:, 0], statistics.face()
    means = np.array([[0.6, -0.4, 0.3], [-0.3, 0.5, 0.0]])
    proposal = Mixture.of(np.array([0.7, 0.3]), means, np.stack([0.5 * np.eye(3) + 0.2, 1.5 * np.eye(3)]))
    if error == "no Hastings term":
        proposal = _NoHastings(*proposal)
    if error == "no determinant":
        statistics = statistics._replace(counts=0 * statistics.counts)

    def observe(key, position):
        rho, gamma = kernels.from_normal(position["free"], face)
        y = jnp.linalg.solve(jnp.eye(5) - rho * jnp.tensordot(gamma, networks, 1), random.normal(key, (5, 4)))
        y = y - y.mean(axis=1, keepdims=True)
        root = jnp.concatenate([networks @ y, y[None]]).reshape(4, -1).T
        return posterior.Data(statistics._replace(residual_root=root[None]), face, proposal, {})

    check = ms.inference.check_joint(lambda key: {"free": random.normal(key, (3,))}, observe, ms.NetworkSAR.sweep)
    assert bool(check) == (error is None), check


def test_fixed_effects_do_not_bias_rho_in_a_short_panel():
    """With two dates, flat intercepts would count the determinant twice and pull rho towards zero."""
    ring = np.roll(np.eye(150), 1, axis=1) / 2 + np.roll(np.eye(150), -1, axis=1) / 2
    drive = np.arange(150) % 5 + np.random.default_rng(0).standard_normal((2, 150))
    y, network = pd.DataFrame(np.linalg.solve(np.eye(150) - 0.7 * ring, drive.T).T), pd.DataFrame(ring)
    statistics = ms.NetworkSAR(y, None, network, fixed_effects=True)._statistics
    grid = np.linspace(-0.99, 0.99, 256)
    weights = special.softmax(
        posterior.log_likelihoods(statistics, statistics.face(), stats.norm.ppf(0.5 + grid / 2)[:, None])
    )
    mean = weights @ grid
    assert abs(mean - 0.7) < z_limit(1) * np.sqrt(weights @ (grid - mean) ** 2)


def test_the_heterogeneous_model_matches_quadrature():
    case = simulate(units=2, dates=24, gamma=(1.0,), rho=[0.6, -0.2], beta=[[-1, 1.0], [0.5, 2.0]], sigma=[1, 2])
    fit = ms.NetworkSAR(*case[:3], heterogeneous=True).sample(progress=False)
    y, (nodes, weights) = case.y.to_numpy(), legendre(120, -1, 1)
    logs, slopes = [], []
    for unit in range(2):
        design = np.column_stack([np.ones(24), case.x["shock"], case.x["local"].iloc[:, unit]])
        coefficients, squares, *_ = np.linalg.lstsq(design, y[:, [unit]] - nodes * y[:, [1 - unit]])
        constant = special.gammaln(21 / 2) - np.linalg.slogdet(design.T @ design)[1] / 2
        logs.append(constant - 21 / 2 * np.log(np.pi * squares) + np.log(weights / 2))
        slopes.append(coefficients[1:])
    log_weights = 23 * np.log(1 - np.outer(nodes, nodes)) + logs[0][:, None] + logs[1]
    margins = special.softmax(log_weights).sum(axis=1), special.softmax(log_weights).sum(axis=0)
    mean, error = mean_and_error(fit.posterior["rho"])
    assert_within_error(mean, [margin @ nodes for margin in margins], error)
    mean, error = mean_and_error(fit.posterior["beta"])
    assert_within_error(mean, [own @ margin for own, margin in zip(slopes, margins, strict=True)], error)
    found = fit.evidence()
    assert_within_error(found["log_evidence"], special.logsumexp(log_weights), found["error"])

    rho, beta = fit["rho"].draws.to_numpy()[0], fit["beta"].draws.to_numpy()[0, :, 1]
    response = np.linalg.inv([[1, -rho[0]], [-rho[1], 1]]) * beta
    for direction, axis in [("received", 1), ("emitted", 0)]:
        ours = fit.effects("unit", direction=direction, draws=1).sel(regressor="local").draws[0]
        np.testing.assert_allclose(ours.sel(effect=["direct", "total"]), [np.diag(response), response.sum(axis=axis)])


def test_order_and_units_change_only_order_and_scale(case, fit):
    y, x = 100 * case.y.iloc[:, ::-1] + 5, {"local": case.x["local"], "shock": case.x["shock"] / 10}
    other = ms.NetworkSAR(y, x, dict(reversed(case.networks.items()))).sample(seed=1, progress=False).posterior
    other = other.sel(network=fit.posterior["network"], regressor=fit.posterior["regressor"])
    for name, scale in {"rho": 1, "gamma": 1, "beta": np.array([1000, 100]), "sigma2": 1e4}.items():
        (ours, error), (theirs, their_error) = mean_and_error(fit.posterior[name]), mean_and_error(other[name] / scale)
        assert_within_error(ours, theirs, np.hypot(error, their_error), level=1e-3 / 4)


def test_the_sweep_lowers_for_cuda(x64, case):
    def step(data, key):
        algorithm = ms.NetworkSAR.sweep(data)
        state, _ = algorithm.step(key, algorithm.init(ms.NetworkSAR.initial(key, data)))
        return ms.NetworkSAR.record(key, state.position, data)

    arguments = freeze((ms.NetworkSAR(*case[:3]).data, jax.random.key(0)))
    assert jax.export.export(compiled(step).jitted, platforms=["cuda"])(arguments).platforms == ("cuda",)


@pytest.mark.slow
def test_nuts_on_the_whole_density_agrees(case, fit):
    other = ms.NetworkSAR(*case[:3]).sample(method="nuts", progress=False)
    for name in fit.posterior:
        (ours, error), (theirs, their_error) = (mean_and_error(one.posterior[name]) for one in (fit, other))
        assert_within_error(ours, theirs, np.hypot(error, their_error), level=1e-3 / 5)
