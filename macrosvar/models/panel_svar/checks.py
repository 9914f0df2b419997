"""Checking the input of `BHSVAR` and `PanelSVAR`."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from macrosvar.data.panel import Panel, choose, refuse_collinear_series
from macrosvar.data.weights import Weights
from macrosvar.errors import DataError, DataWarning, SpecificationError, check_count, listing, warn
from macrosvar.models.panel_svar.equations import StructuralEquations
from macrosvar.models.panel_svar.layout import Layout
from macrosvar.models.panel_svar.posterior import StructuralData
from macrosvar.models.parts.design import Design
from macrosvar.runtime.compiling import compiled

Exogenous: TypeAlias = pd.DataFrame | pd.Series | str | Sequence[str] | None

_SINGULAR = 1e-13


def checked_equations(equations: object) -> StructuralEquations:
    if not isinstance(equations, StructuralEquations):
        raise SpecificationError(f"equations must be StructuralEquations(equations, priors), not {equations!r}.")
    return equations


def ready_made(panel: Panel) -> StructuralEquations:
    if absent := [name for name in ("output_gap", "inflation", "rate", "reer_growth") if name not in panel.series]:
        raise SpecificationError(
            f"The ready-made equations look for {listing(absent)}, and the panel has {listing(panel.series)}. Name the "
            "series: equations=StructuralEquations.open_economy(output, inflation, rate, exchange_rate)."
        )
    return StructuralEquations.open_economy()


def shared_equations(global_shocks: int | str | Sequence[str], equations: tuple[str, ...]) -> tuple[int, ...]:
    if isinstance(global_shocks, str | list | tuple):
        names = choose("equation", global_shocks, equations) if len(global_shocks) else []
        return tuple(sorted(map(equations.index, names)))
    if (count := check_count("global_shocks", global_shocks, 0)) > len(equations):
        raise SpecificationError(
            f"global_shocks is {global_shocks}, but each needs its own equation and there are {len(equations)}."
        )
    return tuple(range(count))


def complete_table(panel: Panel, layout: Layout) -> pd.DataFrame:
    """The modelled series, country by country."""
    variables = [(country, series) for country in layout.countries for series in layout.series]
    if absent := [pair for pair in variables if pair not in panel or pair in panel.missing]:
        raise DataError(
            f"{listing(absent)} is absent or has missing values. Every country needs every series at every date: "
            "choose countries and dates with panel.select(...)."
        )
    table = panel.frame[variables]
    refuse_collinear_series(table)
    return table


def exogenous_series(exogenous: Exogenous, spare: pd.DataFrame) -> pd.DataFrame | pd.Series | None:
    """The series themselves, if they were given by name."""
    if exogenous is None or isinstance(exogenous, pd.DataFrame | pd.Series):
        return exogenous
    return spare[choose("exogenous series", exogenous, spare.columns)]


def warn_of_unused(given: Iterable[str], layout: Layout, design: Design) -> None:
    if unused := [name for name in given if name not in layout.series and name not in design.terms]:
        warn(
            f"The model leaves out {listing(unused)}, which neither the equations nor exogenous= name. Select the "
            "series that you mean.",
            DataWarning,
        )


def fixed_weights(weights: Weights, panel: Panel, series: str) -> Float[np.ndarray, "country partner"]:
    matrices, _ = weights.for_panel(panel, series)
    if len(matrices) > 1:
        raise SpecificationError("These weights change by year, but A is the same at all dates. Use weights.average().")
    if alone := [country for country, row in zip(panel.countries, matrices[0], strict=True) if not row.any()]:
        raise DataError(f"{listing(alone)} has no partner in the weights for {series!r}. Leave it out of the panel.")
    return np.asarray(matrices[0])


def orientation(data: StructuralData) -> float:
    """The sign of det A at the prior mode, or an error if no chain can start there."""
    matrix, sign, allowed = (np.asarray(value) for value in _at_mode(data))
    if not np.isfinite(matrix).all():
        raise SpecificationError("A coefficient is not finite at the prior mode. Look for a division by zero or a log.")
    sizes = np.linalg.svd(matrix * data.regressions.current.std(axis=1)[:, : len(data.layout.series)].ravel())[1]
    if sizes[-1] <= _SINGULAR * sizes[0]:
        raise SpecificationError(
            "A is singular at the prior mode, so the equations do not determine the series. Make the equations "
            "differ, in their terms or in their priors."
        )
    if not allowed:
        raise SpecificationError(
            "A prior on a function of A rules out the parameters' own modes, where sampling starts. Move those "
            "priors, or soften the restriction with AsymmetricT."
        )
    return float(sign)


@compiled
def _at_mode(data: StructuralData) -> tuple[Float[Array, "variable variable"], Float[Array, ""], Bool[Array, ""]]:
    values, _ = data.marginals.constrain(jnp.zeros((len(data.priors), len(data.regressions.current))))
    a = data.at(values)
    return a.matrix, a.sign, jnp.isfinite(data._replace(orientation=a.sign).at(values).log_beliefs(data.beliefs))
