"""Matrices of links between countries, from labelled frames and from lists of bilateral flows."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.data.dates import is_date_name
from macrosvar.data.labels import as_labels, as_list, find_column, holds_text, label
from macrosvar.data.limits import check_cells
from macrosvar.data.numerals import Doubt, parse_numbers
from macrosvar.data.record import pass_over, quoted, use
from macrosvar.data.stamps import fold, stamp
from macrosvar.errors import DataError, DataWarning, listing, warn

_CODE = r"(?:[ _]?(?:country|area|economy))?(?:[ _]?(?:code|iso\d?|name|desc))?"
ORIGIN = re.compile(
    rf"(?:origin|from|reporter|reporting|home|source|exporter|country|ref[ _]area|iso3?_o|row|i){_CODE}"
)
DESTINATION = re.compile(
    rf"(?:destination|dest|to|partner|counterpart|foreign|target|importer|iso3?_d|column|j){_CODE}"
)


class Links(NamedTuple):
    """Links as given, before rows are scaled. Fixed links have one matrix and no years."""

    levels: Float[np.ndarray, "year country partner"]
    countries: tuple[str, ...]
    years: tuple[int, ...]


def years_of(cell: object) -> range:
    """The years that a label such as 1990 or "1990-1992" covers."""
    text = label(cell).removesuffix(".0")
    if span := re.fullmatch(r"([12]\d{3})(?:\s*(?:[-–_/:]|to)\s*([12]\d{3}))?(?: \[YR\d{4}\])?", text):
        if years := range(int(span[1]), int(span[2] or span[1]) + 1):
            return years
    elif (found := stamp(cell)) and found.kind in ("year", "day", "either order") and found.year > 99:
        return range(found.year, found.year + 1)
    raise DataError(f"{text!r} is not a year. Weights are fixed, or given for years like 1990 or 1990-1992.")


def is_year(cell: object) -> bool:
    """Whether a label is a plausible year, or a span of them."""
    try:
        return 1800 <= years_of(cell)[0] < 2200
    except DataError:
        return False


def square(matrix: pd.DataFrame, when: str = "") -> pd.DataFrame:
    """A matrix of numbers whose columns are in the order of its rows."""
    if not isinstance(matrix, pd.DataFrame):
        raise DataError(
            f"Weights are matched by label, so they must be a DataFrame with countries as its index and its "
            f"columns, not {type(matrix).__name__}. Read a file with read_weights."
        )
    check_cells(matrix.size, "The weight matrix")
    if isinstance(matrix.index, pd.RangeIndex) and matrix.shape[1] == len(matrix) + 1:
        matrix = matrix.set_index(matrix.columns[0])
    rows, columns = pd.Index(as_labels(matrix.index)), pd.Index(as_labels(matrix.columns))
    for side, own, other in (("row", rows, columns), ("column", columns, rows)):
        if own.empty or "" in own:
            raise DataError(f"A {side} of the weights{when} has no country. If its code is NA, use read_weights.")
        if own.has_duplicates:
            raise DataError(
                f"{listing(own[own.duplicated()].unique())} labels more than one {side} of the "
                f"weights{when}. Keep one; for a list of flows, use Weights.from_flows."
            )
        if len(alone := own.difference(other, sort=False)):
            opposite = other.difference(own, sort=False)
            raise DataError(
                f"The weights{when} have a {side} for {listing(alone)} but no "
                f"{'column' if side == 'row' else 'row'}"
                f"{f', and the reverse for {listing(opposite)}' if len(opposite) else ''}. Rows and columns "
                "must name the same countries."
            )
    cells = matrix.to_numpy(dtype=object)[:, columns.get_indexer(rows)]
    values = parse_numbers(cells, lambda i, j: f"The weight of {rows[j]!r} for {rows[i]!r}{when}")
    np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise DataError(
            f"The weight of {rows[column]!r} for {rows[row]!r}{when} is missing. Write 0 if there is no link."
        )
    return pd.DataFrame(values, index=rows, columns=rows)


def from_matrices(matrices: Iterable[tuple[object, pd.DataFrame]]) -> Links:
    """Links from pairs of a year, or a span of years, and its matrix."""
    by_year: dict[int, pd.DataFrame] = {}
    for when, matrix in matrices:
        years, checked = years_of(when), square(matrix, f" in {label(when)}")
        for year in years:
            if by_year.setdefault(year, checked) is not checked:
                raise DataError(f"There is more than one weight matrix for {year}. Keep one.")
    if not by_year:
        raise DataError("There are no weight matrices.")
    ordered = sorted(by_year)
    countries = by_year[ordered[0]].index
    check_cells(len(ordered) * len(countries) ** 2, "The set of weight matrices")
    for year in ordered:
        if len(odd := countries.symmetric_difference(by_year[year].index)):
            raise DataError(
                f"{listing(odd)} is in the weights of only one of {ordered[0]} and {year}. Give every year "
                "the same countries."
            )
    levels = np.stack([by_year[year].loc[countries, countries].to_numpy() for year in ordered])
    return Links(levels, tuple(countries), tuple(ordered))


def _column(given: Hashable | None, matches: list[Hashable], flows: pd.DataFrame, role: str) -> Hashable:
    if given is not None:
        return find_column(given, flows.columns)
    if len(matches) != 1:
        raise DataError(
            f"It is not clear which of the columns {listing(matches or flows.columns)} holds the {role}. "
            f"Name it with {role}_column=."
            + f" A list adds columns up, as in value_column={matches[:2]!r}."
            * (role == "value" and len(matches) > 1)
        )
    return matches[0]


def _ends(flows: pd.DataFrame, origin: Hashable | None, destination: Hashable | None) -> tuple[Hashable, Hashable]:
    """The columns of origins and destinations. Of a name and a code for the same countries, the code is taken."""
    ends = []
    for given, other, pattern, role in (
        (origin, destination, ORIGIN, "origin"),
        (destination, origin, DESTINATION, "destination"),
    ):
        matches = [heading for heading in flows if pattern.fullmatch(fold(str(heading))) and heading != other]
        if len(matches) > 1 and len({len(flows[matches].drop_duplicates()), *flows[matches].nunique()}) == 1:
            # The other end's labels decide, if it was named.
            known = set() if other is None else set(flows[find_column(other, flows.columns)])
            ranks = [
                (known.isdisjoint(flows[h]), "iso" not in fold(str(h)), "code" not in fold(str(h))) for h in matches
            ]
            matches = [matches[ranks.index(min(ranks))]]
        ends.append(_column(given, matches, flows, role))
    return ends[0], ends[1]


def _years_down(
    flows: pd.DataFrame, value: list[Hashable], year: Hashable | None
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Flows with a column for each year, as a row for each."""
    years = [heading for heading in flows if is_year(heading)]
    asked = [find_column(wanted, flows.columns) for wanted in value]
    if not years or year is not None or len(asked) == 1 or not set(asked) <= set(years):
        return flows, value
    labels = flows.drop(columns=years).rename(columns=lambda h: f"{h} label" if is_date_name(h) or h == "flow" else h)
    check_cells(labels.size * len(years), "The list of flows")
    return labels.join(flows[asked or years]).melt(list(labels), var_name="year", value_name="flow"), ["flow"]


