"""Long-run restrictions and restrictions on magnitudes, checked on the outputs of simulated fits."""

import numpy as np
import pytest

import macrosvar as ms
from macrosvar import Response, Shock, SignRestrictions
from macrosvar.identification.bounds import Elasticity, Larger, VarianceShare
from macrosvar.results.shocks import directions_of
from tests.helpers import assert_within_error, batch_error, simulated_var


@pytest.fixture(scope="module")
def fit():
    return ms.SVAR(simulated_var(200), 1, prior=ms.Flat()).sample(250, progress=False)


def long_run(fit, shocks):
    lags = fit["coefficients"].draws.to_numpy()[directions_of(shocks).source[0], :, :3]
    return np.linalg.solve(np.eye(3) - lags, shocks.irf(2).draws.to_numpy()[:, 0])


def test_blanchard_quah_is_the_cholesky_factor_of_the_long_run_covariance(fit):
    shocks = fit.identify(ms.LongRun(["c", "a", "b"]))
    total = np.linalg.inv(np.eye(3) - fit["coefficients"].draws.to_numpy()[:, :, :3])[:, [2, 0, 1]]
    expected = np.linalg.cholesky(total @ fit["covariance"].draws.to_numpy() @ total.swapaxes(1, 2))
    np.testing.assert_allclose(long_run(fit, shocks)[:, [2, 0, 1]], expected, atol=1e-9)
    assert shocks.diagnostics["explosive_share"] == 0


def test_long_run_zeros_that_leave_no_freedom_give_blanchard_quah(fit):
    last = Shock("c", Response(["a", "b"], 0, "long_run"), Response("c", "+", np.inf))
    shocks = fit.identify(SignRestrictions(last), draws=200)
    recursive = fit.identify(ms.LongRun()).irf(2).sel(shock=["c"]).draws
    np.testing.assert_allclose(shocks.irf(2).draws, recursive[directions_of(shocks).source[0]], atol=1e-9)


def test_unit_roots_are_reported():
    fit = ms.SVAR(simulated_var(200).cumsum(), 1, prior=ms.Flat()).sample(250, progress=False)
    with pytest.warns(ms.ConvergenceWarning, match="no long-run sum"):
        fit.identify(ms.LongRun())


def test_magnitudes_cut_the_posterior_exactly_where_the_outputs_say(fit):
    """Restricting equals filtering the outputs of a sign alone, and each restriction rules something out."""

    def verdicts(shocks):
        a, b, c = np.moveaxis(shocks.irf(2).draws.to_numpy()[..., 0], 2, 0)
        share = shocks.fevd(2).draws.to_numpy()[:, 2, 2, 0]
        tests = [
            (a[:, 0] > 0.1) & (a[:, 0] < 0.9),
            b.sum(axis=1) > 0,
            (b[:, 0] / c[:, 0] > -0.5) & (b[:, 0] / c[:, 0] < 2),
            b[:, 1] > a[:, 1],
            abs(c[:, 0]) > abs(a[:, 0]),
            (share > 0.15) & (share < 0.8),
            sum((path[:, 1:] > 0.3).all(axis=1) for path in (a, b, c)) >= 2,
        ]
        return np.array(tests), np.stack([a[:, 0], b[:, 0], c[:, 0]], axis=1)

    shock = Shock(
        "s",
        Response("a", "+", lower=0.1, upper=0.9),
        Response("b", "+", 2, cumulative=True),
        Elasticity("b", "c", lower=-0.5, upper=2),
        Larger("b", "a", 1),
        Larger("c", "a", absolute=True),
        VarianceShare("c", lower=0.15, upper=0.8, horizons=2),
        Response(["a", "b", "c"], horizons=[1, 2], lower=0.3, share=0.6),
    )
    restricted = fit.identify(SignRestrictions(shock), draws=4000)
    held, impacts = verdicts(restricted)
    assert held.all()
    free, theirs = verdicts(fit.identify(SignRestrictions(Shock("s", Response("a", "+"))), draws=40_000))
    assert (free.mean(axis=1) < 0.9).all()
    kept, rate = free.all(axis=0), restricted.diagnostics["acceptance_rate"]
    assert_within_error(rate, kept.mean(), rate * np.sqrt(1 / 4000 + 1 / kept.sum()))
    error = np.hypot(batch_error(impacts, np.mean), batch_error(theirs[kept], np.mean))
    assert_within_error(impacts.mean(axis=0), theirs[kept].mean(axis=0), error, dof=39)


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        (lambda: Response("a"), "needs lower="),
        (lambda: Response("a", "+", upper=-1), "nothing between"),
        (lambda: Response("a", 0, lower=1), "takes no bounds"),
        (lambda: Response("a", "+", share=0.5), "several variables"),
        (lambda: Response("a", "+", "forever"), "long_run"),
        (lambda: Elasticity("a", "a", upper=1), "two different"),
        (lambda: VarianceShare("a", lower=25), "0.25"),
        (lambda: ms.Narrative("2000Q1"), "sign, or the variable"),
        (lambda: SignRestrictions(Shock("s", Response("a", "+")), on_failure="retry", method="mcmc"), "discard"),
    ],
)
def test_mistakes_are_refused(restriction, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        restriction()
