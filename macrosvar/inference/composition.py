"""Gibbs composition: named blocks, taken in order, as one BlackJAX sampling algorithm."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from macrosvar.errors import SpecificationError, unknown
from macrosvar.runtime.importing import Deferred

if TYPE_CHECKING:
    from macrosvar.inference.sweeps import Sweep as Sweep
else:
    Sweep = Deferred("macrosvar.inference.sweeps", "Sweep")

Position = dict[str, Array]
Statistics = dict[str, Array]
Draw = Callable[[PRNGKeyArray, Position], Mapping[str, Array]]

GUARD = "guard_acceptance"  # the statistic of a derived block: the share of its draws that were accepted


class Phase(NamedTuple):
    """Where the chain is. A block may tune itself only while ``adapting``."""

    iteration: Int[Array, ""]
    warmup: Int[Array, ""]

    @property
    def adapting(self) -> Bool[Array, ""]:
        return self.iteration < self.warmup


class Block(NamedTuple):
    """A step with tuning of its own.

    ``init(position) -> tuning`` and ``step(key, position, tuning, phase) -> (updates, tuning, statistics)``,
    where ``updates`` holds only the entries that the block changes.
    """

    init: Callable[[Position], Any]
    step: Callable[[PRNGKeyArray, Position, Any, Phase], tuple[Mapping[str, Array], Any, Statistics]]


class Described(Block):
    """A block that says what it does, for printing a sweep."""

    about: str


def described(block: Block | Draw, about: str) -> Block:
    own = Described(*as_block(block))
    own.about = about
    return own


def as_block(block: Block | Draw) -> Block:
    if isinstance(block, Block):
        return block
    return Block(lambda position: (), lambda key, position, tuning, phase: (block(key, position), (), {}))


class Blocks(dict[str, Block]):
    """A sweep's blocks by name, in their order."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:{width}}  {getattr(own, 'about', 'written by hand')}" for name, own in self.items())


class GibbsState(NamedTuple):
    position: Position
    tuning: dict[str, Any]
    phase: Phase


class GibbsInfo(NamedTuple):
    """``finite`` says, for each (block, entry) in sweep order, whether the update was finite."""

    finite: OrderedDict[tuple[str, str], Bool[Array, ""]]
    statistics: Statistics


def gibbs(**blocks: Block | Draw) -> Sweep:
    """Compose blocks into a sweep.

    Parameters
    ----------
    **blocks
        In sweep order. Each is a `Block` (see `exact`, `kernel`, `random_walk` and `nuts`), or a function
        ``(key, position) -> {name: new value}`` that draws from a conditional distribution.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        ``init(position, rng_key=None, *, warmup=0)`` and ``step(key, state) -> (state, info)``. Blocks tune
        themselves in the first ``warmup`` steps and are fixed afterwards. Its ``blocks`` lists them.
    """
    if not blocks:
        raise SpecificationError("gibbs needs at least one block, as in gibbs(mean=draw_mean).")
    steps = Blocks({name: as_block(block) for name, block in blocks.items()})

    def init(position: Any, rng_key: PRNGKeyArray | None = None, *, warmup: int | Array = 0) -> GibbsState:
        start = {name: jnp.asarray(value, jnp.result_type(value)) for name, value in position.items()}
        tuning = {name: block.init(start) for name, block in steps.items()}
        return GibbsState(start, tuning, Phase(jnp.zeros((), int), jnp.asarray(warmup, int)))

    def step(rng_key: PRNGKeyArray, state: Any) -> tuple[GibbsState, GibbsInfo]:
        position, tuning, phase = dict(state.position), dict(state.tuning), state.phase
        info = GibbsInfo(OrderedDict(), {})
        for key, (name, block) in zip(jax.random.split(rng_key, len(steps)), steps.items(), strict=True):
            updates, tuning[name], statistics = block.step(key, dict(position), tuning[name], phase)
            position.update(_conforming(name, updates, position))
            info.finite.update({(name, entry): jnp.isfinite(position[entry]).all() for entry in updates})
            info.statistics.update({f"{name}_{label}": value for label, value in statistics.items()})
        return GibbsState(position, tuning, phase._replace(iteration=phase.iteration + 1)), info

    def swapped(**others: Block | Draw) -> Sweep:
        for name in others.keys() - steps.keys():
            raise unknown("block", name, steps)
        return gibbs(**{**steps, **others})

    sweep = Sweep(init, step)
    sweep.blocks, sweep.swapped = steps, swapped
    return sweep


def moved_by(block: Block | Draw, position: Mapping[str, Array | jax.ShapeDtypeStruct]) -> list[str]:
    """The entries that a block updates. Only the shapes of the position are used."""
    own = as_block(block)

    def once(position: Position) -> Mapping[str, Array]:
        phase = Phase(jnp.zeros((), int), jnp.zeros((), int))
        return own.step(jax.random.key(0), position, own.init(position), phase)[0]

    updates = jax.eval_shape(once, dict(position))
    if not isinstance(updates, Mapping):
        raise SpecificationError(f"A block must return a dict of new values, not {type(updates).__name__}.")
    return list(updates)


def _conforming(block: str, updates: Mapping[str, Array], position: Position) -> Position:
    """The updates in the position's types, or an error if they do not fit it."""
    if not isinstance(updates, Mapping):
        raise SpecificationError(f"Block {block!r} must return a dict of new values, not {type(updates).__name__}.")
    for name, value in updates.items():
        if name not in position:
            raise unknown(f"entry from block {block!r}:", name, position)
        if jnp.shape(value) != position[name].shape:
            raise SpecificationError(
                f"Block {block!r} gave {name!r} the shape {jnp.shape(value)}, but it starts as {position[name].shape}."
            )
    return {name: jnp.asarray(value, position[name].dtype) for name, value in updates.items()}
