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
from scipy.signal import lfilter

import macrosvar as ms
from macrosvar.models.panel_svar.fit import StructuralFit
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence

SERIES = ["output_gap", "inflation", "rate", "reer_growth"]
CHANNELS = ["stock_prices", "term_spread", "trade", "exports", "imports"]
COUNTRIES = ["AU", "CA", "EA", "JP", "KR", "GB", "US"]
HORIZONS = [0, 4, 20]
MAIN_TEXT = "loading variance 0.1"  # the prior of the paper's main text; the baseline has the appendix's 10
STRONG = 3  # a log Bayes factor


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


def simulate(loading: float = 1.0, countries: int = 7) -> Inputs:
    """The paper's equations with weak ties abroad, and global supply and demand shocks of the size ``loading``."""
    rng, names = np.random.default_rng(0), [f"SIM{number + 1}" for number in range(countries)]
    home = np.array([[1, -2, 0, 0.5], [1, -0.75, 1, -0.2], [-0.25, -0.75, 1, 0], [-1, 0, 0, 1]])
    abroad = np.array([[0, 0, 0, 0], [-0.3, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0.3]])
    weights = (1 - np.eye(countries)) / (countries - 1)
    common = np.tile(rng.normal(size=(159, 4)) * [loading, loading, 0, 0], countries)
    shocks = common + rng.normal(size=common.shape)
    errors = np.linalg.solve(np.kron(np.eye(countries), home) + np.kron(weights, abroad), shocks.T).T
    dates, columns = pd.period_range("1980Q1", periods=159, freq="Q"), pd.MultiIndex.from_product([names, SERIES])
    frame = pd.DataFrame(lfilter([1], [1, -0.6], errors, axis=0), dates, columns)
    note = "Simulated from the paper's equations, with global supply and demand shocks and weak ties abroad."
    return Inputs(ms.Panel(frame, simulated=True), ms.Weights(pd.DataFrame(weights, names, names)), [note])


def load(options: Options) -> Inputs:
    if options.simulated:
        return simulate(countries=3 if options.quick else 7)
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
    panel, paper, new = (
        inputs.panel.select(series=SERIES),
        ms.StructuralEquations.open_economy,
        dist.StudentT(3.0, 0.0, 0.4),
    )

    def extra(equation: str, terms: str, **priors: dist.Distribution) -> dict[str, Any]:
        return {"equations": paper().amend({equation: terms}, priors)}

    yield MAIN_TEXT, {"prior": ms.StructuralMinnesota(loading_variance=0.1)}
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
        if channel in inputs.panel.series:
            wider = inputs.panel.select(series=[*SERIES, channel])
            yield f"channel: {channel}", {"panel": wider, "equations": paper(channel=channel)}


