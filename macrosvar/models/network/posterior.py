"""The posterior: ρ and Γ with everything else integrated out, and everything else given them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from macrosvar.inference.blocks import Target, Vector
from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.hamiltonian import nuts
from macrosvar.inference.mixtures import Mixture, Points, Values, independence
from macrosvar.kernels import networks as kernels
from macrosvar.kernels import random
from macrosvar.kernels.networks import Face
from macrosvar.models.network.statistics import Statistics
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.cores import over_cores

Rho = Float[Array, " group"]
Gamma = Float[Array, " network"]
Scalar = Float[Array, ""]

_BATCH = 64


class Data(NamedTuple):
    """What the compiled programs get. ``observed`` is read by the density alone, and NUTS needs no ``proposal``."""

    statistics: Statistics
    face: Face
    proposal: Mixture | None
    observed: dict[str, Any]


def log_determinant(statistics: Statistics, rho: Rho, gamma: Gamma) -> Scalar:
    """``log|I - ρ W(Γ)|``, summed over the dates."""
    own: Any = statistics
    if own.traces is not None:
        return kernels.taylor_log_determinant(rho[0], gamma, own.traces)
    if own.eigenvalues is not None:
        return kernels.spectral_log_determinant(rho[0], own.eigenvalues, own.counts)
    return kernels.exact_log_determinant(rho, gamma, own.networks, own.counts)


def _combination(statistics: Statistics, rho: Rho, gamma: Gamma, theta: Float[Array, " group"]) -> Array:
    """The moving columns' weights in ``y - ρ W(Γ) y - θ W(Γ) y(-1)``."""
    lagged = [-theta[:, None] * gamma] if statistics.options.space_time_lag else []
    return jnp.concatenate([*lagged, -rho[:, None] * gamma, jnp.ones((len(rho), 1))], axis=1)


def _times(matrices: Any, vectors: Array) -> Array:
    return (matrices * vectors[:, None, :]).sum(axis=2)


def _least_squares(statistics: Statistics, rho: Rho, gamma: Gamma) -> tuple[Array, Array, Array]:
    """Each group's residual sum of squares, its estimate of θ, and the sum of squares of θ's regressor."""
    residual = _times(statistics.residual_root, _combination(statistics, rho, gamma, jnp.zeros_like(rho)))
    if not statistics.options.space_time_lag:
        return (residual**2).sum(axis=1), jnp.zeros_like(rho), jnp.ones_like(rho)
    regressor = _times(statistics.residual_root[:, :, : len(gamma)], gamma[None])
    precision = (regressor**2).sum(axis=1)
    theta = (regressor * residual).sum(axis=1) / precision
    return ((residual - theta[:, None] * regressor) ** 2).sum(axis=1), theta, precision


def log_likelihood(statistics: Statistics, rho: Rho, gamma: Gamma) -> Scalar:
    """``log p(y | ρ, Γ)``, with the coefficients and the log variances integrated out under flat priors.

    It is ``log|R| + Σ_groups [log Γ(ν/2) - (ν/2) log(π ω'Fω) - ½ log|X'X|]``, with ν degrees of freedom and
    ``ω = (-ρΓ, 1)``. A space-time lag is a column of ``X`` that depends on Γ.
    """
    squares, _, precision = _least_squares(statistics, rho, gamma)
    fit = (statistics.degrees * jnp.log(squares) + jnp.log(precision)).sum() / 2
    return statistics.log_constant + log_determinant(statistics, rho, gamma) - fit


def free_log_likelihood(statistics: Statistics, face: Face, free: Vector) -> Scalar:
    """`log_likelihood` in the coordinates whose prior is standard normal."""
    return log_likelihood(statistics, *kernels.from_normal(free, face))


@compiled
def _batch(statistics: Statistics, face: Face, points: Any) -> Array:
    return lax.map(lambda free: free_log_likelihood(statistics, face, free), points)


def log_likelihoods(statistics: Statistics, face: Face, points: Points) -> Values:
    """`free_log_likelihood` at any number of points, on all cores, by one compiled program."""
    batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
    with over_cores(len(batches) - 1) as spread:
        held = on_device((statistics, face))

        def evaluate(batch: np.ndarray) -> np.ndarray:
            return np.asarray(_batch(held[0], held[1], batch))

        first = evaluate(batches[0])  # compiles once, before the threads need it
        return np.concatenate([first, *spread(evaluate, batches[1:])])[: len(points)]


def noise_size(statistics: Statistics) -> int:
    """How many normal numbers `parameters` takes."""
    groups, slopes, _ = statistics.slope_root.shape
    return groups * (slopes + 1) + len(statistics.means)


