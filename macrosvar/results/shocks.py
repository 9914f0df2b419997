"""Identified shocks and what follows from them."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.analysis import responses as analysis
from macrosvar.analysis.decomposition import normalized_shares
from macrosvar.errors import SpecificationError, check_count, counted, listing
from macrosvar.results import decomposition, exchange, forecasting
from macrosvar.results.directions import Directions
from macrosvar.results.display import ShownAsText
from macrosvar.results.estimate import Estimate
from macrosvar.results.forecasting import Paths, Softness
from macrosvar.results.reduction import tabulate
from macrosvar.results.selection import cumulated, kept_horizons
from macrosvar.structure.labels import Label, Labels, Selection

Piece = Callable[[int, slice], np.ndarray]

_NO_IMPACT = 1e-9  # an impact this small beside the sd of the variable's error is a restricted zero


class Shocks(Directions, ShownAsText):
    """Structural shocks, from `Fit.identify`.

    Attributes
    ----------
    fit
        The fit that they were identified on.
    """

    @property
    def names(self) -> list[Label]:
        """The shocks' labels."""
        return list(self._own)

    @property
    def diagnostics(self) -> pd.Series | pd.DataFrame:
        """How well the identified draws stand for their posterior; a row for each date if there are several.

        ``acceptance_rate`` is the share of candidates that met the restrictions, once each shock was given
        the sign that meets its first one. ``effective_sample_size`` is that of the importance weights before
        resampling; it does not count the chains' autocorrelation or draws that share a reduced form.
        ``distinct_draws`` is the number of distinct reduced-form draws among those returned. Some schemes add
        entries of their own, such as an instrument's ``first_stage_f``.
        """
        if self._by_date:
            return pd.DataFrame(self._reports, self._dates.rename("date"))
        return pd.Series(self._reports[0], dtype=object)

    def irf(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Any = None,
        horizons: int | Iterable[int] | None = None,
        size: float | Mapping[Label, float] | Literal["unit"] | None = None,
        cumulative: bool | Selection = False,
    ) -> Estimate:
        """Impulse responses, with dimensions ``draw, horizon, response, shock`` (and ``date``).

        Parameters
        ----------
        horizon
            The last horizon. The impact is horizon 0.
        responses, shocks
            Compute only these: labels, countries, or ``{"series": "y"}``.
        dates
            Only these of the dates at which the shocks were identified.
        horizons
            Keep only these horizons, in place of 0 to ``horizon``.
        size
            By default a shock is one sd. A number is its impact on its own variable, and
            ``{variable: number}`` its impact on that variable. Each draw is scaled separately. In a model
            that is structural as sampled, ``"unit"`` adds one to the shock's own equation.
        cumulative
            Sum over horizons, for all responses or for those listed, such as growth rates.
        """
        variables, kept, columns = self._variables, kept_horizons(horizon, horizons), self._columns(shocks)
        rows = variables.positions(responses)
        shared = int(kept[-1]), kept, np.array(rows), cumulated(variables, rows, cumulative)
        anchors, amount = self._anchors(size, columns)

        def piece(date: int, part: slice) -> np.ndarray:
            own, weights = columns[part], None if anchors is None else anchors[part]
            floats = 3 * (kept[-1] + 1) * len(variables) * len(own)
            paths, impact, error_sd = self._map(analysis.impulse_responses, date, own, (*shared, weights), floats)
            if amount is None:
                return np.asarray(paths)
            for j, moved in enumerate((np.abs(impact) > _NO_IMPACT * error_sd).any(axis=0)):
                if not moved and weights is not None:
                    anchor = listing(variables.take(np.flatnonzero(weights[j])).names)
                    raise SpecificationError(
                        f"Shock {self._shocks.names[own[j]]!r} has no impact on {anchor}, so that cannot set its size. "
                        "Name another variable in size=, or other shocks in shocks=."
                    )
            return np.asarray(np.multiply(paths, (amount / impact)[:, None, None], out=paths))

        return self._paths("impulse response", dates, kept, rows, self._shocks.take(columns), piece, divisible=True)

    def fevd(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Any = None,
        horizons: int | Iterable[int] | None = None,
        normalize: bool = False,
    ) -> Estimate:
        """Shares, from 0 to 1, of the forecast-error variance through each horizon; arguments as in `irf`.

        Shares are of the system's whole variance. What orthogonal shocks leave over is the shock
        ``"unidentified"``, or ``"other"`` if ``shocks`` leaves some out. Generalised shares need not sum to one;
        ``normalize`` divides them by their sum over all the identified shocks, whichever of them ``shocks`` keeps.
        """
        variables, kept, columns = self._variables, kept_horizons(horizon, horizons), self._columns(shocks)
        rows, innovations = variables.positions(responses), self._directions.shape[2]
        rest = self._orthogonal and len(columns) < innovations
        shared, floats = (int(kept[-1]), kept, np.array(rows)), 3 * (kept[-1] + 1) * len(variables) * innovations

        def piece(date: int, part: slice) -> np.ndarray:
            if normalize and not self._orthogonal:
                return self._map(normalized_shares, date, self._columns(None), (*shared, np.array(columns)), floats)
            return self._map(analysis.variance_shares, date, columns, (*shared, rest), floats)

        labels = Labels([*self._shocks.take(columns), *[self._rest(columns)] * rest], "shock")
        return self._paths("variance share", dates, kept, rows, labels, piece, divisible=False)

    def historical_decomposition(
        self,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Any = None,
        by: Literal["country", "series"] | Mapping[str, Selection] | None = None,
    ) -> Estimate:
        """The data as a sum over ``shock``, with dimensions ``draw, date, response, shock``.

        After the shocks come what they leave over, named as in `fevd`, ``"initial conditions"``, and the constant, the
        trend and each exogenous series. In a model that drifts, each date has its own coefficients and volatilities.

        Parameters
        ----------
        responses, shocks, dates
            Keep only these.
        by
            Add up the shocks of each ``"country"``, of each ``"series"``, or of named groups, as in
            ``{"foreign": ["US", "CN"]}``. A shock with a plain name belongs where its own variable does.
        """
        return decomposition.historical_decomposition(self, responses, shocks, dates, by)

    def forecast(
        self,
        horizon: int = 8,
        *,
        conditions: Paths,
        shocks: Selection | None = None,
        sd: Softness = 0.0,
        exogenous: Paths | None = None,
        responses: Selection | None = None,
        seed: int = 0,
    ) -> Estimate:
        """A scenario: `Fit.forecast` in which only ``shocks``, by default all identified ones, meet the conditions.

        Every other shock keeps its usual distribution. Shocks identified at several dates are taken at the last.
        """
        columns = self._columns(shocks)
        self._require_orthogonal(columns, "A scenario")
        if conditions is None:
            raise SpecificationError("A scenario needs conditions. For a forecast without any, use fit.forecast().")
        drivers = self._source[-1], self._taken(-1, columns)
        return forecasting.forecast(self.fit._systems, *drivers, horizon, responses, conditions, sd, exogenous, seed)

    def series(self, shocks: Selection | None = None) -> Estimate:
        """The shocks' values over the sample, in sds, with dimensions ``draw, date, shock``.

        Shocks identified at a list or a span of dates have values at those dates. Those identified at a lone date, or
        on average, keep that rotation over the whole sample. A date with ``downweight`` shows its shocks at full
        size, in the sds of an ordinary date, so that they add up to the data as in `historical_decomposition`.
        """
        columns, systems = self._columns(shocks), self.fit._systems.at("history")
        if self._spans_sample:
            directions = self._taken(slice(None), columns).swapaxes(0, 1)
            values = systems.map(analysis.shock_series, self._source[0], (directions,))
        else:
            dated = [
                systems.map(analysis.shock_series, source, (self._taken(i, columns)[:, None],), (np.array([when]),))
                for i, (when, source) in enumerate(zip(self._whens, self._source, strict=True))
            ]
            values = np.concatenate(dated, axis=1)
        coords = {
            "date": self._dates if self._by_date else systems.structure.dates,
            **self._shocks.take(columns).coords("shock"),
        }
        return Estimate(xr.DataArray(values, coords, ("draw", "date", "shock"), "shock series"))

    def equation(self, shock: Label, variable: Label | None = None, *, dates: Any = None) -> Estimate:
        """The ψ of ``variable_t = Σ_j ψ_j y_jt + lags + σ shock_t``, such as a policy rule, by ``regressor``.

        ``variable`` is by default the shock's own: that of its `Equation`, or the first with a signed impact.
        """
        column = self._shocks.position(shock)
        left = self._own_position(column, "variable=") if variable is None else self._variables.position(variable)
        others = [i for i in range(len(self._variables)) if i != left]
        scales = self.fit._systems.structure.observations.std().to_numpy()

        def piece(date: int, part: slice) -> np.ndarray:
            coefficients = self._map(analysis.equation_coefficients, date, [column], (), 0)
            sizes = np.abs(coefficients[..., 0]) * scales
            if (sizes[:, left] <= _NO_IMPACT * sizes.max(axis=1)).all():
                raise SpecificationError(
                    f"{self._variables.names[left]!r} is not in the equation of shock {shock!r}. Name another variable."
                )
            return np.asarray(0.0 - coefficients[:, others, 0] / coefficients[:, [left], 0])

        name = f"coefficients of the {self._variables.names[left]} equation"
        coords = self._variables.take(others).coords("regressor")
        return self._estimate(name, dates, {"regressor": len(others)}, coords, piece)

    def nominal_exchange_rate(
        self,
        horizon: int = 20,
        *,
        real_exchange_rate: Label,
        inflation: Label,
        foreign_inflation: Label,
        inflation_units: Literal["annualized", "per_period"],
        periods_per_year: int | None = None,
        **options: Any,
    ) -> Estimate:
        """The response of the nominal exchange rate ``s = e + p - p*``, in percent; up is a depreciation.

        Parameters
        ----------
        real_exchange_rate
            ``e``, as 100 times a logarithm, up for a real depreciation of the home currency.
        inflation, foreign_inflation
            One-period inflation rates, in percent.
        inflation_units
            Whether those are ``"annualized"`` or ``"per_period"``.
        periods_per_year
            By default from the data's frequency.
        **options
            ``shocks``, ``dates`` and ``size``, as in `irf`.
        """
        names = [real_exchange_rate, inflation, foreign_inflation]
        periods = exchange.periods_per_year(self.fit._systems.structure.dates, periods_per_year)
        return exchange.nominal_rate(self._traced(horizon, names, options), inflation_units, periods)

    def excess_returns(
        self,
        horizon: int = 20,
        *,
        rate: Label,
        foreign_rate: Label,
        real_exchange_rate: Label,
        inflation: Label,
        foreign_inflation: Label,
        inflation_units: Literal["annualized", "per_period"],
        currency: Literal["domestic", "foreign"] = "domestic",
        periods_per_year: int | None = None,
        **options: Any,
    ) -> Estimate:
        """Deviations from uncovered interest parity, in percent a year; zero at all horizons if it holds.

        With ``m`` periods a year, holding the ``"domestic"`` currency earns ``r_h - r*_h - m (s_{h+1} - s_h)``
        (Groshenny and Javed 2025, equation 19), and the ``"foreign"`` one the opposite (their equation 18).
        The rates are in percent a year. The other arguments are those of `nominal_exchange_rate`.
        """
        names = [rate, foreign_rate, real_exchange_rate, inflation, foreign_inflation]
        periods = exchange.periods_per_year(self.fit._systems.structure.dates, periods_per_year)
        paths = self._traced(check_count("horizon", horizon, 0) + 1, names, options)
        return exchange.excess_returns(paths, inflation_units, periods, currency)

    def spillover_panel(
        self, horizon: int = 8, *, size: float = 1.0, statistic: Literal["median", "mean"] = "median"
    ) -> pd.DataFrame:
        """`Estimate.spillover_panel` of the responses summed through ``horizon``, for one shock at several dates.

        It is the left side of the second stage of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber. ``size`` is as
        in `irf`.
        """
        if len(self.names) > 1:
            raise SpecificationError("Identify one shock only, as with Cholesky(block=..., shocks=[...]).")
        return self.irf(horizons=horizon, size=size, cumulative=True).spillover_panel(horizon, statistic=statistic)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shocks and their fit as a NetCDF file that `load` opens."""
        from macrosvar.results.storage import save

        save(self, path)

    def _traced(self, horizon: int, names: Sequence[Label], options: Mapping[str, Any]) -> list[xr.DataArray]:
        """The responses of some distinct variables, one array each."""
        if extra := set(options) - {"shocks", "dates", "size"}:
            raise SpecificationError(f"{listing(sorted(extra))} is not an argument here; shocks, dates and size are.")
        chosen = self._variables.take(self._variables.position(name) for name in names)
        paths = self.irf(horizon, responses=list(chosen), **options).draws
        return [paths.isel(response=i, drop=True) for i in range(len(names))]

    def _paths(
        self, name: str, dates: Any, kept: np.ndarray, rows: list[int], shocks: Labels, piece: Piece, divisible: bool
    ) -> Estimate:
        coords = {"horizon": kept, **self._variables.take(rows).coords("response"), **shocks.coords("shock")}
        shape = {"horizon": len(kept), "response": len(rows), "shock": len(shocks)}
        return self._estimate(name, dates, shape, coords, piece, divisible)

    def _estimate(
        self,
        name: str,
        dates: Any,
        shape: dict[str, int],
        coords: Mapping[str, Any],
        piece: Piece,
        divisible: bool = False,
    ) -> Estimate:
        chosen = self._chosen_dates(dates)
        return tabulate(
            name,
            {"draw": self._source.shape[1], **shape},
            coords,
            self._dates[chosen] if self._by_date else None,
            lambda i, part: piece(chosen[i], part),
            divisible=divisible,
            remedy="Ask for less with responses=, shocks=, horizons= or dates=, or identify fewer draws.",
        )

    def __repr__(self) -> str:
        lines = [f"Shocks {listing(self._shocks.names)} of {self.fit._title}", f"{self._source.shape[1]:,} draws"]
        if self._by_date:
            lines[-1] += f" at {counted(len(self._whens), 'date')}"
        else:
            if self.fit._systems.structure.form.drifts():
                lines[-1] += " on the average system" if self._whens == ("average",) else f" at {self._dates[0]}"
            lines += [f"  {name}: {_figure(value)}" for name, value in self._reports[0].items()]
        return "\n".join(lines)


def _figure(value: Any) -> str:
    """Four significant digits, and large numbers in full."""
    if not isinstance(value, numbers.Real):
        return str(value)
    return f"{value:,.0f}" if float(value) >= 1000 else f"{value:.4g}"
