"""The priors of `SVAR`, and the arrays that each becomes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from jaxtyping import Float

from macrosvar.errors import DataError, SpecificationError, check_choice, check_number, listing
from macrosvar.models.parts.coefficients import Coefficients, Fixed, applied
from macrosvar.models.parts.design import Design, require_full_rank
from macrosvar.models.parts.naming import Means, named_means
from macrosvar.models.parts.priors import check_decay, check_positive
from macrosvar.models.parts.reduced_form import free_mask
from macrosvar.models.svar.conjugate import ConjugatePrior
from macrosvar.models.svar.independent import IndependentPrior
from macrosvar.runtime.precision import float64
from macrosvar.structure.labels import Labels

Persistence: TypeAlias = float | Sequence[float] | Mapping[str, float | Sequence[float]]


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
        The mean of the own first lag, or a list for the own lags in turn; or a dict of those by series (1 for the
        series left out).
    scales
        σ² for each series; by default the residual variance of its own autoregression.
    covariance_scale
        Σ's scale matrix: ``"data"`` is diag(σ²). ``"identity"`` is the paper's, and depends on the units.
    sum_of_coefficients, co_persistence, means, covariance_dof
        As in `ConjugateMinnesota`.
    """

    tightness: float = 1.0
    cross: float = 1.0
    decay: float = 1.0
    constant: float = 1.0
    _: KW_ONLY
    exogenous: float = 100.0
    persistence: Persistence = 1.0
    scales: Mapping[str, float] | None = None
    covariance_scale: Literal["data", "identity"] = "data"
    sum_of_coefficients: float | None = None
    co_persistence: float | None = None
    means: Means | None = None
    covariance_dof: float | None = None

    def __post_init__(self) -> None:
        _check_optional(self)
        check_positive(self, "tightness", "cross", "constant", "exogenous")
        check_decay(self.decay)
        check_choice("covariance_scale", self.covariance_scale, ("data", "identity"))

    def on(self, coefficients: Coefficients) -> Fixed:
        """The prior of these coefficients: see `CoefficientPrior`."""
        c = coefficients
        lags = np.where(c.own, 1, self.cross * c.equation_sd / c.regressor_sd) / np.maximum(c.lag, 1) ** self.decay
        terms = c.equation_sd * (np.where(c.regressor == "constant", self.constant, self.exogenous) / c.regressor_sd)
        return Fixed(c.free, _mean(c, self), self.tightness * np.where(c.term, terms, lags))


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
        The mean of the own first lag, or a list for the own lags in turn; or a dict of those by series (1 for the
        series left out).
    sum_of_coefficients
        μ of Doan, Litterman and Sims's dummy observations, by which a series that has stood at its mean over the
        first lags stays there, whatever the others do. Smaller is tighter; 1 is usual. Series with a
        ``persistence`` of zero get none.
    co_persistence
        δ of Sims's one dummy observation, by which all series stay if all have stood at those means. It allows
        cointegration. Smaller is tighter; 1 is usual.
    means
        Prior means of any coefficients, by equation and regressor, as in ``{"gdp": {"rate(-2)": -0.1}}``.
    covariance_dof
        Σ's degrees of freedom ν, more than n - 1. Above n + 2 its scale is multiplied by ν - n - 1, so that the prior
        mean stays diag(ψ).
    """

    tightness: float = 0.2
    decay: float = 1.0
    constant_variance: float = 100.0
    scales: Mapping[str, float] | None = None
    _: KW_ONLY
    persistence: Persistence = 1.0
    sum_of_coefficients: float | None = None
    co_persistence: float | None = None
    means: Means | None = None
    covariance_dof: float | None = None

    def __post_init__(self) -> None:
        _check_optional(self)
        check_positive(self, "tightness", "constant_variance")
        check_decay(self.decay)

    def arrays(self, design: Design) -> ConjugatePrior:
        c = coefficients_of(design, self.scales)
        sd, lag, term = c.regressor_sd[0], np.maximum(c.lag[0], 1), c.term[0]
        spread = np.where(term, np.sqrt(self.constant_variance) / sd, self.tightness / (lag**self.decay * sd))
        return ConjugatePrior(_mean(c, self), spread, *_wishart(self, c.equation_sd[:, 0], len(c.free) + 2.0))


@dataclass(frozen=True)
class Flat:
    """Jeffreys' prior, ``|Σ|^(-(n+1)/2)``. The posterior mean of the coefficients is least squares."""

    def arrays(self, design: Design) -> None:
        counted = slice(None) if design.weights is None else design.weights > 0
        x, y = design.x[counted], design.y[counted]
        (dates, k), n = x.shape, y.shape[1]
        dates = dates if design.observed is None else min(dates, design.observed.fewest - design.lags)
        if dates < k + n + 2:
            raise DataError(
                f"A flat prior with {k} regressors and {n} series needs {k + n + 2} dates after the lags, and there "
                f"are {dates}. Use fewer lags, or a Minnesota prior."
            )
        names = [*design.regressors, *design.observations.columns]
        require_full_rank(np.column_stack([x, y]), names, "Remove it, or use a Minnesota prior.")


