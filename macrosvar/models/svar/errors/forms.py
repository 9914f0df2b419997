"""A draw under each law of the errors as a linear system."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.kernels.system import LinearSystem
from macrosvar.kernels.volatility import advance_volatility
from macrosvar.models.parts.reduced_form import VARForm
from macrosvar.structure.form import Reads, Values
from macrosvar.structure.laws import HeteroskedasticForm, ScaledForm, Tails, same_block

Draws = Mapping[str, Float[np.ndarray, "draw ..."]]
Arrays = dict[str, Float[np.ndarray, "..."]]

_MOST_SWEEPS = 200  # of Jacobi rotations


def pandemic_path(free: Float[Array, " free"], decay: Float[Array, ""], dates: int) -> Float[Array, " date"]:
    """The ``free`` scales, and then the last one's decay to 1."""
    return jnp.concatenate([free, 1 + (free[-1] - 1) * decay ** np.arange(1.0, dates - len(free) + 1)])


@dataclass(frozen=True)
class StudentForm(VARForm, ScaledForm, name="svar_student"):
    def reads(self) -> Reads:
        return super().reads()._replace(paths=("degrees_of_freedom", "error_scale"))

    def tails(self, draw: Values) -> Tails:
        return Tails(draw["degrees_of_freedom"], draw["error_scale"])


@dataclass(frozen=True)
class PandemicForm(VARForm, ScaledForm, name="svar_pandemic"):
    """The pandemic starts after the ``first`` dates."""

    first: int

    def reads(self) -> Reads:
        return super().reads()._replace(paths=("pandemic_scale", "pandemic_decay"))

    def scales(self, draw: Values, dates: int) -> Float[Array, " date"]:
        path = pandemic_path(draw["pandemic_scale"], draw["pandemic_decay"], dates - self.first)
        return jnp.pad(path, (self.first, 0), constant_values=1)


@dataclass(frozen=True)
class _Heteroskedastic(HeteroskedasticForm):
    """The factor is ``impact`` times the shocks' sds at the date. The ``foreign`` shocks come first."""

    lags: int
    foreign: int

    def drifts(self) -> bool:
        return True

    def _with(self, draw: Values, variances: Float[Array, " shock"]) -> LinearSystem:
        factor = draw["impact"] * jnp.sqrt(variances)
        lags, exogenous = jnp.split(draw["coefficients"], [self.lags * len(factor)], axis=1)
        return LinearSystem(lags.reshape(len(factor), self.lags, -1).swapaxes(0, 1), exogenous, factor)

    def _nearest(
        self,
        impacts: Float[np.ndarray, "draw variable shock"],
        variances: Float[np.ndarray, "draw period shock"],
        shares: Float[np.ndarray, " period"],
    ) -> tuple[Float[np.ndarray, "variable shock"], Float[np.ndarray, "period shock"]]:
        """The impact and the variances nearest to each period's mean covariance, which no label of a shock affects.

        Jacobi rotations (Cardoso and Souloumiac 1996) make those covariances as diagonal as they can be together.
        """
        from scipy.optimize import linear_sum_assignment

        n, block = impacts.shape[1], same_block(impacts.shape[1], self.foreign)
        columns = impacts.transpose(0, 2, 1).reshape(-1, n)
        means = np.stack([(columns.T * own.ravel()) @ columns for own in variances.swapaxes(0, 1)]) / len(impacts)
        impact = np.linalg.cholesky(np.tensordot(shares, means, 1))
        white = np.linalg.solve(impact, np.linalg.solve(impact, means).mT)
        for _ in range(_MOST_SWEEPS):
            largest = 0.0
            for pair in (list(pair) for pair in combinations(range(n), 2) if block[pair]):
                gap, across = white[:, pair[0], pair[0]] - white[:, pair[1], pair[1]], 2 * white[:, pair[0], pair[1]]
                angle = np.arctan2(2 * shares @ (gap * across), shares @ (gap**2 - across**2)) / 4
                turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                impact[:, pair], white[:, :, pair] = impact[:, pair] @ turn, white[:, :, pair] @ turn
                white[:, pair], largest = turn.T @ white[:, pair], max(largest, abs(angle))
            if largest < 1e-10:
                break
        explained = impact**2 / (impact**2).sum(axis=1, keepdims=True)
        order = linear_sum_assignment(np.where(block, -explained, np.inf))[1]
        impact = impact[:, order]
        return impact * np.where(np.diagonal(impact) < 0, -1, 1), np.diagonal(white, 0, 1, 2)[:, order]


@dataclass(frozen=True)
class RegimeForm(_Heteroskedastic, name="svar_regimes"):
    """The constant ``regime`` numbers each date's regime. Forecasts stay in the last date's."""

    def reads(self) -> Reads:
        return Reads(("coefficients", "impact", "relative_variance"))

    def _variances(self, draw: Values) -> Float[Array, "regime shock"]:
        return jnp.pad(draw["relative_variance"], ((1, 0), (0, 0)), constant_values=1)

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return self._with(draw, self._variances(draw)[constants["regime"][date]])

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        return self._with(draw, self._variances(draw)[constants["regime"]].mean(axis=0))

    def at_mean(self, draws: Draws, constants: Mapping[str, np.ndarray]) -> Arrays:
        variances = np.pad(draws["relative_variance"], ((0, 0), (1, 0), (0, 0)), constant_values=1)
        shares = np.bincount(constants["regime"]) / len(constants["regime"])
        impact, variances = self._nearest(draws["impact"], variances, shares)
        return _matrices(impact * np.sqrt(variances[0])) | {"relative_variance": variances[1:] / variances[0]}


@dataclass(frozen=True)
class StochasticForm(_Heteroskedastic, name="svar_stochastic"):
    def reads(self) -> Reads:
        return Reads(("coefficients", "impact"), ("log_variance",), ("phi", "sigma"))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return self._with(draw, jnp.exp(draw["log_variance"]))

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        return self._with(draw, jnp.exp(draw["log_variance"]).mean(axis=0))

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        level = jnp.zeros_like(draw["phi"])
        return {"log_variance": advance_volatility(key, draw["log_variance"], level, draw["phi"], draw["sigma"])}

    def at_mean(self, draws: Draws, constants: Mapping[str, np.ndarray]) -> Arrays:
        dates = draws["log_variance"].shape[1]
        impact, variances = self._nearest(draws["impact"], np.exp(draws["log_variance"]), np.full(dates, 1 / dates))
        level = np.log(variances).mean(axis=0)
        return _matrices(impact * np.exp(level / 2)) | {"log_variance": np.log(variances) - level}


def _matrices(impact: Float[np.ndarray, "variable shock"]) -> Arrays:
    return {"impact": impact, "structural": np.linalg.inv(impact)}
