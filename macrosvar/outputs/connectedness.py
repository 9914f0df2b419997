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

from macrosvar.data.dates import Date
from macrosvar.errors import SpecificationError, check_count, listing
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.estimate import Estimate, statistics_of
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.units import FRACTION, measured
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.outputs.directions import Directions, Piece
from macrosvar.outputs.requests import Dates, Grouping, at_dates, memberships
from macrosvar.storage.tables import latex, write_csv, write_excel
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.origin import Origin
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

    def table(self, date: Date | None = None) -> pd.DataFrame:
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

    def plot(self, date: Date | None = None) -> "Figure":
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

    def to_latex(self, path: str | PathLike[str] | None = None, *, digits: int = 1) -> str:
        """`table` as a LaTeX ``tabular``, as in `Estimate.to_latex`."""
        check_count("digits", digits, 0)
        cells = self.table().map(lambda value: "" if np.isnan(value) else f"${value:z.{digits}f}$")
        return latex(cells.rename_axis(index=None), "Posterior means, in percent.", path)

    def _means(self, date: Date | None) -> xr.DataArray:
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
    date: Dates,
) -> Connectedness:
    """See `Fit.connectedness`."""
    systems, dates = at_dates(posterior, date)
    names, shared, floats = _request(posterior, horizon, by)
    together = None
    if len(source) == 1 and dates is not None:
        dated = posterior.over(source[0], np.array([own.when for own in systems]))
        together = dated.map(_generalized, None, (), shared, floats=floats)

    def piece(i: int, _: slice) -> Any:
        return systems[i].map(_generalized, source, (), shared, floats=floats) if together is None else together[[i]]

    return _tabulated(names, len(source), dates, piece, posterior.origin.drawn(source))


def identified_connectedness(
    found: Directions, horizon: int, by: str | Mapping[str, Selection] | None
) -> Connectedness:
    """See `Shocks.connectedness`."""
    variables, (names, shared, floats) = found.variables, _request(found.systems, horizon, by)
    owners = [
        variables.position(shock) if shock in variables else found.own_position(j, "rename({shock: variable})")
        for j, shock in enumerate(found.own)
    ]
    if wrong := [name for i, name in enumerate(variables.names) if owners.count(i) != 1]:
        raise SpecificationError(
            f"Connectedness needs exactly one shock for each variable, which does not hold for {listing(wrong)}. "
            "Identify a full set, as Cholesky() does, or name each shock after its variable."
        )
    columns = np.argsort(owners).tolist()

    def piece(i: int, _: slice) -> Any:
        return found.map(_connectedness, i, columns, shared, floats)

    dates, origin = found.dates if found.by_date else None, found.origin(found.chosen_dates(None))
    return _tabulated(names, found.source.shape[1], dates, piece, origin)


def _request(systems: Systems, horizon: int, by: Grouping) -> tuple[Labels, tuple[int, np.ndarray], int]:
    """The groups, the last arguments of `_connectedness`, and the numbers that it holds."""
    variables = systems.structure.variables
    names, members = memberships(variables, by, "rest")
    if len(names) < 2:
        raise SpecificationError("Connectedness needs two or more variables or groups.")
    return names, (check_count("horizon", horizon, 0), members), 4 * (horizon + 1) * len(variables) ** 2


def _tabulated(names: Labels, draws: int, dates: pd.Index | None, piece: Piece, origin: Origin) -> Connectedness:
    return Connectedness(
        tabulate(
            "connectedness",
            {"draw": draws, "response": len(names), "shock": len(names)},
            names.coords("response") | names.coords("shock"),
            dates,
            piece,
            remedy="Group the variables with by=, or ask for fewer draws or dates.",
            origin=origin,
            attrs=measured(FRACTION),
        )
    )


def _generalized(
    system: LinearSystem, horizon: int, members: Float[Array, "variable group"]
) -> Float[Array, "group group"]:
    """From a generalised shock to each variable's forecast error (Diebold and Yilmaz 2012)."""
    impacts = system.solver()(system.factor)
    return _connectedness(system, impacts.T / jnp.linalg.norm(impacts, axis=1), horizon, members)


def _connectedness(
    system: LinearSystem,
    directions: Float[Array, "innovation variable"],
    horizon: int,
    members: Float[Array, "variable group"],
) -> Float[Array, "group group"]:
    """Variance shares of the forecast errors, with rows rescaled to sum to one.

    A group's row is the mean of its members' rows, and its column the sum of their columns.
    """
    shares = (propagate(system, system.factor @ directions, horizon) ** 2).sum(axis=0)
    return (members / members.sum(axis=0)).T @ (shares / shares.sum(axis=1, keepdims=True)) @ members
