"""The file format: one NetCDF-4 file of arrays and JSON, with no code in it. See ``docs/files.md``."""

import dataclasses
import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import macrosvar
from macrosvar.errors import FileFormatError
from macrosvar.inference.memory import check_fits
from macrosvar.results.continuation import Continuation, is_shipped
from macrosvar.results.fit import Fit
from macrosvar.results.netcdf import write_groups
from macrosvar.results.shocks import Shocks
from macrosvar.results.stored_form import StoredForm, evaluated
from macrosvar.structure.form import Form, Structure

FORMAT, VERSION = "macrosvar", 1
_FIT_GROUPS = ("posterior", "sample_stats", "constant_data")


def save(result: Fit | Shocks, path: str | PathLike[str]) -> None:
    """Write a result, atomically."""
    fit = result.fit if isinstance(result, Shocks) else result
    groups: dict[str, xr.Dataset] = {name: getattr(fit, name) for name in _FIT_GROUPS}
    if fit.structure is not None:
        groups["structure"] = _structure_group(fit.structure)
        if fit._stored_systems is not None:
            groups["systems"] = fit._stored_systems
        elif not _is_portable(fit.structure.form):
            groups["systems"] = evaluated(fit._systems, fit.posterior.sizes["chain"])
    if fit._continuation is not None:
        groups["sampler"] = _sampler_group(fit._continuation)
    if isinstance(result, Shocks):
        groups["shocks"] = _shocks_group(result)
    shipped = next(kind for kind in type(fit).__mro__ if is_shipped(kind) and issubclass(kind, Fit))
    attrs = {"format": FORMAT, "format_version": VERSION, "written_by": macrosvar.__version__}
    attrs |= {"fit_class": shipped._name, "own_fit_class": fit._name, "settings": _to_json(dict(fit.attrs))}
    write_groups({name: _with_timestamps(group) for name, group in groups.items()}, attrs, path)


def read(path: str | PathLike[str], adapt: Callable[[Fit], Fit] = lambda fit: fit) -> Fit | Shocks:
    """Open a result. The shipped models must be imported. ``adapt`` may change the fit before shocks get it."""
    if not Path(path).expanduser().is_file():
        raise FileFormatError(f"There is no file {path}.")
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", phony_dims="sort") as tree:
            attrs = dict(tree.attrs)
            _check_format(attrs, path)
            check_fits(tree.nbytes, str(path), "Open it lazily with xarray.open_datatree, or on a larger machine.")
            groups = {name: _with_periods(node.to_dataset().load()) for name, node in tree.children.items()}
        classes: dict[str, Any] = {"fit": Fit, **Fit._registry}
        fit_class = classes.get(attrs["own_fit_class"]) or _registered(classes, attrs["fit_class"], path)
        fit: Fit = fit_class(
            *(groups[name] for name in _FIT_GROUPS),
            json.loads(attrs["settings"]),
            _read_structure(groups["structure"], groups.get("systems"), path) if "structure" in groups else None,
            _continuation=_read_sampler(groups["sampler"]) if "sampler" in groups else None,
            _stored_systems=groups.get("systems"),
        )
        shocks = _read_shocks(groups["shocks"], fit) if "shocks" in groups else None
    except PermissionError as error:
        raise FileFormatError(f"Cannot read {path}: permission denied.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is not a whole macrosvar result: cut short, damaged or of another kind ({error})."
        ) from error
    return adapt(fit) if shocks is None else dataclasses.replace(shocks, fit=adapt(fit))


def _check_format(attrs: dict[Any, Any], path: str | PathLike[str]) -> None:
    if attrs.get("format") != FORMAT:
        raise FileFormatError(f"{path} is a NetCDF file, but macrosvar did not write it. Open it with xarray.")
    if attrs["format_version"] > VERSION:
        raise FileFormatError(
            f"{path} has format version {attrs['format_version']}; this macrosvar reads up to {VERSION}. Upgrade it."
        )


