"""Given A, each equation is a conjugate regression. This is its prior, and all that can be computed beforehand."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from macrosvar.errors import check_choice, check_number, unknown
from macrosvar.models.panel_svar.layout import Layout, Statements
from macrosvar.models.parts.design import Design, ar_residuals
from macrosvar.models.parts.naming import Means, named_means
from macrosvar.models.parts.priors import check_decay, check_positive


class GivenMeans(NamedTuple):
    """The prior means that the user has ``replaced`` by ``values``, which are zero elsewhere."""

    replaced: Bool[Any, "equation regressor"]
    values: Float[Any, "equation regressor"]


class ConditionalPrior(NamedTuple):
    """For an equation with current coefficients a: ``1/d ~ Gamma(shape, rate = shape a'Sa)`` with S the
    ``covariance``, ``b ~ N(mean @ a, d sd²)``, the `Statements`, and a loading ``~ N(0, d loading_variance)``.

    Any ``given`` means take the place of those elements of ``mean @ a``. The layout must then be `with_one`.
    """

    covariance: Float[Any, "country current current"]
    mean: Float[Any, "country regressor current"]
    sd: Float[Any, "country regressor"]
    statements: Statements
    shape: float
    loading_variance: Float[Any, "*#shock"]
    given: GivenMeans | None = None


@dataclass(frozen=True)
class StructuralMinnesota:
    """The prior given A (Baumeister and Hamilton 2018; Camehl and von Schweinitz 2023, appendix C.2).

    An equation with row a of A and shock variance d has ``1/d ~ Gamma(shape, rate = shape a'Sa)``, where S is
    the covariance of the residuals of each series' own autoregression. Its lag coefficients are normal, with
    mean ``persistence * a`` at the first lag and zero at others, and variance
    ``d tightness² / (l^(2 decay) S_jj)`` for lag l of series j.

    Parameters
    ----------
    tightness, decay
        λ0 and λ1.
    constant
        λ3: the constant and the trend have variance ``d (tightness * constant)²``. For an exogenous series
        that is divided by the series' variance.
    persistence
        A number, or a dict by series (0.75 for those left out).
    shape
        κ: the prior of d weighs as much as 2κ dates.
    loading_variance
        The variance of a global shock's loading, over d. The appendix has 10 and the main text 0.1.
    foreign
        The prior for lags of a foreign average. ``"appendix"`` is ``R m`` and ``R M R'`` as printed: with weights
        w, the mean is multiplied by Σw² and ``1 / S_jj`` is Σw²/S_jj over the partners. ``"average"`` treats the
        average as a series like any other.
    scales
        A variance for each series, which makes S diagonal and independent of the data.
    means
        Prior means of any coefficients of B, by equation and regressor, as in ``{"supply": {"p(-1)": 0.1}}``. They
        replace the means above, in every country, and the variances stay. A foreign lag is ``"foreign(p)(-1)"``.
    """

    tightness: float = 0.1
    decay: float = 1.0
    constant: float = 100.0
    _: KW_ONLY
    persistence: float | Mapping[str, float] = 0.75
    shape: float = 2.0
    loading_variance: float = 10.0
    foreign: Literal["appendix", "average"] = "appendix"
    scales: Mapping[str, float] | None = None
    means: Means | None = None

    def __post_init__(self) -> None:
        check_positive(self, "tightness", "constant", "shape", "loading_variance")
        check_decay(self.decay)
        check_choice("foreign", self.foreign, ("appendix", "average"))

    def arrays(
        self,
        design: Design,
        layout: Layout,
        restriction: Float[np.ndarray, "country current variable"],
        statements: Statements,
        regressors: Sequence[str],
    ) -> ConditionalPrior:
        count, current, _ = restriction.shape
        if self.scales is None:
            residuals = ar_residuals(design.observations.to_numpy(float), design.lags, design.weights)
            full = residuals.T @ residuals / np.count_nonzero(residuals.any(axis=1))
        else:
            full = np.diag(np.tile(_by_series("scales", self.scales, layout.series, None, above=0), count))
        covariance = restriction @ full @ restriction.mT
        persistence = np.resize(_by_series("persistence", self.persistence, layout.series, 0.75), current)
        if self.foreign == "appendix":
            precision, share = restriction**2 @ (1 / np.diagonal(full)), (restriction**2).sum(axis=2)
        else:
            precision, share = 1 / np.diagonal(covariance, axis1=1, axis2=2), np.ones((count, current))
        lags = [np.sqrt(precision) / lag**self.decay for lag in range(1, design.lags + 1)]
        terms = [self.constant / _term_scale(design.terms[name]) for name in design.terms]
        sd = self.tightness * np.column_stack([*lags, np.tile(terms, (count, 1))])
        mean = np.eye(sd.shape[1], current) * (persistence * share)[:, None]
        prior = ConditionalPrior(covariance, mean, sd, statements, float(self.shape), float(self.loading_variance))
        values = named_means({} if self.means is None else self.means, layout.equations, regressors)
        if np.isnan(values).all():
            return prior
        wider = statements._replace(right=np.pad(statements.right, ((0, 0), (0, 0), (0, 1))))
        return prior._replace(statements=wider, given=GivenMeans(~np.isnan(values), np.nan_to_num(values)))


def _term_scale(term: pd.Series) -> float:
    return 1.0 if term.name in ("constant", "trend") else float(term.std(ddof=0)) or 1.0


def _by_series(what: str, given: Any, series: tuple[str, ...], default: float | None, above: float = -np.inf) -> Any:
    values = dict(given) if hasattr(given, "items") else dict.fromkeys(series, given)
    for name in values:
        if name not in series:
            raise unknown(f"series in {what}", name, series)
    return np.array([check_number(f"{what} of {name!r}", values.get(name, default), above) for name in series])


def restriction_matrices(
    weights: Float[np.ndarray, "country partner series"] | None, series: int
) -> Float[np.ndarray, "country current variable"]:
    """R of appendix C.1, which turns all countries' series into one's own and their foreign averages."""
    if weights is None:
        return np.eye(series)[None]
    links = np.stack([np.eye(len(weights))[:, :, None] * np.ones(series), weights], axis=1)
    return np.einsum("ckps,st->ckspt", links, np.eye(series)).reshape(len(weights), 2 * series, -1)


class Regressions(NamedTuple):
    """With the prior as dummy rows, an equation regresses ``Z v`` on ``X = Q R``; v is its `Layout` coefficients.

    Attributes
    ----------
    current, regressors
        The rows of Z and X that are data, times the root of each date's weight.
    squares
        ``v' squares[0] v`` is the prior rate τ of 1/d, and ``v' squares[1] v`` is ζ without a global shock.
    fitted, spread
        ``Q'Z`` and ``R⁻¹``: without a global shock, b has mean ``spread @ fitted @ v`` and covariance
        ``d spread spread'``.
    basis
        The data's rows of Q and of the residuals of Z, which is all that a global shock is multiplied by. It
        is held once if the equations with global shocks have the same.
    observed
        One for each date in the likelihood and zero for any other; all zero gives the prior.
    """

    current: Float[Any, "country date current"]
    regressors: Float[Any, "country date regressor"]
    squares: Float[Any, "2 country equation width width"]
    fitted: Float[Any, "country equation regressor width"]
    spread: Float[Any, "country equation regressor regressor"]
    basis: Float[Any, "#shock country regressor+width date"]
    observed: Float[Any, " date"]


def regressions(
    current: Float[Any, "country date current"],
    regressors: Float[Any, "country date regressor"],
    prior: ConditionalPrior,
    layout: Layout,
    observed: Float[Any, " date"],
) -> Regressions:
    """Factorise every equation, in the array library of ``current``. ``X'X`` is never formed."""
    xp = current.__array_namespace__()
    (count, dates, k), size = regressors.shape, len(layout.equations)
    widen, (left, right) = np.eye(layout.current, layout.width), prior.statements

    def stacked(data: Any, dummies: Any, statements: Any) -> Any:
        parts = observed[:, None] * data[:, None], dummies, statements[None]
        return xp.concatenate([xp.broadcast_to(part, (count, size, *part.shape[2:])) for part in parts], axis=2)

    mean, sd = (prior.mean @ widen)[:, None], prior.sd[:, None, :, None]
    if prior.given is not None:
        mean = ~prior.given.replaced[..., None] * mean + prior.given.values[..., None] * np.eye(layout.width)[-1]
    x = stacked(regressors, np.eye(k) / sd, left @ np.eye(left.shape[2], k))
    z = stacked(current @ widen, mean / sd, right)
    q, r = xp.linalg.qr(x)
    fitted = q.mT @ z
    residuals = z - q @ fitted
    rates = xp.broadcast_to(
        prior.shape * (widen.T @ prior.covariance @ widen)[:, None], (count, size, *z.shape[3:] * 2)
    )
    shared = list(layout.shared)
    distinct = np.array(shared if left[shared].any() else shared[:1], int)
    basis = xp.concatenate([q, residuals], axis=3)[:, distinct, :dates].transpose(1, 0, 3, 2)
    squares = xp.stack([rates, residuals.mT @ residuals])
    return Regressions(current, regressors, squares, fitted, xp.linalg.inv(r), basis, observed)
