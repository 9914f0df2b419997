"""Refusing, ahead of the work, what cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from macrosvar.errors import SpecificationError, TooLargeError

_VARIABLE = "MACROSVAR_MEMORY_GB"
_MOST_HELD = 2e9
_SHARE = 0.8  # the rest is left for the compiled program and the work on the result
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_bytes() -> int:
    """What this process can still take: free memory, within the limits of its container, batch job or shell."""
    process = psutil.Process()
    held = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - held.rss for limit in _group_limits())]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(limit - held.vms)
    return max(min(room), 0)


def usable_bytes() -> float:
    """The most that one result may take."""
    return _stated() or _SHARE * available_bytes()


def held_bytes() -> float:
    """The size beyond which draws that can be summarised in pieces are not kept."""
    return _stated() or min(usable_bytes() / 3, _MOST_HELD)


def in_units(size: float) -> str:
    """A number of bytes, as ``1.5 GB``."""
    power = min((len(str(int(size))) - 1) // 3, 5)
    return f"{size / 1000**power:,.1f} {' kMGTP'[power].strip()}B"


def require_room(size: float, what: str, remedy: str) -> None:
    """An error if ``size`` bytes are more than one result may take."""
    if size > (usable := usable_bytes()):
        raise TooLargeError(
            f"{what} would take {in_units(size)}, and there is room for {in_units(usable)}. {remedy} "
            f"The environment variable {_VARIABLE} sets the limit."
        )


def _stated() -> float | None:
    if not (stated := os.environ.get(_VARIABLE)):
        return None
    with suppress(ValueError):
        if float(stated) > 0:
            return float(stated) * 1e9
    raise SpecificationError(f"{_VARIABLE} must be a positive number of gigabytes, not {stated!r}.")


def _group_limits() -> list[int]:
    """The memory limits of this process's Linux control groups, of either version, and of those above them."""
    limits = []
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (own := Path(group.lstrip("/")), *own.parents):
                    with suppress(OSError, ValueError):
                        limits.append(int((_CGROUPS / controllers / folder / name).read_text()))
    return limits
