"""The draw of a `GVAR`'s B, a row at a time, each given the others (Carriero, Chan, Clark and Marcellino 2022)."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products
from macrosvar.kernels.statespace import inner
from macrosvar.models.gvar.arrays import Coefficients, CountryData, Lower, Paths, VariancePrior, unlinked, with_links

_CACHE = 2**15  # numbers in the regressors, both ways round, of the units that a CPU takes at once


class RowState(NamedTuple):
    coefficients: Coefficients
    errors: Paths


class RowMoves(NamedTuple):
    """The distribution of δ in the move ``B + directions[:, j] δ'``, in some units; the identity moves row j alone.

    With ``mixing = (I - L) directions``, the move changes error i by ``-mixing_ij δ'x_t``. So δ is the coefficient of
    a regression with weights ``Σ_i mixing_ij² / var(e_it)``. ``products`` is ``x'x`` if those are constant.
    """

    x: Float[Array, "unit date regressor"]
    x_rows: Float[Array, "unit regressor date"]
    products: Float[Array, "unit regressor regressor"] | None
    directions: Lower
    mixing: Lower
    prior_mean: Coefficients
    prior_precision: Coefficients
    free: Bool[Array, "unit rank regressor"]
    precisions: Paths
    start: RowState

    @classmethod
    def of(cls, data: CountryData, position: Position, directions: Lower) -> Self:
        coefficients, lower = data.unpack(position["slopes"], position["terms"])
        x, x_rows, (mean, variance) = jnp.asarray(data.x), jnp.asarray(data.x_rows), data.prior_moments(position)
        return cls(
            x,
            x_rows,
            x_rows @ x if isinstance(data.errors, VariancePrior) else None,
            directions,
            unlinked(lower, directions),
            data.unpack(mean, 0.0)[0],
            1 / data.unpack(variance, data.term_variance)[0],
            data.unpack(data.shrinkage.free, data.real)[0],
            data.error_precisions(position),
            RowState(coefficients, unlinked(lower, data.residuals(coefficients))),
        )

    def given(self, rank: Array | int, state: RowState) -> Regressions:
        along, mixing = self.directions[:, :, rank], self.mixing[:, :, rank]
        weights = _combined(mixing**2, self.precisions)
        if self.products is None:
            products = cross_products(self.x, weights[..., None], self.x_rows)[:, 0]
        else:
            products = weights[:, :1, None] * self.products
        shift = (self.x_rows @ _combined(mixing, self.precisions * state.errors)[..., None])[..., 0]
        shift += _combined(along, self.prior_precision * (self.prior_mean - state.coefficients))
        return from_products(products, shift, 0.0, 1 / _combined(along**2, self.prior_precision), self.free[:, rank])

    def apply(self, rank: Array | int, state: RowState, change: Float[Array, "unit regressor"]) -> RowState:
        return RowState(
            state.coefficients + self.directions[:, :, rank, None] * change[:, None],
            state.errors - self.mixing[:, :, rank, None] * (change[:, None] @ self.x_rows),
        )


def row_moves(data: CountryData, key: PRNGKeyArray, position: Position) -> tuple[RowMoves, Lower, PRNGKeyArray]:
    """The moves of one pass over the rows, L, and a key for each row."""
    _, lower = data.unpack(position["slopes"], position["terms"])
    keys = random.split(key, lower.shape[1] + 1)
    return RowMoves.of(data, position, _directions(keys[-1], lower, data.error_precisions(position))), lower, keys


def draw_coefficients(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    """A CPU finishes a few units before it turns to the next, so that their regressors stay in its cache."""
    moves, lower, keys = row_moves(data, key, position)
    work = moves, random.normal(keys[0], moves.free.shape), data.real.sum(axis=(1, 2))
    units, room = len(moves.x), max(_CACHE // (2 * moves.x[0].size), 1)
    size = max(count for count in range(1, room + 1) if units % count == 0)
    return data.pack(lax.platform_dependent(work, cpu=partial(_in_pieces, size), default=_draw_rows), lower)


Work = tuple[RowMoves, Coefficients, Int[Array, " unit"]]  # with standard normal noise, and each unit's real rows


def _draw_rows(work: Work) -> Coefficients:
    moves, noise, counts = work

    def draw_row(rank: Array, state: RowState) -> RowState:
        law = moves.given(rank, state)
        return moves.apply(rank, state, law._replace(whitened_mean=law.whitened_mean + noise[:, rank]).mean)

    return lax.fori_loop(0, counts.max(), draw_row, moves.start).coefficients


def _in_pieces(size: int, work: Work) -> Coefficients:
    def draw_piece(index: Array, drawn: Coefficients) -> Coefficients:
        piece = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, index * size, size), work)
        return lax.dynamic_update_slice_in_dim(drawn, _draw_rows(piece), index * size, 0)

    return lax.fori_loop(0, len(work[1]) // size, draw_piece, jnp.zeros_like(work[1]))


def _directions(key: PRNGKeyArray, lower: Lower, precisions: Paths) -> Lower:
    """Each row moves alone, or takes the later rows along so that only its own error changes.

    A row alone can hardly move if a later error nearly repeats its own, as prices and the real exchange rate do
    under a peg. Such rows take the second move half of the time. The choice does not depend on B.
    """
    eye, information = jnp.eye(lower.shape[1]), precisions.sum(axis=2)
    pinned = (lower**2 * information[:, :, None]).sum(axis=1) > information
    along = pinned & (random.uniform(key, pinned.shape) < 0.5)
    return jnp.where(along[:, None], with_links(lower, eye + 0 * lower), eye)


def _combined(
    weights: Float[Array, "unit rank"], rows: Float[Array, "unit rank column"]
) -> Float[Array, "unit column"]:
    return inner(weights.T[..., None], rows.swapaxes(0, 1))
