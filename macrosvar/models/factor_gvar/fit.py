"""The outputs that only a `FactorGVAR` has."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.linalg import solve_triangular

from macrosvar.data.dates import Date
from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.selection import date_positions
from macrosvar.estimates.units import FRACTION
from macrosvar.identification.scheme import evenly
from macrosvar.kernels.system import LinearSystem, propagate, residuals
from macrosvar.models.factor_gvar.surprises import membership, surprise_effects, tail_log_ratio
from macrosvar.models.gvar.base import volatility_paths
from macrosvar.outputs.adequacy import dic_table
from macrosvar.results.fit import Fit, systems_of
from macrosvar.results.stability import GlobalFit
from macrosvar.runtime.precision import float64
from macrosvar.structure.labels import Selection
from macrosvar.structure.systems import History, Systems

_HORIZONS = (0, 2, 6, 12, 24)
_COVARIANCE_DRAWS = 1000  # that make up the posterior mean of each date's covariance


class FactorFit(GlobalFit, name="factor_gvar"):
    """The fit of a `FactorGVAR`. ``attrs["banks"]`` lists each central bank's surprises."""

    def covariance(self, date: Date = "average", variables: Selection | None = None) -> Estimate:
        """The errors' covariance in the series' own units, at one date or averaged over all."""
        labels = self._systems.structure.variables
        rows = labels.positions(variables)
        values = self._at(date).map(_covariance, shared=(np.array(rows),))
        coords = labels.take(rows).coords("equation") | labels.take(rows).coords("other_equation")
        draws = xr.DataArray(values, coords, ("draw", "equation", "other_equation"), "covariance")
        return self.estimate(draws, unit="the product of the two series' own units")

    def volatility(self, variables: Selection | None = None, *, relative: bool = False) -> Estimate:
        """The sd of each error, common part included, by ``date`` and ``response``; if ``relative``, over its mean."""
        structure, draws = self._systems.structure, self._systems.draws
        rows = structure.variables.positions(variables)
        values = np.exp(draws["factor_log_variance"]) @ (draws["loadings"][:, rows] ** 2).swapaxes(1, 2)
        first = draws["impacts"].shape[2] if "impacts" in draws else 0
        if first:
            effects = surprise_effects(draws["impacts"])[:, rows]
            values += np.exp(draws["log_variance"][:, :, :first].astype(float)) @ (effects**2).swapaxes(1, 2)
        for place, row in enumerate(rows):
            own = np.exp(draws["log_variance"][:, :, row].astype(float)) * (row >= first)
            values[..., place] = structure.constants["scales"][row] * np.sqrt(values[..., place] + own)
        return volatility_paths(self, rows, values, relative)

    def leakage(self, date: Date = "average") -> Estimate:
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
        draws = xr.DataArray(shares, {"response": names[sizes[0] :]}, ("draw", "response"), "leakage")
        return self.estimate(draws, unit=FRACTION)

    def log_likelihood(self) -> xr.DataArray:
        """`Fit.log_likelihood`, with the Student t density for surprises that enter directly.

        At a date with a missing surprise it is conditional on that date's Student t scales, as on the volatilities.
        """
        normal = super().log_likelihood()
        return normal + self.posterior["tail_log_ratio"].to_numpy() if "tail_log_ratio" in self.posterior else normal

    def dic(self) -> pd.Series:
        """`Fit.dic`, from the deviance that sampling recorded, which spares each draw's covariance at every date.

        The likelihood is that of `log_likelihood`: it has the factors integrated out and is in the series' own units.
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
        effects, impacts = np.eye(len(scales)), draws["impacts"].mean(axis=0) if "impacts" in draws else None
        own = np.stack(
            [np.exp(path.astype(float)).mean(axis=0) for path in draws["log_variance"][chosen].swapaxes(0, 1)]
        )
        if impacts is not None:
            first, banks = impacts.shape[1], membership(tuple(map(len, self.attrs["banks"].values())))
            effects[:, :first] = surprise_effects(impacts)
            alone = errors[:, :first] - errors[:, :first] @ impacts[:first].T
            law = np.exp(draws["mu"][:, :first]).mean(axis=0), own[:, :first], draws["degrees_of_freedom"].mean(axis=0)
            with float64():
                total -= 2 * np.asarray(tail_log_ratio(alone, *law, banks))[observed[:, :first].all(axis=1)].sum()
        for date, seen in enumerate(observed):
            scaled = loadings[seen] * np.exp(draws["factor_log_variance"][chosen, date] / 2).ravel()
            root = np.linalg.cholesky(scaled @ scaled.T / len(chosen) + effects[seen] * own[date] @ effects[seen].T)
            z = solve_triangular(root, errors[date, seen], lower=True)
            total += z @ z + np.log(2 * np.pi * (np.diagonal(root) * scales[seen]) ** 2).sum()
        return float(total)

    def _at(self, date: Date) -> Systems:
        if isinstance(date, str) and date == "average":
            return self._systems.at("average")
        if date == "all" if isinstance(date, str) else isinstance(date, Iterable | slice):
            raise SpecificationError(f'date is one date or "average" here, not {date!r}.')
        return self._systems.at(date_positions(self._systems.structure.dates, date))  # type: ignore[arg-type]


def surprise_responses(fit: Fit, surprises: int) -> Estimate:
    """The other series' responses to the surprises in their order, with the dates' mean covariance."""
    systems = systems_of(fit).at("average")
    names = systems.structure.variables.names
    coords = {"horizon": list(_HORIZONS), "response": names[surprises:], "shock": names[:surprises]}
    return fit.estimate(
        xr.DataArray(systems.map(_responses, shared=(surprises,)), coords, ("draw", *coords), "response")
    )


def _responses(system: LinearSystem, surprises: int) -> Float[Array, "horizon response surprise"]:
    covariance = system.factor[:surprises] @ system.factor.T
    impact = jnp.linalg.solve(jnp.linalg.cholesky(covariance[:, :surprises]), covariance).T
    return propagate(system, impact, _HORIZONS[-1])[np.array(_HORIZONS), surprises:]


def _covariance(system: LinearSystem, rows: Int[Array, " row"]) -> Float[Array, "row row"]:
    return system.factor[rows] @ system.factor[rows].T


def _errors(history: History) -> Float[Array, "date variable"]:
    rows = len(history.observations) - len(history.exogenous) + 1

    def at(date: Int[Array, ""]) -> Float[Array, " variable"]:
        window = lax.dynamic_slice_in_dim(history.observations, date, rows)
        return residuals(history.system(date), window, history.exogenous[date][None])[0]

    return lax.map(at, jnp.arange(len(history.exogenous)))
