"""Shares of the forecast-error variance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.directions import Directions
from macrosvar.structure.labels import Labels, Selection


def fevd(
    found: Directions,
    kept: Int[np.ndarray, " kept"],
    responses: Selection | None,
    shocks: Selection | None,
    dates: Any,
    normalize: bool,
) -> Estimate:
    """See `Shocks.fevd`."""
    variables, columns = found.variables, found.columns(shocks)
    rows, innovations = variables.positions(responses), found.vectors.shape[2]
    rest = found.orthogonal and len(columns) < innovations
    shared, floats = (int(kept[-1]), kept, np.array(rows)), 3 * (kept[-1] + 1) * len(variables) * innovations

    def piece(date: int, part: slice) -> np.ndarray:
        if normalize and not found.orthogonal:
            return found.map(normalized_shares, date, found.columns(None), (*shared, np.array(columns)), floats)
        return found.map(variance_shares, date, columns, (*shared, rest), floats, True)

    labels = Labels([*found.shocks.take(columns), *[found.rest(columns)] * rest], "shock")
    return found.paths("variance share", dates, kept, rows, labels, piece, divisible=False)


def variance_shares(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    rest: bool = False,
) -> Float[Array, "kept response shock"]:
    """Each shock's share of the whole forecast-error variance through each horizon; then perhaps the ``rest``."""
    paths = propagate(system, system.factor, horizon)[:, responses]
    explained = jnp.cumsum((paths @ directions) ** 2, axis=0)
    shares = (explained / jnp.cumsum((paths**2).sum(axis=2, keepdims=True), axis=0))[horizons]
    return jnp.dstack([shares, jnp.maximum(1 - shares.sum(axis=2), 0)]) if rest else shares


def normalized_shares(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    shown: Int[Array, " shown"],
) -> Float[Array, "kept response shown"]:
    """Some shocks' `variance_shares`, over the sum of all the shocks'."""
    shares = variance_shares(system, directions, horizon, horizons, responses)
    return shares[..., shown] / shares.sum(axis=-1, keepdims=True)
