"""The densities that a panel's sweeps move on, against the NumPyro joint with the global shocks integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from macrosvar.models.panel_svar import StructuralMinnesota, loadings, modes, posterior
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error
from tests.models.panel_svar.systems import build, small_panel

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def data():
    """Both equations have global shocks and one has lag priors. Some means are given, and a date is left out."""
    prior = StructuralMinnesota(0.3, loading_variance=0.05, means={"supply": {"p(-1)": 0.4, "foreign(q)(-1)": -0.2}})
    return build(small_panel(30)[0], global_shocks=2, prior=prior, downweight={"1993Q1": 0, "1994Q1": 0.3}).data


@compiled
def _gap(data, sampled, point, distances):
    """The joint's integral over the shocks, in the sweep's coordinates, less the sweep's density on ``sampled``."""
    free, dates = point[:, :3].T, data.dates
    values = data.marginals.constrain(free)[0]
    rows, variance = data.at(values).rows, data.prior.loading_variance
    plain = posterior.conditional(data, rows, None)
    standard = jnp.sinh(point[:, 3:5] * jnp.sqrt(variance * dates / (1 + variance * dates)))
    sd = jnp.sqrt(plain.rate / (plain.shape * (1 + standard**2) * jnp.exp(point[:, 5:])))
    whitened = jnp.einsum("cjkw,cjw->cjk", data.regressions.fitted, rows) + sd[..., None] * distances.swapaxes(0, 1)
    draw = dict(zip(data.layout.parameters, values, strict=True)) | {
        "variances": sd.ravel() ** 2,
        "loadings": sd * standard,
        "lag_coefficients": jnp.einsum("cjkl,cjl->cjk", data.regressions.spread, whitened).reshape(8, -1),
    }
    joint = jax.value_and_grad(lambda g: log_density(posterior.density, (data,), {}, draw | {"global_shocks": g})[0])
    (value, _), (slope, further) = jax.lax.map(joint, jnp.stack([jnp.zeros((29, 2)), jnp.ones((29, 2))]))
    integral = value + (slope**2 / (slope - further) - jnp.log(slope - further)).sum() / 2  # it is normal in each g

    slopes = jax.grad(lambda free: data.marginals.constrain(free)[0].sum())(free)
    jacobian = (
        jnp.log(jnp.abs(slopes)).sum() + ((distances.shape[2] + 3) * jnp.log(sd) + jnp.log1p(standard**2) / 2).sum()
    )
    ours = loadings.log_marginal(sampled, point, loadings.columns(loadings.bases(sampled), distances))
    return integral + jacobian - ours + (distances**2).sum() / 2


def _spread_of_gaps(data, sampled):
    rng = np.random.default_rng(0)
    return np.ptp([_gap(data, sampled, 0.4 * rng.normal(size=(4, 7)), rng.normal(size=(2, 4, 5))) for _ in range(6)])


def test_the_marginal_is_the_joint_with_the_shocks_integrated_out(data):
    assert _spread_of_gaps(data, data) < 1e-7


def test_a_planted_error_changes_the_marginal(data):
    wrong = data._replace(regressions=data.regressions._replace(basis=1.01 * data.regressions.basis))
    assert _spread_of_gaps(data, wrong) > 1e-3


@compiled
def _jumps_density(data, hats, point):
    return jax.value_and_grad(lambda x: modes.log_density(data, hats, x))(point)


@compiled
def _integral_over_lags(data, point):
    """The sweep's density, which is normal in δ, integrated over it. That takes g first, where the jumps take δ."""

    def given(flat):
        columns = loadings.columns(loadings.bases(data), flat.reshape(2, 4, 5))
        return loadings.log_marginal(data, point, columns) - flat @ flat / 2

    values, slopes = jax.lax.map(jax.value_and_grad(given), jnp.eye(41, 40, -1))
    precision = slopes[0] - slopes[1:]
    return values[0] + (slopes[0] @ jnp.linalg.solve(precision, slopes[0]) - jnp.linalg.slogdet(precision)[1]) / 2


def test_the_jumps_density_is_the_marginal_with_the_lag_coefficients_integrated_out(data):
    points, hats = 0.4 * np.random.default_rng(0).normal(size=(6, 4, 7)), np.asarray(modes.hats(data))
    exact = np.array([_integral_over_lags(data, point) for point in points])
    right, planted = (np.array([_jumps_density(data, own, x)[0] for x in points]) for own in (hats, 1.01 * hats))
    assert np.ptp(right - exact) < 1e-7
    assert np.ptp(planted - exact) > 1e-3
    up, down = (_integral_over_lags(data, points[0] + step * points[1]) for step in (1e-5, -1e-5))
    slope = _jumps_density(data, hats, points[0])[1]
    np.testing.assert_allclose((slope * points[1]).sum(), (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_over_relaxed_shocks_keep_their_law_and_forget_their_level(data):
    """With the lag coefficients integrated out, g is normal with precision ``I + Σ λ² (I - QQ')`` on the dates seen."""
    rng, count = np.random.default_rng(0), 20_000
    point = np.column_stack([np.zeros((4, 3)), np.full((4, 2), 2.5), np.zeros((4, 2))])
    rows = np.asarray(compiled(lambda d: d.at(d.marginals.constrain(jnp.zeros((3, 4)))[0]).rows)(data))[:, 0]
    standard, k = np.sinh(2.5 * np.sqrt(1.4 / 2.4)), 5
    rate = np.einsum("cw,scwv,cv,s->c", rows, data.regressions.squares[:, :, 0], rows, [1, 0.5])
    q, residuals = np.split(data.regressions.basis[0], [k], axis=1)
    signal = standard * np.einsum("c,cw,cwt->t", np.sqrt(16 * (1 + standard**2) / rate), rows, residuals)
    precision = np.diag(1 + 4 * standard**2 * data.regressions.observed) - standard**2 * np.einsum("ckt,cks->ts", q, q)
    mean, root = np.linalg.solve(precision, signal), np.linalg.cholesky(precision)
    before = rng.normal(size=(count, 29))
    distances = rng.normal(size=(count, 2, 4, k))
    distances[:, 0] -= standard * np.einsum("ckt,nt->nck", q, mean + np.linalg.solve(root.T, before.T).T)

    def draws(keys, data, point, distances):
        return jax.vmap(lambda key, own: loadings.draw_shocks(key, data, loadings.bases(data), point, own)[0])(
            keys, distances
        )

    after = (
        np.asarray(compiled(draws)(jax.random.split(jax.random.key(0), count), data, point, distances)) - mean
    ) @ root
    assert_within_error(after.mean(axis=0), 0, count**-0.5)
    assert_within_error(after.T @ after / count, np.eye(29), np.sqrt((1 + np.eye(29)) / count))
    level = np.linalg.solve(root, np.ones(29))
    plain = 1 - (1 / np.diag(root @ root.T + standard**2 * np.einsum("ckt,cks->ts", q, q))).sum() / (level @ level)
    assert np.corrcoef(before @ level, after @ level)[0, 1] < plain**3  # better than as many plain turns
