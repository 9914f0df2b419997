"""Identification by a recursive order in the long run (Blanchard and Quah 1989)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.errors import ConvergenceWarning, warn
from macrosvar.identification.conditions import long_run
from macrosvar.identification.recursive import Cholesky
from macrosvar.identification.scheme import Identified, evenly
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.stability import largest_root
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.systems import Systems

_TOLERATED = 0.1


@dataclass(frozen=True)
class LongRun(Cholesky):
    """A shock has no long-run effect on the variables ordered before it, and a positive one on its own.

    The long-run effect is the sum of the responses over all horizons, ``(G - Σ_l B_l)⁻¹`` times the impulse, so
    enter in differences a series whose level is meant. Each shock is named after its variable.

    Parameters
    ----------
    order
        Variables, or countries, first to last, as in `Cholesky`.
    block
        Instead of ``order``: the shocks are rotations of this block's innovations alone.
    shocks
        Keep only these shocks.
    """

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        (rows, kept), source = self._positions(systems.structure), evenly(len(systems), draws)
        shared = np.array(rows), np.array([rows.index(position) for position in kept]), self.block is not None
        directions = systems.map(_long_run_directions, source, (), shared)
        own = {label: label for label in systems.structure.variables.take(kept)}
        return Identified(own, source, directions, diagnostics=explosive_share(systems, source))


def _long_run_directions(
    system: LinearSystem, rows: Int[Array, " row"], columns: Int[Array, " shock"], within: bool
) -> Float[Array, "innovation shock"]:
    effects = long_run(system, system.factor)[rows]
    if not within:
        return orthogonalize(effects)[1][:, columns]
    basis = orthogonalize(system.factor[rows])[1]
    return basis @ orthogonalize(effects @ basis)[1][:, columns]


def explosive_share(systems: Systems, source: Int[np.ndarray, " draw"]) -> dict[str, float]:
    """The share of some evenly spread draws whose responses have no sum, with a warning if it is large."""
    states = len(systems.structure.variables) * systems.structure.lags
    count = min(int(np.clip(3e8 // states**3, 8, 256)), len(source))
    share = float(np.mean(systems.map(largest_root, source[evenly(len(source), count)], floats=3 * states**2) >= 1))
    if share > _TOLERATED:
        warn(
            f"About {share:.0%} of the draws have a root of one or more, so their responses have no long-run sum. "
            "Enter the series with unit roots in differences, with a prior persistence of zero.",
            ConvergenceWarning,
        )
    return {"explosive_share": share}
