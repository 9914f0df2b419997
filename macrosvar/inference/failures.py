"""Finding the first value of a chunk that is not finite, and saying where it is."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from macrosvar.inference.chunks import Chunk
from macrosvar.inference.groups import Group

Describe = Callable[[str, tuple[int, ...]], str]

_REMEDY = "Look for extreme or nearly collinear series, or tighten the prior."


class Failure(NamedTuple):
    """``good`` of the chunk's draws came before it. The earliest failure is the least."""

    good: int
    sweep: int
    chain: int
    message: str


def by_position(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index) or ''}"


def failed_sweeps(group: Group, chunk: Chunk, sweeps_before: int, stride: int, describe: Describe) -> Iterator[Failure]:
    """For each chain that stopped, the first block whose update was not finite."""
    flags = {entry: group.by_chain(finite) for entry, finite in chunk.finite.items()}
    for member, chain in enumerate(group.chains.ravel()):
        if entry := next((entry for entry, finite in flags.items() if not finite[member]), None):
            block, name = entry
            sweep = int(group.by_chain(chunk.state.phase.iteration)[member])
            good = (sweep - sweeps_before - 1) // stride
            recorded = {key: group.by_chain(buffer)[member, good] for key, buffer in chunk.draws.items()}
            element = _element(name, group.by_chain(chunk.state.position[name])[member], recorded, describe)
            message = (
                f"Block {block!r} drew a value of {element} that is not finite, in sweep {sweep} of chain {chain}."
            )
            yield Failure(good, sweep, chain, f"{message} {_REMEDY}")


def failed_draws(
    group: Group, draws: Mapping[str, Array], rows: slice, kept: int, describe: Describe
) -> Iterator[Failure]:
    """For each recorded array, its first draw among ``rows`` that is not finite."""
    for name, buffer in draws.items():
        values = group.by_chain(buffer)[:, rows].swapaxes(0, 1)
        if not np.isfinite(values).all():
            good, member, *index = _first_bad(values)
            chain = group.chains.ravel()[member]
            message = f"A draw of {describe(name, tuple(index))} is not finite: draw {kept + good} of chain {chain}."
            yield Failure(good, np.iinfo(int).max, chain, f"{message} {_REMEDY}")


def _element(name: str, values: np.ndarray, recorded: Mapping[str, np.ndarray], describe: Describe) -> str:
    """The element in the user's labels. A sampler's own layout has none, so the recorded draw supplies them."""
    index = _first_bad(values)
    same_layout = name not in recorded or recorded[name].shape == values.shape
    element = describe(name, index) if same_layout else by_position(name, index)
    if index and element == by_position(name, index):
        spoiled = [key for key, array in recorded.items() if array.ndim and not np.isfinite(array).all()]
        for key in sorted(spoiled, key=lambda key: (key != name, np.mean(~np.isfinite(recorded[key])))):
            at = _first_bad(recorded[key])
            if (labelled := describe(key, at)) != by_position(key, at):
                return labelled if key == name else f"{name} (seen in {labelled})"
    return element


def _first_bad(values: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmin(np.isfinite(values)), values.shape))
