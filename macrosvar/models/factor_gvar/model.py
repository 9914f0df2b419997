"""`FactorGVAR`: putting the checked input, the sampler and the labels together."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights, as_weights
from macrosvar.errors import SpecificationError, check_choice, check_count, counted
from macrosvar.estimates.estimate import Estimate
from macrosvar.models.factor_gvar import gaps
from macrosvar.models.factor_gvar.arrays import build
from macrosvar.models.factor_gvar.fit import FactorFit, surprise_responses
from macrosvar.models.factor_gvar.form import FactorForm
from macrosvar.models.factor_gvar.inputs import Surprises, check_exact_zeros, joined_panel, partner_sizes, standardized
from macrosvar.models.factor_gvar.minnesota import KINDS, LEARNED
from macrosvar.models.factor_gvar.prior import FactorPrior
from macrosvar.models.gvar.base import GlobalModel
from macrosvar.models.gvar.layout import country_layout
from macrosvar.models.gvar.missing.ragged import from_first_value, prepared
from macrosvar.models.gvar.units import GlobalUnit
from macrosvar.models.parts.gaps import GAP_DIMS
from macrosvar.models.parts.ragged import Missing, draws_missing
from macrosvar.results.fit import Fit
from macrosvar.runs import sampling

# More series have more weak factors, which mix slowly, and more slowly still with the paper's loadings or surprises.
_SERIES_A_SWEEP = {False: 28, True: 11}


class FactorGVAR(GlobalModel):
    """The global VAR with factor stochastic volatility of Pfarrhofer and Stelzer (2021).

    Each country depends on lags of its own series, of its foreign averages and of the aggregates; the countries'
    coefficients are pooled. The aggregates depend on their own lags and on lagged averages over the countries,
    except for surprises m, which nothing predicts. The other errors are ``Γ m_t + L f_t + η_t``, with stochastic
    volatility in the factors f and in η, so their covariance is full and changes over time. Each bank's surprises
    are Student t. In the paper, and with ``prior=FactorPrior.paper()``, they load on the factors instead.

    Series are standardised for sampling. Responses, forecasts, ``fit.covariance()``, ``error_sd`` and
    ``missing_surprises`` are in the original units; the other parameters describe the standardised series.
    An aggregate is labelled by its name, and a country's series by a ``(country, series)`` pair.

    Parameters
    ----------
    panel, weights
        The countries' series, and the weights of their foreign averages.
    aggregates
        A dated table of the aggregate series and surprises. The panel's global series join them.
    lags, foreign_lags, aggregate_lags
        The paper's P, Q and R: the lags of a block's own series, of its foreign averages, and of the aggregates in
        the countries' equations. By default each is the same as the one before.
    factors
        The number of factors; see `choose_factors`.
    surprises
        The aggregates that are high-frequency surprises: a list, or a dict with a list for each central bank.
        They come first, in this order. Give zero for a period without a meeting; missing values are drawn.
    aggregate_weights
        Each country's weight in the averages that the aggregates depend on, such as its GDP. By default, its mean
        weight as a partner in ``weights``.
    exact_zeros
        Keep the banks' surprises uncorrelated, so that one bank's shocks leave the other's exactly unmoved.
    exogenous, trend
        Further terms beside the constant, in every equation but the surprises'.
    prior
        A `FactorPrior`.
    missing
        ``"draw"`` lets any series, aggregates too, start late, end early or have holes; see `Fit.completed`. An absent
        partner enters the foreign averages with its drawn values and its usual weight.
    """

    dims: Mapping[str, tuple[str, ...]] = {
        "error_sd": ("equation",),
        "coefficients": ("equation", "regressor"),
        **dict.fromkeys(("pooled_mean", "pooled_variance"), ("pooled_series", "regressor")),
        "loadings": ("equation", "factor"),
        **dict.fromkeys(("factors", "factor_log_variance"), ("date", "factor")),
        "log_variance": ("date", "equation"),
        **dict.fromkeys(("mu", "phi", "sigma"), ("equation",)),
        **dict.fromkeys(("factor_mu", "factor_phi", "factor_sigma"), ("factor",)),
        "missing_surprises": ("missing",),
        **GAP_DIMS,
        "impacts": ("equation", "surprise"),
        "degrees_of_freedom": ("bank",),
        "tail_log_ratio": ("date",),
        "heterogeneity": ("kind",),
        **dict.fromkeys(("pooled_tightness", "aggregate_tightness"), ("learned_kind",)),
    }
    monitored = ("deviance", "error_sd", "pooled_mean")  # loadings and factors have no fixed sign, scale or order
    fit_class: ClassVar[type[Fit]] = FactorFit
    default_warmup = 1000
    _revision = 3

    density = staticmethod(gaps.density)
    initial = staticmethod(gaps.initial)
    sweep = staticmethod(gaps.sweep)
    record = staticmethod(gaps.record)

    def __init__(
        self,
        panel: Panel,
        weights: Weights | pd.DataFrame,
        aggregates: pd.DataFrame | None = None,
        lags: int = 4,
        *,
        factors: int = 4,
        surprises: Surprises = None,
        foreign_lags: int | None = None,
        aggregate_weights: Mapping[str, float] | pd.Series | None = None,
        exact_zeros: bool = False,
        exogenous: pd.DataFrame | pd.Series | None = None,
        trend: bool = False,
        prior: FactorPrior | None = None,
        aggregate_lags: int | None = None,
        missing: Missing = None,
    ) -> None:
        self.lags, self.prior = check_count("lags", lags), FactorPrior() if prior is None else prior
        if not isinstance(self.prior, FactorPrior):
            raise SpecificationError(f"prior is FactorPrior(...), not {prior!r}.")
        check_choice("exact_zeros", exact_zeros, (False, True))
        ragged = draws_missing(missing)
        joined, self.banks = joined_panel(from_first_value(panel), aggregates, surprises, ragged)
        weights = as_weights(weights)
        sizes, names = partner_sizes(joined, weights), list(joined.global_series.columns)
        averaged = self.lags if foreign_lags is None else check_count("foreign_lags", foreign_lags)
        shared = averaged if aggregate_lags is None else check_count("aggregate_lags", aggregate_lags)
        layout = country_layout(
            joined,
            weights,
            self.lags,
            foreign_lags=max(averaged, shared),
            units={Panel.GLOBAL: GlobalUnit(names, weights=sizes if aggregate_weights is None else aggregate_weights)},
            exogenous=exogenous,
            trend=trend,
            contemporaneous=False,
            allow_missing=True,
        )
        banks = tuple(map(len, self.banks.values()))
        count = sum(banks)
        longest = np.select([layout.kinds == "foreign", layout.kinds == "global"], [averaged, shared], self.lags)
        predicted = np.arange(len(layout.variables))[:, None] >= count
        layout = layout.restricted(predicted & (layout.columns["lag"].to_numpy() <= longest))
        labels = pd.Index([*names, *joined.variables], tupleize_cols=False)
        filled = prepared(layout, labels=labels, skipped=count)
        self._standard = standard = standardized(filled.layout, count)
        self.factors = check_count("factors", factors)
        if self.factors >= (most := min(len(layout.variables), len(layout.dates))):
            raise SpecificationError(f"factors must be under {most}, the number of series or of dates, not {factors}.")
        if exact_zeros:
            check_exact_zeros(self.factors, self.banks, self.prior.surprises == "direct")
        data = build(
            standard.layout, list(joined.series), standard.scales, self.factors, self.prior, banks, exact_zeros
        )
        self.data = gaps.with_gaps(data, layout, filled.gaps)

        constants = {name: getattr(standard, name) for name in ("centres", "scales", "term_map")} | filled.constants
        constants |= {"missing": data.missing} if data.missing.size else {}
        constants |= {} if self.data.floor is None else {"floor": self.data.floor}
        coords = {
            "pooled_series": list(joined.series),
            "surprise": names[:count],
            "bank": list(self.banks),
            "kind": list(KINDS),
            "learned_kind": list(LEARNED),
            "factor": np.arange(1, self.factors + 1),
            "missing": [f"{names[variable]} {layout.observations.index[row]}" for row, variable in data.missing.T],
            **filled.coords,
        }
        slow = self.prior.loading_scale == "identity" or self.prior.surprises == "factors"
        self.default_thin = min(max(math.ceil(len(labels) / _SERIES_A_SWEEP[slow]), 3), 12)
        form = FactorForm(bool(data.missing.size), self.data.banks)
        self._set_up(layout, form, constants, joined.simulated, labels=labels, coords=coords)
        self._with = partial(
            type(self),
            panel,
            weights,
            aggregates,
            lags,
            surprises=surprises,
            foreign_lags=foreign_lags,
            aggregate_weights=aggregate_weights,
            exact_zeros=exact_zeros,
            exogenous=exogenous,
            trend=trend,
            prior=prior,
            aggregate_lags=aggregate_lags,
            missing=missing,
        )

    def choose_factors(self, candidates: Iterable[int], **options: Any) -> tuple[FactorFit, pd.DataFrame]:
        """Sample with each number of factors, and keep the fit with the lowest DIC.

        ``options`` go to `sample`; a ``checkpoint`` gets each number added to its name. The table has a row of
        `FactorFit.dic` for each number. Differences of less than a few times its ``error`` do not rank them.
        """
        if not isinstance(candidates, Iterable) or not (numbers := list(dict.fromkeys(candidates))):
            raise SpecificationError("Give the numbers of factors to compare, as in choose_factors([2, 5, 10]).")
        checkpoint, rows = options.pop("checkpoint", None), {}
        for model in [self._with(factors=number) for number in numbers]:
            own = checkpoint and Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-{model.factors}")
            with sampling.setting(sampling.STOPS_AT_INTERRUPT, True):
                fit = cast(FactorFit, model.sample(checkpoint=own, **options))
            rows[model.factors] = fit.dic()
            if rows[model.factors]["dic"] == min(row["dic"] for row in rows.values()):
                best = fit
            del fit  # so that at most two fits are in memory
        return best, pd.DataFrame.from_dict(rows, "index").rename_axis("factors")

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        """Every error's sd and every series' responses to the surprises, which any rotation of those mixes."""
        if not self.banks:
            return super()._watched(fit)
        return {"response": surprise_responses(fit, self.data.surprises), "error_sd": fit["error_sd"]}

    def _fit(self, *arguments: Any, **options: Any) -> Fit:
        fit = super()._fit(*arguments, **options)
        return replace(fit, attrs={**fit.attrs, "banks": self.banks})

    def __repr__(self) -> str:
        dates, countries = self.structure.dates, len(self.data.members)
        series = f"{len(self.structure.variables)} {'simulated ' * self._simulated}series"
        return (
            f"FactorGVAR({series}, {countries} countries, {counted(self.lags, 'lag')}, "
            f"{counted(self.factors, 'factor')}, {dates[0]} to {dates[-1]})"
        )
