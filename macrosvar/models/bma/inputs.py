"""From labelled data to the regression that is averaged: matched rows, absorbed effects, no collinearity."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.errors import DataError, DataWarning, SpecificationError, listing, unknown, warn

Names = str | Sequence[str] | None
Columns = Float[np.ndarray, "row column"]
_COLLINEAR = 1e-5  # the unexplained share of a column's length; cross-products keep too few digits below it


class Regression(NamedTuple):
    """The regression once the intercept, the effects and the regressors that are always in are projected out.

    Attributes
    ----------
    gram, lengths
        The cross-products of the candidates and y, once divided by their lengths.
    projection, spread
        The coefficients of the candidates and y on the regressors Z that are always in, and ``diag((Z'Z)⁻¹)``.
    """

    candidates: list[str]
    always: list[str]
    rows: int
    dof: int
    gram: Float[np.ndarray, "K+1 K+1"]
    lengths: Float[np.ndarray, " K+1"]
    projection: Float[np.ndarray, "always K+1"]
    spread: Float[np.ndarray, " always"]


def regression(
    y: pd.Series | np.ndarray | str, x: pd.DataFrame | np.ndarray, always: Names, effects: Names
) -> Regression:
    """Check the data and reduce them. The arguments are those of `BMA`."""
    target, table = _matched(y, x)
    known = [name for name in table.index.names if name is not None] + list(table.columns)
    effects = _names("effect", effects, known)
    groups = [_codes(table, name) for name in effects] or [np.zeros(len(table), int)]
    table = table.drop(columns=[name for name in effects if name in table.columns])
    always = _names("regressor", always, list(table.columns))
    candidates = [name for name in table.columns if name not in always]
    if not candidates:
        raise SpecificationError("No regressor is left to average over. Add one to x, or take one out of always.")
    names = [*always, *candidates]
    raw = np.column_stack([*(_numbers(table[name], name) for name in names), _numbers(target, "y")])
    values, absorbed = _within(raw, groups)
    dof = len(values) - absorbed - len(always)
    if dof < max(len(candidates) + 1, 3):
        raise DataError(
            f"{len(values)} rows are too few for {len(names)} regressors and {absorbed} "
            f"{'fixed effects' if effects else 'intercept'}. Use fewer regressors."
        )
    lengths = np.linalg.norm(values, axis=0)
    left = lengths <= np.maximum(1e-9 * np.linalg.norm(raw - raw.mean(axis=0), axis=0), 1e-14 * np.abs(raw).sum(axis=0))
    if left.any():
        cause = f"is absorbed by the {' and '.join(effects)} effects" if effects else "is constant, as the intercept is"
        raise DataError(f"{listing(np.array([*names, 'y'])[left])} {cause}, so it has no variation left. Drop it.")
    root, fixed = cast(np.ndarray, np.linalg.qr(values / lengths, mode="r")), len(always)
    _refuse_collinear(root[:-1, :-1], names)
    free = root[fixed:, fixed:]
    if (norms := np.linalg.norm(free, axis=0))[-1] < 1e-10:
        raise DataError(f"{listing(always)} explains y exactly, which leaves nothing for the other regressors.")
    alike = np.abs(free[:, -1] @ free[:, :-1]) > (1 - _COLLINEAR**2) * norms[-1] * norms[:-1]
    if alike.any():
        warn(f"{listing(np.array(candidates)[alike])} is y itself, or fits it exactly. Take it out of x.", DataWarning)
    inverse = np.linalg.inv(root[:fixed, :fixed]) / lengths[:fixed, None]
    projection = inverse @ root[:fixed, fixed:] * lengths[fixed:]
    gram = (free / norms).T @ (free / norms)
    return Regression(
        candidates, always, len(values), dof, gram, norms * lengths[fixed:], projection, (inverse**2).sum(1)
    )


def _matched(y: pd.Series | np.ndarray | str, x: pd.DataFrame | np.ndarray) -> tuple[pd.Series, pd.DataFrame]:
    """y and x with the same rows: by label if both have labels, and otherwise by position."""
    if np.ndim(x) not in (1, 2):
        raise SpecificationError("x must be a table with a row for each observation and a column for each regressor.")
    labelled = isinstance(x, pd.DataFrame | pd.Series)
    table = pd.DataFrame(x).rename(columns=str if labelled else lambda i: f"x{i + 1}")
    if table.columns.nlevels > 1 or table.columns.has_duplicates:
        raise DataError("Each column of x needs one name of its own. For a panel, put country and year in the index.")
    if isinstance(y, str):
        return table[_names("column", y, list(table.columns))[0]], table.drop(columns=y)
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    if np.ndim(y) != 1:
        raise SpecificationError("y must be one series, or the name of a column of x.")
    if not (labelled and isinstance(y, pd.Series)) or y.index.equals(table.index):
        if len(y) != len(table):
            raise DataError(f"y has {len(y)} rows and x has {len(table)}. Give both an index to match them by.")
        index = y.index if isinstance(y, pd.Series) and not labelled else table.index
        return pd.Series(np.asarray(y), index), table.set_axis(index)
    if y.index.has_duplicates or table.index.has_duplicates:
        raise DataError("The rows of y and x differ and some labels repeat, so they cannot be matched.")
    if y.index.nlevels > 1 and None not in y.index.names and set(y.index.names) == set(table.index.names):
        y = y.reorder_levels(table.index.names)
    shared = table.index.isin(y.index) if y.index.nlevels == table.index.nlevels else np.zeros(len(table), bool)
    if not shared.any():
        raise DataError(
            f"y and x share no row: theirs look like {listing(y.index[:1])} and {listing(table.index[:1])}."
        )
    if shared.sum() < max(len(y), len(table)):
        warn(f"Using the {shared.sum()} rows that y ({len(y)} rows) and x ({len(table)}) share.", DataWarning)
    return y.reindex(table.index[shared]), table[shared]


def _names(what: str, given: Names, known: list[str]) -> list[str]:
    if given is not None and not isinstance(given, str | list | tuple | pd.Index):
        raise SpecificationError(f"Give each {what} by name, alone or in a list, not {given!r}.")
    names = [] if given is None else [given] if isinstance(given, str) else list(dict.fromkeys(map(str, given)))
    for name in names:
        if name not in known:
            raise unknown(what, name, known)
    return names


def _codes(table: pd.DataFrame, name: str) -> np.ndarray:
    codes = pd.factorize(table[name] if name in table.columns else table.index.get_level_values(name))[0]
    if (codes < 0).any():
        raise DataError(f"{name!r} is missing in {(codes < 0).sum()} rows. Drop them.")
    return np.asarray(codes)


def _numbers(column: pd.Series, name: str) -> Float[np.ndarray, " row"]:
    column = column.infer_objects()
    if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_complex_dtype(column):
        raise DataError(f"{name!r} is not numeric. Drop it or, if it names groups, list it in fixed_effects=.")
    values = column.to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"{name!r} is missing or infinite in {bad.sum()} rows, first at {listing(column.index[bad][:1])}. All "
            "models must see the same rows: drop those, as with dropna(), or drop the column."
        )
    return np.asarray(values)


def _within(values: Columns, groups: list[np.ndarray]) -> tuple[Columns, int]:
    """The residuals from all the groups' dummies, and the rank of those dummies, for any pattern of gaps."""
    largest, *others = sorted(groups, key=lambda codes: -codes.max(initial=0))

    def demeaned(columns: Columns) -> Columns:
        return columns - pd.DataFrame(columns).groupby(largest).transform("mean").to_numpy()

    values, rank = demeaned(values), len(np.unique(largest))
    if not others or not len(values):
        return values, rank
    dummies = np.column_stack([codes[:, None] == np.arange(codes.max() + 1) for codes in others])
    basis, sizes, _ = np.linalg.svd(demeaned(dummies.astype(float)), full_matrices=False)
    basis = basis[:, sizes > 1e-8]
    return values - basis @ (basis.T @ values), rank + basis.shape[1]


def _refuse_collinear(root: Float[np.ndarray, "k k"], names: list[str]) -> None:
    """An error that names the first dependent regressor and those that reproduce it."""
    if len(dependent := np.flatnonzero(np.abs(np.diagonal(root)) < _COLLINEAR)):
        j = dependent[0]
        weights = np.linalg.solve(root[:j, :j], root[:j, j])
        partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 10 * _COLLINEAR]
        raise DataError(f"{names[j]!r} is collinear with {listing(partners)}. Drop one of them.")
