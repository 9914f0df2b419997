"""`GVAR`: checking the input and labelling the draws."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights
from macrosvar.errors import SpecificationError, check_choice, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.models.gvar import arrays, sampler
from macrosvar.models.gvar.base import GlobalModel
from macrosvar.models.gvar.fit import GVARFit
from macrosvar.models.gvar.layout import Orders, country_layout
from macrosvar.models.gvar.priors import MINNESOTA_KINDS, GVARPrior, ShrinkageName, country_data, groups
from macrosvar.models.gvar.units import Names, Units
from macrosvar.models.gvar.watched import watched
from macrosvar.models.parts.coefficients import CoefficientPrior, is_own, prior_name
from macrosvar.models.parts.design import date_weights
from macrosvar.results.fit import Fit

_SWEEPS = 4000  # of a default chain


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
        ``{"US": ["y", "Dp", "ep"]}``. By default every series that a country's partners have.
    units
        Where the panel's global series are modelled. ``{"US": "oil"}`` puts one inside a country, ahead of its own
        series. Any other name makes a separate unit, of some series or a `GlobalUnit`; it holds the current
        values of the units before it. Series that are left out form the unit ``Panel.GLOBAL``.
    exogenous, constant, trend
        What x_t holds. ``exogenous`` is matched by date. A series with a plain name enters every equation, and one
        labelled ``(country, series)`` only that country's.
    stochastic_volatility
        Whether the log-variances of e are AR(1) processes, rather than constant.
    prior
        ``"minnesota"``, ``"normal-gamma"``, ``"horseshoe"``, your own `CoefficientPrior`, or a `GVARPrior`.
    downweight
        With constant volatility, weights from 0 to 1 for unusual dates, as in `SVAR`.
    """

    fit_class = GVARFit
    dims: Mapping[str, tuple[str, ...]] = {
        "coefficients": ("equation", "regressor"),
        "error_links": ("equation", "position"),
        "log_variance": ("date", "equation"),
        **dict.fromkeys(("variance", "mean_variance", "mu", "phi", "sigma"), ("equation",)),
        "tightness": ("kind",),
        **dict.fromkeys(("shrinkage", "shape", "global_variance"), ("unit", "group")),
    }
    default_warmup: ClassVar[int] = 500
    _revision = 2

    density = staticmethod(sampler.density)
    initial = staticmethod(sampler.initial)
    sweep = staticmethod(sampler.sweep)
    record = staticmethod(arrays.record)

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
        trend: bool = False,
        stochastic_volatility: bool = True,
        prior: ShrinkageName | GVARPrior | CoefficientPrior = "minnesota",
        downweight: Mapping[Any, float] | None = None,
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
            panel,
            weights,
            lags,
            foreign_lags=foreign_lags,
            foreign=foreign,
            units=units,
            exogenous=exogenous,
            constant=constant,
            trend=trend,
        )
        if weights is None:
            raise SpecificationError("A GVAR needs weights that link the countries. See read_weights().")
        form, dated = (
            arrays.GVARForm(bool(stochastic_volatility), layout.yearly),
            date_weights(layout.dates, downweight),
        )
        if not stochastic_volatility and (unused := self.prior.volatility_settings()):
            warn(f"The prior's {listing(unused)} has no effect with stochastic_volatility=False.")
        self.data = country_data(layout, self.prior, form.stochastic_volatility, dated)
        self.monitored = (
            "coefficients",
            "error_links",
            *(("phi", "sigma") if stochastic_volatility else ("variance",)),
        )
        constants = {"floor": np.asarray(self.data.floor) * np.square(self.data.scales.y_sd)}
        constants |= {} if downweight is None else {"date_weights": dated}
        coords = {
            "position": list(range(layout.rank.max() + 1)),
            "unit": layout.units,
            "group": groups(layout)[1],
            "kind": list(MINNESOTA_KINDS),
        }
        self._countries, self._form = len(panel.countries), form
        self._set_up(layout, form, constants, panel.simulated, coords=coords)
        self._plan_run(_SWEEPS, 4 * layout.y.size + 8 * layout.mask.size)

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        return watched(fit, self._layout, drifting=False)

    def __repr__(self) -> str:
        errors = "stochastic" if self._form.stochastic_volatility else "constant"
        return f"GVAR({self._outline(self._countries)}, {prior_name(self.prior.shrinkage)} prior, {errors} volatility)"
