"""Orthogonal directions in the space of a system's innovations."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from macrosvar.runtime.precision import requires_float64


@requires_float64
def orthogonalize(
    rows: Float[Array, "row innovation"],
) -> tuple[Float[Array, "row row"], Float[Array, "innovation row"]]:
    """``root`` and orthonormal ``basis`` with ``rows = root @ basis.T``: the recursive ordering of the rows.

    ``root`` is the lower Cholesky factor of ``rows @ rows.T``. Householder reflections leave a
    block-triangular factor's zeros exact.
    """
    basis, upper = jnp.linalg.qr(rows.T)
    signs = jnp.sign(jnp.diagonal(upper))
    return upper.T * signs, basis * signs


@requires_float64
def restricted_directions(
    noise: Float[Array, "shock width *batch"], zeros: Sequence[Float[Array, "_ width *#batch"]]
) -> tuple[Float[Array, "shock width *batch"], Float[Array, "*batch"]]:
    """Orthonormal directions, each uniform among those orthogonal to the earlier ones and to its ``zeros``.

    Algorithm 2 of Arias, Rubio-Ramírez and Waggoner (2018), from standard normal ``noise``, by Gram-Schmidt
    with the batch on the last axes.

    Returns
    -------
    directions
    log_volume
        ``Σ_j log det(R_j P_j R_j') / 2``, where ``R_j`` is ``zeros[j]`` and ``P_j`` projects off the
        earlier directions: the density of this proposal over that of a uniform rotation given the zeros.
    """
    directions: list[Array] = []
    log_volume = jnp.zeros(noise.shape[2:])
    for vector, rows in zip(noise, zeros, strict=True):
        taken = list(directions)
        for row in rows:
            unit, length = _orthonormal_to(taken, jnp.broadcast_to(row, vector.shape))
            taken.append(unit)
            log_volume += jnp.log(length)
        directions.append(_orthonormal_to(taken, vector)[0])
    return jnp.stack(directions), log_volume


def _orthonormal_to(
    taken: list[Float[Array, "width *batch"]], vector: Float[Array, "width *batch"]
) -> tuple[Float[Array, "width *batch"], Float[Array, "*batch"]]:
    if taken:
        basis = jnp.stack(taken)
        vector = vector - (basis * (basis * vector).sum(axis=1, keepdims=True)).sum(axis=0)
    length = jnp.sqrt((vector**2).sum(axis=0))
    return vector / length, length
