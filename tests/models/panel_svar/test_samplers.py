"""The samplers: the joint-distribution test, agreement, recovery and outside numbers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import macrosvar as ms
from macrosvar.inference.composition import gibbs
from macrosvar.kernels import random
from macrosvar.models.panel_svar import StructuralEquations, StructuralMinnesota, loadings, metropolis, modes, posterior
from macrosvar.models.panel_svar.regressions import regressions, restriction_matrices
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import freeze
from macrosvar.studies import comovement
from tests.helpers import assert_within_error, batch_error, mean_and_error, z_limit
from tests.models.panel_svar.systems import LOADINGS, TRUTH, build, small_panel


def _geweke(sweep, plant=lambda data: data, replications=3000):
    """Four countries and six dates. The state is what the samplers keep; the rest is redrawn given the data."""
    equations = StructuralEquations(
        {"supply": "q = alpha * p", "demand": "q = beta * p + 0.2 * foreign(q)"},
        {"alpha": dist.LogNormal(0.0, 0.5), "beta": dist.TruncatedNormal(-1.0, 0.5, high=0.0)},
    )
    fixed = StructuralMinnesota(0.2, constant=2, persistence=0.3, shape=4, loading_variance=1, scales={"q": 1, "p": 2})
    base = build(small_panel(7)[0], equations=equations, prior=fixed).data
    restriction, given = restriction_matrices(base.weights, 2), base.prior

    def prior(key):
        keys = jax.random.split(key, 3)
        values = jnp.stack([law.sample(own, (4,)) for law, own in zip(base.priors, keys[:2], strict=True)])
        free = jnp.log((values - base.marginals.origin) / base.marginals.width)
        return {"free": free, "global_shocks": random.normal(keys[2], (6, 1))}

    def simulate(key, position):
        keys, a = jax.random.split(key, 4), base.at(base.marginals.constrain(position["free"])[0])
        rate = 4 * jnp.einsum("cjk,ckl,cjl->cj", a.rows, given.covariance, a.rows)
        sd = jnp.sqrt(rate / random.gamma(keys[0], jnp.full((4, 2), 4.0)))
        b = a.rows @ given.mean.mT + sd[..., None] * given.sd[:, None] * random.normal(keys[1], (4, 2, 5))
        loadings = sd * random.normal(keys[2], (4, 1)) * np.array([1, 0])
        shocks = sd * random.normal(keys[3], (6, 4, 2)) + position["global_shocks"][:, None] * loadings
        inverse = jnp.linalg.inv(a.matrix)

        def step(previous, shock):
            x = jnp.concatenate([previous, jnp.ones((4, 1))], axis=1)
            current = restriction @ (inverse @ ((b * x[:, None]).sum(axis=2) + shock).ravel())
            return current, (current, x)

        current, x = (path.swapaxes(0, 1) for path in lax.scan(step, jnp.zeros((4, 4)), shocks)[1])
        return plant(base._replace(regressions=regressions(current, x, given, base.layout, np.ones(6))))

    def statistics(position, data):
        rows = data.at(data.marginals.constrain(position["free"])[0]).rows
        fitted = posterior.conditional(data, rows, posterior.project(data, position["global_shocks"]))
        return {
            "free": position["free"],
            "size": jnp.sum(position["global_shocks"] ** 2),
            "rate": jnp.log(fitted.rate / fitted.prior_rate).sum(axis=0),
            "loading": jnp.sum(fitted.loading**2 / fitted.rate[:, :1]),
        }

    return ms.inference.check_joint(prior, simulate, sweep, statistics=statistics, replications=replications, sweeps=6)


def _doubled_rate(data):
    squares = data.regressions.squares * np.array([1, 2]).reshape(2, 1, 1, 1, 1)
    return data._replace(regressions=data.regressions._replace(squares=squares))


def test_metropolis_keeps_the_joint_distribution():
    assert _geweke(metropolis.sweep)


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [loadings.sweep, posterior.sweep], ids=["hmc", "nuts"])
def test_the_hamiltonian_samplers_keep_the_joint_distribution(sweep):
    assert _geweke(sweep, replications=3000 if sweep is loadings.sweep else 1500)


@pytest.mark.slow
def test_a_planted_error_fails_the_joint_test():
    assert not _geweke(metropolis.sweep, _doubled_rate, replications=500)


@pytest.mark.slow
def test_a_planted_error_in_the_marginal_fails_the_joint_test(monkeypatch):
    """It leaves out the lag coefficients' part of the errors."""
    right = loadings.columns
    monkeypatch.setattr(loadings, "columns", lambda bases, distances: right(bases, None))
    assert not _geweke(loadings.sweep)


