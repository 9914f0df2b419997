"""A panel's sweep, which moves A and the loadings with the global shocks integrated out.

Moving the shocks is slow: there are hundreds, and their spread shrinks as the loadings grow. Take an equation
with a global shock g, coefficients v and variance d. Write λ = χ/√d for its loading, and δ for the distance of its lag
coefficients from their mean without g, in sds: ``b = spread (fitted v + √d δ)``, in the terms of `Regressions`. Its
errors over √d are then ``e = residuals v/√d - Q δ``, and g enters the log density only through

    g' Σ λ e - (1 + Σ λ²) g'g / 2,

with sums over the countries. So given δ it integrates out, and leaves ``|Σ λ e|² / 2(1 + Σ λ²) - T log(1 + Σ λ²) / 2``.
A sweep draws d, λ and δ given A and g; moves A, d and λ given δ; and draws g again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Block, Phase, Position, Statistics, described, gibbs
from macrosvar.inference.hamiltonian import GroupedTuning, hmc_step, untuned
from macrosvar.kernels import random
from macrosvar.models.panel_svar import posterior
from macrosvar.models.panel_svar.posterior import Free, StructuralData
from macrosvar.runtime.batching import in_any

# A country's free parameters; then for each global shock arsinh(λ) over `_scale`; then log(rate / (shape d (1 + λ²))),
# with the shape and rate that 1/d has without global shocks. That ratio stays near one whatever A and λ are.
Point = Float[Array, "country coordinate"]
Distances = Float[Array, "shock country regressor"]
Loadings = Float[Array, "shock country"]
Paths = Float[Array, "shock date"]
Columns = list[Float[Array, "country*(width+1) date"]]

_MOST_TURNS = 20


class Bases(NamedTuple):
    """The data's rows of Q and of the residuals, for each equation with a global shock."""

    q: Float[Array, "shock country regressor date"]
    residuals: Float[Array, "shock country width date"]


class Terms(NamedTuple):
    """The log density of a `Point` without the terms in Σ λ e, and each equation's λ and ``v/√d``."""

    log_density: Float[Array, ""]
    loadings: Loadings
    rows: Float[Array, "shock country width"]


def _scale(data: StructuralData) -> Float[Array, "*#shock"]:
    """Near one, unless the prior holds the loadings closer to zero than the data could."""
    variance = data.prior.loading_variance * jnp.maximum(data.dates, 1)
    return jnp.sqrt(variance / (1 + variance))


def bases(data: StructuralData) -> Bases:
    basis, k = data.regressions.basis, data.regressions.spread.shape[-1]
    basis = jnp.broadcast_to(basis, (len(data.layout.shared), *basis.shape[1:]))
    return Bases(basis[:, :, :k], basis[:, :, k:])


def free_of(data: StructuralData, point: Point) -> Free:
    return point[:, : len(data.layout.parameters)].T


def terms_at(data: StructuralData, point: Point) -> Terms:
    free = free_of(data, point)
    plain, rows, given = posterior.parameter_terms(data, free, None)
    angles, excess = jnp.split(point[:, len(free) :], 2, axis=1)
    e = jnp.exp(angles * _scale(data))
    loadings, cosh = (e - 1 / e) / 2, (e + 1 / e) / 2
    root = cosh * jnp.exp(excess / 2)  # rate / d is shape root²
    own = given.shape * (excess - root**2) + (2 * given.shape + 1) * jnp.log(cosh)
    own -= loadings**2 / (2 * data.prior.loading_variance)
    inverse_sd = root * jnp.sqrt(given.shape / posterior.of_shared(data, given.rate))
    return Terms(
        plain + own.sum(), loadings.T, (posterior.of_shared(data, rows) * inverse_sd[..., None]).swapaxes(0, 1)
    )


def columns(bases: Bases, distances: Distances | None) -> Columns:
    """The residuals and ``-Q δ``, of which e is a combination. None stands for δ = 0."""
    q, residuals = bases
    shifts = 0 * q[:, :, 0] if distances is None else -jnp.einsum("gck,gckt->gct", distances, q)
    return [own.reshape(-1, q.shape[3]) for own in jnp.concatenate([residuals, shifts[:, :, None]], axis=2)]


