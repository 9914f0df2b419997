"""Kalman filter, smoother and simulation smoother for many equations at once (Durbin and Koopman 2002, 2012).

Equations are on the last axes, so that every step is elementwise across them. Nothing is divided by a state's
variance, which may therefore be zero, and no constant is added to one, so results follow the data's units.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.errors import SpecificationError
from macrosvar.kernels import random
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.precision import requires_float64

Observations = Float[Array, "date *batch"]
Vector = Float[Array, "state *batch"]
Matrix = Float[Array, "state state *batch"]
Path = Float[Array, "date state *batch"]


class StateSpace(NamedTuple):
    """One observation a date in each of a batch of independent equations::

        y_t = design_t' a_t + e_t,         e_t ~ N(0, noise_variance_t)
        a_t = transition a_{t-1} + u_t,    u_t ~ N(0, diag(innovation_variance))
        a_0 ~ N(initial_mean, diag(initial_variance))

    ``a_0`` is the state before the first date, and ``transition=None`` makes random walks. ``design`` sets the
    shapes; each other field is a number, or has all its axes, of which any may have length one. The noise variance
    must be positive, and the other variances may be zero. A NaN in ``y`` is a missing observation, at which
    ``design`` and ``noise_variance`` are not read.
    """

    design: Path
    noise_variance: Observations | float
    innovation_variance: Vector | float
    initial_mean: Vector | float
    initial_variance: Vector | float
    transition: Matrix | None = None


class Filtered(NamedTuple):
    """The moments of ``a_t`` given ``y_1..y_t``, and each equation's log density of its observed values."""

    mean: Path
    covariance: Float[Array, "date state state *batch"]
    log_likelihood: Float[Array, "*batch"]


class Smoothed(NamedTuple):
    """The moments of ``a_t`` given all of ``y``."""

    mean: Path
    covariance: Float[Array, "date state state *batch"]


class Disturbances(NamedTuple):
    """``a_0``, and each ``u_t`` in units of its sd, which keeps all its digits however small that sd is."""

    initial: Vector
    steps: Path


@requires_float64
def kalman_filter(model: StateSpace, y: Observations) -> Filtered:
    """Filtered means and covariances, and the log-likelihood by the prediction-error decomposition."""
    return _filter(*_checked(model, y))


@requires_float64
def kalman_smoother(model: StateSpace, y: Observations) -> Smoothed:
    """Smoothed means and covariances.

    The covariance joins the forward filter with a backward information filter. The usual ``P - P N P`` would lose
    its digits under a wide prior.
    """
    return _smooth(*_checked(model, y))


@requires_float64
def simulation_smoother(key: PRNGKeyArray, model: StateSpace, y: Observations) -> Path:
    """One draw of ``a_1..a_T`` given ``y``, by Durbin and Koopman's (2002) mean correction."""
    return _simulate(key, *_checked(model, y))


def draw_disturbances(key: PRNGKeyArray, model: StateSpace, y: Observations) -> Disturbances:
    """`simulation_smoother` before the steps are added up."""
    model, y = _checked(model, y)
    shapes = model.design.shape[1:], model.design.shape, y.shape
    initial, steps, noise = map(random.normal, random.split(key, 3), shapes)
    return corrected(
        model, y, Disturbances(model.initial_mean + jnp.sqrt(model.initial_variance) * initial, steps), noise
    )


