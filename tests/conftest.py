import os
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

matplotlib.use("Agg")

# The files that `make test` leaves to `make test-whole`: whole programs, and the statistical checks of samplers.
PROGRAMS = "docs notebooks studies findings comovement_figures every_model every_combination command explorer many"
STORED = "files released_files solved rolling"
SAMPLERS = "sampler samplers density posterior large loadings gaps tempering reference recovery open_economies"
WHOLE = {f"test_{name}" for name in f"{PROGRAMS} {STORED} {SAMPLERS} heteroskedasticity".split()}


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share their programs for the length of one run."""
    if hasattr(config, "workerinput"):
        os.environ.setdefault("PJRT_NPROC", "1")  # each parallel worker has one core, so XLA needs no threads
    else:
        folder = tempfile.TemporaryDirectory(prefix="macrosvar-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["MACROSVAR_CACHE"] = folder.name


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem in WHOLE:
            item.add_marker(pytest.mark.whole)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference results, read in place."""
    folder = Path(os.environ.get("MACROSVAR_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "reference").is_dir():
        reason = f"no reference material in {folder}; set MACROSVAR_SHARED"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def x64():
    """Run the test in double precision, as the public kernels require."""
    import macrosvar as ms

    with ms.float64():
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file and return its path."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Write sheets, each a list of rows, to a workbook and return its path."""
    from openpyxl import Workbook

    def write(**sheets):
        book = Workbook(write_only=True)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.fixture
def wide():
    """Twelve quarters of three countries with different series, and awkward labels."""
    pairs = [("US", "y"), ("US", "r.3m"), ("NA", "y"), ("NA", "r.3m"), ("NA", "eq"), ("DEU", "y")]
    return pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, 6)),
        index=pd.period_range("2000Q1", periods=12, freq="Q", name="date"),
        columns=pd.MultiIndex.from_tuples(pairs, names=["country", "series"]),
    )
