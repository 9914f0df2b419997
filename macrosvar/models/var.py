"""The base of VARs whose draws hold reduced-form coefficients and a covariance."""

import pandas as pd

from macrosvar.models.base import Model
from macrosvar.models.parts.design import ar_variances
from macrosvar.models.parts.reduced_form import DIMS, Exogenous, set_up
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
        exogenous: Exogenous = None,
        constant: bool = True,
        trend: bool = False,
    ) -> None:
        design, coords, self.structure = set_up(data, lags, exogenous, constant, trend)
        self.data = {"y": design.y, "x": design.x, "scales": ar_variances(design.observations, design.lags) ** 0.5}
        self.coords = coords | {"date": self.structure.dates.rename("date")}
