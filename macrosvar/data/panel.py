"""Several countries' series over one sample."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macrosvar.data.checks import balanced, names, refuse_collinear, refuse_constant
from macrosvar.data.dates import between
from macrosvar.data.labels import Columns, as_list, in_order
from macrosvar.data.spread import GLOBAL, pairs, side_by_side, spread, with_country
from macrosvar.errors import DataError, DataWarning, SpecificationError, listing, unknown, warn
from macrosvar.storage.tables import write_csv, write_excel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Variable = tuple[str, str]
Labels = str | Iterable[str]


class Panel:
    """Several countries' series over one sample, with no gaps unless they are allowed.

    A variable is a ``(country, series)`` pair. Countries may have different series. A series that belongs
    to no country, such as the oil price, is global: its country is the label ``Panel.GLOBAL``, which is not
    among ``countries``. Countries and series keep the order in which they first appear. A panel never
    changes: its methods return copies.

    Parameters
    ----------
    data
        A frame with (country, series) columns; a long frame with a date and a country in each row and
        either a column for each series or series and value columns (labels may be in the index); or a
        mapping from each country to its frame.
    global_series
        Global series, as the columns of a dated frame.
    allow_missing
        Series names or (country, series) pairs that may have missing values, or True for all. They may start late,
        end early or have holes, and the others keep every date. The model then needs ``missing="draw"``.
    date_column, country_column, series_column, value_column
        The columns of a long frame, where their headings do not show them.
    simulated
        Marks the data as simulated in every print-out and plot.

    Raises
    ------
    DataError
        For a gap, a repeated date, text, a constant series, or fewer than three dates. The message names the series
        and the date. Series that are collinear within a country are refused only by a model that uses them.

    Warns
    -----
    DataWarning
        If ragged ends were trimmed.

    Examples
    --------
    >>> panel = Panel(long_frame, global_series=oil)  # doctest: +SKIP
    >>> panel.select(countries=["US", "DE"], start="1999Q1")["DE", "y"]  # doctest: +SKIP
    """

    GLOBAL = GLOBAL

    def __init__(
        self,
        data: pd.DataFrame | Mapping[str, pd.DataFrame],
        global_series: pd.DataFrame | pd.Series | None = None,
        *,
        allow_missing: Collection[str | Variable] | bool = (),
        date_column: Hashable | None = None,
        country_column: Hashable | None = None,
        series_column: Hashable | None = None,
        value_column: Hashable | Iterable[Hashable] | None = None,
        simulated: bool = False,
    ) -> None:
        frame = spread(data, Columns(date_column, country_column, series_column, as_list(value_column)))
        if global_series is not None:
            frame = side_by_side([frame, with_country(global_series, GLOBAL)])
        if frame.columns.has_duplicates:
            twice = names(frame.columns[frame.columns.duplicated()])
            raise DataError(f"{twice} appears more than once in the panel. Rename or drop one.")
        allowed = _variables(allow_missing, frame.columns)
        frame = _without_empty(frame)
        homes = frame.columns.get_level_values("country")
        if (homes == GLOBAL).all():
            raise DataError("A panel needs at least one country with values.")
        codes = pd.factorize(homes)[0]
        frame = frame.iloc[:, np.argsort(np.where(homes == GLOBAL, len(codes), codes), kind="stable")]
        self._allowed = tuple(pair for pair in allowed if pair in frame.columns)
        self._table = balanced(frame, "panel", self._allowed, min_rows=3)
        self._simulated = bool(simulated)
        self._positions: dict[str, dict[str, int]] = {}
        for position, (country, series) in enumerate(self._table.columns):
            self._positions.setdefault(country, {})[series] = position
        refuse_constant(self._table, "panel")

    @property
    def dates(self) -> pd.Index:
        """The sample: a PeriodIndex, or consecutive integers for undated data."""
        return self._table.index

    @property
    def countries(self) -> tuple[str, ...]:
        """The countries, in order."""
        return tuple(country for country in self._positions if country != GLOBAL)

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series that at least one country has."""
        return tuple(dict.fromkeys(series for _, series in self.variables))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The countries' (country, series) pairs, country by country: the columns of ``frame``."""
        return tuple(pair for pair in self._table.columns if pair[0] != GLOBAL)

    @property
    def frame(self) -> pd.DataFrame:
        """The countries' data, dates by (country, series). ``to_frame`` adds the global series."""
        return self._take(range(len(self.variables)))

    @property
    def global_series(self) -> pd.DataFrame:
        """The global series, dates by names. It has no columns if there are none."""
        return self._take(self._positions.get(GLOBAL, {}).values()).droplevel("country", axis=1)

    @property
    def missing(self) -> tuple[Variable, ...]:
        """The variables that have missing values. A model that cannot draw them must refuse the panel."""
        return tuple(self._table.columns[self._table.isna().any()])

    @property
    def simulated(self) -> bool:
        """Whether the data are simulated."""
        return self._simulated

    def series_of(self, country: str) -> tuple[str, ...]:
        """The series that a country has."""
        if country not in self._positions:
            raise unknown("country", country, self._positions)
        return tuple(self._positions[country])

    def countries_with(self, series: str) -> tuple[str, ...]:
        """The countries that have a series."""
        found = tuple(country for country in self.countries if series in self._positions[country])
        if not found:
            raise unknown("series", series, self.series)
        return found

    def by_country(self, series: str) -> pd.DataFrame:
        """One series, dates by the countries that have it."""
        positions = [self._positions[country][series] for country in self.countries_with(series)]
        return self._take(positions).droplevel("series", axis=1)

    def __getitem__(self, key: str | Variable) -> pd.DataFrame | pd.Series:
        """``panel["DE"]`` is that country's frame, and ``panel["DE", "y"]`` one series."""
        if not (isinstance(key, tuple) and len(key) == 2):
            country = str(key)
            positions = [self._positions[country][series] for series in self.series_of(country)]
            return self._take(positions).droplevel("country", axis=1)
        if key[1] not in self.series_of(key[0]):
            raise unknown(f"series of {key[0]}", key[1], self.series_of(key[0]))
        return self._table[key].copy()

    def __contains__(self, key: object) -> bool:
        """Whether the panel has a country or a (country, series) pair."""
        return key in self._positions or (isinstance(key, tuple) and key in self._table.columns)

    __iter__ = None  # Whether to go over dates, countries or variables is for the caller to say.

    def __len__(self) -> int:
        """The number of dates."""
        return len(self._table)

    def select(
        self,
        countries: Labels | None = None,
        series: Labels | None = None,
        *,
        start: object = None,
        end: object = None,
    ) -> "Panel":
        """Part of the panel, in the order asked for.

        Parameters
        ----------
        countries
            The countries to keep. Global series stay.
        series
            The series to keep, global ones included. A country need not have them all.
        start, end
            The first and last date, in any spelling. A year stands for all of its periods.
        """
        return self.with_frame(subset(self._table, countries, series, start, end))

    def aggregate(self, name: str, members: Labels, sizes: Mapping[str, float] | pd.Series) -> "Panel":
        """Replace some countries by their weighted average, which takes the place of the first of them.

        Parameters
        ----------
        name
            The region's label.
        members
            Its countries.
        sizes
            A weight for each member, such as GDP at purchasing power parity. For each series the weights
            are rescaled over the members that have it, with a warning if some do not.
        """
        inside = region(name, members, self.countries)
        shares = member_sizes(sizes, inside)
        table = self._table
        averages, partial = {}, []
        for series in dict.fromkeys(s for country in inside for s in self._positions[country]):
            have = [country for country in inside if series in self._positions[country]]
            weights = shares[have].to_numpy()
            averages[series] = table[[(c, series) for c in have]].to_numpy() @ (weights / weights.sum())
            if len(have) < len(inside):
                partial.append(f"{series!r} without {listing(c for c in inside if c not in have)}")
        if partial:
            warn(f"{name} averages {'; '.join(partial)}, for lack of data.", DataWarning)
        block = pd.DataFrame(averages, index=self.dates)
        block.columns = pairs([name] * len(averages), list(averages))
        is_member = table.columns.get_level_values("country").isin(inside)
        first = int(is_member.argmax())
        rest = table.loc[:, ~is_member]
        joined = pd.concat([rest.iloc[:, :first], block, rest.iloc[:, first:]], axis=1)
        gaps = [pair for pair in block.columns if block[pair].isna().any()]
        return self.with_frame(joined, allow_missing=gaps)

    def with_frame(self, frame: pd.DataFrame, *, allow_missing: Collection[str | Variable] | bool = ()) -> "Panel":
        """A panel of an edited ``to_frame()``, checked afresh, with this one's settings."""
        kept = [pair for pair in self._allowed if pair in frame.columns]
        allowed = allow_missing is True or [*kept, *as_list(() if allow_missing is False else allow_missing)]
        return Panel(frame, allow_missing=allowed, simulated=self._simulated)

    def to_frame(self) -> pd.DataFrame:
        """All data, dates by (country, series), with the global series last under ``Panel.GLOBAL``."""
        return self._take(range(self._table.shape[1]))

    def to_long(self) -> pd.DataFrame:
        """All data with the columns date, country, series and value."""
        rows, count = self._table.shape
        labels = self._table.columns.repeat(rows).to_frame(index=False)
        labels.insert(0, "date", self.dates[np.tile(np.arange(rows), count)])
        return labels.assign(value=self._table.to_numpy().ravel(order="F"))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the long table, which `read_panel` reads back exactly."""
        write_csv(self._for_export(), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the long table as an xlsx workbook."""
        write_excel(self._for_export(), path)

    def plot(self, series: Labels | None = None, *, countries: Labels | None = None) -> "Figure":
        """Draw a chart for each series, with a line for each country, and return the figure."""
        from macrosvar.plots.data import plot_panel

        return plot_panel(subset(self._table, countries, series, None, None), GLOBAL, self._simulated)

    def _for_export(self) -> pd.DataFrame:
        return self.to_long().assign(note="simulated") if self._simulated else self.to_long()

    def _take(self, positions: Iterable[int]) -> pd.DataFrame:
        part = self._table.iloc[:, list(positions)].copy()
        part.columns = part.columns.remove_unused_levels()
        if self._simulated:
            part.attrs["simulated"] = True
        return part

    def __repr__(self) -> str:
        count = len(self.countries)
        held = {series: len(self.countries_with(series)) for series in self.series[:12]}
        shown = [series if have == count else f"{series} ({have} of {count})" for series, have in held.items()]
        lines = [
            f"{'Simulated panel' if self._simulated else 'Panel'}: {len(self.variables)} variables, "
            f"{len(self)} dates ({self.dates[0]} to {self.dates[-1]})",
            f"  countries ({count}): {listing(self.countries)}",
            f"  series ({len(self.series)}): {', '.join(shown)}{', ...' * (len(self.series) > 12)}",
        ]
        if GLOBAL in self._positions:
            lines.append(f"  global series: {listing(self._positions[GLOBAL])}")
        return "\n".join(lines)


