"""Stochastic volatility for many series at once, after Kastner and Frühwirth-Schnatter (2014).

    y_t ~ N(0, exp(h_t)),    h_t = mu + phi (h_{t-1} - mu) + sigma η_t,    h_1 from the stationary distribution.

Dates are on the first axis and series on the last. A value of y that is exactly zero, or that ``observed`` marks
as missing, is left out of the likelihood: the density at zero grows without bound as h falls, so keeping it would
make the posterior improper.
"""

import itertools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.runtime.precision import requires_float64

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
_FOLDS = 8
_STEP, _LEAN, _ACROSS = 8.0, -0.4, 0.7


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
        a, b = cast("Array | float", self.phi_a), cast("Array | float", self.phi_b)
        phi = (a - b) / (a + b)
        mu = jnp.where(jnp.asarray(self.mu_sd) > 0, level, self.mu_mean)
        return Volatility(jnp.tile(level, (dates, 1)), mu, phi * ones, cast(Array, 0.2 * self.sigma_scale * ones))

    @requires_float64
    def sample(self, key: PRNGKeyArray, dates: int, series: int) -> Volatility:
        """A draw of the parameters and the paths from the prior."""
        keys, ones = random.split(key, 5), jnp.ones(series)
        mu = cast(Array, self.mu_mean + self.mu_sd * random.normal(keys[0], (series,)))
        phi = jnp.tanh(
            (random.log_gamma(keys[1], self.phi_a * ones) - random.log_gamma(keys[2], self.phi_b * ones)) / 2
        )
        sigma = cast(Array, self.sigma_scale * jnp.abs(random.normal(keys[3], (series,))))
        nothing = jnp.zeros((dates, series))
        return Volatility(mu + sigma * draw_standard_path(keys[4], phi, sigma, nothing, nothing), mu, phi, sigma)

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

    It draws the mixture indicators; ``phi`` and ``sigma`` with the path integrated out; the whole path from its
    tridiagonal precision; the parameters given the path (centred); and ``mu`` and ``sigma`` again given the
    standardised path (non-centred). The indicators are drawn first and forgotten, so the other blocks of a model may
    use the normal likelihood (Del Negro and Primiceri 2015). A series that is never observed is drawn from its prior.
    """
    keys = random.split(key, 5)
    h, mu, phi, sigma = state
    log_square, seen = _log_squares(residuals, observed)
    weight = draw_weights(keys[0], log_square - h, seen)
    signal = weight * (log_square - component_means(weight) - mu)  # a weighted, noisy reading of h - mu
    phi, sigma = _draw_integrated(keys[4], phi, sigma, weight, signal, prior)
    path = draw_standard_path(keys[1], phi, sigma, weight, signal)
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


def draw_weights(key: PRNGKeyArray, error: Path, seen: Bool[Array, "date series"]) -> Path:
    """The precision of a mixture component drawn given ``log y² - h``; zero where y is left out.

    Only the odds of the components are in single precision, which is finer than the mixture's five digits.
    """
    # The odds against the widest component are quadratic in the exponent, never overflow, and total over one.
    terms = np.array([(math.log(w / math.sqrt(v)) - m * m / (2 * v), m / v, -0.5 / v) for w, m, v in MIXTURE])
    single, powers = error.astype("float32"), (terms[:-1] - terms[-1]) * math.log2(math.e)
    cumulative = list(itertools.accumulate(_single_exp2(random.polynomial(single, own)) for own in powers.tolist()))
    point = random.uniform(key, error.shape).astype("float32") * (cumulative[-1] + 1)
    variance = jnp.full_like(single, MIXTURE[0][2])
    for bound, (_, _, own) in zip(cumulative, MIXTURE[1:], strict=True):
        variance = jnp.where(point > bound, own, variance)
    return seen / variance.astype(float)


def component_means(weight: Path) -> Path:
    """The mean of the component that has each precision. The precisions fall from one component to the next."""
    mean = jnp.full_like(weight, MIXTURE[0][1])
    for (_, _, narrower), (_, own, variance) in itertools.pairwise(MIXTURE):
        mean = jnp.where(weight < 2 / (narrower + variance), own, mean)
    return mean


def draw_standard_path(key: PRNGKeyArray, phi: PerSeries, sigma: PerSeries, weight: Path, signal: Path) -> Path:
    """A stationary AR(1) path x with unit innovations, given readings ``signal / weight ~ N(sigma x, 1 / weight)``.

    Its precision matrix is tridiagonal: one pass factors it, and one pass back solves.
    """

    def forward(
        previous: tuple[PerSeries, PerSeries], row: tuple[Array, ...]
    ) -> tuple[tuple[PerSeries, PerSeries], tuple[PerSeries, PerSeries]]:
        variance, shift = _eliminate(phi, sigma, *previous, row)
        return ((variance, variance * shift),) * 2

    def backward(following: PerSeries, row: tuple[PerSeries, ...]) -> tuple[PerSeries, PerSeries]:
        variance, mean, noise = row
        current = mean + phi * variance * following + jnp.sqrt(variance) * noise
        return current, current

    zeros = jnp.zeros_like(phi)
    _, moments = lax.scan(forward, (zeros, zeros), _rows(weight, signal))
    return lax.scan(backward, zeros, (*moments, random.normal(key, weight.shape)), reverse=True)[1]


def _rows(weight: Path, signal: Path) -> tuple[Array, ...]:
    """What `_eliminate` reads at each date. The prior's diagonal is ``1 + phi²``, less ``phi²`` at each end."""
    date = jnp.arange(len(weight))
    return weight, signal, (date < len(weight) - 1) * 1.0 - (date == 0)


