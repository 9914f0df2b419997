"""The density and the Gibbs sweep of a `FactorGVAR`."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Draw, Position, gibbs
from macrosvar.inference.sites import Law
from macrosvar.kernels import factor, random
from macrosvar.kernels.factor import FactorState
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility
from macrosvar.models.factor_gvar.arrays import Arrays, Table, common_part, factor_log_variance, volatility_states
from macrosvar.models.factor_gvar.coefficients import draw_aggregates, draw_countries
from macrosvar.models.factor_gvar.minnesota import MEAN_EXCESS, TIGHTNESS
from macrosvar.models.factor_gvar.surprises import (
    LEAST_DOF,
    MEAN_EXTRA_DOF,
    draw_tails,
    membership,
    surprise_effects,
    tail_log_ratio,
)
from macrosvar.models.parts.sites import refuse_recorded_draws, shrinkage_sites, volatility_sites
from macrosvar.runtime.libraries import SamplingAlgorithm, constraints, distributions, numpyro

_PATH_STEPS = 3
_FLAT = 40.0  # a normal density with this log-variance is flat to rounding error


def density(data: Arrays) -> None:
    """The joint density. Loadings held at zero are standard normal in it, and are not used."""
    refuse_recorded_draws("FactorGVAR", "country_coefficients")
    (variables, count), dates, prior = data.loading_free.shape, len(data.terms), data.prior
    loading_sd = jnp.where(data.loading_free, prior["loading_variance"] ** 0.5, 1)
    variance = distributions.InverseGamma(prior["surprise_shape"], prior["surprise_scale"]).expand([data.surprises])
    position: Position = {}
    if data.minnesota is None:
        aggregates = shrinkage_sites(data.shrinkage, "aggregate_coefficients")
    else:
        position["excess_variance"] = jnp.asarray(
            numpyro.sample("excess_variance", distributions.Exponential(1 / MEAN_EXCESS))
        )
        mean, spread = data.aggregate_moments(position)
        aggregates = data.aggregate_free * jnp.asarray(
            numpyro.sample("aggregate_coefficients", distributions.Normal(mean, spread**0.5))
        )
    if data.banks:
        tails = Law(
            "degrees_of_freedom",
            (len(data.banks),),
            constraints.greater_than(LEAST_DOF),
            lambda values: -values.sum() / MEAN_EXTRA_DOF,
            lambda key: LEAST_DOF - MEAN_EXTRA_DOF * jnp.log(random.uniform(key, (len(data.banks),))),
        )
        dof = jnp.asarray(numpyro.sample("degrees_of_freedom", tails))
        mixing = distributions.InverseGamma(dof / 2, dof / 2).expand([dates, len(dof)])
        position["mixing"] = jnp.asarray(numpyro.sample("mixing", mixing))
    position |= {
        "country_coefficients": shrinkage_sites(data.pooling(position), "country_coefficients"),
        "aggregate_coefficients": aggregates,
        "loadings": jnp.where(data.loading_free, numpyro.sample("loadings", distributions.Normal(0, loading_sd)), 0),
        "surprise_variance": jnp.asarray(numpyro.sample("surprise_variance", variance))
        if data.surprises
        else jnp.ones(0),
        **volatility_sites(data.volatility, dates, variables - data.surprises + count)._asdict(),
    }
    sd = jnp.exp(position["log_variance"][:, -count:] / 2)
    position["factors"] = jnp.asarray(numpyro.sample("factors", distributions.Normal(0, sd)))
    if data.missing.size:
        first, shape = data.missing[0] < data.order, data.missing.shape[1:]
        law = Law(
            "missing",
            shape,
            density=lambda values: jnp.where(first, norm.logpdf(values), 0).sum(),
            draw=lambda key: jnp.where(first, random.normal(key, shape), 0),  # later ones are data, with no prior
        )
        position["missing"] = jnp.asarray(numpyro.sample("missing", law))
    sd = jnp.sqrt(data.variances(position))
    numpyro.factor("y", norm.logpdf(data.residuals(position), common_part(position), sd).sum())


def initial(key: PRNGKeyArray, data: Arrays) -> Position:
    """Random mixtures of principal components and noise for the factors, and scattered variances and tightness."""
    keys, (variables, count), sd = random.split(key, 6), data.loading_free.shape, data.start["sd"]
    mixture = random.normal(keys[0], (count, count)) / (2 * count) ** 0.5
    loadings = data.start["loadings"] @ mixture + 0.1 * sd[:, None] * random.normal(keys[1], (variables, count))
    own = jnp.log(sd**2 / 2) + random.normal(keys[2], (variables,))
    level = jnp.concatenate([own[data.surprises :], jnp.zeros(count)])
    if data.minnesota is None:
        position = data.shrinkage.start()
    else:
        position = {"excess_variance": MEAN_EXCESS * jnp.exp(1.5 * random.normal(keys[3], MEAN_EXCESS.shape) - 2)}
    if data.banks:
        dof = LEAST_DOF - MEAN_EXTRA_DOF * jnp.log(random.uniform(keys[4], (len(data.banks),)))
        position |= {"degrees_of_freedom": dof, "mixing": jnp.ones((len(data.terms), len(dof)))}
    return {
        "country_coefficients": jnp.zeros(data.country_free.shape),
        "aggregate_coefficients": jnp.zeros(data.aggregate_free.shape),
        **data.pooling(position).start(),
        **position,
        "loadings": jnp.where(data.loading_free, loadings, 0),
        "factors": data.start["factors"] @ mixture + 0.7 * random.normal(keys[5], data.start["factors"].shape),
        **data.volatility.start(level, len(data.terms))._asdict(),
        "surprise_variance": jnp.exp(own[: data.surprises]),
        **({"missing": jnp.zeros(data.missing.shape[1])} if data.missing.size else {}),
    }


def sweep(data: Arrays) -> SamplingAlgorithm:
    """The steps of the paper's appendix B, with moves that speed up the mixing, and those that other priors add."""
    blocks: dict[str, Draw] = {
        "countries": partial(draw_countries, data),
        "pooling": lambda key, position: data.pooling(position).draw(key, position, position["country_coefficients"]),
        "aggregates": partial(draw_aggregates, data),
    }
    if data.minnesota is None:
        blocks["shrinkage"] = lambda key, position: data.shrinkage.draw(
            key, position, position["aggregate_coefficients"]
        )
    else:
        blocks["tightness"] = partial(data.minnesota.draw, data.country_free)
    if data.missing.size:
        blocks["missing"] = partial(draw_missing, data)
    blocks["covariance"] = partial(draw_covariance, data)
    if data.surprises:
        blocks["surprises"] = partial(draw_surprise_scales, data)
    return gibbs(**blocks)


