"""Draws that another sampler made, as arrays by chain and draw in a model's own order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from macrosvar.errors import DataError, SpecificationError, listing

Arrays = dict[str, np.ndarray]


def named_arrays(samples: Any) -> tuple[Mapping[str, Any], Arrays]:
    """The draws by name, and their divergences."""
    statistics: Arrays = {}
    if hasattr(samples, "get_samples"):
        fields = samples.get_extra_fields(group_by_chain=True)
        statistics = {"diverging": np.asarray(fields["diverging"], float)} if "diverging" in fields else {}
        samples = samples.get_samples(group_by_chain=True)
    elif hasattr(samples, "posterior"):
        if "diverging" in (stats := getattr(samples, "sample_stats", {})):
            statistics = {"diverging": stats["diverging"].transpose("chain", "draw").to_numpy().astype(float)}
        samples = dict(samples.posterior.data_vars)
    if not isinstance(samples, Mapping):
        raise SpecificationError(
            f"samples is NumPyro's MCMC, an ArviZ object or a dict of draws, not {type(samples).__name__}."
        )
    return samples, statistics


def by_chain(
    given: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, ...]],
    dims: Mapping[str, tuple[str, ...]],
    coords: Mapping[str, Any],
) -> Arrays:
    """The checked draws. ``shapes`` are those of one draw of some of them."""
    draws, first = {name: _matched(value, dims.get(name, ()), coords) for name, value in given.items()}, min(shapes)
    lead = draws[first].shape[: max(draws[first].ndim - len(shapes[first]), 0)]
    for name, values in draws.items():
        own = shapes.get(name, values.shape[len(lead) :])
        if len(lead) not in (1, 2) or values.shape != (*lead, *own) or 0 in lead:
            raise DataError(
                f"{name!r} has the shape {values.shape}. Each draw of it must be {own}, after an axis of draws, or of "
                "chains and then draws, that all arrays share."
            )
        if not np.isfinite(values).all():
            raise DataError(f"Some draws of {name!r} are not finite.")
    return {name: values if len(lead) == 2 else values[None] for name, values in draws.items()}


def _matched(value: object, dims: tuple[str, ...], coords: Mapping[str, Any]) -> np.ndarray:
    """The array in double precision. Where it has the model's dimensions or labels, they set its order."""
    if isinstance(value, xr.DataArray):
        value = value.transpose(*(name for name in ("chain", "draw") if name in value.dims), ...)
        if set(dims) <= set(value.dims):
            value = value.transpose(..., *dims)
        for theirs, ours in zip(reversed(value.dims), reversed(dims), strict=False):
            index = value.indexes.get(theirs)
            if index is not None and index.inferred_type == "string" and isinstance(coords.get(ours), list):
                if set(index) == set(coords[ours]):
                    value = value.sel({theirs: coords[ours]})
                elif theirs == ours:
                    raise DataError(
                        f"The draws' {ours} is {listing(index)}, and the model's is {listing(coords[ours])}."
                    )
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind == "f" else array
