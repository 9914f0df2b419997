"""Priors under which coefficients are independent normals, given hyperparameters that are learned.

They have the same methods. Hyperparameters are entries of a Gibbs position, named ``prefix`` plus the names in
each class's description, so a model can hold several priors and swap one for another:

- ``start()``: starting entries; ``sample(key)``: entries drawn from the prior;
- ``moments(position)``: the coefficients' prior mean and variance;
- ``draw(key, position, coefficients)``: new entries, leaving their conditional distribution unchanged;
- ``log_prob(position)``: the entries' log prior density. `coefficient_log_prob` adds the coefficients'.

``free`` has the coefficients' shape, and is False for padding, which has no influence. ``mean`` and ``scale`` (a
standard deviation that carries the units) broadcast against it. ``shared`` lists the axes along which a global
hyperparameter is common, or is None for all; the entry keeps those axes with length one. Gammas take a rate.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.gig import log_gig
from macrosvar.runtime.precision import requires_float64

Coefficients = Float[Array, "*shape"]
Setting = Float[ArrayLike, "*#shape"]
Mask = Bool[Array, "*shape"]
Entries = dict[str, Array]
Values = Mapping[str, Array]
Axes = tuple[int, ...] | None

SMALLEST_SHAPE = 0.05  # under this, normal-gamma variances can fall below the smallest float
_SHAPE_STEPS = 2


class NormalGamma(NamedTuple):
    """The normal-gamma prior of Griffin and Brown (2010), with a learned shape.

    ``coefficient ~ N(mean, scale² local_variance)``, ``local_variance ~ Gamma(shape, shape shrinkage / 2)``,
    ``shrinkage ~ Gamma(global_shape, global_rate)`` and ``shape ~ Exponential(shape_rate)`` above `SMALLEST_SHAPE`.
    The entries are ``local_variance``, ``shrinkage`` and, unless ``fixed_shape`` is given, ``shape``.
    """

    free: Mask
    mean: Setting = 0.0
    scale: Setting = 1.0
    shared: Axes = None
    global_shape: Setting = 0.01
    global_rate: Setting = 0.01
    shape_rate: Setting = 1.0
    fixed_shape: Setting | None = None
    prefix: str = ""

    def start(self) -> Entries:
        ones = jnp.ones_like(_count(self.free, self.shared))
        return self._entries(jnp.where(self.free, 0.1, 1.0), 20 * ones, 0.5 * ones)

    @requires_float64
    def sample(self, key: PRNGKeyArray) -> Entries:
        keys, ones = random.split(key, 3), jnp.ones_like(_count(self.free, self.shared))
        shrinkage = random.gamma(keys[0], self.global_shape * ones) / self.global_rate
        learned = SMALLEST_SHAPE - jnp.log(random.uniform(keys[1], ones.shape)) / self.shape_rate
        shape = learned if self.fixed_shape is None else cast(Array, self.fixed_shape * ones)
        local = random.gamma(keys[2], jnp.broadcast_to(shape, self.free.shape)) * 2 / (shape * shrinkage)
        return self._entries(jnp.where(self.free, local, 1), shrinkage, shape)

    def moments(self, position: Values) -> tuple[Setting, Coefficients]:
        return self.mean, cast(Array, self.scale**2 * position[self.prefix + "local_variance"])

    @requires_float64
    def draw(self, key: PRNGKeyArray, position: Values, coefficients: Coefficients) -> Entries:
        """Local variances (GIG); the shape, with the shrinkage integrated out (Metropolis); the shrinkage (gamma)."""
        keys = random.split(key, 3)
        local, shrinkage, shape = self._read(position)
        log_chi = 2 * random.series_log(_distance(coefficients, self.mean, self.scale, self.free))
        log_chi = jnp.where(jnp.isfinite(coefficients) | ~self.free, log_chi, jnp.nan)
        log_local = log_gig(keys[0], shape - 0.5, log_chi, jnp.log(shape * shrinkage), random.series_log(local))
        log_local = jnp.where(self.free, log_local, 0)
        local, count = jnp.exp(log_local), _count(self.free, self.shared)
        total = _sum(local, self.free, self.shared)
        if self.fixed_shape is None:
            shape = self._draw_shape(keys[1], shape, count, total, _sum(log_local, self.free, self.shared))
        shrinkage = random.gamma(keys[2], self.global_shape + count * shape) / (self.global_rate + shape * total / 2)
        return self._entries(local, jnp.where(count > 0, shrinkage, self._read(position)[1]), shape)

    def log_prob(self, position: Values) -> Float[Array, ""]:
        local, shrinkage, shape = self._read(position)
        density = jnp.where(self.free, _gamma_log_prob(local, shape, shape * shrinkage / 2), -local).sum()
        density += _gamma_log_prob(shrinkage, self.global_shape, self.global_rate).sum()
        if self.fixed_shape is None:
            density += stats.expon.logpdf(shape, SMALLEST_SHAPE, 1 / self.shape_rate).sum()
        return density

    def _draw_shape(self, key: PRNGKeyArray, shape: Array, count: Array, total: Array, log_total: Array) -> Array:
        """Log-normal proposals. The information on log(shape) lies between count/2 and count, which sets the step."""

        def log_target(value: Array) -> Array:
            pooled = self.global_shape + count * value
            density = (
                count * (value * jnp.log(value / 2) - gammaln(value))
                + value * (log_total - self.shape_rate)
                + gammaln(pooled)
                - pooled * jnp.log(self.global_rate + value * total / 2)
                + _hastings(value)
            )
            return jnp.where(value > SMALLEST_SHAPE, density, -jnp.inf)

        def step(state: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            proposal = state[0] * jnp.exp(2.4 * noise[0] * lax.rsqrt(1 + 0.75 * count))
            target = log_target(proposal)
            accepted = jnp.log(noise[1]) < target - state[1]
            return (jnp.where(accepted, proposal, state[0]), jnp.where(accepted, target, state[1])), None

        # The first step stays in place and finds the current density, so that the target is compiled once.
        keys, size = random.split(key), (1 + _SHAPE_STEPS, *shape.shape)
        noise = random.normal(keys[0], size).at[0].set(0), random.uniform(keys[1], size)
        return lax.scan(step, (shape, jnp.full_like(shape, -jnp.inf)), noise)[0][0]

    def _read(self, position: Values) -> tuple[Array, Array, Array]:
        shape = position[self.prefix + "shape"] if self.fixed_shape is None else jnp.asarray(self.fixed_shape)
        return position[self.prefix + "local_variance"], position[self.prefix + "shrinkage"], shape

    def _entries(self, local: Array, shrinkage: Array, shape: Array) -> Entries:
        learned = {"shape": shape} if self.fixed_shape is None else {}
        return _named(self.prefix, local_variance=local, shrinkage=shrinkage, **learned)


class Horseshoe(NamedTuple):
    """The horseshoe of Carvalho, Polson and Scott (2010), sampled as in Makalic and Schmidt (2016).

    ``coefficient ~ N(mean, scale² global_variance local_variance)``, where the square roots of both entries are
    standard half-Cauchy. Their auxiliary variables are drawn afresh in each sweep and are not kept.
    """

    free: Mask
    mean: Setting = 0.0
    scale: Setting = 1.0
    shared: Axes = None
    prefix: str = ""

    def start(self) -> Entries:
        common = jnp.full_like(_count(self.free, self.shared), 0.1)
        return _named(self.prefix, local_variance=jnp.ones(self.free.shape), global_variance=common)

    @requires_float64
    def sample(self, key: PRNGKeyArray) -> Entries:
        pairs = zip(random.split(key), self.start().items(), strict=True)
        return {name: jnp.tan(jnp.pi / 2 * random.uniform(own, value.shape)) ** 2 for own, (name, value) in pairs}

    def moments(self, position: Values) -> tuple[Setting, Coefficients]:
        local, common = self._read(position)
        return self.mean, cast(Array, self.scale**2 * local * common)

    @requires_float64
    def draw(self, key: PRNGKeyArray, position: Values, coefficients: Coefficients) -> Entries:
        keys = random.split(key, 3)
        local, common = self._read(position)
        half_square = _distance(coefficients, self.mean, self.scale, self.free) ** 2 / 2
        first, second = -random.series_log(random.uniform(keys[0], (2, *local.shape)))
        local = jnp.where(self.free, (first * local / (1 + local) + half_square / common) / second, local)
        auxiliary = -random.series_log(random.uniform(keys[1], common.shape)) * common / (1 + common)
        rate = auxiliary + _sum(half_square / local, self.free, self.shared)
        common = rate / random.gamma(keys[2], (_count(self.free, self.shared) + 1) / 2)
        return _named(self.prefix, local_variance=local, global_variance=common)

    def log_prob(self, position: Values) -> Float[Array, ""]:
        local, common = (-jnp.log(jnp.pi * jnp.sqrt(value) * (1 + value)).sum() for value in self._read(position))
        return local + common

    def _read(self, position: Values) -> tuple[Array, Array]:
        return position[self.prefix + "local_variance"], position[self.prefix + "global_variance"]


class MinnesotaShrinkage(NamedTuple):
    """A Minnesota prior whose tightness is learned for each kind of coefficient, as in Chan (2021).

    ``coefficient ~ N(mean, scale² tightness[kind])``, with ``tightness[k] ~ Gamma(shape, shape / expected[k])``.
    ``kinds`` numbers them from zero (own lags, other lags and foreign terms, say); a coefficient of kind -1 has the
    variance ``scale²``. `minnesota_scale` gives the usual scales. The entry ``tightness`` is a variance, with the
    kind on a new first axis.
    """

    free: Mask
    kinds: Int[Array, "*#shape"]
    expected: Float[Array, " kind"]
    mean: Setting = 0.0
    scale: Setting = 1.0
    shared: Axes = None
    shape: float = 1.0
    prefix: str = ""

    def start(self) -> Entries:
        ones = jnp.ones_like(_count(self.free, self.shared))
        return _named(self.prefix, tightness=jnp.stack([value * ones for value in self.expected]))

    @requires_float64
    def sample(self, key: PRNGKeyArray) -> Entries:
        (expected,) = self.start().values()
        draws = random.gamma(key, jnp.full_like(expected, self.shape))
        return _named(self.prefix, tightness=draws * expected / self.shape)

    def moments(self, position: Values) -> tuple[Setting, Coefficients]:
        variance = jnp.ones(self.free.shape)
        for kind, tightness in enumerate(position[self.prefix + "tightness"]):
            variance = jnp.where(self.kinds == kind, tightness, variance)
        return self.mean, cast(Array, self.scale**2 * variance)

    @requires_float64
    def draw(self, key: PRNGKeyArray, position: Values, coefficients: Coefficients) -> Entries:
        (expected,) = self.start().values()
        squares = _distance(coefficients, self.mean, self.scale, self.free) ** 2
        members = [self.free & (self.kinds == kind) for kind in range(len(expected))]
        count = jnp.stack([_count(own, self.shared) for own in members])
        chi = jnp.stack([_sum(squares, own, self.shared) for own in members])
        log_draws = log_gig(key, self.shape - count / 2, jnp.log(chi), jnp.log(2 * self.shape / expected))
        return _named(self.prefix, tightness=jnp.exp(log_draws))

    def log_prob(self, position: Values) -> Float[Array, ""]:
        (expected,) = self.start().values()
        return _gamma_log_prob(position[self.prefix + "tightness"], self.shape, self.shape / expected).sum()


def minnesota_scale(
    lag: Setting, equation_sd: Setting = 1.0, regressor_sd: Setting = 1.0, decay: Setting = 1.0
) -> Coefficients:
    """``equation_sd / (regressor_sd lag^decay)``, Litterman's (1986) sd before its tightness. Lag 0 counts as 1."""
    return cast(Array, equation_sd / (regressor_sd * jnp.maximum(jnp.asarray(lag, float), 1) ** decay))


