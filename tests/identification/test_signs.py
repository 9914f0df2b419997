import numpy as np
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar import Equation, Response, Shock, SignRestrictions
from macrosvar.results.shocks import directions_of
from tests.helpers import assert_within_error, batch_error, simulated_var


def sampled(data, draws=1000, **options):
    return ms.SVAR(data, 1, prior=ms.Flat(), **options).sample(draws, progress=False)


@pytest.fixture(scope="module")
def fit():
    return sampled(simulated_var(30))


@pytest.fixture(scope="module")
def blocked():
    return sampled(simulated_var(30), foreign_block=["a"])


FULL = [
    Shock("free", Response("c", "+")),
    Shock("rule", Equation("b", {"a": "+"}), Response("b", "+", range(2))),
    Shock("late", Response("a", 0, horizons=1), Response("c", "-")),
]


def test_a_full_set_meets_its_restrictions_and_reproduces_the_covariance(fit):
    shocks = fit.identify(SignRestrictions(*FULL), draws=777)
    paths = shocks.irf(2)
    assert shocks.names == ["free", "rule", "late"]
    assert paths.draws.sizes == {"draw": 777, "horizon": 3, "response": 3, "shock": 3}
    assert (paths.sel(shock="rule", response="b", horizon=[0, 1]).draws > 0).all()
    assert (paths.sel(shock="late", response="c", horizon=0).draws < 0).all()
    assert abs(paths.sel(shock="late", response="a", horizon=1).draws).max() < 1e-12
    assert (shocks.equation("rule").sel(regressor="a").draws > 0).all()
    impact = paths.sel(horizon=0).draws.to_numpy()
    np.testing.assert_allclose(
        impact @ impact.swapaxes(1, 2), fit["covariance"].draws[directions_of(shocks).source[0]], atol=1e-9
    )
    rule = np.linalg.inv(impact)[:, 1]
    np.testing.assert_allclose(shocks.equation("rule").draws, -rule[:, [0, 2]] / rule[:, [1]], rtol=1e-6)
    np.testing.assert_allclose(shocks.fevd(2).draws.sum("shock"), 1)

    report = shocks.diagnostics
    assert 777 <= report["effective_sample_size"] < report["accepted"]
    assert report["acceptance_rate"] == report["accepted"] / report["candidates"]
    assert report["distinct_draws"] == len(np.unique(directions_of(shocks).source))


def test_the_order_of_the_shocks_and_the_units_of_the_series_do_not_matter(fit):
    base = fit.identify(SignRestrictions(*FULL), draws=500).irf(2).draws
    reordered = fit.identify(SignRestrictions(*FULL[::-1]), draws=500).irf(2).sel(shock=["free", "rule", "late"])
    np.testing.assert_allclose(reordered.draws, base, atol=1e-12)
    units = np.array([1.0, 100.0, 1e-3])
    rescaled = sampled(simulated_var(30) * units).identify(SignRestrictions(*FULL), draws=500).irf(2).draws
    np.testing.assert_allclose(rescaled / units[:, None], base, atol=1e-7)
    assert not np.allclose(fit.identify(SignRestrictions(*FULL), draws=500, seed=1).irf(2).draws, base)


def test_discarding_tilts_the_reduced_form_by_the_size_of_its_set_and_retrying_does_not():
    fit = sampled(simulated_var(12), draws=5000)
    covariance = fit["covariance"].draws.to_numpy()
    correlation = covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])
    chance = np.arccos(correlation) / np.pi  # that a uniform direction moves a and b in opposite ways
    shock = Shock("s", Response("a", "+"), Response("b", "-"))
    for on_failure, weights in (("discard", chance), ("retry", None)):
        shocks = fit.identify(SignRestrictions(shock, on_failure=on_failure))
        kept = correlation[directions_of(shocks).source[0]]
        assert_within_error(kept.mean(), np.average(correlation, weights=weights), batch_error(kept, np.mean), dof=39)
        assert (shocks.irf(0).sel(response="b").draws < 0).all()
    assert abs(np.average(correlation, weights=chance) - correlation.mean()) > 10 * batch_error(kept, np.mean)


