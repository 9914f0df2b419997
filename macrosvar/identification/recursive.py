"""Schemes that give one answer for each draw: Cholesky, generalised, and a model's own shocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError, check_number, listing, warn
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
        block that is left out comes first. By default the model's own order. Listing a domestic variable before a
        foreign one lets its shock move the foreign block, and gives a warning.
    block
        Instead of ``order``: a country, ``"foreign"`` or ``"domestic"``, taken in the model's order.
    shocks
        Keep only these shocks, which saves memory in a large model.
    """

    order: Selection | None = None
    block: Selection | None = field(default=None, kw_only=True)
    shocks: Selection | None = field(default=None, kw_only=True)

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> Scheme:
        structure, kind = systems.structure, type(self).__name__
        (rows, _), variables = self._positions(structure), structure.variables
        if isinstance(self.order, set | frozenset) and len(self.order) > 1:
            warn(
                f"A set has no order, so {kind} takes the model's: {listing(variables.take(rows).names)}. Give a list."
            )
        if isinstance(self.block, list | tuple) and (listed := variables.positions(self.block)) != sorted(listed):
            warn(f"{kind} takes a block in the model's order, not as it is listed. Give that list as order=.")
        foreign = block_positions(structure, "foreign") if structure.foreign_block else ()
        last = max((rows.index(position) for position in foreign if position in rows), default=0)
        if ahead := [position for position in rows[:last] if position not in foreign]:
            warn(
                f"The order puts {listing(variables.take(ahead).names)} before {variables.names[rows[last]]!r} of the "
                "foreign block, so a domestic shock moves that block. List the foreign block first, or leave it out."
            )
        return self

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        rows, kept = self._positions(systems.structure)
        columns = [rows.index(position) for position in kept]
        source = evenly(len(systems), draws)
        shared = np.array(rows[: max(columns) + 1]), np.array(columns)
        own = {label: label for label in systems.structure.variables.take(kept)}
        return Identified(own, source, systems.map(_recursive, source, (), shared))

    def _positions(self, structure: Structure) -> tuple[Block, list[int]]:
        """The variables to orthogonalise, in order, and those whose shocks are kept."""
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
        kept = [order[i] for i in variables.take(order).positions(self.shocks)]
        if self.order is None or not structure.foreign_block:
            return foreign_first(structure, order), kept
        foreign = block_positions(structure, "foreign")
        first = next((i for i, position in enumerate(order) if position not in foreign), len(order))
        return (*order[:first], *(position for position in foreign if position not in order), *order[first:]), kept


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
        if systems.structure.foreign_block and weights[:, block_positions(systems.structure, "domestic")].any():
            warn(
                "A generalised shock to a domestic equation moves the foreign block too, through the errors' "
                'correlation. Cholesky(block="domestic") does not.'
            )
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


def _region(labels: Labels, name: Label, members: object) -> Float[np.ndarray, " variable"]:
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
