"""Regressions with drifting coefficients and stochastic volatility: their density and their sweep.

    y_t = x_t'(initial + drift * walk_t) + N(0, exp(h_t) + floor),    walk_t = walk_{t-1} + N(0, I),    walk_0 = 0.

This is the non-centred form of Frühwirth-Schnatter and Wagner (2010), in which ``drift`` is the innovation sd with
a sign. Equations are independent and on the last axis. Each has its own regressors in its first slots.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from blackjax.base import SamplingAlgorithm
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels import random
from macrosvar.kernels.gig import GeneralizedInverseGaussian
from macrosvar.kernels.heteroskedastic import Regressions, from_products
from macrosvar.kernels.statespace import StateSpace, accumulate, draw_disturbances, inner
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility
from macrosvar.models.sites import flat_site, shrinkage_sites, volatility_sites

Slots = Float[Array, "slot equation"]
Paths = Float[Array, "date slot equation"]


class Known(NamedTuple):
    """Independent normals of known variance, with the methods of the priors in `kernels.shrinkage`."""

    free: Bool[Any, "slot equation"]
    variance: Float[Any, "slot equation"]
    prefix: str = ""

    def start(self) -> Position:
        return {}

    def sample(self, key: PRNGKeyArray) -> Position:
        return {}

    def moments(self, position: Mapping[str, Array]) -> tuple[float, Slots]:
        return 0.0, self.variance

    def draw(self, key: PRNGKeyArray, position: Mapping[str, Array], coefficients: Slots) -> Position:
        return {}

    def log_prob(self, position: Mapping[str, Array]) -> float:
        return 0.0


class Equations(NamedTuple):
    """The data and the priors; those of the coefficients are `Known` or learned.

    ``x`` is zero in unused slots, and ``by_equation`` holds the same numbers in the order that `regression` reads.
    """

    y: Float[Array, "date equation"]
    x: Float[Any, "date slot equation"]
    by_equation: Float[Any, "equation date slot"]
    floor: Float[Any, " equation"]
    initial_prior: Any
    drift_prior: Any
    volatility_prior: VolatilityPrior

    @property
    def free(self) -> Bool[Array, "slot equation"]:
        return self.initial_prior.free


def density(data: Equations) -> None:
    """The joint density. The sweep replaces the normal likelihood by Omori's mixture in the volatility step."""
    dates, equations = data.y.shape
    position = {
        "initial": shrinkage_sites(data.initial_prior, "initial"),
        "drift": shrinkage_sites(data.drift_prior, "drift"),
        "walk": flat_site("walk", data.x.shape),
        "log_variance": volatility_sites(data.volatility_prior, dates, equations).log_variance,
    }
    numpyro.factor("steps", stats.norm.logpdf(jnp.diff(position["walk"], axis=0, prepend=0)).sum())
    numpyro.factor(
        "y", stats.norm.logpdf(data.y, fitted(position, data), jnp.sqrt(error_variance(position, data))).sum()
    )


def start(key: PRNGKeyArray, data: Equations) -> Position:
    """Nearly constant coefficients, and flat volatilities scattered around each series' variance."""
    keys = jax.random.split(key, 4)
    position = data.initial_prior.start() | data.drift_prior.start()
    for own, name, prior in ((keys[0], "initial", data.initial_prior), (keys[1], "drift", data.drift_prior)):
        sd = jnp.minimum(jnp.sqrt(prior.moments(position)[1]), 0.1 if name == "initial" else 0.01)
        position[name] = jnp.where(data.free, sd * random.normal(own, data.free.shape), 0)
    level = jnp.log(data.y.var(axis=0)) - 1 + random.normal(keys[2], data.y.shape[1:]) / 2
    walk = accumulate(jnp.zeros(data.free.shape), random.normal(keys[3], data.x.shape))
    return position | {"walk": walk} | data.volatility_prior.start(level, len(data.y))._asdict()


