"""The base of VARs whose draws hold reduced-form coefficients and a covariance."""

import pandas as pd

from macrosvar.data.checks import as_table
from macrosvar.errors import check_count
from macrosvar.models.base import Model
from macrosvar.models.parts.design import ar_variances, checked_design
from macrosvar.models.svar.layout import DIMS, labelled
from macrosvar.structure.form import Structure


class VARModel(Model):
    """A base for your own VAR, ``y = x B' + errors``: define `density`, `initial` and `sweep`.

    If the draws hold B as ``coefficients`` and the errors' ``covariance``, every scheme and output works, and saved
    results open without your code. ``data`` is a dict, to which a subclass may add: ``y`` (dates by series), ``x``
    (all series at lag 1, then at lag 2, ..., then the constant, trend and exogenous series) and ``scales``, the
    residual sd of each series' own autoregression. ``exogenous`` is a table matched by date.
    """

    dims = DIMS
    structure: Structure

    def __init__(
        self,
        data: pd.DataFrame,
        lags: int,
        *,
        exogenous: pd.DataFrame | pd.Series | None = None,
        constant: bool = True,
        trend: bool = False,
    ) -> None:
        table, lags = as_table(data).rename(columns=str), check_count("lags", lags)
        design = checked_design(table, lags, constant, trend, exogenous)
        self.data = {"y": design.y, "x": design.x, "scales": ar_variances(table, lags) ** 0.5}
        coords, self.structure = labelled(design)
        self.coords = coords | {"date": self.structure.dates.rename("date")}
