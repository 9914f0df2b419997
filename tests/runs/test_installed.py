"""The package as a user gets it: installed outside the checkout, with the newest dependencies.

This needs the package registry. ``MACROSVAR_TEST_PYTHON`` names the interpreter; by default it is the newest
``python3.N`` found, from 3.12 on, where ArviZ is at version 1.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runs.toys import ROOT

# What touches ArviZ, or JAX's inner workings.
SENSITIVE = (
    "tests/runs/test_files.py::test_a_file_opens_in_plain_xarray_and_arviz",
    "tests/runs/test_files.py::test_a_full_disk_leaves_the_earlier_file_whole",
    "tests/storage/test_released_files.py",
    "tests/runs/test_runner.py::test_a_sampler_compiles_two_programs_and_other_data_or_a_resumed_run_none",
    "tests/kernels/test_regression.py::test_large_batches_of_factorisations_run_in_small_pieces_with_the_same_result",
    "tests/inference/test_blocks.py::test_unconverged_chains_get_a_warning_that_names_the_worst_parameter",
)


def newer_python():
    if named := os.environ.get("MACROSVAR_TEST_PYTHON"):
        return named
    for found in filter(None, (shutil.which(f"python3.{minor}") for minor in range(15, 11, -1))):
        if subprocess.run([found, "-c", ""], capture_output=True, check=False).returncode == 0:
            return found
    pytest.skip("no Python 3.12 or later; set MACROSVAR_TEST_PYTHON")


@pytest.mark.slow
def test_the_wheel_and_a_git_url_install_and_run_outside_the_checkout(tmp_path):
    interpreter, work = newer_python(), tmp_path / "work"
    given = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "JAX_"))}
    given |= {"MACROSVAR_CACHE": str(tmp_path / "cache")}

    def run(*command):
        ended = subprocess.run(command, cwd=work, env=given, capture_output=True, text=True, check=False)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    shutil.copytree(ROOT / "tests", work / "tests")
    shutil.copy(ROOT / "pyproject.toml", work)
    run("git", "clone", "--quiet", ROOT, tmp_path / "repository")
    uv = shutil.which("uv", path=Path(sys.executable).parent) or shutil.which("uv")  # far quicker than pip
    run(interpreter, "-m", "venv", *["--without-pip"] * bool(uv), tmp_path / "venv")
    python, command = tmp_path / "venv" / "bin" / "python", tmp_path / "venv" / "bin" / "macrosvar"
    pip = (uv, "pip") if uv else (python, "-m", "pip")
    build = (uv, "build", "--wheel", "--out-dir") if uv else (*pip, "wheel", "--no-deps", "--wheel-dir")
    given |= {"UV_PYTHON": str(python)}
    run(*build, tmp_path / "dist", tmp_path / "repository")
    (wheel,) = (tmp_path / "dist").glob("macrosvar-*.whl")

    for name, source in (("wheel", [wheel, "pytest"]), ("git", [f"git+{(tmp_path / 'repository').as_uri()}"])):
        run(*pip, "uninstall", *["--yes"] * (not uv), "macrosvar")
        run(*pip, "install", "--quiet", *source)
        assert "Responses to a US policy shock" in run(command, "demo", "--out", name)
        assert (work / name / "report.html").stat().st_size > 10_000
    facts = run(
        python, "-c", "import arviz, jax, macrosvar; print(macrosvar.__file__, arviz.__version__, jax.__version__)"
    )
    print(facts)
    assert facts.startswith(str(tmp_path / "venv"))
    assert not facts.split()[1].startswith("0.")
    print(run(python, "-m", "pytest", "-q", *SENSITIVE))
