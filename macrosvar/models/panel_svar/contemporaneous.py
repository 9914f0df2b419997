"""From the parameters to A, and the priors on functions of A."""

from functools import cached_property, reduce
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from macrosvar.errors import SpecificationError, unknown
from macrosvar.models.panel_svar.expressions import Tree, evaluate, polynomial
from macrosvar.models.panel_svar.layout import Layout
from macrosvar.models.panel_svar.marginals import log_kernels
from macrosvar.structure.labels import Label

Square = Float[Array, "variable variable"]
Columns = Float[Array, "variable country"]


def spread_abroad(
    restricted: Float[Array, "country row current"], weights: Float[ArrayLike, "country partner series"] | None
) -> Float[Array, "country*row variable"]:
    """Coefficients on every country's series, from those on domestic series and foreign averages (C.1, C.2)."""
    if weights is None:
        return restricted[0]
    count, _, series = np.shape(weights)
    home, abroad = restricted[:, :, None, :series], restricted[:, :, None, series:]
    full = home * np.eye(count)[:, None, :, None] + abroad * jnp.asarray(weights)[:, None]
    return full.reshape(-1, count * series)


@jax.custom_jvp
def _inverted(matrix: Square) -> tuple[Square, Float[Array, ""], Float[Array, ""]]:
    """The inverse, log |det| and the sign of det. One factorisation serves all three and their derivatives."""
    if len(matrix) == 2:  # a call to LAPACK would cost more than the rest of such a model's density
        (a, b), (c, d) = matrix
        determinant = a * d - b * c
        return jnp.array([[d, -b], [-c, a]]) / determinant, jnp.log(jnp.abs(determinant)), jnp.sign(determinant)
    lu, pivots, permutation = lax.linalg.lu(matrix)
    index, diagonal = jnp.arange(len(matrix)), jnp.diagonal(lu)
    rows = (permutation[:, None] == index).astype(matrix.dtype)
    rows = lax.linalg.triangular_solve(lu, rows, left_side=True, lower=True, unit_diagonal=True)
    flips = jnp.sum((pivots != index) ^ (diagonal < 0))
    inverse = lax.linalg.triangular_solve(lu, rows, left_side=True)
    return inverse, jnp.log(jnp.abs(diagonal)).sum(), 1.0 - 2 * (flips % 2)


@_inverted.defjvp
def _inverted_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Any, Any]:
    inverse, _, sign = values = _inverted(*primals)
    return values, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]), jnp.zeros_like(sign))


@jax.custom_jvp
def _of_inverse(matrix: Square, inverse: Square, columns: Columns) -> Columns:
    """Some ``columns`` of the inverse, with a derivative that costs no more than they do."""
    return columns


@_of_inverse.defjvp
def _of_inverse_jvp(primals: tuple[Square, Square, Columns], tangents: tuple[Square, ...]) -> tuple[Columns, Columns]:
    return primals[2], -(primals[1] @ (tangents[0] @ primals[2]))