def test_rotations_are_uniform():
    fit = sampled(simulated_var(30), draws=3)
    shocks = fit.identify(SignRestrictions(Shock("s", Response("a", "+"))), draws=6000)
    direction = directions_of(shocks).vectors[0, :, :, 0]  # on a sphere in three dimensions each coordinate is uniform
    for values in (2 * direction[:, 0] - 1, direction[:, 1], direction[:, 2]):
        assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-3 / 3


def test_zeros_that_leave_no_freedom_give_cholesky_and_implied_zeros_are_harmless(fit, blocked):
    last = Shock("c", Response("a", 0), Response("b", 0), Response("c", "+"))
    shocks = fit.identify(SignRestrictions(last), draws=300)
    cholesky = fit.identify(ms.Cholesky()).irf(2, shocks="c").draws
    np.testing.assert_allclose(shocks.irf(2).draws, cholesky[directions_of(shocks).source[0]], atol=1e-10)

    plain, redundant = (
        blocked.identify(SignRestrictions(Shock("s", Response("c", "+"), *more, block="domestic")), 300).irf(2).draws
        for more in ([], [Response("a", 0)])
    )
    np.testing.assert_allclose(plain, redundant, atol=1e-12)


def test_cholesky_in_any_order(fit):
    impact = fit.identify(ms.Cholesky(["c", "a", "b"])).irf(0).sel(horizon=0, response=["c", "a", "b"]).draws
    covariance = fit["covariance"].sel(equation=["c", "a", "b"], other_equation=["c", "a", "b"]).draws
    assert list(impact["shock"]) == ["c", "a", "b"]
    np.testing.assert_allclose(impact, np.linalg.cholesky(covariance), atol=1e-10)


def test_generalized_shocks_are_columns_of_the_covariance(fit):
    impact = fit.identify(ms.Generalized("b")).irf(0).draws[:, 0, :, 0]
    covariance = fit["covariance"].draws.to_numpy()
    np.testing.assert_allclose(impact, covariance[:, :, 1] / np.sqrt(covariance[:, 1, 1:2]), atol=1e-10)


def test_when_nothing_passes_the_worst_restriction_is_named():
    fit = sampled(simulated_var(3000))  # a's own lag is 0.7, far from zero
    shock = Shock("s", Response("a", "+"), Response("a", "-", horizons=1), block=["a"])
    for on_failure in ("discard", "retry"):
        with pytest.raises(ms.IdentificationError, match=r"fails most is Response\('a', '-', horizons=\[1\]\)"):
            fit.identify(SignRestrictions(shock, on_failure=on_failure, max_candidates=200_000))


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        (lambda: [Shock("s", Response("a", "+", range(4)), Response("a", "-", 2))], "contradicts itself.*horizon 2"),
        (lambda: [Shock("s", Equation("a", {"b": "+"}), Equation("a", {"b": 0}))], "contradicts itself"),
        (lambda: [Shock("s", Response("a", "+"), block="domestic")], "exactly zero"),
        (lambda: [Shock("s", Response("b", 0), Response("c", 0), block="domestic")], "No direction is left"),
        (lambda: [Shock(name, Response("a", "+"), block="foreign") for name in "st"], "No direction is left"),
        (lambda: [Shock("s", Response("a", "+"))], 'block="foreign"'),
        (lambda: [Shock("s", Response("A", "+"), block="foreign")], "Did you mean 'a'"),
        (lambda: [Shock("s", Response("a", "+"))] * 2, "repeated"),
        (lambda: [Shock("s", Response("a", "up"))], "A sign is"),
        (lambda: [Shock("s", Response("a", "+", -1))], "horizon"),
        (lambda: [Shock("s")], "no restrictions"),
        (lambda: [Shock(n, Response("b", "+"), block=b) for n, b in (("s", "domestic"), ("t", ["b"]))], "overlap"),
    ],
)
def test_contradictions_and_mistakes_are_refused(blocked, shocks, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        blocked.identify(SignRestrictions(*shocks()))
