"""How a user names single coefficients: by equation, and by regressor or series."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from macrosvar.errors import SpecificationError, check_number, unknown
from macrosvar.structure.labels import Labels

Named: TypeAlias = Mapping[str, str | Sequence[str]] | Sequence[tuple[str, str]]
Means: TypeAlias = Mapping[str, Mapping[str, float]] | Mapping[tuple[str, str], float]


def named(given: Named, equations: Sequence[str], regressors: Sequence[str]) -> Bool[np.ndarray, "equation regressor"]:
    """The coefficients in ``{"y": ["r(-2)", "p"]}`` or ``[("y", "r(-2)")]``. A series stands for all its lags."""
    found, rows = np.zeros((len(equations), len(regressors)), bool), Labels(equations, "equation")
    alone = isinstance(given, tuple) and len(given) == 2 and all(isinstance(name, str) for name in given)
    entries: Any = given.items() if isinstance(given, Mapping) else [given] if alone else given
    if isinstance(entries, str) or not hasattr(entries, "__iter__"):
        entries = [entries]
    for entry in entries:
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise SpecificationError(f'Name coefficients by equation, as in {{"y": ["r(-2)", "p"]}}, not as {entry!r}.')
        equation, names = entry
        for name in map(str, names if isinstance(names, list | tuple | set) else [names]):
            lags = {f"{name}(-{lag})" for lag in range(1, len(regressors) + 1)}
            columns = [own == name for own in regressors] if name in regressors else [own in lags for own in regressors]
            if not any(columns):
                raise unknown("regressor", name, regressors)
            found[rows.position(equation)] |= columns
    return found


def named_means(
    means: Means, equations: Sequence[str], regressors: Sequence[str]
) -> Float[np.ndarray, "equation regressor"]:
    """The values in ``{"y": {"r(-2)": 0.1}}`` or ``{("y", "r(-2)"): 0.1}``, and NaN for the other coefficients."""
    found = np.full((len(equations), len(regressors)), np.nan)
    rows, columns = Labels(equations, "equation"), Labels(regressors, "regressor")
    entries: Any = means.items() if isinstance(means, Mapping) else [(None, None)]
    for key, own in entries:
        if isinstance(key, tuple) and len(key) == 2:
            key, own = key[0], {key[1]: own}
        if not isinstance(own, Mapping):
            raise SpecificationError(
                f'means go by equation and regressor, as in {{"y": {{"r(-2)": 0.1}}}}, not {means!r}.'
            )
        for name, value in own.items():
            found[rows.position(key), columns.position(name)] = check_number(f"The mean of {name} for {key}", value)
    return found
