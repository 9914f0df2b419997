"""The checks that every table passes before a model sees it."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd

from macrosvar.data.calendars import are_trading_days, frequency_of, long_closures, with_half_years
from macrosvar.data.dates import (
    MONTH_NAME,
    QUARTER_NAME,
    YEAR_NAME,
    is_date_name,
    join_date,
    parse_dates,
)
from macrosvar.data.limits import check_cells
from macrosvar.data.numerals import parse_numbers
from macrosvar.data.stamps import fold, is_spelled, stamp
from macrosvar.data.windows import in_window
from macrosvar.errors import DataError, DataWarning, listing, unknown, warn

# A series is collinear if the others explain all but this share of its standard deviation.
_COLLINEAR = 1e-6
_DRAWING = {
    "data": ' An SVAR keeps every date with missing="draw".',
    "panel": ' To keep every date, pass allow_missing=True here and missing="draw" to a GVAR or a FactorGVAR.',
}


def as_table(
    frame: pd.DataFrame | pd.Series,
    *,
    what: str = "data",
    allow_missing: Collection[Hashable] | bool = (),
    allow_constant: bool = False,
    min_rows: int = 1,
) -> pd.DataFrame:
    """Check a user's table and return it as a sorted float64 copy with no gaps in its dates.

    Parameters
    ----------
    frame
        A series in each column. The dates are a PeriodIndex, a DatetimeIndex, an index of text, a date
        column, or year and quarter (or month) columns. Consecutive integers stay, as undated data.
        Trading days stay too, as consecutive rows.
    what
        What to call the table in messages.
    allow_missing
        Columns that may have missing values anywhere, or True for all. They do not shorten the sample.
    allow_constant
        Whether a column may be constant. Collinearity is then judged without an intercept.
    min_rows
        The fewest rows that may be left after ragged ends are trimmed.

    Raises
    ------
    DataError
        For a gap, an infinity, a repeated date or column, text, a constant or collinear series, or too
        few rows.

    Warns
    -----
    DataWarning
        If ragged ends were trimmed.
    """
    table = balanced(numeric(dated(frame, what), what), what, allow_missing, min_rows)
    if not allow_constant:
        refuse_constant(table, what)
    if not in_window():
        refuse_collinear(table, what, intercept=not allow_constant)
    return table


def name(label: object) -> str:
    """A column's label for a message."""
    return f"({listing(label)})" if isinstance(label, tuple) else listing([label])


