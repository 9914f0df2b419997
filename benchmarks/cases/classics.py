"""Two classics beside their R packages: the hierarchical Minnesota prior, and Primiceri's time-varying VAR."""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

import macrosvar as ms
from benchmarks.harness import SHARED, Row, ess, run_r, timed

UNIT = "effective draws a second"
WEIGHTS = "tightness", "sum_of_coefficients", "co_persistence"
BVAR = """
set.seed(1)
minnesota <- bv_minnesota(bv_lambda(0.2, 0.4), bv_alpha(2), bv_psi(mode = scales[[1]]), var = 1e7)
priors <- bv_priors(c("lambda", "soc", "sur"), minnesota, soc = bv_soc(1, 1), sur = bv_sur(1, 1))
steps <- bv_metropolis(c(1e-3, 2e-4, 3e-3))  # steps of about 1.4 posterior sds
taken <- seconds(fit <- bvar(y, 5, n_draw = 10000, n_burn = 500, priors = priors, mh = steps, verbose = FALSE))
result <- list(seconds = taken, draws = unname(fit$hyper[, c("lambda", "soc", "sur")]))
"""
BVARSV = """
set.seed(1)
taken <- seconds(fit <- bvar.sv.tvp(as.matrix(y), p = 2, nrep = 8000, nburn = 1000, thinfac = 10, itprint = 1e6))
variances <- sapply(1:3, function(i) parameter.draws(fit, "vcv", i, i), simplify = "array")
result <- list(seconds = taken, draws = sqrt(variances))
"""


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    yield hierarchical()
    yield primiceri()


def hierarchical() -> Row:
    data = ms.read_table(SHARED / "data/classics/giannone_lenza_primiceri_2015.csv")
    scales = data.diff().var()
    model = ms.SVAR(data, 5, prior=ms.HierarchicalMinnesota(scales=scales.to_dict()))
    timing = timed(lambda seed: model.sample(seed=seed, progress=False), first=lambda: _brief(model))
    draws = [np.log(np.stack([fit.posterior[name] for name in WEIGHTS], axis=-1)) for fit in timing.results]
    ours = [ess(own).min() / seconds for own, seconds in zip(draws, timing.seconds, strict=True)]
    work, note, theirs = "Hierarchical Minnesota prior, 7 series, 5 lags", "", []
    if peer := run_r("BVAR", BVAR, {"y": data, "scales": scales.to_frame("scale")}):
        other = np.log(peer["draws"][None])
        theirs = [ess(other).min() / float(peer["seconds"])]
        note = "The worst of the tightness and the two dummy weights, warm-up included, with the same fixed scales. "
        note += f"Their medians are {_medians(draws[0])} here and {_medians(other)} there."
    return Row(work, UNIT, ours, "BVAR", theirs, True, 10, 30, timing.compile_seconds, note)


def primiceri() -> Row:
    data = ms.read_table(SHARED / "data/classics/primiceri_2005.csv")
    model = ms.TVPGVAR(data, lags=2, prior=ms.TrainingSample(40))
    timing = timed(lambda seed: model.sample(seed=seed, progress=False), repeats=1, first=lambda: _brief(model))
    sds = timing.results[0].volatility(reduced_form=True)
    ours = [sds.convergence()["ess_bulk"].quantile(0.25) / timing.seconds[0]]
    work, note, theirs = "Primiceri's time-varying VAR, 3 series, 2 lags", "", []
    if peer := run_r("bvarsv", BVARSV, {"y": data}):
        sizes = ess(peer["draws"].reshape(1, len(peer["draws"]), -1))
        theirs = [np.quantile(sizes, 0.25) / float(peer["seconds"])]
        gaps = np.abs(np.log(np.median(sds.draws, axis=0) / np.median(peer["draws"], axis=0)))
        note = "The lower quartile of the reduced-form sds at all dates, warm-up included, since bvarsv's worst has "
        note += f"only {sizes.min():.0f} effective draws, too few to measure. The laws of the volatilities differ, and "
        note += f"their medians by {np.median(gaps):.0%} at the typical date."
    return Row(work, UNIT, ours, "bvarsv", theirs, True, 10, 30, timing.compile_seconds, note)


def _brief(model: ms.Model) -> ms.Fit:
    return model.sample(20, 20, progress=False)


def _medians(logs: Float[np.ndarray, "chain draw weight"]) -> str:
    return ", ".join(f"{value:.2f}" for value in np.exp(np.median(logs, axis=(0, 1))))
