"""What benchmark cases share: timing, peers in R, effective sample sizes and the row they report."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("MACROSVAR_SHARED") or ROOT.parent / "shared")
ALL_CORES = os.environ.get("MACROSVAR_BENCH_CORES", "")


@dataclass
class Row:
    """One measurement. ``ours`` and ``theirs`` hold each repeat, in ``unit``.

    Without ``peer`` it stands alone. With one but no ``theirs``, the peer is reported as not installed. The
    ratio is how many times better we are: ours over theirs if ``higher_is_better``, else theirs over ours.
    ``section`` is ``"peers"``, ``"growth"`` (ours at ten times the size, theirs at the base size),
    ``"limit"`` (theirs is the arithmetic bound) or ``"other"``.
    """

    work: str
    unit: str
    ours: Sequence[float]
    peer: str | None = None
    theirs: Sequence[float] = field(default_factory=list)
    higher_is_better: bool = True
    floor: float | None = None
    aim: float | None = None
    compile_seconds: float | None = None
    note: str = ""
    section: str = "peers"


class Timing(NamedTuple):
    """The seconds of each repeat, what the first call took beyond their median, and each repeat's result."""

    seconds: list[float]
    compile_seconds: float
    results: list[Any]


def clock() -> float:
    """Processor seconds on a CPU, where a case is held to one core; wall-clock seconds on an accelerator."""
    import jax

    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def timed(work: Callable[[int], Any], repeats: int = 3, first: Callable[[], Any] | None = None) -> Timing:
    """Time ``work(seed)``. It is compiled by one more call, or by a cheap ``first()`` of the same shapes."""
    import jax

    def once(call: Callable[..., Any], *seed: int) -> tuple[float, Any]:
        began = clock()
        result = jax.block_until_ready(call(*seed))
        return clock() - began, result

    opening = once(work, 0)[0] if first is None else once(first)[0] - once(first)[0]
    runs = [once(work, seed) for seed in range(1, repeats + 1)]
    seconds = [taken for taken, _ in runs]
    compiling = opening - float(np.median(seconds)) if first is None else opening
    return Timing(seconds, max(compiling, 0.0), [result for _, result in runs])


def ess(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, " element"]:
    """ArviZ's bulk effective sample size: the one estimator for both sides."""
    from macrosvar.estimates.convergence import r_hat_and_ess

    return r_hat_and_ess(np.asarray(draws))[1]


@cache
def product_seconds() -> float:
    """The time of one 1000 × 1000 float64 product in JAX here: the yardstick where there is no peer."""
    import jax

    with jax.enable_x64(True):
        matrix, product = jax.numpy.ones((1000, 1000)), jax.jit(lambda a: a @ a)
        return float(np.median(timed(lambda seed: product(matrix), repeats=9).seconds))


@cache
def normal_seconds() -> float:
    """The time of one standard normal number here."""
    import jax

    from macrosvar.kernels.random import normal

    with jax.enable_x64(True):
        draw = jax.jit(lambda seed: normal(jax.random.key(seed), (500_000,)))
        return float(np.median(timed(draw, repeats=9).seconds)) / 500_000


def limit_seconds(operations: float, random_numbers: float) -> float:
    """The least time for this arithmetic and these random numbers, at the rates measured here."""
    return operations * product_seconds() / 2e9 + random_numbers * normal_seconds()


def has_r(package: str) -> bool:
    """Whether R, ``package`` and jsonlite are installed. It says so if they are not."""
    probe = f"quit(status = !all(c('{package}', 'jsonlite') %in% rownames(installed.packages())))"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", probe], check=False).returncode:
        print(f"{package} is not installed, so it is not timed.")
        return False
    return True


def run_r(package: str, script: str, tables: Mapping[str, pd.DataFrame] | None = None) -> dict[str, Any] | None:
    """Run R code on one thread, or return None if R, ``package`` or jsonlite is not installed.

    Each of ``tables`` is a data frame of that name, without its index. ``seconds(expr)`` gives the processor
    time of an expression. The script ends by assigning a list to ``result``, which is returned as arrays.
    """
    if not has_r(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package}))", "seconds <- function(expr) sum(system.time(expr)[1:2])"]
        for name, table in (tables or {}).items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(f"{name} <- read.csv('{name}.csv', check.names = FALSE)")
        lines += [script, "jsonlite::write_json(result, 'result.json', digits = NA, auto_unbox = TRUE)"]
        Path(folder, "peer.R").write_text("\n".join(lines))
        one_thread = os.environ | {
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "RCPP_PARALLEL_NUM_THREADS": "1",
        }
        subprocess.run(["Rscript", "peer.R"], cwd=folder, env=one_thread, check=True, stdout=subprocess.DEVNULL)
        return {name: np.asarray(value) for name, value in json.loads(Path(folder, "result.json").read_text()).items()}
