"""What the global VARs share for a ragged panel. A missing value enters every foreign average as it is drawn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.data.panel import Panel
from macrosvar.inference.composition import Block, Phase, Position, Statistics, Sweep, described, gibbs
from macrosvar.kernels.gaps import Gaps
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.gaps import described_gaps, find_gaps
from macrosvar.models.parts.ragged import ragged
from macrosvar.structure.gaps import MISSING
from macrosvar.structure.labels import Labels

Data = TypeVar("Data")


class Prepared(NamedTuple):
    """A layout with stand-ins in its gaps, which set the prior's scales and the start; and what the model gains."""

    layout: Layout
    gaps: Gaps | None
    constants: dict[str, np.ndarray]
    coords: dict[str, Any]


def from_first_value(panel: Panel) -> Panel:
    """Without the first dates, if no series has a value there. What is no panel is left for the layout to refuse."""
    if not isinstance(panel, Panel) or not panel.missing:
        return panel
    first = panel.to_frame().notna().any(axis=1).to_numpy().argmax()
    return panel.with_frame(panel.to_frame().iloc[first:]) if first else panel


def prepared(
    layout: Layout, weights: Float[np.ndarray, " date"] | None = None, labels: pd.Index | None = None, skipped: int = 0
) -> Prepared:
    """The gaps of a layout, apart from those of its first ``skipped`` variables. ``labels`` are the user's."""
    table = layout.observations.copy()
    table.iloc[:, :skipped] = table.iloc[:, :skipped].fillna(0)
    if table.notna().all(axis=None):
        return Prepared(layout, None, {}, {})
    given = ragged(table)
    gaps = find_gaps(given, layout.order, weights, layout.periods)
    assert gaps is not None
    filled = pd.DataFrame(gaps.table, table.index, table.columns).mask(layout.observations.isna() & table.notna())
    named = layout.variables if labels is None else Labels(labels)
    return Prepared(replace(layout, observations=filled), gaps, *described_gaps(given, gaps, named))


class Entering(NamedTuple):
    """How the series that have gaps enter the equations of a layout.

    Attributes
    ----------
    picks, links
        The coefficient through which a series enters an equation at each lag, among the padded and flattened ones,
        and the weight with which it does so.
    sources, unit_links
        One where a series is part of a unit's single series or average, and its weight there.
    to_regressors
        From those sources at lags 0, 1, ... to the regressors as the sampler holds them.
    """

    picks: Int[Any, "equation 1+lag series"]
    links: Float[Any, "equation period series"]
    sources: Float[Any, "unit series source"]
    unit_links: Float[Any, "period unit series"]
    periods: Int[Any, " lag+date"]
    to_regressors: Float[Any, "unit 1+lag*source regressor"]

    @classmethod
    def of(cls, layout: Layout, gaps: Gaps, basis: Float[np.ndarray, "#unit regressor held"]) -> "Entering":
        """For a sampler whose regressors are those of each unit's last equation times ``basis``."""
        count, last = len(layout.columns), np.flatnonzero(np.diff(layout.unit, append=-1))
        slots, links = layout.slots[..., gaps.series], layout.links[..., gaps.series]
        moving = np.unique(slots[:, last][slots[:, last] < count])
        source = np.full(count + 1, -1)
        source[moving] = pd.MultiIndex.from_frame(layout.columns.iloc[moving][["average", "series"]]).factorize()[0]
        sources = source[slots[:, last]].max(axis=0)[..., None] == np.arange(max(source.max(), 0) + 1)
        chosen = np.zeros((len(last), len(slots), sources.shape[2], count))
        chosen[:, layout.columns["lag"].to_numpy()[moving], source[moving], moving] = layout.mask[last][:, moving]
        return cls(
            (slots + (count + 1) * np.arange(slots.shape[1])[:, None]).swapaxes(0, 1),
            links.swapaxes(0, 1),
            sources.astype(float),
            links[:, last],
            layout.periods,
            chosen.reshape(len(last), -1, count) @ basis,
        )

    def regressors(self, changes: Float[Array, "lag+date series"]) -> Float[Array, "unit date regressor"]:
        """What these changes of the series add to each unit's regressors."""
        links, order = jnp.asarray(self.unit_links), self.picks.shape[1] - 1
        if len(links) == 1:
            sums = jnp.einsum("rv,uvs->urs", changes, links[0, :, :, None] * self.sources)
        else:
            sums = jnp.einsum("ruv,uvs->urs", changes[:, None] * links[self.periods], self.sources)
        past = [sums[:, order - lag : len(changes) - lag] for lag in range(order + 1)]
        return jnp.concatenate(past, axis=2) @ self.to_regressors

    def effects(
        self, coefficients: Float[Array, "equation regressor"], own: Float[Array, "equation series"]
    ) -> Float[Array, "equation period 1+lag series"]:
        """What a unit of each series adds to the residuals. ``own`` is its part on the left of the equations."""
        picked = jnp.pad(coefficients, ((0, 0), (0, 1))).ravel().at[self.picks].get(mode="promise_in_bounds")
        now = np.arange(picked.shape[1])[:, None] == 0
        return now * own[:, None, None] - picked[:, None] * self.links[:, :, None]


def sweep_with_gaps(
    sweep: Callable[[Data], Sweep], data: Data, at: Callable[[Data, Position], Data], missing: Block
) -> Sweep:
    """A complete-data sweep's blocks, on the data that ``at`` completes from the position, and then ``missing``."""

    def late(name: str, block: Block) -> Block:
        def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Any, Any, Statistics]:
            return sweep(at(data, position)).blocks[name].step(key, position, tuning, phase)

        return described(Block(block.init, step), getattr(block, "about", "written by hand"))

    return gibbs(**{name: late(name, block) for name, block in sweep(data).blocks.items()}, **{MISSING: missing})
