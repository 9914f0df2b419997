"""How Fed and ECB policy and information shocks travel, in the manner of Pfarrhofer and Stelzer (2021).

The user's files are monthly: ``panel.csv``, in which the series ``eq`` is 100 times the log of share prices;
``weights.csv``; and ``aggregates.csv``, with the eight columns in `BANKS` and any others.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Analysis, Finding, Options, convergence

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


class Inputs(NamedTuple):
    panel: ms.Panel
    weights: ms.Weights
    aggregates: pd.DataFrame
    sizes: pd.Series | None
    notes: list[str]


def scheme() -> ms.SignRestrictions:
    """The paper's Table 1. Its zeros come from making each bank's shocks out of that bank's surprises."""
    shocks = [
        ms.Shock(f"{bank} {kind}", *map(ms.Response, names, signs), block=SURPRISES[bank])
        for bank, names in BANKS.items()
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
    panel = ms.Panel(frame * [1 if name == "ltir" else 100 for _, name in frame])
    aggregates = us.data.join([euro.data, both.data["eurusd_a"]]).loc["2001-01":]
    notes = [
        "These are not the authors' series. The sample starts in 2001, prices are headline, unemployment is absent, "
        "and the aggregates have monthly GDP and its deflator in place of production and consumer prices. The US "
        "ten-year yield is among the country series only.",
        f"{world.citation} {us.citation} {both.citation}",
    ]
    return Inputs(
        panel,
        cast(ms.Weights, world.weights),
        aggregates[ESSENTIAL] if options.quick else aggregates,
        world["oil_weights"][countries],
        notes,
    )


def simulate() -> Inputs:
    """A simulated global VAR of the quick run's size, to which each bank's two shocks are added."""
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
        frame += np.outer(lasting[:, 1], [name == "eq" for _, name in frame])
    panel, notes = ms.Panel(frame, simulated=True), ["Four simulated countries, and two simulated central banks."]
    return Inputs(panel, world.weights, pd.DataFrame(aggregates, frame.index), None, notes)


def analyse(options: Options) -> Analysis:
    panel, weights, aggregates, sizes, notes = load(options)
    small = options.quick or options.simulated
    lags, factors = (2, 3) if small else (4, min(10, len(panel.variables) // 2))
    model = ms.FactorGVAR(
        panel, weights, aggregates, lags, factors=factors, surprises=SURPRISES, aggregate_weights=sizes
    )
    draws, warmup, chains, thin = (100, 100, 2, 1) if options.quick else (1500, 3000, 2, 4)
    fit: Any = model.sample(draws, warmup, chains, thin=thin, progress=options.progress)
    shocks = fit.identify(scheme())
    responses = shocks.irf(24)

    monthly = [name for name in aggregates if not any(name in own for own in SURPRISES.values())]
    sections: dict[str, list[Any]] = {}
    for kind in SIGNS:
        fed, ecb = (responses.sel(shock=f"{bank} {kind}") for bank in BANKS)
        sections[f"{kind.capitalize()} shocks"] = [
            fed.sel(**part).plot(label="Fed", compare={"ECB": ecb.sel(**part)}, title=f"{title}: {kind} shocks")
            for title, part in (("Aggregates", {"response": monthly}), ("Share prices", {"series": "eq"}))
        ]
    sections["The zeros of Table 1"] = [
        "The ECB's shocks leave the Fed's surprises unmoved. The reverse holds only roughly: this is the share of "
        "the variance of the ECB's surprises that the Fed's shocks explain.",
        fit.leakage().summary(),
    ]
    sections["Convergence and stability"] = [
        f"{model!r}: {chains} chains of {draws} draws, one from every {thin} sweeps, after {warmup}.",
        f"{fit.attrs['stability']['text']}. None is dropped.",
        convergence({f"shares, horizon {h}": responses.sel(series="eq", horizon=h) for h in (0, 6, 12, 24)}, chains),
        "In the empty draws no rotation meets every sign, and the other draws stand in for them.",
        shocks.diagnostics,
    ]
    return Analysis("Central bank information shocks abroad", notes, findings(responses, panel), sections)


def findings(responses: ms.Estimate, panel: ms.Panel) -> list[Finding]:
    """Share prices abroad are not restricted, so their signs are evidence."""
    found = []
    for bank in BANKS:
        abroad = [country for country in panel.countries_with("eq") if country not in HOME[bank]]
        for kind, (*_, sign) in SIGNS.items() if abroad else ():
            impact = responses.sel(shock=f"{bank} {kind}", horizon=0, country=abroad, series="eq").summary()
            clear = impact["lower"] > 0 if sign == "+" else impact["upper"] < 0
            verb = "raise" if sign == "+" else "lower"
            claim = f"{bank} {kind} shocks {verb} share prices in most countries abroad (68% band)"
            evidence = (
                f"True on impact in {clear.sum()} of {len(clear)}; the medians run from {impact['median'].min():.2f} "
                f"to {impact['median'].max():.2f} percent."
            )
            found.append(Finding(claim, bool(clear.mean() > 0.5), evidence))
    return found
