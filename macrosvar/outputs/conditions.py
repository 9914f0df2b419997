"""The paths that a user sets for a forecast: conditions on its variables, and future exogenous values."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int

from macrosvar.data.dates import locate, period_of
from macrosvar.errors import DataError, SpecificationError, check_number, listing
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Labels

Paths: TypeAlias = Mapping[Any, Any] | pd.DataFrame
Softness = float | Mapping[Label, float]


class Targets(NamedTuple):
    """Variable ``variable[i]`` lies from ``lower[i]`` to ``upper[i]`` at ``step[i]``, both moved by N(0, sd[i]²).

    ``sweeps`` of a Gibbs sampler draw the values within their ranges; none are needed if all are points.
    """

    step: Int[ArrayLike, " target"]
    variable: Int[ArrayLike, " target"]
    lower: Float[ArrayLike, " target"]
    upper: Float[ArrayLike, " target"]
    sd: Float[ArrayLike, " target"]
    sweeps: int


def future_terms(structure: Structure, dates: pd.Index, given: Paths | None) -> Float[np.ndarray, "horizon term"]:
    """The constant and the trend go on by themselves; every other term needs its values."""
    past = structure.exogenous
    terms = np.full((len(dates), past.shape[1]), np.nan)
    for i, name in enumerate(past.columns):
        if name in ("constant", "trend"):
            before, last = past.iloc[-2:, i]
            terms[:, i] = last + (last - before) * np.arange(1, len(dates) + 1)
    labels = Labels(past.columns, "exogenous series")
    for name, path in _by_name("exogenous", given):
        for step, value in _dated(name, path, dates, strict=False):
            terms[step, labels.position(name)] = check_number(f"{name!r} in {dates[step]}", value)
    if (missing := np.isnan(terms).any(axis=0)).any():
        raise DataError(
            f"A forecast needs the values of {listing(past.columns[missing])} from {dates[0]} to {dates[-1]}. Give "
            "them as exogenous=, in a table by date or as a dict of lists."
        )
    return terms


def _by_name(what: str, paths: Paths | None) -> Iterable[tuple[Any, Any]]:
    if paths is not None and not isinstance(paths, Mapping | pd.DataFrame):
        raise SpecificationError(f'{what} is a table by date, or a dict like {{"rate": [2.0, 2.5]}}, not {paths!r}.')
    return [] if paths is None else paths.items()


def _dated(name: Any, path: Any, dates: pd.Index, strict: bool) -> list[tuple[int, Any]]:
    """A path's values by step. Unless ``strict``, dates outside the forecast are passed over."""
    if isinstance(path, numbers.Real | tuple):
        pairs = [(step, path) for step in range(len(dates))]
    elif isinstance(path, Mapping | pd.Series):
        known = [(date, value) for date, value in path.items() if not _blank(value)]
        try:
            pairs = [(locate(dates, date), value) for date, value in known if strict or _is_among(dates, date)]
        except SpecificationError as error:
            raise SpecificationError(f"The path of {name!r} must lie within the forecast. {error}") from None
        if repeated := [step for step, count in Counter(step for step, _ in pairs).items() if count > 1]:
            raise SpecificationError(
                f"The path of {name!r} has several values in {dates[repeated[0]]}. Give one for each date; "
                "transform.to_frequency changes the frequency."
            )
    elif isinstance(path, list | np.ndarray):
        if strict and len(path) > len(dates):
            raise SpecificationError(f"The path of {name!r} has {len(path)} values, and the horizon is {len(dates)}.")
        pairs = list(enumerate(path[: len(dates)]))
    else:
        raise SpecificationError(f"The path of {name!r} is a number, a list, or values by date, not {path!r}.")
    return [(step, value) for step, value in pairs if not _blank(value)]


def _is_among(dates: pd.Index, date: Any) -> bool:
    return (period_of(dates, date).asfreq(dates.freq) if isinstance(dates, pd.PeriodIndex) else date) in dates


def _blank(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value != value)


def targets_of(variables: Labels, dates: pd.Index, conditions: Paths | None, sd: Softness) -> Targets | None:
    found: dict[tuple[int, int], tuple[float, float]] = {}
    for name, path in _by_name("conditions", conditions):
        for step, value in _dated(name, path, dates, strict=True):
            found[step, variables.position(name)] = _range(f"The condition on {name!r} in {dates[step]}", value)
    spreads = {variables.position(name): own for name, own in sd.items()} if isinstance(sd, Mapping) else None
    if any(check_number("sd", own) < 0 for own in ([sd] if spreads is None else spreads.values())):
        raise SpecificationError("sd must be zero or more.")
    if not found:
        if conditions is not None or sd:
            raise SpecificationError("There is no condition to impose. Give one, or leave out conditions= and sd=.")
        return None
    step, variable = np.array(sorted(found)).T
    lower, upper = np.array([found[key] for key in sorted(found)]).T
    sds = np.array([sd if spreads is None else spreads.get(i, 0) for i in variable], float)
    ranges = int((lower < upper).sum())
    return Targets(step, variable, lower, upper, sds, min(4 * ranges**2, 2000))


def _range(what: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple):
        return (check_number(what, value),) * 2
    if len(value) != 2:
        raise SpecificationError(f"{what} is a tuple, which stands for (lower, upper). Write a path as a list.")
    lower, upper = (
        end if given is None or given == end else check_number(what, given)
        for given, end in zip(value, (-np.inf, np.inf), strict=True)
    )
    if lower > upper:
        raise SpecificationError(
            f"{what} runs from {lower} down to {upper}. A tuple is (lower, upper); a path is a list."
        )
    return lower, upper
