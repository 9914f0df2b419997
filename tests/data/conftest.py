import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file and return its path."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Write sheets, each a list of rows, to a workbook and return its path."""
    from openpyxl import Workbook

    def write(**sheets):
        book = Workbook(write_only=True)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.fixture
def wide():
    """Twelve quarters of three countries with different series, and awkward labels."""
    pairs = [("US", "y"), ("US", "r.3m"), ("NA", "y"), ("NA", "r.3m"), ("NA", "eq"), ("DEU", "y")]
    return pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, 6)),
        index=pd.period_range("2000Q1", periods=12, freq="Q", name="date"),
        columns=pd.MultiIndex.from_tuples(pairs, names=["country", "series"]),
    )
