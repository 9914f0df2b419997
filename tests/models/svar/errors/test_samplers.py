"""The samplers of the errors' laws against the density, the prior and each other, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_block, check_model
from macrosvar.models.svar.errors import coefficients, scaled, structural
from macrosvar.models.svar.evidence import log_evidence
from macrosvar.models.svar.independent import coefficients_given_covariance
from macrosvar.models.svar.layout import normal_rows
from macrosvar.models.svar.parts import inverse_root, regression, residuals
from tests.helpers import assert_within_error, mean_and_error, simulated_var

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")

DATA = simulated_var()
FEW = DATA[1:12]
SCALES = {"a": 1.0, "b": 2.0, "c": 0.5}
MINNESOTA = ms.Minnesota(0.3, persistence=0.5, scales=SCALES, co_persistence=2.0)
CONJUGATE = ms.ConjugateMinnesota(0.3, 1, 1, SCALES, persistence=0.5, co_persistence=2.0)
REGIMES, PANDEMIC = ms.Regimes(["1991Q2", "1992Q1"]), ms.Pandemic("1991Q4", free=2)


def test_the_coefficients_under_changing_variances_are_the_conditional_of_the_density():
    model = ms.SVAR(DATA, 2, foreign_block="a", prior=MINNESOTA, errors=REGIMES, exclude={"b": ["c(-2)"]})
    rng = np.random.default_rng(0)
    position = {
        "free": rng.normal(size=model.data.mask.sum()) / 5,
        "structural": np.eye(3) + rng.normal(size=(3, 3)) / 3,
        "relative_variance": rng.lognormal(size=(2, 3)),
    }

    def law(position):
        change = coefficients.change(model.data, position)
        return change._replace(whitened_mean=change.whitened_mean + position["free"] @ change.root)

    assert check_block(model.density, model.data, position, "free", law)


def test_the_pandemics_marginal_is_the_evidence_of_the_reweighted_rows(x64):
    data = ms.SVAR(DATA, 2, foreign_block="a", prior=CONJUGATE, errors=ms.Pandemic("2018Q1")).data
    paths = np.random.default_rng(0).lognormal(1, size=(4, 8))
    ours, theirs = jax.jit(lambda: jax.vmap(data.errors.marginal(data))(paths))(), []
    for path in paths:
        by_row = np.r_[np.ones(len(data.y) - 8), path][:, None]
        theirs.append(log_evidence(data._replace(y=data.y / by_row, x=data.x / by_row)) - 3 * np.log(path).sum())
    assert np.ptp(ours - np.array(theirs)) < 1e-8


@pytest.mark.parametrize("prior", [ms.Flat(), ms.Minnesota(), ms.ConjugateMinnesota()])
def test_the_prior_on_the_size_of_the_covariance_is_the_densitys(x64, prior):
    data = ms.SVAR(DATA, 2, foreign_block="a", prior=prior).data
    position = {"free": np.random.default_rng(0).normal(size=data.mask.sum()), "covariance": np.eye(3) + 0.3}

    def gap(size):
        count, total = scaled.prior_on_size(data, position, inverse_root(position["covariance"]))
        moved = position | {"covariance": size * position["covariance"]}
        density = log_density(ms.SVAR.density, (data,), {}, moved)[0]
        density -= normal_rows(residuals(data, moved), moved["covariance"])
        return density + 6 * jnp.log(size) + (count * jnp.log(size) + total / size) / 2

    assert np.ptp(np.asarray(jax.jit(jax.vmap(gap))(np.array([0.5, 1, 3])))) < 1e-8


def test_the_pandemics_likelihoods_under_independent_coefficients_are_the_densitys(x64):
    """The joint density over the coefficients' conditional is the marginal, at any coefficients."""
    data = ms.SVAR(DATA, 2, foreign_block="a", prior=MINNESOTA, errors=ms.Pandemic("2018Q1")).data
    free = np.random.default_rng(0).normal(size=data.mask.sum()) / 5
    given = {"free": free, "covariance": np.eye(3) + 0.3, "pandemic_decay": 0.7}

    def gaps(own):
        position = given | {"pandemic_scale": own}
        joint, path = log_density(ms.SVAR.density, (data,), {}, position)[0], data.errors.scales(position)
        joint += 2 * jnp.log(own).sum()  # less the Pareto priors
        marginal = joint - coefficients_given_covariance(regression(data, position), position).log_prob(free)
        conditional, collapsed = data.errors.conditional(data, given), data.errors.given_covariance(data, given)
        return jnp.stack([joint - conditional(path), marginal - collapsed(path)])

    found = jax.jit(jax.vmap(gaps))(1 + np.random.default_rng(1).lognormal(1, size=(4, 3)))
    assert np.ptp(np.asarray(found), axis=0).max() < 1e-8


