"""R-hat and effective sample sizes. The only module that knows ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from macrosvar.estimates.diagnostics import diagnose

MOST_R_HAT = 1.01  # Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)
LEAST_ESS_PER_CHAIN = 100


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
    r_hat, ess, _ = diagnose(draws)
    return r_hat, ess


def element_name(array: xr.DataArray, flat: int) -> str:
    """As ``coefficients[rate, gdp(-1)]``, for an element of an array whose first dimensions are chain and draw."""
    index = np.unravel_index(flat, array.shape[2:])
    labels = [str(array.get_index(dimension)[i]) for dimension, i in zip(array.dims[2:], index, strict=True)]
    return f"{array.name}[{', '.join(labels)}]" if labels else str(array.name)
