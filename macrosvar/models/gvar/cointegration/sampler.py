"""The density of a cointegrated `GVAR`, and the collapsed Gibbs sampler of Koop, León-González and Strachan (2010).

In each unit ``(I - L) y_t = α β' z_t + B x_t + e_t``, where y and x are changes, z levels, and the e independent.
β has orthonormal columns and is uniform: it is `orthonormal` of the position's standard normal ``beta``. The entries
of ``alpha`` are independent normals. With the priors on this recursive form, each equation's row of B and L is an
ordinary regression given ``Π = α β'``, and is integrated out while α and β are drawn.
"""

from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products
from macrosvar.models.gvar import arrays, sampler
from macrosvar.models.gvar.arrays import CountryData, Levels, VariancePrior, with_links
from macrosvar.models.parts.sites import refuse_recorded_draws, shrinkage_sites
from macrosvar.runtime.libraries import SamplingAlgorithm, constraints, numpyro

Alpha = Float[Array, "unit rank relation"]
Beta = Float[Array, "unit level relation"]
LongRun = Float[Array, "unit rank level"]

_PASSES = 6  # over α and β, each of which costs a fraction of integrating out the rest


def density(data: CountryData) -> None:
    """The product of the units' likelihoods given their foreign variables, and the prior."""
    refuse_recorded_draws("GVAR", "slopes")
    levels = _levels(data)
    position = {
        "slopes": shrinkage_sites(data.shrinkage, "slopes"),
        "terms": _padded_site("terms", _free_terms(data), jnp.sqrt(data.term_variance)),
        "alpha": _padded_site("alpha", _free_alpha(data), levels.loading_sd),
        "beta": _padded_site("beta", jnp.asarray(levels.free), 1.0),
    }
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    fitted = coefficients @ data.x_rows + long_run(data, position) @ jnp.asarray(levels.z).mT
    sampler.observe(data, with_links(lower, fitted), lower)


def initial(key: PRNGKeyArray, data: CountryData) -> Position:
    """As without a rank, with α and β from their prior."""
    keys, levels = random.split(key, 3), _levels(data)
    alpha, beta = _padded_normal(keys[0], _free_alpha(data)), _padded_normal(keys[1], jnp.asarray(levels.free))
    return sampler.initial(keys[2], data) | {"alpha": levels.loading_sd * alpha, "beta": beta}


def sweep(data: CountryData) -> SamplingAlgorithm:
    def variances(key: PRNGKeyArray, position: Position) -> Position:
        plain, unlinked = as_regressions(data, position)
        return sampler.draw_variances(plain, key, unlinked)

    def tightness(key: PRNGKeyArray, position: Position) -> Position:
        plain, unlinked = as_regressions(data, position)
        moved = sampler.draw_tightness(plain, key, unlinked)
        return moved | {"slopes": moved["slopes"] + (position["slopes"] - unlinked["slopes"])}

    return gibbs(
        coefficients=partial(draw_coefficients, data),
        variances=variances,
        shrinkage=lambda key, position: data.shrinkage.draw(key, position, position["slopes"]),
        **({"tightness": tightness} if sampler.learns_tightness(data) else {}),
    )


def record(key: PRNGKeyArray, position: Position, data: CountryData) -> Position:
    """What a model without a rank records: the coefficients of the levels, with each unit solved for its series."""
    levels, (coefficients, lower) = _levels(data), data.unpack(position["slopes"], position["terms"])
    draw = arrays.record(key, position | data.pack(with_links(lower, coefficients), lower), data)
    sds = data.by_unit(jnp.asarray(data.scales.y_sd)[:, None])
    lasting = sds * with_links(lower, long_run(data, position)) @ jnp.asarray(levels.basis).mT
    lasting -= data.scales.constant * (lasting * data.scales.x_centre[:, None]).sum(axis=2, keepdims=True)
    return draw | {"coefficients": draw["coefficients"] + data.by_equation(lasting) + levels.own_lag}


