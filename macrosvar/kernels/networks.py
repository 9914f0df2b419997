"""Log-determinants of spatial autoregressions, and standard normal coordinates for their parameters.

Networks are stacked as (network, period, unit, partner): a period is a set of dates that share their matrices,
and ``counts`` holds the number of dates in each. Every determinant here is ``Σ_p counts[p] log|I - ρ W_p(Γ)|``
with ``W_p(Γ) = Σ_l γ_l W_lp``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import special

_MOST_UNROLLED = 12  # networks that are mixed in one fused pass; more go through a matrix product


class Traces(NamedTuple):
    """``Σ_p counts[p] tr(W_ip W_jp ...)`` for all products of two, three and four networks."""

    second: Float[Array, "network network"]
    third: Float[Array, "network network network"]
    fourth: Float[Array, "network network network network"]


def exact_log_determinant(
    rho: Float[Array, "*unit"],
    gamma: Float[Array, " network"],
    networks: Float[Array, "network period unit unit"],
    counts: Float[Array, " period"],
) -> Float[Array, ""]:
    """By one LU factorisation for each period. ``rho`` is a number, or one for each row."""
    if len(gamma) <= _MOST_UNROLLED:
        mixed = sum(share * network for share, network in zip(gamma, networks, strict=True))
    else:
        mixed = jnp.tensordot(gamma, networks, 1)
    matrices = jnp.eye(networks.shape[-1]) - jnp.reshape(rho, (-1, 1)) * mixed
    factors = lax.linalg.lu(matrices.mT)[0]  # LAPACK reads by columns, so the transpose costs no copy
    return counts @ jnp.log(jnp.abs(jnp.diagonal(factors, axis1=1, axis2=2))).sum(axis=1)


def spectral_log_determinant(
    rho: Float[Array, ""], eigenvalues: Complex[Array, "period unit"], counts: Float[Array, " period"]
) -> Float[Array, ""]:
    """For one network, exactly, as ``Σ_i log|1 - ρ λ_i|`` (Ord 1975)."""
    squares = (1 - rho * eigenvalues.real) ** 2 + (rho * eigenvalues.imag) ** 2
    return counts @ jnp.log(squares).sum(axis=1) / 2


def taylor_log_determinant(rho: Float[Array, ""], gamma: Float[Array, " network"], traces: Traces) -> Float[Array, ""]:
    """The series ``-Σ_j ρ^j tr(W(Γ)^j) / j`` up to j = 4. Its first term is zero, as the diagonal is."""
    w = rho * gamma
    return -(((traces.fourth @ w / 4 + traces.third / 3) @ w + traces.second / 2) @ w) @ w


def product_traces(
    networks: Float[np.ndarray, "network period unit unit"], counts: Float[np.ndarray, " period"]
) -> Traces:
    """The traces that `taylor_log_determinant` needs, with one period's products in memory at a time."""
    size = len(networks)
    second, third, fourth = (np.zeros((size,) * order) for order in (2, 3, 4))
    for matrices, count in zip(networks.swapaxes(0, 1), counts, strict=True):
        pairs = matrices[:, None] @ matrices
        second += count * np.trace(pairs, axis1=2, axis2=3)
        third += count * np.tensordot(pairs, matrices, ((2, 3), (2, 1)))
        fourth += count * np.tensordot(pairs, pairs, ((2, 3), (3, 2)))
    return Traces(second, third, fourth)  # type: ignore[arg-type]


class Face(NamedTuple):
    """The part of the simplex on which only some networks have weight, and the order in which it is cut up.

    Network ``l`` takes its piece of the stick at turn ``turn[l]``. The turns that are not ``active`` come first.
    """

    turn: Int[np.ndarray, " network"]
    active: Bool[np.ndarray, " network"]


def from_normal(free: Float[Array, " free"], face: Face) -> tuple[Float[Array, " rho"], Float[Array, " network"]]:
    """ρ and Γ from coordinates whose last L - 1 belong to Γ.

    Standard normal coordinates give each ρ a uniform distribution on (-1, 1), and Γ one on the face: with r
    turns to come, the share of the stick that is left over is Beta(r, 1), which is a uniform to the power 1/r.
    The coordinates of inactive turns change nothing, so one shape serves every face.
    """
    cuts = len(face.turn) - 1
    for_rho, for_gamma = free[: len(free) - cuts] / np.sqrt(2), free[len(free) - cuts :] / np.sqrt(2)
    left_over = jnp.where(face.active[:-1], (lax.erfc(for_gamma) / 2) ** (1 / np.arange(cuts, 0, -1)), 1)
    stick = jnp.ones(())
    pieces: list[Array] = []
    for share in left_over:
        stick, pieces = stick * share, [*pieces, stick * (1 - share)]
    return lax.erf(for_rho), jnp.stack([*pieces, stick])[face.turn]


def to_normal(
    rho: Float[np.ndarray, "draw rho"], gamma: Float[np.ndarray, "draw network"], face: Face
) -> Float[np.ndarray, "draw free"]:
    """The inverse of `from_normal`, with zeros for the coordinates of inactive turns."""
    sticks = np.cumsum(gamma[:, np.argsort(-face.turn)], axis=1)[:, ::-1]
    uniforms = (sticks[:, 1:] / sticks[:, :-1]) ** np.arange(len(face.turn) - 1, 0, -1)
    inside = np.clip(np.hstack([(1 - rho) / 2, np.where(face.active[:-1], uniforms, 0.5)]), 2.0**-1022, 1 - 2.0**-53)
    return -special.ndtri(inside)
