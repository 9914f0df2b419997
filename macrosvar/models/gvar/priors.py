"""The priors of `GVAR`, and the arrays that they and a layout become."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from macrosvar.errors import DataError, SpecificationError, check_choice, check_number, listing
from macrosvar.kernels.shrinkage import Horseshoe, MinnesotaShrinkage, NormalGamma, Shrinkage
from macrosvar.kernels.volatility import VolatilityPrior
from macrosvar.models.gvar.arrays import CountryData, Scales, VariancePrior
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.coefficients import CoefficientPrior, Coefficients, applied, is_own
from macrosvar.models.parts.design import ar_residuals, ar_variances, moves
from macrosvar.models.parts.priors import check_positive, volatility_prior
from macrosvar.runtime.precision import float64
from macrosvar.structure.labels import Label

ShrinkageName = Literal["minnesota", "normal-gamma", "horseshoe"]
MINNESOTA_KINDS = ("own lags", "other lags", "current foreign", "lagged foreign", "errors")
_EXPECTED_TIGHTNESS, _FLOOR = 0.2, 0.05
_ENTRIES = ("slopes", "terms", "variance", "log_variance", "mu", "phi", "sigma", "y", "coefficients", "alpha", "beta")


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
        Your own `CoefficientPrior` gets arrays by unit, equation, group and member, in the standardised units.
    persistence
        The mean of a variable's own first lag; all other means are zero. A number, or a dict by series name
        or ``(country, series)``, with 1 for those left out. Use 0 for growth rates.
    tightness
        For ``"minnesota"``, sds to hold fixed, as in ``{"lagged foreign": 0.02}``. The others are learned: their
        squares are exponential with mean 0.2².
    constant_variance
        The variance of the coefficients of the constant, the trend and exogenous series.
    mu_mean, mu_sd, phi_a, phi_b, sigma_scale
        For every log-variance, as in `StochasticVolatility`. A constant variance is inverse gamma with shape and
        scale 0.01.
    volatility_floor
        The least sd of an error, as a share of the median size of its series' non-zero changes; by default 0.05. Its
        square is added to the stochastic variance. Without it the posterior is improper if a series often stays
        exactly unchanged, as an administered interest rate does. With ``rank=`` it is a share, by default 0.25, of the
        mean size of the second differences over √2, which keeps pegs and interpolated series from ruling the relations.
    error_correction
        Apply the prior to each regressor's first lag and to its changes, rather than to each of its lags. The
        model is the same, but lasting effects of levels, which make draws explosive, are shrunk separately.
    standardize
        Apply the prior to centred and scaled series, so that units and base years do not matter. An equation is
        divided by the residual sd of its series' AR(1). So is a regressor, or in error-correction form by its
        sd. False applies the prior to the data as given. Results are in the data's units either way.
    root_scale
        The least unit of the prior on a variable's own first lag, for standardised series. In error-correction form
        that unit is the sd of the series' error over the sd of the series, which vanishes for one that explodes. So
        with 0 the prior overrules an explosive root however plain it is.
    still_share
        For ``"minnesota"``: a series that is unchanged at more than this share of the dates has sds of 0.2 in its
        equation, and no say in the learned ones. Those dates set its coefficients almost exactly to their prior means,
        which would otherwise be taken as evidence for a very tight prior in every country. 1 treats all series alike.
        With ``rank=`` the same goes for a series whose change is all but unchanged, as an interpolated one's is, except
        for its own lags.
    loading_sd
        With ``rank=``, the sd of each loading on a cointegrating relation. For standardised series the relations are
        uncorrelated with an sd of one over the sample, so 1 is worth about one date.
    """

    shrinkage: ShrinkageName | CoefficientPrior = "minnesota"
    _: KW_ONLY
    persistence: float | Mapping[Label, float] = 1.0
    tightness: Mapping[str, float] | None = None
    constant_variance: float = 100.0
    mu_mean: float = 0.0
    mu_sd: float = 10.0
    phi_a: float = 25.0
    phi_b: float = 1.5
    sigma_scale: float = 1.0
    volatility_floor: float | None = None
    error_correction: bool = True
    standardize: bool = True
    root_scale: float = 0.1
    still_share: float = 0.1
    loading_sd: float = 1.0

    def __post_init__(self) -> None:
        if not is_own(self.shrinkage):
            check_choice("shrinkage prior", self.shrinkage, ("minnesota", "normal-gamma", "horseshoe"))
        for name in ("error_correction", "standardize"):
            check_choice(name, getattr(self, name), (False, True))
        check_positive(self, "constant_variance", "loading_sd")
        if self.volatility_floor is not None:
            check_positive(self, "volatility_floor")
        volatility_prior(self)
        if check_number("root_scale", self.root_scale) < 0:
            raise SpecificationError(f"root_scale must be zero or more, not {self.root_scale!r}.")
        if not 0 <= check_number("still_share", self.still_share) <= 1:
            raise SpecificationError(f"still_share must be from 0 to 1, not {self.still_share!r}.")
        if self.tightness is not None and (self.shrinkage != "minnesota" or not isinstance(self.tightness, Mapping)):
            raise SpecificationError(
                f"tightness belongs to the Minnesota prior, and is a dict with some of {listing(MINNESOTA_KINDS)}."
            )
        for kind, value in (self.tightness or {}).items():
            check_choice("kind of tightness", kind, MINNESOTA_KINDS)
            check_number(f"The tightness of {kind!r}", value, above=0)

    def volatility_settings(self) -> list[str]:
        """The settings of stochastic volatility that differ from their defaults."""
        names = (*VolatilityPrior._fields, "volatility_floor")
        return [name for name in names if getattr(self, name) != getattr(GVARPrior, name)]


