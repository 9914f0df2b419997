"""Forecasts, with or without conditions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from macrosvar.data.calendars import following
from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.outputs.conditions import Paths, Softness, Targets, future_terms, targets_of
from macrosvar.outputs.directions import Directions
from macrosvar.runtime.memory import require_room
from macrosvar.structure.form import Structure, Values
from macrosvar.structure.labels import Selection
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History, Systems

_IMMOVABLE = 1e-8

Innovations = Float[Array, "horizon innovation"]
Outcome = Callable[[Innovations], Float[Array, "horizon variable"]]


def future_values(
    history: History, key: PRNGKeyArray, exogenous: Float[Array, "horizon term"]
) -> tuple[Outcome, tuple[int, int]]:
    """The map from future innovations to future values, along one drawn path of whatever drifts; and their shape."""
    form, last, horizon = history.form, history.at(-1), len(exogenous)
    systems: Any = history.system(-1)
    shape = horizon, systems.factor.shape[1]
    if dated := form.reads().dated:

        def advance(now: Values, key: PRNGKeyArray) -> tuple[Values, Values]:
            later = {**now, **form.advance(key, {**last, **now}, history.constants)}
            return later, later

        start: Values = {name: last[name] for name in dated}
        paths = lax.scan(advance, start, jax.random.split(key, horizon))[1]

        def systems(step: Int[Array, ""]) -> LinearSystem:
            return form.system(
                {**last, **{name: paths[name][step] for name in dated}}, history.constants, jnp.array(-1)
            )

    def outcome(innovations: Innovations) -> Float[Array, "horizon variable"]:
        def added(system: LinearSystem, step: Int[Array, ""]) -> Float[Array, " variable"]:
            return system.exogenous @ exogenous[step] + system.factor @ innovations[step]

        return trace(systems, added, history.observations[::-1][: history.order].ravel(), jnp.arange(horizon))

    return outcome, shape


def _path(
    history: History,
    seed: UInt32[Array, "2"],
    directions: Float[Array, "innovation shock"] | None,
    exogenous: Float[Array, "horizon term"],
    targets: Targets | None,
    responses: Int[Array, " response"],
) -> tuple[Float[Array, "horizon response"], Float[Array, " target"]]:
    """One predictive path, and for each target the share of its sd that the shocks can still move, given the earlier.

    The innovations are drawn freely, and then changed by the least amount, within ``directions``, that meets the
    targets. That is a draw from their conditional distribution (Waggoner and Zha 1999), in which all other
    shocks keep their unconditional one (Antolín-Díaz, Petrella and Rubio-Ramírez 2021).
    """
    keys = jax.random.split(typed(seed), 4)
    outcome, shape = future_values(history, keys[0], exogenous)
    innovations = random.normal(keys[1], shape)
    if targets is None:
        return outcome(innovations)[:, responses], jnp.zeros(0)

    free, transpose = jax.vjp(lambda drawn: outcome(drawn)[targets.step, targets.variable], innovations)
    (effects,) = jax.vmap(transpose)(jnp.eye(len(free)))
    sds = jnp.sqrt((effects**2).sum(axis=(1, 2)))
    driving = jnp.eye(shape[1]) if directions is None else directions
    root, basis = orthogonalize((effects @ driving).reshape(len(free), -1) / sds[:, None])
    now = root @ (basis.T @ (innovations @ driving).ravel())  # the driving shocks' part in the targets
    shift = targets.sd * random.normal(keys[2], free.shape) - free
    lower, upper = (now + (end + shift) / sds for end in (targets.lower, targets.upper))
    wanted = _truncated(keys[3], root, lower, upper, jnp.clip(now, lower, upper), targets.sweeps)
    change = (basis @ solve_triangular(root, wanted - now, lower=True)).reshape(shape[0], -1) @ driving.T
    return outcome(innovations + change)[:, responses], jnp.abs(jnp.diagonal(root))


def _truncated(
    key: PRNGKeyArray, root: Float[Array, "m m"], lower: Array, upper: Array, start: Float[Array, " m"], sweeps: int
) -> Float[Array, " m"]:
    """Gibbs sweeps on N(0, root root') within a box."""
    if not sweeps:
        return start
    precision = cho_solve((root, True), jnp.eye(len(root)))

    def update(values: Array, task: tuple[Array, Array]) -> tuple[Array, None]:
        i, uniform = task
        sd = lax.rsqrt(precision[i, i])
        mean = values[i] - precision[i] @ values * sd**2
        side = jnp.where(lower[i] > mean, -1, 1)  # work in the lower tail, where probabilities keep their digits
        ends = ndtr(side * (jnp.stack([lower[i], upper[i]]) - mean) / sd)
        drawn = mean + side * sd * ndtri(ends[0] + uniform * (ends[1] - ends[0]))
        return values.at[i].set(jnp.clip(jnp.where(jnp.isfinite(drawn), drawn, mean), lower[i], upper[i])), None

    order = jnp.tile(jnp.arange(len(start)), sweeps)
    return lax.scan(update, start, (order, random.uniform(key, order.shape)))[0]


def forecast(
    systems: Systems,
    source: Int[np.ndarray, " draw"],
    directions: Float[np.ndarray, "draw innovation shock"] | None,
    horizon: int,
    responses: Selection | None,
    conditions: Paths | None,
    sd: Softness,
    exogenous: Paths | None,
    seed: int,
) -> Estimate:
    """See `Fit.forecast`. With ``directions``, only those shocks move to meet the conditions."""
    structure = systems.structure
    variables, dates = structure.variables, future_dates(structure, horizon)
    rows, terms = variables.positions(responses), future_terms(structure, dates, exogenous)
    targets = targets_of(variables, dates, conditions, sd)
    count = 0 if targets is None else np.size(targets.step)
    if directions is not None and count > horizon * directions.shape[2]:
        raise SpecificationError(
            f"{directions.shape[2]} shocks over {horizon} dates cannot meet {count} conditions. Add shocks."
        )
    require_room(8 * len(source) * horizon * len(rows), "The forecast", "Ask for fewer responses or draws.")
    each, shared = (draw_seeds(seed, len(source)), directions), (terms, targets, np.array(rows))
    floats = future_floats(systems, horizon, count)
    values, movable = systems.at("history").map(_path, source, each, shared, floats=floats)
    if targets is not None and (stuck := np.flatnonzero(~(movable > _IMMOVABLE).all(axis=0))).size:
        step, variable = np.asarray(targets.step)[stuck[0]], np.asarray(targets.variable)[stuck[0]]
        raise SpecificationError(
            f"The shocks cannot move {variables.names[variable]!r} in {dates[step]}, given the conditions before it. "
            "Remove that condition, or let more shocks drive the forecast."
        )
    labels = variables.take(rows).coords("response")
    name = "forecast" if targets is None else "conditional forecast"
    recent = structure.observations.iloc[-max(3 * horizon, 12) :, rows]
    observed = xr.DataArray(
        recent.to_numpy(float), {"date": recent.index.rename("date"), **labels}, ("date", "response")
    )
    draws = xr.DataArray(values, {"date": dates, **labels}, ("draw", "date", "response"), name)
    return Estimate(draws, _observed=observed, _origin=systems.origin.drawn(source))


def draw_seeds(seed: int, count: int) -> UInt32[np.ndarray, "draw 2"]:
    return np.random.default_rng(check_count("seed", seed, 0)).integers(2**32, size=(count, 2), dtype=np.uint32)


def future_floats(systems: Systems, horizon: int, derivatives: int) -> int:
    """The numbers that one draw's forecast holds, with this many of its values differentiated."""
    structure = systems.structure
    n, order = len(structure.variables), structure.lags
    return horizon * n * ((order + 3) * n * structure.form.drifts() + (order + 4) * (derivatives + 1))


def future_dates(structure: Structure, horizon: int) -> pd.Index:
    return following(structure.dates, check_count("horizon", horizon))


def scenario(
    found: Directions,
    horizon: int,
    conditions: Paths,
    shocks: Selection | None,
    sd: Softness,
    exogenous: Paths | None,
    responses: Selection | None,
    seed: int,
) -> Estimate:
    """See `Shocks.forecast`."""
    columns = found.columns(shocks)
    found.require_orthogonal(columns, "A scenario")
    if conditions is None:
        raise SpecificationError("A scenario needs conditions. For a forecast without any, use fit.forecast().")
    drivers = found.source[-1], found.taken(-1, columns)
    return forecast(found.systems, *drivers, horizon, responses, conditions, sd, exogenous, seed)
