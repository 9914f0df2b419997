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

_GRID, _FINEST, _COARSEST = 24, 0.08, 0.5  # the points among which a log scale is drawn, and their distance
_WIDEST = 22.0  # of a log-variance's range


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
    """``volatility`` has the factors' log-variances, after the series' own if it has those too."""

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
    return _loading_law(*_products(factors.T, weights, _weighted(y, weights)), variance, free)


def factor_conditional(y: Series, loadings: Loadings, weights: Series, factor_log_variance: Factors) -> SmallGaussians:
    """The factors at each date, given everything else."""
    return _factor_law(*_products(loadings.T, weights.T, _weighted(y, weights).T), factor_log_variance)


def draw_paths(
    key: PRNGKeyArray, state: FactorState, y: Series, weights: Series, prior: VolatilityPrior, steps: int
) -> FactorState:
    """The factors and their volatilities in turn, ``steps`` times. ``state.volatility`` is the factors' alone.

    At dates where the series say little of a factor, its values are draws from its own volatility, and hold that in
    place. These steps share the series' cross-products, so each costs a small part of a whole sweep.
    """
    products, shift = _products(state.loadings.T, weights.T, _weighted(y, weights).T)

    def step(number: Array, carried: tuple[Factors, Volatility]) -> tuple[Factors, Volatility]:
        keys, volatility = random.split(random.fold_in(key, number)), carried[1]
        factors = _factor_law(products, shift, volatility.log_variance).sample(keys[0])
        return factors, draw_volatility(keys[1], volatility, factors, prior)

    return FactorState(state.loadings, *lax.fori_loop(0, steps, step, (state.factors, state.volatility)))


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
    centre, sd = _scale_prior(state, prior)
    shape = jnp.broadcast_to(free, (series, count)).sum(0) / 2
    rate = (state.loadings**2 / loading_variance).sum(0) / 2

    threshold = jnp.log(random.uniform(keys[0], (2, count)))
    proposal = random.log_gamma(keys[1], shape) - jnp.log(rate)
    a = jnp.where(threshold[0] < (centre**2 - (proposal - centre) ** 2) / (2 * sd**2), proposal, 0)
    proposal = centre + sd * random.normal(keys[2], (count,))
    a = jnp.where(threshold[1] < shape * (proposal - a) - rate * (jnp.exp(proposal) - jnp.exp(a)), proposal, a)
    return _rescaled(state, a, prior)


def draw_scales_and_loadings(
    key: PRNGKeyArray,
    state: FactorState,
    y: Series,
    weights: Series,
    prior: VolatilityPrior,
    variance: Variance,
    free: Free = True,
) -> FactorState:
    """Each factor's scale with its loadings integrated out, and then all the loadings.

    The loadings of a weak factor are mostly draws from their prior. They hold its scale in place, so that under
    `interweave_scales` it takes thousands of steps to grow or fade. Here the factor is divided by ``exp(a/2)`` and a
    is subtracted from its log-variances as there, but the density of a is its normal term times `scale_evidence`.
    It is drawn among evenly spaced points, one of which, chosen at random, is zero. Each point would have given the
    same points with the same probability, so that is an exact Gibbs step.
    """
    keys, (series, count) = random.split(key, 4), state.loadings.shape
    products, shift = _products(state.factors.T, weights, _weighted(y, weights))
    variances = jnp.where(free, jnp.broadcast_to(variance, (series, count)), 0).T
    place, width = random.uniform(keys[0], (2, count, 1))
    points = (jnp.arange(_GRID) - jnp.floor(_GRID * place)) * _FINEST * (_COARSEST / _FINEST) ** width
    centre, sd = (part[:, None] for part in _scale_prior(state, prior))
    gumbel = -random.series_log(-random.series_log(random.uniform(keys[1], points.shape)))

    def one(loadings: Float[Array, "factor series"], own: tuple[Array, ...]) -> tuple[Array, Float[Array, ""]]:
        """The loadings are those on the factors as they were, so their prior variance is divided by ``exp(a)``."""
        j, points, odds, variance, noise = own
        precision = products[j, j]
        pull = shift[j] - (products[j] * loadings).sum(0) + precision * loadings[j]
        a = points[jnp.argmax(odds + scale_evidence(jnp.exp(-points)[:, None] * variance, precision, pull))]
        spread = variance / (jnp.exp(a) + variance * precision)
        return loadings.at[j].set(spread * pull + jnp.sqrt(spread) * noise), a

    odds, noise = gumbel - ((points - centre) / sd) ** 2 / 2, random.normal(keys[2], variances.shape)
    a = lax.scan(one, state.loadings.T, (jnp.arange(count), points, odds, variances, noise))[1]
    loadings = _loading_law(products, shift, variance * jnp.exp(-a), free).sample(keys[3])
    return _rescaled(state._replace(loadings=jnp.where(free, loadings, 0)), a, prior)


