"""The SVAR's samplers against the density, the prior and outside numbers, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from statsmodels.tsa.api import VAR

import macrosvar as ms
from macrosvar.inference import check_block, check_joint, exact, gibbs
from macrosvar.kernels import InverseWishart, random
from macrosvar.models.svar import conjugate, independent
from tests.helpers import assert_within_error, mean_and_error, simulated_var

DATA = simulated_var()
SCALES = {"a": 1.0, "b": 2.0, "c": 0.5}


def position_of(model):
    free = np.random.default_rng(0).normal(size=model.data.mask.sum()) / 5
    return {"free": free, "covariance": np.eye(3) + 0.3}


@pytest.mark.parametrize(
    ("name", "law"),
    [("free", independent.coefficients_given_covariance), ("covariance", independent.covariance_given_coefficients)],
)
def test_gibbs_blocks_are_the_conditionals_of_the_density(name, law):
    model = ms.SVAR(DATA, 2, foreign_block=["a"], trend=True, prior=ms.Minnesota(0.3, 0.5, 2))
    assert check_block(model.density, model.data, position_of(model), name, lambda p: law(model.data, p))


@pytest.mark.parametrize("foreign", [None, ["a", "b"]])
@pytest.mark.parametrize("prior", [ms.ConjugateMinnesota(), ms.Flat()])
def test_exact_draws_come_from_the_density(x64, prior, foreign):
    data = ms.SVAR(DATA, 2, foreign_block=foreign, prior=prior).data

    def gap(key):
        laws = conjugate.posteriors(data)
        parts = [law.sample(own) for law, own in zip(laws, jax.random.split(key), strict=False)]
        own = sum(law.log_prob(b, root @ root.T) for law, (b, root) in zip(laws, parts, strict=True))
        position = conjugate.joined(data, parts)
        # From (Σ11, Γ, Σ22.1) to Σ the Jacobian is |Σ11| to the number of domestic series, here one.
        jacobian = jnp.linalg.slogdet(position["covariance"][: data.foreign, : data.foreign])[1] if foreign else 0
        return own - jacobian - log_density(ms.SVAR.density, (data,), {}, position)[0]

    assert np.ptp(np.asarray(jax.jit(jax.vmap(gap))(jax.random.split(jax.random.key(0), 6)))) < 1e-8


def joint_check(prior, sweep):
    """Eight dates simulated from the VAR itself, from fixed first values."""
    template = ms.SVAR(DATA[1:10], 1, foreign_block=["a"], prior=prior).data
    law = template.prior

    def draw_prior(key):
        first, second = jax.random.split(key)
        root, noise = InverseWishart(law.dof, law.root).sample_root(first), random.normal(second, law.mean.shape)
        if isinstance(prior, ms.ConjugateMinnesota):  # a lower root, so this conditions on the foreign zeros
            noise = root @ (noise * template.mask)
        return {"free": template.free(law.mean + law.sd * noise), "covariance": root @ root.T}

    def simulate(key, position):
        def step(last, error):
            x = jnp.append(last, 1.0)
            y = template.coefficients(position["free"]) @ x + error
            return y, (y, x)

        errors = random.normal(key, (8, 3)) @ jnp.linalg.cholesky(position["covariance"]).T
        y, x = jax.lax.scan(step, jnp.ones(3), errors)[1]
        return template._replace(y=y, x=x)

    def statistics(position, data):
        return position | {"density": log_density(ms.SVAR.density, (data,), {}, position)[0]}

    return check_joint(draw_prior, simulate, sweep, statistics=statistics)


MINNESOTA = ms.Minnesota(0.3, persistence=0.5, scales=SCALES)


@pytest.mark.parametrize("prior", [MINNESOTA, ms.ConjugateMinnesota(0.3, 1, 1, SCALES, persistence=0.5)])
def test_the_sweep_keeps_the_joint_distribution(prior):
    check = joint_check(prior, ms.SVAR.sweep)
    assert check, check


def test_one_degree_of_freedom_too_many_fails_the_joint_test():
    def sweep(data):
        wrong = data._replace(prior=data.prior._replace(dof=data.prior.dof + 1))
        return gibbs(
            coefficients=exact("free", lambda p: independent.coefficients_given_covariance(data, p)),
            covariance=exact("covariance", lambda p: independent.covariance_given_coefficients(wrong, p)),
        )

    assert not joint_check(MINNESOTA, sweep)


def test_nuts_on_the_density_agrees_with_gibbs():
    model = ms.SVAR(DATA + 400, 1, foreign_block=["a"])
    fits = [model.sample(1000, 300, 2, method=method, progress=False) for method in ("gibbs", "nuts")]
    assert fits[1].sample_stats["nuts_diverging"].sum() == 0
    for name in ("coefficients", "covariance"):
        (first, first_error), (second, second_error) = (mean_and_error(fit.posterior[name]) for fit in fits)
        assert_within_error(first, second, np.hypot(first_error, second_error))


def test_flat_prior_against_statsmodels():
    extra = pd.DataFrame({"oil": np.random.default_rng(5).normal(size=len(DATA))}, DATA.index)
    fit = ms.SVAR(DATA, 2, trend=True, exogenous=extra, prior=ms.Flat()).sample(5000, progress=False)
    ols = VAR(DATA, exog=extra).fit(2, trend="ct")
    order = [*range(3, 9), 0, 1, 2]
    expected = ols.params.to_numpy()[order].T
    expected[:, 6] += 2 * expected[:, 7]  # statsmodels' trend also counts the two first dates
    draws = fit["coefficients"].draws
    assert_within_error(draws.mean("draw"), expected, draws.std("draw") / np.sqrt(len(draws)))
    inflation = ols.df_resid / (ols.df_resid - 4)  # the mean of an inverse Wishart with three series
    squares = ((draws - expected) ** 2)[:, :, :6]
    error = squares.std("draw") / np.sqrt(len(draws))
    assert_within_error(squares.mean("draw"), inflation * ols.stderr.to_numpy()[3:].T ** 2, error)

    at_ols = fit.posterior.isel(chain=[0], draw=[0]).copy(deep=True)
    at_ols["coefficients"][:], at_ols["covariance"][:] = expected, ols.sigma_u.to_numpy()
    shocks = ms.Fit(at_ols, structure=fit.structure).identify(ms.Cholesky())
    np.testing.assert_allclose(shocks.irf(12).draws[0], ols.irf(12).orth_irfs, atol=1e-12)
    np.testing.assert_allclose(shocks.fevd(12).draws[0], ols.fevd(13).decomp.swapaxes(0, 1), atol=1e-12)
    whitened = np.linalg.solve(np.linalg.cholesky(ols.sigma_u), ols.resid.T).T
    np.testing.assert_allclose(shocks.series().draws[0], whitened, atol=1e-10)


@pytest.mark.parametrize("prior", [ms.Minnesota(), ms.ConjugateMinnesota(), ms.Flat()])
def test_rescaling_changes_only_the_scale_and_reordering_only_the_order(prior):
    def responses(data):
        fit = ms.SVAR(data, 2, foreign_block=["a"], trend=True, prior=prior).sample(progress=False)
        assert (fit["coefficients"].sel(equation="a", regressor=["b(-1)", "c(-2)"]).draws == 0).all()
        return fit.identify(ms.Cholesky(["a", "b", "c"])).irf(6).sel(response=["a", "b", "c"]).draws.to_numpy()

    base, units = responses(DATA), np.array([1e4, 1.0, 1e-5])
    np.testing.assert_allclose(responses(DATA * units) / units[:, None], base, atol=1e-8)
    (first, first_error), (second, second_error) = (
        mean_and_error(values.reshape(4, 1000, -1)) for values in (base, responses(DATA[["c", "a", "b"]]))
    )
    assert_within_error(first, second, np.hypot(first_error, second_error))


def test_independent_draws_do_not_depend_on_how_many_are_asked_for():
    model = ms.SVAR(DATA, 2, foreign_block=["a"], trend=True, prior=ms.Flat())
    few, many = (model.sample(draws, progress=False).posterior["covariance"] for draws in (10, 2500))
    np.testing.assert_array_equal(few, many[:, :10])
    assert len(np.unique(many[..., 0, 0])) == 10_000


def test_the_minnesota_prior_is_the_papers():
    prior = ms.SVAR(DATA, 2, prior=ms.Minnesota(0.2, 0.5, 2, 10, scales=SCALES, covariance_scale="identity")).data.prior
    assert prior.sd[1, 4] == pytest.approx(0.2 / 2**2)
    assert prior.sd[1, 5] == pytest.approx(np.sqrt(2 / 0.5) * 0.2 * 0.5 / 2**2)
    assert prior.sd[1, 6] == pytest.approx(np.sqrt(2) * 0.2 * 10)
    assert (prior.root == np.eye(3)).all()
    assert prior.dof == 4


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"lags": 0}, "lags must be"),
        (DATA[:8], {"lags": 4}, "at least 11 dates"),
        (DATA[:14], {"lags": 3, "prior": ms.Flat()}, "flat prior"),
        (DATA, {"foreign_block": ["A"]}, "Did you mean 'a'"),
        (DATA, {"foreign_block": list("abc")}, "every series"),
        (DATA, {"prior": "minnesota"}, "prior is"),
        (DATA, {"trend": "ct"}, "True or False"),
        (DATA, {"prior": ms.ConjugateMinnesota(scales={"a": 1})}, "no value for 'b', 'c'"),
        (DATA, {"exogenous": DATA["a"].rename("oil")[:-5]}, "lack 2018Q4"),
        (DATA, {"exogenous": DATA["a"]}, "both in data and in exogenous"),
        (DATA.assign(t=np.arange(120.0)), {}, "'t' follows exactly"),
        (DATA.assign(t=np.arange(120.0)), {"exogenous": ["t"], "trend": True}, "'t' is collinear"),
        (DATA.assign(b=DATA["b"].mask(DATA.index == "2000Q1")), {}, "'b' is missing at 2000Q1"),
    ],
)
def test_bad_input_is_refused_before_sampling(data, arguments, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        ms.SVAR(data, **{"lags": 1} | arguments)
