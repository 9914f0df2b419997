"""The outputs of any VAR's fit that need no identified shocks."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.estimate import Estimate
from macrosvar.identification.scheme import Scheme, evenly
from macrosvar.identification.signs import SignRestrictions
from macrosvar.outputs import adequacy
from macrosvar.outputs.completed import completed
from macrosvar.outputs.connectedness import Connectedness, connectedness, identified_connectedness
from macrosvar.outputs.forecasting import forecasts
from macrosvar.outputs.forecasting.conditions import Paths, Softness
from macrosvar.outputs.forecasting.replication import Replications, replicate
from macrosvar.outputs.identifying import identify
from macrosvar.outputs.requests import Dates, at_dates, cumulated, kept_horizons
from macrosvar.outputs.responses import exogenous_responses
from macrosvar.outputs.robust import RobustBounds, robust_bounds
from macrosvar.outputs.stability import LIMIT, Stability, stability
from macrosvar.outputs.volatility import volatility
from macrosvar.structure.gaps import has_gaps
from macrosvar.structure.labels import Selection
from macrosvar.structure.systems import Systems


class SystemOutputs:
    """The methods that `Fit` has for a VAR. ``date`` is as in `Fit.identify`, and ``draws`` are spread evenly."""

    if TYPE_CHECKING:
        posterior: xr.Dataset
        attrs: Mapping[str, Any]

        @property
        def _systems(self) -> Systems: ...

    def forecast(
        self,
        horizon: int = 8,
        *,
        conditions: Paths | None = None,
        sd: Softness = 0.0,
        exogenous: Paths | None = None,
        responses: Selection | None = None,
        draws: int | None = None,
        seed: int = 0,
        cumulative: bool | Selection = False,
    ) -> Estimate:
        """The predictive distribution of the next ``horizon`` dates, with dimensions ``draw, date, response``.

        Volatilities and coefficients that drift go on drifting. The result plots as a fan chart.

        Parameters
        ----------
        conditions
            Paths that some variables follow: a table by date, or a dict by variable. A path is a list from the
            first date on, with None where it is free; values by date; or one value for all dates. A value is a
            number, or a ``(lower, upper)`` range with None for an open end. A longer period, as in
            ``{"2011": 2.0}``, sets the mean over its dates, those already observed included; a ``(first, last)`` pair
            of dates sets each of them. All shocks move to meet the conditions; see `Shocks.forecast` to choose which.
            An ``aggregated`` series' value for a period of its own is the mean, sum or growth that would be observed.
            The conditions do not update the parameters or the drifting volatilities. Values, but not ranges, do inform
            the future scales of t errors.
        sd
            Makes the conditions soft: values are drawn around the paths with this sd, a number or a dict by variable.
        exogenous
            The future values of the model's exogenous series, written as ``conditions`` are.
        cumulative
            Sum from the first date on, for all responses or for those listed: the change in a level since the end of
            the sample, for a series in differences. Conditions stay on the series as it is modelled.
        """
        asked = horizon, responses, conditions, sd, exogenous, seed, cumulative
        return forecasts.forecast(self._systems, self._spread(draws), None, *asked)

    def completed(
        self, responses: Selection | None = None, *, aggregated: bool = False, draws: int | None = None
    ) -> Estimate:
        """The data with each draw's values in their gaps, by ``draw, date, response``. The first lags are included.

        An observed value is the same in every draw. At a ragged end this is the nowcast.

        Parameters
        ----------
        aggregated
            Give an `SVAR`'s aggregated series as they are observed: at each date, the mean, sum or growth of the
            period that ends there. The first dates, which end no whole period, are then left out.
        """
        if self.attrs.get("method") == "prior" and has_gaps(self._systems.structure):
            raise SpecificationError("Missing values are data, and have no prior to draw. Use sample() or replicate().")
        return completed(self._systems, self._spread(draws), responses, aggregated)

    def connectedness(
        self,
        horizon: int = 10,
        *,
        by: Literal["country", "series"] | Mapping[str, Selection] | None = None,
        date: Dates = None,
        draws: int | None = None,
        scheme: Scheme | None = None,
        seed: int = 0,
    ) -> Connectedness:
        """Diebold and Yilmaz's (2012) spillovers, from the generalised variance shares through ``horizon``.

        The posterior mean of the total lies above the usual point estimate, which takes the shares at the estimated
        parameters, as ``at_mean().connectedness()`` does. Shares are sums of squares, so doubt about a link adds to
        them, most where it is weak.

        Parameters
        ----------
        by
            By default each variable stands alone. ``"country"`` and ``"series"`` group them, and so does a dict of
            regions, as in ``{"euro": ["DE", "FR"]}``; what that leaves out is the group ``"rest"``.
        scheme
            Take the shares of this scheme's shocks instead, one for each variable: `Cholesky` gives those of their
            2009 paper. See `Shocks.connectedness`.
        """
        if scheme is not None:
            return identified_connectedness(identify(self._systems, scheme, draws, seed, date, False), horizon, by)
        return connectedness(self._systems, self._spread(draws), horizon, by, date)

    def exogenous_responses(
        self,
        horizon: int = 20,
        *,
        shocks: Selection | None = None,
        responses: Selection | None = None,
        permanent: bool = False,
        cumulative: bool | Selection = False,
        date: Dates = None,
        draws: int | None = None,
    ) -> Estimate:
        """Responses to a rise of one unit in each exogenous series, with the dimensions of `Shocks.irf`.

        Parameters
        ----------
        shocks
            The exogenous series to raise; by default all but the constant and the trend.
        permanent
            Whether the series stays higher, rather than for one date.
        """
        return exogenous_responses(
            self._systems, self._spread(draws), horizon, shocks, responses, permanent, cumulative, date
        )

    def robust_bounds(
        self,
        scheme: SignRestrictions,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        shocks: Selection | None = None,
        horizons: int | Iterable[int] | slice | None = None,
        cumulative: bool | Selection = False,
        date: Dates = None,
        draws: int = 500,
        sweeps: int = 60,
        seed: int = 0,
    ) -> RobustBounds:
        """Responses to shocks of one sd under every prior on the rotation (Giacomini and Kitagawa 2021).

        Where these bounds hold zero and the bands of `Shocks.irf` do not, the sign comes from the uniform prior
        on rotations and not from the data. The other arguments are those of `Shocks.irf`.

        Parameters
        ----------
        draws
            The most reduced-form draws to use; each needs a search for every bound.
        sweeps
            The length of each of that search's ten stages. It approaches the bounds from inside.
        """
        variables, (systems, dates) = self._systems.structure.variables, at_dates(self._systems, date)
        if dates is not None:
            raise SpecificationError('Robust bounds are for one date, or for date="average".')
        rows = variables.positions(responses)
        source = self._spread(min(check_count("draws", draws), len(self._systems)))
        wanted = kept_horizons(horizon, horizons), rows, cumulated(variables, rows, cumulative), shocks
        return robust_bounds(systems[0], source, scheme, *wanted, check_count("sweeps", sweeps), seed)

    def stability(self, limit: float = LIMIT, *, date: Dates = None, draws: int | None = None) -> Stability:
        """The largest modulus of the companion roots, and the share of draws in which it reaches ``limit``.

        Parameters
        ----------
        limit
            Series in levels have roots near one, so the custom is 1.05. Over a long sample any root above 1 explodes.
        date
            If the roots drift: a date, a list, a slice, ``"all"`` (the default) or ``"average"``.
        draws
            Check this many evenly spaced draws. By default all, or 200 at each of several dates.
        """
        return stability(self._systems, self._roots_drift, limit, date, draws)

    def volatility(self, variables: Selection | None = None, *, relative: bool = False) -> Estimate:
        """The sd of each one-step forecast error, by ``date`` and ``response``; if ``relative``, over its mean.

        Under Student errors it is the sd given each date's drawn scale, which shows the outliers.
        """
        return volatility(self._systems, variables, relative)

    def log_likelihood(self) -> xr.DataArray:
        """``log p(y_t | earlier dates, draw)`` by ``chain, draw, date``, as ArviZ's ``loo`` takes it.

        It is the whole system's density, given the date's volatilities and coefficients, with latent shocks, the
        scale of t errors and the date's missing values integrated out. Dates of weight zero are left out.
        """
        return adequacy.log_likelihood(self._systems, self.posterior.sizes["chain"])

    def dic(self) -> pd.Series:
        """The deviance information criterion from `log_likelihood`; lower is better.

        The plug-in deviance is at the posterior means of each date's one-step forecast and its covariance, so it does
        not depend on how a model is parametrised.

        Returns
        -------
        pandas.Series
            ``dic``, ``mean_deviance``, ``effective_parameters``, and the Monte Carlo ``error`` of ``dic``.
        """
        return adequacy.dic(self._systems, self.log_likelihood())

    def residuals(self, responses: Selection | None = None) -> Estimate:
        """Each equation's error, less the part of any latent shocks, over its sd; by ``draw, date, response``."""
        return adequacy.residuals(self._systems, responses)

    def replicate(self, *, responses: Selection | None = None, draws: int | None = None, seed: int = 0) -> Replications:
        """Data simulated over the sample from its first lags, once for each draw; by ``draw, date, response``.

        Each date has the draw's own coefficients and volatilities, with new shocks from the errors' law. Dates of
        weight zero keep their observed values. The result plots its statistics against the data's.
        """
        return replicate(self._systems, self._spread(draws), responses, seed)

    def residual_checks(self, lags: int | None = None) -> pd.DataFrame:
        """Checks of the posterior mean of `residuals`, with a row for each equation.

        Parameters
        ----------
        lags
            Of the Ljung-Box test; by default 12 or twice the model's, but no more than a quarter of the dates.

        Returns
        -------
        pandas.DataFrame
            ``autocorrelation`` at one lag, ``ljung_box`` and its ``p_value``, which is on ``lags`` degrees of freedom
            and so errs on the high side. In a panel, ``cross_country`` is the mean correlation with the same series'
            residuals in the other countries, and ``cross_country_data`` that of the data's first differences.
        """
        return adequacy.residual_checks(self._systems, lags)

    @property
    def _roots_drift(self) -> bool:
        return bool(self.attrs.get("roots_drift", self._systems.structure.form.drifts()))

    def _spread(self, draws: int | None) -> Int[np.ndarray, " draw"]:
        return evenly(len(self._systems), len(self._systems) if draws is None else check_count("draws", draws))
