"""Columns of dates as periods, with the frequency inferred, and a user's date found in an index."""

import datetime
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from macrosvar.data.calendars import FREQUENCIES, at_frequency, fineness, frequency_code, frequency_of, like
from macrosvar.data.stamps import MONTHS, ROMAN, Stamp, fold, stamp
from macrosvar.errors import DataError, DataWarning, SpecificationError, warn

# As a user gives them; integers are for undated data.
Date: TypeAlias = str | int | pd.Period | datetime.date | np.datetime64
Dates: TypeAlias = Date | Iterable[Date] | slice

_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
EPOCHS = {"excel": np.datetime64("1899-12-30"), "stata": np.datetime64("1960-01-01"), "r": np.datetime64("1970-01-01")}
_MATLAB_ZERO = np.datetime64("1970-01-01") - 719_529
_CODES = {"year": "Y", "half": "H", "quarter": "Q", "month": "M"}
_EXAMPLES = "Write dates like 1992Q1, 1992-01 or 1992-01-31."

YEAR_NAME = re.compile(r"years?|yr|yyyy|jahr|annee|ano|anno|jaar")
QUARTER_NAME = re.compile(r"quarters?|qtr|q|quartal|trimestre|kwartaal")
MONTH_NAME = re.compile(r"months?|mon|mth|mm|monat|mois|mes|mese|maand")
_PART = re.compile(r"(?:[qtmhs]|qtr|quarter) ?\d\d?|\dq|\w+\.? ?- ?\w+")
_DATE_NAME = re.compile(
    r"(?:observation|obs|sas|ref|reference)?[ _.]?(?:dates?|time|periode?|time[ _.]?period)"
    r"|timestamp|datetime|datum|fecha|data|periodo|zeit|obs|day|week|yearmonth|yyyymm|yyyyq"
)


def is_date_name(label: object) -> bool:
    """Whether a heading says that its column holds dates."""
    names = (_DATE_NAME, YEAR_NAME, QUARTER_NAME, MONTH_NAME)
    return isinstance(label, str) and len(label) > 1 and any(name.fullmatch(fold(label)) for name in names)


def written_frequency(cell: object) -> str:
    """The frequency that a date's spelling shows by itself, or ``""``."""
    found = stamp(cell)
    if found is None or (found.kind == "number" and (found.number % 1 or found.number >= 2300)):
        return ""
    return (_CODES | {"number": "Y", "numbered": ""}).get(found.kind, "D")


def parse_dates(
    cells: Iterable[object], *, dayfirst: bool | None = None, frequency: str | None = None, epoch: str | None = None
) -> pd.PeriodIndex:
    """The period of each cell, in the order given. Dates may repeat. ``epoch`` says whose day numbers they are.

    Raises
    ------
    DataError
        If a cell is no date, or the column can be read in two ways.
    """
    code = None if frequency is None else frequency_code(frequency)
    positions, distinct = pd.factorize(np.fromiter(cells, dtype=object), use_na_sentinel=False)
    if not len(distinct):
        raise DataError("There are no dates.")
    stamps = []
    for cell in distinct:
        if (found := stamp(cell)) is None:
            raise DataError(f"{str(cell)!r} is not a date. {_EXAMPLES}")
        stamps.append(found)
    labels = [str(cell) for cell in distinct]
    if len(stamps) > 2 and code is None and all(s.kind == "month" and s.part == s.year - 1999 for s in stamps):
        raise DataError(f"{labels[0]!r} and the other dates look like fiscal years. Give each as a single year.")
    if code in (None, "Q") and counts_quarters(distinct, asked=code == "Q"):
        stamps = [found._replace(kind="quarter") for found in stamps]
        if code is None:
            warn(
                f"Dates like {labels[0]!r} run from 01 to 04 in each year, and were read as quarters. If they are "
                "months, pass frequency='M'.",
                DataWarning,
            )
    stamps = _settle_numbered(_settle_centuries(_settle_numbers(stamps, labels, code, epoch)), labels, code)
    if any(found.kind == "either order" for found in stamps):
        periods = _settle_order(stamps, labels, dayfirst, code)
    else:
        periods = _periods(stamps, labels, code)
    return periods[positions].rename("date")


