"""Compiled programs on disk, for later processes. Whatever goes wrong here only means compiling again.

An entry is machine code, so the folder must be the user's alone. Each is written whole and carries a checksum.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from macrosvar.errors import SpecificationError

_VARIABLE, _DEFAULT_GB = "MACROSVAR_COMPILED_GB", 1.0
_CHECKSUM = hashlib.sha256().digest_size


def most_bytes() -> float:
    """The cache's size; zero switches it off."""
    stated = os.environ.get(_VARIABLE) or _DEFAULT_GB
    with suppress(ValueError):
        if float(stated) >= 0:
            return 1e9 * float(stated)
    raise SpecificationError(f"{_VARIABLE} must be a number of gigabytes, or 0 for no cache, not {stated!r}.")


def folder() -> Path | None:
    """Where programs are kept; None if the cache is off, or if the folder cannot be made or is not private."""
    if not most_bytes():
        return None
    try:
        path = Path(os.environ.get("MACROSVAR_CACHE") or _user_cache() / "macrosvar").expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def read(name: str) -> Any:
    """An entry, or None if it is absent or damaged."""
    if (home := folder()) is None:
        return None
    with suppress(Exception), (home / name).open("rb") as file:  # unpickling may raise anything
        checksum, body = file.read(_CHECKSUM), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(name, body):
            with suppress(OSError):
                os.utime(home / name)  # the least recently used go first
            return pickle.loads(body)
    return None


def write(name: str, entry: object) -> None:
    """Keep an entry, and drop the oldest if the cache is then too large."""
    if (home := folder()) is None:
        return
    with suppress(Exception):  # pickling may raise anything
        body = pickle.dumps(entry)
        handle, temporary = tempfile.mkstemp(dir=home)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, body) + body)
            Path(temporary).replace(home / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(home)


def _trim(home: Path) -> None:
    files = []
    for entry in os.scandir(home):
        with suppress(OSError):  # another process may be trimming too
            files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    excess = sum(size for _, size, _ in files) - most_bytes()
    for _, size, path in sorted(files):
        if excess <= 0:
            return
        Path(path).unlink(missing_ok=True)
        excess -= size


def _checksum(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()


def _is_private(status: os.stat_result) -> bool:
    """On Windows the user's own folders are private through their access lists, which the mode does not show."""
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual)
