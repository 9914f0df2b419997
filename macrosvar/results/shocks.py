"""Identified shocks and what follows from them."""

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from macrosvar.analysis import responses as analysis
from macrosvar.errors import SpecificationError, check_count, check_number, listing
from macrosvar.identification.restrictions import parse_horizons
from macrosvar.identification.scheme import Own
from macrosvar.results import exchange
from macrosvar.results.estimate import Estimate
from macrosvar.results.selection import date_positions
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.systems import When

if TYPE_CHECKING:
    from macrosvar.results.fit import Fit

REMAINDER = "unidentified"
_NO_IMPACT = 1e-9  # an impact this small beside the sd of the variable's error is a restricted zero


@dataclass(frozen=True, eq=False, repr=False)
class Shocks:
    """Structural shocks, from `Fit.identify`.

    Attributes
    ----------
    fit
        The fit that they were identified on.
    """

    fit: "Fit"
    _own: Mapping[Label, Own]  # each shock, with its own variable
    _whens: tuple[When, ...]
    _by_date: bool  # whether results have a date dimension
    _source: Int[np.ndarray, "date draw"]
    _directions: Float[np.ndarray, "date draw innovation shock"]
    _orthogonal: bool
    _reports: tuple[Mapping[str, float], ...]
    _scheme: str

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
        ``distinct_draws`` is the number of distinct reduced-form draws among those returned.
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
        variables = self._variables
        kept, rows, columns = (_horizons(horizon, horizons), variables.positions(responses), self._columns(shocks))
        summed = (
            np.full(len(rows), cumulative)
            if isinstance(cumulative, bool)
            else np.isin(rows, variables.positions(cumulative))
        )
        anchors, amount = self._anchors(size, columns)
        shared = int(kept[-1]), kept, np.array(rows), summed, anchors

        def scaled(paths: np.ndarray, impact: np.ndarray, error_sd: np.ndarray) -> np.ndarray:
            if amount is None:
                return paths
            for j, moved in enumerate((np.abs(impact) > _NO_IMPACT * error_sd).any(axis=0)):
                if not moved and anchors is not None:
                    anchor = listing(variables.take(np.flatnonzero(anchors[j])).names)
                    raise SpecificationError(
                        f"Shock {self._shocks.names[columns[j]]!r} has no impact on {anchor}, so that "
                        "cannot set its size. Name another variable in size=, or other shocks in shocks=."
                    )
            return paths * (amount / impact)[:, None, None]

        floats = 3 * (kept[-1] + 1) * len(variables) * len(columns)
        values = self._compute(analysis.impulse_responses, columns, dates, shared, floats, lambda out: scaled(*out))
        return self._paths("impulse response", values, dates, kept, rows, self._shocks.take(columns))

    def fevd(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        dates: Any = None,
        horizons: int | Iterable[int] | None = None,
    ) -> Estimate:
        """Shares, from 0 to 1, of the forecast-error variance through each horizon; arguments as in `irf`.

        Shares are of the system's whole variance. What orthogonal shocks leave over is the shock
        ``"unidentified"``, or ``"other"`` if ``shocks`` leaves some out.
        """
        kept, rows, columns = (
            _horizons(horizon, horizons),
            self._variables.positions(responses),
            self._columns(shocks),
        )
        innovations = self._directions.shape[2]
        floats = 3 * (kept[-1] + 1) * len(self._variables) * innovations
        values = self._compute(analysis.variance_shares, columns, dates, (int(kept[-1]), kept, np.array(rows)), floats)
        labels = list(self._shocks.take(columns))
        if self._orthogonal and len(columns) < innovations:
            values = np.concatenate([values, np.maximum(1 - values.sum(axis=-1, keepdims=True), 0)], axis=-1)
            rest = REMAINDER if len(columns) == len(self._own) else "other"
            labels.append(rest if rest not in labels else "remainder")
        return self._paths("variance share", values, dates, kept, rows, Labels(labels, "shock"))

    def series(self, shocks: Selection | None = None) -> Estimate:
        """The shocks' values over the sample, in sds, with dimensions ``draw, date, shock``.

        Shocks identified at several dates have values at those dates.
        """
        columns, systems = self._columns(shocks), self.fit._systems.at("history")
        if (self._source == self._source[0]).all() and len(self._whens) in (1, len(systems.structure.dates)):
            directions = self._directions[..., columns].swapaxes(0, 1)
            values = systems.map(analysis.shock_series, self._source[0], (directions,))
            values = values[:, list(self._whens)] if self._by_date else values
        else:
            values = np.stack(
                [
                    systems.map(analysis.shock_series, source, (directions[:, None][..., columns],))[:, when]
                    for when, source, directions in zip(self._whens, self._source, self._directions, strict=True)
                ],
                axis=1,
            )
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

        def normalised(coefficients: np.ndarray) -> np.ndarray:
            sizes = np.abs(coefficients[..., 0]) * scales
            if (sizes[:, left] <= _NO_IMPACT * sizes.max(axis=1)).all():
                raise SpecificationError(
                    f"{self._variables.names[left]!r} is not in the equation of shock {shock!r}. Name another variable."
                )
            return 0.0 - coefficients[:, others, 0] / coefficients[:, [left], 0]

        values = self._compute(analysis.equation_coefficients, [column], dates, (), 0, normalised)
        name = f"coefficients of the {self._variables.names[left]} equation"
        return self._estimate(name, values, dates, self._variables.take(others).coords("regressor"), ("regressor",))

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

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shocks and their fit as a NetCDF file that `load` opens."""
        from macrosvar.results.storage import save

        save(self, path)

    @property
    def _variables(self) -> Labels:
        return self.fit._systems.structure.variables

    @property
    def _shocks(self) -> Labels:
        return Labels(self._own, "shock")

    @property
    def _dates(self) -> pd.Index:
        return self.fit._systems.structure.dates[list(self._whens)]

    def _columns(self, shocks: Selection | None) -> list[int]:
        return self._shocks.positions(shocks)

    def _own_position(self, column: int, remedy: str) -> int:
        shock, variable = list(self._own.items())[column]
        if variable is None or isinstance(variable, Mapping):
            raise SpecificationError(f"Shock {shock!r} has no variable of its own, so name one with {remedy}.")
        return self._variables.position(variable)

    def _anchors(
        self, size: Any, columns: list[int]
    ) -> tuple[Float[np.ndarray, "shock variable"] | None, float | None]:
        """The weights of the variables on which each shock's size is set, and that size."""
        variables, owns = self._variables, list(self._own.values())
        anchors = np.zeros((len(columns), len(variables)))
        if size is None:
            return anchors, None
        if isinstance(size, str) and size == "unit":
            if self._scheme != "as sampled":
                raise SpecificationError('size="unit" is for the shocks of identify() with no scheme. Give a number.')
            return None, 1.0
        if not isinstance(size, Mapping):
            for row, j in zip(anchors, columns, strict=True):
                if isinstance(own := owns[j], Mapping):
                    row[[variables.position(name) for name in own]] = list(own.values())
                else:
                    row[self._own_position(j, "size={variable: impact}")] = 1
            return anchors, check_number("size", size)
        if len(size) != 1:
            raise SpecificationError(f"size names one variable and its impact, not {listing(size) or 'none'}.")
        ((variable, amount),) = size.items()
        anchors[:, variables.position(variable)] = 1
        return anchors, check_number("size", amount)

    def _traced(self, horizon: int, names: Sequence[Label], options: Mapping[str, Any]) -> list[xr.DataArray]:
        """The responses of some distinct variables, one array each."""
        if extra := set(options) - {"shocks", "dates", "size"}:
            raise SpecificationError(f"{listing(sorted(extra))} is not an argument here; shocks, dates and size are.")
        chosen = self._variables.take(self._variables.position(name) for name in names)
        paths = self.irf(horizon, responses=list(chosen), **options).draws
        return [paths.isel(response=i, drop=True) for i in range(len(names))]

    def _chosen_dates(self, dates: Any) -> list[int]:
        if dates is None or (isinstance(dates, str) and dates == "all"):
            return list(range(len(self._whens)))
        if not self._by_date:
            raise SpecificationError('dates= needs shocks identified at several dates, as with identify(date="all").')
        return [int(i) for i in np.atleast_1d(date_positions(self._dates, dates))]

    def _compute(
        self,
        function: Callable[..., Any],
        columns: list[int],
        dates: Any,
        shared: Sequence[Any],
        floats: int,
        finish: Callable[[Any], np.ndarray] = np.asarray,
    ) -> Float[np.ndarray, "draw date ..."]:
        """``finish(function(system, directions, *shared))`` for every draw, at each date."""
        parts = []
        for i in self._chosen_dates(dates):
            systems, directions = self.fit._systems.at(self._whens[i]), self._directions[i][..., columns]
            parts.append(finish(systems.map(function, self._source[i], (directions,), shared, floats=int(floats))))
        return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)

    def _paths(
        self, name: str, values: np.ndarray, dates: Any, horizons: np.ndarray, rows: list[int], shocks: Labels
    ) -> Estimate:
        coords = {"horizon": horizons, **self._variables.take(rows).coords("response"), **shocks.coords("shock")}
        return self._estimate(name, values, dates, coords, ("horizon", "response", "shock"))

    def _estimate(
        self, name: str, values: np.ndarray, dates: Any, coords: Mapping[str, Any], dims: tuple[str, ...]
    ) -> Estimate:
        if not self._by_date:
            return Estimate(xr.DataArray(values[:, 0], coords, ("draw", *dims), name))
        dated = {**coords, "date": self._dates[self._chosen_dates(dates)].rename("date")}
        return Estimate(xr.DataArray(np.moveaxis(values, 1, -1), dated, ("draw", *dims, "date"), name))

    def __repr__(self) -> str:
        lines = [f"Shocks {listing(self._shocks.names)} of {self.fit._title}", f"{self._source.shape[1]:,} draws"]
        if self._by_date:
            lines[-1] += f" at each of {len(self._whens)} dates"
        else:
            lines += [
                f"  {name}: {value:,.{0 if value >= 100 else 4}f}".removesuffix(".0000")
                for name, value in self._reports[0].items()
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _horizons(horizon: int, horizons: int | Iterable[int] | None) -> Int[np.ndarray, " kept"]:
    return np.arange(check_count("horizon", horizon, 0) + 1) if horizons is None else np.array(parse_horizons(horizons))
