"""The posterior: ρ and Γ with everything else integrated out, and everything else given them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.blocks import Target, Vector
from macrosvar.inference.composition import Position, gibbs
from macrosvar.inference.hamiltonian import nuts
from macrosvar.inference.mixtures import Mixture, Points, Values, independence
from macrosvar.kernels import networks as kernels
from macrosvar.kernels import random
from macrosvar.kernels.networks import Face
from macrosvar.models.network.statistics import Statistics
from macrosvar.runtime.batching import map_items
from macrosvar.runtime.compiling import compiled, on_device
from macrosvar.runtime.cores import over_cores
from macrosvar.runtime.libraries import SamplingAlgorithm, constraints, distributions, numpyro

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
    """``log|I - ρ W(Γ)|``, summed over the dates, with the intercepts' and the time effects' priors."""
    own: Any = statistics
    if own.traces is not None:
        series = kernels.taylor_log_determinant(rho[0], gamma, own.traces)
        return series + rho[0] * own.counts.sum() if own.options.time_effects else series  # as tr(W - 11'/n) = -1
    if own.eigenvalues is not None:
        return kernels.spectral_log_determinant(rho[0], own.eigenvalues, own.counts)
    return kernels.exact_log_determinant(rho, gamma, own.networks, own.counts)


def _combination(rho: Rho, gamma: Gamma, spreading: Sequence[Rho]) -> Array:
    """The moving columns' weights in ``y - ρ W(Γ) y - W(Γ) Z c``, with ``spreading`` as ``c``."""
    lagged = [-own[:, None] * gamma for own in spreading]
    return jnp.concatenate([*lagged, -rho[:, None] * gamma, jnp.ones((len(rho), 1))], axis=1)


def _times(matrices: Any, vectors: Array) -> Array:
    return (matrices * vectors[:, None, :]).sum(axis=2)


class _Step(NamedTuple):
    """One column of ``W(Γ) Z``, less those before it: its sum of squares, and the slopes on it of the later ones."""

    precision: Float[Array, " group"]
    slopes: Float[Array, "group later"]  # the last is that of the residual


def _least_squares(statistics: Statistics, rho: Rho, gamma: Gamma) -> tuple[Float[Array, " group"], list[_Step]]:
    """Each group's residual sum of squares, and the steps of Gram and Schmidt that took ``W(Γ) Z`` out of it."""
    root, count = statistics.residual_root, statistics.spreading
    left = _times(root, _combination(rho, gamma, [jnp.zeros_like(rho)] * count))[..., None]
    if count:
        mixed = (root[:, :, : count * len(gamma)].reshape(*root.shape[:2], count, -1) * gamma).sum(axis=3)
        left = jnp.concatenate([mixed, left], axis=2)
    steps = []
    for _ in range(count):
        column, later = left[..., :1], left[..., 1:]
        precision = (column**2).sum(axis=1)
        slopes = (column * later).sum(axis=1) / precision
        left = later - column * slopes[:, None]
        steps.append(_Step(precision[:, 0], slopes))
    return (left**2).sum(axis=(1, 2)), steps


def log_likelihood(statistics: Statistics, rho: Rho, gamma: Gamma) -> Scalar:
    """``log p(y | ρ, Γ)``, with the coefficients and the log variances integrated out under flat priors.

    It is ``log|R| + Σ_groups [log Γ(ν/2) - (ν/2) log(π ω'Fω) - ½ log|X'X|]``, with ν degrees of freedom and
    ``ω = (-ρΓ, 1)``. ``X`` includes the columns ``W(Γ) Z``, which depend on Γ.
    """
    squares, steps = _least_squares(statistics, rho, gamma)
    fit = (statistics.degrees * jnp.log(squares) + sum(jnp.log(step.precision) for step in steps)).sum() / 2
    return statistics.log_constant + log_determinant(statistics, rho, gamma) - fit


def free_log_likelihood(statistics: Statistics, face: Face, free: Vector) -> Scalar:
    """`log_likelihood` in the coordinates whose prior is standard normal."""
    return log_likelihood(statistics, *kernels.from_normal(free, face))


