"""A set of shocks arranged for compiled search: blocks in recursive order, and rows of conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.errors import IdentificationError, SpecificationError
from macrosvar.identification.blocks import Block, block_positions
from macrosvar.identification.conditions import (
    LONG_RUN,
    Condition,
    Observed,
    OnContribution,
    OnCorrelation,
    OnDates,
    OnInstrument,
    OnPaths,
    OnVariance,
    Story,
    View,
)
from macrosvar.identification.instruments import bootstrap_seeds, covariances
from macrosvar.identification.restrictions import Shock
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.laws import scales_of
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


class Split(NamedTuple):
    """A block whose innovations are turned so that the first ones span its instruments, and the rest miss them."""

    start: int
    stop: int
    instruments: tuple[Observed, ...]

    @property
    def middle(self) -> int:
        return self.start + len(self.instruments)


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
    splits: tuple[Split, ...] = ()

    @property
    def edges(self) -> list[int]:
        """Where the blocks of variables start and stop."""
        ends = {edge for column in self.columns for edge in (column.start, column.stop)}
        ends -= {split.middle for split in self.splits}
        return sorted({self.foreign, *ends, *(split.stop for split in self.splits)})

    @property
    def instruments(self) -> dict[Observed, bool]:
        """Each instrument, and whether its correlation has a bound."""
        bounded = [c.series for c in self.conditions if isinstance(c, OnCorrelation)]
        return {c.series: c.series in bounded for c in self.conditions if isinstance(c, OnInstrument)}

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
    """What the search needs of one reduced-form draw. ``factor[order] = root @ turn @ basis.T``.

    ``turn`` is None, for the identity, unless the plan has splits.
    """

    rows: tuple[Rows, ...]
    basis: Float[Array, "innovation width"]
    root: Float[Array, "width width"]
    turn: Float[Array, "width width"] | None


def prepare(
    shocks: Sequence[Shock], systems: Systems, source: Int[np.ndarray, " draw"] | None = None, seed: int = 0
) -> tuple[Plan, Frame, Story]:
    """The plan, and what a search needs of each reduced-form draw. ``seed`` is that of the instruments' bootstrap."""
    plan = arrange(shocks, systems.structure)
    story = Story({}, {}, {})
    if plan.dates or plan.instruments:
        seeds = bootstrap_seeds(systems, len(systems if source is None else source), [seed, 1]) if plan.splits else None
        story = systems.at("history").map(_story, source, (seeds,), (plan,))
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
    columns, splits = _split(columns)
    if any(isinstance(condition, OnContribution) for column in columns for condition in column.signs):
        columns += _fillers(columns, splits)
    plan = Plan(order, _most_zeros_first(columns), foreign, splits)
    if structure.unit_roots and plan.long_run:
        raise SpecificationError(
            'The responses of a model with rank= do not die out, so they have no "long_run" sum. Restrict a late '
            "horizon, such as 40, or use LongRun for the lasting effects on the levels."
        )
    return plan


def _split(columns: Sequence[Column]) -> tuple[list[Column], tuple[Split, ...]]:
    """Shocks with exclusive instruments take the first innovations of their block, and its other shocks the rest."""
    placed, splits = [], []
    for start, stop in sorted({(column.start, column.stop) for column in columns}):
        members = sorted((column for column in columns if column.start == start), key=lambda column: column.name)
        owned = [[c.series for c in own.signs if isinstance(c, OnInstrument) and c.exclusive] for own in members]
        split = Split(start, stop, tuple(series for own in owned for series in own))
        if not split.instruments:
            placed += members
            continue
        if max(map(len, owned)) > 1 or len(set(split.instruments)) < len(split.instruments):
            raise SpecificationError(
                "An instrument pins down one shock, so a shock has at most one, and no two share one. Give the others "
                "exclusive=False."
            )
        if _are_collinear(split.instruments):
            raise SpecificationError("The instruments are collinear over the sample, so they identify too few shocks.")
        if len(members) > stop - start:
            raise IdentificationError(f"A block of {stop - start} variables cannot have {len(members)} shocks.")
        splits.append(split)
        for column, own in zip(members, owned, strict=True):
            placed.append(replace(column, stop=split.middle) if own else replace(column, start=split.middle))
    return placed, tuple(splits)


def _are_collinear(instruments: Sequence[Observed]) -> bool:
    values = np.zeros((len(instruments), max(series.dates[-1] for series in instruments) + 1))
    for row, series in zip(values, instruments, strict=True):
        row[list(series.dates)] = (np.array(series.values) - np.mean(series.values)) / np.std(series.values)
    return bool(np.linalg.matrix_rank(values, tol=1e-8) < len(values))


def _fillers(columns: Sequence[Column], splits: Sequence[Split]) -> list[Column]:
    fillers, rests = [], {(split.middle, split.stop) for split in splits}
    for start, stop in sorted({(column.start, column.stop) for column in columns} | rests):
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


def _story(history: History, seed: UInt32[Array, "2"] | None, plan: Plan) -> Story:
    instruments = {}
    if plan.instruments:
        every = history.innovations()
        innovations = every[np.array(plan.dates, int)]
        every /= scales_of(history)[:, None]
        instruments = {series: covariances(every, series, seed, bound) for series, bound in plan.instruments.items()}
    else:
        innovations = history.innovations(jnp.array(plan.dates))

    def outcome(shocks: Float[Array, "date innovation"], variable: int, first: int) -> Float[Array, ""]:
        past = jnp.zeros(history.order * history.observations.shape[1])
        dates = first + jnp.arange(len(shocks))
        return trace(history.systems, lambda system, t: system.factor @ shocks[t - first], past, dates)[-1, variable]

    effects = {
        (variable, first, last): jax.grad(outcome)(jnp.zeros((last - first + 1, innovations.shape[1])), variable, first)
        for variable, first, last in plan.episodes
    }
    return Story(dict(zip(plan.dates, innovations, strict=True)), effects, instruments)


def frame(system: LinearSystem, story: Story, plan: Plan) -> Frame:
    """The conditions of one draw."""
    order = np.array(plan.order)
    root, basis = orthogonalize(system.factor[order])
    inverse = solve_triangular(root, jnp.eye(len(order)), lower=True)
    loadings = jnp.zeros((system.factor.shape[0], len(order))).at[order].set(inverse.T)
    turn = _turn(plan, story, basis) if plan.splits else None
    if turn is not None:
        basis, loadings = basis @ turn, loadings @ turn
    seen, empty = View(system, basis, loadings, plan.horizon, story), jnp.zeros((0, len(order) + 1))
    rows = tuple(
        Rows(stacked_rows(column.zeros, seen), jnp.concatenate([empty, *(sign.table(seen) for sign in column.signs)]))
        for column in plan.columns
    )
    return Frame(rows, basis, root, turn)


def _turn(plan: Plan, story: Story, basis: Float[Array, "innovation width"]) -> Float[Array, "width width"]:
    turn = jnp.eye(basis.shape[1])
    for start, stop, instruments in plan.splits:
        moments = jnp.stack([story.instruments[series].bootstrapped for series in instruments], axis=1)
        turn = turn.at[start:stop, start:stop].set(jnp.linalg.qr(basis[:, start:stop].T @ moments, mode="complete")[0])
    return turn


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
    if np.trace(projector) < 0.5 and any(isinstance(c, OnInstrument) and c.exclusive for c in column.signs):
        raise IdentificationError(
            f"The instrument of shock {column.name!r} leaves no room for its zero restrictions. Remove a zero, or give "
            "the instrument exclusive=False."
        )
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
