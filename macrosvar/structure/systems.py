"""A posterior of linear systems, built a batch at a time for what is asked only."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from macrosvar.kernels.system import LinearSystem, residuals
from macrosvar.runtime.compiling import CompiledFunction, on_device, tracing_as
from macrosvar.runtime.cores import core_count, on_cpu, over_cores
from macrosvar.runtime.memory import let_go, require_room, require_working_room
from macrosvar.runtime.precision import float64
from macrosvar.runtime.signatures import is_all_ours
from macrosvar.structure.form import Form, Reads, Structure, Values
from macrosvar.structure.gaps import MISSING, has_gaps, with_drawn
from macrosvar.structure.origin import UNKNOWN, Origin

# A position among the dates; "average"; or "history", which gives a function a `History` for a system.
When = int | Literal["average", "history"]

_BATCH_BYTES = 2**24
_BATCH_DRAWS = 256
_OWN_DATE = "own date"
LARGE = 64  # variables from which a CPU is quicker one draw at a time, since its matrices then stay in the cache


class History(NamedTuple):
    """One draw over the whole sample."""

    form: Form
    draw: Values
    constants: Values
    observations: Float[Array, "lag+date variable"]
    exogenous: Float[Array, "date term"]

    def at(self, date: Int[Array, ""] | int) -> Values:
        """The draw with its dated entries at one date."""
        return {**self.draw, **{name: self.draw[name][date] for name in self.form.reads().dated}}

    def system(self, date: Int[Array, ""] | int) -> LinearSystem:
        return self.form.system(self.at(date), self.constants, jnp.asarray(date))

    @property
    def systems(self) -> LinearSystem | Callable[[Int[Array, ""]], LinearSystem]:
        """The one system, or if it drifts the function that gives each date's, as `trace` takes them."""
        return self.system if self.form.drifts() else self.system(-1)

    @property
    def order(self) -> int:
        return len(self.observations) - len(self.exogenous)

    def innovations(self, dates: Int[Array, " date"] | None = None) -> Float[Array, "date innovation"]:
        """The standard normal ε_t that, with the drawn latent shocks, reproduce the data; by default at all dates."""
        return jnp.asarray(self.over_dates(lambda system, innovations, date: innovations, dates))

    def over_dates(
        self,
        function: Callable[[LinearSystem, Float[Array, " innovation"], Array], Any],
        dates: Int[Array | np.ndarray, " date"] | None = None,
    ) -> Any:
        """``function(system, ε_t, t)`` at each date. What a constant system alone decides is computed once."""
        count = len(self.exogenous)
        chosen = jnp.arange(count) if dates is None else jnp.asarray(dates)
        latent = self.form.latent(self.draw, self.constants)
        drawn = jnp.zeros((count, 0)) if latent is None else latent
        if not self.form.drifts():
            system = self.system(-1)
            innovations = _innovations(system, self.observations, self.exogenous, drawn)
            return jax.vmap(lambda own, date: function(system, own, date))(innovations[chosen], chosen)

        def one_date(date: Int[Array, ""]) -> Any:
            system, window = self.system(date), lax.dynamic_slice_in_dim(self.observations, date, self.order + 1)
            own = _innovations(system, window, self.exogenous[date][None], drawn[date][None])[0]
            return function(system, own, date)

        return lax.map(one_date, chosen)


def _innovations(
    system: LinearSystem,
    observations: Float[Array, "lag+date variable"],
    exogenous: Float[Array, "date term"],
    latent: Float[Array, "date latent"],
) -> Float[Array, "date innovation"]:
    n = observations.shape[1]
    own = residuals(system, observations, exogenous) - latent @ system.factor[:, n:].T
    return jnp.concatenate([jnp.linalg.solve(system.factor[:, :n], own.T).T, latent], axis=1)


@dataclass(frozen=True)
class _AtOwnDate(Form):
    """A form whose draws each say at which date they are taken."""

    form: Form
    names: tuple[str, ...]

    def reads(self) -> Reads:
        return Reads((*self.names, _OWN_DATE))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return self.form.system(draw, constants, draw[_OWN_DATE])


