"""Dividing chains among devices, and calling the compiled programs on each share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, UInt8

from macrosvar.errors import FileFormatError
from macrosvar.inference.chunks import Sampler, start
from macrosvar.inference.keys import Keys, chain_keys
from macrosvar.runtime.compiling import CompiledFunction, tracing_as
from macrosvar.runtime.freezing import flattened, freeze, thaw


class ChangedSamplerError(FileFormatError):
    """What an earlier run left does not fit today's sampler."""


Packed = UInt8[np.ndarray, "chain byte"]


def _is_brief(program: Callable[..., Any], shared: tuple[Any, ...], *_: object) -> bool:
    return program is start or bool(shared[0].brief)


@partial(CompiledFunction, brief=_is_brief)
def _call(program: Callable[..., Any], shared: tuple[Any, ...], own: tuple[Any, ...], counts: tuple[Any, ...]) -> Any:
    """``program(*shared, *own, *counts)``, mapped over chains if ``own`` starts with the keys of several."""

    def one(*own: Any) -> Any:
        return program(*shared, *own, *counts)

    return (jax.vmap(one) if own[0].chain.ndim > 1 else one)(*own)


class Group(NamedTuple):
    """Chains that run as one program on one device: a single chain, or a vmapped vector of them."""

    chains: Int[np.ndarray, "*chain"]
    device: jax.Device
    sampler: Sampler
    data: Any
    keys: Keys

    def call(self, program: Callable[..., Any], *counts: int, state: Any = None) -> Any:
        """Run one of the programs in `chunks`, and wait for it."""
        with tracing_as(self.sampler.program):
            return jax.block_until_ready(_call(*self._arguments(program, counts, state)))

    def shapes(self, program: Callable[..., Any], *counts: int, state: Any = None) -> Any:
        """The shapes that `call` would give. The call does not trace again."""
        with tracing_as(self.sampler.program):
            return _call.program(*self._arguments(program, counts, state)).shapes

    def working_bytes(self, program: Callable[..., Any], *counts: int, state: Any = None) -> int:
        """Compile ahead of a `call`, and say how much memory it takes beside its arguments."""
        with tracing_as(self.sampler.program):
            return _call.program(*self._arguments(program, counts, state)).working_bytes

    def by_chain(self, array: Array | np.ndarray) -> np.ndarray:
        """One of this group's outputs, with the chains as first axis."""
        return np.asarray(array) if self.chains.ndim else np.asarray(array)[None]

    def pack(self, state: Any) -> Packed:
        """A state's leaves as bytes, one after another."""
        leaves = [self.by_chain(_words(leaf)) for leaf in flattened(state)[0]]
        rows = [np.ascontiguousarray(leaf).reshape(len(leaf), leaf[0].size).view(np.uint8) for leaf in leaves]
        return np.concatenate(rows, axis=1)

    def unpack(self, packed: Packed, like: Any) -> Any:
        """This group's state from the packed states of all chains. ``like`` gives its shapes."""
        leaves, remade = flattened(like)
        shapes = [jax.eval_shape(_words, leaf) if _is_key(leaf) else leaf for leaf in leaves]
        ends = np.cumsum([shape.size * shape.dtype.itemsize // self.chains.size for shape in shapes])
        if ends[-1] != packed.shape[1]:
            raise ChangedSamplerError
        parts = np.split(packed[self.chains.ravel()], ends[:-1], axis=1)
        arrays: list[Any] = [
            np.frombuffer(p.tobytes(), s.dtype).reshape(s.shape) for p, s in zip(parts, shapes, strict=True)
        ]
        arrays = [jax.random.wrap_key_data(a) if _is_key(leaf) else a for a, leaf in zip(arrays, leaves, strict=True)]
        return jax.device_put(remade(arrays), self.device)

    def _arguments(self, program: Callable[..., Any], counts: Sequence[int], state: Any) -> tuple[Any, ...]:
        own = (self.keys,) if state is None else (self.keys, state)
        return program, (self.sampler, self.data), own, tuple(np.int64(count) for count in counts)


def divide(
    sampler: Sampler, data: Any, chains: int, seed: int, devices: Sequence[jax.Device], vectorize: bool
) -> list[Group]:
    """Share the chains evenly among the devices, each of which gets a copy of the data."""
    groups, data = [], data if sampler.prepare is None else sampler.prepare(data)
    if vectorize:  # the largest share, so that the chunks of all groups hold as many draws
        sampler = replace(sampler, together=-(-chains // len(devices)))
    for device, share in zip(devices, np.array_split(np.arange(chains), len(devices)), strict=True):
        placed = thaw(jax.device_put(freeze(data), device))
        for members in [share] if vectorize else map(np.asarray, share):
            groups.append(Group(members, device, sampler, placed, jax.device_put(chain_keys(seed, members), device)))
    return groups


def _is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _words(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf
