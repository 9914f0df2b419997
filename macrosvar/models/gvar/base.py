"""What the global VARs share."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from macrosvar.estimates.estimate import Estimate
from macrosvar.models.base import Model
from macrosvar.models.gvar.layout import Layout
from macrosvar.outputs.volatility import labelled
from macrosvar.results.fit import Fit, systems_of
from macrosvar.results.stability import GlobalFit, with_stability
from macrosvar.structure.form import Form, Structure, outline

_CHAIN_BYTES, _LEAST_DRAWS = 650_000_000, 300  # with fewer in each of four chains, R-hat is too noisy to pass


class GlobalModel(Model):
    """A model whose fit reports the share of unstable draws. ``fit_class`` is `GlobalFit` or a subclass of it."""

    fit_class: ClassVar[type[Fit]] = GlobalFit
    _roots_drift: bool = False  # true with drifting coefficients or yearly weights
    structure: Structure

    def _set_up(
        self,
        layout: Layout,
        form: Form,
        constants: Mapping[str, Any],
        simulated: bool,
        *,
        labels: pd.Index | None = None,
        coords: Mapping[str, Any] | None = None,
        unit_roots: int = 0,
    ) -> None:
        """Make the ``structure`` and ``coords`` of a layout, with the model's own ``constants`` and ``coords`` added.

        ``labels`` are the variables as the user names them, if not by the layout's ``(unit, series)``.
        """
        observations = layout.observations if labels is None else layout.observations.set_axis(labels, axis=1)
        self._layout, self._simulated, self._roots_drift = layout, simulated, self._roots_drift or layout.yearly
        constants = {**layout.constants(), **constants}
        self.structure = Structure(form, observations, layout.terms, constants, unit_roots=unit_roots)
        self.coords = {
            **self.structure.variables.coords("equation"),
            "regressor": layout.regressors,
            "date": layout.dates.rename("date"),
            **(coords or {}),
        }

    def _plan_run(self, sweeps: int, bytes_a_draw: int) -> None:
        """Make the default run this many sweeps a chain, thinned to as many draws as fit the memory set aside."""
        self.default_draws = int(np.clip(_CHAIN_BYTES // bytes_a_draw // 10 * 10, _LEAST_DRAWS, Model.default_draws))
        self.default_thin = math.ceil(sweeps / self.default_draws)

    def specification(self) -> pd.DataFrame:
        """The equations, in their order, and the regressors of each country and separate unit."""
        return self._layout.table()

    def _outline(self, countries: int) -> str:
        """The size and the sample, for a model's ``repr``."""
        return f"{countries} countries, " * (countries > 1) + outline(self.structure, self._simulated)

    def _fit(self, *arguments: Any, **options: Any) -> Fit:
        fit = super()._fit(*arguments, **options)
        return with_stability(fit, self._roots_drift) if isinstance(fit, GlobalFit) else fit


def volatility_paths(fit: Fit, rows: list[int], sds: Float[np.ndarray, "draw date row"], relative: bool) -> Estimate:
    """The labelled sds of some variables' errors; if ``relative``, over their means."""
    return labelled(systems_of(fit), rows, sds, relative)
