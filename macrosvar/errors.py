"""Errors and warnings. Every message names the cause and, where there is one, a remedy."""

import difflib
import inspect
import math
import numbers
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class MacroSVARError(Exception):
    """Base of every error that macrosvar raises on purpose."""


class DataError(MacroSVARError, ValueError):
    """The data cannot be read or used as they are."""


class SpecificationError(MacroSVARError, ValueError):
    """An argument, a label or a combination of settings has no meaning."""


class CannotDraw(SpecificationError, NotImplementedError):
    """NumPyro's starting strategies take `NotImplementedError` as a sign to start such a site elsewhere."""


class SamplingError(MacroSVARError):
    """A sampler failed numerically."""


class IdentificationError(MacroSVARError):
    """The restrictions contradict each other, or no draw meets them."""


class FileFormatError(MacroSVARError):
    """A saved result cannot be written or opened."""


class TooLargeError(MacroSVARError):
    """A request needs more memory than there is."""


class MacroSVARWarning(UserWarning):
    """Base of every warning that macrosvar gives."""


class DataWarning(MacroSVARWarning):
    """The data were changed on the way in, or look suspect."""


class ConvergenceWarning(MacroSVARWarning):
    """The draws may not represent the posterior well."""


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back this thread's `warn`, while doing again what has warned already."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[MacroSVARWarning] = MacroSVARWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if _QUIET.get():
        return
    package = Path(__file__).parent
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and (
        Path(frame.f_code.co_filename).is_relative_to(package) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """As in "1 lag" and "4 lags"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """The text without the accents that the console lacks, as one on Windows may."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    letters = (c if c.encode(encoding, "ignore") else unicodedata.normalize("NFKD", c)[0] for c in text)
    return "".join(letters).encode(encoding, "replace").decode(encoding)


def unknown(what: str, label: object, known: Iterable[object]) -> SpecificationError:
    """The error for a label that is not among ``known``, with the nearest match as a suggestion."""
    choices = list(known)
    by_text = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(label).lower(), by_text, n=1)
    hint = f" Did you mean {listing([by_text[nearest[0]]])}?" if nearest else ""
    rest = f"The choices are {listing(choices)}." if choices else "There are none to choose from."
    return SpecificationError(f"Unknown {what} {listing([label])}.{hint} {rest}")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """``value`` as an int, or an error unless it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise SpecificationError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """``value`` as a float, or an error unless it lies strictly between ``above`` and ``below``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = [f"{word} {end:g}" for word, end in (("above", above), ("below", below)) if math.isfinite(end)]
        raise SpecificationError(
            f"{name} must be a finite number{' ' if limits else ''}{' and '.join(limits)}, not {value!r}."
        )
    return float(value)


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """An error unless ``value`` is one of ``choices``."""
    known = list(choices)
    if value not in known:
        raise unknown(name, value, known)
