"""The cointegrating relations of draws of the levels' coefficients, and their persistence profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from macrosvar.data.panel import choose
from macrosvar.errors import SpecificationError, counted, unknown
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.reduction import tabulate
from macrosvar.estimates.units import measured
from macrosvar.kernels.system import LinearSystem, propagate
from macrosvar.models.gvar.units import Names
from macrosvar.outputs.explosions import warn_if_swamped
from macrosvar.outputs.requests import Dates, at_dates, kept_horizons
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.systems import Systems, When

Coefficients = Float[np.ndarray, "*draw equation regressor"]


@dataclass(frozen=True, eq=False)
class Unit:
    """One unit's levels, in the order of the regressors. It is made from what a saved fit holds.

    Attributes
    ----------
    rows, own
        Its equations among all, and the level of each one's series.
    columns, sums
        Each level's regressor, and the regressors whose coefficients add up to its long-run one.
    links
        Each level as weights on the variables, for each set of weights. The trend has none.
    """

    structure: Structure
    name: str
    rank: int
    rows: Int[np.ndarray, " equation"]
    own: Int[np.ndarray, " equation"]
    levels: list[str]
    columns: Int[np.ndarray, " level"]
    sums: Float[np.ndarray, "regressor level"]
    links: Float[np.ndarray, "period level variable"]

    def long_run(self, coefficients: Coefficients) -> Float[np.ndarray, "*draw equation level"]:
        """``Π = α β'``."""
        return np.asarray(coefficients[..., self.rows, :] @ self.sums - np.eye(len(self.levels))[self.own])

    def links_at(self, when: When) -> Float[np.ndarray, "level variable"]:
        periods = self.structure.constants["periods"][self.structure.lags :]
        if isinstance(when, str):
            return np.tensordot(np.bincount(periods, minlength=len(self.links)) / len(periods), self.links, 1)
        return np.asarray(self.links[periods[when]])

    def values(self, lag: int) -> Float[np.ndarray, "date level"]:
        """The levels ``lag`` dates before each date, under that date's weights; NaN before the data begin."""
        structure = self.structure
        padded = np.pad(structure.observations.to_numpy(float), ((lag, 0), (0, 0)), constant_values=np.nan)
        periods, earlier = structure.constants["periods"][structure.lags :], padded[structure.lags : len(padded) - lag]
        values = np.einsum("tkv,tv->tk", self.links[periods], earlier)
        return np.asarray(values + np.outer(np.arange(1, len(values) + 1), np.array(self.levels) == "trend"))

    def normalised(
        self, coefficients: Coefficients, on: Selection | None
    ) -> tuple[list[int], Float[np.ndarray, "draw equation relation"], Float[np.ndarray, "draw relation level"]]:
        """The variables that name the relations, α, and β' with the identity at those variables."""
        series = Labels(self.structure.variables.take(list(self.rows)).part("series"), f"series of {self.name}")
        chosen = np.argsort(self.own)[: self.rank] if on is None else np.array(series.positions(on))
        if len(chosen) != self.rank:
            raise SpecificationError(
                f"{self.name!r} has {counted(self.rank, 'relation')}, so on= must name as many of its series."
            )
        long_run, sds = self.long_run(coefficients), self._change_sds()
        alpha = long_run[..., self.own[chosen]]
        basis, root = np.linalg.qr(alpha / sds)
        beta = np.linalg.solve(root, basis.mT @ (long_run / sds))
        beta[..., self.own[chosen]] = np.eye(self.rank)
        return self.rows[chosen].tolist(), alpha, beta

    def labelled(self, coefficients: Coefficients, on: Selection | None) -> tuple[xr.DataArray, xr.DataArray]:
        """α and β' of `normalised`."""
        if not self.rank:
            raise SpecificationError(f"{self.name!r} has rank 0, so it has no cointegrating relation.")
        (named, alpha, beta), series = self.normalised(coefficients, on), self.structure.variables.part("series")
        relation = {"relation": [series[row] for row in named]}
        equation = {"equation": [series[row] for row in self.rows]}
        return (
            xr.DataArray(alpha, equation | relation, ("draw", "equation", "relation"), "loading"),
            xr.DataArray(
                beta, relation | {"level": self.levels}, ("draw", "relation", "level"), "cointegrating vector"
            ),
        )

    def nearest(self, coefficients: Coefficients) -> tuple[Coefficients, Float[np.ndarray, "relation level"]]:
        """The coefficients of the unit's rank whose fitted values are nearest to these, and their relations.

        A mean of matrices of one rank has a higher one. Each equation counts in sds of its series' changes.
        """
        terms, weights = list(self.structure.exogenous.columns), self.structure.date_weights
        values, sds = self.values(1), self._change_sds()
        centre = ("constant" in terms) * np.average(values, axis=0, weights=weights)
        scaled = self.long_run(coefficients) / sds
        fitted = scaled @ ((values - centre) * np.sqrt(weights)[:, None]).T
        kept = np.linalg.svd(fitted, full_matrices=False)[0][:, : self.rank]
        change, result = sds * (kept @ kept.T @ scaled - scaled), coefficients.copy()
        result[self.rows[:, None], self.columns] += change
        if "constant" in terms:
            result[self.rows, terms.index("constant") - len(terms)] -= change @ centre
        return result, kept.T @ scaled

    def _change_sds(self) -> Float[np.ndarray, "equation 1"]:
        return np.asarray(np.diff(self.structure.observations.to_numpy(float)[:, self.rows], axis=0).std(axis=0))[
            :, None
        ]


