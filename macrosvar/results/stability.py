"""How many draws of a VAR are explosive, and dropping them on request."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Int

from macrosvar.errors import SpecificationError, check_count, check_number, warn
from macrosvar.identification.scheme import evenly
from macrosvar.outputs import requests
from macrosvar.outputs.stability import LIMIT, Stability, StabilityError, largest_roots_of
from macrosvar.results.fit import SAMPLED_CHAIN, Fit, systems_of

_FEW_DRAWS = 200  # checked after every run, and at each date of a model that drifts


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
        roots = np.stack([largest_roots_of(systems.at(when), source, limit) for when in whens], axis=1)
        if not by_date:
            return Stability(self.estimate(xr.DataArray(roots[:, 0], dims="draw", name="largest root"), source), limit)
        coords = {"date": systems.structure.dates[whens].rename("date")}
        return Stability(self.estimate(xr.DataArray(roots, coords, ("draw", "date"), "largest root"), source), limit)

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
            roots = largest_roots_of(systems.at(when), kept, limit)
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
        chains = ("chain", "draw"), self._origin.strands[0].chains[kept][None]
        groups["sample_stats"] = groups["sample_stats"].assign({SAMPLED_CHAIN: chains})
        stored = None if self._stored_systems is None else _only(self._stored_systems, kept)
        return replace(self, **groups, attrs=attrs, _continuation=None, _stored_systems=stored)

    def _root_dates(self, date: Any) -> tuple[list[Any], bool]:
        """Where to take the roots, and whether they get a date dimension."""
        structure = self._systems.structure
        if not self.attrs.get("roots_drift", structure.form.drifts()):
            if date is not None and not (isinstance(date, str) and date in ("all", "average")):
                raise SpecificationError("This model's roots are the same at every date, so leave out date=.")
            return [-1], False
        whens, by_date = requests.whens(structure, "all" if date is None else date)
        return list(whens), by_date

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if "stability" in self.attrs:
            lines.append(f"Stability as sampled: {self.attrs['stability']['text']}")
        if trimmed := self.attrs.get("trimmed"):
            kept = self.posterior.sizes["draw"]
            lines.append(f"Trimmed to the {kept:,} of {trimmed['sampled']:,} draws under {trimmed['limit']:g}")
        return "\n".join(lines)


def _only(group: xr.Dataset, kept: Int[np.ndarray, " draw"]) -> xr.Dataset:
    """Some of the pooled draws, as one chain."""
    if "draw" not in group.dims:
        return group
    chain, draw = np.divmod(kept[None], group.sizes["draw"])
    arrays = {name: (array.dims, array.to_numpy()[chain, draw]) for name, array in group.items()}
    labels = group.drop_dims(["chain", "draw"]).coords
    return xr.Dataset(arrays, labels).assign_coords(chain=[0], draw=np.arange(len(kept)))


def with_stability(sampled: GlobalFit, roots_drift: bool) -> GlobalFit:
    """The fit with the check that follows sampling, and a warning if most draws fail it."""
    fit = replace(sampled, attrs={**sampled.attrs, "roots_drift": roots_drift})
    date = systems_of(fit).structure.dates[-1] if roots_drift else None
    found = fit.stability(date=date, draws=_FEW_DRAWS)
    text = f"At {date}, {found}" if roots_drift else repr(found)
    if found.unstable_share > 0.5:
        warn(f"{text}. Their responses explode: tighten the prior, or drop them with fit.trim().")
    check = {"limit": LIMIT, "unstable_share": found.unstable_share, "text": text}
    return replace(fit, attrs={**fit.attrs, "stability": check})
