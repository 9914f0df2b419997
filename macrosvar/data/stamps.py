"""The spellings of one date. What a spelling leaves open is settled over a whole column, in ``dates``."""

import datetime
import numbers
import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

Kind = Literal["year", "half", "quarter", "month", "day", "either order", "numbered", "number"]


class Stamp(NamedTuple):
    """One date as it was written.

    ``part`` is the half, quarter or month. In an "either order" stamp it may be swapped with ``day``, and in a
    "numbered" one (1992:1) it may be either. A bare "number" may be a year, a fraction of a year, digits
    run together or an Excel serial. A ``year`` under 100 lacks its century.
    """

    kind: Kind
    year: int = 0
    part: int = 1
    day: int = 1
    number: float = 0.0


# English, French, German, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages, without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro desember",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

_GAP = r"[-\s/:._,']*"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_QUARTER, _NAME = r"(?:q|t|k|qtr|quarter)", r"(?P<name>[a-z]{3,10})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = re.compile(r"(?<=\d)[t\s]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?$")
_NOTE = re.compile(
    r"\s*(?:\[yr\d{4}\w*\]|[(\[](?:[a-hj-z]|\d|est|pro[vj]|prel|rev)\.?[)\]]|[*†‡]+)$"
    r"|(?<=\d)\s*(?:[efpr]|est\.?|prov\.?)$|(?<=[a-z]{3})\s+[efpr]$|\s+\d[/)]$"
)
_SUPERSCRIPT = re.compile(r"[⁰¹²³⁴-⁹⁽⁾]+\)?")
_MONTH_RANGE = r"(?P<first>\d\d?|[a-z]{3,9})\.?\s*-\s*(?P<last>\d\d?|[a-z]{3,9})\.?"
_SPELLINGS: tuple[tuple[Kind, str], ...] = (
    ("quarter", rf"{_YEAR}[/ ]+{_MONTH_RANGE}"),
    ("quarter", rf"{_MONTH_RANGE} +{_YEAR}"),
    ("day", rf"{_YEAR}[-/. ]+(?P<part>\d\d?)[-/. ]+(?P<day>\d\d?)\.?"),
    ("quarter", rf"{_ANY_YEAR}{_GAP}{_QUARTER}{_GAP}0?(?P<part>[1-4])"),
    ("quarter", rf"{_QUARTER}{_GAP}0?(?P<part>[1-4]){_GAP}{_ANY_YEAR}"),
    ("quarter", rf"(?P<part>[1-4])(?:st|nd|rd|th|\.)?\s?(?:{_QUARTER}|quartal){_GAP}{_ANY_YEAR}"),
    ("quarter", rf"{_YEAR}{_GAP}(?P<part>[1-4])q"),
    ("quarter", rf"{_YEAR}{_GAP}(?P<roman>i{{1,3}}|iv)"),
    ("half", rf"{_YEAR}{_GAP}[hs]0?(?P<part>[12])"),
    ("half", rf"[hs](?P<part>[12]){_GAP}{_YEAR}"),
    ("half", rf"(?P<part>[12])h{_GAP}{_YEAR}"),
    ("month", rf"{_YEAR}{_GAP}m{_GAP}(?P<part>\d\d?)"),
    ("month", rf"m(?P<part>\d\d?)[-\s/:._]+{_YEAR}"),
    ("month", rf"{_YEAR}[-/](?P<part>\d\d)"),
    ("month", rf"(?P<part>\d\d)[-/]{_YEAR}"),
    ("numbered", rf"{_YEAR}[-/:_ ](?P<part>\d\d?)"),
    ("numbered", rf"(?P<part>\d\d?)[-/:]{_YEAR}"),
    ("numbered", r"(?P<part>\d\d?)\.(?P<year>1[89]\d\d|20\d\d)"),  # in other years it is a number like 1.2345
    ("month", rf"{_ANY_YEAR}{_GAP}{_NAME}\.?"),
    ("month", rf"{_NAME}{_GAP}{_ANY_YEAR}"),
    ("day", rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}"),
    ("day", rf"{_NAME}{_GAP}{_DAY}[-\s/,]+{_ANY_YEAR}"),
    ("day", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
    ("either order", rf"(?P<part>\d\d?)(?P<mark>[-/.]) ?(?P<day>\d\d?)(?P=mark) ?{_ANY_YEAR}"),
    ("year", rf"(?:yr|y|x){_YEAR}"),
    ("year", rf"{_YEAR}[ya]"),
)
_PATTERNS = [(kind, re.compile(pattern, re.ASCII)) for kind, pattern in _SPELLINGS]
_NUMBER = re.compile(r"\d{4,8}(?:[.,]\d+)?", re.ASCII)
_DAYS = re.compile(r"\d{4}-\d\d-\d\d/(\d{4}-\d\d-\d\d)")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)", re.ASCII)


def fold(text: str) -> str:
    """Lower-case text without accents, for matching names."""
    plain = unicodedata.normalize("NFKD", text).lower().replace("–", "-").replace("‑", "-")
    return "".join(letter for letter in plain if not unicodedata.combining(letter)).strip()


def stamp(cell: object) -> Stamp | None:
    """The date that a cell may spell, or None."""
    if isinstance(cell, str):
        return _from_text(cell) if len(cell) <= 40 else None
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if cell is pd.NaT:
        return None
    if isinstance(cell, pd.Period):
        return _from_text(str(cell))
    if isinstance(cell, datetime.date):
        return Stamp("day", cell.year, cell.month, cell.day)
    return _from_number(float(cell)) if isinstance(cell, numbers.Real) else None


def is_spelled(cell: object) -> bool:
    """Whether a cell is a date that cannot be a measurement, as 1992.25 and 1.2001 can."""
    found = stamp(cell)
    return found is not None and found.kind != "number" and not re.fullmatch(r"\d+\.\d+", str(cell))


def _from_number(value: float) -> Stamp | None:
    return Stamp("number", number=value) if 1000 <= value < 3e7 else None


@lru_cache(maxsize=2**16)
def _from_text(cell: str) -> Stamp | None:
    text = _NOTE.sub("", _TIME.sub("", fold(_SUPERSCRIPT.sub("", cell)).lstrip("'")))
    if _NUMBER.fullmatch(text):
        return _from_number(float(text.replace(",", ".")))
    if days := _DAYS.fullmatch(text):  # a week, as pandas prints it
        return _from_text(days[1])
    if week := _WEEK.fullmatch(text):
        try:
            return stamp(datetime.date.fromisocalendar(int(week[1]), int(week[2]), 7))
        except ValueError:
            return None
    for kind, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            found = match.groupdict()
            if "first" in found:
                first, last = (
                    int(end) if end.isdecimal() else MONTHS.get(end, 0) for end in match.group("first", "last")
                )
                part = last // 3 if last == first + 2 and last % 3 == 0 and last <= 12 else 0
            elif "name" in found:
                part = MONTHS.get(found["name"], 0)
            else:
                part = ROMAN[found["roman"]] if "roman" in found else int(found.get("part", 1))
            day = int(found.get("day", 1))
            if 1 <= part <= (31 if kind == "either order" else 12) and 1 <= day <= 31:
                return Stamp(kind, int(found["year"]), part, day)
    return None
