"""Shares of the forecast-error variance."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.units import FRACTION, measured
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.requests import Dates, cumulated, names_of, padded_horizons
from macrosvar.structure.labels import Labels, Selection


def fevd(
    found: Directions,
    kept: Int[np.ndarray, " kept"],
    responses: Selection | None,
    shocks: Selection | None,
    dates: Dates,
    normalize: bool,
    cumulative: bool | Selection = False,
) -> Estimate:
    """See `Shocks.fevd`."""
    variables, columns = found.variables, found.columns(shocks)
    rows, innovations = variables.positions(responses), found.vectors.shape[2]
    rest = found.orthogonal and len(columns) < innovations
    if normalize and rest and len(found.own) < innovations:
        warn("normalize is for generalised shares. These shocks are uncorrelated, so theirs stay shares of the whole.")
    summed = cumulated(variables, rows, cumulative)
    last, padded = padded_horizons(kept, found.source.size * len(variables) * innovations)
    shared, floats = (last, padded, np.array(rows), summed), 3 * (last + 1) * len(variables) * innovations

    def piece(date: int, part: slice) -> np.ndarray:
        if normalize and not found.orthogonal:
            shares = found.map(normalized_shares, date, found.columns(None), (*shared, np.array(columns)), floats)
        else:
            shares = found.map(variance_shares, date, columns, (*shared, rest), floats, True)
        return np.ascontiguousarray(shares[:, : len(kept)])

    labels = Labels([*found.shocks.take(columns), *[found.rest(columns)] * rest], "shock")
    attrs = measured(FRACTION, names_of(variables, rows, summed))
    return found.paths("variance share", found.chosen_dates(dates), kept, rows, labels, piece, False, attrs)


def variance_shares(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    summed: Bool[Array, " response"],
    rest: bool = False,
) -> Float[Array, "kept response shock"]:
    """Each shock's share of the whole forecast-error variance through each horizon; then perhaps the ``rest``."""
    paths = propagate(system, system.factor, horizon)[:, responses]
    paths = jnp.where(summed[:, None], jnp.cumsum(paths, axis=0), paths)
    explained = jnp.cumsum((paths @ directions) ** 2, axis=0)
    shares = (explained / jnp.cumsum((paths**2).sum(axis=2, keepdims=True), axis=0))[horizons]
    return jnp.dstack([shares, jnp.maximum(1 - shares.sum(axis=2), 0)]) if rest else shares


def normalized_shares(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    summed: Bool[Array, " response"],
    shown: Int[Array, " shown"],
) -> Float[Array, "kept response shown"]:
    """Some shocks' `variance_shares`, over the sum of all the shocks'."""
    shares = variance_shares(system, directions, horizon, horizons, responses, summed)
    return shares[..., shown] / shares.sum(axis=-1, keepdims=True)
