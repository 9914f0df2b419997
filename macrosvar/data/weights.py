"""How much each country matters to each other one."""

import copy
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from macrosvar.data.dates import parse_dates
from macrosvar.data.flows import Links, from_list, from_matrices, square
from macrosvar.data.labels import as_list
from macrosvar.data.panel import Labels, Panel, choose, member_sizes, region
from macrosvar.data.record import ignored
from macrosvar.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    check_choice,
    check_count,
    listing,
    unknown,
    warn,
)
from macrosvar.storage.tables import write_csv, write_excel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DatedWeights(NamedTuple):
    """Weights matched to dates: date ``t`` uses ``matrices[index[t]]``.

    The matrices are distinct, and in order of first use. Fixed weights give one.
    """

    matrices: Float[np.ndarray, "distinct country partner"]
    index: Int[np.ndarray, " date"]  # type: ignore[assignment]


class Weights:
    """Weights of partner countries: fixed or by year, and perhaps different for some series.

    Row ``i`` holds the weights of country ``i``'s partners, so its foreign variable is
    ``x*[i] = Σ_j W[i, j] x[j]``. The diagonal is zero. A row sums to one, or is all zero for a country with
    no foreign variables. Countries are always matched by label. Weights never change: methods return copies.

    Parameters
    ----------
    matrix
        A frame with the same countries, in any order, as index and columns; or a mapping from years (or spans
        such as ``"1990-1992"``) to such frames. Entries may be shares or raw flows.
    transpose
        Whether the home countries are in the columns.

    Raises
    ------
    DataError
        If rows and columns name different countries, or an entry is negative, missing or text.

    Warns
    -----
    DataWarning
        If rows were rescaled, the diagonal was cleared, or the matrix looks transposed.

    Examples
    --------
    >>> trade = Weights.from_flows(flows).average(2014, 2016)  # doctest: +SKIP
    >>> matrices, index = trade.with_series({"lr": finance}).for_panel(panel, "lr")  # doctest: +SKIP
    """

    def __init__(self, matrix: pd.DataFrame | Mapping[int | str, pd.DataFrame], *, transpose: bool = False) -> None:
        check_choice("transpose", transpose, (True, False))
        if isinstance(matrix, Links):
            links = matrix
        elif isinstance(matrix, Mapping):
            links = from_matrices(matrix.items())
        else:
            checked = square(matrix)
            links = Links(checked.to_numpy()[None], tuple(checked.index), ())
        self._links, self._are_shares = _checked(links._replace(levels=links.levels.mT) if transpose else links)
        self._by_series: dict[str, Weights] = {}

    @classmethod
    def from_flows(
        cls,
        flows: pd.DataFrame,
        *,
        origin_column: Hashable | None = None,
        destination_column: Hashable | None = None,
        value_column: Hashable | Iterable[Hashable] | None = None,
        year_column: Hashable | None = None,
        where: Mapping[Hashable, object] | None = None,
    ) -> "Weights":
        """Weights from a row for each origin (the home country), destination (its partner) and perhaps year.

        Pairs that are not listed are zero. Columns need naming only where their headings do not show their
        roles. ``where`` keeps the rows with given labels, as in ``where={"network": "trade"}``. A list of
        value columns, or of labels in ``where``, is added up, as for exports plus imports. The years may also head
        the columns.
        """
        return cls(from_list(flows, origin_column, destination_column, value_column, year_column, dict(where or {})))

    @property
    def countries(self) -> tuple[str, ...]:
        """The countries, in order."""
        return self._links.countries

    @property
    def years(self) -> tuple[int, ...]:
        """The years that have a matrix; empty for fixed weights."""
        return self._links.years

    @property
    def series(self) -> tuple[str, ...]:
        """The series that have weights of their own."""
        return tuple(self._by_series)

    def with_series(self, weights: Mapping[str, "Weights | pd.DataFrame"]) -> "Weights":
        """These weights, with others for the named series, such as financial weights for interest rates."""
        if not isinstance(weights, Mapping):
            raise SpecificationError("with_series takes a mapping from series names to weights.")
        given = {name: own if isinstance(own, Weights) else Weights(own) for name, own in weights.items()}
        plain = {name: own._for(name) for name, own in given.items()}  # noqa: SLF001 - another of this class
        return self._with(self._links, self._by_series | plain)

    def matrix(
        self,
        countries: Labels | None = None,
        *,
        series: str | None = None,
        partners: Labels | None = None,
        year: int | None = None,
    ) -> pd.DataFrame:
        """One weight matrix, with its rows rescaled to sum to one.

        Parameters
        ----------
        countries
            The rows and columns, in this order. By default, all.
        series
            The series whose weights to use, if it has its own.
        partners
            The countries that have the series. Other columns are zero, and so is the row of a country that
            has no link to any of them.
        year
            The year, for weights that change.
        """
        own = self._for(series)
        labels, matrices = self._scaled(series, countries, partners)
        if year is None and len(own.years) > 1:
            raise SpecificationError(
                f"These weights change by year ({own.years[0]} to {own.years[-1]}). Give year=, or fix them "
                "with .average(start, end)."
            )
        position = 0 if year is None else _positions(own, np.array([check_count("year", year)]))[0]
        rows, columns = pd.Index(labels, name="country"), pd.Index(labels, name="partner")
        return pd.DataFrame(matrices[position], index=rows, columns=columns)

    def for_dates(
        self,
        dates: pd.Index | Iterable[object],
        countries: Labels | None = None,
        *,
        series: str | None = None,
        partners: Labels | None = None,
    ) -> DatedWeights:
        """The distinct matrices that some dates use, and each date's position among them.

        A date takes the matrix of its year. A year without one takes the latest before it, or else the first,
        with a warning. The other arguments are those of `matrix`.
        """
        own = self._for(series)
        _, matrices = self._scaled(series, countries, partners)
        index = pd.Index(dates)
        if not own.years:
            return DatedWeights(matrices, np.zeros(len(index), dtype=np.int64))
        if pd.api.types.is_integer_dtype(index) and not 1000 <= index.min() <= index.max() < 2300:
            raise DataError("The weights change by year, but the data have no dates. Use weights.average().")
        years = (index if isinstance(index, pd.PeriodIndex) else parse_dates(index)).year
        seen: dict[bytes, int] = {}
        first_equal = np.array([seen.setdefault(one.tobytes(), position) for position, one in enumerate(matrices)])
        codes, used = pd.factorize(first_equal[_positions(own, np.asarray(years))])
        return DatedWeights(matrices[used], codes.astype(np.int64))

    def for_panel(self, panel: Panel, series: str | None = None) -> DatedWeights:
        """The weights of one series over a panel's countries and dates, rescaled over those that have it.

        Rows and columns are in the order of ``panel.countries``. With no series, all countries are partners.
        """
        for name in self._by_series:
            if name not in panel.series:
                raise unknown("series with weights of its own", name, panel.series)
        partners = None if series is None else panel.countries_with(series)
        return self.for_dates(panel.dates, panel.countries, series=series, partners=partners)

    def average(self, start: int | None = None, end: int | None = None) -> "Weights":
        """Fixed weights from the mean of the entries as given, over the years ``start`` to ``end`` inclusive.

        Flows are averaged before they are turned into shares, as in the GVAR literature.
        """
        levels, countries, years = self._links
        if years:
            first = years[0] if start is None else check_count("start", start)
            last = years[-1] if end is None else check_count("end", end)
            inside = [first <= year <= last for year in years]
            if not any(inside) or first < years[0] or last > years[-1]:
                raise SpecificationError(
                    f"Cannot average from {first} to {last}: the weights cover {years[0]} to {years[-1]}."
                )
            levels = levels[inside].mean(axis=0, keepdims=True)
        elif not any(own.years for own in self._by_series.values()):
            ignored("these weights do not change by year", start=start, end=end)
        by_series = {name: own.average(start, end) if own.years else own for name, own in self._by_series.items()}
        return self._with(Links(levels, countries, ()), by_series)

    def select(self, countries: Labels) -> "Weights":
        """The weights among some countries, in that order, with the rows rescaled."""
        labels, positions = _find(self, countries)
        links = Links(self._links.levels[:, positions][:, :, positions], tuple(labels), self.years)
        return self._with(links, {name: own.select(labels) for name, own in self._by_series.items()})

    def aggregate(self, name: str, members: Labels, sizes: Mapping[str, float] | pd.Series | None = None) -> "Weights":
        """Merge some countries into a region, as `Panel.aggregate` does, and drop the links among them.

        Raw flows are added up. Shares do not say how large each member is, so they need ``sizes`` to weight
        the members' rows; flows do not use it.
        """
        inside = region(name, members, self.countries)
        labels = list(dict.fromkeys(name if country in inside else country for country in self.countries))
        merge = np.array([[(name if c in inside else c) == new for c in self.countries] for new in labels], float)
        scale = pd.Series(1.0, index=self.countries)
        if self._are_shares:
            if sizes is None:
                raise SpecificationError(
                    f"These weights are shares, so the members of {name} cannot simply be added. Pass "
                    "sizes=, such as each member's GDP or total trade."
                )
            shares = member_sizes(sizes, inside)
            scale[inside] = shares / shares.sum()
        elif sizes is not None and not self._by_series:
            warn("sizes= has no effect: these weights are flows, and the members' are added up.", DataWarning)
        levels = (merge * scale.to_numpy()) @ self._links.levels @ merge.T * (1 - np.eye(len(labels)))
        by_series = {series: own.aggregate(name, inside, sizes) for series, own in self._by_series.items()}
        return self._with(Links(levels, tuple(labels), self.years), by_series)

    def to_csv(self, path: str | os.PathLike[str], series: str | None = None) -> None:
        """Write the shares, with a year column if they change, as `read_weights` reads them."""
        write_csv(_stacked(self._for(series)), path)

    def to_excel(self, path: str | os.PathLike[str], series: str | None = None) -> None:
        """Write the table of `to_csv` as an xlsx workbook."""
        write_excel(_stacked(self._for(series)), path)

    def plot(self, series: str | None = None, year: int | None = None) -> "Figure":
        """Draw a heat map and return the figure. Yearly weights are averaged unless a year is given."""
        from macrosvar.plots.data import plot_weights

        own = self._for(series)
        title = "Weights" if series is None else f"Weights for {series}"
        if own.years:
            title += f", mean of {own.years[0]}-{own.years[-1]}" if year is None else f", {year}"
        return plot_weights((own.average() if year is None else own).matrix(year=year), title)

    def _for(self, series: str | None) -> "Weights":
        return self._by_series[series] if series in self._by_series else self._with(self._links, {})

    def _with(self, links: Links, by_series: dict[str, "Weights"]) -> "Weights":
        result = copy.copy(self)
        vars(result).update(_links=links, _by_series=by_series)
        return result

    def _scaled(
        self, series: str | None, countries: Labels | None, partners: Labels | None
    ) -> tuple[list[str], np.ndarray]:
        own = self._for(series)
        labels, positions = _find(own, countries)
        levels = own._links.levels[:, positions][:, :, positions]  # noqa: SLF001 - another of this class
        if partners is not None:
            levels = levels * np.isin(labels, choose("partner", as_list(partners), labels))
        totals = levels.sum(axis=-1, keepdims=True)
        return labels, levels / np.where(totals > 0, totals, 1)

    def __repr__(self) -> str:
        when = f"by year, {self.years[0]} to {self.years[-1]}" if self.years else "fixed"
        lines = [f"Weights: {when}", f"  countries ({len(self.countries)}): {listing(self.countries)}"]
        return "\n".join(lines + [f"  own weights for: {listing(self.series)}"] * bool(self.series))


