"""`BHSVAR` and `PanelSVAR`: their arguments, and the labels of the one implementation that they share."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.data.checks import as_table
from macrosvar.data.panel import Panel
from macrosvar.data.weights import Weights, as_weights
from macrosvar.errors import SpecificationError, check_choice, check_count, listing
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.runner import Settings
from macrosvar.models.base import Model
from macrosvar.models.panel_svar import checks, evidence, loadings, metropolis, modes, posterior, prior_draws, starts
from macrosvar.models.panel_svar.checks import Exogenous
from macrosvar.models.panel_svar.equations import StructuralEquations
from macrosvar.models.panel_svar.fit import StructuralFit
from macrosvar.models.panel_svar.form import StructuralForm
from macrosvar.models.panel_svar.layout import Layout, Statements, bind
from macrosvar.models.panel_svar.marginals import marginals
from macrosvar.models.panel_svar.posterior import StructuralData
from macrosvar.models.panel_svar.regressions import StructuralMinnesota, regressions, restriction_matrices
from macrosvar.models.parts.design import Design, checked_design, lagged
from macrosvar.runtime.precision import float64
from macrosvar.structure.form import Structure, outline
from macrosvar.structure.labels import Label, Labels

_METROPOLIS_WARMUP, _METROPOLIS_THIN = 50_000, 20


class _StructuralVAR(Model):
    """``A y_t = B x_{t-1} + χ g_t + u_t``. One economy is a panel of one country with no foreign averages."""

    data: StructuralData
    structure: Structure
    fit_class = StructuralFit
    default_draws = 2500
    _simulated = False
    _method = "nuts"  # the name of `sweep`

    density = staticmethod(posterior.density)
    initial = staticmethod(posterior.initial)
    sweep = staticmethod(posterior.sweep)
    record = staticmethod(posterior.record)

    def _prepare(
        self,
        design: Design,
        bound: tuple[Layout, Statements, tuple[Any, ...]],
        equations: StructuralEquations,
        weights: Float[np.ndarray, "country partner series"] | None,
        prior: StructuralMinnesota | None,
        anchor: int = 0,
    ) -> None:
        self.lags, self.equations = design.lags, equations
        self.prior = StructuralMinnesota() if prior is None else prior
        if not isinstance(self.prior, StructuralMinnesota):
            raise SpecificationError(f"prior is StructuralMinnesota(...), not {prior!r}. Priors on A go in equations.")
        layout, statements, beliefs = bound
        restriction = restriction_matrices(weights, len(layout.series))
        own = design.observations.to_numpy(float) @ restriction.mT
        regressors = np.stack([np.column_stack([lagged(one, self.lags), design.terms.to_numpy(float)]) for one in own])
        given = self.prior.arrays(design, layout, restriction, statements, _regressors(design, layout))
        layout = layout if given.given is None else layout.with_one()
        priors = equations.parameters
        roots = design.roots[:, None]
        with float64():
            arrays, self._curves = marginals(priors)
            factorised = regressions(
                roots * own[:, self.lags :], roots * regressors, given, layout, np.sign(roots[:, 0])
            )
            data = StructuralData(layout, tuple(priors.values()), arrays, beliefs, weights, given, factorised)
            self.data = data._replace(orientation=checks.orientation(data), anchor=anchor)
        self._label(design, layout, weights)

    def _label(self, design: Design, layout: Layout, weights: np.ndarray | None) -> None:
        def everywhere(names: Sequence[str]) -> list[Label]:
            return [(country, name) for country in layout.countries for name in names] or list(names)

        shared = [layout.equations[row] for row in layout.shared]
        self.monitored = (*layout.parameters, *["loadings"] * bool(shared))
        self.dims = dict.fromkeys(layout.parameters, ("country",) if layout.countries else ()) | {
            "A": ("equation", "variable"),
            "lag_coefficients": ("equation", "regressor"),
            "variances": ("equation",),
            "loadings": ("country", "shock"),
            "global_shocks": ("date", "shock"),
            "log_null_ratio": ("country", "shock"),
        }
        self.coords = {
            "country": list(layout.countries),
            "regressor": _regressors(design, layout),
            "date": design.terms.index.rename("date"),
            "shock": shared,
            **Labels(everywhere(layout.equations)).coords("equation"),
            **Labels(everywhere(layout.series)).coords("variable"),
        }
        shocks: dict[Label, Label | None] = dict(zip(everywhere(layout.equations), everywhere(layout.own), strict=True))
        constants = {"weights": weights, "date_weights": design.weights}
        self.structure = Structure(
            StructuralForm(self.lags, layout.shared),
            design.observations,
            design.terms,
            {name: array for name, array in constants.items() if array is not None},
            shocks=shocks | {(Panel.GLOBAL, name): None for name in shared},
        )

    def _samplers(self) -> Mapping[str, Sampler]:
        if self.data.layout.countries and not self.data.dates:
            return {"redraws": Sampler(posterior.initial, prior_draws.sweep, self.record)}
        sweeps = {"nuts": posterior.sweep, "metropolis": metropolis.sweep}
        if self.data.layout.countries:
            sweeps = {"hmc": loadings.sweep, "jumps": modes.sweep} | sweeps
        sweeps = {self._method: self.sweep} | {name: own for name, own in sweeps.items() if name != self._method}
        return {method: Sampler(self.initial, sweep, self.record) for method, sweep in sweeps.items()}

    def constant_data(self) -> xr.Dataset:
        curves = {f"prior_{name}": (("parameter", "point"), array) for name, array in self._curves._asdict().items()}
        return xr.Dataset(curves, {"parameter": list(self.data.layout.parameters)})

    def sample(
        self,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        seed: int = 0,
        thin: int | None = None,
        method: str | None = None,
        *more: Any,
        **options: Any,
    ) -> StructuralFit:
        """Draw from the posterior; the arguments are those of `Model.sample`.

        By default a chain has 2,500 draws. In a panel it has 1,000, one from every 2 to 10 sweeps by the number of
        parameters; if ``draws`` is given, every sweep is kept.

        ``method="hmc"``, a panel's default, moves A and the loadings with the global shocks integrated out.
        ``"jumps"``, the default with three or more global shocks, adds jumps between the posterior's modes.
        ``"nuts"``, the default for one economy, moves A and any global shocks with the rest integrated out.
        ``"metropolis"`` is the Metropolis-within-Gibbs sampler of Camehl and von Schweinitz. Its sweeps are short,
        so by default it pre-samples for 50,000 and then keeps one in 20, or in 50 for a panel's default draws.
        """
        if method == "metropolis":
            warmup = _METROPOLIS_WARMUP if warmup is None else warmup
            longer = _StructuralVAR.default_draws / self.default_draws if draws is None else 1
            thin = round(_METROPOLIS_THIN * longer) if thin is None else thin
        fit = super().sample(draws, warmup, chains, seed, thin, method, *more, **options)
        return cast(StructuralFit, fit)

    def sample_prior(
        self,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        seed: int = 0,
        thin: int = 1,
        *,
        progress: bool = True,
    ) -> StructuralFit:
        """Draw from the whole prior, those on functions of A and on lags included.

        The result has every output of a fit, so ``.identify().irf()`` gives prior draws of the responses.
        """
        model, data, whole = copy.copy(self), self.data, self.data.regressions
        empty = regressions(whole.current, whole.regressors, data.prior, data.layout, 0 * whole.observed)
        vars(model).update(data=data._replace(regressions=empty), _arguments=None)  # they would rebuild the posterior
        draws = _StructuralVAR.default_draws if draws is None else draws
        return model.sample(draws, warmup, chains, seed, thin, progress=progress)

    def __repr__(self) -> str:
        layout = self.data.layout
        parts = [f"{len(layout.countries)} countries"] * bool(layout.countries)
        parts += [outline(self.structure, self._simulated)]
        parts += [f"global shocks {listing(layout.equations[row] for row in layout.shared)}"] * bool(layout.shared)
        parts += ["prior only"] * (not self.data.dates)
        return f"{type(self).__name__}({', '.join(parts)})"


class BHSVAR(_StructuralVAR):
    """``A y_t = B x_{t-1} + u_t`` with priors on A and independent normal shocks (Baumeister and Hamilton 2015, 2018).

    The fit holds each parameter by name, ``A``, ``lag_coefficients`` (B) and the shocks' ``variances``. The model
    is structural as sampled, so ``fit.identify()`` takes no scheme.

    Parameters
    ----------
    data
        A column for each series and a row for each date. Series that the equations do not name get a warning.
    equations
        The rows of A, with their priors.
    exogenous
        Series for every equation: a table matched by date, or names of columns of ``data``.
    constant, trend
        Whether each equation has a constant and a linear trend.
    prior
        The prior of the lag coefficients and variances given A.
    downweight
        Weights from 0 to 1 for unusual dates, as in `SVAR`.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        equations: StructuralEquations,
        lags: int,
        *,
        exogenous: Exogenous = None,
        constant: bool = True,
        trend: bool = False,
        prior: StructuralMinnesota | None = None,
        downweight: Mapping[Any, float] | None = None,
    ) -> None:
        lags, table = check_count("lags", lags), as_table(data).rename(columns=str)
        bound = bind(checks.checked_equations(equations), list(table.columns), (), lags)
        modelled = table[list(bound[0].series)]
        series = checks.exogenous_series(exogenous, table.drop(columns=modelled.columns))
        design = checked_design(modelled, lags, constant, trend, series, downweight)
        checks.warn_of_unused(table.columns, bound[0], design)
        self._prepare(design, bound, equations, None, prior)


