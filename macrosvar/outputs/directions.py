"""What identified shocks hold, and the look-ups that their outputs share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from macrosvar.errors import SpecificationError, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.selection import chosen_dates
from macrosvar.identification.scheme import Own
from macrosvar.outputs.requests import Dates
from macrosvar.structure.labels import Label, Labels, Selection, as_label, display
from macrosvar.structure.laws import HeteroskedasticForm
from macrosvar.structure.origin import Origin
from macrosvar.structure.solved import solved
from macrosvar.structure.systems import Systems, When

Piece = Callable[[int, slice], np.ndarray]

NO_IMPACT = 1e-9  # an impact this small beside the sd of the variable's error is a restricted zero
AS_SAMPLED = "as sampled"


@dataclass(frozen=True, eq=False, repr=False)
class Directions:
    """`Identified` at each of some dates, with the systems that they belong to."""

    systems: Systems
    own: Mapping[Label, Own]  # each shock, with its own variable
    whens: tuple[When, ...]
    by_date: bool  # whether results have a date dimension
    source: Int[np.ndarray, "date draw"]
    vectors: Float[np.ndarray, "date draw innovation shock"]
    orthogonal: bool
    reports: tuple[Mapping[str, Any], ...]
    scheme: str
    signs: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    rivals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    flipped: tuple[str, ...] = ()  # the shocks that point against their scheme's direction

    @property
    def variables(self) -> Labels:
        return self.systems.structure.variables

    @property
    def shocks(self) -> Labels:
        return Labels(self.own, "shock")

    @property
    def dates(self) -> pd.Index:
        return self.systems.structure.dates[list(self.whens)]

    def renamed(self, mapping: Mapping[Label, Label]) -> "Directions":
        """See `Shocks.rename`."""
        if not isinstance(mapping, Mapping):
            raise SpecificationError(f'rename takes a dict, as in {{"rate": "policy"}}, not {mapping!r}.')
        labels = list(self.own)
        for old, new in mapping.items():
            if not new or not (isinstance(new, str) or (isinstance(new, tuple) and len(new) == 2)):
                raise SpecificationError(f"A shock's name is text or a (country, name) pair, not {new!r}.")
            labels[self.shocks.position(old)] = as_label(new)
        names = dict(zip(self.shocks.names, Labels(labels, "shock").names, strict=True))
        return replace(
            self,
            own=dict(zip(labels, self.own.values(), strict=True)),
            signs={names[name]: signs for name, signs in self.signs.items()},
            rivals={names[name]: rivals for name, rivals in self.rivals.items()},
            flipped=tuple(names[name] for name in self.flipped),
        )

    def reversed(self, shocks: Selection | None) -> "Directions":
        """See `Shocks.flip`."""
        turned, names = np.isin(np.arange(len(self.own)), self.columns(shocks)), self.shocks.names
        factors = {name: -1 if turn else 1 for name, turn in zip(names, turned, strict=True)}
        return replace(
            self,
            vectors=self.vectors * np.where(turned, -1.0, 1.0),
            signs={name: {v: factors[name] * sign for v, sign in own.items()} for name, own in self.signs.items()},
            flipped=tuple(name for name, turn in zip(names, turned, strict=True) if turn != (name in self.flipped)),
        )

    def origin(self, dates: int | list[int]) -> Origin:
        """That of a result at one or several of the dates of identification."""
        return self.systems.origin.drawn(self.source[dates].T)

    def columns(self, shocks: Selection | None) -> list[int]:
        return self.shocks.positions(shocks)

    def own_position(self, column: int, remedy: str) -> int:
        shock, variable = list(self.own.items())[column]
        if variable is None or isinstance(variable, Mapping):
            raise SpecificationError(f"Shock {shock!r} has no variable of its own, so name one with {remedy}.")
        if rivals := self.rivals.get(display(shock)):
            warn(
                f"Shock {shock!r} is measured on {display(variable)!r}, though its signs suit {listing(rivals)} as "
                f"well. Name the variable with {remedy}."
            )
        return self.variables.position(variable)

    def chosen_dates(self, dates: Dates) -> list[int]:
        if dates is None or (isinstance(dates, str) and dates == "all"):
            return list(range(len(self.whens)))
        if not self.by_date:
            raise SpecificationError('dates= needs shocks identified at several dates, as with identify(date="all").')
        return chosen_dates(self.dates, dates)

    @property
    def spans_sample(self) -> bool:
        """Whether each draw has directions for every date, on one reduced-form draw. A lone rotation serves all."""
        whole = not self.by_date or len(self.whens) == len(self.systems.structure.dates)
        return whole and bool((self.source == self.source[0]).all())

    def rest(self, columns: list[int]) -> str:
        """The name of all that these shocks leave over."""
        name = "unidentified" if len(columns) == len(self.own) else "other"
        return "remainder" if name in self.shocks else name

    def require_orthogonal(self, columns: list[int], what: str) -> None:
        if not self.orthogonal and len(columns) > 1:
            raise SpecificationError(
                f"{what} needs uncorrelated shocks, and generalised shocks are correlated. Choose one of them with "
                "shocks=, or use another scheme."
            )

    def mixes_columns(self, date: int, columns: list[int]) -> bool:
        """Whether, in some draw, one of these shocks is more than one column of the factor."""
        return bool((np.abs(self.taken(date, columns)).max(axis=1) < 1 - 1e-9).any())

    def warn_of_one_rotation(self, columns: list[int], what: str) -> None:
        """For an output over the whole sample. A shock that is one column of the factor holds at every date."""
        lone = isinstance(self.systems.structure.form, HeteroskedasticForm) and not self.by_date
        if lone and self.mixes_columns(0, columns):
            warn(
                f"{what} keeps one rotation while the variances change, so the scheme's restrictions hold only at the "
                'date of identification. A recursive scheme with date="all" meets them at every date.'
            )

    def taken(self, date: int | slice, columns: list[int]) -> Float[np.ndarray, "*date draw innovation shock"]:
        """Some shocks' directions; no copy is made of a run of neighbours."""
        run = columns == list(range(columns[0], columns[-1] + 1))
        return self.vectors[date][..., slice(columns[0], columns[-1] + 1) if run else columns]

    def map(
        self,
        function: Callable[..., Any],
        date: int,
        columns: list[int],
        shared: Sequence[Any],
        floats: int,
        solve: bool = False,
    ) -> Any:
        """``function(system, directions, *shared)`` for every draw, at one of the dates of identification.

        With ``solve`` it may get any system that has the same responses to its innovations.
        """
        systems, source = self.systems.at(self.whens[date]), self.source[date]
        if solve and not self.by_date:
            systems, source = solved(self.systems, systems.when, source)
        return systems.map(function, source, (self.taken(date, columns),), shared, floats=int(floats))

    def paths(
        self,
        name: str,
        dates: list[int],
        kept: np.ndarray,
        rows: list[int],
        shocks: Labels,
        piece: Piece,
        divisible: bool,
        attrs: Mapping[str, Any],
    ) -> Estimate:
        coords = {"horizon": kept, **self.variables.take(rows).coords("response"), **shocks.coords("shock")}
        shape = {"horizon": len(kept), "response": len(rows), "shock": len(shocks)}
        return self.estimate(name, dates, shape, coords, piece, attrs, divisible)

    def estimate(
        self,
        name: str,
        dates: list[int],
        shape: dict[str, int],
        coords: Mapping[str, Any],
        piece: Piece,
        attrs: Mapping[str, Any],
        divisible: bool = False,
    ) -> Estimate:
        """``dates`` are positions among the dates of identification."""
        return tabulate(
            name,
            {"draw": self.source.shape[1], **shape},
            coords,
            self.dates[dates] if self.by_date else None,
            lambda i, part: piece(dates[i], part),
            divisible=divisible,
            origin=self.origin(dates),
            attrs=attrs,
            remedy="Ask for less with responses=, shocks=, horizons= or dates=, or identify fewer draws.",
        )
