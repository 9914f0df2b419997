"""Opening saved results and checkpoints, with every shipped model registered."""

import importlib
import pkgutil
from dataclasses import fields, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path

import macrosvar.models
from macrosvar.errors import SpecificationError
from macrosvar.models.base import Model
from macrosvar.results.fit import Fit, continuation_of, opened, with_own_form
from macrosvar.results.saving import title
from macrosvar.results.shocks import Shocks
from macrosvar.runs import sampling
from macrosvar.storage.checkpoint import is_checkpoint


def load(path: str | PathLike[str], model: Model | None = None) -> Fit | Shocks:
    """Open what `Fit.save` or `Shocks.save` wrote, or the draws in a checkpoint. No code is read from the file.

    Parameters
    ----------
    model
        The model that was sampled; any other is refused. If it holds your own code, it is needed to extend the
        run, to open a checkpoint and to forecast with drifting parameters. Nothing else needs it.
    """
    if not isinstance(path, str | PathLike):
        raise SpecificationError(f"load takes the path of a file, not {path!r}.")
    if is_checkpoint(file := Path(path).expanduser()):
        return sampling.open_checkpoint(file, model)
    _import_models()
    return opened(path, partial(_with_model, model=model, subject=str(path)))


def _with_model(fit: Fit, model: Model | None, subject: str) -> Fit:
    held = continuation_of(fit)
    if held is not None:
        if model is not None:
            sampling.checked_model(model, held.identity, None, subject)
        fit = replace(fit, _continuation=replace(held, model=model, extend=sampling.extend))
    elif model is not None and repr(model) != fit.attrs.get("model"):
        raise SpecificationError(f"{subject} came from {title(fit.attrs)}, not {model!r}. {sampling.SAME_MODEL}")
    if model is None:
        return fit
    own = {field.name: getattr(fit, field.name) for field in fields(fit)}
    fit_class = model.fit_class if issubclass(model.fit_class, type(fit)) else type(fit)
    return with_own_form(fit_class(**own), model.structure)


@cache
def _import_models() -> None:
    for module in pkgutil.walk_packages(macrosvar.models.__path__, "macrosvar.models."):
        importlib.import_module(module.name)
