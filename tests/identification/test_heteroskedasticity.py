"""Identification through heteroskedasticity, on simulated data whose shocks are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import macrosvar as ms
from macrosvar.errors import SpecificationError
from macrosvar.identification.heteroskedasticity import overlaps, settled
from tests.helpers import simulated_var, z_limit

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")

IMPACT = np.array([[1.0, 0.3, -0.4], [0.5, 1.2, 0.2], [-0.6, 0.4, 1.5]])
DATES = pd.period_range("1950-01", periods=800, freq="M")
BREAK, LATE = DATES[400], np.arange(800)[:, None] >= 400


def sampled(variances):
    shocks = np.random.default_rng(0).normal(size=(800, 3)) * np.sqrt(np.where(LATE, variances, 1))
    data = pd.DataFrame(shocks @ IMPACT.T, DATES, list("abc"))
    return ms.SVAR(data, 1, prior=ms.Flat(), errors=ms.Regimes(BREAK)).sample(300, 100, 2, progress=False), shocks


@pytest.fixture(scope="module")
def distinct():
    return sampled([9.0, 1.0, 0.15])


@pytest.mark.filterwarnings("error:The variances differ", "error:A historical")
def test_the_shocks_are_recovered_in_every_regime(distinct):
    fit, true = distinct
    impacts = fit.identify(ms.Heteroskedasticity(), date=[DATES[1], BREAK]).irf(0).draws
    impacts = impacts.transpose("draw", "date", "horizon", "response", "shock").to_numpy()[:, :, 0]
    expected = np.stack([IMPACT, IMPACT * np.sqrt([9.0, 1.0, 0.15])])
    np.testing.assert_array_less(np.abs(impacts.mean(axis=0) - expected), z_limit(18) * impacts.std(axis=0))
    assert impacts.std(axis=0).max() < 0.2  # a swap or a flip in a few draws would show
    shocks = fit.identify(ms.Heteroskedasticity())
    series = shocks.series().draws.mean("draw").to_numpy() * np.sqrt(np.where(LATE[1:], [9, 1, 0.15], 1))
    assert min(np.corrcoef(series[:, j], true[1:, j])[0, 1] for j in range(3)) > 0.98
    total = shocks.historical_decomposition().draws.sum("shock")[0]
    np.testing.assert_allclose(total, fit.structure.observations[1:], atol=1e-9)


def test_at_the_mean_two_regimes_give_the_generalised_eigenvectors(distinct):
    impact, variances = (distinct[0][name].draws.to_numpy() for name in ("impact", "relative_variance"))
    first, second = ((impact * own) @ impact.mT for own in (1, variances))
    values, vectors = linalg.eigh(second.mean(axis=0), first.mean(axis=0))
    expected = np.linalg.inv(vectors).T[:, ::-1]
    point = distinct[0].at_mean()
    found = point.identify(ms.Heteroskedasticity(), date=DATES[1]).irf(0).draws.squeeze()
    np.testing.assert_allclose(found, expected * np.sign(np.diag(expected)), atol=1e-8)
    np.testing.assert_allclose(point["relative_variance"].draws.squeeze(), values[::-1])


def test_shocks_whose_variances_move_together_are_named_in_a_warning():
    with pytest.warns(ms.MacroSVARWarning, match="apart: 'b with c'. Such"):
        shocks = sampled([9.0, 0.5, 0.5])[0].identify(ms.Heteroskedasticity())
    assert shocks.diagnostics["closest_shocks"] == "b and c"


def test_a_recursive_decomposition_says_that_it_needs_every_date(distinct):
    with pytest.warns(ms.MacroSVARWarning, match='date="all"'):
        distinct[0].identify(ms.Cholesky()).historical_decomposition()
    with pytest.warns(ms.MacroSVARWarning, match='date="all"'):
        distinct[0].identify(ms.Cholesky()).series()


def test_shuffled_orders_and_signs_are_undone():
    rng = np.random.default_rng(0)
    true = IMPACT + rng.normal(size=(300, 3, 3)) / 20
    shuffled = np.stack([own[:, rng.permutation(3)] * rng.choice([-1, 1], 3) for own in true])
    order, signs, turns = settled(shuffled, np.ones((3, 3), bool))
    found = np.take_along_axis(shuffled, order[:, None], 2) * signs[:, None]
    np.testing.assert_allclose(np.abs(found[..., np.abs(found.mean(axis=0)).argmax(axis=1)]), np.abs(true))
    assert found.std(axis=0).max() < 0.06
    assert not np.triu(overlaps(turns), 1).any()


def test_uniform_rotations_overlap_by_a_half():
    turns = settled(stats.ortho_group.rvs(2, 4000, 0), np.ones((2, 2), bool))[2]
    assert overlaps(turns)[0, 1] == pytest.approx(0.5, abs=z_limit(1) * 0.5 / np.sqrt(4000))


def test_constant_variances_are_refused():
    fit = ms.SVAR(simulated_var(), 1, prior=ms.Flat()).sample(10, progress=False)
    with pytest.raises(SpecificationError, match="errors=Regimes"):
        fit.identify(ms.Heteroskedasticity())
