"""The outputs of a `TVPGVAR` beyond those of every VAR."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from macrosvar.errors import SpecificationError, check_choice, check_number, quietly, unknown, warn
from macrosvar.estimates import averages
from macrosvar.estimates.estimate import Estimate
from macrosvar.identification.recursive import Cholesky, Generalized
from macrosvar.identification.restrictions import parse_horizons
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.gvar.fit import GVARFit
from macrosvar.models.tvp_gvar.mixing import mixing_table
from macrosvar.outputs.requests import Dates
from macrosvar.structure.labels import Label, Selection
from macrosvar.structure.systems import Systems


class TVPFit(GVARFit, name="tvp_gvar"):
    """The fit of a `TVPGVAR`. Responses at a date hold that date's coefficients fixed, as in the paper."""

    def policy_responses(
        self,
        rate: Label,
        horizons: int | Iterable[int] | slice = (0, 1, 4, 8),
        *,
        date: Dates = "all",
        responses: Selection | None = None,
        size: float = 1.0,
        cumulative: bool | Selection = False,
        draws: int | None = None,
    ) -> Estimate:
        """Responses to the shock of a policy rate, identified recursively in the order of its country's series.

        This is ``identify(Cholesky(block=country, shocks=[rate]), draws, date=date).irf(...)``.

        Parameters
        ----------
        rate
            Such as ``("US", "i")``.
        horizons
            The impact is horizon 0. Each horizon takes 8 bytes for every draw, response and date.
        date
            A date, a list, ``"all"`` or ``"average"``.
        size
            The rate's impact at every date: 1 is 100 basis points if it is in percent.
        responses, cumulative
            As in `Shocks.irf`; ``cumulative={"series": ["dy", "dp"]}`` turns those growth rates into levels.
        """
        variables = self._systems.structure.variables
        position = variables.position(rate)
        scheme = Cholesky(block=variables.part("country")[position] or None, shocks=[variables.labels[position]])
        shocks = self.identify(scheme, draws, date=date)
        return shocks.irf(horizons=horizons, responses=responses, size=size, cumulative=cumulative)

    def regional_responses(
        self,
        regions: Mapping[str, Any],
        impacts: Mapping[str, float],
        periods: Mapping[str, Any],
        horizons: int | Iterable[int] | slice = (0, 1, 4, 8),
        *,
        weights: Mapping[str, float] | pd.Series | None = None,
        responses: Selection | None = None,
        cumulative: bool | Selection = False,
        draws: int | None = None,
        size: Literal["average", "errors"] = "average",
    ) -> Estimate:
        """Generalised responses to shocks that hit a whole region, averaged over named periods (the paper's Table 3).

        The shocks are ``(region, series)`` pairs, and the periods are the labels of ``date``. Dates are taken one at
        a time, so memory does not grow with their number.

        Parameters
        ----------
        regions, weights, periods
            As in `Estimate.average`: ``{"euro": ["DE", "FR"]}``, each country's size, and
            ``{"Greenspan": ("1987Q3", "2005Q4")}``.
        impacts
            The series to shock, with the impact on each one's regional average, as in ``{"i": 1, "dy": -1}``.
        size
            What ``impacts`` measures. ``"average"``: the change in the region's average, after the members' effects on
            each other within the period. ``"errors"``: the error of every member, before those effects, which can
            multiply it several times; ``weights`` then have no part.
        """
        check_choice("size", size, ("average", "errors"))
        if size == "errors" and weights is not None:
            warn('With size="errors" every member has the same error, so weights has no effect.')
        variables, dates = self._systems.structure.variables, self._systems.structure.dates
        if not isinstance(impacts, Mapping) or not impacts:
            raise SpecificationError(f'impacts maps series to numbers, as in {{"i": 1, "dy": -1}}, not {impacts!r}.')
        pairs, shares = averages.regional(variables, regions, weights)
        for series in impacts:
            if series not in pairs.part("series"):
                raise unknown("series of these regions", series, dict.fromkeys(pairs.part("series")))
        members = {
            pair: {variables.labels[i]: float(column[i]) for i in np.flatnonzero(column)}
            for pair, column in zip(pairs, shares.T, strict=True)
            if pair[1] in impacts
        }
        sizes = np.array([check_number(f"The impact on {pair[1]!r}", impacts[pair[1]]) for pair in members])
        names, spans = averages.periodic(dates, periods)
        horizons = list(parse_horizons(horizons))  # once, since it may be an iterator, or a pair that warns

        scheme, amount = (Generalized(members), 1.0) if size == "average" else (_UnitErrors(members), None)

        def at(date: int | np.integer) -> Estimate:
            shocks = self.identify(scheme, draws, date=dates[date])
            return shocks.irf(horizons=horizons, responses=responses, size=amount, cumulative=cumulative)

        total: Any = 0.0
        ends = {np.flatnonzero(span)[-1] for span in spans.T}  # one date of each period speaks for it in warnings
        for date in np.flatnonzero(spans.any(axis=1)):
            with nullcontext() if date in ends else quietly():
                paths = (dated := at(date)).draws
            total += (paths.to_numpy() * sizes)[..., None] * spans[date]
        return dated.with_draws(
            xr.DataArray(total, {**paths.coords, **names.coords("date")}, (*paths.dims, "date"), paths.name),
            (dated.unit or "").replace("an impact of 1", "the given impact").replace("of one sd", "of the given size"),
        )

    def coefficient_paths(self, equation: Label) -> Estimate:
        """One equation's coefficients, by ``date`` and ``regressor``, without the regressors that it lacks."""
        row = self._systems.structure.variables.position(equation)
        present = self.posterior["drift_sd"].isel(equation=row).any(["chain", "draw"]).to_numpy()
        return self.estimate(self["coefficients"].draws.isel(equation=row).isel(regressor=present))

    def mixing(self, date: Dates = None) -> pd.DataFrame:
        """Inefficiency factors and Geweke's (1992) test, for every parameter and for the paths at some dates.

        ``inefficiency`` is the number of kept draws that are worth one independent draw; the paper is content with
        30. ``geweke_z`` compares the mean of each chain's first tenth with that of its last half, pooled over the
        chains; in a converged run it is standard normal, so ``geweke_p`` is under 0.05 in about 5% of the rows.

        Parameters
        ----------
        date
            A date or a list; by default the first, the middle and the last.
        """
        return mixing_table(self, date)


@dataclass(frozen=True)
class _UnitErrors(Scheme):
    """For each shock, the expected innovations given that each member's error is one. They are not of unit length.

    The members are in different countries, so their errors ``f'ε`` are independent, and each adds ``f / f'f``.
    """

    members: Mapping[Label, Iterable[Label]]

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        held = np.array([[label in own for own in self.members.values()] for label in systems.structure.variables])
        source = evenly(len(systems), draws)
        directions = systems.map(_unit_errors, source, (), (held.astype(float),))
        return Identified(dict.fromkeys(self.members), source, directions, orthogonal=False)


def _unit_errors(system: LinearSystem, held: Float[Array, "variable shock"]) -> Float[Array, "innovation shock"]:
    return system.factor.T @ (held / (system.factor**2).sum(axis=1, keepdims=True))
