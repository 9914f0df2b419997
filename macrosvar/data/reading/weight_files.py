"""Finding weights in grids of cells: a matrix, a list of flows, or a sheet for each country or span of years."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from macrosvar.data.dates import is_date_name
from macrosvar.data.flows import DESTINATION, ORIGIN, Links, from_list, from_matrices, is_year, square
from macrosvar.data.labels import as_labels, is_total
from macrosvar.data.numerals import Share, parse_numbers
from macrosvar.data.reading.cells import Grid
from macrosvar.data.reading.codes import blank_text, is_code
from macrosvar.data.reading.timeline import EMPTY, MARK, NUMBER, REACH, TEXT, NoTableError, classify
from macrosvar.data.record import ignored, pass_over, quoted, use
from macrosvar.data.stamps import fold
from macrosvar.errors import DataError

_SPAN = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:\s*(?:[-–_ ]|to)\s*(\d{4}|\d\d))?(?!\d)")


class FlowColumns(NamedTuple):
    """The columns of a list of flows that the user named."""

    origin: Hashable | None
    destination: Hashable | None
    value: Sequence[Hashable]
    year: Hashable | None


def as_amounts(grid: Grid, missing: Sequence[object], decimal: str | None) -> Grid:
    """The grid with the codes for missing values marked, and percent cells at their stored values."""
    cells = blank_text(grid.cells, missing)
    if grid.unit == "row":
        cells = np.frompyfunc(lambda cell: cell.value if isinstance(cell, Share) else cell, 1, 1)(cells)
    if missing:
        figures = classify(cells) == NUMBER
        values = parse_numbers(cells[figures][None], lambda *_: "A flow", decimal=decimal, doubt=grid.doubt)[0]
        figures[figures] = is_code(values, missing)
        cells = np.where(figures, "#N/A", cells)
    return replace(grid, cells=cells)


def by_sheet_years(found: Mapping[str, Links]) -> Links | None:
    """Yearly links from sheets with names like 2019, W_2014_2016 or 1993-95, or None if they have other names."""
    matrices = []
    for title, links in found.items():
        if links.years or len(spans := _SPAN.findall(title)) != 1:
            return None
        first, last = spans[0]
        last = int(first) + (int(last) - int(first)) % 100 if len(last) == 2 else last or first
        matrices.append((f"{first}-{last}", pd.DataFrame(links.levels[0], links.countries, links.countries)))
    return from_matrices(matrices)


def by_sheet_countries(grids: Mapping[str, Grid], decimal: str | None) -> Links | None:
    """Yearly links from a sheet of years by partners for each country, or None if the sheets are not such."""
    tables = {title: table for title, grid in grids.items() if (table := _years_by_partners(title, grid))}
    homes = {home.lower(): home for home, *_ in tables.values()}
    partners = {name.lower() for _, table, _ in tables.values() for name in table.columns}
    if len(homes) < max(len(tables), 2) or 2 * len(homes.keys() & partners) <= len(homes):
        return None
    for title in [title for title in grids if title not in tables]:
        pass_over([f"sheet {title!r}"], "no years by partners", loud=(classify(grids[title].cells) == NUMBER).sum() > 3)
    flows, outside = [], set[str]()
    for title, (home, table, notes) in tables.items():
        use([f"sheet {title!r}"], "one country's flows, by year and partner")
        for part, has_numbers in notes:
            pass_over([f"{part} of sheet {title!r}"], "not a year's flows", loud=has_numbers)
        inside = table.columns.str.lower().isin(list(homes))
        outside |= set(table.columns[~inside])
        own = table.loc[:, inside].rename(columns=lambda name: homes[name.lower()])
        flows.append(own.melt(var_name="destination", ignore_index=False).assign(origin=home))
    pass_over(quoted(sorted(outside)), "partners with no sheet of their own", loud=True)
    return from_list(pd.concat(flows), "origin", "destination", "value", "year", decimal=decimal)


def _years_by_partners(title: str, grid: Grid) -> tuple[str, pd.DataFrame, list[tuple[str, bool]]] | None:
    """A sheet's country, its flows with the years down or across, and what else it holds."""
    if max(grid.cells.shape) > 400:
        return None
    lines = [(cells, j) for cells in (grid.cells, grid.cells.T) for j in range(min(cells.shape[1], 6))]
    marks = [np.array([False, *map(is_year, cells[1:, j])]) for cells, j in lines]
    (cells, column), dated = max(zip(lines, marks, strict=True), key=lambda pair: pair[1].sum())
    if not dated.any():
        return None
    figures, header = classify(cells) == NUMBER, int(dated.argmax()) - 1
    # Of several lines of labels, the partners' is the one that names this sheet, or else the last.
    header = next((row for row in range(header) if title in as_labels(cells[row])[column + 1 :]), header)
    top, body = as_labels(cells[header]), cells[dated]
    rest, home = [j for j in range(len(top)) if j != column], title
    # A column that repeats one of the partners names the sheet's own country.
    for j in [j for j in rest if not top[j] or ORIGIN.fullmatch(fold(top[j]))]:
        if len(own := set(as_labels(body[:, j])) - {""}) == 1 and own <= {*top, title}:
            rest.remove(j)
            home = own.pop()
    others = np.setdiff1d(np.flatnonzero(~dated), [header])
    notes = [(repr(next(filter(None, as_labels(cells[row])))[:40]), figures[row].sum() > 1) for row in others]
    notes += [("a column with no name", figures[dated, j].any()) for j in rest if not top[j]]
    named, years = [j for j in rest if top[j]], pd.Index(as_labels(body[:, column]), name="year")
    return home, pd.DataFrame(body[:, named], years, pd.Index(top[named], dtype=object), dtype=object), notes