def foreign_shares(fit: StructuralFit) -> ms.Estimate:
    """The share of each rate's forecast variance that is due to other countries' shocks."""
    draws = min(fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"], 10_000)
    shares: ms.Estimate = fit.fevd_by_origin(responses={"series": "rate"}, horizons=HORIZONS, by="origin", draws=draws)
    return shares.sel(shock="foreign")


def not_foreign(shares: ms.Estimate) -> pd.DataFrame:
    """The mean percentage that is due to domestic and global shocks, by horizon."""
    return 100 * (1 - shares.summary()["mean"].unstack("horizon"))


def findings(foreign: dict[str, ms.Estimate], checks: pd.DataFrame, evidence: pd.DataFrame) -> list[Finding]:
    """``foreign`` and ``checks`` are by variation, and ``evidence`` is by prior and global shock."""
    shares = {name: not_foreign(estimate) for name, estimate in foreign.items()}
    baseline, other, strength = shares["baseline"], shares[MAIN_TEXT], evidence.xs("all", level="shock")
    moved = pd.Series({name: (one - baseline)[HORIZONS[-1]].abs().max() for name, one in shares.items()})
    moved = moved.drop(["baseline", "no global shocks"], errors="ignore")
    factor, error = strength.loc["baseline"]
    settled = converged(checks.loc[["baseline"]])
    return [
        Finding(
            "Domestic and global shocks explain 70-100% of the forecast variance of interest rates.",
            bool(baseline.min(axis=None) >= 70),
            "; ".join(f"{baseline[h].min():.0f}-{baseline[h].max():.0f}% at horizon {h}" for h in HORIZONS)
            + f". With {MAIN_TEXT}, {other.min(axis=None):.0f}-{other.max(axis=None):.0f}% over all horizons.",
            settled,
        ),
        Finding(
            "The data favour global shocks.",
            bool(factor > STRONG),
            f"Log Bayes factor {factor:.1f}, with an error of {error:.1f}. With {{}}, {{:.1f}} and {{:.1f}}.".format(
                MAIN_TEXT, *strength.loc[MAIN_TEXT]
            ),
            settled and bool(abs(factor - STRONG) > 3 * error),
        ),
        Finding(
            "The variance shares are robust to the variations that keep global shocks (within 10 points).",
            bool(moved.max() <= 10),
            f"The largest change is {moved.max():.0f} points, in {moved.idxmax()!r}; {len(moved)} tried.",
            settled and converged(checks.loc[moved.index]),
        ),
    ]


def analyse(options: Options) -> Analysis:
    inputs = load(options)
    panel = inputs.panel.select(inputs.panel.countries[-3:] if options.quick else None, SERIES)
    quick: dict[str, Any] = {"draws": 100, "warmup": 100, "chains": 2} if options.quick else {}
    whole: dict[str, Any] = {"draws": 1000, "until": "converged", "max_minutes": 10}
    run: dict[str, Any] = (quick or whole) | {"progress": options.progress}
    walk: dict[str, Any] = {"steps": 100, "warmup": 100, "chains": 2} if options.quick else {}
    changes: dict[str, dict[str, Any]] = {"baseline": {}}
    changes |= dict(list(variations(inputs))[: 1 if options.quick else None])
    given: dict[str, Any] = {"panel": panel, "weights": inputs.weights}
    models = {name: ms.PanelSVAR(**given | own) for name, own in changes.items()}
    fit, prior = models["baseline"].sample(**run), models["baseline"].sample_prior(progress=options.progress, **quick)
    foreign = {name: foreign_shares(model.sample(**run) if changes[name] else fit) for name, model in models.items()}
    evidence = pd.concat(
        {name: models[name].bayes_factors(progress=options.progress, **walk) for name in ("baseline", MAIN_TEXT)},
        names=["prior"],
    )
    checks, last = convergence(foreign), panel.countries[-1]
    table = pd.DataFrame({name: not_foreign(shares)[HORIZONS[-1]] for name, shares in foreign.items()}).T

    def responses(source: Any, shock: tuple[str, str]) -> ms.Estimate:
        return source.identify(draws=1000).irf(responses={"series": "rate"}, shocks=[shock], size="unit")

    def on_impact(source: Any) -> ms.Estimate:
        return responses(source, policy).sel(horizon=0)

    policy = last, "policy"
    correlations = [] if inputs.outside is None else [fit.correlation(inputs.outside).summary()]
    sections = {
        "Variance of interest rates": [
            "Percent due to domestic and global shocks, by horizon.",
            not_foreign(foreign["baseline"]),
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
            f"Percent due to domestic and global shocks at horizon {HORIZONS[-1]}. Trust a row only if it has "
            "converged. The appendix gives no priors for the extra terms; they are Student t(0, 0.4, 3) here.",
            table.droplevel("series", axis=1).assign(converged=[converged(checks.loc[[name]]) for name in table.index]),
        ],
        "Convergence": ["The variance shares behind the findings, by variation.", checks],
    }
    title = "What explains the co-movement of interest rates?"
    return Analysis(title, inputs.notes, findings(foreign, checks, evidence), sections)
