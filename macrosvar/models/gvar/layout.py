"""Which regressors each equation of a global VAR has.

All equations share one labelled list of regressors: ``"y(-1)"`` is the country's own lag, ``"y*"`` and
``"y*(-1)"`` its foreign average, ``"oil"`` and ``"oil(-1)"`` a global series, and ``"y"`` a current own series
in a triangular model. A column thus means the same in every country, and a mask says who has it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from macrosvar.data.panel import Panel, choose, refuse_collinear_series
from macrosvar.data.weights import Weights, as_weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, check_count, listing, warn
from macrosvar.models.gvar.customary import customary_foreign
from macrosvar.models.gvar.terms import unit_terms
from macrosvar.models.gvar.units import GlobalUnit, Names, Units, checked_units, feedback_shares
from macrosvar.structure.labels import Labels

Orders = int | Mapping[str, int]
KINDS = ("own", "foreign", "global", "triangular", "term")
_Links = dict[tuple[str, str], Float[np.ndarray, "period variable"]]


@dataclass(frozen=True, eq=False)
class Layout:
    """The equations ``y[:, i] = x[i] @ coefficients[i] + error`` of a global VAR; see `country_layout`.

    A unit is a country or a separate model of global series. Each unit's variables are adjacent.

    Attributes
    ----------
    observations
        Dates, first lags included, by ``(unit, series)``. There is an equation for each column.
    terms
        The constant, trend and exogenous series at the dates after the first lags. They are the last regressors.
        One that is labelled ``(country, series)`` enters only that country.
    columns
        A row for each regressor, by name: its ``series``, its ``lag`` and whether it is a foreign ``average``.
    kinds
        What each regressor is to each equation: one of `KINDS`, or ``""`` if the equation lacks it.
    slots
        The regressor through which a variable enters an equation at lags 0, 1, ...; ``len(columns)`` if none.
    links
        The weight with which it enters, for each distinct set of weights: 1 unless it is in a foreign average.
    periods
        The set of weights of each row of ``observations``. A lagged average has the weights of its own date.
    current_weights
        Give a lagged average the weights of the equation's date instead, so that its changes are averages of changes.
    """

    observations: pd.DataFrame
    terms: pd.DataFrame
    columns: pd.DataFrame
    kinds: np.ndarray
    slots: Int[np.ndarray, "1+lag equation variable"]
    links: Float[np.ndarray, "period equation variable"]
    periods: Int[np.ndarray, " lag+date"]
    current_weights: bool = False

    @property
    def order(self) -> int:
        """The longest lag."""
        return len(self.slots) - 1

    @property
    def dates(self) -> pd.Index:
        """The dates after the first lags."""
        return self.terms.index

    @property
    def variables(self) -> Labels:
        return Labels(self.observations.columns)

    @property
    def regressors(self) -> list[str]:
        return list(self.columns.index)

    @property
    def units(self) -> list[str]:
        return list(dict.fromkeys(self.variables.part("country")))

    @property
    def unit(self) -> Int[np.ndarray, " equation"]:
        """Each equation's position in `units`."""
        return np.asarray(pd.Index(self.units).get_indexer(self.variables.part("country")))

    @property
    def rank(self) -> Int[np.ndarray, " equation"]:
        """Each equation's position within its unit."""
        return np.arange(len(self.unit)) - np.searchsorted(self.unit, self.unit)

    @property
    def mask(self) -> Bool[np.ndarray, "equation regressor"]:
        """Which regressors each equation has."""
        return np.asarray(self.kinds != "")

    @property
    def own_lag(self) -> Int[np.ndarray, "equation regressor"]:
        """The lag, where a regressor is a lag of the equation's own variable, and otherwise 0."""
        same = np.array(self.variables.part("series"), object)[:, None] == self.columns["series"].to_numpy(object)
        return np.where(same & (self.kinds == "own"), self.columns["lag"].to_numpy(), 0)

    @property
    def yearly(self) -> bool:
        """Whether the weights change over the sample."""
        return len(self.links) > 1

    @property
    def y(self) -> Float[np.ndarray, "date equation"]:
        return self.observations.to_numpy(float)[self.order :]

    @cached_property
    def x(self) -> Float[np.ndarray, "equation date regressor"]:
        """The regressors, zero where an equation lacks one."""
        return self.design(self.observations.to_numpy(float))

    def design(self, values: Float[np.ndarray, "lag+date variable"]) -> Float[np.ndarray, "equation date regressor"]:
        """`x` for other values of the observations."""
        dates, count = len(self.dates), len(self.columns)
        x = np.zeros((len(self.kinds), dates, count))
        x[:, :, count - self.terms.shape[1] :] = self.terms.to_numpy(float)
        for lag, slots in enumerate(self.slots):
            rows = np.arange(dates) + self.order - lag
            periods = self.periods[rows + lag * self.current_weights]
            for equation, own in enumerate(slots):
                used = np.flatnonzero(own < count)
                parts = values[rows][:, used] * self.links[:, equation, used][periods]
                np.add.at(x[equation].T, own[used], parts.T)
        return np.where(self.mask[:, None], x, 0)

    def changes(
        self, chosen: Bool[np.ndarray, "equation regressor"] | bool = True
    ) -> Float[np.ndarray, "equation regressor regressor"]:
        """The error-correction form, ``x @ changes``: first lags stay, and other lags become changes.

        Each is less the lag one nearer the first. That is done for the series whose first lag is ``chosen``.
        """
        count, mask = len(self.columns), self.mask
        changes, wanted = np.tile(np.eye(count), (len(mask), 1, 1)), mask & chosen
        keys = list(self.columns[["average", "series", "lag"]].itertuples(False, None))[: count - self.terms.shape[1]]
        for column, (average, series, lag) in enumerate(keys):
            if lag != 1 and (average, series, 1) in keys:
                first, nearer = (keys.index((average, series, other)) for other in (1, abs(lag - 1)))
                changes[mask[:, column] & wanted[:, first], nearer, column] = -1
        return changes

    def restricted(self, keep: Bool[np.ndarray, "#equation #regressor"]) -> Self:
        """The layout with only some regressors, such as none for a series that cannot be predicted."""
        kinds = np.where(keep, self.kinds, "")
        present = np.pad(kinds != "", ((0, 0), (0, 1)))[np.arange(len(kinds))[:, None], self.slots]
        return replace(self, kinds=kinds, slots=np.where(present, self.slots, len(self.columns)).astype(np.int32))

    def later(self, skipped: int) -> Self:
        """The layout without its first dates."""
        dated = {"observations": self.observations.iloc[skipped:], "terms": self.terms.iloc[skipped:]}
        return replace(self, **dated, periods=self.periods[skipped:]) if skipped else self

    def coords(self) -> dict[str, Any]:
        """The labels of the dimensions ``equation``, ``regressor`` and ``date``."""
        return {**self.variables.coords("equation"), "regressor": self.regressors, "date": self.dates.rename("date")}

    def constants(self) -> dict[str, np.ndarray]:
        """What `stacking` needs in ``Structure.constants``."""
        width = np.arange(self.rank.max() + 1)
        terms = np.arange(len(self.columns) - self.terms.shape[1], len(self.columns))
        return {
            "slots": self.slots,
            "links": self.links,
            "periods": self.periods,
            "term_slots": np.where(self.mask[:, terms], terms, len(self.columns)),
            "given": (self.mask & (self.kinds != "triangular")).astype(float),
            "rank": self.rank,
            "earlier": (width < self.rank[:, None]).astype(float),
        } | ({"weight_lags": np.zeros(self.order + 1, int)} if self.current_weights else {})

    def table(self) -> pd.DataFrame:
        """Each unit's equations and regressors, to check a specification by."""
        series, names = np.array(self.variables.part("series")), self.columns.index
        rows = {
            name: (", ".join(series[self.unit == i]), ", ".join(names[self.mask[self.unit == i].any(axis=0)]))
            for i, name in enumerate(self.units)
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["equations", "regressors"]).rename_axis("unit")


