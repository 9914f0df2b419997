"""Keeping batched LAPACK calls off XLA's thread pool, where they can deadlock.

On a CPU, jaxlib 0.10 splits a batch of factorisations worth over 200,000 operations among the threads of XLA's
pool and blocks until they finish. The caller is often one of those threads. When as many such calls are under
way as there are cores, from several chains or within one program, no thread is left to do the work. So our
programs loop over pieces too small to be split. Other platforms keep the whole batch.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from macrosvar.errors import MacroSVARError

# Primitives whose operands end in matrices, and bounds on their cost for each n·m·min(n, m) of the largest.
_COSTS = {
    "cholesky": 1,
    "triangular_solve": 1,
    "lu": 1,
    "qr": 4,
    "eigh": 100,
    "svd": 100,
    "eig": 100,
    "tridiagonal_solve": 8,
}
_UNSPLIT = 200_000


def in_small_pieces(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """``function`` of one pytree, with every large batch of factorisations in it turned into a loop."""

    def rewritten(argument: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
        _check_jax()
        values = core.jaxpr_as_fun(_rewrite(closed))(*jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return rewritten


@functools.cache
def _check_jax() -> None:
    """The rewriting leans on JAX's insides. If they have changed, a run must stop here and not hang later."""

    def probe(matrices: Float[Array, "batch n n"]) -> Float[Array, "batch n n"]:
        factorize = jax.jit(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
        return lax.while_loop(lambda _: False, lambda own: lax.cond(True, factorize, lax.neg, own), matrices)

    try:
        named = all(getattr(lax.linalg, f"{name}_p").name == name for name in _COSTS)
        found = _rewrite(jax.make_jaxpr(probe)(jax.ShapeDtypeStruct((_UNSPLIT, 2, 2), "float32")))
        problem = None if named and "scan" in str(found) else "its factorisations were not found"
    except (AttributeError, TypeError, ValueError) as error:
        problem = f"{type(error).__name__}: {error}"
    if problem is not None:
        raise MacroSVARError(
            f"This macrosvar does not understand the programs of JAX {jax.__version__} ({problem}). "
            "Upgrade macrosvar, or install an earlier JAX."
        )


def _rewrite(item: Any) -> Any:
    """A jaxpr or an equation's parameter; the same object where nothing changes, which keeps JAX's caches warm."""
    if hasattr(item, "consts") and getattr(item, "jaxpr", item) is not item:
        inner = _rewrite(item.jaxpr)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)
    if isinstance(item, core.Jaxpr):
        equations = _rewrite_all(item.eqns, _rewrite_equation)
        return item if equations is None else item.replace(eqns=equations)
    if isinstance(item, tuple) and (parts := _rewrite_all(item, _rewrite)):
        return getattr(item, "_make", tuple)(parts)
    return item


def _rewrite_all(items: Collection[Any], rewrite: Callable[[Any], Any]) -> list[Any] | None:
    new = [rewrite(item) for item in items]
    return new if any(a is not b for a, b in zip(new, items, strict=True)) else None


def _rewrite_equation(equation: Any) -> core.JaxprEqn:
    if equation.primitive.name not in _COSTS:
        values = _rewrite_all(equation.params.values(), _rewrite)
        return equation if values is None else equation.replace(params=dict(zip(equation.params, values, strict=True)))
    operands = [variable.aval for variable in equation.invars]
    batch, (n, m) = operands[-1].shape[:-2], operands[-1].shape[-2:]
    depth = operands[0].shape[-1] if equation.primitive.name == "triangular_solve" else min(n, m)
    cost, count = _COSTS[equation.primitive.name] * n * m * depth, math.prod(batch)
    if count <= 1 or count * cost < _UNSPLIT:
        return equation
    piece = max(size for size in range(1, max((_UNSPLIT - 1) // cost, 1) + 1) if count % size == 0)

    def whole(*arrays: Array) -> Array | Sequence[Array]:
        return equation.primitive.bind(*arrays, **equation.params)

    def looped(*arrays: Array) -> Array | Sequence[Array]:
        pieces = [array.reshape(count // piece, piece, *array.shape[len(batch) :]) for array in arrays]
        results = lax.map(lambda own: whole(*own), pieces)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[2:]), results)

    by_platform = jax.jit(lambda *arrays: lax.platform_dependent(*arrays, cpu=looped, default=whole))
    (call,) = jax.make_jaxpr(by_platform)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
