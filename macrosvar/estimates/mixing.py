"""Inefficiency factors and Geweke's (1992) test, for thousands of parameters at once."""

import numpy as np
from jaxtyping import Float

from macrosvar.errors import SpecificationError
from macrosvar.runtime.libraries import special

Chains = Float[np.ndarray, "chain draw element"]
_LEAST_DRAWS = 40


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
    if count < _LEAST_DRAWS:
        raise SpecificationError(f"Geweke's test needs {_LEAST_DRAWS} draws a chain, and there are {count}.")
    first, last = draws[:, : count // 10], draws[:, count - count // 2 :]
    variance = long_run_variance(last - last.mean(axis=(0, 1))) * (1 / first.shape[1] + 1 / last.shape[1]) / chains
    return np.asarray((first.mean(axis=(0, 1)) - last.mean(axis=(0, 1))) / np.sqrt(variance))


def mixing_columns(draws: Chains) -> dict[str, Float[np.ndarray, " element"]]:
    """The columns that every model's table of mixing has. A parameter that is fixed has NaN in each."""
    with np.errstate(invalid="ignore"):
        z, factors = geweke(draws), inefficiency(draws)
    return {"inefficiency": factors, "geweke_z": z, "geweke_p": 2 * special.ndtr(-np.abs(z))}
