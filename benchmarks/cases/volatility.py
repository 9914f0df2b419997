"""The volatility and factor kernels beside stochvol and factorstochvol, on simulated data."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import macrosvar as ms
from benchmarks.harness import Row, Timing, ess, limit_seconds, run_r, timed
from macrosvar.kernels.factor import FactorState, draw_factor_block
from macrosvar.kernels.volatility import VolatilityPrior, draw_volatility
from macrosvar.runtime.compiling import compiled

DATES, SERIES, SWEEPS, WARMUP, COMPARED = 200, 150, 2000, 300, 20
FACTOR_SERIES, FACTORS, FACTOR_SWEEPS = 100, 10, 400

STOCHVOL = f"""
bare <- function(i) svsample_fast_cpp(y[[i]], draws = {SWEEPS - WARMUP}, burnin = {WARMUP}, keeptime = "last",
    priorspec = specify_priors(mu = sv_normal(0, 10), phi = sv_beta(25, 1.5), sigma2 = sv_gamma(0.5, 0.5)),
    startpara = list(mu = 0, phi = 0.9, sigma = 0.2, nu = Inf, rho = 0, beta = NA, latent0 = 0),
    startlatent = rep(0, {DATES}))$para[, c("mu", "phi", "sigma")]
set.seed(1)
times <- c(); draws <- list()
for (r in 1:3) times[r] <- seconds(draws[[r]] <- lapply(1:{COMPARED}, bare))
result <- list(seconds = times, draws = draws)
"""
FACTORSTOCHVOL = f"""
set.seed(1)
times <- c(); draws <- list()
for (r in 1:3) {{
  times[r] <- seconds(fit <- fsvsample(as.matrix(y), factors = {FACTORS}, draws = {FACTOR_SWEEPS // 2},
    burnin = {FACTOR_SWEEPS // 2}, priormu = c(0, 10), priorphiidi = c(25, 1.5), priorphifac = c(25, 1.5),
    priorfacloadtype = "normal", priorfacload = 1, interweaving = 4, runningstore = 0, signident = FALSE, quiet = TRUE))
  draws[[r]] <- t(fit$para[1, 1:{FACTOR_SERIES}, ])
}}
result <- list(seconds = times, mu = draws)
"""


def returns(dates: int, series: int, seed: int = 0) -> np.ndarray:
    """Simulated series with phi = 0.95 and sigma = 0.3."""
    rng, h = np.random.default_rng(seed), np.zeros((dates, series))
    for t in range(1, dates):
        h[t] = 0.95 * h[t - 1] + 0.3 * rng.normal(size=series)
    return np.exp(h / 2) * rng.normal(size=h.shape)


@compiled
def chain(step: Callable[..., Any], state: Any, y: Any, prior: VolatilityPrior, seed: Any, sweeps: Any) -> Any:
    """mu, phi and sigma after each sweep."""

    def sweep(i: Any, carry: Any) -> Any:
        state = step(jax.random.fold_in(jax.random.key(seed), i), carry[0], y, prior)
        return state, carry[1].at[i].set(jnp.stack(getattr(state, "volatility", state)[1:], axis=1))

    empty = jnp.zeros((SWEEPS, len(getattr(state, "volatility", state).mu), 3))
    return lax.fori_loop(0, sweeps, sweep, (state, empty))[1]


def timed_chain(step: Callable[..., Any], state: Any, y: np.ndarray, prior: VolatilityPrior, sweeps: int) -> Timing:
    def work(seed: int, count: int = sweeps) -> Any:
        return chain(step, state, y, prior, np.int64(seed), np.int64(count))

    return timed(work, first=lambda: work(0, 1))


def agreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    """How far apart the posterior means of two (chain, draw, element) arrays are."""
    error = np.hypot(*(side.std((0, 1)) / np.sqrt(ess(side)) for side in (ours, theirs)))
    z = (ours.mean((0, 1)) - theirs.mean((0, 1))) / error
    return f"{z.size} posterior means differ by {np.sqrt(np.mean(z**2)):.1f} Monte Carlo errors (root mean square)."


def volatility_rows() -> Iterator[Row]:
    y, prior = returns(DATES, SERIES), VolatilityPrior()
    timing = timed_chain(draw_volatility, prior.start(jnp.zeros(SERIES), DATES), y, prior, SWEEPS)
    ours = [1e6 * seconds / SWEEPS / SERIES for seconds in timing.seconds]
    draws = np.stack(timing.results)[:, WARMUP:, :COMPARED]
    peer = run_r("stochvol", STOCHVOL, {"y": pd.DataFrame(y[:, :COMPARED])})
    theirs = None if peer is None else peer["draws"].swapaxes(1, 2)
    note = "" if theirs is None else agreement(*(side.reshape(3, SWEEPS - WARMUP, -1) for side in (draws, theirs)))
    yield Row(
        f"Volatility, {SERIES} simulated series of {DATES}",
        "µs a series and sweep",
        ours,
        "stochvol",
        [] if peer is None else list(1e6 * peer["seconds"] / SWEEPS / COMPARED),
        higher_is_better=False,
        floor=1.5,
        aim=4,
        compile_seconds=timing.compile_seconds,
        note=f"stochvol's bare C++ sampler takes one series at a time, and ran on the first {COMPARED}. {note}",
    )
    for i, name in enumerate(("mu", "phi", "sigma")):
        sides = [
            [] if side is None else [1e3 * float(np.median(ess(one[None, ..., i]))) / len(one) for one in side]
            for side in (draws, theirs)
        ]
        work, note = f"Volatility, mixing of {name}", f"The median of {COMPARED} series."
        yield Row(work, "effective draws in 1,000 sweeps", sides[0], "stochvol", sides[1], floor=1, note=note)
    limit = 1e6 * limit_seconds(330 * DATES, 2 * DATES)
    unit, note = "µs a series and sweep", "About 330 operations and two random numbers a date."
    yield Row("Volatility sweep", unit, ours, "arithmetic", [limit], False, note=note, section="limit")
    for what, dates, series in (("dates", 10 * DATES, SERIES), ("series", DATES, 10 * SERIES)):
        larger = timed_chain(draw_volatility, prior.start(jnp.zeros(series), dates), returns(dates, series), prior, 30)
        sides = [[1e3 * seconds / count for seconds in one.seconds] for one, count in ((larger, 30), (timing, SWEEPS))]
        yield Row(
            f"Volatility, ten times the {what}", "ms a sweep", sides[0], "base size", sides[1], False, section="growth"
        )


def factor_rows() -> Iterator[Row]:
    rng, width = np.random.default_rng(2), FACTOR_SERIES + FACTORS
    y = returns(DATES, FACTORS, 1) @ rng.normal(size=(FACTORS, FACTOR_SERIES)) + returns(DATES, FACTOR_SERIES)
    prior = VolatilityPrior(mu_sd=np.where(np.arange(width) < FACTOR_SERIES, 10.0, 0.0))
    loadings, factors = rng.normal(size=(FACTOR_SERIES, FACTORS)), rng.normal(size=(DATES, FACTORS))
    start = FactorState(loadings, factors, prior.start(jnp.zeros(width), DATES))
    timing = timed_chain(draw_factor_block, start, y, prior, FACTOR_SWEEPS)
    levels = np.stack(timing.results)[:, FACTOR_SWEEPS // 2 : FACTOR_SWEEPS, :FACTOR_SERIES, 0]
    peer = run_r("factorstochvol", FACTORSTOCHVOL, {"y": pd.DataFrame(y)})
    yield Row(
        f"Factor block, {FACTOR_SERIES} simulated series of {DATES}, {FACTORS} factors",
        "ms a sweep",
        [1e3 * seconds / FACTOR_SWEEPS for seconds in timing.seconds],
        "factorstochvol",
        [] if peer is None else list(1e3 * peer["seconds"] / FACTOR_SWEEPS),
        higher_is_better=False,
        floor=1.5,
        aim=4,
        compile_seconds=timing.compile_seconds,
        note="Both interweave deeply. "
        + ("" if peer is None else f"The series' levels: {agreement(levels, peer['mu'])}"),
    )


def run() -> Iterator[Row]:
    with ms.float64():
        yield from volatility_rows()
        yield from factor_rows()
