"""Drifting regressions with stochastic volatility against shrinkTVP, and how a sweep grows. The data are simulated."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import macrosvar as ms
from benchmarks.harness import Row, clock, ess, limit_seconds, run_r
from benchmarks.sweeps import growth, sweep_cost

EQUATIONS, DATES, REGRESSORS = 150, 160, 12
COMPARED, WARMUP, DRAWS = 12, 200, 1000
PRIOR = ms.LearnedDrift(
    drift_scale=1.0,
    shape=0.1,
    shrinkage_shape=0.001,
    shrinkage_rate=0.001,
    volatility_floor=0.0,
    standardize=False,
    persistence=0.0,
    constant_drift=None,
    error_correction=False,
    drift_confidence=None,
    mu_sd=10**0.5,
)


def peer_call(sweeps: int, warmup: int) -> str:
    """R code that fits equation ``i``."""
    return f"""shrinkTVP(y ~ ., cbind(y = y[-1, i], lag = y[-nrow(y), i], x[-1, ]), niter = {sweeps}, nburn = {warmup},
    sv = TRUE, learn_a_xi = FALSE, learn_a_tau = FALSE, a_xi = 0.1, a_tau = 0.1, display_progress = FALSE,
    sv_param = list(bmu = 0, Bmu = 10, a0_sv = 25, b0_sv = 1.5, Bsigma_sv = 1))"""


PEER = f"""
fits <- lapply(1:{COMPARED}, function(i) {{
  set.seed(i)
  taken <- seconds(fit <- {peer_call(WARMUP + DRAWS, WARMUP)})
  order <- c(2, 1, 3:{REGRESSORS})  # ours: the lag, the constant, the outside series
  list(taken, unname(abs(as.matrix(fit$theta_sr))[, order]),
       unname(sapply(fit$beta, function(path) path[, {DATES // 2 + 1}])[, order]))
}})
result <- list(seconds = sapply(fits, `[[`, 1), drift = lapply(fits, `[[`, 2), path = lapply(fits, `[[`, 3))
"""


def simulate(equations: int, dates: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each y has a constant, its lag and ten outside series: two that drift, three constant and five idle."""
    rng, outside = np.random.default_rng(0), REGRESSORS - 2
    x = rng.standard_normal((dates + 1, outside))
    steps = rng.standard_normal((dates + 1, equations, outside)) * (np.arange(outside) < 2) * 0.6 / np.sqrt(dates)
    signal = ((steps.cumsum(axis=0) + 0.5 * (np.arange(outside) < 5)) * x[:, None]).sum(axis=2)
    h, y = np.zeros((2, dates + 1, equations))
    for t in range(1, dates + 1):
        h[t] = 0.9 * h[t - 1] + 0.3 * rng.standard_normal(equations)
        y[t] = 0.5 * y[t - 1] + signal[t] + 0.5 * np.exp(h[t] / 2) * rng.standard_normal(equations)
    return pd.DataFrame(y).add_prefix("C"), pd.DataFrame(x).add_prefix("x")


def model_of(y: pd.DataFrame, x: pd.DataFrame) -> ms.TVPGVAR:
    panel = ms.Panel({name: y[[name]].set_axis(["y"], axis=1) for name in y}, simulated=True)
    weights = pd.DataFrame((1 - np.eye(y.shape[1])) / (y.shape[1] - 1), y.columns, y.columns)
    return ms.TVPGVAR(panel, weights, foreign=[], exogenous=x, prior=PRIOR)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.MacroSVARWarning)
    y, x = simulate(EQUATIONS, DATES)
    model = model_of(y, x)
    cost = sweep_cost(model, 100)
    base = cost.milliseconds
    model.sample(8, 0, 1, progress=False)
    began = clock()
    fit = model.sample(DRAWS, WARMUP, 1, progress=False)
    whole = 1e3 * (clock() - began) / (WARMUP + DRAWS) / EQUATIONS
    ours = {
        "drift": fit["drift_sd"].draws[:, :COMPARED],
        "path": fit["coefficients"].draws[:, DATES // 2 - 1, :COMPARED],
    }
    peer = run_r("shrinkTVP", PEER, {"y": y.iloc[:, :COMPARED], "x": x})
    work = f"{EQUATIONS} equations, {DATES} dates, {REGRESSORS} regressors"
    yield Row(
        f"{work}: one equation's sweep",
        "ms",
        [taken / EQUATIONS for taken in base],
        "shrinkTVP",
        [] if peer is None else list(1e3 * peer["seconds"] / (WARMUP + DRAWS)),
        higher_is_better=False,
        floor=8,
        aim=20,
        compile_seconds=cost.compile_seconds,
        note=f"Normal-gamma shrinkage of shape 0.1 and stochastic volatility on both sides; shrinkTVP runs {COMPARED} "
        f"of the equations. Keeping every draw's paths and checking convergence and stability, ours is {whole:.3f} ms.",
    )
    for name, what in (("drift", "innovation sds"), ("path", "mid-sample coefficients")):
        mine = ours[name].to_numpy().swapaxes(0, 1).astype(float)
        sizes = [
            np.array([ess(one[None]) for one in side]) for side in ([mine] if peer is None else [mine, peer[name]])
        ]
        note = f"Each repeat is one equation's median over its {what}."
        if peer is not None:
            error = np.sqrt(mine.var(axis=1) / sizes[0] + peer[name].var(axis=1) / sizes[1])
            scores = np.abs(mine.mean(axis=1) - peer[name].mean(axis=1)) / error
            note += f" Means are typically {np.median(scores):.1f} MC errors apart, at most {scores.max():.1f}."
        medians = [list(np.median(side, axis=1)) for side in sizes] + [[]]
        yield Row(
            f"Mixing of the {what}", f"ESS in {DRAWS:,} sweeps", medians[0], "shrinkTVP", medians[1], floor=1, note=note
        )
    del fit, ours

    cells = EQUATIONS * DATES
    bound = 1e3 * limit_seconds(cells * (12 * REGRESSORS**2 + 20 * REGRESSORS), cells * (REGRESSORS + 4))
    yield Row(f"{work}: a sweep", "ms", base, "arithmetic", [bound], False, section="limit")
    yield from growth("TVPGVAR", lambda *size: model_of(*simulate(*size)), EQUATIONS, DATES, cost, 6)
