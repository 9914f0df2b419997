"""The panel spatial autoregression on a convex combination of networks."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import warn
from macrosvar.inference.chunks import Sampler, nuts_sweep
from macrosvar.inference.evidence import find_proposal
from macrosvar.inference.runner import Output
from macrosvar.models.base import Model, prepared_on_first_use
from macrosvar.models.network import posterior
from macrosvar.models.network.fit import NetworkFit
from macrosvar.models.network.inputs import Networks, Outcome, Regressors, is_simulated, labelled_sample
from macrosvar.models.network.integrals import taylor_error, warn_if_taylor_matters
from macrosvar.models.network.similarity import correlations, warn_of_twins
from macrosvar.models.network.statistics import Options, by_unit, reduce_sample, spatial_lags, warn_of_date_dummies
from macrosvar.results.fit import Fit

_SHORT_PANEL = 30


class NetworkSAR(Model):
    """Spillovers through a mix of networks (Göller and Konecny 2025, after Debarsy and LeSage 2022).

    ``y_t = α + ρ W_t(Γ) y_t + φ y_{t-1} + θ W_t(Γ) y_{t-1} + X_t β + ε_t``, with ``W_t(Γ) = Σ_l γ_l W_lt`` and
    ``ε_t ~ N(0, σ² I)``. ρ is uniform on (-1, 1) and Γ on the simplex; the coefficients and log σ² are flat.
    The draws are ``rho``, ``gamma``, ``beta``, ``alpha``, ``sigma2``; with lags, ``phi`` and ``theta``; with time
    effects, ``tau``; and in the Durbin model, ``delta``.

    Parameters
    ----------
    y
        Dates by units, or a `Panel` of one series. One cross-section is a Series indexed by unit.
    x
        The regressors, without a constant. A dated Series, or each column of a dated frame, is common to all
        units. A frame of dates by units, or each series of a `Panel`, is one regressor by unit. A Series or a
        frame indexed by unit does not change over time. A dict by name mixes these kinds, and None is none.
    networks
        Maps names to `Weights`, each fixed or by year. Row i holds the weights of the units that affect unit i.
    logdet
        ``"exact"``, or ``"taylor4"`` for the fourth-order series, which warns when its error matters.
    constant
        Whether there is an intercept α.
    fixed_effects
        An intercept for each unit. Their prior is ``Π_t |I - ρW_t|^(-1/T)``, which gives the determinant the
        power T - 1 of Lee and Yu (2010) and keeps ρ consistent in short panels.
    time_lag, space_time_lag
        Add the terms in φ and in θ. The first date then serves as the lag only.
    heterogeneous
        Each unit has its own ρ, coefficients and variance, as in di Giovanni and Hale (2022). Γ is shared.
    start, end
        The first and last date of a subsample. A year stands for all of its periods.
    time_effects
        Adds a term ``τ_t`` that all units share, so that a global shock is not mistaken for a spillover. The
        likelihood is that of the deviations from each date's mean (Lee and Yu 2010). The ``τ_t`` sum to zero if there
        is an intercept. No regressor may then be common to all units, and every unit needs a partner.
    durbin
        Adds ``W_t(Γ) X_t δ``, the partners' regressors, for each regressor that differs between the units.

    Warns
    -----
    DataWarning
        If two networks are nearly the same, or a unit has no partner in a network.

    Examples
    --------
    >>> fit = NetworkSAR(returns, shock, {"trade": trade, "debt": debt}).sample()  # doctest: +SKIP
    >>> fit.effects().summary()  # doctest: +SKIP
    """

    fit_class = NetworkFit

    density = staticmethod(posterior.density)
    initial = staticmethod(posterior.initial)
    sweep = staticmethod(posterior.sweep)
    record = staticmethod(posterior.record)

    def __init__(
        self,
        y: Outcome,
        x: Regressors,
        networks: Networks,
        *,
        logdet: str = "exact",
        constant: bool = True,
        fixed_effects: bool = False,
        time_lag: bool = False,
        space_time_lag: bool = False,
        heterogeneous: bool = False,
        start: object = None,
        end: object = None,
        time_effects: bool = False,
        durbin: bool = False,
    ) -> None:
        self._options = options = Options(
            logdet, constant, fixed_effects, time_lag, space_time_lag, heterogeneous, time_effects, durbin
        )
        self._sample = sample = labelled_sample(y, x, networks, options.lagged, start, end)
        self._simulated = is_simulated(y)
        self._statistics = reduce_sample(sample, options)
        warn_of_twins(sample)
        warn_of_date_dummies(sample, options)
        if options.lagged and options.unit_intercepts and sample.sizes["date"] < _SHORT_PANEL:
            warn(
                f"With an intercept for each unit and only {sample.sizes['date']} dates, the lags' coefficients are "
                "biased by a term of order one over the number of dates (Nickell 1981). Use a longer sample."
            )
        each = ("unit",) * options.heterogeneous
        self.dims = {
            "rho": each,
            "gamma": ("network",),
            "alpha": ("unit",) * options.unit_intercepts,
            "beta": (*each, "regressor"),
            "phi": each,
            "theta": each,
            "sigma2": each,
        }
        self.coords = {name: sample[name].to_numpy() for name in ("unit", "network", "regressor")}
        if options.time_effects:
            self.dims, self.coords = {**self.dims, "tau": ("date",)}, {**self.coords, "date": sample.get_index("date")}
        if options.durbin:
            self.dims = {**self.dims, "delta": (*each, "partner_regressor")}
            self.coords = {**self.coords, "partner_regressor": sample["regressor"].to_numpy()[by_unit(sample)]}

    @prepared_on_first_use
    def data(self) -> posterior.Data:  # type: ignore[override]
        """What the compiled programs get. The proposal in it is fitted on first use, and depends on no seed."""
        return self._data_for(None)

    def similarity(self, year: int | None = None) -> pd.DataFrame:
        """The correlations of the networks' links, over the sample or in one year."""
        return correlations(self._sample, year)

    def _samplers(self) -> Mapping[str, Sampler]:
        """``"gibbs"`` moves ρ and Γ alone and then draws the rest; ``"nuts"`` moves everything together."""
        return {
            "gibbs": Sampler(posterior.initial, self.sweep, posterior.record),
            "nuts": Sampler(posterior.initial_for_density, nuts_sweep(posterior.density), Model.record),
        }

    def constant_data(self) -> xr.Dataset:
        return self._sample

    def _data_for(self, members: Sequence[int] | None) -> posterior.Data:
        """The data of the model with only these networks. Every subset has the same shapes."""
        statistics, face, proposal = self._statistics, self._statistics.face(members), None
        if not self._options.heterogeneous:
            likelihood = partial(posterior.log_likelihoods, statistics, face)
            proposal = find_proposal(likelihood, statistics.moving(face), np.random.default_rng(0))
        return posterior.Data(statistics, face, proposal, self._observed)

    @cached_property
    def _observed(self) -> dict[str, np.ndarray]:
        held = {name: self._sample[name].to_numpy() for name in ("y", "x", "previous") if name in self._sample}
        networks, period = (self._sample[name].to_numpy() for name in ("networks", "period"))
        lags = partial(spatial_lags, networks=networks, period=period)
        held["spatial"] = lags(held["y"])
        if self._options.space_time_lag:
            held["spatial_previous"] = lags(held["previous"])
        if self._options.durbin:
            held["spatial_x"] = np.stack([lags(own) for own in held["x"][by_unit(self._sample)]], axis=-1)
        return held

    def _fit(self, output: Output, settings: Mapping[str, Any]) -> Fit:
        if self._options.logdet == "taylor4":
            warn_if_taylor_matters(taylor_error(self._statistics, output.draws).shift)
        return self._labelled_fit(output, settings)

    def _labelled_fit(self, output: Output, settings: Mapping[str, Any]) -> Fit:
        form = {"options": asdict(self._options), "simulated": self._simulated}
        return super()._fit(output, {**settings, **form})

    def __repr__(self) -> str:
        sizes, dates = self._sample.sizes, self._sample.get_index("date")
        parts = [
            f"{sizes['unit']} units",
            f"{dates[0]} to {dates[-1]}" if len(dates) > 1 else "one cross-section",
            f"networks={self._sample['network'].values.tolist()}",
        ]
        for field in fields(self._options):
            if (value := getattr(self._options, field.name)) != field.default:
                parts.append(f"{field.name}={value!r}")
        return f"NetworkSAR({', '.join(parts + ['simulated data'] * self._simulated)})"
