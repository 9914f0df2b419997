"""Regressions with drifting coefficients and stochastic volatility: their density and their sweep.

    y_t = x_t'(initial + drift * walk_t) + N(0, exp(h_t) + floor),    walk_t = walk_{t-1} + N(0, I),    walk_0 = 0.

This is the non-centred form of Frühwirth-Schnatter and Wagner (2010), in which ``drift`` is the innovation sd with
a sign. Equations are independent and on the last axis. Each has its own regressors in its first slots.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels import random
from macrosvar.kernels.floored import draw_floored_volatility
from macrosvar.kernels.gig import GeneralizedInverseGaussian
from macrosvar.kernels.heteroskedastic import Regressions, from_products
from macrosvar.kernels.shrinkage import NormalGamma
from macrosvar.kernels.statespace import StateSpace, accumulate, draw_disturbances, inner
from macrosvar.kernels.volatility import Volatility, VolatilityPrior
from macrosvar.models.parts.sites import refuse_recorded_draws, shrinkage_sites, volatility_sites, walk_site
from macrosvar.runtime.batching import map_items
from macrosvar.runtime.cores import on_cpu
from macrosvar.runtime.libraries import SamplingAlgorithm, numpyro

Slots = Float[Array, "slot equation"]
Paths = Float[Array, "date slot equation"]

_PIECE = 200  # equations that a CPU takes at a time


class Known(NamedTuple):
    """Independent normals of known variance, with the methods of the priors in `kernels.shrinkage`."""

    free: Bool[Any, "slot equation"]
    variance: Float[Any, "slot equation"]
    prefix: str = ""
    mean: Float[Any, "slot equation"] | float = 0.0

    def start(self) -> Position:
        return {}

    def sample(self, key: PRNGKeyArray) -> Position:
        return {}

    def moments(self, position: Mapping[str, Array]) -> tuple[Slots | float, Slots]:
        return self.mean, self.variance

    def draw(self, key: PRNGKeyArray, position: Mapping[str, Array], coefficients: Slots) -> Position:
        return {}

    def log_prob(self, position: Mapping[str, Array]) -> float:
        return 0.0


class PartlyKnown(NamedTuple):
    """A learned prior, beside normals around zero of known ``variance`` in the slots that are ``held``."""

    learned: NormalGamma
    held: Bool[Any, "slot equation"]
    variance: Float[Any, "slot equation"]

    @property
    def free(self) -> Bool[Array, "slot equation"]:
        return self.learned.free | self.held

    @property
    def prefix(self) -> str:
        return self.learned.prefix

    def start(self) -> Position:
        return self.learned.start()

    def sample(self, key: PRNGKeyArray) -> Position:
        return self.learned.sample(key)

    def moments(self, position: Mapping[str, Array]) -> tuple[float, Slots]:
        return 0.0, jnp.where(self.held, self.variance, self.learned.moments(position)[1])

    def draw(self, key: PRNGKeyArray, position: Mapping[str, Array], coefficients: Slots) -> Position:
        return self.learned.draw(key, position, coefficients)

    def log_prob(self, position: Mapping[str, Array]) -> Float[Array, ""]:
        return self.learned.log_prob(position)


class Equations(NamedTuple):
    """The data and the priors; those of the coefficients are `Known` or learned.

    ``x`` is zero in unused slots, and ``by_equation`` holds the same numbers in the order that `regression` reads.
    """

    y: Float[Any, "date equation"]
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
    refuse_recorded_draws("TVPGVAR", "walk")
    dates, equations = data.y.shape
    position = {
        "initial": shrinkage_sites(data.initial_prior, "initial"),
        "drift": shrinkage_sites(data.drift_prior, "drift"),
        "walk": walk_site("walk", data.x.shape),
        "log_variance": volatility_sites(data.volatility_prior, dates, equations).log_variance,
    }
    numpyro.factor(
        "y", stats.norm.logpdf(data.y, fitted(position, data), jnp.sqrt(error_variance(position, data))).sum()
    )


def start(key: PRNGKeyArray, data: Equations) -> Position:
    """Drifts that differ between chains by orders of magnitude, and flat volatilities scattered around that of the
    errors at the prior mean.
    """
    keys, shape = random.split(key, 5), data.free.shape
    position = data.initial_prior.start() | data.drift_prior.start()
    mean, variance = data.initial_prior.moments(position)
    mean, noise = jnp.where(data.free, mean, 0), random.normal(keys[0], shape)
    position["initial"] = jnp.where(data.free, mean + jnp.minimum(jnp.sqrt(variance), 0.1) * noise, 0)
    sd = jnp.minimum(jnp.sqrt(data.drift_prior.moments(position)[1]), 0.01) * jnp.exp(random.normal(keys[4], shape[1:]))
    position["drift"] = jnp.where(data.free, sd * random.normal(keys[1], shape), 0)
    level = jnp.log(_unexplained(mean, data).var(axis=0)) - 1 + random.normal(keys[2], shape[1:])
    walk = accumulate(jnp.zeros(shape), random.normal(keys[3], data.x.shape))
    return position | {"walk": walk} | data.volatility_prior.start(level, len(data.y))._asdict()


def sweep(data: Equations) -> SamplingAlgorithm:
    """One pass over all equations, interweaving the two forms as in Bitto and Frühwirth-Schnatter (2019)."""

    def shrinkage(key: PRNGKeyArray, position: Position) -> Position:
        keys = random.split(key)
        entries = data.initial_prior.draw(keys[0], position, position["initial"])
        return dict(entries | data.drift_prior.draw(keys[1], position, position["drift"]))

    return gibbs(paths=partial(_in_pieces, data), shrinkage=shrinkage)


def _in_pieces(data: Equations, key: PRNGKeyArray, position: Position) -> Position:
    """`draw_paths`. A CPU takes a piece that stays in its cache at a time, so time is linear in the equations."""
    equations = data.y.shape[1]
    count = math.ceil(equations / _PIECE)
    if count == 1 or not on_cpu():
        return draw_paths(data, key, position)
    size = math.ceil(equations / count)  # the last piece may overlap the one before, and then replaces its draws

    def piece(index: Array, drawn: Position) -> Position:
        def part(values: Any, axis: int = -1) -> Any:
            return lax.dynamic_slice_in_dim(values, index * size, size, axis) if jnp.ndim(values) else values

        own = jax.tree.map(lambda leaf: part(leaf) if hasattr(leaf, "shape") else leaf, data._replace(by_equation=None))
        own = own._replace(by_equation=part(data.by_equation, 0))
        new = draw_paths(own, random.fold_in(key, index), jax.tree.map(part, position))
        return {name: lax.dynamic_update_slice_in_dim(drawn[name], new[name], index * size, -1) for name in drawn}

    names = "initial", "drift", "walk", *Volatility._fields
    return dict(lax.fori_loop(0, count, piece, {name: jnp.zeros_like(position[name]) for name in names}))


def draw_paths(data: Equations, key: PRNGKeyArray, position: Position) -> Position:
    """Everything but the shrinkage: the centred step, the non-centred one, and the volatility."""
    keys = random.split(key, 4)
    # The initial states and the paths together; then the innovation variances given the paths.
    initial, steps = draw_disturbances(keys[0], state_space(position, data), data.y)
    squares = lax.scan(lambda total, step: (total + step**2, None), jnp.zeros_like(initial), steps)[0]
    ratio = jnp.where(data.free, jnp.sqrt(variance_ratio(position, squares, data).sample(keys[1])), 1)
    drawn = {"walk": accumulate(jnp.zeros_like(initial), steps * (jnp.copysign(1, position["drift"]) / ratio))}
    # The initial states and the signed innovation sds again, given the standardised walks.
    own_keys = random.split(keys[2], data.y.shape[1])
    both = _each_equation(lambda law, key: law.sample(key), position | drawn, data, own_keys)
    drawn["initial"], drawn["drift"] = jnp.split(both.T, 2)
    state, errors = Volatility(*(position[name] for name in Volatility._fields)), data.y - fitted(drawn, data)
    return drawn | draw_floored_volatility(keys[3], state, errors, data.floor, data.volatility_prior)._asdict()


def coefficients(position: Position) -> Paths:
    return position["initial"] + position["drift"] * position["walk"]


def fitted(position: Position, data: Equations) -> Float[Array, "date equation"]:
    return inner(data.x.swapaxes(0, 1), coefficients(position).swapaxes(0, 1))


def _unexplained(constant: Slots, data: Equations) -> Float[Array, "date equation"]:
    """The errors under constant coefficients."""
    return data.y - inner(data.x.swapaxes(0, 1), constant)


def error_variance(position: Position, data: Equations) -> Float[Array, "date equation"]:
    return jnp.exp(position["log_variance"]) + data.floor


def state_space(position: Position, data: Equations) -> StateSpace:
    """The coefficients' law given the variances."""
    initial = (jnp.where(data.free, moment, 0) for moment in data.initial_prior.moments(position))
    return StateSpace(data.x, error_variance(position, data), position["drift"] ** 2, *initial)


