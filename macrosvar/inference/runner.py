"""The one runner: warm-up, thinning, seeds, progress, checkpoints, cores and devices, for every model."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from macrosvar.errors import SamplingError, check_count
from macrosvar.inference import chunks
from macrosvar.inference.chunks import Chunk, Sampler
from macrosvar.inference.failures import Describe, Failure, by_position, failed_draws, failed_sweeps
from macrosvar.inference.groups import Group, divide
from macrosvar.runtime import memory
from macrosvar.runtime.cores import Map, core_count, local_devices, over_cores
from macrosvar.runtime.precision import float64
from macrosvar.runtime.progress import progress_bar
from macrosvar.storage.checkpoint import Checkpoint
from macrosvar.storage.snapshot import Arrays, Output, Snapshot

_CHUNK_SECONDS = 0.3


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


def run(
    sampler: Sampler,
    data: Any,
    settings: Settings,
    *,
    progress: bool = False,
    chunk: int | None = None,
    vectorize: bool | None = None,
    describe: Describe = by_position,
) -> Output:
    """Run the chains from start to end. `Run` describes the arguments."""
    chains = Run(sampler, data, settings, chunk=chunk, vectorize=vectorize, describe=describe)
    chains.complete(progress)
    return chains.output


class _Reached(NamedTuple):
    """The end of the last whole chunk. It is replaced in one step, so Ctrl-C never finds it half changed."""

    sweeps: int
    kept: int
    states: Sequence[Any]


class Run:
    """The chains of one run, which advance together. What they have drawn outlives an error or an interrupt.

    Parameters
    ----------
    start
        Where an earlier run of the same sampler, data and settings stopped.
    chunk
        Sweeps between looks at the chains; by default as many as take a fraction of a second.
    vectorize
        Run each device's chains as one vmapped program (the default on an accelerator), not a thread a core.
    describe
        Names an element of the position in an error.
    """

    def __init__(
        self,
        sampler: Sampler,
        data: Any,
        settings: Settings,
        *,
        start: Snapshot | None = None,
        chunk: int | None = None,
        vectorize: bool | None = None,
        describe: Describe = by_position,
    ) -> None:
        self.sampler, self.settings, self.describe = sampler, settings, describe
        self.chunk = None if chunk is None else check_count("chunk", chunk)
        self.devices = local_devices()[: settings.chains]
        self._accelerated = self.devices[0].platform != "cpu"
        with float64():
            together = self._accelerated if vectorize is None else vectorize
            self.groups = divide(sampler, data, settings.chains, settings.seed, self.devices, together)
        self._start, self._stored, self._spare = start, Output({}, {}), 0
        self._reached: _Reached | None = None

    @property
    def kept(self) -> int:
        """The draws that every chain has so far."""
        return 0 if self._reached is None else self._reached.kept + self._spare

    @property
    def output(self) -> Output:
        """Those draws."""
        return self._stored.first(self.kept)

    def snapshot(self) -> Snapshot:
        """The end of the last whole chunk."""
        assert self._reached is not None
        sweeps, kept, states = self._reached
        if states:
            packed = np.concatenate([group.pack(state) for group, state in zip(self.groups, states, strict=True)])
        else:
            packed = np.empty((self.settings.chains, 0), np.uint8) if self._start is None else self._start.state
        return Snapshot(sweeps, kept, packed, self._stored.first(kept))

    def complete(self, progress: bool = False, checkpoint: Checkpoint | None = None) -> None:
        """Run to the end. The checkpoint is brought up to date on the way, at the end, and when the run stops."""
        draws, chains, independent = self.settings.draws, self.settings.chains, self.sampler.independent
        if self._start is not None and self._start.kept == draws:
            self._allocate(*self._start.output, lead=2)
            self._reached = _Reached(self._start.sweeps, draws, ())
            return
        total, unit = (draws, "draws") if independent else (self.settings.warmup + draws * self.settings.thin, "sweeps")
        threads = max(len(self.groups), 2)  # a lone chain has a second thread to compile in
        with (
            over_cores(threads, accelerated=self._accelerated) as spread,
            progress_bar(total * chains, "Compiling", unit, progress) as bar,
        ):
            try:
                for step, reached in enumerate(self._batches(spread) if independent else self._chunks(spread)):
                    self._reached = reached
                    if checkpoint is not None and checkpoint.due:
                        checkpoint.write(self.snapshot())
                    warming = not independent and reached.sweeps < self.settings.warmup
                    bar.set_description("Warming up" if warming else "Sampling", refresh=False)
                    if not step:
                        bar.reset()
                        bar.initial = bar.n = bar.last_print_n = reached.sweeps * chains
                    bar.update(reached.sweeps * chains - bar.n)
            except (KeyboardInterrupt, SamplingError):
                self._save(checkpoint)
                raise
            self._save(checkpoint)

    def _save(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is not None and self._reached is not None:
            checkpoint.write(self.snapshot())

    def _chunks(self, spread: Map) -> Iterator[_Reached]:
        """The start, once all is compiled, and then the end of each chunk of sweeps."""
        draws, warmup, thin = self.settings.draws, self.settings.warmup, self.settings.thin
        states, capacity = self._first_states(spread)
        (done, kept), length = (0, 0) if self._start is None else self._start[:2], self.chunk or 1

        def advance(which: Sequence[int], count: int, stride: int) -> list[Chunk]:
            return list(spread(lambda i: self.groups[i].call(chunks.advance, count, stride, state=states[i]), which))

        advance(self._one_a_device(), 0, 1)  # compiles once, before all threads need it
        yield _Reached(done, kept, states)
        while kept < draws:
            if warming := done < warmup:
                count, stride = 1, min(length, warmup - done)
            else:
                count, stride = min(max(length // thin, 1), capacity, draws - kept), thin
            began = time.perf_counter()
            results = advance(range(len(states)), count, stride)
            failures: list[Failure] = []
            for group, result in zip(self.groups, results, strict=True):
                failures += failed_sweeps(group, result, done, stride, self.describe)
                if not warming:
                    failures += self._store(group, (result.draws, result.statistics), slice(0, count), kept)
            self._stop_at(failures)
            states, done, kept = (
                [result.state for result in results],
                done + count * stride,
                kept + count * (not warming),
            )
            pace = _CHUNK_SECONDS / (time.perf_counter() - began)
            length = self.chunk or max(int(count * stride * min(pace, 8)), 1)
            yield _Reached(done, kept, states)

    def _first_states(self, spread: Map) -> tuple[list[Any], int]:
        """The chains' states, new or restored, and the capacity of a chunk."""
        warmup, first, start = self.settings.warmup, self.groups[0], self._start
        like = first.trace(chunks.start, warmup).out_info
        # Where there is a second core, it compiles the start while this thread traces the sweep.
        opening = spread(lambda group: group.call(chunks.start, warmup), [first] if start is None else [])
        shapes: Chunk = first.trace(chunks.advance, 0, 1, state=like).out_info
        capacity = self._allocate(shapes.draws, shapes.statistics, lead=first.chains.ndim + 1)
        if start is None:
            return [*opening, *(group.call(chunks.start, warmup) for group in self.groups[1:])], capacity
        return [g.unpack(start.state, g.trace(chunks.start, warmup).out_info) for g in self.groups], capacity

    def _batches(self, spread: Map) -> Iterator[_Reached]:
        """As `_chunks`, for independent draws. A draw's batch and its place in it depend only on its number."""
        draws, first, kept = self.settings.draws, self.groups[0], 0 if self._start is None else self._start.kept
        capacity = self._allocate(first.trace(chunks.draw_batch, 0).out_info, {}, lead=first.chains.ndim + 1)

        def draw(task: tuple[int, int]) -> list[Failure]:
            index, batch = task
            group, offset = self.groups[index], batch * capacity
            rows = slice(max(kept - offset, 0), min(capacity, draws - offset))
            found = self._store(group, (group.call(chunks.draw_batch, batch), {}), rows, offset + rows.start)
            return [failure._replace(good=failure.good + offset + rows.start - kept) for failure in found]

        yield _Reached(kept, kept, ())
        leaders = self._one_a_device()
        while kept < draws:
            batches = range(kept // capacity, math.ceil(draws / capacity))[: 2 * core_count()]
            tasks = [(index, batch) for batch in batches for index in range(len(self.groups))]
            opening = [(index, batches[0]) for index in leaders]  # these compile, before all threads need it
            found = list(spread(draw, opening))
            found += spread(draw, [task for task in tasks if task not in opening])
            self._stop_at([failure for failures in found for failure in failures])
            kept, leaders = min(batches.stop * capacity, draws), []
            yield _Reached(kept, kept, ())

    def _one_a_device(self) -> list[int]:
        return list({group.device: index for index, group in enumerate(self.groups)}.values())

    def _allocate(self, draws: Mapping[str, Any], statistics: Mapping[str, Any], lead: int) -> int:
        """Make room for all draws of arrays shaped as these after ``lead`` axes, and return the last of those."""
        size = self.settings.chains, self.settings.draws
        each = sum(math.prod(a.shape[lead:]) * a.dtype.itemsize for a in (*draws.values(), *statistics.values()))
        memory.require_room(
            each * math.prod(size),
            f"{size[0]} chains of {size[1]:,} draws, at {memory.in_units(each)} a draw,",
            "Keep fewer draws or chains; a larger thin= runs as long and stores less.",
        )
        self._stored = Output(
            *({k: np.empty(size + a.shape[lead:], a.dtype) for k, a in own.items()} for own in (draws, statistics))
        )
        if self._start is not None:
            for stored, earlier in zip(self._stored, self._start.output, strict=True):
                _restore(stored, earlier, self._start.kept)
            self._start = self._start._replace(output=Output({}, {}))  # lets go of the checkpoint's mapping
        return int(next(iter(draws.values())).shape[lead - 1])

    def _store(self, group: Group, buffers: Sequence[Mapping[str, Any]], rows: slice, at: int) -> list[Failure]:
        """Keep some rows of a chunk as the draws from number ``at`` on."""
        for stored, arrays in zip(self._stored, buffers, strict=True):
            for name, buffer in arrays.items():
                stored[name][group.chains.ravel(), at : at + rows.stop - rows.start] = group.by_chain(buffer)[:, rows]
        return list(failed_draws(group, buffers[0], rows, at, self.describe))

    def _stop_at(self, failures: Sequence[Failure]) -> None:
        if failures:
            self._spare = min(failures).good
            raise SamplingError(min(failures).message)


def _restore(stored: Arrays, earlier: Arrays, kept: int) -> None:
    for name, values in stored.items():
        if name not in earlier or earlier[name].shape != values[:, :kept].shape:
            raise SamplingError(f"The earlier draws of {name!r} are missing or have another shape. Sample afresh.")
        values[:, :kept] = earlier[name]
