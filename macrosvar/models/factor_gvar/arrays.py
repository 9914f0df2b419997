"""The standardised arrays of a `FactorGVAR`, and what follows from them and a position.

Variables are ordered surprises, other aggregates, countries. Regressors are ordered in three runs: a country's own
lags, its foreign averages, and those that all equations share (lags of the aggregates, the terms, and the current
surprises if they enter directly). The aggregate equations have the last two runs. A position holds:

- ``country_coefficients`` (country, series, regressor), with ``pooled_mean`` and ``pooled_variance``;
- ``aggregate_coefficients``;
- ``excess_variance`` for `Minnesota`, or under the paper's prior ``local_variance``, ``shrinkage`` and ``shape``;
- ``loadings`` and ``factors``;
- ``log_variance``, ``mu``, ``phi`` and ``sigma``, for the variables after the surprises and then the factors;
- ``surprise_variance``, with ``degrees_of_freedom`` and ``mixing`` (λ) if surprises enter directly;
- ``missing``, if any surprise is, and ``missing_values`` if any other series is.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from macrosvar.inference.composition import Position
from macrosvar.kernels.shrinkage import NormalGamma, Pooling
from macrosvar.kernels.volatility import Volatility, VolatilityPrior
from macrosvar.models.factor_gvar.minnesota import Minnesota, changes_basis, rows
from macrosvar.models.factor_gvar.prior import FactorPrior
from macrosvar.models.factor_gvar.surprises import membership
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.design import ar_residuals

Table = Float[Array, "date variable"]

# With one prior variance for all loadings, a weak factor suits only series of one size, and is slow to change them.
_ROUNDS = {"residuals": 4, "identity": 8}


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
    prior: Mapping[str, Any]  # floats, but arrays for the loadings' variance and the log-variances' level
    surprises: int
    banks: tuple[int, ...]  # how many surprises each has, if they enter directly
    minnesota: Minnesota | None
    basis: Float[Any, "regressor regressor"] | None  # under `Minnesota` the regressors are the layout's times this
    floor: Float[Any, " variable"] | None
    rounds: Int[Any, ""]  # of the factors and volatilities in a sweep
    gaps: Any = None  # see `gaps.FactorGaps`

    @property
    def aggregates(self) -> int:
        return len(self.aggregate_free)

    @property
    def order(self) -> int:
        return len(self.values) - len(self.terms)

    @property
    def present(self) -> Bool[Array, "country series"]:
        return self.country_free.any(-1)

    def pooling(self, position: Position) -> Pooling:
        if self.minnesota is not None:
            return self.minnesota.pooling(self.country_free, position)
        settings = (self.prior[name] for name in ("pooled_mean_sd", "pooling_shape", "pooling_scale"))
        return Pooling(self.country_free, 0.0, *settings)  # type: ignore[arg-type]

    @property
    def shrinkage(self) -> NormalGamma:
        """The paper's prior of the aggregate coefficients."""
        shape, rate = self.prior["shrinkage_shape"], self.prior["shrinkage_rate"]
        return NormalGamma(self.aggregate_free, global_shape=shape, global_rate=rate)

    def aggregate_moments(self, position: Position) -> tuple[ArrayLike, Float[Array, "aggregate average+shared"]]:
        if self.minnesota is not None:
            return self.minnesota.aggregate_moments(position)
        return self.shrinkage.moments(position)

    @property
    def volatility(self) -> VolatilityPrior:
        return VolatilityPrior(*(self.prior[name] for name in ("mu_mean", "mu_sd", "phi_a", "phi_b", "sigma_scale")))

    @property
    def volatility_priors(self) -> tuple[VolatilityPrior, VolatilityPrior]:
        """That of the series' own errors, and that of the factors."""
        (variables, count), whole = self.loading_free.shape, self.volatility
        levels = jnp.broadcast_to(whole.mu_mean, variables - self.surprises + count)
        return whole._replace(mu_mean=levels[:-count]), whole._replace(mu_mean=levels[-count:])

    def completed(self, position: Position) -> Float[Array, "lag+date variable"]:
        values = jnp.asarray(self.values)
        return values.at[self.missing[0], self.missing[1]].set(position["missing"]) if self.missing.size else values

    def observed(self) -> Table:
        """One where a value was observed, and zero where it is drawn."""
        places = self.missing if self.gaps is None else jnp.hstack([self.missing, self.gaps.gaps.cells.places])
        return jnp.ones(self.values.shape).at[places[0], places[1]].set(0)[self.order :]

    def shared(self, position: Position) -> Float[Array, "date shared"]:
        values = self.completed(position)[:, : self.aggregates]
        past = [values[self.order - lag : len(values) - lag] for lag in range(1, self.order + 1)]
        if self.basis is not None:
            plain = np.arange(self.aggregates) < self.surprises
            past[1:] = [jnp.where(plain, earlier, later - earlier) for later, earlier in itertools.pairwise(past)]
        return jnp.concatenate([*past, self.terms, values[self.order :, : sum(self.banks)]], axis=1)

    def aggregate_design(self, position: Position) -> Float[Array, "date average+shared"]:
        return jnp.concatenate([self.averages, self.shared(position)], axis=1)

    def by_country(self, table: Float[Array, "variable column"]) -> Float[Array, "country series column"]:
        """The countries' rows of an array with a row for each variable, and zeros for padding."""
        return jnp.where(self.present[..., None], table[self.members], 0)

    def by_variable(self, padded: Float[Array, "country series column"]) -> Float[Array, "country_variable column"]:
        return padded.reshape(-1, padded.shape[-1])[self.places]

    def coefficients(self, position: Position) -> Float[Array, "variable regressor"]:
        """Those on the lags themselves."""
        countries, aggregates = self.by_variable(position["country_coefficients"]), position["aggregate_coefficients"]
        aggregates = jnp.pad(aggregates, ((0, 0), (countries.shape[1] - aggregates.shape[1], 0)))
        whole = jnp.concatenate([aggregates, countries])
        return whole if self.basis is None else whole @ self.basis.T

    def impacts(self, position: Position) -> Float[Array, "variable surprise"]:
        """The coefficients on the current surprises."""
        if not self.banks:
            return jnp.zeros((len(self.loading_free), self.surprises))
        return self.coefficients(position)[:, -self.surprises :]

    def country_fit(
        self, coefficients: Array, shared: Float[Array, "date shared"]
    ) -> Float[Array, "country series date"]:
        local, common = jnp.split(coefficients, [self.local.shape[-1]], axis=-1)
        return jnp.einsum("csk,ctk->cst", local, self.local) + common @ shared.T

    def residuals(self, position: Position) -> Table:
        """The equations' errors, which the factors explain in part."""
        countries = self.by_variable(self.country_fit(position["country_coefficients"], self.shared(position)))
        aggregates = position["aggregate_coefficients"] @ self.aggregate_design(position).T
        return self.completed(position)[self.order :] - jnp.concatenate([aggregates, countries]).T

    def variances(self, position: Position) -> Table:
        """Those of every variable's own error."""
        own = jnp.exp(position["log_variance"][:, : len(self.loading_free) - self.surprises])
        mixing = position["mixing"] @ membership(self.banks).T if self.banks else jnp.ones((len(own), 1))
        variances = jnp.concatenate([mixing * position["surprise_variance"], own], axis=1)
        return variances if self.floor is None else variances + self.floor

    def weights(self, position: Position) -> Table:
        return 1 / self.variances(position)


