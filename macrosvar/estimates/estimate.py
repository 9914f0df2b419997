"""The one result type: the draws of a posterior quantity."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import SpecificationError, check_number
from macrosvar.estimates import averages, dated
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.selection import labels_of, select
from macrosvar.estimates.summary import DEFAULT_PROB, as_frame, summarize
from macrosvar.storage.tables import write_csv, write_excel
from macrosvar.structure.labels import Label, Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAN = (0.5, 0.68, 0.9)
_PREVIEW_NUMBERS = 5_000_000  # beyond this, printing does not wait for a summary


class Estimate(ShownAsTable):
    """Draws of a posterior quantity, with labelled dimensions.

    Estimates add, subtract, multiply and divide draw by draw, with each other and with numbers. That has a
    meaning only if both come from the same `Fit` or the same `Shocks`.
    """

    __array_ufunc__ = None  # so that NumPy scalars leave arithmetic to this class

    _observed: xr.DataArray | None = None  # the data that a forecast follows on from

    def __init__(self, draws: xr.DataArray, *, _observed: xr.DataArray | None = None) -> None:
        if "draw" not in draws.dims:
            raise SpecificationError(f"An Estimate needs a dimension called 'draw', but got {draws.dims}.")
        self._draws, self._observed = draws.transpose("draw", ...), _observed

    @property
    def draws(self) -> xr.DataArray:
        """The draws, with ``draw`` as first dimension."""
        return self._draws

    def sel(self, **labels: Any) -> "Estimate":
        """Select by label, as in ``sel(shock="policy", horizon=[0, 4])``; slices include both ends.

        A panel variable is ``response=("DE", "y")``, or ``country="DE"`` and ``series="y"``, alone or together.
        """
        across = {name: value for name, value in labels.items() if name not in ("draw", "date")}
        observed = None if self._observed is None else select(self._observed, across)
        return Estimate(select(self._draws, labels), _observed=observed)

    def summary(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """``median``, ``lower``, ``upper``, ``mean`` and ``sd``; the interval is equal-tailed and holds ``prob``."""
        return as_frame(self._statistics(prob))

    def combine(
        self, weights: Mapping[Label, float] | pd.Series, name: str = "combination", *, over: str = "response"
    ) -> "Estimate":
        """A weighted sum over a dimension, as in ``combine({"rate": 1, "us_rate": -1}, "differential")``."""
        return self.group({name: weights}, over=over)

    def group(self, groups: Mapping[Label, Any], *, over: str = "shock") -> "Estimate":
        """Named sums over a dimension. A group is a selection of labels, or maps labels to weights."""
        self._require(over)
        labels = labels_of(self.draws, over)
        matrix = np.zeros((len(labels), len(groups)))
        for column, members in enumerate(groups.values()):
            if isinstance(members, Mapping | pd.Series) and _are_weights(members):
                for label, weight in members.items():
                    matrix[labels.position(label), column] += check_number(f"The weight of {label!r}", weight)
            else:
                matrix[labels.positions(members), column] = 1
        return Estimate(averages.mixed(self.draws, over, Labels(groups, over), matrix))

    def average(
        self,
        regions: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | pd.Series | None = None,
        *,
        periods: Mapping[str, Any] | None = None,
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
            Each period's ``(first, last)`` dates, both included, or a list of its dates. The names become the
            labels of ``date``.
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
        return Estimate(draws)

    def peak(self, sign: str | None = None) -> "Estimate":
        """The horizon at which each draw's path is highest (``"+"``), lowest (``"-"``) or largest in size."""
        self._require("horizon")
        if sign not in (None, "+", "-"):
            raise SpecificationError(f'sign is "+", "-" or None, not {sign!r}.')
        height = abs(self.draws) if sign is None else self.draws * (1 if sign == "+" else -1)
        return Estimate(height.idxmax("horizon").rename("peak horizon"))

    def plot(
        self,
        *,
        prob: float | Sequence[float] | None = None,
        compare: "Estimate | Mapping[str, Estimate] | None" = None,
        label: str | None = None,
        kind: str | None = None,
        columns: int | None = None,
        title: str | None = None,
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
            stacked for a historical decomposition.
        columns
            Panels in a row.
        """
        from macrosvar.plots.estimates import Layer, plot

        others = {"comparison": compare} if isinstance(compare, Estimate) else dict(compare or {})
        if not all(isinstance(other, Estimate) for other in others.values()):
            raise SpecificationError("compare takes an Estimate, or a dict of them by name.")
        if prob is None:
            prob = DEFAULT_PROB if self._observed is None or others else _FAN
        probs = sorted(prob, reverse=True) if isinstance(prob, Sequence) else [prob]
        layers = [
            Layer(name, [statistics_of(one, own) for own in probs], partial(getattr, one, "draws"), observed_of(one))
            for name, one in [(label or "baseline", self), *others.items()]
        ]
        return plot(layers, kind, columns, title)

    def plot_over_time(
        self,
        series: str,
        regions: Mapping[str, Any] | None = None,
        *,
        horizons: int | Iterable[int] | None = None,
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

    def _statistics(self, prob: float) -> xr.DataArray:
        return summarize(self._draws, prob)

    def _require(self, dimension: str) -> None:
        if dimension not in self.draws.dims:
            raise SpecificationError(f"This needs a {dimension!r} dimension, and the estimate has {self.draws.dims}.")

    def _apply(self, operation: Callable[[Any, Any], xr.DataArray], other: "Estimate | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return Estimate(operation(self.draws, check_number("The other operand", other)))
        theirs = other.draws
        for dimension in set(self.draws.dims) & set(theirs.dims):
            ours = self.draws.get_index(dimension)
            if not ours.sort_values().equals(theirs.get_index(dimension).sort_values()):
                raise SpecificationError(
                    f"The two estimates differ along {dimension!r}. Select the same labels, or one label in each."
                )
            if dimension != "draw":
                theirs = theirs.sel({dimension: ours})
        return Estimate(operation(self.draws, theirs))

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return self._apply(operator.add, other)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._apply(operator.sub, other)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return self._apply(operator.mul, other)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self._apply(operator.truediv, other)

    def __rsub__(self, other: float) -> "Estimate":
        return self._apply(lambda ours, theirs: theirs - ours, other)

    def __rtruediv__(self, other: float) -> "Estimate":
        return self._apply(lambda ours, theirs: theirs / ours, other)

    def __neg__(self) -> "Estimate":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def _heading(self) -> str:
        sizes = ", ".join(f"{dimension}: {size}" for dimension, size in self._draws.sizes.items())
        return f"Estimate of {self._draws.name or 'a quantity'} ({sizes})"

    def _numbers(self) -> int:
        return self._draws.size

    def _preview(self) -> pd.DataFrame | None:
        return self.summary() if self._numbers() <= _PREVIEW_NUMBERS else None


def statistics_of(estimate: Estimate, prob: float) -> xr.DataArray:
    """An estimate's summary as an array whose first dimension is ``statistic``."""
    return estimate._statistics(prob)  # noqa: SLF001 - the package's one way in, so that it need not be public


def observed_of(estimate: Estimate) -> xr.DataArray | None:
    """The data that a forecast follows on from."""
    return estimate._observed  # noqa: SLF001 - as above


def _are_weights(members: Mapping[Any, Any] | pd.Series) -> bool:
    """Whether the values are numbers, rather than the labels of a selection such as ``{"series": "y"}``."""
    return not all(isinstance(value, str | Sequence) for _, value in members.items())
