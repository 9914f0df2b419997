"""Model averaging against BMS, on the growth data of Fernández, Ley and Steel."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import SHARED, Row, limit_seconds, run_r, timed

PEER = """
listed <- sapply(1:3, function(i) seconds(small <<- bms(growth[, 1:16], mcmc = "enumerate", g = "BRIC",
                                                        mprior = "random", user.int = FALSE)))
sampled <- sapply(1:3, function(i) {
  set.seed(i)
  seconds(large <<- bms(growth, burn = 5000, iter = 45000, mcmc = "bd", g = "BRIC", mprior = "random",
                        user.int = FALSE))
})
result <- list(listed = listed, sampled = sampled, exact = unname(coef(small, order.by.pip = FALSE)[, 1:3]),
               pip = unname(coef(large, order.by.pip = FALSE)[, 1]))
"""


def run() -> Iterator[Row]:
    growth = pd.read_csv(SHARED / "reference/BMS/fls_data.csv", index_col=0)
    peer = run_r("BMS", PEER, {"growth": growth})

    def listing(count: int, repeats: int) -> list[float]:
        model = ms.BMA("y", growth.iloc[:, : count + 1])
        seconds = timed(lambda seed: model.enumerate(progress=False), repeats, first=lambda: None).seconds
        return [2**count / taken for taken in seconds]

    theirs = [] if peer is None else list(2**15 / peer["listed"])
    ours = ms.BMA("y", growth.iloc[:, :16]).enumerate().summary().to_numpy()
    note = "" if peer is None else f"Probabilities, means and sds agree to {abs(ours / peer['exact'] - 1).max():.0e}."
    work, goal = "Enumeration with means and sds", {"floor": 200, "aim": 1000}
    yield Row(f"{work}, 15 regressors", "models/s", listing(15, 5), "BMS", theirs, note=note, **goal)
    rates = listing(27, 2)
    note = "BMS is timed on 15 regressors, since 27 would take it hours."
    yield Row(f"{work}, 27 regressors", "models/s", rates, "BMS", theirs, note=note, **goal)
    bound = limit_seconds(50 * 2**27, 0)
    note = "About 50 operations a model, beside a logarithm and an exponential."
    seconds = [2**27 / rate for rate in rates]
    yield Row(f"{work}, 27 regressors", "s", seconds, "arithmetic", [bound], False, note=note, section="limit")

    model = ms.BMA("y", growth)
    timing = timed(lambda seed: model.sample(900_000, 100_000, 1, seed, progress=False))
    pip = np.mean([result.summary()["pip"] for result in timing.results], axis=0)
    gap = "" if peer is None else f" Inclusion probabilities differ by at most {abs(pip - peer['pip']).max():.2f}"
    yield Row(
        "MC³, 41 regressors",
        "steps/s",
        [1e6 / taken for taken in timing.seconds],
        "BMS",
        [] if peer is None else list(50_000 / peer["sampled"]),
        floor=10,
        aim=50,
        compile_seconds=timing.compile_seconds,
        note="The same birth-death chain." + gap + " from BMS's run of 45,000 steps." * bool(gap),
    )
