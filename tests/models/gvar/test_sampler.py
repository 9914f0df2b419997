"""Each block against the NumPyro density, and the whole sweep against the prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.distributions import InverseGamma
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_block, check_joint
from macrosvar.kernels import random
from macrosvar.kernels.shrinkage import Horseshoe, MinnesotaShrinkage
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.gvar import GVARPrior, rows, sampler
from macrosvar.models.gvar.arrays import VariancePrior
from macrosvar.models.parts.sites import flat_site
from macrosvar.runtime.compiling import compiled
from tests.helpers import assert_within_error, mean_and_error


def small(ragged, yearly, shrinkage, stochastic):
    """Three equations in one country and two in the other, on ten dates, under a prior fixed in advance."""
    panel = ragged.select(["US", "DE"], ["y", "p", "r"], end="2002Q3")
    prior = GVARPrior(shrinkage, persistence=0.3, constant_variance=1.0)
    options = {"foreign": ["y"], "foreign_lags": 0, "prior": prior, "stochastic_volatility": stochastic}
    data = ms.GVAR(panel, yearly.average().select(panel.countries), 1, **options).data
    if shrinkage == "normal-gamma":
        data = data._replace(shrinkage=data.shrinkage._replace(global_shape=4.0, global_rate=2.0, shape_rate=0.5))
    if shrinkage == "minnesota":
        data = data._replace(shrinkage=data.shrinkage._replace(expected=np.full(5, 0.7)))
    errors = VolatilityPrior(0.0, 1.0, 5.0, 1.5, 0.7) if stochastic else VariancePrior(3.0, 2.0)
    return data._replace(errors=errors, floor=np.full(5, 0.5))


def from_prior(data, key):
    keys, free = jax.random.split(key, 4), data.shrinkage.free
    position = data.shrinkage.sample(keys[0])
    mean, variance = data.shrinkage.moments(position)
    position["slopes"] = jnp.where(free, mean + jnp.sqrt(variance) * random.normal(keys[1], free.shape), 0)
    position["terms"] = data.real * random.normal(keys[2], (*free.shape[:2], data.terms))
    if isinstance(data.errors, VariancePrior):
        return position | {"variance": data.errors.scale / random.gamma(keys[3], jnp.full(5, data.errors.shape))}
    return position | data.errors.sample(keys[3], data.y.shape[2], 5)._asdict()


def simulated(data, key, position):
    """New left-hand sides, for the same regressors."""
    coefficients, lower = data.unpack(position["slopes"], position["terms"])
    variance = position["variance"][None] if "variance" in position else data.floor + jnp.exp(position["log_variance"])
    errors = data.real * jnp.sqrt(data.by_unit(variance.T)) * random.normal(key, data.y.shape)
    return data._replace(y=coefficients @ data.x_rows + errors + lower @ (errors + lower @ errors))


def joint(data):
    def statistics(position, data):
        shown = {name: value for name, value in position.items() if name != "log_variance"}
        return shown | {"fit": (sampler.independent_errors(data, position) ** 2).sum(axis=0)}

    return check_joint(
        lambda key: from_prior(data, key),
        lambda key, position: simulated(data, key, position),
        sampler.sweep,
        statistics=statistics,
        replications=2000,
    )


class Law(NamedTuple):
    sample: Any
    log_prob: Any


@pytest.mark.parametrize(
    ("block", "stochastic"), [(0, True), pytest.param(1, False, marks=pytest.mark.slow), ("links", True)]
)
def test_coefficient_blocks_match_the_density(x64, ragged, yearly, block, stochastic):
    data = small(ragged, yearly, lambda c: Horseshoe(c.free, c.mean + 0.4), stochastic)  # a mean for L and padding too
    position = compiled(from_prior)(data, jax.random.key(0))
    rest = {name: value for name, value in position.items() if name not in ("slopes", "terms")}
    directions = np.array([np.eye(3) + np.tri(3, k=-1) * [0.7, -0.4, 0], np.eye(3)])

    def density(data):
        coefficients, lower = data.unpack(position["slopes"], position["terms"])
        if block == "links":
            lower = flat_site("block", lower.shape)
        else:
            coefficients += directions[:, :, block, None] * flat_site("block", coefficients[:, 0].shape)[:, None]
        handlers.substitute(sampler.density, data.pack(coefficients, lower))(data)

    def distribution(_):
        if block == "links":
            return sampler.error_links_given_rest(data, position)
        moves = rows.RowMoves.of(data, position, directions)
        return moves.given(block, moves.start)

    assert check_block(density, data, rest, "block", distribution)
    law = distribution(rest)
    assert not np.any(law.mean * ~law.free)


def test_units_in_pieces_get_the_draws_of_all_units_at_once(x64, ragged, yearly, monkeypatch):
    data = small(ragged, yearly, "horseshoe", True)
    position = compiled(from_prior)(data, jax.random.key(0))

    def draw(room):
        monkeypatch.setattr(rows, "_CACHE", room)
        return jax.jit(lambda: rows.draw_coefficients(data, jax.random.key(1), position))()

    together, apart = draw(10**6), draw(1)
    assert np.any(apart["slopes"] != position["slopes"], axis=(2, 3)).tolist() == [[True] * 3, [True, True, False]]
    for name, values in together.items():
        np.testing.assert_allclose(apart[name], values, atol=1e-12)


def test_the_factors_of_the_tightness_follow_the_density(x64, ragged, yearly):
    data = small(ragged, yearly, "minnesota", False)
    position = compiled(from_prior)(data, jax.random.key(0))
    precision, shift, power = compiled(sampler.tightness_given_rest)(data, position)
    counts = np.array([(data.shrinkage.free & (data.shrinkage.kinds == kind)).sum() for kind in range(4)])
    density = compiled(
        lambda a: log_density(sampler.density, (data,), {}, position | sampler.rescaled(data, position, a))[0]
    )
    gaps = [
        # The Jacobian is |a|^(count + 2), and the invariant measure takes one power away.
        density(a) + (counts + 1 - power) @ np.log(np.abs(a)) - shift @ a + a @ precision @ a / 2
        for a in np.random.default_rng(0).normal(1, 1, (6, 4))
    ]
    assert np.ptp(gaps) < 1e-7


@pytest.mark.slow
def test_joint_test_catches_a_tightness_without_its_jacobian(ragged, yearly, monkeypatch):
    right = sampler.tightness_given_rest
    monkeypatch.setattr(sampler, "tightness_given_rest", lambda *given: (*right(*given)[:2], 0.0))
    assert not joint(small(ragged, yearly, "minnesota", False))


def test_variance_block_matches_the_density(x64, ragged, yearly):
    data = small(ragged, yearly, "horseshoe", False)

    def distribution(position):
        shape, scale = sampler.variances_given_rest(data, position)
        return Law(lambda key: scale / random.gamma(key, shape), InverseGamma(shape, scale).log_prob)

    assert check_block(sampler.density, data, compiled(from_prior)(data, jax.random.key(0)), "variance", distribution)


@pytest.mark.parametrize(
    ("shrinkage", "stochastic"),
    [
        ("minnesota", False),
        pytest.param("horseshoe", False, marks=pytest.mark.slow),
        pytest.param("normal-gamma", True, marks=pytest.mark.slow),
    ],
)
def test_sweep_keeps_the_joint_distribution(ragged, yearly, shrinkage, stochastic):
    assert joint(small(ragged, yearly, shrinkage, stochastic))


@pytest.mark.slow
def test_sweep_keeps_the_joint_distribution_under_a_minnesota_prior_with_other_kinds(ragged, yearly):
    def own(c):
        return MinnesotaShrinkage(c.free, np.where(c.regressor == "error link", 0, 1 + c.lag + c.own), np.full(5, 0.7))

    assert joint(small(ragged, yearly, own, False))


def test_joint_test_catches_rows_drawn_from_stale_errors(ragged, yearly, monkeypatch):
    apply = rows.RowMoves.apply
    monkeypatch.setattr(
        rows.RowMoves, "apply", lambda self, *step: apply(self, *step)._replace(errors=self.start.errors)
    )
    assert not joint(small(ragged, yearly, "minnesota", False))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
def test_nuts_on_the_density_agrees():
    truth = ms.simulate.global_var(2, 2, 80)
    prior = GVARPrior(persistence=0, constant_variance=1.0)
    model = ms.GVAR(truth.data, truth.weights, 1, prior=prior, stochastic_volatility=False)
    fits = [model.sample(1500, 500, chains=2, method=method, progress=False) for method in ("gibbs", "nuts")]
    for name in ("coefficients", "error_links", "variance", "tightness"):
        (ours, error), (theirs, their_error) = (mean_and_error(fit.posterior[name]) for fit in fits)
        assert_within_error(ours, theirs, np.hypot(error, their_error))
