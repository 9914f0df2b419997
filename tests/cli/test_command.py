import io
import os
import signal
import subprocess
import sys
from importlib import metadata

import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.cli import main
from macrosvar.inference.runner import Run
from tests.helpers import simulated_var
from tests.runs.toys import assert_same_draws


def test_the_demo_traces_a_us_shock_to_germany(tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    assert main(["demo", "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert "Sampling" in printed.err
    assert "A US policy shock in Germany" in (out / "report.html").read_text(encoding="utf-8")
    impact = ms.load(out / "shocks.nc").irf(0).sel(response="german_long_rate").summary().iloc[0]
    assert impact["lower"] < 0.12 < impact["upper"]
    assert impact["median"] > 0
    assert f"{impact['median']:.2f} [{impact['lower']:.2f}, {impact['upper']:.2f}]" in printed.out


def test_a_bad_folder_is_one_line_and_a_failure(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_help_and_version(capsys):
    assert main([]) == 0
    assert "demo" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["macrosvar", metadata.version("macrosvar")]


def test_importing_loads_nothing_heavy_and_changes_no_global_setting(tmp_path):
    script = """
import sys
import macrosvar as ms, macrosvar.cli
macrosvar.cli.main([]), macrosvar.cli.main(["study", "--list"])
assert not {"jax", "numpy", "pandas", "matplotlib", "xarray", "scipy"} & set(sys.modules)
ms.read_table, ms.Panel
assert "jax" not in sys.modules
import jax, matplotlib, numpy
state = lambda: (dict(jax.config.values), numpy.geterr(), numpy.get_printoptions(), dict.copy(matplotlib.rcParams))
before = state()
for name in ms.__all__:
    getattr(ms, name)
after = state()
assert all(after[0][key] == value for key, value in before[0].items()) and before[1:] == after[1:]
assert "arviz" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"MACROSVAR_CACHE": str(tmp_path)}, check=True)


SPEC = """
[data]
path = "simulated.csv"
select = { series = ["a", "b"], start = "1991Q1" }

[model]
type = "SVAR"
lags = 1
prior = { type = "ConjugateMinnesota", tightness = 0.5 }

[sample]
draws = 5000
chains = 1

[scheme]
type = "SignRestrictions"

[[scheme.shocks]]
name = "up"
restrictions = [{ type = "Response", variable = "a", sign = "+", horizons = [0, 1] }]

[identify]
draws = 300

[irf]
horizon = 4

[report]
title = "Simulated data"
"""


@pytest.fixture
def spec(tmp_path):
    simulated_var().rename_axis("date").to_csv(tmp_path / "simulated.csv")
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path / "spec.toml"


def test_fit_stops_at_ctrl_c_resumes_and_writes_what_python_gives(spec, capsys, monkeypatch):
    out, command = spec.with_suffix(""), ["fit", str(spec), "--quiet"]

    def interrupt(self, failures):
        if self.kept:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("macrosvar.inference.runner.core_count", lambda: 1)
        patch.setattr(Run, "_stop_at", interrupt)
        assert main(command) == 128 + signal.SIGINT
    assert [path.name for path in out.iterdir()] == ["fit.checkpoint"]
    assert 0 < ms.load(out / "fit.checkpoint").posterior.sizes["draw"] < 5000

    assert main(command) == 0
    written = {"fit.nc", "shocks.nc", "parameters.csv", "irf.csv", "fevd.csv", "report.html"}
    assert {path.name for path in out.iterdir()} == written
    table = ms.read_table(spec.with_name("simulated.csv")).loc["1991Q1":, ["a", "b"]]
    fit = ms.SVAR(table, 1, prior=ms.ConjugateMinnesota(0.5)).sample(5000, chains=1, progress=False)
    assert_same_draws(ms.load(out / "fit.nc"), fit)
    shocks = fit.identify(ms.SignRestrictions(ms.Shock("up", ms.Response("a", "+", [0, 1]))), 300)
    assert list(pd.read_csv(out / "irf.csv")["median"]) == pytest.approx(list(shocks.irf(4).summary()["median"]))
    assert "Simulated data" in (out / "report.html").read_text(encoding="utf-8")

    monkeypatch.delattr(Run, "complete")
    spec.write_text(SPEC[: SPEC.index("[scheme]")])
    assert main(command) == 0
    assert "Using the draws" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == {"fit.nc", "parameters.csv", "report.html"}
    spec.write_text(SPEC.replace("0.5", "0.4"))
    assert main(command) == 1
    assert "other data, priors or options" in capsys.readouterr().err

    assert main(["report", str(out / "fit.nc"), "--title", "Saved"]) == 0
    assert "Saved" in (out / "fit.html").read_text(encoding="utf-8")
    assert main(["report", str(out / "fit.nc"), "--out", str(out / "fit.nc")]) == 1
    assert main(["report", str(spec)]) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lags =", "lgas =", "In [model]: Unknown key 'lgas'. Did you mean 'lags'?"),
        ("lags = 1", "", "SVAR needs 'lags'"),
        ("lags = 1", 'lags = "one"', "lags must be a whole number"),
        ("tightness", "tighness", "In [model.prior]: Unknown key 'tighness'. Did you mean 'tightness'?"),
        ('"SVAR"', '"SVRA"', "Did you mean 'SVAR'?"),
        ('"SVAR"', '"Flat"', "Flat is not a model"),
        ('type = "SVAR"', "", "needs a [model] table with a type"),
        ("[sample]", "[sampel]", "Did you mean 'sample'?"),
        ("chains = 1", "chain = 1", "Did you mean 'chains'?"),
        ("chains = 1", "chains = 0", "In [sample]: chains must be"),
        ("horizons =", "horizon =", "In [scheme.shocks.restrictions]: Unknown key 'horizon'"),
        ("horizon = 4", "horizn = 4", "In [irf]"),
        ('"b"]', '"bb"]', "In [data.select]: Unknown series 'bb'"),
        ('"1991Q1"', '"soon"', "In [data.select]"),
        ("select = {", 'transform = { type = "log10" }\nselect = {', "Did you mean 'log100'?"),
        ("simulated.csv", "absent.csv", "absent.csv"),
        ("[model]", '[weights]\npath = "w.csv"\n[model]', "SVAR takes no weights"),
        ('variable = "a"', 'variable = "aa"', "In [scheme]: Unknown variable 'aa'"),
        ("horizon = 4", 'responses = ["aa"]', "In [irf]: Unknown variable 'aa'"),
        ("draws = 300", 'date = "1995Q1"', "leave out date="),
        ("chains = 1", 'method = "gibs"', "Did you mean 'gibbs'?"),
        ("chains = 1", 'until = "converge"', "Did you mean 'converged'?"),
        ("simulated.csv", r"C:\Users\me\table.csv", r"single quotes, 'C:\Users\me\table.csv'"),
        ("simulated.csv", r"data\table.csv", r"single quotes, 'data\table.csv'"),
        ("[model]", "[model", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_spec_is_one_line_before_anything_is_written(spec, capsys, old, new, message):
    spec.write_text(SPEC.replace(old, new))
    assert main(["fit", str(spec)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not spec.with_suffix("").exists()


@pytest.mark.parametrize("way", ["[enumerate]", "[sample]\ndraws = 20000\nwarmup = 100"])
def test_fit_averages_regressions(spec, way):
    spec.write_text(f'[data]\npath = "simulated.csv"\n[model]\ntype = "BMA"\ny = "b"\n{way}')
    assert main(["fit", str(spec), "--quiet"]) == 0
    model = ms.BMA("b", ms.read_table(spec.with_name("simulated.csv")))
    expected = model.enumerate() if "enumerate" in way else model.sample(20000, 100, progress=False)
    written = pd.read_csv(spec.with_suffix("") / "parameters.csv")
    assert list(written["pip"]) == pytest.approx(list(expected.summary()["pip"]))
    assert "2 regressors" in (spec.with_suffix("") / "report.html").read_text(encoding="utf-8")
    assert main(["report", str(spec.with_suffix("") / "average.nc")]) == 0


def test_a_windows_file_and_console_with_a_run_until_converged(spec, monkeypatch):
    text = SPEC[: SPEC.index("[scheme]")].replace("draws = 5000", 'until = "converged"\nmax_minutes = 30')
    (own := spec.with_name("Łódź ρ.toml")).write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", str(own), "--quiet"]) == 0
    assert b"report.html" in console.buffer.getvalue()
    assert ms.load(own.with_suffix("") / "fit.nc").attrs["converged"]


@pytest.mark.slow
def test_the_command_compiles_nothing_the_second_time(spec, tmp_path):
    spec.write_text(SPEC[: SPEC.index("[scheme]")])
    given = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "TF_"))}
    given |= {"MACROSVAR_CACHE": str(tmp_path / "cache")}
    command, kept = [sys.executable, "-m", "macrosvar", "fit", spec, "--quiet", "--out"], []
    for out in ("first", "second"):
        ended = subprocess.run([*command, tmp_path / out], env=given, capture_output=True, text=True, check=True)
        assert not ended.stderr
        kept.append({path: path.stat().st_ino for path in (tmp_path / "cache" / "programs").iterdir()})
    assert kept[0]
    assert kept[1] == kept[0]
    assert_same_draws(ms.load(tmp_path / "first" / "fit.nc"), ms.load(tmp_path / "second" / "fit.nc"))
