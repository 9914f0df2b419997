"""A shipped model's arguments as JSON, so that a reloaded fit can build its model again and go on.

The text holds numbers, strings, tables, and the fields of macrosvar's and NumPyro's objects. It never holds a
function. Reading it fills in such fields and calls the constructor of a shipped model, and nothing else.
"""

import base64
import functools
import importlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from macrosvar.results.continuation import is_shipped

_PACKAGES = ("macrosvar.data.", "macrosvar.models.", "macrosvar.kernels.", "numpyro.distributions.")
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def record(model: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> str | None:
    """The text of a call, or None if the class or an argument is the user's own code."""
    if not is_shipped(model):
        return None
    try:
        return json.dumps([_name(model), _encode(list(args)), _encode(dict(kwargs))])
    except (TypeError, ValueError, AttributeError, RecursionError):
        return None


def rebuild(text: str, base: type) -> Any:
    """Make the call that `record` wrote down, which must be to a subclass of ``base``."""
    name, args, kwargs = json.loads(text)
    if not issubclass(model := _class(name), base):
        raise TypeError(f"{name} is not a model")
    built = model(*_decode(args), **_decode(kwargs))
    vars(built)["_arguments"] = text
    return built


def fields(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that it only caches. Sorted, since NumPyro's order differs by process."""
    cached, attributes = functools.cached_property, sorted(vars(value).items())
    return {key: item for key, item in attributes if not isinstance(getattr(type(value), key, None), cached)}


def _name(kind: type) -> str:
    if not kind.__module__.startswith(_PACKAGES) or kind.__qualname__ != kind.__name__:
        raise TypeError(f"{kind} cannot be named in a file")
    return f"{kind.__module__}.{kind.__name__}"


def _class(name: str) -> Any:
    module, _, own = name.rpartition(".")
    kind = getattr(importlib.import_module(module), own) if module.startswith(_PACKAGES) else None
    if not isinstance(kind, type) or _name(kind) != name:
        raise TypeError(f"{name} cannot be named in a file")
    return kind


def _encode(value: Any) -> Any:
    """A JSON scalar, or a list that starts with the kind of the value."""
    match value:
        case np.generic() if value.dtype.kind in "biufU":
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray() | jax.Array():
            array = np.asarray(value)
            if array.dtype.hasobject:
                return ["objects", array.shape, _encode(list(array.ravel()))]
            return ["array", array.shape, array.dtype.str, base64.b64encode(array.tobytes()).decode()]
        case pd.DataFrame():
            return ["frame", *map(_encode, (value.to_numpy(), value.index, value.columns))]
        case pd.Series():
            return ["series", *map(_encode, (value.to_numpy(), value.index, value.name))]
        case pd.PeriodIndex():
            return ["periods", _encode(value.asi8), value.freqstr, _encode(value.name)]
        case pd.Index():
            return ["index", _encode(value.to_numpy()), _encode(list(value.names))]
        case pd.Period():
            return ["period", value.ordinal, value.freqstr]
        case pd.Timestamp():
            return ["timestamp", value.isoformat()]
        case range():
            return ["range", value.start, value.stop, value.step]
        case Mapping():
            return ["dict", [[_encode(key), _encode(item)] for key, item in value.items()]]
        case _ if type(value) in _COLLECTIONS.values():
            return [type(value).__name__, [_encode(item) for item in value]]
        case tuple():
            return ["record", _name(type(value)), _encode(list(value))]
        case _:
            return ["object", _name(type(value)), _encode(fields(value))]


def _decode(item: Any) -> Any:
    match item:
        case ["objects", shape, values]:
            return np.fromiter(_decode(values), object).reshape(shape)
        case ["array", shape, kind, text]:
            return np.frombuffer(base64.b64decode(text), kind).reshape(shape).copy()
        case ["frame", values, index, columns]:
            return pd.DataFrame(_decode(values), _decode(index), _decode(columns)).infer_objects()
        case ["series", values, index, name]:
            return pd.Series(_decode(values), _decode(index), name=_decode(name))
        case ["periods", ordinals, frequency, name]:
            return pd.PeriodIndex.from_ordinals(_decode(ordinals), freq=frequency, name=_decode(name))
        case ["index", values, coded]:
            if len(names := _decode(coded)) > 1:
                return pd.MultiIndex.from_tuples(list(_decode(values)), names=names)
            return pd.Index(_decode(values), name=names[0], tupleize_cols=False)
        case ["period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["timestamp", text]:
            return pd.Timestamp(text)
        case ["range", *ends]:
            return range(*ends)
        case ["dict", pairs]:
            return {_decode(key): _decode(value) for key, value in pairs}
        case ["record", name, values]:
            return tuple.__new__(_class(name), _decode(values))
        case ["object", name, values]:
            instance = object.__new__(_class(name))
            vars(instance).update(_decode(values))
            return instance
        case [kind, values]:
            return _COLLECTIONS[kind](map(_decode, values))
        case _:
            return item
