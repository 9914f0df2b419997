"""The explorer's views of each kind of result."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from macrosvar.data.weights import Weights
from macrosvar.errors import MacroSVARWarning, SpecificationError, TooLargeError, warn
from macrosvar.estimates.estimate import Estimate, statistics_of
from macrosvar.estimates.reduction import SummaryOnly
from macrosvar.identification.recursive import Generalized
from macrosvar.identification.scheme import evenly
from macrosvar.models.network import NetworkFit
from macrosvar.models.network.similarity import by_year
from macrosvar.outputs.connectedness import Connectedness
from macrosvar.outputs.requests import Dates
from macrosvar.outputs.scaling import Size
from macrosvar.report.views import Regions, View, joined, spaced, summarized
from macrosvar.results.fit import Fit
from macrosvar.results.shocks import Shocks, directions_of
from macrosvar.runtime.memory import held_bytes
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.labels import Selection

Explorable: TypeAlias = Shocks | Fit | Estimate | Connectedness | Weights

_AT_ONCE = 5e7  # numbers, over all draws, that are held before they are summarised
_WORK = 1e12  # multiplications for an output that needs all of a system's innovations
_FEWEST_DRAWS, _MOST_PARTS, _MOST_DRAWS = 200, 12, 1000


@dataclass(frozen=True)
class Request:
    """The arguments of `explore`, and ``numbers``: how many a page of the size asked for can hope to hold."""

    horizon: int
    shocks: Selection | None
    responses: Selection | None
    dates: Dates
    size: Size
    cumulative: bool | Selection
    regions: Regions | None
    prob: float
    numbers: float
    progress: bool


@dataclass(frozen=True)
class Gathered:
    """The views so far, and what the page must say of those that are missing."""

    views: list[View]
    omissions: list[str]

    def add(self, title: str, build: Callable[[], list[View]], optional: bool = True) -> None:
        """Warnings go to the page's reader as well as the caller. So does the reason why an output cannot be had."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", MacroSVARWarning)
                views = build()
        except (SpecificationError, TooLargeError) as error:
            if not optional:
                raise
            self.omissions.append(f"{title}: left out. {error}")
            return
        said = list(dict.fromkeys(str(own.message) for own in caught if issubclass(own.category, MacroSVARWarning)))
        said = said if len(said) <= 3 else [said[0], said[-1], f"There were {len(said) - 2:,} more such warnings."]
        for message in said:
            warn(message)
        self.views.extend(replace(view, notes=[*view.notes, *said]) for view in views)


def gather(result: Explorable | Mapping[str, Any], request: Request) -> Gathered:
    """The views of a result, or of each of several under its name."""
    found = Gathered([], [])
    if isinstance(result, Mapping):
        for name, value in result.items():
            own = gather(value, replace(request, numbers=request.numbers / len(result)))
            alone = len(own.views) == 1
            found.views.extend(replace(v, title=str(name) if alone else f"{name}: {v.title}") for v in own.views)
            found.omissions.extend(f"{name}. {text}" for text in own.omissions)
    elif isinstance(result, Shocks):
        _add_shocks(found, result, request)
    elif isinstance(result, NetworkFit):
        found.views.extend(_network_fit(result, request))
    elif isinstance(result, Fit) and result.structure is not None:
        _add_shocks(found, _unidentified(result, request), replace(request, dates=None))
        if not result.structure.shocks:
            note = "No shocks were identified, so these are generalised responses: each is to one series' own error."
            found.views[0] = replace(found.views[0], notes=[note, *found.views[0].notes])
    elif isinstance(result, Fit):
        found.views.extend(View(str(name), summarized(result[str(name)], request.prob)) for name in result.posterior)
    elif isinstance(result, Estimate):
        found.views.append(_estimate(result, request))
    elif isinstance(result, Connectedness):
        found.views.extend(_connectedness(result, request.prob))
    elif isinstance(result, Weights):
        found.views.append(_weights(result))
    else:
        raise SpecificationError(
            "The explorer takes shocks, a fit, an estimate, connectedness, weights, or a dict of them by name, not "
            f"{type(result).__name__}. For tables and figures, use write_report."
        )
    return found


