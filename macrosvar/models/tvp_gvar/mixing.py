"""Inefficiency factors and Geweke's test, for thousands of parameters at once."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from macrosvar.errors import SpecificationError
from macrosvar.results.fit import Fit
from macrosvar.results.selection import chosen_dates

Chains = Float[np.ndarray, "chain draw element"]
_LEAST_DRAWS = 40
_PIECE = 1000  # elements at a time


def long_run_variance(centred: Chains) -> Float[np.ndarray, " element"]:
    """The sum of all autocovariances, averaged over chains, by Geyer's (1992) initial monotone sequence."""
    count = centred.shape[1]
    power = (np.abs(np.fft.rfft(centred, 2 * count, axis=1)) ** 2).mean(axis=0)
    covariances = np.fft.irfft(power, axis=0)[: count - count % 2] / count
    pairs = np.minimum.accumulate(np.maximum(covariances[::2] + covariances[1::2], 0))
    return np.asarray(np.maximum(2 * pairs.sum(axis=0) - covariances[0], covariances[0] / np.log10(10 * count)))


def inefficiency(draws: Chains) -> Float[np.ndarray, " element"]:
    """``1 + 2 Σ autocorrelations``. Draws are centred on the mean of all chains, so disagreement counts too."""
    return np.asarray(long_run_variance(draws - draws.mean(axis=(0, 1))) / draws.var(axis=(0, 1)))


def geweke(draws: Chains) -> Float[np.ndarray, " element"]:
    """The z-score of the first tenth's mean less the last half's.

    Under the hypothesis both parts have one long-run variance. It is taken from the last half, since a tenth of a
    chain is too short to estimate it, and would make the test reject too often.
    """
    chains, count, _ = draws.shape
    first, last = draws[:, : count // 10], draws[:, count - count // 2 :]
    variance = long_run_variance(last - last.mean(axis=(0, 1))) * (1 / first.shape[1] + 1 / last.shape[1]) / chains
    return np.asarray((first.mean(axis=(0, 1)) - last.mean(axis=(0, 1))) / np.sqrt(variance))


def mixing_table(fit: Fit, date: Any) -> pd.DataFrame:
    """See `TVPFit.mixing`."""
    posterior = fit.posterior
    if (count := posterior.sizes["draw"]) < _LEAST_DRAWS:
        raise SpecificationError(f"Geweke's test needs {_LEAST_DRAWS} draws a chain, and there are {count}.")
    dates = posterior.get_index("date")
    chosen = [0, len(dates) // 2, -1] if date is None else chosen_dates(dates, date)
    tables = []
    for name, whole in posterior.items():
        array = whole.isel(date=chosen) if "date" in whole.dims else whole
        draws = array.to_numpy().reshape(*array.shape[:2], -1)
        table = pd.MultiIndex.from_product([array.get_index(d).astype(str) for d in array.dims[2:]]).to_frame(False)
        table = table.set_axis(array.dims[2:], axis=1).reindex(columns=["equation", "regressor", "date"], fill_value="")
        varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
        pieces = (draws[..., varying[i : i + _PIECE]].astype(float) for i in range(0, len(varying), _PIECE))
        factors, scores = np.concatenate([[inefficiency(piece), geweke(piece)] for piece in pieces], axis=1)
        tables.append(table.iloc[varying].assign(parameter=name, inefficiency=factors, geweke_z=scores))
    joined = pd.concat(tables).set_index(["parameter", "equation", "regressor", "date"]).sort_index()
    return joined.assign(geweke_p=2 * stats.norm.sf(joined["geweke_z"].abs()))
