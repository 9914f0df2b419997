"""Local projections (Jordà 2005), with or without an instrument (Stock and Watson 2018)."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.data.checks import as_table
from macrosvar.errors import ConvergenceWarning, DataError, SpecificationError, check_count, check_number, warn
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.identification.instruments import instrument_table
from macrosvar.models.parts.design import exogenous_terms, lagged
from macrosvar.outputs.requests import cumulated, names_of
from macrosvar.runtime.memory import require_room
from macrosvar.structure.labels import Label, Labels, Selection, display
from macrosvar.structure.origin import UNKNOWN

_SPARE_DATES = 10  # beyond one for each regressor
_WEAK = 10.0
_CORRELATED = 3.0  # the standard errors by which the shock's first autocorrelation counts as more than chance


def local_projections(
    data: pd.DataFrame,
    shock: pd.Series | Label,
    horizon: int = 20,
    lags: int = 4,
    *,
    instrument: pd.Series | None = None,
    size: float | Mapping[Label, float] | Literal["sd"] = 1.0,
    responses: Selection | None = None,
    cumulative: bool | Selection = False,
    shock_lags: int = 0,
    exogenous: pd.DataFrame | pd.Series | None = None,
    trend: bool = False,
    newey_west: int = 0,
    draws: int = 4000,
    seed: int = 0,
) -> Estimate:
    """Responses from a regression at each horizon, with the dimensions of `Shocks.irf`, so that they overlay it.

    Each response ``h`` dates ahead is regressed on the shock, a constant and ``lags`` lags of all the data.

    The result is no posterior. Its draws are from the normal approximation to the estimator's sampling distribution,
    jointly over horizons and responses: the median is the point estimate, ``sd`` is the standard error, and the bands
    are confidence intervals. The errors are White's (HC1), which is enough if the controls leave the shock
    unpredictable (Montiel Olea and Plagborg-Møller 2021). A warning says when they do not.

    Parameters
    ----------
    shock
        A series, matched by date, which may have gaps. Or a column of ``data``: the current values of the columns
        before it are then controls too, as in `Cholesky`, unless there is an ``instrument``.
    instrument
        A series that instruments the shock, by two-stage least squares.
    size
        By default the shock rises by one of its units. ``"sd"`` is one sd of what the controls leave of it, as a VAR's
        default. ``{variable: impact}`` makes the shock the instrument for that variable, as in `Proxy`.
    responses, cumulative
        As in `Shocks.irf`.
    shock_lags
        Lags of the shock series, or of the instrument, as further controls.
    exogenous, trend
        Further controls, at the shock's date.
    newey_west
        Take Newey and West's standard errors with this many lags.
    """
    table = as_table(data)
    variables, values = Labels(table.columns), table.to_numpy(float)
    rows, horizon, lags = (
        variables.positions(responses),
        check_count("horizon", horizon, 0),
        check_count("lags", lags, 0),
    )
    summed, count = cumulated(variables, rows, cumulative), check_count("draws", draws, 4)
    require_room(8 * count * (horizon + 1) * len(rows), "The local projections", "Ask for fewer draws or responses.")
    if len(table) <= max(lags, check_count("shock_lags", shock_lags, 0)) + horizon:
        raise DataError(f"{len(table)} dates are too few for {max(lags, shock_lags)} lags and horizon {horizon}.")

    controls = [_past(values, lags), np.full((len(table), 0), np.nan)]
    if isinstance(shock, pd.Series | pd.DataFrame):
        name, moved = _matched(shock, table.index)
    else:
        position = variables.position(shock)
        name, moved = variables.labels[position], values[:, position]
        controls[1] = values[:, : position if instrument is None else 0]
    if shock_lags and instrument is None and not isinstance(shock, pd.Series | pd.DataFrame):
        raise SpecificationError("The lags of a column of the data are among the controls already: raise lags instead.")
    source = moved if instrument is None else _matched(instrument, table.index)[1]
    terms = exogenous_terms(table.index[lags:], True, trend, exogenous).reindex(table.index).to_numpy(float)
    x = np.column_stack([*controls, _past(source[:, None], shock_lags), terms])
    amount, words = 1.0, "a shock of one sd"
    if isinstance(size, Mapping):
        if len(size) != 1:
            raise SpecificationError(f"size names one variable and its impact, not {dict(size)!r}.")
        ((variable, impact),) = size.items()
        moved, amount = values[:, variables.position(variable)], check_number("size", impact)
        words = f"an impact of {amount:g} on {variables.names[variables.position(variable)]!r}"
    elif size != "sd":
        amount = check_number('A size other than "sd"', size)
        words = f"an impact of {amount:g} on {display(name)!r}"
    elif instrument is not None:
        raise SpecificationError("An instrumented shock has no sd of its own. Give its size as a number.")

    usable = np.flatnonzero(np.isfinite(np.column_stack([x, moved, source])).all(axis=1))
    if (left := int((usable + horizon < len(table)).sum())) < x.shape[1] + 1 + _SPARE_DATES:
        raise DataError(
            f"At horizon {horizon} the shock and the data share {left} dates, too few for {x.shape[1] + 1} regressors. "
            "Use fewer lags or horizons, and check that the dates have the same frequency."
        )
    multipliers = _multipliers(
        count, len(table), check_count("newey_west", newey_west, 0), check_count("seed", seed, 0)
    )
    paths, totals = np.empty((count, horizon + 1, len(rows))), np.cumsum(values[:, rows], axis=0)
    for h in range(horizon + 1):
        at = usable[usable + h < len(table)]
        y = np.where(summed, totals[at + h] - totals[at] + values[at][:, rows], values[at + h][:, rows])
        rest, dof = _partialled(np.column_stack([source[at], moved[at], y]), x[at])
        z, u, y = rest[:, 0], rest[:, 1], rest[:, 2:]
        if not abs(z @ u) > 1e-12 * len(at) * source[at].std() * moved[at].std() > 0:
            raise DataError(
                f"Given the controls, the shock does not move, or has no impact, at the dates of horizon {h}."
            )
        if h == 0:
            _check(z, u, dof, moved is not source, bool(newey_west))
            amount = float(np.sqrt(z @ z / dof)) if size == "sd" else amount
        slopes, scores = z @ y / (z @ u), np.zeros((len(table), len(rows)))
        scores[at] = z[:, None] * (y - np.outer(u, slopes)) / (z @ u) * np.sqrt(len(at) / (dof - 1))
        paths[:, h] = amount * (slopes + _errors(scores, multipliers, newey_west))

    coords = {
        "horizon": np.arange(horizon + 1),
        **variables.take(rows).coords("response"),
        **Labels([name]).coords("shock"),
    }
    attrs = measured(f"{OWN_UNITS}, for {words}", names_of(variables, rows, summed))
    dims = "draw", "horizon", "response", "shock"
    return sourced(xr.DataArray(paths[..., None], coords, dims, "local projection", attrs), UNKNOWN)


def _matched(series: pd.Series | pd.DataFrame, dates: pd.Index) -> tuple[Label, Float[np.ndarray, " date"]]:
    table = instrument_table(
        series.rename("shock") if isinstance(series, pd.Series) and series.name is None else series
    )
    if table.shape[1] != 1:
        raise SpecificationError(f"A local projection takes one shock and one instrument, not {table.shape[1]}.")
    same = table.index.dtype == dates.dtype
    return str(table.columns[0]), table.iloc[:, 0].reindex(dates).to_numpy(float) if same else np.full(
        len(dates), np.nan
    )


def _past(values: Float[np.ndarray, "date series"], lags: int) -> Float[np.ndarray, "date lag*series"]:
    return lagged(np.pad(values, ((lags, 0), (0, 0)), constant_values=np.nan), lags) if lags else values[:, :0]


def _partialled(
    y: Float[np.ndarray, "date column"], x: Float[np.ndarray, "date control"]
) -> tuple[Float[np.ndarray, "date column"], int]:
    """What the controls leave, and its degrees of freedom."""
    lengths = np.linalg.norm(x, axis=0)
    x = x / np.where(lengths > 0, lengths, 1)
    coefficients, _, rank, _ = np.linalg.lstsq(x, y)
    return y - x @ coefficients, len(x) - int(rank)


def _check(
    z: Float[np.ndarray, " date"], u: Float[np.ndarray, " date"], dof: int, instrumented: bool, hac: bool
) -> None:
    """Warn of a weak first stage, and of a shock that its own past predicts."""
    rest = u - z * (z @ u) / (z @ z)
    explained, noise = (dof - 1) / len(z) * (z @ u) ** 2, np.sum((z * rest) ** 2)
    if instrumented and explained < _WEAK * noise:
        warn(
            f"The instrument is weak: its robust first-stage F is {explained / noise:.1f}, under {_WEAK:.0f}. The "
            "bands are too narrow.",
            ConvergenceWarning,
        )
    products = z[1:] * z[:-1]
    if not hac and abs(products.sum()) > _CORRELATED * np.linalg.norm(products):
        warn(
            f"Given the controls, the shock has an autocorrelation of {products.sum() / (z @ z):.2f}, so White's "
            "standard errors do not hold. Add shock_lags= or lags, or ask for newey_west=."
        )


def _multipliers(count: int, dates: int, lags: int, seed: int) -> Float[np.ndarray, "draw date+lag"]:
    """Normal weights of the dates, in opposite pairs, so that draws are centred exactly."""
    half = np.random.default_rng(seed).standard_normal((dates + lags, count // 2)).T
    return np.concatenate([half, -half, np.zeros((count % 2, dates + lags))])


def _errors(
    scores: Float[np.ndarray, "date response"], multipliers: Float[np.ndarray, "draw date+lag"], lags: int
) -> Float[np.ndarray, "draw response"]:
    """Draws of the estimation errors, with exactly their standard errors. Moving sums give Bartlett's weights."""
    sums = sum(np.pad(scores, ((lag, lags - lag), (0, 0))) for lag in range(lags + 1)) / np.sqrt(lags + 1)
    errors = multipliers @ sums
    spread = errors.std(axis=0, ddof=1)
    return np.asarray(errors * np.linalg.norm(sums, axis=0) / np.where(spread > 0, spread, 1))