def long_run(data: CountryData, position: Position) -> LongRun:
    """``Π = α β'``."""
    return (_free_alpha(data) * position["alpha"]) @ orthonormal(position["beta"] * _levels(data).free).mT


def as_regressions(data: CountryData, position: Position) -> tuple[CountryData, Position]:
    """The model given L and Π, as one without a rank whose errors have no links."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    y = data.y - lower @ data.y - long_run(data, position) @ jnp.asarray(_levels(data).z).mT
    return data._replace(y=y, levels=None), position | data.pack(coefficients, jnp.zeros_like(lower))


class Collapsed(NamedTuple):
    """With B and L integrated out, each row π of Π has the likelihood ``exp(shift'π - π' precision π / 2)``.

    ``rest`` is the distribution of the rows of B's other columns and of L if Π is zero. Π lowers its whitened mean by
    ``coupling π``.
    """

    precision: Float[Array, "unit rank level level"]
    shift: LongRun
    rest: Regressions
    coupling: Float[Array, "unit rank other+rank level"]

    def rest_given(self, long_run: LongRun) -> Regressions:
        pull = (self.coupling * long_run[:, :, None]).sum(axis=3)
        return self.rest._replace(whitened_mean=self.rest.whitened_mean - pull)


def collapsed(data: CountryData, position: Position) -> Collapsed:
    levels, y, weights = _levels(data), jnp.asarray(data.y), data.error_precisions(position)
    rows = jnp.concatenate([jnp.asarray(data.x_rows)[:, levels.others], y, jnp.asarray(levels.z).mT], axis=1)
    if isinstance(data.errors, VariancePrior):
        products = weights[:, :, :1, None] * (rows @ rows.mT)[:, None]
    else:
        products = cross_products(rows.mT, weights.mT, rows)

    def joined(slopes: ArrayLike, terms: ArrayLike) -> Float[Array, "unit rank other+rank"]:
        coefficients, lower = data.unpack(slopes, terms)
        return jnp.concatenate([coefficients[..., levels.others], lower], axis=2)

    mean, variance = data.prior_moments(position)
    mean, variance, free = (
        joined(mean, 0.0),
        joined(variance, data.term_variance),
        joined(data.shrinkage.free, data.real),
    )
    first, count = jnp.size(levels.others), free.shape[2]
    shift = jnp.stack([products[:, rank, first + rank] for rank in range(y.shape[1])], axis=1)
    shift -= (products[..., :count] * mean[:, :, None]).sum(axis=3)
    rest = from_products(products[..., :count, :count], shift[..., :count], mean, variance, free)
    crossed = free[..., None] * products[..., :count, count:]
    coupling = lax.linalg.triangular_solve(rest.root, crossed, left_side=True, lower=True)
    precision = products[..., count:, count:] - coupling.mT @ coupling
    shift = shift[..., count:] - (coupling * rest.whitened_mean[..., None]).sum(axis=2)
    return Collapsed(precision, shift, rest, coupling)


def alpha_given_beta(data: CountryData, likelihood: Collapsed, beta: Beta) -> Regressions:
    """The rows of α, which are independent. ``beta`` is orthonormal."""
    products = jnp.einsum("uka,uikl,ulb->uiab", beta, likelihood.precision, beta)
    return from_products(products, likelihood.shift @ beta, 0.0, _levels(data).loading_sd ** 2, _free_alpha(data))


def beta_given_direction(data: CountryData, likelihood: Collapsed, direction: Alpha) -> Regressions:
    """The columns of B̃, one after another, in ``Π = direction B̃'``. Its entries have the prior of α's."""
    levels, (units, size, count) = _levels(data), jnp.shape(_levels(data).free)
    products = jnp.einsum("uiab,uikl->uakbl", direction[..., None] * direction[:, :, None], likelihood.precision)
    shift, free = (part.reshape(units, -1) for part in (direction.mT @ likelihood.shift, jnp.asarray(levels.free).mT))
    return from_products(products.reshape(units, size * count, -1), shift, 0.0, levels.loading_sd**2, free)


def direction_of(data: CountryData, key: PRNGKeyArray, alpha: Alpha) -> Alpha:
    """The rows of A that belong to equations, where α, lengthened to β's shape by draws from its prior, is ``A κ``.

    The paper moves the scale from α to β: ``α β' = A B̃'``, with A orthonormal and ``B̃ = β κ'``. The Jacobian of that is
    ``|B̃'B̃|^((rows of α - rows of β)/2)``, so B̃ is normal given A only if both have as many rows. Foreign variables and
    the trend make β longer. The rows that are added to α enter no equation, and so leave the posterior as it is.
    """
    levels, width = _levels(data), alpha.shape[1]
    whole = levels.loading_sd * _padded_normal(key, jnp.asarray(levels.free))
    whole = whole.at[:, :width].set(jnp.where(data.real, alpha, whole[:, :width]))
    return data.real * orthonormal(whole)[:, :width]


def draw_coefficients(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    """β given α's direction and α given β, a few times over with B and L integrated out; then B and L."""
    levels, likelihood, keys = _levels(data), collapsed(data, position), random.split(key, 3)

    def one_pass(index: Array, state: tuple[Alpha, Beta]) -> tuple[Alpha, Beta]:
        own = random.split(random.fold_in(keys[0], index), 3)
        scaled = beta_given_direction(data, likelihood, direction_of(data, own[0], state[0])).sample(own[1])
        beta = orthonormal(scaled.reshape(state[1].mT.shape).mT)
        return alpha_given_beta(data, likelihood, beta).sample(own[2]), beta

    alpha, beta = lax.fori_loop(0, _PASSES, one_pass, (_free_alpha(data) * position["alpha"], position["beta"]))
    rest, first = likelihood.rest_given(alpha @ beta.mT).sample(keys[1]), jnp.size(levels.others)
    coefficients = jnp.zeros((*rest.shape[:2], jnp.shape(data.x)[2])).at[..., levels.others].set(rest[..., :first])
    noise = _padded_normal(keys[2], jnp.asarray(levels.free))  # whose triangular factor is independent of all else
    return data.pack(coefficients, rest[..., first:]) | {"alpha": alpha, "beta": beta @ (orthonormal(noise).mT @ noise)}


