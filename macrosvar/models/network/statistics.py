"""What the likelihood needs of a sample, computed once.

The regression is ``y - ρ W(Γ) y - W(Γ) Z c = X b + ε``, where the *spreading* series ``Z`` are ``y(-1)``, with a
space-time lag, and then the Durbin model's regressors. Its left side is linear in the *moving* columns:
``W_1 z, ..., W_L z`` for each ``z``, then ``W_1 y, ..., W_L y, y``. So one QR factorisation of ``X`` beside them serves
every ρ and Γ. A *group* is a set of observations that share coefficients: the whole panel, or else one unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from macrosvar.errors import DataError, SpecificationError, check_choice, listing, warn
from macrosvar.kernels.networks import Face, Traces, product_traces
from macrosvar.runtime.libraries import optimize, special

_COLLINEAR = 1e-7  # of a column's length, left once the columns before it are taken out


@dataclass(frozen=True)
class Options:
    """The form of the model; see `NetworkSAR`."""

    logdet: str = "exact"
    constant: bool = True
    fixed_effects: bool = False
    time_lag: bool = False
    space_time_lag: bool = False
    heterogeneous: bool = False
    time_effects: bool = False
    durbin: bool = False

    def __post_init__(self) -> None:
        check_choice("logdet", self.logdet, ("exact", "taylor4"))
        for field in fields(self)[1:]:
            if not isinstance(value := getattr(self, field.name), bool | np.bool_):
                raise SpecificationError(f"{field.name} must be True or False, not {value!r}.")
            object.__setattr__(self, field.name, bool(value))
        if self.heterogeneous and self.logdet != "exact":
            raise SpecificationError(
                'The precomputed traces hold for one ρ only. With heterogeneous, use logdet="exact".'
            )
        if self.heterogeneous and self.time_effects:
            raise SpecificationError(
                "time_effects needs one ρ for all units: only then does a common shock move them all alike, so that "
                "it can be taken out. Leave out heterogeneous, or put common series among the regressors instead."
            )

    @property
    def lagged(self) -> bool:
        return self.time_lag or self.space_time_lag

    @property
    def unit_intercepts(self) -> bool:
        return self.fixed_effects or (self.heterogeneous and self.constant)

    @property
    def intercepts(self) -> bool:
        return self.constant or self.fixed_effects


class Statistics(NamedTuple):
    """A sample, reduced. Columns are taken around their ``means`` and ``date_means``, where the model has those.

    Attributes
    ----------
    residual_root
        ``F = root' root`` is the cross-product of the moving columns with ``X`` taken out.
    projection, slope_root
        The moving columns' coefficients on ``X``, and a root of ``(X'X)⁻¹``.
    means, mean_sd
        For each intercept, the means of ``X`` and of the moving columns; and one over the root of their number.
    degrees
        A group's observations less its coefficients.
    log_constant
        The terms of the log likelihood that are free of ρ and Γ.
    counts
        The power of each period's determinant.
    networks
        What the determinants are of. With time effects it is ``W - 11'/n``, which has the eigenvalues of ``W`` with
        a zero for the one. So ``|I - ρW|`` is divided by ``1 - ρ``, as in Lee and Yu (2010), and ρ near one is safe.
    eigenvalues, traces
        What a determinant is computed from, where that is not ``networks``.
    date_means
        With time effects, each date's means over the units, less their own mean if there is an intercept.
    """

    options: Options
    residual_root: Float[np.ndarray, "group moving moving"]
    projection: Float[np.ndarray, "group slope moving"]
    slope_root: Float[np.ndarray, "group slope slope"]
    means: Float[np.ndarray, "intercept column"]
    mean_sd: float
    degrees: float
    log_constant: float
    counts: Float[np.ndarray, " period"]
    networks: Float[np.ndarray, "network period unit unit"]
    eigenvalues: np.ndarray | None
    traces: Traces | None
    date_means: Float[np.ndarray, "date column"] | None = None

    @property
    def spreading(self) -> int:
        """The number of series other than y that act through the mixed network."""
        return (self.residual_root.shape[2] - 1) // len(self.networks) - 1

    @property
    def free_time_effects(self) -> int:
        """The number of time effects, less one if they sum to zero."""
        return 0 if self.date_means is None else len(self.date_means) - self.options.intercepts

    def face(self, members: Sequence[int] | None = None) -> Face:
        """The face of these networks, cut so that the one that fits best takes what the others leave."""
        size = len(self.networks)
        chosen = np.arange(size) if members is None else np.asarray(members)
        columns = self.residual_root[:, :, -size - 1 :].reshape(-1, size + 1)
        columns = columns / np.abs(columns).max()
        shares = np.where(np.isin(np.arange(size), chosen), 0.0, -1.0)
        if len(chosen) > 1:
            fits = [optimize.nnls(sign * columns[:, chosen], columns[:, -1], maxiter=100 * size) for sign in (1, -1)]
            shares[chosen] = min(fits, key=lambda fit: fit[1])[0]
        return Face(np.argsort(np.argsort(shares, kind="stable")), np.sort(shares) >= 0)

    def moving(self, face: Face) -> Bool[np.ndarray, " free"]:
        """The free coordinates that the likelihood depends on."""
        return np.append(np.ones(len(self.residual_root), bool), face.active[:-1])


def spatial_lags(
    values: np.ndarray, networks: np.ndarray, period: np.ndarray
) -> Float[np.ndarray, "network date unit"]:
    """``W_lt v_t`` for every network and date."""
    lags = np.empty((len(networks), *values.shape))
    for number in range(networks.shape[1]):
        lags[:, period == number] = values[period == number] @ networks[:, number].mT
    return lags


def by_unit(sample: xr.Dataset) -> Bool[np.ndarray, " regressor"]:
    """Which regressors differ between the units. The others are common, and equal their own spatial lags."""
    x = sample["x"].to_numpy()
    return np.asarray(np.ptp(x, axis=2).max(axis=1) > _COLLINEAR * np.abs(x).max(axis=(1, 2)))


def spreading_series(sample: xr.Dataset, options: Options) -> list[Float[np.ndarray, "date unit"]]:
    """The series ``Z``, in the order of their coefficients θ and δ."""
    previous = [sample["previous"].to_numpy()] if options.space_time_lag else []
    return [*previous, *(sample["x"].to_numpy()[by_unit(sample)] if options.durbin else [])]


def reduce_sample(sample: xr.Dataset, options: Options) -> Statistics:
    """The statistics of `labelled_sample`, or an error if the posterior would not be proper."""
    y, x, networks, period = (sample[name].to_numpy() for name in ("y", "x", "networks", "period"))
    dates, units = y.shape
    _check_form(sample, options)
    fixed = [*x, *([sample["previous"].to_numpy()] if options.time_lag else [])]
    spreading = spreading_series(sample, options)
    lagged = [lag for series in spreading for lag in spatial_lags(series, networks, period)]
    columns = np.stack([*fixed, *lagged, *spatial_lags(y, networks, period), y], axis=-1).swapaxes(0, 1)
    groups, slopes = units if options.heterogeneous else 1, len(fixed)
    lengths = np.linalg.norm(columns.reshape(groups, -1, columns.shape[-1]), axis=1)

    sharing = columns if options.unit_intercepts else columns.reshape(1, dates * units, -1)
    means = sharing.mean(axis=1) if options.intercepts else np.zeros((0, columns.shape[-1]))
    centred = sharing - means[:, None] if options.intercepts else sharing
    date_means, free_dates = None, 0
    if options.time_effects:
        date_means, free_dates = centred.reshape(columns.shape).mean(axis=0), dates - options.intercepts
        centred, networks = centred.reshape(columns.shape) - date_means, networks - 1 / units
    by_group = centred.reshape(groups, -1, columns.shape[-1])
    rows, taken = by_group.shape[1], slopes + len(means) // groups + free_dates
    if rows < (needed := taken + len(lagged) + len(networks) + 2):
        what = "dates" if options.heterogeneous else "observations"
        remedy = "Use a longer sample or a smaller model."
        if dates == 1 and (options.fixed_effects or options.heterogeneous):
            remedy = "fixed_effects and heterogeneous need a panel, not one cross-section."
        raise DataError(f"This model needs at least {needed:,} {what}, and there are {rows:,}. {remedy}")
    triangle = np.asarray(np.linalg.qr(by_group, mode="r"))
    _check_rank(triangle, lengths, slopes, sample, options)

    slope_root = np.linalg.inv(triangle[:, :slopes, :slopes])
    degrees = rows - taken - len(spreading)
    half_log_volume = len(means) * np.log(sharing.shape[1]) / 2 - np.linalg.slogdet(slope_root)[1].sum()
    half_log_volume += free_dates * np.log(units) / 2
    # Unit intercepts have the prior Π_t |I - ρW_t|^(-1/T), which takes one date's determinant away.
    counts = np.bincount(period) * (1 - options.unit_intercepts / dates)
    spectral = options.logdet == "exact" and len(networks) == 1 and not options.heterogeneous
    return Statistics(
        options,
        triangle[:, slopes:, slopes:],
        slope_root @ triangle[:, :slopes, slopes:],
        slope_root,
        means,
        float(sharing.shape[1] ** -0.5),
        float(degrees),
        float(groups * (special.gammaln(degrees / 2) - degrees / 2 * np.log(np.pi)) - half_log_volume),
        counts,
        networks,
        np.linalg.eigvals(networks[0]).astype(complex) if spectral else None,
        product_traces(networks, counts) if options.logdet == "taylor4" else None,
        date_means,
    )


def warn_of_date_dummies(sample: xr.Dataset, options: Options) -> None:
    """Regressors that are common to all units, if there are about as many as dates or years, are time effects.

    Each takes out a direction that the networks leave unchanged, whose ``1 - ρ`` stays in the determinant (Lee and Yu
    2010). That pulls ρ down, by more the fewer the units.
    """
    common, (dates, units) = int((~by_unit(sample)).sum()), sample["y"].shape
    if not options.heterogeneous and common and (common + 1 >= dates or common + 1 >= max(dates / 4, 8)):
        warn(
            f"{common} of the regressors are the same for all units, over {dates} dates, so they act as time effects. "
            f"The likelihood is not corrected for those, and they pull ρ below its true value: the fewer the units "
            f"(here {units}), the further. Leave them out and pass time_effects=True, whose likelihood is corrected."
        )


def _check_form(sample: xr.Dataset, options: Options) -> None:
    """What time effects and the Durbin terms need of the regressors and the networks."""
    local, names = by_unit(sample), sample["regressor"].to_numpy()
    if options.time_effects and sample.sizes["date"] == 1:
        raise DataError("time_effects needs a panel. In one cross-section the constant is the only time effect.")
    if options.time_effects and not local.all():
        raise DataError(
            f"The time effects take up whatever is the same for all units, and so leave nothing of the regressor "
            f"{listing(names[~local].tolist())}. Leave it out, or multiply it by each unit's exposure."
        )
    if options.durbin and not local.any():
        common = f" {listing(names.tolist())} is the same for all, and equals its own spatial lag." * bool(len(names))
        raise DataError(f"durbin needs a regressor that differs between the units.{common}")
    if not options.time_effects:
        return
    units = sample["unit"].to_numpy()
    for name, matrices in zip(sample["network"].values.tolist(), sample["networks"].to_numpy(), strict=True):
        if (alone := (np.abs(matrices.sum(axis=2) - 1) > _COLLINEAR).any(axis=0)).any():
            raise DataError(
                f"time_effects needs every unit to have a partner, and {listing(units[alone].tolist())} has none in "
                f"the network {name!r}, in at least one year. Leave out that unit or that network."
            )
        if np.abs(matrices - (1 - np.eye(len(units))) / (len(units) - 1)).max() <= _COLLINEAR:
            raise DataError(
                f"The network {name!r} weighs all partners equally, so what passes through it cannot be told from "
                "the time effects. Leave out one or the other."
            )


def _check_rank(
    triangle: Float[np.ndarray, "row column"],
    lengths: Float[np.ndarray, " column"],
    slopes: int,
    sample: xr.Dataset,
    options: Options,
) -> None:
    def whose(group: int) -> str:
        return f" for {str(sample['unit'].values[group])!r}" if options.heterogeneous else ""

    names = [*map(str, sample["regressor"].values), "the lag of y"]
    scaled = triangle / np.where(lengths > 0, lengths, 1)[:, None]
    for group, column in np.argwhere(np.abs(np.diagonal(scaled, axis1=1, axis2=2))[:, :slopes] <= _COLLINEAR)[:1]:
        intercepts = ["the units' intercepts" if options.unit_intercepts else "the constant"] * options.intercepts
        intercepts += ["the time effects"] * options.time_effects
        others = " and ".join([*intercepts, *([listing(names[:column])] if column else [])])
        raise DataError(
            f"The regressor {names[column]!r} is zero{f', or collinear with {others}' if others else ''}"
            f"{whose(group)}. Leave it out{'; the model has its own intercept' * options.intercepts}."
        )
    size = sample.sizes["network"]
    for group, own in enumerate(scaled[:, slopes:, slopes:]):
        # Networks may repeat each other, so y is regressed on the directions that they really span.
        directions, strengths, _ = np.linalg.svd(own[:, :-1], full_matrices=False)
        span = directions[:, strengths > _COLLINEAR]
        if np.linalg.norm(own[:, -1] - span @ (span.T @ own[:, -1])) <= _COLLINEAR:
            raise DataError(
                f"The regressors and the networks fit y exactly{whose(group)}, so there is no error to estimate. "
                "Look for a constant y, or for a regressor that is made from y."
            )
        if options.space_time_lag and (empty := np.linalg.norm(own[:, :size], axis=0) <= _COLLINEAR).any():
            raise DataError(
                f"The space-time lag through {listing(sample['network'].values[empty].tolist())} is zero or collinear "
                f"with the regressors{whose(group)}. Leave out that network, the regressor or space_time_lag."
            )
        if options.durbin:
            _check_spatial_lags(own[:, : -size - 1].reshape(len(own), -1, size), sample, options, whose(group))


def _check_spatial_lags(
    lags: Float[np.ndarray, "row spreading network"], sample: xr.Dataset, options: Options, whose: str
) -> None:
    names = ["the lag of y"] * options.space_time_lag + sample["regressor"].values[by_unit(sample)].tolist()
    left = np.abs(np.diagonal(np.linalg.qr(np.moveaxis(lags, 2, 0), mode="r"), axis1=1, axis2=2))
    for network, column in np.argwhere(left <= _COLLINEAR)[:1]:
        raise DataError(
            f"The spatial lag of {names[column]!r} through {str(sample['network'].values[network])!r} is zero or "
            f"collinear with the other regressors{whose}. durbin=True adds the spatial lags, so give none yourself."
        )