def _variables(labels: Collection[str | Variable] | bool, columns: pd.MultiIndex) -> list[Variable]:
    """The variables that series names and (country, series) pairs refer to."""
    if isinstance(labels, bool):
        return list(columns) * labels
    found: list[Variable] = []
    for wanted in [labels] if isinstance(labels, tuple) and labels in list(columns) else as_list(labels):
        matches = [pair for pair in columns if wanted in (pair, pair[1])]
        if not matches:
            known = columns if isinstance(wanted, tuple) else columns.unique("series")
            raise unknown("series in allow_missing", wanted, known)
        found += matches
    return found


def _without_empty(frame: pd.DataFrame) -> pd.DataFrame:
    empty = frame.isna().all().to_numpy()
    if empty.any() and not empty.all():
        warn(f"Left out {names(frame.columns[empty])}, with no values in the sample.", DataWarning)
    return frame.loc[:, ~empty]


def refuse_collinear_series(frame: pd.DataFrame) -> None:
    """An error if a country's series are collinear. Two countries may share a series, such as a policy rate."""
    homes = frame.columns.get_level_values("country")
    for country in homes.unique():
        refuse_collinear(frame.loc[:, homes == country], "panel")


def choose(what: str, wanted: object, known: Iterable[str]) -> list[str]:
    """The labels asked for, each known and named once; all of them if none are asked for."""
    choices = dict.fromkeys(known)
    chosen = list(choices) if wanted is None else [str(one) for one in in_order(f"{what} labels", wanted)]
    for one in chosen:
        if one not in choices:
            raise unknown(what, one, choices)
    if not chosen or len(set(chosen)) < len(chosen):
        raise SpecificationError(f"Name at least one {what}, and each only once, not [{listing(chosen)}].")
    return chosen


