"""The 28-country job of R's BGVAR, and responses per draw.

``MACROSVAR_GVAR_SWEEPS`` sets the number of sweeps for a quick trial; the job has 12,000.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import SHARED, Row, clock, ess, limit_seconds, run_r, timed
from benchmarks.sweeps import growth, sweep_cost

REFERENCE = SHARED / "reference" / "BGVAR"
SWEEPS = int(os.environ.get("MACROSVAR_GVAR_SWEEPS", "12000"))
WARMUP, THIN = SWEEPS // 6, 10 if SWEEPS >= 12000 else 1
LIMIT = 1.05 if SWEEPS >= 12000 else 100.0  # BGVAR stops if too few draws are stable
RATE = ("US", "r")
HORIZONS, ENOUGH = (0, 1, 4, 8, 12, 20), 400  # the responses that need effective draws, and how many
PRIOR = ms.GVARPrior(
    "normal-gamma", persistence=0, constant_variance=10, mu_sd=100, error_correction=False, standardize=False
)
SOLVED = (
    "Both sides start from stacked and solved draws. BGVAR makes those while it fits, and we do on the first call, "
    "which the next row times against the same BGVAR figure."
)
PEER = f"""
set.seed(1)
w <- as.matrix(weights); rownames(w) <- colnames(w)
fitting <- seconds(fit <- bgvar(Data = as.matrix(series), W = w, plag = 1, draws = {SWEEPS - WARMUP}, burnin = {WARMUP},
                                thin = {THIN}, prior = "NG", SV = TRUE, eigen = {LIMIT}, verbose = FALSE))
shock <- get_shockinfo("chol"); shock$shock <- "US.r"; shock$scale <- 1
tracing <- seconds(paths <- irf(fit, n.ahead = 24, shockinfo = shock, verbose = FALSE,
                                expert = list(save.store = TRUE)))
result <- list(fitting = fitting, tracing = tracing, stable = dim(fit$stacked.results$A_large)[3],
               responses = paths$IRF_store[, 1, 1 + c{HORIZONS}, ])