def country_layout(
    panel: Panel,
    weights: Weights | pd.DataFrame | None,
    lags: Orders,
    *,
    foreign_lags: Orders | None = None,
    foreign: Names | Mapping[str, Names] | None = None,
    units: Units | None = None,
    exogenous: pd.DataFrame | pd.Series | None = None,
    constant: bool = True,
    trend: bool = False,
    contemporaneous: bool = True,
    triangular: bool = False,
    allow_missing: bool = False,
) -> Layout:
    """Check a specification and lay out its equations: the separate units first, then the countries.

    Parameters
    ----------
    weights
        For the foreign averages; None gives none.
    lags, foreign_lags
        The lags of a unit's own series, and of its foreign averages and global series (by default the same): a
        number, or a dict with every country. A separate unit that is left out takes the largest.
    foreign
        The series whose foreign averages enter: a list for all countries, or a dict of lists for some. By
        default, every series that a country's partners have. ``"customary"`` is `customary_foreign`.
    units
        Maps a country (they come first in it) or a new name to global series or a `GlobalUnit`. Those left
        out form the unit ``Panel.GLOBAL``. A separate unit holds the current series of the ones before it.
    contemporaneous
        Whether current foreign averages and global series enter, beside their lags.
    triangular
        Whether an equation holds the current values of the series before it in its unit.
    allow_missing
        Let missing values through to `Layout.y` and `Layout.x`, for a model that draws them.
    """
    if not isinstance(panel, Panel):
        raise SpecificationError(f"The data must be a Panel, not {type(panel).__name__}. Use Panel() or read_panel().")
    if panel.missing and not allow_missing:
        raise DataError(
            f"{listing(panel.missing)} has missing values. Fill or drop it, or use a GVAR or a FactorGVAR with "
            'missing="draw".'
        )
    refuse_collinear_series(panel.to_frame())
    placed = checked_units(panel, units)
    if isinstance(foreign, str) and foreign == "customary" and foreign not in panel.series:
        foreign = customary_foreign(panel)
    members = {name: list(unit.series) for name, unit in placed.items() if name not in panel.countries}
    for country in panel.countries:
        members[country] = [*(placed[country].series if country in placed else ()), *panel.series_of(country)]
    own_lags = _orders("lags", lags, 1, panel, list(members))
    other_lags = own_lags if foreign_lags is None else _orders("foreign_lags", foreign_lags, 0, panel, list(members))
    pairs = pd.MultiIndex.from_tuples([(u, s) for u in members for s in members[u]], names=["country", "series"])
    sources = [(u if (u, s) in panel else Panel.GLOBAL, s) for u, s in pairs]
    observations = panel.to_frame()[sources].set_axis(pairs, axis=1)
    weights = None if weights is None else as_weights(weights)
    averages, periods = _averages(panel, weights, foreign, placed, pairs)

    home = pairs.get_level_values(0).to_numpy(object)
    links = np.ones((periods.max() + 1, len(pairs), len(pairs)))
    entries: list[tuple[str, tuple[bool, str, int], np.ndarray, np.ndarray]] = []  # kind, column, equations, variables
    for place, (name, series) in enumerate(members.items()):
        rows = np.flatnonzero(home == name)
        for i, one in enumerate(series):
            entries += [("own", (False, one, lag), rows, rows[[i]]) for lag in range(1, own_lags[name] + 1)]
            if triangular and i + 1 < len(rows):
                entries.append(("triangular", (False, one, 0), rows[i + 1 :], rows[[i]]))
        current = contemporaneous and (name in panel.countries or placed[name].current_feedback)
        for one in (s for u, s in averages if u == name):
            used = np.flatnonzero(averages[name, one].any(axis=0))
            links[:, rows[:, None], used] = averages[name, one][:, None, used]
            entries += [("foreign", (True, one, lag), rows, used) for lag in range(not current, other_lags[name] + 1)]
        for owner, unit in placed.items():
            now = current if owner in panel.countries else contemporaneous and list(members).index(owner) < place
            for one in unit.series if owner != name and name in (unit.affects or ()) else ():
                used, reach = np.array([pairs.get_loc((owner, one))]), range(not now, other_lags[name] + 1)
                entries += [("global", (False, one, lag), rows, used) for lag in reach]

    order = max(column[2] for _, column, _, _ in entries)
    if len(panel) < order + 3:
        raise DataError(f"{order} lags need more than the panel's {len(panel)} dates. Use fewer lags.")
    terms, held = unit_terms(panel.dates[order:], constant, trend, exogenous, list(members))
    columns = _columns({column for _, column, _, _ in entries}, [*panel.series, *panel.global_series], terms)
    position = {key: i for i, key in enumerate(columns[["average", "series", "lag"]].itertuples(False, None))}
    kinds = np.full((len(pairs), len(columns)), "", "U10")
    kinds[:, len(columns) - terms.shape[1] :] = np.where(held[pd.Index(list(members)).get_indexer(home)], "term", "")
    slots = np.full((order + 1, len(pairs), len(pairs)), len(columns), np.int32)
    for kind, column, rows, used in entries:
        kinds[rows, position[column]] = kind
        slots[column[2], rows[:, None], used] = position[column]
    layout = Layout(observations, terms, columns, kinds, slots, links, periods)
    _warn_of_unused(layout, panel, weights, foreign, foreign_lags)
    return layout


