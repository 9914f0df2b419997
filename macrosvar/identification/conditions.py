"""Restrictions with their labels resolved: conditions on linear functions of a shock's direction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from macrosvar.kernels.system import LinearSystem, propagate


class View(NamedTuple):
    """What conditions can look at, for each of some orthogonal shocks (the last axis).

    ``coefficients`` are those of the current variables in each shock's equation.
    """

    responses: Float[Array, "horizon variable shock"]
    coefficients: Float[Array, "variable shock"]


def view(
    system: LinearSystem,
    impulses: Float[Array, "variable shock"],
    loadings: Float[Array, "variable shock"],
    horizon: int,
) -> View:
    """The view of shocks that add ``impulses`` to the equations and equal ``loadings.T`` times their errors."""
    coefficients = loadings if system.contemporaneous is None else system.contemporaneous.T @ loadings
    return View(propagate(system, impulses, horizon), coefficients)


@dataclass(frozen=True)
class Condition(ABC):
    """``sign * (rows @ q) > 0`` in every row for a direction q; with a sign of zero, ``rows @ q = 0``.

    Conditions are static arguments of compiled programs. ``text`` does not count in comparisons, so the
    same restrictions under other names compile nothing.
    """

    sign: int
    text: str = field(compare=False)

    @property
    def horizon(self) -> int:
        """The last horizon of the responses that it reads."""
        return 0

    @property
    def size(self) -> int:
        """Its number of rows."""
        return 1

    @abstractmethod
    def rows(self, view: View) -> Float[Array, "row shock"]: ...

    def holds(self, values: Float[Array, "row *batch"]) -> Bool[Array, "*batch"]:
        return jnp.all(self.sign * values > 0, axis=0)


@dataclass(frozen=True)
class OnResponse(Condition):
    variable: int
    horizons: tuple[int, ...]

    @property
    def horizon(self) -> int:
        return max(self.horizons)

    @property
    def size(self) -> int:
        return len(self.horizons)

    def rows(self, view: View) -> Float[Array, "row shock"]:
        return view.responses[np.array(self.horizons), self.variable]


@dataclass(frozen=True)
class OnCoefficient(Condition):
    variable: int

    def rows(self, view: View) -> Float[Array, "row shock"]:
        return view.coefficients[self.variable][None]
