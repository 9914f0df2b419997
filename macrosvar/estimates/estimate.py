"""The one result type: the draws of a posterior quantity."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.dates import Dates
from macrosvar.errors import SpecificationError, check_number, warn
from macrosvar.estimates import averages, chains, dated, units
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.operands import Data, matched
from macrosvar.estimates.pairing import paired
from macrosvar.estimates.selection import labels_of, select
from macrosvar.estimates.summary import DEFAULT_PROB, Joint, as_frame, joint_dimensions, summarize, summarize_jointly
from macrosvar.estimates.wording import Words, axis_units, latex_table, long_names
from macrosvar.runtime.importing import without_collection
from macrosvar.storage.tables import write_csv, write_excel
from macrosvar.structure.labels import Label, Labels
from macrosvar.structure.origin import UNKNOWN, Origin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAN = (0.5, 0.68, 0.9)
_PREVIEW_NUMBERS = 5_000_000  # beyond this, printing does not wait for a summary


class Estimate(ShownAsTable):
    """Draws of a posterior quantity, with labelled dimensions.

    Estimates add, subtract, multiply and divide, with each other, with numbers, and with data, which are matched by
    date and label. Each knows the fit that it came from.
    Those of one fit are paired by their posterior draw, and those of different fits as independent. An estimate
    that you make from an array has no source, and is paired by position: see `with_draws` and `Fit.estimate`.
    """

    __array_ufunc__ = None  # so that NumPy scalars leave arithmetic to this class
    __pandas_priority__ = 5000  # and so that pandas does

    _observed: xr.DataArray | None = None  # the data that a forecast follows on from, or a counterfactual departs from
    _origin: Origin = UNKNOWN

    def __init__(
        self, draws: xr.DataArray, *, _observed: xr.DataArray | None = None, _origin: Origin | None = None
    ) -> None:
        if _origin is None:  # made by hand, perhaps by arithmetic that xarray carried a unit through
            _origin, draws = UNKNOWN, units.without_unit(draws)
        if "draw" not in draws.dims:
            raise SpecificationError(f"An Estimate needs a dimension called 'draw', but got {draws.dims}.")
        for strand in _origin.strands:
            if len(strand.rows) != draws.sizes["draw"]:
                raise SpecificationError(f"Its source has {len(strand.rows):,} draws, not {draws.sizes['draw']:,}.")
        self._draws, self._observed, self._origin = draws.transpose("draw", ...), _observed, _origin

    @property
    def draws(self) -> xr.DataArray:
        """The draws, with ``draw`` as first dimension."""
        return self._draws

    @property
    def unit(self) -> str | None:
        """What the values are measured in, and which are cumulated; None for a parameter, a product or a ratio."""
        return units.described(self._draws)

    def with_draws(self, draws: xr.DataArray, unit: str | None = None) -> "Estimate":
        """A quantity that you computed from `draws`, in their order, as an estimate with the same source."""
        return self._derived(units.in_units_of(draws, units.measured(unit)))

    def _derived(self, draws: xr.DataArray) -> "Estimate":
        origin = self._origin
        if origin.is_dated:
            dates = self.draws.get_index("date")
            places = dates.get_indexer(np.atleast_1d(draws["date"])) if "date" in draws.coords else np.array([-1])
            if (places < 0).any():
                warn(
                    "These shocks rest on other reduced-form draws at each date, so a band across dates is too narrow. "
                    'Identify them with date="average", or with on_failure="retry", which keeps the draws.'
                )
                places = np.zeros_like(places)
            origin = origin.at(places if "date" in draws.dims else places[0])
        return Estimate(draws, _origin=origin)

    def sel(self, **labels: Any) -> "Estimate":
        """Select by label, as in ``sel(shock="policy", horizon=[0, 4])``; slices include both ends.

        A panel variable is ``response=("DE", "y")``, or ``country="DE"`` and ``series="y"``, alone or together.
        """
        across = {name: value for name, value in labels.items() if name not in ("draw", "date")}
        observed = None if self._observed is None else select(self._observed, across)
        origin, draws = self._origin, self._draws
        if observed is not None and "date" in labels and _is_beside(observed, draws):
            observed = select(observed, {"date": labels["date"]})
        for name in labels.keys() & {"draw", "date"} & set(draws.dims):
            places = xr.DataArray(np.arange(draws.sizes[name]), {name: draws.get_index(name)}, (name,))
            chosen = select(places, {name: labels[name]}).to_numpy()
            origin = origin.at(chosen) if name == "date" else origin.take(np.atleast_1d(chosen))
        return Estimate(select(draws, labels), _observed=observed, _origin=origin)

    def summary(self, prob: float = DEFAULT_PROB, *, joint: Joint = False) -> pd.DataFrame:
        """``median``, ``lower``, ``upper``, ``mean`` and ``sd``; the interval is equal-tailed and holds ``prob``.

        With ``joint=True`` each band holds ``prob`` of the whole paths over the horizons, or else over the dates, or
        else over all elements. Or name the dimensions that it spans, as in ``joint=["horizon", "response"]``.
        """
        over = self._spanned(joint)
        table = as_frame(_banded(self, prob, over))
        table.attrs |= {"prob": prob} | units.measured(self.unit) | ({"joint": over} if over else {})
        return table

    def convergence(self) -> pd.DataFrame:
        """The rank-normalised ``r_hat``, and the effective sample sizes ``ess_bulk`` and ``ess_tail``, of each element.

        Draws are grouped by the chain that they came from, and a posterior draw that was used several times counts
        once. Chains left unequal by restrictions or trimming are thinned to the shortest. A constant has NaN. A result
        of several fits has the worst figure over their chains. Aim for an R-hat under 1.01 and sizes over 400.
        """
        return as_frame(chains.diagnostics(self.draws, self._origin))

    def combine(
        self, weights: Mapping[Label, float] | pd.Series, name: str = "combination", *, over: str = "response"
    ) -> "Estimate":
        """A weighted sum over a dimension, as in ``combine({"rate": 1, "us_rate": -1}, "differential")``."""
        return self.group({name: weights}, over=over)

    def group(self, groups: Mapping[Label, Any], *, over: str = "shock") -> "Estimate":
        """Named sums over a dimension. A group is a selection of labels, or maps labels to weights."""
        self._require(over, " Name the one to sum with over=.")
        labels = labels_of(self.draws, over)
        matrix = np.zeros((len(labels), len(groups)))
        for column, members in enumerate(groups.values()):
            if isinstance(members, Mapping | pd.Series) and _are_weights(members):
                for label, weight in members.items():
                    matrix[labels.position(label), column] += check_number(f"The weight of {label!r}", weight)
            else:
                matrix[labels.positions(members), column] = 1
        return self._derived(averages.mixed(self.draws, over, Labels(groups, over), matrix))

    def average(
        self,
        regions: Mapping[str, averages.Members] | None = None,
        weights: Mapping[str, float] | pd.Series | None = None,
        *,
        periods: Mapping[str, Dates] | None = None,
    ) -> "Estimate":
        """Averages, draw by draw, over the countries of regions or the dates of periods, or both.

        Parameters
        ----------
        regions
            Each region's countries, as in ``{"euro": ["DE", "FR"]}``, or its countries with their weights. Each
            series is averaged over the members that have it. In the result the region is the ``country``.
        weights
            Each country's size, such as its GDP; by default equal. They are rescaled to sum to one.
        periods
            Each period's ``(first, last)`` dates, both included, a year, or a list of its dates. The names become
            the labels of ``date``.
        """
        if regions is None and (periods is None or weights is not None):
            raise SpecificationError("average takes regions, with or without weights, or periods, or both.")
        draws = self.draws
        if periods is not None:
            self._require("date")
            draws = averages.mixed(draws, "date", *averages.periodic(self.draws.get_index("date"), periods))
        if regions is not None:
            self._require("response")
            draws = averages.mixed(
                draws, "response", *averages.regional(labels_of(self.draws, "response"), regions, weights)
            )
        return self._derived(draws)

    def peak(self, sign: str | None = None) -> "Estimate":
        """The horizon at which each draw's path is highest (``"+"``), lowest (``"-"``) or largest in size."""
        self._require("horizon")
        if sign not in (None, "+", "-"):
            raise SpecificationError(f'sign is "+", "-" or None, not {sign!r}.')
        height = abs(self.draws) if sign is None else self.draws * (1 if sign == "+" else -1)
        return self.with_draws(height.idxmax("horizon").rename("peak horizon"), "periods after the shock")

    def plot(
        self,
        *,
        prob: float | Sequence[float] | None = None,
        compare: "Estimate | Mapping[str, Estimate] | None" = None,
        label: str | None = None,
        kind: str | None = None,
        columns: int | None = None,
        title: str | None = None,
        joint: Joint = False,
        names: Words | None = None,
        units: Words | str | None = None,
    ) -> "Figure":
        """Draw a grid of panels, and return the Matplotlib figure.

        Parameters
        ----------
        prob
            The probability of the band, or several, as in ``(0.68, 0.9)``. By default 0.68, and for a forecast
            on its own a fan of 0.5, 0.68 and 0.9.
        compare
            Other results with the same dimensions to overlay, by name.
        label
            This result's name in the legend.
        kind
            ``"bands"`` (median and band over horizons or dates), ``"intervals"`` (a row for each element),
            ``"histogram"``, or ``"stacked"`` (means by shock). By default the first of these that fits, but
            stacked for a historical decomposition. ``"trace"`` draws each chain's path and autocorrelations, as
            `convergence` groups them; of more than eight elements, for those with the highest R-hat.
        columns
            Panels in a row.
        joint
            Bands that hold whole paths, as in `summary`.
        names
            Long names for variables, shocks, countries or series, as in ``{"y": "Real GDP"}``.
        units
            The label of each response's axis, as in ``{"y": "percent"}``, or one for all. Nothing is rescaled.

        Notes
        -----
        Under the panels the figure states its bands and its unit. Where draws explode, bands are cut from view, and
        stacked means leave out the outlying draws; it says so too.
        """
        with without_collection():
            from macrosvar.plots.estimates import Bands, Layer, plot
            from macrosvar.plots.panels import Wording

        if kind == "trace":
            if any(option is not None for option in (prob, compare, label, columns, joint or None, names, units)):
                raise SpecificationError("A trace plot shows the chains of one result, and takes only a title.")
            return chains.plot_traces(self.draws, self._origin, title)
        others = {"comparison": compare} if isinstance(compare, Estimate) else dict(compare or {})
        if not all(isinstance(other, Estimate) for other in others.values()):
            raise SpecificationError("compare takes an Estimate, or a dict of them by name.")
        asked = prob is not None
        if prob is None:
            prob = DEFAULT_PROB if self._observed is None or others or _is_beside(self._observed, self.draws) else _FAN
        probs = sorted(prob, reverse=True) if isinstance(prob, Iterable) else [prob]
        if not probs:
            raise SpecificationError("Give at least one probability.")
        over = self._spanned(joint)
        layers = [
            Layer(
                name,
                [_banded(one, own, over) for own in probs],
                statistics_of(one, 0.5),
                partial(getattr, one, "draws"),
                observed_of(one),
                one.unit,
            )
            for name, one in [(label or "baseline", self), *others.items()]
        ]
        wording = Wording(long_names(layers[0].core, names), axis_units(layers[0].core, units))
        return plot(layers, kind, columns, title, Bands(probs, asked, over), label is not None, wording)

    def plot_over_time(
        self,
        series: str,
        regions: Mapping[str, averages.Members] | None = None,
        *,
        horizons: int | Iterable[int] | slice | None = None,
        countries: Iterable[str] | None = None,
        weights: Mapping[str, float] | pd.Series | None = None,
        prob: float = DEFAULT_PROB,
        statistic: Literal["median", "mean"] = "median",
    ) -> "Figure":
        """Draw one series' responses to one shock over its dates: a row for each horizon, a column for each region.

        Each country has a line, and the band is the posterior of its region's average. With ``prob=0.5`` these are
        Figures 1 to 4 of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber.

        Parameters
        ----------
        regions, weights
            As in `average`. By default all countries are one region, with equal weights.
        horizons
            By default all, if there are at most four.
        countries
            Those that get a line; by default all. The others still count in the band.
        statistic
            The lines' ``"median"``, or the paper's ``"mean"``, which a few explosive draws can swamp.
        """
        return dated.plot_over_time(self.draws, series, regions, horizons, countries, weights, prob, statistic)

    def spillover_panel(self, horizon: int = 8, *, statistic: Literal["median", "mean"] = "median") -> pd.DataFrame:
        """The absolute responses to one shock at ``horizon``, averaged by year: a left side for `BMA`.

        Rows are ``(country, year)`` and columns are series, with NaN where a country lacks one. The absolute value
        is that of the posterior ``statistic`` at each date. Responses are taken as they are, whereas
        `Shocks.spillover_panel` cumulates them all.
        """
        return dated.spillover_panel(self.draws, horizon, statistic)

    def to_csv(self, path: str | PathLike[str], *, prob: float = DEFAULT_PROB, draws: bool = False) -> None:
        """Write the summary or, with ``draws=True``, a column for each draw."""
        write_csv(as_frame(self.draws) if draws else self.summary(prob), path)

    def to_excel(self, path: str | PathLike[str], *, prob: float = DEFAULT_PROB) -> None:
        """Write the summary as a workbook."""
        write_excel(self.summary(prob), path)

    def to_latex(
        self,
        path: str | PathLike[str] | None = None,
        *,
        prob: float = DEFAULT_PROB,
        joint: Joint = False,
        digits: int = 2,
        names: Words | None = None,
    ) -> str:
        """The medians and intervals as a LaTeX ``tabular`` for the ``booktabs`` package, also written to ``path``.

        Of several dimensions, the last with at most eight labels runs across. A note under the table states the
        intervals and the unit. ``joint`` is as in `summary`, and ``names`` as in `plot`.
        """
        over = self._spanned(joint)
        table = _banded(self, prob, over)
        bands = f"{100 * prob:.4g}% intervals" + f" that are joint over {' and '.join(over)}" * bool(over)
        single = bool(table.sel(statistic="sd").isnull().all())
        return latex_table(table, None if single else bands, self.unit, digits, names, path)

    def _spanned(self, joint: Joint) -> list[str]:
        over = joint_dimensions(self.draws, joint) if joint else []
        if "date" in over and self._origin.is_dated:
            raise SpecificationError("These shocks rest on other draws at each date, so no band is joint over dates.")
        return over

    def _statistics(self, prob: float) -> xr.DataArray:
        return summarize(self._draws, prob)

    def _require(self, dimension: str, remedy: str = "") -> None:
        if dimension not in self.draws.dims:
            raise SpecificationError(
                f"This needs a {dimension!r} dimension, and the estimate has {self.draws.dims}.{remedy}"
            )

    def _apply(
        self, operation: Callable[[Any, Any], xr.DataArray], other: "Operand", additive: bool = False
    ) -> "Estimate":
        if not isinstance(other, Estimate):
            draws, values = (
                matched(self.draws, other)
                if isinstance(other, Data)
                else (self.draws, check_number("The other operand", other))
            )
            return self._derived(units.in_units_of(operation(draws, values), draws.attrs if additive else {}))
        ours, theirs, origin = self.draws, other.draws, origin_of(other)
        known = bool(self._origin.strands and origin.strands)
        for dimension in set(ours.dims) & set(theirs.dims) - ({"draw"} if known else set()):
            labels = ours.get_index(dimension)
            if not labels.sort_values().equals(theirs.get_index(dimension).sort_values()):
                raise SpecificationError(
                    f"The two estimates differ along {dimension!r}. Select the same labels, or one label in each."
                )
            if dimension == "date":
                origin = origin.at(theirs.get_index("date").get_indexer(labels))
            if dimension != "draw":
                theirs = theirs.sel({dimension: labels})
        if known:
            first, second, origin = paired(self._origin, origin)
            ours, theirs = _taken(ours, first), _taken(theirs, second).drop_vars("draw", errors="ignore")
        elif self._origin.strands:
            origin = self._origin
        if operation is operator.sub:
            units.warn_of_unlike_terms(ours, theirs)
        result = operation(ours, theirs)
        return sourced(units.in_units_of(result, units.shared(ours, theirs, result) if additive else {}), origin)

    def __add__(self, other: "Operand") -> "Estimate":
        return self._apply(operator.add, other, True)

    def __sub__(self, other: "Operand") -> "Estimate":
        return self._apply(operator.sub, other, True)

    def __mul__(self, other: "Operand") -> "Estimate":
        return self._apply(operator.mul, other)

    def __truediv__(self, other: "Operand") -> "Estimate":
        return self._apply(operator.truediv, other)

    def __rsub__(self, other: "Operand") -> "Estimate":
        return self._apply(lambda ours, theirs: theirs - ours, other, True)

    def __rtruediv__(self, other: "Operand") -> "Estimate":
        return self._apply(lambda ours, theirs: theirs / ours, other)

    def __neg__(self) -> "Estimate":
        return 0 - self

    __radd__, __rmul__ = __add__, __mul__

    def _heading(self) -> str:
        sizes = ", ".join(f"{dimension}: {size}" for dimension, size in self._draws.sizes.items())
        return f"Estimate of {self._draws.name or 'a quantity'} ({sizes}){self._unit_note()}"

    def _unit_note(self) -> str:
        return f"\nUnit: {self.unit}" if self.unit else ""

    def _numbers(self) -> int:
        return self._draws.size

    def _preview(self) -> pd.DataFrame | None:
        return self.summary() if self._numbers() <= _PREVIEW_NUMBERS else None


