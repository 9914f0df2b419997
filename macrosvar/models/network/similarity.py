"""How alike networks are."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import DataWarning, SpecificationError, check_count, warn

_NEARLY_SAME = 0.3  # for sparse networks, a correlation of 0.955


def years_of(sample: xr.Dataset) -> np.ndarray:
    """The year of each date."""
    dates = sample.get_index("date")
    if not isinstance(dates, pd.PeriodIndex):
        raise SpecificationError("These data have no dates, so there are no years to choose from.")
    return np.asarray(dates.year)


def period_shares(sample: xr.Dataset, year: int | None = None) -> np.ndarray:
    """The share of the dates, or of one year's dates, that uses each set of matrices."""
    period = sample["period"].to_numpy()
    if year is not None:
        years = years_of(sample)
        period = period[years == check_count("year", year)]
        if not len(period):
            raise SpecificationError(f"There is no year {year} in the sample, which covers {years[0]} to {years[-1]}.")
    return np.bincount(period, minlength=sample.sizes["matrix"]) / len(period)


def by_year(sample: xr.Dataset) -> xr.DataArray:
    """The networks, with dimensions ``network, year, unit, partner``."""
    years, first = np.unique(years_of(sample), return_index=True)
    return (
        sample["networks"]
        .isel(matrix=sample["period"].to_numpy()[first])
        .rename(matrix="year")
        .assign_coords(year=years)
    )


def _moments(sample: xr.Dataset, year: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The means of the links, and of their products, over dates and pairs of units."""
    networks, shares = sample["networks"].to_numpy(), period_shares(sample, year)
    links = networks.swapaxes(0, 1).reshape(len(shares), len(networks), -1)
    shares = shares / (sample.sizes["unit"] * (sample.sizes["unit"] - 1))
    return shares @ links.sum(axis=2), np.tensordot(shares, links @ links.mT, 1)


def correlations(sample: xr.Dataset, year: int | None = None) -> pd.DataFrame:
    """The correlations of the networks' links; NaN for a network whose links are all equal."""
    means, products = _moments(sample, year)
    covariance = products - np.outer(means, means)
    variances = np.diag(covariance)
    sd = np.sqrt(np.where(variances > 1e-12 * np.diag(products), variances, np.nan))
    names = sample.get_index("network")
    return pd.DataFrame(np.clip(covariance / np.outer(sd, sd), -1, 1), names, names.rename(None))


def warn_of_twins(sample: xr.Dataset) -> None:
    """Point out pairs whose difference is under 30% of their size, in the Frobenius norm."""
    products, names, pairs = _moments(sample, None)[1], sample.get_index("network"), []
    for i, j in itertools.combinations(range(len(names)), 2):
        distance = np.sqrt(max(2 - 4 * products[i, j] / (products[i, i] + products[j, j]), 0))
        if distance < _NEARLY_SAME:
            pairs.append(f"{names[i]!r} and {names[j]!r} differ by {distance:.0%}")
    if pairs:
        warn(
            f"Some networks are nearly the same: {'; '.join(pairs)} of their size. The data say little about how "
            "weight divides between them, so read the sum of their weights, or keep one. See similarity().",
            DataWarning,
        )
