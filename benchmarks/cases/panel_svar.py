"""`BHSVAR` against BHSBVAR, and `PanelSVAR`'s default against its Metropolis sampler. It takes about five minutes."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import macrosvar as ms
from benchmarks.harness import SHARED, Row, Timing, ess, limit_seconds, run_r, timed
from benchmarks.sweeps import megabytes
from macrosvar.models.panel_svar import posterior
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.freezing import freeze

FOLDER = SHARED / "data" / "panel_svar"
SERIES = ["output_gap", "inflation", "rate", "reer_growth"]
RATE = "effective draws a second"
CUBIC = "Inverting A takes the cube of the countries in time, and their square in memory."

# The slices of pA are family, sign, location, scale, degrees of freedom, skew, long-run sign and proposal scale.
BHSBVAR = """
pA <- array(NA, c(2, 2, 8))
pA[1, 1, ] <- c(0, 1, 0.6, 0.6, 3, NA, NA, 2)
pA[1, 2, ] <- c(0, -1, -0.6, 0.6, 3, NA, 1, 2)
pA[2, , 3] <- 1
long_run <- array(0, c(17, 17, 2))
long_run[, , 2] <- tcrossprod(c(rep(c(1, 0), 8), 0)) / 0.1
runs <- lapply(1:3, function(seed) {
  set.seed(seed)
  taken <- seconds(fit <- BH_SBVAR(as.matrix(y), 8, pA, pP = diag(1, 17, 2), pP_sig = diag(prior$precision),
                                   pR_sig = long_run, kappa1 = matrix(2, 1, 2), itr = 62000, burn = 2000))
  list(taken, -t(fit$A_chain[1, , ]))
})
result <- list(seconds = sapply(runs, `[[`, 1), draws = lapply(runs, `[[`, 2))
"""


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.ConvergenceWarning)
    yield _labour_market()
    yield from _seven_economies()
    yield from _growth()


def _coefficients(fit: ms.Fit) -> np.ndarray:
    arrays = [fit.posterior[name].to_numpy() for name in fit.constant_data["parameter"].to_numpy()]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def _sampled(model: ms.Model, repeats: int, **settings: Any) -> Timing:
    return timed(
        lambda seed: model.sample(seed=seed, progress=False, **settings),
        repeats,
        first=lambda: model.sample(8, 1, 1, method=settings.get("method"), progress=False),
    )


def _rates(draws: Sequence[np.ndarray], seconds: Sequence[float]) -> list[float]:
    return [float(ess(one).min() / taken) for one, taken in zip(draws, seconds, strict=True)]


def _labour_market() -> Row:
    data = ms.read_table(FOLDER / "us_labour_market.csv")
    data -= data.mean()
    equations = ms.StructuralEquations(
        {"demand": "employment = beta * wage", "supply": "employment = alpha * wage"},
        {
            "beta": dist.TruncatedDistribution(dist.StudentT(3, -0.6, 0.6), high=0),
            "alpha": dist.TruncatedDistribution(dist.StudentT(3, 0.6, 0.6), low=0),
        },
        {"supply": {"lags(wage) = -alpha": 0.1}},
    )
    model = ms.BHSVAR(data, equations, 8, prior=ms.StructuralMinnesota(tightness=0.2, persistence=1))
    ours = _sampled(model, 3, draws=10_000)
    draws = [_coefficients(fit) for fit in ours.results]
    note = (
        "Worst coefficient, warm-up included. Median elasticities {:.3f} and {:.3f}; quadrature gives -1.091 and 0.150."
    )
    note = note.format(*np.median(draws, axis=(0, 1, 2)))
    peer = run_r("BHSBVAR", BHSBVAR, {"y": data, "prior": pd.DataFrame({"precision": model.data.prior.sd[0] ** -2})})
    if peer is not None:
        note += " BHSBVAR gives {:.3f} and {:.3f}.".format(*np.median(peer["draws"], axis=(0, 1)))
    return Row(
        "BHSVAR: US labour supply and demand, 8 lags",
        RATE,
        _rates(draws, ours.seconds),
        "BHSBVAR",
        [] if peer is None else _rates(peer["draws"][:, None], peer["seconds"]),
        floor=20,
        compile_seconds=ours.compile_seconds,
        note=note,
    )


def _seven_economies() -> Iterator[Row]:
    model = ms.PanelSVAR(ms.read_panel(FOLDER / "panel.csv", series=SERIES), ms.read_weights(FOLDER / "weights.csv"))
    ours = _sampled(model, 1)
    theirs = _sampled(model, 1, draws=1500, warmup=10_000, chains=2, thin=20, method="metropolis")
    first, second = ([_coefficients(fit) for fit in timing.results] for timing in (ours, theirs))
    errors = np.hypot(*(one[0].std(axis=(0, 1)) / np.sqrt(ess(one[0])) for one in (first, second)))
    gap = np.abs(first[0].mean(axis=(0, 1)) - second[0].mean(axis=(0, 1))) / errors
    r_hat = max(fit.summary(model.data.layout.parameters)["r_hat"].max() for fit in ours.results)
    divergent = sum(int(fit.sample_stats["nuts_diverging"].sum()) for fit in ours.results)
    yield Row(
        "PanelSVAR: 7 economies, 84 coefficients, 2 global shocks",
        RATE,
        _rates(first, ours.seconds),
        'method="metropolis"',
        _rates(second, theirs.seconds),
        floor=4,
        aim=10,
        compile_seconds=ours.compile_seconds,
        note=f"Worst coefficient, warm-up included. One default run: largest R-hat {r_hat:.3f}, least ESS "
        f"{min(ess(one).min() for one in first):.0f}, {divergent} divergences. One Metropolis run of 80,000 sweeps: "
        f"least ESS {ess(second[0]).min():.0f}. The means differ by at most {gap.max():.1f} Monte Carlo errors.",
    )

    # A gradient sums the errors of two equations and goes back, and inverts A and differentiates 14 columns of that.
    fit = ours.results[0]
    steps, sweeps = float(fit.sample_stats["nuts_steps"].mean()), fit.attrs["draws"] * fit.attrs["thin"]
    sweeps = 4 * (sweeps + fit.attrs["warmup"])
    operations = 2 * 4 * 70 * 151 + 8 / 3 * 28**3 + 4 * 14 * 28**2
    yield Row(
        f"PanelSVAR: a sweep of {steps:.0f} gradients",
        "ms",
        [1e3 * taken / sweeps for taken in ours.seconds],
        "arithmetic",
        [1e3 * limit_seconds(steps * operations, 112 + 28 * 36)],
        higher_is_better=False,
        note="A gradient is many small operations, so their overhead outweighs the arithmetic.",
        section="limit",
    )


def _gradient_cost(countries: int, dates: int) -> tuple[list[float], list[float]]:
    """The milliseconds and megabytes of the density's gradient, of which a sweep takes some tens, on simulated data."""
    rng, names = np.random.default_rng(0), [f"c{i}" for i in range(countries)]
    index = pd.period_range("1700Q1", periods=dates + 4, freq="Q")
    frame = pd.DataFrame(
        rng.standard_normal((dates + 4, 4 * countries)), index, pd.MultiIndex.from_product([names, SERIES])
    )
    weights = ms.Weights(pd.DataFrame((1 - np.eye(countries)) / (countries - 1), names, names))
    model = ms.PanelSVAR(ms.Panel(frame, simulated=True), weights)

    def climb(data: Any, position: Any) -> Any:
        def step(_: int, position: Any) -> Any:
            slope = jax.grad(posterior.log_collapsed, argnums=1)(data, position)
            return jax.tree.map(lambda value, change: value + 1e-9 * change, position, slope)

        return jax.lax.fori_loop(0, 50, step, position)

    with ms.float64():
        start = {"free": np.zeros((12, countries)), "global_shocks": rng.standard_normal((dates, 2))}
        arguments = freeze((on_device(model.data), start))
        program = compiled(climb).jitted.lower(arguments).compile()
        return [1e3 * taken / 50 for taken in timed(lambda seed: program(arguments)).seconds], [megabytes(program)]


def _growth() -> Iterator[Row]:
    base = _gradient_cost(7, 151)
    for what, size, note in (
        ("151 and ten times the dates", (7, 1510), ""),
        ("7 and ten times the countries", (70, 151), CUBIC),
    ):
        (times, memory), work = _gradient_cost(*size), f"PanelSVAR, {what}"
        yield Row(work, "ms a gradient", times, "base size", base[0], False, note=note, section="growth")
        yield Row(work, "MB", memory, "base size", base[1], False, section="growth")
