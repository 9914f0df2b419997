"""The SVAR: both reference cases beside bsvarSIGNs, and the open-economy example."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

import macrosvar as ms
from benchmarks.harness import SHARED, Row, ess, limit_seconds, run_r, timed

REFERENCE = SHARED / "reference" / "bsvarSIGNs"
US = ["us_gdp", "us_inflation", "us_baa_spread", "us_shadow_rate"]
# Lags, the number of restricted horizons, and the sign of each restricted response.
CASES = {
    "optimism": (4, 1, {"productivity": 0, "stock_prices": 1}),
    "monetary": (12, 6, {"fedfunds": 1, "gdpdef": -1, "cprindex": -1, "bognonbr": -1}),
}
OUR_DRAWS, THEIR_DRAWS = 20_000, 2000

PEER = """
signs <- array(NA, c(ncol(data), ncol(data), {horizons}))
signs[restricted$row, 1, ] <- restricted$sign
result <- list(seconds = c(), ess = c(), impact = list(), reduced_form = list())
for (i in 1:3) {{
  set.seed(i)
  model <- specify_bsvarSIGN$new(as.matrix(data), p = {lags}, sign_irf = signs)
  model$no_dummy_observations()
  result$seconds[i] <- seconds(draws <- estimate(model, S = {draws}, show_progress = FALSE)$posterior)
  result$ess[i] <- draws$ess
  result$impact[[i]] <- t(draws$Theta0[, 1, ])
  result$reduced_form[[i]] <- draws$A[1, 1, ]
}}
"""


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.ConvergenceWarning)  # the timed single chains are short
    for case in CASES:
        yield beside_bsvarsigns(case)
    yield from open_economy()


def reference_impacts(case: str, draws: int, seed: int) -> Float[np.ndarray, "draw variable"]:
    """Read, sample and identify one reference case."""
    lags, horizons, signs = CASES[case]
    prior = ms.ConjugateMinnesota(scales=pd.read_csv(REFERENCE / f"{case}_prior_psi.csv", index_col=0)["psi"])
    model = ms.SVAR(pd.read_csv(REFERENCE / f"{case}_data.csv"), lags, prior=prior)
    shock = ms.Shock(case, *(ms.Response(name, sign, range(horizons)) for name, sign in signs.items()))
    fit = model.sample(draws, chains=1, seed=seed, progress=False)
    return fit.identify(ms.SignRestrictions(shock, standardize=False), seed=seed).irf(0).draws.to_numpy()[:, 0, :, 0]


def beside_bsvarsigns(case: str) -> Row:
    """Draws that share a reduced form are put side by side, so that the ESS counts their dependence."""
    lags, horizons, signs = CASES[case]
    data = ms.read_table(REFERENCE / f"{case}_data.csv")
    free = [signs.get(name) != 0 for name in data.columns]
    ours = timed(lambda seed: reference_impacts(case, OUR_DRAWS, seed)[:, free])
    rates = [ess(impact[None]).min() / seconds for impact, seconds in zip(ours.results, ours.seconds, strict=True)]
    row = Row(f"SVAR, {case} case: sample and identify", "effective draws/s", rates, "bsvarSIGNs", floor=30, aim=100)
    row.compile_seconds = ours.compile_seconds
    restricted = pd.DataFrame({"row": data.columns.get_indexer(list(signs)) + 1, "sign": list(signs.values())})
    script = PEER.format(lags=lags, horizons=horizons, draws=THEIR_DRAWS)
    if peer := run_r("bsvarSIGNs", script, {"data": data, "restricted": restricted}):
        grouped = [np.argsort(pd.factorize(values)[0], kind="stable") for values in peer["reduced_form"]]
        impacts = np.stack([impact[order][:, free] for impact, order in zip(peer["impact"], grouped, strict=True)])
        row.theirs = [ess(one[None]).min() / seconds for one, seconds in zip(impacts, peer["seconds"], strict=True)]
        mine = np.concatenate(ours.results)
        gap = np.abs(mine.mean(axis=0) - impacts.mean(axis=(0, 1))) / mine.std(axis=0)
        row.note = f"Worst impact response. Mean impacts differ by at most {gap.max():.2f} posterior sd."
        if not all(free):
            row.theirs = list(peer["ess"] / peer["seconds"])
            row.note += (
                " The package's weights for the zero are not the published ones, and are too uneven for the shared "
                "estimator, so its effective draws are by its own count."
            )
    return row


def open_economy_model(country: str) -> ms.SVAR:
    return ms.SVAR(ms.read_table(SHARED / "data" / "soe" / f"{country}.csv"), 2, foreign_block=US)


def open_economy() -> Iterator[Row]:
    rules = {
        "foreign": (US[3], {US[0]: "+", US[1]: "+", US[2]: "-"}),
        "domestic": ("rate", dict.fromkeys(["gdp", "inflation", "rer"], "+")),
    }
    scheme = ms.SignRestrictions(
        *(ms.Shock(block, ms.Equation(*rule), ms.Response(rule[0], "+"), block=block) for block, rule in rules.items())
    )

    def country(number: int) -> None:
        fit = open_economy_model(["CA", "AU", "NZ", "NO"][number]).sample(progress=False)
        fit.identify(scheme, draws=5000).irf(20)

    whole = timed(country)
    work = "Open economy, each further country: 6,000 sweeps, 5,000 identified draws, responses"
    yield Row(work, "s", whole.seconds, compile_seconds=whole.compile_seconds, section="other")

    model, sweeps = open_economy_model("CA"), 10_000
    sweep = timed(lambda seed: model.sample(500, 0, 1, seed, thin=sweeps // 500, progress=False))
    free, (dates, regressors) = int(model.data.mask.sum()), model.data.x.shape
    limit = limit_seconds(free**3 / 3 + 3 * free**2 + 2 * dates * 8 * (regressors + 8), free + 8 * 9 // 2)
    micro = [1e6 * seconds / sweeps for seconds in sweep.seconds]
    yield Row("SVAR Gibbs sweep, 8 series", "µs", micro, "limit", [1e6 * limit], False, section="limit")
