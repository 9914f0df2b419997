"""Which draw of which fit each draw of a result came from.

A posterior draw is known by a digest of its own values. So it is recognised in a fit that was saved, pickled, trimmed,
thinned or extended, with nothing to store, and no two fits are confused because they had one seed.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped, UInt64

from macrosvar.runtime.memory import let_go

_BLOCK_BYTES = 2**24
_DIGESTED = 32  # elements of each array
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no pattern of zeros in a matrix


@dataclass(frozen=True, eq=False)
class Strand:
    """One fit's part in a result. ``keys`` and ``chains`` describe all that fit's draws.

    Draw ``i`` of the result is use number ``copies[i]`` of the fit's draw ``rows[i]``. Shocks that were identified at
    each date on other draws have a column of these for each date.
    """

    keys: UInt64[np.ndarray, " posterior"]
    chains: Int[np.ndarray, " posterior"]
    rows: Int[np.ndarray, "draw *date"]
    copies: Int[np.ndarray, "draw *date"]

    def same_fit(self, other: "Strand") -> bool:
        return self.keys is other.keys or bool(np.isin(self.keys, other.keys).any())


@dataclass(frozen=True, eq=False)
class Origin:
    """A `Strand` for each fit that a result rests on; none if its draws were made by hand."""

    strands: tuple[Strand, ...] = ()

    @classmethod
    def of(cls, arrays: Iterable[Shaped[np.ndarray, "chain draw ..."]], chains: Int[np.ndarray, " draw"]) -> "Origin":
        """That of a posterior's own draws, with the chains one after another."""
        digests = np.zeros(len(chains), np.uint64)
        for array in arrays:
            shape = array.shape[2:] or (1,)
            if array.size and array.dtype.kind in "biuf":
                flat = np.unique((np.arange(_DIGESTED) * _GOLDEN % 1 * np.prod(shape)).astype(int))
                index: tuple[Any, ...] = ..., *np.unravel_index(flat, shape)
                whole, step = array.reshape(*array.shape[:2], *shape), max(_BLOCK_BYTES // array[:, 0].nbytes, 1)
                blocks = []
                for first in range(0, array.shape[1], step):  # the draws may be on disk
                    blocks.append(whole[:, first : first + step][index])
                    let_go([array])
                values = np.concatenate(blocks, axis=1)
                bits = np.ascontiguousarray(values.reshape(len(chains), -1), float).view(np.uint64)
                digests += _scrambled(bits + flat.astype(np.uint64)).sum(axis=1)
        keys = _scrambled(digests + occurrences(digests).astype(np.uint64))  # a rejected move repeats a draw
        return cls((Strand(keys, chains, np.arange(len(keys)), np.zeros(len(keys), int)),))

    @property
    def is_dated(self) -> bool:
        """Whether the dates rest on different draws."""
        return any(strand.rows.ndim > 1 for strand in self.strands)

    def drawn(self, rows: Int[np.ndarray, "draw *date"]) -> "Origin":
        """That of a result which is computed from these of a posterior's draws. They may repeat."""
        if rows.ndim > 1 and (rows == rows[:, :1]).all():
            rows = rows[:, 0]
        copies = np.apply_along_axis(occurrences, 0, rows)
        return Origin(tuple(replace(own, rows=own.rows[rows], copies=copies) for own in self.strands))

    def take(self, draws: Int[np.ndarray, " draw"]) -> "Origin":
        """That of some of a result's draws."""
        return Origin(tuple(replace(own, rows=own.rows[draws], copies=own.copies[draws]) for own in self.strands))

    def at(self, dates: int | Int[np.ndarray, "*date"]) -> "Origin":
        """That of some of a result's dates, by position."""
        return Origin(
            tuple(
                replace(own, rows=own.rows[:, dates], copies=own.copies[:, dates]) if own.rows.ndim > 1 else own
                for own in self.strands
            )
        )


UNKNOWN = Origin()


def occurrences(values: Shaped[np.ndarray, " draw"]) -> Int[np.ndarray, " draw"]:
    """How many times each value has come before."""
    return pd.Series(values).groupby(values, sort=False).cumcount().to_numpy()


def _scrambled(bits: UInt64[np.ndarray, "*shape"]) -> UInt64[np.ndarray, "*shape"]:
    """The finaliser of the SplitMix64 generator: each bit of the result depends on every bit given."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
