"""A set of shocks arranged for compiled search: blocks in recursive order, and rows of conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from macrosvar.errors import IdentificationError, SpecificationError
from macrosvar.identification.blocks import Block, block_positions
from macrosvar.identification.conditions import (
    LONG_RUN,
    Condition,
    OnContribution,
    OnDates,
    OnPaths,
    OnVariance,
    Story,
    View,
)
from macrosvar.identification.restrictions import Shock
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.paths import trace
from macrosvar.structure.systems import History, Systems

_ROUNDING = 1e-10  # a row this small beside its own length is zero
_WIDEST_FILLED = 24


@dataclass(frozen=True)
class Column:
    """One shock: a unit vector in the orthogonalised innovations ``start`` to ``stop``.

    ``implied`` lists the zero rows that hold anyway, given the block and the other zeros. A ``filler`` has no
    conditions and is not returned: it completes the rotation, for contributions to be compared with.
    """

    name: str = field(compare=False)
    start: int
    stop: int
    zeros: tuple[Condition, ...]
    signs: tuple[Condition, ...]
    implied: tuple[int, ...] = ()
    filler: bool = False

    @property
    def oriented(self) -> bool:
        """Whether its first condition rules out one of every direction and its opposite."""
        return bool(self.signs) and self.signs[0].one_sided

    @property
    def binding(self) -> list[int]:
        return [row for row in range(sum(zero.size for zero in self.zeros)) if row not in self.implied]


@dataclass(frozen=True)
class Plan:
    """The static part of a search.

    ``order`` lists the variables that are orthogonalised, block after block. ``columns`` are in the order in
    which they are drawn: within a block, most zeros first. ``foreign`` is the size of an exogenous block that
    the shocks respect, which then starts ``order``.
    """

    order: tuple[int, ...]
    columns: tuple[Column, ...]
    foreign: int

    @property
    def conditions(self) -> list[Condition]:
        return [condition for column in self.columns for condition in column.zeros + column.signs]

    @property
    def horizon(self) -> int:
        return max(condition.horizon for condition in self.conditions)

    @property
    def long_run(self) -> bool:
        return any(isinstance(c, OnPaths) and LONG_RUN in c.horizons for c in self.conditions)

    @property
    def dates(self) -> list[int]:
        """Those of the narrative conditions."""
        return sorted({date for c in self.conditions if isinstance(c, OnDates) for date in c.dates})

    @property
    def episodes(self) -> list[tuple[int, int, int]]:
        return sorted({c.episode for c in self.conditions if isinstance(c, OnContribution)})


class Rows(NamedTuple):
    """A column's conditions as linear functions of the orthogonalised innovations; ``signs`` end in a constant."""

    zeros: Float[Array, "zero width"]
    signs: Float[Array, "sign width+1"]


class Frame(NamedTuple):
    """What the search needs of one reduced-form draw. ``factor[order] = root @ basis.T``."""

    rows: tuple[Rows, ...]
    basis: Float[Array, "innovation width"]
    root: Float[Array, "width width"]


def prepare(
    shocks: Sequence[Shock], systems: Systems, source: Int[np.ndarray, " draw"] | None = None
) -> tuple[Plan, Frame, Story]:
    """The plan, and what a search needs of each reduced-form draw."""
    plan = arrange(shocks, systems.structure)
    story = systems.at("history").map(_story, source, (), (plan,)) if plan.dates else Story({}, {})
    n = len(systems.structure.variables)
    width = n if any(isinstance(condition, OnVariance) for condition in plan.conditions) else len(plan.order)
    frames: Frame = systems.map(frame, source, (story,), (plan,), floats=2 * (plan.horizon + 1) * n * width)
    plan, moved = examine(plan, [Rows(rows.zeros[-1], rows.signs[-1]) for rows in frames.rows])
    return plan, frames._replace(rows=tuple(frames.rows[i] for i in moved)), story


def arrange(shocks: Sequence[Shock], structure: Structure) -> Plan:
    """Resolve the labels and order the blocks and shocks."""
    blocks = [block_positions(structure, shock.block) for shock in shocks]
    for shock, block in zip(shocks, blocks, strict=True):
        if shock.block is None and structure.foreign_block:
            raise SpecificationError(
                f'The model has a foreign block, so say where shock {shock.name!r} arises: block="foreign" or '
                'block="domestic". To let it mix the two, list all variables as its block.'
            )
        for other, theirs in zip(shocks, blocks, strict=True):
            if block != theirs and set(block) & set(theirs):
                raise SpecificationError(
                    f"The blocks of {shock.name!r} and {other.name!r} overlap. Make them equal or disjoint."
                )
    order, foreign = _recursive_order(structure, sorted(set(blocks)))
    columns = []
    for shock, block in zip(shocks, blocks, strict=True):
        conditions = [condition for r in shock.restrictions for condition in r.conditions(structure)]
        conditions.sort(key=lambda condition: not condition.one_sided)
        zeros, signs = (tuple(c for c in conditions if (c.sign == 0) == zero) for zero in (True, False))
        start = order.index(block[0])
        columns.append(Column(shock.name, start, start + len(block), zeros, signs))
    if any(isinstance(condition, OnContribution) for column in columns for condition in column.signs):
        columns += _fillers(columns)
    return Plan(order, _most_zeros_first(columns), foreign)


def _fillers(columns: Sequence[Column]) -> list[Column]:
    fillers = []
    for start, stop in sorted({(column.start, column.stop) for column in columns}):
        if stop - start > _WIDEST_FILLED:
            raise SpecificationError(
                f"A restriction on a contribution needs a whole rotation of each block, and one has {stop - start} "
                f"variables; the most is {_WIDEST_FILLED}. Give the shocks a block, such as a country."
            )
        used = sum(column.start == start for column in columns)
        fillers += [Column(f"\0{i}", start, stop, (), (), filler=True) for i in range(start + used, stop)]
    return fillers


