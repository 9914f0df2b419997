"""Stochastic volatility for many series at once, after Kastner and Frühwirth-Schnatter (2014).

    y_t ~ N(0, exp(h_t)),    h_t = mu + phi (h_{t-1} - mu) + sigma η_t,    h_1 from the stationary distribution.

Dates are on the first axis and series on the last. A value of y that is exactly zero, or that ``observed`` marks
as missing, is left out of the likelihood: the density at zero grows without bound as h falls, so keeping it would
make the posterior improper.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.precision import requires_float64

Path = Float[Array, "date series"]
PerSeries = Float[Array, " series"]
Setting = Float[ArrayLike, "*#series"]
Observed = Bool[ArrayLike, "*#date_series"]

# Weight, mean and variance of the normal mixture for log χ²(1): Omori, Chib, Shephard and Nakajima (2007).
MIXTURE = (
    (0.00609, 1.92677, 0.11265),
    (0.04775, 1.34744, 0.17788),
    (0.13057, 0.73504, 0.26768),
    (0.20674, 0.02266, 0.40611),
    (0.22715, -0.85173, 0.62699),
    (0.18842, -1.97278, 0.98583),
    (0.12047, -3.46788, 1.57469),
    (0.05591, -5.55246, 2.54498),
    (0.01575, -8.68384, 4.16591),
    (0.00115, -14.65000, 7.33342),
)
_PERSISTENCE_STEPS = 3


class Volatility(NamedTuple):
    """The log-variances h and the parameters of their autoregression. ``sigma`` is a standard deviation."""

    log_variance: Path
    mu: PerSeries
    phi: PerSeries
    sigma: PerSeries


class VolatilityPrior(NamedTuple):
    """``mu ~ N(mu_mean, mu_sd²)``, ``(phi + 1)/2 ~ Beta(phi_a, phi_b)``, ``sigma ~ |N(0, sigma_scale²)|``.

    Each is a float or one value a series. ``mu_sd = 0`` fixes the level at ``mu_mean``, as for a latent factor.
    """

    mu_mean: Setting = 0.0
    mu_sd: Setting = 10.0
    phi_a: Setting = 25.0
    phi_b: Setting = 1.5
    sigma_scale: Setting = 1.0

    def start(self, level: PerSeries, dates: int) -> Volatility:
        """A starting state: flat paths at ``level``, the logarithm of a rough variance."""
        ones = jnp.ones_like(level)
        phi = (self.phi_a - self.phi_b) / (self.phi_a + self.phi_b)
        mu = jnp.where(jnp.asarray(self.mu_sd) > 0, level, self.mu_mean)
        return Volatility(jnp.tile(level, (dates, 1)), mu, phi * ones, 0.2 * self.sigma_scale * ones)

    @requires_float64
    def sample(self, key: PRNGKeyArray, dates: int, series: int) -> Volatility:
        """A draw of the parameters and the paths from the prior."""
        keys, ones = jax.random.split(key, 5), jnp.ones(series)
        mu = self.mu_mean + self.mu_sd * random.normal(keys[0], (series,))
        phi = jnp.tanh(
            (random.log_gamma(keys[1], self.phi_a * ones) - random.log_gamma(keys[2], self.phi_b * ones)) / 2
        )
        sigma = self.sigma_scale * jnp.abs(random.normal(keys[3], (series,)))
        nothing = jnp.zeros((dates, series))
        return Volatility(mu + sigma * draw_standard_path(keys[4], phi, nothing, nothing), mu, phi, sigma)

    def log_prob(self, state: Volatility) -> PerSeries:
        """The log density of each series' parameters and path. A fixed level contributes nothing."""
        h, mu, phi, sigma = state
        learned = jnp.asarray(self.mu_sd) > 0
        return (
            jnp.where(learned, stats.norm.logpdf(mu, self.mu_mean, jnp.where(learned, self.mu_sd, 1)), 0)
            + stats.beta.logpdf((phi + 1) / 2, self.phi_a, self.phi_b)  # its Jacobian cancels the half-normal's 2
            + stats.norm.logpdf(sigma, 0, self.sigma_scale)
            + stats.norm.logpdf(h[0], mu, sigma / jnp.sqrt(1 - phi**2))
            + stats.norm.logpdf(h[1:], mu + phi * (h[:-1] - mu), sigma).sum(0)
        )


