"""Each study in quick mode, through the command."""

import re

import pytest

from macrosvar.cli import main
from macrosvar.studies import STUDIES, information_shocks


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


@pytest.mark.slow
def test_information_shocks_from_the_users_files(tmp_path):
    panel, weights, aggregates, *_ = information_shocks.simulate()
    panel.to_csv(tmp_path / "panel.csv")
    weights.matrix().to_csv(tmp_path / "weights.csv")
    aggregates.to_csv(tmp_path / "aggregates.csv", index_label="date")
    assert "Your files" in report("information-shocks", tmp_path, "--data", str(tmp_path))[0]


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
