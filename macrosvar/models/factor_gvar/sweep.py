"""The density and the Gibbs sweep of a `FactorGVAR`."""

from functools import partial

import jax.numpy as jnp
import numpyro
from blackjax.base import SamplingAlgorithm
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import InverseGamma, Normal

from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels import factor, random
from macrosvar.kernels.volatility import draw_volatility
from macrosvar.models.factor_gvar.arrays import Arrays, common_part, volatility_state
from macrosvar.models.factor_gvar.coefficients import draw_aggregates, draw_countries
from macrosvar.models.parts.sites import flat_site, shrinkage_sites, volatility_sites


def density(data: Arrays) -> None:
    """The joint density. Loadings held at zero are standard normal in it, and are not used."""
    (variables, count), dates, prior = data.loading_free.shape, len(data.terms), data.prior
    loading_sd = jnp.where(data.loading_free, prior["loading_variance"] ** 0.5, 1)
    variance = InverseGamma(prior["surprise_shape"], prior["surprise_scale"]).expand([data.surprises])
    position: Position = {
        "country_coefficients": shrinkage_sites(data.pooling, "country_coefficients"),
        "aggregate_coefficients": shrinkage_sites(data.shrinkage, "aggregate_coefficients"),
        "loadings": jnp.where(data.loading_free, numpyro.sample("loadings", Normal(0, loading_sd)), 0),
        "surprise_variance": jnp.asarray(numpyro.sample("surprise_variance", variance))
        if data.surprises
        else jnp.ones(0),
        **volatility_sites(data.volatility, dates, variables - data.surprises + count)._asdict(),
    }
    own, common = data.log_variances(position)
    position["factors"] = jnp.asarray(numpyro.sample("factors", Normal(0, jnp.exp(common / 2))))
    if data.missing.size:
        position["missing"] = flat_site("missing", data.missing.shape[1:])
        numpyro.factor("first_lags", jnp.where(data.missing[0] < data.order, norm.logpdf(position["missing"]), 0).sum())
    numpyro.factor("y", norm.logpdf(data.residuals(position), common_part(position), jnp.exp(own / 2)).sum())


def initial(key: PRNGKeyArray, data: Arrays) -> Position:
    """Principal components and rough variances, with noise."""
    keys, (variables, count), sd = random.split(key, 3), data.loading_free.shape, data.start["sd"]
    loadings = data.start["loadings"] + 0.1 * sd[:, None] * random.normal(keys[0], (variables, count))
    own = jnp.log(sd**2 / 2) + 0.5 * random.normal(keys[1], (variables,))
    level = jnp.concatenate([own[data.surprises :], jnp.zeros(count)])
    return {
        "country_coefficients": jnp.zeros(data.country_free.shape),
        "aggregate_coefficients": jnp.zeros(data.aggregate_free.shape),
        **data.pooling.start(),
        **data.shrinkage.start(),
        "loadings": jnp.where(data.loading_free, loadings, 0),
        "factors": data.start["factors"] + 0.3 * random.normal(keys[2], data.start["factors"].shape),
        **data.volatility.start(level, len(data.terms))._asdict(),
        "surprise_variance": jnp.exp(own[: data.surprises]),
        **({"missing": jnp.zeros(data.missing.shape[1])} if data.missing.size else {}),
    }


def sweep(data: Arrays) -> SamplingAlgorithm:
    """The steps of the paper's appendix B, with moves that speed up the factors' mixing."""
    return gibbs(
        countries=partial(draw_countries, data),
        pooling=lambda key, position: data.pooling.draw(key, position, position["country_coefficients"]),
        aggregates=partial(draw_aggregates, data),
        shrinkage=lambda key, position: data.shrinkage.draw(key, position, position["aggregate_coefficients"]),
        **({"missing": partial(draw_missing, data)} if data.missing.size else {}),
        factors=partial(draw_factors, data),
        variances=partial(draw_variances, data),
    )


