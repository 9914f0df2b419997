"""Drawing and checking rotations, a compiled tile at a time."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from macrosvar.identification.plan import Column, Plan, Rows
from macrosvar.inference.cores import over_cores
from macrosvar.kernels import random
from macrosvar.kernels.compiling import compiled
from macrosvar.kernels.rotations import restricted_directions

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


@compiled
def try_tile(plan: Plan, rows: tuple[Rows, ...], seed: UInt32[np.ndarray, "2"]) -> Tile:
    """`TILE_TRIES` rotations on each of a batch of draws, whose ``rows`` have the draws on the last axis."""
    key, draws = jax.random.wrap_key_data(seed, impl="threefry2x32"), rows[0].signs.shape[-1]
    directions, verdicts, log_volume = ([], [jnp.ones((TILE_TRIES, draws), bool)], jnp.zeros((TILE_TRIES, draws)))
    for (start, stop), members in groupby(zip(plan.columns, rows, strict=True), lambda m: (m[0].start, m[0].stop)):
        block = list(members)
        noise = random.normal(jax.random.fold_in(key, start), (len(block), stop - start, TILE_TRIES, draws))
        zeros = [own.zeros[np.array(column.binding, int), start:stop, None] for column, own in block]
        drawn, volume = restricted_directions(noise, zeros)
        log_volume += volume
        for (column, own), direction in zip(block, drawn, strict=True):
            flip, held = _check(column, own.signs[:, start:stop, None], direction)
            verdicts += held
            directions.append(jnp.pad(flip * direction, ((start, len(plan.order) - stop), (0, 0), (0, 0))))
    table = jnp.stack(verdicts)
    return Tile(jnp.stack(directions, axis=1), log_volume, table.all(axis=0), (~table[1:]).sum(axis=1))


def _check(
    column: Column, rows: Float[Array, "sign width 1 draw"], direction: Float[Array, "width try draw"]
) -> tuple[Float[Array, "try draw"] | float, list[Bool[Array, "try draw"]]]:
    """The sign to give the direction, and whether each condition then holds.

    A direction and its opposite are equally likely and only one meets the first sign. Taking that one keeps
    the distribution and doubles the acceptance rate.
    """
    if not column.signs:
        return 1.0, []
    values = sum(rows[:, i] * direction[i] for i in range(len(direction)))
    flip = jnp.where(column.signs[0].sign * jnp.asarray(values)[0] > 0, 1.0, -1.0)
    parts = jnp.split(flip * values, np.cumsum([condition.size for condition in column.signs])[:-1])
    return flip, [condition.holds(part) for condition, part in zip(column.signs, parts, strict=True)]


class Search:
    """Rounds of `TILE_TRIES` rotations on every reduced-form draw, with a tally of the failures."""

    def __init__(self, plan: Plan, rows: tuple[Rows, ...], seed: np.random.SeedSequence) -> None:
        self.plan, self.rows, self.rng = plan, rows, np.random.default_rng(seed)
        self.conditions = [(column.name, condition.text) for column in plan.columns for condition in column.signs]
        self.failures = np.zeros(len(self.conditions), int)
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
        """A sentence naming the restriction that fails most."""
        index = int(np.argmax(self.failures))
        shock, text = self.conditions[index]
        share = self.failures[index] / self.candidates
        return f"The restriction that fails most is {text}, of shock {shock!r}, in {share:.1%} of the candidates."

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
