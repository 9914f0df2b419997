"""`StochasticVolatility`: the changing variance of one series."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.data.calendars import following
from macrosvar.data.checks import as_table
from macrosvar.data.dates import parse_dates
from macrosvar.errors import DataError, DataWarning, SpecificationError, check_choice, check_count, warn
from macrosvar.estimates.estimate import Estimate, origin_of
from macrosvar.estimates.units import measured
from macrosvar.identification.scheme import evenly
from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.sites import Law, joint_sites
from macrosvar.kernels import random
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility, mixture_log_likelihood
from macrosvar.models.base import Model
from macrosvar.models.parts.priors import volatility_prior
from macrosvar.models.parts.sites import volatility_supports
from macrosvar.results.fit import Fit
from macrosvar.runtime.libraries import SamplingAlgorithm, numpyro
from macrosvar.runtime.memory import require_room

_FEWEST = 5


class VolatilityData(NamedTuple):
    y: Float[Array, "date 1"]  # zero where a value is left out
    prior: VolatilityPrior


class VolatilityFit(Fit, name="volatility"):
    """The fit of a `StochasticVolatility`."""

    def forecast(  # type: ignore[override]
        self,
        horizon: int = 8,
        *,
        quantity: Literal["series", "volatility", "log_variance"] = "series",
        cumulative: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> Estimate:
        """The predictive distribution of the next ``horizon`` dates, with dimensions ``draw, date``.

        Dates that follow no calendar, such as times of day, are numbered from 1.

        Parameters
        ----------
        quantity
            The series itself, its sd, or the log of its variance. One seed gives all three along the same paths.
        cumulative
            The sum of the series from the first date on, such as the return over the whole horizon.
        """
        check_choice("quantity", quantity, ("series", "volatility", "log_variance"))
        if cumulative and quantity != "series":
            raise SpecificationError(f"cumulative sums the series itself, not its {quantity}.")
        count, horizon = len(self._pooled("mu")), check_count("horizon", horizon)
        rows = evenly(count, count if draws is None else check_count("draws", draws))
        require_room(32 * len(rows) * horizon, "The forecast", "Ask for fewer draws.")
        mu, phi, sigma = (self._pooled(name)[rows] for name in ("mu", "phi", "sigma"))
        noise = np.random.default_rng(check_count("seed", seed, 0)).standard_normal((horizon, 2, len(rows)))
        paths, now = np.empty((len(rows), horizon)), self._pooled("log_variance")[rows, -1]
        for step in range(horizon):
            paths[:, step] = now = mu + phi * (now - mu) + sigma * noise[step, 0]
        values = paths if quantity == "log_variance" else np.exp(paths / 2)
        values = values * noise[:, 1].T if quantity == "series" else values

        known, dates = _calendar(self.posterior.get_index("date"), horizon)
        observed, recent = None, slice(-max(3 * horizon, 12), None)
        if quantity == "series" and not cumulative and known is not None and "series" in self.constant_data:
            observed = xr.DataArray(self.constant_data["series"].to_numpy()[recent], {"date": known[recent]}, "date")
        unit = {"series": "the series' own units", "volatility": "sd, in the series' own units"}.get(quantity)
        attrs = measured(unit or "log of the variance", ["series"] * bool(cumulative))
        name = "forecast" if quantity == "series" else f"forecast of the {quantity}"
        array = xr.DataArray(
            values.cumsum(axis=1) if cumulative else values, {"date": dates}, ("draw", "date"), name, attrs
        )
        return Estimate(array, _observed=observed, _origin=origin_of(self.estimate(array, rows)))


def _calendar(dates: pd.Index, horizon: int) -> tuple[pd.Index | None, pd.Index]:
    """The sample's dates as periods, if they are any, and the forecast's."""
    known = parse_dates(dates) if isinstance(dates, pd.DatetimeIndex) else dates
    if known.has_duplicates:
        return None, pd.RangeIndex(1, horizon + 1, name="date")
    return known.rename("date"), following(known, horizon)


class StochasticVolatility(Model):
    """``y_t ~ N(0, exp(h_t))`` with ``h_t = mu + phi (h_{t-1} - mu) + sigma η_t``, started from its stationary law.

    The fit holds ``mu``, ``phi``, ``sigma`` and, by date, ``log_variance`` (h) and ``volatility`` (the sd of y), and it
    can `VolatilityFit.forecast`.
    The sampler is Kastner and Frühwirth-Schnatter's (2014).

    Parameters
    ----------
    series
        Returns or residuals, with mean zero: it is not removed. Missing values are left out of the likelihood,
        and so are exact zeros, with a warning. The log-variance is still drawn at those dates.
    mu_mean, mu_sd
        The normal prior of ``mu``.
    phi_a, phi_b
        The beta prior of ``(phi + 1) / 2``.
    sigma_scale
        The scale of the half-normal prior of ``sigma``.
    """

    dims: Mapping[str, tuple[str, ...]] = {"log_variance": ("date",), "volatility": ("date",)}
    monitored = ("mu", "phi", "sigma")
    fit_class = VolatilityFit
    default_draws = 10_000
    default_warmup = 1000

    def __init__(
        self,
        series: pd.Series | pd.DataFrame | np.ndarray | Sequence[float],
        *,
        mu_mean: float = 0.0,
        mu_sd: float = 10.0,
        phi_a: float = 25.0,
        phi_b: float = 1.5,
        sigma_scale: float = 1.0,
    ) -> None:
        prior = volatility_prior(VolatilityPrior(mu_mean, mu_sd, phi_a, phi_b, sigma_scale))
        self.series = _one_series(series)
        y = self.series.fillna(0).to_numpy(float)
        if (count := np.count_nonzero(y)) < _FEWEST:
            raise DataError(f"The series has {count} values that are neither zero nor missing, and needs {_FEWEST}.")
        if zeros := int((self.series == 0).sum()):
            warn(
                f"{zeros} of {len(y)} values are exactly zero, which no variance explains. They count as missing.",
                DataWarning,
            )
        if abs(self.series.mean()) > self.series.std():
            warn("The series' mean exceeds its sd, but the model's is zero. Pass returns or residuals.", DataWarning)
        self.data = VolatilityData(y[:, None], prior)  # type: ignore[arg-type]
        self.coords = {"date": self.series.index.rename("date")}

    @staticmethod
    def density(data: VolatilityData) -> None:
        prior, dates = data.prior, len(data.y)
        position = joint_sites(
            "prior",
            _position(prior.start(jnp.zeros(1), dates)),
            volatility_supports()._asdict(),
            lambda values: prior.log_prob(_state(values)).sum(),
            lambda key: _position(prior.sample(key, dates, 1)),
        )
        h = _state(position).log_variance
        law = Law(
            "y",
            h.shape,
            density=lambda y: mixture_log_likelihood(y, h).sum(),
            draw=lambda key: jnp.exp(h / 2) * random.normal(key, h.shape),
        )
        numpyro.sample("y", law, obs=data.y)

    @staticmethod
    def initial(key: PRNGKeyArray, data: VolatilityData) -> Position:
        noise = random.normal(key, (len(data.y) + 1, 1))
        level = jnp.log((data.y**2).sum(0) / (data.y != 0).sum(0)) + noise[0]
        state = data.prior.start(level, len(data.y))
        return _position(state._replace(log_variance=state.log_variance + state.sigma * noise[1:]))

    @staticmethod
    def sweep(data: VolatilityData) -> SamplingAlgorithm:
        return gibbs(volatility=lambda key, position: _position(draw_volatility(key, _state(position), *data)))

    @staticmethod
    def record(key: PRNGKeyArray, position: Position, data: VolatilityData) -> Position:
        return position | {"volatility": jnp.exp(position["log_variance"] / 2)}

    def constant_data(self) -> xr.Dataset:
        return xr.Dataset({"series": ("date", self.series.to_numpy(float))}, self.coords)

    def __repr__(self) -> str:
        dates, note = self.series.index[[0, -1]].astype(str), ", simulated" * bool(self.series.attrs.get("simulated"))
        return f"StochasticVolatility({self.series.name!r}, {dates[0]} to {dates[-1]}{note})"


def _state(position: Position) -> Volatility:
    return Volatility(*(position[name][..., None] for name in Volatility._fields))


def _position(state: Volatility) -> Position:
    return {name: value[..., 0] for name, value in state._asdict().items()}


def _one_series(series: pd.Series | pd.DataFrame | np.ndarray | Sequence[float]) -> pd.Series:
    """The checked series. Trading days have no regular frequency, so dates with gaps only have to be in order."""
    if not isinstance(series, pd.Series | pd.DataFrame):
        if np.ndim(series) != 1:
            raise DataError(f"StochasticVolatility takes one series, not an array of shape {np.shape(series)}.")
        series = pd.Series(series)
    frame = series.to_frame("y" if series.name is None else series.name) if isinstance(series, pd.Series) else series
    dates = frame.index
    if dated := isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex):
        if dates.hasnans or dates.has_duplicates:
            raise DataError("The series has a missing or repeated date. Give one value for each date.")
        dates, frame = dates.sort_values(), frame.sort_index().reset_index(drop=True)
    table = as_table(frame, what="series", allow_missing=list(frame.columns), allow_constant=True)
    if table.shape[1] != 1:
        raise DataError(f"StochasticVolatility takes one series, not {table.shape[1]}. Choose a column.")
    checked = table.iloc[:, 0]
    return checked.set_axis(dates[checked.index]) if dated else checked
