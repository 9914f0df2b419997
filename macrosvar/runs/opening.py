"""A checkpoint's draws as a fit. No sampler is run or traced."""

import copy
import io
import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from macrosvar.errors import FileFormatError, MacroSVARError, quietly, warn
from macrosvar.results.continuation import Continuation
from macrosvar.results.fit import Fit, opened
from macrosvar.results.saving import is_portable
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.runs.recognition import identity
from macrosvar.runs.recognition.released import DIMS
from macrosvar.storage.checkpoint import Contents
from macrosvar.storage.snapshot import Output, Store

SAME_MODEL = "Give the model that was sampled as model=."


def template(model: Runnable, output: Output, settings: Mapping[str, Any]) -> Fit:
    """The fit of one draw, which has all that the model says of any of its draws."""
    first = Output(*({name: values[:1, :1].copy() for name, values in arrays.items()} for arrays in output))
    try:
        with quietly():
            fit = hooks(model).fit(first, settings)
    except MacroSVARError:  # the model's check of its draws is for when the run ends
        fit = hooks(model).labelled(first, settings)
    return replace(fit, attrs={name: value for name, value in fit.attrs.items() if name != "stability"})


def as_labels(fit: Fit) -> bytes:
    """A `template` as a file's bytes. A user's own form is left out."""
    if fit.structure is not None and not is_portable(fit.structure.form):
        fit = replace(fit, structure=None, attrs={**fit.attrs, "own_form": True})
    try:
        fit.save(cast(Any, file := io.BytesIO()))
    except (ValueError, TypeError, KeyError, RuntimeError):  # NetCDF cannot hold a name or a label
        return b""
    return file.getvalue()


def like(fit: Fit, output: Output, settings: Mapping[str, Any]) -> Fit:
    """Other draws with the labels of a `template`."""
    posterior, statistics = map(_relabelled, (fit.posterior, fit.sample_stats), output)
    return replace(fit, posterior=posterior, sample_stats=statistics, attrs={**fit.attrs, **settings})


def from_checkpoint(contents: Contents, path: Path, model: Runnable | None) -> Fit:
    """The draws that a checkpoint holds, of a run that may still be under way. ``model`` is known to be its own."""
    description, labels, snapshot, *_ = contents
    if not snapshot.kept:
        raise FileFormatError(f"The checkpoint {path} holds no draws yet. Sample with checkpoint= to go on from it.")
    settings = {**description["settings"], "draws": snapshot.kept}
    folder = path.parent if os.access(path.parent, os.W_OK) else Path(tempfile.gettempdir())
    output = Store.of(snapshot.output.kinds(), len(snapshot.state), snapshot.kept, folder, snapshot.output).output
    if labels:
        fit = like(cast(Fit, opened(cast(Any, io.BytesIO(labels)))), output, settings)
        if (attrs := dict(fit.attrs)).pop("own_form", False):
            fit = replace(fit, attrs=attrs, structure=None if model is None else model.structure)
            if model is None:
                warn(f"{path} holds the draws, but their form is your own code. For shocks and outputs: {SAME_MODEL}")
    else:
        fit = _by_its_model(description, output, settings, path, model)
    held = Continuation(snapshot.state, snapshot.kept, description["identity"], description["arguments"])
    return replace(fit, _continuation=held)


def _by_its_model(
    description: Mapping[str, Any], output: Output, settings: Mapping[str, Any], path: Path, model: Runnable | None
) -> Fit:
    """Version 1 holds no labels. They come from the model as 0.1.0 specified it, and the dimensions it had then."""
    reason = "its model holds your own code."
    if model is None and description["arguments"] is not None:
        try:
            model = identity.rebuilt(description["arguments"], "it", "")
        except FileFormatError as error:
            reason = str(error).strip()
    if model is None:
        warn(f"The draws of {path} have no labels, since {reason} {SAME_MODEL}")
        return like(Fit(xr.Dataset()), output, {"model": description["identity"]["class"], **settings})
    if "values" not in description["identity"]:
        model = copy.copy(model)
        vars(model)["dims"] = {**model.dims, **DIMS.get(type(model).__name__, {})}
        if cast(Any, model).constant_data.__qualname__ == "Model.constant_data":  # it was empty, and now traces
            vars(model)["constant_data"] = xr.Dataset
    return hooks(model).fit(output, settings)


def _relabelled(group: xr.Dataset, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    def dims(name: str) -> tuple[Any, ...]:
        unnamed = (f"{name}_axis_{axis}" for axis in range(arrays[name].ndim - 2))
        return group[name].dims if name in group else ("chain", "draw", *unnamed)

    coords = group.drop_vars(["chain", "draw"], errors="ignore").coords
    dataset = xr.Dataset({name: (dims(name), values) for name, values in arrays.items()}, coords)
    return dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in ("chain", "draw") if arrays})
