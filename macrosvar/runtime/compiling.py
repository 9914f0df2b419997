"""Compilation in which the arrays of any argument are inputs, and everything else is part of the program."""

import functools
import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import jax

from macrosvar.runtime import signatures, sources
from macrosvar.runtime.cores import local_devices
from macrosvar.runtime.factorizations import in_small_pieces
from macrosvar.runtime.freezing import Static, freeze, thaw
from macrosvar.runtime.programs import TRACING, Program, held

F = TypeVar("F", bound=Callable[..., Any])

# Later versions of JAX deprecate the class for the function.
_on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding

_PROGRAM = jax.make_user_context(None)


def tracing_as(program: str | None) -> AbstractContextManager[object]:
    """A scope in which JAX reuses no trace from another ``program``, not even of a loop's body or a jitted helper."""
    return nullcontext() if program is None else _PROGRAM(program)


def on_device(tree: Any) -> Any:
    """Move the arrays of a pytree to the device once, ahead of many calls."""
    return thaw(jax.device_put(freeze(tree)))


class CompiledFunction(sources.Compiled):
    """See `compiled`. ``brief`` says, from the arguments, whether cheaper compiler settings will do."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], brief: bool | Callable[..., bool] = False) -> None:
        functools.update_wrapper(self, function, updated=())
        self._brief, self.jitted = brief, jax.jit(self._rewritten())

    def __call__(self, *arguments: Any) -> Any:
        frozen = freeze(arguments)
        if jax.config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(frozen)):  # type: ignore[attr-defined]
            return self.jitted(frozen)
        return self._program(frozen).executable(frozen)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return CompiledFunction, (self.__wrapped__, self._brief)

    def program(self, *arguments: Any) -> Program:
        """What a call runs. An array may be given as its ``jax.ShapeDtypeStruct``."""
        return self._program(freeze(arguments))

    def as_it_is_now(self, *arguments: Any) -> str:
        """A digest of what a call does, whatever has been edited since the last one. Make the call `tracing_as` it."""
        with TRACING, tracing_as(secrets.token_hex()):
            lowered = jax.jit(self._rewritten(), keep_unused=True).trace(freeze(arguments)).lower()
        return sources.digest(lowered.as_text())

    def _program(self, frozen: Any) -> Program:
        leaves, tree = jax.tree.flatten(frozen)
        types = tuple((own.shape, own.dtype, own.weak_type) for own in map(jax.typeof, leaves))
        placed = next((leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed), None)
        device = local_devices()[0] if placed is None else next(iter(placed.devices()))

        def make() -> Program:
            sharding = _on_one_device(device)
            shapes = [jax.ShapeDtypeStruct(*own[:2], weak_type=own[2], sharding=sharding) for own in types]
            like = jax.tree.unflatten(tree, shapes)
            brief = self._brief(*thaw(frozen)) if callable(self._brief) else self._brief
            return Program(self._rewritten(), like, device, signatures.call_name(self.__wrapped__, tree, types), brief)

        return held((self, tree, types, device, _context.eval_shape()), make)

    def _rewritten(self) -> Callable[[Any], Any]:
        """A new function each time, since JAX keeps what it makes of one for as long as the function lives."""
        function = self.__wrapped__

        def program(arguments: Any) -> Any:
            return in_small_pieces(lambda frozen: function(*thaw(frozen)))(arguments)

        program.__name__ = getattr(function, "__name__", "program")
        return program


def compiled(function: F) -> F:
    """``jax.jit`` for positional arguments that mix arrays with settings.

    Arrays, NumPy scalars and floats are inputs. Other leaves (ints, strings, functions, frozen dataclasses)
    must be hashable, and a new value compiles a new program. ``.jitted`` takes the frozen argument tuple.
    Use this rather than ``jax.jit`` around batched linear algebra: see `in_small_pieces`. A process holds a bounded
    number of these programs, and later processes find them in the cache on disk.
    """
    own = CompiledFunction(function)

    @functools.wraps(function)  # a plain function, which binds as a method and is pickled by its name
    def call(*arguments: Any) -> Any:
        return own(*arguments)

    vars(call).update(jitted=own.jitted, program=own.program)
    return cast(F, call)


@jax.jit
def _context() -> Static:
    """A value that changes whenever JAX would trace afresh: under other settings, or once its caches are cleared."""
    return Static(object, object())
