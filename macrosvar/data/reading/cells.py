"""A file as grids of cells, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Int, Shaped

from macrosvar.data import limits
from macrosvar.data.labels import as_list
from macrosvar.data.numerals import Doubt
from macrosvar.data.reading.formats import FORMATS, Rows
from macrosvar.data.reading.text import decode, split
from macrosvar.data.record import pass_over, quoted, use
from macrosvar.errors import DataError, MacroSVARError, SpecificationError, unknown
from macrosvar.storage.tables import FORMULA_STARTS

_ESCAPED = tuple(f"'{start}" for start in FORMULA_STARTS)
_PACKED = ((rb"\x1f\x8b", gzip.open), (rb"BZh\d1AY", bz2.open), (rb"\xfd7zXZ", lzma.open))
Sheets = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Grid:
    """The cells of a file or sheet without its empty rows and columns. An empty cell is ``""``."""

    cells: Shaped[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    columns: Int[np.ndarray, " columns"]
    doubt: Doubt = "point"
    unit: str = "line"

    def where(self, row: int | np.integer) -> str:
        """A row's place in the file."""
        return f"{self.unit} {self.lines[row]}"


def read_grids(
    path: str | os.PathLike[str], sheet: Sheets, encoding: str | None, preferred: Sequence[str] = ()
) -> dict[str, Grid]:
    """The chosen sheets, or all that hold anything, by name. The contents decide the format.

    The tables of an archive or a workspace count as sheets. If no sheet is chosen and the ``preferred`` ones are all
    there, only they and one named "global" are read.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        sheets = _sheets(read_bytes(path), encoding)
        if sheet is not None and list(sheets) == [""]:
            raise SpecificationError(f"{Path(path).name} is one table and has no sheets. Leave out sheet=.")
        if sheet is None and preferred and set(preferred) <= set(sheets):
            sheet = [name for name in sheets if name in preferred or name.lower() == "global"]
        chosen = _chosen(list(sheets), sheet)
        pass_over((f"sheet {name!r}" for name in sheets if name not in chosen), "not chosen")
        grids = {name: grid for name in chosen if (grid := sheets[name]()).cells.size}
    if not grids:
        raise DataError("It is empty.")
    return grids


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's contents, unpacked if they are compressed."""
    file = Path(path).expanduser()
    try:
        limits.check_bytes(size := file.stat().st_size, file.name)
        limits.check_room(size, 0, "The file")
        content = _limited(file.open("rb"), file.name)
        for start, unpack in _PACKED:
            if re.match(start, content):
                return _limited(unpack(io.BytesIO(content)), file.name)
    except FileNotFoundError:
        raise DataError(f"There is no such file. Check the path: {file.absolute()}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"It cannot be opened ({error}). Give the path of a data file.") from error
    return content


def _limited(stream: IO[bytes] | io.BufferedIOBase, name: str) -> bytes:
    parts, size = [], 0
    with stream:
        while part := stream.read(2**22):
            parts.append(part)
            limits.check_bytes(size := size + len(part), f"The start of {name} alone")
    return b"".join(parts)


def _sheets(content: bytes, encoding: str | None) -> dict[str, Callable[[], Grid]]:
    kind = next((one for one in FORMATS if re.match(one.start, content)), None)
    if kind is None:
        return {"": partial(_text, content, encoding)}
    if kind.tables is None:
        raise DataError(f"It is {kind.name}.")
    if content.startswith(b"PK") and (members := _opened(kind.name, _members, content)):
        inside = {name: _sheets(member, encoding) for name, member in members.items()}
        return {f"{name}/{title}".rstrip("/"): read for name, own in inside.items() for title, read in own.items()}
    use(["the file"], kind.name)
    return {
        name: partial(_opened, kind.name, _table, rows)
        for name, rows in _opened(kind.name, kind.tables, content).items()
    }


def _opened(kind: str, read: Callable[[Any], Any], source: object) -> Any:
    try:
        return read(source)
    except (MacroSVARError, ImportError, MemoryError):
        raise
    except Exception as error:  # The libraries raise almost anything for a damaged file.
        raise DataError(
            f"It cannot be opened as {kind} ({error}). If it is damaged or has a password, save it again."
        ) from error


def _members(content: bytes) -> dict[str, bytes]:
    """The data files in a zip archive, or none if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "mimetype" in archive.namelist():
        raise DataError("It is an OpenDocument file. Save it as xlsx or CSV.")
    if "[Content_Types].xml" in archive.namelist():
        return {}
    files = [name for name in archive.namelist() if not re.search(r"/$|(?:^|/)(?:\.|__MACOSX)", name)]
    tables = [name for name in files if re.search(r"(?i)\.(?:[ct]sv|txt|dat|xls[xm]?|dta|mat|rd\w+|parquet)$", name)]
    if not tables:
        raise DataError(f"It is an archive with no data file among its {len(files)}. Unpack it, and read one.")
    pass_over(quoted(name for name in files if name not in tables), "not a data file")
    size = sum(archive.getinfo(name).file_size for name in tables)
    limits.check_bytes(size, "The unpacked archive")
    limits.check_room(size, 0, "The unpacked archive")
    return {name: archive.read(name) for name in tables}


def _text(content: bytes, encoding: str | None) -> Grid:
    text = decode(content, encoding)
    clean: Callable[[str], Any] = _clean if "'" in text or '="' in text else str.strip
    rows, lines, doubt = split(text)
    del text
    for row in rows:
        row[:] = map(clean, row)
    return _grid(rows, lines, doubt, "line")


def _table(rows: Callable[[], Rows]) -> Grid:
    return _grid((list(map(_clean, row)) for row in rows()), count(1), "point", "row")


def _clean(cell: object) -> object:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = cell.strip()
    if text.startswith(_ESCAPED):
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _grid(rows: Iterable[list[Any]], lines: Iterable[int], doubt: Doubt, unit: str) -> Grid:
    kept, numbers, width, seen = [], [], 0, 0
    for cells, line in zip(rows, lines, strict=False):
        seen += len(cells)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            kept.append(cells)
            numbers.append(line)
            width = max(width, len(cells))
        limits.check_cells(max(seen, len(kept) * width), "The table")
        if unit == "row" and line % 5000 == 0:  # a sheet's size shows only as it is read
            limits.check_room(0, len(kept) * width // 2, "The rest of the table")
    block = np.full((len(kept), width), "", dtype=object)
    for row, cells in zip(block, kept, strict=True):
        row[: len(cells)] = cells
        cells.clear()
    used = (block != "").any(axis=0)
    return Grid(
        block if used.all() else block[:, used], np.array(numbers, dtype=int), np.flatnonzero(used), doubt, unit
    )


def _chosen(available: list[str], sheet: Sheets) -> list[str]:
    """The sheets by name or position. The name of an R list or a MATLAB struct stands for all that it holds."""
    chosen = [] if sheet is not None else available
    for wanted in as_list(sheet):
        if isinstance(wanted, int | np.integer) and 0 <= wanted < len(available):
            matches = [available[wanted]]
        else:
            text = str(wanted).strip().lower()
            matches = [name for name in available if name.strip().lower() == text][:1]
            matches = matches or [name for name in available if name.lower().startswith(f"{text}/")]
        if not matches:
            raise unknown("sheet", wanted, available)
        chosen += matches
    if not chosen:
        raise DataError("It holds no table." if sheet is None else "sheet= names no sheet.")
    return list(dict.fromkeys(chosen))
