"""Narrative restrictions against quadrature and against the historical decomposition."""

import numpy as np
import pytest

import macrosvar as ms
from macrosvar import Narrative, Response, Shock, SignRestrictions
from macrosvar.identification.narrative import narrative_log_weights
from macrosvar.identification.search.plan import prepare
from macrosvar.results.shocks import directions_of
from tests.helpers import assert_within_error, simulated_var


@pytest.mark.parametrize("method", ["accept-reject", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_a_contribution_in_two_variables_matches_quadrature(method):
    """At angle θ the two shocks move b by r and r⊥, so the first adds more with probability (2/π) arctan |r/r⊥|."""
    data = simulated_var(16)[["a", "b"]]
    fit = ms.SVAR(data, 1, prior=ms.Flat()).sample(50, progress=False)
    roots, coefficients = np.linalg.cholesky(fit["covariance"].draws.values), fit["coefficients"].draws.to_numpy()
    errors = data.iloc[8].to_numpy() - coefficients @ [*data.iloc[7], 1]
    innovations = np.linalg.solve(roots, errors[:, :, None])[:, :, 0]
    angles = (np.arange(8000) + 0.5) * 2 * np.pi / 8000
    q, other = np.array([np.cos(angles), np.sin(angles)]), np.array([-np.sin(angles), np.cos(angles)])
    impact, rival = roots @ q, roots[:, 1] @ other
    inside = (impact[:, 0] > 0) & (innovations @ q > 0)
    inside &= abs(impact[:, 1] * (innovations @ q)) > abs(rival * (innovations @ other))
    weights = inside / np.arctan(abs(impact[:, 1] / rival))
    statistics = np.stack([*impact.swapaxes(0, 1), np.broadcast_to(innovations[:, 1:], rival.shape)])
    exact, unweighted = ((statistics * w).sum(axis=(1, 2)) / w.sum() for w in (weights, inside))

    shock = Shock("s", Response("a", "+"), Narrative(data.index[8], "+", variable="b"))
    shocks = fit.identify(SignRestrictions(shock, method=method), draws=8000)
    ours = np.column_stack([shocks.irf(0).draws[:, 0, :, 0], innovations[directions_of(shocks).source[0], 1]])
    error = ours.std(axis=0) * np.sqrt(2 / 8000)  # importance sampling and resampling each add at most 1/8000
    assert_within_error(ours.mean(axis=0), exact, error)
    assert abs((unweighted - exact) / error).max() > 8


def test_the_weight_of_an_episode_counts_each_date_at_its_own_variance():
    """Each shock's contribution is normal, so the first is larger with probability (2/π) arctan(sd₁/sd₂)."""
    data = simulated_var(16)[["a", "b"]]
    first, last = data.index[7:9]
    fit = ms.SVAR(data, 1, prior=ms.Flat(), downweight={first: 0.01}).sample(50, progress=False)
    plan, _, story = prepare([Shock("s", Narrative((first, last), variable="b"))], fit._systems)
    draws, rotation = np.zeros(200, int), np.array([[0.8, -0.6], [0.6, 0.8]])
    directions, rng = np.tile(rotation, (len(draws), 1, 1)), np.random.default_rng(0)
    weights = np.exp(narrative_log_weights(plan, fit._systems, story, draws, directions, rng))
    impact = np.linalg.cholesky(fit["covariance"].draws[0].to_numpy()) @ rotation
    effects = np.stack([fit["coefficients"].draws[0, 1, :2].to_numpy() @ impact, impact[1]])
    exact, unweighted = (np.pi / 2 / np.arctan2(*np.sqrt(variances @ effects**2)) for variances in ([100, 1], [1, 1]))
    error = weights.std() / np.sqrt(len(weights))
    assert_within_error(weights.mean(), exact, error)
    assert abs(unweighted - exact) > 8 * error


@pytest.mark.slow
def test_episodes_agree_with_the_shocks_and_their_responses():
    fit = ms.SVAR(simulated_var(60), 1, prior=ms.Flat()).sample(250, progress=False)
    first = Shock(
        "first", Response("a", "+"), Narrative(("1995Q1", "1995Q3"), variable="b", contribution="overwhelming")
    )
    second = Shock(
        "second", Narrative(("1996Q1", "1996Q2"), "-"), Narrative("1995Q3", variable="c", contribution="smallest")
    )
    shocks = fit.identify(SignRestrictions(first, second, Shock("third", Response("c", "+"))), draws=300)
    paths, series = shocks.irf(2).draws.to_numpy(), shocks.series()
    assert (series.sel(shock="second", date=slice("1996Q1", "1996Q2")).draws < 0).all()
    values = series.sel(date=slice("1995Q1", "1995Q3")).draws.to_numpy()
    parts = abs((paths[:, ::-1, 1] * values).sum(axis=1))
    assert (parts[:, 0] > parts[:, 1:].sum(axis=1)).all()
    assert (abs(paths[:, 0, 2] * values[:, 2]).argmin(axis=1) == 1).all()
    with pytest.raises(ms.SpecificationError, match="not in the sample"):
        fit.identify(SignRestrictions(Shock("s", Narrative("1979Q4", "+"))))
