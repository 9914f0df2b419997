"""The file format."""

import fcntl
import json
import re
import warnings
from dataclasses import dataclass, replace

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.estimates.convergence import _arviz
from macrosvar.models.parts.reduced_form import VARForm
from macrosvar.runs.recognition import arguments, identity
from macrosvar.runtime import memory
from macrosvar.structure.form import FORMS
from tests.helpers import simulated_var
from tests.runs.toys import Drifting, assert_same_draws, python


@pytest.fixture
def path(tmp_path, unbroken):
    unbroken.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_file_opens_in_plain_xarray_and_arviz(path, unbroken):
    with xr.open_dataset(path, group="posterior") as posterior:
        xr.testing.assert_identical(posterior.load(), unbroken.posterior)
    arviz = _arviz()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for opened in (arviz.from_netcdf(str(path)), ms.load(path).to_arviz()):
            np.testing.assert_allclose(arviz.rhat(opened)["mean"], unbroken.summary("mean")["r_hat"])


def test_newer_foreign_and_truncated_files_get_clear_errors(path, tmp_path, monkeypatch):
    whole, bad = path.read_bytes(), tmp_path / "bad.nc"
    for content in (b"", b"date,gdp\n", whole[:100], whole[: len(whole) // 2], whole[:-1]):
        bad.write_bytes(content)
        with pytest.raises(ms.FileFormatError, match="cut short, damaged or of another kind"):
            ms.load(bad)
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(bad, engine="h5netcdf")
    with pytest.raises(ms.FileFormatError, match="macrosvar did not write it"):
        ms.load(bad)
    with pytest.raises(ms.FileFormatError, match="no file"):
        ms.load(tmp_path / "absent.nc")
    with monkeypatch.context() as patch, pytest.raises(ms.TooLargeError, match="open_datatree"):
        patch.setattr(memory, "available_bytes", lambda: 100)
        ms.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ms.FileFormatError, match=r"version 3.*Upgrade"):
        ms.load(path)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.99])
def test_a_full_disk_leaves_the_earlier_file_whole(path, unbroken, full_disk, share):
    before = path.read_bytes()
    with full_disk(int(share * len(before))), pytest.raises(ms.FileFormatError, match="free space"):
        unbroken.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    unbroken.save(path)
    assert_same_draws(ms.load(path), unbroken)


ANALYSED = """
import sys, numpy as np, macrosvar as ms

def outputs(fit):
    average, dated = fit.identify(ms.Cholesky()), fit.identify(ms.Cholesky(), date=["1990Q3", "1993Q1"])
    return {"irf": average.irf(3).draws, "dated": dated.irf(3).draws, "series": average.series().draws}

if __name__ == "__main__":
    shocks = ms.load(sys.argv[1])
    shocks.fit.save(sys.argv[2])
    np.savez(sys.argv[3], saved=shocks.fevd(2).draws, **outputs(ms.load(sys.argv[2])))
    assert "tests.runs.toys" not in sys.modules
"""


def test_a_form_of_your_own_is_analysed_in_a_process_without_its_code(tmp_path):
    fit = Drifting().sample(20, 0, 2, progress=False)
    shocks = fit.identify(ms.SignRestrictions(ms.Shock("up", ms.Response("a", "+"))), date="1991Q1")
    shocks.save(tmp_path / "shocks.nc")
    ended = python(ANALYSED, tmp_path / "shocks.nc", tmp_path / "fit.nc", tmp_path / "outputs.npz")
    assert ended.returncode == 0, ended.stderr
    exec(ANALYSED, here := {"__name__": "here"})
    with np.load(tmp_path / "outputs.npz") as there:
        for name, expected in (here["outputs"](fit) | {"saved": shocks.fevd(2).draws}).items():
            np.testing.assert_allclose(there[name], expected, atol=1e-12)
    with xr.open_dataset(tmp_path / "fit.nc", group="systems") as systems:
        assert set(systems) == {"dated_lags", "average_lags", "system_exogenous", "system_factor", "path_latent"}
    assert_same_draws(ms.load(tmp_path / "fit.nc"), fit)
    with pytest.raises(ms.SpecificationError, match="model="):
        ms.load(tmp_path / "fit.nc").forecast(2)
    assert ms.load(tmp_path / "fit.nc", model=Drifting()).forecast(2).draws.equals(fit.forecast(2).draws)


def test_a_named_form_from_a_script_is_stored_as_arrays_too(tmp_path):
    @dataclass(frozen=True)
    class Named(VARForm, name="from_a_script"):
        pass

    model = ms.SVAR(simulated_var(), 1, prior=ms.Flat())
    model.structure = replace(model.structure, form=Named(1))
    (fit := model.sample(50, chains=2, progress=False)).save(tmp_path / "fit.nc")
    del FORMS["from_a_script"]
    np.testing.assert_allclose(ms.load(tmp_path / "fit.nc").forecast(2).draws, fit.forecast(2).draws, atol=1e-12)


