"""A file as grids of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from macrosvar.data import limits
from macrosvar.data.numerals import Doubt, is_number
from macrosvar.data.stamps import stamp
from macrosvar.errors import DataError, DataWarning, MacroSVARError, SpecificationError, unknown, warn
from macrosvar.storage.tables import FORMULA_STARTS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp936", "cp949", "cp950"]
_DOUBT: dict[str, Doubt] = {"\t": "warn", ";": "refuse", "|": "warn", ",": "point"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_ESCAPED = tuple(f"'{start}" for start in FORMULA_STARTS)
_END = "\x00end"


@dataclass(frozen=True)
class Grid:
    """The cells of a file or sheet without its empty rows and columns. An empty cell is ``""``."""

    cells: Shaped[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    doubt: Doubt = "point"
    unit: str = "line"

    def where(self, row: int) -> str:
        """A row's place in the file."""
        return f"{self.unit} {self.lines[row]}"


def read_grids(path: str | os.PathLike[str], sheet: str | int | None, encoding: str | None) -> dict[str, Grid]:
    """The chosen sheet, or all that hold anything, by name. The contents decide the format."""
    content = _read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            sheets = dict((_xlsx if content.startswith(b"PK") else _xls)(content, sheet))
        except (MacroSVARError, ImportError):
            raise
        except Exception as error:  # The two libraries raise almost anything for a damaged workbook.
            raise DataError(
                f"It cannot be opened as a workbook ({error}). If it is an archive, unpack it; if it is "
                "damaged or has a password, save it again as xlsx or CSV."
            ) from error
    elif sheet is not None:
        raise SpecificationError(f"{Path(path).name} is a text file and has no sheets. Leave out sheet=.")
    else:
        sheets = {"": _split(_decode(content, encoding))}
    grids = {name: grid for name, grid in sheets.items() if grid.cells.size}
    if not grids:
        raise DataError("It is empty.")
    return grids


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    file = Path(path).expanduser()
    try:
        limits.check_bytes(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            content = stream.read(limits.MAX_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"There is no such file. Check the path: {file.absolute()}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"It cannot be opened ({error}). Give the path of a CSV, TSV or Excel file.") from error
    limits.check_bytes(len(content), f"The start of {file.name} alone")
    return content


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise SpecificationError(f"Unknown encoding {encoding!r}. Use a name like 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding or 0 in head:
            raise DataError(
                f"It is not {encoding or 'plain'} text (byte {error.start}). Save it as CSV or xlsx, or name "
                "its encoding with encoding=."
            ) from None
        mostly = Counter(re.findall(r"[^\x00-\x7f]", content[:200_000].decode(errors="replace")))
        if mostly.total() > 5 * max(mostly["\ufffd"], 1):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(f"It is UTF-8 but for line {line}. Retype that line, or pass encoding=.") from None
        text = _decode_code_page(content)
    text = text.rstrip("\x00")
    if "\x00" in text or re.match(r"\s*(?:<[!?a-zA-Z]|[{\[]\s*[\"{\[]|%PDF)", text[:200]):
        raise DataError("It is a web page, XML or JSON, or holds zero bytes. Save it as CSV or xlsx.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)


def _decode_code_page(content: bytes) -> str:
    """No file declares its code page, so the guess is reported."""
    guess = "cp1252"
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:200_000])))[:500]
    if re.search(rb"(?:[\x82\x83][\x40-\xf1]){2}", content[:200_000]):  # two kana
        guess = "cp932"
    elif any(re.search(rb"[\x80-\xff]{4}", word) for word in words):
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        guess = best.encoding if best else guess
    text = content.decode(guess, errors="replace")
    if example := re.search(r"\w{0,20}(?![\u00a0])[^\x00-\x7f]\w{0,20}", text[:200_000]):
        warn(
            f"The file is not UTF-8 and was read as {guess}, which gives {example[0]!r}. If that is wrong, "
            "pass encoding=, such as 'cp1250' or 'mac_roman'.",
            DataWarning,
        )
    return text


def _split(text: str) -> Grid:
    declared = re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    sample = text[:60_000].splitlines()[:300]
    delimiter = declared[1] if declared else max(_DOUBT, key=lambda mark: _fit(sample, mark))
    limits.check_cells(text.count(delimiter) + text.count("\n"), "The file")
    reader = csv.reader(io.StringIO(f"{text}\n{_END}", newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append([])
        lines.append(0)
    if rows.pop() != [_END]:
        raise DataError(f"Line {lines[-2]} opens a quotation mark that is never closed, or is no row of a table.")
    _report_short_lines(rows, lines)
    return replace(_grid(rows, lines), doubt=_DOUBT[delimiter])


def _report_short_lines(rows: list[list[str]], lines: list[int]) -> None:
    """A dated line with too few cells may have lost one in the middle, which would shift the others."""
    usual = max(Counter(map(len, rows)).items(), key=lambda item: item[0] * item[1], default=(0, 0))[0]
    short = [line for row, line in zip(rows, lines, strict=False) if 1 < len(row) < usual and stamp(row[0])]
    if short:
        warn(
            f"Line {short[0]} has fewer than the usual {usual} cells ({len(short)} such lines in all). "
            "The last cells were taken to be missing.",
            DataWarning,
        )


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How much of the text a delimiter turns into numbers and dates, and how many lines it splits alike."""
    rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
    rows = [[cell.strip() for cell in row] for row in rows if len(row) > 1]
    understood = sum(len(cell) + 1 for row in rows for cell in row if is_number(cell) or stamp(cell))
    return understood, max(Counter(map(len, rows)).values(), default=0)


def _clean(cell: Any) -> object:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = cell.strip()
    if text.startswith(_ESCAPED):
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _grid(rows: Iterable[Sequence[object]], lines: Iterable[int]) -> Grid:
    kept, numbers, width, seen = [], [], 0, 0
    for row, line in zip(rows, lines, strict=False):
        seen += len(row)
        cells = [_clean(cell) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            kept.append(cells)
            numbers.append(line)
            width = max(width, len(cells))
        limits.check_cells(max(seen, len(kept) * width), "The table")
    block = np.array([row + [""] * (width - len(row)) for row in kept], dtype=object).reshape(len(kept), width)
    return Grid(block[:, (block != "").any(axis=0)], np.array(numbers, dtype=int))


def _chosen(available: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return available
    if isinstance(sheet, int) and 0 <= sheet < len(available):
        return [available[sheet]]
    matches = [name for name in available if name.strip().lower() == str(sheet).strip().lower()]
    if not matches:
        raise unknown("sheet", sheet, available)
    return matches[:1]


def _sheet(rows: Iterable[Sequence[object]]) -> Grid:
    return replace(_grid(rows, range(1, 2**31)), unit="row")


def _xlsx(content: bytes, sheet: str | int | None) -> Iterator[tuple[str, Grid]]:
    from openpyxl import load_workbook

    unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    limits.check_bytes(unpacked, "The unpacked workbook")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = []
        for name in _chosen([page.title for page in book.worksheets], sheet):
            book[name].reset_dimensions()
            sheets.append((name, _sheet(book[name].iter_rows(values_only=True))))
        book.close()
    yield from sheets


def _xls(content: bytes, sheet: str | int | None) -> Iterator[tuple[str, Grid]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for name in _chosen(book.sheet_names(), sheet):
        yield name, _sheet([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())
