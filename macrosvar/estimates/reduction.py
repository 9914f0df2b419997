"""Building an `Estimate` a piece at a time, and keeping only its summary if the draws are too many to hold."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import TooLargeError, check_number, listing, warn
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.selection import select
from macrosvar.estimates.summary import STATISTICS, statistics
from macrosvar.estimates.units import described
from macrosvar.runtime.memory import held_bytes, in_units, require_room
from macrosvar.structure.origin import UNKNOWN, Origin

PROBS = (0.5, 0.68, 0.9, 0.95)
_ROWS = 3 + 2 * len(PROBS)
_PIECE_BYTES = 4e8


class SummaryOnly(Estimate):
    """An `Estimate` whose draws were too many to hold. It selects, summarises, plots and exports as usual.

    ``table`` has as first dimension the median, the ends of each of `PROBS`, the mean and the sd.
    """

    def __init__(self, table: xr.DataArray, count: int, advice: str) -> None:
        self._table, self._count, self._advice = table, count, advice

    @property
    def draws(self) -> xr.DataArray:
        raise TooLargeError(f"This estimate holds only its summary. {self._advice}")

    @property
    def unit(self) -> str | None:
        return described(self._table)

    def sel(self, **labels: Any) -> "SummaryOnly":
        return SummaryOnly(select(self._table, labels), self._count, self._advice)

    def _statistics(self, prob: float) -> xr.DataArray:
        if check_number("prob", prob, 0, 1) not in PROBS:
            raise TooLargeError(f"This estimate holds only the intervals for prob={listing(PROBS)}. {self._advice}")
        lower = 1 + 2 * PROBS.index(prob)
        return self._table[[0, lower, lower + 1, -2, -1]].assign_coords(statistic=STATISTICS)

    def _heading(self) -> str:
        sizes = "".join(f", {dimension}: {size}" for dimension, size in list(self._table.sizes.items())[1:])
        return f"Estimate of {self._table.name} (summary of {self._count} draws{sizes}){self._unit_note()}"

    def _numbers(self) -> int:
        return self._table.size


def tabulate(
    name: str,
    shape: Mapping[str, int],
    coords: Mapping[str, Any],
    dates: pd.Index | None,
    piece: Callable[[int, slice], Float[np.ndarray, "draw ..."]],
    *,
    divisible: bool = False,
    remedy: str,
    origin: Origin = UNKNOWN,
    attrs: Mapping[str, object] | None = None,
) -> Estimate:
    """The estimate whose draws at date number i are ``piece(i, slice(None))``, with the date as last dimension.

    ``shape`` starts with the draws. If ``divisible``, ``piece`` can give any slice of its last dimension.
    ``origin`` is ``systems.origin.drawn(source)``, and ``attrs`` come from `units.measured`.
    """
    sizes, count = list(shape.values()), 1 if dates is None else len(dates)
    one, width = 8 * math.prod(sizes), sizes[-1]
    what = (
        f"The {name} ({', '.join(f'{key}: {size:,}' for key, size in shape.items())}{f', date: {count}' * (count > 1)})"
    )
    dims = list(shape) if dates is None else [*shape, "date"]
    coords = dict(coords) if dates is None else {**coords, "date": dates.rename("date")}

    def labelled(values: np.ndarray, first: str) -> xr.DataArray:
        return xr.DataArray(
            values[0] if dates is None else np.moveaxis(values, 0, -1),
            coords,
            [first, *dims[1:]],
            name,
            dict(attrs or {}),
        )

    if one * count <= held_bytes() or (count == 1 and not divisible):
        require_room(one * count, what, remedy)
        if count == 1:
            return sourced(labelled(piece(0, slice(None))[None], "draw"), origin)
        values = np.empty((count, *sizes))
        for i in range(count):
            values[i] = piece(i, slice(None))
        return sourced(labelled(values, "draw"), origin)

    require_room(one / width if divisible else one, f"{what}, even a piece at a time,", remedy)
    require_room(one * count * _ROWS / sizes[0], f"{what}, even as a summary,", remedy)
    advice = f"Its draws would take {in_units(one * count)}. {remedy}"
    warn(f"Only the summary of the {name} is kept. {advice}")
    step = max(int(min(held_bytes(), _PIECE_BYTES) * width / one), 1) if divisible else width
    table = np.empty((count, _ROWS, *sizes[1:]))
    for i in range(count):
        for first in range(0, width, step):
            table[i, ..., first : first + step] = statistics(piece(i, slice(first, first + step)), *PROBS)
    return SummaryOnly(labelled(table, "statistic"), sizes[0], advice)