def sweep(data: Equations) -> SamplingAlgorithm:
    """One pass over all equations, interweaving the two forms as in Bitto and Frühwirth-Schnatter (2019)."""

    def paths(key: PRNGKeyArray, position: Position) -> Position:
        """The initial states and the paths together; then the innovation variances given the paths (centred)."""
        keys = jax.random.split(key)
        initial, steps = draw_disturbances(keys[0], state_space(position, data), data.y)
        squares = lax.scan(lambda total, step: (total + step**2, None), jnp.zeros_like(initial), steps)[0]
        ratio = jnp.where(data.free, jnp.sqrt(variance_ratio(position, squares, data).sample(keys[1])), 1)
        walk = accumulate(jnp.zeros_like(initial), steps * (jnp.copysign(1, position["drift"]) / ratio))
        return {"initial": initial, "drift": position["drift"] * ratio, "walk": walk}

    def noncentred(key: PRNGKeyArray, position: Position) -> Position:
        initial, drift = jnp.split(regression(position, data).sample(key).T, 2)
        return {"initial": initial, "drift": drift}

    def shrinkage(key: PRNGKeyArray, position: Position) -> Position:
        keys = jax.random.split(key)
        entries = data.initial_prior.draw(keys[0], position, position["initial"])
        return dict(entries | data.drift_prior.draw(keys[1], position, position["drift"]))

    def volatility(key: PRNGKeyArray, position: Position) -> Position:
        """The part of each error that is not the floor's; then the log-variances and their parameters."""
        keys, state = jax.random.split(key), Volatility(*(position[name] for name in Volatility._fields))
        share = jnp.exp(state.log_variance) / error_variance(position, data)
        noise = jnp.sqrt(share * data.floor) * random.normal(keys[0], share.shape)
        errors = share * (data.y - fitted(position, data)) + noise
        return draw_volatility(keys[1], state, errors, data.volatility_prior)._asdict()

    return gibbs(paths=paths, noncentred=noncentred, shrinkage=shrinkage, volatility=volatility)


def coefficients(position: Position) -> Paths:
    return position["initial"] + position["drift"] * position["walk"]


def fitted(position: Position, data: Equations) -> Float[Array, "date equation"]:
    return inner(data.x.swapaxes(0, 1), coefficients(position).swapaxes(0, 1))


def error_variance(position: Position, data: Equations) -> Float[Array, "date equation"]:
    return jnp.exp(position["log_variance"]) + data.floor


def state_space(position: Position, data: Equations) -> StateSpace:
    """The coefficients' law given the variances."""
    initial_variance = jnp.where(data.free, data.initial_prior.moments(position)[1], 0)
    return StateSpace(data.x, error_variance(position, data), position["drift"] ** 2, 0.0, initial_variance)


def variance_ratio(position: Position, squares: Slots, data: Equations) -> GeneralizedInverseGaussian:
    """The new innovation variance over the old, given the paths, whose steps have these sums of squares in old sds.

    The variance itself is ``GIG((1 - T)/2, Σ Δcoefficient², 1/B)`` when ``drift ~ N(0, B)``. Its ratio to the old
    one needs no difference of coefficients, in which a small drift would be lost.
    """
    psi = position["drift"] ** 2 / data.drift_prior.moments(position)[1]
    return GeneralizedInverseGaussian((1 - len(data.y)) / 2, squares, jnp.where(data.free, psi, 1))


def regression(position: Position, data: Equations) -> Regressions:
    """``initial`` and ``drift``, side by side, given the walks: the regression of y on x and ``x * walk``."""

    def cross(own: tuple[Array, ...]) -> tuple[Array, Array]:
        x, walk, y, weight = own
        columns = jnp.concatenate([x, x * walk], axis=1) * weight[:, None]
        return columns.T @ columns, (y * weight) @ columns

    walks = position["walk"].reshape(-1, data.y.shape[1]).T.reshape(data.by_equation.shape)
    each = data.by_equation, walks, data.y.T, lax.rsqrt(error_variance(position, data)).T
    # One equation at a time stays in a CPU's cache, which halves the time.
    products, shift = lax.platform_dependent(each, cpu=lambda each: lax.map(cross, each), default=jax.vmap(cross))
    variance = jnp.concatenate([prior.moments(position)[1] for prior in (data.initial_prior, data.drift_prior)])
    return from_products(products, shift, 0.0, variance.T, jnp.tile(data.free.T, 2))
