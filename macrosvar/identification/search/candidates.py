"""Drawing and checking rotations, a compiled tile at a time."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from macrosvar.identification.conditions import OnContribution, holds, shortfall
from macrosvar.identification.search.plan import Plan, Rows
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.rotations import restricted_directions
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.cores import over_cores

TILE_DRAWS, TILE_TRIES = 512, 16


class Tile(NamedTuple):
    directions: Float[Array, "width shock try draw"]
    log_volume: Float[Array, "try draw"]
    passed: Bool[Array, "try draw"]
    failures: Int[Array, "condition draw"]


class Accepted(NamedTuple):
    """Candidates that passed: rotation number ``attempt`` on reduced-form draw ``source``."""

    source: Int[np.ndarray, " candidate"]
    attempt: Int[np.ndarray, " candidate"]
    directions: Float[np.ndarray, "candidate width shock"]
    log_volume: Float[np.ndarray, " candidate"]

    def take(self, chosen: Int[np.ndarray, " chosen"] | Bool[np.ndarray, " candidate"]) -> "Accepted":
        return Accepted(*(array[chosen] for array in self))


def joined(parts: Sequence[Accepted]) -> Accepted:
    return Accepted(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Assessed(NamedTuple):
    """Rotations, with the margins of each inequality condition, in the plan's order."""

    directions: Float[Array, "width shock *batch"]
    log_volume: Float[Array, "*batch"]
    margins: list[Float[Array, "_ *batch"]]

    @property
    def shortfall(self) -> Float[Array, "*batch"]:
        """Zero exactly where all conditions hold."""
        return sum(map(shortfall, self.margins), jnp.zeros_like(self.log_volume))


def assess(plan: Plan, rows: Sequence[Rows], noise: Sequence[Float[Array, "_ *batch"]]) -> Assessed:
    """Make each column's ``noise`` its direction, and check the conditions. The batch is on the last axes of all."""
    batch = noise[0].shape[1:]
    directions, values, log_volume = [], [], jnp.zeros(batch)
    members = zip(plan.columns, rows, noise, strict=True)
    for (start, stop), group in groupby(members, lambda member: (member[0].start, member[0].stop)):
        columns, tables, vectors = zip(*group, strict=True)
        zeros = [own.zeros[np.array(c.binding, int), start:stop] for c, own in zip(columns, tables, strict=True)]
        drawn, volume = restricted_directions(jnp.stack(vectors), zeros)
        log_volume += volume
        for column, own, direction in zip(columns, tables, drawn, strict=True):
            linear = _product(own.signs[:, start:stop], direction)
            # A direction and its opposite are equally likely and only one can meet a one-sided condition.
            # Taking that one keeps the distribution and doubles the acceptance rate.
            flip = jnp.where(linear[0] > 0, 1.0, -1.0) if column.oriented else 1.0
            values.append(flip * linear + own.signs[:, -1])
            directions.append(jnp.pad(flip * direction, [(start, len(plan.order) - stop)] + [(0, 0)] * len(batch)))
    rotation, margins = jnp.stack(directions, axis=1), []
    for j, column in enumerate(plan.columns):
        edges = np.cumsum([0, *(condition.size for condition in column.signs)])
        for condition, first, last in zip(column.signs, edges, edges[1:], strict=False):
            if isinstance(condition, OnContribution):
                table = rows[j].signs[first:last]
                effects, shocks = jnp.split(_product(table[:, :-1, None], rotation), 2)
                margins.append(condition.compare((effects * shocks).sum(axis=0), table[0, -1], j))
            else:
                margins.append(condition.margins(values[j][first:last]))
    return Assessed(rotation, log_volume, margins)


def _product(
    rows: Float[Array, "row width *#batch"], direction: Float[Array, "width *batch"]
) -> Float[Array, "row *batch"]:
    return sum((rows[:, i] * direction[i] for i in range(1, len(direction))), rows[:, 0] * direction[0])