@requires_float64
def draw_volatility(
    key: PRNGKeyArray, state: Volatility, residuals: Path, prior: VolatilityPrior, observed: Observed = True
) -> Volatility:
    """One sweep that leaves the posterior of the volatility, given ``residuals``, unchanged.

    It draws the mixture indicators, then the whole path from its tridiagonal precision, then the parameters given
    the path (centred), then ``mu`` and ``sigma`` again given the standardised path (non-centred). The indicators
    are drawn first and forgotten, so the other blocks of a model may use the normal likelihood (Del Negro and
    Primiceri 2015). A series that is never observed is drawn from its prior.
    """
    keys = jax.random.split(key, 4)
    h, mu, phi, sigma = state
    log_square, seen = _log_squares(residuals, observed)
    mean, precision = draw_components(keys[0], log_square - h)
    weight = jnp.where(seen, precision, 0)
    signal = weight * (log_square - mean - mu)  # a weighted, noisy reading of h - mu
    path = draw_standard_path(keys[1], phi, sigma**2 * weight, sigma * signal)
    shift, phi, centred_sigma = _draw_centred(keys[2], path, mu, phi, sigma, prior)
    # The same h, standardised by the new parameters.
    path = (sigma * path - shift) / centred_sigma
    mu, signed = _draw_noncentred(keys[3], path, weight, signal, mu, prior)
    return Volatility(mu + signed * path, mu, phi, jnp.abs(signed))


@requires_float64
def advance_volatility(
    key: PRNGKeyArray, last: PerSeries, mu: PerSeries, phi: PerSeries, sigma: PerSeries
) -> PerSeries:
    """A draw of the log-variances one date after ``last``."""
    return mu + phi * (last - mu) + sigma * random.normal(key, last.shape)


def mixture_log_likelihood(residuals: Path, log_variance: Path, observed: Observed = True) -> Path:
    """The log density of each residual under the mixture, with its indicator summed out; zero where left out.

    This is the likelihood that `draw_volatility` targets. It is very close to the normal one.
    """
    log_square, seen = _log_squares(residuals, observed)
    terms = jnp.stack(component_log_densities(log_square - log_variance))
    return jnp.where(seen, logsumexp(terms, axis=0) - log_square / 2, 0)


def component_log_densities(error: Path) -> list[Path]:
    """The joint log density of ``log y² - h`` and each indicator."""
    return [math.log(w / math.sqrt(2 * math.pi * v)) - (error - m) ** 2 * (0.5 / v) for w, m, v in MIXTURE]


def draw_components(key: PRNGKeyArray, error: Path) -> tuple[Path, Path]:
    """The mean and the precision of a mixture component, drawn given ``log y² - h``."""
    *others, widest = component_log_densities(error)
    cumulative = [jnp.exp(others[0] - widest)]  # relative to the widest component, nothing overflows or vanishes
    for term in others[1:]:
        cumulative.append(cumulative[-1] + jnp.exp(term - widest))
    point = random.uniform(key, error.shape) * (cumulative[-1] + 1)
    mean = jnp.full_like(error, MIXTURE[-1][1])
    for bound, (_, own, _) in zip(cumulative[::-1], MIXTURE[-2::-1], strict=True):
        mean = jnp.where(point < bound, own, mean)
    mean = lax.optimization_barrier(mean)
    precision = jnp.full_like(error, 1 / MIXTURE[-1][2])
    for _, own, variance in MIXTURE[:-1]:
        precision = jnp.where(mean == own, 1 / variance, precision)
    return mean, precision


def draw_standard_path(key: PRNGKeyArray, phi: PerSeries, precision: Path, shift: Path) -> Path:
    """A stationary AR(1) path x with unit innovations, tilted by ``exp(Σ shift x - precision x² / 2)``.

    Its precision matrix is tridiagonal: one pass factors it, and one pass back solves.
    """
    dates = precision.shape[0]
    date = jnp.arange(dates)[:, None]
    diagonal = precision + 1 + phi**2 * ((date < dates - 1) * 1.0 - (date == 0))

    def forward(previous: Array, row: tuple[PerSeries, PerSeries]) -> tuple[Array, Array]:
        variance = 1 / (row[0] - phi**2 * previous[0])
        current = jnp.stack([variance, variance * (row[1] + phi * previous[1])])
        return current, current

    def backward(following: PerSeries, row: tuple[PerSeries, PerSeries]) -> tuple[PerSeries, PerSeries]:
        current = row[0] + row[1] * following
        return current, current

    _, moments = lax.scan(forward, jnp.zeros((2, *phi.shape)), (diagonal, shift))
    variance, mean = moments[:, 0], moments[:, 1]
    own = mean + jnp.sqrt(variance) * random.normal(key, precision.shape)
    return lax.scan(backward, jnp.zeros_like(phi), (own, phi * variance), reverse=True)[1]


