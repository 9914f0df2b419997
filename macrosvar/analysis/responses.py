"""Responses, variance shares, shock series and equations of one draw."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.structure.systems import History

Directions = Float[Array, "innovation shock"]


def impulse_responses(
    system: LinearSystem,
    directions: Directions,
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    cumulated: Bool[Array, " response"],
    anchors: Float[Array, "shock variable"] | None,
) -> tuple[Float[Array, "kept response shock"], Float[Array, " shock"], Float[Array, " shock"]]:
    """Responses to one sd; each shock's impact on its ``anchors``; and the sd of their error.

    With no anchors the directions are columns of the factor, and the impact is what each adds to its own
    equation, or one for a latent shock.
    """
    paths = propagate(system, system.factor @ directions, horizon)
    chosen = paths[:, responses]
    chosen = jnp.where(cumulated[:, None], jnp.cumsum(chosen, axis=0), chosen)
    if anchors is None:
        n, k = system.factor.shape
        impact = jnp.concatenate([jnp.diagonal(system.factor), jnp.ones(k - n)]) @ directions
        return chosen[horizons], impact, jnp.zeros_like(impact)
    return chosen[horizons], (anchors * paths[0].T).sum(axis=1), jnp.linalg.norm(anchors @ system.factor, axis=1)


def variance_shares(
    system: LinearSystem,
    directions: Directions,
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


def shock_series(
    history: History, directions: Float[Array, "#date innovation shock"], dates: Int[Array, " date"] | None = None
) -> Float[Array, "date shock"]:
    """The shocks' values, in sds, from one set of directions or one for each date."""
    return (history.innovations(dates)[:, :, None] * directions).sum(axis=1)


def equation_coefficients(system: LinearSystem, directions: Directions) -> Float[Array, "variable shock"]:
    """``a`` in ``a'y_t = lags + exogenous terms + shock_t``.

    Latent shocks that the directions do not involve count as given, like exogenous terms. A shock that is
    not a function of the remaining errors is projected on them.
    """
    n, k = system.factor.shape
    given = jnp.all(directions[n:] == 0) & (jnp.arange(k) >= n)
    root, basis = orthogonalize(jnp.where(given, 0, system.factor))
    loadings = solve_triangular(root, basis.T @ directions, lower=True, trans="T")
    return loadings if system.contemporaneous is None else system.contemporaneous.T @ loadings


def exogenous_responses(
    system: LinearSystem,
    terms: Int[Array, " term"],
    permanent: bool,
    horizon: int,
    responses: Int[Array, " response"],
    cumulated: Bool[Array, " response"],
) -> Float[Array, "horizon response term"]:
    """Responses to a rise of one in exogenous terms, at one date or from that date on."""
    paths = propagate(system, system.exogenous[:, terms], horizon)[:, responses]
    paths = jnp.cumsum(paths, axis=0) if permanent else paths
    return jnp.where(cumulated[:, None], jnp.cumsum(paths, axis=0), paths)


def connectedness(
    system: LinearSystem, horizon: int, members: Float[Array, "variable group"]
) -> Float[Array, "group group"]:
    """Generalised variance shares of the forecast errors, with rows rescaled to sum to one (Diebold and Yilmaz 2012).

    A group's row is the mean of its members' rows, and its column the sum of their columns.
    """
    paths = propagate(system, system.factor, horizon)
    shares = ((paths @ (paths[0].T / jnp.linalg.norm(paths[0], axis=1))) ** 2).sum(axis=0)
    return (members / members.sum(axis=0)).T @ (shares / shares.sum(axis=1, keepdims=True)) @ members
