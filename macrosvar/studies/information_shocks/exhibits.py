"""The paper's figures and tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import macrosvar as ms
from macrosvar.plots.surprises import surprises_plot
from macrosvar.report.page import Item
from macrosvar.studies.information_shocks.inputs import (
    BANKS,
    ESSENTIAL,
    LOG,
    NAMES,
    RATE,
    SCHEMES,
    SERIES,
    SIGNS,
    SURPRISES,
    Inputs,
)

HORIZON = 24
PANELS = dict(zip(["ltir", "eq", "p", "ip", "u"], "abcde", strict=True))  # of Figures 4 and 5
AGGREGATES, ACTIVITY = "Aggregates", "Aggregate production and consumer prices"
_LONG_RATE = "US.ltir"


def traced(shocks: ms.Shocks, inputs: Inputs) -> dict[str, ms.Estimate]:
    """The responses of the aggregates with the US ten-year yield, and those of each of the countries' series."""
    surprises, panel = [name for names in SURPRISES.values() for name in names], inputs.panel
    ordered = [name for name in dict.fromkeys([*SERIES, *inputs.aggregates]) if name in inputs.aggregates]
    aggregates = [*(name for name in ordered if name not in surprises), *[("US", "ltir")] * (("US", "ltir") in panel)]
    series = [name for name in dict.fromkeys([*PANELS, *panel.series]) if name in panel.series]
    chosen: dict[str, Any] = {AGGREGATES: aggregates} | {name: {"series": name} for name in series}
    return {title: shocks.irf(HORIZON, responses=own) for title, own in chosen.items()}


def described(name: str, fit: ms.Fit) -> str:
    chains, draws, attrs = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], fit.attrs
    return (
        f"{name.capitalize()}: {attrs['model']}; {chains} chains of {draws} draws, one from every {attrs['thin']} "
        f"sweeps, after {attrs['warmup']}. {attrs['stability']['text']}. None is dropped."
    )


def table_a1(used: list[str]) -> pd.DataFrame:
    forms = {RATE: "percent", LOG: "100 × log"}
    rows = {name: (what, forms[unit], source) for name, (what, unit, source) in SERIES.items() if name in used}
    return pd.DataFrame.from_dict(rows, "index", columns=["series", "transformation", "data set"])


def figure_1(aggregates: pd.DataFrame) -> list[Item]:
    tables = {bank: aggregates[names[:3]].rename(columns=NAMES) for bank, names in BANKS.items()}
    return [
        "A surprise is the change in a price in the half hour or so around an announcement, summed by month. Rates and "
        "share prices that move apart suggest a policy shock, and together an information shock. The paper's caption "
        "names shadow rates; as in its text and Table A.1, the rates here are those of the model.",
        surprises_plot(tables),
    ]


def table_1(fit: Any, shocks: Mapping[str, ms.Shocks]) -> list[Item]:
    """The restrictions, and how far the data agree with them."""
    whole, alone = (shocks[signs] for signs in SCHEMES)
    impact = alone.irf(0, responses=[name for names in BANKS.values() for name in names[2:]]).sel(horizon=0)
    restrictions, wrong = {}, {}
    for bank, names in BANKS.items():
        for kind, signs in SIGNS.items():
            shock, words = f"{bank} {kind}", [{"+": "up", "-": "down"}[sign] for sign in signs]
            zeros = {name: "zero" for own in SURPRISES.values() for name in own}
            restrictions[shock] = dict.fromkeys(ESSENTIAL, "free") | zeros | dict(zip(names, words, strict=True))
            for name, word in zip(names[2:], words[2:], strict=True):
                up = impact.sel(shock=shock, response=name).draws > 0
                wrong[shock, NAMES[name], word] = float((up != (word == "up")).mean())
    failing = whole.diagnostics["empty_draws"] / (fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
    return [
        "The responses on impact that define the four shocks. All other series are free.",
        pd.DataFrame(restrictions).rename(index=NAMES),
        f"The posterior probability that no rotation meets every sign is {failing:.2f}. The figures are conditional "
        "on some rotation meeting them. With signs on the surprises alone, each other sign fails with this "
        "probability.",
        pd.Series(wrong, name="probability").rename_axis(["shock", "response", "sign"]),
        "The ECB's shocks leave the Fed's surprises unmoved. The reverse holds only roughly: this is the share of "
        "the variance of the ECB's surprises that the Fed's shocks explain.",
        fit.leakage().summary().rename(index=NAMES),
    ]


def figures(responses: Mapping[str, ms.Estimate], known: bool) -> dict[str, list[Item]]:
    """Figures 2 to 5. Units are given only for the ``known`` series of the data sets."""
    names = NAMES | {_LONG_RATE: "US ten-year yield"}
    units = {name: unit for name, (_, unit, _) in SERIES.items()} | {_LONG_RATE: RATE}

    def plot(name: str, kind: str) -> Figure:
        fed, ecb = (responses[name].sel(shock=f"{bank} {kind}") for bank in BANKS)
        if name in PANELS:
            title = f"({PANELS[name]}) {NAMES[name]}" + f", in {units[name]}" * known
            countries = {own: own.removesuffix(f".{name}") for own in fed.draws["response"].to_numpy()}
            return fed.plot(label="Fed", compare={"ECB": ecb}, title=title, names=countries)
        shown = [own for own in fed.draws["response"].to_numpy() if own in names]
        words = {own: names[own] for own in shown}, {own: units[own] for own in shown if known}
        return fed.plot(label="Fed", compare={"ECB": ecb}, title=name, names=words[0], units=words[1])

    whole = [name for name in responses if name in (AGGREGATES, ACTIVITY)]
    parts = {"The US and the euro area": whole, "The countries": [name for name in responses if name not in whole]}
    pairs = [(part, kind) for part in parts for kind in SIGNS]
    return {
        f"Figure {number}. {part} after {kind} shocks": [
            f"Responses over {HORIZON} months to each bank's {kind} shock of one sd, which raises its interest rate.",
            *(plot(name, kind) for name in parts[part]),
        ]
        for number, (part, kind) in enumerate(pairs, 2)
    }


def factor_grid(criteria: Mapping[int, pd.Series]) -> list[Item]:
    table = pd.DataFrame.from_dict(dict(criteria), "index").rename_axis("factors").sort_index()
    return [
        f"The paper chooses ten factors by the DIC. Here it is lowest with {table['dic'].idxmin()}. Differences of "
        "less than a few times the error do not rank the models.",
        table,
    ]
