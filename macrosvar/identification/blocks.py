"""Blocks of variables whose innovations a shock is made from."""

from collections.abc import Sequence

from macrosvar.errors import SpecificationError
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Selection

Block = tuple[int, ...]


def block_positions(structure: Structure, block: Selection | None) -> Block:
    """The variables of ``"foreign"``, ``"domestic"``, a country or a list, in the system's order; None is all."""
    variables = structure.variables
    if isinstance(block, str) and block in ("foreign", "domestic") and block not in variables.part("country"):
        if not structure.foreign_block:
            raise SpecificationError(
                f"block={block!r} needs a model with a foreign_block. Give one, or list the block's variables."
            )
        foreign = variables.positions(list(structure.foreign_block))
        return tuple(i for i in range(len(variables)) if (i in foreign) == (block == "foreign"))
    return tuple(sorted(variables.positions(block)))


def side_of(structure: Structure, positions: Sequence[int]) -> Selection | None:
    """The default block of shocks to some variables: their side of a model with a foreign block, and otherwise all."""
    if not structure.foreign_block:
        return None
    abroad = {position in block_positions(structure, "foreign") for position in positions}
    if len(abroad) > 1:
        raise SpecificationError(
            "These shocks' variables lie on both sides of the foreign block. Identify each side on its own, or list "
            "all variables as the block."
        )
    return "foreign" if abroad.pop() else "domestic"


def foreign_first(structure: Structure, positions: Block) -> Block:
    """The variables to orthogonalise, in order, so that shocks to ``positions`` keep the foreign block exogenous.

    Domestic variables come after the whole foreign block, unless foreign ones are listed among them.
    """
    foreign = block_positions(structure, "foreign") if structure.foreign_block else ()
    return positions if set(foreign) & set(positions) else foreign + positions
