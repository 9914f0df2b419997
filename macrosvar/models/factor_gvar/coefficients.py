"""Drawing the VAR coefficients of a `FactorGVAR`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import cross_products, from_products
from macrosvar.kernels.regression import cholesky
from macrosvar.models.factor_gvar.arrays import Arrays, common_part


def draw_countries(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Every country equation's heteroskedastic regression, given the factors.

    The cross-products of the shared regressors are one product of all the weights with the regressors' pairs. The
    rest are formed and factorised a country at a time, which keeps them in the processor's cache.
    """
    shared, (pooled_mean, variance) = data.shared(position), data.pooling.moments(position)
    mean, weights = jnp.where(data.country_free, pooled_mean, 0), data.by_country(data.weights(position).T)
    target = data.by_country((data.values[data.order :] - common_part(position)).T)
    weighted = weights * (target - data.country_fit(mean, shared))
    shift = jnp.concatenate([weighted @ data.local, weighted @ shared], axis=-1)
    pairs, unpack = _pair_products(shared)

    def country(own: tuple[Array, ...]) -> Float[Array, "series regressor"]:
        key, local, weight, packed, shift, mean, free = own
        width = local.shape[1]
        left = jnp.einsum("sit,tj->sij", weight[:, None] * local.T, jnp.concatenate([local, shared], axis=1))
        right = jnp.pad(packed.at[:, unpack].get(mode="promise_in_bounds"), ((0, 0), (0, 0), (width, 0)))
        upper = jnp.concatenate([left, right], axis=1)
        return from_products(upper.swapaxes(1, 2), shift, mean, variance, free).sample(key)

    each = jax.random.split(key, len(mean)), data.local, weights, weights @ pairs.T, shift, mean, data.country_free
    return {"country_coefficients": lax.map(country, each)}


def draw_aggregates(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Move the predictable part of each factor, then draw the aggregate equations.

    With z the aggregate equations' regressors, adding ``z'δ`` to a factor and taking its loading times δ from
    each country's coefficients changes the fit hardly at all, so drawing factors and coefficients in turn moves
    slowly that way. Here δ is drawn from its normal conditional, with the pooled mean moving too and the aggregate
    coefficients integrated out (a generalised Gibbs step: Liu and Sabatti 2000).
    """
    keys, z, count = jax.random.split(key), data.aggregate_design(position), data.aggregates
    weights, loadings, factors = data.weights(position), position["loadings"], position["factors"]
    variance, free = data.shrinkage.moments(position)[1], data.aggregate_free
    target = (data.completed(position)[data.order :] - common_part(position))[:, :count]
    products, shift = cross_products(z, weights[:, :count]), (weights[:, :count] * target).T @ z

    # Integrating out the coefficients leaves each aggregate equation this precision and pull on its fit z'δ.
    law = from_products(products, shift, 0.0, variance, free)
    absorbed = solve_triangular(law.root, jnp.where(free[..., None], products, 0), lower=True)
    precision = products - jnp.einsum("eki,ekj->eij", absorbed, absorbed)
    pull = shift - jnp.einsum("eki,ek->ei", absorbed, law.whitened_mean)
    delta = _draw_shifts(data, keys[0], position, precision, pull)

    moved = shift - jnp.einsum("eij,ej->ei", products, loadings[:count] @ delta)
    padded = jnp.pad(delta, ((0, 0), (data.country_free.shape[-1] - z.shape[1], 0)))
    own, mean = _country_loadings(data, loadings)
    return {
        "aggregate_coefficients": from_products(products, moved, 0.0, variance, free).sample(keys[1]),
        "factors": factors + z @ delta.T,
        "country_coefficients": position["country_coefficients"] - own @ padded,
        "pooled_mean": position["pooled_mean"] - mean @ padded,
    }


def _draw_shifts(
    data: Arrays,
    key: PRNGKeyArray,
    position: Position,
    precision: Float[Array, "aggregate z z"],
    pull: Float[Array, "aggregate z"],
) -> Float[Array, "factor z"]:
    """δ for one factor after another. Each of five densities adds to its precision and to the pull on it."""
    z, count, averages = data.aggregate_design(position), data.aggregates, data.averages.shape[1]
    size, present = z.shape[1], data.present[..., None]
    movable = (data.country_free[..., -size:] | ~present).all((0, 1)) & data.aggregate_free.any(0)
    aggregate, (own, mean) = position["loadings"][:count], _country_loadings(data, position["loadings"])
    apart = jnp.where(present, own - mean, 0)
    pooled_mean, pooled_variance = (part[:, -size:] for part in data.pooling.moments(position))
    mean_precision = 1 / data.prior["pooled_mean_sd"] ** 2
    factor_weights = jnp.exp(-data.log_variances(position)[1])
    # A country's errors change only as far as its foreign averages differ from those of the aggregate block.
    gaps = (data.averages - data.local[..., data.local.shape[-1] - averages :]).reshape(-1, averages)
    weights = data.by_country(data.weights(position).T)
    errors = data.by_country((data.residuals(position) - common_part(position)).T)

    gap_weights = jnp.einsum("csf,cst->fct", own**2, weights).reshape(own.shape[-1], -1)
    diagonal = (apart**2).sum(0).T @ (1 / pooled_variance) + mean_precision * (mean**2).sum(0)[:, None]
    others = (aggregate.T**2 @ precision.reshape(count, -1)).reshape(-1, size, size)
    factor_pull = -(factor_weights * position["factors"]).T @ z

    def shift(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (pull, errors, deviations, pooled_mean), (j, noise) = state, step
        matrix = others[j] + (z.T * factor_weights[:, j]) @ z + jnp.diag(diagonal[j])
        matrix = matrix.at[:averages, :averages].add((gaps.T * gap_weights[j]) @ gaps)
        total = (
            factor_pull[j]
            + aggregate[:, j] @ pull
            + jnp.einsum("cs,csk->k", apart[..., j], deviations / pooled_variance)
            + mean_precision * mean[:, j] @ pooled_mean
        )
        total = total.at[:averages].add(jnp.einsum("cs,cst->ct", own[..., j], weights * errors).ravel() @ gaps)
        root = cholesky(jnp.where(movable[:, None] & movable, matrix, jnp.eye(size)))
        delta = jnp.where(movable, cho_solve((root, True), total + root @ noise), 0)
        return (
            pull - aggregate[:, j, None] * (precision @ delta),
            errors - own[..., j, None] * (gaps @ delta[:averages]).reshape(len(errors), 1, -1),
            deviations - apart[..., j, None] * delta,
            pooled_mean - mean[:, j, None] * delta,
        ), delta

    state: tuple[Array, ...] = pull, errors, position["country_coefficients"][..., -size:] - pooled_mean, pooled_mean
    return lax.scan(shift, state, (jnp.arange(len(others)), random.normal(key, diagonal.shape)))[1]


def _country_loadings(
    data: Arrays, loadings: Float[Array, "variable factor"]
) -> tuple[Float[Array, "country series factor"], Float[Array, "series factor"]]:
    """The countries' loadings, and each series' mean over the countries that have it."""
    own = data.by_country(loadings)
    return own, own.sum(0) / data.present.sum(0)[:, None]


def _pair_products(x: Float[Array, "date k"]) -> tuple[Float[Array, "pair date"], np.ndarray]:
    """``x_i x_j`` for i ≥ j, and the pair that belongs at each place of the symmetric matrix."""
    first, second = np.tril_indices(x.shape[1])
    unpack = np.zeros((x.shape[1],) * 2, np.int32)
    unpack[first, second] = unpack[second, first] = np.arange(len(first))
    return x.T[first] * x.T[second], unpack
