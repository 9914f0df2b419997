"""The one runner: warm-up, thinning, seeds, progress, checkpoints, cores and devices, for every model."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from macrosvar.errors import SamplingError, check_count
from macrosvar.inference import chunks
from macrosvar.inference.chunks import Chunk, Sampler
from macrosvar.inference.failures import Describe, Failure, by_position, failed_draws, failed_sweeps
from macrosvar.inference.groups import ChangedSamplerError, Group, divide
from macrosvar.runtime import memory
from macrosvar.runtime.compiling import on_device
from macrosvar.runtime.cores import Map, core_count, local_devices, over_cores
from macrosvar.runtime.precision import float64
from macrosvar.runtime.programs import TRACING
from macrosvar.runtime.progress import progress_bar
from macrosvar.storage.checkpoint import Checkpoint
from macrosvar.storage.snapshot import Output, Snapshot, Store, copy_all

if TYPE_CHECKING:
    from tqdm import tqdm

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
    folder
        Where the draws may be kept if they are too large for memory.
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
        folder: Path | None = None,
    ) -> None:
        self.sampler, self.data, self.settings, self.describe = sampler, data, settings, describe
        self.chunk = None if chunk is None else check_count("chunk", chunk)
        self.devices = local_devices()[: settings.chains]
        self._accelerated = self.devices[0].platform != "cpu"
        with over_cores(1):
            together = self._accelerated if vectorize is None else vectorize
            self.groups = divide(sampler, data, settings.chains, settings.seed, self.devices, together)
        self._start, self._folder, self._spare, self._capacity = start, folder, 0, 0
        self._stored = Store(Output({}, {}))
        self._reached: _Reached | None = None

    @property
    def kept(self) -> int:
        """The draws that every chain has so far."""
        return 0 if self._reached is None else self._reached.kept + self._spare

    @property
    def output(self) -> Output:
        """Those draws."""
        return self._stored.output.first(self.kept)

    def snapshot(self) -> Snapshot:
        """The end of the last whole chunk."""
        assert self._reached is not None
        sweeps, kept, states = self._reached
        if states:
            packed = np.concatenate([group.pack(state) for group, state in zip(self.groups, states, strict=True)])
        else:
            packed = np.empty((self.settings.chains, 0), np.uint8) if self._start is None else self._start.state
        return Snapshot(sweeps, kept, packed, self._stored.output.first(kept))

    @property
    def tunes(self) -> bool:
        """Whether the sampler learns anything in its warm-up."""
        with float64():
            return bool(jax.tree.leaves(self.groups[0].shapes(chunks.start, 0).tuning))

    def complete(
        self,
        progress: bool = False,
        checkpoint: Checkpoint | None = None,
        deadline: float = math.inf,
        goal: int | None = None,
        bar: "tqdm | None" = None,
    ) -> None:
        """Run to the end, or to ``goal`` draws, or until `time.monotonic` passes ``deadline``.

        The checkpoint is brought up to date on the way, at the end, and when the run stops. ``bar`` is the
        caller's own progress bar.
        """
        chains, independent = self.settings.chains, self.sampler.independent
        goal = self.settings.draws if goal is None else goal
        if self._reached is None and self._start is not None and self._start.kept == goal:
            self._allocate(*self._start.output, lead=2)
            self._reached = _Reached(self._start.sweeps, goal, ())
            return
        total, unit = (goal, "draws") if independent else (self.settings.warmup + goal * self.settings.thin, "sweeps")
        threads = max(len(self.groups), 2)  # a lone chain has a second thread to compile in
        with (
            over_cores(threads, accelerated=self._accelerated) as spread,
            progress_bar(total * chains, "Compiling", unit, progress) if bar is None else nullcontext(bar) as shown,
        ):
            try:
                for step, reached in enumerate((self._batches if independent else self._chunks)(spread, goal)):
                    self._reached = reached
                    memory.let_go(self._stored.output.draws.values())
                    if checkpoint is not None and checkpoint.due:
                        self._save(checkpoint)
                    warming = not independent and reached.sweeps < self.settings.warmup
                    shown.set_description("Warming up" if warming else "Sampling", refresh=False)
                    if not step:
                        shown.reset(total * chains)
                        shown.initial = shown.n = shown.last_print_n = reached.sweeps * chains
                    shown.update(reached.sweeps * chains - shown.n)
                    if step and time.monotonic() > deadline:
                        break
            except (KeyboardInterrupt, SamplingError):
                self._save(checkpoint)
                raise
            self._save(checkpoint)

    def thin_out(self, discard: int, step: int) -> None:
        """Count the first draws as warm-up, and keep every ``step``-th of the rest, whose number it must divide.

        The run is then one that had those settings from its start, but for when its tuning ended.
        """
        if self._reached is None or (discard, step) == (0, 1):
            return
        old, kept = self.settings, (self.kept - discard) // step
        settings = replace(old, warmup=old.warmup + discard * old.thin, thin=old.thin * step)
        reached, moves = self._reached._replace(kept=kept), self._stored.thinning(discard, step, kept)
        try:
            copy_all(moves)
        finally:
            self.settings, self._reached = settings, reached

    def restart(self, warmup: int) -> None:
        """Begin again, with another warm-up."""
        self.settings, self._start, self._reached = replace(self.settings, warmup=warmup), None, None

    def close(self) -> None:
        """End the run, with the draws so far in one piece, so that pooling the chains copies nothing."""
        self._stored.shorten(self.kept)

    def look_ahead(self, function: Callable[..., Any], sweeps: int) -> Float[np.ndarray, "chain sweep"]:
        """``function(position, recorded, data)`` after each of the next sweeps, which are not kept."""
        with over_cores(len(self.groups), accelerated=self._accelerated) as spread:

            def follow(group: Group) -> list[Any]:
                assert self._start is not None
                state = group.unpack(self._start.state, group.shapes(chunks.start, 0))
                values: list[list[Any]] = [[] for _ in range(group.chains.size)]
                with TRACING:
                    data = on_device(self.data)
                for _ in range(sweeps):
                    state, _, draws, _ = group.call(chunks.advance, 1, 1, state=state)
                    for member, own in enumerate(values):
                        position = {name: group.by_chain(value)[member] for name, value in state.position.items()}
                        recorded = {name: group.by_chain(value)[member, 0] for name, value in draws.items()}
                        with TRACING:
                            own.append(float(function(position, recorded, data)))
                return values

            return np.concatenate([follow(self.groups[0]), *spread(follow, self.groups[1:])])

    def _save(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is not None and self._reached is not None:
            checkpoint.write(self.snapshot(), asdict(self.settings))

    def _chunks(self, spread: Map, draws: int) -> Iterator[_Reached]:
        """The start, once all is compiled, and then the end of each chunk of sweeps."""
        warmup, thin = self.settings.warmup, self.settings.thin
        states = self._reached.states if self._reached and self._reached.states else self._first_states(spread)
        (done, kept), length, capacity = (self._reached or self._start or (0, 0))[:2], self.chunk or 1, self._capacity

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

    def _first_states(self, spread: Map) -> list[Any]:
        """The chains' states, new or restored."""
        warmup, first, start = self.settings.warmup, self.groups[0], self._start

        def begin(group: Group) -> Any:
            self._require_working_room(group.working_bytes(chunks.start, warmup), 1)
            return group.call(chunks.start, warmup)

        like = first.shapes(chunks.start, warmup)
        # Where there is a second core, it compiles the start while this thread traces and compiles the sweep.
        opening = spread(begin, [first] if start is None else [])
        shapes: Chunk = first.shapes(chunks.advance, 0, 1, state=like)
        self._allocate(shapes.draws, shapes.statistics, lead=first.chains.ndim + 1)
        restored = [] if start is None else [g.unpack(start.state, g.shapes(chunks.start, warmup)) for g in self.groups]
        self._require_working_room(first.working_bytes(chunks.advance, 0, 1, state=like), len(self.groups))
        return restored or [*opening, *(group.call(chunks.start, warmup) for group in self.groups[1:])]

    def _require_working_room(self, size: int, tasks: int) -> None:
        if self._accelerated:
            return
        together = min(tasks, core_count())
        memory.require_working_room(
            together * size,
            f"The sampler's working memory{f', for {together} chains at a time,' * (together > 1)}",
            "Use fewer series or lags, or a prior that is drawn exactly, such as ConjugateMinnesota().",
        )

    def _batches(self, spread: Map, draws: int) -> Iterator[_Reached]:
        """As `_chunks`, for independent draws. A draw's batch and its place in it depend only on its number."""
        first, kept = self.groups[0], (self._reached or self._start or (0, 0))[1]
        self._allocate(first.shapes(chunks.draw_batch, 0), {}, lead=first.chains.ndim + 1)
        self._require_working_room(first.working_bytes(chunks.draw_batch, 0), core_count())
        capacity = self._capacity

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

    def _allocate(self, draws: Mapping[str, Any], statistics: Mapping[str, Any], lead: int) -> None:
        """Make room for all draws of arrays shaped as these after ``lead`` axes, the last of which is a chunk's."""
        self._capacity = int(next(iter(draws.values())).shape[lead - 1])
        kinds = [{name: (a.shape[lead:], np.dtype(a.dtype)) for name, a in own.items()} for own in (draws, statistics)]
        made = bool(self._stored.output.draws)
        earlier = self._stored.output if made else self._start and self._start.output
        for now, before in zip(kinds, earlier.kinds() if earlier else (), strict=False):
            if any(before.get(name) != kind for name, kind in now.items()):
                raise ChangedSamplerError
        if not made:
            self._stored = Store.of(kinds, self.settings.chains, self.settings.draws, self._folder, earlier)
            self._start = self._start and self._start._replace(output=Output({}, {}))  # lets go of a file's mapping

    def _store(self, group: Group, buffers: Sequence[Mapping[str, Array]], rows: slice, at: int) -> list[Failure]:
        """Keep some rows of a chunk as the draws from number ``at`` on."""
        for stored, arrays in zip(self._stored.output, buffers, strict=True):
            for name, buffer in arrays.items():
                stored[name][group.chains.ravel(), at : at + rows.stop - rows.start] = group.by_chain(buffer)[:, rows]
        return list(failed_draws(group, buffers[0], rows, at, self.describe))

    def _stop_at(self, failures: Sequence[Failure]) -> None:
        if failures:
            self._spare = min(failures).good
            raise SamplingError(min(failures).message)
