"""`automatic`: the sweep that a plan describes, with a Metropolis step that guards every exact draw."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.errors import SpecificationError, listing, unknown
from macrosvar.inference.blocks import Target, conditional, unless_stuck
from macrosvar.inference.composition import (
    GUARD,
    Block,
    Draw,
    Phase,
    Position,
    Statistics,
    Sweep,
    described,
    gibbs,
    moved_by,
)
from macrosvar.inference.derived.density import LogDensity, partial_sums
from macrosvar.inference.derived.families import FAMILIES, Family
from macrosvar.inference.derived.plan import DISCRETE, NUTS, Plan, joined, plan_of
from macrosvar.inference.hamiltonian import nuts
from macrosvar.inference.sites import Density
from macrosvar.kernels import random
from macrosvar.runtime.compiling import on_device
from macrosvar.runtime.libraries import SamplingAlgorithm
from macrosvar.runtime.precision import float64

_MOST_DENSE, _MOST_WHITENED = 100, 1000  # elements that NUTS moves

Planner = Callable[[Density, Any], Plan]

_PLANNER: ContextVar[Planner | None] = ContextVar("planner", default=None)


@float64()
def automatic(density: Density, data: Any, /, **blocks: Block | Draw) -> Sweep:
    """The sweep for the NumPyro model ``density(data)``. Print it to see each site's block.

    A site whose conditional is normal, gamma, inverse gamma, Wishart or inverse Wishart is drawn from it, and NUTS
    moves the rest together. Families are recognised from the density's values at several states, and their
    parameters are read off its derivatives in every sweep. Each draw is then a Metropolis-Hastings proposal, which
    is always accepted if the family is right and keeps the posterior right if it is not.

    Parameters
    ----------
    **blocks
        Blocks of your own, as in `gibbs`. The sites that they update are left to them.
    """
    return _composed(density, data, (_PLANNER.get() or _plan_for_any)(density, data), blocks)


@dataclass(frozen=True)
class KnowingData:
    """A model's ``sweep``, in which `automatic` looks at the model's own numbers even while ``data`` is traced."""

    sweep: Callable[[Any], SamplingAlgorithm]
    concrete: Any = field(compare=False)

    def __call__(self, data: Any) -> SamplingAlgorithm:
        plans: list[Plan] = []

        def noting(density: Density, data: Any) -> Plan:
            plans.append(plan_of(density, data))
            return plans[-1]

        def recalling(density: Density, data: Any) -> Plan:
            if not plans:
                with jax.core.eval_context(), _planning(noting):
                    self.sweep(on_device(self.concrete))
            return plans.pop(0)

        with _planning(recalling):
            return self.sweep(data)


@contextmanager
def _planning(planner: Planner) -> Iterator[None]:
    token = _PLANNER.set(planner)
    try:
        yield
    finally:
        _PLANNER.reset(token)


def _plan_for_any(density: Density, data: Any) -> Plan:
    """Under someone else's ``jit``, made-up numbers stand in for traced data. The guard makes that harmless."""
    rng = np.random.default_rng(0)

    def made_up(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.ones(leaf.shape, leaf.dtype)
        values = rng.uniform(0.5, 1, leaf.shape)
        is_square = leaf.ndim > 1 and leaf.shape[-1] == leaf.shape[-2]
        return values @ values.mT + np.eye(leaf.shape[-1]) if is_square else values

    # The density itself may hold traced values.
    with suppress(jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError), jax.core.eval_context():
        return plan_of(density, jax.tree.map(made_up, data))
    return plan_of(density, data, probe=False)


def _composed(density: Density, data: Any, plan: Plan, own: dict[str, Block | Draw]) -> Sweep:
    taken = {site for block in own.values() for site in moved_by(block, plan.shapes)}
    steps = [step._replace(sites=tuple(site for site in step.sites if site not in taken)) for step in plan.steps]

    sum_of = partial_sums(density, data, plan.shapes)

    def log_density(sites: tuple[str, ...]) -> LogDensity:
        return sum_of(frozenset().union(*(plan.terms[site] for site in sites)))

    if discrete := [site for step in steps if step.family == DISCRETE for site in step.sites]:
        raise SpecificationError(
            f"{listing(discrete)} is discrete, and no block is derived for such a site. Sum it out of the density, "
            "or define sweep as automatic(density, data, name=block) with a block that draws it."
        )
    exact, last = {}, {}
    for family, law in FAMILIES.items():
        for sites in (step.sites for step in steps if step.family == family and step.sites):
            exact["_and_".join(sites)] = described(_guarded(sites, law, log_density(sites)), f"{family}, exact")
    if rest := tuple(site for step in steps if step.family == NUTS for site in step.sites):
        notes = [f"NUTS on {', '.join(rest)}", *(step.note for step in steps if step.note and step.sites)]
        target = Target(conditional(density, data, *rest).supports, log_density(rest))
        last[rest[0] if len(rest) == 1 else "nuts"] = described(_tuned(target, rest, plan), "; ".join(notes))
    if clashing := own.keys() & (exact | last).keys():
        raise SpecificationError(
            f"The block {listing(clashing)} must update all the sites of the one that it replaces."
        )
    sweep = gibbs(**exact, **own, **last)

    def swapped(**others: Block | Draw) -> Sweep:
        for name in others.keys() - {*sweep.blocks, *plan.shapes}:
            raise unknown("block or site", name, dict.fromkeys([*sweep.blocks, *plan.shapes]))
        return _composed(density, data, plan, own | others)

    sweep.swapped = swapped
    return sweep


def _tuned(target: Target, sites: tuple[str, ...], plan: Plan) -> Block:
    """NUTS, whitened by the curvature if it moves something like a regression's coefficients."""
    size, real = (sum(plan.shapes[site].size for site in some) for some in (sites, plan.real.intersection(sites)))
    return nuts(
        target, metric="dense" if 1 < size <= _MOST_DENSE else "diagonal", curvature=real > 1 and size <= _MOST_WHITENED
    )


def _accepts(key: PRNGKeyArray, log_ratio: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.log(random.uniform(key)) < log_ratio


def _guarded(sites: tuple[str, ...], family: Family, log_density: LogDensity) -> Block:
    """Independence Metropolis-Hastings. After the warm-up the proposal depends only on the other sites.

    The tuning is the point at which derivatives are taken. It follows the chain in the warm-up, so that it has the
    scale of the draws and no digits are lost.
    """

    def step(key: PRNGKeyArray, position: Position, at: Any, phase: Phase) -> tuple[Position, Any, Statistics]:
        (value, restore), (draw_key, accept_key) = joined(position, sites), random.split(key)

        def conditional(value: Array) -> Float[Array, ""]:
            return log_density(position | restore(value))

        law = family.law(conditional, at)
        both = jnp.stack([value, law.sample(draw_key)])
        densities = jax.vmap(conditional)(both)
        weights = densities - jax.vmap(law.log_prob)(both)
        accepted = jnp.isfinite(weights[1]) & _accepts(accept_key, weights[1] - weights[0])
        new = unless_stuck(jnp.where(accepted, both[1], value), densities[0])
        near = new if law.centre is None else jnp.where(accepted, law.centre, new)
        return restore(new), jnp.where(phase.adapting, near, at), {GUARD: accepted.astype(float)}

    return Block(lambda position: family.origin(joined(position, sites)[0]), step)
