"""Opening saved results and checkpoints, with every shipped model registered."""

import importlib
import pkgutil
from dataclasses import fields
from functools import cache, partial
from os import PathLike
from pathlib import Path

import macrosvar.models
from macrosvar.errors import SpecificationError
from macrosvar.models.base import Model
from macrosvar.models.bma.result import RESULT, ModelAverage, average_from
from macrosvar.models.volatility import VolatilityFit
from macrosvar.results.fit import Fit, continuation_of, opened, with_own_form
from macrosvar.results.saving import title
from macrosvar.results.shocks import Shocks
from macrosvar.results.stability import GlobalFit, with_stability
from macrosvar.runs import sampling
from macrosvar.runs.opening import from_checkpoint
from macrosvar.runs.recognition.identity import Origin
from macrosvar.runtime.memory import reporting_exhaustion
from macrosvar.storage.checkpoint import is_checkpoint, read_checkpoint
from macrosvar.storage.netcdf import ON_DISK, read_attrs, read_groups, reading


def load(
    path: str | PathLike[str], model: Model | None = None, *, on_disk: bool = False
) -> Fit | Shocks | ModelAverage:
    """Open what a result's ``save`` wrote, or the draws in a checkpoint. No code is read from the file.

    Parameters
    ----------
    model
        The model that was sampled; any other is refused. If it holds your own code, it is needed to extend the
        run, and for a `Form` of your own to analyse a checkpoint or forecast with drifting parameters.
    on_disk
        Leave draws that are too large for memory in the file, from which outputs read a batch at a time. Those of
        a checkpoint always stay on disk.
    """
    if not isinstance(path, str | PathLike):
        raise SpecificationError(f"load takes the path of a file, not {path!r}.")
    _import_models()
    with reporting_exhaustion(), sampling.setting(ON_DISK, bool(on_disk)):
        if is_checkpoint(file := Path(path).expanduser()):
            return _from_checkpoint(file, model)
        with reading(path) as stream:
            if read_attrs(stream, path).get("result") == RESULT:
                return average_from(*read_groups(stream, path))
        return opened(path, partial(_with_model, model=model, subject=str(path)))


def _from_checkpoint(path: Path, model: Model | None) -> Fit:
    contents = read_checkpoint(path)
    if model is not None:
        origin = Origin(contents.description["identity"], contents.description["arguments"])
        sampling.checked_model(model, origin, f"The checkpoint {path}")
    fit = _joined(from_checkpoint(contents, path, model), model)
    if isinstance(fit, GlobalFit) and fit.structure is not None and "stability" not in fit.attrs:
        return with_stability(fit, fit.attrs.get("roots_drift", fit.structure.form.drifts()))
    return fit


def _with_model(fit: Fit, model: Model | None, subject: str) -> Fit:
    if model is not None:
        if (held := continuation_of(fit)) is not None:
            sampling.checked_model(model, Origin(held.identity, held.arguments), subject)
        elif repr(model) != fit.attrs.get("model"):
            raise SpecificationError(f"{subject} came from {title(fit.attrs)}, not {model!r}. {sampling.SAME_MODEL}")
    return _joined(fit, model)


def _joined(fit: Fit, model: Model | None) -> Fit:
    if type(fit) is Fit and title(fit.attrs).startswith("StochasticVolatility("):  # it had no class of its own in 0.1.0
        fit = VolatilityFit(**{field.name: getattr(fit, field.name) for field in fields(fit)})
    fit = sampling.continuing(fit, model)
    if model is None:
        return fit
    own = {field.name: getattr(fit, field.name) for field in fields(fit)}
    fit_class = model.fit_class if issubclass(model.fit_class, type(fit)) else type(fit)
    return with_own_form(fit_class(**own), model.structure)


@cache
def _import_models() -> None:
    for module in pkgutil.walk_packages(macrosvar.models.__path__, "macrosvar.models."):
        importlib.import_module(module.name)
