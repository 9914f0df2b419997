"""What a run has made so far, on the host."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped, UInt8

from macrosvar.runtime import memory

Kinds = Mapping[str, tuple[tuple[int, ...], np.dtype]]
Arrays = dict[str, Shaped[np.ndarray, "chain draw ..."]]

_BLOCK_BYTES = 2**24


class Output(NamedTuple):
    draws: Arrays
    statistics: Arrays

    def first(self, count: int) -> "Output":
        """A view of each chain's first draws."""
        return self.rows(slice(count))

    def rows(self, rows: slice) -> "Output":
        """A view of some draws of each chain."""
        return Output(*({name: values[:, rows] for name, values in arrays.items()} for arrays in self))

    def kinds(self) -> list[Kinds]:
        """The shape and type of one draw of each array."""
        return [{name: (values.shape[2:], values.dtype) for name, values in arrays.items()} for arrays in self]


class Snapshot(NamedTuple):
    """All that a run needs to go on: every chain has made ``sweeps`` sweeps and kept ``kept`` draws."""

    sweeps: int
    kept: int
    state: UInt8[np.ndarray, "chain byte"]
    output: Output


class Store:
    """The room for a run's draws, in memory or on disk. It is rearranged in place, so it is never held twice."""

    def __init__(self, output: Output) -> None:
        self.output = output

    @classmethod
    def of(
        cls, kinds: Sequence[Kinds], chains: int, draws: int, folder: Path | None, earlier: Output | None
    ) -> "Store":
        """Room for so many draws, which starts with the ``earlier`` ones. If it is large, it is in ``folder``."""
        each = sum(math.prod(shape) * dtype.itemsize for own in kinds for shape, dtype in own.values())
        place = folder if memory.stays_on_disk(each * chains * draws, folder) else None
        if place is None:
            memory.require_room(
                each * chains * draws,
                f"{chains} chains of {draws:,} draws, at {memory.in_units(each)} a draw,",
                "Keep fewer draws or chains; a larger thin= runs as long and stores less. With checkpoint=, draws "
                "stay on disk if it has room for them twice.",
            )
        output = Output(
            *({k: memory.empty((chains, draws, *shape), t, place) for k, (shape, t) in own.items()} for own in kinds)
        )
        for stored, arrays in zip(output, earlier or (), strict=False):
            for name, values in stored.items():
                step = max(_BLOCK_BYTES // max(values[:, :1].nbytes, 1), 1)
                rows = [slice(first, first + step) for first in range(0, arrays[name].shape[1], step)]
                copy_all((values[:, : arrays[name].shape[1]][:, some], arrays[name][:, some]) for some in rows)
        return cls(output)

    def thinning(self, discard: int, step: int, kept: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The copies that keep the last of every ``step`` draws after the first ``discard``, and mean statistics."""
        moves = [
            (values[:, :kept], values[:, discard : discard + kept * step].reshape(len(values), kept, step, -1))
            for values in self.output.statistics.values()
        ]
        moves = [(target, source.mean(axis=2).reshape(target.shape)) for target, source in moves]
        for values in self.output.draws.values():
            moves += [(values[:, row], values[:, discard + (row + 1) * step - 1]) for row in range(kept)]
        return moves

    def shorten(self, kept: int) -> None:
        """Give up the room after each chain's first draws, and close the gaps between the chains."""
        shorter, moves = Output({}, {}), []
        for arrays, own in zip(self.output, shorter, strict=True):
            for name, values in arrays.items():
                chains, room, *shape = values.shape
                own[name] = values.reshape(chains * room, *shape)[: chains * kept].reshape(chains, kept, *shape)
                step = max(_BLOCK_BYTES // max(values[:1, :1].nbytes, 1), 1)
                step = min(step, room - kept)  # so that no copy overwrites its own source
                for chain in range(1, chains if step else 0):
                    rows = [slice(first, min(first + step, kept)) for first in range(0, kept, step)]
                    moves += [(own[name][chain, some], values[chain, some]) for some in rows]
        try:
            copy_all(moves)
        finally:
            self.output = shorter


def copy_all(moves: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Copy each source to its target, in order. Ctrl-C takes effect only afterwards."""
    waiting, interrupt = list(moves)[::-1], None
    while waiting:
        try:
            while waiting:
                np.copyto(*waiting[-1])
                memory.let_go(waiting.pop())
        except KeyboardInterrupt as error:
            interrupt = error
    if interrupt is not None:
        raise interrupt
