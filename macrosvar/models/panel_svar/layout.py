"""Equations bound to the data's series: which expression fills which coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from macrosvar.errors import SpecificationError, listing, unknown
from macrosvar.models.panel_svar.equations import StructuralEquations
from macrosvar.models.panel_svar.expressions import ONE, Tree, evaluate, linear, names, parse, sides

RECORDED = ("A", "lag_coefficients", "variances", "loadings", "global_shocks", "log_null_ratio")
DIMENSIONS = ("chain", "draw", "country", "equation", "variable", "regressor", "date", "shock")


@dataclass(frozen=True)
class Layout:
    """The part of a model that is compiled in.

    An equation has ``width`` coefficients that are functions of the parameters: those of the domestic series,
    those of their foreign averages in a panel, and then the means of its lag priors. ``entries`` holds
    (equation, column, expression) for those that are not zero. ``beliefs`` are the functions of A that have
    priors, and ``shared`` the equations that have global shocks.
    """

    countries: tuple[str, ...]  # empty for one economy
    series: tuple[str, ...]
    equations: tuple[str, ...]
    own: tuple[str, ...]
    parameters: tuple[str, ...]
    entries: tuple[tuple[int, int, Tree], ...]
    width: int
    beliefs: tuple[Any, ...]
    shared: tuple[int, ...] = ()

    @property
    def current(self) -> int:
        """The number of current variables in an equation."""
        return len(self.series) * (2 if self.countries else 1)

    @property
    def selection(self) -> Float[np.ndarray, "shock equation"]:
        """One where a global shock enters an equation."""
        return np.eye(len(self.equations))[list(self.shared)]

    def with_one(self) -> "Layout":
        """With a last coefficient of one in every equation, which prior means that do not depend on A multiply."""
        ones = tuple((row, self.width, ONE) for row in range(len(self.equations)))
        return replace(self, entries=self.entries + ones, width=self.width + 1)


class Statements(NamedTuple):
    """Lag priors as dummy observations, ``left @ b ≈ right @ coefficients``, each divided by its sd."""

    left: Float[np.ndarray, "equation statement lag*current"]
    right: Float[np.ndarray, "equation statement width"]


def bind(
    written: StructuralEquations, available: Sequence[str], countries: tuple[str, ...], lags: int
) -> tuple[Layout, Statements, tuple[Any, ...]]:
    """The layout over those of the ``available`` series that the equations use; the lag priors; the beliefs' priors."""
    parameters = tuple(written.parameters)
    if taken := [name for name in parameters if name in (*available, *RECORDED, *DIMENSIONS)]:
        raise SpecificationError(
            f"{listing(taken)} names a series or a result, so it cannot be a parameter. Rename it."
        )
    trees = {name: sides(text) for name, text in written.equations.items()}
    used = dict.fromkeys(name for pair in trees.values() for side in pair for name in names(side))
    for name in used:
        if name not in (*available, *parameters):
            error = unknown("name in the equations:", name, [*available, *parameters])
            raise SpecificationError(f"{error} A series must be in the data, and a parameter needs a prior.")
    series = tuple(name for name in available if name in used)
    if len(series) != len(trees):
        raise SpecificationError(
            f"There are {len(trees)} equations in {len(series)} series ({listing(series)}). Write one for each series."
        )
    if not parameters:
        raise SpecificationError("The equations have no parameter. Replace a number by a name, and give it a prior.")

    reader = _Reader(series, parameters, bool(countries), lags)
    entries, own = [], []
    for row, (name, (left, right)) in enumerate(trees.items()):
        text = written.equations[name]
        terms = linear(("-", left, right), reader.column, text)
        home = [column for column in linear(left, reader.column, text) if column in range(len(series))]
        if not home:
            raise SpecificationError(f"The left side of {text!r} must hold a domestic series.")
        if None in terms:
            raise SpecificationError(f"{text!r} has a term with no series. Leave it out: constant=True supplies it.")
        own.append(series[home[0]])
        entries += [(row, column, reader.checked(tree)) for column, tree in terms.items()]

    rows = [reader.statements(written.lag_priors.get(name, {})) for name in trees]
    width = reader.current + max(sum(mean is not None for _, mean, _ in one) for one in rows)
    size = len(rows), max(map(len, rows))
    statements = Statements(np.zeros((*size, lags * reader.current)), np.zeros((*size, width)))
    for row, one in enumerate(rows):
        column = reader.current
        for number, (combination, mean, variance) in enumerate(one):
            statements.left[row, number] = combination / np.sqrt(variance)
            if mean is not None:
                statements.right[row, number, column] = 1 / np.sqrt(variance)
                entries.append((row, column, mean))
                column += 1

    subjects = [(parse(key) if isinstance(key, str) else key, prior) for key, prior in written.priors.items()]
    beliefs = [(subject, prior) for subject, prior in subjects if callable(subject) or subject[0] != "name"]
    functions = tuple(subject for subject, _ in beliefs)
    layout = Layout(countries, series, tuple(trees), tuple(own), parameters, tuple(entries), width, functions)
    return layout, statements, tuple(prior for _, prior in beliefs)