def counts_quarters(cells: Iterable[object], *, asked: bool) -> bool:
    """Whether dates like 2001-04 number the quarters: none is past 04, and they cannot be a run of months."""
    found = set()
    for cell in cells:
        if not (isinstance(cell, str) and re.fullmatch(r"\d{4}[-/]0[1-4]|0[1-4][-/]\d{4}", cell) and stamp(cell)):
            return False
        found.add(tuple(sorted(map(int, re.split("[-/]", cell)))))
    parts, years = ({pair[side] for pair in found} for side in (0, 1))
    return len(parts) > 2 if asked else len(parts) == 4 and len(years) > 1


def _settle_numbers(stamps: list[Stamp], labels: list[str], code: str | None, epoch: str | None) -> list[Stamp]:
    """Give bare numbers their meaning: years, fractions of years, digits run together or counts of days."""
    where = [position for position, found in enumerate(stamps) if found.kind == "number"]
    if not where:
        return stamps
    values = np.array([stamps[position].number for position in where])
    if values.max() < 2300:
        meant = _fractional_years(values, code)
    else:
        meant = _run_together(values, code) or _day_numbers(values, epoch)
    if meant is None:
        raise DataError(
            f"The numbers from {labels[where[0]]} to {labels[where[-1]]} are not all years, fractions of "
            f"years or Excel dates. {_EXAMPLES}"
        )
    settled = dict(zip(where, meant, strict=True))
    return [settled.get(position, found) for position, found in enumerate(stamps)]


def _day_numbers(values: np.ndarray, epoch: str | None) -> list[Stamp] | None:
    """Days since a program's day zero. Up to 1973 in Excel's count, they may as well be Stata's up to 2033."""
    counts = values.astype(np.int64)
    if values.min() > 650_000 and values.max() < 800_000:
        days = _MATLAB_ZERO + counts
    elif values.max() >= 80_000:
        return None
    elif epoch is None and values.max() < 27_000:
        read = {name: EPOCHS[name] + counts for name in ("excel", "stata")}
        fit = {
            name: ((own == own.astype("datetime64[M]")).all(), np.is_busday(own).all()) for name, own in read.items()
        }
        days = read[chosen := max(fit, key=fit.__getitem__)]
        if not fit["excel"][0]:
            warn(
                f"The dates are day numbers: {counts[0]} is {read['excel'][0]} in Excel and {read['stata'][0]} in "
                f"Stata. They were read as {chosen.title()}'s. Settle it with epoch='excel', 'stata' or 'r'.",
                DataWarning,
            )
    else:
        days = EPOCHS[epoch or "excel"] + counts
    return [Stamp("day", day.year, day.month, day.day) for day in days.tolist()]


def _fractional_years(values: np.ndarray, code: str | None) -> list[Stamp] | None:
    years = np.floor(values + 1e-6).astype(int)
    rest = values - years
    if code == "H":
        return [Stamp("half", int(year), 1 + int(part > 0.49)) for year, part in zip(years, rest, strict=True)]
    if np.abs(rest).max() < 1e-6 and (len(values) > 1 or code in (None, "Y")):
        return [Stamp("year", int(year)) for year in years]
    # The count of the quarter or month under each convention, and the rounding that it tolerates.
    conventions = (
        (4, rest * 4 + 1, 1e-3),  # 1992.25
        (4, rest * 10, 1e-3),  # 1992.2
        (12, rest * 100, 1e-2),  # 1992.04
        (12, rest * 12 + 1, 0.061),  # 1992.083
        (4, rest * 4 + 0.5, 0.021),  # 1992.125, the middle of the period
        (12, rest * 12 + 0.5, 0.061),
    )
    for per_year, counts, tolerance in conventions:
        parts = np.rint(counts).astype(int)
        fits = np.abs(counts - parts).max() <= tolerance and parts.min() >= 1 and parts.max() <= per_year
        if fits and not (code == "M" and per_year == 4):
            return [
                Stamp("quarter" if per_year == 4 else "month", int(year), int(part))
                for year, part in zip(years, parts, strict=True)
            ]
    return None


