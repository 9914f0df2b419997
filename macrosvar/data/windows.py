"""Building a model on one window of the data that its specification was written for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_WINDOW = ContextVar("in_window", default=False)


@contextmanager
def as_window() -> Iterator[None]:
    """Models built here leave out the dummies and the downweighted dates that lie outside their sample.

    Elsewhere those are mistakes, and are refused. So build the model on the whole sample first.
    """
    token = _IN_WINDOW.set(True)
    try:
        yield
    finally:
        _IN_WINDOW.reset(token)


def in_window() -> bool:
    return _IN_WINDOW.get()
