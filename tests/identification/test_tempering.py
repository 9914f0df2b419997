"""The chains for tight restrictions sample accept-reject's posterior, and stop on an empty set."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar import Response, Shock, SignRestrictions
from macrosvar.results.shocks import directions_of
from tests.helpers import assert_within_error, simulated_var


@pytest.fixture(scope="module")
def fit():
    return ms.SVAR(simulated_var(14), 1, prior=ms.Flat()).sample(500, progress=False)


def narrow(lower, upper):
    return Shock("s", Response("a", lower=lower, upper=upper), Response("b", "-"), Response("c", 0))


def test_the_chains_agree_with_accept_reject_on_the_rotation_and_on_the_reduced_form(fit):
    covariance, count = fit["covariance"].draws.to_numpy(), 6000

    def statistics(**options):
        shocks = fit.identify(SignRestrictions(narrow(0.5, 0.9), **options), draws=count)
        paths = shocks.irf(1).draws.to_numpy().reshape(count, -1)
        return np.column_stack(
            [paths[:, [0, 1, 3, 4, 5]], np.log(covariance[directions_of(shocks).source[0], 1, 1])]
        ), shocks

    (direct, base), (chained, shocks) = statistics(method="accept-reject"), statistics(method="mcmc")
    assert (chained[:, 0] > 0.5).all() and (chained[:, 0] < 0.9).all() and (chained[:, 1] < 0).all()
    error = direct.std(axis=0) * np.sqrt(4 / count)  # on each side, sampling and resampling add at most 1/count
    assert_within_error(chained.mean(axis=0), direct.mean(axis=0), error)
    assert shocks.diagnostics["effective_sample_size"] >= count
    rate = base.diagnostics["acceptance_rate"]
    assert_within_error(shocks.diagnostics["acceptance_rate"], rate, rate * np.sqrt(6 / 512 * 2))
    with pytest.warns(ms.ConvergenceWarning):  # rotating alone, on each draw, is another posterior
        alone = statistics(on_failure="retry", max_candidates=2_000_000)[0]
    assert abs((alone.mean(axis=0) - direct.mean(axis=0)) / error).max() > 8


@pytest.mark.parametrize("seeds", [6, pytest.param(40, marks=pytest.mark.slow)])
def test_the_effective_size_holds_when_the_set_is_in_pieces(seeds):
    """The impact on b is far from zero, with either sign, and no move leads from one sign to the other."""
    noise = np.random.default_rng(0).standard_normal((200, 3)) @ [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]
    fit = ms.SVAR(pd.DataFrame(noise, columns=list("abc")), 1, prior=ms.Flat()).sample(500, progress=False)
    shock = Shock(
        "s", Response("a", "+"), ms.VarianceShare("b", lower=0.9), ms.Elasticity("c", "a", lower=0, upper=0.1)
    )

    def share(method, draws, seed):
        shocks = fit.identify(SignRestrictions(shock, method=method), draws, seed)
        return float((shocks.irf(1).draws[:, 0, 1] > 0).mean()), shocks.diagnostics["effective_sample_size"]

    truth, size = share("accept-reject", 8000, 0)
    shares, sizes = np.transpose([share("mcmc", 600, seed) for seed in range(seeds)])
    assert 0.05 < truth < 0.95 and sizes.min() >= 300
    variances = truth * (1 - truth) / sizes
    assert_within_error(shares.mean(), truth, np.sqrt(variances.mean() / seeds + truth * (1 - truth) / size))
    assert ((shares - shares.mean()) ** 2 / variances).sum() < stats.chi2.isf(1e-3, seeds - 1)


@pytest.mark.slow
def test_rare_acceptance_turns_to_the_chains_and_an_empty_set_is_an_error(fit):
    signs = [Response("a", lower=0.7, upper=0.71), Response("b", lower=0.1, upper=0.11)]
    with pytest.warns(ms.ConvergenceWarning, match="mix so slowly"):
        shocks = fit.identify(SignRestrictions(Shock("s", *signs), max_candidates=4_000_000))
    impact = shocks.irf(0).draws.to_numpy()[:, 0, :2, 0]
    assert (impact > [0.7, 0.1]).all() and (impact < [0.71, 0.11]).all()
    assert shocks.diagnostics["tightening_steps"] > 4
    with pytest.raises(ms.IdentificationError, match=r"steps of tightening.*lower=50"):
        fit.identify(SignRestrictions(Shock("s", Response("a", lower=50, upper=51), signs[1])))