def extract_links(grid: Grid, named: FlowColumns, where: Mapping[str, object], decimal: str | None) -> Links:
    """The links in a grid."""
    kinds = classify(grid.cells)
    sides = {column: as_labels(grid.cells[:20_000, column]) for column in (*range(min(4, kinds.shape[1])), -1)}
    for header, cells in enumerate(grid.cells[:REACH]):
        names = [fold(name) for name in as_labels(cells)]
        asked = [fold(str(name)) for name in named[:2] if name is not None]
        ends = [
            any(pattern.fullmatch(name) for name in names if len(name) > 2 or name == "to")
            for pattern in (ORIGIN, DESTINATION)
        ]
        for shift, columns in ((0, list(sides.values())), (1, [sides[-1]])) if not asked else ():
            if (corner := _matrix_corner(np.roll(cells, shift), [side[header + 1 :] for side in columns])) is not None:
                ignored("the file is a matrix", value_column=named.value, where=where)
                turned = replace(grid, cells=np.roll(grid.cells, shift, axis=1))
                return _matrices(turned, np.roll(kinds, shift, axis=1), header, corner, named.year, decimal)
        if (asked and any(name in names for name in asked)) or all(ends):
            return _flows(grid, kinds, header, named, where, decimal)
    for header in np.flatnonzero(((kinds[:-1] == TEXT).sum(axis=1) > 2) & (kinds[1:] == NUMBER).any(axis=1))[:1]:
        if np.isin(kinds[header + 1], (TEXT, MARK)).sum() > 1:
            return _flows(grid, kinds, header, named, where, decimal)
    raise NoTableError(
        "No weights were found. A matrix needs the same country labels along its top and down its side; a "
        "list of flows needs columns for origin, destination and value."
    )


def _matrix_corner(header: np.ndarray, sides: list[np.ndarray]) -> int | None:
    """The column whose labels, further down, are mostly those of this row."""
    best, most = None, 1
    for column, labels in enumerate(sides[: min(4, len(header) - 2)]):
        side = set(pd.unique(labels))
        top = [name for name in _as_on_side(as_labels(header[column + 1 :]), side) if name]
        shared = sum(name in side and not re.fullmatch(r"[01]|\d*[.,]\d+", name) for name in set(top))
        if shared > most and 2 * shared >= len(top):
            best, most = column, shared
    return best


def _as_on_side(top: np.ndarray, side: set[str]) -> np.ndarray:
    """The partners' labels as the side spells them: in its case, and without a prefix as in X110 or to_US."""
    spelling = {name.lower(): name for name in side}
    common = os.path.commonprefix([name for name in top if name and not is_total(name)])  # noqa: RUF071 - not paths
    prefix = re.match(r"(?:.*[_.]|[A-Za-z]+(?=\d*$))?", common)[0] if side.isdisjoint(top[top != ""]) else ""  # type: ignore[index]
    names = [name if name in side else spelling.get(name.removeprefix(prefix).lower(), name) for name in top]
    return np.array(names, dtype=object)


