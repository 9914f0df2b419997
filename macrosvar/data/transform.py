"""The usual transformations of macroeconomic series.

Unless it says otherwise, a function takes a Series, a DataFrame or a `Panel` and returns the same kind.
``series`` names the columns (or a panel's series) to transform, and the others pass through. Dates that a
transformation uses up are missing in a frame, and trimmed from a panel.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from macrosvar.data.calendars import FREQUENCIES, PER_YEAR, at_frequency, fineness, frequency_code, frequency_of, like
from macrosvar.data.checks import dated, every_date, name, numeric
from macrosvar.data.dates import between, period_of
from macrosvar.data.labels import as_list
from macrosvar.data.panel import Panel
from macrosvar.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    check_choice,
    check_count,
    check_number,
    listing,
    unknown,
    warn,
)

__all__ = [
    "clip_outliers",
    "growth",
    "hamilton_gap",
    "hp_gap",
    "log100",
    "real_exchange_rate",
    "sum_events",
    "to_frequency",
]

Data = TypeVar("Data", pd.Series, pd.DataFrame, Panel)
Names = Hashable | Iterable[Hashable] | None


def log100(data: Data, series: Names = None) -> Data:
    """``100 log x``, whose changes are close to percent. A value that is not positive is an error."""
    return _apply(data, series, lambda frame: 100 * np.log(_positive(frame)))


def growth(
    data: Data,
    series: Names = None,
    *,
    kind: Literal["plain", "annualized", "year_on_year"] = "plain",
    method: Literal["log", "percent", "difference"] = "log",
) -> Data:
    """Growth rates.

    Parameters
    ----------
    kind
        Over one period; over one period at an annual rate; or over a year.
    method
        ``"log"`` is ``100 log(x[t] / x[t-k])``. ``"percent"`` is ``100 (x[t] / x[t-k] - 1)``, compounded when
        annualized. ``"difference"`` is ``x[t] - x[t-k]``, for series that are in logs already.
    """
    check_choice("kind", kind, ("plain", "annualized", "year_on_year"))
    check_choice("method", method, ("log", "percent", "difference"))

    def rates(frame: pd.DataFrame) -> pd.DataFrame:
        lag = _per_year(frame, "kind='plain'") if kind == "year_on_year" else 1
        scale = _per_year(frame, "kind='plain'") if kind == "annualized" else 1
        if len(frame) <= lag:
            raise DataError(f"Growth over {lag} periods needs more than the {len(frame)} dates there are.")
        if method == "difference":
            return scale * frame.diff(lag)
        change = scale * np.log(_positive(frame)).diff(lag)
        return 100 * (change if method == "log" else np.expm1(change))

    return _apply(data, series, rates)


def real_exchange_rate(
    nominal: pd.Series | pd.DataFrame,
    home_prices: pd.Series | pd.DataFrame,
    foreign_prices: pd.Series | pd.DataFrame,
    *,
    logs: bool = False,
) -> pd.Series | pd.DataFrame:
    """``100 log(E P* / P)``: a rise is a real depreciation.

    Parameters
    ----------
    nominal
        ``E``, in home currency per unit of foreign currency.
    home_prices, foreign_prices
        ``P`` and ``P*``. Frames are matched by column, such as a country, and a Series serves every column.
    logs
        Whether all three are in logs already. The result is then ``e + p* - p``, in their unit.
    """
    given = {"nominal": nominal, "home_prices": home_prices, "foreign_prices": foreign_prices}
    if panels := [what for what, data in given.items() if isinstance(data, Panel)]:
        raise SpecificationError(f"{panels[0]} is one series, not a Panel. Pass panel.by_country(name).")
    tables = {what: _table(data, what) for what, data in given.items()}
    wide = [what for what, data in given.items() if isinstance(data, pd.DataFrame)]
    columns = tables[wide[0]].columns if wide else pd.Index(["real_exchange_rate"])
    terms = []
    for what, table in tables.items():
        if table.index.dtype != tables["nominal"].index.dtype:
            raise DataError(f"nominal and {what} have different frequencies. Use to_frequency first.")
        if what in wide and len(absent := columns.difference(table.columns)):
            raise DataError(f"{what} has no column for {listing(absent)}. Give the frames the same columns.")
        table = table if logs else 100 * np.log(_positive(table))
        terms.append(table[columns] if what in wide else table.iloc[:, [0] * len(columns)].set_axis(columns, axis=1))
    result = terms[0] - terms[1] + terms[2]
    if result.isna().all(axis=None):
        raise DataError("The exchange rate and the two price levels share no date.")
    result.attrs.update(nominal.attrs)
    return result if wide else result.iloc[:, 0]


def hp_gap(data: Data, series: Names = None, *, smoothing: float | None = None) -> Data:
    """A series less its two-sided Hodrick-Prescott trend.

    ``smoothing`` is 1600 for quarters by default, scaled by the fourth power of the frequency (Ravn and Uhlig
    2002): 6.25 for years and 129,600 for months. Take logs first.
    """
    from statsmodels.tsa.filters.hp_filter import hpfilter

    def gaps(frame: pd.DataFrame) -> pd.DataFrame:
        weight = 6.25 * _per_year(frame, "smoothing=") ** 4 if smoothing is None else smoothing
        checked = check_number("smoothing", weight, above=0)
        return _each_run(frame, 4, lambda values: hpfilter(values, checked)[0])

    return _apply(data, series, gaps)


def hamilton_gap(data: Data, series: Names = None, *, horizon: int | None = None, lags: int | None = None) -> Data:
    """The residual of ``x[t]`` on a constant and ``x[t-h], ..., x[t-h-p+1]`` (Hamilton 2018).

    ``horizon`` (h) is two years by default and ``lags`` (p) one year. The first ``h + p - 1`` dates are lost.
    """
    from statsmodels.regression.linear_model import OLS

    def gaps(frame: pd.DataFrame) -> pd.DataFrame:
        ahead = check_count("horizon", 2 * _per_year(frame, "horizon=") if horizon is None else horizon)
        back = check_count("lags", _per_year(frame, "lags=") if lags is None else lags)
        lost = ahead + back - 1

        def residuals(values: np.ndarray) -> np.ndarray:
            scale = values.std() or 1.0
            standard = (values - values.mean()) / scale
            past = np.lib.stride_tricks.sliding_window_view(standard[:-ahead], back)
            fit = OLS(standard[lost:], np.column_stack([np.ones(len(past)), past])).fit()
            return np.concatenate([np.full(lost, np.nan), scale * fit.resid])

        return _each_run(frame, lost + back + 2, residuals)

    return _apply(data, series, gaps)


def clip_outliers(
    data: Data,
    series: Names = None,
    *,
    ranges: float = 1.5,
    beyond: Literal["quartiles", "zero"] = "quartiles",
) -> Data:
    """Pull in values that lie more than ``ranges`` interquartile ranges out, series by series.

    Crespo Cuaresma, Doppelhofer, Feldkircher and Huber smooth values that exceed 1.5 interquartile ranges
    "in absolute value". ``beyond="zero"`` is that rule to the letter, and suits only series centred on zero.
    The default measures from the quartiles, so that a series' level does not matter. Values are set to the
    limit that they pass.
    """
    check_choice("beyond", beyond, ("quartiles", "zero"))
    multiple = check_number("ranges", ranges, above=0)

    def clipped(frame: pd.DataFrame) -> pd.DataFrame:
        lower, upper = frame.quantile(0.25), frame.quantile(0.75)
        reach = multiple * (upper - lower)
        if (reach == 0).any():
            raise DataError(
                f"The quartiles of {name(reach.idxmin())} are equal, so clipping would make it constant. "
                "Leave it out with series=."
            )
        low, high = (lower - reach, upper + reach) if beyond == "quartiles" else (-reach, reach)
        return frame.clip(low, high, axis=1)

    return _apply(data, series, clipped)


def to_frequency(
    data: Data,
    frequency: str,
    how: Literal["mean", "sum", "first", "last", "repeat", "interpolate"] = "mean",
    *,
    carry: bool = False,
) -> Data:
    """All series at another frequency.

    Parameters
    ----------
    frequency
        ``"Y"``, ``"H"`` (half-years), ``"Q"`` or ``"M"``.
    how
        To a lower frequency, ``"mean"``, ``"sum"``, ``"first"`` or ``"last"``. A period that lacks one of its
        months or quarters is missing, with a warning. Daily and weekly data may have holidays, but a series
        must start and end within a week of the period's edges. To a higher frequency, ``"repeat"``, or
        ``"interpolate"`` for straight lines between values placed at the end of their periods.
    carry
        Whether each value holds until the next, as in a list of the days on which a policy rate changed.
    """
    target = frequency_code(frequency)
    check_choice("frequency", target, "YHQM")
    check_choice("how", how, ("mean", "sum", "first", "last", "repeat", "interpolate"))
    frame = _table(data, "data")
    if not isinstance(frame.index, pd.PeriodIndex):
        raise DataError("The data have no dates, so their frequency cannot be changed. Give them a date index.")
    source = frequency_of(frame.index)
    if carry:
        days = pd.period_range(frame.index[0], frame.index[-1], name=frame.index.name)
        frame = frame.reindex(days if source == "D" else frame.index).ffill()
    if source == target:
        return _like(data, frame)
    rising = fineness(target) > fineness(source)
    if rising != (how in ("repeat", "interpolate")):
        choices = "'repeat' or 'interpolate'" if rising else "'mean', 'sum', 'first' or 'last'"
        raise SpecificationError(f"To make these data {FREQUENCIES[target]}, how must be {choices}, not {how!r}.")
    return _like(data, _spread_out(frame, target, how) if rising else _gather(frame, source, target, how))


def _gather(frame: pd.DataFrame, source: str, target: str, how: str) -> pd.DataFrame:
    periods = at_frequency(frame.index, target)
    groups = frame.groupby(periods)
    count = groups.count()
    if source in "HQM":
        whole = count == PER_YEAR[source] // PER_YEAR[target]
    else:
        days, seen = frame.index.asfreq("D").asi8, frame.notna().to_numpy()
        first, last = days[seen.argmax(axis=0)], days[len(days) - 1 - seen[::-1].argmax(axis=0)]
        sparse = (source == "D") & (10 * seen.sum(axis=0) < last - first)
        if sparse.any():
            warn(
                f"{name(frame.columns[sparse.argmax()])} has values on few days, and only those days count. If it "
                "lists the changes of a rate, pass carry=True; if it lists events, use sum_events.",
                DataWarning,
            )
        opens, closes = (count.index.asfreq("D", side).asi8[:, None] for side in ("start", "end"))
        whole = (count > 0) & (first - opens < 7) & (closes - last < 7)
    partial = ((count > 0) & ~whole).to_numpy()
    if partial.any():
        row, column = np.argwhere(partial)[0]
        warn(
            f"{name(frame.columns[column])} covers only part of {count.index[row]}. Such periods "
            f"({partial.sum()} in all) are left missing.",
            DataWarning,
        )
    filled = np.flatnonzero(whole.any(axis=1))
    if not len(filled):
        raise DataError(f"The data cover no whole {FREQUENCIES[target]} period.")
    return groups.agg(how).where(whole).iloc[filled[0] : filled[-1] + 1]


def _spread_out(frame: pd.DataFrame, target: str, how: str) -> pd.DataFrame:
    ends = at_frequency(frame.index, target)
    index = pd.period_range(at_frequency(frame.index[0], target, "start"), ends[-1], name=frame.index.name)
    count = len(index) // len(frame)
    owner = frame.index.repeat(count)
    current = frame.reindex(owner).set_axis(index)
    if how == "repeat":
        return current
    left = np.tile(np.arange(count)[::-1], len(frame)) / count
    before = frame.shift().reindex(owner).set_axis(index)
    step = (before - current).mul(left, axis=0)
    step.loc[left == 0] = 0.0
    return (current + step).loc[ends[0] :]


def sum_events(
    events: pd.Series | pd.DataFrame, frequency: str = "M", *, start: object = None, end: object = None
) -> pd.Series | pd.DataFrame:
    """Add up surprises around announcements by month, quarter or year.

    A period with no event is zero. A period with an event whose value is missing is missing.

    Parameters
    ----------
    events
        A row for each event; days may repeat.
    frequency
        ``"M"``, ``"Q"``, ``"H"`` or ``"Y"``.
    start, end
        The span in which events were recorded. By default, from the first event to the last.
    """
    target = frequency_code(frequency)
    check_choice("frequency", target, "YHQM")
    frame = numeric(dated(events, "events", frequency="D"), "events")
    if not isinstance(frame.index, pd.PeriodIndex) or fineness(frequency_of(frame.index)) < fineness(target):
        raise DataError(f"Each event needs a date that is {FREQUENCIES[target]} or finer, such as 2001-09-17.")
    periods = at_frequency(frame.index, target)
    first = periods[0] if start is None else like(periods, period_of(periods, start))
    last = periods[-1] if end is None else like(periods, period_of(periods, end), "end")
    span = pd.period_range(min(first, periods[0]), max(last, periods[-1]), name="date")
    totals = frame.groupby(periods).sum().mask(frame.isna().groupby(periods).any())
    return _like(events, totals.reindex(span, fill_value=0.0).loc[between(span, first, last)])


def _table(data: object, what: str) -> pd.DataFrame:
    return data.to_frame() if isinstance(data, Panel) else every_date(numeric(dated(data, what), what), what)


def _like(data: Panel | pd.DataFrame | pd.Series, frame: pd.DataFrame) -> Any:
    """``frame`` as the kind of object that ``data`` is."""
    if isinstance(data, Panel):
        return data.with_frame(frame)
    result = frame.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else frame
    result.attrs.update(data.attrs)
    return result


def _apply(data: Data, series: Names, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Data:
    frame = _table(data, "data")
    is_pair = isinstance(series, tuple) and series in list(frame.columns)
    chosen = np.full(frame.shape[1], series is None)
    inner = frame.columns.get_level_values(-1)
    for wanted in [series] if is_pair else as_list(series):
        matches = np.array([wanted in labels for labels in zip(frame.columns, inner, strict=True)])
        if not matches.any():
            raise unknown("series", wanted, frame.columns if isinstance(wanted, tuple) else inner.unique())
        chosen |= matches
    if not chosen.any():
        warn("series= is empty, so nothing was transformed. Leave it out to transform every series.", DataWarning)
    values = frame.to_numpy(copy=True)
    values[:, chosen] = change(frame.loc[:, chosen]).to_numpy()
    return _like(data, pd.DataFrame(values, index=frame.index, columns=frame.columns))


def _positive(frame: pd.DataFrame) -> pd.DataFrame:
    for row, column in np.argwhere(frame.to_numpy() <= 0)[:1]:
        raise DataError(
            f"{name(frame.columns[column])} is {frame.iat[row, column]:g} at {frame.index[row]}, and has no "
            "log or growth rate. If it is a rate or in logs already, leave it out with series= or take its "
            "difference."
        )
    return frame


def _per_year(frame: pd.DataFrame, remedy: str) -> int:
    code = frequency_of(frame.index) if isinstance(frame.index, pd.PeriodIndex) else None
    if code not in PER_YEAR:
        raise SpecificationError(
            f"Daily and undated data have no fixed number of periods in a year. Pass {remedy}, or give the "
            "data a monthly, quarterly or annual index."
        )
    return PER_YEAR[code]


def _each_run(frame: pd.DataFrame, fewest: int, change: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
    """Apply a filter to each series from its own first value to its last."""
    values = frame.to_numpy(copy=True)
    for label, column in zip(frame.columns, values.T, strict=True):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) < fewest:
            raise DataError(f"{name(label)} has {len(seen)} values, and this filter needs at least {fewest}.")
        for gap in seen[:-1][np.diff(seen) > 1][:1] + 1:
            raise DataError(f"{name(label)} is missing at {frame.index[gap]}. Fill the gap before filtering.")
        column[seen] = change(column[seen])
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)
