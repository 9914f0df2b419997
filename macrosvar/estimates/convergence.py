"""R-hat and effective sample sizes. The only module that knows ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from macrosvar.errors import ConvergenceWarning, warn

MOST_R_HAT = 1.01  # Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)
LEAST_ESS_PER_CHAIN = 100
_LEAST_DRAWS = 8
_SUSPECTS = 100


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


def warn_unless_converged(
    posterior: xr.Dataset, names: Iterable[str], sample_stats: xr.Dataset, prefix: str = ""
) -> None:
    """Name the worst parameters. Of very many, ArviZ sees those whose means wander most between stretches."""
    chains, count = posterior.sizes["chain"], posterior.sizes["draw"]
    for name, values in sample_stats.items():
        if str(name).endswith("diverging") and (divergent := int((values > 0).sum())):
            warn(
                f"{prefix}{divergent:,} of {chains * count:,} draws followed a divergent trajectory. More than a few "
                "can bias the result: use a longer warm-up.",
                ConvergenceWarning,
            )
    if count < _LEAST_DRAWS:
        warn(
            f"{prefix}{count} draws a chain are too few to tell whether the chains have converged.", ConvergenceWarning
        )
        return
    flat = {name: posterior[name].to_numpy().reshape(chains, count, -1) for name in names}
    wander = {name: _wander(values) for name, values in flat.items()}
    ranked = [(-scores[i], name, i) for name, scores in wander.items() for i in np.argsort(-scores)[:_SUSPECTS]]
    suspects = [(name, i) for score, name, i in sorted(ranked)[:_SUSPECTS] if score < 0]
    if not suspects:
        return
    r_hat, ess = r_hat_and_ess(np.stack([flat[name][:, :, i] for name, i in suspects], axis=-1))
    least = LEAST_ESS_PER_CHAIN * min(chains, 4)
    excess = np.fmax((r_hat - 1) / (MOST_R_HAT - 1), least / ess)
    if worst := [i for i in np.argsort(-excess)[:3] if excess[i] > 1]:
        named = "; ".join(
            f"{element_name(posterior[suspects[i][0]], suspects[i][1])} (R-hat {r_hat[i]:.3f}, ESS {ess[i]:.0f})"
            for i in worst
        )
        warn(
            f"{prefix}The chains have not converged: R-hat should be under {MOST_R_HAT} and ESS over {least}. "
            f"Worst: {named}. Use more warm-up and more draws, and see fit.summary().",
            ConvergenceWarning,
        )


def _wander(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, " element"]:
    """The share of each element's variance that lies between eighths of the chains."""
    chains, count, elements = draws.shape
    scores = np.zeros(elements)
    for first in range(0, elements, 1024):
        part = draws[:, count % 8 :, first : first + 1024].astype(float).reshape(8 * chains, count // 8, -1)
        varying = np.ptp(part, axis=(0, 1)) > 0
        np.divide(part.mean(axis=1).var(axis=0), part.var(axis=(0, 1)), out=scores[first : first + 1024], where=varying)
    return scores
