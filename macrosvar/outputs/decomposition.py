"""The historical decomposition: the data as a sum over shocks, and the data without some of them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate, origin_of
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.selection import chosen_dates
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.kernels.system import LinearSystem
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.explosions import warn_if_swamped
from macrosvar.outputs.requests import Dates, Grouping, memberships
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History


def historical_decomposition(
    found: Directions, responses: Selection | None, shocks: Selection | None, dates: Dates, by: Grouping
) -> Estimate:
    """See `Shocks.historical_decomposition`."""
    systems, variables, columns = found.systems.at("history"), found.variables, found.columns(shocks)
    structure, rows = systems.structure, variables.positions(responses)
    _require_history(found, columns, "A historical decomposition")
    names, groups = _groups(found, columns, by)
    remainder = len(columns) < found.vectors.shape[2]
    others = [found.rest(columns)] * remainder + ["initial conditions", *structure.exogenous.columns]
    parts = Labels([*names, *(f"{name} (not a shock)" if name in names else name for name in others)], "shock")
    kept = np.array(chosen_dates(structure.dates, dates))

    def values(*_: object) -> Float[np.ndarray, "draw date response part"]:
        directions = found.taken(slice(None), columns).swapaxes(0, 1)
        floats = 2 * len(structure.dates) * len(variables) * len(parts) + directions[0].size
        shared = groups, remainder, kept, np.array(rows)
        return np.asarray(systems.map(contributions, found.source[0], (directions,), shared, floats=floats))

    shape = {"draw": found.source.shape[1], "date": len(kept), "response": len(rows), "shock": len(parts)}
    coords = {
        "date": structure.dates[kept].rename("date"),
        **variables.take(rows).coords("response"),
        **parts.coords("shock"),
    }
    remedy = "Group the shocks with by=, or choose some responses, shocks or dates."
    options: dict[str, Any] = {"remedy": remedy, "origin": found.origin(0), "attrs": measured(OWN_UNITS)}
    result = tabulate("historical decomposition", shape, coords, None, values, **options)
    return warn_if_swamped(result, found.systems, ["average" if structure.form.drifts() else -1], "date", kept.max())


def counterfactual(found: Directions, without: Selection, during: Dates, responses: Selection | None) -> Estimate:
    """See `Shocks.counterfactual`."""
    if without is None:
        raise SpecificationError('Name the shocks to switch off, as in without="policy".')
    systems, variables, columns = found.systems.at("history"), found.variables, found.columns(without)
    structure, rows = systems.structure, variables.positions(responses)
    _require_history(found, columns, "A counterfactual")
    off = np.isin(np.arange(len(structure.dates)), chosen_dates(structure.dates, during))

    def values(*_: object) -> Float[np.ndarray, "draw date response"]:
        directions = found.taken(slice(None), columns).swapaxes(0, 1)
        floats = 3 * len(off) * len(variables) + directions[0].size
        return np.asarray(systems.map(_without, found.source[0], (directions,), (off, np.array(rows)), floats=floats))

    shape = {"draw": found.source.shape[1], "date": len(off), "response": len(rows)}
    coords = {"date": structure.dates.rename("date"), **variables.take(rows).coords("response")}
    name, remedy = f"data without {', '.join(found.shocks.take(columns).names)}", "Choose some responses."
    result = tabulate(
        name, shape, coords, None, values, remedy=remedy, origin=found.origin(0), attrs=measured(OWN_UNITS)
    )
    observed = xr.DataArray(structure.observations.to_numpy(float)[structure.lags :, rows], coords, list(shape)[1:])
    result = Estimate(result.draws, _observed=observed, _origin=origin_of(result))
    return warn_if_swamped(result, found.systems, ["average" if structure.form.drifts() else -1], "date", len(off))


def _without(
    history: History,
    directions: Float[Array, "#date innovation shock"],
    off: Bool[Array, " date"],
    responses: Int[Array, " response"],
) -> Float[Array, "date response"]:
    innovations, order = history.innovations(), history.order

    def added(system: LinearSystem, date: Int[Array, ""]) -> Float[Array, " variable"]:
        own = directions[jnp.minimum(date, len(directions) - 1)]
        return off[date] * (system.factor @ (own @ (innovations[date] @ own)))

    past = jnp.zeros(order * history.observations.shape[1])
    return (history.observations[order:] - trace(history.systems, added, past, jnp.arange(len(off))))[:, responses]


def _require_history(found: Directions, columns: list[int], what: str) -> None:
    found.require_orthogonal(columns, what)
    if not found.spans_sample:
        raise SpecificationError(
            f"{what} needs one draw's shocks at every date, and these were identified at some dates "
            'only, or on other draws at each. Use identify(date="average"), or a recursive scheme with date="all".'
        )
    found.warn_of_one_rotation(columns, what)


def _groups(found: Directions, columns: list[int], by: Grouping) -> tuple[Labels, Float[np.ndarray, "shock group"]]:
    """A shock with a plain name belongs to the country and the series of its own variable."""
    labels = found.shocks.take(columns)
    if by is None or isinstance(by, Mapping):
        return memberships(labels, by, "other shocks")
    owns = [found.own[label] for label in labels]
    homes: list[Label] = [
        own if isinstance(label, str) and isinstance(own, tuple) else label
        for label, own in zip(labels, owns, strict=True)
    ]
    return memberships(labels, by, "other shocks", homes)


def contributions(
    history: History,
    directions: Float[Array, "#date innovation shock"],
    groups: Float[Array, "shock group"],
    remainder: bool,
    dates: Int[Array, " kept"],
    responses: Int[Array, " response"],
) -> Float[Array, "kept response part"]:
    """The data, split among the groups of shocks, the other innovations, the first lags and each exogenous term."""
    innovations, start = history.innovations(), history.observations[: history.order][::-1].ravel()

    def added(system: LinearSystem, date: Int[Array, ""]) -> Float[Array, "variable part"]:
        own = directions[jnp.minimum(date, len(directions) - 1)]
        parts = (own * (innovations[date] @ own)) @ groups
        if remainder:
            parts = jnp.column_stack([parts, innovations[date] - parts.sum(axis=1)])
        terms = system.exogenous * history.exogenous[date]
        return jnp.column_stack([system.factor @ parts, jnp.zeros(len(terms)), terms])

    before = groups.shape[1] + remainder
    past = jnp.pad(start[:, None], ((0, 0), (before, history.exogenous.shape[1])))
    return trace(history.systems, added, past, jnp.arange(len(innovations)))[dates[:, None], responses]