def _products(layout: Layout) -> tuple[list[Tree], np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients as sums of products, so that two matrix products give them all, however many there are.

    These are the factors that are not parameters; the matrix that picks every product's first factors, then its second
    and so on; ones for the factors that a product lacks; and each product's share in each coefficient.
    """
    sums = {row * layout.width + column: polynomial(tree) for row, column, tree in layout.entries}
    products = list(dict.fromkeys(product for terms in sums.values() for product in terms))
    factors = list(dict.fromkeys([*(("name", name) for name in layout.parameters), *chain(*products)]))
    picks = np.zeros((len(factors), max(1, *map(len, products)), len(products)))
    coefficients = np.zeros((len(products), len(layout.equations) * layout.width))
    for number, product in enumerate(products):
        for place, factor in enumerate(product):
            picks[factors.index(factor), place, number] = 1
        coefficients[number, list(sums)] = [terms.get(product, 0) for terms in sums.values()]
    flat = picks.reshape(len(factors), -1)
    return factors[len(layout.parameters) :], flat, 1 - flat.sum(axis=0), coefficients


class Contemporaneous:
    """A at one value of the parameters. A prior that is given as a function gets this as its argument.

    In a panel, plain names give a value for each country, and ``(country, name)`` pairs give one value.
    """

    def __init__(
        self,
        layout: Layout,
        values: Float[Array, "parameter country"],
        weights: Float[ArrayLike, "country partner series"] | None,
        orientation: Float[ArrayLike, ""],
    ) -> None:
        self._layout, self._values, self._weights, self._orientation = layout, values, weights, orientation
        self._impacts: dict[int, Columns] = {}

    def __getitem__(self, parameter: Label) -> Float[Array, " *country"]:
        """A parameter."""
        country, row = self._find("parameter", parameter, self._layout.parameters)
        return self._values[row] if country is None else self._values[row, country]

    @cached_property
    def rows(self) -> Float[Array, "country equation width"]:
        """Each equation's coefficients, as `Layout` orders them."""
        layout, count = self._layout, self._values.shape[1]
        others, picks, ones, coefficients = _products(layout)
        extra = [jnp.broadcast_to(evaluate(tree, self._leaf, jnp), (1, count)) for tree in others]
        factors = (jnp.concatenate([self._values, *extra]).T @ picks + ones).reshape(count, -1, len(coefficients))
        products = reduce(jnp.multiply, list(factors.swapaxes(0, 1)))
        return (products @ coefficients).reshape(count, len(layout.equations), layout.width)

    @cached_property
    def matrix(self) -> Square:
        """A. Rows are equations and columns series, country by country."""
        return spread_abroad(self.rows[:, :, : self._layout.current], self._weights)

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """log |det A|."""
        return self._inversion[1]

    @property
    def sign(self) -> Float[Array, ""]:
        """The sign of det A, with the rows in an order that makes it positive at the prior mode."""
        return self._inversion[2] * self._orientation

    @property
    def determinant(self) -> Float[Array, ""]:
        """det A, signed as `sign` is."""
        return self.sign * jnp.exp(self.log_determinant)

    def impact(self, series: Label, equation: Label) -> Float[Array, " *country"]:
        """The effect on a series of a unit shock to an equation: an element of A⁻¹."""
        layout = self._layout
        row = self._find("series", series, layout.series)
        country, column = self._find("equation", equation, layout.equations)
        if column not in self._impacts:
            inverse = self._inversion[0]
            self._impacts[column] = _of_inverse(self.matrix, inverse, inverse[:, column :: len(layout.series)])
        return self._element(self._impacts[column], row, country)

    def coefficient(self, equation: Label, series: Label) -> Float[Array, " *country"]:
        """An element of A, which has every term on the left side."""
        layout = self._layout
        row = self._find("equation", equation, layout.equations)
        country, column = self._find("series", series, layout.series)
        return self._element(self.matrix[:, column :: len(layout.series)], row, country)

    def log_beliefs(self, priors: tuple[Any, ...]) -> Float[Array, ""]:
        """The log of the factors that functions of A add to the prior."""
        values = [own(self) if callable(own) else evaluate(own, self._leaf, jnp) for own in self._layout.beliefs]
        return log_kernels(priors, [jnp.asarray(value).ravel() for value in values])

    @cached_property
    def _inversion(self) -> tuple[Square, Float[Array, ""], Float[Array, ""]]:
        return _inverted(self.matrix)

    def _leaf(self, tree: Tree) -> Float[Array, " *country"]:
        match tree:
            case ("name", name):
                return self[name]
            case ("call", "impact", ("name", series), ("name", equation)):
                return self.impact(series, equation)
            case ("call", "det", ("name", "A")):
                return self.determinant
        raise SpecificationError(
            f"A prior cannot use {tree[1]}(...) so. It may use parameters, impact(series, equation) and det(A)."
        )

    def _find(self, what: str, label: Label, known: tuple[str, ...]) -> tuple[int | None, int]:
        countries = self._layout.countries
        country, name = label if isinstance(label, tuple) else (None, label)
        if name not in known:
            raise unknown(what, name, known)
        if country is not None and country not in countries:
            raise unknown("country", country, countries)
        return (countries.index(country) if country else None) if countries else 0, known.index(name)

    def _element(self, columns: Columns, row: tuple[int | None, int], other: int | None) -> Array:
        count = self._values.shape[1]
        between = columns.reshape(count, -1, count)[:, row[1]]
        if row[0] is None and other is None:
            return (between * np.eye(count)).sum(axis=1)
        return between[tuple(slice(None) if country is None else country for country in (row[0], other))]
