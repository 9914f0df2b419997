"""Names for a compiled program that hold in every process, and that change whenever the program could.

A program of the package's own code is named by its arguments, so that it is found without tracing. That name is kept
with the state of the loaded modules, from `sources`.
"""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType

import jax
import numpy as np

from macrosvar.runtime.sources import PACKAGE, PLAIN, ROOT, SOURCES, Compiled, code_digest, digest

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax")
_PROCESSOR = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU implementer", "CPU part")
_CONTAINERS = ("builtins", "collections")
_DEEPEST = 40


class _NotOursError(Exception):
    """The value holds a user's code, whose name says nothing of what it does."""


def environment(device: jax.Device) -> str:
    """What a compiler's output depends on beside the program: versions, settings and the processor."""
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0] and "log" not in item[0])
    flags = os.environ.get("XLA_FLAGS"), device.client.platform_version, device.device_kind, device.id
    return digest(_machine(), settings, flags)


def call_name(function: object, tree: jax.tree_util.PyTreeDef, types: object) -> str | None:
    """The name of a call of the package's own code with its own settings; None if any of it is the user's."""
    try:
        return digest(SOURCES, _described(function), _described(tree), types)
    except _NotOursError:
        return None


def is_all_ours(*values: object) -> bool:
    """Whether these functions and settings hold none of a user's code, which may be edited between two calls."""
    try:
        _described(values)
    except _NotOursError:
        return False
    return True


@functools.cache
def _machine() -> str:
    lines: set[str] = set()
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        lines = {line for line in text.splitlines() if line.partition(":")[0].strip() in _PROCESSOR}
    processor = sorted(lines) or [platform.processor(), platform.node()]  # unknown features: only this computer
    return digest(sys.version, platform.system(), platform.machine(), processor, [*map(metadata.version, _LIBRARIES)])


def _is_ours(value: type | FunctionType, *others: str) -> bool:
    return str(value.__module__).partition(".")[0] in (PACKAGE, *others)


def _described(value: object, depth: int = 0) -> object:
    """A value as nested tuples of plain things."""

    def each(*parts: object) -> tuple[object, ...]:
        return tuple(_described(part, depth + 1) for part in parts)

    if depth > _DEEPEST:
        raise _NotOursError
    match value:
        case _ if isinstance(value, PLAIN) and type(value).__module__.partition(".")[0] in ("builtins", "numpy"):
            return repr(value)
        case jax.tree_util.PyTreeDef():
            return each(value.node_data(), *value.children())
        case type() if _is_ours(value, "numpyro", *_CONTAINERS) and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
        case FunctionType() if _is_ours(value) and value.__code__.co_filename.startswith(str(ROOT)):
            closed = (cell.cell_contents for cell in value.__closure__ or ())
            return value.__module__, code_digest(value.__code__), each(value.__defaults__, *closed)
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
