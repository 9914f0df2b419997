"""Models from a density alone, swapped blocks, own priors, and draws to and from NumPyro, on simulated data."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import stats

import macrosvar as ms
from macrosvar.inference import automatic, check_model, conditional, exact, random_walk
from macrosvar.kernels import Horseshoe, InverseWishart
from macrosvar.runtime.compiling import on_device
from tests.helpers import assert_within_error, mean_and_error, simulated_var

DATA = simulated_var(60)
QUICK = {"chains": 2, "progress": False}


class Mean(ms.Model):
    def __init__(self, y):
        self.data = {"y": np.asarray(y, float)}

    @staticmethod
    def density(data):
        mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
        numpyro.deterministic("double", 2 * mean)
        numpyro.sample("y", dist.Normal(mean).expand(data["y"].shape), obs=data["y"])


class Diagonal(ms.VARModel):
    @staticmethod
    def density(data):
        b = numpyro.sample("coefficients", dist.Normal().expand([3, 4]))
        variances = numpyro.sample("variances", dist.InverseGamma(3.0, 2.0).expand([3]))
        numpyro.deterministic("covariance", jnp.diag(variances))
        numpyro.sample("y", dist.Normal(data["x"] @ b.T, variances**0.5), obs=data["y"])


@pytest.fixture(scope="module")
def svar():
    model = ms.SVAR(DATA, 1, foreign_block=["a"], prior=ms.ConjugateMinnesota())
    return model, model.sample(500, **QUICK)


def test_a_density_alone_samples_goes_on_and_exports(tmp_path):
    model = Mean([1.0, 2.0, 3.5])
    fit = model.sample(1000, 10, **QUICK, checkpoint=tmp_path / "run")
    assert stats.kstest(fit["mean"].draws, stats.norm(6.5 / 3.25, 3.25**-0.5).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(fit.posterior["double"], 2 * fit.posterior["mean"])
    np.testing.assert_array_equal(fit.to_arviz().observed_data["y"], [1.0, 2.0, 3.5])
    assert fit.extend(5, progress=False).posterior.sizes["draw"] == 1005
    other = model.with_blocks(mean=exact("mean", lambda position: dist.Normal(9.0)))
    with pytest.raises(ms.SpecificationError, match="other code"):
        other.sample(1000, 10, **QUICK, checkpoint=tmp_path / "run")
    assert stats.kstest(model.sample_prior(**QUICK)["double"].draws, stats.norm(0, 4).cdf).pvalue > 1e-3


def test_data_that_jax_has_used_in_single_precision_stay_double():
    values = np.full(3, 1 / 3)
    single = jax.make_jaxpr(lambda b: jnp.asarray(values) @ b)(np.ones(3))
    with ms.float64():
        np.testing.assert_array_equal(on_device(values), values)
    assert single.out_avals[0].dtype == np.float32


def test_what_would_go_wrong_is_named_before_sampling():
    class Unnamed(ms.VARModel):
        @staticmethod
        def density(data):
            numpyro.sample("coefficients", dist.Normal().expand([3, 4]))

    with pytest.raises(ms.SpecificationError, match="records no 'covariance'"):
        Unnamed(DATA, 1).sample()
    with pytest.raises(ms.SpecificationError, match=r"'coefficients' must have the shape \(3, 7\)"):
        Unnamed(DATA, 2).sample()
    with pytest.raises(ms.SpecificationError, match="'y' is not finite at any start"):
        Mean([1.0, np.inf, 2.0]).sample()


def test_a_swap_must_name_a_block_and_move_its_entries():
    model = ms.SVAR(DATA, 1)
    assert list(model.blocks) == ["coefficients", "covariance"]
    for blocks, message in (
        ({"covarience": lambda key, position: {}}, "Did you mean 'covariance'"),
        ({"covariance": lambda key, position: {}}, "No block would update 'covariance'"),
        ({"covariance": conditional(model.density, model.data)}, "cannot be a Target"),
    ):
        with pytest.raises(ms.SpecificationError, match=message):
            model.with_blocks(**blocks)


@pytest.mark.slow
def test_check_model_judges_a_swapped_block():
    def covariance(extra):
        def block(data):
            def law(position):
                u = jnp.concatenate([data.y - data.x @ position["coefficients"].T, data.prior.root.T])
                return InverseWishart(data.prior.dof + len(data.y) + extra, jnp.linalg.cholesky(u.T @ u))

            return exact("covariance", law)

        return block

    model = ms.SVAR(DATA[:8], 1, foreign_block=["a"], prior=ms.Minnesota(co_persistence=1.0))
    assert check_model(model.with_blocks(covariance=covariance(0)))
    assert not check_model(model.with_blocks(covariance=covariance(1)))
    assert check_model(
        model.with_blocks(coefficients=random_walk(conditional(model.density, model.data, "coefficients")))
    )


@pytest.mark.slow
def test_a_learned_prior_in_an_svar_passes_the_joint_test():
    model = ms.SVAR(DATA[:8], 1, foreign_block=["a"], prior=lambda c: Horseshoe(c.free, c.mean, 0.1 * c.scale))
    assert list(model.blocks) == ["coefficients", "shrinkage", "covariance"]
    assert check_model(model)
    assert model.sample(200, **QUICK).posterior["local_variance"].dims[2:] == ("equation", "regressor")


@pytest.mark.slow
def test_the_public_parts_and_a_derived_sweep_pass_the_joint_test():
    shrunk = ms.parts.Shrunk("mean", Horseshoe(np.ones(2, bool), scale=0.1))
    volatility = ms.parts.Volatilities(6, 2, ms.kernels.VolatilityPrior(mu_sd=1.0, phi_a=5.0, sigma_scale=0.5))

    class Parts(Mean):
        @staticmethod
        def density(data):
            numpyro.sample("y", dist.Normal(shrunk.sites(), jnp.exp(volatility.sites() / 2)), obs=data["y"])

        @staticmethod
        def sweep(data):
            errors = volatility.block(lambda position: data["y"] - position["mean"])
            return automatic(Parts.density, data, shrinkage=shrunk.block(), volatility=errors)

    model = Parts(np.ones((6, 2)))
    assert list(model.blocks) == ["mean", "shrinkage", "volatility"]
    assert check_model(model, replications=2000)


def test_an_own_prior_sees_the_coefficients_and_is_checked():
    def own(c):
        return dist.Normal(c.mean / 2, np.where(c.equation == "b", 3, 1) * c.scale / np.maximum(c.lag, 1))

    prior, sd = ms.SVAR(DATA, 2, prior=own).data.prior, Diagonal(DATA, 2).data["scales"]
    np.testing.assert_allclose(prior.sd[1, [2, 3, 6]], [3 * sd[1] / sd[2], 1.5 * sd[1] / sd[0], 300 * sd[1]])
    np.testing.assert_array_equal(prior.mean, np.eye(3, 7) / 2)
    assert (ms.SVAR(DATA, 1, prior=dist.Normal(0, 2)).data.prior.sd == 2).all()
    for bad, message in (
        (dist.Laplace(), "gave Laplace"),
        (dist.Normal(np.zeros(5)), r"shape \(5,\)"),
        (lambda c: dist.Normal(0, 1.0 * c.lag, validate_args=False), "constant in the equation of a"),
        (lambda c: Horseshoe(np.ones(3, bool)), "free=coefficients.free"),
        (ms.Minnesota, "prior is"),
    ):
        with pytest.raises(ms.SpecificationError, match=message):
            ms.SVAR(DATA, 1, prior=bad)


def test_the_prior_of_an_svar_is_drawn():
    model = ms.SVAR(DATA, 1, foreign_block=["a"], prior=ms.Minnesota(0.3, persistence=0.5))
    draws, prior = model.sample_prior(2000, **QUICK).posterior, model.data.prior
    assert (draws["coefficients"][:, :, 0, 1:3] == 0).all()
    assert stats.kstest(draws["coefficients"][:, :, 1, 1].data.ravel(), stats.norm(0.5, 0.3).cdf).pvalue > 1e-3
    variance = stats.invgamma(1, scale=prior.root[2, 2] ** 2 / 2)  # the margin of an inverse Wishart with n + 1
    assert stats.kstest(draws["covariance"][:, :, 2, 2].data.ravel(), variance.cdf).pvalue > 1e-3
    with pytest.raises(ms.SpecificationError, match="improper"):
        ms.SVAR(DATA, 1, prior=ms.Flat()).sample_prior()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ms.Minnesota, ms.ConjugateMinnesota])
def test_dummy_observations_are_part_of_the_prior(kind):
    def spread(**options):
        draws = ms.SVAR(DATA + 50, 2, prior=kind(**options)).sample_prior(**QUICK)["coefficients"].draws
        return stats.iqr(draws[:, 0, 0] + draws[:, 0, 3])

    assert spread(sum_of_coefficients=0.1) < spread() / 20


def test_a_fits_draws_go_back_into_the_density(x64, svar):
    model, fit = svar
    draws = {name: fit[name].draws.to_numpy() for name in fit.posterior}
    pointwise = jax.jit(lambda draws: log_likelihood(model.density, draws, model.data)["y"])(draws)
    b, sigma = draws["coefficients"][7], draws["covariance"][7]
    np.testing.assert_allclose(
        pointwise[7], stats.multivariate_normal(cov=sigma).logpdf(model.data.y - model.data.x @ b.T)
    )
    at = jax.jit(lambda position: log_density(model.density, (model.data,), {}, position)[0])
    assert at({"coefficients": b, "covariance": sigma}) == at({"free": b[model.data.mask], "covariance": sigma})
    predicted = Predictive(numpyro.handlers.uncondition(model.density), draws)(jax.random.key(0), model.data)["y"]
    errors = np.asarray(predicted - model.data.x @ draws["coefficients"].mT)
    distances = np.einsum("dti,dij,dtj->dt", errors, np.linalg.inv(draws["covariance"]), errors)
    assert stats.kstest(distances.ravel(), stats.chi2(3).cdf).pvalue > 1e-3


def test_arviz_gets_the_data_and_the_divergences_and_writes_them(tmp_path, svar):
    diverging = xr.zeros_like(svar[1].posterior["covariance"][..., 0, 0].reset_coords(drop=True))
    diverging[1, 3] = 0.1
    fit = ms.Fit(svar[1].posterior, diverging.to_dataset(name="tails_diverging"), structure=svar[1].structure)
    fit.to_arviz(log_likelihood=True).to_netcdf(str(tmp_path / "fit.nc"))
    read = arviz.from_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(read.observed_data["y"], DATA[1:])
    assert np.argwhere(read.sample_stats["diverging"].to_numpy()).tolist() == [[1, 3]]
    assert read.log_likelihood["date"].equals(read.observed_data["date"])


def test_fit_from_matches_labels_and_refuses_what_does_not_fit(svar):
    model, fit = svar
    shuffled = fit.posterior.isel(equation=[2, 0, 1], regressor=[3, 1, 0, 2]).transpose("regressor", "draw", ...)
    xr.testing.assert_equal(model.fit_from(shuffled).posterior, fit.posterior)
    xr.testing.assert_equal(model.fit_from(fit.to_arviz()).posterior, fit.posterior)
    flat = {name: fit[name].draws.to_numpy() for name in fit.posterior}
    assert dict(model.fit_from(flat).posterior.sizes)["draw"] == 1000
    for changed, message in (
        ({"coefficients": flat["coefficients"].mT}, "has the shape"),
        ({"covariance": np.linalg.cholesky(flat["covariance"])}, "not symmetric"),
        ({"coefficients": flat["coefficients"] + 1}, "where the model has zeros"),
        ({"coefficients": flat["coefficients"] * np.nan}, "not finite"),
    ):
        with pytest.raises(ms.DataError, match=message):
            model.fit_from(flat | changed)
    with pytest.raises(ms.SpecificationError, match="lack 'covariance'"):
        model.fit_from({"coefficients": flat["coefficients"]})


@pytest.mark.slow
def test_numpyros_draws_agree_with_the_derived_sweep_and_give_every_output(tmp_path):
    model = Diagonal(DATA, 1)
    chains = MCMC(NUTS(model.density), num_warmup=300, num_samples=2000, progress_bar=False)
    chains.run(jax.random.key(0), model.data)
    ours, theirs = model.sample(**QUICK), model.fit_from(chains)
    for name in ("coefficients", "covariance"):
        (a, a_error), (b, b_error) = (mean_and_error(fit.posterior[name]) for fit in (ours, theirs))
        assert_within_error(a, b, np.hypot(a_error, b_error))
    latent = model.fit_from({name: chains.get_samples()[name] for name in ("coefficients", "variances")})
    np.testing.assert_array_equal(latent.posterior["covariance"], theirs.posterior["covariance"])
    theirs.identify(ms.Cholesky()).save(tmp_path / "shocks.nc")
    assert ms.load(tmp_path / "shocks.nc").irf(2).draws.shape == (2000, 3, 3, 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", [list, pd.Series])
def test_data_that_are_no_arrays_are_named(kind):
    class Centred(Mean):
        @staticmethod
        def density(data):
            mean = numpyro.sample("mean", dist.Normal(data["centre"], 1.0))
            numpyro.sample("y", dist.Normal(mean), obs=data["y"])

    model = Centred([0.5, 1.5])
    model.data["centre"] = kind([1.0, 2.0])
    with pytest.raises(ms.SpecificationError, match=r"'centre' as a list or a pandas object.*np\.asarray"):
        model.sample(10, **QUICK)
