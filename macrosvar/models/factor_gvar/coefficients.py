"""Drawing the VAR coefficients of a `FactorGVAR`."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.factor import can_move
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products, pair_products
from macrosvar.kernels.regression import cholesky
from macrosvar.models.factor_gvar.arrays import Arrays, common_part, factor_log_variance
from macrosvar.runtime.batching import map_items
from macrosvar.runtime.cores import on_cpu


def draw_countries(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Every country equation's heteroskedastic regression given the factors, and then a shift of them all.

    The cross-products of the shared regressors are one product of all the weights with the regressors' pairs. A
    CPU forms and factorises the rest a country at a time, which keeps them in its cache.

    Where countries are alike, μ and their coefficients hold each other in place. Adding one δ to μ and to every
    country's coefficients keeps their differences, so its density is the likelihood times μ's prior N(m, V): normal,
    with precision ``Σ X'WX + 1/V`` and pull ``Σ X'We - (μ - m)/V``, summed over the countries.
    """
    keys, shared, pooling = random.split(key), data.shared(position), data.pooling(position)
    pooled_mean, variance = pooling.moments(position)
    mean, weights = jnp.where(data.country_free, pooled_mean, 0), data.by_country(data.weights(position).T)
    target = data.by_country((data.values[data.order :] - common_part(position)).T)
    pairs, unpack = pair_products(shared.T)

    def pull(coefficients: Array) -> Float[Array, "country series regressor"]:
        weighted = weights * (target - data.country_fit(coefficients, shared))
        return jnp.concatenate([weighted @ data.local, weighted @ shared], axis=-1)

    def equation(own: tuple[Array, ...]) -> tuple[Float[Array, "regressor regressor"], Float[Array, " regressor"]]:
        key, left, packed, shift, mean, free, variance, total = own
        upper = lax.dynamic_update_slice(jnp.zeros((len(mean),) * 2), left, (0, 0))
        upper = lax.dynamic_update_slice(upper, packed.at[unpack].get(mode="promise_in_bounds"), (len(left),) * 2)
        total += jnp.where(free[:, None] & free, upper, 0)
        return total, from_products(upper, shift, mean, variance, free).sample(key)

    def country(totals: Array, own: tuple[Array, ...]) -> tuple[Array, Float[Array, "series regressor"]]:
        key, local, weight, packed, shift, mean, free = own
        left = jnp.einsum("sit,tj->sij", weight[:, None] * local.T, jnp.concatenate([local, shared], axis=1))
        each = random.split(key, len(left)), left, packed, shift, mean, free, variance, totals
        return map_items(equation, each)

    def series(own: tuple[Array, ...]) -> Float[Array, " regressor"]:
        key, products, shift, variance = own
        return from_products(products, shift, 0.0, variance).sample(key)

    each = random.split(keys[0], len(mean)), data.local, weights, weights @ pairs.T, pull(mean), mean, data.country_free
    nothing = jnp.zeros((*variance.shape, variance.shape[1]))
    if on_cpu():
        totals, drawn = lax.scan(country, nothing, each)
    else:
        products, drawn = jax.vmap(country, (None, 0))(nothing, each)
        totals = products.sum(axis=0)
    spread = jnp.broadcast_to(pooling.scale, variance.shape) ** 2
    shift = jnp.where(data.country_free, pull(drawn), 0).sum(0) - (pooled_mean - pooling.mean) / spread
    delta = map_items(series, (random.split(keys[1], len(shift)), totals, shift, spread))
    return {"country_coefficients": drawn + jnp.where(data.country_free, delta, 0), "pooled_mean": pooled_mean + delta}


