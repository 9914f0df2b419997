"""The outputs that only a `FactorGVAR` has."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.linalg import solve_triangular

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.selection import date_positions
from macrosvar.identification.scheme import evenly
from macrosvar.kernels.system import LinearSystem, residuals
from macrosvar.models.gvar.base import volatility_paths
from macrosvar.outputs.adequacy import dic_table
from macrosvar.results.stability import GlobalFit
from macrosvar.structure.labels import Selection
from macrosvar.structure.systems import History, Systems

_COVARIANCE_DRAWS = 1000  # that make up the posterior mean of each date's covariance


class FactorFit(GlobalFit, name="factor_gvar"):
    """The fit of a `FactorGVAR`. ``attrs["banks"]`` lists each central bank's surprises."""

    def covariance(self, date: Any = "average", variables: Selection | None = None) -> Estimate:
        """The errors' covariance ``L Σ_t L' + Ω_t`` in the series' own units, at one date or averaged over all."""
        labels = self._systems.structure.variables
        rows = labels.positions(variables)
        values = self._at(date).map(_covariance, shared=(np.array(rows),))
        coords = labels.take(rows).coords("equation") | labels.take(rows).coords("other_equation")
        return self.estimate(xr.DataArray(values, coords, ("draw", "equation", "other_equation"), "covariance"))

    def volatility(self, variables: Selection | None = None, *, relative: bool = False) -> Estimate:
        """The sd of each error, common part included, by ``date`` and ``response``; if ``relative``, over its mean."""
        structure, draws = self._systems.structure, self._systems.draws
        rows = structure.variables.positions(variables)
        values = np.exp(draws["factor_log_variance"]) @ (draws["loadings"][:, rows] ** 2).swapaxes(1, 2)
        for place, row in enumerate(rows):
            own = np.exp(draws["log_variance"][:, :, row].astype(float))
            values[..., place] = structure.constants["scales"][row] * np.sqrt(values[..., place] + own)
        return volatility_paths(self, rows, values, relative)

    def leakage(self, date: Any = "average") -> Estimate:
        """The share of each later bank's surprise variance that the shocks of the banks before it explain.

        Shocks made from the banks' blocks in turn leave an earlier bank's surprises unmoved by a later bank's
        shocks, but not the reverse. No rotation changes these shares. With ``exact_zeros=True`` they are zero.
        """
        sizes = [len(names) for names in self.attrs["banks"].values()]
        if len(sizes) < 2:
            raise SpecificationError("Leakage is between central banks. Give surprises= as a dict with two or more.")
        names = [name for own in self.attrs["banks"].values() for name in own]
        root = np.linalg.cholesky(self.covariance(date, names).draws.to_numpy()) ** 2
        bank = np.repeat(np.arange(len(sizes)), sizes)
        shares = ((root * (bank[:, None] > bank)).sum(-1) / root.sum(-1))[:, sizes[0] :]
        return self.estimate(xr.DataArray(shares, {"response": names[sizes[0] :]}, ("draw", "response"), "leakage"))

    def dic(self) -> pd.Series:
        """`Fit.dic`, from the deviance that sampling recorded, which spares each draw's covariance at every date.

        The likelihood has the factors integrated out and is in the series' own units.
        """
        return dic_table(self.posterior["deviance"].to_numpy(), self._plug_in_deviance())

    def _plug_in_deviance(self) -> float:
        structure, draws = self._systems.structure, self._systems.draws
        scales = structure.constants["scales"]
        sums = [part.sum(axis=0) for _, part in self._systems.at("history").batches(_errors)]
        errors = np.sum(sums, axis=0) / len(self._systems) / scales
        observed = structure.observations.notna().to_numpy()[-len(errors) :]
        chosen = evenly(len(self._systems), min(len(self._systems), _COVARIANCE_DRAWS))
        loadings, total = draws["loadings"][chosen].swapaxes(0, 1).reshape(len(scales), -1), 0.0
        for date, seen in enumerate(observed):
            scaled = loadings[seen] * np.exp(draws["factor_log_variance"][chosen, date] / 2).ravel()
            own = np.exp(draws["log_variance"][chosen, date].astype(float)).mean(axis=0)
            root = np.linalg.cholesky(scaled @ scaled.T / len(chosen) + np.diag(own[seen]))
            z = solve_triangular(root, errors[date, seen], lower=True)
            total += z @ z + np.log(2 * np.pi * (np.diagonal(root) * scales[seen]) ** 2).sum()
        return float(total)

    def _at(self, date: Any) -> Systems:
        if isinstance(date, str) and date == "average":
            return self._systems.at("average")
        if date == "all" if isinstance(date, str) else isinstance(date, Iterable | slice):
            raise SpecificationError(f'date is one date or "average" here, not {date!r}.')
        return self._systems.at(date_positions(self._systems.structure.dates, date))  # type: ignore[arg-type]


def _covariance(system: LinearSystem, rows: Int[Array, " row"]) -> Float[Array, "row row"]:
    return system.factor[rows] @ system.factor[rows].T


def _errors(history: History) -> Float[Array, "date variable"]:
    rows = len(history.observations) - len(history.exogenous) + 1

    def at(date: Int[Array, ""]) -> Float[Array, " variable"]:
        window = lax.dynamic_slice_in_dim(history.observations, date, rows)
        return residuals(history.system(date), window, history.exogenous[date][None])[0]

    return lax.map(at, jnp.arange(len(history.exogenous)))
