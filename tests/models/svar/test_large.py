"""The draws for large VARs, against the density, dense algebra and the prior, on small simulated systems."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import macrosvar as ms
from macrosvar.inference import check_block, check_model
from macrosvar.kernels import Gaussian
from macrosvar.models.parts.sites import flat_site
from macrosvar.models.svar import large
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, mean_and_error

TABLE = ms.simulate.var(4, 60, 2).data * [1.0, 30.0, 0.1, 2.0]
FOREIGN = list(TABLE.columns[:2])
SDS = np.array([1.0, 30.0, 0.1, 2.0])
COVARIANCE = (np.eye(4) + 1.5) * np.outer(SDS, SDS)


def uneven(c):
    """Sds that are no product of an equation's and a regressor's."""
    noise = np.random.default_rng(0).uniform(0.1, 0.4, c.free.shape)
    return dist.Normal(c.mean / 2, noise * c.equation_sd / c.regressor_sd)


def current(data):
    return np.where(
        data.mask, data.prior.mean + data.prior.sd * np.random.default_rng(1).normal(size=data.mask.shape), 0
    )


@pytest.mark.parametrize(
    ("dates", "foreign", "cross"), [(60, None, 1.0), (60, FOREIGN, 0.3), (9, FOREIGN[:1], 2.0)], ids=str
)
def test_the_joint_draw_has_the_mean_and_covariance_of_dense_algebra(x64, dates, foreign, cross):
    data = ms.SVAR(TABLE[:dates], 2, foreign_block=foreign, trend=True, prior=ms.Minnesota(0.3, cross)).data
    precision, b = np.linalg.inv(COVARIANCE), current(data)
    whole = np.kron(precision, data.x.T @ data.x) + np.diag(data.prior.sd.ravel() ** -2)
    shift = (precision @ data.y.T @ data.x + data.prior.mean / data.prior.sd**2).ravel()

    @compiled
    def moments(data, number):
        group = large.groups(data)[number]
        fixed, zero = large.basis(data, group, data.prior.sd), jnp.zeros((len(group.own), len(group.columns) + 2))

        def draw(noise):
            return large.jointly(noise, data, group, jnp.asarray(b), jnp.asarray(precision), data.prior.mean, fixed)

        return fixed.separable, draw(zero).ravel(), jax.jacfwd(draw)(zero).reshape(-1, zero.size)

    for number, group in enumerate(large.groups(data)):
        inside = np.zeros(b.shape, bool)
        inside[group.rows, group.columns] = True
        inside = inside.ravel()
        covariance = np.linalg.inv(whole[inside][:, inside])
        mean, sd = covariance @ (shift - whole[:, ~inside] @ b.ravel()[~inside])[inside], np.diag(covariance) ** 0.5
        separable, centre, root = map(np.asarray, moments(data, number))
        assert separable
        np.testing.assert_allclose((centre - mean) / sd, 0, atol=1e-7)
        np.testing.assert_allclose((root @ root.T - covariance) / np.outer(sd, sd), 0, atol=1e-7)


@pytest.mark.parametrize("corrected", [True, False])
def test_a_row_is_the_conditional_of_the_density_only_if_every_equation_informs_it(corrected):
    model = ms.SVAR(TABLE, 2, prior=uneven)
    data, b, precision = model.data, current(model.data), np.linalg.inv(COVARIANCE)
    used = precision[1] if corrected else precision[1] * [1, 1, 0, 0]

    def density(data):
        change = flat_site("change", b.shape[1:])
        position = {"free": jnp.asarray(b).at[1].add(change).ravel(), "covariance": COVARIANCE}
        handlers.substitute(model.density, position)(data)

    def law(position) -> Gaussian:
        scores, gap = (data.y - data.x @ b.T).T @ data.x, data.prior.mean[1] - b[1]
        return large.row_given_rest(data.x.T @ data.x, scores, used, precision[1, 1], gap, data.prior.sd[1])

    assert bool(check_block(density, data, {}, "change", law)) == corrected


@pytest.mark.parametrize(
    ("prior", "planted"), [(ms.Minnesota(0.5, 0.4, persistence=0.5), False), (uneven, False), (uneven, True)]
)
def test_the_sweep_keeps_the_joint_distribution_unless_rows_ignore_each_other(monkeypatch, prior, planted):
    monkeypatch.setattr(large, "_MOST_DENSE", 0)
    if planted:
        right = large.draw_rows
        monkeypatch.setattr(large, "draw_rows", lambda k, d, g, b, p, *rest: right(k, d, g, b, p * np.eye(4), *rest))
    model = ms.SVAR(TABLE[:9], 1, foreign_block=FOREIGN, prior=prior)

    def statistics(position, data):
        errors = data.y - data.x @ data.coefficients(position["free"]).T
        return position | {"distance": jnp.trace(jnp.linalg.solve(position["covariance"], errors.T @ errors))}

    check = check_model(model, statistics=statistics, replications=2000, sweeps=5)
    assert bool(check) != planted, check


@pytest.mark.slow
def test_a_large_model_has_the_dense_samplers_posterior(monkeypatch):
    table = ms.simulate.var(8, 120, 1).data + 500
    options = {"foreign_block": list(table.columns[:3]), "prior": ms.Minnesota(0.2, 0.5, 1, 100, co_persistence=1.0)}
    ours = ms.SVAR(table, 11, **options)
    assert large.is_large(ours.data)
    first = ours.sample(1000, 100, 2, progress=False)
    monkeypatch.setattr(large, "_MOST_DENSE", 10_000)
    jax.clear_caches()
    second = ms.SVAR(table, 11, **options).sample(500, 100, 2, seed=1, progress=False)
    jax.clear_caches()
    for name in ("coefficients", "covariance"):
        (a, a_error), (b, b_error) = (mean_and_error(fit.posterior[name]) for fit in (first, second))
        assert_within_error(a, b, np.hypot(a_error, b_error))
