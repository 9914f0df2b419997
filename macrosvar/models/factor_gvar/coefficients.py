"""Drawing the VAR coefficients of a `FactorGVAR`."""

from typing import cast

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products, pair_products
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
    pairs, unpack = pair_products(shared.T)

    def equation(own: tuple[Array, ...]) -> Float[Array, " regressor"]:
        key, left, packed, shift, mean, free, variance = own
        upper = lax.dynamic_update_slice(jnp.zeros((len(mean),) * 2), left, (0, 0))
        upper = lax.dynamic_update_slice(upper, packed.at[unpack].get(mode="promise_in_bounds"), (len(left),) * 2)
        return from_products(upper, shift, mean, variance, free).sample(key)

    def country(own: tuple[Array, ...]) -> Float[Array, "series regressor"]:
        key, local, weight, packed, shift, mean, free = own
        left = jnp.einsum("sit,tj->sij", weight[:, None] * local.T, jnp.concatenate([local, shared], axis=1))
        return cast(Array, lax.map(equation, (random.split(key, len(left)), left, packed, shift, mean, free, variance)))

    each = random.split(key, len(mean)), data.local, weights, weights @ pairs.T, shift, mean, data.country_free
    return {"country_coefficients": lax.map(country, each)}


def draw_aggregates(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Move the predictable part of each factor, then draw the aggregate equations.

    With z the aggregate equations' regressors, adding ``z'δ`` to a factor and taking its loading times δ from
    each country's coefficients changes the fit hardly at all, so drawing factors and coefficients in turn moves
    slowly that way. Here δ is drawn from its normal conditional, with the pooled mean moving too and the aggregate
    coefficients integrated out (a generalised Gibbs step: Liu and Sabatti 2000).
    """
    keys, z, count = random.split(key), data.aggregate_design(position), data.aggregates
    weights, loadings, factors = data.weights(position), position["loadings"], position["factors"]
    variance, free = data.shrinkage.moments(position)[1], data.aggregate_free
    target = (data.completed(position)[data.order :] - common_part(position))[:, :count]
    products, shift = cross_products(z, weights[:, :count]), (weights[:, :count] * target).T @ z

    def integrate(own: tuple[Array, ...]) -> tuple[Regressions, Array, Array, Array]:
        """Integrating out an equation's coefficients leaves this precision and pull on its fit z'δ."""
        products, shift, variance, free = own
        law = from_products(products, shift, 0.0, variance, free)
        absorbed = solve_triangular(law.root, jnp.where(free, products, 0).T, lower=True).T
        return law, absorbed, products - absorbed @ absorbed.T, shift - absorbed @ law.whitened_mean

    first = data.surprises  # these have no coefficients
    law, absorbed, precision, pull = lax.map(integrate, [part[first:] for part in (products, shift, variance, free)])
    precision, pull = jnp.concatenate([products[:first], precision]), jnp.concatenate([shift[:first], pull])
    delta = _draw_shifts(data, keys[0], position, precision, pull)

    moved = law.whitened_mean - jnp.einsum("ej,eji->ei", loadings[first:count] @ delta, absorbed)
    padded = jnp.pad(delta, ((0, 0), (data.country_free.shape[-1] - z.shape[1], 0)))
    own, mean = _country_loadings(data, loadings)
    return {
        "aggregate_coefficients": jnp.pad(law._replace(whitened_mean=moved).sample(keys[1]), ((first, 0), (0, 0))),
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
    pairs, unpack = pair_products(gaps.T)
    matrices = (aggregate.T**2 @ precision.reshape(count, -1)).reshape(-1, size, size)
    matrices += cross_products(z, factor_weights) + jnp.eye(size) * diagonal[:, None]
    matrices += jnp.pad((gap_weights @ pairs.T)[:, unpack], ((0, 0), (0, size - averages), (0, size - averages)))
    matrices = jnp.where(movable[:, None] & movable, matrices, jnp.eye(size))
    factor_pull = -(factor_weights * position["factors"]).T @ z

    def shift(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (pull, errors, deviations, pooled_mean), (j, matrix, noise) = state, step
        total = (
            factor_pull[j]
            + aggregate[:, j] @ pull
            + jnp.einsum("cs,csk->k", apart[..., j], deviations / pooled_variance)
            + mean_precision * mean[:, j] @ pooled_mean
        )
        total = total.at[:averages].add(jnp.einsum("cs,cst->ct", own[..., j], weights * errors).ravel() @ gaps)
        root = cholesky(matrix.T)  # the same matrix, in the order that LAPACK reads
        delta = jnp.where(movable, cho_solve((root, True), total + root @ noise), 0)
        return (
            pull - aggregate[:, j, None] * (precision @ delta),
            errors - own[..., j, None] * (gaps @ delta[:averages]).reshape(len(errors), 1, -1),
            deviations - apart[..., j, None] * delta,
            pooled_mean - mean[:, j, None] * delta,
        ), delta

    state: tuple[Array, ...] = pull, errors, position["country_coefficients"][..., -size:] - pooled_mean, pooled_mean
    return lax.scan(shift, state, (jnp.arange(len(matrices)), matrices, random.normal(key, diagonal.shape)))[1]


def _country_loadings(
    data: Arrays, loadings: Float[Array, "variable factor"]
) -> tuple[Float[Array, "country series factor"], Float[Array, "series factor"]]:
    """The countries' loadings, and each series' mean over the countries that have it."""
    own = data.by_country(loadings)
    return own, own.sum(0) / data.present.sum(0)[:, None]
