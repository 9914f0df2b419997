"""Identification by a recursive order in the long run (Blanchard and Quah 1989)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.errors import ConvergenceWarning, IdentificationError, listing, warn
from macrosvar.identification.conditions import long_run
from macrosvar.identification.recursive import Cholesky
from macrosvar.identification.scheme import Identified, evenly
from macrosvar.kernels.cointegration import error_correction
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.stability import largest_root
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.systems import Systems

_TOLERATED = 0.1
_VANISHES = 1e-8  # a smaller share of a lasting effect is rounding error


@dataclass(frozen=True)
class LongRun(Cholesky):
    """A shock has no long-run effect on the variables ordered before it, and a positive one on its own.

    The long-run effect is the sum of the responses over all horizons, ``(G - Σ_l B_l)⁻¹`` times the impulse, so
    enter in differences a series whose level is meant. Each shock is named after its variable.

    In a cointegrated model, as from ``GVAR(rank=)``, the long-run effect is instead the limit of the levels' responses.
    Only as many shocks have one as there are common trends, so keep no more: in a ``block``, its series less its rank.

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
        unit_roots = systems.structure.unit_roots
        directions, lasting = systems.map(_long_run_directions, source, (), (*shared, unit_roots))
        count = int(np.cumprod(np.median(lasting, axis=0) > _VANISHES).sum())
        if unit_roots and (late := [position for position in kept if rows.index(position) >= count]):
            names = systems.structure.variables.names
            raise IdentificationError(
                f"The cointegrating relations leave only the first {count} of these variables a lasting shock of their "
                f"own, so a long-run order does not identify {listing(names[position] for position in late)}. Keep "
                "the earlier ones with shocks=, or change the order."
            )
        own = {label: label for label in systems.structure.variables.take(kept)}
        return Identified(own, source, directions, diagnostics=explosive_share(systems, source))


def _long_run_directions(
    system: LinearSystem, rows: Int[Array, " row"], columns: Int[Array, " shock"], within: bool, unit_roots: int
) -> tuple[Float[Array, "innovation shock"], Float[Array, " row"]]:
    """The directions, and each shock's effect on its own variable over the sd of that variable's error."""
    whole = error_correction(system, unit_roots).limit(system.factor) if unit_roots else long_run(system, system.factor)
    basis = orthogonalize(system.factor[rows])[1] if within else None
    root, directions = orthogonalize(whole[rows] if basis is None else whole[rows] @ basis)
    sizes = jnp.diagonal(root) / jnp.linalg.norm(system.factor[rows], axis=1)
    return directions[:, columns] if basis is None else basis @ directions[:, columns], sizes


def explosive_share(systems: Systems, source: Int[np.ndarray, " draw"]) -> dict[str, float]:
    """The share of some evenly spread draws whose responses have no sum, with a warning if it is large."""
    states = len(systems.structure.variables) * systems.structure.lags
    count = min(int(np.clip(3e8 // states**3, 8, 256)), len(source))
    some, unit_roots = source[evenly(len(source), count)], systems.structure.unit_roots
    share = float(np.mean(systems.map(largest_root, some, (), (unit_roots,), floats=3 * states**2) >= 1))
    if share > _TOLERATED and unit_roots:
        warn(
            f"About {share:.0%} of the draws are explosive, so their responses have no limit. Drop them with "
            "fit.trim(1), or lower the ranks.",
            ConvergenceWarning,
        )
    elif share > _TOLERATED:
        warn(
            f"About {share:.0%} of the draws have a root of one or more, so their responses have no long-run sum. "
            "Enter the series with unit roots in differences, with a prior persistence of zero.",
            ConvergenceWarning,
        )
    return {"explosive_share": share}
