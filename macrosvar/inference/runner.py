"""The one runner: warm-up, thinning, seeds, progress and cores, for every model."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, Shaped

from macrosvar.errors import SamplingError, check_count
from macrosvar.inference import chunks
from macrosvar.inference.chunks import Chunk, Sampler
from macrosvar.inference.cores import Map, over_cores
from macrosvar.inference.progress import progress_bar
from macrosvar.kernels.compiling import compiled, on_device

Arrays = dict[str, Shaped[np.ndarray, "chain draw ..."]]
Describe = Callable[[str, tuple[int, ...]], str]

_CHUNK_SECONDS = 0.3
_CHUNK_BYTES = 2**22
_CHUNK_DRAWS = 1024


@dataclass(frozen=True)
class Settings:
    """Each of ``chains`` chains discards ``warmup`` sweeps, then keeps ``draws`` of them, ``thin`` apart."""

    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int

    def __post_init__(self) -> None:
        for name, minimum in {"draws": 1, "warmup": 0, "chains": 1, "seed": 0, "thin": 1}.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), minimum))


class Output(NamedTuple):
    draws: Arrays
    statistics: Arrays


def run(
    sampler: Sampler,
    data: Any,
    settings: Settings,
    *,
    progress: bool = False,
    chunk: int | None = None,
    vectorize: bool | None = None,
    describe: Describe = lambda name, index: f"{name}{list(index) or ''}",
) -> Output:
    """Run the chains.

    Parameters
    ----------
    chunk
        Sweeps between looks at the chains; by default as many as take a fraction of a second.
    vectorize
        Run all chains as one vmapped program (the default on an accelerator) rather than a thread a core.
    describe
        Names an element of the position in an error.
    """
    if chunk is not None:
        check_count("chunk", chunk)
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu"
    with over_cores(1 if vectorize else settings.chains) as spread:
        chains = _Chains(sampler, on_device(data), settings, vectorize, spread, describe)
        if sampler.independent:
            chains.draw_independently(progress)
        else:
            chains.sweep(progress, chunk)
    return chains.output


@compiled
def _call(program: Callable[..., Any], shared: tuple[Any, ...], own: tuple[Any, ...], counts: tuple[Any, ...]) -> Any:
    """``program(*shared, *own, *counts)``, mapped over chains if ``own`` starts with more than one key."""

    def one(*own: Any) -> Any:
        return program(*shared, *own, *counts)

    return (jax.vmap(one) if own[0].ndim else one)(*own)


@compiled
def _chain_key(seed: Any, chain: Any) -> PRNGKeyArray:
    return jax.numpy.vectorize(jax.random.fold_in, excluded={0})(jax.random.key(seed), chain)


class _Chains:
    """The chains of one run, in groups: each chain alone, or all together when vectorised."""

    def __init__(
        self, sampler: Sampler, data: Any, settings: Settings, vectorize: bool, spread: Map, describe: Describe
    ) -> None:
        self.sampler, self.data, self.settings, self.spread, self.describe = (sampler, data, settings, spread, describe)
        numbers = np.arange(settings.chains)
        self.groups: list[Any] = [numbers] if vectorize else list(numbers)
        self.keys = [_chain_key(np.uint64(settings.seed % 2**64), group) for group in self.groups]
        shapes = jax.eval_shape(lambda key: sampler.record(key, sampler.initial(key, data), data), jax.random.key(0))
        draw_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in shapes.values())
        self.capacity = int(np.clip(_CHUNK_BYTES // draw_bytes, 1, _CHUNK_DRAWS))
        size = settings.chains, settings.draws
        self.output = Output({name: np.empty(size + leaf.shape, leaf.dtype) for name, leaf in shapes.items()}, {})

    def sweep(self, progress: bool, chunk: int | None) -> None:
        draws, warmup, thin = self.settings.draws, self.settings.warmup, self.settings.thin
        states = [_call(chunks.start, (self.sampler, self.data), (key,), (np.int64(warmup),)) for key in self.keys]
        total, done, length = warmup + draws * thin, 0, chunk or 1

        def advance(group: int, count: int, stride: int) -> Chunk:
            shared, own = (self.sampler, self.capacity, self.data), (self.keys[group], states[group])
            return jax.block_until_ready(_call(chunks.advance, shared, own, (np.int64(count), np.int64(stride))))

        with progress_bar(total * self.settings.chains, "Compiling", "sweeps", progress) as bar:
            advance(0, 0, 1)  # compiles once, before the threads need it
            bar.reset()
            while done < total:
                kept = max(done - warmup, 0) // thin
                if done < warmup:
                    count, stride = 1, min(length, warmup - done)
                else:
                    count, stride = min(max(length // thin, 1), self.capacity, draws - kept), thin
                bar.set_description("Warming up" if done < warmup else "Sampling", refresh=False)
                began = time.perf_counter()
                results = list(self.spread(lambda i, c=count, s=stride: advance(i, c, s), range(len(states))))  # type: ignore[misc]
                for group, result in zip(self.groups, results, strict=True):
                    self._check_sweeps(group, result)
                    if done >= warmup:
                        self._store(group, kept, count, result.draws, result.statistics)
                states = [result.state for result in results]
                done += count * stride
                bar.update(count * stride * self.settings.chains)
                pace = _CHUNK_SECONDS / (time.perf_counter() - began)
                length = chunk or max(int(count * stride * min(pace, 8)), 1)

    def draw_independently(self, progress: bool) -> None:
        draws = self.settings.draws

        def draw(task: tuple[int, int]) -> int:
            group, kept = task
            shared, batch = (self.sampler, self.capacity, self.data), np.int64(kept // self.capacity)
            count = min(self.capacity, draws - kept)
            self._store(
                self.groups[group], kept, count, _call(chunks.draw_batch, shared, (self.keys[group],), (batch,)), {}
            )
            return count * np.size(self.groups[group])

        tasks = [(group, kept) for kept in range(0, draws, self.capacity) for group in range(len(self.groups))]
        with progress_bar(draws * self.settings.chains, "Sampling", "draws", progress) as bar:
            bar.update(draw(tasks[0]))  # compiles once, before the threads need it
            for count in self.spread(draw, tasks[1:]):
                bar.update(count)

    def _store(self, group: Any, kept: int, count: int, draws: dict[str, Any], statistics: dict[str, Any]) -> None:
        lead = np.ndim(group)
        for store, arrays in ((self.output.draws, draws), (self.output.statistics, statistics)):
            for name, buffer in arrays.items():
                values = np.asarray(buffer)[(slice(None),) * lead + (slice(count),)]
                if store is self.output.draws and not np.isfinite(values).all():
                    element = self._first_bad(name, values, lead + 1)
                    raise SamplingError(f"A draw of {element} is not finite. {_REMEDY}")
                if name not in store:
                    store[name] = np.empty((self.settings.chains, self.settings.draws, *values.shape[lead + 1 :]))
                store[name][group, kept : kept + count] = values

    def _check_sweeps(self, group: Any, chunk: Chunk) -> None:
        for (block, name), finite in chunk.finite.items():
            if not np.all(np.asarray(finite)):
                member = (int(np.argmin(np.asarray(finite))),) if np.ndim(group) else ()
                element = self._first_bad(name, np.asarray(chunk.state.position[name])[member], 0)
                raise SamplingError(
                    f"Block {block!r} drew a value of {element} that is not finite, in sweep "
                    f"{np.asarray(chunk.state.phase.iteration)[member]} of chain {group[member]}. {_REMEDY}"
                )

    def _first_bad(self, name: str, values: Shaped[np.ndarray, "..."], lead: int) -> str:
        index = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)[lead:]
        return self.describe(name, tuple(int(i) for i in index))


_REMEDY = "Look for extreme or nearly collinear series, or tighten the prior."