class _Reader:
    """Finds the series and the lags in an expression."""

    def __init__(self, series: tuple[str, ...], parameters: tuple[str, ...], panel: bool, lags: int) -> None:
        self.series, self.parameters, self.panel, self.lags = series, parameters, panel, lags
        self.current = len(series) * (1 + panel)

    def column(self, tree: Tree) -> int | None:
        """Where a series or its foreign average stands among the current variables."""
        match tree:
            case ("name", name) if name in self.series:
                return self.series.index(name)
            case ("call", "foreign", *_) if not self.panel:
                raise SpecificationError("foreign(...) needs a panel and weights. Use PanelSVAR.")
            case ("call", "foreign", ("name", name)) if name in self.series:
                return len(self.series) + self.series.index(name)
            case ("call", "foreign", *_):
                raise SpecificationError(f"foreign(...) takes one of the series {listing(self.series)}.")
            case ("call", "lag" | "lags", *_):
                raise SpecificationError("Every equation has all lags already. Put beliefs about them in lag_priors.")
        return None

    def lagged(self, tree: Tree) -> tuple[int, ...] | None:
        """The lag coefficients that a term sums; none for ``other_lags``."""
        match tree:
            case ("name", "other_lags"):
                return ()
            case ("call", "lags", inner) if (column := self.column(inner)) is not None:
                return tuple(range(column, self.lags * self.current, self.current))
            case ("call", "lag", inner, ("number", lag)) if lag in range(1, self.lags + 1):
                if (column := self.column(inner)) is not None:
                    return ((int(lag) - 1) * self.current + column,)
        if tree[:2] in (("call", "lag"), ("call", "lags")):
            raise SpecificationError(
                f"A lag prior takes lags(series), or lag(series, l) with l from 1 to {self.lags}. The series are "
                f"{listing(self.series)}."
            )
        return None

    def checked(self, tree: Tree, parameters: Sequence[str] | None = None) -> Tree:
        """The tree, or an error unless it is arithmetic on the parameters."""
        known = self.parameters if parameters is None else parameters

        def leaf(branch: Tree) -> np.float64:
            if branch[0] == "call":
                raise unknown("function of one parameter", branch[1], ("exp", "log", "sqrt", "abs"))
            if branch[1] in self.parameters and branch[1] not in known:
                raise SpecificationError(f"Only numbers may multiply a lag coefficient, not {branch[1]!r}.")
            if branch[1] not in known:
                raise unknown("parameter", branch[1], known)
            return np.float64(np.nan)

        try:
            evaluate(tree, leaf, np)
        except ArithmeticError as error:
            raise SpecificationError(f"A coefficient cannot be computed: {error}.") from None
        return tree

    def statements(self, given: dict[str, float]) -> list[tuple[Float[np.ndarray, " lag*current"], Tree | None, float]]:
        """Each dummy observation: the combination of lag coefficients, its mean (None for zero), its variance."""
        found, rest, size = [], [], self.lags * self.current
        for text, variance in given.items():
            left, right = sides(text)
            terms, mean = linear(left, self.lagged, text), None if right == ("number", 0) else self.checked(right)
            if left == ("name", "other_lags"):
                rest.append((mean, variance))
                continue
            if None in terms or () in terms:
                raise SpecificationError(f"The left side of {text!r} must be a sum of lag(...) and lags(...) terms.")
            combination = np.zeros(size)
            for columns, tree in terms.items():
                combination[list(columns)] += evaluate(self.checked(tree, ()), lambda branch: None, np)
            found.append((combination, mean, variance))
        named = np.any([np.zeros(size), *(combination for combination, _, _ in found)], axis=0)
        return found + [(row, mean, variance) for mean, variance in rest for row in np.eye(size)[~named]]
