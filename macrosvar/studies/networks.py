"""Which networks carry a US policy shock to stock markets, in the manner of Göller and Konecny (2025).

The user's files are ``returns.csv`` (date, country, value; in percent), ``shock.csv`` (date, value) and
``networks.csv`` (network, year, origin, destination, value; the origin is the country that is affected).
The sample is the years that the returns and every network cover.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

import macrosvar as ms
from macrosvar.studies.study import Analysis, Finding, Options, interval

QUICK_COUNTRIES = ["US", "CA", "GB", "DE", "FR", "IT", "ES", "NL", "SE", "JP", "KR", "AU"]
LAST_CALM_YEAR = 2006


class Inputs(NamedTuple):
    returns: pd.DataFrame
    shock: pd.Series
    networks: dict[str, ms.Weights]
    note: str


def from_gvar(countries: list[str] | None) -> Inputs:
    """Quarterly returns for 2001-2014, with the networks that the GVAR database can give."""
    gvar, surprises = ms.datasets.load("gvar"), ms.datasets.load("fed_surprises")
    assert gvar.weights is not None
    returns = 100 * gvar.data.by_country("eq").diff().loc["2001":"2014"]
    returns = returns[countries or returns.columns]
    names, years = list(returns.columns), range(2001, 2015)

    def network(links: dict[int, pd.DataFrame]) -> ms.Weights:
        apart = {year: one.where(one.index.to_numpy()[:, None] != names, 0) for year, one in links.items()}
        return ms.Weights({year: one.div(one.sum(axis=1), axis=0) for year, one in apart.items()})

    networks = {
        "trade": gvar.weights,
        "dependents": network({year: gvar.weights.matrix(names, year=year).T for year in years}),
        "size": network(
            {year: pd.DataFrame([gvar["ppp_gdp"].loc[str(year), names]] * len(names), names) for year in years}
        ),
        "equal": network({year: pd.DataFrame(1.0, names, names) for year in years}),
    }
    shock = ms.transform.sum_events(surprises["assets"]["FF4"].loc["2001":"2014"].dropna(), "Q").rename("shock")
    note = (
        "The GVAR database stands in for the authors' data: real returns on quarterly share prices, not monthly "
        "nominal ones. It has no portfolio or input-output networks. A partner counts by its share of a country's "
        "trade (trade), by the share of its own trade that it does with the country (dependents), by its GDP (size), "
        "or like every other (equal). The shock is the quarter's sum of surprises in the three-month fed funds future. "
        "Surprise cuts cluster in quarters when markets fall, so at this frequency its sign need not be causal."
    )
    return Inputs(returns, shock, networks, note)


def from_files(options: Options) -> Inputs:
    path = options.file("networks.csv")
    links = pd.read_csv(path, usecols=lambda column: column == "network")
    if "network" not in links:
        raise ms.DataError(f"{path} needs a column called network, with each link's network.")
    networks = {str(name): ms.read_weights(path, where={"network": name}) for name in links["network"].unique()}
    panel, shock = ms.read_panel(options.file("returns.csv")), ms.read_table(options.file("shock.csv"))
    years = [weights.years for weights in networks.values() if weights.years]
    panel = panel.select(
        start=max((own[0] for own in years), default=None), end=min((own[-1] for own in years), default=None)
    )
    note = f"The files in {options.data}, not the authors' data, over the years that every network covers."
    return Inputs(panel.by_country(panel.series[0]), shock.iloc[:, 0].rename("shock"), networks, note)


def load(options: Options) -> Inputs:
    if options.simulated:
        gamma = (0.3, 0, 0.7) if options.quick else (0.3, 0, 0, 0, 0.7)
        made = ms.simulate.network(12 if options.quick else 24, rho=0.8, gamma=gamma)
        assert made.regressors is not None
        note = f"Simulated from the model, with ρ = 0.8 and the weights {gamma} at all dates."
        return Inputs(made.data, made.regressors.iloc[:, 0].rename("shock"), made.weights, note)
    return from_gvar(QUICK_COUNTRIES if options.quick else None) if options.data is None else from_files(options)


def findings(whole: Any, early: Any, effects: ms.Estimate, early_effects: ms.Estimate) -> Iterator[Finding]:
    def band(estimate: ms.Estimate) -> pd.Series:
        return estimate.summary(prob=0.9).iloc[0]

    total, before = band(effects.sel(effect="total")), band(early_effects.sel(effect="total"))
    share = band(effects.sel(effect="indirect") / effects.sel(effect="total"))
    yield Finding("A tightening lowers stock returns", total["upper"] < 0, f"total effect {interval(total)}")
    yield Finding(
        "Most of the effect goes through the networks", share["lower"] > 0.5, f"indirect share {interval(share)}"
    )

    subsets = whole.models().iloc[:-1]
    alone = subsets.loc[subsets.index.isin(whole.inclusion().index), "probability"].sum()
    evidence = f"single networks have probability {alone:.2f}; the best subset is {subsets.index[0]}"
    yield Finding("No single network is enough (probability under 0.05)", alone < 0.05, evidence)

    singles = whole.single_networks(draws=50)["log_evidence"]
    evidence = (
        f"alone, {singles.idxmax()} has a log evidence {singles.max() - singles.min():.1f} above {singles.idxmin()}"
    )
    yield Finding(
        "The choice of network matters (log Bayes factor over 5)", singles.max() - singles.min() > 5, evidence
    )

    rho, early_rho = band(whole["rho"]), band(early["rho"])
    evidence = f"ρ {interval(early_rho)} against {interval(rho)}; "
    evidence += f"total effect {interval(before)} against {interval(total)}"
    yield Finding("Spillovers are weaker in the early sample", early_rho["upper"] < rho["median"], evidence)

    change = (early["gamma"].summary()["mean"] - whole["gamma"].summary()["mean"]).sort_values(key=abs)
    evidence = f"the largest change is {change.iloc[-1]:+.3f}, for {change.index[-1]}"
    yield Finding(
        "The networks' weights differ in the early sample (by over 0.1)", abs(change.iloc[-1]) > 0.1, evidence
    )


def with_decimals(table: pd.DataFrame) -> pd.DataFrame:
    """Log marginal likelihoods are compared by their differences, which rounding to a few digits would hide."""
    return table.assign(**{name: table[name].map("{:,.2f}".format) for name in table.filter(like="log_")})


def tables(average: Any) -> list[Any]:
    models = average.models(top=5)
    return [
        "The most probable subsets. Each error is the Monte Carlo error of the column before it.",
        with_decimals(models[["probability", "probability_error", "log_evidence", "error", "slides_probability"]]),
        "Their posterior means of ρ and of the weights.",
        models[["rho", *models.filter(like="gamma").columns]],
        "The probability that each network is included.",
        average.inclusion(),
        average.plot_weights(),
        "Quantiles of the averaged parameters and effects.",
        average.quantiles([0.01, 0.5, 0.99]),
        "Each network alone.",
        with_decimals(average.single_networks()),
    ]


def analyse(options: Options) -> Analysis:
    returns, shock, networks, note = load(options)
    years = pd.PeriodIndex(returns.index).year
    split = LAST_CALM_YEAR if years[0] < LAST_CALM_YEAR < years[-1] else int(years[len(years) // 2 - 1])
    settings: dict[str, Any] = {"draws": 100, "error": 0.05} if options.quick else {}
    whole, early = (
        ms.average_networks(returns, shock, networks, end=end, progress=options.progress, **settings)
        for end in (None, split)
    )
    effects, early_effects = whole.effects().sel(regressor="shock"), early.effects().sel(regressor="shock")
    emitted = whole.effects("unit", direction="emitted").sel(regressor="shock", effect="indirect")
    span, early_span = f"{years[0]}-{years[-1]}", f"{years[0]}-{split}"
    return Analysis(
        "Which networks carry a US policy shock",
        [
            note,
            f"{returns.shape[1]} countries, {span}; the early sample is {early_span}. Intervals in the findings hold "
            "90%. Effects are returns in percent, for a shock of one unit.",
            "The paper is the slides of Göller and Konecny (2025). Unlike there, determinants are exact and the "
            "evidence is a true marginal likelihood.",
        ],
        list(findings(whole, early, effects, early_effects)),
        {
            "The networks": [whole.plot_similarity(), whole.plot_network()],
            f"Averaging, {span}": tables(whole),
            f"Averaging, {early_span}": tables(early),
            "Effects": [
                effects.plot(compare={early_span: early_effects}, label=span, title="Effects of a shock of one"),
                emitted.plot(title="The effect on all other countries that passes through each one"),
                "Median effects by year.",
                whole.effects("year").sel(regressor="shock").summary()["median"].unstack("effect"),
            ],
            "Chains of the most probable subset": [whole.mixing()],
        },
    )
