"""Files of other programs, written by the libraries that know them."""

import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy.io import loadmat, savemat

import macrosvar as ms

TABLE = pd.DataFrame(
    {"y": [1.5, np.nan, 3.25], "r": [4.0, 2, 1]}, pd.period_range("2001Q4", periods=3, freq="Q", name="date")
)
TEXT = TABLE.set_axis(TABLE.index.astype(str)).reset_index().astype({"date": object})


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", TABLE.to_csv())
        archive.writestr("metadata.csv", "name,meaning\ny,output\n")
        archive.writestr("terms.pdf", "%PDF")


def parquet(path):
    pytest.importorskip("pyarrow")
    TABLE.to_parquet(path)


WRITERS = {
    "Stata 114": lambda path: TABLE.to_timestamp().to_stata(path, convert_dates={"date": "tq"}),
    "Stata 118": lambda path: TEXT.to_stata(path, version=118, write_index=False),
    "MATLAB vectors": lambda path: savemat(path, {"time": [2001.75, 2002, 2002.25], **TABLE.to_dict("list"), "p": 4}),
    "MATLAB matrix": lambda path: savemat(
        path, {"s": {"data": TABLE.to_numpy(), "names": np.array(["y", "r"], object), "dates": TEXT["date"].to_numpy()}}
    ),
    "rds": lambda path: rdata.write_rds(path, TEXT),
    "rda": lambda path: rdata.write_rda(path, {"table": TEXT}, compression="xz"),
    "zip": zipped,
    "Parquet": parquet,
}


@pytest.mark.filterwarnings("error::macrosvar.DataWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_the_same_table(tmp_path, kind):
    WRITERS[kind](tmp_path / "table.bin")
    pd.testing.assert_frame_equal(ms.read_table(tmp_path / "table.bin"), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1\x15\x04", r"macrosvar\[parquet\]"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"<stata_dta><cut", "as a Stata file"),
    ],
)
def test_the_format_is_named(save, monkeypatch, content, message):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ms.DataError, match=message):
        ms.read_table(save(content))


def test_too_little_memory_is_found_beforehand(save, monkeypatch):
    path = save("year,x\n" + "2000,1\n" * 50_000)
    monkeypatch.setenv("MACROSVAR_MEMORY_GB", "0.005")
    with pytest.raises(ms.TooLargeError, match=r"Reading the file would take 12\.\d MB"):
        ms.read_table(path)


@pytest.mark.filterwarnings("ignore::macrosvar.DataWarning")
def test_replication_archives(shared):
    folder = shared / "data/upstream"
    path = folder / "dkaenzig__replicationOilSupplyNews/OilDataM.mat"
    oil, arrays = ms.read_table(path), loadmat(path, squeeze_me=True)
    assert list(oil) == ["CPI", "IP", "OILPROD", "OILSTOCKS", "POIL", "WORLDIP"] and str(oil.index[1]) == "1960-02"
    np.testing.assert_array_equal(oil.T, [arrays[name] for name in oil])

    path = folder / "graebnerc__OpennessDataR/FKRSU_Update_Jun_13_2019.dta"
    controls, rows = ms.read_table(path), pd.read_stata(path).set_index("country")
    np.testing.assert_array_equal(controls["Brazil", "eq_plbn"], rows.loc["Brazil", "eq_plbn"])
    assert ("Brazil", "code_ifs") not in controls

    ours = ms.read_table(folder / "FK83__bvarsv/usmacro.RData")
    theirs = pd.read_csv(shared / "data/us_monetary/primiceri_quarterly.csv", index_col=0)
    assert list(ours.index.astype(str)) == list(theirs.index)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