def names(labels: Iterable[object], most: int = 6) -> str:
    """The first few labels for a message."""
    shown = [name(label) for label in labels]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def dated(data: object, what: str, *, sort: bool = True, frequency: str | None = None) -> pd.DataFrame:
    """The table with its dates as the index, in order. Dates may still repeat or be left out.

    ``frequency`` is that of an index of days, where it should not be inferred.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame(what if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The {what} must be a pandas DataFrame or Series, not {type(data).__name__}. Read a file with "
            "read_table, or wrap an array in pandas.DataFrame with a name for each column."
        )
    check_cells(data.size, f"The {what}")
    if data.empty:
        raise DataError(f"The {what} must have rows and columns, but the shape is {data.shape}.")
    if data.columns.has_duplicates:
        repeated = names(data.columns[data.columns.duplicated()].unique())
        raise DataError(f"The column {repeated} appears more than once in the {what}. Rename or drop one.")
    if isinstance(data.index, pd.MultiIndex):
        raise DataError(f"The index of the {what} has several levels. Give it one row for each date, or build a Panel.")
    try:
        if frequency and (isinstance(data.index, pd.DatetimeIndex) or data.index.dtype == "period[D]"):
            frame = data.set_axis(parse_dates(data.index, frequency=frequency))
        else:
            frame = _index_by_date(data)
    except DataError as error:
        raise DataError(f"Cannot read the dates of the {what}. {error}") from None
    if frame.columns.empty:
        raise DataError(f"There are dates but no series in the {what}.")
    return frame.sort_index(kind="stable") if sort else frame


def _index_by_date(frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        if index.hasnans:
            raise DataError(f"Row {index.isna().argmax()} has no date. Fill it in or drop the row.")
        return frame.set_axis(parse_dates(index) if frequency_of(index) == "D" else with_half_years(index))
    if not pd.api.types.is_integer_dtype(index):
        return frame.set_axis(parse_dates(index))
    columns = {fold(label): label for label in frame.columns if isinstance(label, str)}
    years = [label for text, label in columns.items() if YEAR_NAME.fullmatch(text)]
    parts = [label for text, label in columns.items() if QUARTER_NAME.fullmatch(text) or MONTH_NAME.fullmatch(text)]
    for part in parts if years else ():
        joined = [join_date(*pair, part) for pair in zip(frame[years[0]], frame[part], strict=True)]
        if any(joined):
            if None in joined:
                year, within = frame[[years[0], part]].iloc[joined.index(None)]
                raise DataError(f"{years[0]} {year} and {part} {within} make no date.")
            return frame.drop(columns=[years[0], part]).set_axis(parse_dates(joined))
    candidates = [label for label, column in frame.items() if _holds_dates(label, column)]
    if candidates:
        label = min(candidates, key=lambda label: label in years)
        column = frame[label]
        rest = frame.drop(columns=[label])
        if isinstance(column.dtype, pd.PeriodDtype):
            return _index_by_date(rest.set_axis(pd.PeriodIndex(column, name="date")))
        return rest.set_axis(parse_dates(column))
    if (np.diff(np.unique(index)) > 1).any() and index.min() > 10_000:
        return frame.set_axis(parse_dates(index))
    return frame


def _holds_dates(label: object, column: pd.Series) -> bool:
    found = stamp(column.iloc[0])
    if found is None:
        return is_date_name(label) and not pd.api.types.is_numeric_dtype(column)
    return is_spelled(column.iloc[0]) or is_date_name(label)


def numeric(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """A float64 copy, or an error that names the first cell that is text or infinite."""
    plain = np.array([dtype.kind in "fiub" for dtype in frame.dtypes], dtype=bool)
    values = np.empty(frame.shape)
    values[:, plain] = frame.loc[:, plain].to_numpy(dtype=float, na_value=np.nan)
    if not plain.all():
        labels = frame.columns[~plain]
        values[:, ~plain] = parse_numbers(
            frame.loc[:, ~plain].to_numpy(dtype=object),
            lambda row, column: f"In the {what}, {name(labels[column])} at {frame.index[row]}",
        )
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"In the {what}, {name(frame.columns[column])} is infinite at {frame.index[row]}. Look for a "
            "division by zero or the log of zero."
        )
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)


def every_date(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """A sorted table with a row for each date from its first to its last, or its trading days; new rows are missing."""
    index = frame.index
    if index.has_duplicates:
        raise DataError(
            f"The date {index[index.duplicated()][0]} appears more than once in the {what} "
            f"({names(frame.columns, 3)}). Keep one row for each date; transform.sum_events adds up events."
        )
    is_dated = isinstance(index, pd.PeriodIndex)
    ordinals = index.asi8 if is_dated else index.to_numpy()
    step = index.freq.n if is_dated else 1
    span = int(ordinals[-1] - ordinals[0]) // step + 1
    if span == len(index) or are_trading_days(index):
        return frame
    check_cells(span * frame.shape[1], f"The {what}, from {index[0]} to {index[-1]},")
    full = pd.RangeIndex(ordinals[0], ordinals[-1] + 1, step)
    full = pd.PeriodIndex.from_ordinals(np.union1d(full, ordinals), freq=index.freq) if is_dated else full
    return frame.reindex(full.rename(index.name))


def balanced(frame: pd.DataFrame, what: str, allow_missing: Collection[Hashable] | bool, min_rows: int) -> pd.DataFrame:
    """The dates that all series share, or an error for a gap among them."""
    if isinstance(allow_missing, bool):
        allow_missing = list(frame.columns) * allow_missing
    allowed = [allow_missing] if isinstance(allow_missing, str) else list(allow_missing)
    for label in allowed:
        if label not in frame.columns:
            raise unknown("series in allow_missing", label, frame.columns)
    full = every_date(frame if len(allowed) == frame.shape[1] else _without_holidays(frame, what), what)
    seen = full.notna().to_numpy()
    if not seen.any(axis=0).all():
        raise DataError(f"In the {what}, {names(full.columns[~seen.any(axis=0)])} has no values. Leave it out.")
    needed = np.array([label not in allowed for label in full.columns])
    labels, seen = full.columns[needed], seen[:, needed]
    starts, stops = seen.argmax(axis=0), len(full) - seen[::-1].argmax(axis=0)
    start, stop = starts.max(initial=0), stops.min(initial=len(full))
    if start >= stop:
        raise DataError(
            f"The series of the {what} share no date: {name(labels[stops.argmin()])} ends at "
            f"{full.index[stop - 1]} and {name(labels[starts.argmax()])} starts at {full.index[start]}. "
            "Leave one of them out, or look for a label that is spelled in two ways." + _DRAWING.get(what, "")
        )
    table = full.iloc[start:stop]
    if not seen[start:stop].all():
        raise _gap(table.loc[:, needed], frame.index, what)
    for row in long_closures(table.index)[:1] if are_trading_days(full.index) else ():
        raise DataError(
            f"There is no row between {table.index[row]} and {table.index[row + 1]} in the {what}, which is too long "
            "for a holiday. Choose a sample on one side, or take the rows as consecutive with reset_index(drop=True)."
        )
    cuts = []
    if start:
        cuts.append(f"{start} at the start, where {names(labels[starts == start], 3)} begins late")
    if stop < len(full):
        cuts.append(f"{len(full) - stop} at the end, where {names(labels[stops == stop], 3)} ends early")
    sample = f"{table.index[0]} to {table.index[-1]}"
    if len(table) < min_rows:
        lost = f" Dates lost to ragged ends: {'; '.join(cuts)}." if cuts else ""
        raise DataError(
            f"Too few rows in the {what}: {names(table.columns, 3)} cover {len(table)} ({sample}), and at "
            f"least {min_rows} are needed.{lost} Use a longer sample or a smaller model."
        )
    if cuts:
        warn(
            f"Trimmed the {what} from {len(full)} to {len(table)} dates ({sample}): {'; '.join(cuts)}."
            + _DRAWING.get(what, ""),
            DataWarning,
        )
    return table.copy()


def _without_holidays(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Trading days without the rows, between their first and last values, in which no series has one."""
    is_open = frame.notna().any(axis=1).to_numpy()
    closed = ~is_open & np.maximum.accumulate(is_open) & np.maximum.accumulate(is_open[::-1])[::-1]
    if not closed.any() or frame.index.has_duplicates or not are_trading_days(frame.index[is_open]):
        return frame
    warn(
        f"Left out the days on which no series of the {what} has a value ({closed.sum()}, from "
        f"{frame.index[closed][0]}), as holidays.",
        DataWarning,
    )
    return frame[~closed]


