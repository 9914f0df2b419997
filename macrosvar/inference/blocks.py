"""Blocks for `gibbs`: closed-form draws, and BlackJAX kernels on a conditional density."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.errors import SpecificationError, listing
from macrosvar.inference.composition import Block, Draw, Phase, Position, Statistics, described
from macrosvar.inference.sites import Density, Site, latent_sites, traced
from macrosvar.kernels import random
from macrosvar.runtime.libraries import Constraint, SamplingAlgorithm, biject_to, blackjax, log_density

Vector = Float[Array, " free"]
LogDensity = Callable[[Vector], Float[Array, ""]]
Supports = Mapping[str, Constraint]

_STANDS_IN: ContextVar[tuple[Any, Any] | None] = ContextVar("stands_in", default=None)


class Unconstrained(NamedTuple):
    """A target as one real vector: its current value, its log density with the Jacobian, and the way back."""

    vector: Vector
    logdensity: LogDensity
    restore: Callable[[Vector], Position]


class Target(NamedTuple):
    """The entries that a block moves, and a log density of the whole position, up to terms without them.

    ``supports`` maps each name to a NumPyro constraint, or is a function of the position that does. One
    entry's support may then depend on the entries before it.
    """

    supports: Supports | Callable[[Position], Supports]
    logdensity: Callable[[Position], Float[Array, ""]]

    def unconstrained(self, position: Position) -> Unconstrained:
        supports = self.supports(position) if callable(self.supports) else self.supports
        vector, unravel = ravel_pytree({name: biject_to(own).inv(position[name]) for name, own in supports.items()})

        def constrained(vector: Vector) -> tuple[Position, Any]:
            free, values, jacobians = unravel(vector), dict[str, Array](), []
            for name, support in supports.items():
                bounds = [leaf for leaf in jax.tree.leaves(support) if isinstance(leaf, jax.Array)]
                moving = values and bounds and callable(self.supports)
                to = biject_to(self.supports(position | values)[name] if moving else support)  # type: ignore[operator]
                values[name] = to(free[name])
                jacobians.append(jnp.sum(to.log_abs_det_jacobian(free[name], values[name])))
            return values, sum(jacobians)

        def logdensity(vector: Vector) -> Float[Array, ""]:
            values, jacobian = constrained(vector)
            return self.logdensity(position | values) + jacobian

        return Unconstrained(vector, logdensity, lambda vector: constrained(vector)[0])


def conditional(density: Density, data: Any, *names: str) -> Target:
    """The target for some latent sites of the NumPyro model ``density(data)``, or for all if none is named."""

    def current() -> Any:
        pair = _STANDS_IN.get()
        return pair[1] if pair is not None and pair[0] is data else data

    def supports(position: Position) -> Supports:
        latent = latent_sites(traced(density, current(), position))
        known_as = {site["infer"].get("recorded_as", name): name for name, site in latent.items()}
        wanted = [known_as.get(name, name) for name in names or latent]
        if missing := [name for name in wanted if name not in latent]:
            raise SpecificationError(
                f"{listing(missing)} must be both in the position and sampled in the density, whose latent sites are "
                f"{listing(latent)}."
            )
        return {name: site["fn"].support for name, site in latent.items() if name in wanted}

    def logdensity(position: Position) -> Float[Array, ""]:
        value, trace = log_density(density, (current(),), {}, position)
        return jnp.asarray(functools.reduce(within_support, latent_sites(trace).values(), value))

    return Target(supports, logdensity)


def within_support(log_density: Float[Array, ""], site: Site) -> Float[Array, ""]:
    """Minus infinity where a site is outside bounds that other sites may move, as in ``Uniform(0, upper)``.

    NumPyro's own density says so only while it validates its arguments.
    """
    support = site["fn"].support
    if not any(isinstance(bound, jax.Array) for bound in jax.tree.leaves(support)):
        return log_density
    return jnp.where(jnp.all(support(site["value"])) | jnp.isnan(log_density), log_density, -jnp.inf)


@contextmanager
def standing_in(original: object, data: Any) -> Iterator[None]:
    """Within this, a `conditional` that was made on ``original`` is on ``data``: simulated data, for instance."""
    token = _STANDS_IN.set((original, data))
    try:
        yield
    finally:
        _STANDS_IN.reset(token)


def exact(name: str, distribution: Callable[[Position], Any]) -> Draw:
    """Draw ``name`` from ``distribution(position)``, which has ``sample(key)``: NumPyro's or a kernel's."""
    return lambda key, position: {name: distribution(position).sample(key)}


def kernel(target: Target, algorithm: Callable[[LogDensity], SamplingAlgorithm]) -> Block:
    """One step of any BlackJAX algorithm, as in ``kernel(target, lambda f: blackjax.mala(f, 0.1))``.

    The algorithm moves the target's entries as one unconstrained vector.
    """

    def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        updates, acceptance = _move(key, target, position, algorithm)
        return updates, tuning, {} if acceptance is None else {"acceptance": acceptance}

    return described(Block(lambda position: (), step), "a BlackJAX kernel")


def random_walk(target: Target, scale: float | Sequence[float] | Array = 0.1, *, acceptance: float = 0.3) -> Block:
    """Gaussian random-walk Metropolis on the unconstrained scale.

    ``scale`` is the proposal's sd, one sd for each element, or a square root of its covariance. A common
    multiple of it is tuned towards the ``acceptance`` rate during warm-up only.
    """
    spread = jnp.asarray(scale, float)

    def step(key: PRNGKeyArray, position: Position, tuning: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        def proposal(key: PRNGKeyArray, vector: Vector) -> Vector:
            noise = jnp.exp(tuning) * random.normal(key, vector.shape)
            return spread @ noise if spread.ndim == 2 else spread * noise

        updates, rate = _move(key, target, position, lambda f: blackjax.additive_step_random_walk(f, proposal))
        return updates, tune_log_scale(tuning, rate, acceptance, phase), {"acceptance": rate}

    return described(Block(lambda position: jnp.zeros(()), step), "random-walk Metropolis")


def tune_log_scale(
    log_scale: Float[Array, "*batch"], rate: Float[Array, "*batch"], goal: float, phase: Phase
) -> Float[Array, "*batch"]:
    """A Robbins-Monro step of a proposal's log scale towards the acceptance rate ``goal``, in warm-up only."""
    return log_scale + jnp.where(phase.adapting, (rate - goal) / (1 + phase.iteration) ** 0.6, 0)


def _move(
    key: PRNGKeyArray, target: Target, position: Position, build: Callable[[LogDensity], SamplingAlgorithm]
) -> tuple[Position, Any]:
    vector, logdensity, restore = target.unconstrained(position)
    algorithm = build(logdensity)
    state: Any = algorithm.init(vector, None)
    state, info = algorithm.step(key, state)
    moved = unless_stuck(state.position, getattr(state, "logdensity", 0.0))
    return restore(moved), getattr(info, "acceptance_rate", None)


def unless_stuck(vector: Vector, logdensity: Float[Array, ""] | float) -> Vector:
    """NaN where the density is NaN: there a Metropolis step would reject for ever and look healthy."""
    return jnp.where(jnp.isnan(logdensity), jnp.nan, vector)
