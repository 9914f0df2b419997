"""The 28-country job of R's BGVAR, and responses per draw.

``MACROSVAR_GVAR_SWEEPS`` sets the number of sweeps for a quick trial; the job has 12,000.
"""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import SHARED, Row, clock, limit_seconds, run_r, timed
from macrosvar.errors import MacroSVARWarning
from macrosvar.kernels.compiling import compiled, on_device
from macrosvar.models.gvar import GVAR, GVARPrior

REFERENCE = SHARED / "reference" / "BGVAR"
SWEEPS = int(os.environ.get("MACROSVAR_GVAR_SWEEPS", "12000"))
WARMUP, THIN = SWEEPS // 6, 10 if SWEEPS >= 12000 else 1
LIMIT = 1.05 if SWEEPS >= 12000 else 100.0  # BGVAR stops if too few draws are stable
RATE = ("US", "r")
PRIOR = GVARPrior(
    "normal-gamma", persistence=0, constant_variance=10, mu_sd=100, error_correction=False, standardize=False
)
PEER = f"""
set.seed(1)
w <- as.matrix(weights); rownames(w) <- colnames(w)
fitting <- seconds(fit <- bgvar(Data = as.matrix(series), W = w, plag = 1, draws = {SWEEPS - WARMUP}, burnin = {WARMUP},
                                thin = {THIN}, prior = "NG", SV = TRUE, eigen = {LIMIT}, verbose = FALSE))
shock <- get_shockinfo("chol"); shock$shock <- "US.r"; shock$scale <- 1
tracing <- seconds(paths <- irf(fit, n.ahead = 24, shockinfo = shock, verbose = FALSE))
result <- list(fitting = fitting, tracing = tracing, stable = dim(fit$stacked.results$A_large)[3])
"""


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", MacroSVARWarning)
    table = pd.read_csv(REFERENCE / "gvar_data.csv", index_col=0)
    weights = ms.read_weights(REFERENCE / "trade_weights.csv")
    pairs = pd.MultiIndex.from_tuples([tuple(name.split(".")) for name in table], names=["country", "series"])
    panel = ms.Panel(table.set_axis(pairs, axis=1).set_axis(pd.PeriodIndex(table.index, freq="Q")))

    def job(draws: int, warmup: int) -> tuple[Any, Any]:
        fit = GVAR(panel, weights, 1, prior=PRIOR).sample(draws, warmup, chains=1, thin=THIN, progress=False)
        stable = fit.trim(LIMIT)
        _responses(stable).summary()
        return fit, stable

    began = clock()
    fit, stable = job((SWEEPS - WARMUP) // THIN, WARMUP)
    whole = clock() - began
    draws, kept = fit.posterior.sizes["draw"], stable.posterior.sizes["draw"]
    tracing = timed(lambda seed: _responses(fit).summary())
    print(f"{whole:.1f} s; {fit.stability()}; responses {np.median(tracing.seconds) / draws * 1e3:.2f} ms", flush=True)
    agreement = [_agreement(one, rows) for one, rows in ((stable, "stable"), (fit, "all"))]
    yield from _growth()

    peer = run_r("BGVAR", PEER, {"series": table, "weights": weights.matrix(panel.countries)})
    counts = f"{kept} of {draws} draws are stable" + (f" ({peer['stable']} there, by the real part)" if peer else "")
    yield Row(
        f"GVAR of 28 countries: {SWEEPS:,} sweeps, stability and responses, compilation included",
        "s",
        [whole],
        "BGVAR",
        [float(peer["fitting"] + peer["tracing"])] if peer else [],
        higher_is_better=False,
        floor=4,
        aim=10,
        note=f"Normal-gamma prior, stochastic volatility, one run a side. {counts}. The posteriors agree only loosely: "
        f"{agreement[0]:.0%} of our median responses lie in BGVAR's recorded 68% bands for stable draws, and "
        f"{agreement[1]:.0%} for all draws. The GVAR page lists how the two differ.",
    )
    yield Row(
        "GVAR responses of 154 series to one Cholesky shock, 24 horizons, with bands",
        "ms a draw",
        [seconds / draws * 1e3 for seconds in tracing.seconds],
        "BGVAR",
        [float(peer["tracing"] / peer["stable"] * 1e3)] if peer else [],
        higher_is_better=False,
        floor=100,
        note="Ours includes stacking the country models, which BGVAR does beforehand.",
    )
    equations, dates, k = len(pairs), len(table) - 1, 19
    operations = equations * (dates * k * (k + 9) + k**3 / 3 + 150 * dates)
    yield Row(
        "GVAR sweep of 28 countries, with the rest of the job spread over the sweeps",
        "ms",
        [whole / SWEEPS * 1e3],
        "arithmetic bound",
        [limit_seconds(operations, 3 * equations * (dates + k)) * 1e3],
        higher_is_better=False,
        section="limit",
    )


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


@compiled
def _sweeps(data: Any, seed: Any, count: Any) -> Any:
    key, algorithm = jax.random.key(seed), GVAR.sweep(data)
    start = algorithm.init(GVAR.initial(key, data), None)
    return jax.lax.fori_loop(0, count, lambda i, state: algorithm.step(jax.random.fold_in(key, i), state)[0], start)


def _growth() -> Iterator[Row]:
    def milliseconds(countries: int, dates: int, count: int) -> list[float]:
        simulated = ms.simulate.global_var(countries, 4, dates)
        with ms.float64():
            data = on_device(GVAR(simulated.data, simulated.weights, 1).data)
            timing = timed(lambda seed: _sweeps(data, np.int64(seed), np.int64(count)))
        return [seconds / count * 1e3 for seconds in timing.seconds]

    base = milliseconds(10, 160, 100)
    for what, size in (("countries", (100, 160)), ("dates", (10, 1600))):
        yield Row(
            f"GVAR sweep at ten times the {what}",
            "ms",
            milliseconds(*size, 20),
            "10 countries, 160 dates",
            base,
            higher_is_better=False,
            note="Simulated data, four series a country, default prior.",
            section="growth",
        )
