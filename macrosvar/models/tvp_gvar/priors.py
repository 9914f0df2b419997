"""The priors of `TVPGVAR`: learned shrinkage, the fixed variances of the paper, or a training sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from macrosvar.errors import SpecificationError, check_choice, check_count, check_number
from macrosvar.kernels.shrinkage import SMALLEST_SHAPE, NormalGamma
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.priors import own_lag_means
from macrosvar.models.parts.design import ar_residuals, ar_variances
from macrosvar.models.parts.priors import check_positive, volatility_prior
from macrosvar.models.tvp_gvar.design import Design, in_levels, level_changes, scaled_design, trained_design
from macrosvar.models.tvp_gvar.sampler import Known, PartlyKnown
from macrosvar.structure.labels import Label

GRID = (0.001, 0.01, 0.1, 0.5, 1.0, 4.0)
_ROOT_SCALE = 0.1  # as in `GVARPrior`
_NORMAL_QUARTILE = 0.6745


@dataclass(frozen=True, kw_only=True)
class DriftPrior(ABC):
    """What all priors say of the log-variances; the defaults are the paper's."""

    mu_mean: float = 0.0
    mu_sd: float = math.sqrt(10)
    phi_a: float = 25.0
    phi_b: float = 1.5
    sigma_scale: float = 1.0
    volatility_floor: float = 0.05
    standardize: bool = True

    def __post_init__(self) -> None:
        check_choice("standardize", self.standardize, (False, True))
        if not 0 <= check_number("volatility_floor", self.volatility_floor) < 1:
            raise SpecificationError(f"volatility_floor must be at least 0 and under 1, not {self.volatility_floor}.")
        self.volatility_prior()

    def volatility_prior(self) -> VolatilityPrior:
        return volatility_prior(self)

    def design(self, layout: Layout) -> Design:
        """The regressions that the prior is stated for."""
        return scaled_design(layout, self.standardize)

    @abstractmethod
    def coefficients_priors(self, design: Design) -> tuple[Any, Any]:
        """The priors of the initial states and of the signed innovation sds."""


@dataclass(frozen=True, kw_only=True)
class LearnedDrift(DriftPrior):
    """Normal-gamma shrinkage of initial states and innovation sds (Bitto and Frühwirth-Schnatter 2019).

    Each is ``N(0, scale² v)``, with ``v ~ Gamma(a, rate a λ/2)`` and a gamma prior on λ. Every equation has its own
    λ and a for each of the two, so the data decide which coefficients matter and which of them move.

    Parameters
    ----------
    initial_scale, drift_scale
        The two scales, for standardised series. λ can overrule the first by orders of magnitude.
    shape
        a; the smaller, the more mass near zero. None learns it, under an Exponential(1) prior above 0.05, which
        makes a mode of each set of coefficients that might be the ones to drift, and mixes slowly.
    shrinkage_shape, shrinkage_rate
        The shape and rate of λ's prior for the initial states.
    drift_confidence
        The shape of λ's prior for the innovation sds, whose rate is half of that, so that they are about
        ``drift_scale``. None gives them the initial states' prior. That makes two modes of many equations, one with no
        drift and one in which drift replaces the error, and predicts no better.
    persistence
        The prior mean of a variable's own first lag: a number, or a dict by series name or ``(country, series)``. By
        default it is 1 for a series in levels, which is one whose own AR(1) coefficient is over 0.7, and otherwise 0.
    constant_drift
        The prior sd of the innovation sd of the constant and of the trend, as a share of a typical error. It is not
        learned, because a constant that is free to drift fits a persistent series as well as its own lag does, and
        responses then die out too soon. None treats them as the other regressors.
    error_correction
        For each regressor in levels, let the prior and the walks be those of its first lag and its changes, rather
        than of each of its lags; and measure each equation in the sd of its series' AR(1) error. Lasting effects are
        then shrunk apart from passing ones. False measures each equation in its series' sd.
    mu_mean, mu_sd, phi_a, phi_b, sigma_scale
        The log-variance's level is normal, its persistence has ``(phi + 1)/2 ~ Beta(phi_a, phi_b)``, and its
        innovation sd is half-normal.
    volatility_floor
        The least sd of an error, as a share of the median size of its series' non-zero changes. A series that stands
        still for a while, as an administered rate does, can be fitted exactly, and without a floor its variance then
        falls without end. Zero gives the paper's model.
    standardize
        Whether the prior is on equations whose two sides are centred (if there is a constant) and scaled.
        Results are in the data's units either way.
    """

    initial_scale: float = 1.0
    drift_scale: float = 0.015
    shape: float | None = 1.0
    shrinkage_shape: float = 0.01
    shrinkage_rate: float = 0.01
    persistence: float | Mapping[Label, float] | None = None
    constant_drift: float | None = 0.03
    error_correction: bool = True
    drift_confidence: float | None = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "initial_scale", "drift_scale", "shrinkage_shape", "shrinkage_rate")
        if self.shape is not None:
            check_number("shape", self.shape, above=SMALLEST_SHAPE)
        check_positive(
            self, *(name for name in ("constant_drift", "drift_confidence") if getattr(self, name) is not None)
        )
        if not isinstance(self.persistence, Mapping | None):
            check_number("persistence", self.persistence)
        check_choice("error_correction", self.error_correction, (False, True))

    def design(self, layout: Layout) -> Design:
        if not self.error_correction:
            return super().design(layout)
        error_sd = np.sqrt(ar_variances(layout.observations, 1))
        return scaled_design(layout, self.standardize, error_sd, level_changes(layout))

    def coefficients_priors(self, design: Design) -> tuple[NormalGamma, NormalGamma | PartlyKnown]:
        layout, free = design.layout, design.slots(design.layout.mask)
        shape, rate = float(self.shrinkage_shape), float(self.shrinkage_rate)
        common: dict[str, Any] = {"shared": (0,), "global_shape": shape, "global_rate": rate}
        common["fixed_shape"] = None if self.shape is None else float(self.shape)
        own, ratio = design.slots(layout.own_lag == 1), np.where(free, design.slots(design.scaling.ratio), 1)
        means = own_lag_means(layout, {} if self.persistence is None else self.persistence, in_levels(layout.y) * 1.0)
        size, scale = np.where(free, np.sqrt((design.x**2).mean(axis=1).T), 1), np.ones(free.shape)
        if self.error_correction and self.standardize:  # without a constant, a regressor's size is not its sd
            spread = design.x.std(axis=1).T
            scale = np.maximum(1 / np.where(spread > 1e-8, spread, 1), own * _ROOT_SCALE / ratio)
        initial = NormalGamma(free, own * means / ratio, self.initial_scale * scale, prefix="initial_", **common)
        held = free & design.slots(
            np.isin(layout.regressors, ("constant", "trend")) & (self.constant_drift is not None)
        )
        if self.drift_confidence is not None:
            common |= {"global_shape": float(self.drift_confidence), "global_rate": self.drift_confidence / 2}
        drift = NormalGamma(free & ~held, scale=float(self.drift_scale), prefix="drift_", **common)
        if self.constant_drift is None or not held.any():
            return initial, drift
        errors = ar_residuals(design.y, 1)
        typical = np.median(np.abs(errors - np.median(errors, axis=0)), axis=0) / _NORMAL_QUARTILE
        typical = np.maximum(typical, errors.std(axis=0) / 100)  # most errors of a series that stands still are equal
        return initial, PartlyKnown(drift, held, (self.constant_drift * typical / size) ** 2)


