"""The quantities by which a model's convergence is judged, unless it names its own."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.results.fit import Fit, systems_of
from macrosvar.results.saving import is_portable
from macrosvar.structure.gaps import MISSING, has_gaps
from macrosvar.structure.systems import LARGE, Systems

HORIZONS = (0, 1, 2, 4, 8, 12, 20)
_MOST_SHOCKS, _MOST_RESPONSES, _MOST_GAPS = 4, 16, 100
_BATCH_FLOATS = 2**20


def watched(fit: Fit) -> dict[str, Estimate]:
    """For a VAR, `responses_and_sds`; and `parameters`, except for a global VAR, whose users seldom read them."""
    if (structure := fit.structure) is None:
        return parameters(fit)
    read = structure.shocks is not None or structure.form.name == "svar" or not is_portable(structure.form)
    return responses_and_sds(fit) | (parameters(fit) if read else {})


def with_gaps(own: Callable[[Fit], Mapping[str, Estimate]], fit: Fit) -> Mapping[str, Estimate]:
    """A model's ``own`` quantities, and some of its missing values: the last few, and others spread over the sample."""
    if not has_gaps(fit.structure):
        return own(fit)
    drawn = systems_of(fit).draws[MISSING]
    chosen = np.union1d(_spaced(drawn.shape[1], _MOST_GAPS), np.arange(drawn.shape[1])[-_MOST_RESPONSES:])
    labels = {"gap": fit.posterior["gap"].to_numpy()[chosen]}
    return {**own(fit), MISSING: Estimate(xr.DataArray(drawn[:, chosen], labels, ("draw", "gap"), MISSING))}


def parameters(fit: Fit) -> dict[str, Estimate]:
    """The monitored parameters."""
    return {name: fit[name] for name in fit.attrs.get("monitored", fit.posterior.data_vars)}


def responses_and_sds(fit: Fit) -> dict[str, Estimate]:
    """Every forecast error's sd, and some responses to some recursive shocks; at three dates if the system drifts.

    They depend only on the reduced form, so on no sign or order of a model's factors or shocks. A large system
    has one date, generalised shocks and only some sds, which need no whole covariance.
    """
    systems = systems_of(fit)
    structure, names = systems.structure, np.array(systems.structure.variables.names)
    shocks, rows = _spaced(len(names), _MOST_SHOCKS), _spaced(len(names), _MOST_RESPONSES)
    dates = np.unique(np.array([1, 3, 5]) * len(structure.dates) // 6) if structure.form.drifts() else np.array([-1])
    measured = names
    if structure.form.name == "svar":
        found = [_of_plain_var(systems, shocks, rows)]
    elif len(names) >= LARGE:
        among = _spaced(len(rows), _MOST_SHOCKS)
        dates, shocks, measured = dates[len(dates) // 2 :][:1], rows[among], names[rows]
        found = [systems.at(int(dates[0])).map(_of_large_system, shared=(among, rows))]
    else:
        found = [systems.at(int(date)).map(_of_system, shared=(shocks, rows)) for date in dates]
    responses, sds = (np.stack(part, axis=1) for part in zip(*found, strict=True))
    date = {"date": structure.dates[dates].astype(str).to_numpy()}
    labels = {
        "response": date | {"horizon": list(HORIZONS), "response": names[rows], "shock": names[shocks]},
        "error_sd": date | {"response": measured},
    }
    arrays = [
        xr.DataArray(values, coords, ("draw", *coords), name)
        for (name, coords), values in zip(labels.items(), (responses, sds), strict=True)
    ]
    return {str(a.name): Estimate(a if structure.form.drifts() else a.isel(date=0, drop=True)) for a in arrays}


def _spaced(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _of_system(
    system: LinearSystem, shocks: Int[Array, " shock"], rows: Int[Array, " response"]
) -> tuple[Float[Array, "horizon response shock"], Float[Array, " variable"]]:
    impact = system.solver()(system.factor)
    covariance = impact @ impact.T
    first = jnp.linalg.cholesky(covariance)[:, shocks]
    impulses = first if system.contemporaneous is None else system.contemporaneous @ first
    responses = propagate(system, impulses, HORIZONS[-1]).at[0].set(first)  # with its zeros exact
    return responses[np.array(HORIZONS)][:, rows], jnp.sqrt(jnp.diagonal(covariance))


def _of_large_system(
    system: LinearSystem, among: Int[Array, " shock"], rows: Int[Array, " response"]
) -> tuple[Float[Array, "horizon response shock"], Float[Array, " response"]]:
    """The responses of ``rows`` to generalised shocks to some ``among`` them, and their sds."""
    chosen = jnp.eye(len(system.factor))[:, rows]
    if system.contemporaneous is not None:
        chosen = lu_solve(lu_factor(system.contemporaneous), chosen, trans=1)
    loadings = system.factor.T @ chosen
    sds = jnp.linalg.norm(loadings, axis=0)
    responses = propagate(system, system.factor @ (loadings / sds)[:, among], HORIZONS[-1])
    return responses[np.array(HORIZONS)][:, rows], sds


def _of_plain_var(
    systems: Systems, shocks: Int[np.ndarray, " shock"], rows: Int[np.ndarray, " response"]
) -> tuple[Float[np.ndarray, "draw horizon response shock"], Float[np.ndarray, "draw variable"]]:
    """`_of_system` for all draws of coefficients and a covariance, in NumPy, so that a small job compiles nothing."""
    coefficients, covariance = systems.draws["coefficients"], systems.draws["covariance"]
    n, step = covariance.shape[1], max(_BATCH_FLOATS // coefficients[0].size, 1)
    width = n * systems.structure.lags
    responses = np.empty((len(covariance), len(HORIZONS), len(rows), len(shocks)))
    for first in range(0, len(covariance), step):
        batch = slice(first, first + step)
        lags, impact = coefficients[batch, :, :width].astype(float), np.linalg.cholesky(covariance[batch])[..., shocks]
        past = np.pad(impact, ((0, 0), (0, width - n), (0, 0)))
        for horizon in range(HORIZONS[-1] + 1):
            if horizon in HORIZONS:
                responses[batch, HORIZONS.index(horizon)] = past[:, rows]
            past = np.concatenate([lags @ past, past[:, :-n]], axis=1)
    return responses, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
