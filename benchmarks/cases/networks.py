"""`NetworkSAR` against spatialreg on Columbus, and all subsets of five networks at the size of the slides."""

import resource
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks import harness
from benchmarks.harness import Row

PEER = """
neighbours <- lapply(columbus$id, function(i) as.integer(links$to[links$from == i]))
weights <- spdep::nb2listw(structure(neighbours, class = "nb", region.id = columbus$id))
rho <- NULL; taken <- NULL
for (seed in 1:3) {
  set.seed(seed)
  taken <- c(taken, seconds(
    fit <- spBreg_lag(CRIME ~ INC + HOVAL, data = columbus, listw = weights,
                      control = list(ndraw = 10500L, nomit = 500L))))
  rho <- rbind(rho, as.numeric(fit[, "rho"]))
}
result <- list(seconds = taken, rho = rho)
"""
YEARS, GAMMA = 14, (0.3, 0, 0, 0, 0.7)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.ConvergenceWarning)  # the timing of sweeps uses very short chains
    yield _columbus()
    yield from _subsets()
    yield from _sweeps()


def _columbus() -> Row:
    folder = harness.SHARED / "reference/spatialreg"
    table, links = pd.read_csv(folder / "columbus.csv", index_col="id"), pd.read_csv(folder / "neighbours.csv")
    network = ms.Weights(pd.crosstab(links["from"], links["to"], normalize="index"))

    def work(seed: int) -> np.ndarray:
        model = ms.NetworkSAR(table["CRIME"], table[["INC", "HOVAL"]], {"contiguity": network})
        return model.sample(10_000, 500, chains=1, seed=seed, progress=False).posterior["rho"].to_numpy()

    def rates(runs: Any, seconds: Any) -> list[float]:
        return [harness.ess(np.reshape(rho, (1, -1, 1)))[0] / taken for rho, taken in zip(runs, seconds, strict=True)]

    ours = harness.timed(work)
    peer = harness.run_r("spatialreg", PEER, {"columbus": table.reset_index(), "links": links})
    note = f"10,000 draws after 500, set-up included. Mean of ρ: ours {np.mean(ours.results):.4f}"
    return Row(
        "Spatial lag model, Columbus (49 units)",
        "effective draws of ρ a second",
        rates(ours.results, ours.seconds),
        "spatialreg",
        rates(peer["rho"], peer["seconds"]) if peer else [],
        floor=10,
        compile_seconds=ours.compile_seconds,
        note=note + (f", spatialreg {peer['rho'].mean():.4f}" if peer else "") + ", by quadrature 0.3876.",
    )


def _simulated(units: int, repeats: int = 1) -> tuple[pd.DataFrame, pd.Series, dict[str, ms.Weights]]:
    """Five networks that change in each of 14 years, two of them active; ``repeats`` times twelve dates a year."""
    rng, names = np.random.default_rng(0), [f"U{i}" for i in range(units)]
    links = rng.lognormal(0, 1.5, (len(GAMMA), 1, units, units)) * (1 - np.eye(units))
    links = links * rng.lognormal(0, 0.3, (len(GAMMA), YEARS, units, units))
    links /= links.sum(axis=3, keepdims=True)
    networks = {
        f"network_{number}": ms.Weights(
            {2001 + t: pd.DataFrame(own[t % YEARS], names, names) for t in range(YEARS * repeats)}
        )
        for number, own in enumerate(links, 1)
    }
    dates = pd.period_range("2001-01", periods=12 * YEARS * repeats, freq="M")
    shock = rng.standard_normal(len(dates))
    drive = (0.2 - shock[:, None] + rng.standard_normal((len(dates), units))).reshape(repeats, YEARS, 12, units)
    y = np.linalg.solve(np.eye(units) - 0.8 * np.tensordot(GAMMA, links, 1), drive.mT).mT
    return pd.DataFrame(y.reshape(-1, units), dates, names), pd.Series(shock, dates, name="shock"), networks


def _subsets() -> Iterator[Row]:
    data = _simulated(24)

    def work(seed: int) -> pd.DataFrame:
        return ms.average_networks(*data, draws=750, seed=seed, progress=False).models().iloc[:-1]

    def first() -> None:
        ms.NetworkSAR(*data).sample(50, 50, progress=False)

    ours = harness.timed(work, repeats=2, first=first)
    one, other = ours.results
    gap = (one["log_evidence"] - other["log_evidence"]).abs().max()
    least, error = pd.concat(ours.results)["ess_bulk"].min(), pd.concat(ours.results)["error"].max()
    yield Row(
        "All 31 subsets of five yearly networks, 24 units, 168 months (simulated)",
        "seconds",
        ours.seconds,
        "2,000 products of 1000 × 1000 matrices",
        [2000 * harness.product_seconds()],
        higher_is_better=False,
        floor=1,
        aim=5,
        compile_seconds=ours.compile_seconds,
        note=(
            f"Exact determinants. The least ESS of any ρ or weight is {least:,.0f}, "
            f"and the largest standard error of a log evidence {error:.4f}; "
            f"two seeds differ by at most {gap:.3f}. Most probable: {one.index[0]} (true: network_1 + network_5)."
        ),
    )


def _sweep_seconds(units: int, repeats: int, sweeps: int) -> list[float]:
    """Seconds for each kept draw, as the difference between a long run and a short one."""
    model = ms.NetworkSAR(*_simulated(units, repeats))

    def seconds(draws: int) -> list[float]:
        return harness.timed(lambda seed: model.sample(draws, 0, 1, seed, progress=False), 2, lambda: None).seconds

    model.sample(10, 0, 1, progress=False)
    return [(long - min(seconds(10))) / sweeps for long in seconds(10 + sweeps)]


def _sweeps() -> Iterator[Row]:
    base = _sweep_seconds(24, 1, 4000)
    common: dict[str, Any] = {"unit": "seconds a sweep", "higher_is_better": False}
    operations = YEARS * (2 * 24**3 / 3 + 2 * len(GAMMA) * 24**2)
    yield Row(
        "NetworkSAR sweep, five yearly networks, 24 units (simulated)",
        ours=base,
        peer="arithmetic bound",
        theirs=[harness.limit_seconds(operations, 12)],
        note="Fourteen LU factorisations of 24 × 24, a size at which LAPACK is far from the rate of a large product.",
        section="limit",
        **common,
    )
    yield Row(
        "NetworkSAR sweep, 1,680 dates against 168 (simulated)",
        ours=_sweep_seconds(24, 10, 4000),
        peer="base size",
        theirs=base,
        note="The same 14 distinct sets of matrices. A sweep does not depend on the number of dates.",
        section="growth",
        **common,
    )
    large = _sweep_seconds(240, 1, 100)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    yield Row(
        "NetworkSAR sweep, 240 units against 24 (simulated)",
        ours=large,
        peer="base size",
        theirs=base,
        note=(
            f"A determinant costs the cube of the units. The networks take {8e-6 * len(GAMMA) * YEARS * 240**2:.0f} MB "
            f"and the process peaks at {peak:.1f} GB; a stacked W would take {8e-9 * (240 * 168) ** 2:.0f} GB."
        ),
        section="growth",
        **common,
    )
