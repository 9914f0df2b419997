"""What identified shocks hold, and the look-ups that their outputs share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from macrosvar.analysis.responses import impulse_responses, variance_shares
from macrosvar.errors import SpecificationError, check_number, listing
from macrosvar.identification.scheme import Own
from macrosvar.results.selection import chosen_dates
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.solved import solved
from macrosvar.structure.systems import When

if TYPE_CHECKING:
    from macrosvar.results.fit import Fit

AS_SAMPLED = "as sampled"


@dataclass(frozen=True, eq=False, repr=False)
class Directions:
    """`Identified` at each of some dates, with the fit."""

    fit: "Fit"
    _own: Mapping[Label, Own]  # each shock, with its own variable
    _whens: tuple[When, ...]
    _by_date: bool  # whether results have a date dimension
    _source: Int[np.ndarray, "date draw"]
    _directions: Float[np.ndarray, "date draw innovation shock"]
    _orthogonal: bool
    _reports: tuple[Mapping[str, Any], ...]
    _scheme: str

    @property
    def _variables(self) -> Labels:
        return self.fit._systems.structure.variables

    @property
    def _shocks(self) -> Labels:
        return Labels(self._own, "shock")

    @property
    def _dates(self) -> pd.Index:
        return self.fit._systems.structure.dates[list(self._whens)]

    def _columns(self, shocks: Selection | None) -> list[int]:
        return self._shocks.positions(shocks)

    def _own_position(self, column: int, remedy: str) -> int:
        shock, variable = list(self._own.items())[column]
        if variable is None or isinstance(variable, Mapping):
            raise SpecificationError(f"Shock {shock!r} has no variable of its own, so name one with {remedy}.")
        return self._variables.position(variable)

    def _anchors(
        self, size: Any, columns: list[int]
    ) -> tuple[Float[np.ndarray, "shock variable"] | None, float | None]:
        """The weights of the variables on which each shock's size is set, and that size."""
        variables, owns = self._variables, list(self._own.values())
        anchors = np.zeros((len(columns), len(variables)))
        if size is None:
            return anchors, None
        if isinstance(size, str) and size == "unit":
            if self._scheme != AS_SAMPLED:
                raise SpecificationError('size="unit" is for the shocks of identify() with no scheme. Give a number.')
            return None, 1.0
        if not isinstance(size, Mapping):
            for row, j in zip(anchors, columns, strict=True):
                if isinstance(own := owns[j], Mapping):
                    row[[variables.position(name) for name in own]] = list(own.values())
                else:
                    row[self._own_position(j, "size={variable: impact}")] = 1
            return anchors, check_number("size", size)
        if len(size) != 1:
            raise SpecificationError(f"size names one variable and its impact, not {listing(size) or 'none'}.")
        ((variable, amount),) = size.items()
        anchors[:, variables.position(variable)] = 1
        return anchors, check_number("size", amount)

    def _chosen_dates(self, dates: Any) -> list[int]:
        if dates is None or (isinstance(dates, str) and dates == "all"):
            return list(range(len(self._whens)))
        if not self._by_date:
            raise SpecificationError('dates= needs shocks identified at several dates, as with identify(date="all").')
        return chosen_dates(self._dates, dates)

    @property
    def _spans_sample(self) -> bool:
        """Whether each draw has directions for every date, on one reduced-form draw. A lone rotation serves all."""
        whole = not self._by_date or len(self._whens) == len(self.fit._systems.structure.dates)
        return whole and bool((self._source == self._source[0]).all())

    def _rest(self, columns: list[int]) -> str:
        """The name of all that these shocks leave over."""
        name = "unidentified" if len(columns) == len(self._own) else "other"
        return "remainder" if name in self._shocks else name

    def _require_orthogonal(self, columns: list[int], what: str) -> None:
        if not self._orthogonal and len(columns) > 1:
            raise SpecificationError(
                f"{what} needs uncorrelated shocks, and generalised shocks are correlated. Choose one of them with "
                "shocks=, or use another scheme."
            )

    def _taken(self, date: int | slice, columns: list[int]) -> Float[np.ndarray, "*date draw innovation shock"]:
        """Some shocks' directions; no copy is made of a run of neighbours."""
        run = columns == list(range(columns[0], columns[-1] + 1))
        return self._directions[date][..., slice(columns[0], columns[-1] + 1) if run else columns]

    def _map(
        self, function: Callable[..., Any], date: int, columns: list[int], shared: Sequence[Any], floats: int
    ) -> Any:
        """``function(system, directions, *shared)`` for every draw, at one of the dates of identification."""
        systems, source = self.fit._systems.at(self._whens[date]), self._source[date]
        if function in (impulse_responses, variance_shares) and not self._by_date:
            systems, source = solved(self.fit._systems, systems.when, source)
        return systems.map(function, source, (self._taken(date, columns),), shared, floats=int(floats))
