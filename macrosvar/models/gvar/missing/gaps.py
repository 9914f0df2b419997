"""A `GVAR`'s density and sweep with missing values. Without any, they are those of `sampler`."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.blocks import exact
from macrosvar.inference.composition import Position, Sweep, described
from macrosvar.inference.sites import joint_sites
from macrosvar.kernels.banded import Banded
from macrosvar.kernels.gaps import Gaps, conditional
from macrosvar.models.gvar import arrays, sampler
from macrosvar.models.gvar.arrays import CountryData
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.missing.ragged import Entering, sweep_with_gaps
from macrosvar.models.gvar.missing.simultaneity import Simultaneous, coefficient_block, simultaneous
from macrosvar.models.parts.gaps import ABOUT, gap_sites
from macrosvar.runtime.libraries import SamplingAlgorithm, handlers
from macrosvar.structure.gaps import MISSING

_LAGGED_KINDS = (0, 1, 3)  # of the Minnesota prior: rescaling the current regressors' kind would change the Jacobian


class CountryGaps(NamedTuple):
    """``CountryData.gaps``. The other arrays there hold the values of ``gaps.start``."""

    gaps: Gaps
    entering: Entering
    sets: Simultaneous | None
    roots: Float[Any, " date"]


def with_gaps(data: CountryData, layout: Layout, gaps: Gaps | None, weights: Float[np.ndarray, " date"]) -> CountryData:
    """The data of the stand-ins, with the gaps of the ``layout`` that still has them."""
    if gaps is None:
        return data
    entering = Entering.of(layout, gaps, data.scales.basis)
    return data._replace(gaps=CountryGaps(gaps, entering, simultaneous(layout, data), np.sqrt(weights)))


def at(data: CountryData, position: Position) -> CountryData:
    """With the position's missing values, on both sides of every equation."""
    gaps, entering, _, roots = data.gaps
    changes = gaps.completed(position[MISSING]) - gaps.table
    y = data.y + data.real * data.by_unit((changes[-len(roots) :] / data.scales.y_sd).T) * roots
    x = data.x + roots[:, None] * entering.regressors(changes[:, gaps.series])
    return data._replace(y=y, x=x, x_rows=x.mT)


def missing_given_rest(data: CountryData, position: Position) -> Banded:
    """Those of the stacked system: a value is informed by its own equation, and by each that its averages enter."""
    gaps, entering, _, roots = data.gaps
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    y_sd, lower = jnp.asarray(data.scales.y_sd), data.by_equation(lower)
    own = (jnp.arange(len(y_sd))[:, None] == gaps.series) / y_sd[:, None]
    residuals = entering.effects(data.by_equation(coefficients @ jnp.asarray(data.scales.basis).mT), own)
    residuals = residuals.reshape(len(y_sd), -1)
    peers = jnp.minimum(jnp.asarray(data.equation)[jnp.asarray(data.place) // lower.shape[1]], len(y_sd) - 1)
    effects = residuals - sum(lower[:, rank, None] * residuals[peers[:, rank]] for rank in range(lower.shape[1] - 1))
    errors = sampler.independent_errors(at(data, position), position) / jnp.where(roots > 0, roots, 1)[:, None]
    variances = position["variance"] if "variance" in position else jnp.exp(position["log_variance"]) + data.floor
    precisions = jnp.asarray(roots)[:, None] ** 2 / variances
    return conditional(gaps, position[MISSING], effects.T, errors, lambda columns, date: columns * precisions[date])


def density(data: CountryData) -> None:
    if data.gaps is None:
        return sampler.density(data)
    completed = at(data, gap_sites(data.gaps.gaps))
    with handlers.trace() as sites:
        sampler.density(completed)
    if (sets := data.gaps.sets) is not None:
        coefficients = data.unpack(sites["slopes"]["value"], 0.0)[0]
        joint_sites("simultaneity", {}, {}, lambda _: sets.log_jacobian(data, coefficients), "it has no sites")
    return None


def initial(key: PRNGKeyArray, data: CountryData) -> Position:
    return sampler.initial(key, data) | ({} if data.gaps is None else {MISSING: jnp.asarray(data.gaps.gaps.start)})


def sweep(data: CountryData) -> SamplingAlgorithm:
    if data.gaps is None:
        return sampler.sweep(data)
    draw = described(exact(MISSING, partial(missing_given_rest, data)), ABOUT)
    return sweep_with_gaps(_given_missing, data, at, draw)


def _given_missing(data: CountryData) -> Sweep:
    usual = cast(Sweep, sampler.sweep(data))
    if (sets := data.gaps.sets) is None:
        return usual
    blocks: dict[str, Any] = {"coefficients": coefficient_block(data, sets)}
    if "tightness" in usual.blocks:
        blocks["tightness"] = partial(sampler.draw_tightness, data, kinds=_LAGGED_KINDS)
    return usual.swapped(**blocks)


def record(key: PRNGKeyArray, position: Position, data: CountryData) -> dict[str, Array]:
    return arrays.record(key, position, data) | ({} if data.gaps is None else {MISSING: position[MISSING]})