def _warn_of_unused(
    layout: Layout,
    panel: Panel,
    weights: Weights | None,
    foreign: Names | Mapping[str, Names] | None,
    foreign_lags: Orders | None,
) -> None:
    """Name what was given and enters no equation."""
    averaged = set(layout.columns["series"][layout.columns["average"]])
    if weights is not None and (spare := [name for name in weights.countries if name not in panel.countries]):
        warn(
            f"The panel lacks {listing(spare)} of the weights, so the other partners' weights are rescaled to sum to "
            "one. If that is meant, pass weights.select(panel.countries).",
            DataWarning,
        )
    asked = (
        [] if foreign is None or isinstance(foreign, Mapping) else [foreign] if isinstance(foreign, str) else foreign
    )
    if unused := [name for name in asked if str(name) not in averaged]:
        warn(f"No country has a partner with {listing(unused)}, so that foreign average is left out.", DataWarning)
    if foreign_lags and not np.isin(layout.kinds, ("foreign", "global")).any():
        warn("foreign_lags has no effect, since no equation has a foreign average or a global series.")


def _orders(what: str, given: Orders, least: int, panel: Panel, units: list[str]) -> dict[str, int]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(units, check_count(what, given, least))
    orders = {name: check_count(f"{what}[{name!r}]", given[name], least) for name in choose("country", [*given], units)}
    if absent := [country for country in panel.countries if country not in orders]:
        raise SpecificationError(f"{what} has no value for {listing(absent)}. Give every country, or one number.")
    return {name: orders.get(name, max(orders.values())) for name in units}


