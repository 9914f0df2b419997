import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.kernels import random
from macrosvar.kernels.shrinkage import NormalGamma
from macrosvar.kernels.statespace import kalman_filter
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.tvp_gvar import sampler
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, mean_and_error

DATES = 4
FREE = np.array([[True, True], [True, False]])


def equations(learned):
    """Two simulated equations, the second with an unused slot, under proper priors and with a large floor."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((DATES, *FREE.shape)) * FREE
    priors = [sampler.Known(FREE, np.full(FREE.shape, variance)) for variance in (2.0, 0.3)]
    if learned:
        common = {"shared": (0,), "global_shape": 4.0, "global_rate": 2.0, "shape_rate": 2.0}
        priors = [NormalGamma(FREE, scale=s, prefix=p, **common) for s, p in ((1.0, "initial_"), (0.5, "drift_"))]
        held = np.array([[True, False], [False, False]])
        priors[1] = sampler.PartlyKnown(priors[1]._replace(free=FREE & ~held), held, np.full(FREE.shape, 0.2))
    priors[0] = priors[0]._replace(mean=np.array([[0.8, -0.5], [0.0, 0.0]]))
    volatility = VolatilityPrior(-0.5, 1.0, 5.0, 1.5, 0.5)
    y = rng.standard_normal((DATES, 2))
    return sampler.Equations(y, x, x.transpose(2, 0, 1), np.array([0.3, 0.0]), *priors, volatility)


def from_prior(key, data):
    keys = jax.random.split(key, 6)
    position = data.initial_prior.sample(keys[0]) | data.drift_prior.sample(keys[1])
    for own, name, prior in ((keys[2], "initial", data.initial_prior), (keys[3], "drift", data.drift_prior)):
        mean, variance = prior.moments(position)
        position[name] = FREE * (mean + jnp.sqrt(variance) * random.normal(own, FREE.shape))
    position["walk"] = random.normal(keys[4], data.x.shape).cumsum(axis=0)
    return position | data.volatility_prior.sample(keys[5], DATES, 2)._asdict()


def joint(data):
    def simulate(key, position):
        mean = (data.x * (position["initial"] + position["drift"] * position["walk"])).sum(axis=1)
        return data._replace(
            y=mean + jnp.sqrt(jnp.exp(position["log_variance"]) + data.floor) * random.normal(key, mean.shape)
        )

    def statistics(position, drawn):
        errors = (drawn.y - sampler.fitted(position, drawn)) ** 2 / sampler.error_variance(position, drawn)
        steps = (jnp.diff(position["walk"], axis=0, prepend=0) ** 2).sum(axis=0)
        return position | {"errors": errors.sum(axis=0), "steps": steps, "paths": sampler.coefficients(position)}

    return ms.inference.check_joint(lambda key: from_prior(key, data), simulate, sampler.sweep, statistics=statistics)


def test_the_sweep_keeps_the_joint_distribution():
    assert joint(equations(learned=False))


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution_with_learned_shrinkage():
    assert joint(equations(learned=True))


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution_a_piece_at_a_time(monkeypatch):
    monkeypatch.setattr(sampler, "_PIECE", 1)
    assert joint(equations(learned=True))


@pytest.mark.slow
def test_the_joint_check_finds_the_misprinted_gig_argument(monkeypatch):
    right = sampler.variance_ratio
    monkeypatch.setattr(sampler, "variance_ratio", lambda *given: right(*given)._replace(psi=right(*given).psi / 2))
    assert not joint(equations(learned=False))


def test_blocks_are_conditionals_of_the_density(x64):
    data = equations(learned=True)
    position = compiled(sampler.start)(jax.random.key(0), data)
    position["drift"] *= 100
    rng = np.random.default_rng(1)
    density = compiled(lambda changes: log_density(sampler.density, (data,), {}, position | changes)[0])
    given = {name: position[name] for name in ("initial", "drift", "walk")}

    regression, gaps = compiled(sampler.regression)(position, data), []
    for _ in range(5):
        initial, drift = rng.standard_normal((2, *FREE.shape)) * FREE
        conditional = regression.log_prob(np.concatenate([initial, drift]).T).sum()
        gaps.append(conditional - density(given | {"initial": initial, "drift": drift}))
    assert np.ptp(gaps) < 1e-8

    # The centred step holds drift * walk still. From (drift, walk) to (ratio, paths), the Jacobian is ratio^(-(T+1)/2).
    steps = np.diff(position["walk"], axis=0, prepend=0)
    centred, gaps = sampler.variance_ratio(position, (steps**2).sum(axis=0), data), []
    for _ in range(5):
        ratio = np.where(FREE, rng.uniform(0.3, 3, FREE.shape), 1)
        moved = {"drift": position["drift"] * ratio**0.5, "walk": position["walk"] / ratio**0.5}
        gaps.append(centred.log_prob(ratio).sum() - density(given | moved) + (DATES + 1) / 2 * np.log(ratio).sum())
    assert np.ptp(gaps) < 1e-8


def test_the_state_space_is_the_density_with_the_paths_integrated_out(x64):
    """The density is quadratic in the initial states and the walks, so Laplace's method is exact."""
    data = equations(learned=False)
    position = compiled(sampler.start)(jax.random.key(0), data)

    @compiled
    def gap(drift):
        def density(flat):
            states = flat.reshape(DATES + 1, *FREE.shape)
            changes = {"drift": drift, "initial": states[0], "walk": states[1:]}
            return log_density(sampler.density, (data,), {}, position | changes)[0]

        zero = jnp.zeros((DATES + 1) * FREE.size)
        slope, precision = jax.grad(density)(zero), -jax.hessian(density)(zero)
        integral = density(zero) + (slope @ jnp.linalg.solve(precision, slope) - jnp.linalg.slogdet(precision)[1]) / 2
        likelihood = kalman_filter(sampler.state_space(position | {"drift": drift}, data), data.y).log_likelihood.sum()
        return integral - likelihood + (drift**2).sum() / 0.6

    assert np.ptp([gap(drift * FREE) for drift in np.random.default_rng(2).standard_normal((4, *FREE.shape))]) < 1e-8


