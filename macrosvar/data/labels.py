"""Which columns of a long table, or lines of a header, say what country and series a number belongs to."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.data.calendars import at_frequency, fineness, frequency_of
from macrosvar.data.dates import is_date_name, parse_dates
from macrosvar.data.limits import check_cells
from macrosvar.data.numerals import Doubt, is_missing, is_number, parse_numbers
from macrosvar.data.record import pass_over, quoted, use
from macrosvar.data.stamps import fold, is_spelled, stamp
from macrosvar.errors import DataError, DataWarning, listing, quietly, unknown, warn

_SUFFIX = r"(?:[ _.]?(?:code|name|id|iso\w*|label))?"
_COUNTRY = re.compile(
    r"(?:country|countries|economy|location|geo|ref[ _]area|reference area|area|region|entity|nation"
    rf"|ctry|cntry|iso(?:[ _]?[23]c?)?|ifs|imf|ccode|pays|land|pais|paese){_SUFFIX}"
)
_SERIES = re.compile(rf"(?:weo )?(?:series|serie|variable|var|indicator|subject|item|na_item|concept){_SUFFIX}")
_VALUE = re.compile(r"(?:obs[ _]?|observation )?(?:values?|val|wert|valeur|valor)")
_REMARK = re.compile(
    r".*(?:flag|status|footnote|comment|remark|obs_conf|obs_com|obs_pre_break|last[ _]update).*|notes?"
)
_NUMBERED = re.compile(r"code|(?:^|[ _])id$")
_DATE_PART = re.compile(r"[QMqm]\d\d?|\d\d?:\d\d.*|\D+")
_SAME_DATES, _OTHER_DATES = (
    "the dates again",
    "other dates than those of the rows. To use them, name them with date_column=",
)
_SETTING = re.compile(
    r".*(?:unit_mult|decimals|powercode|base[ _]per|reference period|multiplier|scale|coordinate|[ _]id$).*"
)


class NoTableError(DataError):
    """A sheet holds nothing like a table of dated numbers."""


@dataclass(frozen=True)
class Columns:
    """The columns that the user named."""

    date: Hashable | None = None
    country: Hashable | None = None
    series: Hashable | None = None
    values: Sequence[Hashable] = ()
    labels: Sequence[Hashable] = ()


@dataclass(frozen=True)
class Labelled:
    """Series in the columns of ``values``, each described by a row of ``keys``.

    ``country`` and ``series`` name the keys that have those roles, and ``header`` the line of a wide
    table that gives the columns their names. ``value_name`` is the heading of a lone value column.
    ``labels`` has all that describes the series, of which the keys are enough to tell them apart.
    """

    values: pd.DataFrame
    keys: pd.DataFrame
    country: Hashable | None = None
    series: Hashable | None = None
    header: Hashable | None = None
    value_name: str = "value"
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)


def label(cell: object) -> str:
    """A cell as a name."""
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", text).split())


def is_country_name(heading: object) -> bool:
    """Whether a heading says that it labels countries."""
    return bool(_COUNTRY.fullmatch(fold(str(heading)).rstrip(":")))


def is_series_name(heading: object) -> bool:
    """Whether a heading says that it labels series."""
    return bool(_SERIES.fullmatch(fold(str(heading)).rstrip(":")))


def is_value_name(heading: object) -> bool:
    """Whether a heading says only that its column holds the values."""
    return bool(_VALUE.fullmatch(fold(str(heading))))


def is_total(heading: object) -> bool:
    """Whether a label is that of a row or column of totals."""
    return bool(re.fullmatch(r"(?:row |column |grand )?(?:total|sum)s?", fold(str(heading))))


def find_column(wanted: Hashable, headings: Iterable[Hashable]) -> Hashable:
    """The heading that the user means: the same, or else the same but for case."""
    known = list(headings)
    for heading in known:
        if heading == wanted:
            return heading
    for heading in known:
        if fold(str(heading)) == fold(str(wanted)):
            return heading
    raise unknown("column", wanted, known)


def as_list(labels: object) -> list[Any]:
    """None, one label or several, as a list. A set is sorted, so that every run gives the same."""
    if labels is None:
        return []
    if isinstance(labels, set | frozenset):
        return sorted(labels, key=str)
    return list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]


def in_order(what: str, labels: object) -> list[Any]:
    """As `as_list`, where the order has a meaning that a set cannot give."""
    listed = as_list(labels)
    if isinstance(labels, set | frozenset) and len(listed) > 1:
        warn(f"A set has no order, so the {what} were sorted: {listing(listed)}. Give a list to choose.", DataWarning)
    return listed


def as_labels(column: pd.Series | pd.Index | np.ndarray) -> np.ndarray:
    """A column's cells as names, with ``""`` for those that are absent."""
    codes, distinct = pd.factorize(np.asarray(column, dtype=object))
    return np.array([*map(label, distinct), ""], dtype=object)[codes]