class Pooling(NamedTuple):
    """Hierarchical pooling of the countries on the first axis, as in Jarociński (2010).

    ``coefficient ~ N(pooled_mean, pooled_variance)``, with ``pooled_mean ~ N(mean, scale²)`` and
    ``pooled_variance ~ InverseGamma(variance_shape, variance_scale)``. The entries lack the first axis. A country
    in which a coefficient is not free says nothing about it.
    """

    free: Mask
    mean: Setting = 0.0
    scale: Setting = 1.0
    variance_shape: Setting = 0.1
    variance_scale: Setting = 0.1
    prefix: str = ""

    def start(self) -> Entries:
        ones = jnp.ones(self.free.shape[1:])
        return _named(
            self.prefix,
            pooled_mean=cast(Array, self.mean * ones),
            pooled_variance=cast(Array, 0.1 * self.scale**2 * ones),
        )

    @requires_float64
    def sample(self, key: PRNGKeyArray) -> Entries:
        keys, shape = random.split(key), self.free.shape[1:]
        variance = cast(
            Array, self.variance_scale / random.gamma(keys[0], jnp.broadcast_to(self.variance_shape, shape))
        )
        mean = cast(Array, self.mean + self.scale * random.normal(keys[1], shape))
        return _named(self.prefix, pooled_mean=mean, pooled_variance=variance)

    def moments(self, position: Values) -> tuple[Array, Array]:
        return position[self.prefix + "pooled_mean"], position[self.prefix + "pooled_variance"]

    @requires_float64
    def draw(self, key: PRNGKeyArray, position: Values, coefficients: Coefficients) -> Entries:
        keys, (_, variance) = random.split(key), self.moments(position)
        count = _count(self.free, (0,))[0]
        precision = count / variance + 1 / self.scale**2
        shift = _sum(coefficients, self.free, (0,))[0] / variance + self.mean / self.scale**2
        mean = shift / precision + random.normal(keys[0], variance.shape) * lax.rsqrt(precision)
        rate = self.variance_scale + _sum((coefficients - mean) ** 2, self.free, (0,))[0] / 2
        drawn = rate / random.gamma(keys[1], self.variance_shape + count / 2)
        return _named(self.prefix, pooled_mean=mean, pooled_variance=jnp.where(count > 0, drawn, variance))

    def log_prob(self, position: Values) -> Float[Array, ""]:
        mean, variance = self.moments(position)
        inverse = _gamma_log_prob(1 / variance, self.variance_shape, self.variance_scale) - 2 * jnp.log(variance)
        return (stats.norm.logpdf(mean, self.mean, self.scale) + inverse).sum()