def _registered(registry: dict[str, Any], name: str, path: str | PathLike[str]) -> Any:
    if name not in registry:
        raise FileFormatError(f"{path} holds a {name!r} model, which this macrosvar does not have. Upgrade it.")
    return registry[name]


def _is_portable(form: Form) -> bool:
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
    portable = _is_portable(structure.form)
    description = {
        "form": structure.form.name if portable else None,
        "options": dataclasses.asdict(structure.form) if portable else {},
        "variables": list(structure.variables),
        "terms": list(structure.exogenous.columns),
        "foreign_block": structure.foreign_block,
        "shocks": None if structure.shocks is None else list(structure.shocks.items()),
        "default_date": structure.default_date,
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


def _read_structure(group: xr.Dataset, systems: xr.Dataset | None, path: str | PathLike[str]) -> Structure:
    description = _tuples(json.loads(group.attrs["description"]))
    rows, dates = group.get_index("row").rename("date"), group.get_index("date")
    if systems is None:
        form = _registered(Form._registry, description["form"], path)(**description["options"])
    else:
        flags = (bool(systems.attrs[name]) for name in ("drifts", "advances"))
        form = StoredForm(tuple(sorted(map(str, systems.data_vars))), *flags)
    return Structure(
        form,
        pd.DataFrame(group["observations"].to_numpy(), rows, pd.Index(description["variables"], tupleize_cols=False)),
        pd.DataFrame(group["exogenous"].to_numpy(), dates, pd.Index(description["terms"], tupleize_cols=False)),
        {str(k).removeprefix("constant_"): v.to_numpy() for k, v in group.items() if str(k).startswith("constant_")},
        description["foreign_block"],
        None if description["shocks"] is None else dict(description["shocks"]),
        description["default_date"],
    )


def _shocks_group(shocks: Shocks) -> xr.Dataset:
    description = {
        "shocks": list(shocks._own.items()),
        "dates": shocks._whens,
        "by_date": shocks._by_date,
        "orthogonal": shocks._orthogonal,
        "diagnostics": shocks._reports,
        "scheme": shocks._scheme,
    }
    arrays = {
        "source": (("date", "draw"), shocks._source),
        "directions": (("date", "draw", "innovation", "shock"), shocks._directions),
    }
    return xr.Dataset(arrays, {"shock": shocks._shocks.names}, {"description": _to_json(description)})


def _read_shocks(group: xr.Dataset, fit: Fit) -> Shocks:
    held = _tuples(json.loads(group.attrs["description"]))
    arrays = group["source"].to_numpy(), group["directions"].to_numpy()
    return Shocks(
        fit,
        dict(held["shocks"]),
        held["dates"],
        held["by_date"],
        *arrays,
        held["orthogonal"],
        held["diagnostics"],
        held["scheme"],
    )


def _to_json(value: Any) -> str:
    return json.dumps(
        value, default=lambda item: item.tolist() if isinstance(item, np.generic | np.ndarray) else str(item)
    )


def _tuples(value: Any) -> Any:
    """JSON's lists as tuples, which is what labels and a form's settings are."""
    if isinstance(value, list):
        return tuple(map(_tuples, value))
    return {key: _tuples(item) for key, item in value.items()} if isinstance(value, dict) else value


def _with_timestamps(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no periods, so each is stored as its first instant, with the frequency as an attribute."""
    periods = {name: index for name, index in group.indexes.items() if isinstance(index, pd.PeriodIndex)}
    stamps = {
        name: (name, index.to_timestamp().to_numpy(), {"frequency": index.freqstr}) for name, index in periods.items()
    }
    return group.assign_coords(stamps)


def _with_periods(group: xr.Dataset) -> xr.Dataset:
    dated = {name: array.attrs["frequency"] for name, array in group.coords.items() if "frequency" in array.attrs}
    group = group.drop_encoding()
    return group.assign_coords({name: group.get_index(name).to_period(frequency) for name, frequency in dated.items()})
