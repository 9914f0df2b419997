"""The largest root of each draw, and how many draws are explosive."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from macrosvar.errors import MacroSVARError
from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.stability import companion, largest_root
from macrosvar.structure.systems import Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIMIT = 1.05
_DOUBT = 2e-3  # roots this near the limit are settled by an eigendecomposition


class StabilityError(MacroSVARError):
    """Trimming would leave no draw. ``fit`` is the fit, with all its draws."""

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The largest modulus of the companion roots of each draw, from `GlobalFit.stability`.

    Attributes
    ----------
    roots
        By draw, and by date if several were asked for. They are good to about 0.001, and exact near ``limit``.
    limit
        A draw is unstable if its root is this or more.
    """

    roots: Estimate
    limit: float

    @property
    def unstable_share(self) -> float | pd.Series:
        """The share of unstable draws, by date if there are several."""
        share = (self.roots.draws >= self.limit).mean("draw")
        return share.to_series().rename("unstable_share") if share.ndim else float(share)

    def plot(self) -> "Figure":
        """Draw the share of unstable draws over the dates, or else a histogram of the roots."""
        from macrosvar.plots.systems import largest_roots

        return largest_roots(self.roots.draws.to_numpy(), self.unstable_share, self.limit)

    def __repr__(self) -> str:
        share, roots = self.unstable_share, self.roots.draws
        text = f"{np.mean(share):.1%} of {len(roots):,} draws have a root of {self.limit:g} or more"
        if isinstance(share, pd.Series):
            text += f" on average over {len(share)} dates, and {share.max():.1%} at {share.idxmax()}"
        return f"{text}; the median largest root is {float(roots.median()):.3f}"


def largest_roots_of(systems: Systems, source: Int[np.ndarray, " draw"], limit: float) -> Float[np.ndarray, " draw"]:
    """Each draw's largest root; infinite where the contemporaneous matrix is singular."""
    floats = 3 * (systems.structure.lags * len(systems.structure.variables)) ** 2
    roots = np.nan_to_num(systems.map(largest_root, source, floats=floats), nan=np.inf, posinf=np.inf)
    if len(near := np.flatnonzero(np.abs(roots / limit - 1) < _DOUBT)):
        for part, matrices in systems.batches(companion, source[near], floats=floats):
            roots[near[part]] = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    return np.asarray(roots)
