"""NumPyro distributions made from plain functions. Take them from `sites`, which puts off this import."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.errors import CannotDraw
from macrosvar.runtime.libraries import Constraint, constraints, distributions
from macrosvar.runtime.sources import note_put_off

IMPROPER = "its prior is flat, or is written as a factor"


class Law(distributions.ImproperUniform):
    """A distribution of whole arrays, from a log density and from a function that draws or the reason why none does.

    ``centre`` is where chains that start from the density start.
    """

    pytree_aux_fields = ("name", "density", "draw")
    pytree_data_fields = ("centre",)

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        support: Constraint = constraints.real,
        density: Callable[[Any], Float[Array, ""]] | None = None,
        draw: Callable[[PRNGKeyArray], Array] | str = IMPROPER,
        centre: ArrayLike | None = None,
    ) -> None:
        self.name, self.density, self.draw, self.centre = name, density, draw, centre
        super().__init__(support, (), shape)

    def log_prob(self, value: ArrayLike) -> ArrayLike:
        return super().log_prob(value) + (0.0 if self.density is None else self.density(value))

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        if key is None:
            raise CannotDraw(f"The density's site {self.name!r} was given no value.")
        if isinstance(self.draw, str) or sample_shape:
            reason = self.draw if isinstance(self.draw, str) else "it makes one draw at a time"
            raise CannotDraw(f"The site {self.name!r} was given no value, and cannot be drawn: {reason}.")
        return self.draw(key)

    @property
    def mean(self) -> ArrayLike:
        if self.centre is None:
            raise NotImplementedError
        return self.centre


class OfDrawnSites(distributions.Unit):
    """A factor that is the density of sites which can be drawn, so that a simulation may pass over it."""


note_put_off(__name__)