def units_of(structure: Structure, regressors: Sequence[str]) -> list[Unit]:
    """The units of a cointegrated model, or an error for another."""
    constants = structure.constants
    if "relations" not in constants:
        raise SpecificationError("This GVAR has no cointegrating relations. Give it rank=; see GVAR.choose_ranks().")
    homes, units = np.array(structure.variables.part("country")), []
    for name, rank, level_of in zip(dict.fromkeys(homes), constants["relations"], constants["level_of"], strict=True):
        rows, columns = np.flatnonzero(homes == name), np.unique(level_of[level_of >= 0])
        slots = constants["slots"][:, rows[0]]
        links = (slots == columns[:, None, None]).any(axis=1) * constants["links"][:, rows[0], None]
        levels = [str(regressors[column]).removesuffix("(-1)") for column in columns]
        own, sums = np.searchsorted(columns, slots[1, rows]), (level_of[:, None] == columns).astype(float)
        units.append(Unit(structure, str(name), int(rank), rows, own, levels, columns, sums, links))
    return units


def unit_named(units: Sequence[Unit], name: str) -> Unit:
    names = [unit.name for unit in units]
    if name not in names:
        raise unknown("country", name, names)
    return units[names.index(name)]


def persistence_profiles(
    posterior: Systems,
    units: Sequence[Unit],
    source: Int[np.ndarray, " draw"],
    horizon: int,
    countries: Names | None,
    on: Mapping[str, Selection],
    date: Dates,
) -> Estimate:
    """See `GVARFit.persistence_profiles`."""
    if not isinstance(on, Mapping):
        raise SpecificationError(f'on gives countries their series, as in {{"US": ["y", "r"]}}, and cannot be {on!r}.')
    for name in on:
        unit_named(units, name)
    units = [unit_named(units, name) for name in choose("country", countries, [unit.name for unit in units])]
    if not (units := [unit for unit in units if unit.rank]):
        raise SpecificationError("With a rank of 0 there is no cointegrating relation, and so no persistence profile.")
    variables, kept = posterior.structure.variables, kept_horizons(horizon, None)
    found = [unit.normalised(posterior.draws["coefficients"], on.get(unit.name)) for unit in units]
    named, betas = [row for rows, _, _ in found for row in rows], [beta[source] for _, _, beta in found]
    systems, dates = at_dates(posterior, date)

    def piece(index: int, _: slice) -> np.ndarray:
        shared = [unit.links_at(systems[index].when) for unit in units], int(horizon)
        floats = 3 * len(kept) * len(variables) * len(named)
        return np.asarray(systems[index].map(_profiles, source, (betas,), shared, floats=floats))

    result = tabulate(
        "persistence profile",
        {"draw": len(source), "horizon": len(kept), "response": len(named)},
        {"horizon": kept, **variables.take(named).coords("response")},
        dates,
        piece,
        remedy="Choose some countries or dates, or ask for fewer draws.",
        origin=posterior.origin.drawn(source),
        attrs=measured("variance over that on impact"),
    )
    return warn_if_swamped(result, posterior, [own.when for own in systems], "horizon", int(horizon))


def _profiles(
    system: LinearSystem,
    betas: Sequence[Float[Array, "relation level"]],
    links: Sequence[Float[Array, "level variable"]],
    horizon: int,
) -> Float[Array, "horizon relation"]:
    """The transposed system carries each relation back to the errors, of which there are more than relations."""
    relations = jnp.concatenate([beta @ own for beta, own in zip(betas, links, strict=True)])
    current = None if system.contemporaneous is None else system.contemporaneous.T
    paths = propagate(system._replace(lags=system.lags.mT, contemporaneous=current), relations.T, horizon)
    variances = ((paths.mT @ system.factor) ** 2).sum(axis=2)
    return variances / variances[0]
