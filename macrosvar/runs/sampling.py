"""From a model to a fit: new runs, checkpoints, interrupts, failures and extensions."""

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

from macrosvar.errors import MacroSVARError, SpecificationError, check_choice, check_count, check_number, quietly, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.groups import ChangedSamplerError
from macrosvar.inference.runner import Run, Settings
from macrosvar.results.continuation import Continuation
from macrosvar.results.fit import Fit, continuation_of
from macrosvar.runs import opening, until
from macrosvar.runs.checking import check_convergence, output_of, settings_of
from macrosvar.runs.convergence import LEAST_DRAWS
from macrosvar.runs.opening import SAME_MODEL
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.runs.recognition import identity
from macrosvar.runs.recognition.identity import Origin
from macrosvar.storage.checkpoint import Checkpoint
from macrosvar.storage.snapshot import Output, Snapshot

FilePath = str | os.PathLike[str]

# Within a larger job, Ctrl-C must stop the job; and a job of many models checks convergence itself, by name.
STOPS_AT_INTERRUPT, CHECKS_CONVERGENCE = ContextVar("stops", default=False), ContextVar("checks", default=True)

READABLE = "macrosvar.load opens its draws."
AFRESH = "Give another path, or delete it to sample afresh."


class Stop(NamedTuple):
    """When a run ends, other than at a number of draws. See `Model.sample`."""

    until: str | None = None
    max_minutes: float | None = None

    def check(self) -> "Stop":
        check_choice("until", self.until, (None, "converged"))
        if self.max_minutes not in (None, math.inf):
            check_number("max_minutes", self.max_minutes, above=0)
        return self


class Earlier(NamedTuple):
    """A run to go on from. ``settings`` say which sweeps its draws are, and ``asked`` how it began."""

    origin: Origin
    settings: Mapping[str, Any]
    asked: Mapping[str, Any]
    snapshot: Snapshot
    subject: str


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
    stop: Stop = Stop(),  # noqa: B008 - a tuple
    earlier: Earlier | None = None,
) -> Fit:
    """See `Model.sample`. The chains go on from ``earlier`` or from the checkpoint, whichever is further."""
    job, description = _Job(model, method, settings, stop.check()), dict[str, Any]()
    with nullcontext() if checkpoint is None else Checkpoint(checkpoint, description, job.labels) as file:
        try:
            if (finished := job.prepare(file, earlier, chunk)) is not None:
                return finished
            description |= {"identity": job.origin.identity, "arguments": job.origin.arguments, "asked": job.asked}
            description["settings"] = {"method": method}
            return job.finish(progress, file)
        except ChangedSamplerError:
            raise changed_sampler(model, job.subject) from None


def changed_sampler(model: Runnable, subject: str) -> ChangedSamplerError:
    return ChangedSamplerError(
        f"{subject} cannot go on: the sampler of {type(model).__name__} has changed since it was made. Its draws are "
        "whole and can be analysed, and macrosvar.load opens its file. For more draws, sample afresh elsewhere."
    )


