"""A run that is kept on disk: as a checkpoint while it is under way, and as a saved fit once it is done."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from macrosvar.errors import FileFormatError, check_count, unknown
from macrosvar.results.fit import Fit, continuation_of, opened, with_own_form
from macrosvar.runs import sampling
from macrosvar.runs.identity import check_same, identity
from macrosvar.runs.protocol import Runnable

_SETTINGS = ("draws", "warmup", "chains", "seed", "thin", "method")


def make_folder(folder: Path) -> Path:
    """Make a folder before any sampling, so that a bad path costs nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"Cannot make the folder {folder}: {error.strerror}. Give another.") from error
    return folder


def check_options(options: Mapping[str, Any]) -> None:
    """An error unless these are arguments of `Model.sample`, with counts that make sense."""
    for name, value in options.items():
        if name not in (*_SETTINGS, "chunk"):
            raise unknown("sampling argument", name, (*_SETTINGS, "chunk"))
        if name != "method" and value is not None:
            check_count(name, value, 0 if name in ("warmup", "seed") else 1)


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
        fit = opened(path)
        if not isinstance(fit, Fit) or (held := continuation_of(fit)) is None:
            raise FileFormatError(f"{path} is not the fit of an earlier run. {sampling.AFRESH}")
        check_same(identity(self.model), held.identity, str(path), sampling.AFRESH)
        asked, before = self._asked, fit.attrs.get("asked", {})
        # A setting left to the model is the same if it was left to the model before.
        used = {name: value if before.get(name, ...) == value else fit.attrs[name] for name, value in asked.items()}
        sampling.check_settings(asked, used, fit.attrs["draws"], str(path))
        return self.adopted(fit)

    def is_done(self, fit: Fit | None) -> bool:
        return fit is not None and fit.attrs["draws"] == self._asked["draws"]

    def sample(self, earlier: Fit | None, progress: bool) -> Fit:
        """Make the draws, after those of a shorter saved fit. A worker that cannot see the folder keeps nothing."""
        checkpoint = self._path(".checkpoint") if self.stem is not None and self.stem.parent.is_dir() else None
        with sampling.setting(sampling.STOPS_AT_INTERRUPT, True):
            if earlier is None:
                fit = self.model.sample(**self.options, progress=progress, checkpoint=checkpoint)
            else:
                more = self._asked["draws"] - earlier.attrs["draws"]
                fit = earlier.extend(more, model=self.model, progress=progress, checkpoint=checkpoint)
        return replace(fit, attrs={**fit.attrs, "asked": self._asked})

    def adopted(self, fit: Fit) -> Fit:
        """A fit from a file or another process, joined to this model again."""
        held = continuation_of(fit)
        held = held and replace(held, model=self.model, extend=sampling.extend)
        return with_own_form(replace(fit, _continuation=held), self.model.structure)

    def keep(self, fit: Fit) -> None:
        """Save the finished fit, and only then drop its checkpoint."""
        if self.stem is not None:
            fit.save(self._path(".nc"))
            self._path(".checkpoint").unlink(missing_ok=True)

    @property
    def _asked(self) -> dict[str, Any]:
        methods = [vars(kind)["sample"] for kind in type(self.model).__mro__[::-1] if "sample" in vars(kind)]
        defaults = {name: p.default for method in methods for name, p in inspect.signature(method).parameters.items()}
        asked = {name: self.options.get(name, defaults[name]) for name in _SETTINGS}
        return asked | {"draws": asked["draws"] or self.model.default_draws}

    def _path(self, suffix: str) -> Path:
        assert self.stem is not None
        return self.stem.with_name(self.stem.name + suffix)
