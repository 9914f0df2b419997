"""A run that is kept on disk: as a checkpoint while it is under way, and as a saved fit once it is done."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from macrosvar.errors import FileFormatError, SpecificationError, check_count, unknown
from macrosvar.results.fit import Fit, continuation_of, opened, with_own_form
from macrosvar.runs import sampling
from macrosvar.runs.checking import settings_of
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.runs.recognition import identity
from macrosvar.runtime.locks import locked
from macrosvar.storage.netcdf import ON_DISK

_SETTINGS = ("draws", "warmup", "chains", "seed", "thin", "method")


def make_folder(folder: Path) -> Path:
    """Make a folder before any sampling, so that a bad path costs nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"Cannot make the folder {folder}: {error.strerror}. Give another.") from error
    return folder


def check_places(executor: object, checkpoint: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise SpecificationError(f"executor is a Dask client or a concurrent.futures executor, not {executor!r}.")
    if checkpoint is not None and not isinstance(checkpoint, str | PathLike):
        raise SpecificationError(f"checkpoint is the path of a folder, not {checkpoint!r}.")


def check_options(options: Mapping[str, Any]) -> None:
    """An error unless these are arguments of `Model.sample`, with counts that make sense."""
    for name, value in options.items():
        if name not in (known := (*_SETTINGS, "chunk", *sampling.Stop._fields)):
            raise unknown("sampling argument", name, known)
        if name not in ("method", *sampling.Stop._fields) and value is not None:
            check_count(name, value, 0 if name in ("warmup", "seed") else 1)
    _stop(options).check()


def _stop(options: Mapping[str, Any]) -> sampling.Stop:
    return sampling.Stop(options.get("until"), options.get("max_minutes"))


@dataclass(frozen=True)
class KeptRun:
    """``model.sample(**options)``, kept as ``stem.checkpoint`` and then ``stem.nc``; with no stem, not kept."""

    model: Runnable
    options: Mapping[str, Any]
    stem: Path | None

    def saved(self) -> Fit | None:
        """The fit that an earlier run saved. One from another model or other settings is an error."""
        if self.stem is None or not (path := self._path(".nc")).exists():
            return None
        with sampling.setting(ON_DISK, True):
            fit = opened(path)
        if not isinstance(fit, Fit) or (held := continuation_of(fit)) is None:
            raise FileFormatError(f"{path} is not the fit of an earlier run. {sampling.AFRESH}")
        ours, theirs = identity.described(self.model), identity.Origin(held.identity, held.arguments)
        identity.check_same(self.model, ours, theirs, str(path), remedy := f"{sampling.READABLE} {sampling.AFRESH}")
        asked, before, until = self._asked, fit.attrs.get("asked", {}), self.options.get("until")
        made = fit.attrs.get("began", fit.attrs) if until else fit.attrs
        # A setting left to the model is the same if it was left to the model before, or is the model's default.
        same = before if until or "until" not in fit.attrs else {}
        usual = {"warmup": self.model.default_warmup, "method": next(iter(hooks(self.model).samplers))}
        usual["thin"] = 1 if until or self.options.get("draws") else self.model.default_thin
        same = {**same, **{name: None for name in usual if asked[name] is None and made[name] == usual[name]}}
        used = {name: value if same.get(name, ...) == value else made[name] for name, value in asked.items()}
        sampling.check_settings(asked, used, 0 if until else fit.attrs["draws"], str(path))
        if fit.attrs["method"] in hooks(self.model).samplers and not (ours.identity["shipped"] and theirs.arguments):
            ours = identity.with_program(self.model, ours, fit.attrs["method"])[0]
            identity.check_code(self.model, ours, theirs, str(path), remedy)
        return self.adopted(fit)

    def is_done(self, fit: Fit | None) -> bool:
        if fit is None:
            return False
        return bool(
            fit.attrs.get("converged") if self.options.get("until") else fit.attrs["draws"] == self._asked["draws"]
        )

    def sample(self, earlier: Fit | None, progress: bool) -> Fit:
        """Make the draws, after those of a shorter saved fit. A worker that cannot see the folder keeps nothing."""
        checkpoint = self._path(".checkpoint") if self.stem is not None and self.stem.parent.is_dir() else None
        with sampling.setting(sampling.STOPS_AT_INTERRUPT, True):
            if earlier is None:
                fit = self.model.sample(**self.options, progress=progress, checkpoint=checkpoint)
            else:
                start, stop = sampling.as_earlier(earlier, self.model, str(self._path(".nc"))), _stop(self.options)
                began = start.asked if stop.until else start.settings
                settings = replace(settings_of(began), draws=self._asked["draws"])
                chunk = self.options.get("chunk")
                fit = sampling.sample(self.model, began["method"], settings, progress, checkpoint, chunk, stop, start)
        return replace(fit, attrs={**fit.attrs, "asked": self._asked})

    def adopted(self, fit: Fit) -> Fit:
        """A fit from a file or another process, joined to this model again."""
        return with_own_form(sampling.continuing(fit, self.model), self.model.structure)

    def keep(self, fit: Fit) -> bool:
        """Save the fit, and only then drop its checkpoint. Draws from within a warm-up are not saved."""
        if self.stem is None or continuation_of(fit) is None:
            return False
        with locked(self._path(".checkpoint"), "checkpoint"):  # another run may have taken it up since
            fit.save(self._path(".nc"))
            if "out_of_time" not in fit.attrs:
                self._path(".checkpoint").unlink(missing_ok=True)
        return True

    @property
    def _asked(self) -> dict[str, Any]:
        methods = [vars(kind)["sample"] for kind in type(self.model).__mro__[::-1] if "sample" in vars(kind)]
        defaults = {name: p.default for method in methods for name, p in inspect.signature(method).parameters.items()}
        asked = {name: self.options.get(name, defaults[name]) for name in _SETTINGS}
        return asked | {"draws": asked["draws"] or self.model.default_draws}

    def _path(self, suffix: str) -> Path:
        assert self.stem is not None
        return self.stem.with_name(self.stem.name + suffix)
