"""What every identification scheme takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from macrosvar.structure.labels import Label
from macrosvar.structure.systems import Systems

# What a shock's size is measured on: a variable, or a weighted sum of variables by name.
Own = Label | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Identified:
    """Shocks at one date: in draw ``i``, shock ``j`` is ``directions[i, :, j] @ ε_t`` of system ``source[i]``.

    ``shocks`` maps each shock to its own variable, on which its size and its equation are normalised, or to
    None. Directions have unit length. ``signs`` holds, for each shock that signs identify, those of its impacts by
    variable; ``rivals`` the variables that have as good a claim as its own.
    """

    shocks: Mapping[Label, Own]
    source: Int[np.ndarray, " draw"]
    directions: Float[np.ndarray, "draw innovation shock"]
    orthogonal: bool = True
    diagnostics: dict[str, Any] = field(default_factory=dict)
    signs: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    rivals: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Scheme(ABC):
    """A way to find structural shocks, written once for every model."""

    @abstractmethod
    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        """Exactly ``draws`` identified draws, in the order of their sources."""

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> "Scheme":
        """The scheme with the work done that is the same at every date."""
        return self


def evenly(available: int, wanted: int) -> Int[np.ndarray, " draw"]:
    """``wanted`` evenly spaced positions among ``available``; some repeat if more are wanted than there are."""
    return np.arange(wanted) * available // wanted