def variance_ratio(position: Position, squares: Slots, data: Equations) -> GeneralizedInverseGaussian:
    """The new innovation variance over the old, given the paths, whose steps have these sums of squares in old sds.

    The variance itself is ``GIG((1 - T)/2, Σ Δcoefficient², 1/B)`` when ``drift ~ N(0, B)``. Its ratio to the old
    one needs no difference of coefficients, in which a small drift would be lost.
    """
    psi = position["drift"] ** 2 / data.drift_prior.moments(position)[1]
    return GeneralizedInverseGaussian((1 - len(data.y)) / 2, squares, jnp.where(data.free, psi, 1))


def regression(position: Position, data: Equations) -> Regressions:
    """``initial`` and ``drift``, side by side, given the walks: the regression of y on x and ``x * walk``."""
    return cast(Regressions, _each_equation(lambda law: law, position, data))


def _each_equation(function: Callable[..., Any], position: Position, data: Equations, *extras: Any) -> Any:
    """``function`` of each equation's `regression` and its ``extras``, stacked."""

    def one(own: tuple[Array, ...]) -> Any:
        x, walk, y, weight, mean, variance, free, *extra = own
        columns = jnp.concatenate([x, x * walk], axis=1) * weight[:, None]
        return function(from_products(columns.T @ columns, (y * weight) @ columns, mean, variance, free), *extra)

    walks = position["walk"].reshape(-1, data.y.shape[1]).T.reshape(data.by_equation.shape)
    variance = jnp.concatenate([prior.moments(position)[1] for prior in (data.initial_prior, data.drift_prior)])
    weights = lax.rsqrt(error_variance(position, data))
    mean = jnp.where(data.free, data.initial_prior.moments(position)[0], 0)
    surprises, means = _unexplained(mean, data), jnp.concatenate([mean, jnp.zeros_like(mean)])
    each = data.by_equation, walks, surprises.T, weights.T, means.T, variance.T, jnp.tile(data.free.T, 2), *extras
    return map_items(one, each)