Operand = Estimate | float | Data


def statistics_of(estimate: Estimate, prob: float) -> xr.DataArray:
    """An estimate's summary as an array whose first dimension is ``statistic``."""
    return estimate._statistics(prob)  # noqa: SLF001 - the package's one way in, so that it need not be public


def origin_of(estimate: Estimate) -> Origin:
    """The posterior draws that an estimate rests on."""
    return estimate._origin  # noqa: SLF001 - as above


def sourced(draws: xr.DataArray, origin: Origin) -> Estimate:
    """The estimate of draws whose origin is known."""
    return Estimate(draws, _origin=origin)


def observed_of(estimate: Estimate) -> xr.DataArray | None:
    """The data that a forecast follows on from."""
    return estimate._observed  # noqa: SLF001 - as above


def _banded(estimate: Estimate, prob: float, over: Sequence[str]) -> xr.DataArray:
    """The summary, with bands that are joint over these dimensions, if it has any."""
    own = [name for name in over if name in estimate.draws.dims]
    return summarize_jointly(estimate.draws, prob, own) if own else statistics_of(estimate, prob)


def _is_beside(observed: xr.DataArray, draws: xr.DataArray) -> bool:
    """Whether the data are of the draws' own dates, rather than of earlier ones."""
    return "date" in observed.dims and "date" in draws.dims and draws.get_index("date")[0] in observed.get_index("date")


def _taken(draws: xr.DataArray, rows: np.ndarray) -> xr.DataArray:
    return draws if np.array_equal(rows, np.arange(len(draws))) else draws.drop_vars("draw", errors="ignore")[rows]


def _are_weights(members: Mapping[Any, Any] | pd.Series) -> bool:
    """Whether the values are numbers, rather than the labels of a selection such as ``{"series": "y"}``."""
    return not all(isinstance(value, str | Sequence) for _, value in members.items())
