"""The priors of `GVAR`, and the arrays that they and a layout become."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from macrosvar.errors import SpecificationError, check_choice, check_number, listing
from macrosvar.kernels.shrinkage import Horseshoe, MinnesotaShrinkage, NormalGamma, Shrinkage
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.design import ar_residuals, ar_variances
from macrosvar.models.gvar.arrays import CountryData, Scales, VariancePrior
from macrosvar.models.gvar.layout import Layout
from macrosvar.structure.labels import Label

ShrinkageName = Literal["minnesota", "normal-gamma", "horseshoe"]
MINNESOTA_KINDS = ("own lags", "other lags", "current foreign", "lagged foreign", "errors")
_EXPECTED_TIGHTNESS = 0.2


@dataclass(frozen=True)
class GVARPrior:
    """Independent normal coefficients, whose variances are learned from the data.

    Parameters
    ----------
    shrinkage
        ``"minnesota"`` has five variances, common to all countries: for a variable's ``"own lags"``, the
        country's ``"other lags"``, the ``"current foreign"`` and ``"lagged foreign"`` regressors (global series
        included), and the links between ``"errors"``. The sd falls as one over the lag.
        ``"normal-gamma"`` and ``"horseshoe"`` learn a variance for each coefficient, around one for each
        country and group: domestic regressors at each lag, foreign ones at each lag, and the errors.
    persistence
        The mean of a variable's own first lag; all other means are zero. A number, or a dict by series name
        or ``(country, series)``, with 1 for those left out. Use 0 for growth rates.
    tightness
        For ``"minnesota"``, sds to hold fixed, as in ``{"lagged foreign": 0.02}``. The others are learned: their
        squares are exponential with mean 0.2².
    term_variance
        The variance of the coefficients of the constant, the trend and exogenous series.
    level_sd, phi_beta, sigma_scale
        Log-variances are AR(1) with level N(0, level_sd²), ``(phi + 1)/2 ~ Beta(*phi_beta)`` and a half-normal
        innovation sd. A constant variance is inverse gamma with shape and scale 0.01.
    volatility_floor
        The least sd of an error, as a share of the median size of its series' non-zero changes. Its square is
        added to the stochastic variance. Without it the posterior is improper if a series often stays exactly
        unchanged, as an administered interest rate does.
    error_correction
        Apply the prior to each regressor's first lag and to its changes, rather than to each of its lags. The
        model is the same, but lasting effects of levels, which make draws explosive, are shrunk separately.
    standardize
        Apply the prior to centred and scaled series, so that units and base years do not matter. An equation is
        divided by the residual sd of its series' AR(1). So is a regressor, or in error-correction form by its
        sd. False applies the prior to the data as given. Results are in the data's units either way.
    """

    shrinkage: ShrinkageName = "minnesota"
    _: KW_ONLY
    persistence: float | Mapping[Label, float] = 1.0
    tightness: Mapping[str, float] | None = None
    term_variance: float = 100.0
    level_sd: float = 10.0
    phi_beta: tuple[float, float] = (25.0, 1.5)
    sigma_scale: float = 1.0
    volatility_floor: float = 0.05
    error_correction: bool = True
    standardize: bool = True

    def __post_init__(self) -> None:
        check_choice("shrinkage prior", self.shrinkage, ("minnesota", "normal-gamma", "horseshoe"))
        for name in ("error_correction", "standardize"):
            check_choice(name, getattr(self, name), (False, True))
        for name in ("term_variance", "level_sd", "sigma_scale", "volatility_floor"):
            check_number(name, getattr(self, name), above=0)
        if not isinstance(self.phi_beta, tuple | list) or len(self.phi_beta) != 2:
            raise SpecificationError(f"phi_beta is two positive numbers, not {self.phi_beta!r}.")
        for value in self.phi_beta:
            check_number("phi_beta", value, above=0)
        if self.tightness is not None and (self.shrinkage != "minnesota" or not isinstance(self.tightness, Mapping)):
            raise SpecificationError(
                f"tightness belongs to the Minnesota prior, and is a dict with some of {listing(MINNESOTA_KINDS)}."
            )
        for kind, value in (self.tightness or {}).items():
            check_choice("kind of tightness", kind, MINNESOTA_KINDS)
            check_number(f"The tightness of {kind!r}", value, above=0)


def country_data(layout: Layout, prior: GVARPrior, stochastic_volatility: bool) -> CountryData:
    """The layout's regressions as one padded block for each unit, standardised, with their prior."""
    unit, rank, terms = layout.unit, layout.rank, layout.terms.shape[1]
    width = rank.max() + 1
    equation = np.full((unit.max() + 1, width), len(unit))
    equation[unit, rank] = np.arange(len(unit))

    def blocks(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values[:1])])[equation]

    scales = _scales(layout, prior)
    y = (layout.y - scales.y_centre) / scales.y_sd
    x = (layout.x[rank == 0] - scales.x_centre[:, None]) @ scales.basis

    # An equation's coefficients: its regressors, then the errors of the equations before it.
    columns, _ = groups(layout)

    def grouped(on_regressors: np.ndarray, on_errors: np.ndarray | float) -> np.ndarray:
        sides = np.broadcast_to(on_regressors, layout.mask.shape), np.broadcast_to(on_errors, (len(unit), width))
        return blocks(np.pad(np.concatenate(sides, axis=1), ((0, 0), (0, 1))))[..., columns]

    free = grouped(layout.mask, np.arange(width) < rank[:, None])
    own_mean = (_persistence(layout, prior.persistence) / scales.y_sd)[:, None] / np.einsum("ukk->uk", scales.basis)[
        unit
    ]
    mean = grouped(np.where(layout.own_lag == 1, own_mean, 0), 0.0)
    fixed = np.array([(prior.tightness or {}).get(kind, 0) for kind in MINNESOTA_KINDS], float)
    shrinkage: Shrinkage
    lag = layout.columns["lag"].to_numpy()
    if prior.shrinkage == "minnesota":
        kinds = grouped(np.select([layout.own_lag > 0, layout.kinds == "own", lag == 0], [0, 1, 2], 3), 4)
        decay = np.where(free, grouped(1 / np.maximum(lag, 1), 1.0), 1)
        held = fixed[kinds] > 0
        expected = np.full(len(fixed), _EXPECTED_TIGHTNESS**2)
        shrinkage = MinnesotaShrinkage(
            free, np.where(held, -1, kinds), expected, mean, decay * np.where(held, fixed[kinds], 1)
        )
    else:
        shrinkage = (NormalGamma if prior.shrinkage == "normal-gamma" else Horseshoe)(free, mean, shared=(1, 3))

    changes = np.abs(np.diff(y, axis=0))
    typical = np.nanmedian(np.where(changes > 0, changes, np.nan), axis=0)
    count = len(layout.columns)
    stored = np.concatenate([columns.ravel(), np.arange(count - terms, count)])
    settings = map(float, (0, prior.level_sd, *prior.phi_beta, prior.sigma_scale))
    return CountryData(
        y=blocks(y.T),
        x=x,
        x_rows=np.ascontiguousarray(x.mT),
        equation=equation,
        place=unit * width + rank,
        columns=columns,
        source=np.argsort(stored, kind="stable")[: count + width],
        shrinkage=shrinkage,
        fixed_tightness=fixed,
        terms=terms,
        term_variance=float(prior.term_variance),
        errors=VolatilityPrior(*settings) if stochastic_volatility else VariancePrior(),
        floor=(prior.volatility_floor * typical) ** 2,
        scales=scales,
    )


