"""The table of mixing for every parameter of a `TVPGVAR`."""

import numpy as np
import pandas as pd

from macrosvar.estimates.mixing import mixing_columns
from macrosvar.estimates.selection import chosen_dates
from macrosvar.outputs.requests import Dates
from macrosvar.results.fit import Fit

_PIECE = 1000  # elements at a time


def mixing_table(fit: Fit, date: Dates) -> pd.DataFrame:
    """See `TVPFit.mixing`."""
    posterior = fit.posterior
    dates = posterior.get_index("date")
    chosen = [0, len(dates) // 2, -1] if date is None else chosen_dates(dates, date)
    tables = []
    for name, whole in posterior.items():
        array = whole.isel(date=chosen) if "date" in whole.dims else whole
        draws = array.to_numpy().reshape(*array.shape[:2], -1)
        table = pd.MultiIndex.from_product([array.get_index(d).astype(str) for d in array.dims[2:]]).to_frame(False)
        table = table.set_axis(array.dims[2:], axis=1).reindex(columns=["equation", "regressor", "date"], fill_value="")
        varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
        for first in range(0, len(varying), _PIECE):
            piece = varying[first : first + _PIECE]
            tables.append(table.iloc[piece].assign(parameter=name, **mixing_columns(draws[..., piece].astype(float))))
    return pd.concat(tables).set_index(["parameter", "equation", "regressor", "date"]).sort_index()
