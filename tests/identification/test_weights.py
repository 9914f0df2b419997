"""The general importance weight against both closed forms and against the published volume element."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import macrosvar as ms
from macrosvar.identification.search.candidates import Search
from macrosvar.identification.search.plan import prepare
from macrosvar.identification.search.weights import general_log_weights, log_weights
from tests.helpers import simulated_var

SCALES = np.array([0.5, 3.0, 20.0])


@pytest.fixture(scope="module")
def fit():
    return ms.SVAR(simulated_var(30), 1, constant=False, prior=ms.Flat()).sample(6, chains=1, progress=False)


def candidates(fit, *shocks):
    """One candidate on each draw: the plan, the frames, the candidates and their impact matrices."""
    plan, frames, _ = prepare(shocks, fit._systems)
    found = Search(plan, frames.rows, np.random.SeedSequence(0)).run(1)
    found = found.take(found.attempt == 0)
    assert len(found.source) == 6
    return plan, frames, found, frames.root[found.source] @ found.directions


def assert_proportional(log_first, log_second):
    assert np.ptp(log_first) > 0.05
    assert np.ptp(log_first - log_second) < 1e-9


def test_one_impact_zero_weighs_by_the_length_of_the_impact(fit):
    plan, frames, found, impact = candidates(fit, ms.Shock("s", ms.Response("b", 0)))
    length = np.log(np.linalg.norm(impact[:, :, 0] / SCALES, axis=1))
    assert_proportional(general_log_weights(plan, fit._systems, found, SCALES), length)
    assert_proportional(log_weights(plan, fit._systems, frames, found, SCALES), length)


def test_block_exogeneity_weighs_by_the_determinant_of_the_domestic_block(fit):
    foreign = [ms.Shock(name, ms.Equation(name, {"c": 0})) for name in "ab"]
    plan, frames, found, _ = candidates(fit, *foreign)
    closed = 2 * np.log(frames.root[found.source, 2, 2])  # |det A0_22| is one over that root
    assert_proportional(general_log_weights(plan, fit._systems, found, SCALES), closed)
    assert_proportional(log_weights(plan, fit._systems, frames, found, SCALES), closed)

    blocked = ms.SVAR(simulated_var(30), 1, foreign_block=["a", "b"], constant=False, prior=ms.Flat())
    blocked = blocked.sample(6, chains=1, progress=False)
    plan, frames, found, _ = candidates(blocked, ms.Shock("s", ms.Response("a", "+"), block="foreign"))
    closed = 2 * np.log(frames.root[found.source, 2, 2])
    assert_proportional(log_weights(plan, blocked._systems, frames, found, SCALES), closed)


def test_later_zeros_on_two_shocks_match_the_published_volume_element(fit, x64):
    first = ms.Shock("first", ms.Response("a", 0, horizons=2))
    second = ms.Shock("second", ms.Equation("c", {"b": 0}))
    plan, _, found, impact = candidates(fit, second, first)
    fixed = np.random.default_rng(0).normal(size=(3, 3))

    def parts(flat):
        a0, a_plus = flat.reshape(2, 3, 3)
        covariance = jnp.linalg.inv(a0 @ a0.T)
        root, b = jnp.linalg.cholesky(covariance), a_plus @ jnp.linalg.inv(a0)
        return b, covariance, root.T @ a0, [(b.T @ b.T @ root)[0], jnp.linalg.inv(root).T[1]]

    def zeros(flat):
        _, _, q, rows = parts(flat)
        return jnp.stack([rows[0] @ q[:, 0], rows[1] @ q[:, 1]])

    def reduced_form_and_spheres(flat):
        """g ∘ f_h: (B, Σ, w). The last two columns have no freedom left, so only the first has a sphere."""
        b, covariance, q, rows = parts(flat)
        null = jnp.linalg.qr(jnp.column_stack([rows[0], fixed[:, :2]]))[0][:, 1:]
        return jnp.concatenate([b.ravel(), covariance.ravel(), null.T @ q[:, 0]])

    derivatives = jax.jit(lambda flat: (jax.jacfwd(zeros)(flat), jax.jacfwd(reduced_form_and_spheres)(flat)))
    published = []
    for source, columns in zip(found.source, impact, strict=True):
        root = np.linalg.cholesky(fit["covariance"].draws[source].to_numpy())
        q = np.linalg.solve(root, columns)
        a0 = np.linalg.solve(root.T, np.column_stack([q, np.cross(*q.T)]))
        constraint, jacobian = derivatives(np.ravel([a0, fit["coefficients"].draws[source].to_numpy().T @ a0]))
        tangent = np.asarray(jacobian) @ null_space(np.asarray(constraint))
        volume = np.log(np.linalg.svd(tangent, compute_uv=False)).sum()
        published.append(-(2 * 3 + 3 + 1) * np.linalg.slogdet(a0)[1] - volume)
    assert_proportional(general_log_weights(plan, fit._systems, found, np.ones(3)), np.array(published))
