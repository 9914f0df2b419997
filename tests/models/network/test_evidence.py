"""Importance sampling on likelihoods whose integral is known."""

import numpy as np
import pytest
from scipy import special, stats

import macrosvar as ms
from macrosvar.inference.evidence import find_proposal, importance_evidence
from tests.helpers import assert_within_error

MOVING = np.array([True, False, True])


def normals(means, covariance):
    """A likelihood that is a sum of normal densities in the moving coordinates, and its log evidence."""

    def log_likelihood(points):
        return special.logsumexp([stats.multivariate_normal.logpdf(points[:, MOVING], m, covariance) for m in means], 0)

    return log_likelihood, special.logsumexp(stats.multivariate_normal.logpdf(means, cov=covariance + np.eye(2)))


@pytest.mark.parametrize(
    ("means", "covariance"),
    [
        ([[2.5, -1.0]], 1e-6 * np.array([[1, 0.99], [0.99, 1]])),
        ([[1.0, 1.0], [-1.0, 0.5]], 0.02 * np.eye(2)),
        ([[0.0, 0.0]], 100 * np.eye(2)),
    ],
    ids=["narrow", "two modes", "flat"],
)
def test_the_estimate_is_right_and_so_is_its_error(means, covariance):
    log_likelihood, exact = normals(np.array(means), covariance)
    generator = np.random.default_rng(0)
    proposal = find_proposal(log_likelihood, MOVING, generator)
    runs = np.array([importance_evidence(log_likelihood, proposal, generator, 0.02)[:2] for _ in range(100)])
    assert runs[:, 1].max() <= 0.02
    scores = (runs[:, 0] - exact) / runs[:, 1]
    assert_within_error(scores.mean(), 0, 0.1)
    assert stats.chi2.ppf(5e-4, 100) < (scores**2).sum() < stats.chi2.isf(5e-4, 100)


def test_an_undefined_likelihood_is_reported():
    with pytest.raises(ms.SamplingError, match="undefined"):
        find_proposal(lambda points: np.where(points[:, 0] > 1, np.nan, 0), MOVING, np.random.default_rng(0))
