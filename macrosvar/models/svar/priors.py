"""The priors of `SVAR`, and the arrays that each becomes."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from macrosvar.errors import DataError, SpecificationError, check_choice, check_number, listing
from macrosvar.models.parts.design import Design, ar_variances, require_full_rank
from macrosvar.models.parts.priors import check_decay, check_positive
from macrosvar.models.svar.conjugate import ConjugatePrior
from macrosvar.models.svar.independent import IndependentPrior
from macrosvar.structure.labels import Labels


@dataclass(frozen=True)
class Minnesota:
    """Independent normal coefficients and an inverse-Wishart Σ (Groshenny and Javed 2025, equations 4-9).

    In equation i, the prior sd of lag l of series j is ``tightness / l**decay`` if j = i, and otherwise that
    times ``cross * σ_i / σ_j``. Σ has n + 1 degrees of freedom. The defaults are the paper's, but for
    ``covariance_scale``; they are loose, and larger systems want a tightness near 0.2 with a constant near 100.

    Parameters
    ----------
    tightness, cross, decay
        The paper's λ1, λ2 and λ3.
    constant
        λ4: the constant's sd is ``tightness * constant * σ_i``.
    exogenous
        The sd for the trend or an exogenous series x is ``tightness * exogenous * σ_i / sd(x)``.
    persistence
        The mean of the own first lag: a number, or a dict by series (1 for those left out).
    scales
        σ² for each series; by default the residual variance of its own autoregression.
    covariance_scale
        Σ's scale matrix: ``"data"`` is diag(σ²). ``"identity"`` is the paper's, and depends on the units.
    sum_of_coefficients, co_persistence
        As in `ConjugateMinnesota`.
    """

    tightness: float = 1.0
    cross: float = 1.0
    decay: float = 1.0
    constant: float = 1.0
    _: KW_ONLY
    exogenous: float = 100.0
    persistence: float | Mapping[str, float] = 1.0
    scales: Mapping[str, float] | None = None
    covariance_scale: Literal["data", "identity"] = "data"
    sum_of_coefficients: float | None = None
    co_persistence: float | None = None

    def __post_init__(self) -> None:
        _check_dummies(self)
        check_positive(self, "tightness", "cross", "constant", "exogenous")
        check_decay(self.decay)
        check_choice("covariance_scale", self.covariance_scale, ("data", "identity"))

    def arrays(self, design: Design) -> IndependentPrior:
        sd = np.sqrt(_variances(design, self.scales))
        n = len(sd)
        relative = np.where(np.eye(n, dtype=bool), 1, self.cross * sd[:, None] / sd)
        lags = np.column_stack([relative / lag**self.decay for lag in range(1, design.lags + 1)])
        terms = np.where(design.terms.columns == "constant", self.constant, self.exogenous) / _term_sds(design)
        spread = self.tightness * np.column_stack([lags, np.outer(sd, terms)])
        root = np.diag(sd) if self.covariance_scale == "data" else np.eye(n)
        return IndependentPrior(_mean(design, self.persistence), spread, root, n + 1.0)


@dataclass(frozen=True)
class ConjugateMinnesota:
    """The natural conjugate prior, under which draws are independent (Kadiyala and Karlsson 1997).

    Σ is inverse Wishart with n + 2 degrees of freedom and scale diag(ψ). Given Σ the coefficients are normal
    with covariance Σ ⊗ V, where V is diagonal with ``tightness**2 / (l**(2 * decay) ψ_j)`` for lag l of series j.

    Parameters
    ----------
    constant_variance
        V for the constant. For the trend or an exogenous series it is divided by that series' variance.
    scales
        ψ for each series; by default the residual variance of its own autoregression.
    persistence
        The mean of the own first lag: a number, or a dict by series (1 for those left out).
    sum_of_coefficients
        μ of Doan, Litterman and Sims's dummy observations, by which a series that has stood at its mean over the
        first lags stays there, whatever the others do. Smaller is tighter; 1 is usual. Series with a
        ``persistence`` of zero get none.
    co_persistence
        δ of Sims's one dummy observation, by which all series stay if all have stood at those means. It allows
        cointegration. Smaller is tighter; 1 is usual.
    """

    tightness: float = 0.2
    decay: float = 1.0
    constant_variance: float = 100.0
    scales: Mapping[str, float] | None = None
    _: KW_ONLY
    persistence: float | Mapping[str, float] = 1.0
    sum_of_coefficients: float | None = None
    co_persistence: float | None = None

    def __post_init__(self) -> None:
        _check_dummies(self)
        check_positive(self, "tightness", "constant_variance")
        check_decay(self.decay)

    def arrays(self, design: Design) -> ConjugatePrior:
        sd = np.sqrt(_variances(design, self.scales))
        lags = [self.tightness / (lag**self.decay * sd) for lag in range(1, design.lags + 1)]
        spread = np.concatenate([*lags, np.sqrt(self.constant_variance) / _term_sds(design)])
        return ConjugatePrior(_mean(design, self.persistence), spread, np.diag(sd), len(sd) + 2.0)


@dataclass(frozen=True)
class Flat:
    """Jeffreys' prior, ``|Σ|^(-(n+1)/2)``. The posterior mean of the coefficients is least squares."""

    def arrays(self, design: Design) -> None:
        counted = slice(None) if design.weights is None else design.weights > 0
        x, y = design.x[counted], design.y[counted]
        (dates, k), n = x.shape, y.shape[1]
        if dates < k + n + 2:
            raise DataError(
                f"A flat prior with {k} regressors and {n} series needs {k + n + 2} dates after the lags, and there "
                f"are {dates}. Use fewer lags, or a Minnesota prior."
            )
        names = [*design.regressors, *design.observations.columns]
        require_full_rank(np.column_stack([x, y]), names, "Remove it, or use a Minnesota prior.")


