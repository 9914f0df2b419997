"""Compilation in which the arrays of any argument are inputs, and everything else is part of the program."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import numpy as np

from macrosvar.runtime.factorizations import in_small_pieces

F = TypeVar("F", bound=Callable[..., Any])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    kind: type  # keeps True and 1 apart
    value: Any


def _is_input(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | jax.ShapeDtypeStruct)


def freeze(tree: Any) -> Any:
    """Hide the leaves that are neither arrays nor floats from JAX's transformations."""
    return jax.tree.map(lambda leaf: leaf if _is_input(leaf) else _Static(type(leaf), leaf), tree)


def thaw(tree: Any) -> Any:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, _Static),
    )


def on_device(tree: Any) -> Any:
    """Move the arrays of a pytree to the device once, ahead of many calls."""
    return thaw(jax.device_put(freeze(tree)))


def compiled(function: F) -> F:
    """``jax.jit`` for positional arguments that mix arrays with settings.

    Arrays, NumPy scalars and floats are inputs. Other leaves (ints, strings, functions, frozen dataclasses)
    must be hashable, and a new value compiles a new program. ``.jitted`` takes the frozen argument tuple.
    Use this rather than ``jax.jit`` around batched linear algebra: see `in_small_pieces`.
    """

    def program(arguments: Any) -> Any:
        return in_small_pieces(lambda frozen: function(*thaw(frozen)))(arguments)

    program.__name__ = function.__name__
    jitted = jax.jit(program)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted(freeze(arguments))

    call.jitted = jitted  # type: ignore[attr-defined]
    return cast(F, call)
