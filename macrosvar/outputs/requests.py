"""What a user asks of an output, checked and turned into positions: dates, horizons, sums and groups."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from macrosvar.data.dates import Dates as SomeDates
from macrosvar.errors import SpecificationError, check_choice, check_count
from macrosvar.estimates.selection import PARTS, chosen_dates
from macrosvar.identification.restrictions import parse_horizons
from macrosvar.runtime.memory import usable_bytes
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.systems import Systems, When

Dates: TypeAlias = SomeDates | None  # the text may also be "all" or "average"
Grouping: TypeAlias = str | Mapping[str, Selection] | None

_HORIZON_BUCKETS, _SMALL_JOB = (24, 64), 20_000_000
_BYTES_A_FLOAT = 100  # of memory to spare, so that padding is never why a request is refused


def whens(structure: Structure, date: Dates) -> tuple[tuple[When, ...], bool]:
    """The dates to identify at, and whether results get a date dimension."""
    if not structure.form.drifts():
        if date is not None and not (isinstance(date, str) and date == "average"):
            raise SpecificationError("This model is the same at every date, so leave out date=.")
        return (-1,), False
    date = structure.default_date if date is None else date
    if isinstance(date, str) and date == "average":
        return ("average",), False
    several = date == "all" if isinstance(date, str) else isinstance(date, Iterable | slice)
    return tuple(sorted(set(chosen_dates(structure.dates, date)))), several


def kept_horizons(horizon: int, horizons: int | Iterable[int] | slice | None) -> Int[np.ndarray, " kept"]:
    if isinstance(horizons, slice) and horizons.stop is None:
        horizons = slice(horizons.start, horizon, horizons.step)
    return np.arange(check_count("horizon", horizon, 0) + 1) if horizons is None else np.array(parse_horizons(horizons))


def padded_horizons(kept: Int[np.ndarray, " kept"], floats: int) -> tuple[int, Int[np.ndarray, " padded"]]:
    """The last horizon to compute, and ``kept`` with its last entry repeated, so that many requests share a program.

    ``floats`` is how many numbers all draws take at one horizon. Larger jobs are not padded, since there the
    arithmetic outweighs the compiling.
    """
    last = next((end for end in _HORIZON_BUCKETS if end >= kept[-1]), int(kept[-1]))
    if not kept[-1] or floats * last > min(_SMALL_JOB, usable_bytes() / _BYTES_A_FLOAT):
        return int(kept[-1]), kept
    return last, np.pad(kept, (0, last + 1 - len(kept)), "edge")


def cumulated(variables: Labels, rows: list[int], cumulative: bool | Selection | None) -> Bool[np.ndarray, " response"]:
    """Which of the responses in ``rows`` are summed over horizons."""
    if cumulative is None or isinstance(cumulative, bool | np.bool_):  # as a selection, None would be all
        return np.full(len(rows), bool(cumulative))
    return np.isin(rows, variables.positions(cumulative))


def names_of(variables: Labels, rows: list[int], chosen: Bool[np.ndarray, " response"]) -> list[str]:
    """The names under which a result shows the ``chosen`` ones of ``rows``."""
    return [name for name, one in zip(variables.take(rows).names, chosen, strict=True) if one]


def memberships(
    labels: Labels, by: Grouping, rest: str, homes: Sequence[Label] | None = None
) -> tuple[Labels, Float[np.ndarray, "label group"]]:
    """Groups that hold each label once: itself (None), the ``"country"`` or ``"series"`` of its home, or as named."""
    if by is None:
        return labels, np.eye(len(labels))
    owners: list[Any]
    if isinstance(by, Mapping):
        owners = [None] * len(labels)
        for name, members in by.items():
            for i in labels.positions(members):
                if owners[i] is not None:
                    raise SpecificationError(f"{labels.names[i]!r} is in both {owners[i]!r} and {name!r}. Choose one.")
                owners[i] = name
        order = list(by)
    else:
        check_choice("grouping", by, PARTS)
        owners = [Labels([home]).part(by)[0] or None for home in homes or labels]
        if not (order := list(dict.fromkeys(filter(None, owners)))):
            raise SpecificationError(f"No {labels.what} here belongs to a country. Give by= a dict of groups.")
    matrix = np.array([[owner == name for name in [*order, None]] for owner in owners], float)
    return (Labels([*order, rest], "group"), matrix) if None in owners else (Labels(order, "group"), matrix[:, :-1])


def at_dates(systems: Systems, date: Dates) -> tuple[list[Systems], pd.Index | None]:
    """The systems at each date asked for, and the dates if results get a dimension for them."""
    chosen, by_date = whens(systems.structure, date)
    dates = systems.structure.dates[list(chosen)] if by_date else None
    return [systems.at(when) for when in chosen], dates