def subset(frame: pd.DataFrame, countries: object, series: object, start: object, end: object) -> pd.DataFrame:
    """Part of a frame with (country, series) columns, in the order asked for."""
    homes = choose("country", countries, frame.columns.unique("country"))
    place = {home: rank for rank, home in enumerate(dict.fromkeys([*homes, GLOBAL]))}
    columns = [pair for pair in frame.columns if pair[0] in place]
    kinds = {kind: rank for rank, kind in enumerate(choose("series", series, (pair[1] for pair in columns)))}
    columns = [pair for pair in columns if pair[1] in kinds]
    columns.sort(key=lambda pair: (place[pair[0]], 0 if series is None else kinds[pair[1]]))
    left = {pair[0] for pair in columns}
    if lost := [home for home in homes if home not in left and home != GLOBAL]:
        warn(f"Left out {listing(lost)}, with none of the series {listing(kinds)}.", DataWarning)
    return frame.loc[between(frame.index, start, end), columns]


def region(name: str, members: object, countries: Collection[str]) -> list[str]:
    """The members of a new region, checked along with its name."""
    inside = choose("country", as_list(members), countries)
    if not isinstance(name, str) or name.lower() in ("", GLOBAL) or (name in countries and name not in inside):
        raise SpecificationError(f"A region cannot be called {name!r}. Choose a name that is not in use.")
    return inside


def member_sizes(sizes: Mapping[str, float] | pd.Series, members: list[str]) -> pd.Series:
    """The members' sizes, each positive."""
    if not isinstance(sizes, Mapping | pd.Series):
        raise SpecificationError(
            "sizes must map each country to one number, as a dict or a Series. Average yearly sizes first."
        )
    given = pd.to_numeric(pd.Series(dict(sizes)), errors="coerce").reindex(members).astype(float)
    if (bad := ~(np.isfinite(given) & (given > 0))).any():
        raise DataError(f"sizes has no positive number for {listing(given.index[bad])}. Give each member one.")
    return given
