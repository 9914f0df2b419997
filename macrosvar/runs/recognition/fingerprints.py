"""Recognising data and programs again, in another process and after a last bit of rounding."""

import dataclasses
import functools
import hashlib
import re
import secrets
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypedDict

import jax
import numpy as np
import pandas as pd
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from macrosvar.inference.chunks import Sampler, one_sweep
from macrosvar.results.continuation import is_shipped
from macrosvar.runtime.compiling import tracing_as
from macrosvar.runtime.freezing import freeze, thaw
from macrosvar.runtime.precision import float64
from macrosvar.runtime.programs import TRACING

_DEEPEST = 24
_ROUNDING = 2e-14
_INCIDENTAL = re.compile(
    r"name|.*(sharding|layout|mesh|donat|debug|thunk|callback|_fun$|_fn$).*|bwd|out_trees"
)  # of an operation


class Fingerprint(TypedDict):
    """A digest of all but the real numbers; and sums of those, each with the size on which it is rounded."""

    digest: str
    sums: list[float]


def agree(ours: Fingerprint, theirs: Fingerprint) -> bool:
    if ours["digest"] != theirs["digest"] or len(ours["sums"]) != len(theirs["sums"]):
        return False
    (values, sizes), (others, _) = (np.reshape(own["sums"], (-1, 2)).T for own in (ours, theirs))
    return bool(np.all(np.abs(values - others) <= _ROUNDING * sizes))


def of_data(value: object) -> Fingerprint:
    """Functions count by name only; `of_program` sees what they do."""
    reader = _Reader()
    reader.read(value)
    return reader.fingerprint()


def of_program(sampler: Sampler, data: Any) -> tuple[Fingerprint, str]:
    """What a sampler traces to now, whatever has been edited since it last ran; and an exact digest of the same."""
    with TRACING, float64(), tracing_as(secrets.token_hex()):
        key = jax.eval_shape(jax.random.key, 0)
        trace = jax.make_jaxpr(lambda frozen, *rest: one_sweep(sampler, thaw(frozen), *rest), return_shape=True)
        program, shapes = trace(freeze(data), key, np.int64(0))
    reader = _Reader()
    reader.read((program, [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]))
    return reader.fingerprint(), reader.exact.hexdigest()


class _Reader:
    """Takes in a value part by part."""

    def __init__(self) -> None:
        self.rough, self.exact = hashlib.sha256(), hashlib.sha256()
        self.sums: list[float] = []
        self._inside: list[int] = []

    def fingerprint(self) -> Fingerprint:
        return {"digest": self.rough.hexdigest(), "sums": self.sums}

    def read(self, value: Any) -> None:
        if id(value) in self._inside or len(self._inside) > 4 * _DEEPEST:
            return
        self._inside.append(id(value))
        if isinstance(value, Jaxpr):  # later versions of JAX have one class for both, which holds its constants
            self._program(value)
            for constant in getattr(value, "consts", ()):
                self.read(constant)
        elif isinstance(value, ClosedJaxpr):
            self.read((value.jaxpr, list(value.consts)))
        elif isinstance(value, float) or _is_numeric(value):
            self._array(_array(value))
        elif (parts := _parts(value, code=False)) is None:
            self._text(_plain(value))
        else:
            self._text(f"{len(parts)} parts")
            for part in sorted(parts, key=_order) if isinstance(value, Mapping | set | frozenset) else parts:
                self.read(part)
        self._inside.pop()

    def _text(self, text: bytes | str) -> None:
        for digest in (self.rough, self.exact):
            digest.update((text.encode() if isinstance(text, str) else text) + b"\0")

    def _array(self, array: np.ndarray) -> None:
        self._text(f"{array.dtype}{array.shape}")
        if array.dtype.kind != "f":
            self._text(array.tobytes())
            return
        self.exact.update(array.tobytes())
        finite = np.isfinite(array)
        self._text(f"{np.flatnonzero(~finite).tolist()}{array[~finite].tolist()}")
        values = array[finite].astype(float)
        weights = (1 + np.arange(len(values)) * 0.6180339887498949 % 1) / 2 / max(len(values), 1)
        # The second sum sees a change in small entries beside very large ones.
        for terms in [values * weights, *([np.arcsinh(values) * weights] if len(values) > 1 else [])]:
            self.sums += [float(terms.sum()), float(np.abs(terms).sum())]

    def _program(self, program: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def variables(some: Any) -> None:
            for variable in some:
                if isinstance(variable, Literal):
                    self._array(np.asarray(variable.val))
                else:
                    self._text(f"{numbers.setdefault(variable, len(numbers))}:{variable.aval.str_short()}")

        variables([*program.constvars, *program.invars])
        for operation in program.eqns:
            self._text(operation.primitive.name)
            if "callback" in operation.primitive.name:  # what it will call cannot be seen, so compile every time
                self.exact.update(secrets.token_bytes())
            variables([*operation.invars, *operation.outvars])
            for name, setting in sorted(operation.params.items()):
                if _INCIDENTAL.fullmatch(name):
                    continue
                if isinstance(setting, ClosedJaxpr | Jaxpr | tuple | list | float) or _is_numeric(setting):
                    self.read(setting)
                else:
                    self._text(_plain(setting))
        variables(program.outvars)


def digest(value: Any, seen: dict[int, tuple[Any, str]] | None = None, depth: int = 0) -> str:
    """An exact hash that is the same in every process, and as in version 1 files. ``seen`` ends cycles."""
    seen = {} if seen is None else seen
    if id(value) in seen or depth > _DEEPEST:
        return seen.get(id(value), (None, ""))[1]
    seen[id(value)] = value, ""
    if _is_numeric(value):
        array = _array(value)
        text = f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif (parts := _parts(value, code=True)) is None:
        text = _plain(value)
    else:
        digests = [digest(part, seen, depth + 1) for part in parts]
        text = str(sorted(digests) if isinstance(value, Mapping | set | frozenset) else digests).encode()
    seen[id(value)] = value, hashlib.sha256(text).hexdigest()
    return seen[id(value)][1]


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object


def _array(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _plain(value: object) -> bytes:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode(errors="replace")


def _order(item: object) -> bytes:
    """Where a set's member, or a mapping's item, comes."""
    return _plain(item[0] if isinstance(item, tuple) and len(item) == 2 and not isinstance(item[1], str) else item)


def _parts(value: Any, code: bool) -> list[Any] | None:
    """What a value is made of, or None if its ``repr`` says it all. ``code`` says whether bytecode counts."""
    match value:
        case Mapping():
            return list(value.items())
        case list() | tuple() | set() | frozenset():
            return list(value)
        case np.ndarray() | pd.Index():
            return [str(item) for item in np.asarray(value, object).ravel()]
        case pd.DataFrame() | pd.Series():
            return [value.to_numpy(), *value.axes]
        case type() | ModuleType():
            return [value.__name__]
        case FunctionType():
            closed = [cell.cell_contents for cell in value.__closure__ or ()]
            own = value.__code__ if code and not is_shipped(value) else None
            return [value.__name__, own, value.__defaults__, closed]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case MethodType():
            return [value.__func__]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case _ if callable(value) and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        case _ if dataclasses.is_dataclass(value):
            return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
        case _ if type(value).__module__.startswith("xarray.") and hasattr(value, "to_dict"):
            return [value.to_dict(data="array")]
        case _ if getattr(value, "__dict__", None):
            cached, attributes = functools.cached_property, sorted(vars(value).items())
            kept = {key: item for key, item in attributes if not isinstance(getattr(type(value), key, None), cached)}
            return [type(value), kept]
        case _:
            return None
