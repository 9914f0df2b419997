"""Which networks carry a US policy shock to stock markets, in the manner of Göller and Konecny (2025).

The user's files are ``returns.csv`` (date, country, value; in percent), ``shock.csv`` (date, value) and
``networks.csv`` (network, year, origin, destination, value; the origin is the country that is affected).
The sample is the years that the returns and every network cover.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import macrosvar as ms
from macrosvar.report.page import Item
from macrosvar.studies.study import Analysis, Finding, Options, converged, convergence, interval

QUICK_COUNTRIES = ["US", "CA", "GB", "DE", "FR", "IT", "ES", "NL", "SE", "JP"]
LAST_CALM_YEAR, TWINS = 2006, 0.95
OMITTED = {
    "Table 1": "It compares the features of three papers, and holds no result.",
    "Figure 2, and the rows and columns for debt and equity in every table": "They need bilateral portfolio holdings, "
    "which are not among the package's data sets. Networks of your own can be given with --data.",
    "The animations of the networks' similarity and evolution": "The two figures by year stand for them.",
    "The slides' own numbers": "We do not have their returns or their networks.",
}


class Inputs(NamedTuple):
    returns: pd.DataFrame
    shock: pd.Series
    networks: dict[str, ms.Weights]
    note: str


def in_monthly_means(surprises: pd.Series) -> pd.Series:
    """The change in the monthly mean of the cumulated surprises, which is how they enter a monthly mean price.

    A surprise counts in its own month by the share of the days from it on, and in the next month by the rest.
    """
    days = pd.PeriodIndex(surprises.index, freq="D")
    later = surprises * ((days.day - 1) / days.days_in_month).to_numpy()
    now, carried = (ms.transform.sum_events(part, "M") for part in (surprises - later, later))
    return pd.Series(now + carried.shift(fill_value=0.0), name="shock")


def from_datasets(countries: list[str] | None) -> Inputs:
    """Monthly returns for 2001-2014, in the countries that both the monthly panel and the GVAR database have."""
    monthly, gvar, surprises = (ms.datasets.load(name) for name in ("gvar_monthly", "gvar", "fed_surprises"))
    assert gvar.weights is not None and monthly.weights is not None
    returns = 100 * monthly.data.by_country("eq").diff().loc["2001-02":"2014"]
    names, years = countries or [name for name in returns if name in gvar.weights.countries], range(2001, 2015)

    def network(links: dict[int, pd.DataFrame]) -> ms.Weights:
        apart = {year: one.where(one.index.to_numpy()[:, None] != names, 0) for year, one in links.items()}
        return ms.Weights({year: one.div(one.sum(axis=1), axis=0) for year, one in apart.items()})

    networks = {
        "inputs": monthly.weights,
        "trade": gvar.weights,
        "dependents": network({year: gvar.weights.matrix(names, year=year).T for year in years}),
        "size": network(
            {year: pd.DataFrame([gvar["ppp_gdp"].loc[str(year), names]] * len(names), names) for year in years}
        ),
    }
    note = (
        "Public data stand in for the authors'. Returns are monthly, as theirs are, but from share prices that behave "
        "as monthly means, not closing prices. So each surprise in the three-month fed funds future counts in its own "
        "month by the share of the days that remain, and in the next month by the rest. A partner counts by its "
        "input-output links over 2000-2014 (inputs), by its share of a country's trade (trade), by the share of its "
        "own trade that it does with the country (dependents), or by its GDP (size). The last three change by year."
    )
    shock = in_monthly_means(surprises["assets"]["FF4"].loc["2000":"2015"].dropna())
    return Inputs(returns[names], shock, networks, note)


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
    return from_datasets(QUICK_COUNTRIES if options.quick else None) if options.data is None else from_files(options)


def band(estimate: ms.Estimate) -> pd.Series:
    return estimate.summary(prob=0.9).iloc[0]


def findings(whole: Any, early: Any, effects: ms.Estimate, early_effects: ms.Estimate) -> Iterator[Finding]:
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
    yield Finding(
        "Spillovers, as measured by ρ, are weaker in the early sample", early_rho["upper"] < rho["median"], evidence
    )

    twins = whole.similarity() > TWINS  # the data cannot divide the weight between them, so it is summed
    groups = {name: " and ".join(twins.columns[row]) or name for name, row in twins.iterrows()}
    change = early["gamma"].summary()["mean"] - whole["gamma"].summary()["mean"]
    change = change.groupby(groups).sum().sort_values(key=abs)
    evidence = f"the largest change is {change.iloc[-1]:+.3f}, for {change.index[-1]}"
    evidence += f"; networks whose links have a correlation over {TWINS} count as one"
    yield Finding(
        "The networks' weights differ in the early sample (by over 0.1)", abs(change.iloc[-1]) > 0.1, evidence
    )


def with_decimals(table: pd.DataFrame) -> pd.DataFrame:
    """Log marginal likelihoods are compared by their differences, which rounding to a few digits would hide."""
    return table.assign(**{name: table[name].map("{:,.2f}".format) for name in table.filter(like="log_")})


def quantiles(fit: Any, number: int, probs: list[float], whose: str) -> list[Item]:
    table = fit.quantiles(probs)
    effects = table.index.str.startswith(("direct", "indirect", "total"))
    return [
        f"Table {number}. Posterior quantiles of the parameters, {whose}.",
        table[~effects],
        f"Table {number + 1}. Posterior quantiles of the effects, {whose}.",
        table[effects],
    ]


def averaging(average: Any, number: int, between: list[Any]) -> list[Item]:
    """The slides' table of that number, whatever they have next, and their two tables of quantiles."""
    models = average.models(top=5)
    return [
        f"Table {number}. The five most probable subsets. Each error is the Monte Carlo error of the column before "
        "it, and slides_probability is what the slides' stand-in for the marginal likelihood would give.",
        with_decimals(models[["probability", "probability_error", "log_evidence", "error", "slides_probability"]]),
        f"Table {number}, continued. Their posterior means of ρ and of the weights.",
        models[["rho", *models.filter(like="gamma").columns]],
        *between,
        *quantiles(average, number + 1 + bool(between), [0.01, 0.5, 0.99], "averaged over the subsets"),
        "The probability that each network is included, and the posterior of its weight.",
        average.inclusion(),
        average.plot_weights(),
    ]


