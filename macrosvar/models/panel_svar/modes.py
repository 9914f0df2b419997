"""Metropolis jumps between the modes of a panel's posterior.

A global shock is one factor for an equation's errors. Where those have two of similar strength, as exchange rates do,
the shock can be either, and a trajectory passes from one to the other only once in thousands of sweeps.

**The density.** In the terms of `loadings`, δ and g enter the log density through

    g' Σ λ (r - Q δ) - (1 + Σ λ²) g'g / 2 - Σ δ'δ / 2,    with r = residuals v/√d.

Integrating δ out leaves ``g's - g'Pg / 2``, with ``s = Σ λ r`` and ``P = (1 + Σ λ²) I - Σ λ² QQ'``. So given a
`Point` x, g is ``N(P⁻¹s, P⁻¹)``, and the density π of x alone has a factor ``exp(s'P⁻¹s / 2) / √det P`` for each shock.

**The jump** (after the Warp-U move of Wang, Jones and Meng 2022). Mode k has a centre μ, a root R and a weight w. Let
``q(x) = Σ w φ(R⁻¹(x - μ)) / |det R|``, with φ standard normal. Draw i in proportion to its term of q(x), and k in
proportion to w. Propose the x' that has the same ``z = R⁻¹(x - μ)`` in mode k as x has in mode i. The pair has the
probability ``w_i w_k φ(z) / (|det R_i| q(x))``, the way back has the same with k for i and x' for x, and the Jacobian
is ``|det R_k / det R_i|``. So the Metropolis-Hastings ratio is ``π(x') q(x) / (π(x) q(x'))``, whatever the modes are.

**Signs.** π is the same if one shock's loadings all change sign. So each term of q first gives every shock the sign
under which its loadings have a positive product with μ's, and x' gets the same signs back. A proposal whose product
with the new μ's is negative would not lead back to x, and is rejected. So is one that crosses det A = 0.

An accepted jump draws g given x'. The proposal's density of g then cancels, so a rejected one keeps its g.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Block, Phase, Position, Statistics, described, gibbs
from macrosvar.kernels import random
from macrosvar.models.panel_svar import loadings, posterior, starts
from macrosvar.models.panel_svar.loadings import Point
from macrosvar.models.panel_svar.posterior import StructuralData

_MOST_MODES = 5
_DEEPEST = 15.0  # log points under the highest, beyond which a mode is left out
_NEWTON_STEPS, _DIFFERENCE = 25, 1e-5
_LEAST_CURVATURE = 0.5

Square = Float[Array, "size size"]
Precision = Float[Array, "date date"]
Hats = Float[Array, "#shock country date*date"]


class Modes(NamedTuple):
    """``log_volumes`` is log |det R|. A mode that is not in use has a log weight of minus infinity."""

    centres: Float[Array, "mode country coordinate"]
    roots: Float[Array, "mode size size"]
    inverse_roots: Float[Array, "mode size size"]
    log_volumes: Float[Array, " mode"]
    log_weights: Float[Array, " mode"]


def hats(data: StructuralData) -> Hats:
    """Each country's QQ'."""
    q = data.regressions.basis[:, :, : data.regressions.spread.shape[-1]]
    return (q.mT @ q).reshape(*q.shape[:2], q.shape[3] ** 2)


def _shocks_given(
    data: StructuralData, hats: Hats, point: Point
) -> tuple[Float[Array, ""], list[tuple[Precision, Float[Array, " date"]]]]:
    """The log density without the shocks' factors, and each shock's P and s."""
    if not data.layout.shared:
        return posterior.log_parameters(data, loadings.free_of(data, point), None), []
    terms, observed = loadings.terms_at(data, point), data.regressions.observed
    signals = loadings.signal_of(terms, loadings.columns(loadings.bases(data), None))
    precisions = [
        jnp.diag(1 + observed * squares.sum()) - (squares @ hats[shock % len(hats)]).reshape(len(observed), -1)
        for shock, squares in enumerate(terms.loadings**2)
    ]
    return terms.log_density, list(zip(precisions, signals, strict=True))


def _root(precision: Precision) -> Precision:
    return lax.linalg.cholesky(precision, symmetrize_input=False)


@jax.custom_jvp
def _log_integral(precision: Precision, signal: Float[Array, " date"]) -> Float[Array, ""]:
    root = _root(precision)
    return (solve_triangular(root, signal, lower=True) ** 2).sum() / 2 - jnp.log(jnp.diagonal(root)).sum()


@_log_integral.defjvp
def _log_integral_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """One inverse, where the derivative of a Cholesky factor would take several."""
    root, signal = _root(primals[0]), primals[1]
    inverse = cho_solve((root, True), jnp.eye(len(root)))
    mean = inverse @ signal
    change = mean @ tangents[1] - (mean @ tangents[0] @ mean + (inverse * tangents[0]).sum()) / 2
    return mean @ signal / 2 - jnp.log(jnp.diagonal(root)).sum(), change


def log_density(data: StructuralData, hats: Hats, point: Point) -> Float[Array, ""]:
    """log π, up to a constant."""
    rest, shocks = _shocks_given(data, hats, point)
    return sum((_log_integral(*own) for own in shocks), rest)


def draw_shocks(key: PRNGKeyArray, data: StructuralData, hats: Hats, point: Point) -> Float[Array, "date shock"]:
    """g given a point."""
    paths = random.normal(key, (len(data.regressions.observed), len(data.layout.shared)))
    for shock, (precision, signal) in enumerate(_shocks_given(data, hats, point)[1]):
        root = _root(precision)
        whitened = solve_triangular(root, signal, lower=True) + paths[:, shock]
        paths = paths.at[:, shock].set(solve_triangular(root, whitened, lower=True, trans=1))
    return paths


def _point(key: PRNGKeyArray, data: StructuralData, position: Position) -> Point:
    """x given a position. Without global shocks it has no loadings to draw."""
    return loadings.draw_point(key, data, position)[0] if data.layout.shared else position["free"].T


def _signs(data: StructuralData, point: Point, centre: Point) -> Float[Array, " coordinate"]:
    """-1 for each shock whose loadings point away from the centre's, and 1 for every other coordinate."""
    return jnp.where((starts.kinds_of(data) == 1) & ((point * centre).sum(axis=0) < 0), -1.0, 1.0)