def from_list(
    flows: pd.DataFrame,
    origin: Hashable | None,
    destination: Hashable | None,
    value: Hashable | Iterable[Hashable] | None,
    year: Hashable | None,
    where: Mapping[Any, object] | None = None,
    decimal: str | None = None,
    doubt: Doubt = "point",
) -> Links:
    """Links from a row for each pair of countries, and perhaps year. A pair that is not listed is zero.

    Several value columns are added up, and so are the rows of several labels that ``where`` keeps.
    """
    if not isinstance(flows, pd.DataFrame) or flows.empty:
        raise DataError("Flows must be a DataFrame with rows of an origin, a destination and a value.")
    check_cells(flows.size, "The list of flows")
    flows = flows.reset_index(drop=all(name is None for name in flows.index.names))
    if flows.columns.has_duplicates:
        raise DataError(f"More than one column is named {listing(flows.columns[flows.columns.duplicated()])}.")
    flows, kinds = _keep_rows(flows, where or {})
    origin, destination = _ends(flows, origin, destination)
    flows, asked = _years_down(flows, as_list(value), year)
    dated = [heading for heading in flows if is_date_name(heading)]
    year = _column(year, dated, flows, "year") if dated or year is not None else None
    rest = [heading for heading in flows if heading not in (origin, destination, year, "")]
    figures = [heading for heading in rest if not holds_text(flows[heading]) and not _is_label(heading)]
    values = [_column(wanted, figures, flows, "value") for wanted in asked or [None]]
    for role, headings in {
        "origins": [origin],
        "destinations": [destination],
        "years": [year],
        "flows": values,
    }.items():
        use(quoted(heading for heading in headings if heading is not None), role)
    pass_over(quoted(heading for heading in rest if heading not in values), "neither a country, a year nor the flow")
    ends = np.concatenate([as_labels(flows[origin]), as_labels(flows[destination])])
    if (ends == "").any():
        raise DataError("A flow has no origin or no destination. If the code is NA, use read_weights.")
    codes, countries = pd.factorize(ends)
    rows, columns = codes.reshape(2, -1)
    periods, spans = pd.factorize(as_labels(flows[year]) if year is not None else np.full(len(flows), ""))
    check_cells(len(spans) * len(countries) ** 2, "The set of weight matrices")

    def describe(row: int, _: int = 0) -> str:
        when = f" in {spans[periods[row]]}" if year is not None else ""
        return f"The flow from {countries[rows[row]]!r} to {countries[columns[row]]!r}{when}"

    cell = (periods * len(countries) + rows) * len(countries) + columns
    if (twice := pd.MultiIndex.from_arrays([cell, *(flows[kind] for kind in kinds)]).duplicated()).any():
        same = flows[cell == cell[twice.argmax()]]
        remedy = "Keep one row for each pair, or name the years with year_column=."
        for other in [h for h in rest if h not in (*values, *kinds) and same[h].nunique() > 1][:1]:
            labels = list(pd.unique(as_labels(same[other])))
            remedy = (
                f"Keep one kind of row, as with where={ {**(where or {}), other: labels[0]}!r}. A list of labels, "
                f"from {listing(labels, 6)}, adds their rows up."
            )
        raise DataError(f"{describe(int(twice.argmax()))} is listed more than once. {remedy}")
    amounts = parse_numbers(flows[values].to_numpy(dtype=object), describe, decimal=decimal, doubt=doubt)
    if (absent := np.isnan(amounts).any(axis=1) & (rows != columns)).any():
        warn(
            f"{describe(int(absent.argmax()))} is missing. All {absent.sum()} missing flows count as 0.",
            DataWarning,
        )
    if len(silent := np.setdiff1d(columns, rows)):
        warn(f"{listing(countries[silent])} is never an origin, and so has no foreign variables.", DataWarning)
    if len(unseen := np.setdiff1d(rows, columns)):
        warn(f"{listing(countries[unseen])} is never a destination. Check how it is spelled.", DataWarning)
    levels = np.zeros((len(spans), len(countries), len(countries)))
    np.add.at(levels, (periods, rows, columns), np.where(np.isnan(amounts), 0.0, amounts).sum(axis=1))
    if year is None:
        return Links(levels, tuple(countries), ())
    frames = (pd.DataFrame(matrix, index=countries, columns=countries) for matrix in levels)
    return from_matrices(zip(spans, frames, strict=True))


def _is_label(heading: Hashable) -> bool:
    """Whether a column is headed as countries or codes, which may be numbers."""
    name = fold(str(heading))
    return bool(
        re.search(r"code$", name) or (len(name) > 2 and (ORIGIN.fullmatch(name) or DESTINATION.fullmatch(name)))
    )


def _keep_rows(flows: pd.DataFrame, where: Mapping[Any, object]) -> tuple[pd.DataFrame, list[Hashable]]:
    """The rows that have a given label in each of the given columns, and those columns."""
    headings = [find_column(wanted, flows.columns) for wanted in where]
    for heading, choices in zip(headings, where.values(), strict=True):
        labels, wanted = as_labels(flows[heading]), [label(choice) for choice in as_list(choices)]
        for choice in [choice for choice in wanted or [""] if choice not in labels][:1]:
            raise DataError(f"No row has {choice!r} under {heading!r}. The choices are {listing(pd.unique(labels))}.")
        keep = pd.Index(labels).isin(wanted)
        pass_over((f"the rows with {one!r} under {heading!r}" for one in pd.unique(labels[~keep])), "not in where=")
        flows = flows[keep]
    return flows, headings
