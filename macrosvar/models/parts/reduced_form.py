"""The one set-up of a VAR whose draws hold reduced-form coefficients and a covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int

from macrosvar.data.checks import as_table
from macrosvar.errors import SpecificationError, check_count, listing
from macrosvar.kernels.regression import cholesky
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.parts.design import Design, checked_design
from macrosvar.models.parts.gaps import described_gaps, find_gaps
from macrosvar.models.parts.ragged import Aggregated, Missing, draws_missing, ragged, ragged_table
from macrosvar.structure.form import Form, Reads, Structure, Values
from macrosvar.structure.labels import Labels

Exogenous: TypeAlias = pd.DataFrame | pd.Series | str | Sequence[str] | None

DIMS = {"coefficients": ("equation", "regressor"), "covariance": ("equation", "other_equation")}


@dataclass(frozen=True)
class VARForm(Form, name="svar"):
    """A reduced-form VAR stored as ``coefficients`` (equation by regressor) and ``covariance``."""

    lags: int

    def reads(self) -> Reads:
        return Reads(fixed=("coefficients", "covariance"))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        n = len(draw["covariance"])
        lags, exogenous = jnp.split(draw["coefficients"], [self.lags * n], axis=1)
        return LinearSystem(lags.reshape(n, self.lags, n).swapaxes(0, 1), exogenous, cholesky(draw["covariance"]))


def set_up(
    data: pd.DataFrame,
    lags: int,
    exogenous: Exogenous,
    constant: bool,
    trend: bool,
    foreign_block: str | Sequence[str] | None = None,
    downweight: Mapping[Any, float] | None = None,
    missing: Missing = None,
    aggregated: Aggregated = None,
) -> tuple[Design, dict[str, Any], Structure]:
    """The checked design, with the foreign block first; the labels of `DIMS`; and the structure of a `VARForm`."""
    lags, drawn = check_count("lags", lags), draws_missing(missing, aggregated)
    table, series = _split((ragged_table if drawn else as_table)(data).rename(columns=str), exogenous)
    foreign = _foreign(table, foreign_block)
    names = foreign + [name for name in table.columns if name not in foreign]
    given = ragged(table[names], aggregated) if drawn else None
    whole = table[names] if given is None else given.stand_in(lags)
    design = checked_design(whole, lags, constant, trend, series, downweight)
    constants = {} if design.weights is None else {"date_weights": design.weights}
    coords = {"equation": names, "other_equation": names, "regressor": Labels(design.regressors, "regressor").names}
    if given is not None and (gaps := find_gaps(given, lags, design.weights)) is not None:
        design = design._replace(gaps=gaps, observed=given)
        own, labels = described_gaps(given, gaps, Labels(names))
        whole, constants, coords = given.table, constants | own, coords | labels
    return design, coords, Structure(VARForm(lags), whole, design.terms, constants, tuple(foreign))


def free_mask(n: int, regressors: int, lags: int, foreign: int) -> Bool[np.ndarray, "equation regressor"]:
    """False for the domestic lags in the foreign equations."""
    regressor = np.arange(regressors)
    return ~np.outer(np.arange(n) < foreign, (regressor < lags * n) & (regressor % n >= foreign))


def _split(table: pd.DataFrame, exogenous: Exogenous) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series | None]:
    """The modelled series and the exogenous ones."""
    if exogenous is None or isinstance(exogenous, pd.DataFrame | pd.Series):
        names = [] if exogenous is None else map(str, pd.DataFrame(exogenous).columns)
        if both := [name for name in names if name in table.columns]:
            raise SpecificationError(f"{listing(both)} is both in data and in exogenous. Name it: exogenous={both}.")
        return table, exogenous
    if not isinstance(exogenous, str | list | tuple | pd.Index):
        raise SpecificationError("exogenous is a DataFrame with dates, or a list of columns of data.")
    names = _columns(table, exogenous)
    if len(names) == table.shape[1]:
        raise SpecificationError("Every series is exogenous, which leaves nothing to model.")
    return table.drop(columns=names), table[names] if names else None


def _foreign(table: pd.DataFrame, foreign_block: str | Sequence[str] | None) -> list[str]:
    foreign = [] if foreign_block is None else _columns(table, foreign_block)
    if len(foreign) == table.shape[1]:
        raise SpecificationError("foreign_block holds every series. Leave it out, or add a domestic series.")
    return foreign


def _columns(table: pd.DataFrame, names: str | Sequence[str]) -> list[str]:
    """The named columns, in the table's order."""
    if not isinstance(names, str) and not len(names):
        return []
    return list(table.columns[sorted(Labels(table.columns, "series").positions(names))])
