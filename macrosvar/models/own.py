"""What `Model` makes of a user's density and blocks: records, draws from the prior, and swapped sweeps."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from macrosvar.errors import SpecificationError, listing
from macrosvar.inference.blocks import standing_in
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Block, Draw, Position, Sweep, as_block, described, gibbs, moved_by
from macrosvar.inference.sites import Density, prior_draw, traced
from macrosvar.kernels import random
from macrosvar.runtime.freezing import freeze, thaw
from macrosvar.runtime.libraries import SamplingAlgorithm

Record = Callable[[PRNGKeyArray, Position, Any], Position]
Replacement = Block | Draw | Callable[[Any], Block | Draw]

_REDRAWS = 32


@dataclass(frozen=True)
class WithDeterministic:
    """The record of a position and the density's deterministic sites."""

    density: Density

    def __call__(self, key: PRNGKeyArray, position: Position, data: Any) -> Position:
        with suppress(Exception):  # a sweep by hand need not keep the density's sites, nor its density be finished
            sites = traced(self.density, data, position)
            return {
                name: jnp.asarray(s["value"]) for name, s in sites.items() if s["type"] == "deterministic"
            } | position
        return position


def shapes_of(sampler: Sampler, data: Any) -> tuple[Position, Position]:
    """The shapes of a position and of its record."""

    def both(frozen: Any) -> tuple[Position, Position]:
        key = jax.random.key(0)
        position = {name: jnp.asarray(value) for name, value in sampler.initial(key, thaw(frozen)).items()}
        return position, dict(sampler.record(key, position, thaw(frozen)))

    return tuple(jax.eval_shape(both, freeze(data)))


def observed_values(density: Density, data: Any, position: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The values of the observed sites that do not depend on the position, of which only the shapes are used."""
    found: dict[str, Any] = {}

    def look(position: Position, eagerly: bool) -> None:
        with jax.ensure_compile_time_eval() if eagerly else nullcontext():
            sites = traced(density, data, position).items()
        found.update({name: s["value"] for name, s in sites if s.get("is_observed") and jnp.size(s["value"])})

    with suppress(Exception):  # as in `WithDeterministic`
        for eagerly in (False, True):  # the second is for a density that transforms its data
            jax.eval_shape(partial(look, eagerly=eagerly), dict(position))
            if not any(isinstance(value, jax.core.Tracer) for value in found.values()):
                break
    return {name: np.asarray(value) for name, value in found.items() if not isinstance(value, jax.core.Tracer)}


@dataclass(frozen=True)
class PriorSweep:
    """Independent draws of the latent sites. One that overflows, as under a very diffuse prior, is made again."""

    density: Density
    record: Record

    def __call__(self, data: Any) -> Sweep:
        def draw(key: PRNGKeyArray, position: Position) -> Position:
            def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
                drawn = prior_draw(self.density, data, random.fold_in(key, state[0]))
                if absent := [name for name in drawn if name not in position]:
                    raise SpecificationError(f"The prior cannot be drawn, since the position lacks {listing(absent)}.")
                new = position | {name: jnp.asarray(value, position[name].dtype) for name, value in drawn.items()}
                sizes = [jnp.abs(value).max(initial=0) for value in self.record(key, new, data).values()]
                return state[0] + 1, new, jnp.isfinite(jnp.array(sizes, float) ** 2).all()

            first = jnp.zeros((), int), position, jnp.array(False)
            return dict(lax.while_loop(lambda state: (state[0] < _REDRAWS) & ~state[2], attempt, first)[1])

        return gibbs(prior=draw)


def composed(sweep: SamplingAlgorithm) -> Sweep:
    if not isinstance(sweep, Sweep):
        raise SpecificationError("This model's sweep has no blocks, since neither gibbs nor automatic made it.")
    return sweep


class Swapped:
    """A model's ``sweep`` with some blocks replaced. ``adapt(data, block)`` fits a block to the model's position."""

    def __init__(
        self,
        sweep: Callable[[Any], SamplingAlgorithm],
        blocks: Mapping[str, Replacement],
        original: Any,
        adapt: Callable[[Any, Block], Block],
    ) -> None:
        for name, block in blocks.items():
            if not isinstance(block, Block) and (isinstance(block, tuple) or not callable(block)):
                raise SpecificationError(
                    f"{name} must be a block, as from exact or nuts; a function (key, position) -> new values; or a "
                    f"function of the model's data that returns either. It cannot be a {type(block).__name__}."
                )
        self.sweep, self.replacements, self.original, self.adapt = sweep, dict(blocks), original, adapt
        self.__module__ = "own"  # so that runs treat it as the user's code that it holds

    def __call__(self, data: Any) -> Sweep:
        return composed(self.sweep(data)).swapped(**{name: self._block(name, data) for name in self.replacements})

    def require_every_entry(self, data: Any, position: Position) -> None:
        """An error if an entry that the old sweep moved would stay at its start."""
        old, new = composed(self.sweep(data)).blocks, self(data).blocks
        changed = {name: block for name, block in new.items() if name in self.replacements}
        lost = {entry for name in changed.keys() & old.keys() for entry in moved_by(old[name], position)}
        for name in [*changed, *(name for name in new if name not in changed)]:
            if lost or name in changed:
                lost -= set(moved_by(new[name], position))
        if lost:
            raise SpecificationError(
                f"No block would update {listing(sorted(lost))}, as {listing(changed)} did. Return it from the new "
                "block; unchanged, if it is meant to stay fixed."
            )

    def _block(self, name: str, data: Any) -> Block:
        given: Any = self.replacements[name]
        own = as_block(given(data) if _takes_only_data(given) else given)

        def on_data(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                with standing_in(self.original, data):
                    return function(*arguments)

            return call

        block = self.adapt(data, Block(on_data(own.init), on_data(own.step)))
        return described(block, f"{getattr(own, 'about', 'written by hand')} (your own)")


def _takes_only_data(block: Any) -> bool:
    if isinstance(block, Block):
        return False
    try:
        inspect.signature(block).bind(None)
    except TypeError:
        return False
    return True
