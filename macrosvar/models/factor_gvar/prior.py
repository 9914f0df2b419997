"""The prior of a `FactorGVAR`."""

from dataclasses import asdict, dataclass
from typing import Literal

from macrosvar.errors import check_choice, check_number


@dataclass(frozen=True, kw_only=True)
class FactorPrior:
    """The prior of a `FactorGVAR`, on standardised series. ``loading_scale="identity"`` makes it the paper's.

    Parameters
    ----------
    pooled_mean_sd
        The countries' coefficients are N(μ, v), and μ is normal about zero with this sd.
    pooling_shape, pooling_scale
        v is inverse gamma. A smaller scale lets the countries be more alike.
    shrinkage_shape, shrinkage_rate
        The aggregate coefficients are N(0, τ), with τ ~ Gamma(b, rate bλ/2) and b exponential with mean one.
        These are the shape and rate of λ's gamma prior.
    loading_variance, loading_scale
        Each loading is normal about zero. By default its variance is multiplied by the residual variance of its
        series' own autoregression. Without that (``"identity"``), the small errors of series in levels set the
        size of all loadings, and a surprise's correlation with the other errors is shrunk towards zero.
    mu_sd, phi_a, phi_b, sigma_scale
        For every log-variance, as in `StochasticVolatility`.
    surprise_shape, surprise_scale
        The constant idiosyncratic variance of a surprise is inverse gamma. The paper gives no prior for it.
    """

    pooled_mean_sd: float = 1.0
    pooling_shape: float = 0.1
    pooling_scale: float = 0.1
    shrinkage_shape: float = 0.01
    shrinkage_rate: float = 0.01
    loading_variance: float = 0.1
    loading_scale: Literal["residuals", "identity"] = "residuals"
    mu_sd: float = 10.0
    phi_a: float = 25.0
    phi_b: float = 1.5
    sigma_scale: float = 1.0
    surprise_shape: float = 3.0
    surprise_scale: float = 1.0

    def __post_init__(self) -> None:
        check_choice("loading_scale", self.loading_scale, ("residuals", "identity"))
        for name, value in self.numbers().items():
            object.__setattr__(self, name, check_number(name, value, above=0))

    def numbers(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if name != "loading_scale"}
