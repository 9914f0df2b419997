"""What ``SVAR(errors=)`` takes, and the law, the form and the labels that each choice becomes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from macrosvar.data.checks import as_table
from macrosvar.data.dates import Date, between, locate
from macrosvar.data.windows import in_window, unless_outside
from macrosvar.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from macrosvar.models.parts.design import Design, moves
from macrosvar.models.svar.errors.forms import PandemicForm, RegimeForm, StochasticForm, StudentForm
from macrosvar.models.svar.errors.scaled import PandemicErrors, Scaled, StudentErrors
from macrosvar.models.svar.errors.structural import Structural
from macrosvar.models.svar.errors.variances import RegimeErrors, StochasticErrors
from macrosvar.models.svar.independent import IndependentPrior
from macrosvar.models.svar.layout import VARData
from macrosvar.structure.form import Form, Structure

_SHOCK = ("shock",)
_MATRICES = {"impact": ("equation", "shock"), "structural": ("shock", "equation")}
_MOST_COLLAPSED = 1500  # free coefficients, whose joint precision a pandemic's block then factors
_SHORT = 5  # dates; the sd of a log sample variance from fewer is over 0.8
_STILL = 0.1  # the share of dates without a change from which a variance is drawn to zero


@dataclass(frozen=True, eq=False)
class Regimes:
    """Errors from shocks with a constant impact, whose variances change at known dates (Rigobon 2003).

    The fit holds the first regime's ``impact``, and the shocks' ``relative_variance`` in each later regime. Forecasts
    stay in the last date's regime.

    Parameters
    ----------
    dates
        The first date of each new regime: one, or a list. For regimes that recur, a Series with each date's label.
    """

    dates: Date | Sequence[Date] | pd.Series

    def numbered(self, sample: pd.Index) -> tuple[Int[np.ndarray, " date"], list[str]]:
        """Each date's regime, and the regimes' names."""
        if isinstance(self.dates, pd.Series) and not isinstance(self.dates.index, pd.RangeIndex):
            return _labelled(self.dates, sample)
        several = isinstance(self.dates, Iterable) and not isinstance(self.dates, str)
        given: list[Any] = list(self.dates) if several else [self.dates]  # type: ignore[arg-type]
        if len(given) == len(sample) or not given:
            raise SpecificationError("Regimes takes the first date of each new regime, or a Series of labels by date.")
        starts = sorted(start for date in given if (start := _located(sample, date)) is not None)
        if in_window():
            starts = [start for start in starts if 1 < start < len(sample) - 1]
        if len(set(starts)) < len(starts):
            raise SpecificationError(f"Regimes names a date twice: {listing(map(str, given))}.")
        return np.searchsorted(starts, np.arange(len(sample)), "right"), [str(sample[i]) for i in [0, *starts]]


@dataclass(frozen=True)
class Pandemic:
    """Errors whose sd is multiplied by learned scales from a known date on (Lenza and Primiceri 2022).

    The first dates have scales of their own, with Pareto(1, 1) priors. The excess of the last of them over 1 then
    decays at a rate whose beta prior has mode 0.8 and sd 0.2, and goes on decaying in forecasts. The fit holds
    ``pandemic_scale`` and ``pandemic_decay``, and its ``covariance`` is that of ordinary times.

    Parameters
    ----------
    start
        The first date with larger errors, such as ``"2020-03"`` or ``"2020Q1"``.
    free
        How many dates have their own scale, as far as the sample holds them.
    """

    start: Date
    _: KW_ONLY
    free: int = 3

    def __post_init__(self) -> None:
        check_count("free", self.free)


Errors: TypeAlias = Literal["normal", "student", "stochastic"] | Regimes | Pandemic


@dataclass(frozen=True)
class Chosen:
    """A law on one sample. ``ordinary`` is the design from which the prior takes its scales."""

    name: str
    law: Scaled | Structural
    form: Form
    ordinary: Design
    dims: Mapping[str, tuple[str, ...]]
    monitored: tuple[str, ...] = ()
    coords: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, np.ndarray] = field(default_factory=dict)
    thin: int = 1

    def within(self, structure: Structure) -> Structure:
        return replace(structure, form=self.form, constants={**structure.constants, **self.constants})

    def on(self, data: VARData, prior: str) -> VARData:
        """The arrays with this law, or an error if their prior cannot take it."""
        law, (n, k) = self.law, data.mask.shape
        if not law.scaled and data.prior is None:
            data = data._replace(prior=IndependentPrior.jeffreys(n, k))
        independent = isinstance(data.prior, IndependentPrior)
        if not law.scaled and not independent:
            raise SpecificationError(
                f"{prior}() ties the coefficients to one covariance, and {self.name} errors have several. Use "
                "Minnesota(), Flat() or a CoefficientPrior."
            )
        learned = data.prior.learned if independent else None
        if learned is not None and (clashing := [name for name in learned.start() if name in self.dims]):
            raise SpecificationError(f"The prior's {listing(clashing)} is a name that the model uses. Rename it.")
        if isinstance(law, PandemicErrors):
            small = data.mask.sum() <= _MOST_COLLAPSED and n * law.dates <= _MOST_COLLAPSED / 3
            law = replace(law, collapsed=bool(small or not independent))
        return data._replace(errors=law)


def chosen(errors: Errors, design: Design, foreign: int) -> Chosen | None:
    """None for normal errors, which a window also has if it holds no change of regime and no pandemic."""
    if not isinstance(errors, Regimes | Pandemic):
        if not isinstance(errors, str):
            raise SpecificationError(
                f'errors is "normal", "student", "stochastic", Regimes(dates) or Pandemic(start), not {errors!r}.'
            )
        check_choice("errors", errors, ("normal", "student", "stochastic"))
        if errors == "normal":
            return None
    if design.weights is not None:
        raise SpecificationError("downweight gives dates known weights, and errors= learns them. Use one of the two.")
    if isinstance(errors, Pandemic):
        return _pandemic(errors, design)
    if isinstance(errors, Regimes):
        return _regimes(errors, design, foreign)
    sample = design.terms.index.rename("date")
    if errors == "student":
        dims = {"degrees_of_freedom": (), "error_scale": ("date",)}
        law, form = StudentErrors(len(sample)), StudentForm(design.lags)
        return Chosen("Student", law, form, design, dims, ("degrees_of_freedom",), {"date": sample})
    _warn_if_still(design)
    dims = _MATRICES | {"log_variance": ("date", "shock"), "phi": _SHOCK, "sigma": _SHOCK, "row_precision": _SHOCK}
    coords = {"date": sample, "shock": list(design.observations)}
    own = StochasticErrors(len(sample)), StochasticForm(design.lags, foreign)
    return Chosen("stochastic", *own, design, dims, (), coords, thin=3)


def _pandemic(errors: Pandemic, design: Design) -> Chosen | None:
    sample = design.terms.index
    if (first := _located(sample, errors.start)) is None:
        if between(sample, end=errors.start).all():  # a window that ends before it
            return None
        first = locate(sample, errors.start)
    if first < (least := design.lags + 3):
        raise DataError(f"Pandemic needs at least {least} ordinary dates after the lags, and there are {first}.")
    if not _seen(design)[first:].any():
        warn(f"Nothing is observed from {sample[first]} on, so the pandemic's scales are the prior's.", DataWarning)
    late = len(sample) - first
    law = PandemicErrors(late, min(errors.free, late), False)
    ordinary = design._replace(weights=1.0 * (np.arange(len(sample)) < first))
    dims = {"pandemic_scale": ("pandemic_date",), "pandemic_decay": ()}
    coords = {"pandemic_date": [str(date) for date in sample[first : first + law.free]]}
    return Chosen("pandemic", law, PandemicForm(design.lags, first), ordinary, dims, tuple(dims), coords)


def _regimes(errors: Regimes, design: Design, foreign: int) -> Chosen | None:
    regimes, names = errors.numbered(design.terms.index)
    if len(names) == 1:
        if in_window():
            return None
        raise SpecificationError(f"Every date of the sample is in the regime {names[0]!r}. Regimes needs two.")
    if (counts := np.bincount(regimes, minlength=len(names))).min() < 2:
        raise DataError(f"The regime {names[counts.argmin()]!r} has fewer than two dates after the lags.")
    seen = np.bincount(regimes[_seen(design)], minlength=len(names))
    if seen.min() < _SHORT and not in_window():
        warn(
            f"The regime {names[seen.argmin()]!r} has {counted(int(seen.min()), 'observed date')} after the lags, so "
            "its variances rest largely on the prior. Each date in Regimes starts a regime that lasts until the next. "
            'For a few outliers, use downweight= or errors="student".',
            DataWarning,
        )
    own = RegimeErrors(len(regimes), tuple(regimes.tolist())), RegimeForm(design.lags, foreign)
    dims = _MATRICES | {"relative_variance": ("regime", "shock")}
    coords = {"regime": names[1:], "shock": list(design.observations)}
    return Chosen("regime", *own, design, dims, (), coords, {"regime": regimes})


def _labelled(labels: pd.Series, sample: pd.Index) -> tuple[Int[np.ndarray, " date"], list[str]]:
    codes, names = pd.factorize(labels)
    dated = as_table(pd.Series(codes, labels.index, float, "regime"), what="Regimes")["regime"].reindex(sample)
    if len(lacking := sample[~(dated >= 0)]):
        raise DataError(f"Regimes has no label for {lacking[0]}. It needs one for every date after the lags.")
    regimes, kept = pd.factorize(dated.to_numpy(int))
    return regimes, [str(name) for name in names[kept]]


def _located(sample: pd.Index, date: Date) -> int | None:
    return unless_outside(lambda index: locate(index, date), sample)


def _seen(design: Design) -> Bool[np.ndarray, " date"]:
    """The dates after the lags at which some series is observed."""
    return np.ones(len(design.y), bool) if design.observed is None else design.observed.seen[design.lags :]


def _warn_if_still(design: Design) -> None:
    still = np.isnan(moves(design.y))
    stretches = (still[2:] & still[1:-1] & still[:-2]).mean(axis=0)
    if names := list(design.observations.columns[stretches > _STILL]):
        warn(
            f"{listing(names)} stands still for long stretches, where stochastic volatility takes its variance towards "
            "zero and lets those dates decide its equation. Use a series that moves, such as a shadow rate."
        )
