"""Why interest rates move together, in the manner of Camehl and von Schweinitz (2023).

The user's files are ``panel.csv`` (date, country and the columns in `SERIES`, in percent; a positive
``reer_growth`` is a depreciation) and ``weights.csv``. Optional are further columns from `CHANNELS`,
``rate_weights.csv`` (such as banking weights) and ``outside.csv`` (series to compare the global shocks with).
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Analysis, Finding, Options

SERIES = ["output_gap", "inflation", "rate", "reer_growth"]
CHANNELS = ["stock_prices", "term_spread", "trade", "exports", "imports"]
COUNTRIES = ["AU", "CA", "EA", "JP", "KR", "GB", "US"]
HORIZONS = [0, 4, 20]


class Inputs(NamedTuple):
    panel: ms.Panel
    weights: ms.Weights
    notes: list[str]
    outside: pd.DataFrame | None = None
    rate_weights: ms.Weights | None = None


def from_gvar() -> tuple[ms.Panel, ms.Weights]:
    """The paper's seven economies and four series, and two of its channels, from the GVAR database."""
    gvar = ms.datasets.load("gvar")
    members, sizes = list(gvar["euro_area"]), gvar["ppp_weights"]
    weights = cast(ms.Weights, gvar.weights).aggregate("EA", members).select(COUNTRIES).average()

    def table(series: str) -> pd.DataFrame:
        values = gvar.data.by_country(series)
        shares = sizes[values.columns.intersection(members)]
        return values.assign(EA=values[shares.index] @ (shares / shares.sum())).reindex(columns=COUNTRIES)

    prices, rate = table("Dp").cumsum(), 100 * np.expm1(4 * table("r"))
    dollar = table("ep").assign(US=-prices["US"])  # the dollar's price over home prices
    tables = {
        "output_gap": ms.transform.hp_gap(100 * table("y")),
        "inflation": 100 * prices.diff(4),
        "rate": rate,
        "reer_growth": 100 * (dollar - dollar @ weights.matrix().T).diff(4),
        "stock_prices": 100 * (table("eq") + prices).diff(4),
        "term_spread": 100 * np.expm1(4 * table("lr")) - rate,
    }
    return ms.Panel(pd.concat(tables, axis=1).swaplevel(axis=1).dropna()), weights


def load(options: Options) -> Inputs:
    if options.simulated:
        made = ms.simulate.global_var(7, SERIES, 159, global_shocks=2)
        return Inputs(made.data, made.weights, ["A simulated global VAR, which does not follow the paper's equations."])
    if options.data is None:
        note = (
            "The GVAR database stands in for the authors' data. Output gaps are Hodrick-Prescott gaps, rates are "
            "short rates with no shadow rates, the euro area is eight of its members, and effective exchange rates "
            "and weights are from trade among these economies. It has no banking weights, exports or imports."
        )
        return Inputs(*from_gvar(), [note], ms.datasets.load("oil_shocks").data)
    path, outside, banks = (
        options.file("panel.csv"),
        Path(options.data, "outside.csv"),
        Path(options.data, "rate_weights.csv"),
    )
    channels = pd.read_csv(path, nrows=0).columns.intersection(CHANNELS)
    return Inputs(
        ms.read_panel(path, series=[*SERIES, *channels]),
        ms.read_weights(options.file("weights.csv")),
        ["Your own files. Variations that need series or weights which they lack are left out."],
        ms.read_table(outside) if outside.is_file() else None,
        ms.read_weights(banks) if banks.is_file() else None,
    )


def variations(inputs: Inputs) -> Iterator[tuple[str, dict[str, Any]]]:
    """Appendix E, as far as the data allow: each is the arguments of `PanelSVAR` that differ from the baseline's."""
    panel, paper, new = inputs.panel, ms.StructuralEquations.open_economy, dist.StudentT(3.0, 0.0, 0.4)

    def extra(equation: str, terms: str, **priors: dist.Distribution) -> dict[str, Any]:
        return {"equations": paper().amend({equation: terms}, priors)}

    yield "loading variance 0.1", {"prior": ms.StructuralMinnesota(loading_variance=0.1)}
    yield "no global shocks", {"global_shocks": 0}
    yield "four global shocks", {"global_shocks": 4}
    yield "no trend", {"trend": False}
    yield "eight lags", {"lags": 8}
    if panel.dates[0].year < 1990 < panel.dates[-1].year - 10:
        yield "from 1990", {"panel": panel.select(start="1990")}
    if panel.dates[0].year + 10 < 2007 < panel.dates[-1].year:
        yield "to mid-2007", {"panel": panel.select(end="2007Q2")}
    if inputs.rate_weights is not None:
        yield "other weights for rates", {"weights": inputs.weights.with_series({"rate": inputs.rate_weights})}
    yield "foreign rate in the rule", extra("policy", "+ (1 - rho) * psi_rstar * foreign(rate)", psi_rstar=new)
    inflation, output = "+ (1 - rho) * psi_pistar * foreign(inflation)", "+ (1 - rho) * psi_ystar * foreign(output_gap)"
    yield "foreign inflation in the rule", extra("policy", inflation, psi_pistar=new)
    yield "foreign inflation and output in the rule", extra("policy", inflation + output, psi_pistar=new, psi_ystar=new)
    positive = dist.TruncatedDistribution(new, low=0.0)
    yield "foreign output in supply", extra("supply", "+ alpha_ystar * foreign(output_gap)", alpha_ystar=positive)
    yield "rate differential", extra("exchange", "+ theta_r * (rate - foreign(rate))", theta_r=new)
    for channel in CHANNELS:
        if channel in panel.series:
            yield f"channel: {channel}", {"equations": paper(channel=channel)}


