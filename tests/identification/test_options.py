"""Options of the schemes against dense algebra: weighted dates, a block in the long run, a cumulated share."""

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar import Response, Shock, SignRestrictions
from macrosvar.identification.narrative import Tally, narrative_log_weights
from macrosvar.identification.search.plan import prepare
from macrosvar.results.fit import systems_of
from tests.helpers import assert_within_error, simulated_var
from tests.outputs import oracle

DATA = simulated_var(80)


def systems(fit):
    pairs = zip(fit["coefficients"].draws.to_numpy(), fit["covariance"].draws.to_numpy(), strict=True)
    return [oracle.System(b[None, :, :3], b[:, 3:], np.linalg.cholesky(sigma), np.eye(3)) for b, sigma in pairs]


@pytest.fixture(scope="module")
def fit():
    return ms.SVAR(DATA, 1, prior=ms.Flat()).sample(250, progress=False)


def test_a_long_run_order_within_a_block_rotates_that_block_alone(fit):
    expected = []
    for system in systems(fit):
        basis = oracle.recursive(system.F[1:])
        expected.append(system.responses(system.F @ basis @ oracle.recursive(system.long_run()[1:] @ basis), 2))
    np.testing.assert_allclose(fit.identify(ms.LongRun(block=["b", "c"])).irf(2).draws, expected, atol=1e-9)


def test_a_cumulated_variance_share_keeps_the_draws_that_meet_it(fit):
    def shares(*rules):
        found = fit.identify(SignRestrictions(Shock("s", Response("a", "+"), *rules)), 4000)
        return found.fevd(2, cumulative=True).sel(horizon=2, response="b", shock="s").draws.to_numpy()

    ours = shares(ms.VarianceShare("b", lower=0.5, horizons=2, cumulative=True))
    turns = np.random.default_rng(0).standard_normal((1000, 3, 40))
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    exact = np.ravel([system.shares(q, 2, [1])[2, 1] for system, q in zip(systems(fit), turns, strict=True)])
    exact = exact[exact > 0.5]
    assert 0.5 < ours.min() < 0.501
    assert_within_error(ours.mean(), exact.mean(), exact.std() * np.sqrt(2 / len(ours) + 1 / len(exact)))


def test_an_instrument_counts_a_downweighted_date_by_its_weight():
    rng, event = np.random.default_rng(1), DATA.index[-1]
    instrument = pd.Series(DATA["b"] - 0.5 * DATA["b"].shift() + rng.standard_normal(80), name="z").dropna()
    data, instrument[event] = DATA.copy(), 30.0
    data.loc[event, "c"] -= 60  # counted in full, this date alone would set the direction
    fit = ms.SVAR(data, 1, prior=ms.Flat(), downweight={event: 0.002}).sample(250, progress=False)
    ours = fit.identify(ms.Proxy(instrument, "b")).irf(0).draws.to_numpy()[:, 0, :, 0]

    values, z, expected = data.to_numpy(), instrument.to_numpy(), []
    for system in systems(fit):
        errors = values[1:] - values[:-1] @ system.B[0].T - system.C.T
        weights = rng.exponential(size=79) * np.where(instrument.index == event, 0.002, 1)
        moment = (weights * (z - np.average(z, weights=weights))) @ errors
        expected.append(np.sign(moment[1]) * moment / np.linalg.norm(np.linalg.solve(system.F, moment)))
    assert_within_error(ours.mean(axis=0), np.mean(expected, axis=0), np.std(expected, axis=0) * np.sqrt(2 / 1000))


def test_narrative_weights_that_are_capped_warn(fit):
    episode = ms.Narrative(DATA.index[40], variable="c", contribution="overwhelming")
    plan, _, story = prepare([Shock("s", episode)], systems_of(fit))
    rotation, tally = oracle.recursive(systems(fit)[0].F[::-1]), Tally()  # only its first shock moves c
    arguments = plan, systems_of(fit), story, np.array([0])
    narrative_log_weights(*arguments, rotation[None], np.random.default_rng(0), tally)
    assert (tally.capped, tally.whole) == (0, 1)
    narrative_log_weights(*arguments, rotation[None, :, ::-1], np.random.default_rng(0), tally)
    with pytest.warns(ms.ConvergenceWarning, match="100% of the narrative weight"):
        tally.report()


@pytest.mark.slow
def test_a_search_for_bounds_that_is_cut_short_warns(fit):
    narrow = Shock("s", Response("a", lower=0.5, upper=0.52), Response("b", lower=0.1, upper=0.11))
    with pytest.warns(ms.ConvergenceWarning, match="bounds are too narrow"):
        fit.robust_bounds(SignRestrictions(narrow), 0, responses="c", draws=6, sweeps=1)
