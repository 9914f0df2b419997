"""Several instruments, an instrument beside signs, and the largest variance share, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import macrosvar as ms
from macrosvar.identification.search.candidates import Search
from macrosvar.identification.search.plan import prepare
from macrosvar.identification.search.weights import log_weights
from macrosvar.results.fit import systems_of
from tests.helpers import simulated_var

DATA = simulated_var(80)
X, Y = np.column_stack([DATA.to_numpy()[:-1], np.ones(79)]), DATA.to_numpy()[1:]
ERRORS = Y - X @ np.linalg.lstsq(X, Y)[0]
NOISE = 0.4 * np.random.default_rng(1).standard_normal((79, 2))
Z = pd.DataFrame(ERRORS @ [[1, 0.2], [0.3, -0.2], [0.1, 0.6]] + NOISE, DATA.index[1:], ["z", "w"])


@pytest.fixture(scope="module")
def fit():
    return ms.SVAR(DATA, 1, prior=ms.Flat()).sample(250, progress=False)


@pytest.fixture(scope="module")
def point(fit):
    """The fit at its mean, with that draw's lag matrix, covariance and errors."""
    mean = fit.at_mean()
    coefficients, covariance = (mean[name].draws.to_numpy()[0] for name in ("coefficients", "covariance"))
    return mean, coefficients[:, :3], covariance, Y - X @ coefficients.T


def impacts(shocks):
    return shocks.irf(0).draws.to_numpy()[:, 0]


def test_two_instruments_with_gaps_give_mertens_and_ravns_closed_form(point, tmp_path):
    mean, _, covariance, errors = point
    gaps = Z.assign(w=Z["w"].mask(np.arange(79) % 5 == 0))
    mean.identify(ms.Proxy(gaps[["w", "z"]], ["c", "a"])).save(tmp_path / "shocks.nc")
    shocks, order = ms.load(tmp_path / "shocks.nc"), [2, 0, 1]
    moments = (gaps - gaps.mean()).fillna(0).to_numpy().T @ errors[:, order]
    s, ratio = covariance[np.ix_(order, order)], np.linalg.solve(moments[:, :2], moments[:, 2:]).T
    s11, s21, s22 = s[:2, :2], s[2:, :2], s[2:, 2:]
    gap = s21 - ratio @ s11
    b12b12 = gap.T @ np.linalg.solve(ratio @ s11 @ ratio.T - s21 @ ratio.T - ratio @ s21.T + s22, gap)
    b22b22 = s22 + ratio @ (b12b12 - s11) @ ratio.T
    left = np.eye(2) - (b12b12 @ ratio.T + gap.T) @ np.linalg.inv(b22b22) @ ratio
    b11 = np.linalg.solve(left, np.linalg.cholesky(left @ (s11 - b12b12) @ left.T))
    np.testing.assert_allclose(impacts(shocks)[0, order], np.vstack([b11, ratio @ b11]))
    assert shocks.names == ["w", "z"]
    assert shocks.diagnostics["instrument_dates[w]"] == 63


def test_instruments_that_cannot_separate_their_shocks_are_named(fit):
    with pytest.warns(ms.ConvergenceWarning, match="too alike"):
        fit.identify(ms.Proxy(Z.assign(w=Z["z"] + NOISE[::-1, 1]), ["a", "c"]))
    with pytest.raises(ms.DataError, match="collinear"):
        fit.identify(ms.Proxy(Z.assign(w=2 * Z["z"]), ["a", "c"]))
    with pytest.raises(ms.SpecificationError, match="variable of its own"):
        fit.identify(ms.Proxy(Z, ["a", "a"]))
    with pytest.raises(ms.SpecificationError, match="no two share one"):
        fit.identify(ms.SignRestrictions(*(ms.Shock(name, ms.Instrument(Z["z"])) for name in "st")))


def test_an_instrument_pins_its_shock_and_leaves_the_others_to_the_signs(fit, point):
    scheme = ms.SignRestrictions(ms.Shock("other", ms.Response("b", "+")), ms.Shock("policy", ms.Instrument(Z["z"])))
    mean, _, covariance, errors = point
    moment = (Z["z"] - Z["z"].mean()).to_numpy() @ errors
    other, policy = impacts(mean.identify(scheme))[0].T
    np.testing.assert_allclose(policy, moment / np.sqrt(moment @ np.linalg.solve(covariance, moment)))
    assert abs(other @ np.linalg.solve(covariance, moment)) < 1e-10

    ours, proxy = impacts(fit.identify(scheme, seed=1)), impacts(fit.identify(ms.Proxy(Z["z"])))
    assert (ours[:, 1, 0] > 0).all()
    assert min(stats.ks_2samp(ours[:, i, 1], proxy[:, i, 0]).pvalue for i in range(3)) > 1e-3


