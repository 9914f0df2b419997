"""Factor stochastic volatility, after Kastner, Frühwirth-Schnatter and Lopes (2017).

    y_t = loadings f_t + η_t,    f_t ~ N(0, diag exp(factor log-variances)),    η_t ~ N(0, diag exp(log-variances)).

Dates are on the first axis. ``weights`` are the precisions of η; a weight of zero marks a missing value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility
from macrosvar.runtime.precision import requires_float64

Loadings = Float[Array, "series factor"]
Factors = Float[Array, "date factor"]
Series = Float[Array, "date series"]
Variance = Float[ArrayLike, "*#series_factor"]
Free = Bool[ArrayLike, "*#series_factor"]


class SmallGaussians(NamedTuple):
    """Many small normal distributions, whose precisions are ``upper' upper`` with the batch on the last axis.

    The means are ``upper⁻¹ whitened_mean``. Values have the batch on the first axis.
    """

    upper: Float[Array, "k k batch"]
    whitened_mean: Float[Array, "k batch"]

    @classmethod
    def from_precision(cls, precision: Float[Array, "k k batch"], shift: Float[Array, "k batch"]) -> "SmallGaussians":
        """Densities proportional to ``exp(shift'x - x'precision x / 2)``. The factorisation is written out in rows."""
        bordered = jnp.concatenate([precision, shift[:, None]], axis=1)
        rows: list[Array] = []
        for k in range(len(shift)):
            row = bordered[k] - sum(earlier[k] * earlier for earlier in rows)
            rows.append(row / jnp.sqrt(row[k]))
        whole = jnp.stack(rows)
        return cls(jnp.where(~jnp.tri(len(shift), k=-1, dtype=bool)[..., None], whole[:, :-1], 0), whole[:, -1])

    @property
    def diagonal(self) -> Float[Array, "k batch"]:
        return jnp.diagonal(self.upper).T

    def sample(self, key: PRNGKeyArray) -> Float[Array, "batch k"]:
        def substitute(rest: Array, k: Array) -> tuple[Array, Array]:
            value = rest[k] / self.upper[k, k]
            return rest - self.upper[:, k] * value, value

        whitened = self.whitened_mean + random.normal(key, self.whitened_mean.shape)
        return lax.scan(substitute, whitened, jnp.arange(len(whitened)), reverse=True)[1].T

    def log_prob(self, value: Float[Array, "batch k"]) -> Float[Array, " batch"]:
        gap = (self.upper * value.T).sum(1) - self.whitened_mean
        return (jnp.log(self.diagonal) - (gap**2 + jnp.log(2 * jnp.pi)) / 2).sum(0)


class FactorState(NamedTuple):
    """``volatility`` has the series' own log-variances first, then the factors'."""

    loadings: Loadings
    factors: Factors
    volatility: Volatility


@requires_float64
def draw_factor_block(
    key: PRNGKeyArray,
    state: FactorState,
    y: Series,
    prior: VolatilityPrior,
    loading_variance: Variance = 1.0,
    free: Free = True,
    observed: Bool[ArrayLike, "*#date_series"] = True,
) -> FactorState:
    """One sweep: volatilities, loadings, the interweaving of each factor's scale, and factors.

    Parameters
    ----------
    prior
        For the series and then the factors. ``mu_sd = 0`` for the factors gives them a scale.
    loading_variance
        The variance of each loading's normal prior, whose mean is zero.
    free
        False holds a loading at zero.
    observed
        False where ``y`` is missing.
    """
    keys, series = random.split(key, 4), y.shape[1]
    loadings, factors, volatility = state
    errors = jnp.concatenate([jnp.where(observed, y - factors @ loadings.T, 0), factors], axis=1)
    volatility = draw_volatility(keys[0], volatility, errors, prior)
    weights = jnp.where(observed, jnp.exp(-volatility.log_variance[:, :series]), 0)
    drawn = loading_conditional(y, factors, weights, loading_variance, free).sample(keys[1])
    state = FactorState(jnp.where(free, drawn, 0), factors, volatility)
    loadings, _, volatility = interweave_scales(keys[2], state, prior, loading_variance, free)
    factors = factor_conditional(y, loadings, weights, volatility.log_variance[:, series:]).sample(keys[3])
    return FactorState(loadings, factors, volatility)


def loading_conditional(
    y: Series, factors: Factors, weights: Series, variance: Variance, free: Free = True
) -> SmallGaussians:
    """Each series' regression on the factors. A loading that is not free is drawn as a standard normal."""
    shape = (y.shape[1], factors.shape[1])
    kept = jnp.broadcast_to(free, shape).T
    products, shift = _products(factors.T, weights, _weighted(y, weights))
    precision = jnp.where(kept[:, None] & kept, products, 0)
    prior = jnp.where(kept, 1 / jnp.broadcast_to(variance, shape).T, 1)
    return SmallGaussians.from_precision(_plus_diagonal(precision, prior), jnp.where(kept, shift, 0))


def factor_conditional(y: Series, loadings: Loadings, weights: Series, factor_log_variance: Factors) -> SmallGaussians:
    """The factors at each date, given everything else."""
    products, shift = _products(loadings.T, weights.T, _weighted(y, weights).T)
    return SmallGaussians.from_precision(_plus_diagonal(products, jnp.exp(-factor_log_variance.T)), shift)


