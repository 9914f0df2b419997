"""`TVPGVAR`: checking the input, and joining the country layout to the sampler."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import pandas as pd
from jaxtyping import PRNGKeyArray

from macrosvar.data.checks import as_table
from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Position
from macrosvar.models.gvar.base import GlobalModel
from macrosvar.models.gvar.layout import Orders, country_layout
from macrosvar.models.gvar.units import Names, Units
from macrosvar.models.gvar.watched import watched
from macrosvar.models.own import PriorSweep
from macrosvar.models.tvp_gvar import form, sampler
from macrosvar.models.tvp_gvar.fit import TVPFit
from macrosvar.models.tvp_gvar.form import DriftingForm, TVPData
from macrosvar.models.tvp_gvar.priors import FixedDrift, LearnedDrift, TrainingSample
from macrosvar.results.fit import Fit
from macrosvar.runtime.libraries import SamplingAlgorithm

_LEAST_DATES = 8
_SWEEPS, _FEW_EQUATIONS = 10_000, 10  # a default chain; twice that for more equations, whose slowest is slower


class TVPGVAR(GlobalModel):
    """The global VAR with drifting coefficients of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber.

    For each country, ``A_t y_t = Σ_p B_pt y_{t-p} + Σ_q Λ_qt y*_{t-q} + C_t x_t + ε_t``, where ``A_t`` is lower
    triangular with a unit diagonal, in the order of the country's series. Every coefficient follows a random walk,
    and the errors are independent, with log-variances that follow an AR(1).

    The fit is a `TVPFit`. It holds the paths ``coefficients`` (``date``, ``equation``, ``regressor``; those of
    current own series are ``-A_t``) and ``log_variance``; the coefficients' ``initial`` values and ``drift_sd``; and
    the log-variances' ``mu``, ``phi`` and ``sigma``. A regressor that an equation lacks has zeros. ``drift_sd``
    belongs to the coefficient that the prior lets walk, which for a regressor in levels is that of its first lag or of
    a change; see `LearnedDrift`.

    Parameters
    ----------
    panel
        The countries' series; or one country's table, which gives a time-varying VAR.
    weights
        For the foreign averages ``y*``. Only a single country can do without.
    lags, foreign_lags
        The lags of own series, and of foreign averages and global series (by default the same): a number, or a
        dict with every country.
    foreign
        The series whose foreign averages enter: a list for all countries, or a dict of lists for some. By default all.
        ``"customary"`` is as in `GVAR`.
    units
        Where the global series are modelled, as in ``{"US": "oil"}``, which orders oil first in the US model. By
        default they form a unit of their own; see `GlobalUnit`.
    exogenous, constant, trend
        The terms in ``x_t``. An exogenous series labelled ``(country, series)`` enters only that country.
    prior
        `LearnedDrift` (the default), `FixedDrift` for the paper's, or `TrainingSample` for Primiceri's.
    """

    dims: Mapping[str, tuple[str, ...]] = {
        "coefficients": ("date", "equation", "regressor"),
        "log_variance": ("date", "equation"),
        **dict.fromkeys(("initial", "drift_sd"), ("equation", "regressor")),
        **dict.fromkeys(("mu", "phi", "sigma"), ("equation",)),
        **dict.fromkeys(("initial_shrinkage", "initial_shape", "drift_shrinkage", "drift_shape"), ("equation",)),
    }
    monitored = ("initial", "drift_sd", "mu", "phi", "sigma")
    fit_class: ClassVar[type[Fit]] = TVPFit
    default_warmup: ClassVar[int] = 1000
    _roots_drift = True
    _revision = 2

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        weights: Weights | pd.DataFrame | None = None,
        lags: Orders = 1,
        *,
        foreign_lags: Orders | None = None,
        foreign: Names | Mapping[str, Names] | None = None,
        units: Units | None = None,
        exogenous: pd.DataFrame | pd.Series | None = None,
        constant: bool = True,
        trend: bool = False,
        prior: LearnedDrift | FixedDrift | TrainingSample | None = None,
    ) -> None:
        self.prior = LearnedDrift() if prior is None else prior
        if not isinstance(self.prior, LearnedDrift | FixedDrift | TrainingSample):
            raise SpecificationError(
                f"prior is LearnedDrift(...), FixedDrift(...) or TrainingSample(...), not {prior!r}."
            )
        plain = isinstance(panel, pd.DataFrame) and panel.columns.nlevels == 1
        if plain and weights is not None:
            raise SpecificationError("One country's table takes no weights. Give lags=, or a Panel of countries.")
        if isinstance(panel, pd.DataFrame):
            panel = Panel({"home": as_table(panel)} if plain else panel)
        if isinstance(panel, Panel) and weights is None and len(panel.countries) > 1:
            raise SpecificationError("Several countries need weights to link them; see read_weights().")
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
            triangular=True,
        )
        training = self.prior.dates if isinstance(self.prior, TrainingSample) else 0
        if (left := max(len(layout.dates) - training, 0)) < _LEAST_DATES:
            spent = "the lags" + " and the training sample" * bool(training)
            raise DataError(f"{left} dates are left after {spent}, and drift needs {_LEAST_DATES}.")
        self._countries, self.data = len(panel.countries), form.prepare(layout, self.prior)
        layout, scaling = layout.later(training), self.data.scaling
        floor = self.data.equations.floor * scaling.y_sd**2
        constants = {"x_mean": scaling.x_mean, "constant": scaling.constant, "floor": floor}
        constants |= {} if scaling.changes is None else {"changes": scaling.changes}
        labels = layout.observations.columns.droplevel(0) if plain else None
        self._set_up(layout, DriftingForm(), constants, panel.simulated, labels=labels)
        self._plan_run(_SWEEPS * (1 + (len(layout.variables) > _FEW_EQUATIONS)), 4 * layout.x.size)

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        return watched(fit, self._layout, drifting=True)

    @staticmethod
    def density(data: TVPData) -> None:
        sampler.density(data.equations)

    @staticmethod
    def initial(key: PRNGKeyArray, data: TVPData) -> Position:
        return sampler.start(key, data.equations)

    @staticmethod
    def sweep(data: TVPData) -> SamplingAlgorithm:
        return sampler.sweep(data.equations)

    record = staticmethod(form.record)

    def _prior_run(self) -> tuple[Sampler, Any]:
        """In double precision, since the default prior is too diffuse for single."""
        record = partial(form.record, paths="float64") if self.record is form.record else self.record
        return Sampler(self.initial, PriorSweep(self.density, record), record, independent=True), self.data

    def _describe(self, name: str, index: tuple[int, ...]) -> str:
        """The sweep's arrays have the equation last, and unlabelled slots for regressors."""
        if name == "coefficients":
            return super()._describe(name, index)
        return f"{name} in the equation of {self.structure.variables.names[index[-1]]}"

    def __repr__(self) -> str:
        return f"TVPGVAR({self._outline(self._countries)}, {type(self.prior).__name__} prior)"
