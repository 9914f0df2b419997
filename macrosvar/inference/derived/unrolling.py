"""A traced density with its batches of tiny triangular solves written out as arithmetic.

A normal likelihood with a covariance for each date makes one library call a date, in the density and again in each
of its derivatives. Those calls take most of a derived sweep's time, where the arithmetic itself takes very little.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

_LARGEST, _LEAST_BATCH = 6, 16


def is_tiny_solve(equation: Any) -> bool:
    if equation.primitive.name != "triangular_solve":
        return False
    matrices = equation.invars[0].aval
    is_real = jnp.issubdtype(matrices.dtype, jnp.floating)
    return is_real and 0 < matrices.shape[-1] <= _LARGEST and math.prod(matrices.shape[:-2]) >= _LEAST_BATCH


def unrolled(program: Jaxpr) -> Jaxpr:
    """A jaxpr with such solves replaced, in it and in the jitted functions that it calls."""

    def rewritten(equation: Any) -> JaxprEqn:
        if is_tiny_solve(equation):
            operands = (jax.ShapeDtypeStruct(own.aval.shape, own.aval.dtype) for own in equation.invars)
            (call,) = jax.make_jaxpr(jax.jit(partial(substitution, **equation.params)))(*operands).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        if equation.primitive.name == "jit":
            closed = equation.params["jaxpr"]
            if (inner := unrolled(closed.jaxpr)) is not closed.jaxpr:
                return equation.replace(params=equation.params | {"jaxpr": closed.replace(jaxpr=inner)})
        return equation

    equations = [rewritten(equation) for equation in program.eqns]
    same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
    return program if same else program.replace(eqns=equations)


def substitution(
    a: Float[Array, "*batch n n"],
    b: Float[Array, "*batch row column"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Float[Array, "*batch row column"]:
    """``lax.linalg.triangular_solve`` for real matrices."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    rows, solved = jnp.unstack(b, axis=-2 if left_side else -1), dict[int, Array]()
    entries = [jnp.unstack(row[..., None], axis=-2) for row in jnp.unstack(a, axis=-2)]
    for i in range(len(rows)) if lower else reversed(range(len(rows))):
        left = rows[i] - sum(entries[i][j] * known for j, known in solved.items())
        solved[i] = left if unit_diagonal else left / entries[i][i]
    return jnp.stack([solved[i] for i in range(len(rows))], axis=-2 if left_side else -1)
