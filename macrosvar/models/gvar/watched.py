"""What the convergence of a global VAR with a shock for each equation is judged by."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.models.gvar.layout import Layout
from macrosvar.results.fit import Fit, systems_of
from macrosvar.structure.systems import When

_ELEMENTS, _MOST_SHOCKS, _MOST_DATES = 6000, 6, 12


def watched(fit: Fit, layout: Layout, drifting: bool) -> dict[str, Estimate]:
    """Every variable's responses to the recursive shocks of the most influential unit, and every shock's sd.

    Equations are sampled apart, so a slow one shows only in its own variable, and none can be left out. With
    ``drifting`` coefficients the dates include the first and the last, at which the data say least.
    """
    systems = systems_of(fit)
    structure, names = systems.structure, np.array(systems.structure.variables.names)
    shocks = np.flatnonzero(layout.unit == _most_influential(layout))[:_MOST_SHOCKS]
    room = _ELEMENTS // (len(names) * len(shocks))
    horizons = np.array([0, 1, 4, 8, 20] if room >= (15 if drifting else 5) else [0, 8])
    count = np.clip(room // len(horizons), 3, _MOST_DATES)
    places = np.unique(np.linspace(0, len(structure.dates) - 1, count).round().astype(int))
    whens: list[When] = places.tolist() if drifting else ["average"]
    found = [systems.at(when).map(_of_system, shared=(shocks, horizons, int(horizons[-1]))) for when in whens]
    responses, sds = (np.stack(part, axis=1) for part in zip(*found, strict=True))
    date = {"date": structure.dates[places].astype(str).to_numpy() if drifting else whens}
    labels = {
        "response": date | {"horizon": horizons, "response": names, "shock": names[shocks]},
        "volatility": date | {"response": names},
    }
    return {
        name: fit.estimate(xr.DataArray(values, coords, ("draw", *coords), name))
        for (name, coords), values in zip(labels.items(), (responses, sds), strict=True)
    }


def _most_influential(layout: Layout) -> int:
    """The unit whose variables have the most weight in all equations."""
    weight = (layout.links.mean(axis=0) * (layout.slots < len(layout.columns)).any(axis=0)).sum(axis=0)
    return int(np.bincount(layout.unit, weight).argmax())


def _of_system(
    system: LinearSystem, shocks: Int[Array, " shock"], horizons: Int[Array, " horizon"], last: int
) -> tuple[Float[Array, "horizon response shock"], Float[Array, " variable"]]:
    return propagate(system, system.factor[:, shocks], last)[horizons], jnp.diagonal(system.factor)