def _unidentified(fit: Fit, request: Request) -> Shocks:
    """A VAR's own shocks if it is structural as sampled, and else generalised ones."""
    assert fit.structure is not None
    drifts = fit.structure.form.drifts()
    date = fit.structure.dates[-1] if drifts and request.dates is None else request.dates
    if fit.structure.shocks:
        return fit.identify(date=date)
    return fit.identify(
        Generalized(), min(fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"], _MOST_DRAWS), date=date
    )


def _add_shocks(found: Gathered, shocks: Shocks, request: Request) -> None:
    variables = directions_of(shocks).variables
    countries = list(dict.fromkeys(filter(None, variables.part("country"))))
    if request.regions is None and request.responses is None and len(countries) > 2:
        request = replace(request, regions=Regions({"Mean of all countries": countries}))
    found.add("Responses", partial(_responses, shocks, request), optional=False)
    found.add("Variance shares", partial(_variance_shares, shocks, request))
    found.add("Historical decomposition", partial(_decomposition, shocks, request))
    found.add("Connectedness", partial(_fit_connectedness, shocks, request, len(countries) > 1))


def _responses(shocks: Shocks, request: Request) -> list[View]:
    """From all the draws, a few shocks at one date at a time."""
    found = directions_of(shocks)
    names, rows = found.shocks.take(found.columns(request.shocks)), len(found.variables.positions(request.responses))
    each, dates = (request.horizon + 1) * rows, found.chosen_dates(request.dates)
    kept = [dates[i] for i in spaced(len(dates), max(int(request.numbers / (3 * each * len(names))), 2))]
    step = max(int(_room() / (each * found.source.shape[1])), 1)
    asked: dict[str, Any] = {"responses": request.responses, "size": request.size, "cumulative": request.cumulative}
    starts, tables = range(0, len(names), step), []
    with progress_bar(
        len(kept) * len(starts), "Summarising", "parts", request.progress and len(kept) * len(starts) > 4
    ) as bar:
        for date in kept:
            parts = []
            for first in starts:
                when = [found.dates[date]] if found.by_date else None
                paths = shocks.irf(request.horizon, shocks=list(names)[first : first + step], dates=when, **asked)
                table = summarized(paths, request.prob, regions=request.regions)
                parts.append(table.drop_vars(["shock_country", "shock_series"], errors="ignore"))
                bar.update()
            tables.append(joined(parts, "shock"))
    table, all_dates = joined(tables, "date"), len(dates) * found.by_date
    return [View("Responses", table, "paths", _undated(shocks), _names(request.regions), all_dates)]


def _variance_shares(shocks: Shocks, request: Request) -> list[View]:
    found = directions_of(shocks)
    dates, rows = _costly_dates(shocks, request, found.source.shape[1]), found.variables.positions(request.responses)
    horizons, each = list(range(request.horizon + 1)), len(rows) * (len(found.columns(request.shocks)) + 1)
    if each * len(horizons) * max(found.source.shape[1] / _room(), 12 * len(dates) / request.numbers) > 1:
        horizons = sorted({min(own, request.horizon) for own in (0, 1, 4, 8, 12)} | {request.horizon})
    some, notes = _fewer_draws(shocks, each * len(horizons))
    asked: dict[str, Any] = {"responses": request.responses, "shocks": request.shocks, "cumulative": request.cumulative}
    tables = [
        summarized(
            some.fevd(horizons=horizons, dates=None if date is None else [date], **asked),
            request.prob,
            regions=request.regions,
        )
        for date in dates
    ]
    notes += [*_undated(shocks), *_some_dates(shocks, request, dates)]
    notes += ["Generalised shocks are correlated, so their shares need not sum to one."] * (not found.orthogonal)
    return [View("Variance shares", joined(tables, "date"), "paths", notes, _names(request.regions))]


def _decomposition(shocks: Shocks, request: Request) -> list[View]:
    found = directions_of(shocks)
    structure, parts = found.systems.structure, len(found.columns(request.shocks))
    countries = set(found.variables.part("country"))
    by: Any = "country" if parts > _MOST_PARTS and len(countries) > 1 else None
    parts = (len(countries) if by else parts) + 2 + structure.exogenous.shape[1]
    some, notes = _fewer_draws(shocks, parts * len(structure.dates) * len(found.variables.positions(request.responses)))
    estimate = some.historical_decomposition(responses=request.responses, shocks=request.shocks, by=by)
    view = _estimate(estimate, request)
    return [replace(view, notes=[*view.notes, *notes, *["Each country's shocks are added up."] * bool(by)])]


def _fit_connectedness(shocks: Shocks, request: Request, by_country: bool) -> list[View]:
    found, fit = directions_of(shocks), shocks.fit
    draws = min(len(found.systems), _MOST_DRAWS)
    dates = _costly_dates(shocks, request, draws)
    date = dates if found.by_date else _lone_date(shocks)
    horizon = min(request.horizon, 10)
    table = fit.connectedness(horizon, by="country" if by_country else None, date=date, draws=draws)
    notes = [f"From generalised variance shares through horizon {horizon}, in {draws:,} draws, whatever the scheme."]
    notes += [*_undated(shocks), *_some_dates(shocks, request, dates)]
    return [replace(view, notes=[*view.notes, *notes]) for view in _connectedness(table, request.prob)]


def _connectedness(result: Connectedness, prob: float) -> list[View]:
    def in_percent(estimate: Estimate) -> xr.DataArray:
        return (100 * summarized(estimate, prob, "mean")).assign_attrs(unit="percent of the variance")

    shares = in_percent(result.shares).transpose("statistic", ..., "response", "shock")
    views = [
        View(
            "Connectedness",
            shares,
            "matrix",
            ["A row's errors are explained by the columns' shocks; its own share is left blank."],
        )
    ]
    if not isinstance(result.shares, SummaryOnly):
        margins = {"net": result.net, "to others": result.to_others, "from others": result.from_others}
        tables = [in_percent(estimate).expand_dims(measure=[name], axis=1) for name, estimate in margins.items()]
        views += [View("Net connectedness", joined(tables, "measure"), notes=["Net is to others less from others."])]
        if "date" in shares.dims:
            views += [View("Total connectedness", in_percent(result.total))]
    return views


def _estimate(estimate: Estimate, request: Request) -> View:
    layout = statistics_of(estimate, request.prob) if isinstance(estimate, SummaryOnly) else estimate.draws
    title, regions = str(layout.name or "estimate"), request.regions if "response" in layout.dims else None
    stacked = title == "historical decomposition" and {"shock", "date", "response"} <= set(layout.dims)
    table = summarized(estimate, request.prob, regions=regions, stacked=stacked)
    note = (
        "The bars and the table's last column are means, which add up; where outlying draws swamp a series' means, "
        "they leave those draws out. Click the legend to show the initial conditions and the deterministic terms."
    )
    return View(
        title[0].upper() + title[1:], table, "stacked" if stacked else "paths", [note] * stacked, _names(regions)
    )


def _network_fit(fit: NetworkFit, request: Request) -> Iterator[View]:
    sample, count = fit.constant_data, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    dated = isinstance(sample.get_index("date"), pd.PeriodIndex)
    networks = by_year(sample) if dated else sample["networks"].isel(matrix=0)
    if "beta" in fit.posterior:
        by = ["unit", *["year"] * (dated and sample.sizes["matrix"] > 1)]
        draws = min(count, max(int(_WORK / 10 / (sample.sizes["matrix"] * sample.sizes["unit"] ** 3)), _FEWEST_DRAWS))
        draws = min(draws, max(int(_room() / (3 * sample.sizes["regressor"] * networks[0, ..., 0].size)), 1))
        tables = [
            summarized(fit.effects(by, direction=name, draws=draws), request.prob).expand_dims(direction=[name], axis=1)
            for name in ("emitted", "received")
        ]
        note = "Emitted is the effect on all units of a rise in this one; received, that on this one of a rise in all."
        table = joined(tables, "direction").isel(effect=[2, 0, 1]).assign_attrs(unit="units of y, within the period")
        yield View("Effects", table, notes=[note, *[f"From {draws:,} of {count:,} draws."] * (draws < count)])
    if len(networks) > 1:
        mix = xr.dot(fit["gamma"].draws.mean("draw"), networks).expand_dims(network=["posterior mean mix"])
        networks = joined([mix, networks], "network")
        yield View("The networks' weights", summarized(fit["gamma"], request.prob))
    yield _links("Networks", networks)
    for name, title in (("rho", "Strength of spillovers (ρ)"), ("tau", "Time effects")):
        if name in fit.posterior:
            yield View(title, summarized(fit[name], request.prob))


def _weights(weights: Weights) -> View:
    years: list[Any] = [*weights.years] or [None]
    matrices = [xr.DataArray(weights.matrix(year=year)) for year in years]
    return _links("Network", xr.concat(matrices, pd.Index(years, name="year")) if weights.years else matrices[0])


def _links(title: str, matrices: xr.DataArray) -> View:
    table = matrices.expand_dims(statistic=["weight"]).assign_attrs(unit="share of the row")
    return View(title, table, "matrix", ["A row holds the weights of the partners that affect it."])


def _room() -> float:
    return min(_AT_ONCE, held_bytes() / 8)


def _names(regions: Regions | None) -> list[str]:
    return [] if regions is None else [str(name) for name in regions.members]


def _fewer_draws(shocks: Shocks, each: int) -> tuple[Shocks, list[str]]:
    """As many evenly spaced draws as can be held at once, of ``each`` numbers, and a note if they are not all."""
    found = directions_of(shocks)
    count, most = found.source.shape[1], max(int(_room() / each), _FEWEST_DRAWS)
    if count <= most:
        return shocks, []
    kept = evenly(count, most)
    fewer = replace(found, source=found.source[:, kept], vectors=found.vectors[:, kept])
    return Shocks(shocks.fit, fewer), [f"From {most:,} of {count:,} draws."]


def _costly_dates(shocks: Shocks, request: Request, draws: int) -> list[Any]:
    """The dates for an output whose cost is the cube of the variables; None stands for shocks with no dates."""
    found = directions_of(shocks)
    if not found.by_date:
        return [None]
    dates = found.dates[found.chosen_dates(request.dates)]
    work = draws * (request.horizon + 1) * (found.systems.structure.lags + 1) * len(found.variables) ** 3
    return list(dates[spaced(len(dates), max(int(_WORK / work), 2))])


def _some_dates(shocks: Shocks, request: Request, dates: list[Any]) -> list[str]:
    count = len(directions_of(shocks).chosen_dates(request.dates))
    return [f"This is slow to compute, so it is given at {len(dates)} of the {count} dates."] * (len(dates) < count)


def _lone_date(shocks: Shocks) -> Any:
    """Where a model that drifts was identified, if at one date or on average."""
    found = directions_of(shocks)
    if found.by_date or not found.systems.structure.form.drifts():
        return None
    return "average" if found.whens == ("average",) else found.dates[0]


def _undated(shocks: Shocks) -> list[str]:
    date = _lone_date(shocks)
    return [] if date is None else ["For the average system." if isinstance(date, str) else f"At {date}."]
