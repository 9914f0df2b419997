"""The Hamiltonian step with a metric for each group of coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from macrosvar.inference.composition import Phase
from macrosvar.inference.hamiltonian import hmc_step, untuned
from macrosvar.kernels import random
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, mean_and_error


def test_it_learns_scales_and_correlations_and_draws_from_the_density(x64):
    rng = np.random.default_rng(0)
    roots = np.linalg.qr(rng.normal(size=(2, 4, 4)))[0] * [0.003, 0.05, 1, 10]

    def chain(whitening):
        def step(state, number):
            def logdensity(x):
                return -(jnp.einsum("gij,gj->gi", whitening, x) ** 2).sum() / 2

            key = random.fold_in(jax.random.key(0), number)
            point, tuning, statistics = hmc_step(key, state[0], logdensity, state[1], Phase(number, 500))
            return (point, tuning), (point, statistics["steps"])

        return lax.scan(step, (jnp.zeros((2, 4)), untuned(2, 4)), jnp.arange(4500))

    (_, tuning), (points, steps) = jax.device_get(compiled(chain)(np.linalg.inv(roots)))
    z = np.linalg.solve(roots, points[500:, ..., None]).reshape(1, -1, 8)
    for values, expected in ((z, 0), (z[..., None] * z[..., None, :], np.eye(8))):
        mean, error = mean_and_error(values)
        assert_within_error(mean, expected, error)
    np.testing.assert_allclose(np.linalg.svd(np.linalg.solve(roots, tuning.root))[1], 1, rtol=0.01)
    assert steps[500:].mean() < 10  # without the metric it would take thousands
