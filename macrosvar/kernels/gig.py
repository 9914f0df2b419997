"""The generalised inverse Gaussian distribution, sampled in logarithms so that extreme arguments are safe."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.precision import requires_float64

Batch = Float[Array, "*batch"]
_ROUNDS = 100  # each round accepts over half, so the cap is never met with valid arguments


class GeneralizedInverseGaussian(NamedTuple):
    """Density proportional to ``x^(order-1) exp(-(chi/x + psi x)/2)``. The arguments broadcast.

    ``chi = 0`` (a gamma) needs a positive order, and ``psi = 0`` (an inverse gamma) a negative one. Arguments
    that give no distribution give NaN.
    """

    order: Float[ArrayLike, "*batch"]
    chi: Float[ArrayLike, "*batch"]
    psi: Float[ArrayLike, "*batch"]

    @requires_float64
    def sample(self, key: PRNGKeyArray) -> Batch:
        """One draw for each element."""
        return jnp.exp(log_gig(key, self.order, jnp.log(self.chi), jnp.log(self.psi)))

    def log_prob(self, value: Batch) -> Batch:
        """The log density without its normalising constant, which does not depend on ``value``."""
        return (self.order - 1) * jnp.log(value) - (self.chi / value + self.psi * value) / 2


@requires_float64
def log_gig(
    key: PRNGKeyArray,
    order: Float[ArrayLike, "*batch"],
    log_chi: Float[ArrayLike, "*batch"],
    log_psi: Float[ArrayLike, "*batch"],
) -> Batch:
    """Logarithms of `GeneralizedInverseGaussian` draws, from the logarithms of ``chi`` and ``psi``.

    The distance z of ``log x`` from its mode has the concave log density ``-a E(z) - b E(-z)``, where
    ``E(z) = exp(z) - 1 - z``, ``a - b = order`` and ``4ab = chi psi``. As in Devroye (2014), it is drawn by
    rejection from a flat centre with two exponential tails, tangent where the log density is about -1.
    """
    order, log_chi, log_psi = jnp.broadcast_arrays(*(jnp.asarray(part, float) for part in (order, log_chi, log_psi)))
    log_order, log_product = jnp.log(jnp.abs(order)), log_chi + log_psi
    log_a = jnp.logaddexp(jnp.logaddexp(2 * log_order, log_product) / 2, log_order) - math.log(2)
    log_b = log_product - math.log(4) - log_a
    # A negative order is the reciprocal of a positive one, with chi and psi exchanged.
    mode = math.log(2) + log_a - jnp.where(order < 0, log_chi, log_psi)
    right, right_scale = _tail(log_a, log_b)
    left, left_scale = _tail(log_b, log_a)
    total = left_scale + left + right + right_scale
    log_a, log_b, mode, right, right_scale, left, left_scale, total = lax.optimization_barrier(
        (log_a, log_b, mode, right, right_scale, left, left_scale, total)
    )
    State = tuple[Array, Batch, Bool[Array, "*batch"]]

    def attempt(state: State) -> State:
        round_, value, waiting = state
        place, height = random.uniform(jax.random.fold_in(key, round_), (2, *order.shape))
        below, above = place * total / left_scale, (1 - place) * total / right_scale
        envelope = random.series_log(jnp.minimum(jnp.minimum(below, above), 1))
        z = jnp.where(above < 1, right - right_scale * envelope, place * total - left_scale - left)
        z = jnp.where(below < 1, left_scale * envelope - left, z)
        accepted = waiting & (random.series_log(height) + envelope <= -_excess(log_a, z) - _excess(log_b, -z))
        value = jnp.where(accepted, z, value)
        return round_ + 1, value, waiting & jnp.isnan(value)

    start = jnp.uint32(0), jnp.full(order.shape, jnp.nan), jnp.isfinite(mode) & jnp.isfinite(total)
    _, z, _ = lax.while_loop(lambda state: state[2].any() & (state[0] < _ROUNDS), attempt, start)
    return jnp.where(order < 0, -1, 1) * (mode + z)


def _excess(log_c: Batch, z: Batch) -> Batch:
    """``c (exp(z) - 1 - z)``, without cancellation at small z or overflow at small c."""
    c = jnp.exp(log_c)
    series = z * z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040)))))
    return jnp.where(jnp.abs(z) < 0.01, c * series, jnp.exp(log_c + z) - c * (1 + z))


def _tail(log_a: Batch, log_b: Batch) -> tuple[Batch, Batch]:
    """Where the envelope of ``-a E(z) - b E(-z)`` stops being flat for positive z, and its tail's scale."""
    root = jnp.exp(-jnp.abs(log_a) / 2)
    steep = jnp.log1p(root * (math.sqrt(2) + root)) + jnp.maximum(-log_a, 0)  # a E(z) is about 1 here
    gentle = jnp.exp(-log_b) + math.sqrt(2) * jnp.exp(-log_b / 2)  # and b E(-z) here
    z = jnp.minimum(steep, gentle)
    rising, falling = _excess(log_a, z), _excess(log_b, -z)
    slope = rising + jnp.exp(log_a) * z - jnp.exp(log_b) * jnp.expm1(-z)
    return z - (rising + falling) / slope, 1 / slope
