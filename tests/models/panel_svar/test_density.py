"""The hand-derived algebra against the NumPyro joint, and the joint against the appendix's dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer.util import log_density
from scipy import integrate, stats

import macrosvar as ms
from macrosvar.models.panel_svar import AsymmetricT, StructuralMinnesota, metropolis, posterior
from macrosvar.models.panel_svar.marginals import checked_prior, marginals
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error
from tests.models.panel_svar.systems import FINANCE, TRADE, build, dense, market, small_panel

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def model():
    """Both equations have global shocks, one of them has lag priors, and det A has a prior."""
    equations = market().amend(priors={"det(A)": AsymmetricT(2, 4, 3, 1)})
    return build(small_panel(40)[0], equations=equations, global_shocks=2, lags=2, trend=True)


@compiled
def _point(data, seed):
    """A random position; the joint and collapsed densities there; and a draw of everything."""
    position = posterior.initial(jax.random.key(seed), data)
    draw = posterior.record(jax.random.key(seed + 100), position, data)
    slopes = jax.grad(lambda free: data.marginals.constrain(free)[0].sum())(position["free"])
    collapsed = posterior.log_collapsed(data, position) - jnp.log(jnp.abs(slopes)).sum()
    return log_density(posterior.density, (data,), {}, draw)[0], collapsed, draw


def _appendix(model, draw):
    """Appendix C.3 for each equation, from the full A: the posterior of (b, χ) over d, and that of d."""
    y = model.structure.observations.to_numpy()
    dates, residuals = len(y) - 2, []
    for series in y.T:
        x = np.column_stack([series[1:-1], series[:-2], np.ones(dates)])
        residuals.append(series[2:] - x @ np.linalg.lstsq(x, series[2:])[0])
    s = np.cov(residuals, bias=True)
    x = np.column_stack([y[1:-1], y[:-2], np.ones(dates), np.arange(1, dates + 1)])
    variances = np.concatenate([0.09 / np.diag(s), 0.09 / 4 / np.diag(s), [900, 900, 10]])
    a = dense(draw["alpha"], draw["beta"], draw["share"])
    for row in range(8):
        country, equation = divmod(row, 2)
        r = np.zeros((4, 8))
        r[:2, 2 * country : 2 * country + 2], r[2, 0::2], r[3, 1::2] = np.eye(2), TRADE[country], FINANCE[country]
        r = jax.scipy.linalg.block_diag(r, r, np.eye(3))
        mean, root = r @ np.pad(0.75 * a[row], (0, 11)), np.linalg.cholesky(np.linalg.inv(r * variances @ r.T))
        left = np.vstack([np.column_stack([x, draw["global_shocks"][:, equation]]) @ r.T, root.T])
        right = np.concatenate([y[2:] @ a[row], mean @ root])
        if equation == 1:
            left = np.vstack([left, np.eye(11)[0] / 0.5**0.5])
            right = np.append(right, draw["share"][country] / 0.5**0.5)
        centre, (zeta,) = np.linalg.lstsq(left, right)[:2]
        rate = 2 * a[row] @ s @ a[row] + zeta / 2
        yield centre, np.linalg.inv(left.T @ left), stats.invgamma(2 + dates / 2, scale=rate)


def test_joint_is_the_collapsed_density_times_the_appendix_conditionals(model):
    gaps = []
    for seed in range(5):
        joint, collapsed, draw = jax.device_get(_point(model.data, np.int64(seed)))
        values = np.column_stack([draw["lag_coefficients"], draw["loadings"].ravel()])
        given = sum(
            law.logpdf(d) + stats.multivariate_normal(centre, d * spread).logpdf(value)
            for (centre, spread, law), d, value in zip(_appendix(model, draw), draw["variances"], values, strict=True)
        )
        gaps.append(joint - given - collapsed)
        np.testing.assert_allclose(draw["A"], dense(draw["alpha"], draw["beta"], draw["share"]), atol=1e-14)
    assert np.ptp(gaps) < 1e-7


def test_the_rest_is_drawn_from_the_appendix_conditionals(model):
    data, count = model.data, 4000
    position = compiled(posterior.initial)(jax.random.key(0), data)

    def draws(keys, position, data):
        rows = data.at(data.marginals.constrain(position["free"])[0]).rows
        projection = posterior.project(data, position["global_shocks"])
        return jax.vmap(lambda key: posterior.draw_rest(key, data, rows, projection))(keys)

    rest = jax.device_get(compiled(draws)(jax.random.split(jax.random.key(1), count), position, data))
    values = np.concatenate([rest.coefficients, rest.loadings[..., None]], axis=-1).reshape(count, 8, -1)
    point = dict(zip(data.layout.parameters, np.asarray(data.marginals.constrain(position["free"])[0]), strict=True))
    for row, (centre, spread, law) in enumerate(_appendix(model, point | position)):
        d = rest.variances.reshape(count, 8)[:, row]
        z = np.linalg.solve(np.linalg.cholesky(spread), (values[:, row] - centre).T / np.sqrt(d))
        z = np.vstack([z, stats.norm.ppf(law.cdf(d))])
        assert_within_error(z.mean(axis=1), 0, count**-0.5, level=1e-4)
        assert_within_error(z @ z.T / count, np.eye(12), np.sqrt((1 + np.eye(12)) / count), level=1e-4)


def test_global_shock_block_is_the_conditional_of_the_joint(model):
    data, draw = model.data, _point(model.data, np.int64(0))[2]

    def law(position):
        rows = data.at(jnp.stack([position[name] for name in data.layout.parameters])).rows
        variances, coefficients = position["variances"].reshape(4, 2), position["lag_coefficients"].reshape(4, 2, -1)
        return metropolis.shock_distribution(data, rows, posterior.Rest(variances, coefficients, position["loadings"]))

    assert ms.inference.check_block(posterior.density, data, draw, "global_shocks", law)


def test_gradient_matches_finite_differences(model):
    position = compiled(posterior.initial)(jax.random.key(0), model.data)
    both = compiled(jax.value_and_grad(posterior.log_collapsed, argnums=1))
    for name, value in jax.device_get(position).items():
        step = 1e-6 * np.random.default_rng(0).standard_normal(value.shape)
        up, down = (both(model.data, position | {name: jnp.asarray(value + sign * step)})[0] for sign in (1, -1))
        np.testing.assert_allclose((up - down) / 2, np.sum(both(model.data, position)[1][name] * step), rtol=1e-5)


def test_functions_of_a_are_those_of_the_dense_matrix(model):
    values = np.array([[0.5, 1, 2, 1], [-1, -2, -0.5, -1], [0.1, 0.5, 0.7, 0.3]])

    def functions(data, values):
        a = data.at(values)
        across = a.impact(("B", "p"), ("D", "demand")), a.coefficient(("A", "demand"), "p"), a["C", "beta"]
        return a.impact("q", "demand"), *across, a.determinant, a.log_beliefs(data.beliefs)

    matrix = dense(*values)
    inverse, determinant = np.linalg.inv(matrix), abs(np.linalg.det(matrix))

    def asymmetric(h, loc, scale, skew):
        return np.sum(
            stats.t(3, loc, scale).logpdf(h) - stats.t(3, 0, scale).logpdf(0) + stats.norm.logcdf(skew * h / scale)
        )

    beliefs = asymmetric(np.diag(inverse)[::2], 0.5, 0.5, 2) + asymmetric(determinant, 2, 4, 1)
    expected = np.diag(inverse[0::2, 1::2]), inverse[3, 7], matrix[1, 1::2], -0.5, determinant, beliefs
    for ours, theirs in zip(compiled(functions)(model.data, values), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_each_family_of_prior_has_its_density_in_the_free_coordinates():
    t = dist.StudentT(3.0, 0.5, 0.25)
    pairs = [
        (t, stats.t(3, 0.5, 0.25)),
        (dist.StudentT(3.0, 5e4, 0.125), stats.t(3, 5e4, 0.125)),
        (dist.TruncatedDistribution(t, low=1.0), stats.t(3, 0.5, 0.25)),
        (dist.TruncatedDistribution(t, high=1.0), stats.t(3, 0.5, 0.25)),
        (dist.TruncatedDistribution(t, low=0.0, high=2.0), stats.t(3, 0.5, 0.25)),
        (dist.TransformedDistribution(dist.Beta(2.0, 5.0), AffineTransform(-1.0, 3.0)), stats.beta(2, 5, -1, 3)),
        (dist.TransformedDistribution(dist.Beta(2.0, 5.0), AffineTransform(0.0, -1.0)), stats.beta(5, 2, -1, 1)),
        (dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (dist.Uniform(-2.0, 1.0), stats.uniform(-2, 3)),
        (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    ]
    arrays, curves = marginals({str(i): checked_prior(i, prior) for i, (prior, _) in enumerate(pairs)})

    def evaluate(arrays, free):
        return *arrays.constrain(free), jax.grad(lambda free: arrays.constrain(free)[0].sum())(free)

    gaps, run = [], compiled(evaluate)
    for free in np.random.default_rng(0).standard_normal((6, len(pairs), 1)):
        values, ours, slopes = jax.device_get(run(arrays, free))
        theirs = sum(law.logpdf(value[0]) for (_, law), value in zip(pairs, values, strict=True))
        gaps.append(ours - theirs - np.log(np.abs(slopes)).sum())
        assert values[2] > 1 > values[3] and 0 < values[4] < 2
    assert np.ptp(gaps) < 1e-8
    np.testing.assert_allclose(integrate.trapezoid(curves.density, curves.values), 1, rtol=1e-3)
    np.testing.assert_allclose(curves.density[0], pairs[0][1].pdf(curves.values[0]), rtol=1e-3)


def test_foreign_average_prior_centres_the_first_lag_on_a():
    prior = StructuralMinnesota(persistence={"q": 1.0}, foreign="average")
    given = build(small_panel(40)[0], prior=prior).data.prior
    np.testing.assert_allclose(given.mean[2, :4], np.diag([1, 0.75, 1, 0.75]))
    np.testing.assert_allclose(given.sd[2, :4], 0.1 / np.sqrt(np.diag(given.covariance[2])))
