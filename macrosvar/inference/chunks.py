"""The compiled programs that move one chain on by a chunk of sweeps.

A sweep's key depends only on the chain's key and the sweep's number, and loop lengths are inputs. So draws do
not depend on how a run is cut into chunks, and one program serves warm-up, sampling and any thinning.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from macrosvar.inference.blocks import conditional
from macrosvar.inference.composition import GibbsState, Position, Statistics, gibbs
from macrosvar.inference.hamiltonian import nuts
from macrosvar.inference.keys import Keys, typed
from macrosvar.runtime.batching import least
from macrosvar.runtime.libraries import SamplingAlgorithm

_CHUNK_BYTES = 2**22
_CHUNKS_TOGETHER = 4  # more vmapped chains share the room of this many, since each call has to clear it all
_CHUNK_DRAWS = 1024


@dataclass(frozen=True)
class Sampler:
    """What the runner needs of a model. Equal samplers share compiled programs, so use no closures here.

    ``initial(key, data)`` is a chain's first position, ``sweep(data)`` comes from `gibbs`, and
    ``record(key, position, data)`` is what a kept draw stores. ``independent`` says that a sweep is an
    exact draw whatever the position, so that many can be made at once and none is discarded. ``program`` is a
    digest of what a user's functions trace to now, since what they call may have been edited. ``brief`` asks for
    cheaper compiler settings, for a sweep that is no slower under them. ``prepare(data)``, if given, is what
    the three functions get in place of the data, such as statistics whose shape does not depend on the sample's length.
    ``together`` is how many chains are vmapped, which the runner sets.
    """

    initial: Callable[[PRNGKeyArray, Any], Position]
    sweep: Callable[[Any], SamplingAlgorithm]
    record: Callable[[PRNGKeyArray, Position, Any], Position]
    independent: bool = False
    program: str | None = None
    brief: bool = False
    prepare: Callable[[Any], Any] | None = None
    together: int = 1


@functools.cache
def nuts_sweep(density: Callable[[Any], None], curvature: bool = True) -> Callable[[Any], SamplingAlgorithm]:
    """The sweep that runs NUTS on every latent site of a NumPyro model."""
    return lambda data: gibbs(nuts=nuts(conditional(density, data), curvature=curvature))


class Chunk(NamedTuple):
    """``draws`` and ``statistics`` have a leading axis of the chunk's capacity, filled from the front.

    The chain stops at the first sweep in which an entry of ``finite`` is false, and ``state`` is then the
    end of that sweep. Vmapped chains all stop there.
    """

    state: GibbsState
    finite: dict[tuple[str, str], Bool[Array, ""]]
    draws: Position
    statistics: Statistics


def start(sampler: Sampler, data: Any, keys: Keys, warmup: Int[Array, ""]) -> GibbsState:
    """A chain before its first sweep."""
    init: Any = sampler.sweep(data).init
    return _firmly_typed(init(sampler.initial(typed(keys.start), data), warmup=warmup))


def advance(
    sampler: Sampler,
    data: Any,
    keys: Keys,
    state: GibbsState,
    count: Int[Array, ""],
    stride: Int[Array, ""],
) -> Chunk:
    """Record ``count`` draws, each after ``stride`` sweeps, with the sweeps' statistics averaged."""
    sweep_key, record_key = typed(keys.sweep), typed(keys.record)
    algorithm, state = sampler.sweep(data), state._replace(phase=jax.tree.map(least, state.phase))
    # Under jit each is traced once, though it is needed both for its shapes and in the loop.
    step = jax.jit(lambda state: algorithm.step(jax.random.fold_in(sweep_key, state.phase.iteration), state))
    record = jax.jit(
        lambda state: sampler.record(jax.random.fold_in(record_key, state.phase.iteration), state.position, data)
    )
    info, shapes = step.eval_shape(state)[1], dict(record.eval_shape(state))
    capacity = _capacity(shapes, _CHUNK_BYTES * _CHUNKS_TOGETHER // max(sampler.together, _CHUNKS_TOGETHER))

    def healthy(finite: Mapping[tuple[str, str], Array]) -> Bool[Array, ""]:
        return least(functools.reduce(jnp.logical_and, finite.values(), jnp.array(True)))

    def sweep(carry: Any) -> Any:
        done, state, _, sums = carry
        state, info = step(state)
        return done + 1, state, info.finite, jax.tree.map(jnp.add, sums, info.statistics)

    def keep(carry: tuple[int, Chunk]) -> tuple[int, Chunk]:
        slot, chunk = carry
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), info.statistics)
        _, state, finite, sums = lax.while_loop(
            lambda carry: (carry[0] < stride) & healthy(carry[2]), sweep, (0, chunk.state, chunk.finite, nothing)
        )
        draws = jax.tree.map(lambda buffer, value: buffer.at[slot].set(value), chunk.draws, dict(record(state)))
        means = jax.tree.map(lambda buffer, total: buffer.at[slot].set(total / stride), chunk.statistics, sums)
        return slot + 1, Chunk(state, finite, draws, means)

    empty = Chunk(
        state,
        jax.tree.map(lambda _: jnp.array(True), info.finite),
        jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes),
        jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape)), info.statistics),
    )
    chunk = lax.while_loop(lambda carry: (carry[0] < count) & healthy(carry[1].finite), keep, (0, empty))[1]
    return _firmly_typed(chunk)


def draw_batch(sampler: Sampler, data: Any, keys: Keys, batch: Int[Array, ""]) -> Position:
    """The ``batch``-th chunk of draws of an independent sampler, made at once."""
    algorithm, key = sampler.sweep(data), typed(keys.chain)
    state = algorithm.init(sampler.initial(key, data), None)
    record = jax.jit(lambda key, position: dict(sampler.record(key, position, data)))
    capacity = _capacity(record.eval_shape(key, state.position), _CHUNK_BYTES)

    def draw(key: PRNGKeyArray) -> Position:
        sweep_key, record_key = jax.random.split(key)
        moved: Any = algorithm.step(sweep_key, state)[0]
        return record(record_key, moved.position)

    return jax.vmap(draw)(jax.random.split(jax.random.fold_in(key, batch), capacity))


def one_sweep(sampler: Sampler, data: Any, key: PRNGKeyArray, warmup: Int[Array, ""]) -> Any:
    """All that a sampler computes, once. It is only traced, to tell one sampler from another."""
    algorithm: Any = sampler.sweep(data)
    state, info = algorithm.step(key, algorithm.init(sampler.initial(key, data), warmup=warmup))
    return state, info.statistics, dict(sampler.record(key, state.position, data))


def _capacity(draw: Position, room: int) -> int:
    """How many draws a chunk of that many bytes holds."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in draw.values())
    return min(max(room // max(size, 1), 1), _CHUNK_DRAWS)


def _firmly_typed(tree: Any) -> Any:
    """Without weak types, so that a new, an advanced and a restored state all fit one compiled program."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)