Shrinkage = NormalGamma | Horseshoe | MinnesotaShrinkage | Pooling


def coefficient_log_prob(prior: Shrinkage, position: Values, coefficients: Coefficients) -> Float[Array, ""]:
    """The log density of the free coefficients given the hyperparameters."""
    mean, variance = prior.moments(position)
    sd = jnp.sqrt(jnp.where(prior.free, variance, 1))
    return jnp.where(prior.free, stats.norm.logpdf(coefficients, mean, sd), 0).sum()


def _named(prefix: str, **entries: Array) -> Entries:
    return {prefix + name: value for name, value in entries.items()}


def _sum(values: Coefficients, free: Mask, shared: Axes) -> Array:
    return jnp.where(free, values, 0).sum(shared, keepdims=True)


def _count(free: Mask, shared: Axes) -> Array:
    return jnp.asarray(free, float).sum(shared, keepdims=True)


def _distance(coefficients: Coefficients, mean: Setting, scale: Setting, free: Mask) -> Coefficients:
    """``|coefficient - mean| / scale``. A difference lost in rounding counts as the rounding error, not as zero."""
    resolution = jnp.finfo(float).eps / 4 * jnp.abs(mean)
    return jnp.where(free, jnp.maximum(jnp.abs(coefficients - mean), resolution) / scale, 1)


def _hastings(shape: Array) -> Array:
    """The Hastings term of a log-normal proposal."""
    return jnp.log(shape)


def _gamma_log_prob(value: Array, shape: ArrayLike, rate: ArrayLike) -> Array:
    return cast(Array, shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(value) - rate * value)
