"""Numbers as people write them: decimal commas, thousands separators, missing-value marks and flags."""

import math
import numbers
import re
from collections.abc import Callable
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
_PLAIN = re.compile(r"[+-]?(?:0\.\d+|\d+\.(?:\d{1,2}|\d{4,}))", re.ASCII)
_FLAG = re.compile(r"(?<=[\d.:])\s*(?:\([A-Za-z]{1,2}\)|\*{1,3}|\s[epr])$")
_SIGNS: dict[int, str | int] = dict(zip(map(ord, "−–’\u00a0\u202f\u2009"), "--'   ", strict=True))
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width digits and marks
_UNIT = re.compile(r"^([+-]?)[$€£¥] ?(?=[-\d.,])|(?<=\d) ?[%$€£¥]$")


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
        return cell.strip().lower() in _MISSING
    return cell is None or cell is pd.NA or (isinstance(cell, float | np.floating) and math.isnan(cell))


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return not is_missing(cell) and _readings(cell) != (None, None)


def _readings(cell: object) -> Readings:
    if not isinstance(cell, str):
        if is_missing(cell):
            return math.nan, math.nan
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
    codes, distinct = pd.factorize(cells.ravel())
    codes = codes.reshape(cells.shape)
    # An absent cell has the code -1, and so takes the last pair.
    pairs = [*map(_readings, distinct), (math.nan, math.nan)]
    valid = np.array([(point is not None, comma is not None) for point, comma in pairs])[codes]
    values = np.array(pairs, dtype=float)[codes]

    def first(mask: np.ndarray) -> str:
        row, column = np.argwhere(mask)[0]
        return f"{place(row, column)} is {str(cells[row, column])[:60]!r}"

    if (text := ~valid.any(axis=-1)).any():
        raise DataError(
            f"{first(text)}, which is text where a number should be. Correct it, or leave the cell empty if "
            "the value is missing."
        )
    commas = np.array(decimal == ",") if decimal else _comma_columns(valid, values, doubt, first)
    if (wrong := ~np.where(commas, valid[..., 1], valid[..., 0])).any():
        raise DataError(
            f"{first(wrong)}, which does not fit decimal={decimal!r}. Correct the cell or the argument."
            if decimal
            else f"{first(wrong)}, but other numbers beside it have the other decimal mark. Use one mark."
        )
    result = np.where(commas, values[..., 1], values[..., 0])
    percent = np.array([isinstance(cell, str) and cell.endswith("%") for cell in distinct] + [False])[codes]
    if percent.any():
        if (mixed := percent & (~percent & (np.abs(result) > 0)).any(axis=0)).any():
            raise DataError(f"{first(mixed)}, but numbers beside it have no percent sign. Use one unit.")
        warn(f"{first(percent)}. Percent signs were dropped, so 5% is read as 5.", DataWarning)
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