def draw_covariance(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Several rounds of factors and volatilities, which cost little beside the coefficients and mix slowly."""
    residuals = data.residuals(position)
    own_prior, common_prior = data.volatility_priors

    def one_round(number: Array, carried: tuple[FactorState, Volatility]) -> tuple[FactorState, Volatility]:
        keys, (state, own) = random.split(random.fold_in(key, number)), carried
        weights = data.weights(position | {"log_variance": own.log_variance})
        state = draw_factors(data, keys[0], state, residuals, weights, common_prior)
        return state, draw_own_variances(data, keys[1], own, residuals - state.factors @ state.loadings.T, own_prior)

    own, common = volatility_states(position)
    start = FactorState(position["loadings"], position["factors"], common), own
    (loadings, factors, common), own = lax.fori_loop(0, data.rounds, one_round, start)
    volatility = Volatility(*(jnp.concatenate(parts, axis=-1) for parts in zip(own, common, strict=True)))
    return {"loadings": loadings, "factors": factors, **volatility._asdict()}


def draw_factors(
    data: Arrays, key: PRNGKeyArray, state: FactorState, residuals: Table, weights: Table, prior: VolatilityPrior
) -> FactorState:
    """The factors and their volatilities, then their scales and loadings, then their mixtures with each other."""
    keys, variance, free = random.split(key, 3), data.prior["loading_variance"], data.loading_free
    state = factor.draw_paths(keys[0], state, residuals, weights, prior, _PATH_STEPS)
    loadings, factors, common = factor.draw_scales_and_loadings(
        keys[1], state, residuals, weights, prior, variance, free
    )
    return FactorState(*factor.shear_factors(keys[2], loadings, factors, common.log_variance, variance, free), common)


def draw_own_variances(
    data: Arrays, key: PRNGKeyArray, state: Volatility, errors: Table, prior: VolatilityPrior
) -> Volatility:
    """Stochastic volatility for the own errors of the series after the surprises.

    With a floor, an error is the sum of two independent normals, of variances exp(h) and the floor. The first is
    drawn given the sum, as ``N(r e, r floor)`` with ``r = exp(h) / (exp(h) + floor)``, and h is drawn given it.
    """
    keys, errors = random.split(key), errors[:, data.surprises :]
    if data.floor is not None:
        floor, variance = data.floor[data.surprises :], jnp.exp(state.log_variance)
        share = variance / (variance + floor)
        errors = share * errors + jnp.sqrt(share * floor) * random.normal(keys[1], errors.shape)
    return draw_volatility(keys[0], state, errors, prior)


def draw_surprise_scales(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """The tails of Student t surprises, and then each surprise's squared scale, which is inverse gamma."""
    keys, squares = random.split(key), (data.residuals(position) - common_part(position))[:, : data.surprises] ** 2
    tails = {}
    if data.banks:
        banks = membership(data.banks)
        standard = squares / position["surprise_variance"] @ banks
        dof, mixing = draw_tails(keys[0], standard, banks.sum(0), position["degrees_of_freedom"])
        tails, squares = {"degrees_of_freedom": dof, "mixing": mixing}, squares / (mixing @ banks.T)
    shape = jnp.full(data.surprises, data.prior["surprise_shape"] + len(squares) / 2)
    scale = data.prior["surprise_scale"] + squares.sum(0) / 2
    return tails | {"surprise_variance": scale / random.gamma(keys[1], shape)}


def draw_missing(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """Each missing surprise in turn, from its own equation and from all that it enters, at once or as a lag."""
    order, (rows, variables) = data.order, data.missing
    coefficients = data.coefficients(position)[:, data.local.shape[-1] :][:, : order * data.aggregates]
    lags = coefficients.reshape(-1, order, data.aggregates).transpose(2, 1, 0)
    effects = jnp.concatenate([_current(data, position).T[:, None], -lags[: data.surprises]], axis=1)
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


def _current(data: Arrays, position: Position) -> Float[Array, "variable surprise"]:
    """What a unit more of each surprise adds to the equations' errors at the same date."""
    return jnp.eye(len(data.loading_free), data.surprises) - data.impacts(position)


def record(key: PRNGKeyArray, position: Position, data: Arrays) -> Position:
    """The parameters by variable. ``log_variance`` holds the floor and λ. A surprise has ``phi = sigma = 0``."""
    position = position | {
        "country_coefficients": jnp.where(data.country_free, position["country_coefficients"], 0),
        "aggregate_coefficients": jnp.where(data.aggregate_free, position["aggregate_coefficients"], 0),
        "loadings": jnp.where(data.loading_free, position["loadings"], 0),
    }
    own, common, loadings = data.variances(position), factor_log_variance(position), position["loadings"]
    errors, first, count = data.residuals(position), data.surprises, common.shape[1]
    observed = data.observed()
    weights = observed.at[:, :first].set(1) / own  # a missing value other than a surprise is in no other current error
    if data.missing.size:  # one more factor for each surprise, flat where that is missing, integrates it out
        missing = 1 - observed[:, :first]
        wider = (
            jnp.hstack([loadings, _current(data, position)]),
            weights,
            jnp.hstack([common, _FLAT * (2 * missing - 1)]),
        )
        likelihood = factor.factor_log_likelihood(errors, *wider) + missing.sum(1) * (_FLAT + jnp.log(2 * jnp.pi)) / 2
    else:
        likelihood = factor.factor_log_likelihood(errors, loadings, weights, common)
    kept, variance = {}, own.mean(0)
    if data.banks:
        dof, impacts = position["degrees_of_freedom"], data.impacts(position)
        ratio = tail_log_ratio(
            errors[:, :first], position["surprise_variance"], own[:, :first], dof, membership(data.banks)
        )
        kept = {"impacts": impacts, "degrees_of_freedom": dof, "tail_log_ratio": ratio * observed[:, :first].all(1)}
        likelihood += kept["tail_log_ratio"]
        variance = variance.at[:first].set(0) + surprise_effects(impacts) ** 2 @ variance[:first]
    mean, spread = position["pooled_mean"], position["pooled_variance"]
    if data.basis is not None:
        used = data.country_free.any(0)
        mean, spread = (used * mean) @ data.basis.T, (used * spread) @ data.basis.T**2
    kept |= {
        "deviance": 2 * ((observed @ jnp.log(data.scales)).sum() - likelihood.sum()),
        "error_sd": data.scales * jnp.sqrt(variance + loadings**2 @ jnp.exp(common).mean(0)),
        "coefficients": data.coefficients(position)[:, data.columns],
        "pooled_mean": mean[:, data.columns],
        "pooled_variance": spread[:, data.columns],
        "loadings": loadings,
        "factors": position["factors"],
        "log_variance": jnp.log(own).astype("float32"),
        "factor_log_variance": common,
    }
    if data.minnesota is None:
        kept |= {name: position[name].squeeze() for name in ("shrinkage", "shape")}
    else:
        kept |= dict(zip(TIGHTNESS, map(jnp.sqrt, data.minnesota.variances(position["excess_variance"])), strict=True))
    for name in ("mu", "phi", "sigma"):
        constant = jnp.log(position["surprise_variance"]) * (name == "mu")
        kept |= {name: jnp.concatenate([constant, position[name][:-count]]), f"factor_{name}": position[name][-count:]}
    if data.missing.size:
        kept["missing_surprises"] = position["missing"] * data.scales[data.missing[1]]
    return kept