def draw_aggregates(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Move the predictable part of each factor, then draw the aggregate equations.

    With z the aggregate equations' regressors, adding ``z'δ`` to a factor and taking its loading times δ from
    each country's coefficients changes the fit hardly at all, so drawing factors and coefficients in turn moves
    slowly that way. Here δ is drawn from its normal conditional, with the pooled mean moving too and the aggregate
    coefficients integrated out (a generalised Gibbs step: Liu and Sabatti 2000).
    """
    keys, z, count = random.split(key), data.aggregate_design(position), data.aggregates
    weights, loadings, free = data.weights(position), position["loadings"], data.aggregate_free
    mean, variance = data.aggregate_moments(position)
    mean = jnp.where(free, mean, 0)
    target = (data.completed(position)[data.order :] - common_part(position))[:, :count] - z @ mean.T
    products, shift = cross_products(z, weights[:, :count]), (weights[:, :count] * target).T @ z

    def integrate(own: tuple[Array, ...]) -> tuple[Regressions, Array, Array, Array]:
        """Integrating out an equation's coefficients leaves this precision and pull on its fit z'δ."""
        products, shift, mean, variance, free = own
        law = from_products(products, shift, mean, variance, free)
        absorbed = solve_triangular(law.root, jnp.where(free, products, 0).T, lower=True).T
        return law, absorbed, products - absorbed @ absorbed.T, shift - absorbed @ law.whitened_mean

    law, absorbed, precision, pull = map_items(integrate, (products, shift, mean, variance, free))
    moved, delta = _draw_shifts(data, keys[0], position, precision, pull)
    whitened = law.whitened_mean - jnp.einsum("ej,eji->ei", loadings[:count] @ delta, absorbed)
    return moved | {"aggregate_coefficients": law._replace(whitened_mean=whitened).sample(keys[1])}


def _draw_shifts(
    data: Arrays,
    key: PRNGKeyArray,
    position: Position,
    precision: Float[Array, "aggregate z z"],
    pull: Float[Array, "aggregate z"],
) -> tuple[Position, Float[Array, "factor z"]]:
    """The entries after a shift δ of one factor after another, and each factor's δ.

    A country equation with loading l gives up ``c δ``, and μ gives up the series' mean loading times δ. Either c = l,
    which spares the likelihood, or c is the mean loading, which spares the countries' differences from μ; under the
    close pooling of `Minnesota` a coin decides. With g the gap between the aggregate block's foreign averages and the
    country's, its errors fall by ``((l - c) z + c g)'δ``. Every change is a translation that is linear in δ, so δ
    is normal, and each of five densities adds to its precision and to the pull on it: those of the countries' errors,
    the aggregates', the factor, the differences from μ, and μ.
    """
    z, count, averages = data.aggregate_design(position), data.aggregates, data.averages.shape[1]
    size, present, pooling = z.shape[1], data.present[..., None], data.pooling(position)
    movable = (data.country_free[..., -size:] | ~present).all((0, 1)) & data.aggregate_free.any(0)
    own, mean = _country_loadings(data, position["loadings"])
    keys, aggregate = random.split(key), position["loadings"][:count]
    alike = (random.uniform(keys[0], mean.shape[1:]) < 0.5) & (data.minnesota is not None)
    taken = jnp.where(alike & present, mean, own)
    left = own - taken
    apart = jnp.where(present, taken - mean, 0)
    pooled_mean, pooled_variance, centre, sd = (
        jnp.broadcast_to(part, data.country_free.shape[1:])[:, -size:]
        for part in (*pooling.moments(position), pooling.mean, pooling.scale)
    )
    factor_weights = jnp.exp(-factor_log_variance(position))
    gaps = data.averages - data.local[..., data.local.shape[-1] - averages :]
    flat_gaps, padding = gaps.reshape(-1, averages), (0, size - averages)
    weights = data.by_country(data.weights(position).T)
    errors = data.by_country((data.residuals(position) - common_part(position)).T)

    diagonal = (apart**2).sum(0).T @ (1 / pooled_variance) + mean.T**2 @ (1 / sd**2)
    matrices = (aggregate.T**2 @ precision.reshape(count, -1)).reshape(-1, size, size)
    matrices += cross_products(z, factor_weights + jnp.einsum("csf,cst->tf", left**2, weights))
    pairs, unpack = pair_products(flat_gaps.T)
    gap_weights = jnp.einsum("csf,cst->fct", taken**2, weights).reshape(own.shape[-1], -1)
    matrices += jnp.pad((gap_weights @ pairs.T)[:, unpack], ((0, 0), padding, padding))
    across = jnp.einsum("ctf,cta->fat", jnp.einsum("csf,cst->ctf", left * taken, weights), gaps) @ z
    across = jnp.pad(across, ((0, 0), padding, (0, 0)))
    matrices += across + across.mT + jnp.eye(size) * diagonal[:, None]
    movable = movable & can_move(factor_log_variance(position))[:, None]
    matrices = jnp.where(movable[:, :, None] & movable[:, None], matrices, jnp.eye(size))

    def shift(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (pull, errors, deviations, pooled_mean, factors), (j, matrix, noise) = state, step
        weighted = weights * errors
        total = (
            (jnp.einsum("cs,cst->t", left[..., j], weighted) - factor_weights[:, j] * factors[:, j]) @ z
            + aggregate[:, j] @ pull
            + jnp.einsum("cs,csk->k", apart[..., j], deviations / pooled_variance)
            + mean[:, j] @ ((pooled_mean - centre) / sd**2)
        )
        total = total.at[:averages].add(jnp.einsum("cs,cst->ct", taken[..., j], weighted).ravel() @ flat_gaps)
        root = cholesky(matrix.T)  # the same matrix, in the order that LAPACK reads
        delta = jnp.where(movable[j], cho_solve((root, True), total + root @ noise), 0)
        path, abroad = z @ delta, (flat_gaps @ delta[:averages]).reshape(len(errors), 1, -1)
        return (
            pull - aggregate[:, j, None] * (precision @ delta),
            errors - left[..., j, None] * path - taken[..., j, None] * abroad,
            deviations - apart[..., j, None] * delta,
            pooled_mean - mean[:, j, None] * delta,
            factors.at[:, j].add(path),
        ), delta

    deviations = position["country_coefficients"][..., -size:] - pooled_mean
    state: tuple[Array, ...] = pull, errors, deviations, pooled_mean, position["factors"]
    state, delta = lax.scan(shift, state, (jnp.arange(len(matrices)), matrices, random.normal(keys[1], diagonal.shape)))
    padded = jnp.pad(delta, ((0, 0), (data.country_free.shape[-1] - size, 0)))
    return {
        "factors": state[-1],
        "country_coefficients": position["country_coefficients"] - taken @ padded,
        "pooled_mean": position["pooled_mean"] - mean @ padded,
    }, delta


def _country_loadings(
    data: Arrays, loadings: Float[Array, "variable factor"]
) -> tuple[Float[Array, "country series factor"], Float[Array, "series factor"]]:
    """The countries' loadings, and each series' mean over the countries that have it."""
    own = data.by_country(loadings)
    return own, own.sum(0) / data.present.sum(0)[:, None]
