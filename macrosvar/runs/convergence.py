"""Judging a run by the quantities that users read, and saying what is wrong."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from macrosvar.errors import ConvergenceWarning, SpecificationError, warn
from macrosvar.estimates.convergence import LEAST_ESS_PER_CHAIN, MOST_R_HAT, element_name, r_hat_and_ess
from macrosvar.estimates.diagnostics import varies
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.composition import GUARD

LEAST_DRAWS = 8
_MOST_ELEMENTS = 2000  # of one quantity
_SUSPECTS = 100
_DISAGREEMENT = 1.05

Draws = Float[np.ndarray, "chain draw element"]
LogDensities = Callable[[], tuple[str, Float[np.ndarray, "chain sweep"]] | None]


class Standard(NamedTuple):
    """99% of the quantities have an R-hat under ``usual_r_hat``, and all meet the other two limits."""

    usual_r_hat: float = MOST_R_HAT
    most_r_hat: float = 1.02
    least_ess: float = 400

    def __str__(self) -> str:
        return f"R-hat should be under {self.usual_r_hat} and ESS over {self.least_ess:.0f}"


class Watched(NamedTuple):
    """The draws of some quantities side by side, and the array and the place in it that each column is."""

    draws: Draws
    elements: list[tuple[xr.DataArray, int]]

    @classmethod
    def of(cls, quantities: Mapping[str, Estimate], chains: int, count: int) -> "Watched":
        columns, elements = [np.empty((chains, count, 0))], []
        for name, estimate in quantities.items():
            if len(array := estimate.draws) != chains * count:
                raise SpecificationError(f"The watched quantity {name!r} must have a draw for each of the fit's.")
            size = math.prod(array.shape[1:])
            chosen = np.linspace(0, size - 1, min(size, _MOST_ELEMENTS)).round().astype(int)
            columns.append(array.to_numpy().reshape(chains, count, size)[:, :, chosen].astype(float))
            labels = array.isel(draw=slice(0)).copy().rename(name).expand_dims("_chain")
            elements += [(labels, int(i)) for i in chosen]
        return cls(np.concatenate(columns, axis=2), elements)

    def name(self, column: int) -> str:
        return element_name(*self.elements[column])


class Verdict(NamedTuple):
    """R-hat and ESS of the ``columns`` that look worst; the rest are taken to be no worse."""

    watched: Watched
    columns: Int[np.ndarray, " suspect"]
    r_hat: Float[np.ndarray, " suspect"]
    ess: Float[np.ndarray, " suspect"]
    moving: int  # how many columns are not constant

    def meets(self, standard: Standard) -> bool:
        few = np.sum(self.r_hat >= standard.usual_r_hat) <= 0.01 * self.moving
        return bool(few and np.all(self.r_hat < standard.most_r_hat) and np.all(self.ess >= standard.least_ess))

    def figures(self) -> dict[str, float]:
        if not self.moving:
            return {}
        return {"quantities": self.moving, "r_hat": float(self.r_hat.max()), "ess_bulk": float(self.ess.min())}

    def worst(self, standard: Standard) -> str:
        excess = np.fmax((self.r_hat - 1) / (standard.usual_r_hat - 1), standard.least_ess / np.fmax(self.ess, 1))
        return "; ".join(
            f"{self.watched.name(self.columns[i])} (R-hat {self.r_hat[i]:.3f}, ESS {self.ess[i]:.0f})"
            for i in np.argsort(-excess)[:3]
            if excess[i] > 1
        )

    def disagreement(self, log_densities: LogDensities) -> str:
        """Which chain stands apart, on what, and by how much in log density; nothing if none does."""
        chains, count, _ = self.watched.draws.shape
        if chains < 2 or count < LEAST_ESS_PER_CHAIN or not self.moving or self.r_hat.max() < _DISAGREEMENT:
            return ""
        column = self.columns[self.r_hat.argmax()]
        values = self.watched.draws[:, :, column]
        medians, spreads = np.median(values, axis=1), np.subtract(*np.quantile(values, [0.75, 0.25], axis=1))
        in_level = np.ptp(medians) >= np.ptp(spreads) / 2
        word, own = ("median", medians) if in_level else ("interquartile range", spreads)
        found, distance = log_densities(), np.abs(own - np.median(own))
        apart = np.flatnonzero(distance >= 0.8 * distance.max())  # of two, or two camps, blame the less probable
        chain = int(distance.argmax() if found is None else apart[found[1].mean(axis=1)[apart].argmin()])
        others = np.arange(chains) != chain
        text = (
            f" Chain {chain} disagrees with the rest on {self.watched.name(column)}: its {word} is {own[chain]:.3g}, "
            f"against {np.median(own[others]):.3g}"
        )
        if found is None:
            return f"{text}."
        what, densities = found
        gap = densities[chain].mean() - np.median(densities[others].mean(axis=1))
        noise = densities.std(axis=1).mean()
        side = "below" if gap < 0 else "above"
        return f"{text}, and its {what} is {abs(gap):,.1f} {side} theirs (it varies by {noise:,.1f} within a chain)."


def judge(watched: Watched, suspects: int = _SUSPECTS) -> Verdict:
    """Of very many quantities, ArviZ sees those that wander most between stretches of the chains."""
    moving = np.flatnonzero(varies(watched.draws, (0, 1)) | ~np.isfinite(watched.draws).all(axis=(0, 1)))
    suspects = max(suspects, len(moving) // 40)
    columns = moving if len(moving) <= suspects else moving[np.argsort(-wander(watched.draws)[moving])[:suspects]]
    r_hat, ess = r_hat_and_ess(watched.draws[:, :, columns])
    return Verdict(watched, columns, np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess), len(moving))


def wander(draws: Draws) -> Float[np.ndarray, " element"]:
    """The share of variance that lies between eighths of the chains, in level or in spread, with the tails cut."""
    chains, count, elements = draws.shape
    scores = np.zeros(elements)
    for first in range(0, elements, 256):
        part = draws[:, count % 8 :, first : first + 256].reshape(8 * chains, count // 8, -1)
        low, middle, high = np.quantile(part[:, :: max(count // 64, 1)], [0.05, 0.5, 0.95], axis=(0, 1))
        part = np.clip(part, low, high)
        for values in (part, np.abs(part - middle)):
            total = values.var(axis=(0, 1))
            share = values.mean(axis=1).var(axis=0) / np.where(total > 0, total, np.inf)
            scores[first : first + 256] = np.fmax(scores[first : first + 256], share)
    return scores


def warn_of_divergences(sample_stats: xr.Dataset, prefix: str = "") -> None:
    for name, values in sample_stats.items():
        if str(name).endswith("diverging") and (divergent := int((values > 0).sum())):
            warn(
                f"{prefix}{divergent:,} of {math.prod(values.shape[:2]):,} draws followed a divergent trajectory. "
                "More than a few can bias the result: use a longer warm-up.",
                ConvergenceWarning,
            )
        if str(name).endswith(GUARD) and (share := float(values.mean("draw").min())) < 0.5:
            warn(
                f"{prefix}The block {str(name).removesuffix('_' + GUARD)!r} accepted only {share:.0%} of its draws in "
                "one chain, so its conditional is not of the family that it seemed to be, and it mixes slowly. Give "
                "it another block with with_blocks, such as nuts(conditional(...)).",
                ConvergenceWarning,
            )


def warn_unless_converged(watched: Watched, log_densities: LogDensities = lambda: None, prefix: str = "") -> None:
    """Name the worst quantities, and a chain that stands apart."""
    chains, count, _ = watched.draws.shape
    if count < LEAST_DRAWS:
        warn(
            f"{prefix}{count} draws a chain are too few to tell whether the chains have converged.", ConvergenceWarning
        )
        return
    standard = Standard(least_ess=LEAST_ESS_PER_CHAIN * min(chains, 4))
    if not (verdict := judge(watched)).meets(standard):
        warn(
            f"{prefix}The chains have not converged: {standard}. Worst: {verdict.worst(standard)}."
            f'{verdict.disagreement(log_densities)} Use more warm-up and more draws, or sample(until="converged").',
            ConvergenceWarning,
        )