def country_data(
    layout: Layout,
    prior: GVARPrior,
    stochastic_volatility: bool,
    weights: Float[np.ndarray, " date"],
    shrunk: Bool[np.ndarray, "equation regressor"] | bool = True,
    smooth: Bool[np.ndarray, " equation"] | bool = False,
) -> CountryData:
    """The layout's regressions as one padded block for each unit, scaled and weighted by date, with their prior.

    Slopes that are not ``shrunk`` are held at zero. A ``smooth`` series counts as still, but for its own lags.
    """
    scales, roots = _scales(layout, prior, weights), np.sqrt(weights)[:, None]
    y = roots * (layout.y - scales.y_centre) / scales.y_sd
    x = roots * (layout.x[layout.rank == 0] - scales.x_centre[:, None]) @ scales.basis
    typical = np.nanmedian(moves(layout.y), axis=0) / scales.y_sd

    equation, columns, count, terms = _equations(layout), groups(layout)[0], x.shape[2], layout.terms.shape[1]
    stored = np.concatenate([columns.ravel(), np.arange(count - terms, count)])
    fixed = np.array([(prior.tightness or {}).get(kind, 0) for kind in MINNESOTA_KINDS], float)
    return CountryData(
        y=np.pad(y.T, ((0, 1), (0, 0)))[equation],
        x=x,
        x_rows=np.ascontiguousarray(x.mT),
        counted=weights > 0,
        equation=equation,
        place=layout.unit * equation.shape[1] + layout.rank,
        columns=columns,
        source=np.argsort(stored, kind="stable")[: count + equation.shape[1]],
        shrinkage=_shrinkage(layout, prior, scales, fixed, layout.mask & shrunk, smooth),
        fixed_tightness=fixed,
        terms=terms,
        term_variance=float(prior.constant_variance),
        errors=volatility_prior(prior) if stochastic_volatility else VariancePrior(),
        floor=((prior.volatility_floor or _FLOOR) * typical) ** 2,
        scales=scales,
        own_prior=not isinstance(prior.shrinkage, str),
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


def _equations(layout: Layout) -> Int[np.ndarray, "unit rank"]:
    """The equation at each place of the units' blocks; one past the last for padding."""
    unit, rank = layout.unit, layout.rank
    equation = np.full((unit.max() + 1, rank.max() + 1), len(unit))
    equation[unit, rank] = np.arange(len(unit))
    return equation


def _shrinkage(
    layout: Layout,
    prior: GVARPrior,
    scales: Scales,
    fixed: Float[np.ndarray, " kind"],
    shrunk: Bool[np.ndarray, "equation regressor"],
    smooth: Bool[np.ndarray, " equation"] | bool,
) -> Shrinkage:
    equation, columns, lag = _equations(layout), groups(layout)[0], layout.columns["lag"].to_numpy()
    earlier = np.arange(equation.shape[1]) < layout.rank[:, None]

    def grouped(on_regressors: np.ndarray, on_errors: np.ndarray | float) -> Any:
        sides = np.broadcast_to(on_regressors, layout.mask.shape), np.broadcast_to(on_errors, earlier.shape)
        return np.pad(np.concatenate(sides, axis=1), (0, 1))[equation][..., columns]

    free = grouped(shrunk, earlier)
    unit_size = np.where(layout.mask, np.einsum("ukk->uk", scales.basis)[layout.unit], 1)
    persistence = (own_lag_means(layout, prior.persistence, 1.0) / scales.y_sd)[:, None] / unit_size
    mean = grouped(np.where(layout.own_lag == 1, persistence, 0), 0.0)
    least = prior.standardize * prior.root_scale / (scales.y_sd[:, None] * unit_size)
    wider = np.maximum(grouped(np.where(layout.own_lag == 1, least, 0), 0.0), 1)
    names = np.array([*layout.variables.names, ""])
    described = Coefficients(
        free,
        np.broadcast_to(names[equation][..., None, None], free.shape),
        np.broadcast_to(np.array([*layout.regressors, *["error link"] * earlier.shape[1], ""])[columns], free.shape),
        grouped(lag, 0),
        grouped(layout.own_lag > 0, False),
        np.zeros(free.shape, bool),
        mean,
        wider,
        np.ones(free.shape),
    )
    if not isinstance(prior.shrinkage, str):
        with float64():
            return applied(prior.shrinkage, described, _ENTRIES)
    if prior.shrinkage != "minnesota":
        kernel = NormalGamma if prior.shrinkage == "normal-gamma" else Horseshoe
        return kernel(described.free, described.mean, described.scale, shared=(1, 3))  # type: ignore[arg-type]
    kinds = grouped(np.select([layout.own_lag > 0, layout.kinds == "own", lag == 0], [0, 1, 2], 3), 4)
    still = np.isnan(moves(layout.y)).mean(axis=0)[:, None] > prior.still_share
    apart = still | np.reshape(smooth, (-1, 1))
    apart = grouped(np.where(layout.own_lag > 0, still, apart), apart)
    sds = np.where(fixed[kinds] > 0, fixed[kinds], apart * _EXPECTED_TIGHTNESS)
    held = sds > 0
    scale = wider * np.where(free, grouped(1 / np.maximum(lag, 1), 1.0), 1) * np.where(held, sds, 1)
    learned: Any = np.where(held, -1, kinds)
    expected: Any = np.full(len(fixed), _EXPECTED_TIGHTNESS**2)
    return MinnesotaShrinkage(free, learned, expected, mean, scale)


def _scales(layout: Layout, prior: GVARPrior, weights: Float[np.ndarray, " date"]) -> Scales:
    y, x, present = layout.y, layout.x[layout.rank == 0], layout.mask[layout.rank == 0]
    if (counted := int((weights > 0).sum())) < 5:
        raise DataError(f"A GVAR needs at least 5 dates after the lags, and {counted} are left.")
    ar_variances(layout.observations, 1)  # refuses series without shocks
    constant = np.asarray(layout.columns.index == "constant")
    slopes = present & (np.arange(len(constant)) < len(constant) - layout.terms.shape[1])
    basis = layout.changes(prior.error_correction)[layout.rank == 0]
    basis *= (present | (np.arange(len(constant)) < len(constant) - layout.terms.shape[1]))[:, None]  # others' terms
    if not prior.standardize:
        return Scales(np.zeros(y.shape[1]), np.ones(y.shape[1]), np.zeros(present.shape), basis, constant)

    def ar_sds(values: Float[np.ndarray, "date series"]) -> Float[np.ndarray, " series"]:
        return np.asarray(ar_residuals(values, 1, weights[1:]).std(axis=0))

    shares, z = weights / weights.sum(), x @ basis
    varies = np.ptp(z[:, weights > 0], axis=1) > 0
    spread = np.sqrt(shares @ (z - (shares @ z)[:, None]) ** 2)
    if not prior.error_correction:
        spread[slopes & varies] = ar_sds(x.transpose(1, 0, 2)[:, slopes & varies])
    basis /= np.where(varies, spread, 1)[:, None]
    return Scales(constant.any() * (shares @ y), ar_sds(y), constant.any() * ~constant * (shares @ x), basis, constant)


def own_lag_means(
    layout: Layout, given: float | Mapping[Label, float], otherwise: Float[np.ndarray, " equation"] | float
) -> Float[np.ndarray, " equation"]:
    """A prior's ``persistence`` for each equation, and ``otherwise`` for those that a dict leaves out."""
    variables = layout.variables
    if not isinstance(given, Mapping):
        return np.full(len(variables), check_number("persistence", given))
    values = np.full(len(variables), otherwise, float)
    for label, value in sorted(given.items(), key=lambda item: item[0] in variables):  # one variable overrides
        rows = variables.positions(label if label in variables or not isinstance(label, str) else {"series": label})
        values[rows] = check_number(f"The persistence of {label!r}", value)
    return values
