"""A normal vector whose precision is banded, factorised in time that is linear in its length."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky

Vector = Float[Array, " value"]
Band = Float[Array, "group slot slot+1"]

_NARROW = 12  # slots, up to which a step for each value is quicker than calls of LAPACK for each group


class Banded(NamedTuple):
    """The values in blocks, each of which depends only on a few of the values just before it.

    With x the vector less ``offset``, ``roots[k].T @ x[k] + links[k] @ (those values)`` is ``whitened_mean[k]`` plus
    standard normal noise. What pads the last block is standard normal, and is left out.
    """

    roots: Float[Array, "block size size"]
    links: Float[Array, "block size earlier"]
    whitened_mean: Float[Array, "block size"]
    offset: Vector

    @classmethod
    def from_band(cls, band: Band, offset: Vector) -> Self:
        """The distribution whose log density is ``b'x - x'Kx / 2``.

        Value i has the slot i modulo their number. Its row of ``band`` holds its entries of K for itself and the
        values before it, each in its slot, and then its entry of b. The last values are eliminated first: a long
        ragged end then loses no digits, even if the system is explosive.
        """
        return cls(*(_by_value if band.shape[1] <= _NARROW else _by_group)(band), offset)

    @property
    def mean(self) -> Vector:
        return self.coloured(self.whitened_mean)

    def sample(self, key: PRNGKeyArray) -> Vector:
        return self.coloured(self.whitened_mean + random.normal(key, self.whitened_mean.shape))

    def log_prob(self, value: Vector) -> Float[Array, ""]:
        blocks, size, reach = self.links.shape
        x = jnp.pad(value - self.offset, (reach, blocks * size - value.size))
        earlier, own = jnp.split(x[size * np.arange(blocks)[:, None] + np.arange(reach + size)], [reach], axis=1)
        z = jnp.einsum("kij,ki->kj", self.roots, own) + jnp.einsum("kij,kj->ki", self.links, earlier)
        squares = jnp.sum((z - self.whitened_mean) ** 2) + value.size * jnp.log(2 * jnp.pi)
        return jnp.log(jnp.einsum("kii->ki", self.roots)).sum() - squares / 2

    def coloured(self, white: Float[Array, "block size"]) -> Vector:
        def step(earlier: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            root, link, own = block
            if len(root) == 1:
                x = (own - (link * earlier).sum()) / root[0]
            else:
                x = solve_triangular(root, own - link @ earlier, lower=True, trans="T")
            return jnp.concatenate([earlier, x])[len(x) :], x

        x = lax.scan(step, jnp.zeros(self.links.shape[2]), (self.roots, self.links, white))[1]
        return self.offset + x.ravel()[: len(self.offset)]


def _by_group(band: Band) -> tuple[Array, Array, Array]:
    """A group's lower triangle is that of a diagonal block of K, and the rest is the block to the left of that."""

    def eliminate(later: Array, rows: Array) -> tuple[Array, tuple[Array, Array]]:
        root = cholesky((rows - later)[:, :-1])
        right = jnp.column_stack([jnp.triu(rows[:, :-1], 1), (rows - later)[:, -1]])
        solved = solve_triangular(root, right, lower=True)
        return solved[:, :-1].T @ solved, (root, solved)

    roots, solved = lax.scan(eliminate, jnp.zeros(band.shape[1:]), band, reverse=True)[1]
    return roots, solved[..., :-1], solved[..., -1]


def _by_value(band: Band) -> tuple[Array, Array, Array]:
    """Each row is turned so that it runs back from the diagonal. ``later`` is what it and the next rows have lost."""
    width = band.shape[1]
    slots = np.arange(width)
    turned = band[:, slots[:, None], np.column_stack([(slots[:, None] - slots) % width, np.full(width, width)])]

    def eliminate(later: Array, row: Array) -> tuple[Array, Array]:
        solved = (row - later[0]) * lax.rsqrt(row[0] - later[0, 0])
        lost = later[1:, 1:] + solved[1:width, None] * solved[1:]
        return jnp.pad(jnp.column_stack([lost[:, :-1], jnp.zeros(width - 1), lost[:, -1]]), ((0, 1), (0, 0))), solved

    solved = lax.scan(eliminate, jnp.zeros(band.shape[1:]), turned.reshape(-1, width + 1), reverse=True)[1][:, None]
    return solved[..., :1], solved[..., 1:width][..., ::-1], solved[..., width]
