import os
import tempfile
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share their programs for the length of one run."""
    if hasattr(config, "workerinput"):
        os.environ.setdefault("PJRT_NPROC", "1")  # each parallel worker has one core, so XLA needs no threads
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="macrosvar-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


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
