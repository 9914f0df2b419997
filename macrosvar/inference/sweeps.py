"""What `gibbs` returns. Take it from `composition`, which puts off this import."""

from collections.abc import Callable
from typing import Any

from macrosvar.runtime.libraries import SamplingAlgorithm


class Sweep(SamplingAlgorithm):
    """A BlackJAX algorithm that keeps its ``blocks``. ``swapped(**blocks)`` is the sweep with some replaced."""

    blocks: Any  # the `Blocks` of `composition`
    swapped: Callable[..., "Sweep"]

    def __repr__(self) -> str:
        return repr(self.blocks)
