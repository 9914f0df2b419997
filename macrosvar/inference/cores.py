"""Spreading compiled calls over the cores of a CPU."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from macrosvar.kernels.precision import float64

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def over_cores(tasks: int) -> Iterator[Map]:
    """A ``map`` that runs in double precision on up to ``tasks`` threads.

    BLAS is held to one thread meanwhile: its own threads would fight ours, and their number changes the
    rounding, which would make draws depend on the machine's size.
    """
    workers = min(tasks, core_count())
    with _controller().limit(limits=1, user_api="blas"), float64():
        if workers <= 1:
            yield map
            return
        pool = ThreadPoolExecutor(workers, thread_name_prefix="macrosvar")
        try:
            yield lambda function, items: pool.map(float64()(function), items)
        finally:
            pool.shutdown(cancel_futures=True)
