"""Likelihoods, marginal likelihoods, dummy priors, downweighting and residual checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import digamma

import macrosvar as ms
from macrosvar.models.svar.conjugate import posteriors
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, simulated_var


def test_the_pointwise_likelihood_and_dic(fit, known, least_squares):
    import arviz

    exact = stats.multivariate_normal(cov=least_squares.sigma_u).logpdf(least_squares.resid)
    np.testing.assert_allclose(known.log_likelihood()[0, 0], exact)
    assert known.dic()["effective_parameters"] == pytest.approx(0, abs=1e-6)
    # The mean deviance under Jeffreys' prior, from the Wishart's moments; the plug-in Σ is S / (dof - n - 1).
    dates, k, n = 78, 9, 3

    dof = dates - k
    log_ratio = n * np.log((dof - n - 1) / 2) - digamma((dof - np.arange(n)) / 2).sum()
    found = fit.dic()
    assert_within_error(found["effective_parameters"], dates * log_ratio + n * (k + n + 1), found["error"])
    loo = arviz.loo(fit.to_arviz(log_likelihood=True))
    assert -2 * (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) > found["mean_deviance"]


def test_residual_checks_match_statsmodels(known, least_squares):
    from statsmodels.stats.diagnostic import acorr_ljungbox

    np.testing.assert_allclose(
        known.residuals().draws[0], least_squares.resid / np.sqrt(np.diag(least_squares.sigma_u))
    )
    theirs = [acorr_ljungbox(series, lags=[6]).iloc[0] for series in least_squares.resid.T]
    np.testing.assert_allclose(known.residual_checks(6)[["ljung_box", "p_value"]], theirs)


def test_the_marginal_likelihood_is_the_product_of_student_predictives():
    data = simulated_var(20) + 5
    prior = ms.ConjugateMinnesota(sum_of_coefficients=0.7, co_persistence=2, scales={"a": 1, "b": 2, "c": 3})
    model = ms.SVAR(data, 2, prior=prior, downweight={"1992": 0.1, "1993Q2": 0})
    start, values = data.iloc[:2].mean().to_numpy(), data.to_numpy()
    rows = [(y, [*y, *y, 0], 1) for y in np.diag(start) / 0.7] + [(start / 2, np.array([*start, *start, 1]) / 2, 1)]
    weights = np.where(data.index.year == 1992, 0.1, data.index != "1993Q2")
    rows += [(values[t], [*values[t - 1], *values[t - 2], 1], weights[t]) for t in range(2, 20) if weights[t]]
    mean, spread, scale, dof, total = np.eye(7, 3), np.diag(model.data.prior.sd**2), np.diag([1.0, 2, 3]), 5, 0
    for i, (y, x, weight) in enumerate(rows):
        x = np.array(x)
        error, size, gain = y - x @ mean, 1 / weight + x @ spread @ x, spread @ x
        total += (i >= 4) * stats.multivariate_t(shape=scale * size / (dof - 2), df=dof - 2).logpdf(error)
        mean, spread = mean + np.outer(gain, error) / size, spread - np.outer(gain, gain) / size
        scale, dof = scale + np.outer(error, error) / size, dof + 1
    assert model.log_marginal_likelihood() == pytest.approx(total)


def test_with_a_foreign_block_it_is_likelihood_times_prior_over_posterior(x64):
    model = ms.SVAR(simulated_var(20), 1, foreign_block="a", prior=ms.ConjugateMinnesota())
    data = model.data
    b, sigma = 0.5 * np.eye(3, 4), np.diag([1.0, 0.7, 2.0])  # Σ is diagonal, so no current foreign term enters

    @compiled
    def ordinate(data):
        abroad, at_home = posteriors(data)
        return abroad.log_prob(b[:1, [0, 3]], sigma[:1, :1]) + at_home.log_prob(
            np.pad(b[1:], ((0, 0), (0, 1))), sigma[1:, 1:]
        )

    likelihood = stats.multivariate_normal(cov=sigma).logpdf(data.y - data.x @ b.T).sum()
    prior = ordinate(data._replace(y=data.y[:0], x=data.x[:0]))
    assert model.log_marginal_likelihood() == pytest.approx(likelihood + float(prior - ordinate(data)))


def test_tuning_finds_the_true_lags_and_the_top_of_the_curve():
    data = pd.DataFrame(lfilter([1], [1, -0.3, -0.4], np.random.default_rng(1).standard_normal((600, 3)), axis=0))
    model = ms.SVAR(data, 5, prior=ms.ConjugateMinnesota(persistence=0, decay=0))
    best = model.tuned()
    assert (best.lags, len(best.structure.dates)) == (2, 598)
    table = model.marginal_likelihoods(tightness=best.prior.tightness * np.array([0.9, 1, 1.1]))
    assert table.stack().idxmax() == (2, best.prior.tightness)
    with pytest.raises(ms.SpecificationError, match="no closed form"):
        ms.SVAR(data, 1).tuned()
    with pytest.raises(ms.SpecificationError, match="build the model with that many"):
        model.tuned(range(1, 9))


@pytest.mark.parametrize("prior", [ms.ConjugateMinnesota, pytest.param(ms.Minnesota, marks=pytest.mark.slow)])
def test_a_tight_sum_of_coefficients_prior_imposes_unit_roots(prior):
    fit = ms.SVAR(simulated_var(80) + 5, 2, prior=prior(sum_of_coefficients=1e-4)).sample(250, progress=False)
    sums = fit["coefficients"].draws.to_numpy()[..., :6].reshape(-1, 3, 2, 3).sum(axis=2)
    assert abs(sums - np.eye(3)).max() < 1e-3


def test_downweighting_is_weighted_least_squares(data):
    spoiled = data.copy()
    spoiled.loc["2005Q2", ["a", "c"]] -= 40
    options = {"exogenous": "oil", "trend": True, "prior": ms.Flat()}
    fit = ms.SVAR(spoiled, 2, downweight={("2005Q2", "2005Q4"): 1e-4}, **options).sample(250, progress=False)
    plain, roots = ms.SVAR(spoiled, 2, **options).data, np.sqrt(fit.structure.date_weights)[:, None]
    assert (roots < 1).sum() == 3
    draws = fit["coefficients"].draws.to_numpy()
    expected = np.linalg.lstsq(roots * plain.x, roots * plain.y)[0].T
    assert_within_error(draws.mean(axis=0), expected, draws.std(axis=0) / np.sqrt(len(draws)))
    assert abs(fit.residuals().summary()["mean"]).max() < 4
    errors, sigma = plain.y[59] - draws[0] @ plain.x[59], fit["covariance"].draws[0].to_numpy()
    exact = stats.multivariate_normal(cov=sigma * 1e4).logpdf(errors)
    assert fit.log_likelihood().sel(date="2005Q2")[0, 0] == pytest.approx(exact)
    at_full_size = fit.identify(ms.Cholesky()).series().sel(date="2005Q2").draws[0]
    np.testing.assert_allclose(at_full_size, np.linalg.solve(np.linalg.cholesky(sigma), errors))
    for wrong, message in (({"2005": 2}, "from 0 to 1"), ({"2020": 0.1}, "data run from"), (["2005"], "as in")):
        with pytest.raises(ms.SpecificationError, match=message):
            ms.SVAR(data, 2, downweight=wrong)
