"""The arguments of a compiled program as a pytree whose leaves are its inputs, in one order in every process."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    kind: type  # keeps True and 1 apart
    value: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Named:
    """A NumPyro distribution by its fields' names. NumPyro orders them by a set, so differently in each process."""

    fields: dict[str, Any]
    kind: Any = field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def freeze(tree: Any) -> Any:
    """Hide the leaves that are neither arrays nor floats from JAX's transformations."""
    return jax.tree.map(_frozen, tree, is_leaf=lambda node: _has_own_order(type(node)))


def thaw(tree: Any) -> Any:
    """Undo `freeze`."""
    return jax.tree.map(_thawed, tree, is_leaf=lambda node: isinstance(node, Static | _Named))


def flattened(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """All leaves, in an order that a file may rely on; and the function that makes the tree from such a list."""
    leaves, structure = jax.tree.flatten(freeze(tree), is_leaf=lambda node: isinstance(node, Static))
    return list(map(_thawed, leaves)), lambda others: thaw(jax.tree.unflatten(structure, others))


def has_fixed_order(tree: jax.tree_util.PyTreeDef) -> bool:
    """Whether another process would put the leaves of this structure in the same order."""
    node = tree.node_data()
    return node is None or (not _has_own_order(node[0]) and all(map(has_fixed_order, tree.children())))


def _has_own_order(kind: Any) -> bool:
    """Whether NumPyro orders the fields of this class; a subclass that flattens itself is left to do so."""
    base = getattr(sys.modules.get("numpyro.distributions.distribution"), "Distribution", None)
    return base is not None and getattr(kind, "tree_flatten", None) is base.tree_flatten


def _frozen(leaf: Any) -> object:
    if type(leaf) is np.ndarray:
        return leaf.view()  # JAX 0.10 would reuse the single-precision copy that it once made of the array itself
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | float | jax.ShapeDtypeStruct):
        return leaf
    if not _has_own_order(kind := type(leaf)):
        return Static(kind, leaf)
    values, settings = leaf.tree_flatten()
    fields = dict(zip(leaf.gather_pytree_data_fields(), values, strict=True))
    return _Named(freeze(fields), kind, tuple(sorted(zip(leaf.gather_pytree_aux_fields(), settings, strict=True))))


def _thawed(leaf: object) -> object:
    if not isinstance(leaf, _Named):
        return leaf.value if isinstance(leaf, Static) else leaf
    fields, settings = thaw(leaf.fields), dict(leaf.settings)
    return leaf.kind.tree_unflatten(
        tuple(settings[name] for name in leaf.kind.gather_pytree_aux_fields()),
        tuple(fields[name] for name in leaf.kind.gather_pytree_data_fields()),
    )
