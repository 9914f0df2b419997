"""The largest root of each draw, and how many draws are explosive."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from macrosvar.errors import MacroSVARError, SpecificationError, check_count, check_number, counted
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.identification.scheme import evenly
from macrosvar.kernels.stability import companion, largest_root
from macrosvar.outputs import requests
from macrosvar.outputs.requests import Dates
from macrosvar.structure.systems import Systems, When

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIMIT = 1.05
FEW_DRAWS = 200  # checked after a global model's run, and at each date of a model that drifts
_SMALL = 100  # states up to which an eigendecomposition is quick
_DOUBT = 2e-3  # roots this near the limit are settled by an eigendecomposition


class StabilityError(MacroSVARError):
    """Trimming would leave no draw. ``fit`` is the fit, with all its draws."""

    def __init__(self, message: str, fit: object = None) -> None:
        super().__init__(message)
        self.fit = fit


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The largest modulus of the companion roots of each draw, from `Fit.stability`.

    Attributes
    ----------
    roots
        By draw, and by date if several were asked for. They are good to about 0.001, and exact near ``limit``.
    limit
        A draw is unstable if its root is this or more.
    unit_roots
        How many roots a cointegrated model holds at exactly one. They are left out of ``roots``.
    """

    roots: Estimate
    limit: float
    unit_roots: int = 0

    @property
    def unstable_share(self) -> float | pd.Series:
        """The share of unstable draws, by date if there are several."""
        share = (self.roots.draws >= self.limit).mean("draw")
        return share.to_series().rename("unstable_share") if share.ndim else float(share)

    def plot(self) -> "Figure":
        """Draw the share of unstable draws over the dates, or else a histogram of the roots."""
        from macrosvar.plots.systems import largest_roots

        return largest_roots(self.roots.draws.to_numpy(), self.unstable_share, self.limit)

    def __repr__(self) -> str:
        share, roots = self.unstable_share, self.roots.draws
        text = f"{np.mean(share):.1%} of {len(roots):,} draws have a root of {self.limit:g} or more"
        if isinstance(share, pd.Series):
            text += f" on average over {len(share)} dates, and {share.max():.1%} at {share.idxmax()}"
        if self.limit > 1:
            text += f", and about {float((roots >= 1).mean()):.1%} are explosive, with a root of 1 or more"
        if self.unit_roots:
            text += f", apart from the {counted(self.unit_roots, 'unit root')} that the ranks imply"
        return f"{text}; the median largest root is {float(roots.median()):.3f}"


def stability(systems: Systems, drift: bool, limit: float, date: Dates, draws: int | None) -> Stability:
    """See `Fit.stability`. ``drift`` says whether the roots depend on the date."""
    limit, (whens, by_date) = check_number("limit", limit, above=0), _root_dates(systems, drift, date)
    wanted = (FEW_DRAWS if len(whens) > 1 else len(systems)) if draws is None else check_count("draws", draws)
    source = evenly(len(systems), min(wanted, len(systems)))
    values = np.stack([largest_roots_of(systems.at(when), source, limit) for when in whens], axis=1)
    roots = xr.DataArray(values, dims=("draw", "date"), name="largest root")
    roots = roots.assign_coords(date=systems.structure.dates[whens].rename("date")) if by_date else roots.isel(date=0)
    return Stability(sourced(roots, systems.origin.drawn(source)), limit, systems.structure.unit_roots)


def stable_draws(systems: Systems, drift: bool, limit: float, date: Dates, fit: object) -> Int[np.ndarray, " draw"]:
    """The draws that `Fit.trim` keeps."""
    kept = np.arange(len(systems))
    for when in _root_dates(systems, drift, date)[0]:
        roots = largest_roots_of(systems.at(when), kept, limit)
        if not len(kept := kept[roots < limit]):
            where = f" at {systems.structure.dates[when]} and the dates before" if drift and when != "average" else ""
            raise StabilityError(
                f"None of the {len(systems):,} draws has all its roots under {limit:g}{where}; the best has "
                f"{roots.min():.3f}. The fit is unchanged, and is this error's .fit. Raise the limit, tighten "
                "the prior, use fewer series, or difference them.",
                fit,
            )
    return kept


def _root_dates(systems: Systems, drift: bool, date: Dates) -> tuple[list[When], bool]:
    """Where to take the roots, and whether they get a date dimension."""
    if not drift:
        if date is not None and not (isinstance(date, str) and date in ("all", "average")):
            raise SpecificationError("This model's roots are the same at every date, so leave out date=.")
        return [-1], False
    whens, by_date = requests.whens(systems.structure, "all" if date is None else date)
    return list(whens), by_date


def quick_count(systems: Systems) -> int:
    """How many draws' roots take a moment."""
    return int(np.clip(3e8 // _states(systems) ** 3, 30, 4000))


def some_roots(systems: Systems, source: Int[np.ndarray, " draw"]) -> Float[np.ndarray, " some"]:
    """The largest roots of a `quick_count` of these draws."""
    return largest_roots_of(systems, source[evenly(len(source), min(len(source), quick_count(systems)))], 1.0)


def _states(systems: Systems) -> int:
    return systems.structure.lags * len(systems.structure.variables)


def largest_roots_of(systems: Systems, source: Int[np.ndarray, " draw"], limit: float) -> Float[np.ndarray, " draw"]:
    """Each draw's largest root but for imposed unit roots; infinite where the contemporaneous matrix is singular."""
    floats, imposed = 3 * _states(systems) ** 2, (systems.structure.unit_roots,)
    roots = np.nan_to_num(systems.map(largest_root, source, (), imposed, floats=floats), nan=np.inf, posinf=np.inf)
    limits = np.array([limit, 1.0] if _states(systems) <= _SMALL else [limit])
    if len(near := np.flatnonzero((np.abs(roots[:, None] / limits - 1) < _DOUBT).any(axis=1))):
        for part, matrices in systems.batches(companion, source[near], (), imposed, floats=floats):
            roots[near[part]] = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    return np.asarray(roots)
