"""Normal mixtures as proposals, for a parameter written so that its prior is standard normal.

Each mixture holds the prior as one of its parts (Hesterberg 1995). So under a bounded likelihood the importance
weights are bounded: their mean obeys a central limit theorem, and the independence sampler is uniformly
ergodic (Mengersen and Tweedie 1996), however poor the fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.blocks import LogDensity, Vector, unless_stuck
from macrosvar.inference.composition import Block, Phase, Position, Statistics
from macrosvar.kernels import random
from macrosvar.runtime.libraries import blackjax, special

Points = Float[np.ndarray, "point free"]
Values = Float[np.ndarray, " point"]

_FITTED = 3
_TWIN_SHARE, _WIDE_SHARE, _PRIOR_SHARE = 0.2, 0.04, 0.01
_TWIN_SCALE, _WIDE_SCALE = 1.6, 3.0
_POINTS_PER_PARAMETER = 5  # effective points for each parameter, below which one normal is fitted
_ITERATIONS = 12


class Mixture(NamedTuple):
    """Part ``k`` has probability ``shares[k]`` and is ``means[k] + roots[k] @ standard normals``.

    ``log_heights`` are the logarithms of ``shares[k] / |roots[k]|``. The methods take NumPy or JAX arrays.
    """

    shares: Float[np.ndarray | Array, " part"]
    means: Float[np.ndarray | Array, "part free"]
    roots: Float[np.ndarray | Array, "part free free"]
    inverse_roots: Float[np.ndarray | Array, "part free free"]
    log_heights: Float[np.ndarray | Array, " part"]

    @classmethod
    def of(cls, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> "Mixture":
        roots = np.linalg.cholesky(covariances)
        log_heights = np.log(shares) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return cls(shares, means, roots, np.linalg.inv(roots), log_heights)

    def log_parts(self, points: Float[np.ndarray | Array, "point free"]) -> Float[np.ndarray | Array, "part point"]:
        """Each part's log density times its share, less the log prior, as (part, point)."""
        whitened = (points - self.means[:, None]) @ self.inverse_roots.mT
        return self.log_heights[:, None] + ((points**2).sum(axis=-1) - (whitened**2).sum(axis=-1)) / 2

    def log_ratio(self, points: Points) -> Values:
        """The log density less the log prior."""
        return np.logaddexp.reduce(self.log_parts(points), axis=0)

    def points(self, generator: np.random.Generator, count: int) -> Points:
        """Independent draws."""
        parts = generator.choice(len(self.shares), count, p=self.shares)
        points = generator.standard_normal((count, self.means.shape[1]))
        for part, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[parts == part] = mean + points[parts == part] @ root.T
        return points

    def sample(self, key: PRNGKeyArray) -> Vector:
        """One draw, in JAX. The first normal number chooses the part."""
        noise = random.normal(key, (1 + self.means.shape[1],))
        part = (jax.lax.erf(noise[0] / np.sqrt(2)) > 2 * jnp.cumsum(self.shares)[:-1] - 1).sum()
        return jnp.asarray(self.means)[part] + (jnp.asarray(self.roots)[part] * noise[1:]).sum(axis=1)


def effective_count(log_weights: Values) -> float:
    """Kish's effective sample size."""
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def fit_mixture(points: Points, log_weights: Values, moving: Bool[np.ndarray, " free"]) -> Mixture:
    """A proposal for the distribution of weighted points: three normals fitted by EM, with heavier tails added.

    The tails are a wider twin of each normal, a much wider normal around the whole, and the prior.
    Coordinates that are not ``moving`` keep their prior in every part, so they cancel from all weights.
    """
    weights, count = special.softmax(log_weights), effective_count(log_weights)
    matter = weights > 1e-6 / len(weights)
    own, weights, size = points[matter][:, moving], weights[matter], int(moving.sum())
    mean = weights @ own
    covariance = ((own - mean).T * weights) @ (own - mean) * (1 + (size + 2) / count)
    shares, means, covariances = np.full(_FITTED, 1 / _FITTED), np.stack([mean] * _FITTED), [covariance] * _FITTED
    if count >= _POINTS_PER_PARAMETER * _FITTED * (size + 1) * (size + 2) / 2:
        shares, means, covariances = _cluster(own, count * weights, mean, covariance)
    near, far = shares * (1 - _TWIN_SHARE - _WIDE_SHARE - _PRIOR_SHARE), shares * _TWIN_SHARE
    all_shares = np.array([*near, *far, _WIDE_SHARE, _PRIOR_SHARE])
    parts = len(all_shares)
    all_means, all_covariances = np.zeros((parts, len(moving))), np.stack([np.eye(len(moving))] * parts)
    all_means[:-1, moving] = [*means, *means, mean]
    tails = [*(_TWIN_SCALE**2 * own for own in covariances), _WIDE_SCALE**2 * covariance]
    all_covariances[np.ix_(np.arange(parts - 1), moving, moving)] = [*covariances, *tails]
    return Mixture.of(all_shares, all_means, all_covariances)


def _cluster(points: Points, counts: Values, mean: np.ndarray, covariance: np.ndarray) -> tuple[Any, Any, Any]:
    """EM from slices along the most skewed direction. A few imagined points from the whole keep each part proper."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T).T
    order = np.argsort(whitened @ ((counts * (whitened**2).sum(axis=1)) @ whitened))
    slices = np.searchsorted(np.arange(1, _FITTED) / _FITTED, np.cumsum(counts[order]) / counts.sum())
    belonging = (slices[np.argsort(order)] == np.arange(_FITTED)[:, None]).astype(float)
    imagined = len(mean) + 2
    for _ in range(_ITERATIONS):
        held = belonging * counts
        sizes = held.sum(axis=1) + imagined
        means = (held @ points + imagined * mean) / sizes[:, None]
        gaps = points - means[:, None]
        covariances = ((gaps.mT * held[:, None]) @ gaps + imagined * covariance) / sizes[:, None, None]
        belonging = special.softmax(Mixture.of(sizes / sizes.sum(), means, covariances).log_parts(points), axis=0)
    return sizes / sizes.sum(), means, covariances


def independence(name: str, log_likelihood: LogDensity, proposal: Mixture) -> Block:
    """BlackJAX's independence Metropolis-Hastings on the entry ``name``, whose prior is standard normal.

    The acceptance ratio is the ratio of importance weights. The current weight is carried from one sweep to
    the next, so the likelihood is evaluated once a sweep, and may depend on no other entry of the position.
    """

    def log_weight(vector: Vector) -> Float[Array, ""]:
        return log_likelihood(vector) - jax.nn.logsumexp(proposal.log_parts(vector[None]))

    algorithm = blackjax.irmh(log_weight, proposal.sample)
    start: Callable[..., Any] = algorithm.init

    def step(key: PRNGKeyArray, position: Position, state: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        moved: Any = algorithm.step(key, state)
        state, info = moved
        return {name: unless_stuck(state.position, state.logdensity)}, state, {"acceptance": info.acceptance_rate}

    return Block(lambda position: start(position[name]), step)