class PanelSVAR(_StructuralVAR):
    """``A y_t = B x_{t-1} + χ g_t + u_t`` for several countries, with global shocks g (Camehl and von Schweinitz 2023).

    An equation holds the country's own series and weighted averages of its partners', now and at each lag. The
    fit holds each parameter by name and country, ``A``, ``lag_coefficients``, the domestic shocks' ``variances``,
    the ``global_shocks`` and their ``loadings``. The model is structural as sampled, so ``fit.identify()`` takes
    no scheme. Its shocks are ``(country, equation)`` and ``("global", equation)``.

    Parameters
    ----------
    panel
        Every country must have the series that the equations name. Other series are left out, with a warning.
    weights
        Fixed weights for the foreign averages. They may differ by series (`Weights.with_series`).
    equations
        The same for every country; by default `StructuralEquations.open_economy`.
    global_shocks
        The equations that share a standard normal shock across countries: their names, or how many of the first.
    anchor
        The country whose loadings are positive, which signs the global shocks; by default the first.
    exogenous
        Series for every equation: a table matched by date, or names of the panel's global series.
    constant, trend
        Whether each equation has a constant and a linear trend.
    prior
        The prior of the lag coefficients, loadings and variances given A.
    downweight
        Weights from 0 to 1 for unusual dates, as in `SVAR`.
    """

    default_draws = 1000
    _revision = 2
    _method = "hmc"
    initial = staticmethod(starts.initial)
    sweep = staticmethod(loadings.sweep)

    def __init__(
        self,
        panel: Panel,
        weights: Weights | pd.DataFrame,
        lags: int = 4,
        *,
        equations: StructuralEquations | None = None,
        global_shocks: int | str | Sequence[str] = 2,
        anchor: str | None = None,
        exogenous: Exogenous = None,
        constant: bool = True,
        trend: bool = True,
        prior: StructuralMinnesota | None = None,
        downweight: Mapping[Any, float] | None = None,
    ) -> None:
        if not isinstance(panel, Panel) or not isinstance(weights, Weights | pd.DataFrame):
            raise SpecificationError("PanelSVAR takes a Panel and then Weights; see read_panel and read_weights.")
        lags, countries, weights = check_count("lags", lags), panel.countries, as_weights(weights)
        if len(countries) < 2:
            raise SpecificationError("A panel needs at least two countries. For one, use BHSVAR.")
        anchor = countries[0] if anchor is None else anchor
        check_choice("anchor country", anchor, countries)
        written = checks.ready_made(panel) if equations is None else checks.checked_equations(equations)
        layout, statements, beliefs = bind(written, panel.series, countries, lags)
        layout = replace(layout, shared=checks.shared_equations(global_shocks, layout.equations))
        modelled, self._simulated = checks.complete_table(panel, layout), panel.simulated
        design = checked_design(
            modelled, lags, constant, trend, checks.exogenous_series(exogenous, panel.global_series), downweight
        )
        checks.warn_of_unused([*panel.series, *panel.global_series], layout, design)
        links = np.stack([checks.fixed_weights(weights, panel, series) for series in layout.series], axis=2)
        self._prepare(design, (layout, statements, beliefs), written, links, prior, countries.index(anchor))
        # The data leave more directions open the more parameters a country has, and those hold slow, minor modes.
        # Global shocks beyond the second are weakly determined, so that each may be one of several factors.
        self.default_thin = min(max(math.ceil(len(layout.parameters) ** 2 / 75), 3 * (len(layout.shared) - 2), 2), 10)
        if len(layout.shared) > 2 and self.sweep is loadings.sweep:
            vars(self).update(sweep=modes.sweep, _method="jumps")

    def bayes_factors(
        self, steps: int = 1000, warmup: int = 300, chains: int = 4, seed: int = 0, *, progress: bool = True
    ) -> pd.DataFrame:
        """The evidence for each global shock, and for ``"all"``, against the same model without it.

        It comes from path sampling, with chains of its own, and holds however strong the evidence is.

        Parameters
        ----------
        steps
            The sweeps in which each chain shrinks a shock's loadings to zero, and in which it lets them grow again.
            Four times as many at least halve the error.

        Returns
        -------
        pandas.DataFrame
            ``log_bayes_factor`` is the natural log, and positive values favour the shock. ``error`` is its standard
            error, from the chains' spread and from the gap between the two directions.
        """
        layout = self.data.layout
        if not (count := len(layout.shared)):
            raise SpecificationError("This model has no global shocks. Give global_shocks= to weigh some.")
        settings = Settings(check_count("steps", steps), warmup, check_count("chains", chains, 2), seed, 1)
        switched = np.vstack([np.eye(count, dtype=bool), *[np.ones(count, bool)] * (count > 1)])
        found = np.stack(evidence.path_sampling(self.data, switched, settings, progress), axis=1)
        names = pd.Index([*(layout.equations[row] for row in layout.shared), "all"], name="shock")
        return pd.DataFrame(found[[*range(count), -1]], names, ["log_bayes_factor", "error"])


def _regressors(design: Design, layout: Layout) -> list[str]:
    current = [*layout.series, *(f"foreign({name})" for name in layout.series)][: layout.current]
    lags = [f"{name}(-{lag})" for lag in range(1, design.lags + 1) for name in current]
    return list(Labels([*lags, *design.terms.columns], "regressor").names)