def factor_log_variance(position: Position) -> Float[Array, "date factor"]:
    return position["log_variance"][:, -position["factors"].shape[1] :]


def common_part(position: Position) -> Table:
    return position["factors"] @ position["loadings"].T


def volatility_states(position: Position) -> tuple[Volatility, Volatility]:
    """That of the series' own errors, and that of the factors."""
    count, parts = position["factors"].shape[1], [position[name] for name in Volatility._fields]
    return Volatility(*(part[..., :-count] for part in parts)), Volatility(*(part[..., -count:] for part in parts))


def build(
    layout: Layout,
    series: list[str],
    scales: Float[np.ndarray, " variable"],
    factors: int,
    prior: FactorPrior,
    banks: tuple[int, ...],
    exact_zeros: bool,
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
    surprises, direct = sum(banks), prior.surprises == "direct"
    current, loading_free = _links(len(names), factors, banks, direct, exact_zeros)
    mask, x = np.hstack([layout.mask[:, arranged], current]), layout.design(values)
    country_free, aggregate_free = mask[members] & (members > 0)[..., None], mask[:aggregates, len(own) :]
    start = _principal_components(values, layout.order, factors)
    sd, minnesota, basis, x = start["sd"], None, None, x[..., own + averages]
    if prior.minnesota:
        now = pd.DataFrame({"series": names[: current.shape[1]], "lag": 0, "average": False, "term": False})
        regressors = pd.concat([columns.assign(term=columns["lag"] == 0).iloc[arranged], now], ignore_index=True)
        persistence = np.clip((values[1:] * values[:-1]).sum(0) / (values[:-1] ** 2).sum(0), 0, 1)
        number = np.arange(len(names))
        facts = {"sd": sd, "change": np.diff(values, axis=0).std(0), "persistence": persistence}
        facts |= {"aggregate": number < aggregates, "surprise": number < surprises}
        typical = pd.DataFrame(facts, names, dtype=float).groupby(level=0).median()
        minnesota = Minnesota(
            rows(series, regressors, country_free.any(0), typical),
            rows(names[:aggregates], regressors[len(own) :], aggregate_free, typical),
            prior.least_tightness,
        )
        basis = changes_basis(regressors, names[:surprises])
        x = x @ basis[: x.shape[-1], : x.shape[-1]]
    loading_variance = prior.loading_variance * (sd**2 if prior.loading_scale == "residuals" else np.ones(len(sd)))
    halves = np.r_[sd[surprises:] ** 2, np.full(factors, np.median(sd**2 / loading_variance) / factors)] / 2
    level = np.log(halves) if prior.mu_sd is None else 0.0
    return Arrays(
        values=values,
        scales=scales,
        local=x[members.max(axis=1)],
        averages=x[aggregates - 1][:, len(own) :],
        terms=layout.terms.to_numpy(float),
        country_free=country_free,
        aggregate_free=aggregate_free,
        loading_free=loading_free,
        members=members,
        places=places,
        columns=np.argsort(arranged),
        missing=missing,
        start=start,
        prior=prior.numbers() | {"loading_variance": loading_variance[:, None], "mu_mean": level},
        surprises=surprises,
        banks=banks if direct else (),
        minnesota=minnesota,
        basis=basis,
        floor=prior.volatility_floor * sd**2 * (np.arange(len(sd)) >= surprises) if prior.volatility_floor else None,
        rounds=np.int64(_ROUNDS[prior.loading_scale]),
    )


def _links(
    variables: int, factors: int, banks: tuple[int, ...], direct: bool, exact_zeros: bool
) -> tuple[Bool[np.ndarray, "variable current"], Bool[np.ndarray, "variable factor"]]:
    """Which current surprises and which factors each equation has.

    With exact zeros a surprise has only its own bank's surprises, or the factors that are dealt to that bank in turn.
    """
    bank = np.repeat(np.arange(len(banks)), banks)
    current, loadings = np.tri(variables, len(bank) * direct, -1, bool), np.ones((variables, factors), bool)
    if direct:
        loadings[: len(bank)] = False
        current[: len(bank)] &= (bank[:, None] == bank) | (not exact_zeros)
    elif exact_zeros:
        loadings[: len(bank)] = bank[:, None] == np.arange(factors) % len(banks)
    return current, loadings


def _principal_components(
    values: Float[np.ndarray, "lag+date variable"], order: int, count: int
) -> dict[str, np.ndarray]:
    """Factors and loadings of the series' own autoregressions' residuals, around which the chains start."""
    residuals = ar_residuals(values, order)
    factors = (
        np.linalg.svd(residuals / residuals.std(axis=0), full_matrices=False)[0][:, :count] * len(residuals) ** 0.5
    )
    factors *= np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(count)])
    return {"factors": factors, "loadings": residuals.T @ factors / len(residuals), "sd": residuals.std(axis=0)}
