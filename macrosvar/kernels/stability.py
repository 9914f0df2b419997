"""The largest root of a linear system, without an eigendecomposition."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from macrosvar.kernels.cointegration import error_correction
from macrosvar.kernels.system import LinearSystem
from macrosvar.runtime.precision import requires_float64

_SQUARINGS = 5
_PRODUCTS = 128


@requires_float64
def companion(system: LinearSystem, unit_roots: int = 0) -> Float[Array, "state state"]:
    """The matrix that moves ``(y_t, ..., y_{t-p+1})`` one date on, or one that lacks its ``unit_roots``."""
    if unit_roots:
        return error_correction(system, unit_roots).transition()
    order, n, _ = system.lags.shape
    return jnp.concatenate([system.solver()(system.stacked_lags), jnp.eye((order - 1) * n, order * n)])


@requires_float64
def spectral_radius(matrix: Float[Array, "state state"]) -> Float[Array, ""]:
    """The largest modulus of the eigenvalues, to about one part in a thousand; not finite if ``matrix`` is not.

    It is the rate at which ``|M^k v|`` grows (Gelfand's formula). Five squarings give M³², and 128 products
    with a vector reach k = 4096. The rate is the least-squares slope of the log length over the last half,
    which averages out the cycles of complex roots. Only products are used, so it lowers for any device.
    """

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.abs(power).max()
        power = power / jnp.where(size > 0, size, 1)
        return power @ power, size

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        product = power @ vector
        length = jnp.linalg.norm(product)
        return product / jnp.where(length > 0, length, 1), length

    power, sizes = lax.scan(square, matrix, length=_SQUARINGS)
    start = jnp.sin(jnp.arange(1.0, len(matrix) + 1) ** 2)  # no symmetry of a model makes this miss a root
    lengths = lax.scan(multiply, start, length=_PRODUCTS)[1][_PRODUCTS // 2 :]
    step = jnp.arange(1.0, len(lengths) + 1)
    weights = step * step[::-1]  # a slope through cumulated terms is this weighted mean of the terms
    rate = jnp.log(lengths) @ weights / weights.sum()
    return jnp.exp(rate / 2**_SQUARINGS + jnp.log(sizes) @ 0.5 ** jnp.arange(_SQUARINGS))


@requires_float64
def largest_root(system: LinearSystem, unit_roots: int = 0) -> Float[Array, ""]:
    """The `spectral_radius` of the `companion` matrix. Responses die out if it is under one."""
    return spectral_radius(companion(system, unit_roots))
