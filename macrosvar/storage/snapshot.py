"""What a run has made so far, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped, UInt8

Arrays = dict[str, Shaped[np.ndarray, "chain draw ..."]]


class Output(NamedTuple):
    draws: Arrays
    statistics: Arrays

    def first(self, count: int) -> "Output":
        """A view of each chain's first draws."""
        return Output(*({name: values[:, :count] for name, values in arrays.items()} for arrays in self))


class Snapshot(NamedTuple):
    """All that a run needs to go on: every chain has made ``sweeps`` sweeps and kept ``kept`` draws."""

    sweeps: int
    kept: int
    state: UInt8[np.ndarray, "chain byte"]
    output: Output
