"""A result in the user's own words: long names and units for its labels, and its table for a paper."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import SpecificationError, check_count, listing, warn
from macrosvar.estimates.selection import labels_of
from macrosvar.estimates.summary import STATISTICS
from macrosvar.storage.tables import latex
from macrosvar.structure.labels import Label, as_label, display

Words: TypeAlias = Mapping[Label, str] | pd.Series

_MOST_COLUMNS = 8


def long_names(array: xr.DataArray, names: Words | None) -> dict[str, str]:
    """Each label's long name, by how it is shown. A panel variable may be named by its country and its series."""
    given, found = _checked("names", names), {}
    for shown, label in _labels(array, list(map(str, array.coords)) if given else []).items():
        if shown in given:
            found[shown] = given[shown]
        elif isinstance(label, tuple) and any(part in given for part in label):
            found[shown] = ", ".join(given.get(part, part) for part in label)
    return _used("names", given, found)


def axis_units(array: xr.DataArray, units: Words | str | None) -> dict[str | None, str]:
    """Each response's unit, by how it is shown, or under None the one for all."""
    if isinstance(units, str):
        return {None: units}
    given, found = _checked("units", units), {}
    for shown, label in _labels(array, ["response"] if given and "response" in array.coords else []).items():
        if (unit := given.get(shown, given.get(label[1]) if isinstance(label, tuple) else None)) is not None:
            found[shown] = unit
    return dict(_used("units", given, found).items())


def latex_table(
    statistics: xr.DataArray,
    bands: str | None,
    unit: str | None,
    digits: int,
    names: Words | None,
    path: str | PathLike[str] | None,
) -> str:
    """See `Estimate.to_latex`. ``bands`` describes the intervals; None leaves them out."""
    check_count("digits", digits, 0)
    element, words = statistics.isel(statistic=0, drop=True), long_names(statistics, names)
    cells = [
        f"${median:z.{digits}f}$" + (f" $[{lower:z.{digits}f}, {upper:z.{digits}f}]$" if bands else "")
        for median, lower, upper, *_ in statistics.to_numpy().reshape(len(STATISTICS), -1).T
    ]
    title, dims = str(element.name or "value"), list(element.dims)
    labels = {name: [words.get(label, label) for label in element.get_index(name)] for name in dims}
    varying = [name for name in dims if element.sizes[name] > 1]
    narrow = [name for name in varying if element.sizes[name] <= _MOST_COLUMNS] if len(varying) > 1 else []
    across = narrow[-1:]
    down = sorted(
        (name for name in varying or dims if name not in across), key=lambda name: name in ("horizon", "date")
    )
    fixed = [name for name in dims if name not in down + across]
    values = np.array(cells, object).reshape(element.shape).transpose([dims.index(n) for n in fixed + down + across])
    rows = pd.MultiIndex.from_product([labels[name] for name in down], names=down) if down else pd.Index([""])
    columns: list[Any] = labels[across[0]] if across else [title]
    selected = [(name, pd.Index(np.atleast_1d(own))[0]) for name, own in element.coords.items() if own.size == 1]
    notes = [
        f"Medians, with {bands} in brackets." if bands else "",
        *(f"Columns: {name}." for name in across),
        *(f"{str(name).capitalize()}: {words.get(label, label)}." for name, label in selected if _stands(name, down)),
        f"Unit: {unit}." if unit else "",
    ]
    return latex(pd.DataFrame(values.reshape(len(rows), -1), rows, columns), " ".join(filter(None, notes)), path)


def _stands(coordinate: Hashable, down: Sequence[Hashable]) -> bool:
    """Whether a label that all cells share needs a sentence."""
    return coordinate not in down and str(coordinate).split("_")[-1] not in ("country", "series")


def _checked(what: str, words: Words | None) -> dict[str, str]:
    if words is not None and not isinstance(words, Mapping | pd.Series):
        raise SpecificationError(f'{what} is a dict by label, as in {{"gdp": "..."}}, not {words!r}.')
    return {} if words is None else {display(as_label(label)): str(text) for label, text in words.items()}


def _labels(array: xr.DataArray, coordinates: list[str]) -> dict[str, Label]:
    found: dict[str, Label] = {}
    for name in coordinates:
        shown = np.atleast_1d(array[name]).tolist()
        if name != "statistic" and all(isinstance(label, str) for label in shown):
            found |= zip(shown, labels_of(array, name) if name in ("response", "shock") else shown, strict=True)
    return found


def _used(what: str, given: Mapping[str, str], found: dict[str, str]) -> dict[str, str]:
    """One dict may serve many selections, so only one that fits nothing is suspect."""
    if given and not found:
        warn(f"{what}= is not used: this result has none of {listing(given)}.")
    return found
