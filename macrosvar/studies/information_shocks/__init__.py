"""How Fed and ECB policy and information shocks travel, in the manner of Pfarrhofer and Stelzer (2021).

The user's files are monthly: ``panel.csv``, in which the series ``eq`` is 100 times the log of share prices;
``weights.csv``; and ``aggregates.csv``, with the eight columns in `inputs.BANKS` and any others.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

import macrosvar as ms
from macrosvar.studies.information_shocks import exhibits
from macrosvar.studies.information_shocks.exhibits import ACTIVITY, HORIZON, PANELS
from macrosvar.studies.information_shocks.inputs import (
    BANKS,
    HOME,
    NAMES,
    PRODUCTION_AND_PRICES,
    SCHEMES,
    SIGNS,
    SURPRISES,
    Inputs,
    load,
    papers_series,
)
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence

BASELINE, PAPERS_SERIES = "default", "the paper's series"
LATER = 6  # the horizon of the findings on series that do not move at once
FACTORS = (2, 4, 6, 8, 10, 12, 14)

CLAIMS = [  # of the paper's section 4.2
    ("ECB policy", "ltir", "-"),
    ("ECB policy", "p", "-"),
    ("ECB policy", "ip", "-"),
    ("ECB policy", "u", "+"),
    ("ECB information", "ip", "+"),
    ("ECB information", "u", "-"),
    ("Fed policy", "p", "-"),
]
_VERBS = {"+": "raise", "-": "lower"}

Impacts = dict[tuple[str, str], ms.Estimate]


def scheme(surprises_only: bool = False) -> ms.SignRestrictions:
    """The paper's Table 1, or its signs on the surprises alone, which some rotation of every draw meets.

    The table's zeros come from making each bank's shocks out of that bank's surprises.
    """
    shocks = [
        ms.Shock(f"{bank} {kind}", *map(ms.Response, own if surprises_only else BANKS[bank], signs), block=own)
        for bank, own in SURPRISES.items()
        for kind, signs in SIGNS.items()
    ]
    return ms.SignRestrictions(*shocks, on_failure="retry")


def variations(inputs: Inputs, options: Options) -> dict[str, dict[str, Any]]:
    """The arguments of each model. The first gives the figures and findings, and the others their range."""
    small = options.quick or options.simulated
    lags, most = 2 if small else 4, len(inputs.panel.variables) // 2
    factors = 3 if small else min(10, most)
    changes: dict[str, dict[str, Any]] = {
        BASELINE: {},
        "the paper's loadings": {"prior": ms.FactorPrior(loading_scale="identity")},
    }
    if options.full:
        changes["the paper's model"] = {"prior": ms.FactorPrior.paper()}
        own = 3 if small else 12
        changes[f"{own} own lags"] = {"lags": own, "foreign_lags": lags, "aggregate_lags": lags}
        grid = [count for count in ((2,) if small else FACTORS) if count != factors and count <= most]
        changes |= {f"{count} factors": {"factors": count} for count in grid}
        if options.data is None and not options.simulated:
            changes[PAPERS_SERIES] = papers_series(inputs)
    usual = {"panel": inputs.panel, "weights": inputs.weights, "aggregates": inputs.aggregates, "lags": lags}
    usual |= {"factors": factors, "surprises": SURPRISES, "aggregate_weights": inputs.sizes}
    return {name: usual | change for name, change in changes.items()}


def sampled(name: str, arguments: Mapping[str, Any], options: Options) -> ms.Fits:
    run: dict[str, Any] = {"draws": 100, "warmup": 100, "chains": 2, "thin": 1} if options.quick else {}
    models = {name: ms.FactorGVAR(**arguments)}
    return ms.sample_many(models, checkpoint=options.checkpoint("models"), progress=options.progress, **run)


def analyse(options: Options) -> Analysis:
    inputs, known = load(options), options.data is None and not options.simulated
    impacts: Impacts = {}
    responses: dict[str, ms.Estimate] = {}
    criteria, checks, omitted = {}, {}, {}
    for name, arguments in variations(inputs, options).items():
        fits = sampled(name, arguments, options)
        if name in fits.errors and name != BASELINE:
            omitted[f"The model with {name}"] = f"it has no fit. {fits.errors[name]}"
            continue
        fit: Any = fits[name]
        shocks = {signs: identified(fit, alone) for signs, alone in SCHEMES.items()}
        impacts |= {(name, signs): one.irf(0, responses={"series": "eq"}) for signs, one in shocks.items()}
        if name == BASELINE:
            responses, evidence = exhibits.traced(shocks["Table 1"], inputs), exhibits.table_1(fit, shocks)
        if name == PAPERS_SERIES:
            responses["u"] = shocks["Table 1"].irf(HORIZON, responses={"series": "u"})
            responses[ACTIVITY] = shocks["Table 1"].irf(HORIZON, responses=list(PRODUCTION_AND_PRICES))
            inputs.notes.append(
                "Unemployment, and the aggregates' production and consumer prices, come from a second model with the "
                "paper's series. Unemployment is rounded to a tenth in most of the G7; elsewhere it is missing from "
                "spring 2015, and is drawn."
            )
        if options.full and (name == BASELINE or name.endswith(" factors")):
            criteria[arguments["factors"]] = fit.dic()
        checks[name] = exhibits.described(name, fit)
        del fits, fit, shocks  # so that one fit is in memory at a time

    settled = convergence(responses)
    used = [*inputs.aggregates, *responses, *(PRODUCTION_AND_PRICES if ACTIVITY in responses else ())]
    table, found = findings(impacts, inputs.panel)
    sections = {
        **({"Table A.1. The series": [exhibits.table_a1(used)]} if known else {}),
        "Figure 1. Interest rates and surprises": exhibits.figure_1(inputs.aggregates),
        "Table 1. The identifying restrictions": evidence,
        **exhibits.figures(responses, known),
        **({"The number of factors": exhibits.factor_grid(criteria)} if criteria else {}),
        "Other models and signs": [
            "The countries abroad in which the 68% band of share prices has the paper's sign on impact, and the least "
            "and the greatest median in percent. A row that has not converged is only an indication.",
            table,
        ],
        "Convergence and stability": [
            *checks.values(),
            "The responses in Figures 2 to 5, at all horizons:",
            settled.rename(index=NAMES),
        ],
    }
    found += later_findings(responses, settled)
    omitted |= left_out(responses, options.full, known)
    return Analysis("Central bank information shocks abroad", inputs.notes, found, sections, omitted)


def left_out(responses: Mapping[str, ms.Estimate], full: bool, known: bool) -> dict[str, str]:
    omitted = {
        f"Figures 4({letter}) and 5({letter}), {NAMES[series].lower()}": f"the panel has no series {series}."
        for series, letter in PANELS.items()
        if series not in responses and not (series == "u" and known)
    }
    if known and "u" not in responses:
        what = "Unemployment in Figures 4(e) and 5(e), and production and consumer prices in Figures 2 and 3"
        omitted[what] = "some of these series end early, so they need a second model, which --full samples."
    if not full:
        what = "The DIC of each number of factors, twelve own lags, and the paper's own model (sections 2 and 3.1)"
        omitted[what] = "they take hours, and --full samples them."
    omitted["The triangular covariance of footnote 1"] = "FactorGVAR has no such form, and the paper shows no result."
    return omitted


def identified(fit: ms.Fit, surprises_only: bool) -> ms.Shocks:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gave too few rotations")  # the report gives that as a probability
        return fit.identify(scheme(surprises_only))


def later_findings(responses: Mapping[str, ms.Estimate], settled: pd.DataFrame) -> list[Finding]:
    """The paper's claims on the countries' other series, none of which is restricted."""
    found = []
    for shock, series, sign in (claim for claim in CLAIMS if claim[1] in responses):
        bands = responses[series].sel(shock=shock, horizon=LATER).summary()
        count, against = (int(clear(bands, own).sum()) for own in (sign, {"+": "-", "-": "+"}[sign]))
        claim = f"{shock} shocks {_VERBS[sign]} {NAMES[series].lower()} in most countries (68% band)"
        evidence = f"True after {LATER} months in {count} of {len(bands)}, and the opposite in {against}."
        found.append(Finding(claim, count > len(bands) / 2, evidence, converged(settled.loc[[series]])))
    return found


def clear(bands: pd.DataFrame, sign: str) -> pd.Series:
    """Whether each band has the sign."""
    return bands["lower"] > 0 if sign == "+" else bands["upper"] < 0


def findings(impacts: Impacts, panel: ms.Panel) -> tuple[pd.DataFrame, list[Finding]]:
    """The counts under each model and set of signs, and the findings under the first.

    Share prices abroad are not restricted, so their signs are evidence.
    """
    settled = {key: converged(convergence({"impacts": impact})) for key, impact in impacts.items()}
    tables, found = {}, []
    for bank in BANKS:
        abroad = [country for country in panel.countries_with("eq") if country not in HOME[bank]]
        for kind, (*_, sign) in SIGNS.items() if abroad else ():
            rows = {}
            for key, impact in impacts.items():
                bands = impact.sel(shock=f"{bank} {kind}", horizon=0, country=abroad, series="eq").summary()
                rows[key] = int(clear(bands, sign).sum()), bands["median"].min(), bands["median"].max(), settled[key]
            table = pd.DataFrame(rows.values(), pd.Index(rows), ["countries", "least", "greatest", "converged"])
            tables[f"{bank} {kind}"], (count, least, greatest, sound) = table, next(iter(rows.values()))
            claim = f"{bank} {kind} shocks {_VERBS[sign]} share prices in most countries abroad (68% band)"
            span = " to ".join(map(str, sorted({table["countries"].min(), table["countries"].max()})))
            evidence = (
                f"True on impact in {count} of {len(abroad)}; the medians run from {least:.2f} to {greatest:.2f} "
                f"percent. Over all models and signs, in {span}."
            )
            found.append(Finding(claim, count > len(abroad) / 2, evidence, sound))
    return pd.concat(tables, names=["shock", "model", "signs"]), found
