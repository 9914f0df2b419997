"""The slides' tables of quantiles and of chain diagnostics."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import check_number
from macrosvar.estimates.convergence import element_name, r_hat_and_ess
from macrosvar.estimates.mixing import mixing_columns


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
    mixing, (r_hat, ess) = mixing_columns(values), r_hat_and_ess(values)
    columns = {
        "mode": np.concatenate([np.ravel(mode[str(array.name)]) for array in arrays]),
        "mean": values.mean(axis=(0, 1)),
        "mcse_mean": values.std(axis=(0, 1)) / np.sqrt(ess),
    }
    by_rank = {"inefficiency": values[..., 0].size / ess, "ess_bulk": ess, "r_hat": r_hat}
    return pd.DataFrame(columns | mixing | by_rank, names)
