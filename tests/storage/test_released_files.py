"""Files of each released format version go on opening. They hold simulated data, and are never written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.results import saving as storage
from macrosvar.storage import checkpoint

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


RELEASED = FIXTURES / "0.1.0"
MODELS = sorted(path.stem for path in RELEASED.glob("*.checkpoint"))


@pytest.fixture(scope="module")
def expected():
    with np.load(RELEASED / "expected.npz") as arrays:
        return dict(arrays)


def posterior_of(expected, name):
    prefix = f"{name}/posterior/"
    return {key.removeprefix(prefix): array for key, array in expected.items() if key.startswith(prefix)}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["fit.nc", "checkpoint"])
def test_a_released_fit_and_checkpoint_open_whole(expected, name, kind):
    fit, posterior = ms.load(RELEASED / f"{name}.{kind}"), posterior_of(expected, name)
    assert set(fit.posterior.data_vars) == set(posterior)
    for key, draws in posterior.items():
        np.testing.assert_array_equal(fit.posterior[key], draws)
    if name == "network":
        np.testing.assert_allclose(fit.effects().draws, expected[f"{name}/effects"], rtol=1e-9)
    elif name != "volatility":
        np.testing.assert_allclose(fit.log_likelihood(), expected[f"{name}/log_likelihood"], rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in MODELS if (RELEASED / f"{name}.shocks.nc").exists()])
def test_released_shocks_give_the_same_responses(expected, name):
    responses = ms.load(RELEASED / f"{name}.shocks.nc").irf(3).draws
    np.testing.assert_allclose(responses, expected[f"{name}/irf"], rtol=1e-9, atol=1e-12)
