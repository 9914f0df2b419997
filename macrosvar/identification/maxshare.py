"""Identification by the largest variance share (Uhlig 2003; Barsky and Sims 2011; Francis et al. 2014)."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.errors import IdentificationError, SpecificationError
from macrosvar.identification.blocks import block_positions, foreign_first, side_of
from macrosvar.identification.restrictions import parse_horizons, written
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.structure.labels import Label, Selection, as_label
from macrosvar.structure.systems import Systems

_ROUNDING = 1e-10


class MaxShare(Scheme):
    """The one shock that explains the most of a variable's forecast-error variance.

    In each draw it is the leading eigenvector of a quadratic form, with the sign that makes the variable's responses
    through the last horizon sum to a positive number. `Shocks.diagnostics` has the medians of its ``share`` and of the
    ``next_share``, the most that a shock uncorrelated with it reaches. If they are close, it is poorly identified.

    Parameters
    ----------
    variable
    horizons
        With one horizon, the share through it is the largest, as `Shocks.fevd` gives it. With several, as in
        ``range(41)``, the mean of those shares is.
    zero
        Variables on which the shock has no impact. Barsky and Sims's news shock has none on ``variable`` itself.
    cumulative
        The share for the variable's running sum: the level, if the variable is a growth rate.
    name
        The shock's name; by default the variable's.
    block
        As in `Proxy`.
    """

    def __init__(
        self,
        variable: Label,
        horizons: int | Iterable[int] | slice,
        *,
        zero: Selection | None = None,
        cumulative: bool = False,
        name: str | None = None,
        block: Selection | None = None,
    ) -> None:
        if not isinstance(variable, str | tuple | int):
            raise SpecificationError(f"MaxShare takes one variable, not {variable!r}.")
        self.variable, self.horizons, self.cumulative = as_label(variable), parse_horizons(horizons), bool(cumulative)
        self.zero, self.name, self.block = None if isinstance(zero, list) and not zero else zero, name, block

    def __repr__(self) -> str:
        return written(self, self.variable, zero=self.zero, block=self.block)

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        structure, source = systems.structure, evenly(len(systems), draws)
        variables, own = structure.variables, structure.variables.position(self.variable)
        block = block_positions(structure, side_of(structure, [own]) if self.block is None else self.block)
        zeros = np.array([] if self.zero is None else variables.positions(self.zero), int)
        weights = np.isin(np.arange(self.horizons[-1] + 1), self.horizons) / len(self.horizons)
        shared = np.int64(own), weights, self.cumulative, zeros, np.array(foreign_first(structure, block)), len(block)
        floats = 3 * len(weights) * len(variables) ** 2
        directions, shares = systems.map(_largest, source, (), shared, floats=floats)
        if np.median(shares[:, 0]) < _ROUNDING**2:
            raise IdentificationError(
                f"Within its block and its zeros, no shock moves {variables.names[own]!r} through horizon "
                f"{self.horizons[-1]}. Remove a zero, or give a longer horizon or another block."
            )
        label, (share, runner_up) = variables.labels[own], np.median(shares, axis=0).tolist()
        diagnostics = {"share": share, "next_share": runner_up}
        return Identified(
            {label if self.name is None else str(self.name): label}, source, directions, True, diagnostics
        )


def _largest(
    system: LinearSystem,
    own: Int[Array, ""],
    weights: Float[Array, " horizon"],
    cumulative: bool,
    zeros: Int[Array, " zero"],
    rows: Int[Array, " row"],
    width: int,
) -> tuple[Float[Array, "innovation 1"], Float[Array, "2"]]:
    """The best direction among the innovations of the last ``width`` of ``rows``, and the two largest mean shares."""
    basis = orthogonalize(system.factor[rows])[1][:, -width:]
    paths = propagate(system, system.factor, len(weights) - 1)
    if len(zeros):
        impacts = paths[0, zeros] / jnp.linalg.norm(paths[0, zeros], axis=1, keepdims=True)
        _, sizes, axes = jnp.linalg.svd(impacts @ basis, full_matrices=False)
        basis -= (basis @ axes.T * (sizes > _ROUNDING)) @ axes  # a zero that the block implies takes nothing away
    responses = jnp.cumsum(paths[:, own], axis=0) if cumulative else paths[:, own]
    # A response counts in the share at its own horizon and at every later one.
    counts = jnp.cumsum((weights / jnp.cumsum((responses**2).sum(axis=1)))[::-1])[::-1]
    _, sizes, axes = jnp.linalg.svd(jnp.sqrt(counts)[:, None] * responses @ basis, full_matrices=False)
    direction = basis @ axes[0]
    direction *= jnp.where(responses.sum(axis=0) @ direction < 0, -1, 1) / jnp.linalg.norm(direction)
    return direction[:, None], jnp.pad(sizes**2, (0, 1))[:2]
