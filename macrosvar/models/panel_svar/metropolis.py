"""The Metropolis-within-Gibbs sampler of Camehl and von Schweinitz (2023, appendix C.3)."""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from blackjax.adaptation.mass_matrix import welford_algorithm
from blackjax.base import SamplingAlgorithm
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.blocks import tune_log_scale, unless_stuck
from macrosvar.inference.composition import Block, Phase, Position, Statistics, gibbs
from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky
from macrosvar.models.panel_svar.posterior import Rest, StructuralData, draw_rest, errors, log_parameters, project
from macrosvar.runtime.batching import when

# Shares of the warm-up at which a stretch of pre-sampling ends. The last fifth tunes the scale alone.
_STRETCHES = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
_ACCEPTANCE = 0.25
_FIRST_SD = 0.1


class Proposal(NamedTuple):
    """The inverse of the pre-sample's covariance, the log of a common scale, and the running moments."""

    precision: Float[Array, "free free"]
    log_scale: Float[Array, ""]
    moments: Any


def sweep(data: StructuralData) -> SamplingAlgorithm:
    """Step 1 draws A given the global shocks. Steps 2 and 3 draw D, B and χ, and with them new global shocks."""

    def global_shocks(key: PRNGKeyArray, position: Position) -> Position:
        rest_key, shock_key = jax.random.split(key)
        rows = data.at(data.marginals.constrain(position["free"])[0]).rows
        rest = draw_rest(rest_key, data, rows, project(data, position["global_shocks"]))
        law = shock_distribution(data, rows, rest)
        return {"global_shocks": law.loc + law.scale * random.normal(shock_key, law.batch_shape)}

    blocks: dict[str, Any] = {"global_shocks": global_shocks} if data.layout.shared else {}
    return gibbs(metropolis=random_blocks(data), **blocks)


def shock_distribution(data: StructuralData, rows: Float[Array, "country equation width"], rest: Rest) -> dist.Normal:
    """Equations C.7 to C.9. No two global shocks share an equation, so they are independent."""
    shared = np.array(data.layout.shared)
    weights = rest.loadings / rest.variances[:, shared]
    observed = data.regressions.observed[:, None]
    precision = 1 + observed * (weights * rest.loadings).sum(axis=0)
    signal = (errors(data, rows[:, shared], rest.coefficients[:, shared]) * weights[:, :, None]).sum(axis=0)
    return dist.Normal(observed * signal.T / precision, lax.rsqrt(precision), validate_args=False)


def random_blocks(data: StructuralData) -> Block:
    """Random-walk steps on as many blocks as there are countries, into which the parameters are dealt afresh.

    The warm-up is the pre-sampling. Its draws give a covariance, and a block's proposal is proportional to
    that block's covariance given the other parameters.
    """
    shape = len(data.layout.parameters), len(data.regressions.current)
    size = shape[0] * shape[1]
    same_country = np.tile(np.eye(shape[1]), (shape[0], shape[0]))
    start_moments, add_moments, covariance_of = welford_algorithm(is_diagonal_matrix=False)

    def init(position: Position) -> Proposal:
        return Proposal(jnp.eye(size) / _FIRST_SD**2, jnp.log(2.38 / np.sqrt(shape[0])), start_moments(size))

    def renew(tuning: Proposal) -> Proposal:
        """Draws are worth little each, so correlations are shrunk, and those between countries the most."""
        covariance, count, _ = covariance_of(tuning.moments)
        trust = count / (count + size * jnp.where(same_country, 10, 10 * size))
        kept = (count * covariance.diagonal() + 10 / tuning.precision.diagonal()) / (count + 10)
        covariance = jnp.fill_diagonal(trust * covariance, kept, inplace=False)
        return Proposal(jnp.linalg.inv(covariance), tuning.log_scale, start_moments(size))

    def adapt(tuning: Proposal, vector: Float[Array, " free"], rate: Float[Array, ""], phase: Phase) -> Proposal:
        log_scale = tune_log_scale(tuning.log_scale, rate, _ACCEPTANCE, phase)
        moments = add_moments(tuning.moments, vector)
        ended = (phase.iteration == (jnp.array(_STRETCHES) * phase.warmup).astype(int)).any()
        grown = Proposal(tuning.precision, log_scale, moments)
        return when(ended & (moments.sample_size > 20), renew, grown)

    def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        keys = jax.random.split(key, shape[1] + 1)
        projection = project(data, position["global_shocks"])
        blocks = jnp.argsort(random.uniform(keys[0], (size,))).reshape(shape[::-1])
        roots = cholesky(tuning.precision[blocks[:, :, None], blocks[:, None, :]]) / jnp.exp(tuning.log_scale)

        def logdensity(vector: Float[Array, " free"]) -> Float[Array, ""]:
            return log_parameters(data, vector.reshape(shape), projection)

        def move(state: Any, own: tuple[PRNGKeyArray, Array, Array]) -> tuple[Any, Float[Array, ""]]:
            block_key, block, root = own

            def proposal(key: PRNGKeyArray, vector: Float[Array, " free"]) -> Float[Array, " free"]:
                change = solve_triangular(root, random.normal(key, block.shape), lower=True, trans="T")
                return change @ (block[:, None] == jnp.arange(size))

            state, info = blackjax.additive_step_random_walk(logdensity, proposal).step(block_key, state)
            return state, info.acceptance_rate

        start = blackjax.additive_step_random_walk.init(position["free"].ravel(), logdensity)
        state, rates = lax.scan(move, start, (keys[1:], blocks, roots))
        moved = unless_stuck(state.position, state.logdensity)
        tuning = lax.cond(phase.adapting, adapt, lambda same, *_: same, tuning, moved, rates.mean(), phase)
        return {"free": moved.reshape(shape)}, tuning, {"acceptance": rates.mean()}

    return Block(init, step)
