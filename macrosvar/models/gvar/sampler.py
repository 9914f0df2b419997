"""The density of a `GVAR`, and its Gibbs sampler, which updates all units at once."""

from functools import partial

import jax
import jax.numpy as jnp
import numpyro
from blackjax.base import SamplingAlgorithm
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import InverseGamma, Normal, constraints

from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products, heteroskedastic_regression
from macrosvar.kernels.volatility import Volatility, draw_volatility
from macrosvar.models.gvar.arrays import Coefficients, CountryData, Paths, VariancePrior
from macrosvar.models.sites import flat_site, shrinkage_sites, volatility_sites


def density(data: CountryData) -> None:
    """The product of the units' likelihoods given their foreign variables, and the prior."""
    (units, width, dates), equations = jnp.shape(data.y), jnp.size(data.place)
    slopes = shrinkage_sites(data.shrinkage, "slopes")
    terms = flat_site("terms", (units, width, data.terms))
    numpyro.factor("terms_prior", stats.norm.logpdf(terms, 0, jnp.sqrt(data.term_variance)).sum())
    if isinstance(data.errors, VariancePrior):
        variance = flat_site("variance", (equations,), constraints.positive)
        numpyro.factor("variance_prior", InverseGamma(*data.errors).log_prob(variance).sum())
    else:
        variance = data.floor + jnp.exp(volatility_sites(data.errors, dates, equations).log_variance)
    errors = independent_errors(data, {"slopes": slopes, "terms": terms})
    numpyro.factor("y", Normal(0, jnp.sqrt(variance)).log_prob(errors).sum())


def sweep(data: CountryData) -> SamplingAlgorithm:
    return gibbs(
        coefficients=partial(draw_coefficients, data),
        error_links=partial(draw_error_links, data),
        variances=partial(draw_variances, data),
        shrinkage=lambda key, position: data.shrinkage.draw(key, position, position["slopes"]),
    )


def initial(key: PRNGKeyArray, data: CountryData) -> Position:
    """The prior means, with variances scattered around those of the first differences."""
    y, free = data.by_equation(jnp.asarray(data.y)), data.shrinkage.free
    level = jnp.log(jnp.diff(y).var(axis=1)) + random.normal(key, y.shape[:1])
    start = {"slopes": jnp.where(free, data.shrinkage.mean, 0), "terms": jnp.zeros((*free.shape[:2], data.terms))}
    if isinstance(data.errors, VariancePrior):
        return start | data.shrinkage.start() | {"variance": jnp.exp(level)}
    return start | data.shrinkage.start() | data.errors.start(level, y.shape[1])._asdict()