def as_weights(weights: object, what: str = "weights") -> Weights:
    """A model's argument, which may also be a labelled matrix."""
    if not isinstance(weights, Weights | pd.DataFrame):
        raise SpecificationError(
            f"{what} must be Weights or a labelled DataFrame, not {type(weights).__name__}. See read_weights()."
        )
    return weights if isinstance(weights, Weights) else Weights(weights)


def _checked(links: Links) -> tuple[Links, bool]:
    """Valid links with a zero diagonal, and whether they are shares and not flows."""
    levels, countries, years = links
    if (bad := ~np.isfinite(levels) | (levels < 0)).any():
        year, row, column = np.argwhere(bad)[0]
        raise DataError(
            f"The weight of {countries[column]!r} for "
            f"{countries[row]!r}{f' in {years[year]}' if years else ''} is {levels[year, row, column]:g}. "
            "Weights must be finite and not negative."
        )
    given = levels.sum(axis=2)
    if (own := np.diagonal(levels, axis1=1, axis2=2).any(axis=0)).any():
        warn(
            "A country is not its own partner: the diagonal was set to 0 for "
            f"{listing(np.array(countries, object)[own])}.",
            DataWarning,
        )
    levels = levels * (1 - np.eye(len(countries)))
    rows, columns = levels.sum(axis=2), levels.sum(axis=1)
    if len(lapses := np.argwhere((rows == 0) & (rows > 0).any(axis=0))):
        warn(
            f"There are no flows for {', '.join(f'{countries[row]!r} in {years[year]}' for year, row in lapses[:6])}"
            f"{f' and {len(lapses) - 6} more' * (len(lapses) > 6)}, as there are in other years. In such a year the "
            "country has no foreign variables. Fill them in, or fix the weights with average().",
            DataWarning,
        )
    rows, columns = rows[rows > 0], columns[columns > 0]
    if not np.allclose(rows, 1, rtol=0, atol=1e-6):
        message = (
            f"The rows of the weights sum to between {rows.min():.7g} and {rows.max():.7g}, and were rescaled to 1."
        )
        for total in (1, 100):
            if np.abs(columns / total - 1).max() < min(0.03, np.abs(rows / total - 1).max() / 3):
                message += (
                    f" The columns do sum to {total}, so the matrix is probably transposed: a row must hold "
                    "the weights of one country's partners. If so, pass transpose=True, or swap origin and "
                    "destination."
                )
        warn(message, DataWarning)
    are_shares = given.max() <= 1.05 or (given.max() <= 105 and given[given > 0].min() > 50)
    return links._replace(levels=levels), bool(are_shares)


