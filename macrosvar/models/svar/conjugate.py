"""The conjugate and flat priors, under which each draw is exact.

With a foreign block, the prior of the coefficients given Σ is conditioned on their zeros. The posterior is then
the product of two conjugate regressions: the foreign VAR, and the domestic series given the current foreign ones.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.kernels.regression import ConjugateRegression, InverseWishart, conjugate_regression
from macrosvar.models.svar.layout import VARData, normal_rows, sample_sites


class ConjugatePrior(NamedTuple):
    """Given Σ, B is normal with covariance ``Σ ⊗ diag(sd²)``; Σ is inverse Wishart with scale ``root @ root.T``."""

    mean: Float[ArrayLike, "equation regressor"]
    sd: Float[ArrayLike, " regressor"]
    root: Float[ArrayLike, "variable variable"]
    dof: float


def density(data: VARData) -> None:
    prior, foreign = data.prior, data.foreign
    coefficients, covariance = sample_sites(data)
    if prior is None:
        numpyro.factor("prior", -(len(covariance) + 1) / 2 * jnp.linalg.slogdet(covariance)[1])
        return
    deviations = ((coefficients - prior.mean) / prior.sd).T
    numpyro.factor("coefficient_prior", normal_rows(deviations, covariance))
    numpyro.factor("covariance_prior", InverseWishart(prior.dof, prior.root).log_prob(covariance))
    if foreign:
        zeros = deviations[~data.mask[0], :foreign]
        numpyro.factor("given_zeros", -normal_rows(zeros, covariance[:foreign, :foreign]))


def regressions(data: VARData, xp: ModuleType = jnp) -> list[tuple[Any, Any, Any]]:
    """The y, x and degrees of freedom of a plain VAR's one regression; or of the foreign and the domestic one."""
    prior, foreign, y, x = data.prior, data.foreign, data.y, data.x
    (dates, n), own = y.shape, np.flatnonzero(data.mask[0])
    if prior is not None:
        y = xp.concatenate([y, (prior.mean / prior.sd).T, prior.root.T])
        x = xp.concatenate([x, xp.diag(1 / prior.sd), xp.zeros((n, x.shape[1]))])

    def dof(regressors: int) -> Float[Array, ""] | float:
        return dates - regressors if prior is None else dates + prior.dof

    if not foreign:
        return [(y, x, dof(x.shape[1]))]
    return [
        (y[:, :foreign], x[:, own], dof(len(own)) - (n - foreign)),
        (y[:, foreign:], xp.concatenate([x, y[:, :foreign]], axis=1), dof(x.shape[1])),
    ]


def posteriors(data: VARData) -> list[ConjugateRegression]:
    return [conjugate_regression(*regression) for regression in regressions(data)]


def joined(data: VARData, parts: list[tuple[Float[Array, "_ _"], Float[Array, "_ _"]]]) -> Position:
    """The reduced form, from the coefficients and the Cholesky factor of each regression."""
    if not data.foreign:
        ((coefficients, root),) = parts
        return {"free": data.free(coefficients), "covariance": root @ root.T}
    (abroad, foreign_root), (at_home, domestic_root) = parts
    lagged, current = jnp.split(at_home, [data.x.shape[1]], axis=1)
    domestic = lagged.at[:, np.flatnonzero(data.mask[0])].add(current @ abroad)
    corner = jnp.zeros(current.T.shape)
    root = jnp.block([[foreign_root, corner], [current @ foreign_root, domestic_root]])
    return {"free": jnp.concatenate([abroad.ravel(), domestic.ravel()]), "covariance": root @ root.T}


def sweep(data: VARData) -> SamplingAlgorithm:
    parts = posteriors(data)

    def draw(key: PRNGKeyArray, position: Position) -> Position:
        keys = jax.random.split(key, len(parts))
        return joined(data, [regression.sample(own) for regression, own in zip(parts, keys, strict=True)])

    return gibbs(posterior=draw)


def initial(key: PRNGKeyArray, data: VARData) -> Position:
    """The centre of the posterior."""
    return joined(data, [(r.mean, r.covariance.root / jnp.sqrt(r.covariance.dof)) for r in posteriors(data)])
