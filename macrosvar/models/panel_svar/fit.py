"""The outputs that are particular to `BHSVAR` and `PanelSVAR`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from macrosvar.data.checks import as_table
from macrosvar.data.panel import Panel, choose
from macrosvar.data.transform import to_frequency
from macrosvar.errors import ConvergenceWarning, DataError, SpecificationError, check_choice, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.units import FRACTION
from macrosvar.results.fit import Fit
from macrosvar.results.saving import title
from macrosvar.structure.labels import Labels, Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESPONSES_AT_ONCE = 7
_FEW_DATES = 8
_FEW_DRAWS = 30


class StructuralFit(Fit, name="panel_svar"):
    """The draws of a `BHSVAR` or `PanelSVAR`. Responses and the other shared outputs come from ``identify()``."""

    def fevd_by_origin(
        self,
        horizon: int = 20,
        *,
        responses: Selection | None = None,
        horizons: int | Iterable[int] | None = None,
        by: Literal["type", "origin"] = "type",
        draws: int | None = None,
    ) -> Estimate:
        """Forecast-error variance shares, with shocks grouped from each responding country's point of view.

        ``.plot(kind="stacked")`` draws them. The other arguments are those of `Shocks.fevd` and `identify`.

        Parameters
        ----------
        by
            ``"type"`` gives a share for each origin and equation, such as ``("foreign", "demand")``.
            ``"origin"`` gives three: ``"domestic"``, ``"foreign"`` and ``"global"``.
        """
        check_choice("grouping", by, ("type", "origin"))
        if "country" not in self.posterior.dims:
            raise SpecificationError("One economy has only domestic shocks. Use fit.identify().fevd().")
        identified = self.identify(draws=draws)
        shocks, variables = Labels(identified.names), self._systems.structure.variables
        chosen = variables.take(variables.positions(responses))
        parts = []
        for first in range(0, len(chosen), _RESPONSES_AT_ONCE):
            some = chosen.labels[first : first + _RESPONSES_AT_ONCE]
            shares = identified.fevd(horizon, responses=list(some), horizons=horizons)
            for variable in some:
                groups: dict = {}
                for origin in ("domestic", "foreign", "global"):
                    for country, equation in zip(shocks.part("country"), shocks.part("series"), strict=True):
                        if origin == {variable[0]: "domestic", Panel.GLOBAL: "global"}.get(country, "foreign"):
                            key = (origin, equation) if by == "type" else origin
                            groups.setdefault(key, []).append((country, equation))
                parts.append(shares.sel(response=[variable]).group(groups).draws)
        return shares.with_draws(xr.concat(parts, "response", coords="minimal", compat="override"), FRACTION)

    def correlation(self, series: pd.DataFrame | pd.Series) -> Estimate:
        """Each draw's correlation of the global shocks with outside series, by ``shock`` and ``series``.

        Series of a higher frequency are averaged to the model's. Each is used at the dates it shares with it.
        """
        shocks = self._global("global_shocks")
        dates = shocks.get_index("date")
        frame = series.to_frame(series.name or "series") if isinstance(series, pd.Series) else series
        table = as_table(frame, what="series", allow_missing=list(getattr(frame, "columns", ())))
        dated = isinstance(dates, pd.PeriodIndex) and isinstance(table.index, pd.PeriodIndex)
        if dated and table.index.dtype != dates.dtype:
            starts = table.index.to_timestamp()
            inside = table[(starts >= dates[0].start_time) & (starts <= dates[-1].end_time)]
            table = to_frequency(inside, dates.freqstr[0]) if len(inside) else inside
        found = []
        for name, column in table.reindex(dates).items():
            seen = column.notna().to_numpy()
            if seen.sum() < _FEW_DATES or column.std() == 0:
                raise DataError(
                    f"{name!r} must vary over at least {_FEW_DATES} of the model's dates, {dates[0]} to {dates[-1]}."
                )
            ours, theirs = shocks.to_numpy()[:, seen], column.to_numpy()[seen]
            found.append((theirs - theirs.mean()) @ ours / (seen.sum() * theirs.std() * ours.std(axis=1)))
        coords = {"shock": shocks["shock"].to_numpy(), "series": list(map(str, table.columns))}
        draws = xr.DataArray(np.stack(found, axis=2), coords, ("draw", "shock", "series"), "correlation")
        return self.estimate(draws, unit="correlation, from -1 to 1")

    def savage_dickey(self) -> pd.DataFrame:
        """The Bayes factor for each global shock, and for ``"all"``, against zero loadings in every country.

        It is the prior over the posterior density of the loadings χ/√d at zero. Their prior does not involve the
        other parameters, so the ratio is the Bayes factor. The posterior density is the mean, over the draws, of its
        closed form given A and the global shocks.

        Returns
        -------
        pandas.DataFrame
            ``log_bayes_factor`` is the natural log, and positive values favour the shock. ``effective_draws`` is
            the number of draws that the mean rests on. With under 30, zero lies so far in the posterior's tail that
            the mean can be wrong by any amount, so the figure is NaN, with a warning. `PanelSVAR.bayes_factors` has
            no such limit.
        """
        each = self._global("log_null_ratio").sum("country")
        ratios = np.column_stack([each, each.sum("shock")])
        total = logsumexp(ratios, axis=0)
        effective = np.exp(2 * total - logsumexp(2 * ratios, axis=0))
        names = pd.Index([*each["shock"].to_numpy(), "all"], name="shock")
        if rough := list(names[effective < _FEW_DRAWS]):
            warn(
                f"The Bayes factor for {listing(rough)} rests on fewer than {_FEW_DRAWS} effective draws, so it is "
                "left out. Use model.bayes_factors().",
                ConvergenceWarning,
            )
        factors = np.where(effective < _FEW_DRAWS, np.nan, np.log(len(ratios)) - total)
        return pd.DataFrame({"log_bayes_factor": factors, "effective_draws": effective}, names)

    def plot_priors(
        self,
        parameters: str | Sequence[str] | None = None,
        countries: str | Sequence[str] | None = None,
        *,
        compare: "StructuralFit | dict[str, StructuralFit] | None" = None,
    ) -> "Figure":
        """Draw each parameter's posterior as a histogram over its own prior density, a row for each country.

        Parameters
        ----------
        compare
            Other fits to outline, by name: another specification, or ``model.sample_prior()``, which also
            reflects the priors on functions of A.
        """
        from macrosvar.models.panel_svar.plots import plot_priors

        others = {"comparison": compare} if isinstance(compare, Fit) else dict(compare or {})
        if not all(isinstance(other, Fit) for other in others.values()):
            raise SpecificationError("compare takes a fit, or a dict of them by name.")
        names = choose("parameter", parameters, self.constant_data["parameter"].to_numpy().tolist())
        known = self.posterior["country"].to_numpy().tolist() if "country" in self.posterior.dims else []
        return plot_priors(self, names, choose("country", countries, known) if known or countries else [None], others)

    def _global(self, name: str) -> xr.DataArray:
        if name not in self.posterior:
            raise SpecificationError(f"{title(self.attrs)} has no global shocks.")
        return self[name].draws