def traces(fit: ms.Fit, title: str) -> Figure:
    """The chains of α, β, ρ and the weights."""
    columns = {"α": fit["alpha"].draws, "β": fit["beta"].draws[:, 0], "ρ": fit["rho"].draws}
    if fit.posterior.sizes["network"] > 1:
        columns |= {f"weight of {own['network'].item()}": own for own in fit["gamma"].draws.T}
    draws = xr.DataArray(pd.DataFrame(columns).rename_axis(index="draw", columns="parameter"))
    return fit.estimate(draws).plot(kind="trace", title=title)


def common_shocks(spans: dict[str, tuple[Any, Any]]) -> list[Item]:
    """ρ and the networks' inclusion in each span's averages, without time effects and with them."""
    rows, singles = {}, {}
    for span, (plain, timed) in spans.items():
        for name, average in (("the slides' model", plain), ("with time effects", timed)):
            inclusion = average.inclusion()["probability"].add_prefix("inclusion of ")
            rows[span, name] = {"ρ": interval(band(average["rho"])), **inclusion}
            singles[span, name] = {
                network: interval(band(average.subset(network)["rho"])) for network in average.inclusion().index
            }
    span, (plain, timed) = next(iter(spans.items()))
    before, after = band(plain["rho"]), band(timed["rho"])
    return [
        "This is not in the slides. In their model, whatever moves all markets together and is not the policy shock "
        "counts as a spillover. Time effects take out each date's common move, so ρ is then measured only by whether "
        "a market follows its own partners more closely than it follows the rest. They also take up the policy shock, "
        "which is the same for all countries, so its effects cannot be estimated with them.",
        f"Over {span}, ρ is {interval(before)} without time effects and {interval(after)} with them.",
        pd.DataFrame.from_dict(rows, "index"),
        "ρ with each network alone. A network in which all countries have much the same partners, as one by size, is "
        "hard to tell from the time effects. Its ρ then rests on the assumption of equal error variances, and can "
        "swing widely between samples.",
        pd.DataFrame.from_dict(singles, "index"),
        timed["rho"].plot(
            kind="histogram",
            compare={"the slides' model": plain["rho"]},
            label="with time effects",
            title=f"The posterior of ρ, {span}",
        ),
    ]


