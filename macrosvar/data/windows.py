"""Building a model on one window of the data that its specification was written for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import pandas as pd

from macrosvar.errors import SpecificationError

T = TypeVar("T")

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


def unless_outside(find: Callable[[pd.Index], T], dates: pd.Index) -> T | None:
    """``find(dates)``, or None in a window that lacks what it looks for. What all windows lack is still an error."""
    try:
        return find(dates)
    except SpecificationError:
        if not in_window():
            raise
    if (whole := _WHOLE.get()) is not None:
        find(whole)
    return None
