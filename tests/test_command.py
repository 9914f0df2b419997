import subprocess
import sys
from importlib import metadata

import pytest

import macrosvar as ms
from macrosvar.cli import main


def test_the_demo_traces_a_us_shock_to_germany(tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    assert main(["demo", "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert "Sampling" in printed.err
    assert "A US policy shock in Germany" in (out / "report.html").read_text(encoding="utf-8")
    impact = ms.load(out / "shocks.nc").irf(0).sel(response="german_long_rate").summary().iloc[0]
    assert 0 < impact["lower"] < 0.12 < impact["upper"]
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


def test_importing_loads_nothing_heavy_and_changes_no_global_setting():
    script = """
import sys
import macrosvar as ms, macrosvar.cli
assert not {"jax", "numpy", "pandas", "matplotlib"} & set(sys.modules)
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
    subprocess.run([sys.executable, "-c", script], check=True)
