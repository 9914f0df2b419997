"""Measures of fit: the pointwise likelihood, DIC and checks of the residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.convergence import r_hat_and_ess
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.summary import row_index
from macrosvar.estimates.units import measured
from macrosvar.identification.scheme import evenly
from macrosvar.kernels.regression import cholesky, log_det_triangular
from macrosvar.kernels.system import LinearSystem
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.libraries import special
from macrosvar.runtime.precision import float64
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.laws import ScaledForm, dof_of, scales_of
from macrosvar.structure.systems import History, Systems

_DRIFTING_DRAWS = 200  # for posterior means that need every date's system


def _counted(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The dates that have weight, all dates' weights, and which values are observed if some are not."""
    observed = structure.observations.notna().to_numpy()[-len(structure.dates) :]
    return np.flatnonzero(structure.date_weights), structure.date_weights, None if observed.all() else observed


def _for_means(systems: Systems) -> np.ndarray:
    return evenly(len(systems), min(len(systems), _DRIFTING_DRAWS) if systems.structure.form.drifts() else len(systems))


def log_likelihood(systems: Systems, chains: int) -> xr.DataArray:
    """See `Fit.log_likelihood`."""
    shared = _counted(systems.structure)
    values = systems.at("history").map(_pointwise, shared=shared).reshape(chains, -1, len(shared[0]))
    dates = systems.structure.dates[shared[0]].rename("date")
    coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), "date": dates}
    return xr.DataArray(values, coords, ("chain", "draw", "date"), "log_likelihood")


def dic(systems: Systems, pointwise: xr.DataArray) -> pd.Series:
    """See `Fit.dic`."""
    structure, source = systems.structure, _for_means(systems)
    dates, weights, observed = _counted(structure)
    floats = 2 * len(dates) * len(structure.variables) ** 2 * structure.form.drifts()
    means: list[Any] = [0.0, 0.0]
    for _, parts in systems.at("history").batches(one_step, source, (), (dates,), floats=floats):
        means = [mean + part.sum(axis=0) / len(source) for mean, part in zip(means, parts, strict=True)]
    dof = None
    if isinstance(structure.form, ScaledForm):
        squares, dof = jax.tree.map(lambda values: values.mean(axis=0), systems.at("history").map(_law, source))
        weights = weights / squares
    with float64():
        seen = None if observed is None else observed[dates]
        plug_in = -2 * float(_total(means[0], means[1], weights[dates], seen, dof))
    return dic_table(-2 * pointwise.sum("date").to_numpy(), plug_in)


def dic_table(deviance: Float[np.ndarray, "chain draw"], plug_in: float) -> pd.Series:
    """The criterion of Spiegelhalter, Best, Carlin and van der Linde (2002), its parts and its Monte Carlo error."""
    effective = deviance.mean() - plug_in
    error = 2 * deviance.std() / np.sqrt(r_hat_and_ess(deviance[..., None])[1][0])
    values = deviance.mean() + effective, deviance.mean(), effective, error
    return pd.Series(values, ["dic", "mean_deviance", "effective_parameters", "error"], name="DIC")


def _law(history: History) -> tuple[Float[Array, " date"], Float[Array, ""] | None]:
    return scales_of(history) ** 2, dof_of(history)


@compiled
def _total(
    errors: Array, covariances: Array, weights: Array, observed: Array | None, dof: Array | None
) -> Float[Array, ""]:
    shared = len(covariances) == 1
    density = jax.vmap(log_density, (0, None if shared else 0, 0, 0, None))
    return density(errors, covariances[0] if shared else covariances, weights, observed, dof).sum()


def _equations(structure: Structure) -> Labels:
    """An equation goes by its variable, or in a model that is structural as sampled, by its shock."""
    n = len(structure.variables)
    return structure.variables if structure.shocks is None else Labels(list(structure.shocks)[:n], "equation")


def residuals(systems: Systems, responses: Selection | None) -> Estimate:
    """See `Fit.residuals`."""
    structure, labels = systems.structure, _equations(systems.structure)
    rows, (dates, weights, _) = labels.positions(responses), _counted(structure)
    values = systems.at("history").map(standardized_errors, shared=(np.array(rows),))
    values *= np.sqrt(weights)[:, None]
    coords = {"date": structure.dates[dates].rename("date"), **labels.take(rows).coords("response")}
    draws = xr.DataArray(
        values[:, dates], coords, ("draw", "date", "response"), "standardized residual", measured("standard deviations")
    )
    return sourced(draws, systems.origin)


