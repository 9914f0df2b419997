"""Each notebook runs in quick mode, in a real kernel, on the real data."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
LONG = ("comovement", "information_shocks", "time_varying_spillovers")


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in LONG)) for path in NOTEBOOKS]
)
def test_a_notebook_names_its_device_and_shows_figures(path, tmp_path, monkeypatch, request):
    notebook = nbformat.read(path, 4)
    if path.stem not in ("quickstart", "own_model"):  # those two use the data in statsmodels
        monkeypatch.setenv("MACROSVAR_DATA", str(request.getfixturevalue("shared") / "data" / "upstream"))
    monkeypatch.setenv("MACROSVAR_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "Device(id=0)" in "".join(output.get("text", "") for output in outputs)
    images = [output["data"]["image/png"] for output in outputs if "image/png" in output.get("data", {})]
    assert images
    assert len(set(images)) == len(images)
