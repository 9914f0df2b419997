"""The Jacobian of the missing values that determine one another within a date, and the draw of B that allows for it.

A global VAR's likelihood leaves out ``|det G|``, since it takes current foreign variables as given. Missing values are
not given. Their equations are a density for them only with ``|det G_mm|``, the block of those that are missing at the
date. Without it each such date would multiply the posterior by ``1/|det G_mm|``, which cannot be integrated.
"""

from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from macrosvar.inference.blocks import tune_log_scale
from macrosvar.inference.composition import Block, Phase, Position, Statistics, described
from macrosvar.kernels import random
from macrosvar.models.gvar.arrays import Coefficients, CountryData
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.rows import RowState, row_moves

_ACCEPTANCE = 0.5


class Simultaneous(NamedTuple):
    """The distinct sets of missing values that lie on a circle of current links, padded, and how often each occurs.

    ``picks`` are among the flattened coefficients of all units, and ``links`` include the equations' scales.
    """

    picks: Int[Any, "set member member"]
    links: Float[Any, "set member member"]
    counts: Float[Any, " set"]
    units: Bool[Any, " unit"]

    def log_jacobian(self, data: CountryData, coefficients: Coefficients) -> Float[Array, ""]:
        picked = (coefficients @ jnp.asarray(data.scales.basis).mT).ravel().at[self.picks].get(mode="promise_in_bounds")
        return jnp.asarray(self.counts @ jnp.linalg.slogdet(jnp.eye(picked.shape[1]) - picked * self.links)[1])


def simultaneous(layout: Layout, data: CountryData) -> Simultaneous | None:
    """Those of a layout with gaps; None if every ``det G_mm`` is one, as when one country at a time is absent."""
    from scipy.sparse.csgraph import connected_components

    count, absent = len(layout.columns), layout.observations.isna().to_numpy()[layout.order :]
    links = layout.links * (layout.slots[0] < count) * data.scales.y_sd[:, None]
    dated = zip(layout.periods[layout.order :], absent, strict=True)
    sets = Counter[tuple[int, tuple[int, ...]]]()
    for (period, *members), times in Counter((period, *np.flatnonzero(row)) for period, row in dated).items():
        if len(members) > 1:
            group = connected_components(links[period][np.ix_(members, members)] != 0, connection="strong")[1]
            if circled := tuple(np.array(members)[np.bincount(group)[group] > 1]):
                sets[period, circled] += times
    if not sets:
        return None
    shape = (len(sets), *[max(len(members) for _, members in sets)] * 2)
    picks, weights = np.zeros(shape, np.int32), np.zeros(shape)
    flat = count * np.asarray(data.place)[:, None] + np.minimum(layout.slots[0], count - 1)
    for i, (period, circled) in enumerate(sets):
        block, size = np.ix_(circled, circled), len(circled)
        picks[i, :size, :size], weights[i, :size, :size] = flat[block], links[period][block]
    units = np.isin(np.arange(len(layout.units)), layout.unit[[member for _, own in sets for member in own]])
    return Simultaneous(picks, weights, np.array(list(sets.values()), float), units)


def draw_coefficients(
    data: CountryData, sets: Simultaneous, key: PRNGKeyArray, position: Position, log_steps: Float[Array, " rank"]
) -> tuple[Position, Float[Array, " rank"]]:
    """B, a row of all units at a time, and each row's chance of being accepted.

    Let ξ be the move of `RowMoves` in the units in which it is standard normal without the Jacobian J, and a the
    gradient of log J by ξ. The proposal is ``N(ξ + s (a - ξ), s (2 - s))`` for a step s up to one (Cotter, Roberts,
    Stuart and White 2013). It would always be accepted if log J were linear. Units that are not in J are drawn exactly.
    """
    moves, lower, keys = row_moves(data, key, position)
    jacobian = jax.value_and_grad(lambda coefficients: sets.log_jacobian(data, coefficients))

    def draw_row(held: tuple[RowState, Array, Array], rank: Array) -> tuple[tuple[RowState, Array, Array], Array]:
        state, level, gradient = held
        law, (noise_key, chance_key) = moves.given(rank, state), random.split(keys[rank])
        tilted = law.free & sets.units[:, None]

        def pull(gradient: Coefficients) -> Float[Array, "unit regressor"]:
            along = jnp.where(tilted, jnp.einsum("ui,uik->uk", moves.directions[:, :, rank], gradient), 0)
            return lax.linalg.triangular_solve(law.root, along[..., None], left_side=True, lower=True)[..., 0]

        step = jnp.where(tilted, jnp.exp(log_steps[rank]), 1)
        sd, noise = jnp.sqrt(step * (2 - step)), random.normal(noise_key, step.shape)
        old = -jnp.einsum("ui,uij->uj", jnp.where(law.free, law.offset, 0), law.root) - law.whitened_mean
        new = old + step * (pull(gradient) - old) + sd * noise
        change = law._replace(whitened_mean=law.whitened_mean + new).mean
        new_level, new_gradient = jacobian(moves.apply(rank, state, change).coefficients)
        back = (old - new - step * (pull(new_gradient) - new)) / sd
        ratio = new_level - level + jnp.where(tilted, old**2 - new**2 + noise**2 - back**2, 0).sum() / 2
        accepted = jnp.log(random.uniform(chance_key)) < ratio
        state = moves.apply(rank, state, jnp.where(accepted | ~sets.units[:, None], change, 0))
        kept = jnp.where(accepted, new_level, level), jnp.where(accepted, new_gradient, gradient)
        return (state, *kept), jnp.nan_to_num(jnp.exp(jnp.minimum(ratio, 0)))

    start = moves.start, *jacobian(moves.start.coefficients)
    (state, _, _), rates = lax.scan(draw_row, start, jnp.arange(len(log_steps)))
    return data.pack(state.coefficients, lower), rates


def coefficient_block(data: CountryData, sets: Simultaneous) -> Block:
    """`draw_coefficients`, with steps that shrink during the warm-up where too few are accepted."""

    def step(key: PRNGKeyArray, position: Position, steps: Array, phase: Phase) -> tuple[Position, Array, Statistics]:
        updates, rates = draw_coefficients(data, sets, key, position, steps)
        return updates, jnp.minimum(tune_log_scale(steps, rates, _ACCEPTANCE, phase), 0), {"acceptance": rates.min()}

    block = Block(lambda position: jnp.zeros(jnp.shape(data.y)[1]), step)
    return described(block, "Metropolis, a row at a time, for the Jacobian of the missing values")
