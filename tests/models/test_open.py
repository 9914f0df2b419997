"""Draws of the other shipped priors, and a GVAR with an own prior and a swapped block, on simulated data."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

import macrosvar as ms
from macrosvar.inference import check_model, conditional, random_walk

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")

WORLD = ms.simulate.global_var(list("ABC"), ["y", "r"], 40)
RATE = ms.simulate.var(["policy", "other"], 40, 1, seed=1).data[["policy"]]
QUICK = {"chains": 1, "progress": False}
VOLATILE = {
    "GVAR": lambda: ms.GVAR(WORLD.data, WORLD.weights, 1),
    "TVPGVAR": lambda: ms.TVPGVAR(WORLD.data, WORLD.weights),
    "FactorGVAR": lambda: ms.FactorGVAR(WORLD.data, WORLD.weights, RATE, lags=1, factors=1),
    "StochasticVolatility": lambda: ms.StochasticVolatility(RATE["policy"].diff().dropna()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VOLATILE)
def test_the_prior_is_drawn(x64, name):
    model = VOLATILE[name]()
    prior = model.sample_prior(300, **QUICK)
    phi = prior["phi"].draws.to_numpy().reshape(300, -1)[:, -1]
    assert stats.kstest((phi + 1) / 2, stats.beta(25, 1.5).cdf).pvalue > 1e-3 / 4
    if prior.structure is not None:
        assert prior.replicate(draws=3).draws.shape == (3, *prior.structure.observations[prior.structure.lags :].shape)
        draws = {name: prior[name].draws.to_numpy()[:2] for name in prior.posterior}
        with pytest.raises(ms.SpecificationError, match="standardised arrays"):
            Predictive(model.density, draws)(jax.random.key(0), model.data)


def test_an_own_prior_in_a_gvar_finds_its_coefficients_by_name():
    def own(c):
        return dist.Normal(c.mean, np.where((c.equation == "B.r") & (c.regressor == "y(-1)"), 1e-9, 0.3))

    model = ms.GVAR(WORLD.data, WORLD.weights, 1, prior=own, stochastic_volatility=False)
    sds = model.sample(20, 5, **QUICK)["coefficients"].draws.std("draw").to_pandas().stack()
    assert list(sds.index[sds < 1e-7]) == [("B.r", "y(-1)")]
    with pytest.raises(ms.SpecificationError, match="not Minnesota"):
        ms.GVAR(WORLD.data, WORLD.weights, 1, prior=ms.Minnesota())


@pytest.mark.slow
def test_a_gvar_with_an_own_prior_and_a_swapped_block_passes_the_joint_test():
    def own(c):
        return ms.kernels.MinnesotaShrinkage(c.free, c.own * 1, np.array([0.1, 0.5]), c.mean / 4)

    prior = ms.GVARPrior(own, constant_variance=1.0, mu_sd=1.0, phi_a=5.0, sigma_scale=0.5)
    model = ms.GVAR(WORLD.data.select(["A", "B"], end=WORLD.data.frame.index[10]), WORLD.weights, 1, prior=prior)
    swapped = model.with_blocks(shrinkage=lambda data: random_walk(conditional(model.density, data, "tightness"), 0.5))
    check = check_model(swapped, replications=1000, sweeps=5)
    assert check, check