def draw_factors(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Factors, then loadings, then the factors' scales and mixtures again along directions of equal likelihood."""
    keys, variance, free = random.split(key, 4), data.prior["loading_variance"], data.loading_free
    residuals, weights, common = data.residuals(position), data.weights(position), data.log_variances(position)[1]
    factors = factor.factor_conditional(residuals, position["loadings"], weights, common).sample(keys[0])
    loadings = jnp.where(
        free, factor.loading_conditional(residuals, factors, weights, variance, free).sample(keys[1]), 0
    )
    loadings, factors = factor.shear_factors(keys[2], loadings, factors, common, variance, free)
    state = factor.FactorState(loadings, factors, volatility_state(position))
    loadings, factors, volatility = factor.interweave_scales(keys[3], state, data.volatility, variance, free)
    return {"loadings": loadings, "factors": factors, "log_variance": volatility.log_variance, "mu": volatility.mu}


def draw_variances(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Stochastic volatility for the factors and the series, and a constant variance for each surprise."""
    keys = random.split(key)
    surprises, others = jnp.split(data.residuals(position) - common_part(position), [data.surprises], axis=1)
    errors = jnp.concatenate([others, position["factors"]], axis=1)
    volatility = draw_volatility(keys[0], volatility_state(position), errors, data.volatility)
    shape = jnp.full(data.surprises, data.prior["surprise_shape"] + len(errors) / 2)
    scale = data.prior["surprise_scale"] + (surprises**2).sum(0) / 2
    return {**volatility._asdict(), "surprise_variance": scale / random.gamma(keys[1], shape)}


def draw_missing(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Each missing surprise in turn, from its own equation and from all that it enters as a lag."""
    order, (rows, variables) = data.order, data.missing
    coefficients = data.coefficients(position)[:, data.local.shape[-1] :][:, : order * data.aggregates]
    lags = coefficients.reshape(-1, order, data.aggregates).transpose(2, 1, 0)
    effects = jnp.concatenate([jnp.eye(data.aggregates, lags.shape[-1])[:, None], -lags], axis=1)
    weights = jnp.pad(data.weights(position), ((order, order), (0, 0)))
    errors = jnp.pad(data.residuals(position) - common_part(position), ((order, order), (0, 0)))

    def draw(errors: Array, cell: tuple[Array, ...]) -> tuple[Array, Float[Array, ""]]:
        row, variable, value, noise = cell
        window, weight = (lax.dynamic_slice_in_dim(table, row, order + 1) for table in (errors, weights))
        effect, early = effects[variable], row < order  # among the first lags its prior is standard normal
        precision = (weight * effect**2).sum() + early
        step = noise * lax.rsqrt(precision) - ((weight * effect * window).sum() + early * value) / precision
        return lax.dynamic_update_slice_in_dim(errors, window + step * effect, row, 0), value + step

    cells = rows, variables, position["missing"], random.normal(key, rows.shape)
    return {"missing": lax.scan(draw, errors, cells)[1]}


def record(key: PRNGKeyArray, position: Position, data: Arrays) -> Position:
    """The parameters by variable. A surprise's constant variance is stored as a path with ``phi = sigma = 0``."""
    own, common = data.log_variances(position)
    loadings, count = jnp.where(data.loading_free, position["loadings"], 0), common.shape[1]
    position = position | {
        "country_coefficients": jnp.where(data.country_free, position["country_coefficients"], 0),
        "aggregate_coefficients": jnp.where(data.aggregate_free, position["aggregate_coefficients"], 0),
    }
    observed = jnp.ones(data.values.shape).at[data.missing[0], data.missing[1]].set(0)[data.order :]
    likelihood = factor.factor_log_likelihood(data.residuals(position), loadings, observed * jnp.exp(-own), common)
    kept = {
        "deviance": 2 * ((observed @ jnp.log(data.scales)).sum() - likelihood.sum()),
        "error_sd": data.scales * jnp.sqrt(jnp.exp(own).mean(0) + loadings**2 @ jnp.exp(common).mean(0)),
        "coefficients": data.coefficients(position)[:, data.columns],
        "pooled_mean": position["pooled_mean"][:, data.columns],
        "pooled_variance": position["pooled_variance"][:, data.columns],
        "shrinkage": position["shrinkage"].squeeze(),
        "shape": position["shape"].squeeze(),
        "loadings": loadings,
        "factors": position["factors"],
        "log_variance": own.astype("float32"),
        "factor_log_variance": common,
    }
    for name in ("mu", "phi", "sigma"):
        constant = own[0, : data.surprises] * (name == "mu")
        kept |= {name: jnp.concatenate([constant, position[name][:-count]]), f"factor_{name}": position[name][-count:]}
    if data.missing.size:
        kept["missing_surprises"] = position["missing"] * data.scales[data.missing[1]]
    return kept
