"""Schemes that give one answer for each draw: Cholesky, generalised, and a model's own shocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError, check_number, listing
from macrosvar.identification.blocks import Block, block_positions, foreign_first
from macrosvar.identification.scheme import Identified, Own, Scheme, evenly
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Labels, Selection, as_label
from macrosvar.structure.systems import Systems


@dataclass(frozen=True)
class Cholesky(Scheme):
    """Recursive identification: a shock has no impact on the innovations ordered before it.

    Each shock is named after its variable.

    Parameters
    ----------
    order
        Variables, or countries, first to last. Those left out come after them and get no shock; a foreign
        block that is left out comes first. By default the model's own order.
    block
        Instead of ``order``: a country, ``"foreign"`` or ``"domestic"``, taken in the model's order.
    shocks
        Keep only these shocks, which saves memory in a large model.
    """

    order: Selection | None = None
    block: Selection | None = field(default=None, kw_only=True)
    shocks: Selection | None = field(default=None, kw_only=True)

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        order, kept = self._positions(systems.structure)
        rows = foreign_first(systems.structure, order)
        columns = [rows.index(position) for position in kept]
        source = evenly(len(systems), draws)
        shared = np.array(rows[: max(columns) + 1]), np.array(columns)
        own = {label: label for label in systems.structure.variables.take(kept)}
        return Identified(own, source, systems.map(_recursive, source, (), shared))

    def _positions(self, structure: Structure) -> tuple[Block, list[int]]:
        """The ordered variables, and those whose shocks are kept."""
        variables = structure.variables
        if self.order is None:
            order = block_positions(structure, self.block)
        elif self.block is not None:
            raise SpecificationError(
                f"Give {type(self).__name__} an order or a block, not both: an order may list one block."
            )
        else:
            order = tuple(variables.positions(self.order))
            if isinstance(self.order, list | tuple) and len(set(self.order)) < len(self.order):
                raise SpecificationError(f"The order {listing(self.order)} names a variable twice.")
        return order, [order[i] for i in variables.take(order).positions(self.shocks)]


@dataclass(frozen=True)
class Generalized(Scheme):
    """Pesaran and Shin's (1998) generalised shocks: one sd of an equation's error, the others moving as usual.

    The shocks are correlated, so their variance shares need not sum to one.

    Parameters
    ----------
    variables
        The equations to shock; by default all. Or named shocks to weighted averages of equations, as in
        ``{"euro": {("DE", "r"): 0.6, ("FR", "r"): 0.4}}``, whose ``size`` is then their impact on that average.
        Weights are rescaled to sum to one, unless their signs differ.
    """

    variables: Selection | Mapping[Label, Mapping[Label, float]] | None = None

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        labels = systems.structure.variables
        given: Any = self.variables
        shocks: dict[Label, Own]
        if isinstance(given, Mapping) and any(isinstance(value, Mapping | pd.Series) for value in given.values()):
            weights = np.stack([_region(labels, name, members) for name, members in given.items()])
            shocks = {
                as_label(name): {labels.names[i]: float(row[i]) for i in np.flatnonzero(row)}
                for name, row in zip(given, weights, strict=True)
            }
        else:
            rows = labels.positions(given)
            weights, shocks = np.eye(len(labels))[rows], {label: label for label in labels.take(rows)}
        source = evenly(len(systems), draws)
        directions = systems.map(_generalized, source, (), (weights,))
        return Identified(shocks, source, directions, orthogonal=False)


class AsSampled(Scheme):
    """The shocks of a model that is structural as sampled."""

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        if systems.structure.shocks is None:
            raise SpecificationError(
                "This model is a reduced form, so identify needs a scheme, such as Cholesky() or SignRestrictions(...)."
            )
        shocks: dict[Label, Label | None] = dict(systems.structure.shocks)
        directions = np.broadcast_to(np.eye(len(shocks)), (draws, len(shocks), len(shocks)))
        return Identified(shocks, evenly(len(systems), draws), directions)


def _region(labels: Labels, name: Label, members: Any) -> Float[np.ndarray, " variable"]:
    if not isinstance(members, Mapping | pd.Series):
        raise SpecificationError(f"Shock {name!r} needs a weight for each of its variables, not {members!r}.")
    row = np.zeros(len(labels))
    for variable, weight in members.items():
        row[labels.position(variable)] += check_number(f"The weight of {variable!r}", weight)
    if not row.any():
        raise SpecificationError(f"Shock {name!r} has no variable with a weight other than zero.")
    return row / abs(row.sum()) if row.min() * row.max() >= 0 else row


def _recursive(
    system: LinearSystem, rows: Int[Array, " row"], columns: Int[Array, " shock"]
) -> Float[Array, "innovation shock"]:
    return orthogonalize(system.factor[rows])[1][:, columns]


def _generalized(system: LinearSystem, weights: Float[Array, "shock variable"]) -> Float[Array, "innovation shock"]:
    loadings = (weights @ system.factor).T
    return loadings / jnp.linalg.norm(loadings, axis=0)
