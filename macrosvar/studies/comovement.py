"""Why interest rates move together, in the manner of Camehl and von Schweinitz (2023).

The user's files are ``panel.csv`` (date, country and the columns in `SERIES`, in percent; a positive
``reer_growth`` is a depreciation) and ``weights.csv``. Optional are further columns from `CHANNELS`,
the files in `BANKING` (weights for interest rates), ``outside.csv`` (series to compare the global shocks with) and
``policy_shocks.csv`` (measures of US policy shocks, for the global policy shock).
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from matplotlib import rc_context
from scipy.signal import lfilter

import macrosvar as ms
from macrosvar.models.panel_svar.fit import StructuralFit
from macrosvar.studies.comovement_figures import (
    APPENDIX_E,
    AS_PRINTED,
    BANKING,
    CHANNELS,
    CHECKED,
    Figures,
    Items,
    left_out,
)
from macrosvar.studies.study import Analysis, Finding, Options, converged

SERIES = ["output_gap", "inflation", "rate", "reer_growth"]
COUNTRIES = ["AU", "CA", "EA", "JP", "KR", "GB", "US"]
HORIZONS = [0, 4, 20]
MAIN_TEXT = "loading variance 0.1"  # the prior of the paper's main text; the baseline has the appendix's 10
STRONG = 3  # a log Bayes factor


class Inputs(NamedTuple):
    panel: ms.Panel
    weights: ms.Weights
    notes: list[str]
    outside: pd.DataFrame | None = None
    rate_weights: Mapping[str, ms.Weights] = MappingProxyType({})
    policy_shocks: pd.DataFrame | None = None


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
            "The GVAR database stands in for the data of Table A.1. Output gaps are Hodrick-Prescott gaps, "
            "rates are short rates with no shadow rates, the euro area is eight of its members, and effective exchange "
            "rates and weights are from trade among these economies. It has no banking weights, exports or imports. "
            "Jarociński and Karadi's Fed surprises and shocks stand in for the four measures of US policy shocks."
        )
        outside = (
            "Of the outside series, surprise and news_shock are Känzig's oil supply surprise and news shock, which "
            "raise the oil price. The other four are Baumeister and Hamilton's shocks to the oil market."
        )
        fed = ms.datasets.load("fed_surprises").data[["pc1_hf", "MP_median"]] if options.full else None
        policy = None if fed is None else fed.set_axis(["Fed surprise", "Fed policy shock"], axis=1)
        return Inputs(*from_gvar(), [note, outside], ms.datasets.load("oil_shocks").data, policy_shocks=policy)
    path, folder = options.file("panel.csv"), Path(options.data)
    channels = pd.read_csv(path, nrows=0).columns.intersection(CHANNELS)

    def table(name: str) -> pd.DataFrame | None:
        return ms.read_table(folder / name) if (folder / name).is_file() else None

    return Inputs(
        ms.read_panel(path, series=[*SERIES, *channels]),
        ms.read_weights(options.file("weights.csv")),
        ["Your own files. Variations that need series or weights which they lack are left out."],
        table("outside.csv"),
        {name: ms.read_weights(folder / file) for name, file in BANKING.items() if (folder / file).is_file()},
        table("policy_shocks.csv"),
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
    for name, weights in inputs.rate_weights.items():
        yield name, {"weights": inputs.weights.with_series({"rate": weights})}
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
            equations = paper(channel=channel, foreign_channel=channel not in AS_PRINTED)
            yield f"channel: {channel}", {"panel": wider, "equations": equations}


def foreign_shares(source: StructuralFit | ms.Estimate) -> ms.Estimate:
    """The share of each rate's forecast variance that is due to other countries, from a fit or its shares by type."""
    shares = source if isinstance(source, ms.Estimate) else source.fevd_by_origin(responses={"series": "rate"})
    return shares.sel(horizon=HORIZONS).group({"foreign": "foreign"}).sel(shock="foreign")


def not_foreign(shares: ms.Estimate) -> pd.DataFrame:
    """The mean percentage that is due to domestic and global shocks, by horizon."""
    return 100 * (1 - shares.summary()["mean"].unstack("horizon"))


def findings(foreign: dict[str, ms.Estimate], checks: pd.DataFrame, evidence: pd.DataFrame) -> list[Finding]:
    """``foreign`` and ``checks`` are by variation, and ``evidence`` is by prior and global shock."""
    shares = {name: not_foreign(estimate) for name, estimate in foreign.items()}
    baseline, other, strength = shares["baseline"], shares[MAIN_TEXT], evidence.xs("all", level="shock")
    moved = pd.Series({name: (one - baseline)[HORIZONS[-1]].abs().max() for name, one in shares.items()})
    moved = moved.drop(["baseline", "no global shocks"], errors="ignore")
    (factor, error), (second, its_error) = strength.loc["baseline"], strength.loc[MAIN_TEXT]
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
            f"Log Bayes factor {factor:.1f}, with an error of {error:.1f}. "
            f"With {MAIN_TEXT} it is {second:.1f}, with an error of {its_error:.1f}.",
            settled and bool(abs(factor - STRONG) > 3 * error),
        ),
        Finding(
            "The variance shares are robust to the variations that keep global shocks (within 10 points).",
            bool(moved.max() <= 10),
            f"The largest change is {moved.max():.0f} points, in {moved.idxmax()!r}; {len(moved)} tried.",
            settled and converged(checks.loc[moved.index]),
        ),
    ]


