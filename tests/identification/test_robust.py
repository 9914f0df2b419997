"""Bounds over all rotation priors against the exact projection on a cone."""

import numpy as np
import pytest
from scipy.optimize import nnls

import macrosvar as ms
from macrosvar.outputs.robust import _shortest
from tests.helpers import simulated_var


def test_the_search_comes_close_to_the_exact_bounds_from_inside():
    fit = ms.SVAR(simulated_var(30), 1, prior=ms.Flat()).sample(4, progress=False)
    scheme = ms.SignRestrictions(ms.Shock("s", ms.Response("a", "+", range(2)), ms.Response("b", "-")))
    bounds = fit.robust_bounds(scheme, 2)
    assert bounds.plausibility == 1
    gaps = []
    for draw, paths in enumerate(fit.identify(ms.Cholesky()).irf(2).draws.to_numpy()):
        cone = np.array([paths[0, 0], paths[1, 0], -paths[0, 1]])
        edges = np.linalg.inv(cone) / np.linalg.norm(np.linalg.inv(cone), axis=0)
        for sign, found in ((-1, bounds.least), (1, bounds.greatest)):
            for goal, value in zip(
                sign * paths.reshape(-1, 3), sign * found.draws[draw].to_numpy().ravel(), strict=True
            ):
                projected = nnls(cone.T, -goal)[1]  # the length of the goal's projection on the cone
                exact = projected if projected > 1e-9 else (goal @ edges).max()
                gaps.append((exact - value) / np.linalg.norm(goal))
    assert min(gaps) > -1e-9
    assert max(gaps) < 0.01
    table = bounds.sel(response="c").summary(0.9)
    assert (table["lower"] <= table["least_mean"]).all() and (table["greatest_mean"] <= table["upper"]).all()
    with pytest.raises(ms.SpecificationError, match="one answer for each draw"):
        fit.robust_bounds(ms.Cholesky())


def test_the_robust_interval_is_the_shortest_that_holds_whole_sets():
    least, greatest = np.array([0.0, 1, 2, -9]), np.array([3.0, 2, 9, 1])
    np.testing.assert_array_equal(_shortest(least, greatest, 0.5), [0, 3])
    np.testing.assert_array_equal(_shortest(least, greatest, 0.75), [0, 9])
