"""Replicated data, on a simulated VAR."""

import numpy as np
import pytest
from scipy import stats

import macrosvar as ms
from tests.helpers import simulated_var

DATA = simulated_var(50)


@pytest.fixture(scope="module")
def fit():
    weights = {"1995Q1": 0.25, "1998Q3": 0.0}
    return ms.SVAR(DATA, 2, trend=True, prior=ms.Flat(), downweight=weights).sample(250, chains=2, progress=False)


def test_each_path_follows_its_draws_equations_with_normal_errors(fit):
    paths = fit.replicate().draws.to_numpy()
    b, sigma, weights = fit["coefficients"].draws.data, fit["covariance"].draws.data, fit.structure.date_weights
    whole = np.concatenate([np.broadcast_to(DATA[:2], (500, 2, 3)), paths], axis=1)
    terms = np.broadcast_to(np.column_stack([np.ones(48), np.arange(1, 49)]), (500, 48, 2))
    errors = paths - np.concatenate([whole[:, 1:-1], whole[:, :-2], terms], axis=2) @ b.mT
    distances = weights * np.einsum("dti,dij,dtj->dt", errors, np.linalg.inv(sigma), errors)
    for dates in (weights == 1, weights == 0.25):
        assert stats.kstest(distances[:, dates].ravel(), stats.chi2(3).cdf).pvalue > 5e-4
    assert (paths[:, weights == 0] == DATA.loc["1998Q3"].to_numpy()).all()


def test_statistics_are_set_beside_the_datas(fit):
    replicated, counted = fit.replicate(), fit.structure.date_weights > 0
    table = replicated.statistics().loc["b", "sd"]
    actual, sds = DATA["b"][2:][counted].std(ddof=0), replicated.draws.data[:, counted, 1].std(axis=1)
    assert table["data"] == pytest.approx(actual)
    assert table["p_value"] == (sds >= actual).mean()
    panel = replicated.plot({"highest": lambda paths: np.nanmax(paths, axis=-1)}).axes[2]
    assert panel.lines[0].get_xdata()[0] == DATA["c"][2:][counted].max()
    with pytest.raises(ms.SpecificationError, match="last axis"):
        replicated.statistics({"all": np.nanmax})
