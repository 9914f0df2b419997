"""The conjugate and flat priors, under which each draw is exact.

With a foreign block, the prior of the coefficients given Σ is conditioned on their zeros. The posterior is then
the product of two conjugate regressions: the foreign VAR, and the domestic series given the current foreign ones.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, Sweep, described, gibbs
from macrosvar.inference.sites import joint_sites
from macrosvar.kernels.regression import ConjugateRegression, InverseWishart, conjugate_regression
from macrosvar.models.svar.layout import VARData, log_jeffreys, normal_rows
from macrosvar.models.svar.parts import blocks_with, is_fixed, regression, sites_with, start_with
from macrosvar.runtime.libraries import constraints


class ConjugatePrior(NamedTuple):
    """Given Σ, B is normal with covariance ``Σ ⊗ diag(sd²)``; Σ is inverse Wishart with scale ``root @ root.T``."""

    mean: Float[ArrayLike, "equation regressor"]
    sd: Float[ArrayLike, " regressor"]
    root: Float[ArrayLike, "variable variable"]
    dof: float


def sites(data: VARData) -> Position:
    return sites_with(data, lambda rows, position: _prior_sites(rows))


def _prior_sites(data: VARData) -> Position:
    prior, foreign, n = data.prior, data.foreign, data.y.shape[1]

    def density(position: Position) -> Float[Array, ""]:
        covariance = position["covariance"]
        if prior is None:
            return log_jeffreys(covariance)
        deviations = ((data.coefficients(position["free"]) - prior.mean) / prior.sd).T
        total = normal_rows(deviations, covariance) + InverseWishart(prior.dof, prior.root).log_prob(covariance)
        if foreign:  # given the zeros
            total -= normal_rows(deviations[~data.mask[0], :foreign], covariance[:foreign, :foreign])
        return total - (data.mask * jnp.log(prior.sd)).sum()

    centres = {"free": jnp.zeros(data.mask.sum()), "covariance": jnp.eye(n)}
    supports = {"free": constraints.real, "covariance": constraints.positive_definite}
    draw: Any = "Flat() is improper" if prior is None else lambda key: _drawn(key, data, posteriors(data.prior_only))
    return joint_sites("prior", centres, supports, density, draw)


def regressions(data: VARData, xp: ModuleType = jnp) -> list[tuple[Any, Any, Any]]:
    """The y, x and degrees of freedom of a plain VAR's one regression; or of the foreign and the domestic one."""
    prior, foreign, y, x = data.prior, data.foreign, data.y, data.x
    dates, n, own = data.size, y.shape[1], np.flatnonzero(data.mask[0])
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
    return [conjugate_regression(*own) for own in regressions(data)]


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


def sweep(data: VARData) -> Sweep:
    fixed = posteriors(data) if is_fixed(data) else None

    def draw(key: PRNGKeyArray, position: Position) -> Position:
        return _drawn(key, data, fixed or posteriors(regression(data, position)))

    about = "exact and independent" if fixed else "normal and inverse Wishart"
    return gibbs(**blocks_with(data, {"posterior": described(draw, about)}))


def _drawn(key: PRNGKeyArray, data: VARData, parts: list[ConjugateRegression]) -> Position:
    keys = jax.random.split(key, len(parts))
    return joined(data, [part.sample(own) for part, own in zip(parts, keys, strict=True)])


def initial(key: PRNGKeyArray, data: VARData) -> Position:
    return start_with(key, data, lambda key, rows: _centre(rows))


def _centre(data: VARData) -> Position:
    return joined(data, [(r.mean, r.covariance.root / jnp.sqrt(r.covariance.dof)) for r in posteriors(data)])
