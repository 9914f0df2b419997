"""How Fed and ECB policy and information shocks travel, in the manner of Pfarrhofer and Stelzer (2021).

The user's files are monthly: ``panel.csv``, in which the series ``eq`` is 100 times the log of share prices;
``weights.csv``; and ``aggregates.csv``, with the eight columns in `BANKS` and any others.
"""

import warnings
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.report.page import Item
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence

EURO = ["AT", "BE", "DE", "ES", "FI", "FR", "GR", "IE", "IT", "NL", "PT"]
COUNTRIES = [*EURO, "CA", "DK", "JP", "SE", "GB", "US"]
HOME = {"Fed": ["US"], "ECB": EURO}
# Each bank's rate surprise, stock surprise, interest rate and stock index.
BANKS = {
    "Fed": ["ff4_hf", "sp500_hf", "gs1", "logsp500"],
    "ECB": ["eureon3m_hf", "stoxx50_hf", "de1y_haver", "stoxx50"],
}
SURPRISES = {bank: names[:2] for bank, names in BANKS.items()}
ESSENTIAL = [name for names in BANKS.values() for name in names]
SIGNS: dict[str, list[Any]] = {"policy": ["+", "-", "+", "-"], "information": ["+", "+", "+", "+"]}
SCHEMES = {"Table 1": False, "surprises alone": True}
PRIORS = {  # the first gives the findings, and the others their range
    "default": ms.FactorPrior(),
    "the paper's loadings": ms.FactorPrior(loading_scale="identity"),
    "the paper's model": ms.FactorPrior.paper(),
}


class Inputs(NamedTuple):
    panel: ms.Panel
    weights: ms.Weights
    aggregates: pd.DataFrame
    sizes: pd.Series | None
    notes: list[str]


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


def load(options: Options) -> Inputs:
    if options.simulated:
        return simulate()
    if options.data is not None:
        panel, weights = ms.read_panel(options.file("panel.csv")), ms.read_weights(options.file("weights.csv"))
        aggregates = ms.read_table(options.file("aggregates.csv"))
        if missing := [name for name in ESSENTIAL if name not in aggregates] + ["eq"] * ("eq" not in panel.series):
            raise ms.DataError(f"The files lack the series {', '.join(missing)}.")
        return Inputs(panel, weights, aggregates, None, ["Your files. The aggregates use the mean partner weights."])
    world, us, euro, both = map(
        ms.datasets.load, ["gvar_monthly", "us_monthly", "euro_area_monthly", "transatlantic_monthly"]
    )
    countries, series = (
        (["DE", "FR", "GB", "US"], ["ip", "eq"]) if options.quick else (COUNTRIES, ["ip", "p", "eq", "ltir"])
    )
    frame = world.data.select(countries, series, end="2016-12").frame
    panel = ms.Panel(frame.loc["2001-01":] * [1 if name == "ltir" else 100 for _, name in frame])
    aggregates = us.data.join([euro.data, both.data[["sveny10_a", "eurusd_a"]]]).loc["2001-01":"2016-12"]
    notes = [
        "These are not the authors' series. The sample starts in 2001, prices are headline, unemployment is absent, "
        "and the aggregates have monthly GDP and its deflator in place of production and consumer prices.",
        f"{world.citation} {us.citation} {both.citation}",
    ]
    return Inputs(
        panel,
        cast(ms.Weights, world.weights),
        aggregates[ESSENTIAL] if options.quick else aggregates,
        world["oil_weights"][countries],
        notes,
    )


def simulate(spillover: float = 1.0) -> Inputs:
    """A simulated global VAR of the quick run's size, whose share prices follow each bank's index by ``spillover``."""
    world = ms.simulate.global_var(["sim_1", "sim_2", "sim_3", "sim_4"], ["ip", "eq"], 192, frequency="M")
    frame, rng = world.data.frame, np.random.default_rng(1)
    aggregates: dict[str, np.ndarray] = {}
    for names in BANKS.values():
        policy, information = rng.normal(size=(2, len(frame)))
        moves = np.column_stack([policy + information, information - policy])
        lasting = pd.DataFrame(moves).ewm(alpha=0.2, adjust=False).mean().to_numpy() / 0.2
        aggregates |= dict(
            zip(names, (np.hstack([moves, lasting]) + 0.5 * rng.normal(size=(len(frame), 4))).T, strict=True)
        )
        frame += np.outer(spillover * lasting[:, 1], [name == "eq" for _, name in frame])
    panel, notes = ms.Panel(frame, simulated=True), ["Four simulated countries, and two simulated central banks."]
    return Inputs(panel, world.weights, pd.DataFrame(aggregates, frame.index), None, notes)


