"""Reduced-rank regression of each unit, with the tests of its rank and of weak exogeneity."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.errors import DataError, SpecificationError, check_choice, check_count, check_number
from macrosvar.models.gvar.cointegration.levels import level_of, own_changes
from macrosvar.models.gvar.cointegration.relations import Unit
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.design import require_full_rank
from macrosvar.runtime.libraries import special
from macrosvar.structure.form import Structure

Relations = Float[np.ndarray, "relation level"]

_PATHS, _STEPS, _BATCH = 4000, 200, 500  # of the random walks that give the trace statistic's limit


class Canonical(NamedTuple):
    """The squared canonical correlations of a unit's changes and levels given the rest, and the levels' vectors."""

    eigenvalues: Float[np.ndarray, " equation"]
    vectors: Relations


def regressions(layout: Layout, trend: bool, weights: Float[np.ndarray, " date"]) -> Iterator[Canonical]:
    """Johansen's regression for each unit. With ``trend``, that is the last level whether or not the layout has one."""
    layout, counted = replace(layout, current_weights=True), weights > 0
    first, roots, names = layout.rank == 0, np.sqrt(weights)[counted, None], layout.columns.index
    is_level, changes = level_of(layout) == np.arange(len(names)), own_changes(layout)[counted] * roots
    added = np.arange(1.0, len(weights) + 1)[:, None][:, : int(trend and "trend" not in names)]
    for unit, (x, basis, present) in enumerate(
        zip(layout.x[first], layout.changes()[first], layout.mask[first], strict=True)
    ):
        name, y, short = layout.units[unit], changes[:, layout.unit == unit], present & ~is_level[unit]
        z, others = (
            part[counted] * roots for part in (np.hstack([x[:, is_level[unit]], added]), (x @ basis)[:, short])
        )
        whole = np.hstack([others, z, y])
        if len(y) <= whole.shape[1]:
            raise DataError(
                f"Reduced-rank regression of {name!r} needs over {whole.shape[1]} dates after the lags, and there are "
                f"{len(y)}. Use fewer lags or foreign variables."
            )
        labels = [*names[short], *names[is_level[unit]], *["trend"] * added.shape[1], *["a change"] * y.shape[1]]
        require_full_rank(whole, labels, f"Leave it out of {name!r}.")
        (left, _), (right, root) = (np.linalg.qr(_residuals(part, others)) for part in (y, z))
        vectors, correlations, _ = np.linalg.svd(right.T @ left, full_matrices=False)
        yield Canonical(correlations**2, np.linalg.solve(root, vectors).T)


def estimated_relations(layout: Layout, ranks: Sequence[int], weights: Float[np.ndarray, " date"]) -> list[Relations]:
    return [found.vectors[:rank] for found, rank in zip(regressions(layout, False, weights), ranks, strict=True)]


def rank_tests(layout: Layout, trend: bool, weights: Float[np.ndarray, " date"]) -> pd.DataFrame:
    """See `GVAR.rank_tests`."""
    found, dates, tables = list(regressions(layout, trend, weights)), int((weights > 0).sum()), {}
    for name, (eigenvalues, vectors) in zip(layout.units, found, strict=True):
        (size, levels), gains = vectors.shape, -dates * np.log1p(-eigenvalues)
        ranks, trace = np.arange(size + 1), np.cumsum(gains[::-1])[::-1]
        terms = "constant" in layout.terms, trend
        shape, scale = np.transpose([trace_limit(size - rank, levels - trend - size, *terms) for rank in range(size)])
        tests = {
            "eigenvalue": eigenvalues,
            "trace": trace,
            "critical_value": scale * special.gammainccinv(shape, 0.05),
            "p_value": special.gammaincc(shape, trace / scale),
        }
        bic = np.log(dates) * ranks * (size + levels - ranks) - np.cumsum([0, *gains])
        tables[name] = pd.DataFrame(tests).reindex(ranks).assign(bic=bic)
    return pd.concat(tables, names=["unit", "rank"])


def chosen_ranks(tests: pd.DataFrame, criterion: str, level: float) -> dict[str, int]:
    """See `GVAR.choose_ranks`."""
    check_choice("criterion", criterion, ("trace", "bic"))
    scores = tests["bic"] if criterion == "bic" else tests["p_value"] < check_number("level", level, 0, 0.5)
    return {str(name): int(np.argmin(own.to_numpy())) for name, own in scores.groupby(level="unit", sort=False)}


