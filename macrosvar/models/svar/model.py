"""`SVAR`: checking the input and choosing the sampler."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import pandas as pd
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from macrosvar.data.checks import as_table
from macrosvar.errors import SpecificationError, check_count, listing
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Position
from macrosvar.models.base import Model
from macrosvar.models.design import Design, ar_variances, exogenous_terms
from macrosvar.models.svar import conjugate, independent, layout
from macrosvar.models.svar.layout import VARData, VARForm
from macrosvar.models.svar.priors import ConjugateMinnesota, Flat, Minnesota
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Labels


class SVAR(Model):
    """``y_t = B_1 y_{t-1} + ... + B_p y_{t-p} + C x_t + u_t`` with normal errors, given the first p dates.

    The fit holds ``coefficients`` (``equation`` by ``regressor``) and ``covariance``.

    Parameters
    ----------
    data
        A column for each series and a row for each date.
    lags
        p.
    foreign_block
        Series that the others do not affect, as a large economy beside a small one. Their equations hold no
        domestic lags, exactly, and they come first in the results.
    exogenous
        Series for x_t, in every equation: a table matched by date, or names of columns of ``data``.
    constant, trend
        Whether x_t holds a constant and a linear trend.
    prior
        `Minnesota` (the default), `ConjugateMinnesota` or `Flat`.
    """

    dims: Mapping[str, tuple[str, ...]] = {
        "coefficients": ("equation", "regressor"),
        "covariance": ("equation", "other_equation"),
    }

    def __init__(
        self,
        data: pd.DataFrame,
        lags: int,
        *,
        foreign_block: str | Sequence[str] | None = None,
        exogenous: pd.DataFrame | pd.Series | str | Sequence[str] | None = None,
        constant: bool = True,
        trend: bool = False,
        prior: Minnesota | ConjugateMinnesota | Flat | None = None,
    ) -> None:
        self.lags = check_count("lags", lags)
        self.prior = Minnesota() if prior is None else prior
        if not isinstance(self.prior, Minnesota | ConjugateMinnesota | Flat):
            raise SpecificationError(f"prior is Minnesota(...), ConjugateMinnesota(...) or Flat(), not {prior!r}.")
        table, series = _split(as_table(data).rename(columns=str), exogenous)
        foreign = _foreign(table, foreign_block)
        table = table[foreign + [name for name in table.columns if name not in foreign]]
        ar_variances(table, self.lags)  # refuses too short a sample and series without shocks
        design = Design(table, exogenous_terms(table.index[self.lags :], constant, trend, series), self.lags)

        self.data = VARData(design.y, design.x, self.prior._arrays(design), self.lags, len(foreign))  # type: ignore[arg-type]
        names = list(table.columns)
        self.coords = {
            "equation": names,
            "other_equation": names,
            "regressor": Labels(design.regressors, "regressor").names,
        }
        self.structure: Structure = Structure(VARForm(self.lags), table, design.terms, foreign_block=tuple(foreign))

    @staticmethod
    def density(data: VARData) -> None:
        _family(data).density(data)

    @staticmethod
    def initial(key: PRNGKeyArray, data: VARData) -> Position:
        return _family(data).initial(key, data)

    @staticmethod
    def sweep(data: VARData) -> SamplingAlgorithm:
        return _family(data).sweep(data)

    record = staticmethod(layout.record)

    def samplers(self) -> Mapping[str, Sampler]:
        samplers = dict(super().samplers())
        return samplers | {"gibbs": replace(samplers["gibbs"], independent=_family(self.data) is conjugate)}

    def __repr__(self) -> str:
        dates, foreign = self.structure.dates, self.structure.foreign_block
        block = f", foreign block {listing(foreign)}" if foreign else ""
        return (
            f"SVAR({len(self.structure.variables)} series, {self.lags} lags, {dates[0]} to {dates[-1]}{block}, "
            f"{type(self.prior).__name__} prior)"
        )


def _family(data: VARData) -> ModuleType:
    return independent if isinstance(data.prior, independent.IndependentPrior) else conjugate


def _split(
    table: pd.DataFrame, exogenous: pd.DataFrame | pd.Series | str | Sequence[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series | None]:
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
