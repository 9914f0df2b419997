"""How many draws of a VAR are explosive, and dropping them on request."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from macrosvar.data import figures
from macrosvar.errors import MacroSVARError, SpecificationError, check_count, check_number, warn
from macrosvar.identification.scheme import evenly
from macrosvar.kernels.stability import companion, largest_root
from macrosvar.results import selection
from macrosvar.results.estimate import Estimate
from macrosvar.results.fit import Fit
from macrosvar.structure.systems import Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIMIT = 1.05
_FEW_DRAWS = 200  # checked after every run, and at each date of a model that drifts
_DOUBT = 2e-3  # roots this near the limit are settled by an eigendecomposition


class StabilityError(MacroSVARError):
    """Trimming would leave no draw. ``fit`` is the fit, with all its draws."""

    def __init__(self, message: str, fit: Fit | None = None) -> None:
        super().__init__(message)
        self.fit = fit


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The largest modulus of the companion roots of each draw, from `GlobalFit.stability`.

    Attributes
    ----------
    roots
        By draw, and by date if several were asked for. They are good to about 0.001, and exact near ``limit``.
    limit
        A draw is unstable if its root is this or more.
    """

    roots: Estimate
    limit: float

    @property
    def unstable_share(self) -> float | pd.Series:
        """The share of unstable draws, by date if there are several."""
        share = (self.roots.draws >= self.limit).mean("draw")
        return share.to_series().rename("unstable_share") if share.ndim else float(share)

    def plot(self) -> "Figure":
        """Draw the share of unstable draws over the dates, or else a histogram of the roots."""
        share = self.unstable_share
        with figures.grid(1) as (figure, (axes,)):
            if isinstance(share, pd.Series):
                axes.plot(figures.time_axis(axes, share.index), share.to_numpy(), color=figures.COLORS[0])
                axes.set(ylim=(-0.02, 1.02), title=f"Share of draws with a root of {self.limit:g} or more")
            else:
                roots = self.roots.draws.to_numpy()
                axes.hist(np.minimum(roots, 1.5 * self.limit), bins=50, color=figures.COLORS[0])
                axes.axvline(self.limit, color=figures.COLORS[1], linestyle="--")
                label = "Largest root" + f" (capped at {1.5 * self.limit:.3g})" * bool(roots.max() > 1.5 * self.limit)
                axes.set(xlabel=label, ylabel="Draws", title=f"{share:.1%} of draws at {self.limit:g} or more")
        return figure

    def __repr__(self) -> str:
        share, roots = self.unstable_share, self.roots.draws
        text = f"{np.mean(share):.1%} of {len(roots):,} draws have a root of {self.limit:g} or more"
        if isinstance(share, pd.Series):
            text += f" on average over {len(share)} dates, and {share.max():.1%} at {share.idxmax()}"
        return f"{text}; the median largest root is {float(roots.median()):.3f}"


