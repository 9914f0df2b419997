"""The SVAR with stochastic volatility and an unrestricted B0, beside bsvars."""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

import macrosvar as ms
from benchmarks.harness import SHARED, Row, ess, run_r, timed

LAGS, SWEEPS, THIN, WARMUP = 6, 6000, 3, 500
THEIR_SWEEPS, THEIR_WARMUP = 600, 200
DATES = [15, 55, 100, 150]  # at which the errors' sds are compared

PEER = f"""
set.seed(1)
model <- specify_bsvar_sv$new(as.matrix(data), p = {LAGS}, B = matrix(TRUE, ncol(data), ncol(data)))
run <- estimate(model, S = {THEIR_WARMUP}, show_progress = FALSE)
result <- list(seconds = c(), draws = list())
for (i in 1:3) {{
  result$seconds[i] <- seconds(run <- estimate(run, S = {THEIR_SWEEPS}, show_progress = FALSE))
  sds <- unclass(compute_conditional_sd(run))[, c({", ".join(str(date + 1) for date in DATES)}), ]
  result$draws[[i]] <- t(sapply(seq_len(dim(sds)[3]), function(s) {{
    c(sqrt(solve(run$posterior$B[, , s])^2 %*% sds[, , s]^2), t(run$posterior$A[, , s]))
  }}))
}}
"""


def watched(fit: ms.Fit) -> Float[np.ndarray, "draw element"]:
    """What no order or sign of the shocks affects: the errors' sds at some dates, and the coefficients."""
    parts = fit.volatility().draws.to_numpy()[:, DATES], fit["coefficients"].draws.to_numpy()
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.ConvergenceWarning)  # the timed chains are single
    data = ms.read_table(SHARED / "data" / "classics" / "svars_usa.csv")
    model = ms.SVAR(data, LAGS, errors="stochastic")
    ours = timed(lambda seed: model.sample(SWEEPS // THIN, WARMUP, 1, seed, THIN, progress=False))
    mine = np.stack([watched(fit) for fit in ours.results])
    rates = [ess(one[None]).min() / seconds for one, seconds in zip(mine, ours.seconds, strict=True)]
    work = "SVAR with stochastic volatility, 3 series and 6 lags"
    row = Row(work, "effective draws/s", rates, "bsvars", floor=10, aim=30, compile_seconds=ours.compile_seconds)
    if peer := run_r("bsvars", PEER, {"data": data}):
        row.theirs = [ess(one[None]).min() / taken for one, taken in zip(peer["draws"], peer["seconds"], strict=True)]
        sds = slice(len(DATES) * data.shape[1])
        gap = np.abs(np.log(np.median(mine[..., sds], axis=(0, 1)) / np.median(peer["draws"][..., sds], axis=(0, 1))))
        each = np.median(ours.seconds) / (SWEEPS + WARMUP), np.median(peer["seconds"]) / THEIR_SWEEPS
        row.note = (
            f"Worst of the coefficients and of the errors' sds at four dates. A sweep takes {1e3 * each[0]:.2f} ms "
            f"against {1e3 * each[1]:.1f}. The peer's chains are too short to converge, so the ratio is rough. "
            f"The median sds differ by a factor of up to {np.exp(gap.max()):.1f}."
        )
    yield row
