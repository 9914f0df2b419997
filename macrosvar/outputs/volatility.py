"""The sds of the one-step forecast errors over the sample."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int

from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.units import measured
from macrosvar.structure.labels import Selection
from macrosvar.structure.laws import scales_of, tails_of
from macrosvar.structure.systems import History, Systems


def volatility(systems: Systems, variables: Selection | None, relative: bool) -> Estimate:
    """See `Fit.volatility`."""
    structure = systems.structure
    rows, weights = structure.variables.positions(variables), structure.date_weights
    sds = systems.at("history").map(_sds, shared=(np.array(rows),))
    return labelled(systems, rows, sds / np.sqrt(np.where(weights > 0, weights, np.nan))[:, None], relative)


def labelled(systems: Systems, rows: list[int], sds: Float[np.ndarray, "draw date row"], relative: bool) -> Estimate:
    """The sds of some variables' errors; if ``relative``, over their means."""
    structure = systems.structure
    values = sds / np.nanmean(sds, axis=1, keepdims=True) if relative else sds
    coords = {"date": structure.dates.rename("date"), **structure.variables.take(rows).coords("response")}
    attrs = measured("sd over its mean" if relative else "sd, in each series' own units")
    name = "relative " * relative + "volatility"
    return sourced(xr.DataArray(values, coords, ("draw", "date", "response"), name, attrs), systems.origin)


def _sds(history: History, rows: Int[Array, " row"]) -> Float[Array, "date row"]:
    def at(date: Int[Array, ""] | int) -> Float[Array, " row"]:
        system = history.system(date)
        return jnp.linalg.norm(system.solver()(system.factor)[rows], axis=1)

    sds = lax.map(at, jnp.arange(len(history.exogenous))) if history.form.drifts() else at(-1)
    drawn = 1.0 if (tails := tails_of(history)) is None else tails.scales
    return (scales_of(history) * drawn)[:, None] * sds
