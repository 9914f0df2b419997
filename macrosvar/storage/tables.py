"""Writing tables to CSV and Excel files, at full precision and with labels that stay text, and to LaTeX."""

import csv
import datetime
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.errors import SpecificationError, TooLargeError
from macrosvar.runtime.atomic import atomic_path

FORMULA_STARTS = ("=", "+", "-", "@")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # which would be options of the line break before them
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "\n": " "}
)

Value = str | int | float | bool | None


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV, with its index first and a header line for each level of its columns.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers of this
    package take off again. An unnamed index that only counts the rows is left out. A file with text beyond
    ASCII starts with a byte-order mark, without which Excel reads it in the system's code page.
    """
    encoding = "utf-8" if _is_ascii(pd.DataFrame(frame)) else "utf-8-sig"
    with atomic_path(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        for row in _rows(frame):
            writer.writerow([f"'{value}" if _looks_like_formula(value) else value for value in row])


def write_excel(sheets: pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write a table, or a sheet for each table of a mapping, as an xlsx workbook.

    The layout is that of `write_csv`. Text is stored as text, never as a formula. Sheet names are
    shortened and cleaned as Excel requires.
    """
    from openpyxl import Workbook

    tables = dict(sheets) if isinstance(sheets, Mapping) else {"data": sheets}
    if not tables:
        raise SpecificationError("A workbook needs at least one table.")
    for name, table in tables.items():
        frame = pd.DataFrame(table)
        rows, columns = len(frame) + frame.columns.nlevels + 1, frame.shape[1] + frame.index.nlevels
        if rows > _EXCEL_ROWS or columns > _EXCEL_COLUMNS:
            raise TooLargeError(
                f"Sheet {name!r} needs {rows:,} rows and {columns:,} columns, and Excel holds "
                f"{_EXCEL_ROWS:,} by {_EXCEL_COLUMNS:,}. Select less, or write a CSV file."
            )
    with atomic_path(path) as temporary:
        book = Workbook(write_only=True)
        for name, table in tables.items():
            sheet = book.create_sheet(_sheet_name(str(name), book.sheetnames))
            for row in _rows(table):
                sheet.append([_excel_cell(sheet, value) for value in row])
        book.save(temporary)


def latex(cells: pd.DataFrame, note: str, path: str | os.PathLike[str] | None = None) -> str:
    """A ``tabular`` with booktabs' rules, and a note under it. Labels are escaped; the cells are LaTeX already."""

    def text(label: object) -> str:
        return ("" if (value := _value(label)) is None else str(value)).translate(_LATEX)

    depth = cells.index.nlevels
    rows = [[*map(text, cells.index.names), *map(text, cells.columns)]]
    before: tuple[object, ...] = ()
    for label, values in zip(cells.index, cells.to_numpy(), strict=True):
        labels = label if isinstance(cells.index, pd.MultiIndex) else (label,)
        rows.append([*("" if labels[: i + 1] == before[: i + 1] else text(labels[i]) for i in range(depth)), *values])
        before = labels
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{{'l' * depth}{'c' * cells.shape[1]}}}"
    closing = [r"\bottomrule", r"\end{tabular}", rf"\par\smallskip{{\footnotesize {text(note)}\par}}", ""]
    source = "\n".join([opening, r"\toprule", head, r"\midrule", *body, *closing])
    if path is not None:
        with atomic_path(path) as temporary:
            temporary.write_text(source, encoding="utf-8")
    return source


def _is_ascii(frame: pd.DataFrame) -> bool:
    labels = [axis.unique(level) for axis in frame.axes for level in range(axis.nlevels)]
    texts = [column for _, column in frame.items() if column.dtype.kind not in "fiub"]
    return all(
        str(cell).isascii() for part in (frame.index.names, frame.columns.names, *labels, *texts) for cell in part
    )


def _rows(table: pd.DataFrame | pd.Series) -> Iterator[list[Value]]:
    frame = pd.DataFrame(table)
    counts_rows = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    stub = [] if counts_rows else [_value(name) for name in frame.index.names]
    depth = frame.columns.nlevels
    for level, name in enumerate(frame.columns.names):
        corner = [*[None] * (len(stub) - 1), _value(name)] if depth > 1 and stub else stub
        yield [*corner, *map(_value, frame.columns.get_level_values(level))]
    if depth > 1 and any(stub):
        yield [*stub, *[None] * frame.shape[1]]
    labels = [frame.index.get_level_values(level) for level in range(len(stub))]
    for row in zip(*labels, *(column for _, column in frame.items()), strict=True):
        yield [_value(cell) for cell in row]


def _value(cell: object) -> Value:
    if isinstance(cell, float | np.floating):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)


def _looks_like_formula(value: Value) -> bool:
    return isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS)


def _excel_cell(sheet: Any, value: Value) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if not isinstance(value, str | float):
        return value
    # openpyxl rounds a float to 16 digits, so a number goes in as its exact text, marked as a number.
    cell = WriteOnlyCell(sheet, _CONTROL.sub(" ", str(value)))
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
    if _looks_like_formula(value):
        cell.quotePrefix = True
    return cell


def _sheet_name(wanted: str, taken: list[str]) -> str:
    name = stem = re.sub(r"[\\/*?:\[\]\x00-\x1f]", "_", wanted)[:31].strip("'") or "data"
    copy = 1
    while name.lower() in map(str.lower, taken):
        copy += 1
        name = f"{stem[:26]} ({copy})"
    return name