def _placed(data: StructuralData, modes: Modes, point: Point) -> tuple[Array, Array, Float[Array, " mode"]]:
    """For each mode the signs, z, and the log of its term of q."""
    signs = jax.vmap(lambda centre: _signs(data, point, centre))(modes.centres)
    gaps = (signs[:, None] * point - modes.centres).reshape(len(signs), -1)
    z = jnp.einsum("mij,mj->mi", modes.inverse_roots, gaps)
    return signs, z, modes.log_weights - modes.log_volumes - (z**2).sum(axis=1) / 2


def jump(
    key: PRNGKeyArray, data: StructuralData, hats: Hats, modes: Modes, position: Position
) -> tuple[Position, Array]:
    """The position after one attempt, and whether it moved."""
    keys, count = random.split(key, 4), len(modes.centres)
    point = _point(keys[0], data, position)
    signs, z, terms = _placed(data, modes, point)
    scores = jnp.stack([terms, modes.log_weights]) - jnp.log(-jnp.log(random.uniform(keys[1], (2, count))))
    here, there = scores.argmax(axis=1)

    def attempt() -> tuple[Point, Array]:
        image = modes.centres[there] + (modes.roots[there] @ z[here]).reshape(point.shape)
        proposal = signs[here] * image
        heights, sides = lax.map(
            lambda x: (log_density(data, hats, x), starts.side_of(data, x)), jnp.stack([point, proposal])
        )
        ratio = heights[1] - heights[0] + logsumexp(terms) - logsumexp(_placed(data, modes, proposal)[2])
        returns = (_signs(data, image, modes.centres[there]) > 0).all() & (sides[0] == sides[1])
        return proposal, returns & (jnp.log(random.uniform(keys[2])) < ratio)

    def arrive() -> Position:
        return {"free": loadings.free_of(data, proposal), "global_shocks": draw_shocks(keys[3], data, hats, proposal)}

    proposal, accepted = lax.cond(here != there, attempt, lambda: (point, jnp.array(False)))
    return lax.cond(accepted, arrive, lambda: {name: position[name] for name in ("free", "global_shocks")}), accepted