@compiled
def try_tile(plan: Plan, rows: tuple[Rows, ...], seed: UInt32[np.ndarray, "2"]) -> Tile:
    """`TILE_TRIES` rotations on each of a batch of draws, whose ``rows`` have the draws on the last axis."""
    key, draws = typed(seed), rows[0].signs.shape[-1]
    noise: list[Array] = []
    for (start, stop), block in groupby(plan.columns, lambda column: (column.start, column.stop)):
        noise.extend(random.normal(jax.random.fold_in(key, start), (len(list(block)), stop - start, TILE_TRIES, draws)))
    found = assess(plan, jax.tree.map(lambda array: array[:, :, None], rows), noise)
    table = jnp.stack([jnp.ones((TILE_TRIES, draws), bool), *map(holds, found.margins)])
    return Tile(found.directions, found.log_volume, table.all(axis=0), (~table[1:]).sum(axis=1))


def worst(plan: Plan, failures: Float[np.ndarray, " condition"], among: str = "candidates") -> str:
    """A sentence naming the restriction with the highest share of failures."""
    index = int(np.argmax(failures))
    shock, text = [(column.name, condition.text) for column in plan.columns for condition in column.signs][index]
    return f"The restriction that fails most is {text}, of shock {shock!r}, in {failures[index]:.1%} of the {among}."


class Search:
    """Rounds of `TILE_TRIES` rotations on every reduced-form draw, with a tally of the failures."""

    def __init__(self, plan: Plan, rows: tuple[Rows, ...], seed: np.random.SeedSequence) -> None:
        self.plan, self.rows, self.rng = plan, rows, np.random.default_rng(seed)
        self.failures = np.zeros(sum(len(column.signs) for column in plan.columns), int)
        self.attempts = self.candidates = 0
        self.focus(np.arange(len(rows[0].signs)))

    def focus(self, sources: Int[np.ndarray, " draw"]) -> None:
        """Try these draws from now on. Few are repeated to fill a tile, and get that many more tries."""
        self.sources, self.copies = sources, max(TILE_DRAWS // len(sources), 1)
        self.tiles = []
        places = np.arange(len(sources) * self.copies)
        for first in range(0, len(places), TILE_DRAWS):
            own = places[first : first + TILE_DRAWS]
            padded = sources[np.resize(own, TILE_DRAWS) % len(sources)]
            rows = jax.tree.map(lambda a, at=padded: np.ascontiguousarray(np.moveaxis(a[at], 0, -1)), self.rows)
            self.tiles.append((own, rows))

    def run(self, rounds: int) -> Accepted:
        """What passes in some more rounds."""
        step = TILE_TRIES * self.copies
        tasks = [
            (self.attempts + step * round_, *tile, self.rng.integers(2**32, size=2, dtype=np.uint32))
            for round_ in range(rounds)
            for tile in self.tiles
        ]
        with over_cores(len(tasks) - 1) as spread:
            results = [self._try(tasks[0]), *spread(self._try, tasks[1:])]  # the first compiles
        self.attempts += step * rounds
        self.candidates += step * rounds * len(self.sources)
        self.failures += sum(failures for _, failures in results)
        return joined([accepted for accepted, _ in results])

    def worst(self) -> str:
        return worst(self.plan, self.failures / self.candidates)

    def _try(
        self, task: tuple[int, Int[np.ndarray, " place"], tuple[Rows, ...], UInt32[np.ndarray, "2"]]
    ) -> tuple[Accepted, Int[np.ndarray, " condition"]]:
        first, places, rows, seed = task
        directions, log_volume, passed, failures = (np.asarray(a) for a in try_tile(self.plan, rows, seed))
        tries, slots = np.nonzero(passed[:, : len(places)])
        copy, draw = np.divmod(places[slots], len(self.sources))
        found = np.moveaxis(directions[:, :, tries, slots], -1, 0)
        accepted = Accepted(self.sources[draw], first + copy * TILE_TRIES + tries, found, log_volume[tries, slots])
        return accepted, failures[:, : len(places)].sum(axis=1)
