"""Many regressions at once, each with known error variances that change over time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.precision import requires_float64
from macrosvar.kernels.regression import cholesky

Coefficients = Float[Array, "*batch equation regressor"]
Products = Float[Array, "*batch equation regressor regressor"]

_CACHE = 2**17  # numbers in the weighted regressors that are multiplied at once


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
    equations in the batch. Call it inside `macrosvar.kernels.compiling.compiled`, as the runner does.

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


def cross_products(x: Float[Array, "*batch date regressor"], weights: Float[Array, "*batch date equation"]) -> Products:
    """``x' diag(weights[:, e]) x`` for each equation."""
    if x.ndim > 2 and x.shape[:-2] == weights.shape[:-2] and x.size * min(weights.shape[-1], x.shape[-1]) > _CACHE:
        size = max(_CACHE * len(x) // (x.size * min(weights.shape[-1], x.shape[-1])), 1)
        piece = max(count for count in range(1, size + 1) if len(x) % count == 0)
        pieces = [array.reshape(-1, piece, *array.shape[1:]) for array in (x, weights)]
        products = lax.map(lambda own: _products(*own), pieces)
        return products.reshape(len(x), *products.shape[2:])
    return _products(x, weights)


def _products(x: Float[Array, "*batch date regressor"], weights: Float[Array, "*batch date equation"]) -> Products:
    rows, by_equation = jnp.swapaxes(x, -1, -2), jnp.swapaxes(weights, -1, -2)
    if weights.shape[-1] > x.shape[-1]:  # the products of pairs of regressors are then the smaller intermediate
        return jnp.einsum("...et,...tij->...eij", by_equation, x[..., :, None] * x[..., None, :])
    return jnp.einsum("...eit,...tj->...eij", by_equation[..., :, None, :] * rows[..., None, :, :], x)


def from_products(
    products: Products,
    shift: Coefficients,
    mean: Float[ArrayLike, "*batch equation regressor"],
    variance: Float[ArrayLike, "*batch equation regressor"],
    free: Bool[ArrayLike, "*batch equation regressor"] = True,
) -> Regressions:
    """As `heteroskedastic_regression`, from ``x'Wx`` (its lower triangle is read) and ``x'W(y - x mean)``."""
    kept = jnp.broadcast_to(free, shift.shape)
    diagonal = jnp.where(kept, 1 / jnp.asarray(variance, float), 1)
    precision = products if free is True else jnp.where(kept[..., :, None] & kept[..., None, :], products, 0)
    root = cholesky(precision + jnp.where(jnp.eye(shift.shape[-1], dtype=bool), diagonal[..., None, :], 0))
    whitened = lax.linalg.triangular_solve(root, jnp.where(kept, shift, 0)[..., None], left_side=True, lower=True)
    return Regressions(root, whitened[..., 0], jnp.broadcast_to(jnp.asarray(mean, float), shift.shape), kept)
