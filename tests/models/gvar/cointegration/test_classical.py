"""The tests of rank and of weak exogeneity, against statsmodels."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.coint_tables import c_sjt

from macrosvar.errors import SpecificationError
from macrosvar.models.gvar.cointegration.classical import trace_limit


def test_trace_statistics_are_statsmodels_likelihood_ratios(simulated_world):
    tests = simulated_world.model(rank=None).rank_tests().loc["DE"]
    logs = np.array([simulated_world.germany(rank).llf for rank in range(3)])
    np.testing.assert_allclose(tests["trace"][:2], 2 * (logs[2] - logs[:2]), rtol=1e-7)
    np.testing.assert_allclose(tests["bic"], np.log(298) * np.array([0, 6, 10]) - 2 * (logs - logs[0]), atol=1e-5)


@pytest.mark.parametrize("criterion", ["trace", "bic"])
def test_the_true_ranks_are_chosen(simulated_world, criterion):
    assert simulated_world.model(rank=None).choose_ranks(criterion, level=0.01) == simulated_world.ranks


@pytest.mark.parametrize("trends", [1, 3, 6])
def test_critical_values_are_those_of_mackinnon_haug_and_michelis(trends):
    shape, scale = trace_limit(trends, 0, False, False)
    error = np.sqrt(0.05 * 0.95 / 4000)  # of a tail share in the simulation
    assert abs(stats.gamma.sf(c_sjt(trends, -1)[1], shape, scale=scale) - 0.05) < 4 * error


def test_weak_exogeneity_is_an_f_test_on_the_relation(simulated_world):
    found, own, star = simulated_world.germany(1), simulated_world.frames["DE"].to_numpy(), simulated_world.star
    relation = np.column_stack([own, star, np.arange(300)]) @ _beta(found)
    d_own, d_star = np.diff(own, axis=0), np.diff(star, axis=0)
    x = np.column_stack([relation[2:-1], np.ones(297), d_own[1:-1], d_own[:-2], d_star[1:-1]])
    table = simulated_world.model().weak_exogeneity(2, 1)
    assert list(table.index.unique("unit")) == ["US", "DE"]
    for i, name in enumerate(["a*", "b*"]):
        test = OLS(d_star[2:, i], x).fit().f_test(np.eye(x.shape[1])[:1])
        np.testing.assert_allclose(table.loc[("DE", name), ["f", "p_value"]], [test.fvalue, test.pvalue], rtol=1e-6)


def _beta(found):
    """In the order own series, foreign averages, trend."""
    return np.concatenate([found.beta[:, 0], found.det_coef_coint[[1, 2, 0], 0]])


def test_a_confidence_level_is_not_taken_for_the_tests_size(simulated_world):
    with pytest.raises(SpecificationError, match=r"level.*below 0\.5"):
        simulated_world.model(rank=None).choose_ranks(level=0.95)
