"""From a table of series to the regression arrays of a VAR."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from macrosvar.data.checks import as_table, refuse_constant
from macrosvar.data.dates import between
from macrosvar.data.windows import in_window, unless_outside
from macrosvar.errors import DataError, SpecificationError, check_number, listing
from macrosvar.kernels.gaps import Gaps


class Observed(Protocol):
    """What a prior may take from a table with gaps."""

    @property
    def fewest(self) -> int:
        """The number of values of the series that has the fewest."""

    @property
    def seen(self) -> Bool[np.ndarray, " row"]:
        """The rows in which some series has a value, its own or an aggregate."""

    def variances(self, lags: int, weights: Float[np.ndarray, " date"] | None) -> Float[np.ndarray, " variable"]:
        """`ar_variances` from the observed values alone."""


class Design(NamedTuple):
    """``y = x B' + errors``. The columns of ``x`` are all series at lag 1, then at lag 2, ..., then ``terms``.

    With ``gaps`` the observations hold stand-ins, and ``observed`` describes the values that were given.
    """

    observations: pd.DataFrame
    terms: pd.DataFrame
    lags: int
    weights: Float[np.ndarray, " date"] | None = None  # see `date_weights`
    gaps: Gaps | None = None
    observed: Observed | None = None

    @property
    def variances(self) -> Float[np.ndarray, " variable"]:
        """`ar_variances`, which give default priors their scale."""
        if self.observed is None:
            return ar_variances(self.observations, self.lags, self.weights)
        return self.observed.variances(self.lags, self.weights)

    @property
    def y(self) -> Float[np.ndarray, "date variable"]:
        return self.observations.to_numpy(float)[self.lags :]

    @property
    def x(self) -> Float[np.ndarray, "date regressor"]:
        return np.column_stack([lagged(self.observations.to_numpy(float), self.lags), self.terms.to_numpy(float)])

    @property
    def regressors(self) -> list[str]:
        names = [f"{name}(-{lag})" for lag in range(1, self.lags + 1) for name in self.observations.columns]
        return names + list(self.terms.columns)

    @property
    def roots(self) -> Float[np.ndarray, " date"]:
        """The root of each date's weight, by which its row of a regression is multiplied."""
        return np.sqrt(np.ones(len(self.terms)) if self.weights is None else self.weights)


def checked_design(
    table: pd.DataFrame,
    lags: int,
    constant: bool,
    trend: bool,
    exogenous: pd.DataFrame | pd.Series | None,
    downweight: Mapping[Any, float] | None = None,
) -> Design:
    """The design of a VAR, or an error for too short a sample or a series without shocks."""
    ar_variances(table, lags)
    dates, weights = table.index[lags:], None
    if downweight is not None:
        weights = date_weights(dates, downweight)
        ar_variances(table, lags, weights)
    return Design(table, exogenous_terms(dates, constant, trend, exogenous), lags, weights)


def moves(values: Float[np.ndarray, "date series"]) -> Float[np.ndarray, "date-1 series"]:
    """The size of each change, and NaN where a series stands still.

    That includes changes as small as rounding, which is all that separates the growth rates of an interpolated series.
    """
    changes = np.abs(np.diff(values, axis=0))
    return np.where(changes > 1e-4 * np.nanmean(changes, axis=0), changes, np.nan)


def date_weights(dates: pd.Index, downweight: Mapping[Any, float] | None) -> Float[np.ndarray, " date"]:
    """Each date's weight w, under which its errors have covariance Σ / w; zero leaves the date out.

    The keys of ``downweight`` are dates, years, or ``(first, last)`` pairs. Dates that it omits have weight one.
    """
    weights = np.ones(len(dates))
    if downweight is not None and not isinstance(downweight, Mapping | pd.Series):
        raise SpecificationError(f'downweight gives dates their weights, as in {{"2020": 0.01}}, not {downweight!r}.')
    for span, weight in () if downweight is None else downweight.items():
        if not 0 <= check_number(f"The weight of {span}", weight) <= 1:
            raise SpecificationError(f"The weight of {span} must be from 0 to 1, not {weight!r}.")
        ends = (span.start, span.stop) if isinstance(span, slice) else span
        first, last = ends if isinstance(ends, tuple) and len(ends) == 2 else (ends, ends)
        if (rows := unless_outside(partial(between, start=first, end=last), dates)) is not None:
            weights[rows] = weight
    return weights


