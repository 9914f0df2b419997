"""The moments of a chain over a window of its warm-up, from which a block learns its coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from macrosvar.inference.blocks import Vector

Metric = Float[Array, "free *free"]  # a diagonal, or a full matrix

SMALLEST_WINDOW = 10  # a block learns nothing from fewer sweeps


class Window(NamedTuple):
    """Welford's running moments of the whitened position."""

    size: Float[Array, ""]
    mean: Vector
    squares: Metric


def grown(window: Window, z: Vector) -> Window:
    count = window.size + 1
    mean = window.mean + (z - window.mean) / count
    product = jnp.outer if window.squares.ndim == 2 else jnp.multiply
    return Window(count, mean, window.squares + product(z - window.mean, z - mean))


def root_of(window: Window) -> Metric:
    """A root of the window's covariance. That is shrunk, so that a short or stuck window does little harm."""
    count, _, squares = window
    covariance = squares / (count - 1)
    variances = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
    variances = (count * variances + 5e-3) / (count + 5)  # relative to the previous window's variances of one
    if covariance.ndim == 1:
        return jnp.sqrt(variances)
    trust = count / (count + 5 + 2 * variances.size)
    return jnp.linalg.cholesky(jnp.fill_diagonal(trust * covariance, variances, inplace=False))
