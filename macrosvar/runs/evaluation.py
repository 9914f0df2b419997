"""Forecasts out of sample from a rolling origin, with their log predictive scores and errors."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, as_completed
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.data.checks import as_table
from macrosvar.data.dates import Date, between
from macrosvar.data.panel import Panel
from macrosvar.data.windows import as_window
from macrosvar.errors import MacroSVARError, SpecificationError, check_count, quietly, warn
from macrosvar.outputs.forecasting.scores import ForecastScores, scores
from macrosvar.results.fit import Fit, systems_of
from macrosvar.runs import workers
from macrosvar.runs.checking import check_convergence
from macrosvar.runs.kept import KeptRun, check_options, check_places, make_folder
from macrosvar.runs.protocol import Runnable
from macrosvar.runs.sampling import STOPS_AT_INTERRUPT
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.gaps import has_gaps
from macrosvar.structure.labels import Selection


def evaluate_forecasts(
    build: Callable[[Any], Runnable],
    data: pd.DataFrame | Panel,
    start: Date,
    end: Date | None = None,
    *,
    horizon: int = 1,
    every: int = 1,
    window: int | None = None,
    responses: Selection | None = None,
    progress: bool = True,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    **sampling: Any,
) -> ForecastScores:
    """Estimate a model on the data up to each origin, and score its forecasts of what came next.

    The predictive density averages, over the draws, the normal density given the parameters and a drawn path of
    whatever drifts. Exogenous series take their actual values. Ctrl-C returns the scores of the origins that are
    done, with a warning.

    A dummy that does not move in an origin's sample is left out there, and so is a downweighted date outside it. So
    an event is scored as the surprise that it was.

    Parameters
    ----------
    build
        Makes the model from part of the data, as in ``lambda part: SVAR(part, 4)``.
    start, end
        The first and last origin; by default the last is the date before the data end.
    horizon
        Forecasts 1 to this many dates ahead are scored, as far as the data go.
    every
        The step between origins.
    window
        Use only this many dates up to each origin. Then any sampler compiles once. On a growing sample only a plain
        `SVAR` does, and other models compile at every origin.
    responses
        The variables to score.
    executor
        A ``dask.distributed.Client`` or any ``concurrent.futures`` executor, as in `sample_many`. The workers sample,
        and this process scores each fit as it arrives.
    checkpoint
        A folder that keeps each origin's run, as in `sample_many`. The same call again samples only what is
        missing, and so does one with another ``horizon``, other ``responses`` or more origins.
    **sampling
        For `Model.sample`, such as ``draws`` and ``seed``.
    """
    if not callable(build):
        raise SpecificationError("evaluate_forecasts starts with a function of the data, as in lambda d: SVAR(d, 4).")
    check_places(executor, checkpoint)
    if executor is not None or checkpoint is not None:
        check_options(sampling)
    data = table_for(build, data)
    dates, whole = data.dates if isinstance(data, Panel) else data.index, getattr(build(data), "structure", None)
    if whole is None:
        raise SpecificationError("Only a VAR has forecasts to evaluate.")
    check_count("horizon", horizon)
    origins = np.flatnonzero(between(dates, start, end) & (dates < whole.dates[-1]))[:: check_count("every", every)]
    if not origins.size:
        raise SpecificationError(f"An origin needs a later date to forecast, and the data end in {whole.dates[-1]}.")
    if window is not None and check_count("window", window) > origins[0] + 1:
        raise SpecificationError(
            f"A window of {window} dates does not fit before the first origin, {dates[origins[0]]}."
        )
    rows = whole.variables.positions(responses)

    folder = None if checkpoint is None else make_folder(Path(checkpoint).expanduser().absolute())

    def run_at(last: int) -> KeptRun:
        first = 0 if window is None else last + 1 - window
        with as_window():
            ends = {"start": dates[first], "end": dates[last]}
            model = build(data.select(**ends) if isinstance(data, Panel) else data.iloc[first : last + 1])
        return KeptRun(model, sampling, folder and folder / f"origin-{str(dates[last]).replace('/', '_')}")

    done: dict[int, tuple[pd.DataFrame, np.ndarray]] = {}
    with progress_bar(len(origins), "Forecasting", "origins", progress) as bar:

        def score(last: int, run: KeptRun, fit: Fit) -> None:
            done[last] = scores(systems_of(fit), whole, rows, horizon, sampling.get("seed", 0))
            bar.update()
            check_convergence(run.model, fit, f"At {dates[last]}: ")

        try:
            _each_fit({int(last): dates[last] for last in origins}, run_at, score, executor)
        except KeyboardInterrupt:
            if not done or STOPS_AT_INTERRUPT.get():
                raise
            warn(f"Interrupted: the scores are of {len(done):,} of the {len(origins):,} origins.")
    tables, joint = ({dates[last]: done[last][part] for last in sorted(done)} for part in range(2))
    by_horizon = pd.DataFrame(
        list(joint.values()), pd.Index(list(joint), name="origin"), pd.RangeIndex(1, horizon + 1, name="horizon")
    )
    return ForecastScores(pd.concat(tables, names=["origin"]).dropna(subset="actual"), by_horizon)


def table_for(build: Callable[[Any], Runnable], data: pd.DataFrame | Panel) -> pd.DataFrame | Panel:
    """The checked data. They keep their gaps if ``build`` makes a model that draws those."""
    if isinstance(data, Panel):
        return data
    try:
        with quietly():
            ragged = as_table(data, allow_missing=True)
            if ragged.isna().any(axis=None) and has_gaps(getattr(build(ragged), "structure", None)):
                return ragged
    except MacroSVARError:
        with suppress(MacroSVARError):
            return as_table(data)
        raise  # the model's own objection, which need not be to the gaps
    return as_table(data)


def _each_fit(
    origins: Mapping[int, Any],
    run_at: Callable[[int], KeptRun],
    use: Callable[[int, KeptRun, Fit], None],
    executor: Any,
) -> None:
    """Use each origin's fit and let it go. On an executor, the others finish before a failure is raised."""
    pending: dict[Future[Any], tuple[int, KeptRun, Callable[[], Fit]]] = {}
    failures = []

    def finish(last: int, run: KeptRun, result: Callable[[], Fit]) -> None:
        try:
            fit = run.adopted(result())
        except Exception as error:
            error.add_note(f"This was at the origin {origins[last]}.")
            raise
        run.keep(fit)
        use(last, run, fit)

    try:
        for last in origins:
            earlier = (run := run_at(last)).saved()
            if earlier is not None and run.is_done(earlier):
                use(last, run, earlier)
            elif executor is None:
                finish(last, run, partial(workers.work, run, earlier))
            else:
                future, result = workers.submit(executor, run, earlier)
                pending[future] = last, run, result
        for future in as_completed(pending):
            try:
                finish(*pending.pop(future))
            except Exception as error:
                failures.append(error)
    finally:
        for future in pending:
            future.cancel()
    if failures:
        raise failures[0]
