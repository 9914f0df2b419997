"""The package's code as it is in memory, since a function may have been replaced or a file edited after the import."""

import functools
import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

PACKAGE = __name__.partition(".")[0]
ROOT = Path(__file__).parents[1]
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_FOLDERS = (
    "kernels",
    "inference",
    "structure",
    "identification",
    "outputs",
    "runs",
    "models",
    "runtime.batching",
    "runtime.factorizations",
)
_TRACED = tuple(f"{PACKAGE}.{folder}" for folder in _FOLDERS)  # where code that JAX traces may be
_PUT_OFF: dict[str, str] = {}


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:40]


def loaded_code() -> dict[str, str]:
    """A digest of each loaded module that a program could come from, as it is in memory."""
    return {name: _module_digest(module) for name, module in list(sys.modules.items()) if name.startswith(_TRACED)}


def is_current(code: Mapping[str, str]) -> bool:
    """Whether these modules are as they were, in so far as they are loaded. One that is not has not been used."""
    return all(_module_digest(sys.modules[name]) == known for name, known in code.items() if name in sys.modules)


def is_unedited() -> bool:
    """Whether the package's files are as at its import, and the modules that were put off as at theirs.

    A process that finds a program by its name does not load those modules, so it could not tell.
    """
    with suppress(OSError):
        return _stamps() == _STAMPS and is_current(_PUT_OFF)
    return False


def note_put_off(name: str) -> None:
    """The last line of a module that is imported only when a program is traced."""
    _PUT_OFF[name] = _module_digest(sys.modules[name])


def _stamps() -> list[tuple[int, int]]:
    return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, _FILES)]


_FILES = sorted(map(str, ROOT.rglob("*.py")))
_STAMPS = _stamps()
# At import, so that it is of the files that were loaded.
SOURCES = hashlib.sha256(b"".join(Path(file).read_bytes() for file in _FILES)).hexdigest()


def _module_digest(module: ModuleType) -> str:
    return digest([(name, _held(item, module.__name__)) for name, item in _members(module)])


def _members(owner: ModuleType | type) -> list[tuple[str, object]]:
    """Without what Python adds as time goes on: imported submodules, and special names that are not methods."""
    package = f"{owner.__name__}."
    return [
        (name, item)
        for name, item in list(vars(owner).items())
        if (callable(item) or not name.startswith("__"))
        and not (isinstance(item, ModuleType) and item.__name__ == package + name)
    ]


def _held(item: object, home: str | None, depth: int = 0) -> object:
    """What a module or a class holds under a name: code, a constant, or else only its type."""
    if type(item) in (staticmethod, classmethod):
        item = getattr(item, "__func__", item)
    kind: type = type(item)
    if depth > 3 or not _may_hold(kind):
        return kind.__name__
    if isinstance(item, FunctionType):
        inner = [cell.cell_contents for cell in item.__closure__ or ()] if hasattr(item, "__wrapped__") else []
        parts = (*(item.__defaults__ or ()), *inner)
        return code_digest(item.__code__), parts and [_held(own, None, depth + 1) for own in parts]
    if isinstance(item, PLAIN):
        return repr(item)
    if isinstance(item, (property, functools.cached_property)):
        return _held(item.fget if isinstance(item, property) else item.func, None, depth + 1)
    if isinstance(item, type):
        members = _members(item) if item.__module__ == home else ()
        return item.__qualname__, [(name, _held(own, None, depth + 1)) for name, own in members]
    if isinstance(item, tuple):
        return [_held(own, None, depth + 1) for own in item]
    if isinstance(item, Compiled):
        return _held(item.__wrapped__, None, depth + 1)
    return np.asarray(item).tolist()


@functools.lru_cache(maxsize=2**10)
def _may_hold(kind: type) -> bool:
    return issubclass(
        kind, (FunctionType, *PLAIN, property, functools.cached_property, type, tuple, Compiled, np.ndarray)
    )


class Compiled:
    """The base of a compiled function, by which its code is found."""

    __wrapped__: object


_DIGESTS: dict[int, tuple[CodeType, str]] = {}  # by identity, since code is slow to hash


def code_digest(code: CodeType) -> str:
    if (known := _DIGESTS.get(id(code))) is not None:
        return known[1]
    constants = [
        code_digest(item)
        if isinstance(item, CodeType)
        else sorted(map(repr, item))
        if type(item) is frozenset
        else item
        for item in code.co_consts
    ]
    return _DIGESTS.setdefault(id(code), (code, digest(code.co_name, code.co_code, code.co_names, constants)))[1]
