"""Errors from independent shocks whose variances change: ``B0 u_t ~ N(0, diag(v_t))``, with B0 constant.

B0 is unrestricted but for a foreign block (Chan, Koop and Yu 2024). Its prior is proportional to
``|det B0|^(dof - n) exp(-|B0 root|² / 2)``, under which ``(B0'B0)⁻¹`` has the prior's inverse Wishart. Nothing in the
posterior changes with the order of the series, or with the order and the signs of the shocks.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.composition import Block, Position, described
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import cross_products
from macrosvar.kernels.regression import InverseWishart, cholesky
from macrosvar.models.svar.errors import coefficients
from macrosvar.models.svar.errors.matrix import Square, free_entries, matrix
from macrosvar.models.svar.layout import WITH_DUMMIES, VARData
from macrosvar.models.svar.parts import inverse_root, residuals
from macrosvar.runtime.libraries import constraints, numpyro
from macrosvar.structure.laws import same_block

Products = Float[Array, "shock variable variable"]
PerShock = Float[Array, " shock"]


def is_flat(data: VARData) -> bool:
    return data.prior.sd is None


def prior_dof(data: VARData) -> PerShock:
    """The d for which a row's length r has a prior proportional to ``r^(d-1) exp(-r²/2)``. A flat prior has none."""
    n, foreign = data.y.shape[1], data.foreign
    return jnp.zeros(n) if is_flat(data) else data.prior.dof + np.where(np.arange(n) < foreign, foreign - n, foreign)


def prior_powers(data: VARData) -> PerShock:
    """For each row, the power of its block's determinant in the prior."""
    return prior_dof(data) - free_entries(data).sum(axis=1)


def prior_squares(data: VARData, structural: Square) -> PerShock:
    return ((structural @ data.prior.root) ** 2).sum(axis=1)


