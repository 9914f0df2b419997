"""TOML tables as calls of the public API: ``type`` names the callable, and the other keys are its arguments."""

import datetime
import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpyro.distributions as distributions
import pandas as pd

import macrosvar as ms
from macrosvar.data.datasets import Dataset
from macrosvar.data.simulate import Simulation
from macrosvar.errors import MacroSVARError, SpecificationError, listing, unknown

_READERS = {"panel": "read_panel", "weights": "read_weights", "networks": "read_weights"}
_SOURCES = ("read_table", "read_panel", "read_weights", "datasets.load")
_SOURCES_SIMULATED = ("simulate.var", "simulate.global_var", "simulate.network")
_FILES = ("path", "global_series")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say in which table an error arose. A value of the wrong type is the user's error too."""
    try:
        yield
    except (MacroSVARError, TypeError, ValueError, KeyError, AttributeError) as error:
        if str(error).startswith("In ["):
            raise
        cause = error if isinstance(error, MacroSVARError) else f"A value does not fit its key ({error})."
        raise SpecificationError(f"In [{place}]: {cause}") from error


def arguments_of(function: Callable[..., Any], table: Any, supplied: Collection[str] = ()) -> dict[str, Any]:
    """A table whose keys are checked against a function's parameters, less those ``supplied`` otherwise."""
    if not isinstance(table, dict):
        raise SpecificationError(f"This must be a table of keys and values, not {table!r}.")
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name not in supplied}
    for key in table:
        if key not in parameters:
            raise unknown("key", key, parameters)
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    required = [name for name, p in parameters.items() if p.default is p.empty and p.kind not in variadic]
    if missing := [name for name in required if name not in table]:
        raise SpecificationError(f"{function.__name__} needs {listing(missing)}.")
    return {key: _converted(value, str(parameters[key].annotation)) for key, value in table.items()}


def callable_named(name: object) -> Any:
    """A public class, one of its alternative constructors, a source of data or a NumPyro distribution."""
    if name in (*_SOURCES, *_SOURCES_SIMULATED):
        return functools.reduce(getattr, name.split("."), ms)
    head, _, method = str(name).partition(".")
    priors = [known for known in distributions.__all__ if known[0].isupper()]
    classes = [known for known in dir(ms) if known[0].isupper() and not known.endswith(("Error", "Warning"))]
    if head not in classes + priors:
        raise unknown("type", name, [*classes, *_SOURCES, *_SOURCES_SIMULATED, *priors])
    kind = getattr(ms if head in classes else distributions, head)
    makers = [key for key, value in vars(kind).items() if isinstance(value, classmethod) and key[0] != "_"]
    if method and method not in makers:
        raise unknown("type", name, [head, *(f"{head}.{maker}" for maker in makers)])
    return getattr(kind, method) if method else kind


@dataclass(frozen=True)
class Builder:
    """Makes the objects that tables describe. Files are relative to ``folder``."""

    folder: Path

    def value(self, item: Any, place: str, role: str = "") -> Any:
        """An argument, with the tables in it made into objects. ``role`` is its parameter's name."""
        if isinstance(item, list):
            return [self.value(member, place, role) for member in item]
        if not isinstance(item, dict):
            return item
        if "type" in item or isinstance(item.get("path"), str):
            return self.source(item, place, role)[0]
        if role == "shocks":
            return self.call({"type": "Shock"} | item, place)
        return {key: self.value(member, f"{place}.{key}", role) for key, member in item.items()}

    def source(self, table: Any, place: str, role: str) -> tuple[Any, Any]:
        """What a table makes, after its ``select`` and ``transform``; and the weights that come with a data set."""
        with within(place):
            if not isinstance(table, dict):
                raise SpecificationError(f'This must be a table, as in path = "data.csv", not {table!r}.')
            own: dict[str, Any] = {"type": _READERS.get(role, "read_table")} | table
            steps: list[Any] = [own.pop(key, None) for key in ("select", "transform")]
            made: Any = self.call(own, place)
            weights = None
            if isinstance(made, Dataset | Simulation):
                weights = made.weights
                made = weights if role in ("weights", "networks") else made.data
        with within(f"{place}.select"):
            made = made if steps[0] is None else _selected(made, steps[0])
        with within(f"{place}.transform"):
            for step in [steps[1]] if isinstance(steps[1], dict) else steps[1] or ():
                made = _transformed(made, step)
        return made, weights

    def call(self, table: Mapping[str, Any], place: str, supplied: Mapping[str, Any] | None = None) -> Any:
        """Call what ``type`` names. A parameter that takes any number of values is given as a list."""
        with within(place):
            function = callable_named(table["type"])
            keys = arguments_of(function, {key: item for key, item in table.items() if key != "type"}, supplied or ())
            values = {key: self.value(item, f"{place}.{key}", key) for key, item in keys.items()} | dict(supplied or {})
            for key in _FILES:
                if isinstance(values.get(key), str):
                    values[key] = self.folder / Path(values[key]).expanduser()
            signature = inspect.signature(function)
            for name, parameter in signature.parameters.items():
                if parameter.kind is parameter.VAR_POSITIONAL and not isinstance(values.setdefault(name, []), list):
                    values[name] = [values[name]]
            bound = inspect.BoundArguments(signature, values)  # type: ignore[arg-type]
            return function(*bound.args, **bound.kwargs)


def _converted(value: object, annotation: str) -> Any:
    """TOML has no tuples and no None, and its dates are not text."""
    if value is False and annotation.endswith("| None") and "bool" not in annotation:
        return None
    if isinstance(value, list) and "tuple" in annotation and "Sequence" not in annotation:
        return tuple(value)
    return str(value) if isinstance(value, datetime.date) else value


def _selected(data: Any, keys: Any) -> Any:
    def select(series: str | list[str] | None = None, start: Any = None, end: Any = None) -> pd.DataFrame | pd.Series:
        for name in [series] if isinstance(series, str) else series or ():
            if name not in data.columns:
                raise unknown("series", name, data.columns)
        dated = isinstance(data.index, pd.PeriodIndex)
        ends = [str(date) if dated and date is not None else date for date in (start, end)]
        return data.loc[slice(*ends), slice(None) if series is None else series]

    function = select if isinstance(data, pd.DataFrame) else data.select
    return function(**arguments_of(function, keys))


def _transformed(data: Any, step: Mapping[str, Any]) -> Any:
    own = ms.transform.__name__
    known = {name: f for name, f in vars(ms.transform).items() if inspect.isfunction(f) and f.__module__ == own}
    if (name := step.get("type")) not in known or str(name).startswith("_"):
        raise unknown("type", name, [name for name in known if not name.startswith("_")])
    function, keys = known[str(name)], {key: item for key, item in step.items() if key != "type"}
    return function(data, **arguments_of(function, keys, list(inspect.signature(function).parameters)[:1]))
