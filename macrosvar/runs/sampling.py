"""From a model to a fit: new runs, checkpoints, interrupts, failures and extensions."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from macrosvar.errors import FileFormatError, MacroSVARError, SpecificationError, check_count, warn
from macrosvar.estimates.convergence import warn_unless_converged
from macrosvar.inference.runner import Run, Settings
from macrosvar.results.continuation import Continuation
from macrosvar.results.fit import Fit, continuation_of
from macrosvar.runs import arguments
from macrosvar.runs.identity import Identity, check_same, identity
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.storage.checkpoint import Checkpoint, read_checkpoint
from macrosvar.storage.snapshot import Output, Snapshot

FilePath = str | os.PathLike[str]

# Within a larger job, Ctrl-C must stop the job; and a job of many models checks convergence itself, by name.
STOPS_AT_INTERRUPT, CHECKS_CONVERGENCE = ContextVar("stops", default=False), ContextVar("checks", default=True)

AFRESH = "Give another path, or delete it to sample afresh."
SAME_MODEL = "Give the model that was sampled as model=."


@contextmanager
def setting(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def sample(
    model: Runnable,
    method: str,
    settings: Settings,
    progress: bool,
    checkpoint: FilePath | None,
    chunk: int | None = None,
    start: Snapshot | None = None,
) -> Fit:
    """See `Model.sample`. The chains go on from ``start`` or from the checkpoint, whichever is further."""
    who, chosen = identity(model), {"method": method, **asdict(settings)}
    description = {"identity": who, "settings": chosen, "arguments": hooks(model).arguments}
    with nullcontext() if checkpoint is None else Checkpoint(checkpoint, description) as file:
        if file is not None and file.found is not None:
            _check_resumable(file, who, chosen)
            start = max(file.found.snapshot, start or file.found.snapshot, key=lambda snapshot: snapshot[:2])
            file.found = None
        run = Run(
            hooks(model).samplers[method],
            model.data,
            settings,
            start=start,
            chunk=chunk,
            describe=hooks(model).describe,
        )
        del start
        try:
            return _completed(model, run, who, chosen, progress, file)
        except KeyboardInterrupt as interrupt:
            if not run.kept or (STOPS_AT_INTERRUPT.get() and file is not None):
                raise
            left = settings.draws - run.kept
            fit = _fit(model, run, who, chosen | ({"interrupted": True} if left else {}))
            if STOPS_AT_INTERRUPT.get():
                vars(interrupt)["fit"] = fit
                raise
    advice = f"fit.extend({left}) draws the rest." if left else "Their convergence has not been checked."
    warn(f"Interrupted: the fit holds {run.kept:,} of the {settings.draws:,} draws a chain. {advice}")
    return fit


def _completed(
    model: Runnable, run: Run, who: Identity, chosen: Mapping[str, Any], progress: bool, file: Checkpoint | None
) -> Fit:
    try:
        run.complete(progress, file)
    except MacroSVARError as error:
        _keep_draws(error, model, run, who, chosen)
        raise
    fit = _fit(model, run, who, chosen)
    if CHECKS_CONVERGENCE.get():
        check_convergence(model, fit)
    return fit


def check_convergence(model: Runnable, fit: Fit, prefix: str = "") -> None:
    if not hooks(model).samplers[fit.attrs["method"]].independent:
        warn_unless_converged(fit.posterior, fit.attrs["monitored"], fit.sample_stats, prefix)


def extend(fit: Fit, draws: int, model: Runnable | None, progress: bool, checkpoint: FilePath | None) -> Fit:
    """See `Fit.extend`."""
    held, more = continuation_of(fit), check_count("draws", draws)
    assert held is not None
    if (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) != (len(held.state), held.kept):
        raise SpecificationError("This fit no longer holds its chains whole. Extend the fit that it was made from.")
    model = checked_model(held.model if model is None else model, held.identity, held.arguments, "This fit")
    settings = replace(_settings(fit.attrs), draws=held.kept + more)
    independent = hooks(model).samplers[fit.attrs["method"]].independent
    groups = fit.posterior, fit.sample_stats
    output = Output(*({str(name): array.to_numpy() for name, array in group.items()} for group in groups))
    start = Snapshot(
        held.kept if independent else settings.warmup + held.kept * settings.thin, held.kept, held.state, output
    )
    return sample(model, fit.attrs["method"], settings, progress, checkpoint, start=start)


def open_checkpoint(path: Path, model: Runnable | None) -> Fit:
    """The draws that a checkpoint holds, of a run that may still be under way."""
    description, snapshot, *_ = read_checkpoint(path)
    if not snapshot.kept:
        raise FileFormatError(f"The checkpoint {path} holds no draws yet. Sample with checkpoint= to go on from it.")
    model = checked_model(model, description["identity"], description["arguments"], f"The checkpoint {path}")
    settings = replace(_settings(description["settings"]), draws=snapshot.kept)
    with setting(CHECKS_CONVERGENCE, False):
        return sample(model, description["settings"]["method"], settings, False, None, start=snapshot)


def checked_model(model: Any, who: Identity, text: str | None, subject: str) -> Runnable:
    """The model given, or else the one built from a file's arguments, once it is known to be the right one."""
    if model is None:
        if text is None:
            raise SpecificationError(f"{subject} came from a model that holds your own code. {SAME_MODEL}")
        try:
            model = arguments.rebuild(text, Runnable)
        except (ImportError, AttributeError, TypeError, ValueError, KeyError) as error:
            raise FileFormatError(
                f"{subject} has a model that cannot be built again ({error}). {SAME_MODEL}"
            ) from error
    elif not isinstance(model, Runnable):
        raise SpecificationError(f"model is the model that was sampled, not {model!r}.")
    check_same(identity(model), who, subject, SAME_MODEL)
    return model


