"""Telling whether a checkpoint or a saved fit came from a given model."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

import macrosvar
from macrosvar.errors import SpecificationError
from macrosvar.results.continuation import is_shipped
from macrosvar.runs.arguments import fields
from macrosvar.runs.protocol import Runnable, hooks

Identity = Mapping[str, Any]

_DEEPEST = 24


def identity(model: Runnable) -> dict[str, Any]:
    """The model's class, and digests of its numbers and labels, of its own code, and of its arguments."""
    structure, own = model.structure, hooks(model)
    observed = None if structure is None else (structure.observations, structure.exogenous, structure.constants)
    arguments = own.arguments and _digest((own.arguments, repr(model), macrosvar.__version__))
    return {
        "class": type(model).__name__,
        "data": _digest((model.data, model.coords, observed)),
        "code": _digest(own.code),
        "arguments": arguments,
    }


def check_same(ours: Identity, theirs: Identity, subject: str, remedy: str) -> None:
    """An error unless both are one model.

    Equal arguments stand for equal data, since what a model derives from them rounds differently on other machines.
    """
    if ours["class"] != theirs["class"]:
        difference = f"a {theirs['class']}, not a {ours['class']}"
    elif ours["arguments"] and ours["arguments"] == theirs["arguments"]:
        return
    elif ours["data"] != theirs["data"]:
        difference = "a model with other data, priors or options"
    elif ours["code"] != theirs["code"]:
        difference = f"other code for {ours['class']}"
    else:
        return
    raise SpecificationError(f"{subject} came from {difference}. {remedy}")


def _digest(value: Any, seen: dict[int, tuple[Any, str]] | None = None, depth: int = 0) -> str:
    """A hash of a value that is the same in every process. ``seen`` spares repeats and ends cycles."""
    seen = {} if seen is None else seen
    if id(value) in seen or depth > _DEEPEST:
        return seen.get(id(value), (None, ""))[1]
    seen[id(value)] = value, ""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        text = f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif (parts := _parts(value)) is None:
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode(errors="replace")
    else:
        digests = [_digest(part, seen, depth + 1) for part in parts]
        text = str(sorted(digests) if isinstance(value, Mapping | set | frozenset) else digests).encode()
    seen[id(value)] = value, hashlib.sha256(text).hexdigest()
    return seen[id(value)][1]


def _parts(value: Any) -> list[Any] | None:
    """What a value is made of, or None if its ``repr`` says it all."""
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
            return [value.__name__, None if is_shipped(value) else value.__code__, value.__defaults__, closed]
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
            return [type(value), fields(value)]
        case _:
            return None
