"""`SVAR`: checking the input and choosing the sampler."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from macrosvar.errors import SpecificationError, check_count, listing, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.selection import warn_of_pair
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Position
from macrosvar.models.parts.coefficients import CoefficientPrior, is_prior, prior_name
from macrosvar.models.parts.design import Design
from macrosvar.models.parts.gaps import GAP_DIMS
from macrosvar.models.parts.naming import Named, named
from macrosvar.models.parts.ragged import Aggregated, Missing
from macrosvar.models.parts.reduced_form import Exogenous, set_up
from macrosvar.models.svar import conjugate, independent, large, layout
from macrosvar.models.svar.errors.choices import Errors, chosen
from macrosvar.models.svar.evidence import log_evidence
from macrosvar.models.svar.gaps import MissingValues
from macrosvar.models.svar.hierarchical import SCALES, HierarchicalMinnesota
from macrosvar.models.svar.layout import VARData
from macrosvar.models.svar.parts import is_fixed
from macrosvar.models.svar.priors import (
    ConjugateMinnesota,
    Flat,
    Minnesota,
    dummy_observations,
    prior_arrays,
    variances_of,
)
from macrosvar.models.var import VARModel
from macrosvar.results.fit import Fit
from macrosvar.runs.watched import parameters
from macrosvar.runtime.libraries import SamplingAlgorithm, numpyro
from macrosvar.runtime.precision import float64
from macrosvar.structure.form import outline

_TIGHTNESSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 5.0)


class SVAR(VARModel):
    """``y_t = B_1 y_{t-1} + ... + B_p y_{t-p} + C x_t + u_t``, given the first p dates.

    The fit holds ``coefficients`` (``equation`` by ``regressor``) and ``covariance``.

    Parameters
    ----------
    data
        A column for each series and a row for each date.
    lags
        p.
    foreign_block
        Series that the others do not affect, as a large economy beside a small one. Their equations hold no
        domestic lags, exactly, and they come first in the results, in the order of ``data``.
    exogenous
        Series for x_t, in every equation: a table matched by date, or names of columns of ``data``.
    constant, trend
        Whether x_t holds a constant and a linear trend.
    prior
        `Minnesota` (the default), `ConjugateMinnesota`, `HierarchicalMinnesota`, `Flat`, or a `CoefficientPrior`.
    downweight
        Weights from 0 to 1 for unusual dates, as in ``{("2020Q1", "2020Q3"): 0.01}``. A key is a date, a year or a
        ``(first, last)`` pair. The errors there have covariance Σ over the weight, and zero leaves the dates out
        of the likelihood. They still serve as lags of later dates.
    exclude
        Coefficients that are exactly zero, by equation, as in ``{"oil": ["gdp(-1)", "rate"]}``. A series stands for
        all its lags. The conjugate priors cannot take this.
    missing
        ``"draw"`` keeps every date, and draws the missing values in each sweep; see `Fit.completed`. Series may start
        late, end early or have holes. Empty rows at the end are kept too.
    aggregated
        Series that are observed for longer periods, as in ``{"gdp": "growth"}``, with each value at the last date of
        its period and NaN between. ``"mean"`` and ``"sum"`` are those of the modelled values, and ``"growth"`` is the
        change in the mean of a log level whose changes are modelled. It implies ``missing="draw"``.
    errors
        The law of u_t. ``"student"`` is multivariate t with covariance Σ and learned ``degrees_of_freedom``.
        ``"stochastic"`` gives each of n shocks its own stochastic volatility, whatever the order of the series (Chan,
        Koop and Yu 2024). See also `Regimes`, `Pandemic` and `Fit.volatility`. The conjugate priors cannot take
        ``"stochastic"`` or `Regimes`.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        lags: int,
        *,
        foreign_block: str | Sequence[str] | None = None,
        exogenous: Exogenous = None,
        constant: bool = True,
        trend: bool = False,
        prior: Minnesota | ConjugateMinnesota | HierarchicalMinnesota | Flat | CoefficientPrior | None = None,
        downweight: Mapping[Any, float] | None = None,
        exclude: Named | None = None,
        missing: Missing = None,
        aggregated: Aggregated = None,
        errors: Errors = "normal",
    ) -> None:
        self.prior = Minnesota() if prior is None else prior
        if not isinstance(self.prior, ConjugateMinnesota | HierarchicalMinnesota | Flat) and not is_prior(self.prior):
            raise SpecificationError(
                "prior is Minnesota(...), ConjugateMinnesota(...), HierarchicalMinnesota(...), Flat() or a "
                f"CoefficientPrior, not {prior!r}."
            )
        design, self.coords, self.structure = set_up(
            data, lags, exogenous, constant, trend, foreign_block, downweight, missing, aggregated
        )
        self.lags, self._design, foreign = design.lags, design, list(self.structure.foreign_block)
        self._options: dict[str, Any] = {
            "foreign_block": foreign,
            "exogenous": exogenous,
            "constant": constant,
            "trend": trend,
            "downweight": downweight,
            "missing": missing,
        }
        self._table = data.copy() if isinstance(data, pd.DataFrame) else data
        zeros = () if exclude is None else np.flatnonzero(named(exclude, self.coords["equation"], design.regressors))
        law = chosen(errors, design, len(foreign))
        self.data = _arrays(design, self.prior, len(foreign), tuple(map(int, zeros)), law.ordinary if law else None)
        if design.gaps is not None:
            self.data = self.data._replace(options=(*self.data.options, MissingValues.of(design.gaps, design)))
            self.dims = {**self.dims, **GAP_DIMS}
        if isinstance(self.prior, HierarchicalMinnesota):
            self.dims = {**self.dims, SCALES: ("equation",)}
        if _family(self.data) is independent:
            self._revision = 2 if large.is_large(self.data) else 1
            if (learned := self.data.prior.learned) is not None:
                with float64():
                    each = [name for name, value in learned.start().items() if value.shape == learned.free.shape]
                self.dims = {**self.dims, **dict.fromkeys(each, self.dims["coefficients"])}
                self.monitored = ("coefficients", "covariance")
        self._errors = "" if law is None else f", {law.name} errors"
        if law is not None:
            self.data, self.structure = law.on(self.data, prior_name(self.prior)), law.within(self.structure)
            settings = self.data.options[0].laws if isinstance(self.prior, HierarchicalMinnesota) else ()
            self.monitored = ("coefficients", "covariance", *settings, *law.monitored)
            self.dims, self.coords = {**self.dims, **law.dims}, {**self.coords, **law.coords}
            self.default_thin = law.thin

    def log_marginal_likelihood(self) -> float:
        """The exact log density of the data, given their first lags, under `ConjugateMinnesota`."""
        return self._evidence(self._design, self._conjugate())

    def marginal_likelihoods(
        self, lags: Iterable[int] | slice | None = None, tightness: Iterable[float] = _TIGHTNESSES
    ) -> pd.DataFrame:
        """Log marginal likelihoods, with a row for each number of lags and a column for each tightness.

        All are of this model's dates, with its other prior settings and scales, so ``lags`` go up to its own.
        """
        prior, designs = self._comparable(), self._shorter(lags)
        columns = pd.Index(_listed(tightness), name="tightness")
        rows = [[self._evidence(design, replace(prior, tightness=value)) for value in columns] for design in designs]
        return pd.DataFrame(rows, pd.Index([design.lags for design in designs], name="lags"), columns)

    def tuned(self, lags: Iterable[int] | slice | None = None) -> "SVAR":
        """The model with the lags and the tightness that maximise `marginal_likelihoods`, on all the data.

        ``lags`` are the candidates; by default from one to this model's. See ``.lags`` and ``.prior`` for the choice.
        """
        from scipy.optimize import minimize_scalar

        prior, found = self._comparable(), []
        grid, designs = np.log(_TIGHTNESSES), self._shorter(lags)
        for design, row in zip(designs, self.marginal_likelihoods([d.lags for d in designs]).to_numpy(), strict=True):
            best = minimize_scalar(
                lambda log, design=design: -self._evidence(design, replace(prior, tightness=float(np.exp(log)))),
                bounds=(grid[max(row.argmax() - 1, 0)], grid[min(row.argmax() + 1, len(grid) - 1)]),
                method="bounded",
            )
            found.append((best.fun, design.lags, float(np.exp(best.x))))
        _, order, tightness = min(found)
        orders = [design.lags for design in designs]
        if len(orders) > 1 and (order == max(orders) or 1 < order == min(orders)):
            warn(f"The best number of lags, {order}, is at the end of the range searched. Widen the range to be sure.")
        if not 1.01 * _TIGHTNESSES[0] < tightness < 0.99 * _TIGHTNESSES[-1]:
            warn(f"The best tightness, {tightness:.2g}, is at the end of the range searched. Check the persistence.")
        return SVAR(self._table, order, prior=replace(prior, tightness=tightness), **self._options)

    def _conjugate(self) -> ConjugateMinnesota:
        if self.data.errors is not None:
            raise SpecificationError(
                "The marginal likelihood has a closed form only with normal errors. Compare fits by dic() or "
                "evaluate_forecasts."
            )
        if self._design.gaps is not None:
            raise SpecificationError(
                'The marginal likelihood has no closed form with missing="draw" or aggregated=. Use '
                "prior=HierarchicalMinnesota() to learn the tightness, or compare models by evaluate_forecasts."
            )
        if not isinstance(self.prior, ConjugateMinnesota):
            raise SpecificationError(
                f"The marginal likelihood has no closed form under {prior_name(self.prior)}(). Use "
                "prior=ConjugateMinnesota(), or compare fits by dic() or evaluate_forecasts."
            )
        return self.prior

    def _comparable(self) -> ConjugateMinnesota:
        """The prior with its scales fixed, so that they do not change with the lags."""
        prior, design = self._conjugate(), self._design
        scales = variances_of(design, prior.scales).tolist()
        return replace(prior, scales=dict(zip(design.observations.columns, scales, strict=True)))

    def _shorter(self, lags: Iterable[int] | slice | None) -> list[Design]:
        given = slice(None) if lags is None else lags
        spanned = (
            range(given.start or 1, (given.stop or self.lags) + 1, given.step or 1)
            if isinstance(given, slice)
            else given
        )
        orders = [check_count("lags", order) for order in _listed(spanned)]
        warn_of_pair("numbers of lags", lags, orders[-1] - orders[0])
        if max(orders) > self.lags:
            raise SpecificationError(
                f"To compare up to {max(orders)} lags on the same dates, build the model with that many."
            )
        table = self._design.observations
        return [self._design._replace(observations=table.iloc[self.lags - order :], lags=order) for order in orders]

    def _evidence(self, design: Design, prior: ConjugateMinnesota) -> float:
        weights = self.structure.date_weights
        jacobian = design.y.shape[1] / 2 * np.log(weights[weights > 0]).sum()
        return log_evidence(_arrays(design, prior, self.data.foreign)) + float(jacobian)

    @staticmethod
    def density(data: VARData) -> None:
        with layout.taking_recorded_draws(data):
            position = _family(data).sites(data)
        numpyro.deterministic("coefficients", data.coefficients(position["free"]))

    @staticmethod
    def initial(key: PRNGKeyArray, data: VARData) -> Position:
        return _family(data).initial(key, data)

    @staticmethod
    def sweep(data: VARData) -> SamplingAlgorithm:
        return _family(data).sweep(data)

    record = staticmethod(layout.record)
    _adapted = staticmethod(layout.seeing_coefficients)

    def _prior_run(self) -> tuple[Sampler, Any]:
        """With dummy observations, the prior is the posterior given those rows alone."""
        if self.data.dummies and self.data.errors is not None:
            raise SpecificationError(
                "sample_prior cannot combine errors= with sum_of_coefficients or co_persistence. Leave one out."
            )
        if self.data.dummies and self.density is SVAR.density:
            return Sampler(SVAR.initial, SVAR.sweep, self.record, _is_exact(self.data)), self.data.prior_only
        return super()._prior_run()

    def _needed(self) -> dict[str, tuple[int, ...]]:
        return super()._needed() if self.data.errors is None else {}

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        return {**super()._watched(fit), **({} if self.data.errors is None else parameters(fit))}

    def _samplers(self) -> Mapping[str, Sampler]:
        samplers = dict(super()._samplers())
        exact = _is_exact(self.data) and self.sweep is SVAR.sweep  # a subclass's sweep is a Markov chain
        brief = not exact and self.data.y.shape[1] * self.data.x.shape[1] <= 500  # its time is in LAPACK
        ours = all(getattr(self, name) is getattr(SVAR, name) for name in ("initial", "sweep", "record"))
        prepare = layout.folded if ours and is_fixed(self.data) else None
        return samplers | {"gibbs": replace(samplers["gibbs"], independent=exact, brief=brief, prepare=prepare)}

    def __repr__(self) -> str:
        foreign = self.structure.foreign_block
        block = f", foreign block {listing(foreign)}" if foreign else ""
        return f"SVAR({outline(self.structure)}{block}, {prior_name(self.prior)} prior{self._errors})"


def _arrays(
    design: Design, prior: object, foreign: int, excluded: tuple[int, ...] = (), ordinary: Design | None = None
) -> VARData:
    """The prior's dummy observations and then the weighted dates. The prior's scales are from ``ordinary``."""
    ordinary = ordinary or design
    if isinstance(prior, HierarchicalMinnesota):
        data = _arrays(design, prior.at_one(ordinary), foreign, excluded, ordinary)
        return data._replace(options=(prior.option(data, ordinary),))
    roots, dummies = design.roots, dummy_observations(prior, design)
    y, x = (
        np.concatenate([extra, (roots[:, None] * rows)[roots > 0]])
        for extra, rows in zip(dummies, (design.y, design.x), strict=True)
    )
    arrays = prior_arrays(prior, ordinary, foreign, excluded)
    return VARData(y, x, arrays, design.lags, foreign, len(dummies[0]), excluded=excluded)  # type: ignore[arg-type]


def _listed(values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed:
        raise SpecificationError("Give at least one value to compare.")
    return listed


def _is_exact(data: VARData) -> bool:
    return _family(data) is conjugate and is_fixed(data)


def _family(data: VARData) -> ModuleType:
    return independent if isinstance(data.prior, independent.IndependentPrior) else conjugate
