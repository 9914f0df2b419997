"""Reading tables from files."""

import os

import pandas as pd

from macrosvar.data.cells import label, read_grids
from macrosvar.data.dates import parse_dates
from macrosvar.data.numerals import parse_numbers


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a file with a header line and dates in its first column, as a DataFrame with a PeriodIndex."""
    (grid,) = read_grids(path, None, None).values()
    dates, names = parse_dates(grid.cells[1:, 0]), [label(cell) for cell in grid.cells[0, 1:]]
    values = parse_numbers(
        grid.cells[1:, 1:], lambda row, column: f"{names[column]!r} at {dates[row]}", doubt=grid.doubt
    )
    return pd.DataFrame(values, index=dates, columns=names).sort_index()
