"""What a new process costs: imports, compilation, and the SVAR's growth in time and memory."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, run_r

OPTIMISM = "from benchmarks.cases.svar import reference_impacts; reference_impacts('optimism', 20_000, 0)"
PEER = """
signs <- array(NA, c(5, 5, 1))
signs[1:2, 1, 1] <- c(0, 1)
model <- specify_bsvarSIGN$new(optimism * 100, p = 4, sign_irf = signs)
model$no_dummy_observations()
draws <- estimate(model, S = 20000, show_progress = FALSE)
result <- list(seconds = sum(proc.time()[1:2]))
"""
GROWTH = """
import json, resource, sys, warnings
import macrosvar as ms
from benchmarks.harness import timed
warnings.simplefilter("ignore")
dates, draws, chains = map(int, sys.argv[1:])
model = ms.SVAR(ms.simulate.var(8, dates, foreign=4).data, 2)
def work(seed, draws=draws):
    model.sample(draws, 0, chains, seed, progress=False)
seconds = timed(work, first=lambda: work(0, 10)).seconds
print(json.dumps([seconds, [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]]))
"""


def run() -> Iterator[Row]:
    for work, arguments in {
        "`import macrosvar`": ["-c", "import macrosvar"],
        "`macrosvar --help`": ["-m", "macrosvar", "--help"],
        "Importing `SVAR`, with JAX, pandas and xarray": ["-c", "from macrosvar import SVAR"],
    }.items():
        yield Row(work, "s", [process_seconds(*arguments) for _ in range(3)], section="other")

    with tempfile.TemporaryDirectory() as folder:
        cache = {"MACROSVAR_CACHE": folder, "MACROSVAR_COMPILED_GB": "1"}
        first, second = (process_seconds("-m", "macrosvar", "demo", "--out", folder, **cache) for _ in range(2))
    yield Row("`macrosvar demo`, run again", "s", [second], "first run", [first], False, section="other")

    peer = run_r("bsvarSIGNs", PEER)
    ours, theirs = [process_seconds("-c", OPTIMISM) for _ in range(3)], [float(peer["seconds"])] if peer else []
    yield Row("Optimism case, 20,000 draws: the whole process, cold", "s", ours, "bsvarSIGNs", theirs, False, floor=3)

    base = {"dates": 100, "draws": 2000, "chains": 1}
    small = sized(base)
    for name, need in (("dates", "Dates enter only the residuals."), ("draws", "Linear."), ("chains", "Linear.")):
        large, work = sized(base | {name: 10 * base[name]}), f"SVAR, simulated, {base[name]:,} and ten times the {name}"
        yield Row(work, "s", large[0], "base", small[0], False, note=need, section="growth")
        yield Row(work, "GB at peak", large[1], "base", small[1], False, section="growth")


def process_seconds(*arguments: str, **environment: str) -> float:
    """The processor time of a whole Python process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def sized(size: dict[str, int]) -> list[list[float]]:
    """The seconds of each repeat, and the peak memory."""
    return json.loads(subprocess.check_output([sys.executable, "-c", GROWTH, *map(str, size.values())]))