def analyse(options: Options) -> Analysis:
    returns, shock, networks, note = load(options)
    dates = pd.PeriodIndex(returns.index)
    years = dates.year
    split = LAST_CALM_YEAR if years[0] < LAST_CALM_YEAR < years[-1] else int(years[len(years) // 2 - 1])
    span, early_span = f"{years[0]}-{years[-1]}", f"{years[0]}-{split}"
    settings: dict[str, Any] = {"progress": options.progress} | ({"draws": 100, "error": 0.05} if options.quick else {})
    whole, early = (ms.average_networks(returns, shock, networks, end=end, **settings) for end in (None, split))
    effects, early_effects = whole.effects().sel(regressor="shock"), early.effects().sel(regressor="shock")
    reported = {"ρ": whole["rho"], "weights": whole["gamma"], "effects": effects}
    reported |= {"early ρ": early["rho"], "early weights": early["gamma"], "early effects": early_effects}
    try:
        spans = {span: (whole, ms.average_networks(returns, None, networks, time_effects=True, **settings))}
        if not options.quick:
            timed = ms.average_networks(returns, None, networks, time_effects=True, end=split, **settings)
            spans[early_span] = early, timed
        survival = common_shocks(spans)
        reported |= {f"ρ with time effects, {name}": timed["rho"] for name, (_, timed) in spans.items()}
    except ms.DataError as error:
        survival = [f"These data do not allow time effects. {error}"]
    chains = convergence(reported)
    found = [one._replace(converged=converged(chains)) for one in findings(whole, early, effects, early_effects)]
    if dates.freqstr[0] in "QY":
        caution = ". With returns less frequent than monthly the sign is not evidence: surprise cuts cluster in periods"
        found[0] = found[0]._replace(evidence=f"{found[0].evidence}{caution} when markets fall for other reasons")

    best, full, first = whole.subset(), whole.subset(*networks), next(iter(networks))
    emitted = whole.effects("unit", direction="emitted").sel(regressor="shock", effect="indirect")
    five = [0.01, 0.05, 0.5, 0.95, 0.99]
    return Analysis(
        "Which networks carry a US policy shock",
        [
            note,
            f"{returns.shape[1]} countries, {span}; the early sample is {early_span}. Intervals in the text hold "
            "90%. Effects are returns in percent, for a shock of one unit.",
            "The model is y = α + ρ W y + β shock + ε, where y holds the countries' returns and W is a weighted mean "
            "of the networks. So ρ is the strength of spillovers, and gamma holds the networks' weights. The direct "
            "effect is that of a country's own exposure, and the indirect one comes through its partners.",
            "The paper is the slides of Göller and Konecny (2025), whose numbers the figures and tables carry. Unlike "
            "there, determinants are exact and the evidence is a true marginal likelihood.",
        ],
        found,
        {
            "How much of ρ survives time effects": survival,
            "The networks": [
                f"Figure 1. The network {first}. The slides show trade in intermediate inputs.",
                whole.plot_network(first),
                "The estimated mix of the networks.",
                whole.plot_network(),
                f"Network similarity, in {years[-1]} and by year.",
                whole.plot_similarity(int(years[-1])),
                whole.plot_similarity("all"),
                "Network evolution.",
                whole.plot_evolution(),
            ],
            f"Averaging, {span}": averaging(
                whole, 2, ["Table 3. Diagnostics of the most probable subset's chains.", best.mixing()]
            ),
            f"Averaging, {early_span}": averaging(early, 6, []),
            "Effects": [
                effects.plot(compare={early_span: early_effects}, label=span, title="Effects of a shock of one"),
                emitted.plot(title="The effect on all other countries that passes through each one"),
                "Median effects by year. The total does not depend on the networks, so only its split can change.",
                whole.effects("year").sel(regressor="shock").summary()["median"].unstack("effect"),
            ],
            "Each network alone": [
                f"Table 9. The marginal likelihood, the mean of ρ and the median effects, {span}.",
                with_decimals(whole.single_networks()),
                f"Table 10. The same for {early_span}.",
                with_decimals(early.single_networks()),
            ],
            "The full model and the best model": [
                traces(full, "Trace plot of the full model"),
                "Table 11. Diagnostics of the chains of the full model, which has every network.",
                full.mixing(),
                *quantiles(full, 12, five, "in the full model"),
                *quantiles(best, 14, five, "in the most probable subset"),
                traces(best, f"Trace plot of the best model: {whole.models().index[0]}"),
                "Convergence of what this report gives.",
                chains,
            ],
        },
        OMITTED,
    )
