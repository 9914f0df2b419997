"""Frequencies, and which date follows which.

Half-years are periods of two quarters, which pandas prints by the first of them. Trading days are days, with the
closed ones left out.
"""

from typing import TypeVar

import numpy as np
import pandas as pd

from macrosvar.errors import unknown

Periods = TypeVar("Periods", pd.Period, pd.PeriodIndex)

FREQUENCIES = {"Y": "annual", "H": "half-yearly", "Q": "quarterly", "M": "monthly", "W": "weekly", "D": "daily"}
PER_YEAR = {"Y": 1, "H": 2, "Q": 4, "M": 12, "W": 52}
_ALIASES = {"a": "Y", "yearly": "Y", "semiannual": "H"} | {
    spelling.lower(): code for code, word in FREQUENCIES.items() for spelling in (code, word)
}
# The most days from one trading day to the next, and the least share of its usual weekdays that a market is open.
_LONGEST_CLOSURE, _LEAST_OPEN = 14, 0.75


def frequency_code(frequency: object) -> str:
    """The one-letter code of a frequency given as a letter or a word."""
    if str(frequency).lower() not in _ALIASES:
        raise unknown("frequency", frequency, FREQUENCIES)
    return _ALIASES[str(frequency).lower()]


def frequency_of(index: pd.PeriodIndex | pd.Period) -> str:
    """The one-letter code of an index's frequency."""
    name = index.freqstr.partition("-")[0]
    return {"A": "Y", "B": "D", "2Q": "H", "6M": "H"}.get(name, name[0])


def fineness(code: str) -> int:
    """The rank of a frequency, from 0 for years up."""
    return list(FREQUENCIES).index(code) if code in FREQUENCIES else len(FREQUENCIES)


def at_frequency(periods: Periods, code: str, side: str = "end") -> Periods:
    """The periods of another frequency in which these start or end."""
    if code != "H":
        return periods.asfreq(code, side)
    quarters = periods.asfreq("Q", "start" if frequency_of(periods) == "H" else side)
    if isinstance(quarters, pd.Period):
        return pd.Period(ordinal=quarters.ordinal // 2 * 2, freq="2Q")
    return pd.PeriodIndex.from_ordinals(quarters.asi8 // 2 * 2, freq="2Q", name=periods.name)


def like(index: pd.PeriodIndex, period: pd.Period, side: str = "start") -> pd.Period:
    """The date of an index's calendar in which a period starts or ends."""
    if frequency_of(index) != "H":
        return period.asfreq(index.freq, side)
    return index[0] + (at_frequency(period, "H", side).ordinal - at_frequency(index[0], "H").ordinal) // 2


def with_half_years(index: pd.PeriodIndex) -> pd.PeriodIndex:
    """Every second quarter, or every sixth month, as half-years with the same labels."""
    step = {"Q": 2, "M": 6}.get(frequency_of(index))
    if step and len(steps := np.diff(np.unique(index.asi8))) > 3 and (steps == step).all():
        return pd.PeriodIndex.from_ordinals(index.asi8, freq=f"{step}{index.freqstr}", name=index.name)
    return index


def _usual_weekdays(days: pd.PeriodIndex) -> list[bool]:
    counts = np.bincount((days.asi8 + 3) % 7, minlength=7)  # day 0 was a Thursday
    return list(counts > 0.3 * counts.max())


def are_trading_days(index: pd.Index) -> bool:
    """Whether sorted days are a market's open days, or one of them in each week, whatever closures lie between."""
    if not isinstance(index, pd.PeriodIndex) or frequency_of(index) != "D" or len(index) < 5:
        return False
    usual = _usual_weekdays(index)
    if sum(usual) == 1:
        return bool((np.abs(np.diff(index.asi8) - 7) < 4).all())
    first, last = index.asi8[[0, -1]].astype("datetime64[D]")
    return 4 <= sum(usual) < 7 and len(index) >= _LEAST_OPEN * np.busday_count(first, last + 1, weekmask=usual)


def long_closures(days: pd.PeriodIndex) -> np.ndarray:
    """The positions of the trading days after which more time passes than holidays explain."""
    return np.flatnonzero(np.diff(days.asi8) > _LONGEST_CLOSURE)


def following(dates: pd.Index, count: int) -> pd.Index:
    """The next ``count`` dates. Trading days go on over their usual weekdays, since holidays are not known."""
    if not are_trading_days(dates) or dates.asi8[-1] - dates.asi8[0] < len(dates):
        return pd.Index([dates[-1] + step for step in range(1, count + 1)], name="date")
    usual = _usual_weekdays(dates)
    # A weekly date that a holiday moved forward still stands for its week.
    start = np.datetime64(int(dates.asi8[-1]) + (4 if sum(usual) == 1 else 1), "D")
    days = np.busday_offset(start, np.arange(count), roll="forward", weekmask=usual)
    return pd.PeriodIndex.from_ordinals(days.astype(np.int64), freq="D", name="date")
