"""What a user waits for: a new process on all cores, by the wall clock, the first time and again."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import macrosvar as ms
from benchmarks.cases.gvar import reference_data
from benchmarks.harness import ALL_CORES, SHARED, Row, has_r
from macrosvar.runs.protocol import hooks
from macrosvar.runs.recognition.arguments import decode
from macrosvar.studies import information_shocks, time_varying_spillovers
from macrosvar.studies.study import Options

UNIT, REPEATS = "s, wall clock", 3
IMPORTS = "import jax, matplotlib.pyplot, pandas, xarray"
FILE_TO_PLOT = f"""
import io, macrosvar as ms
data = ms.read_table({str(SHARED / "data/soe/CA.csv")!r})
fit = ms.SVAR(data, 2, foreign_block=[name for name in data if name.startswith("us_")]).sample()
policy = ms.Shock("policy", ms.Response("rate", "+"), ms.Response("inflation", "-"), block="domestic")
fit.identify(ms.SignRestrictions(policy)).irf(20).plot().savefig(io.BytesIO())
"""
COLUMBUS, GROWTH = SHARED / "reference/spatialreg", SHARED / "reference/BMS/fls_data.csv"
# The peer, our program and the peer's.
JOBS = {
    "Spatial lag model, Columbus, 10,000 draws": (
        "spatialreg",
        f"""
import macrosvar as ms, pandas as pd
table = pd.read_csv({str(COLUMBUS / "columbus.csv")!r}, index_col="id")
links = pd.read_csv({str(COLUMBUS / "neighbours.csv")!r})
network = ms.Weights(pd.crosstab(links["from"], links["to"], normalize="index"))
ms.NetworkSAR(table["CRIME"], table[["INC", "HOVAL"]], {{"contiguity": network}}).sample(10_000, 500, chains=1)
""",
        f"""
columbus <- read.csv("{COLUMBUS.as_posix()}/columbus.csv"); links <- read.csv("{COLUMBUS.as_posix()}/neighbours.csv")
neighbours <- lapply(columbus$id, function(i) as.integer(links$to[links$from == i]))
weights <- spdep::nb2listw(structure(neighbours, class = "nb", region.id = columbus$id))
fit <- spBreg_lag(CRIME ~ INC + HOVAL, data = columbus, listw = weights, control = list(ndraw = 10500L, nomit = 500L))
""",
    ),
    "Enumeration of 15 regressors": (
        "BMS",
        f"import macrosvar as ms, pandas as pd\nms.BMA('y', pd.read_csv({str(GROWTH)!r}).iloc[:, 1:17]).enumerate()",
        f'bms(read.csv("{GROWTH.as_posix()}")[, 2:17], mcmc = "enumerate", g = "BRIC", user.int = FALSE)',
    ),
}
# The runner looks for failures after each chunk, and its first chunk is one sweep of each chain.
TO_FIRST_SWEEP = """
import os, pathlib, pickle, macrosvar as ms
model = ms.{name}(**pickle.loads(pathlib.Path({path!r}).read_bytes()))
from macrosvar.inference import runner
runner.failed_sweeps = lambda *arguments: os._exit(0)
model.sample(10, 10)
raise SystemExit("The process did not end at its first sweep.")
"""


def run() -> Iterator[Row]:
    if ALL_CORES:
        os.sched_setaffinity(0, map(int, ALL_CORES.split(",")))
    yield from small_jobs()
    yield from first_sweeps()


def small_jobs() -> Iterator[Row]:
    python(IMPORTS)  # so that no timed process reads the libraries from the disk
    repeats = [(python(IMPORTS), *first_and_again(FILE_TO_PLOT, 1)) for _ in range(REPEATS)]
    imports, first, again = map(list, zip(*repeats, strict=True))
    work, peer = (
        "From a CSV file to a plot of sign-restricted responses",
        "importing JAX, pandas, xarray and Matplotlib",
    )
    yield Row(f"{work}, first run", UNIT, first, peer, imports, False, 1 / 2.5, 1 / 2, section="other")
    yield Row(f"{work}, run again", UNIT, again, peer, imports, False, 1 / 1.5, 1 / 1.2, section="other")
    for work, (package, ours, theirs) in JOBS.items():
        command = [str(shutil.which("Rscript")), "-e", f"library({package}); {'; '.join(theirs.strip().splitlines())}"]
        seconds = [wall(command, OPENBLAS_NUM_THREADS="1") for _ in range(REPEATS * has_r(package))]
        cold, *again = first_and_again(ours, REPEATS)
        note = f"The first run takes {cold:.1f} s."
        yield Row(f"{work}: the whole process, run again", UNIT, again, package, seconds, False, 1, 2, note=note)


def first_sweeps() -> Iterator[Row]:
    for model in global_models():
        with tempfile.TemporaryDirectory() as folder:
            first, *again = first_and_again(to_first_sweep(model, Path(folder)), REPEATS)
        work = f"{type(model).__name__} on real data: from the process's start to the first sweep, run again"
        yield Row(work, UNIT, again, "first run", [first], False, section="other")


def global_models() -> list[ms.Model]:
    """BGVAR's 28 countries, and the main models of two studies."""
    warnings.simplefilter("ignore", ms.MacroSVARWarning)
    os.environ.setdefault("MACROSVAR_DATA", str(SHARED / "data/upstream"))
    options = Options()
    main = next(iter(information_shocks.variations(information_shocks.load(options), options).values()))
    drifting = time_varying_spillovers.model(*time_varying_spillovers.load(options)[:2])
    return [ms.GVAR(*reference_data()[1:], 1), ms.FactorGVAR(**main), drifting]


def to_first_sweep(model: ms.Model, folder: Path) -> str:
    """A program that builds the model again from its arguments, and ends at its first sweep."""
    call = json.loads(str(hooks(model).arguments))
    path = folder / call["model"]
    path.write_bytes(pickle.dumps({name: decode(value) for name, value in call["arguments"].items()}))
    return TO_FIRST_SWEEP.format(name=call["model"], path=str(path))


def first_and_again(program: str, repeats: int) -> list[float]:
    """The seconds with an empty cache of programs, and then of each repeat with the cache that this leaves."""
    with tempfile.TemporaryDirectory() as folder:
        return [python(program, MACROSVAR_CACHE=folder, MACROSVAR_COMPILED_GB="1") for _ in range(1 + repeats)]


def python(program: str, **environment: str) -> float:
    """An installed package has its bytecode, so the process may write it."""
    return wall([sys.executable, "-c", program], PYTHONDONTWRITEBYTECODE="", **environment)


def wall(command: list[str], **environment: str) -> float:
    began = time.perf_counter()
    ended = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    if ended.returncode:
        raise RuntimeError(ended.stderr)
    return time.perf_counter() - began
