"""Missing values: what they add to a sweep, how that grows with the dates, and mixed frequencies beside R's mfbvar."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import SHARED, Row, ess, run_r, timed
from benchmarks.sweeps import sweep_cost

DRAWS, WARMUP, UNIT = 4000, 500, "ms a sweep"
MFBVAR = f"""
set.seed(1)
prior <- set_prior(Y = as.matrix(y), freq = c("m", "m", "m", "m", "q"), n_lags = 4, prior_Pi_AR1 = rep(1, 5),
                   lambda1 = 0.2, n_reps = {DRAWS}, n_burnin = {WARMUP})
taken <- seconds(fit <- estimate_mfbvar(prior, prior = "minn", variance = "iw"))
result <- list(seconds = taken, covariance = t(matrix(fit$Sigma, 25)), coefficients = t(matrix(fit$Pi, 105)),
               gdp = t(tail(fit$Z[, 5, ], 24)))
"""


def holed(table: pd.DataFrame) -> pd.DataFrame:
    """Without a tenth of the values, at random."""
    return table.mask(np.random.default_rng(0).random(table.shape) < 0.1)


def svar(series: int, lags: int, dates: int, cut: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame) -> ms.SVAR:
    return ms.SVAR(cut(ms.simulate.var(series, dates + lags, 1).data), lags, missing="draw")


def gvar(cut: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame) -> ms.GVAR:
    world = ms.simulate.global_var(28, 6, 152)
    return ms.GVAR(ms.Panel(cut(world.data.to_frame()), allow_missing=True), world.weights, 1, missing="draw")


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    yield mixed_frequencies()
    for series, lags, dates, sweeps in ((3, 2, 200, 1000), (8, 4, 400, 200)):
        complete, cost = (sweep_cost(svar(series, lags, dates, cut), sweeps) for cut in (pd.DataFrame, holed))
        work = f"SVAR, {series} series, {lags} lags, {dates} dates, a tenth missing at random"
        yield beside(work, cost.milliseconds, complete.milliseconds, cost.compile_seconds)
    larger = sweep_cost(svar(8, 4, 4000, holed), 20)
    work = "SVAR with a tenth missing, 400 and ten times the dates"
    yield Row(work, UNIT, larger.milliseconds, "base size", cost.milliseconds, False, section="growth")
    yield Row(work, "MB", [larger.megabytes], "base size", [cost.megabytes], False, section="growth")
    complete, cost = (sweep_cost(gvar(cut), 10) for cut in (pd.DataFrame, holed))
    work = "GVAR, 28 countries of 6 series, 151 dates, a tenth missing at random"
    yield beside(work, cost.milliseconds, complete.milliseconds, cost.compile_seconds)


def beside(work: str, ours: list[float], complete: list[float], compiling: float) -> Row:
    """The floor is a fifth of the complete sweep's speed."""
    return Row(work, UNIT, ours, "complete data", complete, False, 0.2, None, compiling, section="other")


def mixed_frequencies() -> Row:
    monthly = ms.read_table(SHARED / "data/us_monetary/gertler_karadi_monthly.csv")[["logip", "logcpi", "ff", "ebp"]]
    gdp = 25 * ms.read_table(SHARED / "data/classics/giannone_lenza_primiceri_2015.csv")["gdp"]
    table = monthly.assign(gdp=gdp.set_axis(gdp.index.asfreq("M"))).loc[:"2008-12"]
    table.loc["2008-12", ["logip", "gdp"]] = np.nan
    model = ms.SVAR(table, 4, aggregated={"gdp": "mean"}, prior=ms.ConjugateMinnesota(0.2, constant_variance=1e4))

    def sample(seed: int, draws: int = DRAWS) -> ms.Fit:
        return model.sample(draws, WARMUP * draws // DRAWS, chains=1, seed=seed, progress=False)

    def least(*parts: np.ndarray) -> float:
        return float(ess(np.hstack([part.reshape(DRAWS, -1) for part in parts])[None]).min())

    timing, ours = timed(sample, first=lambda: sample(0, 80)), []
    for fit, seconds in zip(timing.results, timing.seconds, strict=True):
        drawn = fit.completed("gdp").draws.to_numpy()[:, -24:, 0]
        ours.append(
            least(drawn, *(fit.posterior[name].to_numpy() for name in ("coefficients", "covariance"))) / seconds
        )
    work, note, theirs = "Mixed-frequency VAR, 4 monthly series and quarterly GDP, 4 lags, 354 months", "", []
    if peer := run_r("mfbvar", MFBVAR, {"y": table}):
        theirs = [least(peer["gdp"], peer["coefficients"], peer["covariance"]) / float(peer["seconds"])]
        nowcasts = [f"{own.mean():.2f} ± {own.std():.2f}" for own in (d[:, -3:].mean(1) for d in (drawn, peer["gdp"]))]
        sweeps = [1e3 * float(seconds) / (DRAWS + WARMUP) for seconds in (np.median(timing.seconds), peer["seconds"])]
        note = "The worst of the coefficients, the covariance and the last 24 months of GDP, warm-up included, under "
        note += f"conjugate priors with each package's own scales. A sweep takes {sweeps[0]:.2f} ms here and "
        note += f"{sweeps[1]:.2f} there. The nowcasts of 100 log GDP in 2008Q4 are {nowcasts[0]} and {nowcasts[1]}."
    return Row(work, "effective draws/s", ours, "mfbvar", theirs, True, 5, None, timing.compile_seconds, note)
