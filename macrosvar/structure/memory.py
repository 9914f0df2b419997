"""How large a result may be."""

import os
from contextlib import suppress
from pathlib import Path

from macrosvar.errors import SpecificationError, TooLargeError

_VARIABLE = "MACROSVAR_MEMORY_GB"
_UNKNOWN_MACHINE = 8e9
_MOST_HELD = 2e9


def most_bytes() -> float:
    """The largest array that an output may build: a quarter of the memory of the machine or its container."""
    if stated := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(stated) > 0:
                return float(stated) * 1e9
        raise SpecificationError(f"{_VARIABLE} must be a positive number of gigabytes, not {stated!r}.")
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min(sizes, default=_UNKNOWN_MACHINE) / 4


def held_bytes() -> float:
    """The size beyond which draws that can be summarised in pieces are not kept."""
    return most_bytes() if os.environ.get(_VARIABLE) else min(most_bytes(), _MOST_HELD)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def require_room(size: float, what: str, remedy: str) -> None:
    """An error, with the size, if ``size`` bytes are more than `most_bytes`."""
    if size > (limit := most_bytes()):
        raise TooLargeError(
            f"{what} would take {gigabytes(size)}, and the limit is {gigabytes(limit)}. {remedy} "
            f"The environment variable {_VARIABLE} sets the limit."
        )
