"""`GVAR`: checking the input and labelling the draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, SpecificationError, check_choice, counted, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.composition import Position
from macrosvar.models.gvar import arrays
from macrosvar.models.gvar.base import GlobalModel
from macrosvar.models.gvar.cointegration import classical, relations
from macrosvar.models.gvar.cointegration import sampler as reduced_rank
from macrosvar.models.gvar.cointegration.levels import Ranks, checked_ranks, cointegrated_data, level_of
from macrosvar.models.gvar.fit import GVARFit
from macrosvar.models.gvar.layout import Layout, Orders, country_layout
from macrosvar.models.gvar.missing import gaps
from macrosvar.models.gvar.missing.ragged import from_first_value, prepared
from macrosvar.models.gvar.priors import MINNESOTA_KINDS, GVARPrior, ShrinkageName, country_data, groups
from macrosvar.models.gvar.units import Names, Units
from macrosvar.models.gvar.watched import watched
from macrosvar.models.parts.coefficients import CoefficientPrior, is_own, prior_name
from macrosvar.models.parts.design import date_weights
from macrosvar.models.parts.gaps import GAP_DIMS
from macrosvar.models.parts.ragged import Missing, draws_missing
from macrosvar.results.fit import Fit
from macrosvar.runtime.libraries import SamplingAlgorithm

# Of a default chain. The slowest series sets the length that is needed, and a large model has slower ones.
_SWEEPS, _MOST_SWEEPS, _MANY_SERIES = 4000, 7000, 100
_MOST_WORK = 5.6e9  # sweeps × dates × equations × regressors: a few minutes for four chains on two cores


class GVAR(GlobalModel):
    """The Bayesian global VAR (Pesaran, Schuermann and Weiner 2004; Crespo Cuaresma, Feldkircher and Huber 2016).

    With foreign averages ``y*_it = Σ_j w_ij y_jt`` and global series ``g_t``, country i follows::

        y_it = Σ_{l=1..p} A_il y_i,t-l + Σ_{l=0..q} (Λ_il y*_i,t-l + Γ_il g_t-l) + C_i x_t + u_it
        u_it = L_i u_it + e_it

    L is strictly lower triangular and the e are independent, within and across countries. Each country is
    estimated given its foreign variables, and the draws are stacked into one system for every output.

    The fit holds ``coefficients`` (``equation`` by ``regressor``, zero where an equation lacks one),
    ``error_links`` (L), and the ``variance`` of e or its ``log_variance`` with ``mu``, ``phi``, ``sigma`` and the
    ``mean_variance`` over the dates. It reports the share of unstable draws, and has `Fit.stability`,
    `Fit.trim` and `GVARFit.volatility`.

    With ``rank``, the same equations are restricted to the error-correction form of Dees, di Mauro, Pesaran and Smith
    (2007), ``Δy_it = α_i β_i' (y_i,t-1, y*_i,t-1, g_t-1, t) + changes + C_i x_t + u_it``, with a uniform prior on the
    space of β (Koop, León-González and Strachan 2010). The fit's ``coefficients`` are still those of the levels.

    Parameters
    ----------
    panel
        Countries may have different series.
    weights
        Fixed or by year, and the same for all series or not. They are rescaled over the partners with a series.
    lags, foreign_lags
        p and q: a number, or a dict by country. By default q is p; 0 leaves only the current averages.
    foreign
        The series whose averages enter: a list for all countries, or a dict of lists for some, as in
        ``{"US": ["y", "Dp", "ep"]}``. By default every series that a country's partners have. ``"customary"`` is
        the choice of Dees et al.: all but the exchange rate, and for the US only output, inflation and that rate.
    units
        Where the panel's global series are modelled. ``{"US": "oil"}`` puts one inside a country, ahead of its own
        series. Any other name makes a separate unit, of some series or a `GlobalUnit`; it holds the current
        values of the units before it. Series that are left out form the unit ``Panel.GLOBAL``.
    exogenous, constant, trend
        What x_t holds. ``exogenous`` is matched by date. A series with a plain name enters every equation, and one
        labelled ``(country, series)`` only that country's. The trend is by default only for a model
        with a ``rank`` and a constant.
    stochastic_volatility
        Whether the log-variances of e are AR(1) processes, rather than constant.
    prior
        ``"minnesota"``, ``"normal-gamma"``, ``"horseshoe"``, your own `CoefficientPrior`, or a `GVARPrior`.
    downweight
        With constant volatility, weights from 0 to 1 for unusual dates, as in `SVAR`.
    rank
        The number of cointegrating relations: one for all countries, a dict with every country, or ``"full"``. A
        separate unit has none unless a dict names it. The trend enters only through the relations. See `choose_ranks`.
    missing
        ``"draw"`` lets any series start late, end early or have holes; see `Fit.completed`. An absent partner enters
        the foreign averages with its drawn values and its usual weight. It cannot go with ``rank``.
    """

    fit_class = GVARFit
    dims: Mapping[str, tuple[str, ...]] = {
        "coefficients": ("equation", "regressor"),
        "error_links": ("equation", "position"),
        "log_variance": ("date", "equation"),
        **dict.fromkeys(("variance", "mean_variance", "mu", "phi", "sigma"), ("equation",)),
        "tightness": ("kind",),
        **dict.fromkeys(("shrinkage", "shape", "global_variance"), ("unit", "group")),
        **GAP_DIMS,
    }
    default_warmup: ClassVar[int] = 500
    _revision = 3

    @staticmethod
    def density(data: arrays.CountryData) -> None:
        (gaps.density if data.levels is None else reduced_rank.density)(data)

    @staticmethod
    def initial(key: PRNGKeyArray, data: arrays.CountryData) -> Position:
        return (gaps.initial if data.levels is None else reduced_rank.initial)(key, data)

    @staticmethod
    def sweep(data: arrays.CountryData) -> SamplingAlgorithm:
        return (gaps.sweep if data.levels is None else reduced_rank.sweep)(data)

    @staticmethod
    def record(key: PRNGKeyArray, position: Position, data: arrays.CountryData) -> Position:
        return (gaps.record if data.levels is None else reduced_rank.record)(key, position, data)

    def __init__(
        self,
        panel: Panel,
        weights: Weights | pd.DataFrame,
        lags: Orders,
        *,
        foreign_lags: Orders | None = None,
        foreign: Names | Mapping[str, Names] | None = None,
        units: Units | None = None,
        exogenous: pd.DataFrame | pd.Series | None = None,
        constant: bool = True,
        trend: bool | None = None,
        stochastic_volatility: bool = True,
        prior: ShrinkageName | GVARPrior | CoefficientPrior = "minnesota",
        downweight: Mapping[Any, float] | None = None,
        rank: Ranks | None = None,
        missing: Missing = None,
    ) -> None:
        if not (isinstance(prior, str | GVARPrior) or is_own(prior)):
            raise SpecificationError(
                'prior is "minnesota", "normal-gamma", "horseshoe", a GVARPrior(...) or a CoefficientPrior of your '
                f"own, not {type(prior).__name__}."
            )
        self.prior = prior if isinstance(prior, GVARPrior) else GVARPrior(prior)
        check_choice("stochastic_volatility", stochastic_volatility, (False, True))
        if stochastic_volatility and downweight is not None:
            raise SpecificationError(
                "Stochastic volatility discounts unusual dates by itself. Leave out downweight, or pass "
                "stochastic_volatility=False."
            )
        layout = country_layout(
            from_first_value(panel),
            weights,
            lags,
            foreign_lags=foreign_lags,
            foreign=foreign,
            units=units,
            exogenous=exogenous,
            constant=constant,
            trend=(rank is not None and constant) if trend is None else trend,
            allow_missing=draws_missing(missing),
        )
        if rank is not None and layout.observations.isna().any(axis=None):
            raise SpecificationError(
                'rank= needs complete data, so it cannot go with missing="draw". Leave out rank, or choose a sample '
                "without gaps."
            )
        if weights is None:
            raise SpecificationError("A GVAR needs weights that link the countries. See read_weights().")
        form, dated = (
            arrays.GVARForm(bool(stochastic_volatility), layout.yearly),
            date_weights(layout.dates, downweight),
        )
        if not stochastic_volatility and (unused := self.prior.volatility_settings()):
            warn(f"The prior's {listing(unused)} has no effect with stochastic_volatility=False.")
        self._ranks = None if rank is None else checked_ranks(layout, rank, panel.countries)
        self._tests_trend = bool(constant if trend is None else trend)
        filled = prepared(layout, dated)
        if self._ranks is None:
            if self.prior.loading_sd != GVARPrior.loading_sd:
                warn("The prior's 'loading_sd' has no effect without rank=.")
            data = country_data(filled.layout, self.prior, form.stochastic_volatility, dated)
            self.data = gaps.with_gaps(data, layout, filled.gaps, dated)
        else:
            layout = replace(layout, current_weights=True)
            self.data = cointegrated_data(layout, self._ranks, self.prior, form.stochastic_volatility, dated)
        self.monitored = (
            "coefficients",
            "error_links",
            *(("phi", "sigma") if stochastic_volatility else ("variance",)),
        )
        constants = {"floor": np.asarray(self.data.floor) * np.square(self.data.scales.y_sd)} | filled.constants
        constants |= {} if downweight is None else {"date_weights": dated}
        constants |= {} if self._ranks is None else {"relations": self._ranks, "level_of": level_of(layout)}
        coords = {
            "position": list(range(layout.rank.max() + 1)),
            "unit": layout.units,
            "group": groups(layout)[1],
            "kind": list(MINNESOTA_KINDS),
            **filled.coords,
        }
        self._countries, self._form = len(panel.countries), form
        unit_roots = 0 if self._ranks is None else len(layout.unit) - int(self._ranks.sum())
        self._set_up(layout, form, constants, panel.simulated, coords=coords, unit_roots=unit_roots)
        affordable = int(np.clip(_MOST_WORK / (len(layout.y) * layout.mask.size), _SWEEPS, _MOST_SWEEPS))
        sweeps = affordable if len(layout.unit) > _MANY_SERIES else _SWEEPS
        self._plan_run(sweeps, 4 * layout.y.size + 8 * layout.mask.size)

    def specification(self) -> pd.DataFrame:
        """The equations, in their order, and the regressors of each country and separate unit, with any ``rank``."""
        table = super().specification()
        return table if self._ranks is None else table.assign(rank=self._ranks)

    def rank_tests(self) -> pd.DataFrame:
        """Johansen's statistics for each ``unit`` and ``rank``, given the foreign variables. Nothing is sampled.

        They come from reduced-rank regression, which takes the errors' variances to be constant, and do not depend on
        the model's own ``rank``. The trend is restricted, and is there unless the model was told to have none.

        Returns
        -------
        pandas.DataFrame
            The next ``eigenvalue``; the ``trace`` statistic against full rank, with its asymptotic 5%
            ``critical_value`` and ``p_value`` (Pesaran, Shin and Smith 2000); and the ``bic``, less that of rank 0.
        """
        return classical.rank_tests(self._complete(), self._tests_trend, self.structure.date_weights)

    def choose_ranks(self, criterion: Literal["trace", "bic"] = "trace", level: float = 0.05) -> dict[str, int]:
        """A dict for ``rank=``: each unit's first rank that the trace test accepts at ``level``, or that of least BIC.

        In short samples the test tends to find too many relations, and the BIC too few.
        """
        return classical.chosen_ranks(self.rank_tests(), criterion, level)

    def weak_exogeneity(self, lags: int = 1, foreign_lags: int = 1) -> pd.DataFrame:
        """As `GVARFit.weak_exogeneity`, with the relations of reduced-rank regression. Nothing is sampled."""
        units = relations.units_of(self.structure, self._complete().regressors)
        found = classical.estimated_relations(self._layout, [unit.rank for unit in units], self.structure.date_weights)
        return classical.exogeneity_tests(self.structure, units, found, lags, foreign_lags)

    def _complete(self) -> Layout:
        if self.data.gaps is not None:
            raise DataError('Reduced-rank regression needs complete data, and this model has gaps for missing="draw".')
        return self._layout

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        return watched(fit, self._layout, drifting=False)

    def __repr__(self) -> str:
        errors = "stochastic" if self._form.stochastic_volatility else "constant"
        size = self._outline(self._countries)
        size += "" if self._ranks is None else f", {counted(int(self._ranks.sum()), 'cointegrating relation')}"
        return f"GVAR({size}, {prior_name(self.prior.shrinkage)} prior, {errors} volatility)"