DRIFT_PRIORS = {
    "default": None,
    "released": ms.LearnedDrift(
        drift_scale=0.01, shape=None, persistence=0, constant_drift=None, error_correction=False, drift_confidence=None
    ),
}


@pytest.fixture(scope="module")
def recovered(request):
    """Forty unrelated simulated countries: y follows its lag with a constant 0.5, and two outside series.

    The coefficient of one is a random walk, and that of the other is constant.
    """
    countries, dates, rng = 40, 200, np.random.default_rng(0)
    index = pd.period_range("1970Q1", periods=dates + 1, freq="Q")
    outside = pd.DataFrame(rng.standard_normal((dates + 1, 2)), index, ["moving", "still"])
    moving = 1 + 0.08 * rng.standard_normal((dates + 1, countries)).cumsum(axis=0)
    h, y = np.zeros((2, dates + 1, countries))
    for t in range(1, dates + 1):
        h[t] = 0.95 * h[t - 1] + 0.25 * rng.standard_normal(countries)
        noise = 0.5 * np.exp(h[t] / 2) * rng.standard_normal(countries)
        y[t] = 3 + 0.5 * y[t - 1] + moving[t] * outside.iloc[t, 0] - outside.iloc[t, 1] + noise
    names = [f"C{i}" for i in range(countries)]
    panel = ms.Panel({name: pd.DataFrame({"y": y[:, i]}, index) for i, name in enumerate(names)}, simulated=True)
    weights = pd.DataFrame((1 - np.eye(countries)) / (countries - 1), names, names)
    model = ms.TVPGVAR(panel, weights, foreign=[], exogenous=outside, prior=DRIFT_PRIORS[request.param])
    return model.sample(400, 600, 1, thin=3, progress=False), moving, h


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
@pytest.mark.parametrize("recovered", DRIFT_PRIORS, indirect=True)
def test_drifting_and_constant_coefficients_are_recovered_with_honest_coverage(recovered):
    """Countries are independent, so their spread gives the error of each coverage rate."""
    (fit, moving, h), countries = recovered, 40

    def coverage(draws, truth):
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        by_country = ((lower < truth) & (truth < upper)).mean(axis=0)
        return by_country.mean(), by_country.std(ddof=1) / np.sqrt(countries)

    paths = fit["coefficients"].draws
    for draws, truth in (
        (paths.sel(regressor="moving"), moving[1:]),
        (fit.volatility().draws, 0.5 * np.exp(h[1:] / 2)),
    ):
        rate, error = coverage(draws, truth)
        print(f"coverage {rate:.3f} ({error:.3f})")
        assert_within_error(rate, 0.9, error, dof=countries - 1)
    for regressor, truth in (("still", -1.0), ("y(-1)", 0.5), ("constant", 3.0)):
        rate, error = coverage(paths.sel(regressor=regressor), truth)
        print(f"{regressor} coverage {rate:.3f} ({error:.3f})")
        assert rate > 0.9 - 3 * error  # a model that allows drift may cover a constant too often, but not too seldom

    drift = fit["drift_sd"].draws.median("draw")
    found = drift.sel(regressor="moving").to_numpy()
    print(f"drift sd {found.mean():.4f}; constant {float(drift.sel(regressor='still').mean()):.4f}")
    assert drift.sel(regressor="still").mean() < 0.1 * 0.08
    misses = paths.sel(regressor="moving").median("draw").to_numpy() - moving[1:]
    assert (misses**2).mean() < moving[1:].var(axis=0).mean() / 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
@pytest.mark.parametrize("recovered", DRIFT_PRIORS, indirect=True)
def test_the_size_of_the_drift_is_recovered(recovered, request):
    if request.node.callspec.params["recovered"] == "default":
        request.applymarker(pytest.mark.xfail(strict=True, reason="a known limit: it shrinks a large drift's sd"))
    found = recovered[0]["drift_sd"].draws.median("draw").sel(regressor="moving").to_numpy()
    assert_within_error(found.mean(), 0.08, found.std(ddof=1) / np.sqrt(len(found)), dof=len(found) - 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
def test_without_drift_or_changing_volatility_it_is_least_squares():
    from statsmodels.tsa.api import VAR

    from tests.helpers import simulated_var

    table = simulated_var()
    prior = ms.FixedDrift(1e-16, initial_variance=1e4, sigma_scale=1e-6, mu_sd=10.0, volatility_floor=0.0)
    fit = ms.TVPGVAR(table, lags=2, prior=prior).sample(1500, 200, 1, progress=False)
    lags = fit._systems.map(reduced_lags)
    mean, error = mean_and_error(lags[None])
    assert_within_error(mean, VAR(table.to_numpy()).fit(2).coefs, error)


def reduced_lags(system):
    return jax.vmap(system.solver())(system.lags)
