"""The constant, trend and exogenous series of a global VAR, and which units have each."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from macrosvar.data.checks import dated, names
from macrosvar.data.panel import Panel
from macrosvar.errors import DataWarning, warn
from macrosvar.models.parts.design import exogenous_terms


def unit_terms(
    dates: pd.Index, constant: bool, trend: bool, exogenous: pd.DataFrame | pd.Series | None, units: Sequence[str]
) -> tuple[pd.DataFrame, Bool[np.ndarray, "unit term"]]:
    """All terms by date, and those of each unit. A series labelled ``(country, name)`` belongs to that country alone.

    Each unit's terms are checked on their own, so two countries may have the same dummy.
    """
    given = None if exogenous is None else dated(exogenous, "exogenous")
    owners = [] if given is None else [_owner(label) for label in given.columns]
    if given is not None and (strays := [i for i, owner in enumerate(owners) if owner not in (None, *units)]):
        warn(
            f"The exogenous series {names(given.columns[strays])} names no country of the panel, so it enters every "
            "country's equations. Label it (country, series) for one country, or with a plain name for all.",
            DataWarning,
        )
    owners = [owner if owner in units else None for owner in owners]
    if given is None or not any(owners):
        terms = exogenous_terms(dates, constant, trend, given)
        return terms, np.ones((len(units), terms.shape[1]), bool)
    columns: dict[Hashable, pd.Series] = {}
    owner_of: dict[Hashable, str | None] = {}
    for unit in filter(None, dict.fromkeys(owners)):
        held = [owner in (None, unit) for owner in owners]
        own = exogenous_terms(dates, constant, trend, given.loc[:, held])
        columns |= dict(own.items())
        owner_of |= zip(given.loc[:, held].rename(columns=str).columns, np.array(owners, object)[held], strict=True)
    terms = pd.DataFrame(np.column_stack([*columns.values()]), dates, pd.Index([*columns], tupleize_cols=False))
    return terms, np.array([[owner_of.get(label) in (None, unit) for label in columns] for unit in units])


def _owner(label: Hashable) -> str | None:
    """The first of a pair. pandas pads a plain name among pairs with an empty second part."""
    paired = isinstance(label, tuple) and len(label) == 2 and label[1] != "" and label[0] not in ("", Panel.GLOBAL)
    return str(label[0]) if paired and isinstance(label, tuple) else None
