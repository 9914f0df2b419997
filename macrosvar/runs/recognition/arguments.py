"""A shipped model's arguments as JSON, so that a reloaded fit can build its model again and go on.

The text holds numbers, strings, tables, and calls of public classes by name with every argument written out. It
never holds a function, a module's path or a private field. Reading it calls those classes, and nothing else.
"""

import base64
import dataclasses
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import macrosvar
from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights
from macrosvar.results.continuation import is_shipped
from macrosvar.runs.protocol import Runnable
from macrosvar.runs.recognition.released import DEFAULTS
from macrosvar.runtime.freezing import flattened
from macrosvar.runtime.libraries import Constraint, constraints, distributions, transforms
from macrosvar.runtime.precision import float64

ATTRIBUTES = {"base_distribution": "base_dist"}  # where NumPyro keeps an argument under another name

_PUBLIC = vars(macrosvar)["__all__"]
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def record(model: Runnable, args: Sequence[Any], kwargs: Mapping[str, Any]) -> str | None:
    """The text of the call that has just made a model, or None if the class or an argument is the user's own code."""
    try:
        name, call = _name(type(model)), inspect.signature(type(model)).bind(*args, **kwargs)
        call.apply_defaults()
        written = {}
        for key, value in call.arguments.items():
            chosen = vars(model).get(key)  # None or a name may stand for an object, whose defaults may change too
            stands_for = isinstance(value, str | None) and is_shipped(type(chosen)) and key != "data"
            written[key] = _encode(chosen if stands_for and type(chosen).__name__ in _PUBLIC else value)
        return json.dumps({"model": name, "arguments": written})
    except (TypeError, ValueError, AttributeError, KeyError, RecursionError):
        return None


def with_edits(text: str, leaves: Mapping[int, Any]) -> str | None:
    """The call, with the leaves of the model's data that were replaced afterwards."""
    try:
        return json.dumps(json.loads(text) | {"edits": _encode(leaves)})
    except (TypeError, ValueError, AttributeError, RecursionError):
        return None


def rebuild(text: str) -> Runnable:
    """Make the call that `record` wrote down."""
    call = json.loads(text)
    model = build(call["model"], {key: decode(value) for key, value in call["arguments"].items()})
    if "edits" in call:
        (leaves, remade), edits = flattened(model.data), decode(call["edits"])
        model.data = remade([edits.get(i, leaf) for i, leaf in enumerate(leaves)])
    return model


def build(name: str, given: Mapping[str, Any]) -> Runnable:
    return model_named(name)(**{**DEFAULTS.get(name, {}), **given})


def model_named(name: str) -> type[Runnable]:
    if not issubclass(kind := _class(name), Runnable):
        raise TypeError(f"{name} is not a model")
    return kind  # type: ignore[no-any-return]


@float64()
def construct(name: str, given: Mapping[str, Any]) -> Any:
    """An argument of a model. What the file leaves out did not exist when it was written."""
    if name == "bounds":
        low, high = given["low"], given["high"]
        if low is None and high is None:
            return constraints.real
        if low is None or high is None:
            return constraints.less_than(high) if low is None else constraints.greater_than(low)
        return constraints.interval(low, high)
    if name == "Weights":
        weights = Weights(given["matrix"])
        return weights.with_series(given["series"]) if given["series"] else weights
    if name == "AsymmetricT":
        given = {key: float(value) for key, value in given.items()}
    return _class(name)(**{**DEFAULTS.get(name, {}), **given})


def parameters_of(name: str) -> list[str]:
    return [key for key in inspect.signature(_class(name).__init__).parameters if key not in ("self", "validate_args")]


