"""The families that are drawn exactly. Each is recognised from values of a log density, and read off its derivatives.

Along certain lines through any point, a log density of the family is a linear combination of a few known functions.
``lines`` gives such lines, with those functions' values. ``law`` is the member of the family that has the log
density's derivatives at a reference point, and so is the conditional itself if that belongs to the family.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import Gaussian, InverseWishart, cholesky

LogDensity = Callable[[Array], Float[Array, ""]]
Line = tuple[Float[np.ndarray, "point *shape"], Float[np.ndarray, "point function"]]

_STEPS = np.array([-1.0, -0.71, -0.37, -0.06, 0.23, 0.52, 0.83, 1.0])
_SPLITS = 8
_COLUMNS = 128  # of a Hessian that are computed at once


class Proposal(NamedTuple):
    """``log_prob`` need only be right up to a constant. ``centre`` has its scale, if a draw may be far from that."""

    sample: Callable[[PRNGKeyArray], Array]
    log_prob: LogDensity
    centre: Array | None = None


class Family(Protocol):
    def lines(self, rng: np.random.Generator, value: np.ndarray) -> Iterator[Line]: ...

    def origin(self, value: Array) -> Array:
        """A reference point that depends only on the value's shape."""

    def law(self, log_density: LogDensity, at: Array) -> Proposal: ...


class Normal:
    """A quadratic along every line, near and far."""

    def lines(self, rng: np.random.Generator, value: np.ndarray) -> Iterator[Line]:
        for reach in (1e-3, 0.03, 1.0, 30.0, 1e3):
            direction = reach * (1 + np.abs(value)) * rng.standard_normal(value.shape)
            yield value + np.multiply.outer(_STEPS, direction), np.vander(_STEPS, 3)

    def origin(self, value: Array) -> Array:
        return jnp.zeros_like(value)

    def law(self, log_density: LogDensity, at: Array) -> Proposal:
        slope, bend = jax.linearize(jax.grad(lambda flat: log_density(flat.reshape(at.shape))), at.ravel())
        eye = jnp.eye(at.size)
        hessian = jax.vmap(bend)(eye) if at.size <= _COLUMNS else lax.map(bend, eye, batch_size=_COLUMNS)
        change = Gaussian.from_precision(-hessian, slope.reshape(at.shape))
        return Proposal(lambda key: at + change.sample(key), lambda value: change.log_prob(value - at))


class IndependentNormals(Normal):
    """Normal, and moving some elements changes nothing for the others. One derivative serves, however many they are."""

    def lines(self, rng: np.random.Generator, value: np.ndarray) -> Iterator[Line]:
        for _ in range(_SPLITS):
            step, some = (1 + np.abs(value)) * rng.standard_normal(value.shape), rng.random(value.shape) < 0.5
            corners = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
            yield np.stack([value + step * np.where(some, a, b) for _, a, b in corners]), corners

    def law(self, log_density: LogDensity, at: Array) -> Proposal:
        slope, bend = jax.jvp(jax.grad(log_density), (at,), (jnp.ones_like(at),))
        mean, sd = at - slope / bend, lax.rsqrt(-bend)
        return Proposal(
            lambda key: mean + sd * random.normal(key, at.shape), lambda x: -jnp.sum(((x - mean) / sd) ** 2) / 2
        )


class Gammas(NamedTuple):
    """``Σ p log t - b t``, where t is each element to the ``power`` 1 (gamma) or -1 (inverse gamma)."""

    power: int

    def lines(self, rng: np.random.Generator, value: np.ndarray) -> Iterator[Line]:
        for number, reach in enumerate((1.0, 4.0, 12.0) + (3.0,) * _SPLITS * (value.size > 1)):
            moving, logs = (number < 3) | (rng.random(value.shape) < 0.5), reach * _STEPS
            functions = np.column_stack([np.ones_like(logs), logs, np.exp(self.power * logs - reach)])
            yield value * np.exp(np.multiply.outer(logs, moving)), functions

    def origin(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def law(self, log_density: LogDensity, at: Array) -> Proposal:
        points = jnp.stack([at, at * 2.0**self.power])
        first, second = self.power * points * jax.vmap(jax.grad(log_density))(points)  # p - b t, and p - 2 b t
        exponent, rate = 2 * first - second, first - second  # the rate is that of t over its value at the reference

        def sample(key: PRNGKeyArray) -> Array:
            return at * jnp.exp(self.power * (random.log_gamma(key, exponent + self.power) - jnp.log(rate)))

        def log_prob(value: Array) -> Float[Array, ""]:
            relative = (value / at) ** self.power
            return jnp.sum(exponent * jnp.log(relative) - rate * relative)

        return Proposal(sample, log_prob, at * ((exponent + self.power) / rate) ** self.power)


class Wisharts(NamedTuple):
    """``Σ a log det T - trace(S T) / 2``, where T is each matrix to the ``power`` 1 (Wishart) or -1 (its inverse)."""

    power: int

    def lines(self, rng: np.random.Generator, value: np.ndarray) -> Iterator[Line]:
        n = value.shape[-1]
        roots = np.linalg.cholesky(np.linalg.matrix_power(value.reshape(-1, n, n), self.power))
        for shrink, reach in ((1.0, 1.0), (1.0, 30.0), (1e-3, 1.0), (1e3, 1.0)):
            moving = rng.permutation(len(roots))[:2]
            noise = np.zeros(roots.shape)
            noise[moving] = rng.standard_normal((len(moving), n, n)) * np.sqrt(reach / n)
            inner = np.eye(n) + np.multiply.outer(1 + _STEPS, noise @ noise.mT)
            points = np.linalg.matrix_power(shrink * roots @ inner @ roots.mT, self.power)
            functions = np.column_stack([np.vander(_STEPS, 2), np.linalg.slogdet(inner[:, moving])[1]])
            yield ((points + points.mT) / 2).reshape(-1, *value.shape), functions

    def origin(self, value: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(value.shape[-1]), value.shape)

    def law(self, log_density: LogDensity, at: Array) -> Proposal:
        n, points = at.shape[-1], jnp.stack([at, at * 2.0**self.power])
        slopes = jax.vmap(jax.grad(log_density))(points)
        slopes, inverse = slopes + slopes.mT, jnp.linalg.inv(at)
        # Twice the slope in T is ``2 a T⁻¹ - S``, and the second point has twice the first one's T.
        first, second = slopes if self.power > 0 else -points @ slopes @ points
        own, other = (at, inverse) if self.power > 0 else (inverse, at)
        exponent = jnp.einsum("...ij,...ji->...", first - second, own) / n
        scale = 2 * exponent[..., None, None] * other - first
        laws = InverseWishart((2 * exponent + self.power * (n + 1)).ravel(), cholesky(scale).reshape(-1, n, n))

        def sample(key: PRNGKeyArray) -> Array:
            drawn: Any = jax.vmap(InverseWishart.sample)(laws, random.split(key, len(laws.root))).reshape(at.shape)
            drawn = jnp.linalg.inv(drawn) if self.power > 0 else drawn
            return jnp.asarray(drawn + drawn.mT) / 2

        def log_prob(value: Array) -> Float[Array, ""]:
            raised = value if self.power > 0 else jnp.linalg.inv(value)
            return jnp.sum(exponent * self.power * jnp.linalg.slogdet(value)[1]) - jnp.sum(scale * raised) / 2

        return Proposal(sample, log_prob)


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "independent normals": IndependentNormals(),
    "inverse Wishart": Wisharts(-1),
    "Wishart": Wisharts(1),
    "gamma": Gammas(1),
    "inverse gamma": Gammas(-1),
}
