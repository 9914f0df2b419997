"""Which of a table's labels name its columns, and which of them are countries and series."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from macrosvar.data.countries import are_countries, country_share, is_country
from macrosvar.data.labels import Labelled, is_country_name, is_series_name
from macrosvar.data.record import ignored, use
from macrosvar.data.spread import GLOBAL, from_labelled, pairs, side_by_side
from macrosvar.data.stamps import fold
from macrosvar.errors import DataError, DataWarning, listing, warn

_ABOUT_COUNTRIES = re.compile(r"(?:\S+ )?(?:country|economy)(?: \S+)?|ref_area:.*|.*: ?reference area")


def column_labels(found: Labelled, keep_all: bool = False) -> pd.Index:
    """The labels that vary between the series; for a lone series, its name."""
    keys, header = found.keys, found.header
    if keep_all:
        shown = list(keys.columns)
    elif header is not None and keys[header].is_unique and None in (found.country, found.series):
        shown = [header]
    else:
        shown = [key for key in keys if keys[key].nunique() > 1]
        shown = shown or [key for key in (found.series, header) if key is not None][:1]
    if not shown:
        lone = found.value_name if found.value_name != "value" or keys.empty else keys.iloc[0, 0]
        return pd.Index([lone])
    if len(shown) == 1:
        return pd.Index(list(keys[shown[0]]))
    roles = {found.country: "country", found.series: "series"}
    return pd.MultiIndex.from_frame(keys[shown], names=[roles.get(key, key) for key in shown])


def pairs_of(found: Labelled, name: str | None, separator: str | None, country_first: bool | None) -> pd.DataFrame:
    """The series of one table under (country, series) columns."""
    if separator is not None and country_first is None and (field := _country_field(found, separator)) is not None:
        labels = _with_fields(found.keys[[found.header]]).drop(columns=found.header)
        return from_labelled(replace(found, keys=labels, country=field, series=None, header=None), name)
    if separator is not None:
        ignored("the headings name the series", name=name)
        return found.values.set_axis(_split(found, separator, country_first), axis=1)
    ignored("no separator= splits the headings", country_first=country_first)
    if found.country is None:
        found = _by_evidence(found, name)
    if _is_flat(found) and found.header is not None and not is_country_name(found.header):
        if name is None:
            _doubt_countries(found.keys[found.header])
        found = replace(found, keys=found.keys[[found.header]], country=found.header, series=None)
    frame = from_labelled(found, name)
    if name not in frame.columns.unique("series"):
        ignored("the file names its series. Choose among them with series=", name=name)
    return frame


def _country_field(found: Labelled, separator: str) -> Hashable | None:
    """The inner field that holds the countries, of headings that are keys like STS.M.AT.UNEH."""
    if (
        found.header is None
        or not _is_flat(found)
        or not found.keys[found.header].str.count(re.escape(separator)).min() > 1
    ):
        return None
    ends = [[heading.split(separator)[end] for heading in found.keys[found.header]] for end in (0, -1)]
    fields = _with_fields(found.keys[[found.header]]).drop(columns=found.header)
    return next((key for key in fields if all(are_countries(fields[key], rather_than=end) for end in ends)), None)


def _is_flat(found: Labelled) -> bool:
    return found.country is None and (found.keys.nunique() > 1).sum() <= 1


def _doubt_countries(headings: pd.Series) -> None:
    """Ask about headings that may each join a country and a series, and otherwise say what they were taken for."""
    advice = ""
    for mark in "._:":
        firsts = [heading.partition(mark)[0] for heading in headings if mark in heading]
        if len(firsts) > 0.7 * len(headings) and 1 < len(set(firsts)) < len(firsts):
            raise DataError(
                f"Headings like {headings.iloc[0]!r} may join a country and a series. If so, pass "
                f"separator={mark!r}; if each is a country, give the series a name with name=."
            )
        if len(firsts) > 0.7 * len(headings):
            advice = f" If they join a country and a series, pass separator={mark!r}."
    if not advice and country_share(headings) < 0.5:
        advice = " If they are one country's series, use read_table."
        for mark, end in ((" ", 0), (" ", -1), ("-", 0), ("-", -1)):
            if country_share(heading.split(mark)[end] for heading in headings) >= 0.5:
                advice = f" If they join a country and a series, pass separator={mark!r}."
    warn(
        f"The columns {listing(headings, 4)} were taken as countries, with one series called 'value'. Pass name= "
        f"to name it.{advice}",
        DataWarning,
    )


def _split(found: Labelled, separator: str, country_first: bool | None) -> pd.MultiIndex:
    """Headings like US_gdp or gdp_US as pairs. One without a country is a global series."""
    headings = column_labels(found)
    joined = [heading for heading in headings if separator and separator in heading]
    if not _is_flat(found) or not joined:
        raise DataError(f"separator={separator!r} does not split {listing(headings, 5)} into country and series.")
    firsts, lasts = [h.partition(separator)[0] for h in joined], [h.rpartition(separator)[2] for h in joined]
    if country_first is None:
        country_first = not are_countries(lasts, rather_than=firsts)
        if country_first and not are_countries(firsts, rather_than=lasts):
            warn(
                f"In headings like {joined[0]!r}, {firsts[0]!r} was taken as the country. Confirm that with "
                "country_first=True, or pass country_first=False.",
                DataWarning,
            )
    split = {h: h.split(separator, 1) if country_first else h.rsplit(separator, 1)[::-1] for h in joined}
    # Among countries, a heading like oil_price has no country and a series that no country has.
    national = {series for home, series in split.values() if is_country(home)}
    if sum(is_country(home) for home, _ in split.values()) > 0.6 * len(split):
        shared = {home for home, series in split.values() if series in national or is_country(home)}
        split = {h: pair for h, pair in split.items() if pair[0] in shared or pair[0].lower() == GLOBAL}
    if common := [heading for heading in headings if heading not in split]:
        warn(f"{listing(common)} has no country in its heading, and was read as a global series.", DataWarning)
    return pairs(*np.array([split.get(heading, (GLOBAL, heading)) for heading in headings], dtype=object).T)


def _by_evidence(found: Labelled, name: str | None) -> Labelled:
    """Find the countries among all the labels, by their codes and names, where no heading says which they are."""
    labels = _with_fields(found.labels.drop(columns=[found.series] * (found.series in found.labels), errors="ignore"))
    shares = {key: max(country_share(labels[key]), 0.5 * _names_countries(key)) for key in labels}
    varying = [key for key in found.keys if found.keys[key].nunique() > 1 and key != found.series]
    likely = [key for key in labels if shares[key] >= 0.5]
    likely.sort(key=lambda key: (labels[key].nunique() == 1, -round(shares[key], 1), key not in varying))
    if likely and not (_is_flat(found) and name is not None and labels[likely[0]].nunique() == 1):
        country = likely[0]
        if len(labels) > 1 and labels[country].is_unique and len(varying) == 1:
            return found
        if rivals := [key for key in likely[1:] if key in varying and shares[key] > 0.8 * shares[country]]:
            _say_unclear(labels, country, rivals[0])
    elif found.header is not None and len(varying) > 1:
        _say_unclear(labels, country := varying[0], varying[1])
    elif name is None and (above := [key for key in labels if _may_be_one_country(labels[key], found)]):
        _say_unclear(labels, country := above[0], found.header)
    else:
        return found
    use([repr(country)], "the countries, by their codes or names")
    if country in found.keys:
        return replace(found, country=country)
    labels = labels.join(found.keys[found.keys.columns.difference(labels.columns)])
    keys = labels[[country, *_series_keys(labels, country, found)]].apply(_codes)
    return replace(found, keys=keys, country=country, series=keys.columns[-1], header=None)


def _names_countries(heading: Hashable) -> bool:
    return bool(_ABOUT_COUNTRIES.fullmatch(fold(str(heading))))


def _may_be_one_country(line: pd.Series, found: Labelled) -> bool:
    is_name = re.fullmatch(r"[^\W\d]+(?: [^\W\d]+){0,2}", line.iloc[0])
    return found.header not in (None, line.name) and len(line) > 1 and line.nunique() == 1 and bool(is_name)


def _say_unclear(labels: pd.DataFrame, taken: Hashable, other: Hashable) -> None:
    warn(
        f"It is not clear which labels are countries, and {listing(labels[taken].unique(), 3)} were taken for them. "
        f"Confirm that with country_column={taken!r}, or choose {listing(labels[other].unique(), 3)} with "
        f"country_column={other!r}.",
        DataWarning,
    )


def _with_fields(labels: pd.DataFrame) -> pd.DataFrame:
    """The labels, and after them the fields of keys like Q:US:H or Q.US.H."""
    fields: dict[str, pd.Series] = {}
    for key, column in labels.items():
        for mark in ":.":
            keys = column.str.extract(rf"(?:^|\()(\w+(?:[{mark}]\w*){{2,}})\)?$", expand=False)
            if keys.notna().all() and keys.str.count(f"[{mark}]").nunique() == 1:
                parts = keys.str.split(mark, expand=True, regex=False)
                fields |= {f"{key}, field {j + 1}": part for j, part in parts.items() if part.nunique() > 1}
    return labels.assign(**fields)


def _series_keys(labels: pd.DataFrame, country: Hashable, found: Labelled) -> list[Hashable]:
    """The labels with the fewest values that tell one country's series apart."""
    others = [key for key in labels if key != country and (labels[key].nunique() > 1 or key in found.keys)]
    others.sort(key=lambda key: (not is_series_name(key), labels[key].nunique(), key != found.header))
    for key in others:
        if not labels.duplicated([country, key]).any() and (labels[key].nunique() < len(labels) or others[0] == key):
            return [key]
    chosen: list[Hashable] = []
    for key in others:
        if labels.duplicated([country, *chosen, key]).sum() < labels.duplicated([country, *chosen]).sum():
            chosen.append(key)
    return chosen[-1:] if not labels.duplicated([country, *chosen[-1:]]).any() else chosen


