"""Identified shocks and what follows from them."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Generic, Literal, Protocol, Self, TypeVar

import pandas as pd

from macrosvar.errors import SpecificationError, check_count, counted, listing
from macrosvar.estimates.display import ShownAsText
from macrosvar.estimates.estimate import Estimate
from macrosvar.outputs import decomposition, exchange
from macrosvar.outputs.connectedness import Connectedness, identified_connectedness
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.forecasting.conditions import Paths, Softness
from macrosvar.outputs.forecasting.forecasts import scenario
from macrosvar.outputs.requests import Dates, kept_horizons
from macrosvar.outputs.responses import irf, median_target
from macrosvar.outputs.series import equation, series
from macrosvar.outputs.variance import fevd
from macrosvar.results.saving import Record, title, write
from macrosvar.structure.labels import Label, Selection


class _Source(Protocol):
    """What shocks need of their fit."""

    @property
    def attrs(self) -> Mapping[str, Any]: ...

    def _record(self) -> Record: ...


F = TypeVar("F", bound=_Source, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Shocks(ShownAsText, Generic[F]):
    """Structural shocks, from `Fit.identify`.

    Attributes
    ----------
    fit
        The fit that they were identified on.
    """

    fit: F
    _found: Directions

    @property
    def names(self) -> list[Label]:
        """The shocks' labels."""
        return list(self._found.own)

    @property
    def diagnostics(self) -> pd.Series | pd.DataFrame:
        """How well the identified draws stand for their posterior; a row for each date if there are several.

        ``acceptance_rate`` is the share of candidates that met the restrictions, once each shock was given
        the sign that meets its first one. ``effective_sample_size`` is that of the importance weights before
        resampling or, with chains for tight restrictions, what the spread of their independent populations shows. It
        does not count the posterior's own autocorrelation: see `Estimate.convergence`.
        ``distinct_draws`` is the number of distinct reduced-form draws among those returned. Some schemes add
        entries of their own, such as an instrument's ``first_stage_f``.
        """
        if self._found.by_date:
            return pd.DataFrame(self._found.reports, self._found.dates.rename("date"))
        return pd.Series(self._found.reports[0], dtype=object)

    def rename(self, mapping: Mapping[Label, Label]) -> Self:
        """The same shocks under other names, as in ``rename({"rate": "policy"})``. Each keeps its own variable."""
        return replace(self, _found=self._found.renamed(mapping))

    def flip(self, shocks: Selection | None = None) -> Self:
        """The same shocks with some reversed, by default all: an easing for a tightening.

        Their responses and values change sign, and decompositions do not. A bare ``size`` in `irf` keeps the flip.
        """
        return replace(self, _found=self._found.reversed(shocks))

    def median_target(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        horizons: int | Iterable[int] | slice | None = None,
        cumulative: bool | Selection = False,
    ) -> Self:
        """The one draw whose responses are closest to the pointwise medians (Fry and Pagan 2011).

        The medians mix many models, whereas this is one, with all its outputs. The distance is the sum of squared gaps,
        each over its posterior sd, of the `irf` that the arguments select. ``diagnostics["median_target"]`` is the
        draw's position. Dates that were identified on different reduced-form draws each get their own.
        """
        kept = kept_horizons(horizon, horizons)
        return replace(self, _found=median_target(self._found, kept, responses, shocks, cumulative))

    def irf(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Dates = None,
        horizons: int | Iterable[int] | slice | None = None,
        size: float | Mapping[Label, float] | Literal["unit"] | None = None,
        cumulative: bool | Selection = False,
        scale: Literal["draw", "median"] = "draw",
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
            Keep only these horizons, in place of 0 to ``horizon``. A slice includes both ends.
        size
            By default a shock is one sd. A number is its impact on its own variable, and
            ``{variable: number}`` its impact on that variable. In a model that is structural as sampled,
            ``"unit"`` adds one to the shock's own equation. Under sign restrictions the own variable is that of the
            shock's `Equation`, or the one that it raises on impact. If it only lowers some, the impact stays negative.
        cumulative
            Sum over horizons, for all responses or for those listed, such as growth rates.
        scale
            ``"draw"`` gives every draw exactly that impact, so one whose impact is near zero is blown up, with a
            warning. ``"median"`` multiplies all draws by one number, which gives the median impact that size.
        """
        return irf(self._found, kept_horizons(horizon, horizons), responses, shocks, dates, size, cumulative, scale)

    def fevd(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Dates = None,
        horizons: int | Iterable[int] | slice | None = None,
        normalize: bool = False,
        cumulative: bool | Selection = False,
    ) -> Estimate:
        """Shares, from 0 to 1, of the forecast-error variance through each horizon; arguments as in `irf`.

        Shares are of the system's whole variance. What orthogonal shocks leave over is the shock
        ``"unidentified"``, or ``"other"`` if ``shocks`` leaves some out. Generalised shares need not sum to one;
        ``normalize`` divides them by their sum over all the identified shocks, whichever of them ``shocks`` keeps.
        With ``cumulative`` the shares are those of the running sum: of the level, for a series in differences.
        """
        return fevd(self._found, kept_horizons(horizon, horizons), responses, shocks, dates, normalize, cumulative)

    def historical_decomposition(
        self,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Dates = None,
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
        return decomposition.historical_decomposition(self._found, responses, shocks, dates, by)

    def counterfactual(
        self, without: Selection, *, during: Dates = None, responses: Selection | None = None
    ) -> Estimate:
        """The data as they would have been without some shocks, by ``draw, date, response``. It plots over the data.

        Every other shock, the first lags and the exogenous series stay as they were, and so do the coefficients.

        Parameters
        ----------
        without
            The shocks that are set to zero.
        during
            Only at these dates, as in ``slice("2008Q3", "2009Q4")``; by default at all. The effects outlast them.
        """
        return decomposition.counterfactual(self._found, without, during, responses)

    def connectedness(
        self, horizon: int = 10, *, by: Literal["country", "series"] | Mapping[str, Selection] | None = None
    ) -> Connectedness:
        """`Fit.connectedness` from these shocks' variance shares. Each variable needs exactly one shock.

        A shock belongs to the variable that it is named after, or else to its own variable: see ``size`` in `irf`.
        """
        return identified_connectedness(self._found, horizon, by)

    def forecast(
        self,
        horizon: int = 8,
        *,
        conditions: Paths | None = None,
        shocks: Selection | None = None,
        sd: Softness = 0.0,
        exogenous: Paths | None = None,
        responses: Selection | None = None,
        seed: int = 0,
        cumulative: bool | Selection = False,
        shock_paths: Paths | None = None,
    ) -> Estimate:
        """A scenario: `Fit.forecast` in which only ``shocks``, by default all identified ones, meet the conditions.

        Every other shock keeps its usual distribution. Shocks identified at several dates are taken at the last.

        Parameters
        ----------
        shock_paths
            Values for the shocks themselves, in sds, written as ``conditions`` are: ``{"policy": [1, 1, 0]}``. At other
            dates the shock is drawn as usual. A shock that shares no name with a variable may be in ``conditions`` too.
        """
        return scenario(
            self._found, horizon, conditions, shocks, sd, exogenous, responses, seed, cumulative, shock_paths
        )

    def series(self, shocks: Selection | None = None) -> Estimate:
        """The shocks' values over the sample, in sds, with dimensions ``draw, date, shock``.

        Shocks identified at a list or a span of dates have values at those dates. Those identified at a lone date, or
        on average, keep that rotation over the whole sample. A date with ``downweight`` shows its shocks at full
        size, in the sds of an ordinary date, so that they add up to the data as in `historical_decomposition`.
        """
        return series(self._found, shocks)

    def equation(self, shock: Label, variable: Label | None = None, *, dates: Dates = None) -> Estimate:
        """The ψ of ``variable_t = Σ_j ψ_j y_jt + lags + σ shock_t``, such as a policy rule, by ``regressor``.

        ``variable`` is by default the shock's own: see ``size`` in `irf`.
        """
        return equation(self._found, shock, variable, dates)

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
            ``shocks``, ``dates``, ``size`` and ``scale``, as in `irf`.
        """
        names = [real_exchange_rate, inflation, foreign_inflation]
        periods = exchange.periods_per_year(self._found.systems.structure.dates, periods_per_year)
        return exchange.nominal_rate(exchange.traced(self._found, horizon, names, options), inflation_units, periods)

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
        periods = exchange.periods_per_year(self._found.systems.structure.dates, periods_per_year)
        paths = exchange.traced(self._found, check_count("horizon", horizon, 0) + 1, names, options)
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
        write(self.fit._record(), self._found, path)  # noqa: SLF001 - through `_Source`, so that it need not be public

    def __repr__(self) -> str:
        lines = [
            f"Shocks {listing(self._found.shocks.names)} of {title(self.fit.attrs)}",
            f"{self._found.source.shape[1]:,} draws",
        ]
        if self._found.by_date:
            lines[-1] += f" at {counted(len(self._found.whens), 'date')}"
        else:
            if self._found.systems.structure.form.drifts():
                lines[-1] += (
                    " on the average system" if self._found.whens == ("average",) else f" at {self._found.dates[0]}"
                )
            lines += [f"  {name}: {_figure(value)}" for name, value in self._found.reports[0].items()]
        return "\n".join(lines)


def directions_of(shocks: Shocks[F]) -> Directions:
    """What shocks hold."""
    return shocks._found  # noqa: SLF001 - the package's one way in, so that it need not be public


def _figure(value: object) -> str:
    """Four significant digits, and large numbers in full."""
    if not isinstance(value, numbers.Real):
        return str(value)
    return f"{value:,.0f}" if float(value) >= 1000 else f"{value:.4g}"
