"""A fit's groups in ArviZ's conventions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.estimates.convergence import to_arviz
from macrosvar.structure.form import Structure

OBSERVED = "observed_"  # before a site's name, in the constant data of a model that is no VAR
_SHIPPED = ("y", "series")  # what the shipped models that are no VARs call their data


def for_arviz(
    posterior: xr.Dataset,
    statistics: xr.Dataset,
    constants: xr.Dataset,
    structure: Structure | None,
    log_likelihood: xr.DataArray | None,
) -> Any:
    """See `Fit.to_arviz`."""
    own = {name: str(name).removeprefix(OBSERVED) for name in constants if str(name).startswith(OBSERVED)}
    own |= {name: "y" for name in _SHIPPED if name in constants.data_vars and not own and structure is None}
    diverging = xr.DataArray(
        np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), bool), dims=("chain", "draw")
    )
    for name, values in statistics.items():
        diverging = diverging | (values > 0) if str(name).endswith("diverging") else diverging
    counters = {name: posterior[name] for name in ("chain", "draw") if name in posterior.coords}
    groups = {
        "posterior": posterior,
        "sample_stats": statistics.assign(diverging=diverging).assign_coords(counters),
        "constant_data": constants.drop_vars(own),
        "observed_data": constants[list(own)].rename(own) if structure is None else _observations(structure),
        "log_likelihood": xr.Dataset() if log_likelihood is None else log_likelihood.to_dataset(name="y"),
    }
    return to_arviz({name: _storable(group) for name, group in groups.items() if group.data_vars})


def _observations(structure: Structure) -> xr.Dataset:
    coords = {"date": structure.dates.rename("date"), **structure.variables.coords("response")}
    return xr.Dataset({"y": (("date", "response"), structure.observations.to_numpy(float)[structure.lags :])}, coords)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no periods."""
    periods = {name: index for name, index in group.indexes.items() if isinstance(index, pd.PeriodIndex)}
    return group.assign_coords({name: index.to_timestamp().to_numpy() for name, index in periods.items()})
