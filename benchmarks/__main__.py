"""``python -m benchmarks [CASE ...]``: run cases, each in its own process held to one core, and keep the results."""

import argparse
import dataclasses
import datetime
import importlib
import json
import os
import pkgutil
import platform
import resource
import subprocess
import sys
from pathlib import Path

from benchmarks import cases

RESULTS = Path(__file__).parent / "results"


def main() -> int:
    known = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--no-page", action="store_true", help="leave the two pages of tables as they are")
    parser.add_argument("--page-only", action="store_true", help="write those pages from the kept results")
    parser.add_argument("--core", type=int, help="the core to run on; by default the last")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(known):
        parser.error(f"no case {', '.join(sorted(unknown))}; the cases are {', '.join(known)}")
    if options.inside:
        _measure(options.cases[0], options.core)
        return 0
    core = [] if options.core is None else ["--core", str(options.core)]
    # Compile times are part of the results, so no case may find its programs in a cache.
    cold = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    cold["MACROSVAR_COMPILED_GB"] = "0"
    failed = [
        case
        for case in ([] if options.page_only else options.cases or known)
        if subprocess.run(
            [sys.executable, "-m", "benchmarks", "--inside", *core, case], env=cold, check=False
        ).returncode
    ]
    if not options.no_page:
        importlib.import_module("benchmarks.page").write(RESULTS)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


def _measure(case: str, core: int | None) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.environ["MACROSVAR_BENCH_CORES"] = ",".join(map(str, cores))
        os.sched_setaffinity(0, {cores[-1] if core is None else core})
    import jax

    import macrosvar

    load = os.getloadavg()[0]
    rows = []
    for row in importlib.import_module(f"benchmarks.cases.{case}").run():
        print(row, flush=True)
        rows.append(dataclasses.asdict(row) | {"ours": list(row.ours), "theirs": list(row.theirs)})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    machine = {"processor": _processor(), "backend": jax.default_backend(), "jax": jax.__version__}
    record = {
        "version": macrosvar.__version__,
        "date": str(datetime.date.today()),
        **machine,
        "load": round(max(load, os.getloadavg()[0]), 1),
    }
    record |= {"peak_memory_gb": round(peak / 1e9, 2), "rows": rows}
    (RESULTS / f"{case}.json").write_text(json.dumps(record, indent=1, default=float, ensure_ascii=False) + "\n")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].split(":")[1].strip() if names else platform.processor()


sys.exit(main())