def _codes(column: pd.Series) -> pd.Series:
    """Labels like "US:United States" as their codes."""
    codes = column.str.extract(r"^(\w+) ?:[^:]+$", expand=False)
    return codes if codes.notna().all() and codes.nunique() == column.nunique() else column


def sheets_as(role: str, sheets: dict[str, Labelled]) -> pd.DataFrame:
    """A sheet for each country, or for each series, under (country, series) columns."""
    headings = {title: column_labels(found) for title, found in sheets.items()}
    for title in (title for title, own in headings.items() if own.nlevels > 1):
        raise DataError(f"Sheet {title!r} has both countries and series. Read it alone with sheet=.")
    # Sheets that each have their own codes are matched by a line of labels that they share.
    for line in range(min(found.labels.shape[1] for found in sheets.values())):
        other = {title: pd.Index(list(found.labels.iloc[:, line])) for title, found in sheets.items()}
        if all(own.is_unique for own in other.values()) and _shared(other) and not _shared(headings):
            headings = other if any(len(own) > 1 or is_country(own[0]) for own in other.values()) else headings
    titles = [title.rpartition("/")[2] for title in sheets]
    inside = [heading for own in headings.values() for heading in own]
    homes, kinds = (titles, inside) if role == "countries" else (inside, titles)
    if are_countries(kinds, rather_than=homes):
        meant = "series" if role == "countries" else "countries"
        warn(
            f"The series {listing(dict.fromkeys(kinds), 4)} look like countries. If so, pass sheets={meant!r}.",
            DataWarning,
        )
    frames = []
    for title, found, own in zip(titles, sheets.values(), headings.values(), strict=True):
        labels = ([title] * len(own), own)
        frames.append(found.values.set_axis(pairs(*(labels if role == "countries" else labels[::-1])), axis=1))
    return side_by_side(frames)


def _shared(headings: dict[str, pd.Index]) -> bool:
    return len({heading for own in headings.values() for heading in own}) < sum(map(len, headings.values()))