def _jumps_alone(jacobian=True):
    """Jumps between three made-up modes that overlap, differ in shape and volume, and point the loadings apart."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(3, 4, 4)) * [0.1, 0.1, 0.3, 0.1]
    sds = np.tile([0.4, 0.45, 0.7, 0.45], 4)[:, None] * np.array([0.9, 1, 1.1])[:, None, None]
    roots = sds * (np.eye(16) + 0.03 * rng.normal(size=(3, 16, 16)))
    arrays = centres, roots, np.linalg.inv(roots), jacobian * np.linalg.slogdet(roots)[1], np.log([0.5, 0.2, 0.3])

    def sweep(data):
        made = modes.Modes(*map(jnp.asarray, arrays))
        return gibbs(jumps=lambda key, position: modes.jump(key, data, modes.hats(data), made, position)[0])

    return sweep


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [True, False], ids=["right", "planted"])
def test_jumps_keep_the_joint_distribution_only_with_their_jacobian(jacobian):
    assert bool(_geweke(_jumps_alone(jacobian), replications=20_000)) == jacobian


def test_known_parameters_and_global_shocks_are_recovered(simulated, fit):
    truths = TRUTH | {"loadings": LOADINGS[:, None], "variances": np.ones(8)}
    for name, truth in truths.items():
        draws = fit[name].draws.to_numpy()
        assert (np.abs(draws.mean(axis=0) - truth) / draws.std(axis=0)).max() < z_limit(24), name
    # Four loadings of this size give a signal share of 5.5/6.5 if all else is known.
    common = simulated[1].common[1:]
    assert np.corrcoef(fit["global_shocks"].draws.mean("draw")[:, 0], common)[0, 1] > 0.85
    assert fit.sample_stats["nuts_diverging"].sum() == 0


@pytest.mark.slow
def test_both_samplers_agree(simulated, fit):
    other = simulated[0].sample(1000, 2000, thin=6, method="metropolis", progress=False)
    for name in ("alpha", "beta", "share", "loadings", "variances", "lag_coefficients"):
        centre = fit.posterior[name].mean(["chain", "draw"])
        for power in (1, 2):
            ours, theirs = (
                mean_and_error(abs(f.posterior[name] - centre) if power == 2 else f.posterior[name])
                for f in (fit, other)
            )
            assert_within_error(ours[0], theirs[0], np.hypot(ours[1], theirs[1]), level=1e-4)
    assert 0.15 < other.sample_stats["metropolis_acceptance"].mean() < 0.35


def test_prior_draws_match_importance_sampling(simulated):
    """The weights are the belief about the impact, and the lag prior's conflict with the Minnesota mean."""
    model, rng, count = simulated[0], np.random.default_rng(0), 40_000
    prior = model.sample_prior(1500, progress=False)
    t = stats.t(5, 1, 0.3)
    alpha, minus_beta = t.ppf(rng.uniform(t.cdf(0), 1, (2, count, 4)))
    share = rng.beta(3, 4, (count, 4))
    with ms.float64():
        values = np.stack([alpha, -minus_beta, share], axis=1)
        rows, matrices = compiled(lambda d, v: jax.vmap(lambda x: (d.at(x).rows, d.at(x).matrix))(v))(
            model.data, values
        )
    impact = np.linalg.inv(matrices).diagonal(axis1=1, axis2=2)[:, ::2]
    given, demand = model.data.prior, np.asarray(rows)[:, :, 1, :4]
    rate = 2 * np.einsum("nck,ckl,ncl->nc", demand, given.covariance, demand)
    conflict = (share - 0.75) ** 2 / (0.5 + given.sd[:, 0] ** 2)
    weights = stats.t(3, 0.5, 0.5).pdf(impact) * stats.norm.cdf(4 * impact) * (rate / (rate + conflict / 2)) ** 2
    weights = weights.prod(axis=1)[:, None] / weights.prod(axis=1).sum()

    responses = prior.identify().irf(0, size="unit").draws.to_numpy()[:, 0].diagonal(axis1=1, axis2=2)[:, ::2]
    for ours, theirs in ((prior["alpha"].draws, alpha), (prior["share"].draws, share), (responses, impact)):
        mean, error = mean_and_error(np.asarray(ours).reshape(4, -1, 4))
        expected = (weights * theirs).sum(axis=0)
        assert_within_error(mean, expected, np.hypot(error, np.linalg.norm(weights * (theirs - expected), axis=0)))
    np.testing.assert_allclose(prior.savage_dickey()["log_bayes_factor"], 0, atol=1e-10)
    assert "prior only" in repr(prior)


