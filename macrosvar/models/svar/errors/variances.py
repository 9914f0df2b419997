"""How the variances of `Structural` shocks change: between known regimes, or as stochastic volatility."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Position
from macrosvar.inference.sites import joint_sites
from macrosvar.kernels import random
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility
from macrosvar.models.parts.sites import volatility_supports
from macrosvar.models.svar.errors.matrix import matrix
from macrosvar.models.svar.errors.structural import Structural, is_flat, prior_dof, prior_squares
from macrosvar.models.svar.layout import VARData
from macrosvar.models.svar.parts import residuals
from macrosvar.runtime.libraries import distributions, numpyro

LOG_VARIANCE_SD = 2.0  # of a regime's variance over the first regime's
ROW_SHAPE, ROW_RATE = 0.5, 0.01  # of the gamma prior on a row's prior precision
VOLATILITY = VolatilityPrior(mu_sd=0.0, phi_a=40.0, phi_b=3.0, sigma_scale=0.5)


@dataclass(frozen=True)
class RegimeErrors(Structural):
    """``regimes`` numbers each date's regime. Variances are 1 in the first, and lognormal in the others."""

    regimes: tuple[int, ...]

    by_shock: ClassVar[tuple[str, ...]] = ("relative_variance",)

    def _shape(self, data: VARData) -> tuple[int, int]:
        return max(self.regimes), data.y.shape[1]

    def variances(self, position: Position) -> Float[Array, "date shock"]:
        return jnp.pad(position["relative_variance"], ((1, 0), (0, 0)), constant_values=1)[np.array(self.regimes)]

    def own_sites(self, data: VARData) -> Position:
        law = distributions.LogNormal(0.0, LOG_VARIANCE_SD).expand(self._shape(data)).to_event()
        return {"relative_variance": jnp.asarray(numpyro.sample("relative_variance", law))}

    def own_start(self, key: PRNGKeyArray, data: VARData) -> Position:
        return {"relative_variance": jnp.exp(random.normal(key, self._shape(data)) / 2)}

    def draw_variances(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """Propose a gamma precision for every regime, and put the first regime's into the row of B0.

        The proposal is the conditional under a flat prior on the log-variances, so the ratio is that of the priors.
        """
        (gamma_key, uniform_key), structural = random.split(key), matrix(data, position)
        members = np.eye(max(self.regimes) + 1)[np.pad(self.regimes, (len(data.y) - self.dates, 0))].T
        squares = members @ (residuals(data, position) @ structural.T) ** 2
        counts = jnp.broadcast_to(members.sum(axis=1)[:, None], squares.shape).at[0].add(prior_dof(data))
        precisions = 2 * random.gamma(gamma_key, counts / 2) / squares.at[0].add(prior_squares(data, structural))
        old, new = position["relative_variance"], precisions[0] / precisions[1:]
        gain = (jnp.log(old) ** 2 - jnp.log(new) ** 2).sum(axis=0) / (2 * LOG_VARIANCE_SD**2)
        accepted = jnp.log(random.uniform(uniform_key, gain.shape)) < gain
        return {
            "relative_variance": jnp.where(accepted, new, old),
            "structural": structural * jnp.where(accepted, jnp.sqrt(precisions[0]), 1)[:, None],
        }


@dataclass(frozen=True)
class StochasticErrors(Structural):
    """Log-variances that are AR(1) around zero, so that the length of a row of B0 is its shock's usual precision.

    A prior that held that length would push the log-variances off zero, and pass for persistence. So each row's prior
    has a diffuse ``row_precision`` of its own.
    """

    by_shock: ClassVar[tuple[str, ...]] = ("log_variance", "phi", "sigma", "row_precision")

    def variances(self, position: Position) -> Float[Array, "date shock"]:
        return jnp.exp(position["log_variance"])

    def own_sites(self, data: VARData) -> Position:
        n = data.y.shape[1]
        own = joint_sites(
            "volatility_prior",
            _entries(VOLATILITY.start(jnp.zeros(n), self.dates)),
            volatility_supports()._asdict(),
            lambda values: VOLATILITY.log_prob(_state(values)).sum(),
            lambda key: _entries(VOLATILITY.sample(key, self.dates, n)),
        )
        if not is_flat(data):
            law = distributions.Gamma(ROW_SHAPE, ROW_RATE).expand((n,)).to_event()
            own["row_precision"] = jnp.asarray(numpyro.sample("row_precision", law))
        return own

    def own_start(self, key: PRNGKeyArray, data: VARData) -> Position:
        n = data.y.shape[1]
        own = _entries(VOLATILITY.start(jnp.zeros(n), self.dates))
        return own if is_flat(data) else own | {"row_precision": jnp.ones(n)}

    def draw_variances(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """The volatility kernel; then a shift δ of each path with its row of B0, which no date's likelihood sees."""
        keys, structural = random.split(key, 4), matrix(data, position)
        earlier, shocks = jnp.split(residuals(data, position) @ structural.T, [len(data.y) - self.dates])
        path, _, phi, sigma = draw_volatility(keys[0], _state(position), shocks, VOLATILITY)

        precision = (1 - phi) * (2 + (self.dates - 2) * (1 - phi)) / sigma**2
        pull = (1 - phi) * ((1 - phi) * path.sum(axis=0) + phi * (path[0] + path[-1])) / sigma**2
        shift = random.normal(keys[1], phi.shape) / jnp.sqrt(precision) - pull / precision
        own = {"phi": phi, "sigma": sigma}
        if not is_flat(data):
            rate = ROW_RATE + prior_squares(data, structural) / 2
            row = random.gamma(keys[2], ROW_SHAPE + prior_dof(data) / 2) / rate
            gain = -ROW_SHAPE * shift - ROW_RATE * row * jnp.expm1(-shift)
            gain += (len(earlier) * shift - (earlier**2).sum(axis=0) * jnp.expm1(shift)) / 2
            shift = jnp.where(jnp.log(random.uniform(keys[3], phi.shape)) < gain, shift, 0)
            own["row_precision"] = row * jnp.exp(-shift)
        return own | {"log_variance": path + shift, "structural": structural * jnp.exp(shift / 2)[:, None]}


def _entries(state: Volatility) -> Position:
    return {"log_variance": state.log_variance, "phi": state.phi, "sigma": state.sigma}


def _state(position: Position) -> Volatility:
    return Volatility(position["log_variance"], jnp.zeros_like(position["phi"]), position["phi"], position["sigma"])
