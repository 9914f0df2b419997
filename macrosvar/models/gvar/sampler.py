"""The density of a `GVAR`, and its Gibbs sampler, which updates all units at once."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.sites import Law
from macrosvar.kernels import random
from macrosvar.kernels.floored import draw_floored_volatility
from macrosvar.kernels.heteroskedastic import Regressions, cross_products, from_products, pair_products
from macrosvar.kernels.shrinkage import MinnesotaShrinkage
from macrosvar.kernels.statespace import inner
from macrosvar.kernels.volatility import Volatility
from macrosvar.models.gvar.arrays import Coefficients, CountryData, Lower, Paths, VariancePrior
from macrosvar.models.parts.sites import normal_site, refuse_recorded_draws, shrinkage_sites, volatility_sites
from macrosvar.runtime.libraries import SamplingAlgorithm, distributions, numpyro

Slopes = Float[Array, "unit rank group member"]

_KINDS = 4  # of the Minnesota prior's that belong to B
_VOLATILITY_PASSES = 2  # a pass costs a fraction of a draw of B, and mixes more slowly


def density(data: CountryData) -> None:
    """The product of the units' likelihoods given their foreign variables, and the prior."""
    refuse_recorded_draws("GVAR", "slopes")
    slopes = shrinkage_sites(data.shrinkage, "slopes")
    terms = normal_site("terms", (*jnp.shape(data.y)[:2], data.terms), jnp.sqrt(data.term_variance))
    coefficients, lower = data.unpack(slopes, terms)
    observe(data, coefficients @ data.x_rows, lower)


def observe(data: CountryData, fitted: Paths, lower: Lower) -> None:
    """The sites of the variances, and that of y, whose residuals from ``fitted`` have the links ``lower``."""
    dates, equations = jnp.shape(data.y)[2], jnp.size(data.place)
    if isinstance(data.errors, VariancePrior):
        variance = jnp.asarray(numpyro.sample("variance", distributions.InverseGamma(*data.errors).expand([equations])))
    else:
        variance = jnp.exp(volatility_sites(data.errors, dates, equations).log_variance) + data.floor

    def likelihood(y: Paths) -> Float[Array, ""]:
        residuals = jnp.asarray(y) - fitted
        errors = data.by_equation(residuals - _mix(lower, residuals)).T
        return jnp.asarray(distributions.Normal(0, jnp.sqrt(variance)).log_prob(errors).sum(axis=1) @ data.counted)

    def simulated(key: PRNGKeyArray) -> Paths:
        errors = data.by_unit((jnp.sqrt(variance) * random.normal(key, (dates, equations))).T)
        residuals = lax.linalg.triangular_solve(-lower, errors, left_side=True, lower=True, unit_diagonal=True)
        return data.real * data.counted * (fitted + residuals)

    numpyro.sample("y", Law("y", jnp.shape(data.y), density=likelihood, draw=simulated), obs=data.y)


def learns_tightness(data: CountryData) -> bool:
    """`draw_tightness` relies on the kinds of the shipped prior, and a user's may hold links in any of them."""
    return isinstance(data.shrinkage, MinnesotaShrinkage) and not data.own_prior


def sweep(data: CountryData) -> SamplingAlgorithm:
    return gibbs(
        coefficients=partial(draw_coefficients, data),
        error_links=partial(draw_error_links, data),
        variances=partial(draw_variances, data),
        shrinkage=lambda key, position: data.shrinkage.draw(key, position, position["slopes"]),
        **({"tightness": partial(draw_tightness, data)} if learns_tightness(data) else {}),
    )


def initial(key: PRNGKeyArray, data: CountryData) -> Position:
    """The prior means, with variances scattered around those of the first differences."""
    y, free = data.by_equation(jnp.asarray(data.y)), data.shrinkage.free
    level = jnp.log(jnp.diff(y).var(axis=1)) + random.normal(key, y.shape[:1])
    start = {
        "slopes": prior_moments(data, data.shrinkage.start())[0],
        "terms": jnp.zeros((*free.shape[:2], data.terms)),
    }
    if isinstance(data.errors, VariancePrior):
        return start | data.shrinkage.start() | {"variance": jnp.exp(level)}
    return start | data.shrinkage.start() | data.errors.start(level, y.shape[1])._asdict()


