"""The file format: one NetCDF-4 file of arrays and JSON, with no code in it. See ``docs/files.md``."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import FileFormatError
from macrosvar.outputs.directions import Directions
from macrosvar.results.continuation import Continuation, is_shipped
from macrosvar.storage.netcdf import Place, read_groups, reading, write_groups
from macrosvar.structure.form import FORMS, Form, Structure
from macrosvar.structure.stored import form_of
from macrosvar.structure.systems import Systems

_FIT_GROUPS = ("posterior", "sample_stats", "constant_data")


class Record(NamedTuple):
    """All that a file holds of a fit. ``classes`` names its shipped class and its own."""

    classes: tuple[str, str]
    groups: tuple[xr.Dataset, xr.Dataset, xr.Dataset]
    attrs: Mapping[str, Any]
    structure: Structure | None
    continuation: Continuation | None
    stored: xr.Dataset | None


def title(attrs: Mapping[str, Any]) -> str:
    """How a fit's model describes itself."""
    return str(attrs.get("model", "The model"))


def write(record: Record, shocks: Directions | None, path: Place) -> None:
    """Write a result, atomically."""
    groups = dict(zip(_FIT_GROUPS, record.groups, strict=True))
    if record.structure is not None:
        groups["structure"] = _structure_group(record.structure)
    if record.stored is not None:
        groups["systems"] = record.stored
    if record.continuation is not None:
        groups["sampler"] = _sampler_group(record.continuation)
    if shocks is not None:
        groups["shocks"] = _shocks_group(shocks)
    attrs = {
        "fit_class": record.classes[0],
        "own_fit_class": record.classes[1],
        "settings": _to_json(dict(record.attrs)),
    }
    write_groups(groups, attrs, path)


def read(path: Place) -> tuple[Record, Callable[[Systems], Directions] | None]:
    """A file's fit and, given that fit's systems, its shocks."""
    with reading(path) as file:
        groups, attrs = read_groups(file, path)
        if "fit_class" not in attrs and "result" in attrs:
            raise FileFormatError(f"{path} holds a {attrs['result'].replace('_', ' ')}, not a fit.")
        record = Record(
            (attrs["fit_class"], attrs["own_fit_class"]),
            (groups["posterior"], groups["sample_stats"], groups["constant_data"]),
            json.loads(attrs["settings"]),
            _read_structure(groups["structure"], groups.get("systems"), path) if "structure" in groups else None,
            _read_sampler(groups["sampler"]) if "sampler" in groups else None,
            groups.get("systems"),
        )
        return record, _read_shocks(groups["shocks"]) if "shocks" in groups else None


def registered(registry: dict[str, Any], name: str, path: Place) -> Any:
    if name not in registry:
        raise FileFormatError(f"{path} holds a {name!r} model, which this macrosvar does not have. Upgrade it.")
    return registry[name]


def is_portable(form: Form) -> bool:
    """Whether any process can make this form from its name and settings."""
    return form.name is not None and is_shipped(type(form))


def _sampler_group(held: Continuation) -> xr.Dataset:
    arrays: dict[str, Any] = {"state": (("chain", "byte"), held.state)} if held.state.size else {}
    if held.arguments is not None:
        arrays["arguments"] = "character", np.frombuffer(held.arguments.encode(), np.uint8)
    description = {"kept": held.kept, "identity": held.identity}
    return xr.Dataset(arrays, {"chain": np.arange(len(held.state))}, {"description": _to_json(description)})


def _read_sampler(group: xr.Dataset) -> Continuation:
    description = json.loads(group.attrs["description"])
    state = group["state"].to_numpy() if "state" in group else np.empty((group.sizes["chain"], 0), np.uint8)
    arguments = group["arguments"].to_numpy().tobytes().decode() if "arguments" in group else None
    return Continuation(state, description["kept"], description["identity"], arguments)


def _structure_group(structure: Structure) -> xr.Dataset:
    portable = is_portable(structure.form)
    description = {
        "form": structure.form.name if portable else None,
        "options": dataclasses.asdict(structure.form) if portable else {},
        "variables": list(structure.variables),
        "terms": list(structure.exogenous.columns),
        "foreign_block": structure.foreign_block,
        "shocks": None if structure.shocks is None else list(structure.shocks.items()),
        "default_date": structure.default_date,
        "unit_roots": structure.unit_roots,
    }
    arrays = {
        "observations": (("row", "variable"), structure.observations.to_numpy(float)),
        "exogenous": (("date", "term"), structure.exogenous.to_numpy(float)),
    }
    constants = {
        f"constant_{name}": ([f"{name}_axis_{axis}" for axis in range(np.ndim(value))], np.asarray(value))
        for name, value in structure.constants.items()
        if portable or name == "date_weights"  # the rest is for the form, and is in the stored systems
    }
    coords = {"row": structure.observations.index.rename("row"), "date": structure.dates.rename("date")}
    return xr.Dataset({**arrays, **constants}, coords, {"description": _to_json(description)})


def _read_structure(group: xr.Dataset, systems: xr.Dataset | None, path: Place) -> Structure:
    description = _tuples(json.loads(group.attrs["description"]))
    rows, dates = group.get_index("row").rename("date"), group.get_index("date")
    if systems is None:
        form = registered(FORMS, description["form"], path)(**description["options"])
    else:
        form = form_of(systems)
    return Structure(
        form,
        pd.DataFrame(group["observations"].to_numpy(), rows, pd.Index(description["variables"], tupleize_cols=False)),
        pd.DataFrame(group["exogenous"].to_numpy(), dates, pd.Index(description["terms"], tupleize_cols=False)),
        {str(k).removeprefix("constant_"): v.to_numpy() for k, v in group.items() if str(k).startswith("constant_")},
        description["foreign_block"],
        None if description["shocks"] is None else dict(description["shocks"]),
        description["default_date"],
        description.get("unit_roots", 0),
    )


def _shocks_group(shocks: Directions) -> xr.Dataset:
    description = {
        "shocks": list(shocks.own.items()),
        "dates": shocks.whens,
        "by_date": shocks.by_date,
        "orthogonal": shocks.orthogonal,
        "diagnostics": shocks.reports,
        "scheme": shocks.scheme,
        "signs": shocks.signs,
        "rivals": shocks.rivals,
        "flipped": shocks.flipped,
    }
    arrays = {
        "source": (("date", "draw"), shocks.source),
        "directions": (("date", "draw", "innovation", "shock"), shocks.vectors),
    }
    return xr.Dataset(arrays, {"shock": shocks.shocks.names}, {"description": _to_json(description)})


def _read_shocks(group: xr.Dataset) -> Callable[[Systems], Directions]:
    held = _tuples(json.loads(group.attrs["description"]))
    first = dict(held["shocks"]), held["dates"], held["by_date"], group["source"].to_numpy()
    rest = group["directions"].to_numpy(), held["orthogonal"], held["diagnostics"], held["scheme"]
    later = held.get("signs", {}), held.get("rivals", {}), held.get("flipped", ())
    return lambda systems: Directions(systems, *first, *rest, *later)


def _to_json(value: object) -> str:
    return json.dumps(
        value, default=lambda item: item.tolist() if isinstance(item, np.generic | np.ndarray) else str(item)
    )


def _tuples(value: Any) -> Any:
    """JSON's lists as tuples, which is what labels and a form's settings are."""
    if isinstance(value, list):
        return tuple(map(_tuples, value))
    return {key: _tuples(item) for key, item in value.items()} if isinstance(value, dict) else value
