"""The density of a `GVAR`, and its Gibbs sampler, which updates all units at once."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.floored import draw_floored_sparingly
from macrosvar.kernels.heteroskedastic import Regressions, from_products, pair_products
from macrosvar.kernels.shrinkage import Horseshoe, MinnesotaShrinkage, NormalGamma
from macrosvar.kernels.volatility import Volatility
from macrosvar.models.gvar.arrays import CountryData, Lower, Paths, VariancePrior, unlinked, with_links
from macrosvar.models.gvar.rows import draw_coefficients
from macrosvar.models.parts.sites import normal_site, refuse_recorded_draws, shrinkage_sites, volatility_sites
from macrosvar.runtime.libraries import SamplingAlgorithm, distributions, numpyro

_KINDS = 4  # of the Minnesota prior's that belong to B
_MANY_REGRESSORS = 24  # with which a draw of B costs twice a pass over the volatility


def density(data: CountryData) -> None:
    """The product of the units' likelihoods given their foreign variables, and the prior."""
    refuse_recorded_draws("GVAR", "slopes")
    slopes = shrinkage_sites(data.shrinkage, "slopes")
    terms = normal_site("terms", (*jnp.shape(data.y)[:2], data.terms), jnp.sqrt(data.term_variance))
    coefficients, lower = data.unpack(slopes, terms)
    observe(data, coefficients @ data.x_rows, lower)


def observe(data: CountryData, fitted: Paths, lower: Lower) -> None:
    """The sites of the variances, and that of y, whose residuals from ``fitted`` have the links ``lower``."""
    dates, equations = jnp.shape(data.y)[2], jnp.size(data.place)
    if isinstance(data.errors, VariancePrior):
        variance = jnp.asarray(numpyro.sample("variance", distributions.InverseGamma(*data.errors).expand([equations])))
    else:
        variance = jnp.exp(volatility_sites(data.errors, dates, equations).log_variance) + data.floor

    def likelihood(y: Paths) -> Float[Array, ""]:
        errors = data.by_equation(unlinked(lower, jnp.asarray(y) - fitted)).T
        return jnp.asarray(distributions.Normal(0, jnp.sqrt(variance)).log_prob(errors).sum(axis=1) @ data.counted)

    def simulated(key: PRNGKeyArray) -> Paths:
        errors = data.by_unit((jnp.sqrt(variance) * random.normal(key, (dates, equations))).T)
        return data.real * data.counted * (fitted + with_links(lower, errors))

    numpyro.sample("y", Law("y", jnp.shape(data.y), density=likelihood, draw=simulated), obs=data.y)


def learns_tightness(data: CountryData) -> bool:
    """`draw_tightness` relies on the kinds of the shipped prior, and a user's may hold links in any of them."""
    return isinstance(data.shrinkage, MinnesotaShrinkage) and not data.own_prior


def sweep(data: CountryData) -> SamplingAlgorithm:
    return gibbs(
        coefficients=partial(draw_coefficients, data),
        error_links=partial(draw_error_links, data),
        variances=partial(draw_variances, data),
        shrinkage=lambda key, position: data.shrinkage.draw(key, position, position["slopes"]),
        **({"tightness": partial(draw_tightness, data)} if learns_tightness(data) else {}),
    )


def initial(key: PRNGKeyArray, data: CountryData) -> Position:
    """The prior means, with variances scattered around those of the first differences."""
    y, free = data.by_equation(jnp.asarray(data.y)), data.shrinkage.free
    level = jnp.log(jnp.diff(y).var(axis=1)) + random.normal(key, y.shape[:1])
    start = {
        "slopes": data.prior_moments(data.shrinkage.start())[0],
        "terms": jnp.zeros((*free.shape[:2], data.terms)),
    }
    if isinstance(data.errors, VariancePrior):
        return start | data.shrinkage.start() | {"variance": jnp.exp(level)}
    return start | data.shrinkage.start() | data.errors.start(level, y.shape[1])._asdict()


def error_links_given_rest(data: CountryData, position: Position) -> Regressions:
    """L: the regression of each residual on those before it in its unit."""
    pairs, unpack = pair_products(data.residuals(data.unpack(position["slopes"], position["terms"])[0]))
    mean, variance = (data.unpack(moment, 1.0)[1] for moment in data.prior_moments(position))
    products = jnp.einsum("uet,upt->uep", data.error_precisions(position), pairs)[..., unpack]
    shift = jnp.einsum("ueek->uek", products) - (products * mean[:, :, None]).sum(axis=3)
    return from_products(products, shift, mean, variance, data.unpack(data.shrinkage.free, False)[1])


