"""Errors that are N(0, s_t² Σ) given a scale for each date: Student's t, and Lenza and Primiceri's pandemic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import expit, gammaln, logit
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.blocks import unless_stuck
from macrosvar.inference.composition import Block, Position, described
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky, log_det_triangular
from macrosvar.models.svar import conjugate
from macrosvar.models.svar.errors.forms import pandemic_path
from macrosvar.models.svar.independent import IndependentPrior, coefficients_given_covariance
from macrosvar.models.svar.layout import VARData, observe
from macrosvar.models.svar.parts import inverse_root, residuals
from macrosvar.runtime.libraries import constraints, distributions, numpyro
from macrosvar.structure.laws import student_scales

Scales = Float[Array, " date"]
Vector = Float[Array, " free"]

DOF_SHAPE, DOF_RATE = 2.0, 0.1  # of the gamma prior on ν - 2
DECAY_PRIOR = 3.0357, 1.5089  # the beta with mode 0.8 and sd 0.2
_STEPS = 16


@dataclass(frozen=True)
class Scaled(ABC):
    """An `ErrorLaw` that scales the last ``dates`` rows."""

    dates: int

    scaled: ClassVar[bool] = True

    @abstractmethod
    def scales(self, position: Position) -> Scales: ...

    def _of_rows(self, data: VARData, position: Position) -> Float[Array, "row 1"]:
        return jnp.pad(self.scales(position), (len(data.y) - self.dates, 0), constant_values=1)[:, None]

    def regression(self, data: VARData, position: Position) -> VARData:
        scales = self._of_rows(data, position)
        return data._replace(y=data.y / scales, x=data.x / scales)

    def whitening(self, data: VARData, position: Position) -> Float[Array, "date variable variable"]:
        return inverse_root(position["covariance"]) / self._of_rows(data, position)[data.dummies :, None]

    def observe(self, data: VARData, position: Position) -> None:
        observe(data, position, self._of_rows(data, position)[data.dummies :])

    def recorded(self, data: VARData, position: Position) -> Position:
        return position


@dataclass(frozen=True)
class StudentErrors(Scaled):
    """``1 / s_t² ~ Gamma(ν/2, rate (ν - 2)/2)``, so that the errors are multivariate t with covariance Σ."""

    def scales(self, position: Position) -> Scales:
        return position["error_scale"]

    def sites(self, data: VARData, position: Position) -> Position:
        above = distributions.transforms.AffineTransform(2.0, 1.0, constraints.positive)
        prior = distributions.TransformedDistribution(distributions.Gamma(DOF_SHAPE, DOF_RATE), above)
        dof, shape = jnp.asarray(numpyro.sample("degrees_of_freedom", prior)), (self.dates,)

        def density(scales: Scales) -> Float[Array, ""]:
            return (stats.gamma.logpdf(scales**-2, dof / 2, scale=2 / (dof - 2)) + jnp.log(2 / scales**3)).sum()

        def draw(key: PRNGKeyArray) -> Scales:
            return student_scales(key, dof, shape)

        law = Law("error_scale", shape, constraints.positive, density, draw, jnp.ones(shape))
        return {"degrees_of_freedom": dof, "error_scale": jnp.asarray(numpyro.sample("error_scale", law))}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        return {"degrees_of_freedom": 2 + jnp.exp(1 + 2 * random.uniform(key)), "error_scale": jnp.ones(self.dates)}

    def blocks(self, data: VARData) -> dict[str, Block]:
        about = "the degrees of freedom and the size of Σ with the scales integrated out, and then the scales"
        return {"tails": described(lambda key, position: self.draw(key, data.at(position), position), about)}

    def draw(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """Σ is multiplied by c. The walk is in log(ν - 2) and the log of c(ν - 2)/ν, which the data fix well."""
        (move_key, walk_key, scale_key), n = random.split(key, 3), data.y.shape[1]
        white, errors = inverse_root(position["covariance"]), residuals(data, position)
        squares = ((errors @ white.T) ** 2).sum(axis=1)
        count, total = prior_on_size(data, position, white)
        count, total = count + n * len(errors), total + squares[: -self.dates].sum()
        squares = squares[-self.dates :]

        def unpacked(vector: Vector) -> tuple[Array, Array]:
            excess = jnp.exp(vector[0])
            return excess, jnp.exp(vector[1]) * (1 + 2 / excess)

        def logdensity(vector: Vector) -> Float[Array, ""]:
            excess, size = unpacked(vector)
            half = 1 + excess / 2
            constant = gammaln(half + n / 2) - gammaln(half) - n / 2 * vector[0]
            likelihood = self.dates * constant - (half + n / 2) * random.series_log(1 + squares / (size * excess)).sum()
            return likelihood + DOF_SHAPE * vector[0] - DOF_RATE * excess - (count * jnp.log(size) + total / size) / 2

        dof = position["degrees_of_freedom"]
        moves = untuned_moves(move_key, jnp.array([0.6, 3 / np.sqrt(self.dates * min(n, 4))]))
        excess, size = unpacked(walk(walk_key, logdensity, jnp.log(jnp.stack([dof - 2, 1 - 2 / dof])), moves))
        gammas = random.gamma(scale_key, jnp.full(self.dates, (excess + 2 + n) / 2))
        return {
            "degrees_of_freedom": excess + 2,
            "covariance": size * position["covariance"],
            "error_scale": jnp.sqrt((excess + squares / size) / (2 * gammas)),
        }


def prior_on_size(
    data: VARData, position: Position, white: Float[Array, "n n"]
) -> tuple[Float[Array, ""] | float, Float[Array, ""] | float]:
    """m and q such that the prior of log c, where c multiplies Σ, is proportional to ``c^(-m/2) exp(-q/2c)``."""
    prior, foreign = data.prior, data.foreign
    if prior is None:
        return 0.0, 0.0
    count, total = len(white) * prior.dof, jnp.sum((white @ prior.root) ** 2)
    if isinstance(prior, IndependentPrior):
        return count, total
    deviations = white @ ((data.coefficients(position["free"]) - prior.mean) / prior.sd)
    if foreign:  # the prior is conditional on the zeros
        deviations = jnp.where(data.mask, deviations, 0)
    return count + data.mask.sum(), total + jnp.sum(deviations**2)


@dataclass(frozen=True)
class PandemicErrors(Scaled):
    """The first ``free`` of the ``dates`` have Pareto(1, 1) scales of their own, and the last of these decays to 1.

    These dates decide some coefficients almost alone, so the scales mix slowly given the coefficients. If
    ``collapsed``, those are integrated out; under a conjugate prior so is Σ, as in Lenza and Primiceri (2022).
    """

    free: int
    collapsed: bool

    def scales(self, position: Position) -> Scales:
        return pandemic_path(position["pandemic_scale"], position["pandemic_decay"], self.dates)

    def sites(self, data: VARData, position: Position) -> Position:
        laws = {
            "pandemic_scale": distributions.Pareto(1.0, jnp.ones(self.free)).to_event(1),
            "pandemic_decay": distributions.Beta(*DECAY_PRIOR),
        }
        return {name: jnp.asarray(numpyro.sample(name, law)) for name, law in laws.items()}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        spread = random.uniform(key, (self.free + 1,))
        return {"pandemic_scale": jnp.exp(1 + 3 * spread[1:]), "pandemic_decay": 0.5 + 0.4 * spread[0]}

    def blocks(self, data: VARData) -> dict[str, Block]:
        independent = isinstance(data.prior, IndependentPrior)
        fixed = None if independent or data.options else self.marginal(data)
        given = self.given_covariance if self.collapsed else self.conditional

        def unpacked(vector: Vector) -> Position:
            return {"pandemic_scale": jnp.exp(vector[:-1]), "pandemic_decay": expit(vector[-1])}

        def draw(key: PRNGKeyArray, position: Position) -> Position:
            rows = data.at(position)
            likelihood = fixed or (given(rows, position) if independent else self.marginal(rows))

            def logdensity(vector: Vector) -> Float[Array, ""]:
                decay = DECAY_PRIOR[0] * jnp.log(expit(vector[-1])) + DECAY_PRIOR[1] * jnp.log(expit(-vector[-1]))
                density = likelihood(self.scales(unpacked(vector))) + decay - vector[:-1].sum()
                return jnp.where((vector[:-1] > 0).all(), density, -jnp.inf)

            vector = jnp.append(jnp.log(position["pandemic_scale"]), logit(position["pandemic_decay"]))
            move_key, walk_key = random.split(key)
            return unpacked(walk(walk_key, logdensity, vector, self._moves(move_key, data.y.shape[1])))

        how = "with the coefficients integrated out" if self.collapsed else "given the errors"
        return {"pandemic": described(draw, f"random-walk Metropolis, {how}")}

    def _moves(self, key: PRNGKeyArray, n: int) -> Float[Array, "step free"]:
        """Every other one trades the last scale against the decay, along a ridge that may have two modes."""
        keys = random.split(key, 3)
        near = untuned_moves(keys[0], jnp.array([1 / np.sqrt(2 * n)] * self.free + [1 / np.sqrt(n)]))
        along = untuned_moves(keys[1], jnp.ones(1))
        ridge = jnp.hstack([-random.uniform(keys[2], along.shape) * along, along])
        return jnp.stack([near, jnp.pad(ridge, ((0, 0), (self.free - 1, 0)))], axis=1).reshape(-1, self.free + 1)

    def conditional(self, data: VARData, position: Position) -> Callable[[Scales], Float[Array, ""]]:
        """The log likelihood of the scales given the coefficients and Σ."""
        errors = residuals(data, position)[-self.dates :] @ inverse_root(position["covariance"]).T
        squares = (errors**2).sum(axis=1)
        return lambda scales: -(errors.shape[1] * jnp.log(scales) + squares / (2 * scales**2)).sum()

    def given_covariance(self, data: VARData, position: Position) -> Callable[[Scales], Float[Array, ""]]:
        """The same given Σ alone, under independent normal coefficients: the scaled dates' density given the others."""
        before = coefficients_given_covariance(
            data._replace(y=data.y[: -self.dates], x=data.x[: -self.dates]), position
        )
        white, (equation, regressor) = inverse_root(position["covariance"]), np.nonzero(data.mask)
        loadings = (data.x[-self.dates :].T[regressor, :, None] * white.T[equation, None]).reshape(len(equation), -1)
        errors = (data.y[-self.dates :] @ white.T).ravel() - before.mean @ loadings
        spread = solve_triangular(before.root, loadings, lower=True)
        doubt = spread.T @ spread

        def likelihood(scales: Scales) -> Float[Array, ""]:
            root = cholesky(doubt + jnp.diag(jnp.repeat(scales**2, len(white))))
            return -log_det_triangular(root) - jnp.sum(solve_triangular(root, errors, lower=True) ** 2) / 2

        return likelihood

    def marginal(self, data: VARData) -> Callable[[Scales], Float[Array, ""]]:
        """The log marginal likelihood, up to a constant: the matrix t density of the scaled dates given the others."""
        before = conjugate.posteriors(data._replace(y=data.y[: -self.dates], x=data.x[: -self.dates]))
        since = conjugate.regressions(data._replace(y=data.y[-self.dates :], x=data.x[-self.dates :], prior=None))
        terms = []
        for (mean, spread, (dof, root)), (y, x, _) in zip(before, since, strict=True):
            errors, doubt = solve_triangular(root, (y - x @ mean.T).T, lower=True), spread @ x.T
            terms.append((doubt.T @ doubt, errors.T @ errors, dof + self.dates, len(root)))

        def likelihood(scales: Scales) -> Float[Array, ""]:
            total = jnp.zeros(())
            for doubt, products, dof, n in terms:
                among = doubt + jnp.diag(scales**2)
                total += (dof - n) * log_det_triangular(cholesky(among))
                total -= dof * log_det_triangular(cholesky(among + products))
            return total

        return likelihood


def untuned_moves(key: PRNGKeyArray, sds: Vector) -> Float[Array, "step free"]:
    """Normal steps whose ``sds`` are multiplied by random factors, so that some are of the right size."""
    (noise_key, factor_key), shape = random.split(key), (_STEPS, len(sds))
    return sds * jnp.exp(2 * random.uniform(factor_key, shape) - 1.2) * random.normal(noise_key, shape)


def walk(
    key: PRNGKeyArray, logdensity: Callable[[Vector], Float[Array, ""]], start: Vector, moves: Float[Array, "step free"]
) -> Vector:
    """Random-walk Metropolis, with proposed ``moves`` from distributions that are symmetric about zero."""

    def step(current: tuple[Vector, Array], move: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], None]:
        vector = current[0] + move[0]
        value = logdensity(vector)
        accepted = move[1] < value - current[1]
        return (jnp.where(accepted, vector, current[0]), jnp.where(accepted, value, current[1])), None

    vector, value = lax.scan(step, (start, logdensity(start)), (moves, jnp.log(random.uniform(key, (len(moves),)))))[0]
    return unless_stuck(vector, value)
