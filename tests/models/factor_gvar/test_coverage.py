import numpy as np
import pytest

import macrosvar as ms
from tests.models.factor_gvar.simulated import fat_tailed

SURPRISES, HORIZONS = ["rate_hf", "stock_hf"], [0, 1, 4, 12]


def recovery(seed, prior=None):
    """Whether each true response is in its 90% band, and the error of its median."""
    panel, weights, aggregates, truth = fat_tailed(seed, horizons=HORIZONS)
    model = ms.FactorGVAR(panel, weights, aggregates, 2, factors=3, surprises=SURPRISES, prior=prior)
    shocks = model.sample(300, 200, 1, seed, thin=1, progress=False).identify(ms.Cholesky(shocks=SURPRISES))
    draws = shocks.irf(12, responses=["rate", *panel.variables], horizons=HORIZONS).draws.to_numpy()
    lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return (lower < truth) & (truth < upper), median - truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_bands_of_responses_cover_the_truth_under_fat_tails():
    covered = np.array([recovery(seed)[0].mean(axis=(1, 2)) for seed in range(24)])
    error = covered.std(axis=0, ddof=1) / np.sqrt(len(covered))
    assert (np.abs(covered.mean(axis=0) - 0.9) < 3.5 * error).all(), covered.mean(axis=0)
