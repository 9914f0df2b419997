"""The VAR under independent normal coefficients, as a sum of parts that each give their sites and their blocks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.inference.blocks import exact
from macrosvar.inference.composition import Block, Phase, Position, Statistics, Sweep, described, gibbs
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.regression import Gaussian, InverseWishart, cholesky
from macrosvar.models.parts.coefficients import Hierarchy
from macrosvar.models.parts.sites import hyperparameter_sites
from macrosvar.models.svar import large
from macrosvar.models.svar.layout import WITH_DUMMIES, VARData, log_jeffreys
from macrosvar.models.svar.parts import Part, blocks_with, errors_of, is_fixed, regression, sites_with, start_with
from macrosvar.runtime.libraries import constraints, numpyro


class IndependentPrior(NamedTuple):
    """Each coefficient is N(mean, sd²), and Σ is inverse Wishart with scale ``root @ root.T``.

    With ``learned``, that gives the coefficients' moments, and ``mean`` and ``sd`` are only those at its start.
    Without an ``sd`` it is Jeffreys' prior, and ``root`` and ``dof`` are zero.
    """

    mean: Float[ArrayLike, "equation regressor"]
    sd: Float[ArrayLike, "equation regressor"] | None
    root: Float[ArrayLike, "variable variable"]
    dof: float
    learned: Hierarchy | None = None

    @classmethod
    def jeffreys(cls, equations: int, regressors: int) -> "IndependentPrior":
        return cls(np.zeros((equations, regressors)), None, np.zeros((equations, equations)), 0.0)

    def given(self, position: Position) -> tuple[Any, Any]:
        """The coefficients' mean and sd."""
        if self.sd is None:
            return self.mean, jnp.full(jnp.shape(self.mean), jnp.inf)
        if self.learned is None:
            return self.mean, self.sd
        mean, variance = self.learned.moments(position)
        return jnp.where(self.learned.free, mean, 0), jnp.sqrt(jnp.where(self.learned.free, variance, 1))


def parts(data: VARData) -> list[Part]:
    """The parts that the prior brings, in the order of the density."""
    return [NormalCoefficients(), Covariance()] if errors_of(data).scaled else [NormalCoefficients()]


def sites(data: VARData) -> Position:
    def own(rows: VARData, position: Position) -> Position:
        for part in parts(data):
            position = position | part.sites(rows, position)
        return position

    return sites_with(data, own)


def sweep(data: VARData) -> Sweep:
    own = {name: block for part in parts(data) for name, block in part.blocks(data).items()}
    return gibbs(**blocks_with(data, own))


def initial(key: PRNGKeyArray, data: VARData) -> Position:
    def own(key: PRNGKeyArray, rows: VARData) -> Position:
        position = Position()
        for i, part in enumerate(parts(data)):
            position |= part.start(random.fold_in(key, i + 1) if i else key, rows, position)
        return position

    return start_with(key, data, own)