def _summit(data: StructuralData, hats: Hats, start: Point) -> tuple[Point, Float[Array, ""], Square]:
    """The top of π near a point, its height, and the curvature there, raised where it is nearly flat.

    Each of two rounds takes Newton steps under the last curvature, if there is one, and then differences the gradient.
    One loop makes both, so that the gradient is compiled once.
    """
    size = start.size
    evaluate = jax.value_and_grad(lambda x: log_density(data, hats, x.reshape(start.shape)))

    def one_round(state: tuple, first: Array) -> tuple[tuple, None]:
        best, inverse, _ = state

        def step(number: Array, state: tuple) -> tuple:
            best, reach, rows = state
            row = number - _NEWTON_STEPS
            x = best[0] + jnp.where(row < 0, reach * inverse @ best[2], _DIFFERENCE * (jnp.arange(size) == row))
            height, slope = evaluate(x)
            better = (row < 0) & (height > best[1])
            rows = rows.at[jnp.maximum(row, 0)].set((best[2] - slope) / _DIFFERENCE)
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (x, height, slope), best)
            return best, jnp.where(better, jnp.minimum(2 * reach, 1), 0.4 * reach), rows

        best, _, rows = lax.fori_loop(first, _NEWTON_STEPS + size, step, (best, jnp.array(0.5), 0 * inverse))
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(rows, posinf=0, neginf=0))
        values = jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)
        return (best, vectors / values @ vectors.T, vectors * values @ vectors.T), None

    unknown = (start.ravel(), jnp.array(-jnp.inf), jnp.zeros(size)), jnp.zeros((size, size)), jnp.zeros((size, size))
    (top, height, _), _, curvature = lax.scan(one_round, unknown, jnp.array([_NEWTON_STEPS - 1, 0]))[0]
    return top.reshape(start.shape), height, curvature


def find(key: PRNGKeyArray, data: StructuralData, hats: Hats, position: Position) -> Modes:
    """Laplace's approximation at the highest distinct modes that climbs from around a position reach.

    The weights are the square roots of the modes' masses, so that a mode whose mass is underrated is still tried. Each
    root is the first one's times a symmetric matrix, so that a jump hardly changes what two modes have in common.
    """
    keys = random.split(key)
    point = _point(keys[0], data, position)
    points, heights = starts.neighbours(keys[1], data, point)
    highest, identity = points[heights.argmax()], jnp.eye(point.size)

    def take(left: Float[Array, " climb"], _: None) -> tuple[Array, tuple]:
        start = points[left.argmax()] * _signs(data, points[left.argmax()], highest)
        wanted = left.max() > heights.max() - _DEEPEST
        found = lax.cond(wanted, lambda: _summit(data, hats, start), lambda: (start, jnp.array(-jnp.inf), identity))
        gaps = jax.vmap(lambda x: (x * _signs(data, x, start) - start).ravel())(points)
        # A climb that stopped short of this top lies about as far below it as the curvature says.
        apart = ((gaps @ found[2]) * gaps).sum(axis=1) / 2 > _DEEPEST + 2 * (left.max() - left)
        return jnp.where(apart, left, -jnp.inf), found

    centres, tops, curvatures = lax.scan(take, heights, length=_MOST_MODES)[1]
    factor = jnp.linalg.cholesky(curvatures[0])
    first = solve_triangular(factor, identity, lower=True).T
    values, vectors = jnp.linalg.eigh(first.T @ curvatures @ first)
    scales = jnp.sqrt(values)[:, None]
    volumes = -jnp.log(scales).sum(axis=(1, 2)) - jnp.log(jnp.diagonal(factor)).sum()
    roots, inverse_roots = first @ (vectors / scales) @ vectors.mT, (vectors * scales) @ vectors.mT @ factor.T
    return Modes(centres, roots, inverse_roots, volumes, (tops + volumes - (tops + volumes).max()) / 2)


def move(data: StructuralData) -> Block:
    """Each chain finds its own modes before its warm-up, with random numbers that its start decides."""
    held = hats(data)

    def init(position: Position) -> Modes:
        number = lax.bitcast_convert_type(position["free"].sum().astype(jnp.float32), jnp.int32)
        return find(random.fold_in(jax.random.key(0), number), data, held, position)

    def step(key: PRNGKeyArray, position: Position, modes: Modes, phase: Phase) -> tuple[Position, Modes, Statistics]:
        moved, accepted = jump(key, data, held, modes, position)
        return moved, modes, {"acceptance": accepted}

    return described(Block(init, step), "Metropolis jumps between modes")


def sweep(data: StructuralData) -> SamplingAlgorithm:
    """The panel's sweep, and then a jump."""
    return gibbs(nuts=loadings.move(data), jumps=move(data))
