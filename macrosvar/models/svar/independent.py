"""The independent normal-inverse-Wishart prior and its two-block Gibbs sampler."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from blackjax.base import SamplingAlgorithm
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Normal

from macrosvar.inference.blocks import exact
from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels import random
from macrosvar.kernels.regression import Gaussian, InverseWishart, cholesky
from macrosvar.models.svar.layout import VARData, sample_sites


class IndependentPrior(NamedTuple):
    """Each coefficient is N(mean, sd²), and Σ is inverse Wishart with scale ``root @ root.T``."""

    mean: Float[ArrayLike, "equation regressor"]
    sd: Float[ArrayLike, "equation regressor"]
    root: Float[ArrayLike, "variable variable"]
    dof: float


def density(data: VARData) -> None:
    prior = data.prior
    coefficients, covariance = sample_sites(data)
    numpyro.factor("coefficient_prior", data.free(Normal(prior.mean, prior.sd).log_prob(coefficients)).sum())
    numpyro.factor("covariance_prior", InverseWishart(prior.dof, prior.root).log_prob(covariance))


def coefficients_given_covariance(data: VARData, position: Position) -> Gaussian:
    """Precision ``Ω0⁻¹ + Σ⁻¹ ⊗ X'X`` on the free coefficients alone, which makes the zeros exact."""
    equation, regressor = np.nonzero(data.mask)
    inverse: Array = cho_solve((cholesky(position["covariance"]), True), jnp.eye(data.y.shape[1]))
    precision = 1 / data.free(data.prior.sd) ** 2
    return Gaussian.from_precision(
        inverse[equation][:, equation] * (data.x.T @ data.x)[regressor][:, regressor] + jnp.diag(precision),
        data.free(inverse @ (data.y.T @ data.x)) + precision * data.free(data.prior.mean),
    )


def covariance_given_coefficients(data: VARData, position: Position) -> InverseWishart:
    errors = jnp.concatenate([data.y - data.x @ data.coefficients(position["free"]).T, data.prior.root.T])
    return InverseWishart(data.prior.dof + len(data.y), cholesky(errors.T @ errors))


def sweep(data: VARData) -> SamplingAlgorithm:
    return gibbs(
        coefficients=exact("free", lambda position: coefficients_given_covariance(data, position)),
        covariance=exact("covariance", lambda position: covariance_given_coefficients(data, position)),
    )


def initial(key: PRNGKeyArray, data: VARData) -> Position:
    """Coefficients given scattered variances of the first differences, and the covariance of their errors."""
    scatter_key, draw_key = random.split(key)
    variances = jnp.diff(data.y, axis=0).var(axis=0) * jnp.exp(random.normal(scatter_key, data.y.shape[1:]) / 2)
    free = coefficients_given_covariance(data, {"covariance": jnp.diag(variances)}).sample(draw_key)
    dof, root = covariance_given_coefficients(data, {"free": free})
    return {"free": free, "covariance": root @ root.T / dof}