def choose_keys(
    table: pd.DataFrame, named: Columns, dates: np.ndarray | None = None, header: Hashable | None = None
) -> tuple[list[Hashable], Hashable | None, Hashable | None]:
    """The fewest columns of labels that tell the rows apart, and those for country and series.

    Of two columns that say the same, the one with codes is taken.
    """

    def rank(heading: Hashable) -> tuple[int, bool, bool, bool]:
        distinct = table[heading].unique()
        is_code = re.search("code|iso", fold(str(heading)))
        return -len(distinct), "" in distinct, any(" " in text for text in distinct), not is_code

    ranked = sorted(table.columns, key=rank)
    country, series = (None if n is None else find_column(n, table.columns) for n in (named.country, named.series))
    if country is None:
        country = next((key for key in ranked if is_country_name(key) and key != series), None)
    if series is None:
        series = next((key for key in ranked if is_series_name(key) and key != country), None)
    if named.labels:
        return [find_column(wanted, table.columns) for wanted in named.labels], country, series
    chosen = list(dict.fromkeys(key for key in (country, series, header) if key is not None))
    groups = np.zeros(len(table), dtype=np.int64) if dates is None else dates
    for key in [*chosen, *(key for key in ranked if key not in chosen)]:
        finer = _refine(groups, table[key])
        if key not in chosen and finer.max() + 1 > len(np.unique(groups)):
            chosen.append(key)
        groups = finer
    roles = [key for key in (country, series) if key is not None]
    return [*roles, *(key for key in table.columns if key in chosen and key not in roles)], country, series


