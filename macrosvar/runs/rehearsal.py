"""Checking a scheme against a model before there are any draws."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from macrosvar.errors import quietly
from macrosvar.identification.scheme import Scheme
from macrosvar.outputs.identifying import identify
from macrosvar.outputs.requests import Dates
from macrosvar.structure.form import Structure
from macrosvar.structure.systems import Systems


class _NeedsDrawsError(Exception):
    pass


class _Undrawn(Systems):
    """Labels and data, which stop whatever asks for a draw."""

    def __len__(self) -> int:
        return 1

    def batches(self, *arguments: Any, **options: Any) -> Iterator[tuple[slice, Any]]:
        raise _NeedsDrawsError

    def gather(self, source: np.ndarray) -> dict[str, np.ndarray]:
        raise _NeedsDrawsError


def check_scheme(
    structure: Structure, scheme: Scheme | None, draws: int | None = None, seed: int = 0, date: Dates = None
) -> None:
    """Raise what `Fit.identify` would before it first looks at a draw: an unknown label or date, a contradiction."""
    with quietly(), suppress(_NeedsDrawsError, KeyError):
        identify(_Undrawn(structure, {}), scheme, draws, seed, date, False)
