"""Marginal likelihoods by importance sampling, with their Monte Carlo error.

The parameter is written so that its prior is standard normal, and the likelihood is a function of many points
at once. The marginal likelihood is then ``∫ likelihood(z) N(z; 0, I) dz``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import special

from macrosvar.errors import SamplingError
from macrosvar.inference.mixtures import Mixture, Points, Values, effective_count, fit_mixture

LogLikelihood = Callable[[Points], Values]

_ROUND, _MOST_ROUNDS = 128, 60
_LEAST_POINTS, _MOST_POINTS = 512, 2**16


class Evidence(NamedTuple):
    """A log marginal likelihood.

    Attributes
    ----------
    log_evidence, error
        The estimate and its Monte Carlo standard error.
    mean_log_likelihood
        The posterior mean of the log of what was integrated. It is no marginal likelihood.
    points
        How many points were drawn.
    """

    log_evidence: float
    error: float
    mean_log_likelihood: float
    points: int


def importance_evidence(
    log_likelihood: LogLikelihood, proposal: Mixture, generator: np.random.Generator, error: float
) -> Evidence:
    """The log of the mean importance weight, from as many independent points as bring its error down to ``error``.

    The error is ``sd(weights) / (mean(weights) √points)``. At most 65,536 points are drawn, so compare the
    error that is returned with the one asked for.
    """
    values, log_weights, wanted = np.empty(0), np.empty(0), _LEAST_POINTS
    while len(values) < wanted:
        points = proposal.points(generator, wanted - len(values))
        new = _checked(log_likelihood(points))
        values, log_weights = np.append(values, new), np.append(log_weights, new - proposal.log_ratio(points))
        weights = special.softmax(log_weights)
        reached = float(weights.std(ddof=1) * np.sqrt(len(weights)))
        if reached > error:
            needed = len(values) * min(1.1 * (reached / error) ** 2, 4)
            wanted = min(_ROUND * int(np.ceil(needed / _ROUND)), _MOST_POINTS)
    estimate = special.logsumexp(log_weights) - np.log(len(values))
    return Evidence(float(estimate), reached, float(weights[weights > 0] @ values[weights > 0]), len(values))


def find_proposal(
    log_likelihood: LogLikelihood, moving: Bool[np.ndarray, " free"], generator: np.random.Generator
) -> Mixture:
    """A mixture close to the posterior, found without derivatives or a starting point.

    The first points come from the prior. Each round raises the likelihood's power as far as leaves enough
    effective points, and fits the next proposal to all points so far, weighted against the mean of all
    proposals so far (Cornuet, Marin, Mira and Robert 2012). The likelihood must ignore the coordinates that are
    not ``moving``.
    """
    size, free = int(moving.sum()), len(moving)
    least, enough = 10 + 6 * size, 250 + 10 * size * (size + 3)
    count = _ROUND * (1 + size // 8)
    proposals = [Mixture.of(np.ones(1), np.zeros((1, free)), np.eye(free)[None])]
    points, values, summed = np.empty((0, free)), np.empty(0), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].points(generator, count)
        summed = np.append(
            np.logaddexp(summed, proposals[-1].log_ratio(points)),
            np.logaddexp.reduce([proposal.log_ratio(new) for proposal in proposals], axis=0),
        )
        points, values = np.vstack([points, new]), np.append(values, _checked(log_likelihood(new)))
        power = _highest_power(values, summed, least)
        log_weights = power * values - summed
        proposals.append(fit_mixture(points, log_weights, moving))
        if power == 1 and effective_count(log_weights) >= enough:
            break
    if power < 1:
        raise SamplingError(
            f"The posterior was not located in {len(points):,} evaluations of the likelihood. Look for an exact "
            'fit or nearly collinear series, or sample with method="nuts".'
        )
    return proposals[-1]


def _highest_power(values: Values, log_ratios: Values, least: int) -> float:
    """The largest power of the likelihood, up to one, that leaves ``least`` effective points, by bisection."""
    if effective_count(values - log_ratios) >= least:
        return 1.0
    low, high = -30.0, 0.0
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_count(np.exp(middle) * values - log_ratios) >= least else (low, middle)
    return float(np.exp(low))


def _checked(values: Values) -> Values:
    if not (values < np.inf).all():
        raise SamplingError(
            "The likelihood is infinite or undefined at some parameters. Look for an exact fit or collinear series."
        )
    return values
