"""The outputs of a global VAR whose equations each have their own error."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.gvar.base import volatility_paths
from macrosvar.models.gvar.cointegration import classical
from macrosvar.models.gvar.cointegration.relations import Unit, persistence_profiles, unit_named, units_of
from macrosvar.models.gvar.units import Names
from macrosvar.outputs.requests import Dates
from macrosvar.results.fit import Fit
from macrosvar.results.stability import GlobalFit
from macrosvar.structure.labels import Selection


class GVARFit(GlobalFit, name="gvar"):
    """The fit of a `GVAR`."""

    def volatility(
        self, variables: Selection | None = None, *, relative: bool = False, reduced_form: bool = False
    ) -> Estimate:
        """The sd of each equation's own error, by ``date`` and ``response``; if ``relative``, over its mean.

        That is the part which the errors of the country's earlier series do not explain. With ``reduced_form`` it is
        the sd of the variable's whole one-step forecast error, given that date's coefficients.
        """
        if "log_variance" not in self.posterior:
            raise SpecificationError('This model has constant variances: see fit["variance"].')
        structure = self._systems.structure
        rows = structure.variables.positions(variables)
        if reduced_form:
            dates, shared = range(len(structure.dates)), (np.array(rows),)
            sds = np.stack([self._systems.at(date).map(_forecast_sds, shared=shared) for date in dates], axis=1)
            return volatility_paths(self, rows, sds, relative)
        variance = np.exp(self._pooled("log_variance")[..., rows].astype(float)) + structure.constants["floor"][rows]
        return volatility_paths(self, rows, np.sqrt(variance), relative)

    def relations(self, country: str, *, on: Selection | None = None) -> Estimate:
        """A country's cointegrating vectors β, by ``relation`` and ``level``, in the data's units.

        Only their space is identified. So each is named after one of the series ``on``, by default the country's first,
        and has a coefficient of one on that series and of zero on the others. Read medians, since the ratios have no
        mean. Very wide bands say that a series hardly enters the relations: choose another.
        """
        return self.estimate(unit_named(self._units(), country).labelled(self._pooled("coefficients"), on)[1])

    def loadings(self, country: str, *, on: Selection | None = None) -> Estimate:
        """α, by ``equation`` and ``relation``: how much of each of `relations` enters each series' next change."""
        return self.estimate(unit_named(self._units(), country).labelled(self._pooled("coefficients"), on)[0])

    def persistence_profiles(
        self,
        horizon: int = 40,
        *,
        countries: Names | None = None,
        on: Mapping[str, Selection] | None = None,
        date: Dates = None,
        draws: int | None = None,
    ) -> Estimate:
        """How fast each cointegrating relation returns after a shock to the whole system (Pesaran and Shin 1996).

        It is the variance of the relation's response to all errors, over that on impact, by ``horizon`` and
        ``response``. So it starts at one and, in a stable draw, goes to zero. If it lingers, lower the rank.

        Parameters
        ----------
        on
            By country, the series after which its `relations` are normalised and named.
        """
        return persistence_profiles(
            self._systems, self._units(), self._spread(draws), horizon, countries, on or {}, date
        )

    def weak_exogeneity(self, lags: int = 1, foreign_lags: int = 1) -> pd.DataFrame:
        """F tests that foreign variables do not adjust to a country's relations, as in Dees et al. (2007).

        The change in each foreign average and global series is regressed on the lagged relations of `at_mean`, and on
        ``lags`` of the country's own changes and ``foreign_lags`` of the foreign ones. A unit of rank 0 has no test.

        Returns
        -------
        pandas.DataFrame
            By ``unit`` and ``variable``: the ``f`` statistic, its ``df`` and ``residual_df``, and the ``p_value``.
        """
        units, mean = self._units(), self._pooled("coefficients").mean(axis=0)
        found = [unit.nearest(mean)[1] for unit in units]
        return classical.exogeneity_tests(self._systems.structure, units, found, lags, foreign_lags)

    def at_mean(self, *, draws: int | None = None) -> Fit:
        """As `Fit.at_mean`. With ``rank=``, each country's mean long-run matrix is brought back to its rank."""
        if "relations" not in self._systems.structure.constants:
            return super().at_mean(draws=draws)
        mean, held = self._pooled("coefficients")[self._spread(draws)].mean(axis=0), self.posterior["coefficients"]
        for unit in self._units():
            mean = unit.nearest(mean)[0]
        posterior = self.posterior.assign(coefficients=held.copy(data=np.broadcast_to(mean, held.shape)))
        return Fit.at_mean(replace(self, posterior=posterior, _continuation=None), draws=draws)

    def _units(self) -> list[Unit]:
        return units_of(self._systems.structure, list(self.posterior["regressor"].to_numpy()))


def _forecast_sds(system: LinearSystem, rows: Int[Array, " row"]) -> Float[Array, " row"]:
    return jnp.linalg.norm(system.solver()(system.factor)[rows], axis=1)
