"""The coefficients of a large VAR under independent normal priors, without one matrix of them all.

Any such prior allows a draw of each row given the others. That mixes slowly where errors are highly correlated. A
Minnesota prior's sds are, own lags aside, a factor for the equation times one for the regressor, and then all the
rows of a block can be drawn together for about the same work.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import Gaussian, cholesky
from macrosvar.models.svar.layout import VARData
from macrosvar.runtime.batching import in_any, least

Matrix = Float[Array, "equation regressor"]
Square = Float[Array, "equation equation"]

_MOST_DENSE = 500  # free coefficients


def is_large(data: VARData) -> bool:
    return bool(data.mask.sum() > _MOST_DENSE)


class Group(NamedTuple):
    """Equations with the same regressors. ``own`` is where each one's own lags are among those ``columns``."""

    rows: slice
    columns: Int[np.ndarray, " column"]
    own: Int[np.ndarray, "row lag"]


def groups(data: VARData) -> list[Group]:
    """The foreign block, if there is one, and the rest."""
    n, found = data.y.shape[1], []
    for rows in [slice(0, data.foreign)] * bool(data.foreign) + [slice(data.foreign, n)]:
        columns = np.flatnonzero(data.block_mask[rows.start])
        found.append(
            Group(rows, columns, np.searchsorted(columns, np.arange(n)[rows, None] + n * np.arange(data.lags)))
        )
    return found


def precision_of(covariance: Square) -> Square:
    return jnp.asarray(cho_solve((cholesky(covariance), True), jnp.eye(len(covariance))))


def row_given_rest(
    products: Float[Array, "column column"],
    scores: Float[Array, "equation column"],
    precision: Float[Array, " equation"],
    own: Float[Array, ""],
    gap: Float[Array, " column"],
    sd: Float[Array, " column"],
) -> Gaussian:
    """The change in one row of B (Carriero, Chan, Clark and Marcellino 2022): every equation informs it.

    ``products`` is X'X and ``scores`` is U'X at the current B. ``precision`` is the row's row of Σ⁻¹, ``own`` its
    diagonal entry, and ``gap`` the prior mean less the current row.
    """
    return Gaussian.from_precision(own * products + jnp.diag(sd**-2), precision @ scores + gap / sd**2)


def draw_rows(
    key: PRNGKeyArray, data: VARData, group: Group, coefficients: Matrix, precision: Square, mean: Matrix, sd: Matrix
) -> Float[Array, "row column"]:
    """The group's rows, each in turn given all others. With constant variances one X'X serves them all."""
    x, own = data.x[:, group.columns], (group.rows, group.columns)
    products, current = x.T @ x, coefficients[own]

    def step(scores: Array, row: Any) -> tuple[Array, Array]:
        key, i, gap, spread, free = row
        kept, own_scores = products, scores
        if data.excluded:  # such a coefficient is drawn apart from the others, and then dropped
            kept, own_scores, spread = products * jnp.outer(free, free), scores * free, jnp.where(free, spread, 1)
        change = free * row_given_rest(kept, own_scores, precision[i], precision[i, i], gap, spread).sample(key)
        return scores.at[i].add(-products @ change), change

    rows = random.split(key, len(current)), jnp.arange(len(precision))[group.rows], mean[own] - current, sd[own]
    return current + lax.scan(step, (data.y - data.x @ coefficients.T).T @ x, (*rows, data.mask[own]))[1]


class Basis(NamedTuple):
    """What a group's joint draw needs that no sweep changes, with ``sd ≈ by_row[:, None] * by_column``.

    Attributes
    ----------
    separable
        Whether that holds for all but the own lags.
    excess
        An own lag's prior precision over the one that the product gives it, less one.
    values, vectors
        The eigendecomposition of Z'Z, where Z is X times ``by_column``.
    """

    separable: Bool[Array, ""]
    by_row: Float[Array, " row"]
    by_column: Float[Array, " column"]
    excess: Float[Array, "row lag"]
    values: Float[Array, " column"]
    vectors: Float[Array, "column column"]


