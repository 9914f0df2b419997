"""The record of a reading: what each part of a file was taken for, and what was passed over and why."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from macrosvar.errors import DataWarning, warn


class Entry(NamedTuple):
    """A part of a file, with its role if it is ``used`` and otherwise the reason why it is not."""

    part: str
    reason: str
    used: bool
    sheet: str = ""


_RECORD: ContextVar[list[Entry] | None] = ContextVar("record", default=None)


@contextmanager
def recording() -> Iterator[list[Entry]]:
    """Collect the entries that are made inside."""
    entries: list[Entry] = []
    token = _RECORD.set(entries)
    try:
        yield entries
    finally:
        _RECORD.reset(token)


def enter(entries: Iterable[Entry]) -> None:
    """Add entries to the record, if one is being kept."""
    if (record := _RECORD.get()) is not None:
        record.extend(entries)


def use(parts: Iterable[str], role: str) -> None:
    """Record what parts of a file were taken for."""
    enter(Entry(part, role, True) for part in parts)


def pass_over(parts: Iterable[str], reason: str, *, loud: bool = False) -> None:
    """Record parts that are not in the result. Those that may hold data are ``loud``, and give a warning."""
    listed = list(parts)
    enter(Entry(part, reason, False) for part in listed)
    if loud and listed:
        more = f" and {len(listed) - 6} more" * (len(listed) > 6)
        warn(f"Left out {', '.join(listed[:6])}{more}: {reason}.", DataWarning)


def quoted(labels: Iterable[object]) -> list[str]:
    """Labels as the parts of a record."""
    return [repr(str(one)) for one in labels]


def ignored(reason: str, **arguments: object) -> None:
    """Warn of the arguments that were given although they have no effect."""
    if given := [f"{name}=" for name, value in arguments.items() if value is not None and value not in ((), [], {})]:
        warn(f"{', '.join(given)} has no effect: {reason}.", DataWarning)
