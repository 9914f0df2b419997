"""The data with each draw's own values in their gaps."""

import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError, check_choice
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.structure.gaps import AGGREGATION
from macrosvar.structure.labels import Selection
from macrosvar.structure.systems import History, Systems


def completed(
    systems: Systems, source: Int[np.ndarray, " draw"], responses: Selection | None, aggregated: bool
) -> Estimate:
    """See `Fit.completed`."""
    check_choice("aggregated", aggregated, (False, True))
    structure = systems.structure
    if aggregated and AGGREGATION not in structure.constants:
        raise SpecificationError("This model has no aggregated series. Leave out aggregated=True.")
    rows = np.array(structure.variables.positions(responses))
    sums = structure.constants[AGGREGATION][rows] if aggregated else np.ones((len(rows), 1))
    sums = sums[:, sums.any(axis=0)]
    values = systems.at("history").map(_summed, source, shared=(rows, sums))
    dates = structure.observations.index[sums.shape[1] - 1 :]
    coords = {"date": dates.rename("date"), **structure.variables.take(rows).coords("response")}
    draws = xr.DataArray(values, coords, ("draw", "date", "response"), "completed data", measured(OWN_UNITS))
    return Estimate(draws, _origin=systems.origin.drawn(source))


def _summed(
    history: History, rows: Int[Array, " response"], sums: Float[Array, "response span"]
) -> Float[Array, "date response"]:
    table, span = history.observations[:, rows], sums.shape[1]
    total = sums[:, 0] * table[span - 1 :]
    for lag in range(1, span):
        total += sums[:, lag] * table[span - 1 - lag : -lag]
    return total
