"""Normals within boxes against rejection and closed forms, where Gibbs sweeps would crawl."""

import numpy as np
import pytest
from scipy import integrate, stats

from macrosvar.outputs.forecasting.truncated import within
from tests.helpers import assert_within_error

COUNT = 4000


def drawn(root, lower, upper, count=COUNT):
    rng = np.random.default_rng(0)
    free = rng.standard_normal((count, len(root))) @ root.T
    limits = (np.broadcast_to(np.asarray(end, float), free.shape) for end in (lower, upper))
    return within(rng, np.broadcast_to(root, (count, *root.shape)), free, *limits)


def integrated(dates, times):
    return np.linalg.matrix_power(np.tri(dates), times)


@pytest.mark.parametrize(
    ("root", "lower", "upper"),
    [
        (np.linalg.cholesky((integrated(24, 2) @ integrated(24, 2).T)[-3:, -3:]), 0, np.inf),  # a price level
        (integrated(24, 1), 0, np.inf),  # a lower bound at every date
        (integrated(4, 1) * [1, -1, 1, -1], [-np.inf, 0.5, -1, 1], [0.5, 2, np.inf, 3]),
    ],
)
def test_boxes_match_rejection(root, lower, upper):
    exact = np.random.default_rng(1).standard_normal((200_000, len(root))) @ root.T
    exact, ours = exact[((exact > lower) & (exact < upper)).all(axis=1)], drawn(root, lower, upper)
    for power in (1, 2):
        error = (exact**power).std(axis=0) * np.sqrt(1 / COUNT + 1 / len(exact))
        assert_within_error((ours**power).mean(axis=0), (exact**power).mean(axis=0), error)


def test_a_far_tail_matches_quadrature_and_a_point_is_conditioned_on():
    root = np.array([[1, 0], [-0.8, 0.6]])
    ours, grid = drawn(root, [6, 6], np.inf), np.linspace(6, 6.6, 2001)
    log_density = stats.norm.logpdf(grid) + stats.norm.logsf(6, -0.8 * grid, 0.6)
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    assert stats.kstest(ours[:, 0], lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3

    ours = drawn(root, [0, 1], [np.inf, 1])
    assert (ours[:, 1] == 1).all()
    assert stats.kstest(ours[:, 0], stats.truncnorm(0.8 / 0.6, np.inf, -0.8, 0.6).cdf).pvalue > 1e-3


def test_a_narrow_corridor_for_a_smooth_series_is_found():
    ours = drawn(integrated(40, 2), 5, 6, 100)
    assert ((ours > 5) & (ours < 6)).all()