def test_arguments_come_back_as_they_were():
    dates = pd.period_range("2000Q1", periods=2, freq="Q", name="date")
    frame = pd.DataFrame([[1.5, np.nan], [3.0, 4.0]], dates, pd.MultiIndex.from_tuples([("US", "y"), ("DE", "y")]))
    long = pd.DataFrame({"country": ["US", "DE"], "value": [1, 2]}, pd.to_datetime(["2000-01-01", "2000-02-01"]))
    plain = [{("US", "y"): range(3), 2: {1.0}}, ms.Minnesota(0.3, scales={"a": 2.0}), dates[0], None, ["list"], ()]
    back = arguments.decode(json.loads(json.dumps(arguments._encode([frame, long, frame["US", "y"], plain]))))
    pd.testing.assert_frame_equal(back[0], frame)
    pd.testing.assert_frame_equal(back[1], long)
    pd.testing.assert_series_equal(back[2], frame["US", "y"])
    assert back[3] == plain


@pytest.mark.parametrize("name", ["pathlib.Path", "macrosvar.runs.kept.Path", "Panel", "load", "numpyro.Normal"])
def test_a_file_can_name_only_a_shipped_model(name):
    for text in ([name, ["list", []], ["dict", []]], {"model": name, "arguments": {}}):
        with pytest.raises(ms.FileFormatError, match=r"cannot be named|not a model"):
            identity.rebuilt(json.dumps(text), "It", "")


def test_a_file_holds_public_names_and_every_default(x64):
    world = ms.simulate.global_var(list("ABC"), ["y", "r"], 30)
    flows = world.weights.matrix() * np.array([3.0, 7.0, 11.0])
    with pytest.warns(ms.DataWarning):
        weights = ms.Weights({1980: flows, 1984: flows.T}).with_series({"r": flows})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.DataWarning)
        model = ms.GVAR(world.data, weights, 1, prior="horseshoe")
    text = identity.described(model).arguments
    assert not re.search(r'macrosvar\.|"_\w', text)
    written = json.loads(text)["arguments"]
    assert (written["constant"], written["trend"]) == (True, None)
    assert written["prior"][1] == "GVARPrior"
    assert written["prior"][2]["phi_a"] == model.prior.phi_a
    assert identity.as_built(identity.rebuilt(text, "", "")) == identity.as_built(model)


def test_numpyro_priors_are_stored_by_their_public_arguments(x64):
    equations = ms.StructuralEquations.open_economy().amend(priors={"psi_s": dist.InverseGamma(3.0, 2.0)})
    text = json.dumps(arguments._encode(equations))
    assert not re.search(r'distributions\.|"_\w', text)
    back = arguments.decode(json.loads(text))
    assert back.equations == equations.equations
    for name, prior in equations.priors.items():
        inside = -0.3 if name in ("beta_r", "theta_sstar") else 0.3
        assert back.priors[name].log_prob(inside) == prior.log_prob(inside)


def test_a_lost_page_anywhere_is_an_error_or_harmless(tmp_path):
    fit = ms.SVAR(simulated_var(), 1, prior=ms.Flat()).sample(100, chains=2, progress=False)
    fit.save(path := tmp_path / "fit.nc")
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 4096):
        path.write_bytes(whole[:at] + bytes(len(whole[at : at + 4096])) + whole[at + 4096 :])
        try:
            assert_same_draws(ms.load(path), fit)
        except ms.FileFormatError:
            refused += 1
    assert refused > fit.posterior.nbytes // 4096
    at = whole.find(fit.posterior["coefficients"].to_numpy().tobytes()[:64])
    path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    with pytest.raises(ms.FileFormatError, match="/posterior/coefficients fails its checksum"):
        ms.load(path)


def test_a_file_that_another_program_has_locked_opens(path, unbroken):
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert_same_draws(ms.load(path), unbroken)


@pytest.mark.parametrize("way", ["enumerate", "sample"])
def test_a_model_average_saves_and_loads(tmp_path, way):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 5)), columns=["y", "a", "b", "c", "δ"])
    model = ms.BMA("y", table, always="a" if way == "sample" else None)
    result = model.sample(2000, 100, progress=False) if way == "sample" else model.enumerate()
    result.save(tmp_path / "average.nc")
    loaded = ms.load(tmp_path / "average.nc")
    assert repr(loaded) == repr(result)
    for output in ("summary", "best_models", "sizes"):
        pd.testing.assert_frame_equal(getattr(loaded, output)(), getattr(result, output)(), check_exact=True)
