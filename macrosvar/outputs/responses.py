"""Responses to shocks and to exogenous series."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SpecificationError, quietly
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.directions import NO_IMPACT, Directions
from macrosvar.outputs.explosions import warn_if_swamped
from macrosvar.outputs.requests import Dates, at_dates, cumulated, kept_horizons, names_of, padded_horizons
from macrosvar.outputs.scaling import Scale, Scaling, Size
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.systems import Systems


def irf(
    found: Directions,
    kept: Int[np.ndarray, " kept"],
    responses: Selection | None,
    shocks: Selection | None,
    dates: Dates,
    size: Size,
    cumulative: bool | Selection,
    scale: Scale = "draw",
) -> Estimate:
    """See `Shocks.irf`."""
    variables, columns, chosen = found.variables, found.columns(shocks), found.chosen_dates(dates)
    rows, scaling = variables.positions(responses), Scaling(found, columns, size, scale)
    summed = cumulated(variables, rows, cumulative)
    last, padded = padded_horizons(kept, found.source[chosen].size * len(variables) * len(columns))
    shared = last, padded, np.array(rows), summed

    def piece(date: int, part: slice) -> np.ndarray:
        own, weights = columns[part], None if scaling.anchors is None else scaling.anchors[part]
        floats = 3 * (last + 1) * len(variables) * len(own)
        paths, impacts, error_sds = found.map(impulse_responses, date, own, (*shared, weights), floats, True)
        paths, factors = np.ascontiguousarray(paths[:, : len(kept)]), scaling.factors(part, impacts, error_sds)
        return np.asarray(paths if factors is None else np.multiply(paths, factors[:, None, None], out=paths))

    attrs = measured(f"{OWN_UNITS}, for {scaling.words}", names_of(variables, rows, summed))
    result = found.paths("impulse response", chosen, kept, rows, found.shocks.take(columns), piece, True, attrs)
    scaling.report()
    return warn_if_swamped(result, found.systems, [found.whens[i] for i in chosen], "horizon", int(kept[-1]))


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


def median_target(
    found: Directions,
    kept: Int[np.ndarray, " kept"],
    responses: Selection | None,
    shocks: Selection | None,
    cumulative: bool | Selection,
) -> Directions:
    """See `Shocks.median_target`."""
    distances = np.zeros(found.source.shape)
    for i in range(len(found.whens)):
        with quietly():
            paths = irf(found, kept, responses, shocks, found.dates[i] if found.by_date else None, None, cumulative)
        values = paths.draws.to_numpy().reshape(*paths.draws.shape[:3], -1)
        sds = values.std(axis=0)
        varies = sds > NO_IMPACT * np.abs(np.median(values, axis=0)).max(axis=(0, 2), keepdims=True)
        distances[i] = (((values - np.median(values, axis=0))[:, varies] / sds[varies]) ** 2).sum(axis=1)
    if (found.source == found.source[0]).all():
        distances[:] = distances.sum(axis=0)
    chosen = np.arange(len(distances))[:, None], distances.argmin(axis=1)[:, None]
    reports = tuple(
        {**report, "effective_sample_size": 1, "distinct_draws": 1, "median_target": int(draw)}
        for report, draw in zip(found.reports, chosen[1][:, 0], strict=True)
    )
    return replace(found, source=found.source[chosen], vectors=found.vectors[chosen], reports=reports)


def exogenous_responses(
    posterior: Systems,
    source: Int[np.ndarray, " draw"],
    horizon: int,
    shocks: Selection | None,
    responses: Selection | None,
    permanent: bool,
    cumulative: bool | Selection,
    date: Dates,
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
    result = tabulate(
        f"response to a {'permanent' if permanent else 'one-off'} rise",
        {"draw": len(source), "horizon": len(kept), "response": len(rows), "shock": len(columns)},
        {"horizon": kept, **variables.take(rows).coords("response"), **terms.take(columns).coords("shock")},
        dates,
        lambda i, _: systems[i].map(_exogenous_responses, source, (), shared, floats=floats),
        remedy="Choose some responses, shocks or dates, or ask for fewer draws.",
        origin=posterior.origin.drawn(source),
        attrs=measured(f"{OWN_UNITS}, for a rise of one unit", names_of(variables, rows, summed)),
    )
    return warn_if_swamped(result, posterior, [own.when for own in systems], "horizon", int(kept[-1]))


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