class NormalCoefficients:
    """``free``, and the hyperparameters of a prior that learns its variances."""

    def sites(self, data: VARData, position: Position) -> Position:
        learned = data.prior.learned
        own = {} if learned is None else hyperparameter_sites(learned, "hyperprior")
        mean, sd = map(data.free, data.prior.given(own))
        if data.prior.sd is None:
            return {"free": jnp.asarray(numpyro.sample("free", Law("free", mean.shape, centre=mean)))}

        def draw(key: PRNGKeyArray) -> Float[Array, " free"]:
            return mean + sd * random.normal(key, mean.shape)

        def density(free: Float[Array, " free"]) -> Float[Array, ""]:
            return stats.norm.logpdf(free, mean, sd).sum()

        law = Law("free", mean.shape, constraints.real, density, WITH_DUMMIES if data.dummies else draw, mean)
        return own | {"free": jnp.asarray(numpyro.sample("free", law))}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """A draw given scattered variances of the first differences."""
        (scatter_key, draw_key), prior = random.split(key), data.prior
        dated = len(data.y) > data.dummies
        variances = data.change_variances() if dated else jnp.diagonal(prior.root) ** 2
        covariance = jnp.diag(variances * jnp.exp(random.normal(scatter_key, data.y.shape[1:]) / 2))
        own = {} if prior.learned is None else prior.learned.start()
        if not large.is_large(data):
            return own | {
                "free": coefficients_given_covariance(data, own | {"covariance": covariance}).sample(draw_key)
            }
        mean, sd = jnp.where(data.mask, prior.mean, 0), prior.given(own)[1]
        return own | {"free": data.free(large.draw_coefficients(draw_key, data, mean, covariance, mean, sd, None))}

    def blocks(self, data: VARData) -> dict[str, Block]:
        def law(position: Position) -> Gaussian:
            return coefficients_given_covariance(regression(data, position), position)

        def hyperparameters(key: PRNGKeyArray, position: Position) -> Position:
            return dict(data.prior.learned.draw(key, position, data.coefficients(position["free"])))

        def by_date(key: PRNGKeyArray, position: Position) -> Position:
            return dict(data.errors.draw_coefficients(key, data.at(position), position))

        if not errors_of(data).scaled:
            how = "by shocks and then by equations" if large.is_large(data) else "all equations at once"
            blocks = {"coefficients": described(by_date, f"normal, {how}")}
        else:
            dense = described(exact("free", law), "normal, all equations at once")
            integrated = getattr(data.errors, "collapsed", False)  # which only a draw of them all may follow
            blocks = {"coefficients": self.in_groups(data) if large.is_large(data) and not integrated else dense}
        if data.prior.learned is not None:
            blocks["shrinkage"] = described(hyperparameters, "the prior's hyperparameters")
        return blocks

    def in_groups(self, data: VARData) -> Block:
        """The block for a large model. Its tuning is what no sweep changes, so that each chain finds that once."""

        def bases_of(rows: VARData) -> list[large.Basis] | None:
            if data.prior.learned is not None or data.excluded:
                return None
            return [large.basis(rows, group, data.prior.sd) for group in large.groups(data)]

        def init(position: Position) -> list[large.Basis] | None:
            return bases_of(data) if is_fixed(data) else None

        def step(key: PRNGKeyArray, position: Position, bases: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
            rows, current = regression(data, position), data.coefficients(position["free"])
            mean, sd = rows.prior.given(position)
            own = bases if is_fixed(data) else bases_of(rows)
            drawn = large.draw_coefficients(key, rows, current, position["covariance"], mean, sd, own)
            return {"free": data.free(drawn)}, bases, {}

        return described(Block(init, step), "normal, by blocks of equations or row by row")


class Covariance:
    """The inverse-Wishart ``covariance``."""

    def sites(self, data: VARData, position: Position) -> Position:
        prior, n = InverseWishart(data.prior.dof, jnp.asarray(data.prior.root)), data.y.shape[1]
        draw, centre = WITH_DUMMIES if data.dummies else prior.sample, prior.root @ prior.root.T
        law = Law("covariance", (n, n), constraints.positive_definite, prior.log_prob, draw, centre)
        if data.prior.sd is None:
            law = Law("covariance", (n, n), constraints.positive_definite, log_jeffreys, centre=jnp.eye(n))
        return {"covariance": jnp.asarray(numpyro.sample("covariance", law))}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        dof, root = covariance_given_coefficients(data, position)
        return {"covariance": root @ root.T / dof}

    def blocks(self, data: VARData) -> dict[str, Block]:
        draw = exact("covariance", lambda position: covariance_given_coefficients(regression(data, position), position))
        return {"covariance": described(draw, "inverse Wishart")}


def coefficients_given_covariance(data: VARData, position: Position) -> Gaussian:
    """Precision ``Ω0⁻¹ + Σ⁻¹ ⊗ X'X`` on the free coefficients alone, which makes the zeros exact."""
    (equation, regressor), (mean, sd) = np.nonzero(data.mask), data.prior.given(position)
    inverse, precision = large.precision_of(position["covariance"]), 1 / data.free(sd) ** 2
    return Gaussian.from_precision(
        inverse[equation][:, equation] * (data.x.T @ data.x)[regressor][:, regressor] + jnp.diag(precision),
        data.free(inverse @ (data.y.T @ data.x)) + precision * data.free(mean),
    )


def covariance_given_coefficients(data: VARData, position: Position) -> InverseWishart:
    errors = jnp.concatenate([data.y - data.x @ data.coefficients(position["free"]).T, data.prior.root.T])
    return InverseWishart(data.prior.dof + data.size, cholesky(errors.T @ errors))
