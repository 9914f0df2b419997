"""Branches and loops that stay cheap on an accelerator, where the chains are one vmapped program.

Under ``vmap`` a branch on a chain's own value runs both sides, on a copy of the data for each chain, and a loop on
one rewrites all that it carries in each turn. Whatever a chain's state holds is its own, a counter included.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped

from macrosvar.runtime.cores import on_cpu

T = TypeVar("T")


@custom_vmap
def least(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value itself; for vmapped chains, the least of theirs, which they share. Of a truth: that it holds in all."""
    return value


least.def_vmap(lambda size, batched, values: (least(values.min()), False))


def in_any(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition itself; for vmapped chains, whether it holds in any."""
    return ~least(~condition)


def when(due: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """``update(value)`` if it is due, else the value. Vmapped chains pay for it only when it is due in one of them."""
    return lax.cond(in_any(due), lambda: jax.tree.map(partial(jnp.where, due), update(value), value), lambda: value)


def map_items(function: Callable[[Any], T], items: Any) -> T:
    """``function`` along the first axis: an item at a time on a CPU, whose cache then holds it; else all at once."""
    return lax.map(function, items) if on_cpu() else jax.vmap(function)(items)