def draw_error_links(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    coefficients, _ = data.unpack(position["slopes"], position["terms"])
    return {"slopes": data.pack(coefficients, error_links_given_rest(data, position).sample(key))["slopes"]}


def tightness_given_rest(
    data: CountryData, position: Position
) -> tuple[Float[Array, "kind kind"], Float[Array, " kind"], float]:
    """P, b and the power in the density ``Π|a_k|^power exp(b'a - a'P a/2)`` of the factors of `rescaled`.

    The factor a_k multiplies ``z_k = (I - L)(B_k - mean) x``, the part of the fit that is due to the kind's distances
    from their means. So the likelihood is that of a regression of ``e + Σ z_k`` on the z. The coefficients' prior
    times their Jacobian does not change. A tightness τ is Gamma(s, s/expected), which with its Jacobian a² and the
    group's invariant measure ``da/|a|`` gives ``|a|^(2s - 1) exp(-s τ a²/expected)`` (Liu and Sabatti 2000).
    """
    prior = cast(MinnesotaShrinkage, data.shrinkage)
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    distances = jnp.where(prior.free, position["slopes"] - prior.mean, 0)
    shares = [data.unpack(distances * (prior.kinds == kind), 0.0)[0] for kind in range(_KINDS)]
    mixed = jnp.concatenate([unlinked(lower, own) for own in (*shares, coefficients - sum(shares))], axis=1)
    *parts, rest = jnp.split(mixed @ data.x_rows, _KINDS + 1, axis=1)
    parts.append(unlinked(lower, jnp.asarray(data.y)) - rest)
    roots = jnp.sqrt(data.error_precisions(position))
    rows = [(roots * part).ravel() for part in parts]
    products = jnp.array([[rows[min(i, j)] @ rows[max(i, j)] for j in range(_KINDS + 1)] for i in range(_KINDS)])
    own = 2 * prior.shape * (position["tightness"].ravel() / prior.expected)[:_KINDS]
    return products[:, :_KINDS] + jnp.diag(own), products[:, _KINDS], 2 * prior.shape - 1


def rescaled(data: CountryData, position: Position, factors: Float[Array, " kind"]) -> Position:
    """Each kind's distances from their prior means times its factor, and its tightness times the factor's square."""
    prior, tightness = cast(MinnesotaShrinkage, data.shrinkage), position["tightness"]
    extra = sum((factors[kind] - 1) * (prior.free & (prior.kinds == kind)) for kind in range(_KINDS))
    squares = jnp.ones(len(tightness)).at[:_KINDS].set(factors**2).reshape(tightness.shape)
    return {"slopes": position["slopes"] + extra * (position["slopes"] - prior.mean), "tightness": tightness * squares}


def draw_tightness(
    data: CountryData, key: PRNGKeyArray, position: Position, kinds: Sequence[int] = range(_KINDS)
) -> Position:
    """The Minnesota variances again, given the coefficients in prior sds (Yu and Meng 2011).

    Given thousands of coefficients that mostly follow their prior, a variance can hardly move. Here each factor in turn
    is proposed from the normal part of its density, so the acceptance ratio is the power alone.
    """
    precision, shift, power = tightness_given_rest(data, position)
    keys, factors = random.split(key), jnp.ones(_KINDS)
    noise, chance = random.normal(keys[0], (_KINDS,)), random.uniform(keys[1], (_KINDS,))
    for kind in kinds:
        row = precision[kind]
        proposal = 1 + (shift[kind] - row @ factors) / row[kind] + noise[kind] * lax.rsqrt(row[kind])
        factors = factors.at[kind].set(jnp.where(chance[kind] < jnp.abs(proposal) ** power, proposal, 1))
    return rescaled(data, position, factors)


def variances_given_rest(data: CountryData, position: Position) -> VariancePrior:
    errors = independent_errors(data, position)
    shape, scale = data.errors[:2]
    return VariancePrior(
        jnp.full(errors.shape[1], shape + jnp.sum(data.counted) / 2), scale + (errors**2).sum(axis=0) / 2
    )


def draw_variances(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    if isinstance(data.errors, VariancePrior):
        shape, scale = variances_given_rest(data, position)
        return {"variance": jnp.divide(scale, random.gamma(key, shape))}
    state = Volatility(*(position[name] for name in Volatility._fields))
    errors, prior = independent_errors(data, position), data.errors

    def one_pass(index: Array, state: Volatility) -> Volatility:
        return draw_floored_sparingly(random.fold_in(key, index), state, errors, data.floor, prior)

    return cast(Position, lax.fori_loop(0, _volatility_passes(data), one_pass, state)._asdict())


def _volatility_passes(data: CountryData) -> int:
    """Two, since the volatility mixes more slowly than B, unless B is cheap and is held back by its own variances."""
    return 1 if isinstance(data.shrinkage, NormalGamma | Horseshoe) and jnp.shape(data.x)[2] < _MANY_REGRESSORS else 2


def independent_errors(data: CountryData, position: Position) -> Float[Array, "date equation"]:
    """``e_t = (I - L)(y_t - B x_t)``."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    return data.by_equation(unlinked(lower, data.residuals(coefficients))).T
