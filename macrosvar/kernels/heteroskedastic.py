"""Many regressions at once, each with known error variances that change over time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky
from macrosvar.runtime.cores import on_cpu
from macrosvar.runtime.precision import requires_float64

Coefficients = Float[Array, "*batch equation regressor"]
Products = Float[Array, "*batch equation regressor regressor"]

_CACHE = 2**15  # numbers in the weighted regressors that a CPU multiplies at once
_FEW_ROWS = 8


class Regressions(NamedTuple):
    """Independent normal distributions, one for each equation's coefficients.

    The free coefficients less ``offset`` have precision ``root @ root.T`` and mean ``root⁻ᵀ whitened_mean``.
    The others equal ``offset``.
    """

    root: Products
    whitened_mean: Coefficients
    offset: Coefficients
    free: Bool[Array, "*batch equation regressor"]

    @property
    def mean(self) -> Coefficients:
        return self._unwhiten(self.whitened_mean)

    def sample(self, key: PRNGKeyArray) -> Coefficients:
        """One draw of every equation's coefficients."""
        return self._unwhiten(self.whitened_mean + random.normal(key, self.whitened_mean.shape))

    def log_prob(self, value: Coefficients) -> Float[Array, "*batch equation"]:
        """The log density of each equation's free coefficients."""
        z = jnp.einsum("...i,...ij->...j", jnp.where(self.free, value - self.offset, 0), self.root) - self.whitened_mean
        terms = jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)) - (z**2 + jnp.log(2 * jnp.pi)) / 2
        return jnp.where(self.free, terms, 0).sum(-1)

    def _unwhiten(self, z: Coefficients) -> Coefficients:
        solved = lax.linalg.triangular_solve(self.root, z[..., None], left_side=True, lower=True, transpose_a=True)
        return self.offset + jnp.where(self.free, solved[..., 0], 0)


@requires_float64
def heteroskedastic_regression(
    y: Float[Array, "*batch date equation"],
    x: Float[Array, "*batch date regressor"],
    weights: Float[Array, "*batch date equation"],
    mean: Float[ArrayLike, "*batch equation regressor"],
    variance: Float[ArrayLike, "*batch equation regressor"],
    free: Bool[ArrayLike, "*batch equation regressor"] = True,
) -> Regressions:
    """The posterior of ``y[t, e] = x[t] @ b[e] + error``, where the error's variance is ``1 / weights[t, e]``.

    The equations of one batch element (a country, say) share ``x``. For a design for each equation, put the
    equations in the batch. Call it inside `macrosvar.runtime.compiling.compiled`, as the runner does.

    Parameters
    ----------
    y, x
        ``x`` must be finite. ``y`` may be anything where its weight is zero.
    weights
        Error precisions. Zero leaves an observation out, so equations can cover different dates.
    mean, variance
        The independent normal prior of each coefficient. They broadcast.
    free
        False holds a coefficient at ``mean``, so equations can have different numbers of regressors.
    """
    shape = (*y.shape[:-2], y.shape[-1], x.shape[-1])
    offset = jnp.broadcast_to(jnp.asarray(mean, float), shape)
    surprise = jnp.where(weights > 0, y - jnp.einsum("...tk,...ek->...te", x, offset), 0)
    shift = jnp.einsum("...te,...tk->...ek", weights * surprise, x)
    return from_products(cross_products(x, weights), shift, offset, variance, free)


def cross_products(
    x: Float[Array, "*batch date regressor"],
    weights: Float[Array, "*batch date equation"],
    rows: Float[Array, "*batch regressor date"] | None = None,
) -> Products:
    """``x' diag(weights[:, e]) x`` for each equation. ``rows`` is ``x`` transposed, from callers that keep it."""
    arrays = x, x.mT if rows is None else rows, weights.mT
    numbers = x.size * min(weights.shape[-1], x.shape[-1])
    if x.ndim > 2 and x.shape[:-2] == weights.shape[:-2] and numbers > _CACHE and on_cpu():
        size = max(_CACHE * len(x) // numbers, 1)
        piece = max(count for count in range(1, size + 1) if len(x) % count == 0)
        pieces = [array.reshape(-1, piece, *array.shape[1:]) if piece > 1 else array for array in arrays]
        products = lax.map(lambda own: _products(*own), pieces)
        return products.reshape(*weights.shape[:-2], *products.shape[-3:])
    return _products(*arrays)


def _products(
    x: Float[Array, "*batch date regressor"],
    rows: Float[Array, "*batch regressor date"],
    weights: Float[Array, "*batch equation date"],
) -> Products:
    if weights.shape[-2] < x.shape[-1]:
        return jnp.einsum("...eit,...tj->...eij", weights[..., :, None, :] * rows[..., None, :, :], x)
    pairs, unpack = pair_products(rows)  # these are then the smaller intermediate
    return (weights @ pairs.mT).at[..., unpack].get(mode="promise_in_bounds")


def pair_products(rows: Float[Array, "*batch k date"]) -> tuple[Float[Array, "*batch pair date"], np.ndarray]:
    """``rows[i] rows[j]`` for i ≥ j, and the pair that belongs at each place of the symmetric matrix."""
    first, second = np.tril_indices(rows.shape[-2])
    unpack = np.zeros((rows.shape[-2],) * 2, np.int32)
    unpack[first, second] = unpack[second, first] = np.arange(len(first))
    if rows.shape[-2] <= _FEW_ROWS:  # slices are then quicker than a gather
        parts = [rows[..., i : i + 1, :] * rows[..., : i + 1, :] for i in range(rows.shape[-2])]
        return jnp.concatenate(parts, axis=-2), unpack
    return rows[..., first, :] * rows[..., second, :], unpack


def from_products(
    products: Products,
    shift: Coefficients,
    mean: Float[ArrayLike, "*batch equation regressor"],
    variance: Float[ArrayLike, "*batch equation regressor"],
    free: Bool[ArrayLike, "*batch equation regressor"] = True,
) -> Regressions:
    """As `heteroskedastic_regression`, from ``x'Wx`` (its upper triangle is read) and ``x'W(y - x mean)``."""
    kept = jnp.broadcast_to(free, shift.shape)
    diagonal = jnp.where(kept, 1 / jnp.asarray(variance, float), 1)
    precision = products if free is True else jnp.where(kept[..., :, None] & kept[..., None, :], products, 0)
    precision += jnp.where(jnp.eye(shift.shape[-1], dtype=bool), diagonal[..., None, :], 0)
    root = cholesky(precision.mT)  # LAPACK reads by column, so this transpose spares a copy
    whitened = lax.linalg.triangular_solve(root, jnp.where(kept, shift, 0)[..., None], left_side=True, lower=True)
    return Regressions(root, whitened[..., 0], jnp.broadcast_to(jnp.asarray(mean, float), shift.shape), kept)
