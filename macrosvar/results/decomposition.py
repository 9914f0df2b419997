"""Labelling a historical decomposition."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from macrosvar.analysis.decomposition import contributions
from macrosvar.errors import SpecificationError
from macrosvar.results.directions import Directions
from macrosvar.results.estimate import Estimate
from macrosvar.results.reduction import tabulate
from macrosvar.results.selection import chosen_dates, memberships
from macrosvar.structure.labels import Label, Labels, Selection


def historical_decomposition(
    found: Directions, responses: Selection | None, shocks: Selection | None, dates: Any, by: Any
) -> Estimate:
    """See `Shocks.historical_decomposition`."""
    systems, variables, columns = found.fit._systems.at("history"), found._variables, found._columns(shocks)
    structure, rows = systems.structure, variables.positions(responses)
    found._require_orthogonal(columns, "A historical decomposition")
    if not found._spans_sample:
        raise SpecificationError(
            "A historical decomposition needs one draw's shocks at every date, and these were identified at some dates "
            'only, or on other draws at each. Use identify(date="average"), or a recursive scheme with date="all".'
        )
    names, groups = _groups(found, columns, by)
    remainder = len(columns) < found._directions.shape[2]
    others = [found._rest(columns)] * remainder + ["initial conditions", *structure.exogenous.columns]
    parts = Labels([*names, *(f"{name} (not a shock)" if name in names else name for name in others)], "shock")
    kept = np.array(chosen_dates(structure.dates, dates))

    def values(*_: Any) -> Float[np.ndarray, "draw date response part"]:
        directions = found._taken(slice(None), columns).swapaxes(0, 1)
        floats = 2 * len(structure.dates) * len(variables) * len(parts) + directions[0].size
        shared = groups, remainder, kept, np.array(rows)
        return np.asarray(systems.map(contributions, found._source[0], (directions,), shared, floats=floats))

    shape = {"draw": found._source.shape[1], "date": len(kept), "response": len(rows), "shock": len(parts)}
    coords = {
        "date": structure.dates[kept].rename("date"),
        **variables.take(rows).coords("response"),
        **parts.coords("shock"),
    }
    remedy = "Group the shocks with by=, or choose some responses, shocks or dates."
    return tabulate("historical decomposition", shape, coords, None, values, remedy=remedy)


def _groups(found: Directions, columns: list[int], by: Any) -> tuple[Labels, Float[np.ndarray, "shock group"]]:
    """A shock with a plain name belongs to the country and the series of its own variable."""
    labels = found._shocks.take(columns)
    if by is None or isinstance(by, Mapping):
        return memberships(labels, by, "other shocks")
    owns = [found._own[label] for label in labels]
    homes: list[Label] = [
        own if isinstance(label, str) and isinstance(own, tuple) else label
        for label, own in zip(labels, owns, strict=True)
    ]
    return memberships(labels, by, "other shocks", homes)