@cache
def trace_limit(trends: int, foreign: int, constant: bool, trend: bool) -> tuple[float, float]:
    """The shape and scale of a gamma with the moments of the trace statistic's limit (Doornik 1998).

    The limit is ``tr(∫dW F' (∫F F')⁻¹ ∫F dW')``, where W has the unit's ``trends`` common trends, and F adds the
    ``foreign`` ones and the trend, less their means if there is a constant. The error of a simulation falls as one
    over its steps, so the same paths at half as many steps remove it.
    """
    moments, size = [], trends + foreign
    for squares, crossed in _walk_products(-(-size // 6) * 6, constant):
        kept = slice(int(not trend), 1 + size)
        right = crossed[:, kept, :trends]
        statistics = (right * np.linalg.solve(squares[:, kept, kept], right)).sum(axis=(1, 2))
        moments.append(np.array([statistics.mean(), statistics.var()]))
    mean, variance = 2 * moments[0] - moments[1]
    return float(mean**2 / variance), float(variance / mean)


@cache
def _walk_products(size: int, constant: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """``F'F`` and ``F'dW`` at all steps and at half of them, for F a trend and ``size`` lagged random walks."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(_PATHS // _BATCH):
        fine = rng.standard_normal((_BATCH, size, _STEPS))
        for steps in (fine, (fine[..., ::2] + fine[..., 1::2]) / np.sqrt(2)):
            increments = np.concatenate([np.ones_like(steps[:, :1]), steps], axis=1)
            walks = increments.cumsum(axis=2) - increments
            walks -= constant * walks.mean(axis=2, keepdims=True)
            parts.append((walks @ walks.mT, walks @ steps.mT))
    return [
        (np.concatenate([a for a, _ in own]), np.concatenate([b for _, b in own])) for own in (parts[::2], parts[1::2])
    ]


def exogeneity_tests(
    structure: Structure, units: Sequence[Unit], relations: Sequence[Relations], lags: int, foreign_lags: int
) -> pd.DataFrame:
    """See `GVARFit.weak_exogeneity`."""
    orders, rows = (check_count("lags", lags, 0), check_count("foreign_lags", foreign_lags, 0)), []
    for unit, beta in zip(units, relations, strict=True):
        foreign = [i for i, name in enumerate(unit.levels) if i not in unit.own and name != "trend"]
        if not (unit.rank and foreign):
            continue
        values = np.stack([unit.values(lag) for lag in range(max(orders) + 2)])
        changes = values[:-1] - values[1:]
        held = structure.constants["term_slots"][unit.rows[0]] < len(unit.sums)
        terms = structure.exogenous.loc[:, held].drop(columns="trend", errors="ignore").to_numpy(float)
        others = np.hstack([terms, *changes[1 : 1 + lags][..., unit.own], *changes[1 : 1 + foreign_lags][..., foreign]])
        kept = np.isfinite(others).all(axis=1) & (structure.date_weights > 0)
        roots = np.sqrt(structure.date_weights)[kept, None]
        y, errors, others = (part[kept] * roots for part in (changes[0][:, foreign], values[1] @ beta.T, others))
        others = others[:, others.any(axis=0)]
        if (left := len(y) - others.shape[1] - unit.rank) < 1:
            raise DataError(f"The test for {unit.name!r} has more regressors than dates. Use fewer lags.")
        without, full = ((_residuals(y, x) ** 2).sum(axis=0) for x in (others, np.hstack([others, errors])))
        for level, f in zip(foreign, (without / full - 1) * left / unit.rank, strict=True):
            rows.append((unit.name, unit.levels[level], f, unit.rank, left, special.fdtrc(unit.rank, left, f)))
    if not rows:
        raise SpecificationError("No unit has both a cointegrating relation and a foreign variable, so none is tested.")
    table = pd.DataFrame(rows, columns=["unit", "variable", "f", "df", "residual_df", "p_value"])
    return table.set_index(["unit", "variable"])


def _residuals(
    y: Float[np.ndarray, "date series"], x: Float[np.ndarray, "date regressor"]
) -> Float[np.ndarray, "date series"]:
    basis = np.linalg.qr(x)[0]
    return np.asarray(y - basis @ (basis.T @ y))