def coefficients_of(design: Design, scales: Mapping[str, float] | None, foreign: int = 0) -> Coefficients:
    """The design's coefficients, by equation and regressor, as a prior sees them."""
    sd, (n, k) = np.sqrt(variances_of(design, scales)), (design.y.shape[1], len(design.regressors))
    column, row = np.arange(k), np.arange(n)[:, None]
    term = column >= n * design.lags
    fields = (
        free_mask(n, k, design.lags, foreign),
        np.array(design.observations.columns, str)[:, None],
        np.array(design.regressors),
        np.where(term, 0, column // n + 1),
        ~term & (column % n == row),
        term,
        np.eye(n, k),
        sd[:, None],
        np.concatenate([np.tile(sd, design.lags), _term_sds(design)]),
    )
    return Coefficients(*(np.broadcast_to(field, (n, k)) for field in fields))


def prior_arrays(
    prior: Any, design: Design, foreign: int, excluded: tuple[int, ...] = ()
) -> IndependentPrior | ConjugatePrior | None:
    """What the sampler holds of any prior. A user's own gets the covariance's prior of `Minnesota`.

    ``excluded`` is that of `VARData`.
    """
    if isinstance(prior, ConjugateMinnesota) and excluded:
        raise SpecificationError(
            "A conjugate prior needs the same regressors in every equation of a block, so it cannot take exclude=. "
            "Use Minnesota() or Flat()."
        )
    if isinstance(prior, ConjugateMinnesota | Flat):
        arrays, (n, k) = prior.arrays(design), (design.y.shape[1], len(design.regressors))
        if arrays is not None:  # a mean away from an exact zero would count as an error of its equation
            return arrays._replace(mean=np.where(free_mask(n, k, design.lags, foreign), arrays.mean, 0))
        return IndependentPrior.jeffreys(n, k) if excluded else None
    settings = prior if isinstance(prior, Minnesota) else Minnesota()
    coefficients = coefficients_of(design, settings.scales, foreign)
    n, free = len(coefficients.free), coefficients.free.copy()
    free.flat[list(excluded)] = False
    root, dof = _wishart(settings, coefficients.equation_sd[:, 0], n + 1.0)
    root = root if settings.covariance_scale == "data" else np.eye(n)
    with float64():
        law = applied(prior, coefficients._replace(free=free), ("free", "coefficients", "covariance", "y"))
        if isinstance(law, Fixed):
            return IndependentPrior(law.mean, law.sd, root, dof)
        mean, variance = (np.asarray(moment) for moment in law.moments(law.start()))
    return IndependentPrior(np.where(free, mean, 0), np.sqrt(np.where(free, variance, 1)), root, dof, law)


def dummy_observations(
    prior: object, design: Design
) -> tuple[Float[np.ndarray, "dummy variable"], Float[np.ndarray, "dummy regressor"]]:
    """The rows of y and x that make the priors on sums of coefficients (Giannone, Lenza and Primiceri 2015)."""
    start, terms = design.observations.to_numpy(float)[: design.lags].mean(axis=0), design.terms.to_numpy(float)[0]
    rows = [np.zeros((0, len(start) + len(terms)))]
    if isinstance(prior, Minnesota | ConjugateMinnesota):
        if prior.sum_of_coefficients is not None:
            coefficients = coefficients_of(design, prior.scales)
            own = np.diag(start)[(_mean(coefficients, prior) * coefficients.own).sum(axis=1) != 0]
            rows.append(np.pad(own, ((0, 0), (0, len(terms)))) / prior.sum_of_coefficients)
        if prior.co_persistence is not None:
            rows.append(np.concatenate([start, terms])[None] / prior.co_persistence)
    y, exogenous = np.split(np.concatenate(rows), [len(start)], axis=1)
    return y, np.column_stack([np.tile(y, design.lags), exogenous])


def _check_optional(prior: Minnesota | ConjugateMinnesota) -> None:
    for name in ("sum_of_coefficients", "co_persistence", "covariance_dof"):
        if getattr(prior, name) is not None:
            check_number(name, getattr(prior, name), above=0)


def _wishart(
    prior: Minnesota | ConjugateMinnesota, sds: Float[np.ndarray, " variable"], usual: float
) -> tuple[Float[np.ndarray, "variable variable"], float]:
    """The root of Σ's scale, and its degrees of freedom."""
    n, dof = len(sds), usual if prior.covariance_dof is None else prior.covariance_dof
    dof = check_number(f"With {n} series, covariance_dof", dof, above=n - 1)
    return np.diag(sds) * np.sqrt(max(dof - n - 1, 1)), dof


def variances_of(design: Design, scales: Mapping[str, float] | None) -> Float[np.ndarray, " variable"]:
    """The given scales in the order of the series, or those of their autoregressions."""
    if scales is None:
        return design.variances
    if not hasattr(scales, "items"):
        raise SpecificationError(f"scales maps each series' name to a variance, and cannot be {scales!r}.")
    given = {str(name): value for name, value in scales.items()}
    if missing := [name for name in design.observations.columns if name not in given]:
        raise SpecificationError(f"scales has no value for {listing(missing)}.")
    return np.array([check_number(f"The scale of {name!r}", given[name], 0) for name in design.observations.columns])


def _term_sds(design: Design) -> Float[np.ndarray, " term"]:
    sds = design.terms.to_numpy(float).std(axis=0)
    return np.where(sds > 0, sds, 1)


def _mean(coefficients: Coefficients, prior: Minnesota | ConjugateMinnesota) -> Float[np.ndarray, "*shape"]:
    c, persistence = coefficients, prior.persistence
    variables, mean = Labels(dict.fromkeys(c.equation.ravel().tolist())), c.mean.copy()
    by_series = persistence if isinstance(persistence, Mapping) else dict.fromkeys(variables.names, persistence)
    for name, value in by_series.items():
        own = c.equation == variables.names[variables.position(name)]
        if not isinstance(value, list | tuple | np.ndarray):
            mean[own & (mean != 0)] *= check_number("persistence", value)
            continue
        if not 0 < len(value) <= c.lag.max():
            raise SpecificationError(f"persistence has {len(value)} means for {name!r}, which has {c.lag.max()} lags.")
        for lag, number in enumerate(value, 1):
            mean[own & c.own & (c.lag == lag)] = check_number("persistence", number)
    if prior.means is None:
        return mean
    regressors = Labels(dict.fromkeys(c.regressor.ravel().tolist()))
    rows = np.vectorize(variables.position)(c.equation)
    given = named_means(prior.means, variables.names, regressors.names)[
        rows, np.vectorize(regressors.position)(c.regressor)
    ]
    return np.where(np.isnan(given), mean, given)
