"""Sampling many named models, here or on other machines."""

import hashlib
import re
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, as_completed
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from macrosvar.errors import SpecificationError, listing, warn
from macrosvar.results.fit import Fit
from macrosvar.results.fits import Fits
from macrosvar.runs import sampling, workers
from macrosvar.runs.kept import KeptRun, check_options, check_places, make_folder
from macrosvar.runs.protocol import Runnable
from macrosvar.runtime.progress import progress_bar

Name = TypeVar("Name", bound=Hashable)


def sample_many(
    models: Mapping[Name, Runnable],
    executor: Any = None,
    *,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """Sample each model as ``model.sample(**options)`` would, wherever it runs.

    A model that fails does not stop the others: there is a warning, and its error is in the result's ``errors``.
    Ctrl-C returns the fits that are finished.

    Parameters
    ----------
    models
        By name, such as a country, a subsample, a prior's tightness or a forecast origin.
    executor
        A ``dask.distributed.Client`` or any ``concurrent.futures`` executor. By default the models run in this
        process, one after another, each on all cores.
    checkpoint
        A folder. It gets ``<name>.checkpoint`` while a model runs and ``<name>.nc`` once it is done. The same call
        again skips the finished models and resumes the others; with more ``draws`` it extends them.
    **options
        ``draws``, ``warmup``, ``chains``, ``seed``, ``thin``, ``method``, ``until`` and ``max_minutes``, as in
        `Model.sample`. The minutes are for each model.
    """
    _check(models, executor, checkpoint)
    check_options(options)
    folder = None if checkpoint is None else make_folder(Path(checkpoint).expanduser().absolute())
    stems = {} if folder is None else _stems(models)
    kept = {name: KeptRun(model, options, folder and folder / stems[name]) for name, model in models.items()}
    with progress_bar(len(kept), "Models", "models", progress) as bar:
        batch = _Batch(kept, bar)
        try:
            waiting = batch.unfinished()
            if executor is None:
                for name, earlier in waiting.items():
                    batch.finish(name, partial(workers.work, kept[name], earlier, progress))
            else:
                batch.spread(executor, waiting)
        except KeyboardInterrupt:
            if not (batch.fits or batch.errors) or sampling.STOPS_AT_INTERRUPT.get():
                raise
            left = [name for name in kept if name not in batch.fits and name not in batch.errors]
            batch.errors |= {name: InterruptedError("Interrupted.") for name in left}
    fits, errors = ({name: found[name] for name in kept if name in found} for found in (batch.fits, batch.errors))
    if errors:
        name, error = next(iter(errors.items()))
        warn(f"{len(errors)} of {len(kept)} models have no fit: {listing(errors)}. See .errors. {name}: {error}")
    return Fits(fits, errors)


class _Batch:
    """The outcomes so far."""

    def __init__(self, kept: Mapping[Any, KeptRun], bar: Any) -> None:
        self.kept, self.bar = kept, bar
        self.fits: dict[Any, Any] = {}
        self.errors: dict[Any, Any] = {}

    def unfinished(self) -> dict[Any, Fit | None]:
        """Take the finished fits from their files. The other models are returned, each with its shorter fit if any."""
        waiting = {}
        for name, run in self.kept.items():
            try:
                earlier = run.saved()
            except Exception as error:
                self._fail(name, error)
                continue
            if run.is_done(earlier):
                self.fits[name] = earlier
                self.bar.update()
            else:
                waiting[name] = earlier
        return waiting

    def spread(self, executor: Any, waiting: Mapping[Any, Fit | None]) -> None:
        pending: dict[Future[Any], tuple[Hashable, Callable[[], Fit]]] = {}
        try:
            for name, earlier in waiting.items():
                try:
                    future, result = workers.submit(executor, self.kept[name], earlier)
                    pending[future] = name, result
                except Exception as error:
                    self._fail(name, error)
            for future in as_completed(list(pending)):
                self.finish(*pending.pop(future))
        finally:
            for future in pending:
                future.cancel()

    def finish(self, name: Hashable, result: Callable[[], Fit]) -> None:
        run = self.kept[name]
        try:
            self.fits[name] = fit = run.adopted(result())
        except KeyboardInterrupt as interrupt:
            if hasattr(interrupt, "fit"):
                self.errors[name] = InterruptedError("Interrupted. The draws so far are in this error's .fit.")
                self.errors[name].fit = interrupt.fit
            raise
        except Exception as error:
            self._fail(name, error)
            return
        self.bar.update()
        try:
            run.keep(fit)
        except Exception as error:
            warn(f"{name}: The fit is in the result, but was not saved. {error}")
        sampling.check_convergence(run.model, fit, f"{name}: ")

    def _fail(self, name: Hashable, error: Exception) -> None:
        self.errors[name] = error
        self.bar.update()


def _check(models: object, executor: object, checkpoint: object) -> None:
    if not isinstance(models, Mapping) or not models:
        raise SpecificationError('models is a dict of models by name, as in {"CA": SVAR(...), "UK": SVAR(...)}.')
    for name, model in models.items():
        if not isinstance(model, Runnable):
            raise SpecificationError(f"{name!r} is a {type(model).__name__}, not a model such as SVAR(...).")
    check_places(executor, checkpoint)


def _stems(models: Mapping[Any, Runnable]) -> dict[Any, str]:
    """A file name for each model: its name, with a digest of it if it had to be changed."""
    stems = {}
    for name in models:
        text = "-".join(map(str, name)) if isinstance(name, tuple) else str(name)
        plain = re.sub(r"[^A-Za-z0-9_.=+-]+", "_", text).strip("._")[:80]
        stems[name] = plain if plain and plain == text else f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    folded = [stem.lower() for stem in stems.values()]
    if alike := [name for name, stem in stems.items() if folded.count(stem.lower()) > 1]:
        raise SpecificationError(f"The names {listing(alike)} differ only in case or type. Rename one.")
    return stems