def draw_coefficients(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    """B, a row at a time, each given the others (Carriero, Chan, Clark and Marcellino 2022)."""
    _, lower = data.unpack(position["slopes"], position["terms"])
    conditional = RowConditionals(data, position)

    def draw_row(errors: Paths, step: tuple[Array, PRNGKeyArray]) -> tuple[Paths, Float[Array, "unit regressor"]]:
        rank, row_key = step
        row = conditional.of(rank, errors).sample(row_key)
        return conditional.errors_after(rank, errors, row), row

    width = lower.shape[1]
    _, rows = lax.scan(draw_row, conditional.errors, (jnp.arange(width), jax.random.split(key, width)))
    return data.pack(rows.swapaxes(0, 1), lower)


class RowConditionals:
    """The distribution of each row of B, in all units, given the other rows.

    With ``A = I - L``, row j enters every error ``e_i = Σ_k A_ik u_k`` from the j-th on. It is thus a regression
    with weights ``Σ_i A_ij² / var(e_it)``. These do not depend on B, so all cross-products are taken at once.
    """

    def __init__(self, data: CountryData, position: Position) -> None:
        self.data = data
        self.coefficients, lower = data.unpack(position["slopes"], position["terms"])
        mean, variance = data.shrinkage.moments(position)
        self.mean, self.variance = data.unpack(mean, 0.0)[0], data.unpack(variance, data.term_variance)[0]
        self.free = data.unpack(data.shrinkage.free, data.real)[0]
        self.mixing, self.precisions = jnp.eye(lower.shape[1]) - lower, _precisions(data, position)
        weights = self.mixing.mT**2 @ self.precisions
        if isinstance(data.errors, VariancePrior):
            self.products = weights[:, :, :1, None] * (jnp.asarray(data.x_rows) @ data.x)[:, None]
        else:
            self.products = cross_products(jnp.asarray(data.x), weights.mT)
        self.errors = self.mixing @ _residuals(data, self.coefficients)

    def of(self, rank: Array | int, errors: Paths) -> Regressions:
        """Row ``rank``, while it still has its first value. ``errors`` reflect the rows drawn since."""
        pull = (self.mixing[:, :, rank, None] * self.precisions * errors).sum(axis=1)
        products, mean = self.products[:, rank], self.mean[:, rank]
        shift = (pull[:, None] @ self.data.x)[:, 0]
        shift += (products * (self.coefficients[:, rank] - mean)[:, None]).sum(axis=2)
        return from_products(products, shift, mean, self.variance[:, rank], self.free[:, rank])

    def errors_after(self, rank: Array | int, errors: Paths, row: Float[Array, "unit regressor"]) -> Paths:
        change = (row - self.coefficients[:, rank])[:, None] @ self.data.x_rows
        return errors - self.mixing[:, :, rank, None] * change


def error_links_given_rest(data: CountryData, position: Position) -> Regressions:
    """L: the regression of each residual on those before it in its unit."""
    residuals = _residuals(data, data.unpack(position["slopes"], position["terms"])[0]).mT
    variance, free = (
        data.unpack(data.shrinkage.moments(position)[1], 1.0)[1],
        data.unpack(data.shrinkage.free, False)[1],
    )
    return heteroskedastic_regression(residuals, residuals, _precisions(data, position).mT, 0.0, variance, free)


def draw_error_links(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    coefficients, _ = data.unpack(position["slopes"], position["terms"])
    return {"slopes": data.pack(coefficients, error_links_given_rest(data, position).sample(key))["slopes"]}


def variances_given_rest(data: CountryData, position: Position) -> VariancePrior:
    errors = independent_errors(data, position)
    shape, scale = data.errors
    return VariancePrior(jnp.full(errors.shape[1], shape + len(errors) / 2), scale + (errors**2).sum(axis=0) / 2)


def draw_variances(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    if isinstance(data.errors, VariancePrior):
        shape, scale = variances_given_rest(data, position)
        return {"variance": scale / random.gamma(key, shape)}
    state = Volatility(*(position[name] for name in Volatility._fields))
    # An error is a part with variance exp(h) plus noise at the floor. That part is drawn, used and forgotten.
    split_key, volatility_key = jax.random.split(key)
    share = 1 / (1 + data.floor * jnp.exp(-state.log_variance))
    noise = jnp.sqrt(share * data.floor) * random.normal(split_key, share.shape)
    return draw_volatility(
        volatility_key, state, share * independent_errors(data, position) + noise, data.errors
    )._asdict()


def independent_errors(data: CountryData, position: Position) -> Float[Array, "date equation"]:
    """``e_t = (I - L)(y_t - B x_t)``."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    residuals = _residuals(data, coefficients)
    return data.by_equation(residuals - lower @ residuals).T


def _residuals(data: CountryData, coefficients: Coefficients) -> Paths:
    return data.y - coefficients @ data.x_rows


def _precisions(data: CountryData, position: Position) -> Paths:
    if "variance" in position:
        return jnp.broadcast_to(data.by_unit(1 / position["variance"][:, None]), jnp.shape(data.y))
    return data.by_unit(1 / (data.floor + jnp.exp(position["log_variance"])).T)
