"""The generalised inverse Gaussian distribution, sampled in logarithms so that extreme arguments are safe."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.runtime.precision import requires_float64

Batch = Float[Array, "*batch"]
_ROUNDS = 64  # each round accepts over half, so the cap is never met with valid arguments
_SMALL = 0.005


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
        return cast(Array, (self.order - 1) * jnp.log(value) - (self.chi / value + self.psi * value) / 2)


@requires_float64
def log_gig(
    key: PRNGKeyArray,
    order: Float[ArrayLike, "*batch"],
    log_chi: Float[ArrayLike, "*batch"],
    log_psi: Float[ArrayLike, "*batch"],
    current: Batch | None = None,
) -> Batch:
    """Logarithms of `GeneralizedInverseGaussian` draws, from the logarithms of ``chi`` and ``psi``.

    The distance z of ``log x`` from its mode has the concave log density ``-a E(z) - b E(-z)``, where
    ``E(z) = exp(z) - 1 - z``, ``a - b = order`` and ``4ab = chi psi``. As in Devroye (2014), it is drawn by
    rejection from a flat centre with two exponential tails, tangent where the log density is about -1.

    Given a chain's ``current`` logarithms, those still waiting after two rounds stay as they are. That chance does not
    depend on them, so the distribution is kept, and the many do not wait for the unluckiest.
    """
    arguments = jnp.broadcast_arrays(*(jnp.asarray(part, float) for part in (order, log_chi, log_psi)))
    order, log_chi, log_psi = (part.ravel() for part in arguments)  # a short last axis would not vectorise
    power, omega = jnp.abs(order), jnp.exp((log_chi + log_psi) / 2)
    larger = jnp.maximum(power, omega)
    a = (power + larger * jnp.sqrt(1 + (jnp.minimum(power, omega) / larger) ** 2)) / 2
    log_a = random.series_log(a)
    # A negative order is the reciprocal of a positive one, with chi and psi exchanged.
    mode = math.log(2) + log_a - jnp.where(order < 0, log_chi, log_psi)
    logs = jnp.stack([log_a, log_chi + log_psi - math.log(4) - log_a])
    sizes = jnp.exp(logs)
    (right, left), (right_scale, left_scale) = _tails(sizes, logs)
    total = left_scale + left + right + right_scale
    below_rate, above_rate = total / left_scale, total / right_scale

    def attempt(state: tuple[Array, Batch]) -> tuple[Array, Batch]:
        round_, value = state
        place, height = (random.uniform(own, order.shape) for own in random.split(random.fold_in(key, round_)))
        below, above = place * below_rate, (1 - place) * above_rate
        envelope = random.series_log(jnp.minimum(jnp.minimum(below, above), 1))
        z = jnp.where(above < 1, right - right_scale * envelope, place * total - left_scale - left)
        z = jnp.where(below < 1, left_scale * envelope - left, z)
        drop = _excess(sizes[0], logs[0], z) + _excess(sizes[1], logs[1], -z)
        return round_ + 1, jnp.where((value == jnp.inf) & (random.series_log(height) + envelope <= -drop), z, value)

    start = jnp.uint32(0), jnp.where(jnp.isfinite(mode + total + a), jnp.inf, jnp.nan)  # infinity marks those waiting
    rounds, unmoved = (_ROUNDS, jnp.nan) if current is None else (2, current.ravel())
    _, z = lax.while_loop(lambda state: (state[1] == jnp.inf).any() & (state[0] < rounds), attempt, start)
    return jnp.where(z == jnp.inf, unmoved, jnp.where(order < 0, -1, 1) * (mode + z)).reshape(arguments[0].shape)


def _excess(c: Batch, log_c: Batch, z: Batch) -> Batch:
    """``c (exp(z) - 1 - z)``, without cancellation at small z or overflow at small c."""
    series = z * z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720)))))
    return jnp.where(jnp.abs(z) < _SMALL, c * series, jnp.exp(log_c + z) - c * (1 + z))


def _tails(sizes: Float[Array, "2 *batch"], logs: Float[Array, "2 *batch"]) -> tuple[Array, Array]:
    """Where the envelope stops being flat, and the scale of its tail: to the right, then to the left."""
    a, log_a, b, log_b = sizes, logs, sizes[::-1], logs[::-1]
    gentle = (1 + jnp.sqrt(2 * sizes)) / sizes  # c E(-z) is about 1 here, and c E(z) is at `steep`
    steep = jnp.where(a > 1e4, gentle, random.series_log(1 + a + jnp.sqrt(2 * a)) - log_a)
    z = jnp.minimum(steep, gentle[::-1])
    rising, falling = _excess(a, log_a, z), _excess(b, log_b, -z)
    slope = rising + a * z + jnp.where(z < _SMALL, b * z - falling, b - jnp.exp(log_b - z))
    return z - (rising + falling) / slope, 1 / slope
