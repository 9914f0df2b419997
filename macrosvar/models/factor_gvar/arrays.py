"""The standardised arrays of a `FactorGVAR`, and what follows from them and a position.

Variables are ordered surprises, other aggregates, countries. Regressors are ordered in three runs: a country's own
lags, its foreign averages, and those that all equations share (lags of the aggregates, then the terms). The
aggregate equations have the last two runs. A position holds:

- ``country_coefficients`` (country, series, regressor), with ``pooled_mean`` and ``pooled_variance``;
- ``aggregate_coefficients``, with ``local_variance``, ``shrinkage`` and ``shape``;
- ``loadings`` and ``factors``;
- ``log_variance``, ``mu``, ``phi`` and ``sigma``, for the variables after the surprises and then the factors;
- ``surprise_variance``, and ``missing`` if any surprise is.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from macrosvar.inference.composition import Position
from macrosvar.kernels.shrinkage import NormalGamma, Pooling
from macrosvar.kernels.volatility import Volatility, VolatilityPrior
from macrosvar.models.factor_gvar.prior import FactorPrior
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.design import ar_residuals

Table = Float[Array, "date variable"]


class Arrays(NamedTuple):
    """What the sampler sees. Countries are padded to the same series; ``present`` marks the real equations."""

    values: Float[Array, "lag+date variable"]  # zero where missing
    scales: Float[Any, " variable"]
    local: Float[Array, "country date own+average"]
    averages: Float[Array, "date average"]  # those of the aggregate equations
    terms: Float[Array, "date term"]
    country_free: Bool[Any, "country series regressor"]
    aggregate_free: Bool[Any, "aggregate average+shared"]
    loading_free: Bool[Any, "variable factor"]
    members: Int[Any, "country series"]  # the variable of each country equation
    places: Int[Array, " country_variable"]  # and the reverse, into the flattened equations
    columns: Int[Any, " regressor"]  # where each of the layout's regressors stands here
    missing: Int[Any, "2 missing"]  # rows and variables
    start: Mapping[str, Any]
    prior: Mapping[str, Any]  # floats, but a column with a row for each variable for the loadings' variance
    surprises: int

    @property
    def aggregates(self) -> int:
        return len(self.aggregate_free)

    @property
    def order(self) -> int:
        return len(self.values) - len(self.terms)

    @property
    def present(self) -> Bool[Array, "country series"]:
        return self.country_free.any(-1)

    @property
    def pooling(self) -> Pooling:
        settings = (self.prior[name] for name in ("pooled_mean_sd", "pooling_shape", "pooling_scale"))
        return Pooling(self.country_free, 0.0, *settings)  # type: ignore[arg-type]

    @property
    def shrinkage(self) -> NormalGamma:
        shape, rate = self.prior["shrinkage_shape"], self.prior["shrinkage_rate"]
        return NormalGamma(self.aggregate_free, global_shape=shape, global_rate=rate)

    @property
    def volatility(self) -> VolatilityPrior:
        return VolatilityPrior(0.0, *(self.prior[name] for name in VolatilityPrior._fields[1:]))

    def completed(self, position: Position) -> Float[Array, "lag+date variable"]:
        values = jnp.asarray(self.values)
        return values.at[self.missing[0], self.missing[1]].set(position["missing"]) if self.missing.size else values

    def shared(self, position: Position) -> Float[Array, "date shared"]:
        values = self.completed(position)[:, : self.aggregates]
        past = [values[self.order - lag : len(values) - lag] for lag in range(1, self.order + 1)]
        return jnp.concatenate([*past, self.terms], axis=1)

    def aggregate_design(self, position: Position) -> Float[Array, "date average+shared"]:
        return jnp.concatenate([self.averages, self.shared(position)], axis=1)

    def by_country(self, table: Float[Array, "variable column"]) -> Float[Array, "country series column"]:
        """The countries' rows of an array with a row for each variable, and zeros for padding."""
        return jnp.where(self.present[..., None], table[self.members], 0)

    def by_variable(self, padded: Float[Array, "country series column"]) -> Float[Array, "country_variable column"]:
        return padded.reshape(-1, padded.shape[-1])[self.places]

    def coefficients(self, position: Position) -> Float[Array, "variable regressor"]:
        countries, aggregates = self.by_variable(position["country_coefficients"]), position["aggregate_coefficients"]
        return jnp.concatenate(
            [jnp.pad(aggregates, ((0, 0), (countries.shape[1] - aggregates.shape[1], 0))), countries]
        )

    def country_fit(
        self, coefficients: Array, shared: Float[Array, "date shared"]
    ) -> Float[Array, "country series date"]:
        local, common = jnp.split(coefficients, [self.local.shape[-1]], axis=-1)
        return jnp.einsum("csk,ctk->cst", local, self.local) + common @ shared.T

    def residuals(self, position: Position) -> Table:
        """The VAR's errors, which the factors explain in part."""
        countries = self.by_variable(self.country_fit(position["country_coefficients"], self.shared(position)))
        aggregates = position["aggregate_coefficients"] @ self.aggregate_design(position).T
        return self.completed(position)[self.order :] - jnp.concatenate([aggregates, countries]).T

    def log_variances(self, position: Position) -> tuple[Table, Float[Array, "date factor"]]:
        """Those of every variable's own error, and those of the factors."""
        own, factors = jnp.split(position["log_variance"], [len(self.loading_free) - self.surprises], axis=1)
        constant = jnp.broadcast_to(jnp.log(position["surprise_variance"]), (len(own), self.surprises))
        return jnp.concatenate([constant, own], axis=1), factors

    def weights(self, position: Position) -> Table:
        return jnp.exp(-self.log_variances(position)[0])