def orthonormal(matrices: Float[Array, "unit row column"]) -> Float[Array, "unit row column"]:
    """The columns after Gram and Schmidt's process. Columns of zeros stay so."""
    done: list[Array] = []
    for column in jnp.moveaxis(matrices, 2, 0):
        left = column
        for earlier in done:
            left = left - earlier * (earlier * left).sum(axis=1, keepdims=True)
        square = (left**2).sum(axis=1, keepdims=True)
        done.append(left * lax.rsqrt(jnp.where(square > 0, square, 1)))
    return jnp.stack(done, axis=2)


def _levels(data: CountryData) -> Levels:
    return cast(Levels, data.levels)


def _free_alpha(data: CountryData) -> Bool[Array, "unit rank relation"]:
    return data.real & jnp.asarray(_levels(data).free)[:, :1]


def _free_terms(data: CountryData) -> Bool[Array, "unit rank term"]:
    count = jnp.shape(data.x)[2]
    return data.real & jnp.isin(jnp.arange(count - data.terms, count), _levels(data).others)


def _padded_normal(key: PRNGKeyArray, free: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(free, random.normal(key, free.shape), 0)


def _padded_site(name: str, free: Bool[Array, "*shape"], sd: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
    """Independent normals. Padding has their density, which keeps it proper, but is drawn and returned as zero."""

    def log_prob(values: Array) -> Float[Array, ""]:
        return stats.norm.logpdf(values, 0, sd).sum()

    law = Law(name, free.shape, constraints.real, log_prob, lambda key: _padded_normal(key, free) * sd)
    return jnp.where(free, numpyro.sample(name, law), 0)
