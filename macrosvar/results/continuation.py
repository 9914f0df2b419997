"""What a fit keeps so that its chains can go on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import UInt8


def is_shipped(code: object) -> bool:
    """Whether a class or a function is macrosvar's own, and so is there in every process."""
    return str(getattr(code, "__module__", None)).startswith("macrosvar.")


@dataclass(frozen=True, eq=False)
class Continuation:
    """The first four fields are saved. The models' layer supplies the other two.

    Attributes
    ----------
    state
        Each chain's position and tuning after its last kept draw.
    kept
        The draws in each chain at that point.
    identity
        Digests by which the model is recognised.
    arguments
        JSON from which a shipped model is built again; None if the model holds the user's code.
    """

    state: UInt8[np.ndarray, "chain byte"]
    kept: int
    identity: Mapping[str, Any]
    arguments: str | None
    model: Any = None
    extend: Callable[..., Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the model, whose code may not pickle."""
        return vars(replace(self, model=None))