def _refine(groups: np.ndarray, column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return pd.factorize(groups * len(distinct) + codes)[0]


def first_distinct(column: pd.Series) -> np.ndarray:
    """A column's first distinct cells, by which its kind is judged."""
    early = column.iloc[:2000].unique()
    return (early if len(early) >= 200 or len(column) <= 2000 else column.unique())[:200]


def holds_text(column: pd.Series) -> bool:
    """Whether most of a column's entries are words, not numbers."""
    if column.dtype.kind in "fiub":
        return False
    sample = [cell for cell in first_distinct(column) if not is_missing(cell)]
    return 2 * sum(map(is_number, sample)) < len(sample)


def _as_dates(heading: object, column: pd.Series) -> str | None:
    """Whether a column gives its index of dates again, whole or in part, or other dates, or no dates."""
    sample = [cell for cell in first_distinct(column) if not is_missing(cell)]
    name = fold(str(heading))
    is_headed = is_date_name(heading) and name != "data"
    if not sample:
        return "no values" if is_headed else None
    spelled = all(map(is_spelled, sample))
    if not (spelled or is_headed or re.search("date|time|year|period", name)):
        return None
    given = column[~column.isin([cell for cell in column.unique() if is_missing(cell)])]
    if all(map(stamp, sample)) and _agree(given, exactly=not (spelled or is_headed)):
        return _SAME_DATES
    if spelled or not is_headed:
        return _OTHER_DATES if spelled else None
    if all(_DATE_PART.fullmatch(label(cell)) for cell in sample):
        return _SAME_DATES
    return _SAME_DATES if _counts_dates(pd.to_numeric(given, errors="coerce").astype(float)) else None


def _agree(column: pd.Series, exactly: bool) -> bool:
    """Whether a column's dates are those of its index, at the lower of the two frequencies."""
    try:
        with quietly():
            own, index = parse_dates(column), column.index
    except DataError:
        return False
    if not isinstance(index, pd.PeriodIndex) or (exactly and own.freq != index.freq):
        return False
    coarse = min(own, index, key=lambda dates: fineness(frequency_of(dates)))
    code = "H" if frequency_of(coarse) == "H" else coarse.freqstr
    return at_frequency(own, code).equals(at_frequency(index, code))


def _counts_dates(numbers: pd.Series) -> bool:
    """Whether numbers are a part of the dates in their index, such as the month, or count the dates or the rows."""
    values, dates = numbers.to_numpy(), numbers.index
    if not isinstance(dates, pd.PeriodIndex):
        return bool((values % 1 == 0).all())
    cycles = (dates.quarter, dates.month, dates.day, dates.week, dates.asfreq("D").day_of_week)
    counts = (dates.asi8 // dates.freq.n, np.arange(len(dates)), -np.arange(len(dates)))
    is_part = any((values == part).all() for part in cycles) or any(np.ptp(values - count) == 0 for count in counts)
    return is_part or bool(np.isin(values - dates.year, (-1, 0, 1)).all())  # a fiscal year may differ by one


def set_aside(frame: pd.DataFrame, named: Columns) -> np.ndarray:
    """Which columns of a dated frame are neither labels nor series, but dates or attributes. They are recorded."""
    asked = {fold(str(n)) for n in (named.country, named.series, *named.labels, *named.values) if n is not None}
    has_value = any(map(is_value_name, frame.columns))
    aside = np.zeros(frame.shape[1], dtype=bool)
    for position, (heading, column) in enumerate(frame.items()):
        name = fold(str(heading))
        if name in asked or is_country_name(heading) or is_series_name(heading):
            continue
        reason, is_remark = _as_dates(heading, column), _REMARK.fullmatch(name)
        loud = reason == _OTHER_DATES and named.date is None and not is_remark
        if not reason and has_value and (is_remark or _SETTING.fullmatch(name)) and not holds_text(column):
            reason, loud = "an attribute of the values", any(map(is_number, column.unique()))
        if reason:
            pass_over(quoted([heading]), reason, loud=loud and column.nunique() > 1)
            aside[position] = True
    return aside


def from_long(frame: pd.DataFrame, named: Columns, decimal: str | None = None, doubt: Doubt = "point") -> Labelled:
    """Spread a long table, indexed by its dates, into a column for each series."""
    frame = frame.loc[:, ~set_aside(frame, named)]
    asked = [n for n in (named.country, named.series, *named.labels) if n is not None]
    forced = [find_column(wanted, frame.columns) for wanted in asked]
    value_columns = [find_column(wanted, frame.columns) for wanted in named.values]
    words, figures = _words_and_figures(frame.drop(columns=value_columns), forced)
    table = pd.DataFrame({heading: as_labels(frame[heading]) for heading in words}, index=range(len(frame)))
    _fill_merged(table)
    rows, dates = pd.factorize(frame.index, sort=True)
    keys, country, series = choose_keys(table, named, rows)
    groups = np.zeros(len(frame), dtype=np.int64)
    for key in keys:
        groups = _refine(groups, table[key])
    steady = [key for key in words if key in keys or _refine(groups, table[key]).max() == groups.max()]
    codes = [heading for heading in figures if _NUMBERED.search(fold(str(heading))) and keys and len(dates) > 1]
    codes = [heading for heading in codes if _refine(groups, frame[heading].astype(str)).max() == groups.max()]
    value_columns = value_columns or _value_columns([heading for heading in figures if heading not in codes], series)
    _account(frame, keys, value_columns, [*steady, *codes], chosen=bool(named.values))
    count, width = int(groups.max()) + 1, len(value_columns)
    check_cells(len(dates) * count * width, "With a column for each series, the table")

    def describe(row: int) -> str:
        return f"({listing(table.loc[row, keys])})" if keys else listing(value_columns)

    if (repeated := pd.Index(groups * len(dates) + rows).duplicated()).any():
        row = int(repeated.argmax())
        raise DataError(
            f"The date {frame.index[row]} appears more than once for {describe(row)}. Keep one row for each "
            "date, or name the column that tells them apart with country_column=, series_column= or, in "
            "read_table, label_columns=."
        )
    spread = np.full((len(dates), count, width), np.nan)
    spread[rows, groups] = parse_numbers(
        frame[value_columns].to_numpy(dtype=object),
        lambda row, column: f"{listing([value_columns[column]])} of {describe(row)} at {frame.index[row]}",
        decimal=decimal,
        doubt=doubt,
    )
    described = table.loc[np.repeat(np.unique(groups, return_index=True)[1], width), steady].reset_index(drop=True)
    if width > 1:
        heading = "series" if "series" not in described else "value column"
        described[heading] = [label(name) for name in value_columns] * count
        series, keys = heading if series is None else series, [*keys, heading]
    values = pd.DataFrame(spread.reshape(len(dates), -1), index=dates.rename(frame.index.name))
    # A country need not have every series, so an empty column here is no news.
    present = values.notna().any().to_numpy()
    described = described[present].reset_index(drop=True)
    _warn_of_spellings(described[keys], values.loc[:, present].notna().to_numpy())
    return Labelled(values.loc[:, present], described[keys], country, series, None, label(value_columns[0]), described)


def _warn_of_spellings(keys: pd.DataFrame, seen: np.ndarray) -> None:
    """Warn of series whose labels differ only in case or punctuation, and which never share a date."""
    first: dict[str, int] = {}
    for position, row in enumerate(keys.to_numpy()):
        other = first.setdefault("|".join(re.sub(r"[\W_]", "", fold(part)) for part in row), position)
        if other != position and not (seen[:, other] & seen[:, position]).any():
            warn(
                f"({listing(keys.iloc[other])}) and ({listing(row)}) were read as two series. If they are one, "
                "spell its labels in one way.",
                DataWarning,
            )
            return


def _account(
    frame: pd.DataFrame, keys: list[Hashable], values: list[Hashable], labels: list[Hashable], chosen: bool
) -> None:
    """Record every column of a long table. Unless the values were ``chosen``, numbers that are left out warn."""
    use(quoted(keys), "labels")
    use(quoted(values), "values")
    for heading in frame.columns.difference([*keys, *values], sort=False):
        part, cells = quoted([heading]), frame[heading].unique()
        if heading in labels:
            pass_over(part, "labels that the others make needless")
        elif all(map(is_missing, cells)):
            pass_over(
                part, "no values", loud=not (chosen or is_value_name(values[0]) or len(keys) > 1 or _is_remark(heading))
            )
        elif holds_text(frame[heading]):
            pass_over(part, "text, not numbers", loud=not (chosen or is_value_name(values[0]) or _is_remark(heading)))
        else:
            pass_over(part, "numbers that value_column= does not name", loud=not chosen)


def _is_remark(heading: object) -> bool:
    return bool(_REMARK.fullmatch(fold(str(heading))))


def _words_and_figures(frame: pd.DataFrame, forced: list[Hashable]) -> tuple[list[Hashable], list[Hashable]]:
    """The columns that may be labels, and those that may be values. The rest describe single observations."""
    words: list[Hashable] = []
    figures: list[Hashable] = []
    is_sdmx = any(fold(str(heading)) == "obs_value" for heading in frame.columns)  # where codes may be numbers
    for heading, column in frame.items():
        if heading in forced:
            words.append(heading)
        elif is_country_name(heading) or is_series_name(heading):
            (figures if _is_measured(column) else words).append(heading)
        elif all(map(is_missing, column.unique())):
            continue
        elif is_value_name(heading) or not (holds_text(column) or (is_sdmx and not _is_measured(column))):
            figures.append(heading)
        elif not _is_remark(heading):
            words.append(heading)
    return words, figures


def _is_measured(column: pd.Series) -> bool:
    """Whether a column named like a label, such as "area" or "var", holds measurements after all."""
    sample = first_distinct(column)
    return not holds_text(column) and any(re.search("[.,]", label(cell)) for cell in sample if is_number(cell))


def _fill_merged(table: pd.DataFrame) -> None:
    """Repeat a label that is written only on the first row of its group."""
    for heading in table.columns:
        column = table[heading]
        given = (column != "").to_numpy()
        if (is_country_name(heading) or is_series_name(heading)) and given[0] and not (given[1:] & given[:-1]).any():
            table[heading] = column.where(given).ffill()
            if not given.all():
                warn(f"Empty cells under {listing([heading])} were given the label above them.", DataWarning)


def _value_columns(figures: list[Hashable], series: Hashable | None) -> list[Hashable]:
    if not figures:
        raise NoTableError("No column holds numbers. Name the one with the values with value_column=.")
    if len(figures) > 1 and (series is not None or any(map(is_value_name, figures))):
        raise DataError(
            f"Several columns could hold the values: {listing(figures)}. Choose with value_column=, such as "
            f"value_column={max(figures, key=is_value_name)!r}."
        )
    return figures