def parameters(statistics: Statistics, rho: Rho, gamma: Gamma, chi_square: Array, noise: Array) -> Position:
    """All parameters, from ρ, Γ, a χ²(ν) number for each group and standard normal numbers.

    The order is σ², then θ, then the slopes, then the intercepts, each given those before it.
    """
    options, (groups, slopes, _) = statistics.options, statistics.slope_root.shape
    for_theta, for_slopes, for_intercepts = jnp.split(noise, [groups, groups * (slopes + 1)])
    squares, theta, precision = _least_squares(statistics, rho, gamma)
    sigma = jnp.sqrt(squares / chi_square)
    theta = theta + sigma * for_theta / jnp.sqrt(precision)
    combination = _combination(statistics, rho, gamma, theta)
    spread = _times(statistics.slope_root, for_slopes.reshape(groups, slopes))
    slope = _times(statistics.projection, combination) + sigma[:, None] * spread

    by_group = {"rho": rho, "sigma2": sigma**2}
    if regressors := slopes - options.time_lag:
        by_group["beta"] = slope[:, :regressors]
    if options.time_lag:
        by_group["phi"] = slope[:, -1]
    if options.space_time_lag:
        by_group["theta"] = theta
    drawn = {name: values if options.heterogeneous else values[0] for name, values in by_group.items()}
    if options.intercepts:
        mean = (statistics.means * jnp.concatenate([-slope, combination], axis=1)).sum(axis=1)
        alpha = mean + sigma * statistics.mean_sd * for_intercepts
        drawn["alpha"] = alpha if options.unit_intercepts else alpha[0]
    return drawn | {"gamma": gamma}


@compiled  # so that it is traced once for all subsets
def initial(key: PRNGKeyArray, data: Data) -> Position:
    """A draw from the proposal, or else from the middle of the prior."""
    if data.proposal is not None:
        return {"free": data.proposal.sample(key)}
    return {"free": random.normal(key, (len(data.statistics.residual_root) + len(data.face.turn) - 1,)) / 2}


def sweep(data: Data) -> SamplingAlgorithm:
    """One joint move of ρ and Γ: by independence Metropolis-Hastings if there is a proposal, else by NUTS."""

    def likelihood(free: Vector) -> Scalar:
        return free_log_likelihood(data.statistics, data.face, free)

    if data.proposal is not None:
        return gibbs(spillovers=independence("free", likelihood, data.proposal))
    target = Target({"free": constraints.real_vector}, lambda at: likelihood(at["free"]) - at["free"] @ at["free"] / 2)
    return gibbs(spillovers=nuts(target, metric="dense", acceptance=0.85))


@compiled
def record(key: PRNGKeyArray, position: Position, data: Data) -> Position:
    """ρ and Γ, with an exact draw of the rest."""
    rho, gamma = kernels.from_normal(position["free"], data.face)
    variance_key, noise_key = jax.random.split(key)
    chi_square = 2 * random.gamma(variance_key, jnp.full(len(rho), data.statistics.degrees / 2))
    return parameters(data.statistics, rho, gamma, chi_square, random.normal(noise_key, (noise_size(data.statistics),)))


def density(data: Data) -> None:
    """The joint density of all parameters, from the observations themselves."""
    statistics, observed = data.statistics, data.observed
    options, y, x, size = statistics.options, observed["y"], observed["x"], len(statistics.networks)
    each = y.shape[1:] if options.heterogeneous else ()

    def flat(name: str, shape: tuple[int, ...], support: Any = constraints.real) -> Any:
        return numpyro.sample(name, dist.ImproperUniform(support, (), shape))

    rho: Any = numpyro.sample("rho", dist.Uniform(-1, 1).expand(each).to_event())
    gamma: Any = numpyro.sample("gamma", dist.Dirichlet(jnp.ones(size))) if size > 1 else jnp.ones(1)
    sigma2 = flat("sigma2", each, constraints.positive)
    mean = rho * jnp.tensordot(gamma, observed["spatial"], 1)
    if options.intercepts:
        mean += flat("alpha", y.shape[1:] if options.unit_intercepts else ())
    if len(x):
        mean += (jnp.moveaxis(x, 0, -1) * flat("beta", (*each, len(x)))).sum(axis=-1)
    if options.time_lag:
        mean += flat("phi", each) * observed["previous"]
    if options.space_time_lag:
        mean += flat("theta", each) * jnp.tensordot(gamma, observed["spatial_previous"], 1)
    numpyro.factor("variance_prior", -jnp.log(sigma2).sum())
    numpyro.factor("jacobian", log_determinant(statistics, jnp.atleast_1d(rho), gamma))
    numpyro.sample("y", dist.Normal(mean, jnp.sqrt(sigma2)), obs=y)


def initial_for_density(key: PRNGKeyArray, data: Data) -> Position:
    """A start for NUTS on `density`."""
    start_key, record_key = jax.random.split(key)
    return record(record_key, initial(start_key, data), data)
