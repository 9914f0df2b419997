"""Stochastic volatility over a floor: ``e_t ~ N(0, exp(h_t) + floor)``, with h as in `kernels.volatility`.

Splitting each error into its two parts lets `draw_volatility` do the work where ``exp(h)`` is over the floor. Under
it, the part that belongs to h is only imputed noise, which holds h where it is although the data no longer care.
Two Metropolis moves on the exact likelihood free it.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.volatility import Path, PerSeries, Setting, Volatility, VolatilityPrior, draw_volatility
from macrosvar.runtime.precision import requires_float64

_QUIET = 9.0  # a squared error of under this many floors could come from the floor alone
_TENTS, _NARROWEST = 3, 2
_OFTEN, _TOGETHER = 1 / 3, 8  # a share of quiet dates, and a number of series


@requires_float64
def draw_floored_volatility(
    key: PRNGKeyArray, state: Volatility, errors: Path, floor: Setting, prior: VolatilityPrior
) -> Volatility:
    """One sweep that leaves the posterior of the volatility, given ``errors``, unchanged."""
    keys, floor = random.split(key, 4 + _TENTS), jnp.broadcast_to(floor, state.mu.shape)
    return _move_under_floor(keys[2:], _draw_over_floor(keys[:2], state, errors, floor, prior), errors**2, floor, prior)


@requires_float64
def draw_floored_sparingly(
    key: PRNGKeyArray, state: Volatility, errors: Path, floor: Setting, prior: VolatilityPrior
) -> Volatility:
    """As `draw_floored_volatility`, at a fraction of the cost where most series never come near their floor."""
    keys = random.split(key, 3)
    return free_quiet_series(keys[2], _draw_over_floor(keys[:2], state, errors, floor, prior), errors**2, floor, prior)


def free_quiet_series(
    key: PRNGKeyArray, state: Volatility, squares: Path, floor: Setting, prior: VolatilityPrior
) -> Volatility:
    """The two Metropolis moves, for the series of `quiet_series` alone, a few at a time."""
    keys, size = random.split(key), min(_TOGETHER, len(state.mu))
    order, count = quiet_series(keys[0], squares, floor)

    def one_batch(index: Array, state: Volatility) -> Volatility:
        chosen = lax.dynamic_slice_in_dim(order, index * size, size)
        given = jax.tree.map(
            lambda value: jnp.asarray(value)[..., chosen] if jnp.size(value) > 1 else value,
            (state, squares, floor, prior),
        )
        moved = _move_under_floor(random.split(random.fold_in(keys[1], index), 2 + _TENTS), *given)
        return Volatility(*(old.at[..., chosen].set(new) for old, new in zip(state, moved, strict=True)))

    return cast(Volatility, lax.fori_loop(0, (count + size - 1) // size, one_batch, state))


def quiet_series(key: PRNGKeyArray, squares: Path, floor: Setting) -> tuple[Int[Array, " series"], Int[Array, ""]]:
    """The series in the order of a lottery, and how many of them have won it.

    One that is quiet at a third of the dates always wins, and the chance falls as the fourth power of that share. It
    must not depend on h, or the moves would not keep its distribution.
    """
    shares = jnp.ones(len(squares)) @ (squares < _QUIET * floor) / len(squares)
    odds = (shares / _OFTEN) ** 4 / random.uniform(key, shares.shape)
    return jnp.argsort(-odds), (odds > 1).sum()


def _draw_over_floor(
    keys: PRNGKeyArray, state: Volatility, errors: Path, floor: Setting, prior: VolatilityPrior
) -> Volatility:
    """The part of each error that belongs to h, and then `draw_volatility`."""
    share = 1 / (1 + jnp.exp(-state.log_variance) * floor)
    own = share * errors + jnp.sqrt(share * floor) * random.normal(keys[0], share.shape)
    return draw_volatility(keys[1], state, own, prior)


def _move_under_floor(
    keys: PRNGKeyArray, state: Volatility, squares: Path, floor: PerSeries, prior: VolatilityPrior
) -> Volatility:
    # Each pass has a range of its own, and together they cover the widths up to the sample's on a log scale.
    places = (jnp.arange(_TENTS) + random.uniform(keys[0], (_TENTS,))) / _TENTS
    widths = (_NARROWEST * jnp.exp(places * math.log(max(len(squares) / _NARROWEST, 2)))).astype(int)

    def one_pass(index: Array, h: Path) -> Path:
        return move_tents(keys[2 + index], state._replace(log_variance=h), squares, floor, widths[index])

    state = state._replace(log_variance=lax.fori_loop(0, _TENTS, one_pass, state.log_variance))
    return move_depth(keys[1], state, squares, floor, prior)


def move_tents(key: PRNGKeyArray, state: Volatility, squares: Path, floor: PerSeries, width: Int[Array, ""]) -> Path:
    """Raise or lower the quiet dates of each stretch of ``2 width`` dates together: ``h + δ d``.

    d is a tent that is zero at the stretch's ends and at dates whose error is too large for the floor. It depends on
    the errors but not on h. No date and no innovation of the AR(1) is changed by two tents, so their δ are independent.
    The prior along d is the normal of `tent_prior`, N(m, s²). The proposal ``δ = (1 - r) m + √(1 - r²) s z`` from
    δ = 0 is reversible for it at any r (Neal 1998), so the acceptance ratio is that of the likelihoods alone.
    """
    keys, h = random.split(key, 4), state.log_variance
    place = jnp.arange(len(h)) + (2 * width * random.uniform(keys[0])).astype(int)
    stretch = place // (2 * width)
    tents = jnp.where(squares < _QUIET * floor, (1 - jnp.abs(place % (2 * width) / width - 1))[:, None], 0)
    members = (stretch == jnp.arange(len(h) // (2 * _NARROWEST) + 2)[:, None]).astype(float)
    mean, sd = tent_prior(state, tents, members)
    fresh = random.uniform(keys[1], mean.shape)
    height = (1 - jnp.sqrt(1 - fresh**2)) * mean + fresh * sd * random.normal(keys[2], mean.shape)
    proposal = h + height[stretch] * tents
    gain = members @ log_likelihood_ratio(proposal, h, squares, floor)
    return jnp.where((random.series_log(random.uniform(keys[3], gain.shape)) < gain)[stretch], proposal, h)


def tent_prior(
    state: Volatility, tents: Path, members: Float[Array, "stretch date"]
) -> tuple[Float[Array, "stretch series"], Float[Array, "stretch series"]]:
    """The mean and sd of each δ under the AR(1); zeros where a tent is empty.

    With u the standardised innovations of h and g those of d, the log prior is ``-|u + δ g|² / 2``. An innovation
    belongs to the stretch of the date before it, since d is zero at a stretch's first date.
    """
    owners = jnp.concatenate([members[:, :1], members[:, :-1]], axis=1)
    along = _innovations(tents, state)
    precision = owners @ along**2
    variance = jnp.where(precision > 0, 1 / jnp.where(precision > 0, precision, 1), 0)
    return -variance * (owners @ (along * _innovations(state.log_variance - state.mu, state))), jnp.sqrt(variance)


def move_depth(
    key: PRNGKeyArray, state: Volatility, squares: Path, floor: PerSeries, prior: VolatilityPrior
) -> Volatility:
    """A random-walk Metropolis step along `deepened`, whose size depends only on what that map leaves alone."""
    keys = random.split(key)
    above = (state.log_variance >= jnp.log(floor)).sum(axis=0)
    step = 1.5 * random.normal(keys[0], state.mu.shape) * lax.rsqrt(4.0 + above)
    proposal, gain = deepened(state, step, squares, floor, prior)
    accepted = random.series_log(random.uniform(keys[1], gain.shape)) < gain
    return Volatility(*(jnp.where(accepted, new, old) for new, old in zip(proposal, state, strict=True)))


def deepened(
    state: Volatility, step: PerSeries, squares: Path, floor: PerSeries, prior: VolatilityPrior
) -> tuple[Volatility, PerSeries]:
    """Multiply sigma, and the depth of every h and of mu that is under the log floor, by ``a = exp(step)``.

    This is non-centred where the data say little and centred elsewhere. The maps form a group in which ``-step`` undoes
    ``step``, so the log acceptance ratio, which is returned too, is the change in the log density plus the log
    Jacobian, ``step (1 + the number of values under the floor)`` (Liu and Sabatti 2000). The density's ``sigma^-T``
    gives ``-T step``.
    """
    h, mu, phi, sigma = state
    level, extra = jnp.log(floor), jnp.expm1(step)
    new_h, new_mu = (value + extra * jnp.minimum(value - level, 0) for value in (h, mu))
    new = Volatility(new_h, new_mu, phi, sigma * (1 + extra))
    dated = (_innovations(h - mu, state) ** 2 - _innovations(new_h - new_mu, new) ** 2) / 2
    dated += log_likelihood_ratio(new_h, h, squares, floor) - step * (h >= level)
    gain = dated.sum(axis=0) + step * (1 + (mu < level)) + (sigma**2 - new.sigma**2) / (2 * prior.sigma_scale**2)
    return new, gain + ((mu - prior.mu_mean) ** 2 - (new_mu - prior.mu_mean) ** 2) / (2 * prior.mu_sd**2)


def log_likelihood_ratio(new: Path, old: Path, squares: Path, floor: PerSeries) -> Path:
    """The change in each date's log likelihood."""
    after, before = jnp.exp(new) + floor, jnp.exp(old) + floor
    ratio = before / after
    return (random.series_log(ratio) + squares / before * (1 - ratio)) / 2


def _innovations(path: Path, state: Volatility) -> Path:
    """Those of a path around zero, in sds; the first date's is from the stationary distribution."""
    return jnp.concatenate([jnp.sqrt(1 - state.phi**2) * path[:1], path[1:] - state.phi * path[:-1]]) / state.sigma
