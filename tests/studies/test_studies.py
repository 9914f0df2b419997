"""Each study in quick mode, through the command."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.cli import main
from macrosvar.plots.surprises import surprises_plot
from macrosvar.studies import STUDIES, information_shocks
from macrosvar.studies.study import Analysis, Finding, Options


def report(name, folder, *flags):
    assert main(["study", name, "--quick", "--out", str(folder), *flags]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") >= 2
    assert set(re.findall(r"<td>(yes|no|undecided)</td>", page)) == {"undecided"}
    assert 'class="dataframe words"' in page
    return page, re.findall(r"<h[12][^>]*>(.*?)</h[12]>", page)


LONG = ("comovement", "information-shocks", "time-varying-spillovers")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in STUDIES])
def test_a_simulated_study_says_so_in_every_heading(name, tmp_path, capsys):
    _, headings = report(name, tmp_path, "--simulated")
    assert all(heading.endswith("(simulated data, quick run)") for heading in headings)
    printed = capsys.readouterr()
    assert "simulated data" in printed.out
    assert printed.err.count("too short to converge") == 1
    assert "chains have not converged" not in printed.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "folder"),
    [
        *((name, None) for name in STUDIES),
        ("overshooting", "soe"),
        ("comovement", "panel_svar"),
        ("networks", "networks"),
    ],
)
def test_a_study_on_real_data(name, folder, shared, tmp_path, monkeypatch):
    monkeypatch.setenv("MACROSVAR_DATA", str(shared / "data" / "upstream"))
    page, headings = report(name, tmp_path, *(["--data", str(shared / "data" / folder)] if folder else []))
    assert all(heading.endswith("(quick run)") for heading in headings)
    assert "Simulated data" not in page


@pytest.mark.parametrize(("flags", "kept"), [([], False), (["--keep"], True), (["--full"], True)])
def test_fits_are_kept_only_on_request(flags, kept, tmp_path, monkeypatch):
    folders = []

    def analyse(options):
        folders.append(options.checkpoint("models"))
        return Analysis("A study", ["No data."], [Finding("A claim", True, "None.")], {})

    monkeypatch.setattr(information_shocks, "analyse", analyse)
    assert main(["study", "information-shocks", "--out", str(tmp_path), *flags]) == 0
    assert folders == [tmp_path / "fits/downloads/models" if kept else None]


@pytest.mark.slow
def test_information_shocks_from_the_users_files(tmp_path):
    panel, weights, aggregates, *_ = information_shocks.inputs.simulate()
    panel.to_csv(tmp_path / "panel.csv")
    weights.matrix().to_csv(tmp_path / "weights.csv")
    aggregates.to_csv(tmp_path / "aggregates.csv", index_label="date")
    assert "Your files" in report("information-shocks", tmp_path, "--data", str(tmp_path))[0]


@pytest.mark.slow
def test_the_full_information_shocks_give_every_exhibit(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("MACROSVAR_DATA", str(shared / "data" / "upstream"))
    every, kept = information_shocks.variations, (information_shocks.BASELINE, information_shocks.PAPERS_SERIES)
    options = Options(full=True)
    models = {name: ms.FactorGVAR(**own) for name, own in every(information_shocks.load(options), options).items()}
    assert {model.factors for model in models.values()} == set(information_shocks.FACTORS)
    assert len(models[kept[1]].structure.variables) == 17 * 5 + 15
    monkeypatch.setattr(information_shocks, "variations", lambda *given: {name: every(*given)[name] for name in kept})
    page, headings = report("information-shocks", tmp_path, "--full")
    for start in (*(f"Figure {number}." for number in range(1, 6)), "Table 1.", "Table A.1.", "The number of factors"):
        assert any(heading.startswith(start) for heading in headings)
    assert "raise unemployment" in page
    assert "has no fit" not in page
    assert len(list(tmp_path.glob("fits/*/models/*.nc"))) == 2


def test_the_surprises_figure_counts_the_months_in_each_quadrant():
    table = pd.DataFrame({"rate": [1, 2, -1, 0, 3, np.nan, -2], "stock": [-1, -3, -2, 1, -1, 1, 4], "level": range(7)})
    figure = surprises_plot({"Fed": table.set_axis(pd.period_range("2000-01", periods=7, freq="M"))})
    counts = [text.get_text() for text in figure.axes[2].texts]
    plt.close(figure)
    assert counts == ["policy (1)", "information (0)", "information (1)", "policy (3)"]


def test_the_list_names_every_study(capsys):
    assert main(["study", "--list"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in STUDIES)


@pytest.mark.parametrize("name", STUDIES)
def test_a_folder_without_the_files_is_one_line_and_a_failure(name, tmp_path, capsys):
    assert main(["study", name, "--data", str(tmp_path), "--out", str(tmp_path)]) == 1
    error = capsys.readouterr().err
    assert error.count("\n") == 1
    assert ".csv" in error
