"""Derived sweeps: the families found, that their draws are the conditionals, and that a wrong guess is harmless."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.core import jaxpr_as_fun
from numpyro.infer.util import log_density
from scipy import stats

import macrosvar as ms
from macrosvar.inference import automatic, check_joint, conditional, gibbs, nuts
from macrosvar.inference.derived import plan
from macrosvar.inference.derived.families import FAMILIES
from macrosvar.inference.derived.unrolling import unrolled
from tests.helpers import assert_within_error

Y = np.random.default_rng(0).normal(size=(6, 2))  # simulated


def zoo(y):
    """Each family once, and beside each something that is nearly of it."""

    def seen(name, law):
        numpyro.sample(f"y_{name}", law, obs=y)

    def positive(name, law):
        return numpyro.sample(name, law.expand([2]))

    a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal())
    seen("a", dist.Normal(a + b * jnp.arange(6.0)[:, None]))
    seen("product", dist.Normal(numpyro.sample("left", dist.Normal()) * numpyro.sample("right", dist.Normal())))
    seen("effects", dist.Normal(numpyro.sample("effects", dist.Normal().expand([6, 2]))))
    seen("student", dist.Normal(numpyro.sample("student", dist.StudentT(1e4))))
    seen("walled", dist.Normal(walled := numpyro.sample("walled", dist.Normal())))
    numpyro.factor("wall", jnp.where(walled < 8, 0, -jnp.inf))
    seen("precision", dist.Normal(0, positive("precision", dist.Gamma(2.0, 1.0)) ** -0.5))
    seen("variance", dist.Normal(0, positive("variance", dist.InverseGamma(2.0, 1.0)) ** 0.5))
    seen("gig", dist.Normal(0, positive("gig", dist.Gamma(2.0, 1e-4)) ** 0.5))
    seen("summed", dist.Normal(0, positive("summed", dist.Gamma(2.0, 1.0)).sum() ** -0.5))
    seen("sigma", dist.MultivariateNormal(0, numpyro.sample("sigma", dist.InverseWishart(4.0, jnp.eye(2)))))
    seen("omega", dist.MultivariateNormal(0, precision_matrix=numpyro.sample("omega", dist.Wishart(4.0, jnp.eye(2)))))
    seen("ridge", dist.MultivariateNormal(0, numpyro.sample("ridge", dist.InverseWishart(4.0, jnp.eye(2))) + 1e-4))


def test_each_family_is_found_and_its_near_relatives_are_not():
    assert {name: block.about for name, block in automatic(zoo, Y).blocks.items()} == {
        "a_and_b": "normal, exact",
        "left": "normal, exact",
        "right": "normal, exact",
        "effects": "independent normals, exact",
        "sigma": "inverse Wishart, exact",
        "omega": "Wishart, exact",
        "precision": "gamma, exact",
        "variance": "inverse gamma, exact",
        "nuts": "NUTS on student, walled, gig, summed, ridge",
    }


SCALE = np.array([[2e-6, 1e-3], [1e-3, 3.0]])


@pytest.mark.parametrize(
    ("family", "ours", "theirs", "at"),
    [
        ("normal", dist.MultivariateNormal(np.ones(2), SCALE), stats.multivariate_normal(np.ones(2), SCALE), [0.0, 0]),
        ("independent normals", dist.Normal(5.0, 0.1), stats.norm(5, 0.1), 0.0),
        ("gamma", dist.Gamma(0.7, 300.0), stats.gamma(0.7, scale=1 / 300), 1.0),
        ("inverse gamma", dist.InverseGamma(3.0, 50.0), stats.invgamma(3, scale=50), 1.0),
        ("inverse Wishart", dist.InverseWishart(5.0, SCALE), stats.invwishart(5, SCALE), [[2.0, 1], [1, 3]]),
        ("Wishart", dist.Wishart(5.0, SCALE), stats.wishart(5, SCALE), [[2.0, 1], [1, 3]]),
    ],
)
def test_a_family_read_off_a_density_has_its_log_density_and_scipys_draws(x64, family, ours, theirs, at):
    @jax.jit
    def drawn(keys):
        law = FAMILIES[family].law(ours.log_prob, jnp.array(at))
        values = jax.vmap(law.sample)(keys)
        return values, jax.vmap(law.log_prob)(values) - ours.log_prob(values)

    values, gaps = map(np.asarray, drawn(jax.random.split(jax.random.key(0), 20_000)))
    assert np.ptp(gaps) < 1e-3  # the laws above are made in single precision
    others = theirs.rvs(20_000, random_state=0).reshape(20_000, -1)
    assert stats.ks_2samp(values.reshape(20_000, -1), others).pvalue.min() > 1e-3 / 24


def test_tiny_solves_that_are_written_out_agree_with_numpy(x64):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 16, 3, 3))
    cases = list(itertools.product([False, True], repeat=4))

    def solves(a, b):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        return [jax.lax.linalg.triangular_solve(a, b, **dict(zip(names, case, strict=True))) for case in cases]

    traced = jax.make_jaxpr(jax.jit(solves))(a, b)
    program = traced.replace(jaxpr=unrolled(traced.jaxpr))
    assert "triangular_solve" not in str(program)
    for (left, lower, transposed, unit), found in zip(cases, jaxpr_as_fun(program)(a, b), strict=True):
        matrix = np.where(unit * np.eye(3), 1, np.tril(a) if lower else np.triu(a))
        matrix = matrix.mT if transposed else matrix
        np.testing.assert_allclose(matrix @ found if left else found @ matrix, b)


def bumped(data):
    """Normal, except on a stretch too short for any line to meet."""
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.factor("bump", jnp.where(jnp.abs(mean - data["at"]) < 5e-4, jnp.log(1000.0), 0))


@pytest.mark.slow
def test_a_wrong_guess_leaves_the_posterior_right(x64):
    sweep = automatic(bumped, {"at": 0.3137})
    assert "normal, exact" in repr(sweep)

    def last(key):
        def step(i, state):
            return sweep.step(jax.random.fold_in(key, i), state)[0]

        return jax.lax.fori_loop(0, 15_000, step, sweep.init({"mean": 0.0})).position["mean"]

    inside = np.abs(np.asarray(jax.jit(jax.vmap(last))(jax.random.split(jax.random.key(0), 1000))) - 0.3137) < 5e-4
    mass = np.diff(stats.norm.cdf([0.3132, 0.3142]))[0]
    expected = 1000 * mass / (1 + 999 * mass)  # 0.28, where the unguarded draw gives 0.0004
    assert_within_error(inside.mean(), expected, np.sqrt(expected * (1 - expected) / 1000))


def gig(y):
    variance = numpyro.sample("variance", dist.Gamma(6.0, 3.0))
    mean = numpyro.sample("mean", dist.StudentT(8.0))
    numpyro.sample("y", dist.Normal(mean, variance**0.5).expand([16]), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("guarded", [True, False])
def test_families_that_are_forced_on_other_conditionals_pass_the_joint_test_only_with_the_guard(monkeypatch, guarded):
    monkeypatch.setattr(plan, "_PLANS", {})
    monkeypatch.setattr(plan._Survey, "fits", lambda self, family, *sites: family != "gamma" and len(sites) == 1)
    if not guarded:
        monkeypatch.setattr("macrosvar.inference.derived.sweep._accepts", lambda key, ratio: True)

    def prior(key):
        first, second = jax.random.split(key)
        return {"variance": dist.Gamma(6.0, 3.0).sample(first), "mean": dist.StudentT(8.0).sample(second)}

    def simulate(key, position):
        return position["mean"] + position["variance"] ** 0.5 * jax.random.normal(key, (16,))

    assert repr(automatic(gig, np.zeros(16))).count("exact") == 2
    assert bool(check_joint(prior, simulate, lambda y: automatic(gig, y))) == guarded


def test_a_very_large_normal_site_goes_to_nuts_unless_its_elements_are_independent():
    def density(size):
        numpyro.sample("walk", dist.GaussianRandomWalk(1.0, size))
        numpyro.sample("effects", dist.Normal().expand([size]))

    with pytest.warns(ms.MacroSVARWarning, match="walk is normal, but its 1,500 elements"):
        printed = repr(automatic(density, 1500))
    assert "effects  independent normals" in printed
    assert "NUTS on walk; walk is normal, but" in printed


def test_a_discrete_site_needs_a_block():
    def density(data):
        numpyro.sample("mean", dist.Normal(numpyro.sample("switch", dist.Bernoulli(0.5))))

    with pytest.raises(ms.SpecificationError, match="'switch' is discrete"):
        automatic(density, None)
    assert list(automatic(density, None, own=lambda key, position: {"switch": 1}).blocks) == ["mean", "own"]


def nested(data):
    numpyro.sample("inner", dist.Uniform(0, numpyro.sample("outer", dist.Gamma(3.0, 1.0))))


def test_a_support_follows_the_site_that_bounds_it(x64):
    @jax.jit
    def moved(position, vector):
        flat = conditional(nested, None).unconstrained(position)
        values = flat.restore(vector)
        return values, flat.logdensity(vector) - log_density(nested, (None,), {}, values)[0]

    values, jacobian = moved({"outer": 1.0, "inner": 0.5}, jnp.array([0.0, np.log(4)]))
    np.testing.assert_allclose([values["outer"], values["inner"], jacobian], [4, 2, np.log(4 * 4 / 4)])


def test_a_sweep_lists_its_blocks_and_swaps_one():
    sweep = gibbs(first=lambda key, position: {}, second=nuts(conditional(nested, None)))
    assert repr(sweep) == "first   written by hand\nsecond  NUTS"
    assert repr(sweep.swapped(first=sweep.blocks["second"])) == "first   NUTS\nsecond  NUTS"
    with pytest.raises(ms.SpecificationError, match="Did you mean 'first'"):
        sweep.swapped(frist=sweep.blocks["second"])


def test_a_site_is_held_by_one_that_it_bounds_even_if_numpyro_does_not_validate(x64):
    def density(data):
        numpyro.sample("inner", dist.Uniform(0, numpyro.sample("outer", dist.Gamma(3.0, 1.0)), validate_args=False))

    def inner(key, position):
        return {"inner": position["outer"] * jax.random.uniform(key)}

    assert conditional(density, None, "outer").logdensity({"outer": jnp.array(1.0), "inner": 2.0}) == -np.inf
    assert automatic(density, None, own=inner).blocks["outer"].about == "NUTS on outer"  # a gamma, but cut off


def test_gammas_of_a_tiny_shape_do_not_stick_near_zero(x64):
    sweep = automatic(lambda data: numpyro.sample("rate", dist.Gamma(0.05, 2.0)), None)

    def chain(key):
        state, info = jax.lax.scan(
            lambda state, key: sweep.step(key, state), sweep.init({"rate": 1.0}, warmup=30), jax.random.split(key, 40)
        )
        return state.position["rate"], info.statistics["rate_guard_acceptance"]

    last, accepted = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1000)))
    assert accepted.all()
    assert stats.kstest(last, stats.gamma(0.05, scale=0.5).cdf).pvalue > 1e-3