"""


def reference_data() -> tuple[pd.DataFrame, ms.Panel, ms.Weights]:
    """BGVAR's table of series, the same as a panel, and its weights."""
    table = pd.read_csv(REFERENCE / "gvar_data.csv", index_col=0)
    pairs = pd.MultiIndex.from_tuples([tuple(name.split(".")) for name in table], names=["country", "series"])
    panel = ms.Panel(table.set_axis(pairs, axis=1).set_axis(pd.PeriodIndex(table.index, freq="Q")))
    return table, panel, ms.read_weights(REFERENCE / "trade_weights.csv")


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.MacroSVARWarning)
    table, panel, weights = reference_data()

    began, model = clock(), ms.GVAR(panel, weights, 1, prior=PRIOR)
    fit = model.sample((SWEEPS - WARMUP) // THIN, WARMUP, chains=1, thin=THIN, progress=False)
    stable = _traced(fit)
    whole = clock() - began
    draws, kept = fit.posterior.sizes["draw"], stable.posterior.sizes["draw"]
    one, more = (_seconds(fit.extend, count, progress=False) for count in (1, 1 + draws // 4))  # both end with checks
    growing = (more - one) * draws / (draws // 4) + _seconds(_traced, fit)
    tracing = timed(lambda seed: _responses(fit).summary())
    # Each trim makes a new fit, whose draws are not yet stacked and solved.
    fresh = [fit.trim(1e3) for _ in range(4)]
    first_time = timed(lambda seed: _responses(fresh[seed]).summary())
    sweep = sweep_cost(model, 200)
    print(fit.stability(), flush=True)
    agreement = [_agreement(one, rows) for one, rows in ((stable, "stable"), (fit, "all"))]
    yield from growth("GVAR", _simulated, 10, 160, sweep_cost(_simulated(10, 160), 200), 20)

    peer = run_r("BGVAR", PEER, {"series": table, "weights": weights.matrix(panel.countries)})
    counts = f"{kept} of {draws} draws are stable" + (f" ({peer['stable']} there, by the real part)" if peer else "")
    yield Row(
        f"GVAR of 28 countries: {SWEEPS:,} sweeps, stability and responses, compilation included",
        "s",
        [whole],
        "BGVAR",
        [float(peer["fitting"] + peer["tracing"])] if peer else [],
        higher_is_better=False,
        floor=5,
        aim=10,
        compile_seconds=sweep.compile_seconds,
        note=f"Normal-gamma prior, stochastic volatility, one run of each. {counts}. "
        f"The posteriors agree only loosely: {agreement[0]:.0%} of our median responses lie in BGVAR's recorded 68% "
        f"bands for stable draws, and {agreement[1]:.0%} for all draws. The GVAR page lists how the two differ.",
    )
    yield _until_enough(stable, whole, min(growing, whole), peer)
    theirs = [float(peer["tracing"] / peer["stable"] * 1e3)] if peer else []
    for work, timing, floor, note in (
        ("GVAR responses of 154 series to one shock, 24 horizons, with bands", tracing, 100, SOLVED),
        ("The same on a fit's first call, with the stacking and solving", first_time, None, ""),
    ):
        ours = [seconds / draws * 1e3 for seconds in timing.seconds]
        yield Row(work, "ms a draw", ours, "BGVAR", theirs, False, floor, note=note)
    equations, dates, k = len(table.columns), len(table) - 1, 19
    operations = equations * (dates * k * (k + 9) + k**3 / 3 + 150 * dates)
    yield Row(
        "GVAR sweep of 28 countries",
        "ms",
        sweep.milliseconds,
        "arithmetic bound",
        [limit_seconds(operations, 3 * equations * (dates + k)) * 1e3],
        higher_is_better=False,
        section="limit",
    )


def _until_enough(stable: Any, whole: float, growing: float, peer: dict[str, Any] | None) -> Row:
    """Each side's time to `ENOUGH` effective draws. Of our ``whole`` seconds, ``growing`` go with the draws' number."""
    responses = _responses(stable).draws.sel(horizon=list(HORIZONS)).to_numpy()
    sides = {"our": (responses.reshape(len(responses), -1), whole, growing)}
    if peer:
        total = float(peer["fitting"] + peer["tracing"])
        responses = peer["responses"].reshape(-1, int(peer["stable"])).T
        sides["BGVAR's"] = responses, total, total - float(peer["fitting"]) * WARMUP / SWEEPS
    seconds, found = [], []
    for name, (responses, total, scaled) in sides.items():
        sizes = ess(responses[None])
        seconds.append(total + scaled * (ENOUGH / float(np.nanmin(sizes)) - 1))
        found.append(f"{name} least is {np.nanmin(sizes):.0f} and median {np.nanmedian(sizes):.0f}")
    return Row(
        f"The same GVAR until every response has {ENOUGH} effective draws",
        "s",
        seconds[:1],
        "BGVAR",
        seconds[1:],
        higher_is_better=False,
        floor=10,
        aim=30,
        note=f"Extrapolated from the two runs of {SWEEPS:,} sweeps: the time after compiling and warm-up is scaled by "
        f"{ENOUGH} over the least bulk ESS. That is over all series' responses at {len(HORIZONS)} horizons, from each "
        f"side's stable draws in their order, by one estimator: {'; '.join(found)}. The least ESS of one chain is "
        "noisy, and so is this ratio.",
    )


def _seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = clock()
    work(*arguments, **options)
    return clock() - began


def _traced(fit: Any) -> Any:
    """The stable draws, once their responses have been summarised."""
    stable = fit.trim(LIMIT)
    _responses(stable).summary()
    return stable


def _responses(fit: Any, scheme: Any = None, **options: Any) -> Any:
    return fit.identify(scheme or ms.Cholesky(block="US", shocks=RATE)).irf(24, size=1, **options)


def _agreement(fit: Any, rows: str) -> float:
    """The share of our medians inside BGVAR's recorded bands. The comparison itself is printed."""
    inside = []
    for name, scheme in (("chol", None), ("girf", ms.Generalized(RATE))):
        theirs = pd.read_csv(REFERENCE / f"irf_us_rate_{name}.csv").query(f"draws == '{rows}'")
        theirs = theirs.set_index(["variable", "horizon"])[["q16", "median", "q84"]].drop(("US.r", 0))
        draws = _responses(fit, scheme, responses=list(theirs.index.unique("variable"))).draws[..., 0]
        ours = draws.quantile([0.16, 0.5, 0.84], "draw").to_series().unstack("quantile").swaplevel().loc[theirs.index]
        inside.append(ours[0.5].between(theirs["q16"], theirs["q84"]).mean())
        shown = theirs.join(ours.set_axis(theirs.index)).query("horizon in (0, 4, 12)")
        print(f"{name}, {rows}: {inside[-1]:.0%} inside\n{shown.round(2).to_string()}", flush=True)
    return float(np.mean(inside))


def _simulated(countries: int, dates: int) -> ms.GVAR:
    world = ms.simulate.global_var(countries, 4, dates)
    return ms.GVAR(world.data, world.weights, 1)
