"""Forecasts out of sample from a rolling origin, with their log predictive scores and errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.data.checks import as_table
from macrosvar.data.dates import between
from macrosvar.data.panel import Panel
from macrosvar.errors import SpecificationError, check_count
from macrosvar.outputs.scores import ForecastScores, scores
from macrosvar.results.fit import systems_of
from macrosvar.runs.protocol import Runnable
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.labels import Selection


def evaluate_forecasts(
    build: Callable[[Any], Runnable],
    data: pd.DataFrame | Panel,
    start: Any,
    end: Any = None,
    *,
    horizon: int = 1,
    every: int = 1,
    window: int | None = None,
    responses: Selection | None = None,
    progress: bool = True,
    **sampling: Any,
) -> ForecastScores:
    """Estimate a model on the data up to each origin, and score its forecasts of what came next.

    The predictive density averages, over the draws, the normal density given the parameters and a drawn path of
    whatever drifts. Exogenous series take their actual values.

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
        Use only this many dates up to each origin. Then the sampler compiles once; on a growing sample it compiles
        at every origin.
    responses
        The variables to score.
    **sampling
        For `Model.sample`, such as ``draws`` and ``seed``.
    """
    if not callable(build):
        raise SpecificationError("evaluate_forecasts starts with a function of the data, as in lambda d: SVAR(d, 4).")
    data = data if isinstance(data, Panel) else as_table(data)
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

    tables, joint = {}, {}
    with progress_bar(len(origins), "Forecasting", "origins", progress) as bar:
        for last in origins:
            first = 0 if window is None else last + 1 - window
            part = (
                data.select(start=dates[first], end=dates[last])
                if isinstance(data, Panel)
                else data.iloc[first : last + 1]
            )
            fit = build(part).sample(progress=False, **sampling)
            tables[dates[last]], joint[dates[last]] = scores(
                systems_of(fit), whole, rows, horizon, sampling.get("seed", 0)
            )
            bar.update()
    by_horizon = pd.DataFrame(
        list(joint.values()), pd.Index(list(joint), name="origin"), pd.RangeIndex(1, horizon + 1, name="horizon")
    )
    return ForecastScores(pd.concat(tables, names=["origin"]).dropna(subset="actual"), by_horizon)
