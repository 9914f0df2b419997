"""The conditional distributions of linear regression. Each has ``sample(key)`` and ``log_prob(value)``."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.runtime.precision import requires_float64


def log_det_triangular(root: Float[Array, "n n"]) -> Float[Array, ""]:
    """The logarithm of the absolute determinant of a triangular matrix."""
    return jnp.log(jnp.abs(jnp.diagonal(root))).sum()


def cholesky(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower Cholesky factor, read from the lower triangle; NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


class Gaussian(NamedTuple):
    """A normal distribution held by its precision ``root @ root.T``, with mean ``root⁻ᵀ @ whitened_mean``.

    Its values have the shape of ``whitened_mean``; the precision is that of their entries row by row.
    """

    root: Float[Array, "k k"]
    whitened_mean: Float[Array, "*shape"]

    @classmethod
    @requires_float64
    def from_precision(cls, precision: Float[Array, "k k"], shift: Float[Array, "*shape"]) -> Self:
        """The distribution with density proportional to ``exp(shift'x - x'precision x / 2)``."""
        root = cholesky(precision)
        return cls(root, solve_triangular(root, shift.ravel(), lower=True).reshape(shift.shape))

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._coloured(self.whitened_mean)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*shape"]:
        return self._coloured(self.whitened_mean + random.normal(key, self.whitened_mean.shape))

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, ""]:
        z = value.ravel() @ self.root - self.whitened_mean.ravel()
        return log_det_triangular(self.root) - (z @ z + z.size * jnp.log(2 * jnp.pi)) / 2

    def _coloured(self, white: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return solve_triangular(self.root, white.ravel(), lower=True, trans="T").reshape(white.shape)


class InverseWishart(NamedTuple):
    """Density proportional to ``|Σ|^(-(dof+n+1)/2) exp(-tr(S Σ⁻¹)/2)``, where ``S = root @ root.T``."""

    dof: Float[ArrayLike, ""]
    root: Float[Array, "n n"]

    def sample_root(self, key: PRNGKeyArray) -> Float[Array, "n n"]:
        """The lower Cholesky factor of a draw, by Bartlett's decomposition in reverse order."""
        n = self.root.shape[0]
        diagonal_key, lower_key = random.split(key)
        chi = jnp.sqrt(2 * random.gamma(diagonal_key, (self.dof - jnp.arange(n)[::-1]) / 2))
        bartlett = jnp.tril(random.normal(lower_key, (n, n)), -1) + jnp.diag(chi)
        return lax.linalg.triangular_solve(bartlett, self.root, left_side=False, lower=True)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "n n"]:
        root = self.sample_root(key)
        return root @ root.T

    @requires_float64
    def log_prob(self, value: Float[Array, "n n"]) -> Float[Array, ""]:
        n, dof = self.root.shape[0], jnp.asarray(self.dof, float)
        value_root = jnp.linalg.cholesky(value)
        return (
            dof * (log_det_triangular(self.root) - n * jnp.log(2) / 2)
            - multigammaln(dof / 2, n)
            - (dof + n + 1) * log_det_triangular(value_root)
            - jnp.sum(solve_triangular(value_root, self.root, lower=True) ** 2) / 2
        )


class ConjugateRegression(NamedTuple):
    """Normal-inverse-Wishart: Σ is ``covariance``, and ``B | Σ = mean + Σ^½ Z spread`` for standard normal Z.

    B has a row for each equation. ``spread`` is lower triangular, with ``spread.T @ spread = (X'X)⁻¹``.
    """

    mean: Float[Array, "equation regressor"]
    spread: Float[Array, "regressor regressor"]
    covariance: InverseWishart

    def sample(self, key: PRNGKeyArray) -> tuple[Float[Array, "equation regressor"], Float[Array, "n n"]]:
        """Coefficients, and the lower Cholesky factor of Σ."""
        root_key, noise_key = random.split(key)
        root = self.covariance.sample_root(root_key)
        return self.mean + root @ (random.normal(noise_key, self.mean.shape) @ self.spread), root

    def log_prob(
        self, coefficients: Float[Array, "equation regressor"], covariance: Float[Array, "n n"]
    ) -> Float[Array, ""]:
        n, k = self.mean.shape
        root = jnp.linalg.cholesky(covariance)
        z = solve_triangular(root, coefficients - self.mean, lower=True)
        z = solve_triangular(self.spread, z.T, lower=True, trans="T")
        normaliser = k * log_det_triangular(root) + n * log_det_triangular(self.spread)
        return self.covariance.log_prob(covariance) - normaliser - (jnp.sum(z**2) + z.size * jnp.log(2 * jnp.pi)) / 2


@requires_float64
def conjugate_regression(
    y: Float[Array, "row equation"], x: Float[Array, "row regressor"], dof: Float[ArrayLike, ""]
) -> ConjugateRegression:
    """The posterior of ``y = x B' + e`` with Σ's posterior degrees of freedom ``dof``.

    A conjugate prior enters as dummy rows. One QR decomposition gives everything, so ``x'x``, whose
    condition number is the square of ``x``'s, is never formed.
    """
    k = x.shape[1]
    r = jnp.linalg.qr(jnp.concatenate([x, y], axis=1), mode="r")
    r = r * jnp.sign(jnp.diagonal(r))[:, None]
    solved = solve_triangular(r[:k, :k], jnp.concatenate([jnp.eye(k), r[:k, k:]], axis=1))
    return ConjugateRegression(solved[:, k:].T, solved[:, :k].T, InverseWishart(dof, r[k:, k:].T))