@dataclass(frozen=True, eq=False)
class Systems:
    """The draws of a structure, at one date. ``draws`` have the chains one after another on one axis."""

    structure: Structure
    draws: Mapping[str, Shaped[np.ndarray, "draw ..."]]
    when: When = -1
    origin: Origin = UNKNOWN

    def __len__(self) -> int:
        return len(next(iter(self.draws.values())))

    @cached_property
    def has_plain_errors(self) -> bool:
        """Whether the contemporaneous matrix is the identity, so that the errors are the forecast errors."""
        form, constants = self.structure.form, dict(self.structure.constants)
        draw = {name: values[0] for name, values in self.at(-1).gather(np.zeros(1, int)).items()}
        with float64():
            return jax.eval_shape(form.system, draw, constants, np.int64(-1)).contemporaneous is None

    def at(self, when: When) -> "Systems":
        return replace(self, when=when)

    def ending(self, dates: int = 1) -> "Systems":
        """The history of the last dates alone, if nothing else is by date. Any sample then takes the same program."""
        structure = self.structure
        _, dated, paths, _ = structure.form.reads()
        if dated or paths or structure.constants or not is_all_ours(structure.form) or dates >= len(structure.dates):
            return self.at("history")
        observations, terms = structure.observations.iloc[-dates - structure.lags :], structure.exogenous.iloc[-dates:]
        return replace(self, structure=replace(structure, observations=observations, exogenous=terms), when="history")

    def over(self, draw: int, dates: Int[np.ndarray, " date"]) -> "Systems":
        """One draw at many dates, as a draw for each date, so that the dates are batched."""
        form = self.structure.form
        fixed, dated, *_ = form.reads()
        draws = {name: self.draws[name][draw][dates] for name in dated} | {_OWN_DATE: dates}
        for name in fixed:
            draws[name] = np.broadcast_to(self.draws[name][draw], (len(dates), *self.draws[name].shape[1:]))
        return Systems(replace(self.structure, form=_AtOwnDate(form, fixed + dated)), draws)

    def map(
        self,
        function: Callable[..., Any],
        source: Int[np.ndarray, " draw"] | None = None,
        each: Sequence[Any] = (),
        shared: Sequence[Any] = (),
        *,
        floats: int = 0,
    ) -> Any:
        """``function(system, *each[i], *shared)`` for each draw ``source[i]`` (by default all), stacked.

        ``function`` is compiled, so define it at module level; what is not an array in ``shared`` is static.
        ``floats`` is how many numbers it holds for one draw beside the system, and limits the batch.
        """
        count = len(self) if source is None else len(source)
        stacked = None
        for rows, values in self.batches(function, source, each, shared, floats=floats):
            if stacked is None:
                size = count * sum(leaf[:1].nbytes for leaf in jax.tree.leaves(values))
                require_room(size, f"The result for {count:,} draws", "Ask for fewer draws, shocks or variables.")
                stacked = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), values)
            for whole, part in zip(jax.tree.leaves(stacked), jax.tree.leaves(values), strict=True):
                whole[rows] = part
        return stacked

    def batches(
        self,
        function: Callable[..., Any],
        source: Int[np.ndarray, " draw"] | None = None,
        each: Sequence[Any] = (),
        shared: Sequence[Any] = (),
        *,
        floats: int = 0,
    ) -> Iterator[tuple[slice, Any]]:
        """`map` a batch at a time, with the rows of ``source`` that each covers."""
        structure = self.structure
        chosen = np.arange(len(self)) if source is None else source
        size = self._batch_size(floats)
        require_working_room(
            8 * floats * size * core_count(), "The work on a draw", "Ask for fewer horizons or shocks."
        )
        history = (structure.observations.to_numpy(float), structure.exogenous.to_numpy(float))
        when = self.when if isinstance(self.when, str) else np.int64(self.when)

        one_by_one = history[0].shape[1] >= LARGE and on_cpu()

        def arguments(first: int) -> tuple[Any, ...]:
            padded = np.minimum(np.arange(first, first + size), len(chosen) - 1)  # one shape, so one program
            own = jax.tree.map(lambda array: array[padded], tuple(each))
            return function, structure.form, when, self.gather(chosen[padded]), own, *fixed, one_by_one

        def evaluate(first: int) -> tuple[slice, Any]:
            rows = slice(first, min(first + size, len(chosen)))
            with tracing_as(program):
                values = _evaluate(*arguments(first))
            return rows, jax.tree.map(lambda leaf: np.asarray(leaf)[: rows.stop - first], values)

        starts, wave = range(0, len(chosen), size), 4 * core_count()
        with over_cores(1):
            fixed = on_device((dict(structure.constants), history if self.when == "history" else (), tuple(shared)))
            program = None if is_all_ours(function, structure.form) else _evaluate.as_it_is_now(*arguments(0))
            opening = evaluate(0)  # compiles once, before the threads need it
        yield opening
        for first in range(1, len(starts), wave):
            with over_cores(len(starts) - first) as spread:
                done = list(spread(evaluate, starts[first : first + wave]))
            yield from done

    def _names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The arrays needed whole, and those needed at one date."""
        fixed, dated, paths, averages = self.structure.form.reads()
        paths += (MISSING,) * has_gaps(self.structure)
        if isinstance(self.when, str):
            return fixed + (dated + paths if self.when == "history" else averages or dated), ()
        return fixed, dated

    def gather(self, source: Int[np.ndarray, " draw"]) -> dict[str, Shaped[np.ndarray, "draw ..."]]:
        whole, dated = self._names()
        values = {name: self.draws[name][source] for name in whole}
        values |= {name: self.draws[name][source, int(self.when)] for name in dated}
        let_go(self.draws.values())
        return {name: value.astype(float) if value.dtype == np.float32 else value for name, value in values.items()}

    def _batch_size(self, floats: int) -> int:
        whole, dated = self._names()
        rows, n = self.structure.observations.shape
        floats += (rows - len(self.structure.dates) + 3) * n * n + (4 * rows * n if self.when == "history" else 0)
        floats += sum(int(np.prod(self.draws[name].shape[1 + (name in dated) :])) for name in whole + dated)
        return int(np.clip(_BATCH_BYTES // (8 * floats), 1, _BATCH_DRAWS))


@partial(CompiledFunction, brief=lambda *arguments: not arguments[-1])  # only large systems run for long
def _evaluate(
    function: Callable[..., Any],
    form: Form,
    when: Int[Array, ""] | str,
    draws: Mapping[str, Array],
    each: tuple[Any, ...],
    constants: Values,
    history: tuple[Array, ...],
    shared: tuple[Any, ...],
    one_by_one: bool,
) -> Any:
    def subject(draw: Values) -> LinearSystem | History:
        if not isinstance(when, str):
            return form.system(draw, constants, when)
        if when == "average":
            return form.average_system(draw, constants)
        observations = form.completed(draw, constants, with_drawn(draw, constants, history[0]))
        return History(form, draw, constants, observations, history[1])

    def evaluate(pair: tuple[Values, tuple[Any, ...]]) -> Any:
        return function(subject(pair[0]), *pair[1], *shared)

    return lax.map(evaluate, (draws, each)) if one_by_one else jax.vmap(evaluate)((draws, each))
