"""The volatility and shrinkage kernels as parts of a NumPyro model, with the names their Gibbs blocks use."""

import jax.numpy as jnp
import numpyro
from jax.scipy import stats
from jaxtyping import Array
from numpyro.distributions import ImproperUniform, constraints

from macrosvar.kernels.shrinkage import SMALLEST_SHAPE, Shrinkage, coefficient_log_prob
from macrosvar.kernels.volatility import Volatility, VolatilityPrior

_SUPPORTS = {"pooled_mean": constraints.real, "shape": constraints.greater_than(SMALLEST_SHAPE)}


def flat_site(name: str, shape: tuple[int, ...], support: constraints.Constraint = constraints.real) -> Array:
    """A latent site whose density a factor supplies."""
    return jnp.asarray(numpyro.sample(name, ImproperUniform(support, (), shape)))


def volatility_sites(prior: VolatilityPrior, dates: int, series: int, prefix: str = "") -> Volatility:
    """Sites named ``prefix`` plus the fields of `Volatility`, under ``prior``, whose levels must not be fixed."""
    state = Volatility(
        flat_site(prefix + "log_variance", (dates, series)),
        flat_site(prefix + "mu", (series,)),
        flat_site(prefix + "phi", (series,), constraints.interval(-1.0, 1.0)),
        flat_site(prefix + "sigma", (series,), constraints.positive),
    )
    numpyro.factor(prefix + "volatility_prior", prior.log_prob(state).sum())
    return state


def shrinkage_sites(prior: Shrinkage, name: str) -> Array:
    """Sites for the prior's entries and for the coefficients ``name``, which it returns with padding set to zero.

    Padding is standard normal in the density, which keeps it proper.
    """
    position = {
        entry: flat_site(entry, value.shape, _SUPPORTS.get(entry.removeprefix(prior.prefix), constraints.positive))
        for entry, value in prior.start().items()
    }
    coefficients = flat_site(name, prior.free.shape)
    padding = jnp.where(prior.free, 0, stats.norm.logpdf(coefficients)).sum()
    numpyro.factor(
        name + "_prior", prior.log_prob(position) + coefficient_log_prob(prior, position, coefficients) + padding
    )
    return jnp.where(prior.free, coefficients, 0)
