"""The roles of a table's rows: header, dated data, or something that is passed over."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macrosvar.data.dates import QUARTER_NAME, counts_quarters, is_date_name, parse_dates, written_frequency
from macrosvar.data.labels import Columns, is_country_name, label
from macrosvar.data.reading.timeline import EMPTY, NUMBER, REACH, TEXT, NoTableError
from macrosvar.data.record import pass_over
from macrosvar.data.stamps import fold, stamp
from macrosvar.errors import DataError

_METADATA = re.compile(
    r".*:|(?:data )?source.*|units?|notes?|frequency|title|description|.*updated?.*|scale|transform\w*"
)
_UNITS = re.compile(r"[\[(].*[\])]|%.*|(?:per ?cent|index|millions?|billions?|thousands?|mn|bn|usd|eur)\b.*")
_FOOTNOTE = re.compile(r"[#*]|\(?\d\d?[)./] ")
_WHOLE_YEAR = re.compile(
    r"(?:\d{4}\W*(?=\D))?(?:m13|q05|s03|a01|"
    r"(?:annual|year(?:ly)?)(?: av\w+\.?| total| mean)?|av(?:erage|g\.?)|total|mean)"
    r"(?:\W+\d{4})?"
)


@dataclass(frozen=True)
class Options:
    """What the user said about a file."""

    columns: Columns
    dayfirst: bool | None = None
    decimal: str | None = None
    frequency: str | None = None
    missing: Sequence[object] = ()
    names: Sequence[str] = ()
    start: object = None
    epoch: str | None = None


@dataclass(frozen=True)
class Body:
    """A grid turned so that its dates run down, and split into the dates and everything else."""

    stubs: np.ndarray
    cells: np.ndarray
    kinds: np.ndarray
    where: Callable[[int], str]


def dated_rows(body: Body) -> np.ndarray:
    """The rows of data. Titles and footnotes are passed over, but never a row whose date is mistyped."""
    codes, distinct = pd.factorize(body.stubs, use_na_sentinel=False)
    has_date = np.array([stamp(cell) is not None for cell in distinct])[codes]
    has_number = (body.kinds == NUMBER).any(axis=1)
    if not (has_date & has_number).any():
        for row in np.flatnonzero(has_number & (body.stubs != ""))[-1:]:
            raise not_a_date(body, row)
        raise NoTableError("There are dates but no numbers beside them.")
    first, last = np.flatnonzero(has_date & has_number)[[0, -1]]
    # Lines of metadata with a date and a number may lie above the header.
    headings = [row for row in np.flatnonzero(~has_date[:last]) if is_date_name(body.stubs[row])]
    if headings and has_date[: headings[0]].sum() < 3:
        first = headings[0] + int((has_date & has_number)[headings[0] :].argmax())
    while first > 0 and has_date[first - 1]:
        first -= 1
    while last + 1 < len(has_date) and has_date[last + 1]:
        last += 1
    above = {tuple(row) for row in body.cells[max(0, first - 20) : first]}
    for row in first + np.flatnonzero(~has_date[first:]):
        stub, inside = label(body.stubs[row]), row < last
        if tuple(body.cells[row]) in above and (body.kinds[row] != EMPTY).any():
            continue
        if _WHOLE_YEAR.fullmatch(fold(stub)):
            continue
        if has_number[row] and (inside or not stub or _is_near_date(stub)):
            raise not_a_date(body, row)
        if has_number[row]:
            continue
        if inside and stub and (is_date_name(stub) or (body.kinds[row] == TEXT).sum() > 1):
            raise DataError(f"Another table seems to start in {body.where(row)}. Keep one table to a file or sheet.")
        if len(stub) > 8 and re.match(r"\d[\d/.-]{3}", stub) and _is_near_date(stub):
            raise not_a_date(body, row)
    return first + np.flatnonzero(has_date[first : last + 1])


def _is_near_date(text: str) -> bool:
    return bool(re.search(r"\d", text)) and len(re.findall(r"[^\W\d]{4,}", text)) < 2 and not _FOOTNOTE.match(text)


def not_a_date(body: Body, row: int) -> DataError:
    """The error for a row of data whose date cannot be read."""
    stub = label(body.stubs[row])
    problem = f"{stub[:60]!r} is not a date" if stub else "numbers have no date"
    return DataError(f"In {body.where(row)}, {problem}. Write dates like 1992Q1, 1992-01 or 1992-01-31.")


def dates_of(body: Body, rows: np.ndarray, options: Options) -> tuple[np.ndarray, pd.PeriodIndex]:
    """The rows to keep and their periods. Of several frequencies, the one asked for is kept."""
    codes, distinct = pd.factorize(body.stubs[rows])
    written = np.array([written_frequency(cell) for cell in distinct])
    if options.frequency is not None and len(set(written) - {""}) > 1:
        keep = (written == options.frequency)[codes]
        rows = rows[keep] if keep.any() else rows
    frequency = options.frequency
    if any(QUARTER_NAME.fullmatch(fold(label(cell))) for cell in body.stubs[: min(rows[0], REACH)]):
        frequency = frequency or ("Q" if counts_quarters(distinct, asked=True) else None)
    return rows, parse_dates(body.stubs[rows], dayfirst=options.dayfirst, frequency=frequency, epoch=options.epoch)


def account_rows(body: Body, kept: np.ndarray, dated: np.ndarray, headers: Sequence[int]) -> None:
    """Record each row that is neither data nor header, with a warning for those that hold numbers."""
    pass_over(
        (f"{label(body.stubs[row])!r} in {body.where(row)}" for row in np.setdiff1d(dated, kept)), "another frequency"
    )
    left: dict[tuple[str, bool], list[str]] = defaultdict(list)
    repeats = {tuple(body.cells[row]) for row in headers}
    for row in np.setdiff1d(np.arange(len(body.stubs)), [*dated, *headers]):
        stub, figures = label(body.stubs[row]), int((body.kinds[row] == NUMBER).sum())
        if row < max(headers):  # A title may quote a year.
            figures *= 2 * figures > (body.kinds[row] != EMPTY).sum() and (figures > 1 or bool(stamp(stub)))
        if tuple(body.cells[row]) in repeats:
            reason = "the header again", False
        elif not figures:
            reason = "a title, a note or units", False
        elif row < max(headers):
            reason = "numbers above the header", True
        else:
            reason = "a figure for the whole year" if _WHOLE_YEAR.fullmatch(fold(stub)) else "numbers but no date", True
        left[reason].append(f"{stub[:40]!r} in {body.where(row)}" if stub else body.where(row))
    for (why, loud), parts in left.items():
        pass_over(parts, why, loud=loud)


def header_rows(body: Body, first: int, used: np.ndarray) -> tuple[int, list[int]]:
    """The line that names the columns, and the other lines of labels around it."""
    cover = (body.kinds[:first, used] != EMPTY).sum(axis=1)
    figures = (body.kinds[:first, used] == NUMBER).sum(axis=1)
    lines = [row for row in range(max(0, first - 30), first) if cover[row]]
    stubs = {row: fold(label(body.stubs[row])) for row in lines}
    named = [row for row in lines if is_date_name(stubs[row])]
    worded = [row for row in lines if 2 * figures[row] <= cover[row]]
    candidates = named or worded or [row for row in lines if not _is_near_date(stubs[row])][:1]
    if not candidates:
        raise DataError(
            f"The numbers start in {body.where(first)} with no header above. Add a line of names, or pass names=."
        )

    def is_units(row: int) -> bool:
        return 2 * sum(bool(_UNITS.fullmatch(fold(label(c)))) for c in body.cells[row, used]) > cover[row]

    def rank(row: int) -> tuple[int, bool, bool, int, int]:
        distinct = len(set(body.cells[row, used]))
        return (
            cover[row],
            not _METADATA.fullmatch(stubs[row]),
            not is_units(row),
            distinct,
            row if named else -row,
        )

    main = max(candidates, key=rank)
    for row in lines:
        is_data = row > main and row not in worded and not is_country_name(stubs[row])
        if is_data and (not stubs[row] or _is_near_date(stubs[row])) and not _WHOLE_YEAR.fullmatch(stubs[row]):
            raise not_a_date(body, row)
    starts = body.kinds[:, int(used.argmax())] != EMPTY
    extra = [row for row in worded if row != main and abs(row - main) < 4 and starts[row] and not is_units(row)]
    return main, extra
