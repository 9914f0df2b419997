"""Data simulated from a fit over its own sample, and their statistics beside the data's."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.errors import SpecificationError, check_choice, check_number, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.summary import DEFAULT_PROB
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.outputs.forecasting.forecasts import draw_seeds
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.laws import new_scales
from macrosvar.structure.origin import Origin
from macrosvar.structure.systems import History, Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Paths = Float[np.ndarray, "*draw date"]
Statistic = Callable[[Paths], Float[np.ndarray, "*draw"]]
Statistics = str | Sequence[str] | Mapping[str, Statistic] | None

_MOST_ROWS = 8  # of a figure


def _moment(paths: Paths, power: int) -> np.ndarray:
    centred = paths - np.nanmean(paths, axis=-1, keepdims=True)
    return np.asarray(np.nanmean(centred**power, axis=-1))


def _autocorrelation(paths: Paths) -> np.ndarray:
    centred = paths - np.nanmean(paths, axis=-1, keepdims=True)
    return np.asarray(np.nansum(centred[..., 1:] * centred[..., :-1], axis=-1) / np.nansum(centred**2, axis=-1))


STATISTICS: dict[str, Statistic] = {
    "mean": lambda paths: np.nanmean(paths, axis=-1),
    "sd": lambda paths: _moment(paths, 2) ** 0.5,
    "autocorrelation": _autocorrelation,
    "sd of changes": lambda paths: _moment(np.diff(paths), 2) ** 0.5,
    "kurtosis of changes": lambda paths: _moment(np.diff(paths), 4) / _moment(np.diff(paths), 2) ** 2,
}


class Replications(Estimate):
    """An `Estimate` of replicated data, which can set their statistics beside those of the ``observed`` data.

    ``statistics`` are some of ``"mean"``, ``"sd"``, ``"autocorrelation"``, ``"sd of changes"`` and ``"kurtosis of
    changes"``; by default all. Or give a dict of functions that reduce the last axis, the dates, of an array. Dates
    that are missing in the data or have no weight are NaN on both sides.
    """

    def __init__(self, draws: xr.DataArray, observed: xr.DataArray, origin: Origin) -> None:
        super().__init__(draws, _origin=origin)
        self.observed = observed

    def statistics(self, statistics: Statistics = None, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """For each series and statistic: the ``data``'s, the replications' ``median``, ``lower`` and ``upper``, and
        ``p_value``, the share of replications at or above the data. Near 0 or 1, the model misses that feature.
        """
        tail, rows = (1 - check_number("prob", prob, 0, 1)) / 2, {}
        for key, (actual, values) in self._evaluated(statistics, self._names).items():
            rows[key] = (
                actual,
                *np.quantile(values, [0.5, tail, 1 - tail], method="inverted_cdf"),
                (values >= actual).mean(),
            )
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["data", "median", "lower", "upper", "p_value"])
        return table.set_axis(pd.MultiIndex.from_tuples(rows, names=["response", "statistic"]))

    def plot(self, statistics: Statistics = None, **options: Any) -> "Figure":  # type: ignore[override]
        """Histograms of the replicated statistics, with the data's marked. With ``kind``, as `Estimate.plot`.

        Of more than eight series it shows those that the model fits worst. It also takes ``title``.
        """
        from macrosvar.plots.replications import replication_plot

        if options.keys() - {"title"}:
            return super().plot(**options)
        found = self._evaluated(statistics, self._names)
        misfit = pd.Series({key: abs((values >= actual).mean() - 0.5) for key, (actual, values) in found.items()})
        shown = misfit.groupby(level=0, sort=False).mean().nlargest(_MOST_ROWS).index
        cut = f": the {_MOST_ROWS} series that fit worst" * (len(self._names) > _MOST_ROWS)
        title = options.get("title") or f"Statistics of {self.draws.sizes['draw']:,} replications with new shocks{cut}"
        return replication_plot({key: pair for key, pair in found.items() if key[0] in shown}, title)

    @property
    def _names(self) -> list[str]:
        return list(self.draws.get_index("response"))

    def _evaluated(self, statistics: Statistics, names: list[str]) -> dict[tuple[str, str], tuple[float, np.ndarray]]:
        if not isinstance(statistics, Mapping):
            chosen = list(
                STATISTICS if statistics is None else [statistics] if isinstance(statistics, str) else statistics
            )
            for name in chosen:
                check_choice("statistic", name, STATISTICS)
            statistics = {name: STATISTICS[name] for name in chosen}
        if not statistics:
            raise SpecificationError("Name at least one statistic.")
        found, compared = {}, np.isfinite(np.diff(self.observed.to_numpy(), axis=0)).any(axis=0)
        if not compared.all():
            why = f"{listing(np.array(names)[~compared].tolist())} is never observed at two dates in a row"
            if not compared.any():
                raise SpecificationError(f"{why}, so it has no statistics to compare.")
            warn(f"{why}, so its statistics are left out.")
        for i, series in itertools.compress(enumerate(names), np.ravel(compared)):
            actual = self.observed.to_numpy()[:, i]
            paths = np.where(np.isnan(actual), np.nan, self.draws.to_numpy()[:, :, i])
            for name, function in statistics.items():
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.asarray(function(paths), float)
                if values.shape != paths.shape[:1]:
                    raise SpecificationError(f"The statistic {name!r} must reduce the last axis, as with axis=-1.")
                # A path that has exploded beyond the largest number counts as above the data.
                found[series, name] = float(function(actual[None])[0]), np.where(np.isnan(values), np.inf, values)
        return found


def replicate(
    systems: Systems, source: Int[np.ndarray, " draw"], responses: Selection | None, seed: int
) -> Replications:
    """See `Fit.replicate`."""
    structure = systems.structure
    rows, weights = structure.variables.positions(responses), structure.date_weights
    values = systems.at("history").map(_path, source, (draw_seeds(seed, len(source)),), (weights, np.array(rows)))
    labels: Labels = structure.variables.take(rows)
    coords = {"date": structure.dates.rename("date"), **labels.coords("response")}
    actual = np.where(weights[:, None] > 0, structure.observations.to_numpy(float)[structure.lags :, rows], np.nan)
    draws = xr.DataArray(values, coords, ("draw", "date", "response"), "replicated data")
    return Replications(draws, xr.DataArray(actual, coords, ("date", "response")), systems.origin.drawn(source))


def _path(
    history: History, seed: UInt32[Array, "2"], weights: Float[Array, " date"], rows: Int[Array, " response"]
) -> Float[Array, "date response"]:
    last, order = history.system(-1), history.order
    noise = random.normal(typed(seed), (len(weights), last.factor.shape[1]))
    noise *= new_scales(history, typed(seed))[:, None]
    solve = None if history.form.drifts() else last.solver()

    def step(past: Float[Array, " lag*variable"], date: Int[Array, ""]) -> tuple[Array, Array]:
        system = history.system(date) if solve is None else last
        shocks = system.factor @ noise[date] * lax.rsqrt(weights[date])
        drawn = (solve or system.solver())(
            system.stacked_lags @ past + system.exogenous @ history.exogenous[date] + shocks
        )
        current = jnp.where(weights[date] > 0, drawn, history.observations[order + date])
        return jnp.concatenate([current, past[: -len(current)]]), current[rows]

    return lax.scan(step, history.observations[:order][::-1].ravel(), jnp.arange(len(weights)))[1]
