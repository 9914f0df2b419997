"""A Minnesota prior for pooled countries and the aggregate block, whose tightness is learned.

The p lags of a series are written as its last level and its last p - 1 changes. Otherwise the levels, whose effects
the data pin near zero, would set one tightness for both, and shrink away the effects of changes. A coefficient in the
equation of series i has the scale ``m = s_i / (l sd)``. Here s is the residual sd of the series' own autoregression
(for the countries, its median), sd that of the regressor, and l the lag of a change or a surprise.

    country coefficient ~ N(μ, v),    v ~ InverseGamma(2, θ m²),    μ ~ N(mean, κ m²),
    aggregate coefficient ~ N(mean, κ' m²).

The mean is zero but for the own level. Each kind of regressor in `KINDS` has its own θ, and each in `LEARNED` its own
κ and κ'; for the other kinds those are fixed and wide. Each learned variance is a least value plus an exponential
excess. Without the least value, many small effects would be taken for none, and their bands would vanish.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.shrinkage import Pooling

LEARNED = ("levels", "countries' changes", "aggregates' changes", "past surprises")
KINDS = (*LEARNED, "own level", "own changes", "current surprises", "terms")
TIGHTNESS = ("heterogeneity", "pooled_tightness", "aggregate_tightness")  # θ, κ and κ'
_LEVEL, _CHANGE, _AGGREGATE, _PAST, _OWN_LEVEL, _OWN_CHANGE, _CURRENT, _TERM = range(len(KINDS))
_FIXED = np.array([0.5, 0.5, 1, 10]) ** 2  # κ and κ' of the kinds that are not learned
# In the order of `TIGHTNESS`: each variance's least value over that of κ, and its mean excess.
_LEAST = np.r_[[0.5] * 4, 1, 1, 2, 1, [1] * 8] ** 2
MEAN_EXCESS = np.r_[[0.1] * 4, 0.2, 0.2, 0.3, 1, [0.2] * 8] ** 2
_SHAPE = 2.0
_STEPS = np.array([0, 2, 0.5, 0.15, 0.05, 1.5, 0.3, 0.1])  # the first stays in place, and finds the current density

ByRow = Float[Array, "equation regressor"]


class Rows(NamedTuple):
    """The prior mean, the scale m and the kind of some equations' coefficients. One that none has is of kind -1."""

    mean: Float[Any, "equation regressor"]
    scale: Float[Any, "equation regressor"]
    kinds: Int[Any, "equation regressor"]

    def variance(self, by_kind: Float[Array, " kind"]) -> ByRow:
        """m² times a variance for each of `KINDS`, or for each of `LEARNED`."""
        whole = jnp.concatenate([by_kind, _FIXED[: len(KINDS) - len(by_kind)], jnp.ones(1)])
        return whole[self.kinds] * jnp.square(self.scale)

    def totals(self, values: ByRow | float) -> Float[Array, " kind"]:
        return jnp.where(jnp.arange(len(KINDS))[:, None, None] == self.kinds, values, 0).sum((1, 2))


