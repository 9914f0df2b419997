"""Refusing, ahead of the work, what cannot fit in memory."""

import errno
import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from macrosvar.errors import SpecificationError, TooLargeError

_VARIABLE = "MACROSVAR_MEMORY_GB"
_MOST_HELD = 2e9
_SHARE = 0.8  # the rest is left for the compiled program and the work on the result
_SLIGHT = 1e8  # working memory that is not worth counting
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_bytes() -> int:
    """What this process can still take: free memory, within the limits of its container, batch job or shell."""
    held = psutil.Process().memory_info()
    own = held.rss - getattr(held, "shared", 0)  # pages of files are given back when memory is short
    room = [psutil.virtual_memory().available, *(limit - own for limit in _group_limits()), _address_space()]
    return int(max(min(room), 0))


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


def require_working_room(size: float, what: str, remedy: str) -> None:
    """`require_room` for what a computation holds while it runs."""
    if size > _SLIGHT:
        require_room(size, what, remedy)


def require_address_space(size: float, what: str) -> None:
    """An error if ``size`` bytes of a file cannot be mapped."""
    if size > (left := _SHARE * _address_space()):
        raise TooLargeError(
            f"{what} would take {in_units(size)} of address space even if left on disk, and `ulimit -v` leaves "
            f"{in_units(max(left, 0))}. Raise that limit."
        )


@contextmanager
def reporting_exhaustion() -> Iterator[None]:
    """Make a `TooLargeError` of an allocation that fails although no guard foresaw it."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        signs = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc")
        if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in signs):
            raise
        raise TooLargeError(
            f"Memory ran out, with {in_units(available_bytes())} left ({str(error)[:200] or 'no size was given'}). "
            "Use fewer series, lags, chains or draws."
        ) from error


def stays_on_disk(size: float, folder: Path | None) -> bool:
    """Whether draws of this size had better be kept in ``folder``, which then holds them beside their checkpoint."""
    if folder is None or size <= usable_bytes() / 2 or size > _SHARE * _address_space():
        return False
    return os.access(folder, os.W_OK) and shutil.disk_usage(folder).free > 2 * size


def empty(shape: Sequence[int], dtype: np.dtype, folder: Path | None) -> np.ndarray:
    """A new array. With a folder it is mapped to a nameless file there, which goes when the array does."""
    if folder is None or not (size := math.prod(shape) * dtype.itemsize):
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # or a disk that fills later would kill the process
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise TooLargeError(
                        f"{in_units(size)} of draws fit neither in memory nor in {folder} ({error.strerror}). "
                        "Free some space, or keep fewer draws."
                    ) from error
        return np.asarray(np.memmap(file, dtype, "w+", shape=tuple(shape)))


def let_go(arrays: Iterable[np.ndarray]) -> None:
    """Give back the memory that pages of these arrays' files take, if they are on disk. No value changes."""
    for array in arrays if hasattr(mmap, "MADV_DONTNEED") else ():
        owner: object = array
        while isinstance(owner, np.ndarray) and not isinstance(owner.base, mmap.mmap):
            owner = owner.base
        if isinstance(owner, np.memmap) and owner.mode != "c" and isinstance(owner.base, mmap.mmap):
            owner.base.madvise(mmap.MADV_DONTNEED)


def group_folders(controller: str) -> Iterator[Path]:
    """This process's Linux control groups for a controller, of either version, and those above them."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text(encoding="utf-8", errors="replace").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _address_space() -> float:
    """What ``ulimit -v`` leaves, where the system enforces it."""
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        return float(limit - process.memory_info().vms)
    return math.inf


def _stated() -> float | None:
    if not (stated := os.environ.get(_VARIABLE)):
        return None
    with suppress(ValueError):
        if float(stated) > 0:
            return float(stated) * 1e9
    raise SpecificationError(f"{_VARIABLE} must be a positive number of gigabytes, not {stated!r}.")


def _group_limits() -> Iterator[int]:
    for folder in group_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((folder / name).read_bytes())
