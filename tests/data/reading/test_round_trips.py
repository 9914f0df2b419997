"""Random panels, written in every layout, precision and locale, come back the same or are refused."""

import csv
import gzip
import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms

SPELLINGS = {
    "Y": ["%Y", "%Y-12-31", "%Yy", "YR%Y"],
    "Q": ["%YQ%q", "Q%q %Y", "%Y:%q", "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y.%q", "%Y-0%q", "%Y%q"],
    "M": ["%Y-%m", "%Ym%m", "%b-%y", "%Y%m", "%m.%Y", "%Y.%m", "%d/%m/%Y", "%b %Y"],
}
# The delimiter, the decimal mark and the mark between thousands.
LOCALES = [
    (",", ".", ""),
    (",", ".", ","),
    (";", ",", ""),
    (";", ",", "."),
    ("\t", ".", ""),
    ("\t", ",", " "),
    ("|", ".", "'"),
]
# Levels at which numbers look like something else: months of a year, years, day numbers and thousands.
LEVELS = [(1.19, 0.01), (4.2, 0.003), (0, 1), (100, 5), (1990, 6), (36_000, 300), (2e5, 1e3), (-3, 0.5)]
COUNTRIES = ["US", "DE", "NA", "JPN", "Brazil", "EA", "IN"]
SERIES = ["y", "yr", "fx", "r_3m", "q", "mon", "gdp", "é", "m2", "time_dep"]


def wide(dates, cells, order):
    lines = [["", *(pair[side] for pair in cells)] for side in order]
    return [*lines, *([date, *row] for date, *row in zip(dates, *cells.values(), strict=True))]


def joined(dates, cells, order):
    header = ["date", *("_".join(pair[side] for side in order) for pair in cells)]
    return [header, *wide(dates, cells, ())]


def long(dates, cells, order):
    rows = ([*pair, date, cell] for pair, column in cells.items() for date, cell in zip(dates, column, strict=True))
    return [row[:: 1 - 2 * order[0]] for row in (["country", "variable", "date", "value"], *rows)]


def stacked(dates, cells, order):
    countries, series = (list(dict.fromkeys(side)) for side in zip(*cells, strict=True))
    rows = ([c, date, *(cells[c, s][t] for s in series)] for c in countries for t, date in enumerate(dates))
    return [row[:: 1 - 2 * order[0]] for row in (["country", "date", *series], *rows)]


def across(dates, cells, order):
    rows = ([*(pair[side] for side in order), *column] for pair, column in cells.items())
    return [[*(("country", "series")[side] for side in order), *dates], *rows]


def own_dates(dates, cells, order):
    blocks = [
        joined(dates[::step], {pair: cells[pair][::step]}, order) for pair, step in zip(cells, itertools.cycle((1, -1)))
    ]
    return [list(itertools.chain(*rows)) for rows in zip(*blocks, strict=True)]


LAYOUTS = [wide, joined, long, stacked, across, own_dates]


def trial(rng, layout, save, workbook):
    """Whether a random panel was read. It must then hold the values that were written."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    frequency, digits, (delimiter, point, group) = pick("YQM"), pick([0, 1, 2, 3, 4, 4, 6, 9]), pick(LOCALES)
    index = pd.period_range(
        f"{rng.integers(1975, 2010)}-{rng.integers(1, 13)}", periods=rng.integers(5, 20), freq=frequency
    )
    labels = (rng.choice(names, rng.integers(2, 4), replace=False).tolist() for names in (COUNTRIES, SERIES))
    columns = pd.MultiIndex.from_product(list(labels))
    levels = {series: pick([one for one in LEVELS if one[1] > 10.0**-digits]) for series in columns.unique(1)}
    truth = pd.DataFrame({pair: rng.normal(*levels[pair[1]], len(index)) for pair in columns}, index)
    texts = truth.map(lambda value: f"{value:,.{digits}f}")
    truth = texts.map(lambda text: float(text.replace(",", "")))
    form, dates = pick(["text"] * 4 + ["gzip", "spaces", "workbook"]), list(index.strftime(pick(SPELLINGS[frequency])))
    marks = str.maketrans({",": group if form != "spaces" else "", ".": point})
    cells = truth if form == "workbook" else texts.map(lambda text: text.translate(marks))
    rows = layout(dates, {pair: cells[pair].tolist() for pair in columns}, pick([(0, 1), (1, 0)]))
    rows = [["Made-up data"]] * pick([0, 1]) + rows + [["Source: a generator"]] * pick([0, 1])
    csv.writer(text := io.StringIO(), delimiter=" " if form == "spaces" else delimiter).writerows(rows)
    content = text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16"]))
    path = workbook(Data=rows) if form == "workbook" else save(gzip.compress(content) if form == "gzip" else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read = ms.read_panel(path, separator="_" if layout in (joined, own_dates) else None).to_frame()
        except ms.DataError:
            return False
    if any("was read with a decimal point" in str(one.message) for one in caught) and point == ",":
        return False  # whole thousands between tabs, which the warning asks about
    assert set(read.columns) == set(columns) and read.index.equals(index), text.getvalue()[:400]
    np.testing.assert_array_equal(read[columns], truth, text.getvalue()[:400])
    return True


@pytest.mark.parametrize("count", [25, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_values_or_an_error(save, workbook, layout, count):
    rng = np.random.default_rng([LAYOUTS.index(layout), count])
    assert sum(trial(rng, layout, save, workbook) for _ in range(count)) > 0.7 * count
