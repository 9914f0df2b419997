"""Devices, and spreading compiled calls over the cores of a CPU."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, ParamSpec, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from macrosvar.runtime.memory import group_folders, reporting_exhaustion
from macrosvar.runtime.precision import float64

P = ParamSpec("P")
T = TypeVar("T")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_IMPORTED_IN = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork of one that may have started JAX, whose threads it then lacks."""
    return os.getpid() != _IMPORTED_IN


def core_count() -> int:
    """The cores that this process may use, within the CPU quota of its container or batch job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min(cores, _quota())), 1)


def _quota() -> float:
    """The cores' worth of time that this process's control groups allow."""
    quotas = [math.inf]
    for folder in group_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                allowed, period = map(int, b" ".join((folder / name).read_bytes() for name in names).split())
                quotas.append(allowed / period if allowed > 0 else math.inf)
    return min(quotas)


class _OneBlasThread:
    """Holds BLAS to one thread for as long as any thread is inside. The limit belongs to the whole process."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def as_here(function: Callable[P, T]) -> Callable[P, T]:
    """The function for another thread, with this one's ``jax.default_device``, which is each thread's own."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*arguments, **options)

    return call


@contextmanager
def over_cores(tasks: int, *, accelerated: bool = False) -> Iterator[Map]:
    """A ``map`` that runs in double precision, with the caller's default device, on up to ``tasks`` threads.

    BLAS is held to one thread meanwhile: its own threads would fight ours, and their number changes the
    rounding, which would make draws depend on the machine's size. Tasks that only wait for an accelerator get a
    thread each.
    """
    workers = tasks if accelerated else min(tasks, core_count())
    with _ONE_BLAS_THREAD, float64(), reporting_exhaustion():
        if workers <= 1:
            yield map
            return
        pool = ThreadPoolExecutor(workers, thread_name_prefix="macrosvar")
        try:
            yield lambda function, items: pool.map(as_here(float64()(function)), items)
        finally:
            pool.shutdown(cancel_futures=True)


def local_devices() -> list[jax.Device]:
    """All of this process's devices, or only the one chosen with ``jax.default_device``."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    """Whether programs are compiled for a CPU here, which ``jax.default_backend`` does not tell."""
    return bool(local_devices()[0].platform == "cpu")
