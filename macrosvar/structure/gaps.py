"""How a structure keeps its gaps, so that every form's outputs see each draw's own completed data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from macrosvar.kernels.gaps import Cells, Gaps
from macrosvar.structure.form import Structure

MISSING = "missing_values"  # the entry of a draw that holds the free ones
START = "gap_start"  # the constant that stands in for them where there is no draw
AGGREGATION = "gap_aggregation"  # each variable's weights on its latest values, the last first, as it is observed


def constants_of(gaps: Gaps) -> dict[str, np.ndarray]:
    """What to add to `Structure.constants`."""
    return {f"gap_{name}": array for name, array in gaps.cells._asdict().items()} | {START: gaps.start}


def has_gaps(structure: Structure | None) -> bool:
    return structure is not None and START in structure.constants


def series_sds(structure: Structure) -> Float[np.ndarray, " variable"]:
    """The sd of each series' observed values, or for an aggregated series of those that stand in for them."""
    table = structure.observations
    if has_gaps(structure):
        cells, values = cells_of(structure.constants), table.to_numpy(float, copy=True)
        values[tuple(cells.places)] = cells.values(structure.constants[START])
        return np.where(table.count() > 0, table.std(), values.std(axis=0, ddof=1))
    return np.asarray(table.std())


def period_weights(structure: Structure, column: int, dates: int) -> Float[np.ndarray, " date"]:
    """The weights, the last date's last, that give a series' value for a longer period of this many dates.

    That is its mean. For an aggregated series over whole periods of its own, it is the mean of what would be observed.
    """
    sums = structure.constants.get(AGGREGATION)
    if sums is not None and column < len(sums):
        own = np.trim_zeros(np.asarray(sums[column]))
        period = len(own) if own.min() == own.max() else (len(own) + 1) // 2
        if dates % period == 0:
            ends = np.arange(dates - period + 1) % period == 0
            return np.convolve(ends / ends.sum(), own[::-1])
    return np.full(dates, 1 / dates)


def cells_of(constants: Mapping[str, Any]) -> Cells:
    return Cells(*(constants[f"gap_{name}"] for name in Cells._fields))


def with_drawn(
    draw: Mapping[str, Array], constants: Mapping[str, Any], observations: Float[Array, "lag+date variable"]
) -> Float[Array, "lag+date variable"]:
    """The observations with this draw's values in their gaps, if it has any."""
    drawn = MISSING in draw and START in constants
    return cells_of(constants).fill(observations, draw[MISSING]) if drawn else observations