def _flows(
    grid: Grid,
    kinds: np.ndarray,
    header: int,
    named: FlowColumns,
    where: Mapping[str, object],
    decimal: str | None,
) -> Links:
    headings = as_labels(grid.cells[header])
    rows = np.arange(header + 1, len(kinds))
    rows = rows[((kinds[rows] != EMPTY).sum(axis=1) > 1) & (grid.cells[rows] != grid.cells[header]).any(axis=1)]
    # Footnotes at the end share no cell with the flows above them.
    while len(rows) > 1 and not _shares_a_cell(grid.cells, rows):
        rows = rows[:-1]
    _account(grid, kinds, header, rows, "it names none of the countries above it")
    _check_named(grid, kinds, rows, np.flatnonzero(headings[1:] == "") + 1)
    flows = pd.DataFrame(grid.cells[rows][:, headings != ""], columns=headings[headings != ""], dtype=object)
    return from_list(flows, *named, where, decimal, grid.doubt)


def _account(grid: Grid, kinds: np.ndarray, header: int, rows: np.ndarray, reason: str) -> None:
    """Record the rows that are neither the header nor links, with a warning for those that hold numbers."""
    use([grid.where(header)], "header")
    others = np.setdiff1d(np.arange(len(kinds)), [header, *rows])
    others = others[(grid.cells[others] != grid.cells[header]).any(axis=1)]
    loud = (kinds[others] == NUMBER).sum(axis=1) > (others < header)  # a title may quote a year
    pass_over(map(grid.where, others[~loud]), "a title or a note")
    pass_over(map(grid.where, others[loud]), reason, loud=True)


def _shares_a_cell(cells: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the last of the rows has an entry that also occurs in the earlier ones."""
    return not (set(cells[rows[-1]]) - {""}).isdisjoint(cells[rows[:-1][-5000:]].ravel())


def _check_named(grid: Grid, kinds: np.ndarray, rows: np.ndarray, unnamed: np.ndarray) -> None:
    for row in rows[(kinds[rows][:, unnamed] == NUMBER).any(axis=1)][:1]:
        raise DataError(
            f"In {grid.where(row)}, a number lies in a column that has no name. Name the column, or put "
            "numbers that hold the delimiter in quotes."
        )


def _matrices(
    grid: Grid, kinds: np.ndarray, header: int, corner: int, year: Hashable | None, decimal: str | None
) -> Links:
    top, side = as_labels(grid.cells[header]), as_labels(grid.cells[:, corner])
    is_value = kinds == NUMBER
    top[corner + 1 :] = _as_on_side(top[corner + 1 :], set(side[header + 1 :]))
    rows = np.array(
        [
            row
            for row in range(header + 1, len(side))
            if ((side[row] in top[corner + 1 :] and side[row]) or is_value[row, corner + 1 :].sum() > 1)
            and not is_total(side[row])
        ]
    )
    if not len(rows):
        raise NoTableError("The countries have no weights beside them.")
    _account(grid, kinds, header, rows, "a total, or no country's weights")
    columns = np.arange(corner + 1, len(top))
    _check_named(grid, kinds, rows, columns[top[columns] == ""])
    is_country = np.isin(top[columns], side[rows]) | (kinds[rows][:, columns] == NUMBER).any(axis=0)
    columns = np.array([j for j in columns[is_country] if top[j] and not is_total(top[j])])
    values = parse_numbers(
        grid.cells[rows][:, columns],
        lambda i, j: f"In {grid.where(rows[i])}, the weight of {top[columns[j]]!r} for {side[rows[i]]!r}",
        decimal=decimal,
        doubt=grid.doubt,
    )
    frame = pd.DataFrame(values, index=side[rows], columns=top[columns])
    use([f"{len(rows)} rows by {len(columns)} columns"], "a matrix, with the home countries down the side")
    others = [j for j in range(len(top)) if j != corner and j not in columns]
    dated = [j for j in others if is_date_name(top[j]) or (year is not None and fold(top[j]) == fold(str(year)))]
    if frame.index.has_duplicates:
        dated = dated or [j for j in others if all(is_year(cell) for cell in grid.cells[rows, j] if cell != "")]
    for j in [j for j in others if j not in dated[:1]]:
        pass_over([f"the column {top[j]!r}"], "no partner's weights", loud=j > corner and is_value[rows, j].any())
    for column in dated[:1]:
        years = pd.Series(as_labels(grid.cells[rows, column]))
        return from_matrices(frame.groupby(years.where(years != "").ffill().fillna("").to_numpy()))
    ignored("the matrix has no such column", year_column=year)
    checked = square(frame)
    return Links(checked.to_numpy()[None], tuple(checked.index), ())