def basis(data: VARData, group: Group, sd: Matrix) -> Basis:
    logs, rows = jnp.log(jnp.asarray(sd)[group.rows, group.columns]), np.arange(len(group.own))[:, None]
    other = np.ones(logs.shape, bool)
    other[rows, group.own] = len(rows) == 1  # one row alone is always a product
    shared = other & other[0]
    by_row = (shared * (logs - logs[0])).sum(axis=1) / np.maximum(shared.sum(axis=1), 1)
    by_column = (other * (logs - by_row[:, None])).sum(axis=0) / other.sum(axis=0)
    left = logs - by_row[:, None] - by_column
    left = jnp.where(jnp.abs(left) < 1e-11, 0, left)  # rounding
    z = data.x[:, group.columns] * jnp.exp(by_column)
    _, singular, vectors = jnp.linalg.svd(jnp.pad(z, ((0, max(z.shape[1] - len(z), 0)), (0, 0))), full_matrices=False)
    excess = jnp.expm1(-2 * left[rows, group.own])
    return Basis(jnp.all((left == 0) | ~other), jnp.exp(by_row), jnp.exp(by_column), excess, singular**2, vectors.T)


def jointly(
    noise: Float[Array, "row column+lag"],
    data: VARData,
    group: Group,
    coefficients: Matrix,
    precision: Square,
    mean: Matrix,
    fixed: Basis,
) -> Float[Array, "row column"]:
    """All the group's rows given the other rows, from standard normal noise.

    Over their prior sds, the deviations from the prior mean have precision ``I + A ⊗ Z'Z``, with A the scaled block
    of Σ⁻¹. The eigenvectors of A and of Z'Z make that diagonal.
    """
    own, scale, vectors = (group.rows, group.columns), fixed.by_row[:, None], fixed.vectors
    errors = data.y - data.x @ coefficients.at[own].set(mean[own]).T
    shift = scale * ((errors @ precision[:, group.rows]).T @ data.x[:, group.columns]) * fixed.by_column
    values, turn = jnp.linalg.eigh(scale * precision[group.rows, group.rows] * scale.T)
    variances = 1 / (1 + values[:, None] * fixed.values)
    centre = variances * (turn.T @ shift @ vectors)
    drawn = centre + jnp.sqrt(variances) * noise[:, : len(vectors)]

    def with_own_lags() -> Array:
        """Draw the own lags from their marginal under their true prior, and move the rest along by regression."""
        picked = vectors[group.own]

        def own_lags(rotated: Array) -> Array:
            return jnp.einsum("ilk,ik->il", picked, turn @ rotated).ravel()

        def covariances(row: tuple[Array, Array]) -> Array:
            return jnp.einsum("lk,jmk->ljm", row[1], picked * ((row[0] * turn) @ variances)[:, None])

        root = cholesky(lax.map(covariances, (turn, picked)).reshape(group.own.size, -1))
        whitened = solve_triangular(root, jnp.stack([own_lags(centre), own_lags(drawn)], axis=1), lower=True)
        law = Gaussian.from_precision(jnp.eye(len(root)) + (root.T * fixed.excess.ravel()) @ root, whitened[:, 0])
        new = law._replace(whitened_mean=law.whitened_mean + noise[:, len(vectors) :].ravel()).mean
        pull = solve_triangular(root, new - whitened[:, 1], lower=True, trans="T").reshape(group.own.shape)
        return drawn + variances * (turn.T @ jnp.einsum("il,ilk->ik", pull, picked))

    rotated = lax.cond(in_any((fixed.excess != 0).any()), with_own_lags, lambda: drawn)
    return mean[own] + scale * (turn @ rotated @ vectors.T) * fixed.by_column


def draw_coefficients(
    key: PRNGKeyArray,
    data: VARData,
    coefficients: Matrix,
    covariance: Square,
    mean: Matrix,
    sd: Matrix,
    bases: list[Basis] | None,
) -> Matrix:
    """Each group in turn: jointly where its basis allows that, and otherwise row by row."""
    precision, mean, sd = precision_of(covariance), jnp.asarray(mean), jnp.asarray(sd)

    def drawn(key: PRNGKeyArray, group: Group, current: Matrix, fixed: Basis | None) -> Array:
        def by_rows() -> Array:
            return draw_rows(key, data, group, current, precision, mean, sd)

        def together() -> Array:
            noise = random.normal(key, (len(group.own), len(group.columns) + data.lags))
            return jointly(noise, data, group, current, precision, mean, fixed)  # type: ignore[arg-type]

        return by_rows() if fixed is None else lax.cond(least(fixed.separable), together, by_rows)

    for i, group in enumerate(groups(data)):
        new = drawn(random.fold_in(key, i), group, coefficients, None if bases is None else bases[i])
        coefficients = coefficients.at[group.rows, group.columns].set(new)
    return coefficients
