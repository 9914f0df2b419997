"""Bounds on responses over all priors for the rotation (Giacomini and Kitagawa 2021)."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from macrosvar.errors import ConvergenceWarning, IdentificationError, SpecificationError, check_number, warn
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.estimate import Estimate, sourced, statistics_of
from macrosvar.estimates.summary import DEFAULT_PROB, as_frame
from macrosvar.estimates.units import OWN_UNITS, measured
from macrosvar.identification.scheme import evenly
from macrosvar.identification.search.plan import prepare
from macrosvar.identification.search.robust import extremes
from macrosvar.identification.signs import SignRestrictions
from macrosvar.outputs.explosions import warn_if_swamped
from macrosvar.outputs.forecasting.forecasts import draw_seeds
from macrosvar.outputs.requests import names_of
from macrosvar.plots.outliers import is_swamped
from macrosvar.storage.tables import write_csv, write_excel
from macrosvar.structure.labels import Labels, Selection
from macrosvar.structure.systems import Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RESPONSES = 2000
_SPLITS = 100
_SWAMPED = 2.0  # sds between a mean and its median
_CHECKED, _LONGER, _SHORT = 6, 3, 0.03  # draws searched again, how much longer, and the gain that shows a failure
_CACHED_FLOATS = 2**18  # keeps a batch to a few draws, whose chains stay in the processor's cache


@dataclass(frozen=True, eq=False, repr=False)
class RobustBounds(ShownAsTable):
    """What the data and the restrictions say of responses whatever the prior on rotations, from `Fit.robust_bounds`.

    Attributes
    ----------
    least, greatest
        The ends of the identified set, on each reduced-form draw for which it is not empty.
    plausibility
        The share of reduced-form draws for which it is not empty.
    """

    least: Estimate
    greatest: Estimate
    plausibility: float

    def sel(self, **labels: Any) -> "RobustBounds":
        """Select by label, as in `Estimate.sel`."""
        return replace(self, least=self.least.sel(**labels), greatest=self.greatest.sel(**labels))

    def summary(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The range of posterior means over all priors, and the shortest interval that holds ``prob`` under them all.

        The columns are ``least_mean`` and ``greatest_mean``, and ``lower`` and ``upper``. Where outlying draws swamp
        the means, ``least_median`` and ``greatest_median`` follow, and the plot shows those.
        """
        return as_frame(self._statistics(prob))

    def plot(
        self, *, prob: float = DEFAULT_PROB, compare: Estimate | None = None, columns: int | None = None
    ) -> "Figure":
        """The robust interval and the range of means; ``compare`` overlays the responses under one prior."""
        from macrosvar.plots.estimates import Layer, robust_plot

        single = None
        if compare is not None:
            bands = [statistics_of(compare, prob)]
            single = Layer("compare", bands, statistics_of(compare, 0.5), lambda: compare.draws, None, compare.unit)
        return robust_plot(self._statistics(prob), self._cores(), single, prob, columns, self.least.unit)

    def to_csv(self, path: str | PathLike[str], *, prob: float = DEFAULT_PROB) -> None:
        """Write the summary."""
        write_csv(self.summary(prob), path)

    def to_excel(self, path: str | PathLike[str], *, prob: float = DEFAULT_PROB) -> None:
        """Write the summary as a workbook."""
        write_excel(self.summary(prob), path)

    def _cores(self) -> list[xr.DataArray]:
        return [statistics_of(end, 0.5) for end in (self.least, self.greatest)]

    def _statistics(self, prob: float) -> xr.DataArray:
        least, greatest = self.least.draws.to_numpy(), self.greatest.draws.to_numpy()
        values = np.stack([least.mean(axis=0), greatest.mean(axis=0), *_shortest(least, greatest, prob)])
        names, element = ["least_mean", "greatest_mean", "lower", "upper"], self.least.draws.isel(draw=0, drop=True)
        if any(is_swamped(core, _SWAMPED) for core in self._cores()):
            names += ["least_median", "greatest_median"]
            values = np.concatenate([values, np.median([least, greatest], axis=1)])
        coords = {"statistic": names, **element.coords}
        return xr.DataArray(values, coords, ("statistic", *element.dims), "robust bounds")

    def _heading(self) -> str:
        return f"Robust bounds; the restrictions can hold on {self.plausibility:.1%} of the draws"

    def _preview(self) -> pd.DataFrame:
        return self.summary()


