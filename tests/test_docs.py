"""Every `python` block of the README and the manual runs, top to bottom on each page.

The images that follow a block are its figures, in order. `make figures` draws them anew.
"""

import os
import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]


def blocks(page, language="python"):
    """Each block's code, and the files of its images."""
    pattern = rf"^```{language}\n(.*?)^```$((?:\s+!\[[^\n]*\))*)"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(code, [page.parent / name for name in re.findall(r"]\((.*)\)", images)]) for code, images in found]


@pytest.fixture
def figures(monkeypatch):
    made, start = [], Figure.__init__
    monkeypatch.setattr(Figure, "__init__", lambda self, *a, **k: made.append(self) or start(self, *a, **k))
    return made


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys, figures):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, images in blocks(page):
        figures.clear()
        exec(compile(code, str(page), "exec"), namespace)
        for image, figure in zip(images, figures[: len(images)], strict=True):
            if os.environ.get("MACROSVAR_FIGURES"):
                figure.savefig(image, dpi=80)
            assert image.is_file()
    assert "ms" in namespace
    if page.name == "README.md":
        assert "median" in capsys.readouterr().out
        assert (tmp_path / "responses.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_tutorial_runs_on_the_provider_s_files(shared, tmp_path, monkeypatch, figures):
    """With chains far too short to converge, unless its figure is being drawn."""
    for book in (shared / "data/upstream/franzmohr__bgvars").glob("*.xls"):
        (tmp_path / book.name).write_bytes(book.read_bytes())
    monkeypatch.chdir(tmp_path)
    names, whole = {}, os.environ.get("MACROSVAR_FIGURES")
    for code, images in blocks(ROOT / "docs" / "tutorial.md", "py"):
        exec(code if whole else code.replace("sample(", "sample(20, 30, 2, "), names)
        for image in images if whole else ():
            figures[-1].savefig(image, dpi=80)
    assert (len(names["panel"].dates), len(names["panel"].countries_with("eq"))) == (163, 26)
    assert names["weights"].matrix().loc["CANADA"].idxmax() == "USA"
    assert names["responses"].sel(country="USA", series="eq", horizon=0).draws.to_numpy() == pytest.approx(-10)
    assert "New Zealand" in (tmp_path / "output.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize("package", ["macrosvar", "macrosvar.inference", "macrosvar.kernels"])
def test_the_api_page_has_every_public_name(package):
    stub = ROOT.joinpath(*package.split("."), "__init__.pyi").read_text(encoding="utf-8")
    public = {f"{package}.{name}" for name in re.findall(r" as (\w+)$", stub, re.MULTILINE)}
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert public
    assert not public - {*listed, "macrosvar.inference", "macrosvar.kernels"}
