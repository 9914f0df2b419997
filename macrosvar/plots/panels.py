"""How a labelled array is laid out in panels, and the words around them."""

import itertools
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import SpecificationError, listing, warn

Panel = dict[str, Any]

_MOST_PANELS = 100


class Wording(NamedTuple):
    """Long names by label, and the axes' units by response, or under None for all."""

    names: Mapping[str, str]
    units: Mapping[str | None, str]

    def unit(self, element: xr.DataArray, panel: Panel) -> str:
        fixed = element.coords.get("response")
        response = panel.get("response", fixed.to_numpy().item() if fixed is not None and fixed.size == 1 else None)
        return self.units.get(response, self.units.get(None, ""))


PLAIN = Wording({}, {})


def time_dimension(element: xr.DataArray) -> str | None:
    """Horizons or dates, whichever are more."""
    times = [name for name in ("horizon", "date") if element.sizes.get(name, 0) > 1]
    ordered = [
        name
        for name in times
        if element.get_index(name).dtype.kind in "iufM" or isinstance(element.get_index(name), pd.PeriodIndex)
    ]
    return max(ordered, key=lambda name: element.sizes[name], default=None)


def panels_of(element: xr.DataArray, inside: Sequence[str | None]) -> tuple[list[Panel], int | None]:
    """The labels of each panel, and the number of columns if they form a table."""
    dimensions = [str(dimension) for dimension in element.dims if dimension not in inside]
    sizes = [element.sizes[dimension] for dimension in dimensions]
    if np.prod(sizes) > _MOST_PANELS:
        raise SpecificationError(
            f"That would be {np.prod(sizes):,} panels, over {', '.join(dimensions)}; the most is {_MOST_PANELS}. "
            "Choose some with .sel(...)."
        )
    labels = itertools.product(*(element.get_index(dimension) for dimension in dimensions))
    varying = [size for size in sizes if size > 1]
    return [dict(zip(dimensions, panel, strict=True)) for panel in labels], varying[-1] if len(varying) > 1 else None


def overlaid(element: xr.DataArray, other: xr.DataArray, name: str, along: str | None) -> Panel | None:
    """The labels that an overlay takes from the figure; None, with a warning, if it has a place in no panel.

    Where each has one label along a dimension, as one shock under two names, they are laid together.
    """
    taken: Panel = {}
    for dimension in (str(own) for own in element.dims if own != along):
        ours, theirs = element.get_index(dimension), other.get_index(dimension)
        if len(ours) == len(theirs) == 1:
            taken |= {} if ours[0] == theirs[0] else {dimension: ours[0]}
        elif not ours.isin(theirs).all() and not theirs.isin(ours).all():
            anywhere = ours.isin(theirs).any()
            warn(
                f"{name!r} is {'only partly' if anywhere else 'not'} drawn: its {dimension} "
                f"{listing(theirs[~theirs.isin(ours)])} has no place in a figure of {listing(ours)}. Select one "
                f"{dimension} in each, or give them the same names."
            )
            if not anywhere:
                return None
    return taken


def relabelled(array: xr.DataArray, labels: Panel) -> xr.DataArray:
    """With new labels along dimensions of length one."""
    return array.assign_coords({dimension: [label] for dimension, label in labels.items()})


def holds(array: xr.DataArray, panel: Mapping[str, Hashable]) -> bool:
    return all(label in array.get_index(dimension) for dimension, label in panel.items())


def phrase(dimension: str, label: Any, wording: Wording = PLAIN) -> str:
    if label in wording.names:
        name = wording.names[label]
        return name if "shock" in name.lower() or phrase(dimension, label) == label else phrase(dimension, name)
    if dimension == "shock" and label in ("initial conditions", "constant", "trend", "other shocks"):
        return str(label)
    return {"shock": f"{label} shock", "horizon": f"horizon {label}", "lag": f"lag {label}"}.get(dimension, str(label))


def panel_title(element: xr.DataArray, panel: Panel, separator: str = "\n", wording: Wording = PLAIN) -> str:
    phrases = [phrase(dimension, label, wording) for dimension, label in panel.items() if element.sizes[dimension] > 1]
    return separator.join(textwrap.fill(one, 32) if separator == "\n" else one for one in phrases)


def fixed_labels(element: xr.DataArray, wording: Wording = PLAIN) -> str:
    """The quantity's name, with the labels that are the same in every panel."""
    parts = ("country", "series")
    fixed = [
        phrase(str(name), coordinate.to_numpy().item(), wording)
        for name, coordinate in element.coords.items()
        if coordinate.size == 1 and (str(name).split("_")[-1] not in parts or name in element.dims)
    ]
    name = str(element.name or "").replace("_", " ")
    return ": ".join(filter(None, [name[:1].upper() + name[1:], ", ".join(fixed)]))


def percents(probs: Sequence[float]) -> str:
    """As in "50%, 68% and 90%"."""
    *first, last = (f"{100 * prob:.4g}%" for prob in sorted(probs))
    return f"{', '.join(first)} and {last}" if first else last
