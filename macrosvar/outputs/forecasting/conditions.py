"""The paths that a user sets for a forecast: conditions on its variables and shocks, and future exogenous values."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int

from macrosvar.data.calendars import fineness, following, frequency_of, like
from macrosvar.data.dates import between, locate, period_of
from macrosvar.errors import DataError, SpecificationError, check_number, listing, warn
from macrosvar.structure.form import Structure
from macrosvar.structure.gaps import period_weights
from macrosvar.structure.labels import Label, Labels

Paths: TypeAlias = Mapping[Any, Any] | pd.DataFrame
Softness = float | Mapping[Label, float]
Steps = tuple[int, ...]  # positions in the forecast; -1 is the last date of the sample


class Targets(NamedTuple):
    """A weighted sum over dates of series ``column[i]`` lies from ``lower[i]`` to ``upper[i]``, moved by N(0, sd[i]²).

    The columns are the variables and then the driving shocks. The dates end with the forecast, and may start before it.
    """

    weights: Float[ArrayLike, "target date"]
    column: Int[ArrayLike, " target"]
    lower: Float[ArrayLike, " target"]
    upper: Float[ArrayLike, " target"]
    sd: Float[ArrayLike, " target"]


def future_terms(structure: Structure, dates: pd.Index, given: Paths | None) -> Float[np.ndarray, "horizon term"]:
    """The constant and the trend go on by themselves; every other term needs its values."""
    past = structure.exogenous
    terms = np.full((len(dates), past.shape[1]), np.nan)
    for i, name in enumerate(past.columns):
        if name in ("constant", "trend"):
            before, last = past.iloc[-2:, i]
            terms[:, i] = last + (last - before) * np.arange(1, len(dates) + 1)
    labels = Labels(past.columns, "exogenous series")
    for name, path in by_name("exogenous", given):
        for (step,), value in _dated(name, path, dates, None):
            terms[step, labels.position(name)] = check_number(f"{name!r} in {dates[step]}", value)
    if (missing := np.isnan(terms).any(axis=0)).any():
        raise DataError(
            f"A forecast needs the values of {listing(past.columns[missing])} from {dates[0]} to {dates[-1]}. Give "
            "them as exogenous=, in a table by date or as a dict of lists."
        )
    return terms


def by_name(what: str, paths: Paths | None) -> list[tuple[Any, Any]]:
    if paths is not None and not isinstance(paths, Mapping | pd.DataFrame):
        raise SpecificationError(f'{what} is a table by date, or a dict like {{"rate": [2.0, 2.5]}}, not {paths!r}.')
    return [] if paths is None else list(paths.items())


def _dated(name: Any, path: Any, dates: pd.Index, sample: pd.Index | None) -> list[tuple[Steps, Any]]:
    """A path's values, each with the steps that it is the mean of.

    Without the ``sample``'s dates it is an exogenous path: dates outside the forecast are passed over, and a year's
    value is that of each of its dates.
    """
    pairs: list[tuple[Steps, Any]]
    if isinstance(path, numbers.Real | tuple):
        pairs = [((step,), path) for step in range(len(dates))]
    elif isinstance(path, Mapping | pd.Series):
        known = [(date, value) for date, value in path.items() if not _blank(value)]
        try:
            pairs = [(steps, value) for date, value in known for steps in _steps(date, dates, sample)]
        except SpecificationError as error:
            raise SpecificationError(f"The path of {name!r} must lie within the forecast. {error}") from None
        if repeated := [steps for steps, count in Counter(steps for steps, _ in pairs).items() if count > 1]:
            raise SpecificationError(
                f"The path of {name!r} has several values in {dates[repeated[0][-1]]}. Give one for each date; "
                "transform.to_frequency changes the frequency."
            )
    elif isinstance(path, list | np.ndarray):
        if sample is not None and len(path) > len(dates):
            raise SpecificationError(f"The path of {name!r} has {len(path)} values, and the horizon is {len(dates)}.")
        pairs = [((step,), value) for step, value in enumerate(path[: len(dates)])]
    else:
        raise SpecificationError(f"The path of {name!r} is a number, a list, or values by date, not {path!r}.")
    return [(steps, value) for steps, value in pairs if not _blank(value)]


def _steps(date: Any, dates: pd.Index, sample: pd.Index | None) -> list[Steps]:
    """A date; each date of a ``(first, last)`` span; or all the dates of a longer period, together."""
    if isinstance(date, slice) or (isinstance(date, tuple) and len(date) == 2):
        first, last = (date.start, date.stop) if isinstance(date, slice) else date
        if sample is not None and last is not None and between(following(dates, 1).append(dates), None, last)[0]:
            raise SpecificationError(f"{last} is after {dates[-1]}. Use a longer horizon.")
        return [(int(step),) for step in np.flatnonzero(between(dates, first, last))]
    if not isinstance(dates, pd.PeriodIndex):
        return [(locate(dates, date),)] if sample is not None or date in dates else []
    period = period_of(dates, date)
    first, last = (like(dates, period, side) for side in ("start", "end"))
    if sample is None:
        return [(int(step),) for step in np.flatnonzero((dates >= first) & (dates <= last))]
    if fineness(frequency_of(period)) >= fineness(frequency_of(dates)):
        return [(locate(dates, date),)]
    whole = sample.append([dates, following(sample.append(dates), 1)])
    steps = np.flatnonzero((whole >= first) & (whole <= last)) - len(sample)
    if not len(steps) or steps[-1] < 0 or steps[-1] >= len(dates):
        raise SpecificationError(f"{date} ends in {last}, and the forecast runs from {dates[0]} to {dates[-1]}.")
    return [tuple(steps.tolist())]


def _blank(value: object) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value != value)


def targets_of(
    structure: Structure, dates: pd.Index, conditions: Paths | None, sd: Softness, shock_paths: Iterable[Any] = ()
) -> tuple[Targets | None, list[str]]:
    """The targets, in the order of their last dates, and each in words.

    ``shock_paths`` holds for each path the shock's place among the drivers, its name, and the path.
    """
    variables, found = structure.variables, {}
    paths = [(variables.position(name), name, path) for name, path in by_name("conditions", conditions)]
    for column, name, path in [*paths, *((len(variables) + j, name, path) for j, name, path in shock_paths)]:
        for steps, value in _dated(name, path, dates, structure.observations.index):
            if column >= len(variables) and len(steps) > 1:
                raise SpecificationError(f"Give shock {name!r} a value for each date, or for a (first, last) span.")
            when = f"in {dates[steps[-1]]}" if len(steps) == 1 else f"over the {len(steps)} dates to {dates[steps[-1]]}"
            words = f"{name!r} {when}"
            found[steps[-1], column, steps] = *_range(f"The condition on {words}", value), words
    spreads = {variables.position(name): own for name, own in sd.items()} if isinstance(sd, Mapping) else None
    if any(check_number("sd", own) < 0 for own in ([sd] if spreads is None else spreads.values())):
        raise SpecificationError("sd must be zero or more.")
    if not found:
        if conditions is not None or sd:
            raise SpecificationError("There is no condition to impose. Give one, or leave out conditions= and sd=.")
        return None, []
    keys = sorted(found)
    columns = np.array([column for _, column, _ in keys])
    spans = [(last + 1, period_weights(structure, column, len(steps))) for last, column, steps in keys]
    before = max(0, *(len(own) - end for end, own in spans))
    if idle := sorted(set(spreads or ()) - set(columns)):
        warn(f"sd is given for {listing(variables.take(idle).names)}, which has no condition, so it is not used.")
    weights = np.zeros((len(keys), before + len(dates)))
    for row, (end, own) in zip(weights, spans, strict=True):
        row[before + end - len(own) : before + end] = own
    lower, upper, texts = zip(*(found[key] for key in keys), strict=True)
    sds = np.array([sd if spreads is None else spreads.get(i, 0) for i in columns], float) * (columns < len(variables))
    return Targets(weights, columns, np.array(lower), np.array(upper), sds), list(texts)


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
