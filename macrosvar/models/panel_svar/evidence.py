"""Bayes factors for global shocks, by path sampling over the prior variance V of their loadings.

At V = 0 a shock is absent, so the log Bayes factor is ``log Z(V) - log Z(0)``, with Z the integral of the density
over A and the global shocks. A chain lowers V to zero by a small step after each sweep, and raises it again. The sum
of the changes in its log density that those steps make estimates ``∫ E[∂ log p / ∂V] dV`` (Gelman and Meng 1998).
A chain lags behind V, so the sum on the way up is too small in expectation and that on the way down too large
(Jensen's inequality on the weights of Neal 2001). The estimate is their mean, and its error includes their gap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Block, Phase, Position, Statistics, gibbs
from macrosvar.inference.runner import Settings, run
from macrosvar.models.panel_svar import loadings, starts
from macrosvar.models.panel_svar.posterior import StructuralData, log_collapsed

_ABSENT = 1e-12  # the V, relative to the model's, that stands for zero


class Paths(NamedTuple):
    """Each path switches some shocks off and on again, in ``steps`` sweeps each way."""

    model: StructuralData
    switched: Bool[Any, "path shock"]
    steps: Any


def _as_at(data: StructuralData, position: Position) -> StructuralData:
    return data._replace(prior=data.prior._replace(loading_variance=position["loading_variance"]))


def log_density(data: StructuralData, position: Position) -> Float[Array, ""]:
    """`log_collapsed` with each shock's own V, and the loadings' normalising constant, which holds V."""
    volume = len(data.regressions.current) * jnp.log(position["loading_variance"]).sum()
    return log_collapsed(_as_at(data, position), position) - volume / 2


def initial(key: PRNGKeyArray, paths: Paths) -> Position:
    full = jnp.full(paths.switched.shape[1], paths.model.prior.loading_variance)
    return starts.initial(key, paths.model) | {"loading_variance": full, "change": jnp.zeros(())}


def sweep(paths: Paths) -> SamplingAlgorithm:
    """The panel's sweep at the present V, and after the warm-up a step in V."""
    data, full = paths.model, paths.model.prior.loading_variance
    knee = 1 / data.dates  # the data cannot tell a much smaller V from zero, so steps are even in log(V + knee)

    def walk(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        path, done = jnp.divmod(jnp.maximum(phase.iteration - phase.warmup, 0), 2 * paths.steps)
        height = jnp.abs((done + 1) / paths.steps - 1)
        lowered = knee * jnp.expm1(height * jnp.log1p(full / knee)) + _ABSENT * full
        variance = jnp.where(jnp.asarray(paths.switched)[path] & ~phase.adapting, lowered, full)
        both = jnp.stack([position["loading_variance"], variance])
        before, after = lax.map(lambda own: log_density(data, position | {"loading_variance": own}), both)
        return {"loading_variance": variance, "change": after - before}, tuning, {}

    def move(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Any, Any, Statistics]:
        return loadings.move(_as_at(data, position)).step(key, position, tuning, phase)

    return gibbs(move=Block(loadings.move(data).init, move), walk=Block(lambda position: (), walk))


def record(key: PRNGKeyArray, position: Position, paths: Paths) -> Position:
    return {"change": position["change"]}


def path_sampling(
    data: StructuralData, switched: Bool[np.ndarray, "path shock"], settings: Settings, progress: bool
) -> tuple[Float[np.ndarray, " path"], Float[np.ndarray, " path"]]:
    """Each path's log Bayes factor and its error, from ``settings.draws`` steps each way.

    The error joins the Monte Carlo error of the chains' round trips with the sd of a point that is uniform between
    the two ways' means.
    """
    steps, chains = settings.draws, settings.chains
    whole = Settings(2 * steps * len(switched), settings.warmup, chains, settings.seed, 1)
    output = run(Sampler(initial, sweep, record), Paths(data, switched, np.int64(steps)), whole, progress=progress)
    ways = output.draws["change"].reshape(chains, len(switched), 2, steps).sum(axis=3) * [-1, 1]
    down, up = ways.mean(axis=0).T
    variance = np.maximum(ways.var(axis=0, ddof=1).sum(axis=1) / 4, ways.mean(axis=2).var(axis=0, ddof=1)) / chains
    return (down + up) / 2, np.sqrt(variance + np.maximum(down - up, 0) ** 2 / 12)