def _positions(weights: Weights, years: np.ndarray) -> np.ndarray:
    if not weights.years:
        return np.zeros(len(years), dtype=int)
    if years.max() < weights.years[0] or years.min() > weights.years[-1]:
        raise DataError(
            f"The weights cover {weights.years[0]} to {weights.years[-1]}, and the dates {years.min()} to "
            f"{years.max()} lie wholly outside. Use weights.average() to apply them anyway."
        )
    if absent := sorted(set(years.tolist()) - set(weights.years)):
        warn(
            f"There are no weights for {listing(absent)}. Each such year takes the latest weights before "
            f"it, or else those of {weights.years[0]}.",
            DataWarning,
        )
    return np.maximum(np.searchsorted(weights.years, years, side="right") - 1, 0)


def _stacked(weights: Weights) -> pd.DataFrame:
    if not weights.years:
        return weights.matrix()
    return pd.concat({year: weights.matrix(year=year) for year in weights.years}, names=["year"])


def _find(weights: Weights, countries: Labels | None) -> tuple[list[str], np.ndarray]:
    known = pd.Index(weights.countries)
    if absent := [str(country) for country in as_list(countries) if str(country) not in known]:
        spare = known.difference([str(country) for country in as_list(countries)], sort=False)
        raise DataError(
            f"The weights have no country {listing(absent)}"
            f"{f' (they do have {listing(spare)})' if len(spare) else ''}. Use the same labels in the "
            "data and the weights, or leave the country out."
        )
    labels = choose("country", countries, known)
    return labels, known.get_indexer(labels)
