"""Direct, indirect and total effects (LeSage and Pace 2009), exact for each draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from macrosvar.errors import TooLargeError, check_choice
from macrosvar.models.network.similarity import period_shares, years_of
from macrosvar.models.network.statistics import by_unit
from macrosvar.runtime.cores import over_cores

Draws = Mapping[str, np.ndarray]

EFFECTS = ["direct", "indirect", "total"]
_BATCH_NUMBERS, _MOST_NUMBERS = 2**18, 2 * 10**8


def _by_unit(draws: Draws, name: str, units: int) -> Float[np.ndarray, "draw unit"]:
    """A coefficient for every unit; zero if the model does not have it."""
    count = len(draws["rho"])
    return np.broadcast_to(draws[name].reshape(count, -1) if name in draws else 0.0, (count, units))


def effects(sample: xr.Dataset, draws: Draws, by: Sequence[str], long_run: bool, emitted: bool) -> xr.DataArray:
    """Summaries of ``S = (I - ρW)⁻¹ diag(β)``, or in the long run of ``S = (I - φ - (ρ + θ)W)⁻¹ diag(β)``.

    In the Durbin model ``diag(β) + diag(δ) W`` takes the place of ``diag(β)``.
    ``S[i, j]`` is the effect on unit i of unit j's regressor. The direct effect is the diagonal, and the total
    is a row's sum or, if ``emitted``, a column's. Means are over dates and units, except those named in ``by``.
    """
    for name in by:
        check_choice("by", name, ("unit", "year"))
    networks, count, units = sample["networks"].to_numpy(), len(draws["rho"]), sample.sizes["unit"]
    years = np.unique(years_of(sample)) if "year" in by else [None]
    shares = np.stack([period_shares(sample, year) for year in years])
    shape = (count, len(EFFECTS), sample.sizes["regressor"], len(years), units if "unit" in by else 1)
    if np.prod(shape, dtype=float) > _MOST_NUMBERS:
        raise TooLargeError(
            f"These effects would take {8e-9 * np.prod(shape, dtype=float):.1f} GB. Ask for fewer with draws=."
        )
    beta = np.broadcast_to(draws["beta"].reshape(count, -1, shape[2]), (count, units, shape[2]))
    delta = None
    if "delta" in draws:  # a common regressor has none
        delta = draws["delta"].reshape(count, -1, draws["delta"].shape[-1]) @ np.eye(shape[2])[by_unit(sample)]
        delta = np.broadcast_to(delta, beta.shape)
    foreign = _by_unit(draws, "rho", units) + long_run * _by_unit(draws, "theta", units)
    own = 1 - long_run * _by_unit(draws, "phi", units)
    values, step = np.empty(shape), max(_BATCH_NUMBERS // networks[0].size, 1)

    def fill(first: int) -> None:
        part = slice(first, first + step)
        mixed = np.tensordot(draws["gamma"][part], networks, 1)
        matrices = -foreign[part, None, :, None] * mixed
        matrices[:, :, range(units), range(units)] = own[part, None]
        inverse, slopes = np.linalg.inv(matrices), beta[part, None]
        direct = np.diagonal(inverse, axis1=2, axis2=3)[..., None] * slopes
        total = inverse.sum(axis=2)[..., None] * slopes if emitted else inverse @ slopes
        if delta is not None:
            partners = delta[part, None]
            direct = direct + (inverse * mixed.mT) @ partners
            if emitted:
                total = total + mixed.mT @ (inverse.sum(axis=2)[..., None] * partners)
            else:
                total = total + inverse @ (mixed.sum(axis=3)[..., None] * partners)
        parts = np.stack([direct, total - direct, total], axis=1)
        parts = parts if "unit" in by else parts.mean(axis=3, keepdims=True)
        values[part] = np.einsum("yp,depur->deryu", shares, parts)

    with over_cores(-(-count // step)) as spread:
        list(spread(fill, range(0, count, step)))
    coords: dict[str, Any] = {"effect": EFFECTS, "regressor": sample["regressor"].to_numpy()}
    coords |= {name: labels for name, labels in (("year", years), ("unit", sample["unit"].to_numpy())) if name in by}
    array = xr.DataArray(values, coords, ("draw", "effect", "regressor", "year", "unit"))
    title = f"{'long-run ' * long_run}effects{' emitted' * (emitted and 'unit' in by)}"
    return array.squeeze([name for name in ("year", "unit") if name not in by]).rename(title)


def stable(sample: xr.Dataset, draws: Draws) -> Bool[np.ndarray, " draw"]:
    """Whether all roots of ``(I - ρW)⁻¹ (φ + θW)`` are inside the unit circle, under every period's networks.

    It is enough that ``|φ + θ| < 1 - ρ`` and ``|φ - θ| < 1 + ρ`` for every unit: then no root on or outside the
    circle can upset the diagonal dominance of ``z(I - ρW) - φ - θW``. Other draws get their eigenvalues.
    """
    networks, units = sample["networks"].to_numpy(), sample.sizes["unit"]
    rho, phi, theta = (_by_unit(draws, name, units) for name in ("rho", "phi", "theta"))
    result = ((np.abs(phi + theta) < 1 - rho) & (np.abs(phi - theta) < 1 + rho)).all(axis=1)

    def by_roots(draw: int) -> bool:
        for mixed in np.tensordot(draws["gamma"][draw], networks, 1):
            now, before = np.eye(units) - rho[draw, :, None] * mixed, np.diag(phi[draw]) + theta[draw, :, None] * mixed
            if np.abs(np.linalg.eigvals(np.linalg.solve(now, before))).max() >= 1:
                return False
        return True

    doubtful = np.flatnonzero(~result)
    with over_cores(len(doubtful)) as spread:
        result[doubtful] = list(spread(by_roots, doubtful))
    return result