def dummy_observations(
    prior: Minnesota | ConjugateMinnesota | Flat, design: Design
) -> tuple[Float[np.ndarray, "dummy variable"], Float[np.ndarray, "dummy regressor"]]:
    """The rows of y and x that make the priors on sums of coefficients (Giannone, Lenza and Primiceri 2015)."""
    start, terms = design.observations.to_numpy(float)[: design.lags].mean(axis=0), design.terms.to_numpy(float)[0]
    rows = [np.zeros((0, len(start) + len(terms)))]
    if not isinstance(prior, Flat):
        if prior.sum_of_coefficients is not None:
            own = np.diag(start)[np.diagonal(_mean(design, prior.persistence)) != 0]
            rows.append(np.pad(own, ((0, 0), (0, len(terms)))) / prior.sum_of_coefficients)
        if prior.co_persistence is not None:
            rows.append(np.concatenate([start, terms])[None] / prior.co_persistence)
    y, exogenous = np.split(np.concatenate(rows), [len(start)], axis=1)
    return y, np.column_stack([np.tile(y, design.lags), exogenous])


def _check_dummies(prior: Minnesota | ConjugateMinnesota) -> None:
    for name in ("sum_of_coefficients", "co_persistence"):
        if getattr(prior, name) is not None:
            check_number(name, getattr(prior, name), above=0)


def _variances(design: Design, scales: Mapping[str, float] | None) -> Float[np.ndarray, " variable"]:
    if scales is None:
        return ar_variances(design.observations, design.lags, design.weights)
    if not hasattr(scales, "items"):
        raise SpecificationError(f"scales maps each series' name to a variance, and cannot be {scales!r}.")
    given = {str(name): value for name, value in scales.items()}
    if missing := [name for name in design.observations.columns if name not in given]:
        raise SpecificationError(f"scales has no value for {listing(missing)}.")
    return np.array([check_number(f"The scale of {name!r}", given[name], 0) for name in design.observations.columns])


def _term_sds(design: Design) -> Float[np.ndarray, " term"]:
    sds = design.terms.to_numpy(float).std(axis=0)
    return np.where(sds > 0, sds, 1)


def _mean(design: Design, persistence: float | Mapping[str, float]) -> Float[np.ndarray, "equation regressor"]:
    variables = Labels(design.observations.columns)
    mean = np.eye(len(variables), len(design.regressors))
    by_series = persistence if isinstance(persistence, Mapping) else dict.fromkeys(variables.names, persistence)
    for name, value in by_series.items():
        mean[(variables.position(name),) * 2] = check_number("persistence", value)
    return mean