class GlobalFit(Fit, name="global"):
    """The fit of a global VAR. It reports the share of unstable draws, and drops them only when asked.

    ``attrs["stability"]`` holds the check made after sampling. ``attrs["roots_drift"]`` says whether the roots
    depend on the date, as they do with drifting coefficients or yearly weights but not with volatility alone.
    """

    def stability(self, limit: float = LIMIT, *, date: Any = None, draws: int | None = None) -> Stability:
        """The largest modulus of the companion roots, and the share of draws in which it reaches ``limit``.

        Parameters
        ----------
        limit
            Series in levels have roots near one, so the custom is 1.05.
        date
            If the roots drift: a date, a list, ``"all"`` (the default) or ``"average"``.
        draws
            Check this many evenly spaced draws. By default all, or 200 at each of several dates.
        """
        limit, systems = check_number("limit", limit, above=0), self._systems
        whens, by_date = self._root_dates(date)
        wanted = (_FEW_DRAWS if len(whens) > 1 else len(systems)) if draws is None else check_count("draws", draws)
        source = evenly(len(systems), min(wanted, len(systems)))
        roots = np.stack([_roots(systems.at(when), source, limit) for when in whens], axis=1)
        if not by_date:
            return Stability(Estimate(xr.DataArray(roots[:, 0], dims="draw", name="largest root")), limit)
        coords = {"date": systems.structure.dates[whens].rename("date")}
        return Stability(Estimate(xr.DataArray(roots, coords, ("draw", "date"), "largest root")), limit)

    def trim(self, limit: float = LIMIT, *, date: Any = None) -> Self:
        """A new fit of the draws whose largest root is under ``limit``, as one chain that cannot be extended.

        If the roots drift, a draw must pass at every ``date``; the choices are those of `stability`.

        Raises
        ------
        StabilityError
            If no draw passes. Its ``fit`` is this fit.
        """
        limit, systems = check_number("limit", limit, above=0), self._systems
        kept = np.arange(len(systems))
        for when in self._root_dates(date)[0]:
            roots = _roots(systems.at(when), kept, limit)
            if not len(kept := kept[roots < limit]):
                drifting = self.attrs.get("roots_drift") and when != "average"
                where = f" at {systems.structure.dates[when]} and the dates before" if drifting else ""
                raise StabilityError(
                    f"None of the {len(systems):,} draws has all its roots under {limit:g}{where}; the best has "
                    f"{roots.min():.3f}. The fit is unchanged, and is this error's .fit. Raise the limit, tighten "
                    "the prior, use fewer foreign variables, or difference the series.",
                    self,
                )
        sampled = self.attrs.get("trimmed", {}).get("sampled", len(systems))
        attrs = {**self.attrs, "trimmed": {"limit": limit, "sampled": sampled}}
        groups: dict[str, Any] = {name: _only(getattr(self, name), kept) for name in ("posterior", "sample_stats")}
        stored = None if self._stored_systems is None else _only(self._stored_systems, kept)
        return replace(self, **groups, attrs=attrs, _continuation=None, _stored_systems=stored)

    def _with_stability(self, roots_drift: bool) -> Self:
        """The fit with the check that follows sampling, and a warning if most draws fail it."""
        fit = replace(self, attrs={**self.attrs, "roots_drift": roots_drift})
        date = fit._systems.structure.dates[-1] if roots_drift else None
        found = fit.stability(date=date, draws=_FEW_DRAWS)
        text = f"At {date}, {found}" if roots_drift else repr(found)
        if found.unstable_share > 0.5:
            warn(f"{text}. Their responses explode: tighten the prior, or drop them with fit.trim().")
        check = {"limit": LIMIT, "unstable_share": found.unstable_share, "text": text}
        return replace(fit, attrs={**fit.attrs, "stability": check})

    def _root_dates(self, date: Any) -> tuple[list[Any], bool]:
        """Where to take the roots, and whether they get a date dimension."""
        structure = self._systems.structure
        if not self.attrs.get("roots_drift", structure.form.drifts()):
            if date is not None and not (isinstance(date, str) and date in ("all", "average")):
                raise SpecificationError("This model's roots are the same at every date, so leave out date=.")
            return [-1], False
        whens, by_date = selection.whens(structure, "all" if date is None else date)
        return list(whens), by_date

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if "stability" in self.attrs:
            lines.append(f"Stability as sampled: {self.attrs['stability']['text']}")
        if trimmed := self.attrs.get("trimmed"):
            kept = self.posterior.sizes["draw"]
            lines.append(f"Trimmed to the {kept:,} of {trimmed['sampled']:,} draws under {trimmed['limit']:g}")
        return "\n".join(lines)


def _roots(systems: Systems, source: Int[np.ndarray, " draw"], limit: float) -> Float[np.ndarray, " draw"]:
    """Each draw's largest root; infinite where the contemporaneous matrix is singular."""
    floats = 3 * (systems.structure.lags * len(systems.structure.variables)) ** 2
    roots = np.nan_to_num(systems.map(largest_root, source, floats=floats), nan=np.inf, posinf=np.inf)
    if len(near := np.flatnonzero(np.abs(roots / limit - 1) < _DOUBT)):
        for part, matrices in systems.batches(companion, source[near], floats=floats):
            roots[near[part]] = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    return np.asarray(roots)


def _only(group: xr.Dataset, kept: Int[np.ndarray, " draw"]) -> xr.Dataset:
    """Some of the pooled draws, as one chain."""
    if "draw" not in group.dims:
        return group
    chain, draw = np.divmod(kept[None], group.sizes["draw"])
    arrays = {name: (array.dims, array.to_numpy()[chain, draw]) for name, array in group.items()}
    labels = group.drop_dims(["chain", "draw"]).coords
    return xr.Dataset(arrays, labels).assign_coords(chain=[0], draw=np.arange(len(kept)))