def omitted(inputs: Inputs, options: Options, fits: ms.Fits) -> dict[str, str]:
    """The paper's figures and tables that the report lacks, each with the reason."""
    possible = dict(variations(inputs))

    def why(name: str) -> str:
        if name in fits.errors:
            return f"The model has no fit. {fits.errors[name]}"
        if name in possible:
            return "They take long, so they need --full, as does the finding on robustness."
        if name in BANKING:
            return f"They need the BIS's bilateral banking statistics, as your own {', '.join(BANKING.values())}."
        if name.startswith("channel"):
            return "The data lack these quarterly series. Add them as columns of your own panel.csv."
        return "The sample is too short."

    found = left_out({name: why(name) for name in APPENDIX_E if name not in fits})
    if "four global shocks" in fits and inputs.policy_shocks is None:
        found["Figure E.61"] = "It needs measures of US policy shocks, as your own policy_shocks.csv."
    if options.quick:
        found["Figures D.5 to D.17, but for D.7, D.11 and D.15"] = "A quick run shows only interest rates."
    if options.data is None or inputs.outside is None:
        which = "The three measures of credit supply shocks" if inputs.outside is not None else "The outside shocks"
        found[f"{which} in Table A.1"] = "We have no copy. Give them as columns of your own outside.csv."
    found["The numbers of the main text's figures and tables"] = (
        "The study follows the paper's online appendix. The main text's variance shares, correlations and test for "
        "global shocks come first in this report, without numbers."
    )
    return found


def baseline_sections(shown: Figures, inputs: Inputs, evidence: pd.DataFrame, series: list[str]) -> dict[str, Items]:
    fit, others = shown.fit, [name for name in series if name != "rate"]
    shocks: Items = [
        "The global shocks, and their loadings in each country's supply or demand equation.",
        *(shown.checked(name, fit[name]).plot() for name in ("global_shocks", "loadings")),
        "The log Bayes factor for each global shock against none. A value over 3 is strong evidence.",
        evidence,
    ]
    if inputs.outside is not None:
        correlations = shown.checked("correlations", fit.correlation(inputs.outside))
        shocks += ["The global shocks' correlations with outside series, with 68% intervals.", correlations.summary()]
    sections: dict[str, Items] = {
        "Variance of interest rates": [
            "Percent of the forecast variance that is due to domestic and global shocks, by horizon in quarters.",
            not_foreign(foreign_shares(shown.rate_shares)),
            "The whole variance, by the origin and the kind of shock. A global shock hits all countries at once, and a "
            "foreign one spills over from another country.",
            shown.rate_shares.plot(kind="stacked"),
        ],
        "Global shocks": shocks,
        "Coefficients": shown.coefficients(),
        **{f"Responses to {name} shocks": shown.responses(name, series) for name in ("policy", "supply", "demand")},
    }
    return sections | ({"Variance of the other series": shown.other_shares(others)} if others else {})


@rc_context({"figure.max_open_warning": 0})  # the report closes them
def analyse(options: Options) -> Analysis:
    inputs = load(options)
    if options.quick:
        inputs = inputs._replace(panel=inputs.panel.select(inputs.panel.countries[-3:]))
    changes: dict[str, dict[str, Any]] = {"baseline": {}}
    changes |= dict(list(variations(inputs))[: None if options.full else 1])
    given: dict[str, Any] = {"panel": inputs.panel.select(series=SERIES), "weights": inputs.weights}
    models = {name: ms.PanelSVAR(**given | own) for name, own in changes.items()}
    short: dict[str, Any] = {"warmup": 100, "chains": 2} if options.quick else {}
    run = short | {"draws": 100} if options.quick else {}
    fits = ms.sample_many(models, checkpoint=options.checkpoint("variations"), progress=options.progress, **run)
    baseline, other = (cast(StructuralFit, fits[name]) for name in ("baseline", MAIN_TEXT))
    steps = 100 if options.quick else 400
    evidence = pd.concat(
        {
            name: models[name].bayes_factors(steps, progress=options.progress, **short)
            for name in ("baseline", MAIN_TEXT)
        },
        names=["prior"],
    )

    shown = {"baseline": Figures(baseline), MAIN_TEXT: Figures(other)}
    sections = baseline_sections(shown["baseline"], inputs, evidence, ["rate"] if options.quick else SERIES)
    appendix: dict[str, Items] = {}
    for name in (name for name in APPENDIX_E if name in fits):
        shown[name] = Figures(cast(StructuralFit, fits[name]))
        appendix[f"Variation: {name}"] = shown[name].variation(name, baseline, inputs.policy_shocks)
    foreign = {name: own.checked("foreign share", foreign_shares(own.rate_shares)) for name, own in shown.items()}
    checks = pd.concat({name: own.checks for name, own in shown.items()}, names=["model"])
    table = pd.DataFrame({name: not_foreign(shares)[HORIZONS[-1]] for name, shares in foreign.items()}).T
    sections["Variations"] = [
        f"Percent of the rates' variance that is due to domestic and global shocks at horizon {HORIZONS[-1]}. Trust a "
        "row only if it has converged. The appendix gives no priors for extra terms, so we use Student t(0, 0.4, 3).",
        table.droplevel("series", axis=1).assign(converged=[converged(checks.loc[[name]]) for name in table.index]),
    ]
    appendix["Convergence"] = [f"All that each model's figures show, with paths at the horizons {CHECKED}.", checks]
    found = findings(foreign, checks, evidence)[: None if options.full else 2]
    title = "What explains the co-movement of interest rates?"
    return Analysis(title, inputs.notes, found, sections | appendix, omitted(inputs, options, fits))
