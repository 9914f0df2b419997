"""The priors of `TVPGVAR`: learned shrinkage, or the fixed variances of the paper."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from macrosvar.errors import SpecificationError, check_choice, check_number
from macrosvar.kernels.shrinkage import SMALLEST_SHAPE, NormalGamma
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.parts.priors import check_positive, volatility_prior
from macrosvar.models.tvp_gvar.sampler import Known

Mask = Bool[np.ndarray, "slot equation"]
GRID = (0.001, 0.01, 0.1, 0.5, 1.0, 4.0)


@dataclass(frozen=True, kw_only=True)
class DriftPrior(ABC):
    """What both priors say of the log-variances; the defaults are the paper's."""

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

    @abstractmethod
    def coefficients_priors(self, free: Mask, triangular: Mask) -> tuple[Any, Any]:
        """The priors of the initial states and of the signed innovation sds."""


@dataclass(frozen=True, kw_only=True)
class LearnedDrift(DriftPrior):
    """Normal-gamma shrinkage of initial states and innovation sds (Bitto and Frühwirth-Schnatter 2019).

    Each is ``N(0, scale² v)``, with ``v ~ Gamma(a, rate a λ/2)`` and a gamma prior on λ. Every equation has its own
    λ and a for each of the two, so the data decide which coefficients matter and which of them move.

    Parameters
    ----------
    initial_scale, drift_scale
        The two scales, for standardised series. λ can overrule them by orders of magnitude.
    shape
        a; the smaller, the more mass near zero. By default it is learned, under an Exponential(1) prior above 0.05.
    shrinkage_shape, shrinkage_rate
        The shape and rate of λ's prior.
    mu_mean, mu_sd, phi_a, phi_b, sigma_scale
        The log-variance's level is normal, its persistence has ``(phi + 1)/2 ~ Beta(phi_a, phi_b)``, and its
        innovation sd is half-normal.
    volatility_floor
        The least sd of an error, as a share of the median size of its series' non-zero changes. A series that stands
        still for a while, as an administered rate does, can be fitted exactly, and without a floor its variance then
        falls without end. Zero gives the paper's model.
    standardize
        Whether the prior is on equations whose two sides are centred (if there is a constant) and scaled to unit
        variance. Results are in the data's units either way.
    """

    initial_scale: float = 1.0
    drift_scale: float = 0.01
    shape: float | None = None
    shrinkage_shape: float = 0.01
    shrinkage_rate: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "initial_scale", "drift_scale", "shrinkage_shape", "shrinkage_rate")
        if self.shape is not None:
            check_number("shape", self.shape, above=SMALLEST_SHAPE)

    def coefficients_priors(self, free: Mask, triangular: Mask) -> tuple[NormalGamma, NormalGamma]:
        shape, rate = float(self.shrinkage_shape), float(self.shrinkage_rate)
        common: dict[str, Any] = {"free": free, "shared": (0,), "global_shape": shape, "global_rate": rate}
        common["fixed_shape"] = None if self.shape is None else float(self.shape)
        return (
            NormalGamma(scale=float(self.initial_scale), prefix="initial_", **common),
            NormalGamma(scale=float(self.drift_scale), prefix="drift_", **common),
        )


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

    def coefficients_priors(self, free: Mask, triangular: Mask) -> tuple[Known, Known]:
        drift = np.where(triangular, self.triangular_drift_variance or self.drift_variance, self.drift_variance)
        return Known(free, np.full(free.shape, float(self.initial_variance))), Known(free, drift.astype(float))
