"""Each notebook is saved with its results, and runs in quick mode, in a real kernel, on the real data."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from notebooks import refresh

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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_converged_results_and_is_in_the_gallery(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 10**6
    data = [output.get("data") or {"text/plain": output.text} for cell in cells for output in cell.outputs]
    assert any("image/png" in one for one in data)
    text = "\n".join(one.get("text/plain", "") for one in data)
    assert not re.search(r"not converged|\.py:\d|%\|", text)
    ((least, largest),) = re.findall(r"r_hat +ess_bulk +ess_tail\nmin +\S+ +(\S+).*\n.*\nmax +(\S+)", text)
    assert float(least) >= 400
    assert float(largest) < 1.02
    gallery = (path.parents[1] / "docs" / "notebooks.md").read_text(encoding="utf-8")
    assert f"(../notebooks/{path.name})" in gallery
    assert f"(figures/notebook-{path.stem}.png)" in gallery


def test_a_refresh_keeps_warnings_without_their_files_and_refuses_unconverged_chains():
    def errors(*texts):
        return [nbformat.v4.new_output("stream", name="stderr", text=text) for text in texts]

    bar, printed = "\rSampling:  50%|##  | 1/2 [00:01]", nbformat.v4.new_output("stream", name="stdout", text="0.5\n")
    kept = refresh.tidied([*errors(bar, "\r/a/b.py:3: DataWarning: A date was left out.\n  fit = 1\n"), printed])
    assert [output.text for output in kept] == ["DataWarning: A date was left out.\n", "0.5\n"]
    with pytest.raises(RuntimeError, match="have not converged"):
        refresh.tidied(errors(bar, "/a/b.py:3: ConvergenceWarning: The chains have not converged.\n"))
