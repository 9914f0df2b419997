"""Restrictions with their labels resolved: conditions on linear functions of a shock's direction."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from macrosvar.kernels.system import LinearSystem, propagate

LONG_RUN = -1  # the horizon that stands for the sum of all responses
LEAST_MARGIN = 1e-12  # a smaller margin is rounding error

Table = Float[Array, "row shock+1"]
Values = Float[Array, "row *batch"]


class Observed(NamedTuple):
    """An instrument's values at some of the model's dates, which have these weights."""

    dates: tuple[int, ...]
    values: tuple[float, ...]
    weights: tuple[float, ...]


class Covariances(NamedTuple):
    """Of the innovations: with a standardised instrument, with it in a bootstrap, and with each other at its dates."""

    sample: Float[Array, " innovation"]
    bootstrapped: Float[Array, " innovation"]
    innovations: Float[Array, "innovation innovation"] | None


class Story(NamedTuple):
    """What narrative conditions and instruments need of one draw, in the system's own innovations.

    ``innovations`` are by date. ``effects[variable, first, last]`` is what each innovation at each date from
    first to last adds to the variable at the last.
    """

    innovations: Mapping[int, Float[Array, " innovation"]]
    effects: Mapping[tuple[int, int, int], Float[Array, "date innovation"]]
    instruments: Mapping[Observed, Covariances]


def long_run(system: LinearSystem, impulses: Float[Array, "variable shock"]) -> Float[Array, "variable shock"]:
    """The sum of the responses over all horizons, ``(G - Σ_l lags[l])⁻¹ impulses``."""
    current = jnp.eye(len(impulses)) if system.contemporaneous is None else system.contemporaneous
    return jnp.linalg.solve(current - system.lags.sum(axis=0), impulses)


@dataclass(frozen=True, eq=False)
class View:
    """What conditions can look at, for the orthogonal shocks ``basis.T @ ε = loadings.T @ errors``."""

    system: LinearSystem
    basis: Float[Array, "innovation shock"]
    loadings: Float[Array, "variable shock"]
    horizon: int
    story: Story = field(default_factory=lambda: Story({}, {}, {}))

    @cached_property
    def coefficients(self) -> Float[Array, "variable shock"]:
        """Those of the current variables in each shock's equation."""
        current = self.system.contemporaneous
        return self.loadings if current is None else current.T @ self.loadings

    @cached_property
    def responses(self) -> Float[Array, "horizon variable shock"]:
        return propagate(self.system, self.system.factor @ self.basis, self.horizon)

    @cached_property
    def all_responses(self) -> Float[Array, "horizon variable innovation"]:
        return propagate(self.system, self.system.factor, self.horizon)

    @cached_property
    def long_run(self) -> Float[Array, "variable shock"]:
        return long_run(self.system, self.system.factor @ self.basis)


@dataclass(frozen=True)
class Condition(ABC):
    """``rows @ q = 0`` for a direction q if ``sign`` is zero, and otherwise some inequalities in ``rows @ q``.

    Conditions are static arguments of compiled programs. ``text`` does not count in comparisons, so the
    same restrictions under other names compile nothing.
    """

    sign: int
    text: str = field(compare=False)

    @property
    def horizon(self) -> int:
        """The last horizon of the responses that it reads."""
        return 0

    @property
    def size(self) -> int:
        """Its number of rows."""
        return 1

    @property
    def one_sided(self) -> bool:
        """Whether it needs the linear part of every row of its `table` to be positive."""
        return True

    @property
    def two_faced(self) -> bool:
        """Whether it holds for the opposite of every direction for which it holds."""
        return self.sign == 0 or isinstance(self, OnRatio | OnVariance | OnContribution)

    @abstractmethod
    def rows(self, view: View) -> Float[Array, "row shock"]: ...

    def table(self, view: View) -> Table:
        """Rows, free of units, whose products with ``(q, 1)`` are the values that `margins` takes."""
        return self.sign * _unit_rows(self.rows(view))

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        """Numbers that are all positive where the condition holds, and vary continuously."""
        return values


