"""Building a model on one window of the data that its specification was written for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import pandas as pd

_IN_WINDOW = ContextVar("in_window", default=False)
_WHOLE: ContextVar[pd.Index | None] = ContextVar("whole", default=None)


@contextmanager
def as_window(whole: pd.Index | None = None) -> Iterator[None]:
    """Models built here leave out the dummies and the downweighted dates that lie outside their sample.

    Elsewhere those are mistakes, and are refused. So build the model on the whole sample first, or give its
    dates as ``whole``.
    """
    token, dates = _IN_WINDOW.set(True), _WHOLE.set(whole)
    try:
        yield
    finally:
        _IN_WINDOW.reset(token)
        _WHOLE.reset(dates)


def in_window() -> bool:
    return _IN_WINDOW.get()


def whole_dates() -> pd.Index | None:
    """The dates from which the window was cut, if the model has not been built on them."""
    return _WHOLE.get()