def _gap(table: pd.DataFrame, given: pd.Index, what: str) -> DataError:
    missing = table.isna().to_numpy()
    row, column = np.argwhere(missing)[0]
    date = table.index[row]
    remedy = "Fill the gap, choose a sample on one side of it, or leave the series out." + _DRAWING.get(what, "")
    if date in given:
        remedy += " To keep the days on which all markets were open, use dropna()." * are_trading_days(given)
        more = f" ({missing.sum()} values are missing in all)" if missing.sum() > 1 else ""
        return DataError(f"In the {what}, {name(table.columns[column])} is missing at {date}{more}. {remedy}")
    if isinstance(given, pd.PeriodIndex) and frequency_of(given) == "D":
        remedy = (
            "These are not regular trading days. Turn them into months or quarters with transform.to_frequency or "
            "transform.sum_events, or take the rows as consecutive with reset_index(drop=True)."
        )
    return DataError(f"There is no row for {date} in the {what}, so {names(table.columns, 3)} has a gap. {remedy}")


def _is_constant(table: pd.DataFrame) -> np.ndarray:
    high, low = np.nanmax(table.to_numpy(), axis=0), np.nanmin(table.to_numpy(), axis=0)
    return high - low <= 1e-14 * np.maximum(np.abs(high), np.abs(low))


def refuse_constant(table: pd.DataFrame, what: str, *, modelled: bool = False) -> None:
    """An error for a series that never moves. In a window it may be a dummy, unless it is known to be ``modelled``."""
    if (modelled or not in_window()) and len(table) > 1 and (constant := _is_constant(table)).any():
        raise DataError(
            f"In the {what}, {names(table.columns[constant])} is constant from {table.index[0]} to {table.index[-1]}. "
            "Leave it out, or choose a sample in which it moves."
        )


def refuse_collinear(table: pd.DataFrame, what: str, *, intercept: bool = True) -> None:
    """An error for a series that is an exact linear function of the others."""
    values = table.to_numpy()
    usable = ~_is_constant(table) & ~np.isnan(values).any(axis=0)
    if usable.sum() < 2 or len(table) < 4:
        return
    columns = values[:, usable] / np.abs(values[:, usable]).max(axis=0)
    columns = columns - columns.mean(axis=0) if intercept else columns
    if group := _dependent(columns / np.linalg.norm(columns, axis=0)):
        *others, last = table.columns[usable][group]
        remedy = ", as with panel.select(series=...)" if isinstance(last, tuple) else ""
        raise DataError(
            f"In the {what}, {name(last)} is collinear with {names(others)} from {table.index[0]} to "
            f"{table.index[-1]}: it is a linear function of them. Leave one of these series out{remedy}."
        )


def _dependent(columns: np.ndarray) -> list[int]:
    """The first linearly dependent group among columns of length one, or an empty list."""
    rows, count = columns.shape
    if count < rows - 1:
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        for last in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
            loadings = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last]))
            return [*np.flatnonzero(loadings > 1e-4 * loadings.max()).tolist(), int(last)]
        return []
    # With more series than dates some dependence is certain, so only copies count. They sort side by side.
    order = np.argsort(np.abs(np.cos(np.arange(rows) ** 2) @ columns))
    cosines = np.abs((columns[:, order[1:]] * columns[:, order[:-1]]).sum(axis=0))
    copies = np.flatnonzero(1 - cosines**2 < _COLLINEAR**2)
    return sorted(order[copies[0] : copies[0] + 2].tolist()) if len(copies) else []