def _shortest(
    least: Float[np.ndarray, "draw *shape"], greatest: Float[np.ndarray, "draw *shape"], prob: float
) -> Float[np.ndarray, "2 *shape"]:
    """The shortest interval that holds the whole set of a share ``prob`` of the draws, over `_SPLITS` lower ends."""
    needed = math.ceil(check_number("prob", prob, 0, 1) * len(least))
    lowers = np.sort(least, axis=0)[np.unique(np.linspace(0, len(least) - needed, _SPLITS).astype(int))]
    uppers = np.stack([np.sort(np.where(least >= lower, greatest, np.inf), axis=0)[needed - 1] for lower in lowers])
    best = np.expand_dims((uppers - lowers).argmin(axis=0), 0)
    return np.concatenate([np.take_along_axis(ends, best, axis=0) for ends in (lowers, uppers)])


def robust_bounds(
    systems: Systems,
    source: Int[np.ndarray, " draw"],
    scheme: SignRestrictions,
    horizons: Int[np.ndarray, " kept"],
    rows: list[int],
    summed: Bool[np.ndarray, " response"],
    shocks: Selection | None,
    sweeps: int,
    seed: int,
) -> RobustBounds:
    """See `Fit.robust_bounds`."""
    if not isinstance(scheme, SignRestrictions):
        raise SpecificationError(
            "Robust bounds are for SignRestrictions. Other schemes give one answer for each draw, so they have no "
            "prior on rotations."
        )
    names = Labels((shock.name for shock in scheme.shocks), "shock")
    names, variables = names.take(names.positions(shocks)), systems.structure.variables
    if (count := len(horizons) * len(rows) * len(names)) > _MOST_RESPONSES:
        raise SpecificationError(
            f"That is {count:,} responses to bound on every draw; the most is {_MOST_RESPONSES:,}. Choose some "
            "responses, shocks or horizons."
        )
    plan, frames, _ = prepare(scheme.shocks, systems, source, seed)
    columns = np.array([[column.name for column in plan.columns].index(name) for name in names.names])
    each = frames.rows, frames.basis, draw_seeds(seed, len(source))
    shared = plan, int(horizons[-1]), horizons, np.array(rows), summed, columns, np.int64(sweeps)
    floats = max(8 * count**2, _CACHED_FLOATS)
    ends = systems.map(extremes, source, each, shared, floats=floats)
    possible = np.isfinite(ends).reshape(len(ends), -1).all(axis=1)
    if not possible.any():
        raise IdentificationError(
            f"No rotation met the restrictions on any of {len(source):,} draws. identify() names the one that fails "
            "most; if that succeeds, raise sweeps or draws."
        )
    some = evenly(len(source), min(len(source), _CHECKED))
    again = jax.tree.map(lambda array: array[some], (*each[:2], draw_seeds(seed + 1, len(source))))
    longer = systems.map(extremes, source[some], again, (*shared[:-1], np.int64(_LONGER * sweeps)), floats=floats)
    _warn_if_short(ends[some], longer)
    attrs = measured(f"{OWN_UNITS}, for a shock of one sd", names_of(variables, rows, summed))
    coords = {"horizon": horizons, **variables.take(rows).coords("response"), **names.coords("shock")}
    origin = systems.origin.drawn(source[possible])
    least, greatest = (
        sourced(
            xr.DataArray(ends[possible, ..., i], coords, ("draw", "horizon", "response", "shock"), name, attrs), origin
        )
        for i, name in enumerate(("least response", "greatest response"))
    )
    warn_if_swamped(greatest, systems, [systems.when], "horizon", int(horizons[-1]))
    return RobustBounds(least, greatest, float(possible.mean()))


def _warn_if_short(ends: Float[np.ndarray, "draw *shape 2"], longer: Float[np.ndarray, "draw *shape 2"]) -> None:
    """Compare some draws' bounds with those of a longer search from other starts."""
    found, wider = (np.isfinite(own).reshape(len(own), -1).all(axis=1) for own in (ends, longer))
    ends, longer = ends[found & wider], longer[found & wider]
    gains = np.maximum((longer - ends) * [-1, 1], 0).sum(axis=(0, -1))
    sizes = np.abs(longer).max(axis=-1).sum(axis=0).max(axis=0)  # each response's largest bound over the horizons
    gain = np.max(gains / np.where(sizes > 1e-10 * sizes.max(), sizes, np.inf))
    if (missed := (wider & ~found).any()) or gain > _SHORT:
        what = "found rotations where this one found none" if missed else f"widened a set by {gain:.0%} of the response"
        warn(f"The bounds are too narrow: a longer search {what}. Raise sweeps.", ConvergenceWarning)
