"""The slides' tables of quantiles and of chain diagnostics."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import stats

from macrosvar.errors import SpecificationError, check_number
from macrosvar.results.convergence import element_name, r_hat_and_ess


def side_by_side(arrays: Sequence[xr.DataArray]) -> tuple[list[str], Float[np.ndarray, "chain draw element"]]:
    """The names and draws of every element of arrays whose first dimensions are chain and draw."""
    flat = [array.to_numpy().reshape(*array.shape[:2], -1) for array in arrays]
    names = [element_name(array, i) for array, own in zip(arrays, flat, strict=True) for i in range(own.shape[2])]
    return names, np.concatenate(flat, axis=2)


def quantile_table(arrays: Sequence[xr.DataArray], probs: Sequence[float]) -> pd.DataFrame:
    """A row for each element, and a column for each probability."""
    levels = [check_number("Each of probs", prob, 0, 1) for prob in np.ravel(np.array(probs, object))]
    parts = [side_by_side([array]) for array in arrays]
    return pd.concat([pd.DataFrame(np.quantile(values, levels, (0, 1)).T, names, levels) for names, values in parts])


def mixing_table(arrays: Sequence[xr.DataArray], mode: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """See `NetworkFit.mixing`."""
    names, values = side_by_side(arrays)
    chains, count, _ = values.shape
    if count < 80:
        raise SpecificationError(f"Geweke's test needs at least 80 draws in each chain, and there are {count}.")
    mean, error, r_hat, ess = _moments(values)
    early, early_error, *_ = _moments(values[:, : count // 10])
    late, late_error, *_ = _moments(values[:, count // 2 :])
    columns = {
        "mode": np.concatenate([np.ravel(mode[str(array.name)]) for array in arrays]),
        "mean": mean,
        "mcse_mean": error,
        "inefficiency": chains * count / ess,
        "ess_bulk": ess,
        "geweke_p": 2 * stats.norm.sf(np.abs(early - late) / np.hypot(early_error, late_error)),
        "r_hat": r_hat,
    }
    return pd.DataFrame(columns, names)


def _moments(values: Float[np.ndarray, "chain draw element"]) -> tuple[np.ndarray, ...]:
    r_hat, ess = r_hat_and_ess(values)
    return values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(ess), r_hat, ess
