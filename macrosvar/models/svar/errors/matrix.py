"""B0, which turns the errors into independent shocks, as a position holds it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from macrosvar.inference.composition import Position
from macrosvar.models.svar.layout import VARData

Square = Float[Array, "shock variable"]


def free_entries(data: VARData) -> Bool[np.ndarray, "shock variable"]:
    """A foreign shock is made of the foreign errors alone."""
    abroad = np.arange(data.y.shape[1]) < data.foreign
    return ~np.outer(abroad, ~abroad)


def matrix(data: VARData, position: Position) -> Square:
    """B0. The density keeps its zeros as standard normal padding."""
    return jnp.where(free_entries(data), position["structural"], 0)
