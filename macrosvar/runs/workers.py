"""Sending a run to an executor, and what the worker does with it."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from macrosvar.errors import SamplingError
from macrosvar.results.fit import Fit
from macrosvar.runs import sampling
from macrosvar.runs.kept import KeptRun
from macrosvar.runtime.cores import as_here, is_forked
from macrosvar.runtime.precision import float64

try:
    from cloudpickle import dumps  # comes with Dask, and carries classes and functions defined in a script
except ImportError:
    from pickle import dumps

_SERVE = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from macrosvar.runs.workers import serve
serve()
"""


def work(run: KeptRun, earlier: Fit | None, progress: bool = False) -> Fit:
    """Sample, leaving the check of convergence to the caller, who knows the model's name."""
    with sampling.setting(sampling.CHECKS_CONVERGENCE, False):
        return run.sample(earlier, progress)


def submit(executor: Any, run: KeptRun, earlier: Fit | None) -> tuple[Future[Any], Callable[[], Fit]]:
    """The future, and a function that gives its fit or raises its error."""
    if isinstance(executor, ThreadPoolExecutor):
        local = executor.submit(as_here(work), run, earlier)
        return local, local.result
    if hasattr(executor, "get_executor"):
        # A task's name must not come from its contents, or Dask would hand back an earlier call's result.
        executor = executor.get_executor(pure=False)
    future = executor.submit(sample_model, dumps((run, earlier)))

    def result() -> Fit:
        if isinstance(outcome := _loads(future.result()), Exception):
            raise outcome
        return outcome

    return future, result


def sample_model(task: bytes) -> bytes:
    """A pickled run's pickled fit, or its error with the draws that it holds."""
    if is_forked():  # as in a default ProcessPoolExecutor on Linux, where JAX would hang
        command, given = [sys.executable, "-c", _SERVE], pickle.dumps(sys.path) + task
        done = subprocess.run(command, input=given, stdout=subprocess.PIPE, check=False)
        if done.returncode:
            raise SamplingError(f"The worker's process ended with status {done.returncode}.")
        return done.stdout
    try:
        return dumps(work(*_loads(task)))
    except Exception as error:
        return dumps(error)


def serve() -> None:
    """`sample_model` from standard input to standard output, with all that is printed going to standard error."""
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        answer.write(sample_model(sys.stdin.buffer.read()))


@float64()
def _loads(message: bytes) -> Any:
    """Messages pass only between the caller and its own workers. JAX arrays keep their precision only in this scope."""
    return pickle.loads(message)