def groups(layout: Layout) -> tuple[Int[np.ndarray, "group member"], list[str]]:
    """The columns that are shrunk together, and the groups' names. The errors follow the regressors; then padding."""
    count, width = len(layout.columns), layout.rank.max() + 1
    members: dict[str, list[int]] = {}
    for column, lag in enumerate(layout.columns["lag"][: count - layout.terms.shape[1]]):
        domestic = set(layout.kinds[:, column]) <= {"own", ""}
        members.setdefault(("domestic" if domestic else "foreign") + f"(-{lag})" * (lag > 0), []).append(column)
    members["errors"] = list(range(count, count + width))
    size = max(map(len, members.values()))
    return np.array([own + [count + width] * (size - len(own)) for own in members.values()]), list(members)


def _scales(layout: Layout, prior: GVARPrior) -> Scales:
    ar_variances(layout.observations, 1)  # refuses too short a sample and series without shocks
    y, x, present = layout.y, layout.x[layout.rank == 0], layout.mask[layout.rank == 0]
    constant = np.asarray(layout.columns.index == "constant")
    slopes = present & (np.arange(len(constant)) < len(constant) - layout.terms.shape[1])
    basis = np.tile(np.eye(len(constant)), (len(x), 1, 1))
    if prior.error_correction:
        keys = list(layout.columns[["average", "series", "lag"]].itertuples(False, None))
        for column, (average, series, lag) in enumerate(keys):
            if lag != 1 and (neighbour := (average, series, abs(lag - 1))) in keys:
                basis[slopes[:, column] & slopes[:, keys.index(neighbour)], keys.index(neighbour), column] = -1
    if not prior.standardize:
        return Scales(np.zeros(y.shape[1]), np.ones(y.shape[1]), np.zeros(present.shape), basis, constant)
    spread = (x @ basis).std(axis=1)
    if not prior.error_correction:
        spread[slopes & (spread > 0)] = ar_residuals(x.transpose(1, 0, 2)[:, slopes & (spread > 0)], 1).std(axis=0)
    centred = constant.any()
    centres = centred * y.mean(axis=0), centred * ~constant * x.mean(axis=1)
    basis /= np.where(spread > 0, spread, 1)[:, None]
    return Scales(centres[0], ar_residuals(y, 1).std(axis=0), centres[1], basis, constant)


def _persistence(layout: Layout, given: float | Mapping[Label, float]) -> Float[np.ndarray, " equation"]:
    variables = layout.variables
    if not isinstance(given, Mapping):
        return np.full(len(variables), check_number("persistence", given))
    values = np.ones(len(variables))
    for label, value in sorted(given.items(), key=lambda item: item[0] in variables):  # one variable overrides
        rows = variables.positions(label if label in variables or not isinstance(label, str) else {"series": label})
        values[rows] = check_number(f"The persistence of {label!r}", value)
    return values
