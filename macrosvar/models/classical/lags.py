"""The usual criteria for the order of a VAR, and Granger's tests, from statsmodels."""

import numpy as np
import pandas as pd

from macrosvar.errors import DataError, warn
from macrosvar.models.parts.design import Design, require_full_rank
from macrosvar.models.parts.reduced_form import Exogenous, set_up


def lag_orders(
    data: pd.DataFrame, lags: int = 8, *, exogenous: Exogenous = None, constant: bool = True, trend: bool = False
) -> pd.DataFrame:
    """The criteria ``aic``, ``bic``, ``hqic`` and ``fpe`` of least-squares VARs, with a row for each order to ``lags``.

    All orders are fitted to the same dates. Lower is better, so ``.idxmin()`` gives each criterion's choice. The other
    arguments are those of `SVAR`.
    """
    from statsmodels.tsa.vector_ar.var_model import VAR

    design = _design(data, lags, exogenous, constant, trend)
    values, others = design.observations.to_numpy(float), design.terms.to_numpy(float)[:, int(constant) :]
    if values.shape[1] < 2:
        raise DataError("The criteria of a VAR need two or more series.")
    padded = np.pad(others, ((design.lags, 0), (0, 0))) if others.size else None  # the first rows are lags only
    criteria = VAR(values, padded).select_order(design.lags, "c" if constant else "n").ics
    orders = pd.RangeIndex(design.lags + 1 - len(criteria["aic"]), design.lags + 1, name="lags")
    table = pd.DataFrame({name: criteria[name] for name in ("aic", "bic", "hqic", "fpe")}, orders)
    if (table.idxmin() == design.lags).all():
        warn(f"Every criterion chooses the longest order tried, {design.lags}. Try more lags.")
    return table


def granger_tests(
    data: pd.DataFrame, lags: int, *, exogenous: Exogenous = None, constant: bool = True, trend: bool = False
) -> pd.DataFrame:
    """The p-values of F tests that a ``regressor``'s lags (a row) have no part in an ``equation`` (a column).

    Each equation of the VAR is fitted by least squares. The tests take the series to be stationary, and the errors'
    variance to be constant. The other arguments are those of `SVAR`.
    """
    from statsmodels.regression.linear_model import OLS

    design = _design(data, lags, exogenous, constant, trend)
    names, x = design.observations.columns, design.x / np.linalg.norm(design.x, axis=0)
    excluded = np.eye(x.shape[1])[: design.lags * len(names)]
    fits = [OLS(y, x).fit() for y in design.y.T]
    rows = [[float(fit.f_test(excluded[i :: len(names)]).pvalue) for fit in fits] for i in range(len(names))]
    return pd.DataFrame(rows, names.rename("regressor"), names.rename("equation"))


def _design(data: pd.DataFrame, lags: int, exogenous: Exogenous, constant: bool, trend: bool) -> Design:
    design = set_up(data, lags, exogenous, constant, trend)[0]
    (dates, n), k = design.y.shape, len(design.regressors)
    if dates <= k + n:
        raise DataError(
            f"Least squares with {k} regressors and {n} series needs {k + n + 1} dates after the lags, and there are "
            f"{dates}. Use fewer lags."
        )
    require_full_rank(design.x, design.regressors, "Remove it.")
    return design
