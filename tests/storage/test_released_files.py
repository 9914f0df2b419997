"""Files of each released format version go on opening. They hold simulated data, and are never written again."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.inference.groups import Group
from macrosvar.runs.recognition import identity, released
from macrosvar.storage import checkpoint, netcdf

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("version", range(1, netcdf.VERSION + 1))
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
def test_a_released_fit_and_checkpoint_open_whole(expected, name, kind, monkeypatch):
    monkeypatch.delattr(Group, "call")
    monkeypatch.delattr(Group, "shapes")
    fit, posterior = ms.load(RELEASED / f"{name}.{kind}"), posterior_of(expected, name)
    assert set(fit.posterior.data_vars) == set(posterior)
    for key, draws in posterior.items():
        np.testing.assert_array_equal(fit.posterior[key], draws)
    saved = ms.load(RELEASED / f"{name}.fit.nc")
    assert type(fit) is type(saved)
    for key, array in saved.posterior.items():
        assert fit.posterior[key].dims == array.dims
        assert all(fit.posterior.get_index(axis).equals(array.get_index(axis)) for axis in array.dims)
    if name == "network":
        np.testing.assert_allclose(fit.effects().draws, expected[f"{name}/effects"], rtol=1e-9)
    elif name != "volatility":
        np.testing.assert_allclose(fit.log_likelihood(), expected[f"{name}/log_likelihood"], rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in MODELS if (RELEASED / f"{name}.shocks.nc").exists()])
def test_released_shocks_give_the_same_responses(expected, name):
    responses = ms.load(RELEASED / f"{name}.shocks.nc").irf(3).draws
    np.testing.assert_allclose(responses, expected[f"{name}/irf"], rtol=1e-9, atol=1e-12)


FORMAT_2 = FIXTURES / "format-2"


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
@pytest.mark.parametrize("name", sorted(path.stem for path in FORMAT_2.glob("*.checkpoint")))
def test_version_2_files_open_without_their_model_which_can_be_built_again(name, monkeypatch):
    """`tests/fixtures/convert.py` wrote them from the release's draws."""
    before = ms.load(RELEASED / f"{name}.fit.nc")
    with monkeypatch.context() as patch:
        patch.delattr(identity, "rebuilt")
        fits = [ms.load(FORMAT_2 / f"{name}.{kind}") for kind in ("fit.nc", "checkpoint")]
    for fit in fits:
        assert type(fit) is type(before)
        assert fit.posterior.identical(before.posterior)
        assert fit.constant_data.identical(before.constant_data)
        assert before.structure is None or fit.structure.form == before.structure.form
    rebuilt = identity.rebuilt(fits[0]._continuation.arguments, name, "")
    assert identity.as_built(rebuilt) == identity.as_built(released_model(name))


def test_every_argument_says_what_it_was_in_the_release():
    """A new argument or field of these needs a row in `released.DEFAULTS`."""
    for name, defaults in released.DEFAULTS.items():
        parameters = inspect.signature(getattr(ms, name)).parameters.values()
        assert {p.name for p in parameters if p.default is not p.empty} <= set(defaults), name


def released_model(name):
    text = checkpoint.read_checkpoint(RELEASED / f"{name}.checkpoint").description["arguments"]
    return identity.rebuilt(text, name, "")


SETTINGS = {"warmup": 10, "chains": 2, "seed": 1, "progress": False}
QUICK = ("svar", "svar_conjugate")


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in MODELS])
def test_a_released_run_goes_on_as_it_would_have_or_says_that_it_cannot(expected, name, tmp_path):
    """If this fails after a change to a sampler, raise its model's `_revision`."""
    model, path = released_model(name), shutil.copy(RELEASED / f"{name}.checkpoint", tmp_path / "run")
    ways = [
        lambda: ms.load(RELEASED / f"{name}.fit.nc").extend(2, progress=False),
        lambda: model.sample(8, **SETTINGS, checkpoint=path),
    ]
    for way in ways:
        if model._revision == 1:
            for key, draws in way().posterior.items():
                np.testing.assert_allclose(draws, expected[f"{name}/extended/{key}"], rtol=1e-5, atol=1e-8)
        else:
            with pytest.raises(ms.FileFormatError, match=r"sampler of \w+ has changed"):
                way()
            assert path.read_bytes() == (RELEASED / f"{name}.checkpoint").read_bytes()
    assert ms.load(path).posterior.sizes["draw"] == (8 if model._revision == 1 else 6)


@pytest.mark.filterwarnings("ignore::macrosvar.MacroSVARWarning")
def test_a_changed_sampler_with_a_state_of_the_same_size_leaves_a_released_folder_alone(tmp_path, monkeypatch):
    model = released_model("svar")
    for source, target in (("fit.nc", "done.nc"), ("checkpoint", "begun.checkpoint")):
        shutil.copy(RELEASED / f"svar.{source}", tmp_path / target)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(model, "_revision", 99)
    fits = ms.sample_many({"done": model, "begun": model}, checkpoint=tmp_path, draws=8, **SETTINGS, method="gibbs")
    assert [("sampler of SVAR has changed" in str(error)) for error in fits.errors.values()] == [True, True]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    fits = ms.sample_many({"done": model, "begun": model}, checkpoint=tmp_path, draws=6, **SETTINGS)
    assert fits["done"].posterior.equals(fits["begun"].posterior)


def test_a_default_that_has_changed_is_named(tmp_path):
    table, path = released_model("svar").structure.observations, shutil.copy(RELEASED / "svar.checkpoint", tmp_path)
    with pytest.raises(ms.SpecificationError, match=r"prior.tightness=1.0 \(now 0.5\).*load opens its draws"):
        ms.SVAR(table, 1, foreign_block="y", prior=ms.Minnesota(0.5)).sample(8, **SETTINGS, checkpoint=path)
