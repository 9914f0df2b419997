"""Checking and standardising what a `FactorGVAR` is given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.data.checks import as_table
from macrosvar.data.panel import Panel, choose
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, listing, warn
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.design import ar_variances

Names = str | Sequence[str]
Surprises = Names | Mapping[str, Names] | None
Banks = dict[str, list[str]]
_UNLIKE = 4  # times the median country's; random walks of one law seldom differ by so much


class Standardized(NamedTuple):
    """A layout of ``(y - centres) / scales``, whose terms are ``term_map`` times the original ones."""

    layout: Layout
    centres: Float[np.ndarray, " variable"]
    scales: Float[np.ndarray, " variable"]
    term_map: Float[np.ndarray, "term term"]


def joined_panel(
    panel: Panel, aggregates: pd.DataFrame | None, surprises: Surprises, ragged: bool = False
) -> tuple[Panel, Banks]:
    """The panel with the aggregates among its global series, surprises first, and each bank's surprises.

    If it may be ``ragged``, it keeps all its dates.
    """
    if not isinstance(panel, Panel):
        raise SpecificationError(f"The data must be a Panel, not {type(panel).__name__}. Use Panel() or read_panel().")
    if aggregates is not None and not isinstance(aggregates, pd.DataFrame):
        raise SpecificationError(f"aggregates is a DataFrame with dates, not {type(aggregates).__name__}.")
    given = pd.DataFrame() if aggregates is None else aggregates.rename(columns=str)
    known = [*given.columns, *panel.global_series.columns]
    if twice := [name for name in given.columns if name in panel.global_series or name in panel.countries]:
        raise SpecificationError(f"{listing(twice)} is in aggregates and also names part of the panel. Rename it.")
    by_bank = surprises if isinstance(surprises, Mapping) else {} if surprises is None else {"bank": surprises}
    banks = {str(bank): choose("aggregate series", names, known) for bank, names in by_bank.items()}
    first = [name for names in banks.values() for name in names]
    if len(set(first)) < len(first):
        raise SpecificationError("A surprise belongs to one central bank, but surprises= lists one under two.")

    table = panel.global_series
    if aggregates is not None:
        given = as_table(given, what="aggregates", allow_missing=ragged or [name for name in first if name in given])
        if given.index.dtype != panel.dates.dtype or not given.index.isin(panel.dates).any():
            raise DataError(
                f"The aggregates run from {given.index[0]} to {given.index[-1]} and the panel from {panel.dates[0]} "
                f"to {panel.dates[-1]}. They must overlap, at the same frequency."
            )
        table = pd.concat([given, table], axis=1).sort_index()
    if not (rest := [name for name in table.columns if name not in first]):
        raise SpecificationError("The aggregate block needs a series that is not a surprise, such as a policy rate.")
    if not ragged and (gaps := [pair for pair in panel.missing if pair[0] != Panel.GLOBAL or pair[1] not in first]):
        raise DataError(f'{listing(gaps)} has missing values, and only surprises may. Pass missing="draw", or drop it.')
    ends = [f"before {panel.dates[0]}"] * (table.index[0] < panel.dates[0])
    if ends := ends + [f"after {panel.dates[-1]}"] * (table.index[-1] > panel.dates[-1]):
        warn(f"The model leaves out the aggregates' dates {' and '.join(ends)}, which the panel lacks.", DataWarning)
    table = table.loc[panel.dates, first + rest]
    if len(covered := table.index if ragged else table[rest].dropna().index) < len(table):
        warn(
            f"The aggregates cover only {covered[0]} to {covered[-1]} of the panel, so that is the sample. To keep "
            'every date, pass missing="draw".',
            DataWarning,
        )
        table = table.loc[covered]
    if empty := [name for name in table if table[name].count() < 3]:
        raise DataError(f"{listing(empty)} has fewer than three values in the panel's sample. Leave it out.")
    return Panel(panel.frame.loc[covered], table, allow_missing=ragged or first, simulated=panel.simulated), banks


def partner_sizes(panel: Panel, weights: Weights) -> pd.Series:
    """Each country's mean weight as a partner, which stands in for its size."""
    if len(panel.countries) < 2:
        raise SpecificationError("Pooling needs two countries or more. For one economy, use SVAR.")
    return weights.average().matrix(panel.countries).mean()


def standardized(layout: Layout, surprises: int) -> Standardized:
    """Mean zero and variance one. Surprises are only scaled, so that a month without news stays zero."""
    table, terms = layout.observations, layout.terms
    centres = np.where(np.arange(table.shape[1]) < surprises, 0, table.mean())
    scales = np.sqrt(((table - centres) ** 2).mean().to_numpy())
    table = (table - centres) / scales
    ar_variances(table.fillna(0), layout.order)  # refuses too short a sample and series without shocks
    _check_variances(table.iloc[:, surprises:])
    _check_pooling(table.loc[:, table.columns.get_level_values(0) != Panel.GLOBAL])
    sds = np.r_[1, terms.std(ddof=0).to_numpy()[1:]]
    term_map = np.diag(1 / sds)
    term_map[1:, 0] = -(terms.mean().to_numpy() / sds)[1:]
    terms = pd.DataFrame(terms.to_numpy() @ term_map.T, terms.index, terms.columns)
    return Standardized(replace(layout, observations=table, terms=terms), centres, scales, term_map)


def _check_variances(table: pd.DataFrame) -> None:
    """Two ways in which an error's variance can collapse to zero, where the posterior is improper."""
    names = np.array([series if unit == Panel.GLOBAL else f"{unit}.{series}" for unit, series in table.columns], object)
    if len(twins := np.argwhere(np.triu(np.abs(np.atleast_2d(np.corrcoef(table.T))) > 1 - 1e-10, 1))):
        raise DataError(f"{listing(names[twins[0]])} are the same series, apart from their units. Leave one out.")
    if len(still := names[(table.diff() == 0).mean() > 0.25]):
        warn(
            f"{listing(still)} stays exactly the same at over a quarter of the dates, where its variance falls "
            "to the floor, or to zero if there is none. List it under surprises= if it is one, or use a market rate in "
            "place of an administered one.",
            DataWarning,
        )


def _check_pooling(table: pd.DataFrame) -> None:
    """Countries are pooled in sds of their series, which is a small unit for one that lacks the others' trend."""
    changes = table.diff().std()
    ratios = changes / changes.groupby(level=1).transform("median")
    if names := [f"{country}.{series}" for country, series in ratios.index[ratios > _UNLIKE]]:
        warn(
            f"For {listing(names)}, the sd of the changes over that of the level is up to {ratios.max():.0f} times "
            "the median country's. Countries are pooled in sds of their levels, so the prior pulls those responses "
            "towards zero and narrows their bands. Do not read them as evidence of a small effect.",
            DataWarning,
        )


def check_exact_zeros(factors: int, banks: Banks, direct: bool) -> None:
    if len(banks) < 2:
        raise SpecificationError("exact_zeros keeps central banks apart. Give surprises= as a dict of two or more.")
    if factors < len(banks) and not direct:
        raise SpecificationError(f"exact_zeros needs a factor for each of the {len(banks)} banks. Raise factors.")