def _eliminate(phi: Array, sigma: Array, variance: Array, mean: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
    """One over the next pivot of the tridiagonal system, and its right-hand side."""
    weight, signal, inner = row
    return 1 / (1 + sigma**2 * weight + phi**2 * (inner - variance)), sigma * signal + phi * mean


def _draw_integrated(
    key: PRNGKeyArray, phi: PerSeries, sigma: PerSeries, weight: Path, signal: Path, prior: VolatilityPrior
) -> tuple[PerSeries, PerSeries]:
    """A random-walk Metropolis step in artanh(phi) and log(sigma), given the indicators alone (Kim, Shephard and
    Chib 1998). The steps lean along the ridge on which the path's variance stays the same.
    """
    keys, size = random.split(key), min(_STEP / math.sqrt(len(weight)), 1.0)
    along, across = size * random.normal(keys[0], (2, *phi.shape))
    odds = (1 + phi) / (1 - phi) * jnp.exp(2 * along)
    phis = jnp.stack([phi, (odds - 1) / (odds + 1)])
    sigmas = jnp.stack([sigma, sigma * jnp.exp(_LEAN * along + _ACROSS * across)])

    def forward(previous: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        variance, mean, squares, ratio = previous
        variance, shift = _eliminate(phis, sigmas, variance, mean, row)
        return (variance, variance * shift, squares + variance * shift**2, ratio * variance[1] / variance[0]), None

    zeros = jnp.zeros_like(phis)
    start: tuple[Array, ...] = zeros, zeros, zeros, jnp.ones_like(phi)
    *_, squares, ratio = lax.scan(forward, start, _rows(weight, signal))[0]
    density = (
        (prior.phi_a + 0.5) * random.series_log(1 + phis)
        + (prior.phi_b + 0.5) * random.series_log(1 - phis)
        + random.series_log(sigmas)
        + (squares - (sigmas / prior.sigma_scale) ** 2) / 2
    )
    gain = density[1] - density[0] + random.series_log(ratio) / 2
    valid = (jnp.abs(phis[1]) < 1) & (ratio > 0) & (ratio < jnp.inf)  # the move back would overflow too
    accepted = valid & (random.series_log(random.uniform(keys[1], phi.shape)) < gain)
    return jnp.where(accepted, phis[1], phi), jnp.where(accepted, sigmas[1], sigma)


def _single_exp2(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``2**power`` in single precision from its series, which XLA keeps in one loop with what follows."""
    power = jnp.maximum(power, -120)
    whole = jnp.floor(power + 0.5)
    series = random.polynomial(power - whole, [math.log(2) ** k / math.factorial(k) for k in range(7)])
    bits = lax.bitcast_convert_type(series, jnp.int32) + (whole.astype("int32") << 23)
    return lax.bitcast_convert_type(bits, power.dtype)


def _log_squares(residuals: Path, observed: Observed) -> tuple[Path, Bool[Array, "date series"]]:
    """``log y²``, which is NaN where an observed y is not finite, and which values count."""
    seen = cast(Array, observed & (residuals != 0))
    size = jnp.where(seen, jnp.abs(residuals), 1)
    return jnp.where(size < jnp.inf, 2 * random.series_log(size), jnp.nan), seen


def _total(values: Path) -> PerSeries:
    """The sum over dates. Adding whole slices first lets XLA vectorise across the series."""
    rows = len(values) // _FOLDS
    if rows < _FOLDS:
        return values.sum(0)
    folded = sum(values[fold * rows : (fold + 1) * rows] for fold in range(_FOLDS))
    return jnp.sum(folded, 0) + values[_FOLDS * rows :].sum(0)


def _draw_centred(
    key: PRNGKeyArray, path: Path, mu: PerSeries, phi: PerSeries, sigma: PerSeries, prior: VolatilityPrior
) -> tuple[PerSeries, PerSeries, PerSeries]:
    """The change in mu, and the new phi and sigma, given ``h = mu + sigma path``."""
    keys, dates = random.split(key, 3), path.shape[0]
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

    def metropolis(current: Array, step: tuple[Array, PerSeries]) -> tuple[Array, None]:
        candidate, threshold = step
        return jnp.where(threshold < candidate[1] - current[1], candidate, current), None

    values = jnp.concatenate([phi[None], lagged / leading + noise[1:] * lax.rsqrt(leading)])
    candidates = jnp.stack([values, log_ratio(values)], axis=1)
    phi = lax.scan(metropolis, candidates[0], (candidates[1:], log_uniform[1:]))[0][0]

    # The proposal for sigma² is its conditional under a flat prior on sigma, so the ratio is that of the priors.
    innovations = squares - 2 * phi * lagged + phi**2 * (leading - first**2)
    proposal = sigma * jnp.sqrt(innovations / (2 * random.gamma(keys[2], jnp.full_like(phi, (dates - 1) / 2))))
    new_sigma = jnp.where(log_uniform[0] < (sigma**2 - proposal**2) / (2 * prior.sigma_scale**2), proposal, sigma)

    precision = (1 - phi) * (2 + (dates - 2) * (1 - phi)) / new_sigma**2
    pull = sigma * (1 - phi) * ((1 - phi) * total + phi * (first + last)) / new_sigma**2
    spread = 1 + prior.mu_sd**2 * precision
    shift = (prior.mu_mean - mu + prior.mu_sd**2 * pull) / spread + prior.mu_sd * noise[0] * lax.rsqrt(spread)
    return cast(Array, shift), phi, new_sigma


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
    return cast(Array, prior.mu_mean + level_sd * level), cast(Array, slope_sd * slope)