class _Job:
    """One call's work."""

    run: Run

    def __init__(self, model: Runnable, method: str, settings: Settings, stop: Stop) -> None:
        self.deadline = time.monotonic() + 60 * (stop.max_minutes or math.inf)
        self.model, self.method, self.settings, self.stop = model, method, settings, stop
        self.asked = {"method": method, **asdict(settings)}
        self.origin, self.subject, self.kept = identity.described(model), "The run", 0
        self._template: Fit | None = None

    def prepare(self, file: Checkpoint | None, earlier: Earlier | None, chunk: int | None) -> Fit | None:
        """Check what there is to go on from, and make the run. A finished one of an older sampler is returned."""
        model, found = self.model, [] if earlier is None else [earlier]
        if file is not None and file.found is not None:
            held, subject = file.found.description, f"The checkpoint {file.path}"
            origin, used = Origin(held["identity"], held["arguments"]), held["settings"]
            found.append(Earlier(origin, used, held.get("asked", used), file.found.snapshot, subject))
            identity.check_same(model, self.origin, origin, subject, f"{READABLE} {AFRESH}")
            if not self.stop.until and used | {"draws": file.found.snapshot.kept} == self.asked and not earlier:
                try:
                    identity.check_revision(model, origin, self.method)
                except ChangedSamplerError:
                    return continuing(opening.from_checkpoint(file.found, file.path, model), model)
            file.found = None
        for one in found:
            self.subject = one.subject
            identity.check_revision(model, one.origin, one.settings["method"])
            used = one.asked if self.stop.until else one.settings
            check_settings(self.asked, used, 0 if self.stop.until else one.snapshot.kept, one.subject)
        self.origin, sampler = identity.with_program(model, self.origin, self.method)
        for one in found:
            identity.check_code(model, self.origin, one.origin, one.subject, SAME_MODEL if one is earlier else AFRESH)
        start, settings = max(found, key=lambda one: one.snapshot[:2], default=None), self.settings
        self.kept = 0 if start is None else start.snapshot.kept
        if self.stop.until:
            now = settings if start is None else settings_of(start.settings)
            settings = replace(now, draws=max(until.room(settings), self.kept))
        self.run = Run(
            sampler,
            model.data,
            settings,
            start=start and start.snapshot,
            chunk=chunk,
            describe=hooks(model).describe,
            folder=None if file is None else file.path.parent,
        )
        return None

    def finish(self, progress: bool, file: Checkpoint | None) -> Fit:
        fit = None
        try:
            fit = self._completed(progress, file)
            if CHECKS_CONVERGENCE.get():
                check_convergence(self.model, fit)
            return fit
        except KeyboardInterrupt as interrupt:
            if not self.run.kept or (STOPS_AT_INTERRUPT.get() and file is not None):
                raise
            left = 0 if fit is not None else self.run.settings.draws - self.run.kept
            fit = self._fit({"interrupted": True} if left or self.stop.until else {}) if fit is None else fit
            if STOPS_AT_INTERRUPT.get():
                vars(interrupt)["fit"] = fit
                raise
        if self.stop.until and not fit.attrs.get("converged"):
            warn(f"Interrupted before the chains had converged: the fit holds {self.run.kept:,} draws a chain.")
        else:
            advice = f"fit.extend({left}) draws the rest." if left else "Their convergence has not been checked."
            warn(
                f"Interrupted: the fit holds {self.run.kept:,} of the {self.run.kept + left:,} draws a chain. {advice}"
            )
        return fit

    def labels(self, output: Output) -> bytes:
        return opening.as_labels(self._labelled(output))

    def _labelled(self, output: Output) -> Fit:
        if self._template is None:
            self._template = opening.template(self.model, output, self._attrs())
        return self._template

    def _watch(self, output: Output) -> Mapping[str, Estimate]:
        count = next(iter(output.draws.values())).shape[1]
        with quietly():
            return hooks(self.model).watched(opening.like(self._labelled(output), output, {"draws": count}))

    def _completed(self, progress: bool, file: Checkpoint | None) -> Fit:
        run, notes = self.run, dict[str, Any]()
        try:
            if self.stop.until and not run.sampler.independent:
                pursuit = until.Pursuit(run, self.settings, self._watch, self.model.default_warmup)
                figures, late = pursuit.follow(self.kept, progress, file, self.deadline)
                notes = {"converged": not late and bool(figures), "convergence": figures}
            else:
                run.complete(progress, file, self.deadline)
                late = run.kept < run.settings.draws
                notes = {"converged": not late, "convergence": {}} if self.stop.until else {}
            if self.stop.until:
                notes |= {"until": self.stop.until, "began": self.asked}
            if late:
                notes["out_of_time"] = {"max_minutes": self.stop.max_minutes, "in_warmup": not run.kept}
            if not run.kept:  # a few draws from where the warm-up stands, which the checkpoint does not get
                reached = run.snapshot()
                brief = replace(run.settings, draws=LEAST_DRAWS, warmup=reached.sweeps, thin=1)
                self.run = Run(run.sampler, self.model.data, brief, start=reached, describe=run.describe)
                self.run.complete()
                return replace(self._fit(notes), _continuation=None)
        except ChangedSamplerError:
            raise
        except MacroSVARError as error:
            self._keep_draws(error)
            raise
        return self._fit(notes)

    def _attrs(self) -> dict[str, Any]:
        devices = [f"{device.platform}:{device.id}" for device in self.run.devices]
        return {"method": self.method, **asdict(self.run.settings), "draws": self.run.kept, "devices": devices}

    def _fit(self, notes: Mapping[str, Any]) -> Fit:
        self.run.close()
        fit, snapshot = hooks(self.model).fit(self.run.output, {**self._attrs(), **notes}), self.run.snapshot()
        if snapshot.kept < self.run.kept:  # a failure part of the way through a chunk: there is no state to go on from
            return fit
        return replace(fit, _continuation=Continuation(snapshot.state, snapshot.kept, *self.origin, self.model, extend))

    def _keep_draws(self, error: Any) -> None:
        """Give an error the draws made before it, as its ``fit``."""
        error.fit = None
        if self.run.kept:
            try:
                error.fit = self._fit({})
            except MacroSVARError as objection:  # the model's own check of the draws must not hide the first error
                error.fit = getattr(objection, "fit", None)
        if error.fit is not None:
            error.args = (f"{error} The {self.run.kept:,} earlier draws of each chain are in this error's .fit.",)


