"""Keeping two runs, in any processes or threads, from writing to one path."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from macrosvar.errors import FileFormatError


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Hold a lock for ``path``, which need not exist, or fail at once. The lock ends with the process at the latest."""
    import filelock

    target = Path(os.path.realpath(path))
    marker = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(marker, timeout=0, fallback_to_soft=False)  # a soft lock would outlive a killed run
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileFormatError(f"Another run is using the {what} {path}. Wait for it, or give each its own.") from None
    except OSError:
        pass  # a file system without locks; or a folder that cannot be written to, which a write will report
    try:
        yield
    finally:
        with suppress(OSError):  # while it is held, so that no other run's is removed; Windows removes it on release
            marker.unlink()
        lock.release()
