"""One compiled program, and the bounded set of them that a process holds."""

import functools
import gc
import os
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from macrosvar.errors import TooLargeError
from macrosvar.runtime import cache, signatures, sources
from macrosvar.runtime.freezing import has_fixed_order

TRACING = threading.RLock()  # NumPyro's handlers are shared by all threads, so one thread traces at a time

_MOST_PROGRAMS = 64
_SPARE_MAPS = 4000  # more than the largest program takes
# Half the time to compile, and up to half as long again to run.
_BRIEF: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
_FALSE_ALARM = b"cpu_aot_loader"


class Program:
    """A function of one pytree, for arguments of given types on one device.

    It comes from the cache by its ``name`` if it has one, else by what it lowers to, and is compiled only otherwise.
    """

    def __init__(
        self, function: Callable[[Any], Any], like: Any, device: jax.Device, name: str | None, brief: bool
    ) -> None:
        self._function, self._like, self._device, self._name = function, like, device, name
        self._brief = brief and device.platform == "cpu"
        self._lock = threading.RLock()
        self._traced: jax.stages.Traced | None = None
        self._executable: jax.stages.Compiled | None = None

    @property
    def shapes(self) -> Any:
        """The shapes and types of the result, which need no compiling."""
        known = self._by_name() or self._trace()
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), known.out_info)

    @property
    def executable(self) -> jax.stages.Compiled:
        if (found := self._by_name()) is not None:
            return found
        traced = self._trace()  # outside this program's lock, since tracing may run other programs
        with self._lock:
            if self._executable is None:
                self._executable = self._by_lowering(traced.lower())
            self._traced = None
            return self._executable

    @property
    def working_bytes(self) -> int:
        """The memory that a call takes beside its arguments."""
        use = self.executable.memory_analysis()
        return 0 if use is None else int(use.temp_size_in_bytes + use.output_size_in_bytes)

    @functools.cached_property
    def _environment(self) -> tuple[str, bool]:
        return signatures.environment(self._device), self._brief

    def _trace(self) -> jax.stages.Traced:
        with TRACING:
            # Unused arguments are kept, so that the text of a program says which of them it takes.
            self._traced = traced = self._traced or jax.jit(self._function, keep_unused=True).trace(self._like)
            return traced

    def _by_name(self) -> jax.stages.Compiled | None:
        """The executable, if it is here already or in the cache under its name."""
        with self._lock:
            if self._executable is None and self._traced is None and self._name is not None:
                entry = cache.read(sources.digest(self._name, self._environment))
                if entry and sources.is_current(entry["code"]):
                    self._executable = self._loaded(entry["program"], entry["result"])
            return self._executable

    def _by_lowering(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        if cache.folder() is None:
            return self._compiled(lowered)
        types = [str(leaf) for tree in (self._like, lowered.out_info) for leaf in jax.tree.leaves(tree)]
        key = sources.digest(lowered.as_text(), types, self._environment)
        if (executable := self._loaded(key, lowered.out_tree)) is None:
            executable = self._compiled(lowered)
            # A program out of JAX's own cache cannot be written again: its machine code is left out.
            if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
                with suppress(Exception):  # as for a program that calls back into Python
                    cache.write(key, serialize_executable.serialize(executable)[0])
        if self._name is not None and sources.is_unedited() and has_fixed_order(lowered.out_tree):
            entry = {"program": key, "result": lowered.out_tree, "code": sources.loaded_code()}
            cache.write(sources.digest(self._name, self._environment), entry)
        return executable

    def _compiled(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        _make_room()
        if self._brief:
            with suppress(jax.errors.JaxRuntimeError):  # later versions of XLA lack the option
                return lowered.compile(_BRIEF)
        return lowered.compile()

    def _loaded(self, key: str, result: jax.tree_util.PyTreeDef) -> jax.stages.Compiled | None:
        if (serialized := cache.read(key)) is None:
            return None
        _make_room()
        _link_lapack()
        arguments = jax.tree.structure(((self._like,), {}))
        with suppress(Exception), _without_false_alarms():
            return serialize_executable.deserialize_and_load(
                serialized, arguments, result, self._device.client, [self._device]
            )
        return None


_HELD: OrderedDict[Hashable, Program] = OrderedDict()
_LOCK = threading.RLock()


def held(key: Hashable, make: Callable[[], Program]) -> Program:
    """The program under a key. The least recently used are dropped, and JAX then frees all that they took."""
    with _LOCK:
        if (program := _HELD.get(key)) is None:
            program = _HELD[key] = make()
            _keep(_MOST_PROGRAMS)
        _HELD.move_to_end(key)
        return program


def _keep(count: int) -> None:
    with _LOCK:
        while len(_HELD) > count:
            _HELD.popitem(last=False)


def _make_room() -> None:
    """Each program takes hundreds of memory maps, and a process that runs out of them crashes."""
    while (free := _free_maps()) < 4 * _SPARE_MAPS and len(_HELD) > 1:
        _keep(len(_HELD) // 2)
        gc.collect()
    if free < _SPARE_MAPS:
        raise TooLargeError(
            f"This process may make only {free:,} more memory maps, too few for another compiled program. Call "
            "jax.clear_caches() to drop your own programs, restart it, or raise vm.max_map_count."
        )


def _free_maps() -> float:
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/vm/max_map_count").read_text()) - Path("/proc/self/maps").read_bytes().count(b"\n")
    return np.inf


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call to one, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


@contextmanager
def _without_false_alarms() -> Iterator[None]:
    """XLA logs its own tuning switches as features that the processor lacks. All else that is written passes on."""
    with _LOCK, tempfile.TemporaryFile() as caught:
        sys.stderr.flush()
        usual = os.dup(2)
        try:
            os.dup2(caught.fileno(), 2)
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)
            caught.seek(0)
            os.write(2, b"".join(line for line in caught if _FALSE_ALARM not in line))
