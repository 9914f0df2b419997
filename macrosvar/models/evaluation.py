"""Forecasts out of sample from a rolling origin, with their log predictive scores and errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from macrosvar.analysis.forecasts import predictive
from macrosvar.data.checks import as_table
from macrosvar.data.dates import between
from macrosvar.data.panel import Panel
from macrosvar.errors import SpecificationError, check_count, counted
from macrosvar.inference.progress import progress_bar
from macrosvar.models.base import Model
from macrosvar.results import forecasting
from macrosvar.results.display import ShownAsTable
from macrosvar.results.fit import Fit
from macrosvar.results.summary import row_index
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Selection


@dataclass(frozen=True, eq=False, repr=False)
class ForecastScores(ShownAsTable):
    """The record of a model's forecasts, from `evaluate_forecasts`. Higher log scores are better.

    Attributes
    ----------
    by_origin
        The mean ``forecast``, the ``actual`` value and the ``log_score``, by origin, horizon and variable.
    joint
        The log predictive density of all the scored variables together, by origin (rows) and horizon.
    """

    by_origin: pd.DataFrame
    joint: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The ``rmse``, the mean ``log_score`` and the number of ``forecasts``, by horizon and variable."""
        table = self.by_origin.assign(squared=(self.by_origin["forecast"] - self.by_origin["actual"]) ** 2)
        groups = table.groupby(level=list(table.index.names[1:]), sort=False)
        squared = groups["squared"]
        return pd.DataFrame(
            {"rmse": squared.mean() ** 0.5, "log_score": groups["log_score"].mean(), "forecasts": squared.count()}
        )

    def _heading(self) -> str:
        return f"Forecasts from {counted(len(self.joint), 'origin')}"

    def _preview(self) -> pd.DataFrame:
        return self.summary()


def evaluate_forecasts(
    build: Callable[[Any], Model],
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
            tables[dates[last]], joint[dates[last]] = _scores(fit, whole, rows, horizon, sampling.get("seed", 0))
            bar.update()
    by_horizon = pd.DataFrame(
        list(joint.values()), pd.Index(list(joint), name="origin"), pd.RangeIndex(1, horizon + 1, name="horizon")
    )
    return ForecastScores(pd.concat(tables, names=["origin"]).dropna(subset="actual"), by_horizon)


def _scores(fit: Fit, whole: Structure, rows: list[int], horizon: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    systems, labels = fit._systems.at("history"), whole.variables.take(rows)
    structure = systems.structure
    dates = forecasting.future_dates(structure, horizon)
    actual = whole.observations.reindex(dates).to_numpy(float)[:, rows]
    series = whole.exogenous.drop(columns=["constant", "trend"], errors="ignore")
    terms = forecasting.future_terms(structure, dates, series.reindex(dates).fillna(0))  # unscored past the data's end
    each = (forecasting.draw_seeds(seed, len(systems)),)
    shared = terms, np.array([structure.variables.position(label) for label in labels]), actual
    floats = forecasting.future_floats(systems, horizon, horizon * len(rows))
    means, single, together = systems.map(predictive, None, each, shared, floats=floats)
    element = xr.DataArray(
        actual, {"horizon": np.arange(1, horizon + 1), **labels.coords("response")}, ("horizon", "response")
    )
    columns = {
        "forecast": means.mean(axis=0),
        "actual": actual,
        "log_score": logsumexp(single, axis=0) - np.log(len(means)),
    }
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, row_index(element))
    return table, logsumexp(together, axis=0) - np.log(len(means))
