"""The composer, the blocks and the runner, on a normal sample with unknown mean and precision."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar.inference import check_block, check_joint, conditional, exact, gibbs, kernel, nuts, random_walk
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.runner import Settings, run
from tests.helpers import assert_within_error, mean_and_error

Y = np.array([0.3, 1.9, 1.1, -0.4, 2.2])  # simulated


def mean_given(y, position):
    precision = 1 + len(y) * position["precision"]
    return dist.Normal(position["precision"] * y.sum() / precision, precision**-0.5)


def precision_given(y, position, half=0.5):
    return dist.Gamma(3 + len(y) / 2, 2 + half * ((y - position["mean"]) ** 2).sum())


def closed_form(y, half=0.5):
    return gibbs(
        location=exact("mean", lambda position: mean_given(y, position)),
        scale=exact("precision", lambda position: precision_given(y, position, half)),
    )


class Normal(ms.Model):
    def __init__(self, y=Y):
        self.data = y

    @staticmethod
    def density(y):
        mean, precision = numpyro.sample("mean", dist.Normal()), numpyro.sample("precision", dist.Gamma(3, 2))
        numpyro.sample("y", dist.Normal(mean, precision**-0.5), obs=y)

    @staticmethod
    def initial(key, y):
        return {"mean": ms.kernels.random.normal(key), "precision": 1.0}

    sweep = staticmethod(closed_form)


def quadrature():
    mean, precision = np.meshgrid(np.linspace(-5, 6, 800), np.linspace(1e-4, 12, 1600))
    weights = stats.norm.pdf(mean) * stats.gamma.pdf(precision, 3, scale=0.5)
    weights *= stats.norm.pdf(Y[:, None, None], mean, precision**-0.5).prod(axis=0)
    return {"mean": np.average(mean, weights=weights), "precision": np.average(precision, weights=weights)}


def assert_posterior(draws):
    for name, expected in quadrature().items():
        mean, error = mean_and_error(draws[name])
        assert_within_error(mean, expected, error)


def test_a_composition_is_a_blackjax_algorithm(x64):
    algorithm = closed_form(Y)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    _, (states, _) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), algorithm, 4000, initial_position={"mean": 0.0, "precision": 1.0}
    )
    assert_posterior({name: values[None] for name, values in states.position.items()})


def test_blackjax_kernels_as_blocks_reach_the_posterior():
    def sweep(y):
        return gibbs(
            location=kernel(conditional(Normal.density, y, "mean"), lambda f: blackjax.mala(f, 0.1)),
            scale=random_walk(conditional(Normal.density, y, "precision"), 30.0, acceptance=0.44),
        )

    output = run(Sampler(Normal.initial, sweep, Normal.record), Y, Settings(5000, 1000, 4, 0, 1))
    assert_posterior(output.draws)
    assert 0.35 < output.statistics["scale_acceptance"].mean() < 0.55  # untuned, it is about 0.02


def test_nuts_with_a_dense_metric_reaches_the_posterior_and_stops_tuning(x64):
    algorithm = gibbs(all=nuts(conditional(Normal.density, Y), metric="dense"))
    start = algorithm.init({"mean": 0.0, "precision": 1.0}, warmup=300)
    _, (states, _) = blackjax.util.run_inference_algorithm(jax.random.key(0), algorithm, 4300, initial_state=start)
    assert_posterior({name: values[None, 300:] for name, values in states.position.items()})
    for leaf in map(np.asarray, jax.tree.leaves(states.tuning)):
        assert (leaf[299:] == leaf[299]).all()
    assert states.tuning["all"].root[-1, 1, 0] != 0


def test_the_checks_pass_a_right_sampler_and_fail_a_wrong_one():
    def prior(key):
        first, second = jax.random.split(key)
        return {"mean": dist.Normal().sample(first), "precision": ms.kernels.random.gamma(second, 3.0) / 2}

    def simulate(key, position):
        return position["mean"] + ms.kernels.random.normal(key, (5,)) / jnp.sqrt(position["precision"])

    position = {"mean": 0.4, "precision": 2.0}
    assert check_block(Normal.density, Y, position, "mean", lambda p: mean_given(Y, p))
    assert not check_block(Normal.density, Y, position, "precision", lambda p: precision_given(Y, p, half=0.51))
    assert check_joint(prior, simulate, closed_form)
    wrong = check_joint(prior, simulate, lambda y: closed_form(y, half=1.0))
    assert not wrong
    assert wrong.where == "precision"


def draws(**settings):
    fit = Normal().sample(**{"draws": 600, "warmup": 50, "chains": 3, "progress": False} | settings)
    return fit.posterior["mean"].to_numpy()


def test_a_seed_gives_the_same_draws_whatever_the_chunk_and_the_number_of_chains():
    reference = draws()
    for chunk in (1, 7, 10_000):
        np.testing.assert_array_equal(draws(chunk=chunk), reference)
    np.testing.assert_array_equal(draws(chains=1), reference[:1])
    assert len(np.unique(np.concatenate([reference, draws(seed=1)]))) == 2 * reference.size


def test_warm_up_and_thinning_pick_from_one_chain():
    whole = draws(draws=1850, warmup=0)
    np.testing.assert_array_equal(draws(thin=3, chunk=5), whole[:, 52::3])


def test_vectorised_chains_agree_with_threads():
    sampler, settings = Normal()._samplers()["gibbs"], Settings(600, 50, 3, 0, 1)
    np.testing.assert_allclose(run(sampler, Y, settings, vectorize=True).draws["mean"], draws(), atol=1e-10)


def test_a_failing_block_is_named():
    with pytest.raises(ms.SamplingError, match=r"'location' drew a value of mean .* sweep 1 of chain 0"):
        Normal(Y * np.nan).sample(progress=False)


def test_unconverged_chains_get_a_warning_that_names_the_worst_parameter():
    class Stuck(Normal):
        @staticmethod
        def sweep(y):
            return gibbs(location=random_walk(conditional(Normal.density, y, "mean"), 1e-3))

    with pytest.warns(ms.ConvergenceWarning, match=r"Worst: mean \(R-hat"):
        Stuck().sample(200, 0, progress=False)


def test_progress_is_shown_unless_switched_off(capsys):
    draws()
    assert capsys.readouterr().err == ""
    draws(progress=True)
    assert "1950/1950" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"draws": 0}, "draws"), ({"thin": 1.5}, "thin"), ({"seed": -1}, "seed"), ({"method": "nut"}, "mean 'nuts'")],
)
def test_bad_settings_are_refused(setting, message):
    with pytest.raises(ms.SpecificationError, match=message):
        draws(**setting)


def test_a_block_that_does_not_fit_the_position_is_named(x64):
    for update, message in (({"maen": 0.0}, "Did you mean 'mean'"), ({"mean": np.zeros(2)}, "shape"), (0.0, "dict")):
        algorithm = gibbs(location=lambda key, position, update=update: update)
        with pytest.raises(ms.SpecificationError, match=message):
            algorithm.step(jax.random.key(0), algorithm.init({"mean": 0.0}))
