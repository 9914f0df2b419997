"""The arrays of an `SVAR`, with the foreign block first, and its map to a linear system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import ImproperUniform, constraints

from macrosvar.inference.composition import Position
from macrosvar.kernels.regression import cholesky, log_det_triangular
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.parts.design import Design
from macrosvar.structure.form import Form, Reads, Structure, Values
from macrosvar.structure.labels import Labels

DIMS = {"coefficients": ("equation", "regressor"), "covariance": ("equation", "other_equation")}


class VARData(NamedTuple):
    """``y = x B' + u``, with rows of u normal with covariance Σ. The first ``foreign`` series are exogenous.

    A position holds ``covariance`` and ``free``: the entries of B that exogeneity leaves free, row by row.
    """

    y: Float[Array, "date variable"]
    x: Float[Array, "date regressor"]
    prior: Any
    lags: int
    foreign: int

    @property
    def mask(self) -> Bool[np.ndarray, "equation regressor"]:
        """False for the domestic lags in the foreign equations."""
        n, regressor = self.y.shape[1], np.arange(self.x.shape[1])
        domestic_lag = (regressor < self.lags * n) & (regressor % n >= self.foreign)
        return ~np.outer(np.arange(n) < self.foreign, domestic_lag)

    def free(self, coefficients: Float[Array, "equation regressor"]) -> Float[Array, " free"]:
        return jnp.ravel(coefficients)[np.flatnonzero(self.mask)] if self.foreign else jnp.ravel(coefficients)

    def coefficients(self, free: Float[Array, " free"]) -> Float[Array, "equation regressor"]:
        mask = self.mask
        return (
            jnp.where(mask, free[np.cumsum(mask).reshape(mask.shape) - 1], 0)
            if self.foreign
            else free.reshape(mask.shape)
        )


def record(key: PRNGKeyArray, position: Position, data: VARData) -> Position:
    return {"coefficients": data.coefficients(position["free"]), "covariance": position["covariance"]}


def sample_sites(data: VARData) -> tuple[Float[Array, "equation regressor"], Float[Array, "variable variable"]]:
    """B and Σ as flat NumPyro sites, with the likelihood; a prior adds its own factors."""
    n = data.y.shape[1]
    free = numpyro.sample("free", ImproperUniform(constraints.real_vector, (), (int(data.mask.sum()),)))
    covariance = jnp.asarray(numpyro.sample("covariance", ImproperUniform(constraints.positive_definite, (), (n, n))))
    coefficients = data.coefficients(jnp.asarray(free))
    numpyro.factor("y", normal_rows(data.y - data.x @ coefficients.T, covariance))
    return coefficients, covariance


def normal_rows(rows: Float[Array, "row n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log density of independent normal rows with mean zero."""
    root = jnp.linalg.cholesky(covariance)
    z = solve_triangular(root, rows.T, lower=True)
    return -len(rows) * log_det_triangular(root) - (jnp.sum(z**2) + z.size * jnp.log(2 * jnp.pi)) / 2


@dataclass(frozen=True)
class VARForm(Form, name="svar"):
    """A reduced-form VAR stored as ``coefficients`` (equation by regressor) and ``covariance``."""

    lags: int

    def reads(self) -> Reads:
        return Reads(fixed=("coefficients", "covariance"))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        n = len(draw["covariance"])
        lags, exogenous = jnp.split(draw["coefficients"], [self.lags * n], axis=1)
        return LinearSystem(lags.reshape(n, self.lags, n).swapaxes(0, 1), exogenous, cholesky(draw["covariance"]))


def labelled(design: Design, foreign_block: tuple[str, ...] = ()) -> tuple[dict[str, Any], Structure]:
    """The labels of `DIMS`, and the structure of a `VARForm`."""
    names, regressors = list(design.observations.columns), Labels(design.regressors, "regressor").names
    constants = {} if design.weights is None else {"date_weights": design.weights}
    structure = Structure(VARForm(design.lags), design.observations, design.terms, constants, foreign_block)
    return {"equation": names, "other_equation": names, "regressor": regressors}, structure