@dataclass(frozen=True)
class FixedDrift(DriftPrior):
    """The prior of Crespo Cuaresma, Doppelhofer, Feldkircher and Huber, with their values as defaults.

    Initial states are ``N(0, initial_variance)`` and innovation variances ``Gamma(1/2, rate 1/(2B))``, so a signed
    innovation sd is ``N(0, B)``. It depends on the data's units, and with series in percent its draws mostly explode.

    Parameters
    ----------
    drift_variance
        Their ``B_s``, the prior mean of an innovation variance.
    triangular_drift_variance
        Their ``B_v``, for the current series of the same country; by default the same.
    mu_mean, mu_sd, phi_a, phi_b, sigma_scale, volatility_floor, standardize
        As in `LearnedDrift`, but the series are by default left as they are.
    """

    drift_variance: float = 0.1
    triangular_drift_variance: float | None = field(default=None, kw_only=True)
    initial_variance: float = field(default=10.0, kw_only=True)
    standardize: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "drift_variance", "initial_variance")
        if self.triangular_drift_variance is not None:
            check_number("triangular_drift_variance", self.triangular_drift_variance, above=0)

    def grid(self) -> dict[float, Self]:
        """This prior at each ``B_s = B_v`` of the paper's sensitivity analysis: 0.001, 0.01, 0.1, 0.5, 1 and 4."""
        return {value: replace(self, drift_variance=value, triangular_drift_variance=None) for value in GRID}

    def coefficients_priors(self, design: Design) -> tuple[Known, Known]:
        free, triangular = design.free, design.slots(design.layout.kinds == "triangular")
        drift = np.where(triangular, self.triangular_drift_variance or self.drift_variance, self.drift_variance)
        return Known(free, np.full(free.shape, float(self.initial_variance))), Known(free, drift.astype(float))


@dataclass(frozen=True)
class TrainingSample(DriftPrior):
    """The prior of Primiceri (2005), from least squares on the first dates, which then leave the sample.

    With an equation's estimates b and their covariance V, its initial state is ``N(b, initial_variance V)``. Its
    coefficients' innovations have the covariance ``R S² R'``, where ``R R' = V`` and S is diagonal and normal, so their
    prior mean is ``drift_scale² V``. Primiceri has an inverse Wishart over all equations' reduced forms instead, and
    log-variances that are random walks.

    Parameters
    ----------
    dates
        The length of the training sample, after the lags.
    drift_scale, triangular_drift_scale
        His ``k_Q``, and his ``k_S`` for the current series of the same country.
    mu_mean, mu_sd, phi_a, phi_b, sigma_scale, volatility_floor
        As in `LearnedDrift`.
    standardize
        Whether ``mu_mean`` is measured from the log of the error's variance in the training sample.
    """

    dates: int = 40
    drift_scale: float = field(default=0.01, kw_only=True)
    triangular_drift_scale: float = field(default=0.1, kw_only=True)
    initial_variance: float = field(default=4.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("dates", self.dates)
        check_positive(self, "drift_scale", "triangular_drift_scale", "initial_variance")

    def design(self, layout: Layout) -> Design:
        return trained_design(layout, self.dates, self.standardize)

    def coefficients_priors(self, design: Design) -> tuple[Known, Known]:
        free, triangular = design.free, design.slots(design.layout.kinds == "triangular")
        initial = Known(free, np.full(free.shape, float(self.initial_variance)), mean=design.slots(design.trained))
        return initial, Known(free, np.where(triangular, self.triangular_drift_scale, self.drift_scale) ** 2.0)
