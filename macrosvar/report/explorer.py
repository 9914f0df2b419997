"""One HTML file in which a reader picks what to see. It holds its data and Plotly's script, and loads nothing."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

import macrosvar
from macrosvar.errors import SpecificationError, check_count, check_number, listing, warn
from macrosvar.estimates.summary import DEFAULT_PROB
from macrosvar.outputs.scaling import Size
from macrosvar.plots.style import COLORS
from macrosvar.report.gathering import Explorable, Request, gather
from macrosvar.report.views import EXACT, ROUNDED, Regions, View, as_record, deflated
from macrosvar.results.fit import Fit
from macrosvar.results.saving import title as described
from macrosvar.results.shocks import Shocks, directions_of
from macrosvar.runtime.atomic import atomic_path
from macrosvar.structure.labels import Selection

_LABEL_BYTES = 200_000  # for the page itself and its labels
_MOST_BYTES, _LEAST_BYTES = 5.4, 1.3  # that a number takes: exact and unpredictable, or rounded and on a smooth path


@dataclass(frozen=True, repr=False)
class Explorer:
    """What `explore` returns. It shows itself in a notebook.

    Attributes
    ----------
    html
        The whole page.
    path
        The file that it was written to, if any.
    views
        The titles of its tabs.
    """

    html: str
    path: Path | None
    views: tuple[str, ...]

    def _repr_html_(self) -> str:
        return (
            f'<iframe srcdoc="{html.escape(self.html)}" sandbox="allow-scripts allow-downloads" title="Explorer" '
            'style="width: 100%; height: 900px; border: 0"></iframe>'
        )

    def __repr__(self) -> str:
        place = "" if self.path is None else f" in {self.path}"
        return f"Explorer of {listing(self.views)}, {len(self.html) / 1e6:.1f} MB{place}"


def explore(
    result: Explorable | Mapping[str, Explorable],
    path: str | PathLike[str] | None = None,
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    horizon: int = 20,
    shocks: Selection | None = None,
    responses: Selection | None = None,
    dates: Any = None,
    size: Size = None,
    cumulative: bool | Selection = False,
    regions: Mapping[str, Any] | None = None,
    weights: Mapping[str, float] | pd.Series | None = None,
    prob: float = DEFAULT_PROB,
    max_megabytes: float = 15.0,
    progress: bool = True,
) -> Explorer:
    """Write one HTML file, which works offline, in which the reader picks shocks, countries, horizons and dates.

    It draws paths with bands, ranks the countries, shows values on hovering and downloads its tables. Labels and text
    are shown as they are, never read as HTML.

    Parameters
    ----------
    result
        `Shocks` give responses, variance shares, the historical decomposition and connectedness. A VAR's `Fit` gives
        the same for generalised shocks, or for its own if it is structural as sampled. A network model's fit gives its
        effects and networks. An `Estimate`, `Connectedness` or `Weights` is shown as it is. A dict names several.
    path
        The file to write. In a notebook it may be left out, since the result shows itself.
    notes
        Paragraphs set off at the top, such as the source of the data.
    horizon, shocks, responses, dates, size, cumulative
        What to compute from shocks or a VAR's fit, as in `Shocks.irf`. ``size`` scales the responses only.
    regions, weights
        Averages to show beside the countries, as in `Estimate.average`. They are taken draw by draw, so their bands are
        exact. For shocks, the default is the plain mean of all countries.
    prob
        The probability of the bands.
    max_megabytes
        To stay under this size, numbers are rounded to three digits, and then dates are thinned. The page says so.

    Examples
    --------
    >>> explore(shocks, "us-shock.html", regions={"euro": ["DE", "FR", "IT"]})  # doctest: +SKIP
    """
    limit = 1e6 * check_number("max_megabytes", max_megabytes, 0)
    room = max(limit - len(_library()) - _LABEL_BYTES, 1)
    if regions is None and weights is not None:
        raise SpecificationError("weights= weighs the countries of regions=, so give those too.")
    narrowing = {"shocks": shocks, "responses": responses, "dates": dates, "size": size, "cumulative": cumulative}
    given = [name for name, value in narrowing.items() if value is not None and value is not False]
    if given and not _has_shocks(result):
        raise SpecificationError(f"{listing(given)} is for shocks or a VAR's fit. Narrow an estimate with sel().")
    request = Request(
        horizon=check_count("horizon", horizon, 0),
        regions=None if regions is None else Regions(regions, weights),
        prob=check_number("prob", prob, 0, 1),
        numbers=room / _LEAST_BYTES,
        progress=progress,
        **narrowing,
    )

    def render() -> Explorer:
        found = gather(result, request)
        if not found.views:
            raise SpecificationError("There is nothing to explore. Give at least one result.")
        if regions is not None and not any(view.regions for view in found.views):
            warn("regions= is not used, since nothing here has responses by country.")
        environment = jinja2.Environment(loader=jinja2.PackageLoader("macrosvar.report", "."), autoescape=True)
        page = environment.get_template("explorer.html").render(
            title=title or "macrosvar explorer",
            notes=[notes] if isinstance(notes, str) else notes,
            about=[*_about(result), *found.omissions],
            content={"views": _fitted(found.views, room), "prob": request.prob, "colors": COLORS},
            library=_library(),
            script=Markup(resources.files("macrosvar.report").joinpath("explorer.js").read_text(encoding="utf-8")),
            version=macrosvar.__version__,
        )
        if len(page) > limit:
            warn(f"The explorer takes {len(page) / 1e6:.1f} MB, over max_megabytes. Choose fewer shocks or responses.")
        return Explorer(page, None if path is None else Path(path), tuple(view.title for view in found.views))

    if path is None:
        return render()
    with atomic_path(path) as temporary:  # which refuses a bad path before anything is computed
        explorer = render()
        temporary.write_text(explorer.html, encoding="utf-8", newline="")
    return explorer


@cache
def _library() -> str:
    """The script that Plotly's Python package ships, with its licence notice, deflated."""
    from plotly.offline import get_plotlyjs

    return deflated(get_plotlyjs().encode())


def _fitted(views: Sequence[View], room: float) -> list[dict[str, Any]]:
    """The views' records in about ``room`` bytes: exact if that is sure to fit, else rounded, else at fewer dates."""
    if _MOST_BYTES * sum(view.table.size for view in views) <= room:
        return [as_record(view, EXACT) for view in views]
    records, share = [as_record(view, ROUNDED) for view in views], 1.0
    thinnable = [i for i, view in enumerate(views) if view.thinnable]
    while (excess := sum(len(record["data"]) for record in records) - room) > 0 and thinnable:
        share *= 0.98 * max(1 - excess / sum(len(records[i]["data"]) for i in thinnable), 0)
        for i in list(thinnable):
            count = max(int(share * views[i].table.sizes["date"]), 2)
            records[i] = as_record(views[i].at_dates(count), ROUNDED)
            if count == 2:
                thinnable.remove(i)
    return records


def _has_shocks(result: object) -> bool:
    if isinstance(result, Mapping):
        return any(map(_has_shocks, result.values()))
    return isinstance(result, Shocks) or (isinstance(result, Fit) and result.structure is not None)


def _about(result: object) -> list[str]:
    """The model and the scheme behind each result that knows them."""
    if isinstance(result, Mapping):
        return [f"{name}. {line}" for name, value in result.items() for line in _about(value)]
    if isinstance(result, Shocks):
        found = directions_of(result)
        return [*_about(result.fit), f"Shocks: {found.scheme}, {found.source.shape[1]:,} draws."]
    return [f"Model: {described(result.attrs)}."] if isinstance(result, Fit) else []
