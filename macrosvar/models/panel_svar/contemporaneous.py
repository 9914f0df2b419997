"""From the parameters to A, and the priors on functions of A."""

from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from macrosvar.errors import SpecificationError, unknown
from macrosvar.models.panel_svar.expressions import Tree, evaluate
from macrosvar.models.panel_svar.layout import Layout
from macrosvar.models.panel_svar.marginals import log_kernel
from macrosvar.structure.labels import Label

Square = Float[Array, "variable variable"]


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

    def __getitem__(self, parameter: Label) -> Float[Array, " *country"]:
        """A parameter."""
        country, row = self._find("parameter", parameter, self._layout.parameters)
        return self._values[row] if country is None else self._values[row, country]

    @cached_property
    def rows(self) -> Float[Array, "country equation width"]:
        """Each equation's coefficients, as `Layout` orders them."""
        layout, count = self._layout, self._values.shape[1]
        entries = {(row, column): evaluate(tree, self._leaf, jnp) for row, column, tree in layout.entries}
        fixed = np.zeros((len(layout.equations), layout.width))
        moving, places = [], []
        for place, value in entries.items():
            if isinstance(value, float):
                fixed[place] = value
            else:
                moving.append(jnp.broadcast_to(value, count))
                places.append(np.ravel_multi_index(place, fixed.shape))
        return cast(
            Array, fixed + (jnp.stack(moving, axis=1) @ np.eye(fixed.size)[places]).reshape(count, *fixed.shape)
        )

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
        places = self._find("series", series, layout.series), self._find("equation", equation, layout.equations)
        return self._element(self._inversion[0], *places)

    def coefficient(self, equation: Label, series: Label) -> Float[Array, " *country"]:
        """An element of A, which has every term on the left side."""
        layout = self._layout
        places = self._find("equation", equation, layout.equations), self._find("series", series, layout.series)
        return self._element(self.matrix, *places)

    def log_beliefs(self, priors: tuple[Any, ...]) -> Float[Array, ""]:
        """The log of the factors that functions of A add to the prior."""
        total = jnp.zeros(())
        for subject, prior in zip(self._layout.beliefs, priors, strict=True):
            value = subject(self) if callable(subject) else evaluate(subject, self._leaf, jnp)
            total += log_kernel(prior, jnp.asarray(value)).sum()
        return total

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

    def _element(self, matrix: Square, row: tuple[int | None, int], column: tuple[int | None, int]) -> Array:
        count, size = self._values.shape[1], len(self._layout.series)
        between = matrix.reshape(count, size, count, size)[:, row[1], :, column[1]]
        if row[0] is None and column[0] is None:
            return (between * np.eye(count)).sum(axis=1)
        return between[tuple(slice(None) if country is None else country for country in (row[0], column[0]))]