def common_part(position: Position) -> Table:
    return position["factors"] @ position["loadings"].T


def volatility_state(position: Position) -> Volatility:
    return Volatility(*(position[name] for name in Volatility._fields))


def build(
    layout: Layout,
    series: list[str],
    scales: Float[np.ndarray, " variable"],
    loading_free: Bool[np.ndarray, "variable factor"],
    prior: FactorPrior,
    surprises: int,
) -> Arrays:
    """The arrays of a layout of standardised series, whose first unit is the aggregate block."""
    values = layout.observations.to_numpy(float)
    missing, values = np.stack(np.nonzero(np.isnan(values))), np.nan_to_num(values)
    aggregates, names, columns = int((layout.unit == 0).sum()), layout.variables.part("series"), layout.columns
    position = pd.Series(np.arange(len(columns)), pd.MultiIndex.from_frame(columns))
    shared = [position[False, name, lag] for lag in range(1, layout.order + 1) for name in names[:aggregates]]
    shared += range(len(columns) - layout.terms.shape[1], len(columns))
    averages = np.flatnonzero(columns["average"]).tolist()
    own = [column for column in range(len(columns)) if column not in shared + averages]
    arranged = own + averages + shared

    places = (layout.unit[aggregates:] - 1) * len(series) + pd.Index(series).get_indexer(names[aggregates:])
    members = np.zeros((len(layout.units) - 1, len(series)), int)
    members.flat[places] = np.arange(aggregates, len(names))
    mask, x = layout.mask[:, arranged], layout.design(values)
    start = _principal_components(values, layout.order, loading_free.shape[1])
    sd = start["sd"] if prior.loading_scale == "residuals" else np.ones(len(names))
    return Arrays(
        values=values,
        scales=scales,
        local=x[members.max(axis=1)][..., own + averages],
        averages=x[aggregates - 1][:, averages],
        terms=layout.terms.to_numpy(float),
        country_free=mask[members] & (members > 0)[..., None],
        aggregate_free=mask[:aggregates, len(own) :],
        loading_free=loading_free,
        members=members,
        places=places,
        columns=np.argsort(arranged),
        missing=missing,
        start=start,
        prior=prior.numbers() | {"loading_variance": prior.loading_variance * sd[:, None] ** 2},
        surprises=surprises,
    )


def _principal_components(
    values: Float[np.ndarray, "lag+date variable"], order: int, count: int
) -> dict[str, np.ndarray]:
    """Factors and loadings of the series' own autoregressions' residuals, near which the chains start."""
    residuals = ar_residuals(values, order)
    factors = (
        np.linalg.svd(residuals / residuals.std(axis=0), full_matrices=False)[0][:, :count] * len(residuals) ** 0.5
    )
    factors *= np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(count)])
    return {"factors": factors, "loadings": residuals.T @ factors / len(residuals), "sd": residuals.std(axis=0)}