def lagged(values: Float[np.ndarray, "row variable"], lags: int) -> Float[np.ndarray, "date lag*variable"]:
    """Lags 1 to ``lags`` side by side, for the rows after the first ``lags``."""
    return np.column_stack([values[lags - lag : len(values) - lag] for lag in range(1, lags + 1)])


def ar_residuals(
    values: Float[np.ndarray, "row variable"], lags: int, weights: Float[np.ndarray, " date"] | None = None
) -> Float[np.ndarray, "date variable"]:
    """The residuals of each series' own autoregression with a constant, times the root of each date's weight."""
    residuals, roots = [], np.sqrt(np.ones(len(values) - lags) if weights is None else weights)
    for series in (values - values.mean(axis=0)).T:
        x = np.column_stack([lagged(series[:, None] / series.std(), lags), np.ones(len(series) - lags)])
        x, y = roots[:, None] * x, roots * series[lags:]
        residuals.append(y - x @ np.linalg.lstsq(x, y)[0])
    return np.column_stack(residuals)


def ar_variances(
    table: pd.DataFrame, lags: int, weights: Float[np.ndarray, " date"] | None = None
) -> Float[np.ndarray, " variable"]:
    """The unbiased variances of `ar_residuals`, which give default priors their scale."""
    rows = len(table) - (0 if weights is None else int((weights == 0).sum()))
    if rows < 2 * lags + 3:
        raise DataError(f"{lags} lags need at least {2 * lags + 3} dates, and the data have {rows}. Use fewer lags.")
    refuse_constant(table, "data", modelled=True)
    variances = (ar_residuals(table.to_numpy(float), lags, weights) ** 2).sum(axis=0) / (rows - 2 * lags - 1)
    if exact := list(table.columns[variances <= 1e-20 * table.var().to_numpy()]):
        raise DataError(
            f"{listing(exact)} follows exactly from its own past, as a trend does, so it has no shock. "
            "Use trend=True or exogenous= for it."
        )
    return np.asarray(variances)


def exogenous_terms(
    dates: pd.Index, constant: bool, trend: bool, exogenous: pd.DataFrame | pd.Series | None = None
) -> pd.DataFrame:
    """The constant, the trend (1 at the first of ``dates``) and the exogenous series, matched by date."""
    for name, switch in (("constant", constant), ("trend", trend)):
        if not isinstance(switch, bool | np.bool_):
            raise SpecificationError(f"{name} is True or False, not {switch!r}.")
    terms = pd.DataFrame({"constant": 1.0, "trend": np.arange(1.0, len(dates) + 1)}, dates)
    terms = terms.loc[:, [constant, trend]]
    if exogenous is None:
        return terms
    series = as_table(exogenous, what="exogenous").rename(columns=str)
    if len(missing := dates[~dates.isin(series.index)]):
        raise DataError(
            f"The exogenous series run from {series.index[0]} to {series.index[-1]} and lack {missing[0]}. They must "
            f"cover {dates[0]} to {dates[-1]}, at the data's frequency."
        )
    if reserved := [name for name in series.columns if name in ("constant", "trend")]:
        raise SpecificationError(f"An exogenous series may not be called {listing(reserved)}. Rename it.")
    terms = pd.concat([terms, series.loc[dates].set_axis(dates)], axis=1)
    while in_window() and len(dependent := _dependent(terms.to_numpy(float))):  # a dummy that does not move here
        terms = terms.drop(columns=terms.columns[dependent[0]])
    require_full_rank(terms.to_numpy(float), list(terms.columns), "Remove it, or the term that it repeats.")
    return terms


def _dependent(x: Float[np.ndarray, "date regressor"]) -> np.ndarray:
    lengths = np.linalg.norm(x, axis=0)
    return np.flatnonzero(np.abs(np.diagonal(np.linalg.qr(x / np.where(lengths > 0, lengths, 1), mode="r"))) < 1e-11)


def require_full_rank(x: Float[np.ndarray, "date regressor"], names: Sequence[str], remedy: str) -> None:
    """An error naming the first column that the earlier ones reproduce."""
    if len(dependent := _dependent(x)):
        raise DataError(f"{names[dependent[0]]!r} is collinear with the other regressors over the sample. {remedy}")
