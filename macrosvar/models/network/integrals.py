"""What is integrated over the posterior of ρ and Γ: the evidence, the slides' stand-in for it, the series' error."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from macrosvar.errors import SpecificationError, warn
from macrosvar.identification.scheme import evenly
from macrosvar.inference.evidence import importance_evidence
from macrosvar.inference.mixtures import Points, fit_mixture
from macrosvar.kernels.networks import Face, to_normal
from macrosvar.models.network.posterior import log_likelihoods
from macrosvar.models.network.statistics import Statistics

Chains = Mapping[str, np.ndarray]

_MOST_SHIFT = 0.1  # posterior sds by which an approximate determinant may move a mean unannounced
_POINTS_PER_COORDINATE = 500


def free_points(draws: Chains, face: Face, most: int | None = None) -> Points:
    """(chain, draw, ...) arrays of ρ and Γ in the free coordinates: all of them, or some, evenly spaced."""
    gamma = draws["gamma"].reshape(-1, len(face.turn))
    rho = draws["rho"].reshape(len(gamma), -1)
    chosen = evenly_spaced(len(rho), most)
    return to_normal(rho[chosen], gamma[chosen], face)


def evenly_spaced(count: int, most: int | None) -> np.ndarray:
    """The positions of at most ``most`` among ``count`` draws."""
    return evenly(count, min(count, most or count))


def evidence(
    statistics: Statistics, face: Face, draws: Chains, generator: np.random.Generator, error: float
) -> dict[str, float]:
    """``log_evidence`` with its ``error``, from a proposal fitted to the draws, and ``slides_log_marginal``."""
    moving = statistics.moving(face)
    points = free_points(draws, face, _POINTS_PER_COORDINATE * int(moving.sum()))
    if len(np.unique(points[:, 0])) < (needed := 5 * int(moving.sum()) + 5):
        raise SpecificationError(f"The evidence needs at least {needed} different draws. Sample more of them.")
    proposal = fit_mixture(points, np.zeros(len(points)), moving)
    found = importance_evidence(partial(log_likelihoods, statistics, face), proposal, generator, error)
    slides = found.mean_log_likelihood + _to_slides_constant(statistics, int(face.active.sum()))
    return {"log_evidence": found.log_evidence, "error": found.error, "slides_log_marginal": slides}


def _to_slides_constant(statistics: Statistics, networks: int) -> float:
    """The slides' ``-log 2 + log Γ(d) - d log 2π``, with ``d = (n - networks)/2``, less our terms in ν.

    The slides have no heterogeneous model, so that has none.
    """
    options = statistics.options
    if options.heterogeneous:
        return np.nan
    coefficients = statistics.slope_root.shape[1] + len(statistics.means) + statistics.spreading
    coefficients += statistics.free_time_effects
    ours, theirs = statistics.degrees / 2, (statistics.degrees + coefficients - networks) / 2
    constant = special.gammaln(theirs) - theirs * np.log(2 * np.pi) - np.log(2)
    return float(constant - special.gammaln(ours) + ours * np.log(np.pi))


class TaylorError(NamedTuple):
    """What exact determinants would change: the largest move of a mean, in posterior sds, and the log evidence."""

    shift: float
    log_evidence: float


def taylor_error(statistics: Statistics, draws: Chains, face: Face | None = None) -> TaylorError:
    """To first order in the gap Δ between the two log likelihoods at 128 draws: a mean moves by ``cov(·, Δ)``."""
    face = statistics.face() if face is None else face
    points = free_points(draws, face, 128)
    gap = log_likelihoods(statistics._replace(traces=None), face, points) - log_likelihoods(statistics, face, points)
    values = np.hstack([draws["rho"].reshape(-1, 1), draws["gamma"].reshape(-1, len(face.turn))])
    values = values[evenly_spaced(len(values), 128)]
    values = values[:, np.ptp(values, axis=0) > 0]
    shifts = (gap - gap.mean()) @ (values - values.mean(axis=0)) / len(gap) / values.std(axis=0)
    return TaylorError(float(np.abs(shifts).max(initial=0)), float(gap.mean()))


def warn_if_taylor_matters(shift: float, changes_probabilities: bool = False) -> None:
    if shift > _MOST_SHIFT or changes_probabilities:
        also = ", and it changes the subsets' probabilities" if changes_probabilities else ""
        warn(
            f'The error of logdet="taylor4" matters here: to first order it moves a mean of ρ or Γ by {shift:.1f} '
            f'posterior sd{also}. Use logdet="exact".'
        )
