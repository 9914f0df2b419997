"""Diebold and Yilmaz's connectedness table, its margins and its plot."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.estimate import Estimate, statistics_of
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.units import FRACTION, measured
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.requests import at_dates, memberships
from macrosvar.storage.tables import write_csv, write_excel
from macrosvar.structure.labels import Selection
from macrosvar.structure.systems import Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Connectedness(ShownAsTable):
    """Who explains whose forecast errors, from `Fit.connectedness`.

    The estimates are fractions, from 0 to 1. `table`, its files and `plot` are in percent, as in the literature.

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
        return self.shares.with_draws((self.to_others - self.from_others).draws.rename("net connectedness"), FRACTION)

    @property
    def total(self) -> Estimate:
        """The mean of `from_others`: the connectedness index."""
        return self.shares.with_draws(self.from_others.draws.mean("response").rename("total connectedness"), FRACTION)

    def table(self, date: Any = None) -> pd.DataFrame:
        """Posterior means in percent, with the margins; the total is where ``to others`` meets ``from others``.

        With several dates it is their mean, unless ``date`` picks one.
        """
        means = 100 * self._means(date)
        between = means.to_numpy() * (1 - np.eye(len(means)))
        given, taken = between.sum(axis=0), between.sum(axis=1)
        body = np.block([[means.to_numpy(), taken[:, None]], [given, taken.mean()], [given - taken, np.nan]])
        names = list(means.get_index("response"))
        rows = pd.Index([*names, "to others", "net"], name="response")
        table = pd.DataFrame(body, rows, pd.Index([*names, "from others"], name="percent"))
        table.attrs["unit"] = "percent"
        return table

    def plot(self, date: Any = None) -> "Figure":
        """The shares between different members as a heat map, beside each one's net connectedness."""
        from macrosvar.plots.systems import connectedness_map

        means = 100 * self._means(date)
        net = self.net if date is None else self.net.sel(date=date)
        draws = 100 * (net.draws.mean("date") if "date" in net.draws.dims else net.draws)
        return connectedness_map(means, draws)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table`."""
        write_csv(self.table(), path)

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write `table` as a workbook."""
        write_excel(self.table(), path)

    def _means(self, date: Any) -> xr.DataArray:
        means = statistics_of(self.shares, 0.68).sel(statistic="mean", drop=True)
        if date is not None:
            if "date" not in means.dims:
                raise SpecificationError('date= needs connectedness at several dates, as with date="all".')
            means = statistics_of(self.shares.sel(date=date), 0.68).sel(statistic="mean", drop=True)
        return means.mean("date") if "date" in means.dims else means

    def _between(self) -> np.ndarray:
        draws = self.shares.draws
        return np.asarray((draws * xr.DataArray(1 - np.eye(draws.shape[1]), dims=("response", "shock"))).to_numpy())

    def _margin(self, values: np.ndarray, name: str) -> Estimate:
        return self.shares.with_draws(
            self.shares.draws.isel(shock=0, drop=True).copy(data=values).rename(name), FRACTION
        )

    def _heading(self) -> str:
        return "Connectedness: posterior means, in percent"

    def _preview(self) -> pd.DataFrame:
        return self.table()


def connectedness(
    posterior: Systems,
    source: Int[np.ndarray, " draw"],
    horizon: int,
    by: str | Mapping[str, Selection] | None,
    date: Any,
) -> Connectedness:
    """See `Fit.connectedness`."""
    variables = posterior.structure.variables
    (names, members), (systems, dates) = memberships(variables, by, "rest"), at_dates(posterior, date)
    if len(names) < 2:
        raise SpecificationError("Connectedness needs two or more variables or groups.")
    shared, floats = (check_count("horizon", horizon, 0), members), 4 * (horizon + 1) * len(variables) ** 2
    return Connectedness(
        tabulate(
            "connectedness",
            {"draw": len(source), "response": len(names), "shock": len(names)},
            names.coords("response") | names.coords("shock"),
            dates,
            lambda i, _: systems[i].map(_connectedness, source, (), shared, floats=floats),
            remedy="Group the variables with by=, or ask for fewer draws or dates.",
            origin=posterior.origin.drawn(source),
            attrs=measured(FRACTION),
        )
    )


def _connectedness(
    system: LinearSystem, horizon: int, members: Float[Array, "variable group"]
) -> Float[Array, "group group"]:
    """Generalised variance shares of the forecast errors, with rows rescaled to sum to one (Diebold and Yilmaz 2012).

    A group's row is the mean of its members' rows, and its column the sum of their columns.
    """
    paths = propagate(system, system.factor, horizon)
    shares = ((paths @ (paths[0].T / jnp.linalg.norm(paths[0], axis=1))) ** 2).sum(axis=0)
    return (members / members.sum(axis=0)).T @ (shares / shares.sum(axis=1, keepdims=True)) @ members