def _recursive_order(structure: Structure, blocks: list[Block]) -> tuple[tuple[int, ...], int]:
    def joined(blocks: list[Block]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(variable for block in blocks for variable in block))

    if structure.foreign_block:
        foreign, domestic = block_positions(structure, "foreign"), block_positions(structure, "domestic")
        abroad, at_home = ([block for block in blocks if set(block) <= set(side)] for side in (foreign, domestic))
        if len(abroad) + len(at_home) == len(blocks):
            return joined([*abroad, foreign, *at_home, domestic]), len(foreign)
    return joined(blocks), 0


def _most_zeros_first(columns: Sequence[Column]) -> tuple[Column, ...]:
    return tuple(sorted(columns, key=lambda column: (column.start, -len(column.binding), column.filler, column.name)))


def stacked_rows(conditions: Sequence[Condition], seen: View) -> Float[Array, "row shock"]:
    return jnp.concatenate([seen.basis[:0], *(condition.rows(seen) for condition in conditions)])


def _story(history: History, plan: Plan) -> Story:
    innovations = history.innovations(jnp.array(plan.dates))

    def outcome(shocks: Float[Array, "date innovation"], variable: int, first: int) -> Float[Array, ""]:
        past = jnp.zeros(history.order * history.observations.shape[1])
        dates = first + jnp.arange(len(shocks))
        return trace(history.systems, lambda system, t: system.factor @ shocks[t - first], past, dates)[-1, variable]

    effects = {
        (variable, first, last): jax.grad(outcome)(jnp.zeros((last - first + 1, innovations.shape[1])), variable, first)
        for variable, first, last in plan.episodes
    }
    return Story(dict(zip(plan.dates, innovations, strict=True)), effects)


def frame(system: LinearSystem, story: Story, plan: Plan) -> Frame:
    """The conditions of one draw."""
    order = np.array(plan.order)
    root, basis = orthogonalize(system.factor[order])
    inverse = solve_triangular(root, jnp.eye(len(order)), lower=True)
    loadings = jnp.zeros((system.factor.shape[0], len(order))).at[order].set(inverse.T)
    seen, empty = View(system, basis, loadings, plan.horizon, story), jnp.zeros((0, len(order) + 1))
    rows = tuple(
        Rows(stacked_rows(column.zeros, seen), jnp.concatenate([empty, *(sign.table(seen) for sign in column.signs)]))
        for column in plan.columns
    )
    return Frame(rows, basis, root)


def examine(plan: Plan, rows: Sequence[Rows]) -> tuple[Plan, list[int]]:
    """Mark the zeros that hold anyway, and refuse what cannot hold, from one draw's rows.

    Both depend on the pattern of the restrictions and not on the draw. Returns the plan, and where each of
    its columns stood before.
    """
    by_name = {column.name: own for column, own in zip(plan.columns, rows, strict=True)}
    alone = [replace(c, implied=_free_space(c, by_name[c.name], [])[0]) for c in plan.columns]
    rng = np.random.default_rng(0)
    drawn: dict[int, list[Float[np.ndarray, " width"]]] = {}
    columns = []
    for column in _most_zeros_first(alone):
        earlier = drawn.setdefault(column.start, [])
        implied, projector = _free_space(column, by_name[column.name], earlier)
        _refuse_impossible(column, np.asarray(by_name[column.name].signs), projector, len(earlier))
        direction = projector @ rng.standard_normal(len(projector))
        earlier.append(direction / np.linalg.norm(direction))
        columns.append(replace(column, implied=implied))
    return replace(plan, columns=tuple(columns)), [list(by_name).index(column.name) for column in columns]


def _free_space(
    column: Column, rows: Rows, earlier: list[Float[np.ndarray, " width"]]
) -> tuple[tuple[int, ...], Float[np.ndarray, "width width"]]:
    """The implied zero rows, and the projector on the directions that the shock can take."""
    width = column.stop - column.start
    projector = np.eye(width) - sum((np.outer(q, q) for q in earlier), np.zeros((width, width)))
    implied = []
    for index, row in enumerate(np.asarray(rows.zeros)):
        rest = projector @ projector @ row[column.start : column.stop]
        if np.linalg.norm(rest) <= _ROUNDING * np.linalg.norm(row):
            implied.append(index)
        else:
            projector = projector - np.outer(rest, rest) / (rest @ rest)
    return tuple(implied), projector


def _refuse_impossible(
    column: Column, rows: Float[np.ndarray, "sign width+1"], projector: Float[np.ndarray, "width width"], earlier: int
) -> None:
    if np.trace(projector) < 0.5:
        raise IdentificationError(
            f"No direction is left for shock {column.name!r}: its block has {column.stop - column.start} variables, "
            f"and it has {len(column.binding)} zeros and comes after {earlier} other shocks. In a block of n "
            "variables, the shock with the j-th most zeros can have n - j of them. Remove a zero or a shock."
        )
    owners = [condition for condition in column.signs for _ in range(condition.size)]
    for condition, row in zip(owners, rows, strict=True):
        if condition.one_sided and np.linalg.norm(projector @ row[column.start : column.stop]) <= _ROUNDING:
            raise IdentificationError(
                f"Shock {column.name!r} cannot meet {condition.text}: its block and the zero restrictions make "
                "that quantity exactly zero. Remove the sign, or give the shock another block."
            )
