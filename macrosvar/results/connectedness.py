"""Diebold and Yilmaz's connectedness table, its margins and its plot."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.export import write_csv, write_excel
from macrosvar.errors import SpecificationError
from macrosvar.results.display import ShownAsTable
from macrosvar.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WRITTEN, _MOST_NAMED = 12, 60


@dataclass(frozen=True, eq=False, repr=False)
class Connectedness(ShownAsTable):
    """Who explains whose forecast errors, from `Fit.connectedness`.

    Attributes
    ----------
    shares
        The share, from 0 to 1, of each ``response`` that is due to each ``shock``. Rows sum to one.
    """

    shares: Estimate

    _shown_rows, _shown_format = 14, "{:.1f}"

    @property
    def from_others(self) -> Estimate:
        """The share of each one's variance that comes from the others."""
        return self._margin(self._between().sum(axis=2), "connectedness from others")

    @property
    def to_others(self) -> Estimate:
        """The sum of each one's shares in the others' variances."""
        return self._margin(self._between().sum(axis=1), "connectedness to others")

    @property
    def net(self) -> Estimate:
        """`to_others` less `from_others`."""
        return Estimate((self.to_others - self.from_others).draws.rename("net connectedness"))

    @property
    def total(self) -> Estimate:
        """The mean of `from_others`: the connectedness index."""
        return Estimate(self.from_others.draws.mean("response").rename("total connectedness"))

    def table(self, date: Any = None) -> pd.DataFrame:
        """Posterior means in percent, with the margins; the total is where ``to others`` meets ``from others``.

        With several dates it is their mean, unless ``date`` picks one.
        """
        means = 100 * self._means(date)
        between = means.to_numpy() * (1 - np.eye(len(means)))
        given, taken = between.sum(axis=0), between.sum(axis=1)
        body = np.block([[means.to_numpy(), taken[:, None]], [given, taken.mean()], [given - taken, np.nan]])
        names = list(means.get_index("response"))
        return pd.DataFrame(body, pd.Index([*names, "to others", "net"], name="response"), [*names, "from others"])

    def plot(self, date: Any = None) -> "Figure":
        """The shares between different members as a heat map, beside each one's net connectedness."""
        from macrosvar.data.figures import COLORS, grid

        means = 100 * self._means(date)
        names, count = list(means.get_index("response")), len(means)
        between = np.where(np.eye(count, dtype=bool), np.nan, means)
        net = self.net if date is None else self.net.sel(date=date)
        draws = 100 * (net.draws.mean("date") if "date" in net.draws.dims else net.draws)
        lower, upper = np.quantile(draws, [0.16, 0.84], axis=0)
        side, title = float(np.clip(0.2 * count + 2, 3.6, 10)), f"Total connectedness {np.nansum(between) / count:.0f}%"
        with grid(2, 2, (side, side), title) as (figure, (heat, bars)):
            heat.get_gridspec().set_width_ratios([2, 1])  # type: ignore[union-attr]
            image = heat.imshow(between, cmap="Blues", vmin=0, aspect="auto")
            figure.colorbar(image, ax=heat, shrink=0.7)
            for (row, column), value in np.ndenumerate(means.to_numpy()) if count <= _MOST_WRITTEN else ():
                dark = between[row, column] > 0.6 * np.nanmax(between)
                heat.text(column, row, f"{value:.0f}", ha="center", va="center", color="white" if dark else "0.2")
            ticks = range(0, count, -(-count // _MOST_NAMED))
            heat.set_xticks(ticks, [names[i] for i in ticks], rotation=90, parse_math=False)
            heat.set(title="Share of variance, percent", xlabel="from", ylabel="to")
            bars.barh(range(count), draws.mean("draw"), color=COLORS[0], alpha=0.5)
            bars.hlines(range(count), lower, upper, color=COLORS[0])
            bars.axvline(0, color="0.3", linewidth=0.6)
            bars.set(title="Net, with 68% intervals", ylim=heat.get_ylim())
            for axes in (heat, bars):
                axes.set_yticks(ticks, [names[i] for i in ticks], parse_math=False)
        return figure

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        write_csv(self.table(), path)

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write `table` as a workbook."""
        write_excel(self.table(), path)

    def _means(self, date: Any) -> xr.DataArray:
        means = self.shares._statistics(0.68).sel(statistic="mean", drop=True)
        if date is not None:
            if "date" not in means.dims:
                raise SpecificationError('date= needs connectedness at several dates, as with date="all".')
            means = self.shares.sel(date=date)._statistics(0.68).sel(statistic="mean", drop=True)
        return means.mean("date") if "date" in means.dims else means

    def _between(self) -> np.ndarray:
        draws = self.shares.draws
        return np.asarray((draws * xr.DataArray(1 - np.eye(draws.shape[1]), dims=("response", "shock"))).to_numpy())

    def _margin(self, values: np.ndarray, name: str) -> Estimate:
        return Estimate(self.shares.draws.isel(shock=0, drop=True).copy(data=values).rename(name))

    def _heading(self) -> str:
        return "Connectedness, in percent"

    def _preview(self) -> pd.DataFrame:
        return self.table()