class Minnesota(NamedTuple):
    """The prior of the pooled series and of the aggregates. Its entry of a position is ``excess_variance``."""

    pooled: Rows
    aggregate: Rows
    least_tightness: float

    def variances(self, excess: Float[Array, " variance"]) -> list[Float[Array, " kind"]]:
        """θ, κ and κ'."""
        return _split(self.least_tightness**2 * _LEAST + excess)

    def pooling(self, free: Bool[Any, "country series regressor"], position: Position) -> Pooling:
        """The prior of the countries' coefficients, μ and v, given θ and κ."""
        theta, kappa, _ = self.variances(position["excess_variance"])
        return Pooling(free, self.pooled.mean, self.pooled.variance(kappa) ** 0.5, _SHAPE, self.pooled.variance(theta))

    def aggregate_moments(self, position: Position) -> tuple[ByRow, ByRow]:
        return self.aggregate.mean, self.aggregate.variance(self.variances(position["excess_variance"])[2])

    def draw(self, free: Bool[Any, "country series regressor"], key: PRNGKeyArray, position: Position) -> Position:
        """θ, κ and κ' with v integrated out, and then v.

        Let n countries have a coefficient, with S the sum of their squared differences from μ. Integrating v out
        of their densities leaves ``θ² (θ m² + S/2)^-(2 + n/2)``, and v is then inverse gamma with that shape and
        scale. The n coefficients under a κ or κ' give ``κ^(-n/2) exp(-Q / 2κ)``, with Q the sum of their squared
        distances from the mean over m². So the variances are independent, and each takes Metropolis steps of several
        sizes in the logarithm of its excess, whose Jacobian is the excess.
        """
        keys, pooled, count = random.split(key, 3), self.pooled, len(LEARNED)
        halves = jnp.where(free, position["country_coefficients"] - position["pooled_mean"], 0) ** 2 / 2
        halves, shape = halves.sum(0), _SHAPE + jnp.sum(free, 0) / 2
        normals = [
            (rows.totals(1.0)[:count], rows.totals(((position[name] - rows.mean) / rows.scale) ** 2)[:count])
            for rows, name in ((pooled, "pooled_mean"), (self.aggregate, "aggregate_coefficients"))
        ]

        def step(state: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            excess = state[0] * jnp.exp(noise[0])
            theta, *kappas = self.variances(excess)
            scale = pooled.variance(theta)
            parts = [pooled.totals(_SHAPE * jnp.log(scale) - shape * jnp.log(scale + halves))]
            parts += [-(n * jnp.log(kappa) + q / kappa) / 2 for kappa, (n, q) in zip(kappas, normals, strict=True)]
            target = jnp.concatenate(parts) - excess / MEAN_EXCESS + jnp.log(excess)
            accepted = jnp.log(noise[1]) < target - state[1]
            return (jnp.where(accepted, excess, state[0]), jnp.where(accepted, target, state[1])), None

        size, excess = (len(_STEPS), len(_LEAST)), position["excess_variance"]
        noise = _STEPS[:, None] * random.normal(keys[0], size), random.uniform(keys[1], size)
        excess = lax.scan(step, (excess, jnp.full_like(excess, -jnp.inf)), noise)[0][0]
        scale = pooled.variance(self.variances(excess)[0]) + halves
        return {"excess_variance": excess, "pooled_variance": scale / random.gamma(keys[2], shape)}


def _split(values: Float[Array, " variance"]) -> list[Float[Array, " kind"]]:
    return list(jnp.split(values, [len(KINDS), len(KINDS) + len(LEARNED)]))


def changes_basis(regressors: pd.DataFrame, surprises: list[str]) -> Float[np.ndarray, "regressor regressor"]:
    """The R for which ``x @ R`` has, in place of each lag after the first, the lag before it less that lag."""
    keys = list(regressors[["average", "series", "lag"]].itertuples(index=False, name=None))
    basis = np.eye(len(keys))
    for column, (average, series, lag) in enumerate(keys):
        if lag > 1 and series not in surprises:
            basis[[keys.index((average, series, lag - 1)), column], column] = 1, -1
    return basis


def rows(
    series: list[str], regressors: pd.DataFrame, free: Bool[np.ndarray, "equation regressor"], facts: pd.DataFrame
) -> Rows:
    """The prior of the equations of some standardised series.

    Parameters
    ----------
    regressors
        The ``series`` and ``lag`` of each, and whether it is a foreign ``average`` or a ``term``.
    facts
        By series: its residual ``sd``, the sd of its ``change``, its ``persistence``, and whether it is an
        ``aggregate`` and a ``surprise``.
    """
    lag, term = regressors["lag"].to_numpy(int), regressors["term"].to_numpy(bool)
    theirs, ours = facts.reindex(regressors["series"].where(~term)), facts.loc[series]
    own = np.array(series, object)[:, None] == regressors["series"].to_numpy(object)
    own &= ~regressors["average"].to_numpy(bool)
    surprise, aggregate = (theirs[name].to_numpy() == 1 for name in ("surprise", "aggregate"))
    cases = np.broadcast_arrays(~free, term, lag == 0, surprise, own & (lag == 1), own, lag == 1, aggregate)
    kinds = np.select(cases, [-1, _TERM, _CURRENT, _PAST, _OWN_LEVEL, _OWN_CHANGE, _LEVEL, _AGGREGATE], _CHANGE)
    size = np.where(lag < 2, 1, np.where(surprise, lag, (lag - 1) * theirs["change"].to_numpy()))
    return Rows(ours[["persistence"]].to_numpy() * (kinds == _OWN_LEVEL), ours[["sd"]].to_numpy() / size, kinds)