def _averages(
    panel: Panel,
    weights: Weights | None,
    foreign: Names | Mapping[str, Names] | None,
    units: Mapping[str, GlobalUnit],
    variables: pd.MultiIndex,
) -> tuple[_Links, Int[np.ndarray, " lag+date"]]:
    """Each (unit, series) average as weights on the variables, and the set of weights that each date uses."""
    countries = panel.countries
    dated = {} if weights is None or len(countries) == 1 else {s: weights.for_panel(panel, s) for s in panel.series}
    indices = np.column_stack([np.zeros(len(panel), int), *(one.index for one in dated.values())])
    _, first, periods = np.unique(indices, axis=0, return_index=True, return_inverse=True)

    places = {variable: place for place, variable in enumerate(variables)}

    def spread(series: str, shares: Float[np.ndarray, "... country"]) -> Float[np.ndarray, "period variable"]:
        where = np.array([places.get((country, series), -1) for country in countries])
        result = np.zeros((len(first), len(variables)))
        result[:, where[where >= 0]] = shares[..., where >= 0]
        return result

    averages = {
        (name, series): spread(series, shares)
        for name, unit in units.items()
        for series, shares in feedback_shares(panel, name, unit).items()
    }
    named = dict(foreign) if isinstance(foreign, Mapping) else {}
    if named:
        choose("country", list(named), countries)
    for i, country in enumerate(countries):
        wanted = named.get(country) if isinstance(foreign, Mapping) else foreign
        none = isinstance(wanted, list | tuple) and not wanted
        for series in [] if none else choose("foreign series", wanted, panel.series):
            shares = dated[series].matrices[dated[series].index[first], i] if dated else np.zeros((1, 1))
            if (linked := shares.any(axis=1)).all():
                averages[country, series] = spread(series, shares)
            elif linked.any():
                raise DataError(
                    f"{country!r} has no partner with {series!r} at {panel.dates[first[~linked].min()]}, but has at "
                    "other dates. Use weights.average(), or leave that average out with foreign=."
                )
            elif country in named:
                raise DataError(f"{country!r} has no partner with {series!r}, so it has no such foreign average.")
    return averages, periods.ravel()


def _columns(found: set[tuple[bool, str, int]], series: list[str], terms: pd.DataFrame) -> pd.DataFrame:
    """Lags of single series, foreign averages, current single series and terms, in that order."""
    keys = sorted(found, key=lambda key: (not key[0] and key[2] == 0, key[0], key[2], series.index(key[1])))
    keys += [(False, name, 0) for name in Labels(terms.columns, "exogenous series").names]
    names = [f"{name}{'*' * average}{f'(-{lag})' * (lag > 0)}" for average, name, lag in keys]
    return pd.DataFrame(keys, Labels(names, "regressor").names, ["average", "series", "lag"])