def residual_checks(systems: Systems, lags: int | None) -> pd.DataFrame:
    """See `Fit.residual_checks`."""
    structure, labels, source = systems.structure, _equations(systems.structure), _for_means(systems)
    dates, weights, _ = _counted(structure)
    count, order = len(dates), structure.lags
    lags = min(max(12, 2 * order), max(count // 4, 1)) if lags is None else check_count("lags", lags)
    if lags >= count:
        raise SpecificationError(f"lags must be fewer than the {count} dates of the residuals.")
    batches = systems.at("history").batches(standardized_errors, source, (), (np.arange(len(labels)),))
    errors = np.sqrt(weights)[:, None] * sum(values.sum(axis=0) for _, values in batches) / len(source)
    errors = (errors - errors[dates].mean(axis=0)) * (weights > 0)[:, None]
    steps = np.arange(1, lags + 1)
    correlations = np.stack([(errors[step:] * errors[:-step]).sum(axis=0) for step in steps]) / (errors**2).sum(axis=0)
    statistic = count * (count + 2) * (correlations**2 / (count - steps)[:, None]).sum(axis=0)
    columns = {"autocorrelation": correlations[0], "ljung_box": statistic, "p_value": special.chdtrc(lags, statistic)}
    if len(set(labels.part("country")) - {""}) > 1:
        columns["cross_country"] = _across_countries(pd.DataFrame(errors[dates]), labels)
        if structure.shocks is None:
            changes = structure.observations.diff().iloc[order:].iloc[dates]
            columns["cross_country_data"] = _across_countries(changes, labels)
    index = row_index(xr.DataArray(statistic, labels.coords("response"), ("response",)))
    return pd.DataFrame(columns, index)


def _across_countries(values: pd.DataFrame, labels: Labels) -> Float[np.ndarray, " variable"]:
    """Each column's mean correlation with the same series in the other countries; NaN if none has it."""
    series = np.array(labels.part("series"))
    peers = (series[:, None] == series) & ~np.eye(len(series), dtype=bool)
    return np.asarray(pd.DataFrame(np.where(peers, values.corr(), np.nan)).mean(axis=1))


def log_density(
    errors: Float[Array, " variable"],
    covariance: Float[Array, "variable variable"],
    weight: Float[Array, ""],
    observed: Bool[Array, " variable"] | None,
    dof: Float[Array, ""] | None = None,
) -> Float[Array, ""]:
    """That of the observed errors under N(0, covariance / weight), or under the t distribution with that covariance."""
    if observed is not None:
        errors = jnp.where(observed, errors, 0)
        covariance = jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(errors)))
    root, count = cholesky(covariance), len(errors) if observed is None else observed.sum()
    z = solve_triangular(root, errors, lower=True)
    if dof is None:
        return count * jnp.log(weight / (2 * jnp.pi)) / 2 - log_det_triangular(root) - weight * (z @ z) / 2
    constant = gammaln((dof + count) / 2) - gammaln(dof / 2) + count * jnp.log(weight / ((dof - 2) * jnp.pi)) / 2
    return constant - log_det_triangular(root) - (dof + count) / 2 * jnp.log1p(weight * (z @ z) / (dof - 2))


def _one_step(
    system: LinearSystem, innovations: Array
) -> tuple[Float[Array, " variable"], Float[Array, "variable variable"]]:
    impact = system.solver()(system.factor)
    return impact @ innovations, impact @ impact.T


def _pointwise(
    history: History,
    dates: Int[Array, " kept"],
    weights: Float[Array, " date"],
    observed: Bool[Array, "date variable"] | None,
) -> Float[Array, " kept"]:
    """``log p(y_t | earlier y, draw)``, with the latent shocks and the date's missing values integrated out."""
    weights, dof = weights / scales_of(history) ** 2, dof_of(history)

    def at(system: LinearSystem, innovations: Array, date: Array) -> Float[Array, ""]:
        seen = None if observed is None else observed[date]
        return log_density(*_one_step(system, innovations), weights[date], seen, dof)

    return jnp.asarray(history.over_dates(at, dates))


def one_step(
    history: History, dates: Int[Array, " kept"]
) -> tuple[Float[Array, "kept variable"], Float[Array, "#kept variable variable"]]:
    """The one-step forecast errors and their covariance."""
    errors, covariances = history.over_dates(lambda system, innovations, date: _one_step(system, innovations), dates)
    return errors, covariances if history.form.drifts() else covariances[:1]


def standardized_errors(history: History, responses: Int[Array, " response"]) -> Float[Array, "date response"]:
    """Each equation's error, less the part of the latent shocks, over its sd at that date."""

    def at(system: LinearSystem, innovations: Array, date: Array) -> Float[Array, " response"]:
        own = system.factor[responses, : len(system.factor)]
        return own @ innovations[: len(system.factor)] / jnp.linalg.norm(own, axis=1)

    return jnp.asarray(history.over_dates(at)) / scales_of(history)[:, None]
