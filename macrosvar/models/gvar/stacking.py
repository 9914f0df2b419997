"""From each equation's coefficients to the global system (Pesaran, Schuermann and Weiner 2004).

``constants`` are `Layout.constants`. A variable enters an equation through at most one regressor at each lag, so
every entry of the global matrices is one coefficient times one weight, and no matrices are multiplied.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Values

Coefficients = Float[Array, "equation regressor"]


def stack(
    coefficients: Coefficients,
    factor: Float[Array, "equation innovation"],
    constants: Values,
    date: Int[Array, ""] | int | None,
    *,
    contemporaneous: bool = True,
) -> LinearSystem:
    """``G y_t = Σ_l F_l y_{t-l} + C x_t + factor ε_t``, whose rows are the equations as they were estimated.

    Parameters
    ----------
    coefficients
        Those of regressors that an equation lacks are never read.
    date
        Picks the weights. It counts from the first date after the lags, -1 is the last, and None takes the mean
        weights of the sample.
    contemporaneous
        False for a layout without current regressors, which spares the solves with G.
    """
    padded = jnp.pad(coefficients, ((0, 0), (0, 1)))
    matrices = _pick(padded, constants["slots"]) * _links(constants, date)
    current = jnp.eye(len(padded)) - matrices[0] if contemporaneous else None
    return LinearSystem(matrices[1:], _pick(padded, constants["term_slots"]), factor, current)


def stack_triangular(
    coefficients: Coefficients, sds: Float[Array, " equation"], constants: Values, date: Int[Array, ""] | int | None
) -> LinearSystem:
    """`stack` for a triangular layout with independent errors, with each unit solved for its own variables.

    The errors are then the units' forecast errors given the foreign variables, ``A⁻¹ D^½ ε``, which is what a
    generalised shock refers to. Apart from the triangular ones, a unit's equations must have the same regressors.
    """
    equations, count = coefficients.shape
    own = jnp.minimum(_first(constants)[:, None] + jnp.arange(constants["earlier"].shape[1]), equations - 1)
    slots = jnp.where(constants["earlier"] > 0, jnp.take_along_axis(constants["slots"][0], own, axis=1), count)
    lower = _pick(jnp.pad(coefficients, ((0, 0), (0, 1))), slots)
    others = jnp.where(constants["given"] > 0, coefficients, 0)
    return stack(_substitute(lower, others, constants), block_factor(lower, sds, constants), constants, date)


def block_factor(
    lower: Float[Array, "equation rank"], sds: Float[Array, " equation"], constants: Values
) -> Float[Array, "equation equation"]:
    """The block-diagonal Cholesky factor of errors ``u_i = Σ_r lower[i, r] u_r + sds[i] ε_i``.

    The sum is over the equations before i in its unit, r being the position within the unit.
    """
    rank, first, width = constants["rank"], _first(constants), lower.shape[1]
    blocks = _substitute(lower, jnp.where(rank[:, None] == jnp.arange(width), sds[:, None], 0), constants)
    spread = sum(jnp.where(rank == place, blocks[:, place, None], 0) for place in range(width))  # a gather is slower
    return jnp.where(first[:, None] == first, spread, 0)


def _substitute(
    lower: Float[Array, "equation rank"], right: Float[Array, "equation column"], constants: Values
) -> Float[Array, "equation column"]:
    """``(I - lower)⁻¹ right`` within each unit, by forward substitution."""
    first, lower = _first(constants), jnp.where(constants["earlier"] > 0, lower, 0)
    for rank in range(lower.shape[1] - 1):
        right = right + lower[:, rank, None] * right[jnp.minimum(first + rank, len(right) - 1)]
    return right


def _first(constants: Values) -> Int[Array, " equation"]:
    """The first equation of each equation's unit."""
    return jnp.arange(len(constants["rank"])) - constants["rank"]


def _pick(padded: Coefficients, slots: Int[Array, "*lag equation column"]) -> Float[Array, "*lag equation column"]:
    rows = padded.shape[1] * jnp.arange(len(padded), dtype=slots.dtype)[:, None]
    return padded.ravel().at[rows + slots].get(mode="promise_in_bounds")


def _links(constants: Values, date: Int[Array, ""] | int | None) -> Float[Array, "#1+lag equation variable"]:
    links, periods, order = jnp.asarray(constants["links"]), constants["periods"], len(constants["slots"]) - 1
    if len(links) == 1:
        return links
    if date is None:
        return jnp.tensordot(jnp.bincount(periods[order:], length=len(links)) / (len(periods) - order), links, 1)[None]
    lags = constants.get("weight_lags", jnp.arange(order + 1))
    return links[jnp.asarray(periods)[date % (len(periods) - order) + order - lags]]
