"""The random keys of a chain, derived on the host, where they need no compiled program."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray, UInt32

Words = UInt32[ArrayLike, "*chain 2"]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_WORD = 2**32


class Keys(NamedTuple):
    """A chain's key, ``fold_in(key(seed), chain)``, and its three streams, ``fold_in(that, 0 to 2)``."""

    chain: Words
    start: Words
    sweep: Words
    record: Words


def chain_keys(seed: int, chains: Int[np.ndarray, "*chain"]) -> Keys:
    """The keys of one chain, or of a vector of them."""
    own = [_fold_in(divmod(seed % _WORD**2, _WORD), int(chain)) for chain in np.ravel(chains)]
    streams = [[_fold_in(key, stream) for key in own] for stream in range(3)]
    return Keys(*(np.array(words, np.uint32).reshape(*np.shape(chains), 2) for words in (own, *streams)))


def typed(words: Words) -> PRNGKeyArray:
    """The JAX key with these words."""
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")


def _fold_in(key: tuple[int, int], number: int) -> tuple[int, int]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011) of the counter (0, number)."""
    schedule = *key, key[0] ^ key[1] ^ 0x1BD11BDA
    x, y = key[0], (key[1] + number) % _WORD
    for stage in range(1, 6):
        for bits in _ROTATIONS[(stage - 1) % 2]:
            x = (x + y) % _WORD
            y = x ^ ((y << bits) % _WORD | y >> (32 - bits))
        x, y = (x + schedule[stage % 3]) % _WORD, (y + schedule[(stage + 1) % 3] + stage) % _WORD
    return x, y
