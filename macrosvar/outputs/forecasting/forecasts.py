"""Forecasts, with or without conditions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from macrosvar.data.calendars import following
from macrosvar.errors import SpecificationError, check_count, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.outputs.directions import Directions
from macrosvar.outputs.explosions import warn_if_swamped
from macrosvar.outputs.forecasting.conditions import Paths, Softness, Targets, by_name, future_terms, targets_of
from macrosvar.outputs.forecasting.truncated import within
from macrosvar.outputs.requests import cumulated, names_of
from macrosvar.runtime.memory import require_room
from macrosvar.structure.form import Structure, Values
from macrosvar.structure.labels import Selection
from macrosvar.structure.laws import HeteroskedasticForm, ScaledForm, dof_of, new_scales
from macrosvar.structure.origin import occurrences
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History, Systems

_IMMOVABLE = 1e-8
_FAR_FETCHED = 8  # sds of the shocks, in the median draw
_JUDGED = 200  # draws
_SCALE_SWEEPS = 40

Innovations = Float[Array, "horizon innovation"]
Outcome = Callable[[Innovations], Float[Array, "horizon variable"]]


def future_values(
    history: History,
    key: PRNGKeyArray,
    exogenous: Float[Array, "horizon term"],
    scales: Float[Array, " horizon"] | None = None,
) -> tuple[Outcome, tuple[int, int]]:
    """The map from future innovations to future values, along one drawn path of whatever drifts; and their shape.

    The innovations are standard normal. A `ScaledForm` multiplies them by ``scales``, which by default are drawn.
    """
    form, last, horizon = history.form, history.at(-1), len(exogenous)
    systems: Any = history.system(-1)
    shape = horizon, systems.factor.shape[1]
    if scales is None and isinstance(form, ScaledForm):
        scales = new_scales(history, key, horizon)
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
        sized = innovations if scales is None else innovations * scales[:, None]

        def added(system: LinearSystem, step: Int[Array, ""]) -> Float[Array, " variable"]:
            return system.exogenous @ exogenous[step] + system.factor @ sized[step]

        return trace(systems, added, history.observations[::-1][: history.order].ravel(), jnp.arange(horizon))

    return outcome, shape


class Drivers(NamedTuple):
    """The shocks that move to meet a scenario's conditions: ``free`` ones, and others only where they have a path."""

    directions: Float[np.ndarray, "draw innovation shock"]
    free: Bool[np.ndarray, " shock"]
    paths: list[tuple[int, Any, Any]]


class _Problem(NamedTuple):
    """The drivers' part in the targets, in the targets' sds, is N(0, root root'). It is ``now`` in a free draw."""

    root: Float[Array, "target target"]
    now: Float[Array, " target"]
    lower: Float[Array, " target"]
    upper: Float[Array, " target"]


def _path(
    history: History,
    seed: UInt32[Array, "2"],
    directions: Float[Array, "innovation shock"] | None,
    wanted: Float[Array, " target"] | None,
    exogenous: Float[Array, "horizon term"],
    targets: Targets | None,
    moving: Bool[Array, "horizon shock"] | None,
    responses: Int[Array, " response"],
) -> tuple[Float[Array, "horizon response"], _Problem | None]:
    """One predictive path, in which the drivers' part in the targets is ``wanted``, or by default their lower ends.

    The innovations are drawn freely, and then changed by the least amount, within ``directions`` and where they are
    ``moving``, that meets the targets. That is a draw from their conditional distribution (Waggoner and Zha 1999), in
    which all other shocks keep their unconditional one (Antolín-Díaz, Petrella and Rubio-Ramírez 2021).
    """
    keys = jax.random.split(typed(seed), 4)
    outcome, shape = future_values(history, keys[0], exogenous)
    innovations = random.normal(keys[1], shape)
    if targets is None:
        return outcome(innovations)[:, responses], None
    driving, mask = (jnp.eye(shape[1]), 1.0) if directions is None or moving is None else (directions, moving)
    past = history.observations[len(history.observations) + shape[0] - jnp.shape(targets.weights)[1] :]
    # A shock's path is in the sds of its responses and its series, whatever the scale of the date's errors.
    sizes = new_scales(history, keys[0], shape[0])[:, None] if isinstance(history.form, ScaledForm) else 1.0

    def targeted(outcome: Outcome, drawn: Innovations) -> Float[Array, " target"]:
        shocks = jnp.pad(sizes * drawn @ driving, ((len(past), 0), (0, 0)))
        series = jnp.hstack([jnp.concatenate([past, outcome(drawn)]), shocks])
        return (targets.weights * series[:, targets.column].T).sum(axis=1)

    def linearised(outcome: Outcome, drawn: Innovations) -> tuple[Array, Float[Array, "target horizon innovation"]]:
        values, transpose = jax.vjp(partial(targeted, outcome), drawn)
        return values, jax.vmap(transpose)(jnp.eye(len(values)))[0]

    blur = targets.sd * random.normal(keys[2], jnp.shape(targets.lower))
    if directions is None and (dof := dof_of(history)) is not None:
        mean, effects = linearised(future_values(history, keys[0], exogenous, jnp.ones(shape[0]))[0], 0 * innovations)
        exact = jnp.equal(targets.lower, targets.upper)
        gaps = jnp.where(exact, targets.lower + blur - mean, 0)
        scales = _scales_given(keys[3], dof, new_scales(history, keys[0], shape[0]), effects, gaps, exact)
        outcome = future_values(history, keys[0], exogenous, scales)[0]
    free, effects = linearised(outcome, innovations)
    sds = jnp.sqrt((effects**2).sum(axis=(1, 2)))
    root, basis = orthogonalize((effects @ driving * mask).reshape(len(free), -1) / sds[:, None])
    now = root @ (basis.T @ (innovations @ driving).ravel())
    shift = blur - free
    lower, upper = (now + (end + shift) / sds for end in (targets.lower, targets.upper))
    change = basis @ solve_triangular(root, (lower if wanted is None else wanted) - now, lower=True)
    path = outcome(innovations + change.reshape(shape[0], -1) @ driving.T)[:, responses]
    return path, _Problem(root, now, lower, upper)


def _scales_given(
    key: PRNGKeyArray,
    dof: Float[Array, ""],
    scales: Float[Array, " horizon"],
    effects: Float[Array, "target horizon innovation"],
    gaps: Float[Array, " target"],
    exact: Bool[Array, " target"],
) -> Float[Array, " horizon"]:
    """The scales of t errors whose ``effects`` close the ``exact`` targets' gaps, by a short Gibbs chain.

    A surprising condition is a sign of a large scale, which widens the forecast of everything else at that date.
    """
    sds = jnp.sqrt((effects**2).sum(axis=(1, 2)))
    effects, gaps = effects * (exact / sds)[:, None, None], gaps / sds
    products = jnp.einsum("ahi,bhi->hab", effects, effects)

    def step(scales: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        normal_key, gamma_key = random.split(key)
        free = scales[:, None] * random.normal(normal_key, effects.shape[1:])
        among = jnp.tensordot(scales**2, products, 1) + jnp.diag(1.0 - exact)
        pull = jnp.linalg.solve(among, gaps - (effects * free).sum(axis=(1, 2)))
        errors = free + scales[:, None] ** 2 * jnp.tensordot(pull, effects, 1)
        gammas = random.gamma(gamma_key, jnp.full(len(scales), (dof + errors.shape[1]) / 2))
        return jnp.sqrt((dof - 2 + (errors**2).sum(axis=1)) / (2 * gammas)), None

    drawn = lax.scan(step, scales, random.split(key, _SCALE_SWEEPS))[0]
    return jnp.where(jnp.isfinite(drawn).all(), drawn, scales)  # conditions that repeat each other are refused later


def forecast(
    systems: Systems,
    source: Int[np.ndarray, " draw"],
    drivers: Drivers | None,
    horizon: int,
    responses: Selection | None,
    conditions: Paths | None,
    sd: Softness,
    exogenous: Paths | None,
    seed: int,
    cumulative: bool | Selection = False,
) -> Estimate:
    """See `Fit.forecast`. With ``drivers``, only those shocks move to meet the conditions."""
    structure = systems.structure
    variables, dates = structure.variables, future_dates(structure, horizon)
    rows, terms = variables.positions(responses), future_terms(structure, dates, exogenous)
    summed = cumulated(variables, rows, cumulative)
    targets, texts = targets_of(structure, dates, conditions, sd, [] if drivers is None else drivers.paths)
    moving = None if drivers is None or targets is None else _moving(drivers, targets, len(variables), horizon)
    require_room(8 * len(source) * horizon * len(rows), "The forecast", "Ask for fewer responses or draws.")
    # A posterior draw keeps its future shocks, so that a scenario less its baseline is the conditions' effect alone.
    streams = source + len(systems) * occurrences(source) * (len(source) > len(systems))
    each = draw_seeds(seed, int(streams.max()) + 1)[streams], None if drivers is None else drivers.directions

    def paths(wanted: np.ndarray | None) -> Iterator[tuple[slice, Any]]:
        shared, floats = (terms, targets, moving, np.array(rows)), future_floats(systems, horizon, len(texts))
        needed = 1 if targets is None else np.shape(targets.weights)[1]
        return systems.ending(needed).batches(_path, source, (*each, wanted), shared, floats=floats)

    wanted, values = None, np.empty((len(source), horizon, len(rows)))
    if targets is not None and np.any(np.less(targets.lower, targets.upper)):
        wanted, rng = np.zeros((len(source), len(texts))), np.random.default_rng([seed, 1])
        for part, (_, problem) in paths(wanted.copy()):
            wanted[part] = within(rng, *_movable(problem, texts))
    strains: list[np.ndarray] = []
    for part, (found, problem) in paths(wanted):
        values[part] = found
        if problem is not None:
            root, now, lower, _ = _movable(problem, texts)
            if (room := _JUDGED - len(strains)) > 0:
                gaps = (lower if wanted is None else wanted[part]) - now
                strains.extend(np.linalg.solve(root[:room], gaps[:room, :, None])[..., 0])
    if strains:
        _warn_if_far_fetched(np.array(strains), texts)

    recent = structure.observations.iloc[-max(3 * horizon, 12) :, rows]
    past = recent.to_numpy(float, copy=True)
    values[..., summed] = values[..., summed].cumsum(axis=1)
    past[:, summed] = np.nancumsum(past[:, summed], axis=0) - np.nansum(past[:, summed], axis=0)
    labels, name = variables.take(rows).coords("response"), "forecast" if targets is None else "conditional forecast"
    observed = xr.DataArray(past, {"date": recent.index.rename("date"), **labels}, ("date", "response"))
    attrs = measured(OWN_UNITS, names_of(variables, rows, summed))
    draws = xr.DataArray(values, {"date": dates, **labels}, ("draw", "date", "response"), name, attrs)
    result = Estimate(draws, _observed=observed, _origin=systems.origin.drawn(source))
    return warn_if_swamped(result, systems, [-1], "date", horizon)


def _moving(drivers: Drivers, targets: Targets, variables: int, horizon: int) -> Bool[np.ndarray, "horizon shock"]:
    """Which of the drivers move at each date."""
    moving, columns = np.tile(drivers.free, (horizon, 1)), np.asarray(targets.column) - variables
    moving[np.asarray(targets.weights)[columns >= 0, -horizon:].argmax(axis=1), columns[columns >= 0]] = True
    if len(columns) > moving.sum():
        raise SpecificationError(
            f"{moving.shape[1]} shocks over {horizon} dates cannot meet {len(columns)} conditions. Add shocks."
        )
    return moving


def _movable(problem: _Problem, texts: list[str]) -> list[np.ndarray]:
    """The problem, or an error for a target that the drivers cannot move, given the earlier ones."""
    if (stuck := np.flatnonzero(~(np.abs(np.diagonal(problem.root, 0, 1, 2)) > _IMMOVABLE).all(axis=0))).size:
        raise SpecificationError(
            f"The shocks cannot move {texts[stuck[0]]}, given the conditions before it. "
            "Remove that condition, or let more shocks drive the forecast."
        )
    return [np.asarray(part) for part in problem]


def _warn_if_far_fetched(strains: Float[np.ndarray, "draw target"], texts: list[str]) -> None:
    """``strains`` are the sds by which the drivers move to meet each target, given the earlier ones."""
    usual = np.median(np.abs(strains), axis=0)
    if usual.max() > _FAR_FETCHED:
        warn(
            f"The condition on {texts[usual.argmax()]} takes shocks of about {usual.max():,.0f} sds, far beyond what "
            "the model has seen. Check its units, or let more shocks drive the forecast."
        )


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
    conditions: Paths | None,
    shocks: Selection | None,
    sd: Softness,
    exogenous: Paths | None,
    responses: Selection | None,
    seed: int,
    cumulative: bool | Selection,
    shock_paths: Paths | None,
) -> Estimate:
    """See `Shocks.forecast`."""
    paths, tied = by_name("shock_paths", shock_paths), {}
    for name, path in by_name("conditions", conditions):
        if name in found.shocks and name not in found.variables:
            paths.append((name, path))
        else:
            tied[name] = path
    if conditions is None and not paths:
        raise SpecificationError(
            "A scenario needs conditions or shock_paths. For a forecast without any, use fit.forecast()."
        )
    free, given = found.columns(shocks), found.shocks.take(found.shocks.position(name) for name, _ in paths)
    if paths and not tied:
        free = []
        if shocks is not None and not set(found.shocks.take(found.columns(shocks))) <= set(given):
            warn("shocks= chooses the shocks that meet conditions on variables. There are none, so it is not used.")
    columns = list(dict.fromkeys([*free, *map(found.shocks.position, given)]))
    found.require_orthogonal(columns, "A scenario")
    places = [(columns.index(found.shocks.position(name)), name, path) for name, path in paths]
    drivers = Drivers(found.taken(-1, columns), np.isin(columns, free), places)
    structure = found.systems.structure
    stale = isinstance(structure.form, HeteroskedasticForm) and found.whens[-1] not in (-1, len(structure.dates) - 1)
    if stale and found.mixes_columns(-1, columns):
        warn(
            "A scenario starts from the last date's variances, under which shocks identified at other variances do not "
            f'meet their restrictions. Use identify(date="{structure.dates[-1]}").'
        )
    return forecast(found.systems, found.source[-1], drivers, horizon, responses, tied, sd, exogenous, seed, cumulative)
