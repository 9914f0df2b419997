"""Responses to shocks and to exogenous series."""

from collections.abc import Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SpecificationError, check_number, listing
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.reduction import tabulate
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.directions import AS_SAMPLED, NO_IMPACT, Directions
from macrosvar.outputs.requests import at_dates, cumulated, kept_horizons
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.systems import Systems

Size = float | Mapping[Label, float] | Literal["unit"] | None


def irf(
    found: Directions,
    kept: Int[np.ndarray, " kept"],
    responses: Selection | None,
    shocks: Selection | None,
    dates: Any,
    size: Size,
    cumulative: bool | Selection,
) -> Estimate:
    """See `Shocks.irf`."""
    variables, columns = found.variables, found.columns(shocks)
    rows = variables.positions(responses)
    shared = int(kept[-1]), kept, np.array(rows), cumulated(variables, rows, cumulative)
    anchors, amount = _anchors(found, size, columns)

    def piece(date: int, part: slice) -> np.ndarray:
        own, weights = columns[part], None if anchors is None else anchors[part]
        floats = 3 * (kept[-1] + 1) * len(variables) * len(own)
        paths, impact, error_sd = found.map(impulse_responses, date, own, (*shared, weights), floats, True)
        if amount is None:
            return np.asarray(paths)
        for j, moved in enumerate((np.abs(impact) > NO_IMPACT * error_sd).any(axis=0)):
            if not moved and weights is not None:
                anchor = listing(variables.take(np.flatnonzero(weights[j])).names)
                raise SpecificationError(
                    f"Shock {found.shocks.names[own[j]]!r} has no impact on {anchor}, so that cannot set its size. "
                    "Name another variable in size=, or other shocks in shocks=."
                )
        return np.asarray(np.multiply(paths, (amount / impact)[:, None, None], out=paths))

    return found.paths("impulse response", dates, kept, rows, found.shocks.take(columns), piece, divisible=True)


def _anchors(
    found: Directions, size: Size, columns: list[int]
) -> tuple[Float[np.ndarray, "shock variable"] | None, float | None]:
    """The weights of the variables on which each shock's size is set, and that size."""
    variables, owns = found.variables, list(found.own.values())
    anchors = np.zeros((len(columns), len(variables)))
    if size is None:
        return anchors, None
    if isinstance(size, str) and size == "unit":
        if found.scheme != AS_SAMPLED:
            raise SpecificationError('size="unit" is for the shocks of identify() with no scheme. Give a number.')
        return None, 1.0
    if not isinstance(size, Mapping):
        for row, j in zip(anchors, columns, strict=True):
            if isinstance(own := owns[j], Mapping):
                row[[variables.position(name) for name in own]] = list(own.values())
            else:
                row[found.own_position(j, "size={variable: impact}")] = 1
        return anchors, check_number("size", size)
    if len(size) != 1:
        raise SpecificationError(f"size names one variable and its impact, not {listing(size) or 'none'}.")
    ((variable, amount),) = size.items()
    anchors[:, variables.position(variable)] = 1
    return anchors, check_number("size", amount)


def impulse_responses(
    system: LinearSystem,
    directions: Float[Array, "innovation shock"],
    horizon: int,
    horizons: Int[Array, " kept"],
    responses: Int[Array, " response"],
    cumulated: Bool[Array, " response"],
    anchors: Float[Array, "shock variable"] | None,
) -> tuple[Float[Array, "kept response shock"], Float[Array, " shock"], Float[Array, " shock"]]:
    """Responses to one sd; each shock's impact on its ``anchors``; and the sd of their error.

    With no anchors the directions are columns of the factor, and the impact is what each adds to its own
    equation, or one for a latent shock.
    """
    paths = propagate(system, system.factor @ directions, horizon)
    chosen = paths[:, responses]
    chosen = jnp.where(cumulated[:, None], jnp.cumsum(chosen, axis=0), chosen)
    if anchors is None:
        n, k = system.factor.shape
        impact = jnp.concatenate([jnp.diagonal(system.factor), jnp.ones(k - n)]) @ directions
        return chosen[horizons], impact, jnp.zeros_like(impact)
    return chosen[horizons], (anchors * paths[0].T).sum(axis=1), jnp.linalg.norm(anchors @ system.factor, axis=1)


def exogenous_responses(
    posterior: Systems,
    source: Int[np.ndarray, " draw"],
    horizon: int,
    shocks: Selection | None,
    responses: Selection | None,
    permanent: bool,
    cumulative: bool | Selection,
    date: Any,
) -> Estimate:
    """See `Fit.exogenous_responses`."""
    structure = posterior.structure
    variables, terms = structure.variables, Labels(structure.exogenous.columns, "exogenous series")
    series = [name for name in terms if name not in ("constant", "trend")]
    if shocks is None and not series:
        raise SpecificationError("This model has no exogenous series to respond to. Give it some with exogenous=.")
    columns, rows = terms.positions(series if shocks is None else shocks), variables.positions(responses)
    kept, summed = kept_horizons(horizon, None), cumulated(variables, rows, cumulative)
    shared = np.array(columns), bool(permanent), int(horizon), np.array(rows), summed
    systems, dates = at_dates(posterior, date)
    floats = 3 * len(kept) * len(variables) * len(columns)
    return tabulate(
        f"response to a {'permanent' if permanent else 'one-off'} rise",
        {"draw": len(source), "horizon": len(kept), "response": len(rows), "shock": len(columns)},
        {"horizon": kept, **variables.take(rows).coords("response"), **terms.take(columns).coords("shock")},
        dates,
        lambda i, _: systems[i].map(_exogenous_responses, source, (), shared, floats=floats),
        remedy="Choose some responses, shocks or dates, or ask for fewer draws.",
        origin=posterior.origin.drawn(source),
    )


def _exogenous_responses(
    system: LinearSystem,
    terms: Int[Array, " term"],
    permanent: bool,
    horizon: int,
    responses: Int[Array, " response"],
    cumulated: Bool[Array, " response"],
) -> Float[Array, "horizon response term"]:
    """Responses to a rise of one in exogenous terms, at one date or from that date on."""
    paths = propagate(system, system.exogenous[:, terms], horizon)[:, responses]
    paths = jnp.cumsum(paths, axis=0) if permanent else paths
    return jnp.where(cumulated[:, None], jnp.cumsum(paths, axis=0), paths)