@compiled
def _batch(statistics: Statistics, face: Face, points: Any) -> Array:
    return map_items(lambda free: free_log_likelihood(statistics, face, free), points)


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
    return sum(_noise_sizes(statistics))


def _noise_sizes(statistics: Statistics) -> list[int]:
    """For θ and δ, the slopes, the intercepts and the time effects. θ has its place whether or not it is there."""
    groups, slopes, _ = statistics.slope_root.shape
    dates = 0 if statistics.date_means is None else len(statistics.date_means)
    return [groups * max(statistics.spreading, 1), groups * slopes, len(statistics.means), dates]


def parameters(statistics: Statistics, rho: Rho, gamma: Gamma, chi_square: Array, noise: Array) -> Position:
    """All parameters, from ρ, Γ, a χ²(ν) number for each group and standard normal numbers.

    The order is σ², then θ and δ, then the slopes, then the intercepts and time effects, each given those before it.
    """
    options, (groups, slopes, _) = statistics.options, statistics.slope_root.shape
    for_spreading, for_slopes, for_intercepts, for_dates = jnp.split(noise, np.cumsum(_noise_sizes(statistics))[:-1])
    squares, steps = _least_squares(statistics, rho, gamma)
    sigma = jnp.sqrt(squares / chi_square)
    spreading: list[Rho] = []
    for step, normal in zip(steps[::-1], for_spreading.reshape(-1, groups), strict=False):
        later = sum(step.slopes[:, place] * own for place, own in enumerate(spreading))
        spreading.insert(0, step.slopes[:, -1] - later + sigma * normal / jnp.sqrt(step.precision))
    combination = _combination(rho, gamma, spreading)
    spread = _times(statistics.slope_root, for_slopes.reshape(groups, slopes))
    slope = _times(statistics.projection, combination) + sigma[:, None] * spread

    by_group = {"rho": rho, "sigma2": sigma**2}
    if regressors := slopes - options.time_lag:
        by_group["beta"] = slope[:, :regressors]
    if options.time_lag:
        by_group["phi"] = slope[:, -1]
    if options.space_time_lag:
        by_group["theta"] = spreading[0]
    if options.durbin:
        by_group["delta"] = jnp.stack(spreading[options.space_time_lag :], axis=1)
    drawn = {name: values if options.heterogeneous else values[0] for name, values in by_group.items()}
    weights = jnp.concatenate([-slope, combination], axis=1)
    if options.intercepts:
        alpha = (statistics.means * weights).sum(axis=1) + sigma * statistics.mean_sd * for_intercepts
        drawn["alpha"] = alpha if options.unit_intercepts else alpha[0]
    if statistics.date_means is not None:
        errors = (for_dates - options.intercepts * for_dates.mean()) / np.sqrt(statistics.networks.shape[-1])
        drawn["tau"] = (statistics.date_means * weights).sum(axis=1) + sigma * errors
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
        return numpyro.sample(name, distributions.ImproperUniform(support, (), shape))

    rho: Any = numpyro.sample("rho", distributions.Uniform(-1, 1).expand(each).to_event())
    gamma: Any = numpyro.sample("gamma", distributions.Dirichlet(jnp.ones(size))) if size > 1 else jnp.ones(1)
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
    if options.durbin:
        lags = jnp.tensordot(gamma, observed["spatial_x"], 1)
        mean += (lags * flat("delta", (*each, lags.shape[-1]))).sum(axis=-1)
    if options.time_effects:
        mean += flat("tau", y.shape[:1], constraints.zero_sum(1) if options.intercepts else constraints.real)[:, None]
    numpyro.factor("variance_prior", -jnp.log(sigma2).sum())
    numpyro.factor("jacobian", log_determinant(statistics, jnp.atleast_1d(rho), gamma))
    numpyro.sample("y", distributions.Normal(mean, jnp.sqrt(sigma2)), obs=y)


def initial_for_density(key: PRNGKeyArray, data: Data) -> Position:
    """A start for NUTS on `density`."""
    start_key, record_key = jax.random.split(key)
    return record(record_key, initial(start_key, data), data)
