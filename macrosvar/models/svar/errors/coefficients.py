"""The coefficients under independent normal priors, given ``B0 u_t ~ N(0, diag(1 / weights_t))``."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.heteroskedastic import cross_products, from_products
from macrosvar.kernels.regression import Gaussian
from macrosvar.models.svar import large
from macrosvar.models.svar.errors.matrix import free_entries, matrix
from macrosvar.models.svar.layout import VARData
from macrosvar.models.svar.parts import residuals


def draw(key: PRNGKeyArray, data: VARData, position: Position) -> Position:
    if large.is_large(data):
        return {"free": data.free(along_directions(key, data, position))}
    return {"free": position["free"] + change(data, position).sample(key)}


def change(data: VARData, position: Position) -> Gaussian:
    """The change in all free coefficients, with precision ``Ω0⁻¹ + Σ_i b_i b_i' ⊗ X'W_i X`` over the rows b_i of B0.

    A change is found from the residuals, so it loses fewer digits to series in levels than new values would.
    """
    structural, weights = matrix(data, position), data.errors.weights(data, position)
    (n, k), (mean, sd) = data.mask.shape, map(data.free, data.prior.given(position))
    pairs = structural[:, :, None] * structural[:, None]
    whole = jnp.einsum("iab,ikl->akbl", pairs, cross_products(data.x, weights)).reshape(n * k, -1)
    if not data.mask.all():
        whole = whole[np.flatnonzero(data.mask)][:, np.flatnonzero(data.mask)]
    scores = (weights * (residuals(data, position) @ structural.T) @ structural).T @ data.x
    return Gaussian.from_precision(whole + jnp.diag(sd**-2), data.free(scores) + (mean - position["free"]) / sd**2)


def along_directions(key: PRNGKeyArray, data: VARData, position: Position) -> Float[Array, "equation regressor"]:
    """Add ``v δ'`` to B for 2n directions v in turn, each with δ from its conditional.

    The columns of B0⁻¹ change one shock's equation each, and the likelihood makes those independent. Unit vectors
    change one series' equation each (Carriero, Chan, Clark and Marcellino 2022), and the prior makes those independent.
    """
    structural, weights = matrix(data, position), data.errors.weights(data, position)
    (mean, sd), reach = data.prior.given(position), free_entries(data)
    precision = jnp.where(data.mask, jnp.asarray(sd) ** -2, 0)
    directions = jnp.concatenate([jnp.eye(len(reach)), jnp.where(reach, jnp.linalg.inv(structural), 0).T])
    columns = np.concatenate([data.mask, ~(reach.T @ ~data.mask)])

    def step(state: tuple[Array, Array], move: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (coefficients, shocks), (key, direction, free) = state, move
        effect = structural @ direction
        shift = ((weights * shocks) @ effect) @ data.x + direction @ (precision * (mean - coefficients))
        products = (data.x.T * (weights @ effect**2)) @ data.x
        delta = from_products(products, shift, 0.0, 1 / (direction**2 @ precision), free).sample(key)
        return (coefficients + jnp.outer(direction, delta), shocks - jnp.outer(data.x @ delta, effect)), None

    start = data.coefficients(position["free"]), residuals(data, position) @ structural.T
    return lax.scan(step, start, (random.split(key, len(columns)), directions, jnp.asarray(columns)))[0][0]