def corrected(model: StateSpace, y: Observations, prior: Disturbances, noise: Observations) -> Disturbances:
    """A draw from the prior, plus the smoothed disturbances of the gap between ``y`` and that draw's own data.

    The draw's states are added to the filter's mean as it goes, so they need no pass of their own.
    """
    sd = jnp.sqrt(model.innovation_variance)
    seen = ~jnp.isnan(y)

    def forward(moments: tuple[Vector, Matrix], dated: tuple[Array, ...]) -> tuple[tuple[Vector, Matrix], tuple]:
        x, variance, target, seen, step = dated
        mean, covariance = moments
        x = jnp.where(seen, x, 0)
        mean = _move(model.transition, mean) + sd * step
        covariance, gain, precision = _update(model, covariance, x, variance, seen)
        error = _once(seen, lambda: jnp.where(seen, target - inner(x, mean), 0))
        return (mean + gain * error, covariance), (gain, precision * error)

    def backward(score: Vector, dated: tuple[Array, ...]) -> tuple[Vector, Vector]:
        x, seen, gain, surprise, step = dated
        score = score + jnp.where(seen, x, 0) * _once(seen, lambda: surprise - inner(gain, score))
        return _move(_transposed(model.transition), score), step + sd * score

    variances = cast(Array, model.noise_variance)
    dated = model.design, variances, y - jnp.sqrt(variances) * noise, seen, prior.steps
    _, (gains, surprises) = lax.scan(forward, (prior.initial, _diagonal(model.initial_variance)), dated)
    dated = model.design, seen, gains, surprises, prior.steps
    score, steps = lax.scan(backward, jnp.zeros_like(prior.initial), dated, reverse=True)
    return Disturbances(prior.initial + model.initial_variance * score, steps)


def accumulate(initial: Vector, innovations: Path, transition: Matrix | None = None) -> Path:
    """The states that follow from ``a_0`` and the ``u_t``."""
    return lax.scan(lambda state, step: (_move(transition, state) + step,) * 2, initial, innovations)[1]


def _update(
    model: StateSpace, covariance: Matrix, x: Vector, variance: Array, seen: Array
) -> tuple[Matrix, Vector, Float[Array, "*batch"]]:
    """From one date's filtered covariance to the next's; with the gain, and the forecast error's precision."""
    if model.transition is not None:
        covariance = jnp.einsum("ij...,jk...,lk...->il...", model.transition, covariance, model.transition)
        covariance = (covariance + covariance.swapaxes(0, 1)) / 2
    spread = _once(seen, lambda: inner(covariance, x) + model.innovation_variance * x)
    precision = _once(seen, lambda: jnp.where(seen, 1 / (inner(x, spread) + variance), 0))
    covariance = covariance - spread[:, None] * spread * precision + _diagonal(model.innovation_variance)
    return covariance, spread * precision, precision


def _once(seen: Array, function: Callable[[], Array]) -> Array:
    """``function()``, which must be zero where nothing is seen.

    On a CPU, XLA would work a sum out again for every element that uses it, at fifteen times the cost in all. It
    does not look into a conditional.
    """

    def unless_all_missing() -> Array:
        return lax.cond(seen.any(), function, lambda: jnp.zeros(jax.eval_shape(function).shape))

    return lax.platform_dependent(cpu=unless_all_missing, default=function)


@compiled
def _filter(model: StateSpace, y: Observations) -> Filtered:
    def step(moments: tuple[Vector, Matrix], dated: tuple[Array, ...]) -> tuple[tuple[Vector, Matrix], Filtered]:
        x, variance, value = dated
        seen = ~jnp.isnan(value)
        x, mean = jnp.where(seen, x, 0), _move(model.transition, moments[0])
        covariance, gain, precision = _update(model, moments[1], x, variance, seen)
        error = jnp.where(seen, value, 0) - inner(x, mean)
        term = jnp.where(seen, jnp.log(jnp.where(seen, precision, 1) / (2 * math.pi)) - precision * error**2, 0) / 2
        mean = mean + gain * error
        return (mean, covariance), Filtered(mean, covariance, term)

    start = cast(Array, model.initial_mean), _diagonal(model.initial_variance)
    filtered = lax.scan(step, start, (model.design, cast(Array, model.noise_variance), y))[1]
    return filtered._replace(log_likelihood=filtered.log_likelihood.sum(axis=0))