@dataclass(frozen=True)
class Structural(ABC):
    """An `ErrorLaw` whose position holds B0 as ``structural``. Rows before the last ``dates`` have variances of 1."""

    dates: int

    scaled: ClassVar[bool] = False
    by_shock: ClassVar[tuple[str, ...]]  # the entries whose last axis is the shocks

    @abstractmethod
    def variances(self, position: Position) -> Float[Array, "date shock"]: ...

    @abstractmethod
    def own_sites(self, data: VARData) -> Position: ...

    @abstractmethod
    def own_start(self, key: PRNGKeyArray, data: VARData) -> Position: ...

    @abstractmethod
    def draw_variances(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position: ...

    def weights(self, data: VARData, position: Position) -> Float[Array, "row shock"]:
        """The shocks' precisions in every row."""
        return jnp.pad(1 / self.variances(position), ((len(data.y) - self.dates, 0), (0, 0)), constant_values=1)

    def whitening(self, data: VARData, position: Position) -> Float[Array, "date variable variable"]:
        return jnp.sqrt(self.weights(data, position))[data.dummies :, :, None] * matrix(data, position)

    def sites(self, data: VARData, position: Position) -> Position:
        own, free = self.own_sites(data), free_entries(data)
        precision, powers, blocks = _row_precision(data, own), prior_powers(data), {0, data.foreign}

        def density(value: Square) -> Float[Array, ""]:
            structural, ends = jnp.where(free, value, 0), [*sorted(blocks), len(free)]
            spans = [slice(*ends[i : i + 2]) for i in range(len(blocks))]
            volume = sum(powers[span.start] * jnp.linalg.slogdet(structural[span, span])[1] for span in spans)
            rows = prior_dof(data) * jnp.log(precision) - precision * prior_squares(data, structural)
            return volume + rows.sum() / 2 + jnp.where(free, 0, stats.norm.logpdf(value)).sum()

        def draw(key: PRNGKeyArray) -> Square:
            root_key, turn_key = random.split(key)
            covariance = InverseWishart(data.prior.dof, jnp.asarray(data.prior.root)).sample(root_key)
            return _turned(turn_key, data, covariance) / jnp.sqrt(precision)[:, None]

        drawn = "Flat() is improper" if is_flat(data) else WITH_DUMMIES if data.dummies else draw
        law = Law("structural", free.shape, constraints.real, density, drawn, jnp.eye(len(free)))
        return own | {"structural": jnp.asarray(numpyro.sample("structural", law))}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """A random rotation of the residuals' covariance."""
        (turn_key, own_key), errors = random.split(key), residuals(data, position)
        covariance = (errors.T @ errors + data.prior.root @ data.prior.root.T) / (len(errors) + data.prior.dof)
        return self.own_start(own_key, data) | {"structural": _turned(turn_key, data, covariance)}

    def blocks(self, data: VARData) -> dict[str, Block]:
        def variances(key: PRNGKeyArray, position: Position) -> Position:
            return self.draw_variances(key, data.at(position), position)

        def structural(key: PRNGKeyArray, position: Position) -> Position:
            return self.draw_structural(key, data.at(position), position)

        return {
            "variances": described(variances, "the shocks' variances, with the scale of each row of B0"),
            "structural": described(structural, "B0 row by row, and then a rotation of each pair of rows"),
        }

    def draw_coefficients(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        return coefficients.draw(key, data, position)

    def draw_structural(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        (rows_key, pairs_key), weights, root = random.split(key), self.weights(data, position), data.prior.root
        products = cross_products(residuals(data, position), weights)
        products += _row_precision(data, position)[:, None, None] * (root @ root.T)
        powers, free = prior_powers(data) + len(weights), free_entries(data)
        drawn = draw_rows(rows_key, matrix(data, position), products, powers, free)
        pairs = [pair for pair in combinations(range(len(free)), 2) if (free[pair[0]] == free[pair[1]]).all()]
        if pairs:
            sizes = jnp.sqrt(weights.mean(axis=0))[:, None]
            drawn = turn_pairs(pairs_key, drawn * sizes, products / sizes[:, None] ** 2, np.array(pairs)) / sizes
        return {"structural": drawn}

    def observe(self, data: VARData, position: Position) -> None:
        mean, structural = data.x @ data.coefficients(position["free"]).T, matrix(data, position)
        roots, first = jnp.sqrt(self.weights(data, position)), data.dummies

        def density(rows: slice, y: Float[Array, "row variable"]) -> Float[Array, ""]:
            each = stats.norm.logpdf((y - mean[rows]) @ structural.T * roots[rows]) + jnp.log(roots[rows])
            return each.sum() + len(y) * jnp.linalg.slogdet(structural)[1]

        def draw(key: PRNGKeyArray) -> Float[Array, "date variable"]:
            return (mean + jnp.linalg.solve(structural, (random.normal(key, mean.shape) / roots).T).T)[first:]

        if first:
            numpyro.factor("dummy_observations", density(slice(first), data.y[:first]))
        law = Law("y", mean[first:].shape, constraints.real, partial(density, slice(first, None)), draw)
        numpyro.sample("y", law, obs=data.y[first:])

    def recorded(self, data: VARData, position: Position) -> Position:
        """With ``impact`` and the mean ``covariance``, and each shock in the place of the series that it moves most."""
        structural, sds = matrix(data, position), jnp.sqrt(self.variances(position).mean(axis=0))
        impact = jnp.where(free_entries(data), jnp.linalg.inv(structural), 0)
        covariance = (impact * sds) @ (impact * sds).T
        shares = (impact * sds) ** 2 / jnp.diagonal(covariance)[:, None]
        order = _greedily(jnp.where(same_block(len(sds), data.foreign), shares, -1))
        signs = jnp.where(jnp.diagonal(impact[:, order]) < 0, -1, 1)
        own = {name: position[name][..., order] for name in self.by_shock if name in position}
        own |= {"structural": structural[order] * signs[:, None], "impact": impact[:, order] * signs}
        return position | own | {"covariance": covariance}


def _row_precision(data: VARData, position: Position) -> PerShock:
    return position.get("row_precision", jnp.ones(data.y.shape[1]))


def _turned(key: PRNGKeyArray, data: VARData, covariance: Float[Array, "n n"]) -> Square:
    """A B0 with this covariance, rotated uniformly within each block."""
    block = same_block(len(covariance), data.foreign)
    rotation, triangle = jnp.linalg.qr(random.normal(key, block.shape) * block)
    return (rotation * jnp.sign(jnp.diagonal(triangle)) * block) @ inverse_root(covariance)


def draw_rows(
    key: PRNGKeyArray, structural: Square, products: Products, powers: PerShock, free: Bool[np.ndarray, "n n"]
) -> Square:
    """Each row b in turn from ``|det B0|^power exp(-b'Sb/2)`` (Waggoner and Zha 2003).

    Once S is whitened, the determinant depends on one coordinate, whose square is chi-squared.
    """
    (noise_key, length_key), eye = random.split(key), jnp.eye(len(free))
    roots = cholesky(jnp.where(free[:, :, None] & free[:, None], products, eye))
    whitening = lax.linalg.triangular_solve(roots, jnp.broadcast_to(eye, roots.shape), left_side=True, lower=True)
    noise, lengths = random.normal(noise_key, free.shape), jnp.sqrt(2 * random.gamma(length_key, (powers + 1) / 2))

    def step(inverse: Square, row: tuple[Array, ...]) -> tuple[Square, Array]:
        i, old, white, kept, normal, length = row
        along = white @ (inverse[:, i] * kept)
        along /= jnp.linalg.norm(along)
        new = kept * ((normal + along * (length - along @ normal)) @ white)
        return inverse - jnp.outer(inverse[:, i], (new - old) @ inverse) / (new @ inverse[:, i]), new

    rows = jnp.arange(len(free)), structural, whitening, jnp.asarray(free), noise, lengths
    return lax.scan(step, jnp.linalg.inv(structural), rows)[1]


def turn_pairs(key: PRNGKeyArray, rows: Square, products: Products, pairs: Int[np.ndarray, "pair 2"]) -> Square:
    """Rotate each pair of rows, which keeps the determinant. Rows drawn one at a time hardly move that way.

    Twice the angle is von Mises. It is proposed from a wrapped Cauchy around the mode.
    """

    def step(rows: Square, pair: tuple[Array, Array]) -> tuple[Square, None]:
        (i, j), (spread, threshold) = pair
        both = jnp.stack([rows[i], rows[j]])
        form = both @ (products[j] - products[i]) @ both.T
        cosine, sine = (form[0, 0] - form[1, 1]) / 4, form[0, 1] / 2
        mode, concentration = jnp.arctan2(sine, cosine), jnp.hypot(sine, cosine)
        width = 1 / (1 + 4 * concentration)
        away = 2 * jnp.arctan(jnp.sqrt(width) * jnp.tan(jnp.pi * (spread - 0.5)))
        cosines = jnp.cos(jnp.stack([away, mode]))
        weights = concentration * cosines + jnp.log(width * (1 + cosines) + 1 - cosines)
        whole = jnp.mod(mode + away + jnp.pi, 2 * jnp.pi) - jnp.pi
        angle = jnp.where(jnp.log(threshold) < weights[0] - weights[1], whole / 2, 0)
        along, across = jnp.cos(angle), jnp.sin(angle)
        return rows.at[i].set(along * both[0] + across * both[1]).at[j].set(along * both[1] - across * both[0]), None

    return lax.scan(step, rows, (jnp.asarray(pairs), random.uniform(key, pairs.shape)))[0]


def _greedily(shares: Float[Array, "variable shock"]) -> Int[Array, " variable"]:
    """Each series' shock: the largest share that is left is matched first."""
    places = jnp.arange(len(shares))

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, order = state
        variable, shock = jnp.divmod(left.argmax(), len(shares))
        taken = (places[:, None] == variable) | (places == shock)
        return jnp.where(taken, -2, left), jnp.where(places == variable, shock, order)

    return jnp.asarray(lax.fori_loop(0, len(shares), step, (shares, places))[1])