def _log_squares(residuals: Path, observed: Observed) -> tuple[Path, Bool[Array, "date series"]]:
    """``log y²``, which is NaN where an observed y is not finite, and which values count."""
    seen = observed & (residuals != 0)
    size = jnp.where(seen, jnp.abs(residuals), 1)
    return jnp.where(size < jnp.inf, 2 * random.series_log(size), jnp.nan), seen


def _total(values: Path) -> PerSeries:
    return values.sum(0)


def _draw_centred(
    key: PRNGKeyArray, path: Path, mu: PerSeries, phi: PerSeries, sigma: PerSeries, prior: VolatilityPrior
) -> tuple[PerSeries, PerSeries, PerSeries]:
    """The change in mu, and the new phi and sigma, given ``h = mu + sigma path``."""
    keys, dates = jax.random.split(key, 3), path.shape[0]
    noise = random.normal(keys[0], (_PERSISTENCE_STEPS + 1, *phi.shape))
    log_uniform = random.series_log(random.uniform(keys[1], (_PERSISTENCE_STEPS + 1, *phi.shape)))
    total, squares, lagged = _total(path), _total(path**2), _total(path[1:] * path[:-1])
    first, last = path[0], path[-1]
    leading = squares - last**2

    def log_ratio(value: PerSeries) -> PerSeries:
        """The prior and the first date's density, which the proposal from the other dates leaves out."""
        inside = jnp.abs(value) < 1
        above, below = (random.series_log(jnp.where(inside, 1 + sign * value, 1)) for sign in (1, -1))
        density = (prior.phi_a - 0.5) * above + (prior.phi_b - 0.5) * below + (value * first) ** 2 / 2
        return jnp.where(inside, density, -jnp.inf)

    proposals = lagged / leading + noise[1:] * lax.rsqrt(leading)
    ratios, current = log_ratio(proposals), log_ratio(phi)
    for step in range(_PERSISTENCE_STEPS):
        accepted = log_uniform[step + 1] < ratios[step] - current
        phi, current = jnp.where(accepted, proposals[step], phi), jnp.where(accepted, ratios[step], current)

    # The proposal for sigma² is its conditional under a flat prior on sigma, so the ratio is that of the priors.
    innovations = squares - 2 * phi * lagged + phi**2 * (leading - first**2)
    proposal = sigma * jnp.sqrt(innovations / (2 * random.gamma(keys[2], jnp.full_like(phi, (dates - 1) / 2))))
    new_sigma = jnp.where(log_uniform[0] < (sigma**2 - proposal**2) / (2 * prior.sigma_scale**2), proposal, sigma)

    precision = (1 - phi) * (2 + (dates - 2) * (1 - phi)) / new_sigma**2
    pull = sigma * (1 - phi) * ((1 - phi) * total + phi * (first + last)) / new_sigma**2
    spread = 1 + prior.mu_sd**2 * precision
    shift = (prior.mu_mean - mu + prior.mu_sd**2 * pull) / spread + prior.mu_sd * noise[0] * lax.rsqrt(spread)
    return shift, phi, new_sigma


def _draw_noncentred(
    key: PRNGKeyArray, path: Path, weight: Path, signal: Path, centre: PerSeries, prior: VolatilityPrior
) -> tuple[PerSeries, PerSeries]:
    """mu and a signed sigma: the regression of ``centre + signal / weight`` on a constant and the path.

    Both are divided by their prior sds, so that a fixed level needs no special case.
    """
    level_sd, slope_sd, gap = prior.mu_sd, prior.sigma_scale, centre - prior.mu_mean
    count, across = _total(weight), _total(weight * path)
    level_precision = 1 + level_sd**2 * count
    level_shift = level_sd * (_total(signal) + gap * count)
    link = level_sd * slope_sd * across
    slope_precision = 1 + slope_sd**2 * _total(weight * path**2) - link**2 / level_precision
    slope_shift = slope_sd * (_total(signal * path) + gap * across) - link * level_shift / level_precision
    noise = random.normal(key, (2, *centre.shape))
    slope = slope_shift / slope_precision + noise[0] * lax.rsqrt(slope_precision)
    level = (level_shift - link * slope) / level_precision + noise[1] * lax.rsqrt(level_precision)
    return prior.mu_mean + level_sd * level, slope_sd * slope
