"""A table with gaps: its checks, its aggregated series, and what priors may take from it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from macrosvar.data.calendars import frequency_of
from macrosvar.data.checks import as_table, name, refuse_collinear
from macrosvar.data.windows import in_window
from macrosvar.errors import DataError, DataWarning, SpecificationError, check_choice, warn
from macrosvar.models.parts.design import lagged
from macrosvar.structure.labels import Labels

Missing: TypeAlias = Literal["draw"] | None
Aggregated: TypeAlias = Mapping[str, Literal["mean", "sum", "growth"]] | None
Series = Float[np.ndarray, " row"]

_LEAST_VALUES = 6
_IN_A_YEAR = {"M": 12, "Q": 4}


class Aggregate(NamedTuple):
    """``values[k] = Σ_l weights[l] y[ends[k] - l]``. The value at ``l = period - 1`` is in no other of these sums."""

    weights: Float[np.ndarray, " span"]
    period: int
    ends: Int[np.ndarray, " value"]
    values: Float[np.ndarray, " value"]


class Ragged(NamedTuple):
    """The modelled series, NaN where they are missing. An aggregated series is missing throughout."""

    table: pd.DataFrame
    aggregates: Mapping[int, Aggregate]  # by column

    @property
    def fewest(self) -> int:
        return min(len(self.known(column)[0]) for column in range(self.table.shape[1]))

    @property
    def seen(self) -> Bool[np.ndarray, " row"]:
        ends = [end for own in self.aggregates.values() for end in own.ends]
        return self.table.notna().any(axis=1).to_numpy() | np.isin(np.arange(len(self.table)), ends)

    def known(self, column: int) -> tuple[Int[np.ndarray, " value"], Float[np.ndarray, " value"]]:
        """The rows at which a series is known, and its values. An aggregate counts as a mean, at its middle date."""
        if (own := self.aggregates.get(column)) is not None:
            return own.ends - len(own.weights) // 2, own.values / own.weights.sum()
        values = self.table.iloc[:, column].to_numpy(float)
        rows = np.flatnonzero(~np.isnan(values))
        return rows, values[rows]

    def stand_in(self, interpolated: int = 0) -> pd.DataFrame:
        """With paths in the gaps that move as much as the series do: their own known changes, over and over.

        Straight lines would make the errors look smaller than they are. The first ``interpolated`` rows do have them,
        or the first known value before that is reached.
        """
        known = [self.known(column) for column in range(self.table.shape[1])]
        values = np.column_stack([_bridged(len(self.table), *own) for own in known])
        values[:interpolated] = np.column_stack(
            [np.interp(np.arange(len(values))[:interpolated], *own) for own in known]
        )
        return pd.DataFrame(values, self.table.index, self.table.columns)

    def variances(self, lags: int, weights: Float[np.ndarray, " date"] | None = None) -> Float[np.ndarray, " variable"]:
        """`ar_variances` from the observed values alone."""
        by_row = np.ones(len(self.table))
        if weights is not None:
            by_row[-len(weights) :] = weights
        found = []
        for column, (label, series) in enumerate(self.table.items()):
            if (own := self.aggregates.get(column)) is not None:
                variance = _implied_variance(own.ends, own.values, own.weights, by_row)
            elif (variance := _ar_variance(series.to_numpy(float), lags, by_row)) is None:
                variance = _implied_variance(*self.known(column), np.ones(1), by_row)
            if variance is None or not variance > 1e-20 * self.known(column)[1].var():
                raise DataError(
                    f"The values of {name(label)} are too few or too regular to show the size of its shocks. Leave "
                    "it out."
                )
            found.append(variance)
        return np.array(found)


def draws_missing(missing: object, aggregated: object = None) -> bool:
    """Whether these arguments of a model ask for that."""
    check_choice("missing", missing, (None, "draw"))
    if aggregated is not None and not isinstance(aggregated, Mapping):
        raise SpecificationError(
            f'aggregated says how series are observed, as in {{"gdp": "mean"}}, not {aggregated!r}.'
        )
    return missing is not None or bool(aggregated)


def ragged_table(data: pd.DataFrame) -> pd.DataFrame:
    """`as_table` with every gap kept, from the first date with a value. Empty rows at the end ask for a nowcast."""
    table = as_table(data, allow_missing=True)
    if not in_window() and len(shared := table.dropna()) > 2 * table.shape[1] + _LEAST_VALUES:
        refuse_collinear(shared, "data")
    return table.iloc[table.notna().any(axis=1).to_numpy().argmax() :]


def ragged(table: pd.DataFrame, aggregated: Aggregated = None) -> Ragged:
    """Check the modelled series, and read the aggregated ones."""
    for label, count in table.count().items():
        if count < min(_LEAST_VALUES, len(table)):
            raise DataError(f"{name(label)} has only {count} values, too few to draw the others from. Leave it out.")
    aggregates, table = {}, table.copy()
    for label, how in (aggregated or {}).items():
        column = Labels(table.columns, "modelled series").position(label)
        check_choice(f"way to aggregate {label!r}", how, ("mean", "sum", "growth"))
        aggregates[column] = _aggregate(table.iloc[:, column], how)
        table.iloc[:, column] = np.nan
    return Ragged(table, dict(sorted(aggregates.items())))


def _aggregate(series: pd.Series, how: str) -> Aggregate:
    """The values' spacing gives the period. One whose sum reaches back before the first date cannot be used."""
    rows, dates, label = np.flatnonzero(series.notna()), series.index, name(series.name)
    spacing = np.diff(rows)
    period = int(np.bincount(spacing).argmax())
    if period == 1 or (spacing % period).any():
        odd = np.argmax(spacing == 1 if period == 1 else spacing % period > 0)
        raise DataError(
            f"{label} is aggregated, so it needs one value for each of its longer periods, at the last date of that "
            f"period, and NaN at the others. It has values at {dates[rows[odd]]} and {dates[rows[odd + 1]]}, which are "
            + ("consecutive dates." if period == 1 else f"unevenly spaced: most are {period} dates apart.")
        )
    ends, in_a_year = rows, _IN_A_YEAR.get(frequency_of(dates)) if isinstance(dates, pd.PeriodIndex) else None
    if in_a_year and in_a_year % period == 0 and (in_a_year == 4 or period % 3 == 0):
        last = dates[rows[0]].month if in_a_year == 12 else dates[rows[0]].quarter
        if early := -last % period:
            ends, first = rows + early, dates[rows[0]]
            if ends[-1] >= len(dates):
                raise DataError(
                    f"The value of {label} at {dates[rows[-1]]} is for a period up to {dates[rows[-1]] + early}. "
                    "Put each value at the last date of its period, and extend the data to that date with NaN."
                )
            warn(
                f"The values of {label} are not at the ends of calendar periods, so that at {first} was taken to be "
                f"for {first + early - period + 1} to {first + early}, and the others likewise.",
                DataWarning,
            )
    flat = np.ones(period)
    weights = {"sum": flat, "mean": flat / period, "growth": np.convolve(flat, flat) / period}[how]
    used = ends >= len(weights) - 1
    return Aggregate(weights, period, ends[used], series.to_numpy(float)[rows[used]])


