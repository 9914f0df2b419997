"""One HTML file with figures and tables inside it, and no script or outside link."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

import macrosvar
from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.estimate import Estimate
from macrosvar.outputs.connectedness import Connectedness
from macrosvar.outputs.robust import RobustBounds
from macrosvar.report.contents import fit_sections, shocks_sections
from macrosvar.results.fit import Fit
from macrosvar.results.shocks import Shocks
from macrosvar.runtime.atomic import atomic_path

Item: TypeAlias = Shocks | Fit | Estimate | Connectedness | RobustBounds | Figure | pd.DataFrame | pd.Series | str

_MOST_ROWS = 200


class Part(NamedTuple):
    kind: str
    content: Any


def write_report(
    result: Item | Mapping[str, Item | Sequence[Item]],
    path: str | PathLike[str],
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    horizon: int = 20,
) -> None:
    """Write a self-contained HTML report. Labels and text are shown as they are, never read as HTML.

    Parameters
    ----------
    result
        `Shocks`, a `Fit` or an `Estimate`; or a dict from headings to those, to figures, tables and text, or
        to lists of them. Figures are closed once they are in the report.
    notes
        Paragraphs set off at the top, such as the source of the data.
    horizon
        The last horizon shown for `Shocks`.
    """
    check_count("horizon", horizon)
    with atomic_path(path) as temporary:
        sections = [
            (heading, [part for item in items for part in _parts(item)])
            for heading, items in _sections(result, "", horizon)
        ]
        environment = jinja2.Environment(loader=jinja2.PackageLoader("macrosvar.report", "."), autoescape=True)
        page = environment.get_template("template.html").render(
            title=title or "macrosvar report",
            notes=[notes] if isinstance(notes, str) else notes,
            sections=sections,
            version=macrosvar.__version__,
        )
        temporary.write_text(page, encoding="utf-8")


def _sections(result: object, heading: str, horizon: int) -> Iterator[tuple[str, list[Item]]]:
    """Headings with their plain items. A fit or a set of shocks unfolds into sections of its own."""
    if isinstance(result, Mapping):
        for name, value in result.items():
            yield from _sections(value, ": ".join(filter(None, [heading, str(name)])), horizon)
    elif isinstance(result, Shocks | Fit):
        for name, items in shocks_sections(result, horizon) if isinstance(result, Shocks) else fit_sections(result):
            yield ": ".join(filter(None, [heading, name])), items
    else:
        items = list(result) if isinstance(result, list | tuple) else [result]
        if plain := [item for item in items if not isinstance(item, Shocks | Fit)]:
            yield heading or "Result", plain
        for item in items:
            if isinstance(item, Shocks | Fit):
                yield from _sections(item, heading, horizon)


def _parts(item: Item) -> Iterator[Part]:
    if isinstance(item, str):
        yield Part("text", item)
    elif isinstance(item, Figure):
        buffer = io.BytesIO()
        item.savefig(buffer, format="png", dpi=160)
        plt.close(item)
        yield Part("figure", (base64.b64encode(buffer.getvalue()).decode(), round(100 * item.get_figwidth())))
    elif isinstance(item, pd.DataFrame | pd.Series):
        table = pd.DataFrame(item).head(_MOST_ROWS).map(_cell)
        header = isinstance(item, pd.DataFrame) or item.name is not None
        words = all(any(map(str.isalpha, cell)) for cell in table.to_numpy().flat)
        html = table.to_html(escape=True, border=0, header=header, classes="words" if words else None)
        yield Part("table", Markup(html))
        if len(item) > _MOST_ROWS:
            yield Part("text", f"The first {_MOST_ROWS} of {len(item):,} rows.")
    elif isinstance(item, Estimate | Connectedness | RobustBounds):
        try:
            yield from _parts(item.plot())
        except SpecificationError as error:
            yield Part("text", f"No figure. {error}")
        if isinstance(item, Connectedness):
            yield Part("text", "Posterior means, in percent.")
        else:
            unit = (item if isinstance(item, Estimate) else item.least).unit
            yield Part("text", "Intervals hold 68%." + f" Unit: {unit}." * bool(unit))
        yield from _parts(item.table() if isinstance(item, Connectedness) else item.summary())
    else:
        raise SpecificationError(f"A report takes results, figures, tables and text, not {type(item).__name__}.")


def _cell(value: object) -> str:
    """Three significant digits, and whole numbers in full. Just over one there are four, as an R-hat needs."""
    if not isinstance(value, float | int | np.number) or isinstance(value, bool):
        return "" if value is None else str(value)
    number = float(value)
    if np.isnan(number):
        return ""
    if 1 < number < 1.05:
        return f"{number:.3f}"
    return f"{number:,.0f}" if number.is_integer() or abs(number) >= 100 else f"{number:#.3g}"
