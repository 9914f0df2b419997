"""How one draw fits the data: its errors and its likelihood, date by date."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from macrosvar.kernels.regression import cholesky, log_det_triangular
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.systems import History


def log_density(
    errors: Float[Array, " variable"],
    covariance: Float[Array, "variable variable"],
    weight: Float[Array, ""],
    observed: Bool[Array, " variable"] | None,
) -> Float[Array, ""]:
    """That of the observed errors under N(0, covariance / weight)."""
    if observed is not None:
        errors = jnp.where(observed, errors, 0)
        covariance = jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(errors)))
    root, count = cholesky(covariance), len(errors) if observed is None else observed.sum()
    z = solve_triangular(root, errors, lower=True)
    return count * jnp.log(weight / (2 * jnp.pi)) / 2 - log_det_triangular(root) - weight * (z @ z) / 2


def _one_step(
    system: LinearSystem, innovations: Array
) -> tuple[Float[Array, " variable"], Float[Array, "variable variable"]]:
    impact = system.solver()(system.factor)
    return impact @ innovations, impact @ impact.T


def log_likelihood(
    history: History,
    dates: Int[Array, " kept"],
    weights: Float[Array, " date"],
    observed: Bool[Array, "date variable"] | None,
) -> Float[Array, " kept"]:
    """``log p(y_t | earlier y, draw)``, with the latent shocks and the date's missing values integrated out."""

    def at(system: LinearSystem, innovations: Array, date: Array) -> Float[Array, ""]:
        return log_density(*_one_step(system, innovations), weights[date], None if observed is None else observed[date])

    return jnp.asarray(history.over_dates(at, dates))


def one_step(
    history: History, dates: Int[Array, " kept"]
) -> tuple[Float[Array, "kept variable"], Float[Array, "#kept variable variable"]]:
    """The one-step forecast errors and their covariance."""
    errors, covariances = history.over_dates(lambda system, innovations, date: _one_step(system, innovations), dates)
    return errors, covariances if history.form.drifts() else covariances[:1]


def standardized_errors(history: History, responses: Int[Array, " response"]) -> Float[Array, "date response"]:
    """Each equation's error, less the part of the latent shocks, over its sd at that date."""

    def at(system: LinearSystem, innovations: Array, date: Array) -> Float[Array, " response"]:
        own = system.factor[responses, : len(system.factor)]
        return own @ innovations[: len(system.factor)] / jnp.linalg.norm(own, axis=1)

    return jnp.asarray(history.over_dates(at))
