"""Names for a compiled program that hold in every process, and that change whenever the program could.

A program of the package's own code is named by its arguments, so that it is found without tracing. That name comes
with the state of the loaded modules, since a function may have been replaced, or its file edited after the import.
"""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax")
_PROCESSOR = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU implementer", "CPU part")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_CONTAINERS = ("builtins", "collections")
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
_TRACED = tuple(f"{_PACKAGE}.{folder}" for folder in _FOLDERS)  # where code that JAX traces may be
_DEEPEST = 40
_PUT_OFF: dict[str, str] = {}


class _NotOursError(Exception):
    """The value holds a user's code, whose name says nothing of what it does."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:40]


def environment(device: jax.Device) -> str:
    """What a compiler's output depends on beside the program: versions, settings and the processor."""
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0] and "log" not in item[0])
    flags = os.environ.get("XLA_FLAGS"), device.client.platform_version, device.device_kind, device.id
    return digest(_machine(), settings, flags)


def call_name(function: object, tree: jax.tree_util.PyTreeDef, types: object) -> str | None:
    """The name of a call of the package's own code with its own settings; None if any of it is the user's."""
    try:
        return digest(_SOURCES, _described(function), _described(tree), types)
    except _NotOursError:
        return None


def is_all_ours(*values: object) -> bool:
    """Whether these functions and settings hold none of a user's code, which may be edited between two calls."""
    try:
        _described(values)
    except _NotOursError:
        return False
    return True


def loaded_code() -> dict[str, str]:
    """A digest of each loaded module that a program could come from, as it is in memory."""
    return {name: _module_digest(module) for name, module in list(sys.modules.items()) if name.startswith(_TRACED)}


def is_current(code: Mapping[str, str]) -> bool:
    """Whether these modules are as they were, in so far as they are loaded. One that is not has not been used."""
    return all(_module_digest(sys.modules[name]) == known for name, known in code.items() if name in sys.modules)


@functools.cache
def _machine() -> str:
    lines: set[str] = set()
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        lines = {line for line in text.splitlines() if line.partition(":")[0].strip() in _PROCESSOR}
    processor = sorted(lines) or [platform.processor(), platform.node()]  # unknown features: only this computer
    return digest(sys.version, platform.system(), platform.machine(), processor, [*map(metadata.version, _LIBRARIES)])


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


_FILES = sorted(map(str, _ROOT.rglob("*.py")))
_STAMPS = _stamps()
# At import, so that it is of the files that were loaded.
_SOURCES = hashlib.sha256(b"".join(Path(file).read_bytes() for file in _FILES)).hexdigest()


def _is_ours(value: type | FunctionType, *others: str) -> bool:
    return str(value.__module__).partition(".")[0] in (_PACKAGE, *others)


def _described(value: object, depth: int = 0) -> object:
    """A value as nested tuples of plain things."""

    def each(*parts: object) -> tuple[object, ...]:
        return tuple(_described(part, depth + 1) for part in parts)

    if depth > _DEEPEST:
        raise _NotOursError
    match value:
        case _ if isinstance(value, _PLAIN) and type(value).__module__.partition(".")[0] in ("builtins", "numpy"):
            return repr(value)
        case jax.tree_util.PyTreeDef():
            return each(value.node_data(), *value.children())
        case type() if _is_ours(value, "numpyro", *_CONTAINERS) and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
        case FunctionType() if _is_ours(value) and value.__code__.co_filename.startswith(str(_ROOT)):
            closed = (cell.cell_contents for cell in value.__closure__ or ())
            return value.__module__, _code_digest(value.__code__), each(value.__defaults__, *closed)
        case ModuleType() if value.__name__ in ("numpy", "jax.numpy"):
            return value.__name__
        case Compiled():
            return each(value.__wrapped__)
        case functools.partial():
            return each(value.func, value.args, value.keywords)
        case tuple() | list():
            return each(type(value), *value)
        case dict():
            return each(type(value), *value.items())
        case np.ndarray() if not value.dtype.hasobject:
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        case _ if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return each(type(value), *(getattr(value, field.name) for field in dataclasses.fields(value)))
        case _ if type(value).__module__.startswith("numpyro.") and hasattr(value, "__dict__"):
            return each(type(value), sorted(vars(value).items()))
        case _:
            raise _NotOursError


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
        return _code_digest(item.__code__), parts and [_held(own, None, depth + 1) for own in parts]
    if isinstance(item, _PLAIN):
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
        kind, (FunctionType, *_PLAIN, property, functools.cached_property, type, tuple, Compiled, np.ndarray)
    )


class Compiled:
    """The base of a compiled function, by which its code is found."""

    __wrapped__: object


_DIGESTS: dict[int, tuple[CodeType, str]] = {}  # by identity, since code is slow to hash


def _code_digest(code: CodeType) -> str:
    if (known := _DIGESTS.get(id(code))) is not None:
        return known[1]
    constants = [
        _code_digest(item)
        if isinstance(item, CodeType)
        else sorted(map(repr, item))
        if type(item) is frozenset
        else item
        for item in code.co_consts
    ]
    return _DIGESTS.setdefault(id(code), (code, digest(code.co_name, code.co_code, code.co_names, constants)))[1]
