"""Double-precision random numbers that vectorise on a CPU.

They take ordinary JAX keys. The numbers under one key are the SplitMix64 stream (Steele, Lea and Flood 2014) that
starts at that key. XLA calls scalar library routines for float64 logarithms and sines, so the normal transform
evaluates their series instead, to rounding error.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt64

from macrosvar.runtime.precision import requires_float64

_GAMMA_ROUNDS = 64  # each round accepts over 95%, so the cap is never met with a valid shape


def _word(key: PRNGKeyArray) -> UInt64[Array, ""]:
    high, low = jax.random.key_data(key)[:2].astype(jnp.uint64)
    return (high << 32) | low


def _hash(start: UInt64[Array, ""], counter: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    z = counter * jnp.uint64(0x9E3779B97F4A7C15) + start
    z = (z ^ (z >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _bits(key: PRNGKeyArray, shape: tuple[int, ...], stream: int, streams: int) -> UInt64[Array, "*shape"]:
    """Every ``streams``-th word under the key, from word ``stream`` on."""
    counter = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    return _hash(_word(key), counter * jnp.uint64(streams) + jnp.uint64(stream + 1))


@requires_float64
def fold_in(key: PRNGKeyArray, number: Int[ArrayLike, "*batch"]) -> PRNGKeyArray:
    """As ``jax.random.fold_in``, for any array of numbers from zero up. Threefry takes longer to compile and to run.

    The new keys are the words before the start of the key's own stream, which no draw reaches.
    """
    words = _hash(_word(key), ~jnp.asarray(number).astype(jnp.uint64))
    halves = words[..., None] >> jnp.array([32, 0], jnp.uint64)
    return jax.random.wrap_key_data(halves.astype(jnp.uint32), impl="threefry2x32")


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """As ``jax.random.split``: `fold_in` of the numbers below ``count``."""
    return fold_in(key, jnp.arange(count))


def _unit(bits: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The midpoints of 2⁵² equal cells of (0, 1)."""
    return lax.bitcast_convert_type((bits >> 12) | jnp.uint64(0x3FF << 52), jnp.float64) - (1 - 2.0**-53)


def series_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of positive, finite, normal numbers, as 2 artanh((m-1)/(m+1)) of the mantissa."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves the mantissa in [√½, √2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial(s * s, [2 / odd for odd in range(1, 22, 2)])
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + s * series


def _series_sin(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sine on [-π/2, π/2]."""
    return x * polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])


def polynomial(x: Float[Array, "*shape"], coefficients: list[float]) -> Float[Array, "*shape"]:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _box_muller(first: UInt64[Array, "*shape"], second: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    squared = -2 * series_log(_unit(first))
    # XLA computes cheap operations again in each expression that uses them, but not a division. The radius is
    # over 1e-8, so the maximum only keeps the division from being simplified into a product.
    return squared * _series_sin(math.pi * (_unit(second) - 0.5)) / jnp.maximum(jnp.sqrt(squared), 1e-300)


@requires_float64
def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Uniform draws on the open interval (0, 1)."""
    return _unit(_bits(key, shape, 0, 1))


@requires_float64
def normal(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Standard normal draws, by the Box-Muller transform."""
    return _box_muller(_bits(key, shape, 0, 2), _bits(key, shape, 1, 2))


@requires_float64
def log_gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Logarithms of Gamma(shape, rate 1) draws, one for each shape; NaN where a shape is not positive.

    Marsaglia and Tsang (2000), with shapes under one raised by one and corrected by a uniform power, which
    stays finite in logarithms however small the shape.
    """
    shape = jnp.asarray(shape, float)
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    valid = (shape > 0) & jnp.isfinite(shape)
    State = tuple[Array, Float[Array, "*batch"], Bool[Array, "*batch"]]

    def attempt(state: State) -> State:
        round_, value, waiting = state
        first, second, third = (_bits(fold_in(key, round_), shape.shape, i, 3) for i in range(3))
        x = _box_muller(first, second)
        root = 1 + x * lax.rsqrt(9 * d)
        log_cube = 3 * series_log(jnp.abs(root))
        accepted = waiting & (root > 0) & (series_log(_unit(third)) < x * x / 2 + d * (1 - root**3 + log_cube))
        return round_ + 1, jnp.where(accepted, log_cube, value), waiting & ~accepted

    start = jnp.uint32(1), jnp.full(shape.shape, jnp.nan), valid
    _, log_cube, _ = lax.while_loop(lambda state: state[2].any() & (state[0] <= _GAMMA_ROUNDS), attempt, start)
    return jnp.log(d) + log_cube + jnp.where(small, series_log(uniform(key, shape.shape)) / shape, 0)


@requires_float64
def gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Gamma(shape, rate 1) draws, one for each shape."""
    return jnp.exp(log_gamma(key, shape))
