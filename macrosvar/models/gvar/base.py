"""What the global VARs share."""

from typing import Any, ClassVar

import numpy as np
import xarray as xr
from jaxtyping import Float

from macrosvar.estimates.estimate import Estimate
from macrosvar.models.base import Model
from macrosvar.results.fit import Fit, systems_of
from macrosvar.results.stability import GlobalFit, with_stability


class GlobalModel(Model):
    """A model whose fit reports the share of unstable draws. ``fit_class`` is `GlobalFit` or a subclass of it."""

    fit_class: ClassVar[type[Fit]] = GlobalFit
    _roots_drift: bool = False  # true with drifting coefficients or yearly weights

    def _fit(self, *arguments: Any, **options: Any) -> Fit:
        fit = super()._fit(*arguments, **options)
        return with_stability(fit, self._roots_drift) if isinstance(fit, GlobalFit) else fit


def volatility_paths(fit: Fit, rows: list[int], sds: Float[np.ndarray, "draw date row"], relative: bool) -> Estimate:
    """The labelled sds of some variables' errors; if ``relative``, over their means."""
    structure = systems_of(fit).structure
    values = sds / sds.mean(axis=1, keepdims=True) if relative else sds
    coords = {"date": structure.dates.rename("date"), **structure.variables.take(rows).coords("response")}
    name = "relative " * relative + "volatility"
    return fit.estimate(xr.DataArray(values, coords, ("draw", "date", "response"), name))