def joint_check(prior, errors, **blocks):
    model = ms.SVAR(FEW, 1, foreign_block="a", prior=prior, errors=errors)

    def statistics(position, data):
        whitening = data.errors.whitening(data, position)
        shocks = jnp.einsum("tij,tj->ti", whitening, residuals(data, position))
        own = {name: jnp.abs(value) if name == "structural" else value for name, value in position.items()}
        precisions = (whitening.mT @ whitening)[np.array([0, -1])]
        return own | {"shocks": shocks.T @ shocks, "size": (shocks**2).sum(), "precisions": precisions}

    return check_model(model.with_blocks(**blocks) if blocks else model, statistics=statistics, sweeps=5)


def by_directions(data):
    return lambda key, position: {"free": data.free(coefficients.along_directions(key, data, position))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "errors", "blocks"),
    [
        (CONJUGATE, "student", {}),
        (CONJUGATE, PANDEMIC, {}),
        (MINNESOTA, REGIMES, {"coefficients": by_directions}),
        (MINNESOTA, "stochastic", {}),
    ],
    ids=["student", "pandemic", "regimes in a large model", "stochastic"],
)
def test_the_sweep_keeps_the_joint_distribution(prior, errors, blocks):
    check = joint_check(prior, errors, **blocks)
    assert check, check


@pytest.mark.slow
def test_one_power_of_the_determinant_too_many_fails_the_joint_test():
    def wrong(data):
        more = data._replace(prior=data.prior._replace(dof=data.prior.dof + 1))
        return lambda key, position: data.errors.draw_structural(key, more, position)

    assert not joint_check(MINNESOTA, REGIMES, structural=wrong)


def test_rotations_of_a_pair_have_the_von_mises_distribution(x64):
    products, count = jnp.array([[[3.0, 1.0], [1.0, 9.0]], [[6.0, -2.0], [-2.0, 2.0]]]), 4000
    chain = jax.vmap(lambda key: structural.turn_pairs(key, jnp.eye(2), products, np.tile([0, 1], (20, 1))))
    rows = np.asarray(jax.jit(chain)(jax.random.split(jax.random.key(0), count)))
    ours = np.stack([rows[:, 0, 0] ** 2, rows[:, 0, 0] * rows[:, 0, 1]])
    cos, sin = (function(np.linspace(0, np.pi, 200, endpoint=False)) for function in (np.cos, np.sin))
    grid = np.array([[cos, sin], [-sin, cos]])
    density = np.exp(-np.einsum("iag,iab,ibg->g", grid, products, grid) / 2)
    expected = np.stack([cos**2, cos * sin]) @ density / density.sum()
    assert_within_error(ours.mean(axis=1), expected, ours.std(axis=1) / np.sqrt(count))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["stochastic", ms.Regimes("1979Q3")], ids=["stochastic", "regimes"])
@pytest.mark.filterwarnings("ignore:The variances differ too little")
def test_reordering_and_rescaling_the_series_changes_only_order_and_scale(shared, errors):
    data, found = ms.read_table(shared / "data" / "classics" / "svars_usa.csv"), []
    for order, unit in ((["x", "pi", "i"], 1.0), (["i", "x", "pi"], 100.0)):
        fit = ms.SVAR(data[order].assign(pi=unit * data["pi"]), 6, errors=errors).sample(progress=False, draws=1000)
        impact = fit.identify(ms.Heteroskedasticity()).irf(0).draws.sel(shock=list(data))
        parts = impact, fit.volatility().draws.isel(date=[10, 60, -1])
        parts = [part.sel(response=list(data)).transpose("draw", ..., "response") / [1, unit, 1] for part in parts]
        found.append(mean_and_error(np.concatenate([part.to_numpy().reshape(4, 1000, -1) for part in parts], axis=2)))
    assert_within_error(found[0][0], found[1][0], np.hypot(found[0][1], found[1][1]))