@pytest.mark.parametrize("method", ["nuts", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_labour_market_elasticities_match_quadrature(shared, method):
    data = ms.read_table(shared / "data" / "panel_svar" / "us_labour_market.csv")
    equations = StructuralEquations(
        {"demand": "employment = beta * wage", "supply": "employment = alpha * wage"},
        {
            "beta": dist.TruncatedDistribution(dist.StudentT(3, -0.6, 0.6), high=0),
            "alpha": dist.TruncatedDistribution(dist.StudentT(3, 0.6, 0.6), low=0),
        },
        {"supply": {"lags(wage) = -alpha": 0.1}},
    )
    model = ms.BHSVAR(data - data.mean(), equations, 8, prior=StructuralMinnesota(0.2, persistence=1))
    fit = model.sample(10_000, 1000, thin=1 if method == "nuts" else 5, method=method, progress=False)
    exact = pd.read_csv(shared / "reference" / "BHSBVAR" / "elasticities_quadrature.csv", index_col=0)
    levels = [0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975]

    def statistic(draws, axis=0):
        return np.append(draws.mean(), np.quantile(draws, levels))

    for name, row in (("beta", "demand_elasticity"), ("alpha", "supply_elasticity")):
        draws = fit[name].draws.to_numpy()
        assert_within_error(statistic(draws), exact.loc[row], batch_error(draws, statistic), dof=39)
    unit = fit.identify(draws=len(draws)).irf(0, size="unit").sel(response="wage", shock="demand", horizon=0)
    np.testing.assert_allclose(unit.draws, 1 / (fit["alpha"].draws - fit["beta"].draws), rtol=1e-8)
    assert len(fit.plot_priors().axes) == 2


@pytest.mark.slow
def test_savage_dickey_is_the_ratio_of_marginal_likelihoods():
    """On few dates, the likelihood with a global shock can be averaged over the shock's prior."""
    panel, prior = small_panel(10, seed=1)[0], StructuralMinnesota(0.3, loading_variance=0.3)
    model, null = build(panel, prior=prior), build(panel, prior=prior, global_shocks=0)
    fit = model.sample(5000, progress=False)
    draws = null.sample(5000, progress=False)
    y = model.data.regressions
    a = np.stack([draws["alpha"].draws * 0 + 1, -draws["alpha"].draws], axis=2)
    shocks, total = np.random.default_rng(0).standard_normal((len(a), 9)), 0
    for c in range(4):
        mean = y.regressors[c] @ model.data.prior.mean[c][:, :2]
        errors = a[:, c] @ (y.current[c, :, :2] - mean).T
        plain = np.eye(9) + y.regressors[c] * model.data.prior.sd[c] ** 2 @ y.regressors[c].T
        rate = 2 * np.einsum("nk,kl,nl->n", a[:, c], model.data.prior.covariance[c, :2, :2], a[:, c])
        for sign, spread in ((1, plain + 0.3 * shocks[:, None] * shocks[:, :, None]), (-1, plain)):
            squares = (errors * np.linalg.solve(spread, errors[..., None])[..., 0]).sum(axis=1)
            total += sign * (-np.linalg.slogdet(spread)[1] / 2 - (2 + 4.5) * np.log(rate + squares / 2))
    direct, error = mean_and_error(np.exp(total).reshape(4, -1))
    inverse = np.exp(fit.posterior["log_null_ratio"].sum(["country", "shock"])).to_numpy()
    relative = np.hypot(error / direct, batch_error(inverse.ravel(), np.mean) / inverse.mean())
    assert_within_error(fit.savage_dickey().loc["all", "log_bayes_factor"], np.log(direct), relative)
    assert abs(np.log(direct)) > 5 * relative


@pytest.mark.slow
def test_no_chain_is_trapped_on_the_seven_economies(shared, monkeypatch):
    """From the prior mode, one chain of these four stayed 99 log points down, with the euro area's slope near zero."""
    monkeypatch.setenv("MACROSVAR_DATA", str(shared / "data" / "upstream"))
    panel, weights = comovement.from_gvar()
    changes = dict(comovement.variations(comovement.Inputs(panel, weights, [])))["foreign inflation in the rule"]
    model = ms.PanelSVAR(panel.select(series=comovement.SERIES), weights, **changes)
    fit = model.sample(200, 250, progress=False)
    slope = fit.posterior["alpha_pi"].sel(country="EA")
    assert np.ptp(slope.mean("draw").to_numpy()) < slope.std("draw").min()
    assert fit.sample_stats["nuts_diverging"].mean() < 0.01


@pytest.mark.slow
def test_every_chain_passes_between_the_two_exchange_rate_factors(shared, monkeypatch):
    """One sets the euro against the dollar, and the other moves Australia with Canada and hardly the euro."""
    monkeypatch.setenv("MACROSVAR_DATA", str(shared / "data" / "upstream"))
    panel, weights = comovement.from_gvar()
    fit = ms.PanelSVAR(panel.select(series=comovement.SERIES), weights, global_shocks=4).sample(
        600, 200, chains=2, progress=False
    )
    sizes = abs(fit.posterior["loadings"].sel(shock="exchange"))
    second = (sizes.sel(country="AU") > 3 * sizes.sel(country="EA")).to_numpy()
    assert (np.diff(second).sum(axis=1) >= 4).all()  # 14 or more are expected, and 0.06 from trajectories alone


@pytest.mark.parametrize("sweep", [loadings.sweep, posterior.sweep, metropolis.sweep])
def test_sweeps_lower_for_cuda(simulated, sweep, x64):
    def step(key, data):
        algorithm = sweep(data)
        return algorithm.step(key, algorithm.init(posterior.initial(key, data), None))[0].position

    arguments = freeze((jax.random.key(0), simulated[0].data))
    assert jax.export.export(compiled(step).jitted, platforms=["cuda"])(arguments).platforms == ("cuda",)


def test_a_second_data_set_has_the_same_program(simulated):
    other = build(small_panel(seed=1)[0], prior=replace(simulated[0].prior, tightness=0.5))
    assert jax.tree.structure(freeze(other.data)) == jax.tree.structure(freeze(simulated[0].data))