def check_settings(asked: Mapping[str, Any], used: Mapping[str, Any], kept: int, subject: str) -> None:
    """An error unless a run with the settings ``used`` that has ``kept`` draws is the start of the one asked for."""
    if changed := [name for name in asked if name != "draws" and asked[name] != used[name]]:
        listed = ", ".join(f"{name}={used[name]!r} (now {asked[name]!r})" for name in changed)
        raise SpecificationError(f"{subject} came from other settings: {listed}. {AFRESH}")
    if kept > asked["draws"]:
        raise SpecificationError(f"{subject} holds {kept} draws a chain, more than draws={asked['draws']}. {AFRESH}")


def _check_resumable(file: Checkpoint, who: Identity, chosen: Mapping[str, Any]) -> None:
    assert file.found is not None
    subject = f"The checkpoint {file.path}"
    check_same(who, file.found.description["identity"], subject, AFRESH)
    check_settings(chosen, file.found.description["settings"], file.found.snapshot.kept, subject)


def _settings(attrs: Mapping[str, Any]) -> Settings:
    return Settings(*(attrs[field.name] for field in fields(Settings)))


def _fit(model: Runnable, run: Run, who: Identity, chosen: Mapping[str, Any]) -> Fit:
    devices = [f"{device.platform}:{device.id}" for device in run.devices]
    fit, snapshot = hooks(model).fit(run.output, {**chosen, "draws": run.kept, "devices": devices}), run.snapshot()
    if snapshot.kept < run.kept:  # a failure part of the way through a chunk: there is no state to go on from
        return fit
    return replace(
        fit, _continuation=Continuation(snapshot.state, run.kept, who, hooks(model).arguments, model, extend)
    )


def _keep_draws(error: Any, model: Runnable, run: Run, who: Identity, chosen: Mapping[str, Any]) -> None:
    """Give an error the draws made before it, as its ``fit``."""
    error.fit = None
    if run.kept:
        try:
            error.fit = _fit(model, run, who, chosen)
        except MacroSVARError as objection:  # the model's own check of the draws must not hide the first error
            error.fit = getattr(objection, "fit", None)
    if error.fit is not None:
        error.args = (f"{error} The {run.kept:,} earlier draws of each chain are in this error's .fit.",)