def test_a_zero_beside_an_instrument_is_weighed_by_what_the_instrument_leaves(fit):
    """The zero's gradient in A0 is as long as c's sd times the impacts; among the free directions, as the sd left."""
    shocks = ms.Shock("z", ms.Instrument(Z["z"])), ms.Shock("other", ms.Response("b", "+"), ms.Response("c", 0))
    systems, scales = systems_of(fit), np.array([0.5, 1.0, 3.0])
    plan, frames, _ = prepare(shocks, systems)
    found = Search(plan, frames.rows, np.random.SeedSequence(0)).run(1)
    found = found.take(found.attempt == 0)
    roots = np.linalg.cholesky(fit["covariance"].draws.to_numpy()[found.source])
    pinned, other = (roots @ frames.basis[found.source] @ found.directions).transpose(2, 0, 1)
    left = 1 - pinned[:, 2] ** 2 / (roots[:, 2] ** 2).sum(axis=1)
    expected = np.log(np.linalg.norm(other / scales, axis=1) / np.sqrt(left))
    assert len(found.source) == 1000
    assert np.abs(other[:, 2]).max() < 1e-10
    assert np.ptp(log_weights(plan, systems, frames, found, scales) - expected) < 1e-8


def test_a_bound_on_the_correlation_cuts_the_uniform_rotations(point):
    mean, _, covariance, errors = point
    restriction = ms.Instrument(Z["z"].iloc[20:], "-", lower=0.5, exclusive=False)
    found = impacts(mean.identify(ms.SignRestrictions(ms.Shock("s", restriction)), 2000))[..., 0]
    uniform = np.random.default_rng(0).standard_normal((20_000, 3)) @ np.linalg.cholesky(covariance).T
    ours, theirs = (
        stats.zscore(Z["z"].to_numpy()[20:]) @ stats.zscore(errors[20:] @ np.linalg.solve(covariance, own.T)) / 59
        for own in (found, uniform)
    )
    assert ours.max() < -0.5
    assert stats.ks_2samp(ours, theirs[theirs < -0.5]).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accept-reject", "mcmc"])
def test_an_instrument_goes_with_zeros_and_narratives(fit, method):
    story = ms.Narrative(DATA.index[1 + abs(ERRORS[:, 0]).argmax()], variable="a")
    other = ms.Shock("other", ms.Response("b", "+"), ms.Response("c", 0))
    shocks = fit.identify(ms.SignRestrictions(ms.Shock("z", ms.Instrument(Z["z"]), story), other, method=method), 200)
    values = shocks.series("z").draws.to_numpy()[..., 0]
    assert np.abs(impacts(shocks)[:, 2, 1]).max() < 1e-10
    assert np.corrcoef(Z["z"], values)[0, 1:].min() > 0.7


@pytest.mark.parametrize(("horizons", "zero", "cumulative"), [([8], None, True), (range(9), "b", False)])
def test_the_largest_share_solves_its_eigenvalue_problem(point, horizons, zero, cumulative):
    mean, lag, covariance, _ = point
    shocks = mean.identify(ms.MaxShare("b", horizons, zero=zero, cumulative=cumulative, name="news"))
    root = np.linalg.cholesky(covariance)
    rows = np.array([(np.linalg.matrix_power(lag, h) @ root)[1] for h in range(9)])
    rows = rows.cumsum(axis=0) if cumulative else rows
    form = np.mean([rows[: h + 1].T @ rows[: h + 1] / (rows[: h + 1] ** 2).sum() for h in horizons], axis=0)
    free = np.eye(3) if zero is None else linalg.null_space(root[1:2])
    shares, vectors = np.linalg.eigh(free.T @ form @ free)
    best = free @ vectors[:, -1]
    np.testing.assert_allclose(impacts(shocks)[0, :, 0], root @ best * np.sign(rows.sum(axis=0) @ best), atol=1e-10)
    np.testing.assert_allclose(shocks.diagnostics[["share", "next_share"]].astype(float), shares[:-3:-1])
    assert shocks.names == ["news"]


def test_a_share_that_nothing_can_explain_is_refused(fit):
    with pytest.raises(ms.IdentificationError, match="no shock moves 'b'"):
        fit.identify(ms.MaxShare("b", 0, zero="b"))
