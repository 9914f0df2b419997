"""All cores against one core, and against peers that also run a chain on every core. Times are by the wall clock."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.cases import gvar, svar, tvp_gvar
from benchmarks.harness import ALL_CORES, Row, run_r
from macrosvar.runs.checking import check_convergence

GVAR_SWEEPS, TVP_SWEEPS, REPEATS = 400, 200, 3
ON_EVERY_CORE = """
result <- list(seconds = sapply(1:{repeats}, function(r) system.time(
  parallel::mclapply(1:{cores}, function(i) {{ {call}; NULL }}, mc.cores = {cores}) -> done
)[[3]] * if (all(sapply(done, is.null))) 1 else stop("a chain failed")))
"""
BGVAR = f"""w <- as.matrix(weights); rownames(w) <- colnames(w)
  bgvar(Data = as.matrix(series), W = w, plag = 1, draws = {GVAR_SWEEPS // 2}, burnin = {GVAR_SWEEPS // 2}, thin = 10,
        prior = "NG", SV = TRUE, eigen = 100, verbose = FALSE)"""


def run() -> Iterator[Row]:
    cores = [core for core in ALL_CORES.split(",") if core]
    if len(cores) < 2:
        return
    with tempfile.TemporaryDirectory() as folder:
        every, one = (_in_new_process(own, len(cores), folder) for own in (cores, cores[:1]))
    rest = (np.median(one["svar"]) - one["check"]) / (np.median(every["svar"]) - every["check"])
    note = f"The convergence check takes {every['check']:.2f} s of it. Without that the ratio is {rest:.2f}."
    unit, count = "s, wall clock", len(cores)
    work = f"SVAR, four chains of 10,000 sweeps on {count} cores"
    yield Row(work, unit, every["svar"], "one core", one["svar"], False, 1.6, note=note, section="other")
    for name, peer, work in (
        ("gvar", "BGVAR", f"GVAR of 28 countries, {count} chains of {GVAR_SWEEPS} sweeps on {count} cores"),
        ("tvp", "shrinkTVP", f"150 drifting equations, {count} chains of {TVP_SWEEPS} sweeps on {count} cores"),
    ):
        yield Row(work, unit, every[name], "one core", one[name], False, section="other")
        note = "shrinkTVP's time is scaled from 1,000 sweeps of one equation on each core." * (name == "tvp")
        yield Row(work, unit, every[name], f"{peer}, {count} cores", every[peer], False, note=note, section="other")


def _in_new_process(cores: list[str], chains: int, cache: str) -> dict[str, Any]:
    """A process sizes its thread pools once, so the cores are set before anything is imported."""
    script = (
        f"import os; os.sched_setaffinity(0, {{{', '.join(cores)}}})\n"
        f"from benchmarks.cases.cores import measure; measure({chains}, {len(cores) > 1})"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"MACROSVAR_CACHE": cache, "MACROSVAR_COMPILED_GB": "1"}
    )
    return json.loads(output.splitlines()[-1])


def measure(chains: int, with_peers: bool) -> None:
    warnings.simplefilter("ignore", ms.MacroSVARWarning)
    small, (table, panel, weights) = svar.open_economy_model("CA"), gvar.reference_data()
    y, x = tvp_gvar.simulate(tvp_gvar.EQUATIONS, tvp_gvar.DATES)
    world, drifting = ms.GVAR(panel, weights, 1, prior=gvar.PRIOR), tvp_gvar.model_of(y, x)

    def sampled(model: ms.Model, sweeps: int) -> list[float]:
        return _wall(lambda seed: model.sample(sweeps // 20, sweeps // 2, chains, seed, thin=10, progress=False))

    found: dict[str, Any] = {"svar": _wall(lambda seed: small.sample(1000, 2000, 4, seed, thin=8, progress=False), 11)}
    fit = small.sample(1000, 100, 4, progress=False)
    found["check"] = np.median(_wall(lambda _: check_convergence(small, fit)))
    found |= {"gvar": sampled(world, GVAR_SWEEPS), "tvp": sampled(drifting, TVP_SWEEPS)}
    if with_peers:
        found["BGVAR"] = _peer("BGVAR", BGVAR, chains, series=table, weights=weights.matrix(panel.countries))
        one = _peer("shrinkTVP", tvp_gvar.peer_call(TVP_SWEEPS * 5, TVP_SWEEPS), chains, y=y, x=x)
        found["shrinkTVP"] = [seconds / 5 * tvp_gvar.EQUATIONS for seconds in one]
    print(json.dumps(found))


def _wall(work: Callable[[int], Any], repeats: int = REPEATS) -> list[float]:
    """The seconds of each repeat after the one that compiles."""
    stamps = [(work(seed), time.perf_counter())[1] for seed in range(repeats + 1)]
    return list(np.diff(stamps))


def _peer(package: str, call: str, cores: int, **tables: pd.DataFrame) -> list[float]:
    result = run_r(package, ON_EVERY_CORE.format(repeats=REPEATS, cores=cores, call=call), tables)
    return [] if result is None else list(result["seconds"])