def differences(before: str | None, now: str | None) -> list[str]:
    """The arguments in which two calls differ, for a message."""

    def compare(prefix: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
        found = []
        for key in (key for key in new if key in old and old[key] != new[key]):
            match old[key], new[key]:
                case ["call", kind, fields], ["call", other, others] if kind == other and key == "prior":
                    found += compare(f"{key}.", fields, others)
                case ["call", kind, _], ["call", other, _] if kind != other:
                    found.append(f"{prefix}{key} was {kind} (now {other})")
                case (list(), _) | (_, list()):
                    found.append(f"{prefix}{key} differs")
                case _:
                    found.append(f"{prefix}{key}={old[key]!r} (now {new[key]!r})")
        return found

    if not (before and now and isinstance(old := json.loads(before), dict)):
        return []
    edits = ["the model's data were edited"] * (old.get("edits") != (new := json.loads(now)).get("edits"))
    return compare("", old["arguments"], new["arguments"]) + edits


def _name(kind: type) -> str:
    name = kind.__name__ if is_shipped(kind) else f"numpyro.{kind.__name__}"
    if _class(name) is not kind:
        raise TypeError(f"{kind} cannot be named in a file")
    return name


def _class(name: str) -> Any:
    """A public class of macrosvar, or one of NumPyro's distributions or transforms."""
    if name.startswith("numpyro."):
        own = name.removeprefix("numpyro.")
        kind, base = getattr(distributions, own, None) or getattr(transforms, own, None), distributions.Distribution
        if isinstance(kind, type) and issubclass(kind, base | transforms.Transform):
            return kind
    elif name in _PUBLIC and isinstance(kind := getattr(macrosvar, name), type):
        return kind
    raise TypeError(f"{name} cannot be named in a file")


def _call(value: Any) -> tuple[str, Mapping[str, Any]]:
    """The name and the public arguments that `construct` makes an object of."""
    if isinstance(value, Constraint):
        low, high = getattr(value, "lower_bound", None), getattr(value, "upper_bound", None)
        if value.event_dim or value.is_discrete:
            raise TypeError(f"{value} cannot be named in a file")
        return "bounds", {"low": low, "high": high}
    name = _name(type(value))
    if isinstance(value, Panel):
        return name, {"data": value.to_frame(), "allow_missing": value.missing, "simulated": value.simulated}
    if isinstance(value, Weights):  # as given: scaling the rows twice would change their last bits
        held, labels = vars(value), list(value.countries)
        frames = [pd.DataFrame(matrix, labels, labels) for matrix in held["_links"].levels]
        matrix = dict(zip(value.years, frames, strict=True)) if value.years else frames[0]
        return name, {"matrix": matrix, "series": held["_by_series"]}
    if dataclasses.is_dataclass(value):
        return name, {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return name, {key: getattr(value, ATTRIBUTES.get(key, key)) for key in parameters_of(name)}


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
            return ["frame", *map(_encode, (value.to_numpy(), value.index, value.columns)), *_marks(value)]
        case pd.Series():
            return ["series", *map(_encode, (value.to_numpy(), value.index, value.name)), *_marks(value)]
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
        case set() | frozenset():
            return [type(value).__name__, sorted(map(_encode, value), key=str)]
        case list() | tuple() if type(value) in (list, tuple):
            return [type(value).__name__, [_encode(item) for item in value]]
        case _:
            name, given = _call(value)
            return ["call", name, {key: _encode(item) for key, item in given.items()}]


def _marks(table: pd.DataFrame | pd.Series) -> list[str]:
    return ["simulated"] * bool(table.attrs.get("simulated"))


def _marked(table: pd.DataFrame | pd.Series, marks: Sequence[str]) -> pd.DataFrame | pd.Series:
    table.attrs |= dict.fromkeys(marks, True)
    return table


def decode(item: Any, earlier: Callable[[str, Any], Any] | None = None) -> Any:
    """Undo `_encode`. ``earlier`` makes the objects of version 1 from their paths and fields."""

    def part(inner: Any) -> Any:
        return decode(inner, earlier)

    match item:
        case ["objects", shape, values]:
            return np.fromiter(part(values), object).reshape(shape)
        case ["array", shape, kind, text]:
            return np.frombuffer(base64.b64decode(text), kind).reshape(shape).copy()
        case ["frame", values, index, columns, *marks]:
            return _marked(pd.DataFrame(part(values), part(index), part(columns)).infer_objects(), marks)
        case ["series", values, index, name, *marks]:
            return _marked(pd.Series(part(values), part(index), name=part(name)), marks)
        case ["periods", ordinals, frequency, name]:
            return pd.PeriodIndex.from_ordinals(part(ordinals), freq=frequency, name=part(name))
        case ["index", values, coded]:
            if len(names := part(coded)) > 1:
                return pd.MultiIndex.from_tuples(list(part(values)), names=names)
            return pd.Index(part(values), name=names[0], tupleize_cols=False)
        case ["period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["timestamp", text]:
            return pd.Timestamp(text)
        case ["range", *ends]:
            return range(*ends)
        case ["dict", pairs]:
            return {part(key): part(value) for key, value in pairs}
        case ["call", name, given]:
            return construct(name, {key: part(value) for key, value in given.items()})
        case ["record" | "object", path, values] if earlier is not None:
            return earlier(path, part(values))
        case [kind, values]:
            return _COLLECTIONS[kind](map(part, values))
        case _:
            return item
