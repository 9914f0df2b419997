"""Decompositions of one draw: of the data, and of the variance among correlated shocks."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from macrosvar.analysis.responses import variance_shares
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History


def contributions(
    history: History,
    directions: Float[Array, "#date innovation shock"],
    groups: Float[Array, "shock group"],
    remainder: bool,
    dates: Int[Array, " kept"],
    responses: Int[Array, " response"],
) -> Float[Array, "kept response part"]:
    """The data, split among the groups of shocks, the other innovations, the first lags and each exogenous term."""
    innovations, start = history.innovations(), history.observations[: history.order][::-1].ravel()

    def added(system: LinearSystem, date: Int[Array, ""]) -> Float[Array, "variable part"]:
        own = directions[jnp.minimum(date, len(directions) - 1)]
        parts = (own * (innovations[date] @ own)) @ groups
        if remainder:
            parts = jnp.column_stack([parts, innovations[date] - parts.sum(axis=1)])
        terms = system.exogenous * history.exogenous[date]
        return jnp.column_stack([system.factor @ parts, jnp.zeros(len(terms)), terms])

    before = groups.shape[1] + remainder
    past = jnp.pad(start[:, None], ((0, 0), (before, history.exogenous.shape[1])))
    return trace(history.systems, added, past, jnp.arange(len(innovations)))[dates[:, None], responses]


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
