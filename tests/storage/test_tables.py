import csv
import os

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

import macrosvar as ms
from macrosvar.runtime.atomic import atomic_path
from macrosvar.storage.tables import write_csv, write_excel

LABELS = ["=1+1", "+a", "-b", "@c"]
RISKY = pd.DataFrame({label: -np.arange(1, 5) / 3 for label in LABELS}, index=pd.Index(LABELS, name="=i"))


def test_csv_labels_stay_text_and_numbers_stay_numbers(tmp_path):
    write_csv(RISKY.assign(text=LABELS), tmp_path / "t.csv")
    header, first, *_ = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["'=i", "'=1+1", "'+a", "'-b", "'@c", "text"]
    assert first == ["'=1+1", *[repr(-1 / 3)] * 4, "'=1+1"]


@pytest.mark.parametrize("place", ["column", "row", "cell", "nowhere"])
def test_excel_is_told_that_a_csv_file_is_unicode(tmp_path, place):
    text = {"column": "y", "row": "a", "cell": "b"} | {place: "日本"}
    write_csv(pd.DataFrame({text["column"]: [text["cell"]]}, index=[text["row"]]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf") == (place != "nowhere")
    assert pd.read_csv(tmp_path / "t.csv", index_col=0).loc[text["row"], text["column"]] == text["cell"]


def test_excel_labels_stay_text(tmp_path):
    write_excel({"a/b": RISKY, "A_B": RISKY}, tmp_path / "t.xlsx")
    book = load_workbook(tmp_path / "t.xlsx")
    assert book.sheetnames == ["a_b", "A_B (2)"]
    header, first, *_ = book["a_b"].iter_rows()
    assert [(cell.value, cell.data_type) for cell in header] == [(label, "s") for label in ["=i", *LABELS]]
    assert (first[1].value, first[1].data_type) == (-1 / 3, "n")


@pytest.mark.parametrize("write", [write_csv, write_excel])
def test_two_level_frames_round_trip_exactly(wide, tmp_path, write):
    frame = wide.rename(columns={"y": "=y"})
    frame.iloc[3, 2] = np.nan
    write(frame, tmp_path / "table")
    pd.testing.assert_frame_equal(ms.read_table(tmp_path / "table"), frame, check_exact=True)


def test_too_wide_for_excel(tmp_path):
    with pytest.raises(ms.TooLargeError, match="CSV"):
        write_excel(pd.DataFrame(np.zeros((1, 17_000))), tmp_path / "t.xlsx")


def test_a_failed_write_leaves_the_old_file(save):
    path = save("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_permissions(save, tmp_path):
    plain, private = save("", "plain"), save("", "private")
    private.chmod(0o600)
    for path in (tmp_path / "new", private):
        with atomic_path(path) as temporary:
            temporary.write_text("new")
    assert (tmp_path / "new").stat().st_mode == plain.stat().st_mode
    assert (private.stat().st_mode & 0o777, private.read_text()) == (0o600, "new")


def test_a_missing_folder(tmp_path):
    with pytest.raises(ms.FileFormatError, match="no folder"):
        write_csv(RISKY, tmp_path / "absent" / "t.csv")
