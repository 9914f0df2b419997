"""Numbers as people write them: decimal commas, thousands separators, missing-value marks and flags."""

import math
import numbers
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from macrosvar.errors import DataError, DataWarning, warn

# What "1.234" means when no other number shows the decimal mark.
Doubt = Literal["point", "warn", "refuse"]
# A cell's value if the decimal mark is a point, and if it is a comma; None where it is no number.
Readings = tuple[float | None, float | None]

_MISSING = frozenset(
    {"", ".", "..", "...", "…", ":", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "n.a", "nan", "<na>"}
    | {"#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "#n/b", "null", "none", "nd", "n.d.", "(na)", "no data"}
)
_ERROR = re.compile(r"#¡?(?:DIV/0|[A-ZÉ]{3,9})!|#¿?[A-Z]{3,6}\?")
_BLOCK = 200_000
_PLAIN = re.compile(r"[+-]?(?:0\.\d+|\d+\.(?:\d{1,2}|\d{4,}))", re.ASCII)
_FLAG = re.compile(r"(?<=[\d.:])\s*(?:\([A-Za-z]{1,2}\)|\*{1,3}|\s[epr])$")
_SIGNS: dict[int, str | int] = dict(zip(map(ord, "−–’\u00a0\u202f\u2009"), "--'   ", strict=True))
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width digits and marks
_UNIT = re.compile(r"^([+-]?)[$€£¥] ?(?=[-\d.,])|(?<=\d) ?[%$€£¥]$")


@dataclass(frozen=True, slots=True)
class Share:
    """A number that a workbook shows in percent: 0.05 as 5%."""

    value: float

    def __str__(self) -> str:
        return f"{100 * self.value:g}%"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_WITH_POINT, _WITH_COMMA = _grammar(".", ","), _grammar(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", '"), str.maketrans(",", ".", ". '")


def is_missing(cell: object) -> bool:
    """Whether a cell of a number column marks a missing value."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING or _is_error(cell)
    return cell is None or cell is pd.NA or (isinstance(cell, float | np.floating) and math.isnan(cell))


def _is_error(cell: object) -> bool:
    return isinstance(cell, str) and cell[:1] == "#" and bool(_ERROR.fullmatch(cell))


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return not is_missing(cell) and _readings(cell) != (None, None)


def _readings(cell: object) -> Readings:
    if not isinstance(cell, str):
        if is_missing(cell):
            return math.nan, math.nan
        if isinstance(cell, Share):
            return cell.value, cell.value
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            return float(cell), float(cell)
        return None, None
    if _PLAIN.fullmatch(cell):
        return float(cell), None
    text = _FLAG.sub("", cell.translate(_SIGNS).strip())
    if is_missing(text):
        return math.nan, math.nan
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    text = _UNIT.sub(r"\1", text)
    return (
        float(text.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(text) else None,
        float(text.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(text) else None,
    )


def distinct_cells(cells: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of rows, which bound the memory: their codes, distinct cells, and which of those are plain numerals."""
    step = max(1, _BLOCK // max(cells.shape[1], 1))
    for rows in (slice(start, start + step) for start in range(0, len(cells), step)):
        codes, distinct = pd.factorize(cells[rows].ravel())
        plain = [cell.__class__ is str and _PLAIN.fullmatch(cell) is not None for cell in distinct]
        yield rows, codes.reshape(cells[rows].shape), distinct, np.array(plain, dtype=bool)


def _read(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's two readings, whether each is valid, and whether the cell is "%" text, a `Share` or an error."""
    values, valid = np.empty((*cells.shape, 2)), np.empty((*cells.shape, 2), dtype=bool)
    forms = np.empty((*cells.shape, 3), dtype=bool)
    for rows, codes, distinct, plain in distinct_cells(cells):
        # An absent cell has the code -1, and so takes the last row.
        numbers, fits = np.full((len(distinct) + 1, 2), np.nan), np.ones((len(distinct) + 1, 2), dtype=bool)
        marks = np.zeros((len(distinct) + 1, 3), dtype=bool)
        numbers[:-1][plain, 0], fits[:-1][plain, 1] = distinct[plain].astype(float), False
        if len(others := distinct[~plain]):
            pairs = list(map(_readings, others))
            numbers[:-1][~plain] = np.array(pairs, dtype=float)
            fits[:-1][~plain] = [(point is not None, comma is not None) for point, comma in pairs]
            marks[:-1][~plain] = [
                (isinstance(c, str) and c[-1:] == "%", isinstance(c, Share), _is_error(c)) for c in others
            ]
        values[rows], valid[rows], forms[rows] = numbers[codes], fits[codes], marks[codes]
    return values, valid, forms


def parse_numbers(
    cells: Shaped[np.ndarray, "rows columns"],
    place: Callable[[int, int], str],
    *,
    decimal: str | None = None,
    doubt: Doubt = "point",
) -> Float[np.ndarray, "rows columns"]:
    """The numbers in a block of cells, with NaN for missing values.

    Unless ``decimal`` is given, a column's decimal mark is the one that its own cells prove, and failing
    that the one that the rest of the block proves. ``place(row, column)`` describes a cell in an error.
    """
    values, valid, forms = _read(cells)

    def first(mask: np.ndarray) -> str:
        row, column = np.argwhere(mask)[0]
        return f"{place(row, column)} is {str(cells[row, column])[:60]!r}"

    if (text := ~(valid[..., 0] | valid[..., 1])).any():
        raise DataError(
            f"{first(text)}, which is text where a number should be. Correct it, or leave the cell empty if "
            f"the value is missing. The readers also take missing=[{str(cells[tuple(np.argwhere(text)[0])])[:60]!r}]."
        )
    commas = np.array(decimal == ",") if decimal else _comma_columns(valid, values, doubt, first)
    if (wrong := ~np.where(commas, valid[..., 1], valid[..., 0])).any():
        raise DataError(
            f"{first(wrong)}, which does not fit decimal={decimal!r}. Correct the cell or the argument."
            if decimal
            else f"{first(wrong)}, but other numbers beside it have the other decimal mark. Use one mark."
        )
    result = np.where(commas, values[..., 1], values[..., 0])
    percent, shares, errors = np.moveaxis(forms, -1, 0)
    if percent.any():
        if (mixed := percent & (~percent & (np.abs(result) > 0)).any(axis=0)).any():
            raise DataError(f"{first(mixed)}, but numbers beside it have no percent sign. Use one unit.")
        warn(f"{first(percent)}. Percent signs were dropped, so 5% is read as 5.", DataWarning)
    if shares.any():
        mixed = (~shares & (np.abs(result) > 0)).any(axis=0)
        result[shares & ~mixed] = [float(Decimal(str(share)).scaleb(2)) for share in result[shares & ~mixed]]
        if (shares & ~mixed).any():
            warn(f"{first(shares & ~mixed)}. Percent cells are read as shown, so 5% is 5.", DataWarning)
        if (shares & mixed).any():
            warn(f"{first(shares & mixed)}, but numbers beside it are not in percent, so 5% is 0.05.", DataWarning)
    if errors.any():
        warn(f"{first(errors)}. A spreadsheet's error cells ({errors.sum()} in all) are read as missing.", DataWarning)
    return result


def _comma_columns(
    valid: np.ndarray, values: np.ndarray, doubt: Doubt, first: Callable[[np.ndarray], str]
) -> np.ndarray:
    """Which columns have decimal commas."""
    points = (valid[..., 0] & ~valid[..., 1]).sum(axis=0)
    commas = (valid[..., 1] & ~valid[..., 0]).sum(axis=0)
    if points.any() != commas.any():
        return np.full(len(points), commas.any())
    unproven = valid.all(axis=-1) & (points + commas == 0)
    as_point, as_comma = np.abs(values[..., 0]), np.abs(values[..., 1])
    has_comma, has_point = unproven & (as_point > as_comma), unproven & (as_point < as_comma)
    refused = has_comma | has_point if doubt == "refuse" or commas.any() else has_comma
    if refused.any():
        raise DataError(
            f"{first(refused)}, and nothing shows whether that mark separates decimals or thousands. "
            "Pass decimal='.' or decimal=','."
        )
    if doubt == "warn" and has_point.any():
        warn(
            f"{first(has_point)}, which was read with a decimal point. If the point separates thousands, "
            "pass decimal=','.",
            DataWarning,
        )
    return commas > points
