"""R-hat and effective sample sizes. The only module that knows ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

MOST_R_HAT = 1.01  # Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)
LEAST_ESS_PER_CHAIN = 100
_LEAST_DRAWS = 8


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 on import
        import arviz

    return arviz


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """An ``InferenceData`` for ArviZ 0.23, a ``DataTree`` for ArviZ 1."""
    arviz = _arviz()
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def r_hat_and_ess(
    draws: Float[np.ndarray, "chain draw element"],
) -> tuple[Float[np.ndarray, " element"], Float[np.ndarray, " element"]]:
    """Rank-normalised split R-hat and bulk ESS; NaN for constants. One chain is compared half against half."""
    chains, count, elements = draws.shape
    r_hat, ess = np.full((2, elements), np.nan)
    varying = np.ptp(draws, axis=(0, 1)) > 0
    if count < _LEAST_DRAWS or not varying.any():
        return r_hat, ess
    values = draws[:, :, varying].astype(float)
    halves = values if chains > 1 else values[0, count % 2 :].reshape(2, count // 2, -1)
    arviz, dims = _arviz(), ("chain", "draw", "element")
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat[varying] = arviz.rhat(xr.Dataset({"x": (dims, halves)}))["x"].to_numpy()
        ess[varying] = arviz.ess(xr.Dataset({"x": (dims, values)}), method="bulk")["x"].to_numpy()
    return r_hat, ess


def element_name(array: xr.DataArray, flat: int) -> str:
    """As ``coefficients[rate, gdp(-1)]``, for an element of an array whose first dimensions are chain and draw."""
    index = np.unravel_index(flat, array.shape[2:])
    labels = [str(array.get_index(dimension)[i]) for dimension, i in zip(array.dims[2:], index, strict=True)]
    return f"{array.name}[{', '.join(labels)}]" if labels else str(array.name)