@compiled
def _smooth(model: StateSpace, y: Observations) -> Smoothed:
    expected = Disturbances(cast(Array, model.initial_mean), jnp.zeros_like(model.design))
    innovation, seen = _diagonal(model.innovation_variance), ~jnp.isnan(y)

    def step(later: Matrix, dated: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        """``later`` is the precision that the observations after this date lend its state."""
        scaled, filtered = dated
        earlier = _harmonic(later + scaled[:, None] * scaled, innovation)
        if model.transition is not None:
            earlier = jnp.einsum("ji...,jk...,kl...->il...", model.transition, earlier, model.transition)
        return earlier, _harmonic(filtered, later)

    scaled = jnp.where(seen[:, None], model.design / jnp.sqrt(model.noise_variance)[:, None], 0)
    covariance = lax.scan(step, jnp.zeros_like(innovation), (scaled, _filter(model, y).covariance), reverse=True)[1]
    return Smoothed(_states(model, corrected(model, y, expected, jnp.zeros_like(y))), covariance)


@compiled
def _simulate(key: PRNGKeyArray, model: StateSpace, y: Observations) -> Path:
    return _states(model, draw_disturbances(key, model, y))


def _states(model: StateSpace, drawn: Disturbances) -> Path:
    return accumulate(drawn.initial, jnp.sqrt(model.innovation_variance) * drawn.steps, model.transition)


def _harmonic(a: Matrix, b: Matrix) -> Matrix:
    """``(a⁻¹ + b)⁻¹`` as ``(I + a b)⁻¹ a``, so that either may be singular."""
    a, b = (jnp.moveaxis(matrix, (0, 1), (-2, -1)) for matrix in (a, b))
    solved = jnp.moveaxis(jnp.linalg.solve(jnp.eye(a.shape[-1]) + a @ b, a), (-2, -1), (0, 1))
    return (solved + solved.swapaxes(0, 1)) / 2


def inner(a: Float[Array, "state ..."], b: Vector) -> Array:
    """The sum of products over the first axis, written out: XLA vectorises that, and not a reduction."""
    return functools.reduce(jnp.add, (a[i] * b[i] for i in range(len(b))))


def _move(transition: Matrix | None, state: Vector) -> Vector:
    return state if transition is None else inner(transition.swapaxes(0, 1), state)


def _transposed(transition: Matrix | None) -> Matrix | None:
    return None if transition is None else transition.swapaxes(0, 1)


def _diagonal(values: Vector | float) -> Matrix:
    """Of a field that `_checked` has brought to its full shape."""
    values = cast(Array, values)
    return jnp.expand_dims(jnp.eye(len(values)), range(2, values.ndim + 1)) * values


def _checked(model: StateSpace, y: Observations) -> tuple[StateSpace, Observations]:
    """Every array in double precision and at its full shape."""
    design, y = jnp.asarray(model.design, float), jnp.asarray(y, float)
    if design.ndim < 2 or 0 in design.shape or y.shape != design.shape[:1] + design.shape[2:]:
        raise SpecificationError(
            f"design must be (date, state, *equations) and y (date, *equations), with no empty axis, but they are "
            f"{design.shape} and {y.shape}."
        )

    def full(name: str, shape: tuple[int, ...]) -> Array:
        value = jnp.asarray(getattr(model, name), float)
        fits = value.ndim == len(shape) and all(size in (1, n) for size, n in zip(value.shape, shape, strict=True))
        if not fits and (value.ndim or name == "transition"):
            raise SpecificationError(f"{name} has the shape {value.shape}, and this design needs {shape}.")
        return jnp.broadcast_to(value, shape)

    state = design.shape[1:]
    vectors = (full(name, state) for name in ("innovation_variance", "initial_mean", "initial_variance"))
    transition = None if model.transition is None else full("transition", state[:1] + state)
    return StateSpace(design, full("noise_variance", y.shape), *vectors, transition), y  # type: ignore[call-arg]
