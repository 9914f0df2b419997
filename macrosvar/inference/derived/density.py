"""What can be read off a density without knowing its form: its terms, which sites they involve, and a start."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.inference.blocks import within_support
from macrosvar.inference.composition import Position
from macrosvar.inference.derived.unrolling import unrolled
from macrosvar.inference.sites import Density, Law, Site, latent_sites, traced
from macrosvar.kernels import random
from macrosvar.runtime.libraries import Constraint, Distribution, biject_to, constraints, handlers

ATTEMPTS = 64

LogDensity = Callable[[Position], Float[Array, ""]]


def terms(density: Density, data: Any, position: Position) -> Position:
    """The log density of each sample site."""

    def term(site: Site) -> Float[Array, ""]:
        value = jnp.sum(site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"]))
        return value if site["is_observed"] else within_support(value, site)

    return {name: term(site) for name, site in traced(density, data, position).items() if site["type"] == "sample"}


def partial_sums(
    density: Density, data: Any, shapes: Mapping[str, Array | jax.ShapeDtypeStruct]
) -> Callable[[Collection[str]], LogDensity]:
    """For any names, the sum of those terms as a function of the position, which computes nothing else."""
    trace = jax.make_jaxpr(lambda position: terms(density, data, position), return_shape=True)
    whole, every = trace(dict(shapes))
    quick = unrolled(whole.jaxpr)

    def some(names: Collection[str]) -> LogDensity:
        program = dce_jaxpr(quick, [name in names for name in sorted(every)], instantiate=True)[0]
        function = jax.jit(
            lambda *values: sum(jaxpr_as_fun(ClosedJaxpr(program, whole.consts))(*values), jnp.zeros(()))
        )
        return lambda position: function(*(position[name] for name in sorted(shapes)))

    return some


def reached(program: Jaxpr, argument: int) -> list[bool]:
    """For each of a program's results, whether an argument may affect it. It errs only towards yes."""
    affected = {program.invars[argument]}
    for operation in program.eqns:
        if any(not isinstance(value, Literal) and value in affected for value in operation.invars):
            affected.update(operation.outvars)
    return [not isinstance(value, Literal) and value in affected for value in program.outvars]


def elementary(support: Constraint) -> Constraint:
    """The support of one element, vector or matrix."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def scattered(density: Density, data: Any, key: PRNGKeyArray, attempt: Int[Array, ""] | int) -> dict[str, Site]:
    """The latent sites, each near its prior mean given those before it. Later attempts are nearer and farther."""
    radius, count = 2.0 ** (jnp.where(attempt % 2, -attempt, attempt) / 8), iter(range(2**31))

    def value(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        own = random.fold_in(random.fold_in(key, attempt), next(count))
        return _near_centre(own, site["fn"], tuple(site["kwargs"].get("sample_shape", ())), radius)

    return latent_sites(handlers.trace(handlers.substitute(density, substitute_fn=value)).get_trace(data))


def start(density: Density, data: Any, key: PRNGKeyArray) -> Position:
    """The first `scattered` position at which the density is finite."""

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        position = {name: site["value"] for name, site in scattered(density, data, key, state[0]).items()}
        return state[0] + 1, position, jnp.isfinite(sum(terms(density, data, position).values()))

    once = jax.jit(lambda number: attempt((number,)))
    empty = jax.tree.map(jnp.zeros_like, once.eval_shape(jnp.zeros((), int)))
    return dict(lax.while_loop(lambda state: (state[0] < ATTEMPTS) & ~state[2], lambda state: once(state[0]), empty)[1])


def _near_centre(key: PRNGKeyArray, law: Distribution, repeats: tuple[int, ...], radius: Float[Array, ""]) -> Array:
    shape, support = law.shape(repeats), elementary(law.support)
    if support.is_discrete:
        return jnp.asarray(law.sample(key, repeats))
    to = biject_to(law.support)
    free = to.inv(jnp.broadcast_to(_moment(law, "mean"), shape))
    free = jnp.where(jnp.isfinite(free), free, 0)
    noise = radius * (2 * random.uniform(key, free.shape) - 1)
    if isinstance(support, type(constraints.positive_definite) | type(constraints.lower_cholesky)):
        root = to(free) if support is constraints.lower_cholesky else jnp.linalg.cholesky(to(free))
        root = root @ biject_to(constraints.lower_cholesky)(noise / shape[-1])  # which keeps the series' units
        return jnp.asarray(root if support is constraints.lower_cholesky else root @ root.mT)
    if support is constraints.real:
        noise *= jnp.fmin(jnp.sqrt(_moment(law, "variance")), 0.1 if isinstance(law, Law) else 1.0)
    return jnp.asarray(to(free + noise / (shape[-1] if support.event_dim > 1 else 1)))


def _moment(law: Distribution, name: str) -> Array:
    """NaN where NumPyro does not know it."""
    try:
        return jnp.asarray(getattr(law, name), float)
    except (NotImplementedError, ValueError, TypeError):
        return jnp.array(jnp.nan)