def _bridged(length: int, rows: Int[np.ndarray, " value"], values: Float[np.ndarray, " value"]) -> Series:
    spacing, drift = np.diff(rows), (values[-1] - values[0]) / (rows[-1] - rows[0])
    changes = drift + (np.diff(values) - drift * spacing) / np.sqrt(spacing)
    path = np.resize(changes, length).cumsum()
    path += np.interp(np.arange(length), rows, values - path[rows])
    path[rows] = values
    return path


def _fitted(y: Series, x: Float[np.ndarray, "row lag"], weights: Series) -> tuple[float, float]:
    """The first slope and the unbiased residual variance of a weighted regression with a constant."""
    roots, centre, sd = np.sqrt(weights), y.mean(), y.std() or 1.0
    x, y = roots[:, None] * np.column_stack([(x - centre) / sd, np.ones(len(y))]), roots * (y - centre) / sd
    slopes = np.linalg.lstsq(x, y)[0]
    return slopes[0], sd**2 * ((y - x @ slopes) ** 2).sum() / (len(y) - x.shape[1])


def _ar_variance(values: Series, lags: int, weights: Series) -> float | None:
    """From the dates that have their lags too, with as many lags as leave a quarter of the values; or None."""
    for order in range(lags, 0, -1):
        y, x, own = values[order:], lagged(values[:, None], order), weights[order:]
        used = ~np.isnan(y + x.sum(axis=1)) & (own > 0)
        if used.sum() >= max(order + 3, np.isfinite(values).sum() / 4) and (
            used.sum() >= 3 * order + 2 or not np.isnan(values).any()
        ):
            return _fitted(y[used], x[used], own[used])[1]
    return None


def _implied_variance(rows: Int[np.ndarray, " value"], values: Series, sums: Series, weights: Series) -> float | None:
    """The shock variance of the AR(1) whose ``sums``, at the usual spacing, follow one another as these values do."""
    spacing = np.bincount(np.diff(rows)).argmax()
    used = (np.diff(rows) == spacing) & (weights[rows[1:]] > 0)
    if used.sum() < 4:
        return None
    slope, variance = _fitted(values[1:][used], values[:-1][used, None], weights[rows[1:]][used])
    roots, both = np.linspace(0, 0.9999, 200)[:, None], np.correlate(sums, sums, "full")
    apart = np.arange(len(both)) - len(sums) + 1
    same, next_ = (roots ** np.abs(apart + shift) @ both / (1 - roots[:, 0] ** 2) for shift in (0, spacing))
    return float(variance / np.interp(slope, next_ / same, same - next_**2 / same))
