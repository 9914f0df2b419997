"""The prior of a `FactorGVAR`."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from macrosvar.errors import SpecificationError, check_choice, check_number, listing

_PAPERS_COEFFICIENTS = {
    "pooled_mean_sd": 1.0,
    "pooling_shape": 0.1,
    "pooling_scale": 0.1,
    "shrinkage_shape": 0.01,
    "shrinkage_rate": 0.01,
}
_NUMBERS = ("loading_variance", "mu_sd", "phi_a", "phi_b", "sigma_scale", "surprise_shape", "surprise_scale")


@dataclass(frozen=True, kw_only=True)
class FactorPrior:
    """The prior of a `FactorGVAR`, on standardised series. `paper` gives that of Pfarrhofer and Stelzer (2021).

    Below, s² is the residual variance of a series' own autoregression.

    Parameters
    ----------
    surprises
        How surprises reach the other series. With ``"direct"``, each bank's are multivariate Student t, and every
        later error has a coefficient on them. With ``"factors"``, as in the paper, they load on the factors and
        have normal errors of their own; fat tails then give the posterior several modes.
    coefficients
        The countries' coefficients are N(μ, v). ``"minnesota"`` scales μ, v and the aggregate coefficients as
        Litterman does, with lags written as a level and its changes, and learns a tightness for each kind of
        regressor. ``"paper"`` has the five settings below, and is the default if any of them is given.
    least_tightness
        Under ``"minnesota"``, no tightness falls below this. It is the sd of the effect, in units of s, of one sd
        of a regressor. Raise it to let the data speak more freely.
    pooled_mean_sd
        Under ``"paper"``, μ is normal about zero with this sd, by default 1.
    pooling_shape, pooling_scale
        Under ``"paper"``, v is inverse gamma, by default (0.1, 0.1). A smaller scale lets the countries be more alike.
    shrinkage_shape, shrinkage_rate
        Under ``"paper"``, the aggregate coefficients are N(0, τ), with τ ~ Gamma(b, rate bλ/2) and b exponential
        with mean one. These are the shape and rate of λ's gamma prior, by default 0.01 each.
    loading_variance, loading_scale
        Each loading is normal about zero. By default its variance is multiplied by s². Without that
        (``"identity"``, the paper's loadings), the small errors of series in levels set the size of all loadings.
    mu_sd
        The level of every log-variance is normal about zero with this sd. By default it has an sd of 2, about the
        level at which a series' own error and the factors each explain half of s².
    phi_a, phi_b, sigma_scale
        For every log-variance, as in `StochasticVolatility`.
    volatility_floor
        This share of s² is added to the variance of a series' own error, which therefore cannot collapse.
    surprise_shape, surprise_scale
        The squared scale of a surprise's own error is inverse gamma. The paper gives no prior for it.
    """

    pooled_mean_sd: float | None = None
    pooling_shape: float | None = None
    pooling_scale: float | None = None
    shrinkage_shape: float | None = None
    shrinkage_rate: float | None = None
    loading_variance: float = 0.1
    loading_scale: Literal["residuals", "identity"] = "residuals"
    mu_sd: float | None = None
    phi_a: float = 25.0
    phi_b: float = 1.5
    sigma_scale: float = 1.0
    surprise_shape: float = 3.0
    surprise_scale: float = 1.0
    surprises: Literal["direct", "factors"] = "direct"
    coefficients: Literal["minnesota", "paper"] | None = None
    least_tightness: float = 0.03
    volatility_floor: float = 0.01

    def __post_init__(self) -> None:
        check_choice("loading_scale", self.loading_scale, ("residuals", "identity"))
        check_choice("surprises", self.surprises, ("direct", "factors"))
        if self.coefficients is not None:
            check_choice("coefficients", self.coefficients, ("minnesota", "paper"))
        given = [name for name in _PAPERS_COEFFICIENTS if getattr(self, name) is not None]
        if given and self.coefficients == "minnesota":
            raise SpecificationError(f'{listing(given)} belongs to coefficients="paper". Set least_tightness instead.')
        if not self.minnesota and self.least_tightness != FactorPrior.least_tightness:
            raise SpecificationError('least_tightness belongs to coefficients="minnesota", not to "paper".')
        for name in (*given, *_NUMBERS, "least_tightness"):
            if name != "mu_sd" or self.mu_sd is not None:
                object.__setattr__(self, name, check_number(name, getattr(self, name), above=0))
        object.__setattr__(self, "volatility_floor", check_number("volatility_floor", self.volatility_floor))
        if not 0 <= self.volatility_floor < 1:
            raise SpecificationError(f"volatility_floor is a share from 0 to under 1, not {self.volatility_floor}.")

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's model and prior, with any ``changes``. ``loading_scale="residuals"`` gives version 0.1.0's."""
        settings: dict[str, Any] = {"surprises": "factors", "coefficients": "paper", "loading_scale": "identity"}
        settings |= {"mu_sd": 10.0, "volatility_floor": 0.0}
        return cls(**settings | changes)

    @property
    def minnesota(self) -> bool:
        return self.coefficients != "paper" and all(getattr(self, name) is None for name in _PAPERS_COEFFICIENTS)

    def numbers(self) -> dict[str, float]:
        """The settings that the sampler reads, with the defaults filled in."""
        given = {name: getattr(self, name) for name in (*_PAPERS_COEFFICIENTS, *_NUMBERS)}
        return _PAPERS_COEFFICIENTS | {"mu_sd": 2.0} | {name: one for name, one in given.items() if one is not None}