def _unit_rows(rows: Float[Array, "row shock"], bound: float = 0.0) -> Table:
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.pad(rows, ((0, 0), (0, 1)), constant_values=-bound) / jnp.where(lengths > 0, lengths, 1)


@dataclass(frozen=True)
class OnCoefficient(Condition):
    variable: int

    def rows(self, view: View) -> Float[Array, "row shock"]:
        return view.coefficients[self.variable][None]


@dataclass(frozen=True)
class OnPaths(Condition):
    """A condition on some variables' responses. Its rows are by variable, then by horizon."""

    variables: tuple[int, ...]
    horizons: tuple[int, ...]
    cumulative: bool

    @property
    def horizon(self) -> int:
        return max(0, *self.horizons)

    @property
    def size(self) -> int:
        return len(self.variables) * len(self.horizons)

    def rows(self, view: View) -> Float[Array, "row shock"]:
        chosen = np.array(self.variables)
        paths = view.responses[:, chosen]
        paths = jnp.cumsum(paths, axis=0) if self.cumulative else paths
        if LONG_RUN in self.horizons:
            paths = jnp.concatenate([paths, view.long_run[chosen][None]])
        return paths[np.array(self.horizons)].swapaxes(0, 1).reshape(-1, paths.shape[2])


@dataclass(frozen=True)
class OnResponse(OnPaths):
    """``sign * (response - bound) > 0`` at every horizon, for all the variables or all but ``spared`` of them."""

    bound: float = 0.0
    spared: int = 0

    @property
    def one_sided(self) -> bool:
        return not self.spared and self.sign * self.bound >= 0

    def table(self, view: View) -> Table:
        return self.sign * _unit_rows(self.rows(view), self.bound)

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        if not self.spared:
            return values
        own = values.reshape(len(self.variables), -1, *values.shape[1:]).min(axis=1)
        below = (own[:, None] > own).sum(axis=1)  # ranks by comparison, which vectorises where sorting does not
        return jnp.where(below <= self.spared, own, -jnp.inf).max(axis=0, keepdims=True)


@dataclass(frozen=True)
class OnDifference(OnPaths):
    """The first variable's response exceeds the second's."""

    @property
    def size(self) -> int:
        return len(self.horizons)

    def table(self, view: View) -> Table:
        first, second = jnp.split(self.rows(view), 2)
        return _unit_rows(first - second)


@dataclass(frozen=True)
class OnRatio(OnPaths):
    """``sign * (first response / second response - bound) > 0``."""

    bound: float

    @property
    def one_sided(self) -> bool:
        return False

    def table(self, view: View) -> Table:
        first, second = jnp.split(self.rows(view), 2)
        return _unit_rows(jnp.concatenate([self.sign * (first - self.bound * second), second]))

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        gap, denominator = jnp.split(values, 2)
        return gap * jnp.sign(denominator)


@dataclass(frozen=True)
class OnMagnitude(OnRatio):
    """``|first| > |second|``: their difference and their sum have the same sign."""

    def table(self, view: View) -> Table:
        first, second = jnp.split(self.rows(view), 2)
        return _unit_rows(jnp.concatenate([first - second, first + second]))

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        difference, total = jnp.split(values, 2)
        return difference * total


@dataclass(frozen=True)
class OnVariance(OnPaths):
    """``sign * (share - bound) > 0``, for the share of one variable's forecast-error variance over ``horizons``."""

    bound: float

    @property
    def one_sided(self) -> bool:
        return False

    def table(self, view: View) -> Table:
        whole = view.all_responses[: self.size, self.variables[0]]
        total = jnp.linalg.norm(jnp.cumsum(whole, axis=0) if self.cumulative else whole)
        return jnp.pad(self.rows(view) / total, ((0, 0), (0, 1)))

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        return self.sign * ((values**2).sum(axis=0, keepdims=True) - self.bound)


