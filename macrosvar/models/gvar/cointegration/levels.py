"""Which regressors are levels, each unit's rank, and the arrays of the error-correction form."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from macrosvar.data.panel import choose
from macrosvar.errors import DataError, SpecificationError, check_count, listing, warn
from macrosvar.models.gvar.arrays import CountryData, Levels
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.priors import GVARPrior, country_data
from macrosvar.models.parts.design import require_full_rank

Ranks: TypeAlias = int | Mapping[str, int] | pd.Series | Literal["full"]

_FLOOR = 0.25
_STRAIGHT = 0.03  # a second difference of under this share of the mean one counts as none; 2% of normal ones are


def checked_ranks(layout: Layout, rank: Ranks, countries: Sequence[str]) -> Int[np.ndarray, " unit"]:
    """Each unit's number of relations."""
    sizes = np.bincount(layout.unit)
    if isinstance(rank, str):
        if rank != "full":
            raise SpecificationError(
                f'rank is a number, a dict by country or "full", not {rank!r}. See choose_ranks().'
            )
        return sizes
    if isinstance(rank, Mapping | pd.Series):
        given = {str(name): check_count(f"The rank of {name!r}", value, 0) for name, value in rank.items()}
        if given:
            choose("country or unit", list(given), layout.units)
        if absent := [name for name in countries if name not in given]:
            raise SpecificationError(f"rank lacks {listing(absent)}. Give every country, or one number.")
    else:
        given = dict.fromkeys(countries, check_count("rank", rank, 0))
    ranks = np.array([given.get(name, 0) for name in layout.units])
    if over := [f"{name} has {size}" for name, size, own in zip(layout.units, sizes, ranks, strict=True) if own > size]:
        raise SpecificationError(
            f"A rank cannot exceed the number of series: {', '.join(over)}. Give rank= a dict by country."
        )
    return ranks


def level_of(layout: Layout) -> Int[np.ndarray, "unit regressor"]:
    """The regressor that is the level of each one's series, or -1 for absent ones and for terms but the trend.

    It is the first lag, or the current value of a foreign series without lags. The trend is its own level.
    """
    present, slopes = layout.mask[layout.rank == 0], len(layout.columns) - layout.terms.shape[1]
    keys = list(layout.columns[["average", "series", "lag"]].itertuples(False, None))[:slopes]
    levels = np.where(layout.columns.index == "trend", np.arange(present.shape[1]), np.full(present.shape, -1))
    for column, (average, series, _) in enumerate(keys):
        first = keys.index((average, series, 1)) if (average, series, 1) in keys else column
        levels[:, column] = np.where(present[:, first], first, column)
    return np.where(present, levels, -1)


def own_changes(layout: Layout) -> Float[np.ndarray, "date equation"]:
    """The left-hand sides of the error-correction form."""
    return np.diff(layout.observations.to_numpy(float), axis=0)[layout.order - 1 :]


def cointegrated_data(
    layout: Layout,
    ranks: Int[np.ndarray, " unit"],
    prior: GVARPrior,
    stochastic_volatility: bool,
    weights: Float[np.ndarray, " date"],
) -> CountryData:
    """`country_data` with changes for ``y``, and with the levels moved from ``x`` to `Levels`."""
    settings = ("persistence", "error_correction", "root_scale")
    if unused := [name for name in settings if getattr(prior, name) != getattr(GVARPrior, name)]:
        warn(f"The prior's {listing(unused)} has no effect with rank=, under which changes have a prior mean of zero.")
    prior = replace(prior, persistence=0.0, error_correction=True, root_scale=0.0)
    is_level = level_of(layout) == np.arange(len(layout.columns))
    shares, roots, changes = weights / weights.sum(), np.sqrt(weights)[:, None], own_changes(layout)
    bends = np.abs(np.diff(changes, axis=0))
    smooth = (bends < _STRAIGHT * bends.mean(axis=0)).mean(axis=0) > prior.still_share
    data = country_data(layout, prior, stochastic_volatility, weights, ~is_level[layout.unit], smooth)

    centre = (prior.standardize and data.scales.constant.any()) * (shares @ changes)
    y = roots * (changes - centre) / data.scales.y_sd
    x = np.asarray(data.x) * ~is_level[:, None]
    typical = bends.mean(axis=0) / np.sqrt(2) / data.scales.y_sd

    centred = roots * (layout.x[layout.rank == 0] - data.scales.x_centre[:, None])
    sizes = is_level.sum(axis=1)
    basis = np.zeros((*is_level.shape, sizes.max()))
    for unit in np.flatnonzero(ranks):
        own, names = centred[unit][:, is_level[unit]], layout.columns.index[is_level[unit]]
        if (dates := int((weights > 0).sum())) <= sizes[unit]:
            raise DataError(
                f"The relations of {layout.units[unit]!r} are among {sizes[unit]} levels, which needs more than the "
                f"{dates} dates after the lags. Leave out some with foreign=."
            )
        require_full_rank(own, names, f"Leave it out of {layout.units[unit]!r} with foreign=.")
        root = np.linalg.qr(own / np.sqrt(weights.sum()), mode="r") if prior.standardize else np.eye(sizes[unit])
        basis[unit, is_level[unit], : sizes[unit]] = np.linalg.inv(root * np.sign(np.diagonal(root))[:, None])
    held = np.arange(sizes.max()) < sizes[:, None]
    levels = Levels(
        z=centred @ basis,
        basis=basis,
        free=held[:, :, None] & (np.arange(max(ranks.max(), 1)) < ranks[:, None])[:, None],
        others=np.flatnonzero((layout.mask[layout.rank == 0] & ~is_level).any(axis=0)),
        own_lag=layout.own_lag == 1,
        loading_sd=float(prior.loading_sd),
    )
    return data._replace(
        y=np.pad(y.T, ((0, 1), (0, 0)))[np.asarray(data.equation)],
        x=x,
        x_rows=np.ascontiguousarray(x.mT),
        scales=data.scales._replace(y_centre=centre, basis=data.scales.basis * ~is_level[:, None]),
        floor=((prior.volatility_floor or _FLOOR) * typical) ** 2,
        levels=levels,
    )
