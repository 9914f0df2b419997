"""Every `python` block of the README and the manual runs, top to bottom on each page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert "ms" in namespace
    if page.name == "README.md":
        assert "median" in capsys.readouterr().out
        assert (tmp_path / "responses.png").stat().st_size > 10_000


@pytest.mark.parametrize("package", ["macrosvar", "macrosvar.inference", "macrosvar.kernels"])
def test_the_api_page_has_every_public_name(package):
    stub = ROOT.joinpath(*package.split("."), "__init__.pyi").read_text(encoding="utf-8")
    public = {f"{package}.{name}" for name in re.findall(r" as (\w+)$", stub, re.MULTILINE)}
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert public
    assert not public - {*listed, "macrosvar.inference", "macrosvar.kernels"}