@dataclass(frozen=True)
class OnInstrument(Condition):
    """The shock's covariance with an instrument has this sign. A `Plan` sees to it that it is ``exclusive``."""

    series: Observed
    exclusive: bool

    def rows(self, view: View) -> Float[Array, "row shock"]:
        return (view.story.instruments[self.series].sample @ view.basis)[None]


@dataclass(frozen=True)
class OnCorrelation(Condition):
    """``sign * correlation > bound``. The rows give the covariance, and then a vector as long as the shock's sd."""

    series: Observed
    bound: float
    variables: int

    one_sided: ClassVar[bool] = False  # type: ignore[misc]

    @property
    def size(self) -> int:
        return 1 + self.variables

    def rows(self, view: View) -> Float[Array, "row shock"]:
        moments = view.story.instruments[self.series]
        assert moments.innovations is not None
        variances, axes = jnp.linalg.eigh(view.basis.T @ moments.innovations @ view.basis)
        return jnp.vstack([moments.sample @ view.basis, (axes * jnp.sqrt(jnp.maximum(variances, 0))).T])

    def table(self, view: View) -> Table:
        rows = self.rows(view)
        return jnp.pad(rows, ((0, self.size - len(rows)), (0, 1)))

    def margins(self, values: Values) -> Float[Array, "inequality *batch"]:
        return self.sign * values[:1] - self.bound * jnp.sqrt((values[1:] ** 2).sum(axis=0, keepdims=True))


@dataclass(frozen=True)
class OnDates(Condition):
    """The shock has this sign at each of ``dates``."""

    dates: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.dates)

    def rows(self, view: View) -> Float[Array, "row shock"]:
        return jnp.stack([view.story.innovations[date] for date in self.dates]) @ view.basis


@dataclass(frozen=True)
class OnContribution(OnDates):
    """The shock adds more (``sign`` 1) or less than each other shock, or than all together, to a forecast error.

    It is the one condition that involves every direction. What lies outside them counts as one more shock.
    """

    variable: int
    together: bool

    one_sided: ClassVar[bool] = False  # type: ignore[misc]

    @property
    def size(self) -> int:
        return 2 * len(self.dates)

    @property
    def episode(self) -> tuple[int, int, int]:
        return self.variable, self.dates[0], self.dates[-1]

    def table(self, view: View) -> Table:
        """The innovations' effects, then the innovations. The first row's constant is the whole forecast error."""
        effects = view.story.effects[self.episode]
        effects = effects / jnp.linalg.norm(effects)
        innovations = jnp.stack([view.story.innovations[date] for date in self.dates])
        rows = jnp.concatenate([effects, innovations]) @ view.basis
        return jnp.pad(rows, ((0, 0), (0, 1))).at[0, -1].set((effects * innovations).sum())

    def compare(
        self, parts: Float[Array, "shock *batch"], error: Float[Array, "*#batch"], own: int
    ) -> Float[Array, "1 *batch"]:
        """The margin, from each direction's contribution to ``error``."""
        others = jnp.abs(jnp.concatenate([parts[:own], parts[own + 1 :], (error - parts.sum(axis=0))[None]]))
        if self.together:
            rival = others.sum(axis=0)
        elif self.sign > 0:
            rival = others.max(axis=0)
        else:  # shocks that cannot move the variable at all are no rivals
            rival = jnp.where(others > 1e-9, others, others.max(axis=0)).min(axis=0)
        return self.sign * (jnp.abs(parts[own]) - rival)[None]


def holds(margins: Float[Array, "inequality *batch"]) -> Bool[Array, "*batch"]:
    return jnp.all(margins >= LEAST_MARGIN, axis=0)


def shortfall(margins: Float[Array, "inequality *batch"]) -> Float[Array, "*batch"]:
    """Zero exactly where the condition `holds`."""
    return jnp.maximum(LEAST_MARGIN - margins, 0).sum(axis=0)