def analyse(options: Options) -> Analysis:
    panel, weights, aggregates, sizes, notes = load(options)
    lags, factors = (2, 3) if options.quick or options.simulated else (4, min(10, len(panel.variables) // 2))
    run: dict[str, Any] = {"draws": 100, "warmup": 100, "chains": 2, "thin": 1} if options.quick else {}
    sections: dict[str, list[Item]] = {}
    impacts: dict[tuple[str, str], ms.Estimate] = {}
    for name, prior in list(PRIORS.items())[: 2 if options.quick else None]:
        model = ms.FactorGVAR(
            panel, weights, aggregates, lags, factors=factors, surprises=SURPRISES, aggregate_weights=sizes, prior=prior
        )
        fit = model.sample(**run, progress=options.progress)
        shocks = {signs: identified(fit, alone) for signs, alone in SCHEMES.items()}
        impacts |= {(name, signs): one.irf(0, responses={"series": "eq"}) for signs, one in shocks.items()}
        sections = sections or describe(fit, shocks, [name for name in aggregates if name not in ESSENTIAL])
        del fit, shocks  # so that one fit is in memory at a time
    table, found = findings(impacts, panel)
    spread = [
        "The countries abroad in which the 68% band of share prices has the paper's sign on impact, and the least and "
        "the greatest median in percent. A row that has not converged is only an indication.",
        table,
    ]
    sections = {"Other priors and signs": spread, **sections}
    return Analysis("Central bank information shocks abroad", notes, found, sections)


def identified(fit: ms.Fit, surprises_only: bool) -> ms.Shocks:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gave too few rotations")  # the report gives that as a probability
        return fit.identify(scheme(surprises_only))


def describe(fit: Any, shocks: dict[str, ms.Shocks], others: list[str]) -> dict[str, list[Item]]:
    """The figures and tables of one fit."""
    whole, alone = (shocks[signs] for signs in SCHEMES)
    signed = [name for names in BANKS.values() for name in names[2:]]
    parts: dict[str, Any] = {"Aggregates": signed + others, "Share prices": {"series": "eq"}}
    responses = {title: whole.irf(24, responses=chosen) for title, chosen in parts.items()}
    sections: dict[str, list[Item]] = {}
    for kind in SIGNS:
        sections[f"{kind.capitalize()} shocks"] = [
            one.sel(shock=f"Fed {kind}").plot(
                label="Fed", compare={"ECB": one.sel(shock=f"ECB {kind}")}, title=f"{title}: {kind} shocks"
            )
            for title, one in responses.items()
        ]
    impact = alone.irf(0, responses=signed).sel(horizon=0)
    wrong = {
        (f"{bank} {kind}", name, sign): float(
            ((impact.sel(shock=f"{bank} {kind}", response=name).draws > 0) != (sign == "+")).mean()
        )
        for bank, names in BANKS.items()
        for kind, signs in SIGNS.items()
        for name, sign in zip(names[2:], signs[2:], strict=True)
    }
    chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    sections["The signs of Table 1"] = [
        f"The posterior probability that no rotation meets every sign is "
        f"{whole.diagnostics['empty_draws'] / (chains * draws):.2f}. The responses above are conditional on some "
        "rotation meeting them. With signs on the surprises alone, each other sign fails with this probability.",
        pd.Series(wrong, name="probability").rename_axis(["shock", "response", "sign"]),
    ]
    sections["The zeros of Table 1"] = [
        "The ECB's shocks leave the Fed's surprises unmoved. The reverse holds only roughly: this is the share of "
        "the variance of the ECB's surprises that the Fed's shocks explain.",
        fit.leakage().summary(),
    ]
    sections["Convergence and stability"] = [
        f"{fit.attrs['model']}: {chains} chains of {draws} draws, one from every {fit.attrs['thin']} sweeps, after "
        f"{fit.attrs['warmup']}.",
        f"{fit.attrs['stability']['text']}. None is dropped.",
        convergence({f"{title}, all horizons": one for title, one in responses.items()}),
    ]
    return sections


def findings(impacts: dict[tuple[str, str], ms.Estimate], panel: ms.Panel) -> tuple[pd.DataFrame, list[Finding]]:
    """The counts under each prior and set of signs, and the findings under the first.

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
                clear = bands["lower"] > 0 if sign == "+" else bands["upper"] < 0
                rows[key] = int(clear.sum()), bands["median"].min(), bands["median"].max(), settled[key]
            table = pd.DataFrame(rows.values(), pd.Index(rows), ["countries", "least", "greatest", "converged"])
            tables[f"{bank} {kind}"], (count, least, greatest, sound) = table, next(iter(rows.values()))
            verb = "raise" if sign == "+" else "lower"
            claim = f"{bank} {kind} shocks {verb} share prices in most countries abroad (68% band)"
            evidence = (
                f"True on impact in {count} of {len(abroad)}; the medians run from {least:.2f} to {greatest:.2f} "
                f"percent. Over all priors and signs, in {table['countries'].min()} to {table['countries'].max()}."
            )
            found.append(Finding(claim, count > len(abroad) / 2, evidence, sound))
    return pd.concat(tables, names=["shock", "prior", "signs"]), found
