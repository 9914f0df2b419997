"""Each shock's values over the sample, and its structural equation."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.units import measured
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.outputs.directions import NO_IMPACT, Directions
from macrosvar.outputs.requests import Dates
from macrosvar.structure.gaps import series_sds
from macrosvar.structure.labels import Label, Selection
from macrosvar.structure.systems import History


def series(found: Directions, shocks: Selection | None) -> Estimate:
    """See `Shocks.series`."""
    columns, systems = found.columns(shocks), found.systems.at("history")
    found.warn_of_one_rotation(columns, "The shocks' series")
    if found.spans_sample:
        directions = found.taken(slice(None), columns).swapaxes(0, 1)
        values = systems.map(shock_series, found.source[0], (directions,))
    else:
        dated = [
            systems.map(shock_series, source, (found.taken(i, columns)[:, None],), (np.array([when]),))
            for i, (when, source) in enumerate(zip(found.whens, found.source, strict=True))
        ]
        values = np.concatenate(dated, axis=1)
    coords = {
        "date": found.dates if found.by_date else systems.structure.dates,
        **found.shocks.take(columns).coords("shock"),
    }
    draws = xr.DataArray(values, coords, ("draw", "date", "shock"), "shock series", measured("standard deviations"))
    return sourced(draws, found.origin(found.chosen_dates(None)))


def equation(found: Directions, shock: Label, variable: Label | None, dates: Dates) -> Estimate:
    """See `Shocks.equation`."""
    column = found.shocks.position(shock)
    left = found.own_position(column, "variable=") if variable is None else found.variables.position(variable)
    others = [i for i in range(len(found.variables)) if i != left]
    scales = series_sds(found.systems.structure)

    def piece(date: int, part: slice) -> np.ndarray:
        coefficients = found.map(equation_coefficients, date, [column], (), 0)
        sizes = np.abs(coefficients[..., 0]) * scales
        if (sizes[:, left] <= NO_IMPACT * sizes.max(axis=1)).all():
            raise SpecificationError(
                f"{found.variables.names[left]!r} is not in the equation of shock {shock!r}. Name another variable."
            )
        return np.asarray(0.0 - coefficients[:, others, 0] / coefficients[:, [left], 0])

    name = f"coefficients of the {found.variables.names[left]} equation"
    coords = found.variables.take(others).coords("regressor")
    attrs = measured(f"units of {found.variables.names[left]} for one of each regressor")
    return found.estimate(name, found.chosen_dates(dates), {"regressor": len(others)}, coords, piece, attrs)


def shock_series(
    history: History, directions: Float[Array, "#date innovation shock"], dates: Int[Array, " date"] | None = None
) -> Float[Array, "date shock"]:
    """The shocks' values, in sds, from one set of directions or one for each date."""
    return (history.innovations(dates)[:, :, None] * directions).sum(axis=1)


def equation_coefficients(
    system: LinearSystem, directions: Float[Array, "innovation shock"]
) -> Float[Array, "variable shock"]:
    """``a`` in ``a'y_t = lags + exogenous terms + shock_t``.

    Latent shocks that the directions do not involve count as given, like exogenous terms. A shock that is
    not a function of the remaining errors is projected on them.
    """
    n, k = system.factor.shape
    given = jnp.all(directions[n:] == 0) & (jnp.arange(k) >= n)
    root, basis = orthogonalize(jnp.where(given, 0, system.factor))
    loadings = solve_triangular(root, basis.T @ directions, lower=True, trans="T")
    return loadings if system.contemporaneous is None else system.contemporaneous.T @ loadings
