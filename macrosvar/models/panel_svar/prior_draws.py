"""Sampling a panel's prior, in which functions of A⁻¹ have poles within reach, so that NUTS diverges."""

from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.inference.composition import Block, Phase, Position, Statistics, gibbs
from macrosvar.kernels import random
from macrosvar.models.panel_svar.marginals import Marginals
from macrosvar.models.panel_svar.metropolis import random_blocks
from macrosvar.models.panel_svar.posterior import Free, StructuralData, log_parameters

Edges = Float[Array, "parameter bin+1"]
Moving = Bool[Array, "parameter country"]

_CANDIDATES = 16
_BINS = 256
_TAIL = 1e-5  # the mass beyond each outer edge, which only the random walk reaches


def sweep(data: StructuralData) -> SamplingAlgorithm:
    """Fresh parameters for each country in turn; then random-walk steps, which serve where beliefs are tight."""

    def global_shocks(key: PRNGKeyArray, position: Position) -> Position:
        return {"global_shocks": random.normal(key, position["global_shocks"].shape)}

    return gibbs(redraws=redraws(data), metropolis=random_blocks(data), global_shocks=global_shocks)


def redraws(data: StructuralData) -> Block:
    """Iterated importance resampling, with candidates from histograms of the parameters' own priors.

    Each move takes a random share of a country's parameters, and half of the time of another country's too. The two
    can then cross det A = 0 together, where a belief about its sign would stop either alone.
    """

    def redraw(edges: Edges, free: Free, key: PRNGKeyArray, moving: Moving) -> tuple[Free, Array]:
        place_key, clock_key = random.split(key)
        rows, widths = jnp.arange(len(free))[:, None], jnp.diff(edges)
        places = _BINS * random.uniform(place_key, (_CANDIDATES - 1, *free.shape))
        bins = places.astype(int)
        fresh = edges[rows, bins] + (places - bins) * widths[rows, bins]
        points = jnp.concatenate([free[None], jnp.where(moving, fresh, free)])
        own = (edges[:, None] <= free[:, :, None]).sum(axis=2) - 1
        sizes = jnp.log(widths)[rows, jnp.concatenate([own[None], bins])]
        weights = jax.vmap(lambda point: log_parameters(data, point, None))(points)
        weights += jnp.where(moving, sizes, 0).sum(axis=(1, 2))
        clocks = -jnp.log(random.uniform(clock_key, (_CANDIDATES,)))
        chosen = jnp.argmax(jnp.where(jnp.isfinite(weights), weights - jnp.log(clocks), -jnp.inf))
        chosen = jnp.where((moving & ((own < 0) | (own == _BINS))).any(), 0, chosen)  # no candidate could lead back
        return points[chosen], chosen > 0

    def step(key: PRNGKeyArray, position: Position, edges: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        size, count = position["free"].shape
        keys, countries = random.split(key, count + 3), jnp.arange(count)
        partners = jnp.floor(2 * count * random.uniform(keys[0], (count, 1, 1)))  # nobody, from count up
        chosen = random.uniform(keys[1], (count, size, count)) < random.uniform(keys[2], (count, 1, 1))
        moving = chosen & ((countries[:, None, None] == countries) | (partners == countries))
        free, moved = lax.scan(lambda free, own: redraw(edges, free, *own), position["free"], (keys[3:], moving))
        return {"free": free}, edges, {"acceptance": moved.mean(dtype=float)}

    return Block(lambda position: _edges(data.marginals), step)


def _edges(marginals: Marginals) -> Edges:
    """Equally likely bins of each parameter's prior, in the samplers' coordinates."""
    grid = 1e-3 * jnp.sinh(jnp.linspace(-11, 11, 2001))

    def quantiles(axis: Float[Array, " parameter"]) -> Float[Array, " bin+1"]:
        logs = jax.vmap(lambda u: marginals.constrain(u * axis[:, None])[1])((grid[1:] + grid[:-1]) / 2)
        logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
        mass = jnp.cumsum(jnp.exp(logs - logs.max()) * jnp.diff(grid))
        return jnp.interp(jnp.linspace(_TAIL, 1 - _TAIL, _BINS + 1), mass / mass[-1], grid[1:])

    return lax.map(quantiles, jnp.eye(len(marginals.others)))