def extend(fit: Fit, draws: int, model: Runnable | None, progress: bool, checkpoint: FilePath | None) -> Fit:
    """See `Fit.extend`."""
    held, more = cast(Continuation, continuation_of(fit)), check_count("draws", draws)
    model = checked_model(held.model if model is None else model, Origin(held.identity, held.arguments), "This fit")
    earlier, settings = as_earlier(fit, model), replace(settings_of(fit.attrs), draws=held.kept + more)
    return sample(model, fit.attrs["method"], settings, progress, checkpoint, earlier=earlier)


def as_earlier(fit: Fit, model: Runnable, subject: str = "This fit") -> Earlier:
    """Where a fit's chains stand."""
    held, settings = cast(Continuation, continuation_of(fit)), settings_of(fit.attrs)
    if (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) != (len(held.state), held.kept):
        raise SpecificationError("This fit no longer holds its chains whole. Extend the fit that it was made from.")
    if (sampler := hooks(model).samplers.get(fit.attrs["method"])) is None:
        raise changed_sampler(model, subject)
    sweeps = held.kept if sampler.independent else settings.warmup + held.kept * settings.thin
    snapshot, used = Snapshot(sweeps, held.kept, held.state, output_of(fit)), asdict(settings)
    used["method"] = fit.attrs["method"]
    return Earlier(Origin(held.identity, held.arguments), used, fit.attrs.get("began", used), snapshot, subject)


def continuing(fit: Fit, model: Runnable | None) -> Fit:
    """A fit from a file or another process, able to go on."""
    held = continuation_of(fit)
    return replace(fit, _continuation=held and replace(held, model=model, extend=extend))


def checked_model(model: Any, origin: Origin, subject: str) -> Runnable:
    """The model given, or else the one built from a file's arguments, once it is known to be the right one."""
    if model is None:
        if origin.arguments is None:
            raise SpecificationError(f"{subject} came from a model that holds your own code. {SAME_MODEL}")
        model = identity.rebuilt(origin.arguments, subject, SAME_MODEL)
        if origin.identity.get("call") or "values" not in origin.identity:
            return cast(Runnable, model)
    elif not isinstance(model, Runnable):
        raise SpecificationError(f"model is the model that was sampled, not {model!r}.")
    identity.check_same(model, identity.described(model), origin, subject, SAME_MODEL)
    return cast(Runnable, model)


def check_settings(asked: Mapping[str, Any], used: Mapping[str, Any], kept: int, subject: str) -> None:
    """An error unless a run with the settings ``used`` that has ``kept`` draws is the start of the one asked for."""
    if changed := [name for name in asked if name != "draws" and asked[name] != used[name]]:
        listed = ", ".join(f"{name}={used[name]!r} (now {asked[name]!r})" for name in changed)
        raise SpecificationError(f"{subject} came from other settings: {listed}. {READABLE} {AFRESH}")
    if kept > asked["draws"]:
        raise SpecificationError(f"{subject} holds {kept} draws a chain, more than draws={asked['draws']}. {AFRESH}")
