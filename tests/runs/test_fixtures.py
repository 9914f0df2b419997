"""Files of each released format version go on opening. They hold simulated data, and are never written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.inference import checkpoint
from macrosvar.results import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_saved_shocks_of_every_version_open(version):
    shocks = ms.load(FIXTURES / f"simulated-v{version}.nc")
    posterior, names = shocks.fit.posterior, ["sim_output", "sim_rate"]
    assert shocks.names == names
    assert shocks.fit.structure.dates.equals(pd.period_range("1980Q2", periods=29, freq="Q"))
    impact = np.linalg.cholesky(posterior["covariance"].to_numpy().reshape(-1, 2, 2))
    lag = posterior["coefficients"].sel(regressor=[f"{name}(-1)" for name in names]).to_numpy().reshape(-1, 2, 2)
    for found in (shocks, shocks.fit.identify(ms.Cholesky())):
        np.testing.assert_allclose(found.irf(1).draws, np.stack([impact, lag @ impact], axis=1), atol=1e-12)


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_checkpoints_of_every_version_are_read(version):
    snapshot = checkpoint.read_checkpoint(FIXTURES / f"simulated-v{version}.checkpoint").snapshot
    posterior = ms.load(FIXTURES / "simulated-v1.nc").fit.posterior
    assert snapshot.kept == 10
    for name, draws in posterior.items():
        np.testing.assert_array_equal(snapshot.output.draws[name], draws)