def not_foreign(fit: Any) -> pd.DataFrame:
    """The mean percentage of each rate's forecast variance that is due to domestic and global shocks."""
    shares = fit.fevd_by_origin(responses={"series": "rate"}, horizons=HORIZONS, by="origin", draws=1000)
    return 100 * (1 - shares.sel(shock="foreign").summary()["mean"].unstack("horizon"))


def analyse(options: Options) -> Analysis:
    inputs = load(options)
    panel = inputs.panel.select(inputs.panel.countries[-3:]) if options.quick else inputs.panel
    quick: dict[str, Any] = {"draws": 100, "warmup": 100, "chains": 2} if options.quick else {}
    short: dict[str, Any] = quick or {"draws": 1000, "chains": 2}  # enough for the variations' mean shares
    baseline: dict[str, Any] = {"panel": panel, "weights": inputs.weights}
    model = ms.PanelSVAR(**baseline)
    fit, prior = (draw(progress=options.progress, **quick) for draw in (model.sample, model.sample_prior))
    shares, evidence, last = not_foreign(fit), fit.savage_dickey(), panel.countries[-1]

    rows, checks = {"baseline": shares[HORIZONS[-1]]}, {"baseline": fit.summary()["r_hat"].max()}
    for name, changes in list(variations(inputs))[: 1 if options.quick else None]:
        other = ms.PanelSVAR(**baseline | changes).sample(progress=options.progress, **short)
        rows[name], checks[name] = not_foreign(other)[HORIZONS[-1]], other.summary()["r_hat"].max()
    table = pd.DataFrame(rows).T
    moved = (table - table.loc["baseline"]).abs().max(axis=1).drop("no global shocks", errors="ignore")

    def responses(source: Any, shock: tuple[str, str]) -> ms.Estimate:
        return source.identify(draws=1000).irf(responses={"series": "rate"}, shocks=[shock], size="unit")

    def on_impact(source: Any) -> ms.Estimate:
        return responses(source, policy).sel(horizon=0)

    policy, strength = (last, "policy"), evidence.loc["all"]
    findings = [
        Finding(
            "Domestic and global shocks explain 70-100% of the forecast variance of interest rates.",
            bool(shares.min(axis=None) >= 70),
            "; ".join(f"{shares[h].min():.0f}-{shares[h].max():.0f}% at horizon {h}" for h in HORIZONS),
        ),
        Finding(
            "The data favour global shocks.",
            bool(strength["log_bayes_factor"] > 3),
            "Log Bayes factor {log_bayes_factor:.0f}; its effective draws are {effective_draws:.1f}.".format(
                **strength
            ),
        ),
        Finding(
            "The variance shares are robust to the variations that keep global shocks (within 10 points).",
            bool(moved.max() <= 10),
            f"The largest change is {moved.max():.0f} points, in {moved.idxmax()!r}; {len(moved) - 1} tried.",
        ),
    ]
    correlations = [] if inputs.outside is None else [fit.correlation(inputs.outside).summary()]
    sections = {
        "Variance of interest rates": [
            "Percent due to domestic and global shocks, by horizon.",
            shares,
            fit.fevd_by_origin(responses={"series": "rate"}, draws=1000).plot(kind="stacked"),
        ],
        "Responses of interest rates to unit shocks": [
            *(responses(fit, shock).plot() for shock in (policy, ("global", "supply"), ("global", "demand"))),
            "The prior is shown on impact only, since many of its draws explode.",
            on_impact(fit).plot(compare={"prior": on_impact(prior)}, label="posterior"),
        ],
        "Global shocks": [fit["global_shocks"].plot(), fit["loadings"].plot(), evidence, *correlations],
        "Coefficients": [fit.plot_priors(countries=last if options.quick else None)],
        "Variations": [
            f"Percent due to domestic and global shocks at horizon {HORIZONS[-1]}. Trust a row only if its R-hat is "
            "near 1. The appendix gives no priors for the extra terms; they are Student t(0, 0.4, 3) here.",
            table.droplevel("series", axis=1).assign(largest_r_hat=pd.Series(checks)),
        ],
    }
    return Analysis("What explains the co-movement of interest rates?", inputs.notes, findings, sections)
