"""From the user's tables and networks to one labelled sample."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.checks import balanced, dated, numeric
from macrosvar.data.dates import Date, between
from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights, as_weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, listing, warn

Outcome: TypeAlias = pd.DataFrame | pd.Series | Panel
Regressors: TypeAlias = pd.DataFrame | pd.Series | Panel | Mapping[str, pd.DataFrame | pd.Series] | None
Networks: TypeAlias = Mapping[str, Weights | pd.DataFrame] | Weights | pd.DataFrame


def labelled_sample(
    y: Outcome, x: Regressors, networks: Networks, lagged: bool, start: Date | None, end: Date | None
) -> xr.Dataset:
    """The arrays ``y``, ``x``, ``networks``, ``period`` and, if ``lagged``, ``previous``, matched by label.

    Date ``t`` uses ``networks[:, period[t]]``, so matrices are held once however many dates share them.
    """
    table = _outcome(y)
    units = table.columns
    table = table.loc[between(table.index, start, end)]
    table = balanced(table, "outcome y", (), 3 if lagged else 1)
    dates = table.index[1:] if lagged else table.index
    regressors = {
        name: _regressor(name, values, dates, units) for name, values in _by_name(x, units, len(table) == 1).items()
    }
    names, matrices, period = _networks(networks, dates, units)
    arrays: dict[str, Any] = {
        "y": (("date", "unit"), table.loc[dates].to_numpy()),
        "x": (("regressor", "date", "unit"), np.reshape(list(regressors.values()), (-1, len(dates), len(units)))),
        "networks": (("network", "matrix", "unit", "partner"), matrices),
        "period": ("date", period),
    }
    if lagged:
        arrays["previous"] = (("date", "unit"), table.to_numpy()[:-1])
    labels = {"unit": units, "partner": units, "regressor": regressors, "network": names}
    return xr.Dataset(arrays, {"date": dates.rename("date")} | {k: np.array(list(v), str) for k, v in labels.items()})


def is_simulated(y: Outcome) -> bool:
    """Whether the outcome is marked as simulated."""
    return y.simulated if isinstance(y, Panel) else bool(y.attrs.get("simulated"))


def _outcome(y: Outcome) -> pd.DataFrame:
    """Dates by units. A cross-section has the one date 0."""
    if isinstance(y, Panel):
        if len(y.series) > 1:
            raise SpecificationError(
                f"y must be one series, and this panel has {listing(y.series)}. Pass panel.by_country(name)."
            )
        y = y.by_country(y.series[0])
    elif isinstance(y, pd.Series):
        if isinstance(y.index, pd.PeriodIndex | pd.DatetimeIndex | pd.MultiIndex):
            raise DataError(
                "A Series y is one cross-section, with the units as its index. Give a panel as a DataFrame with a "
                "row for each date and a column for each unit."
            )
        y = pd.DataFrame([y.to_numpy()], columns=y.index)
    table = numeric(_with_text_columns(dated(y, "outcome y"), "y"), "outcome y")
    if table.shape[1] < 2:
        raise DataError(
            "y needs a column for each of at least two units. Give one cross-section as a Series, indexed by unit."
        )
    return table


def _with_text_columns(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(f"The columns of {what} have several levels. Give it one column for each unit.")
    labels = frame.columns.map(str)
    if labels.has_duplicates:
        raise DataError(f"{listing(labels[labels.duplicated()])} appears more than once in {what}. Keep one.")
    return frame.set_axis(labels, axis=1)


def _by_name(x: Regressors, units: pd.Index, cross_section: bool) -> dict[str, pd.DataFrame | pd.Series]:
    """Each regressor, as a Series (over dates or units) or as a frame of dates by units."""
    if x is None:
        return {}
    if isinstance(x, Panel):
        return {name: x.by_country(name) for name in x.series} | dict(x.global_series.items())  # type: ignore[arg-type]
    if isinstance(x, pd.Series):
        return {"x" if x.name is None else str(x.name): x}
    if isinstance(x, Mapping):
        return {str(name): values for name, values in x.items()}
    if not isinstance(x, pd.DataFrame):
        raise DataError(
            f"x must be a Series, a DataFrame, a Panel, a dict of them by name, or None, not {type(x).__name__}."
        )
    if isinstance(x.columns, pd.MultiIndex):
        return _by_name(Panel(x), units, cross_section)
    if units.isin(x.columns.map(str)).all():
        return {"x": x}
    by_unit = units.isin(x.index.map(str)).all() or (cross_section and len(x) > 1 and not _has_dates(x))
    frame = _with_text_columns(x if by_unit else dated(x, "regressors x"), "x")
    if not by_unit and 2 * units.isin(frame.columns).sum() > len(units):
        return {"x": frame}  # meant by unit, so the units that it lacks are reported
    return {str(name): column for name, column in frame.items()}


def _has_dates(values: pd.DataFrame | pd.Series) -> bool:
    return isinstance(values.index, pd.PeriodIndex | pd.DatetimeIndex)


def _regressor(name: str, values: pd.DataFrame | pd.Series, dates: pd.Index, units: pd.Index) -> np.ndarray:
    """One regressor as dates by units."""
    what = f"regressor {name!r}"
    undated = not isinstance(dates, pd.PeriodIndex)
    if isinstance(values, pd.Series) and not _has_dates(values):
        labels = values.index.map(str)
        # Numbered dates can look like numbered units; a Series as long as the sample is then taken for dates.
        over_dates = undated and len(dates) > 1 and dates.isin(values.index).all()
        if over_dates and set(labels) == set(units):
            raise DataError(
                f"The index of the {what} could be the dates or the units. Give it as a DataFrame of dates by units."
            )
        if not over_dates and (units.isin(labels).any() or (undated and len(dates) == 1)):
            values = pd.DataFrame([values.to_numpy()] * len(dates), dates, values.index)
    table = numeric(_with_text_columns(dated(values, what), f"the {what}"), what)
    if table.shape[1] > 1 or (isinstance(values, pd.DataFrame) and table.columns[0] in units):
        if len(absent := units.difference(table.columns, sort=False)):
            raise DataError(f"The {what} has no values for {listing(absent)}. Use the same unit labels as in y.")
        table = table[units]
    if table.index.has_duplicates:
        raise DataError(f"The date {table.index[table.index.duplicated()][0]} appears twice in the {what}. Keep one.")
    if undated == _has_dates(table) or (not undated and table.index.dtype != dates.dtype):
        raise DataError(
            f"The {what} is dated as {table.index[0]} and y as {dates[0]}. Give both the same kind of dates; "
            "transform.to_frequency changes the frequency."
        )
    table = table.reindex(dates)
    if (missing := table.isna().to_numpy()).any():
        row, column = np.argwhere(missing)[0]
        whose = f" for {table.columns[column]!r}" if table.shape[1] > 1 else ""
        raise DataError(
            f"The {what} has no value{whose} at {dates[row]}. Fill it in, or shorten the sample with start= and end=."
        )
    return np.broadcast_to(table.to_numpy(), (len(dates), len(units)))


def _networks(networks: Networks, dates: pd.Index, units: pd.Index) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, the distinct sets of matrices as (network, period, unit, partner), and each date's period."""
    named = {"network": networks} if isinstance(networks, Weights | pd.DataFrame) else networks
    if not isinstance(named, Mapping) or not named:
        raise SpecificationError('networks must map at least one name to its Weights, as in {"trade": weights}.')
    names, matched = [str(name) for name in named], []
    if len(set(names)) < len(names):
        raise SpecificationError(f"The networks need different names, not {listing(names)}.")
    for name, given in zip(names, named.values(), strict=True):
        try:
            matched.append(as_weights(given, f"The network {name!r}").for_dates(dates, list(units)))
        except DataError as error:
            raise DataError(f"Network {name!r}: {error}") from None
        linked = matched[-1].matrices.any(axis=2)
        if not linked.any():
            raise DataError(f"The network {name!r} has no link among the units of y. Leave it out.")
        if not linked.all():
            warn(
                f"{listing(units[~linked.all(axis=0)])} has no partner in the network {name!r}, in at least one "
                "year, and so receives nothing through it.",
                DataWarning,
            )
    combinations, period = np.unique([one.index for one in matched], axis=1, return_inverse=True)
    matrices = np.stack([one.matrices[used] for one, used in zip(matched, combinations, strict=True)])
    return names, matrices, period.ravel()
