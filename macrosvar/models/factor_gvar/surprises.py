"""Student t errors for the surprises: ``e_t ~ N(0, λ_t diag σ²)``, with one ``λ_t ~ InverseGamma(ν/2, ν/2)`` a bank.

Together with the coefficients of each surprise on those before it, that makes a bank's surprises multivariate t,
whatever their order. ν - 2 is exponential.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from macrosvar.kernels import random

LEAST_DOF, MEAN_EXTRA_DOF = 2.0, 10.0
_STEPS, _STEP = 4, 0.9

ByBank = Float[Array, "date bank"]


def membership(sizes: tuple[int, ...]) -> Float[np.ndarray, "surprise bank"]:
    """One where a surprise is a bank's."""
    return np.repeat(np.eye(len(sizes)), sizes, axis=0)


def surprise_effects(impacts: Float[Any, "*draw variable surprise"]) -> Float[Any, "*draw variable surprise"]:
    """What a unit of each surprise's own error adds to every error, through the surprises after it too.

    ``impacts`` are the coefficients on current surprises, which are strictly lower triangular among themselves.
    NumPy arrays give a NumPy array.
    """
    own = np.eye(impacts.shape[-2], impacts.shape[-1])
    effects = own + impacts
    for _ in range(own.shape[1] - 1):
        effects = own + impacts @ effects[..., : own.shape[1], :]
    return effects


def log_student(squares: ByBank, sizes: Float[ArrayLike, " bank"], dof: Float[ArrayLike, " bank"]) -> ByBank:
    """The log density of a bank's errors over their scales, from their sum of squares, with λ integrated out."""
    half = (jnp.asarray(dof) + sizes) / 2
    return gammaln(half) - gammaln(dof / 2) - sizes / 2 * jnp.log(jnp.pi * dof) - half * jnp.log1p(squares / dof)


def tail_log_ratio(
    errors: Float[Array, "date surprise"],
    squared_scales: Float[Array, " surprise"],
    variances: Float[Array | np.ndarray, "date surprise"],
    dof: Float[Array, " bank"],
    banks: Float[ArrayLike, "surprise bank"],
) -> Float[Array, " date"]:
    """The errors' Student t log density less their normal one at ``variances``, which a dated system implies."""
    student = log_student(errors**2 / squared_scales @ banks, jnp.sum(banks, 0), dof).sum(1)
    return student + (errors**2 / variances + jnp.log(2 * jnp.pi * variances / squared_scales)).sum(1) / 2


def draw_tails(
    key: PRNGKeyArray, squares: ByBank, sizes: Float[ArrayLike, " bank"], dof: Float[Array, " bank"]
) -> tuple[Float[Array, " bank"], ByBank]:
    """ν with λ integrated out, and then λ given ν.

    With q the sum of a bank's d squared errors over their scales, the density of ν is its prior times the product of
    `log_student`. The steps are a random walk in ``log(ν - 2)``, whose Jacobian is ``ν - 2``. The density of λ is then
    ``λ^(-d/2) exp(-q / 2λ)`` times its prior, which is inverse gamma with shape ``(ν + d)/2`` and scale ``(ν + q)/2``.
    """
    keys = random.split(key, 3)

    def step(state: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        extra = state[0] * jnp.exp(_STEP * noise[0])
        target = log_student(squares, sizes, LEAST_DOF + extra).sum(0) - extra / MEAN_EXTRA_DOF + jnp.log(extra)
        accepted = jnp.log(noise[1]) < target - state[1]
        return (jnp.where(accepted, extra, state[0]), jnp.where(accepted, target, state[1])), None

    shape = (1 + _STEPS, len(dof))  # the first step stays in place and finds the current density
    noise = random.normal(keys[0], shape).at[0].set(0), random.uniform(keys[1], shape)
    dof = LEAST_DOF + lax.scan(step, (dof - LEAST_DOF, jnp.full_like(dof, -jnp.inf)), noise)[0][0]
    return dof, (dof + squares) / (2 * random.gamma(keys[2], jnp.broadcast_to((dof + sizes) / 2, squares.shape)))