def _run_together(values: np.ndarray, code: str | None) -> list[Stamp] | None:
    """19921, 199201 and 19920131."""
    if (values % 1).any():
        return None
    whole = [int(value) for value in values]
    if all(15_000_101 <= value <= 22_991_231 for value in whole):
        return [Stamp("day", value // 10_000, value // 100 % 100, value % 100) for value in whole]
    if all(150_001 <= value <= 229_912 and 1 <= value % 100 <= 12 for value in whole):
        return [Stamp("numbered", *divmod(value, 100)) for value in whole]
    is_run = len(whole) > 3 and np.median(np.diff(np.sort(values // 10 * 4 + values % 10))) == 1
    if (is_run or code == "Q") and all(18_001 <= v <= 21_004 and 1 <= v % 10 <= 4 for v in whole):
        return [Stamp("quarter", *divmod(value, 10)) for value in whole]
    return None


def _settle_centuries(stamps: list[Stamp]) -> list[Stamp]:
    """Put two-digit years in one unbroken run, the latest that does not start in the future."""
    short = sorted({found.year for found in stamps if found.year < 100})
    if not short:
        return stamps
    gaps = np.diff(short, prepend=short[-1] - 100)
    start, span = short[int(gaps.argmax())], 100 - int(gaps.max())
    full = [found.year for found in stamps if found.year >= 100]
    if full:
        middle = (min(full) + max(full)) / 2
        first = start + 100 * round((middle - start - span / 2) / 100)
    else:
        today = datetime.date.today().year
        first = today - (today - start) % 100
        first -= 100 * (first + span > today + 30)
    return [s._replace(year=first + (s.year - start) % 100) if s.year < 100 else s for s in stamps]


def _settle_numbered(stamps: list[Stamp], labels: list[str], code: str | None) -> list[Stamp]:
    """Decide whether 1992:1 counts quarters or months."""
    numbered = [found for found in stamps if found.kind == "numbered"]
    if not numbered:
        return stamps
    if code == "M" or max(s.part for s in numbered) > 4 or any(s.kind == "month" for s in stamps):
        return [s._replace(kind="month") if s.kind == "numbered" else s for s in stamps]
    if code is None and len({found.year for found in stamps}) == 1:
        raise DataError(
            f"{labels[stamps.index(numbered[0])]!r} may be a quarter or a month. Pass frequency='Q' or frequency='M'."
        )
    return [s._replace(kind="quarter") if s.kind == "numbered" else s for s in stamps]


def _settle_order(stamps: list[Stamp], labels: list[str], dayfirst: bool | None, code: str | None) -> pd.PeriodIndex:
    """Decide whether the day or the month comes first."""

    def read(swap: bool) -> pd.PeriodIndex:
        ordered = [s._replace(part=s.day, day=s.part) if swap and s.kind == "either order" else s for s in stamps]
        return _periods(ordered, labels, code)

    if dayfirst is not None:
        return read(dayfirst)
    open_ones = [(s, label) for s, label in zip(stamps, labels, strict=True) if s.kind == "either order"]
    day_first = [label for found, label in open_ones if found.part > 12]
    month_first = [label for found, label in open_ones if found.day > 12]
    if day_first and month_first:
        raise DataError(
            f"The dates mix two orders: {day_first[0]!r} has the day first and {month_first[0]!r} the month. "
            "Write them all in one way."
        )
    if day_first or month_first:
        return read(bool(day_first))
    one, other = read(False), read(True)
    if one.equals(other):
        return one
    # Over several years, a regular run of months is no chance reading of the first days of each January.
    regular = [p for p in (one, other) if frequency_of(p) in "YQM" and p.nunique() == len(p)]
    if len(regular) == 1 and (code is not None or len(set(one.year)) > 1):
        return regular[0]
    example = next(label for found, label in open_ones if found.part != found.day)
    raise DataError(
        f"{example!r} may have the day or the month first, and no other date shows which. "
        "Pass dayfirst=True or dayfirst=False."
    )


def _periods(stamps: list[Stamp], labels: list[str], code: str | None) -> pd.PeriodIndex:
    kinds = {_CODES.get(found.kind, "M"): text for found, text in zip(stamps, labels, strict=True)}
    if len(kinds) > 1:
        one, other = list(kinds.values())[:2]
        raise DataError(f"The dates mix frequencies, as in {one!r} and {other!r}. Keep one, as with frequency=.")
    days, months = [], 3 if "Q" in kinds else 6 if "H" in kinds else 1
    for found, label in zip(stamps, labels, strict=True):
        try:
            days.append(datetime.date(found.year, months * (found.part - 1) + 1, found.day))
        except ValueError:
            raise DataError(f"{label!r} is not a day of the calendar. Correct it, or check dayfirst=.") from None
    has_days = any(found.kind in ("day", "either order") for found in stamps)
    written = "D" if has_days else next(iter(kinds))
    if code is not None and fineness(code) > fineness(written):
        raise DataError(f"{labels[0]!r} is {FREQUENCIES[written]}, which does not fit frequency={code!r}.")
    daily = pd.PeriodIndex.from_ordinals(np.array(days, dtype="datetime64[D]").astype(np.int64), freq="D")
    code = code or (written if written in "YHQ" else _infer(daily.unique(), has_days))
    return at_frequency(daily, f"W-{_WEEKDAYS[days[0].weekday()]}" if code == "W" else code)


def _infer(days: pd.PeriodIndex, has_days: bool) -> str:
    """The frequency of distinct days, or of months given by their first days."""
    months = days.asfreq("M")
    day, left = np.asarray(days.day), np.asarray(days.days_in_month - days.day)
    # The first or last working day of a month can be four days from its edge.
    at_edge = (day <= 4).all() or (left <= 4).all() or ((day == 1) | (left == 0)).all()
    aligned = at_edge or (len(days) > 2 and np.ptp(day) <= 1)
    if has_days and not (aligned and months.is_unique):
        steps = np.diff(np.sort(days.asi8))
        return "W" if len(days) > 2 and not (steps % 7).any() and np.median(steps) == 7 else "D"
    step = int(np.gcd.reduce(np.diff(np.sort(months.asi8))))
    if len(days) < (2 if has_days else 3):
        return "M"
    return "Y" if step % 12 == 0 else "H" if step % 6 == 0 and len(days) > 4 else "Q" if step % 3 == 0 else "M"


def join_date(year: object, part: object, heading: object = "") -> str | None:
    """One date from a year and a quarter or month held apart, or None if they make none."""
    years, text = stamp(year), fold(str(part)).removesuffix(".0").rstrip(".")
    if years is None or years.kind != "number" or years.number % 1 or years.number >= 2300:
        return None
    name = fold(str(heading))
    if text.isdecimal():
        mark = "Q" if QUARTER_NAME.fullmatch(name) else "M" if MONTH_NAME.fullmatch(name) else ":"
        text = f"{mark}{int(text)}"
    elif not (text in MONTHS or text in ROMAN or _PART.fullmatch(text)):
        return None
    joined = f"{int(years.number)}{' ' * (text[0] not in 'QM:')}{text}"
    found = stamp(joined)
    return joined if found and found.kind != "day" else None


def period_of(index: pd.PeriodIndex, date: object) -> pd.Period:
    """A user's date at its own frequency, read with the index as the guide.

    In an index of fiscal years or quarters, a year or a quarter is the one that the index prints so.
    """
    if isinstance(date, pd.Period):
        return date
    found, code = stamp(date), frequency_of(index)
    if found is None:
        raise SpecificationError(f"{date!r} is not a date. Write it like {str(index[0])!r}.")
    hint = (_CODES | {"day": "D"}).get(found.kind)
    if found.kind == "numbered" or (found.kind == "number" and found.number < 2300):
        is_year = found.kind == "number" and str(date).strip().isdecimal()
        hint = "Y" if is_year else code if code in "YQM" else "M"
    if found.kind == "either order":
        hint = "D"
    try:
        period = parse_dates([date], frequency=hint)[0]
    except DataError as error:
        raise SpecificationError(f"{date!r} is not one clear date. Write it like {str(index[0])!r}.") from error
    # A two-digit year belongs to whichever century the sample covers.
    if found.kind != "number" and found.year < 100 and period.year > index.max().year:
        earlier = pd.Period(year=period.year - 100, month=period.month, day=period.day, freq="D")
        if earlier.year >= index.min().year:
            period = earlier.asfreq(period.freq)
    if code in "YQ" and hint in ("Y", code):
        return pd.Period(ordinal=period.ordinal, freq=f"{hint}-{index.freqstr[-3:]}")
    return period


def locate(index: pd.Index | Sequence[object], date: object) -> int:
    """The position of a user's date in an index.

    Parameters
    ----------
    index
        Periods, timestamps, or the integers of undated data.
    date
        Any spelling that the readers know, a Period or a Timestamp; for an integer index, one of its
        integers. A day or month stands for the period of the index that holds it.

    Raises
    ------
    SpecificationError
        If the date cannot be read, covers several periods, or is not in the index.
    """
    labels = pd.Index(index)
    if not len(labels):
        raise SpecificationError(f"Cannot find {date!r}: there are no dates.")
    if pd.api.types.is_integer_dtype(labels):
        wanted: object = _row_number(labels, date)
    else:
        labels = labels if isinstance(labels, pd.PeriodIndex) else parse_dates(labels)
        period = period_of(labels, date)
        wanted = like(labels, period)
        if fineness(frequency_of(period)) < fineness(frequency_of(labels)):
            raise SpecificationError(f"{date!r} covers several dates of the sample. Name one, like '{wanted}'.")
    matches = np.flatnonzero(labels == wanted)
    if not len(matches):
        if len(before := labels[labels < wanted]) and len(after := labels[labels > wanted]):
            raise SpecificationError(
                f"The date {wanted} is not in the sample: the nearest are {before.max()} and {after.min()}."
            )
        raise SpecificationError(
            f"The date {wanted} is not in the sample, which runs from {labels.min()} to {labels.max()}."
        )
    if len(matches) > 1:
        raise SpecificationError(f"{date!r} covers several dates of the sample. Give it as both ends of a span.")
    return int(matches[0])


def _row_number(index: pd.Index, date: object) -> int:
    if isinstance(date, bool) or not (isinstance(date, numbers.Integral) or str(date).isdecimal()):
        raise SpecificationError(
            f"The data have no dates, so {date!r} cannot be found. Give a whole number from {index.min()} "
            f"to {index.max()}, or give the data a date index."
        )
    return int(str(date))


def between(index: pd.Index, start: object = None, end: object = None) -> np.ndarray:
    """Which dates lie from ``start`` to ``end``, both included. A year stands for all of its periods."""
    index = parse_dates(index) if isinstance(index, pd.DatetimeIndex) else index
    keep = np.ones(len(index), dtype=bool)
    for date, side in ((start, "start"), (end, "end")):
        if date is not None:
            dated = isinstance(index, pd.PeriodIndex)
            bound = like(index, period_of(index, date), side) if dated else _row_number(index, date)
            keep &= index >= bound if side == "start" else index <= bound
    if not keep.any():
        raise SpecificationError(
            f"No date is left with start={start!r} and end={end!r}: the data run from {index.min()} to {index.max()}."
        )
    return keep
