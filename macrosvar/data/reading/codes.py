"""Codes that stand for a missing value, such as -99.99: those that the user names, and those that look like one."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.data.numerals import is_number, parse_numbers
from macrosvar.errors import DataWarning, warn

_CODE = re.compile(r"-?(?:9{2,}(?:\.9+)?|9\.9{2,}|9{3,}[0-8]|([78])\1{2,}|123456789?|1e\+\d\d)")


def blank_text(cells: np.ndarray, codes: Sequence[object]) -> np.ndarray:
    """The cells, with the usual mark in place of the codes that are text."""
    words = [code.strip() for code in codes if isinstance(code, str) and code.strip() and not is_number(code)]
    return np.where(pd.DataFrame(cells, dtype=object).isin(words), "#N/A", cells) if words else cells


def is_code(values: Float[np.ndarray, "*shape"], codes: Sequence[object]) -> np.ndarray:
    """Which values are among the codes, also if the file stored them in single precision."""
    given = np.array([[code for code in codes if is_number(code)]], dtype=object)
    numbers = parse_numbers(given, lambda *_: "A code in missing=")[0] if given.size else given[0].astype(float)
    return np.isin(values, [*numbers, *numbers.astype(np.float32)])


def warn_of_codes(values: Float[np.ndarray, "date series"], names: Sequence[str]) -> None:
    """Warn of an extreme value that lies far from the rest of its series, and repeats or is spelled like a code."""
    suspects: dict[float, str] = {}
    for name, column in zip(names, values.T, strict=True):
        distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])) if len(distinct) > 2 else ():
            value, gap, spread = distinct[end], abs(distinct[end] - rest[end]), rest[-1] - rest[0]
            if _CODE.fullmatch(f"{value:.9g}") or _CODE.fullmatch(f"{value:.6g}"):
                is_far = gap > spread * (0.5 if counts[end] > 1 else 3) or value < -90 < 0 <= rest[0]
            else:
                is_far = counts[end] > 1 and len(rest) > 2 and gap > spread * 5
            if is_far:
                suspects.setdefault(float(value), name)
    if suspects:
        value, name = next(iter(suspects.items()))
        warn(
            f"{name!r} has the value {value:.15g}, far from its others. If that is a code for a missing value, pass "
            f"missing={[int(one) if one.is_integer() and abs(one) < 1e15 else one for one in suspects]}.",
            DataWarning,
        )