def scale_evidence(
    variance: Float[Array, "point series"], precision: Float[Array, " series"], pull: Float[Array, " series"]
) -> Float[Array, " point"]:
    """The log of the mean of ``exp(pull l - precision l² / 2)`` over ``l ~ N(0, variance)``, summed over the series."""
    spread = 1 + variance * precision
    return (variance * pull**2 / spread - random.series_log(spread)).sum(-1) / 2


def can_move(log_variance: Factors) -> Bool[Array, " factor"]:
    """Which factors a move may add a path to, by a rule that such a move does not change.

    A factor that is alive at a few dates can have a variance 1e20 times smaller at others. Those pin it anyway, and a
    regression with such weights is singular in floating point.
    """
    return jnp.ptp(log_variance, axis=0) < _WIDEST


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
    allowed &= can_move(log_variance)[:, None]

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


def _scale_prior(state: FactorState, prior: VolatilityPrior) -> tuple[Float[Array, " factor"], Float[Array, " factor"]]:
    """The mean and sd of the normal term that the prior of the log-variances gives the a of `_rescaled`."""
    count = state.factors.shape[1]
    h, mu, phi, sigma = (part[..., -count:] for part in state.volatility)
    level_mean, level_sd = (jnp.broadcast_to(part, state.volatility.mu.shape)[-count:] for part in prior[:2])
    learned, gap = level_sd > 0, h - mu
    weight = 2 + (len(h) - 2) * (1 - phi)
    centre = jnp.where(learned, mu - level_mean, ((1 - phi) * gap.sum(0) + phi * (gap[0] + gap[-1])) / weight)
    return centre, jnp.where(learned, level_sd, sigma / jnp.sqrt((1 - phi) * weight))


def _rescaled(state: FactorState, a: Float[Array, " factor"], prior: VolatilityPrior) -> FactorState:
    """The same common part, with the loadings multiplied by ``exp(a/2)``."""
    h, mu, phi, sigma = state.volatility
    lower = jnp.pad(a, (len(mu) - len(a), 0))
    volatility = Volatility(h - lower, mu - lower * (jnp.asarray(prior.mu_sd) > 0), phi, sigma)
    return FactorState(state.loadings * jnp.exp(a / 2), state.factors * jnp.exp(-a / 2), volatility)


def _factor_law(
    products: Float[Array, "factor factor date"], shift: Float[Array, "factor date"], log_variance: Factors
) -> SmallGaussians:
    return SmallGaussians.from_precision(_plus_diagonal(products, jnp.exp(-log_variance.T)), shift)


def _loading_law(
    products: Float[Array, "factor factor series"], shift: Float[Array, "factor series"], variance: Variance, free: Free
) -> SmallGaussians:
    kept = jnp.broadcast_to(free, shift.shape[::-1]).T
    precision = jnp.where(kept[:, None] & kept, products, 0)
    prior = jnp.where(kept, 1 / jnp.broadcast_to(variance, shift.shape[::-1]).T, 1)
    return SmallGaussians.from_precision(_plus_diagonal(precision, prior), jnp.where(kept, shift, 0))


def _weighted(y: Series, weights: Series) -> Series:
    return jnp.where(weights > 0, weights * y, 0)


def _products(
    x: Float[Array, "k row"], weights: Float[Array, "row batch"], weighted: Float[Array, "row batch"]
) -> tuple[Float[Array, "k k batch"], Float[Array, "k batch"]]:
    return ((x[:, None] * x).reshape(-1, x.shape[1]) @ weights).reshape(len(x), len(x), -1), x @ weighted


def _plus_diagonal(matrices: Float[Array, "k k batch"], diagonal: Float[Array, "k batch"]) -> Float[Array, "k k batch"]:
    return matrices + jnp.where(jnp.eye(len(diagonal), dtype=bool)[..., None], diagonal, 0)
