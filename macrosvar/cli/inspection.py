"""What ``macrosvar inspect`` prints: how a data file is read, and the call that reads it."""

import ast
import inspect
import re
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from macrosvar.data.calendars import FREQUENCIES, frequency_of
from macrosvar.data.countries import country_share
from macrosvar.data.reading.readers import read_panel, read_table, read_weights
from macrosvar.data.record import Entry, recording
from macrosvar.errors import DataError, SpecificationError, listing, unknown

READERS: dict[str, Callable[..., Any]] = {"table": read_table, "panel": read_panel, "weights": read_weights}
# An error's own example of the argument that settles it.
_EXAMPLE = re.compile(r"(?:such as|If so, pass) (\w+)=('[^']*'|\[[^\]]*\])")


class Reading(NamedTuple):
    """A call that read the file, and all that it gave."""

    kind: str
    arguments: dict[str, Any]
    result: Any
    record: list[Entry]
    warned: list[str]
    questions: list[str]


def describe(path: Path, kind: str | None, settings: Sequence[str]) -> str:
    """The report on a file. ``settings`` are the reader's arguments, each as ``name=value``."""
    arguments = dict(map(_argument, settings))
    return "\n".join(_lines(path, _read(path, kind, arguments) if kind else _guess(path, arguments)))


def _argument(setting: str) -> tuple[str, Any]:
    name, equals, text = setting.partition("=")
    if not equals:
        raise SpecificationError(f"Write {setting!r} as name=value, such as sheet=Monthly.")
    with suppress(ValueError, SyntaxError):
        return name, ast.literal_eval(text)
    return name, text


def _read(path: Path, kind: str, given: dict[str, Any]) -> Reading:
    """Read the file, and where it leaves a choice, take the one that the error offers."""
    arguments, questions = dict(given), list[str]()
    for name in arguments.keys() - (known := list(inspect.signature(READERS[kind]).parameters)[1:]):
        raise unknown(f"argument of read_{kind}", name, known)
    while True:
        with warnings.catch_warnings(record=True) as caught, recording() as record:
            warnings.simplefilter("always")
            try:
                result = READERS[kind](path, **arguments)
                return Reading(kind, arguments, result, record, [str(one.message) for one in caught], questions)
            except DataError as error:
                example = _EXAMPLE.search(str(error))
                if not example or example[1] in arguments or example[1] not in known:
                    raise
                arguments[example[1]] = ast.literal_eval(example[2])
                questions.append(f"{str(error).partition('. ')[2]} The call above takes that example.")


def _guess(path: Path, arguments: dict[str, Any]) -> Reading:
    """Weights if the file holds any, a panel if it names countries and makes one, and otherwise a table."""
    known = dict.fromkeys(name for read in READERS.values() for name in list(inspect.signature(read).parameters)[1:])
    for name in arguments.keys() - known:
        raise unknown("argument", name, known)
    with suppress(DataError, SpecificationError):
        return _read(path, "weights", arguments)
    if arguments.keys() - inspect.signature(read_table).parameters.keys():
        is_panel = arguments.keys() <= inspect.signature(read_panel).parameters.keys()
        return _read(path, "panel" if is_panel else "weights", arguments)
    table = _read(path, "table", arguments)
    columns = table.result.columns
    parts = [[re.split("[._:]", str(name))[end] for name in columns] for end in (0, -1)]
    parts += [columns.unique(level) for level in range(columns.nlevels)]
    if len(columns) > 1 and ("country" in columns.names or max(map(country_share, parts)) >= 0.5):
        try:
            return _read(path, "panel", table.arguments)
        except (DataError, SpecificationError) as error:
            table.questions.append(f"As it stands, it makes no panel. {error}")
    return table


def _lines(path: Path, reading: Reading) -> Iterator[str]:
    call = ", ".join([repr(str(path)), *(f"{name}={value!r}" for name, value in reading.arguments.items())])
    yield f"ms.read_{reading.kind}({call})\n"
    yield _summary(reading.result) if isinstance(reading.result, pd.DataFrame) else repr(reading.result)
    sections = {
        "Read as": _grouped([entry for entry in reading.record if entry.used]),
        "Passed over": _grouped([entry for entry in reading.record if not entry.used]) or ["Nothing"],
        "Warnings": list(dict.fromkeys(reading.warned)),
        "To decide": reading.questions,
    }
    for title, items in sections.items():
        yield from [f"\n{title}"] * bool(items)
        yield from (textwrap.fill(item, 110, initial_indent="  ", subsequent_indent="    ") for item in items)


def _summary(frame: pd.DataFrame) -> str:
    dates, missing = frame.index, int(frame.isna().sum().sum())
    return (
        f"Table: {frame.shape[1]} series, {len(dates)} {FREQUENCIES[frequency_of(dates)]} dates ({dates[0]} to "
        f"{dates[-1]}), {missing} values missing\n  series: {listing(frame.columns, 8)}\n\n"
        f"{frame.to_string(max_rows=6, max_cols=6)}"
    )


def _grouped(entries: list[Entry]) -> list[str]:
    """A line for each reason, with its parts. Sheets that are read alike share their lines."""
    parts: dict[tuple[str, str], list[str]] = defaultdict(list)
    for entry in entries:
        parts[entry.reason, entry.sheet].append(entry.part)
    sheets: dict[str, list[str]] = defaultdict(list)
    for (reason, sheet), own in parts.items():
        shown = list(dict.fromkeys(own))
        more = f" and {len(shown) - 40} more" * (len(shown) > 40)
        sheets[f"{', '.join(shown[:40])}{more}: {reason}"] += [sheet] * bool(sheet)
    return [line + f" (in {listing(own, 4)})" * bool(own) for line, own in sheets.items()]
