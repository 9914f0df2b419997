"""A `FactorGVAR`'s density and sweep with missing values other than surprises. Without any, they are `sweep`'s."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from macrosvar.inference.composition import Position, Sweep, described
from macrosvar.kernels import factor, random
from macrosvar.kernels.banded import Banded
from macrosvar.kernels.gaps import Columns, Gaps, conditional
from macrosvar.models.factor_gvar import sweep as sampler
from macrosvar.models.factor_gvar.arrays import Arrays, factor_log_variance
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.missing.ragged import Entering, sweep_with_gaps
from macrosvar.models.parts.gaps import gap_sites
from macrosvar.runtime.libraries import SamplingAlgorithm
from macrosvar.structure.gaps import MISSING


class FactorGaps(NamedTuple):
    """``Arrays.gaps``, in the series' own units. The other arrays there hold the values of ``gaps.start``."""

    gaps: Gaps
    entering: Entering


def with_gaps(data: Arrays, layout: Layout, gaps: Gaps | None) -> Arrays:
    if gaps is None:
        return data
    local = data.local.shape[-1]
    basis = data.columns[:, None] == np.arange(local)
    basis = basis @ (np.eye(local) if data.basis is None else data.basis[:local, :local])
    return data._replace(gaps=FactorGaps(gaps, Entering.of(layout, gaps, basis)))


def at(data: Arrays, position: Position) -> Arrays:
    """With the position's missing values, on both sides of every equation."""
    gaps, entering = data.gaps
    changes = (gaps.completed(position[MISSING]) - gaps.table) / data.scales
    x = entering.regressors(changes[:, gaps.series])
    averages = data.averages + x[0, :, x.shape[2] - data.averages.shape[1] :]
    return data._replace(values=data.values + changes, local=data.local + x[1:], averages=averages)


def missing_given_rest(data: Arrays, position: Position) -> Banded:
    """With the factors integrated out, since at a ragged end they and the missing values hold each other in place."""
    gaps, entering = data.gaps
    own = jnp.arange(len(data.scales))[:, None] == gaps.series
    effects = (
        entering.effects(data.coefficients(position)[:, data.columns], own) / jnp.asarray(data.scales)[gaps.series]
    )
    weights, loadings = data.weights(position), jnp.where(data.loading_free, position["loadings"], 0)
    prior = jnp.exp(-factor_log_variance(position))[:, None] * jnp.eye(loadings.shape[1])
    covariances = jnp.linalg.inv(jnp.einsum("tv,vf,vg->tfg", weights, loadings, loadings) + prior)

    def weigh(columns: Columns, date: Int[Array, ""]) -> Columns:
        """By Woodbury's identity."""
        return (columns - (columns * weights[date]) @ loadings @ covariances[date] @ loadings.T) * weights[date]

    errors = at(data, position).residuals(position)
    return conditional(gaps, position[MISSING], jnp.moveaxis(effects, 0, -1), errors, weigh)


def draw_missing(data: Arrays, key: PRNGKeyArray, position: Position) -> Position:
    """The missing values, and then the factors given them."""
    keys = random.split(key)
    drawn = {MISSING: missing_given_rest(data, position).sample(keys[0])}
    given = position["loadings"], data.weights(position), factor_log_variance(position)
    return drawn | {"factors": factor.factor_conditional(at(data, drawn).residuals(position), *given).sample(keys[1])}


def density(data: Arrays) -> None:
    sampler.density(data if data.gaps is None else at(data, gap_sites(data.gaps.gaps)))


def initial(key: PRNGKeyArray, data: Arrays) -> Position:
    return sampler.initial(key, data) | ({} if data.gaps is None else {MISSING: jnp.asarray(data.gaps.gaps.start)})


def sweep(data: Arrays) -> SamplingAlgorithm:
    if data.gaps is None:
        return sampler.sweep(data)
    draw = described(partial(draw_missing, data), "normal, all at once and with the factors")
    return sweep_with_gaps(cast(Callable[[Arrays], Sweep], sampler.sweep), data, at, draw)


def record(key: PRNGKeyArray, position: Position, data: Arrays) -> Position:
    if data.gaps is None:
        return sampler.record(key, position, data)
    return sampler.record(key, position, at(data, position)) | {MISSING: position[MISSING]}
