"""What a user waits for in a small job: a new process from its start to its end, the first time and again."""

import tempfile
from collections.abc import Iterator

from benchmarks.cases.waiting import process_seconds
from benchmarks.harness import SHARED, Row, run_r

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


def run() -> Iterator[Row]:
    imports, peer = [process_seconds("-c", IMPORTS) for _ in range(3)], "importing JAX, pandas, xarray and Matplotlib"
    first, again = first_and_again(FILE_TO_PLOT)
    work = "From a CSV file to a plot of sign-restricted responses"
    yield Row(f"{work}, first run", "s", first, peer, imports, False, 1 / 2.5, 1 / 2, section="other")
    yield Row(f"{work}, run again", "s", again, peer, imports, False, 1 / 1.5, 1 / 1.2, section="other")
    for work, (package, ours, theirs) in JOBS.items():
        timed = run_r(package, f"{theirs}\nresult <- list(seconds = sum(proc.time()[1:2]))")
        seconds = [float(timed["seconds"])] if timed else []
        first, again = first_and_again(ours)
        note = f"The first run takes {first[0]:.1f} s."
        yield Row(f"{work}: the whole process, run again", "s", again, package, seconds, False, 1, 2, note=note)


def first_and_again(program: str) -> tuple[list[float], list[float]]:
    """The seconds with an empty cache of programs, and twice with the cache that this leaves."""
    with tempfile.TemporaryDirectory() as folder:
        first, *again = (
            process_seconds("-c", program, MACROSVAR_CACHE=folder, MACROSVAR_COMPILED_GB="1") for _ in range(3)
        )
    return [first], again