def signal_of(terms: Terms, columns: Columns) -> Paths:
    """Σ λ e."""
    weights = terms.loadings[..., None] * jnp.pad(terms.rows, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return jnp.stack([own.ravel() @ matrix for own, matrix in zip(weights, columns, strict=True)])


def log_marginal(data: StructuralData, point: Point, columns: Columns) -> Float[Array, ""]:
    """The log density of a point given δ, up to a constant."""
    if not data.layout.shared:
        return posterior.log_parameters(data, free_of(data, point), None)
    terms = terms_at(data, point)
    precision = 1 + (terms.loadings**2).sum(axis=1)
    gains = (signal_of(terms, columns) ** 2).sum(axis=1) / precision - data.dates * jnp.log(precision)
    return terms.log_density + gains.sum() / 2


def draw_point(key: PRNGKeyArray, data: StructuralData, position: Position) -> tuple[Point, Distances]:
    """d, λ and δ given A and the global shocks."""
    keys, free = random.split(key, 3), position["free"]
    rows, projection = (
        data.at(data.marginals.constrain(free)[0]).rows,
        posterior.project(data, position["global_shocks"]),
    )
    assert projection is not None
    given = posterior.conditional(data, rows, projection)
    rate = posterior.of_shared(data, given.rate)
    inverse_variances = random.gamma(keys[0], jnp.full(rate.shape, given.shape)) / rate
    loadings = given.loading * jnp.sqrt(inverse_variances)
    loadings += random.normal(keys[1], rate.shape) * lax.rsqrt(projection.precision)
    distances = random.normal(keys[2], projection.fitted.shape) - loadings[..., None] * projection.fitted
    plain_rate = rate + given.loading**2 * projection.precision / 2
    excess = jnp.log(plain_rate * inverse_variances / (given.shape * (1 + loadings**2)))
    return jnp.column_stack([free.T, jnp.arcsinh(loadings) / _scale(data), excess]), distances.swapaxes(0, 1)


def rough_shocks(key: PRNGKeyArray, data: StructuralData, point: Point) -> Paths:
    """g given a point and δ = 0, for a chain to start from."""
    terms = terms_at(data, point)
    signal = signal_of(terms, columns(bases(data), None))
    precision = 1 + data.regressions.observed * (terms.loadings**2).sum(axis=1, keepdims=True)
    return signal / precision + random.normal(key, signal.shape) * lax.rsqrt(precision)


def draw_shocks(key: PRNGKeyArray, data: StructuralData, bases: Bases, point: Point, distances: Distances) -> Paths:
    """g given the rest, and then δ and g in turn, over-relaxed (Adler 1981).

    Under large loadings δ and g hold each other fast, since the constant and the lags can stand in for part of g.
    Plain draws would need 1 + Σ λ² turns to forget that part, and these need about the root of it.
    """
    terms, (q, residuals), observed = terms_at(data, point), bases, data.regressions.observed
    loadings = terms.loadings[..., None]
    strength = 1 + (loadings**2).sum(axis=1)
    precision, root = 1 + observed * (strength - 1), jnp.sqrt(strength)
    signal = jnp.einsum("gcw,gcwt->gt", loadings * terms.rows, residuals)

    def relaxed(key: PRNGKeyArray, value: Array, mean: Array, sd: Array | float, echo: Array) -> Array:
        return mean - echo * (value - mean) + sd * jnp.sqrt(1 - echo**2) * random.normal(key, mean.shape)

    def turn(number: Array, state: tuple[Paths, Distances]) -> tuple[Paths, Distances]:
        (shocks, distances), keys, echo = state, random.split(random.fold_in(key, number)), (root - 1) / (root + 1)

        def moved() -> Distances:
            mean = -loadings * jnp.einsum("gckt,gt->gck", q, shocks)
            return relaxed(keys[0], distances, mean, 1.0, echo[..., None])

        distances = lax.cond(in_any(number > 0), moved, lambda: distances)  # vmapped chains turn in step
        mean = (signal - jnp.einsum("gck,gckt->gt", loadings * distances, q)) / precision
        return relaxed(keys[1], shocks, mean, lax.rsqrt(precision), (number > 0) * echo), distances

    turns = 1 + jnp.minimum(jnp.nan_to_num(root.max()) // 2, _MOST_TURNS).astype(int)
    shocks: Paths = lax.fori_loop(0, turns, turn, (jnp.zeros_like(signal), distances))[0]
    return shocks


def move(data: StructuralData) -> Block:
    """The three steps, as one block that changes the parameters and the global shocks."""
    shocks, held = len(data.layout.shared), bases(data)

    def init(position: Position) -> GroupedTuning:
        size, count = position["free"].shape
        return untuned(count, size + 2 * shocks)

    def step(
        key: PRNGKeyArray, position: Position, tuning: GroupedTuning, phase: Phase
    ) -> tuple[Position, GroupedTuning, Statistics]:
        keys = random.split(key, 3)
        point, distances = draw_point(keys[0], data, position) if shocks else (position["free"].T, None)
        given = columns(held, distances)
        point, tuning, statistics = hmc_step(keys[1], point, lambda x: log_marginal(data, x, given), tuning, phase)
        drawn = {} if distances is None else {"global_shocks": draw_shocks(keys[2], data, held, point, distances).T}
        return {"free": free_of(data, point)} | drawn, tuning, statistics

    return described(Block(init, step), "Hamiltonian Monte Carlo, with the global shocks integrated out")


def sweep(data: StructuralData) -> SamplingAlgorithm:
    """Programs read the statistics as ``nuts_diverging`` and the like, so the block has that name."""
    return gibbs(nuts=move(data))
