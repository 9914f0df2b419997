import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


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
