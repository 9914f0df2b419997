"""Reading what version 1 of the file format says of a model.

It named classes by their modules, held objects' private fields, and left out the arguments that were not given.
No module that a file names is imported.
"""

import inspect
import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from macrosvar.runs.recognition import arguments
from macrosvar.runs.recognition.released import DEFAULTS, PRIORS


def is_version_1(text: str) -> bool:
    return text.startswith("[")


def call_of(text: str) -> tuple[str, dict[str, Any]]:
    """The model's name, and all the arguments with which it is today what it was then."""
    path, args, kwargs = json.loads(text)
    name = path.rpartition(".")[2]
    positional = inspect.signature(arguments.model_named(name)).parameters
    given = dict(zip(positional, arguments.decode(args, _object), strict=False)) | arguments.decode(kwargs, _object)
    call = DEFAULTS[name] | given
    if name in PRIORS and isinstance(call["prior"], str | None):
        call["prior"] = arguments.construct(PRIORS[name], {"shrinkage": call["prior"]} if call["prior"] else {})
    return name, call


def _object(path: str, held: Mapping[str, Any] | Sequence[Any]) -> Any:
    """An object from its module's path and its fields; a named tuple's are a list."""
    name = path.rpartition(".")[2]
    if not isinstance(held, Mapping):
        return held
    if path.startswith("numpyro.distributions.constraints."):
        return arguments.construct("bounds", {"low": held.get("lower_bound"), "high": held.get("upper_bound")})
    if path.startswith("numpyro.") or name == "AsymmetricT":
        name = name if name == "AsymmetricT" else f"numpyro.{name}"
        known = {key.lstrip("_"): value for key, value in held.items()}
        known |= {alias: held[key] for alias, key in arguments.ATTRIBUTES.items() if key in held}
        return arguments.construct(name, {key: known[key] for key in arguments.parameters_of(name) if key in known})
    if name == "Panel":
        fields = {"data": held["_table"], "allow_missing": held["_allowed"], "simulated": held["_simulated"]}
        return arguments.construct(name, fields)
    if name == "Weights":
        levels, countries, years = held["_links"]
        frames = [pd.DataFrame(matrix, list(countries), list(countries)) for matrix in levels]
        matrix = dict(zip(years, frames, strict=True)) if years else frames[0]
        return arguments.construct(name, {"matrix": matrix, "series": held["_by_series"]})
    return arguments.construct(name, held)
