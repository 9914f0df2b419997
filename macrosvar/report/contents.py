"""What the standard report of a fit or of identified shocks shows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from macrosvar.errors import SpecificationError
from macrosvar.estimates.convergence import MOST_R_HAT
from macrosvar.results.fit import Fit
from macrosvar.results.saving import title
from macrosvar.results.shocks import Shocks, directions_of

Sections = Iterator[tuple[str, list[Any]]]

_MOST_SHOCKS, _MOST_RESPONSES, _MOST_PARAMETERS, _MOST_DATES = 8, 24, 2000, 4
_BANDS = "Lines are posterior medians, and bands hold 68% of the posterior."


def fit_sections(fit: Fit) -> Sections:
    yield "Model", _model(fit)
    table, note = _parameters(fit)
    yield "Parameters", [note, table]


def shocks_sections(shocks: Shocks, horizon: int) -> Sections:
    found = directions_of(shocks)
    variables, names = found.variables, found.shocks.names[:_MOST_SHOCKS]
    responses = variables.names[:_MOST_RESPONSES]
    asked: dict[str, Any] = {"responses": responses, "shocks": names}
    if found.by_date:
        spread = np.linspace(0, len(found.dates) - 1, _MOST_DATES).astype(int)
        asked["dates"] = list(found.dates[np.unique(spread)])
    cut = [
        f"The first {len(shown)} of {total} {what} are shown."
        for shown, total, what in ((names, len(shocks.names), "shocks"), (responses, len(variables), "variables"))
        if len(shown) < total
    ]

    paths = shocks.irf(horizon, **asked)
    figures = []
    for name in names:
        own = paths.sel(shock=name)
        if "dates" in asked:
            first, *later = asked["dates"]
            others = {str(date): own.sel(date=date) for date in later}
            figures.append(own.sel(date=first).plot(compare=others, label=str(first), title=f"{name} shock"))
        else:
            figures.append(own.plot())
    yield ("Responses", [" ".join([f"Responses to a shock of one standard deviation. {_BANDS}", *cut]), *figures])

    horizons = sorted({0, min(4, horizon), min(8, horizon), horizon})
    shares = shocks.fevd(horizons=horizons, **asked).sel(shock=names).summary()["median"]
    yield (
        "Variance shares",
        ["Median shares of the forecast-error variance, in percent.", 100 * _wide(shares, "horizon")],
    )

    if len(variables) <= _MOST_RESPONSES and not found.by_date:
        if equations := [item for name in names for item in _equation(shocks, name)]:
            yield "Equations", equations
        yield "Shock series", [f"In standard deviations. {_BANDS}", shocks.series(names).plot(columns=2)]
    yield "Identification", [found.scheme, shocks.diagnostics]
    table, note = _parameters(shocks.fit)
    slowest = table.drop_duplicates().nsmallest(5, "ess_bulk")  # a covariance has each entry twice
    yield "Model", [*_model(shocks.fit), note, "The parameters with the fewest effective draws:", slowest]


def _wide(values: pd.Series, level: str) -> pd.DataFrame:
    return values.unstack(level).reindex(values.index.droplevel(level).unique())


def _equation(shocks: Shocks, name: str) -> list[Any]:
    """A shock's equation, if it has a variable of its own, without the coefficients that are always zero."""
    try:
        own = directions_of(shocks).own.get(name)
        equation = shocks.equation(name, None if isinstance(own, Mapping) else own)
    except SpecificationError:
        return []
    table = equation.summary()
    table = table.loc[table["sd"] != 0, ["median", "lower", "upper"]]
    return [f"Shock {name}: current {equation.draws.name}, with 68% intervals.", table] if len(table) else []


def _model(fit: Fit) -> list[Any]:
    settings = {
        key: fit.attrs[key] for key in ("method", "chains", "draws", "warmup", "thin", "seed") if key in fit.attrs
    }
    stability = [line for line in repr(fit).splitlines() if line.startswith(("Stability", "Trimmed"))]
    return [title(fit.attrs), *stability, *([pd.DataFrame([settings], ["sampling"])] if settings else [])]


def _parameters(fit: Fit) -> tuple[pd.DataFrame, str]:
    """The summary of the monitored parameters, as many as is quick, and a verdict on convergence."""
    names = list(fit.attrs.get("monitored", fit.posterior.data_vars))
    sizes = {name: int(np.prod(fit.posterior[name].shape[2:])) for name in names}
    smallest = sorted(names, key=lambda name: sizes[name])
    within = np.cumsum([sizes[name] for name in smallest]) <= _MOST_PARAMETERS
    chosen = [name for name in names if name == smallest[0] or within[smallest.index(name)]]
    table = fit.summary(chosen)
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    if np.isnan(r_hat):
        return table, "There are too few draws to judge convergence."
    verdict = "" if r_hat <= MOST_R_HAT else f" That is above {MOST_R_HAT}: the chains have not converged."
    scope = ", ".join(chosen)
    return (
        table,
        f"Over {scope}, the least effective sample size is {ess:,.0f} and the largest R-hat {r_hat:.3f}.{verdict}",
    )