def draw_coefficients(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    """B, a row at a time, each given the others (Carriero, Chan, Clark and Marcellino 2022)."""
    moves, lower, keys = row_moves(data, key, position)

    def draw_row(rank: Array, state: RowState) -> RowState:
        return moves.apply(rank, state, moves.given(rank, state).sample(keys[rank]))

    return data.pack(lax.fori_loop(0, lower.shape[1], draw_row, moves.start).coefficients, lower)


def row_moves(data: CountryData, key: PRNGKeyArray, position: Position) -> tuple["RowMoves", Lower, PRNGKeyArray]:
    """The moves of one pass over the rows, L, and a key for each row."""
    _, lower = data.unpack(position["slopes"], position["terms"])
    keys = random.split(key, lower.shape[1] + 1)
    return RowMoves(data, position, _directions(keys[-1], lower, error_precisions(data, position))), lower, keys


class RowState(NamedTuple):
    coefficients: Coefficients
    errors: Paths


class RowMoves:
    """The distribution of δ in the move ``B + directions[:, j] δ'``, in all units; the identity moves row j alone.

    With ``M = (I - L) directions``, the move changes error i by ``-M_ij δ'x_t``. So δ is the coefficient of a
    regression with weights ``Σ_i M_ij² / var(e_it)``. These do not depend on B, so the cross-products of all
    rows are taken at once.
    """

    def __init__(self, data: CountryData, position: Position, directions: Lower) -> None:
        coefficients, lower = data.unpack(position["slopes"], position["terms"])
        mean, variance = prior_moments(data, position)
        self.data, self.directions, self.mixing = data, directions, directions - lower @ directions
        self.mean, self.variance = data.unpack(mean, 0.0)[0], data.unpack(variance, data.term_variance)[0]
        self.free, self.precisions = data.unpack(data.shrinkage.free, data.real)[0], error_precisions(data, position)
        weights = _mix(self.mixing.mT**2, self.precisions)
        if isinstance(data.errors, VariancePrior):
            self.products = weights[:, :, :1, None] * (jnp.asarray(data.x_rows) @ data.x)[:, None]
        else:
            self.products = cross_products(jnp.asarray(data.x), weights.mT, jnp.asarray(data.x_rows))
        residuals = _residuals(data, coefficients)
        self.start = RowState(coefficients, residuals - _mix(lower, residuals))

    def given(self, rank: Array | int, state: RowState) -> Regressions:
        along, products = self.directions[:, :, rank, None], self.products[:, rank]
        variance = 1 / (along**2 / self.variance).sum(axis=1)
        mean = variance * (along * (self.mean - state.coefficients) / self.variance).sum(axis=1)
        pull = _mix(self.mixing[:, None, :, rank], self.precisions * state.errors)
        shift = (pull @ self.data.x - mean[:, None] @ products)[:, 0]
        return from_products(products, shift, mean, variance, self.free[:, rank])

    def apply(self, rank: Array | int, state: RowState, change: Float[Array, "unit regressor"]) -> RowState:
        return RowState(
            state.coefficients + self.directions[:, :, rank, None] * change[:, None],
            state.errors - self.mixing[:, :, rank, None] * (change[:, None] @ self.data.x_rows),
        )


def _directions(key: PRNGKeyArray, lower: Lower, precisions: Paths) -> Lower:
    """Each row moves alone, or takes the later rows along so that only its own error changes.

    A row alone can hardly move if a later error nearly repeats its own, as prices and the real exchange rate do
    under a peg. Such rows take the second move half of the time. The choice does not depend on B.
    """
    eye, information = jnp.eye(lower.shape[1]), precisions.sum(axis=2)
    pinned = (lower**2 * information[:, :, None]).sum(axis=1) > information
    inverse = lax.linalg.triangular_solve(-lower, eye + 0 * lower, left_side=True, lower=True, unit_diagonal=True)
    return jnp.where((pinned & (random.uniform(key, pinned.shape) < 0.5))[:, None], inverse, eye)


def error_links_given_rest(data: CountryData, position: Position) -> Regressions:
    """L: the regression of each residual on those before it in its unit."""
    pairs, unpack = pair_products(_residuals(data, data.unpack(position["slopes"], position["terms"])[0]))
    mean, variance = (data.unpack(moment, 1.0)[1] for moment in prior_moments(data, position))
    products = jnp.einsum("uet,upt->uep", error_precisions(data, position), pairs)[..., unpack]
    shift = jnp.einsum("ueek->uek", products) - (products * mean[:, :, None]).sum(axis=3)
    return from_products(products, shift, mean, variance, data.unpack(data.shrinkage.free, False)[1])


def draw_error_links(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    coefficients, _ = data.unpack(position["slopes"], position["terms"])
    return {"slopes": data.pack(coefficients, error_links_given_rest(data, position).sample(key))["slopes"]}


def tightness_given_rest(
    data: CountryData, position: Position
) -> tuple[Float[Array, "kind kind"], Float[Array, " kind"], float]:
    """P, b and the power in the density ``Π|a_k|^power exp(b'a - a'P a/2)`` of the factors of `rescaled`.

    The factor a_k multiplies ``z_k = (I - L)(B_k - mean) x``, the part of the fit that is due to the kind's distances
    from their means. So the likelihood is that of a regression of ``e + Σ z_k`` on the z. The coefficients' prior
    times their Jacobian does not change. A tightness τ is Gamma(s, s/expected), which with its Jacobian a² and the
    group's invariant measure ``da/|a|`` gives ``|a|^(2s - 1) exp(-s τ a²/expected)`` (Liu and Sabatti 2000).
    """
    prior = cast(MinnesotaShrinkage, data.shrinkage)
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    distances = jnp.where(prior.free, position["slopes"] - prior.mean, 0)
    fits = [data.unpack(distances * (prior.kinds == kind), 0.0)[0] @ data.x_rows for kind in range(_KINDS)]
    *parts, errors = (paths - _mix(lower, paths) for paths in (*fits, _residuals(data, coefficients)))
    rows = (jnp.stack([*parts, errors + sum(parts)]) * jnp.sqrt(error_precisions(data, position))).reshape(
        _KINDS + 1, -1
    )
    products = rows[:_KINDS] @ rows.T
    own = 2 * prior.shape * (position["tightness"].ravel() / prior.expected)[:_KINDS]
    return products[:, :_KINDS] + jnp.diag(own), products[:, _KINDS], 2 * prior.shape - 1


def rescaled(data: CountryData, position: Position, factors: Float[Array, " kind"]) -> Position:
    """Each kind's distances from their prior means times its factor, and its tightness times the factor's square."""
    prior, tightness = cast(MinnesotaShrinkage, data.shrinkage), position["tightness"]
    extra = sum((factors[kind] - 1) * (prior.free & (prior.kinds == kind)) for kind in range(_KINDS))
    squares = jnp.ones(len(tightness)).at[:_KINDS].set(factors**2).reshape(tightness.shape)
    return {"slopes": position["slopes"] + extra * (position["slopes"] - prior.mean), "tightness": tightness * squares}


def draw_tightness(
    data: CountryData, key: PRNGKeyArray, position: Position, kinds: Sequence[int] = range(_KINDS)
) -> Position:
    """The Minnesota variances again, given the coefficients in prior sds (Yu and Meng 2011).

    Given thousands of coefficients that mostly follow their prior, a variance can hardly move. Here each factor in turn
    is proposed from the normal part of its density, so the acceptance ratio is the power alone.
    """
    precision, shift, power = tightness_given_rest(data, position)
    keys, factors = random.split(key), jnp.ones(_KINDS)
    noise, chance = random.normal(keys[0], (_KINDS,)), random.uniform(keys[1], (_KINDS,))
    for kind in kinds:
        row = precision[kind]
        proposal = 1 + (shift[kind] - row @ factors) / row[kind] + noise[kind] * lax.rsqrt(row[kind])
        factors = factors.at[kind].set(jnp.where(chance[kind] < jnp.abs(proposal) ** power, proposal, 1))
    return rescaled(data, position, factors)


def variances_given_rest(data: CountryData, position: Position) -> VariancePrior:
    errors = independent_errors(data, position)
    shape, scale = data.errors[:2]
    return VariancePrior(
        jnp.full(errors.shape[1], shape + jnp.sum(data.counted) / 2), scale + (errors**2).sum(axis=0) / 2
    )


def draw_variances(data: CountryData, key: PRNGKeyArray, position: Position) -> Position:
    if isinstance(data.errors, VariancePrior):
        shape, scale = variances_given_rest(data, position)
        return {"variance": jnp.divide(scale, random.gamma(key, shape))}
    state = Volatility(*(position[name] for name in Volatility._fields))
    errors, prior = independent_errors(data, position), data.errors

    def one_pass(index: Array, state: Volatility) -> Volatility:
        return draw_floored_volatility(random.fold_in(key, index), state, errors, data.floor, prior)

    return cast(Position, lax.fori_loop(0, _VOLATILITY_PASSES, one_pass, state)._asdict())


def independent_errors(data: CountryData, position: Position) -> Float[Array, "date equation"]:
    """``e_t = (I - L)(y_t - B x_t)``."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    residuals = _residuals(data, coefficients)
    return data.by_equation(residuals - _mix(lower, residuals)).T


def prior_moments(data: CountryData, position: Position) -> tuple[Slopes, Slopes]:
    """The prior mean and variance of ``slopes``, with padding at zero whatever the prior says of it."""
    mean, variance = data.shrinkage.moments(position)
    return jnp.where(data.shrinkage.free, mean, 0), jnp.where(data.shrinkage.free, variance, 1)


def _residuals(data: CountryData, coefficients: Coefficients) -> Paths:
    return jnp.asarray(data.y) - coefficients @ data.x_rows


def _mix(matrices: Float[Array, "unit row rank"], paths: Paths) -> Float[Array, "unit row date"]:
    """``matrices @ paths``, written out, which is quicker for so few rows."""
    return inner(jnp.moveaxis(matrices, 2, 0)[..., None], paths.swapaxes(0, 1)[:, :, None])


def error_precisions(data: CountryData, position: Position) -> Paths:
    if "variance" in position:
        return jnp.broadcast_to(data.by_unit(1 / position["variance"][:, None]), jnp.shape(data.y))
    return data.by_unit(1 / (jnp.exp(position["log_variance"]) + data.floor).T)