@requires_float64
def factor_log_likelihood(
    y: Series, loadings: Loadings, weights: Series, factor_log_variance: Factors
) -> Float[Array, " date"]:
    """The log density of each date's observed values with the factors integrated out, by Woodbury's identity."""
    law = factor_conditional(y, loadings, weights, factor_log_variance)
    own = jnp.where(weights > 0, jnp.log(weights / (2 * jnp.pi)) - weights * y**2, 0).sum(1)
    return (own - factor_log_variance.sum(1) + (law.whitened_mean**2 - 2 * jnp.log(law.diagonal)).sum(0)) / 2


def interweave_scales(
    key: PRNGKeyArray, state: FactorState, prior: VolatilityPrior, loading_variance: Variance, free: Free = True
) -> FactorState:
    """Deep interweaving: draw each factor's scale again, as the level of its log-variance.

    Multiplying a column of loadings by ``exp(a/2)``, dividing the factor by it and subtracting a from its
    log-variances leaves the likelihood unchanged. Given the rest, a has a log-gamma term from the loadings' prior and
    a normal term from the path's, or from the level's if that is learned and moves too. Each term in turn
    is a Metropolis proposal, which the other accepts.
    """
    keys, (series, count) = random.split(key, 3), state.loadings.shape
    h, mu, phi, sigma = (part[..., -count:] for part in state.volatility)
    level_mean, level_sd = (jnp.broadcast_to(part, state.volatility.mu.shape)[-count:] for part in prior[:2])
    learned, gap = level_sd > 0, h - mu
    weight = 2 + (len(h) - 2) * (1 - phi)
    centre = jnp.where(learned, mu - level_mean, ((1 - phi) * gap.sum(0) + phi * (gap[0] + gap[-1])) / weight)
    sd = jnp.where(learned, level_sd, sigma / jnp.sqrt((1 - phi) * weight))
    shape = jnp.broadcast_to(free, (series, count)).sum(0) / 2
    rate = (state.loadings**2 / loading_variance).sum(0) / 2

    threshold = jnp.log(random.uniform(keys[0], (2, count)))
    proposal = random.log_gamma(keys[1], shape) - jnp.log(rate)
    a = jnp.where(threshold[0] < (centre**2 - (proposal - centre) ** 2) / (2 * sd**2), proposal, 0)
    proposal = centre + sd * random.normal(keys[2], (count,))
    a = jnp.where(threshold[1] < shape * (proposal - a) - rate * (jnp.exp(proposal) - jnp.exp(a)), proposal, a)

    volatility = state.volatility._replace(
        log_variance=state.volatility.log_variance - jnp.pad(a, (len(state.volatility.mu) - count, 0)),
        mu=state.volatility.mu.at[-count:].add(-a * learned),
    )
    return FactorState(state.loadings * jnp.exp(a / 2), state.factors * jnp.exp(-a / 2), volatility)


def shear_factors(
    key: PRNGKeyArray,
    loadings: Loadings,
    factors: Factors,
    log_variance: Factors,
    variance: Variance,
    free: Free = True,
) -> tuple[Loadings, Factors]:
    """Add to each factor a drawn combination of the others, and take it out of their loadings.

    The likelihood is unchanged and the combination is normal given the rest, so this is an exact Gibbs step
    (Liu and Sabatti 2000). It turns the factors, which alternating loadings and factors does only slowly.
    """
    count = factors.shape[1]
    kept = jnp.broadcast_to(free, loadings.shape)
    precision = jnp.where(kept, 1 / jnp.asarray(variance), 0)
    # Factor j may take in factor k only if that puts no value in a loading that is held at zero.
    allowed = ~(kept[:, :, None] & ~kept[:, None, :]).any(0) & ~jnp.eye(count, dtype=bool)

    def shear(state: tuple[Loadings, Factors], step: tuple[Array, ...]) -> tuple[tuple[Loadings, Factors], None]:
        (loadings, factors), (j, others, weight, noise) = state, step
        column = loadings[:, j]
        products = (factors.T * weight) @ factors
        matrix = jnp.where(others[:, None] & others, products, 0) + jnp.diag(
            jnp.where(others, column**2 @ precision, 1)
        )
        root = cholesky(matrix)
        shift = jnp.where(others, column @ (precision * loadings) - products[j], 0)
        combination = jnp.where(others, cho_solve((root, True), shift + root @ noise), 0)
        return (loadings - column[:, None] * combination, factors.at[:, j].add(factors @ combination)), None

    steps = jnp.arange(count), allowed, jnp.exp(-log_variance.T), random.normal(key, (count, count))
    return lax.scan(shear, (loadings, factors), steps)[0]


def _weighted(y: Series, weights: Series) -> Series:
    return jnp.where(weights > 0, weights * y, 0)


def _products(
    x: Float[Array, "k row"], weights: Float[Array, "row batch"], weighted: Float[Array, "row batch"]
) -> tuple[Float[Array, "k k batch"], Float[Array, "k batch"]]:
    return ((x[:, None] * x).reshape(-1, x.shape[1]) @ weights).reshape(len(x), len(x), -1), x @ weighted


def _plus_diagonal(matrices: Float[Array, "k k batch"], diagonal: Float[Array, "k batch"]) -> Float[Array, "k k batch"]:
    return matrices + jnp.where(jnp.eye(len(diagonal), dtype=bool)[..., None], diagonal, 0)
