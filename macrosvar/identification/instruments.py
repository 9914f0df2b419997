"""External instruments: their dates in a model's sample, their bootstrap, and an instrument as a restriction."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.data.checks import as_table
from macrosvar.errors import DataError, SpecificationError, check_number, listing
from macrosvar.identification.conditions import Condition, Covariances, Observed, OnCorrelation, OnInstrument
from macrosvar.identification.restrictions import Restriction, parse_sign
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.structure.form import Structure
from macrosvar.structure.systems import Systems

_FEWEST_DATES = 10


class Instrument(Restriction):
    """The shock is correlated with a series from outside the model.

    By default no other shock is, so the instrument pins the shock down as in `Proxy`, with the same bootstrap, and the
    other shocks are drawn among the directions that are left. If several shocks of a block have instruments, those are
    correlated with these shocks alone, and their further restrictions must tell them apart.

    Parameters
    ----------
    series
        Matched by date. It may cover part of the sample and have gaps; zeros count as observations.
    sign
        That of the correlation.
    lower
        The least size of the correlation, over the dates that the series covers.
    exclusive
        ``False`` lets the series be correlated with other shocks too. Only the sign and ``lower`` then restrict the
        shock.
    """

    def __init__(
        self,
        series: pd.Series | pd.DataFrame,
        sign: Literal["+", "-"] = "+",
        *,
        lower: float | None = None,
        exclusive: bool = True,
    ) -> None:
        self._table, self.sign, self.exclusive = instrument_table(series), parse_sign(sign), bool(exclusive)
        if self._table.shape[1] != 1:
            raise SpecificationError(f"Instrument takes one series, not {listing(self._table.columns)}.")
        if self.sign == 0:
            raise SpecificationError('The sign of an instrument\'s correlation is "+" or "-".')
        self.lower = None if lower is None or lower == 0 else check_number("lower", lower, 0, 1)

    def __repr__(self) -> str:
        options = ", '-'" * (self.sign < 0) + f", lower={self.lower}" * (self.lower is not None)
        return f"Instrument({str(self._table.columns[0])!r}{options}{', exclusive=False' * (not self.exclusive)})"

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        dates, values = covered(self._table, structure)
        series = Observed(*(tuple(part.tolist()) for part in (dates, values[:, 0], structure.date_weights[dates])))
        found: list[Condition] = [OnInstrument(self.sign, repr(self), series, self.exclusive)]
        if self.lower is not None:
            found.append(OnCorrelation(self.sign, repr(self), series, self.lower, len(structure.variables)))
        return found


def instrument_table(instrument: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """A checked column for each instrument, gaps and all."""
    if not isinstance(instrument, pd.Series | pd.DataFrame):
        raise SpecificationError(f"The instrument is a Series with dates, not {type(instrument).__name__}.")
    if isinstance(instrument, pd.Series):
        instrument = instrument.to_frame("instrument" if instrument.name is None else str(instrument.name))
    return as_table(instrument, what="the instrument", allow_missing=list(instrument.columns))


def covered(
    table: pd.DataFrame, structure: Structure
) -> tuple[Int[np.ndarray, " date"], Float[np.ndarray, "date instrument"]]:
    """The positions of the model's dates that any instrument covers, and the values there, with NaN for a gap."""
    sample = structure.dates
    values = table.reindex(sample).to_numpy(float) if table.index.dtype == sample.dtype else np.nan
    values = np.where((structure.date_weights > 0)[:, None], values, np.full(table.shape[1], np.nan))
    for (name, series), column in zip(table.items(), values.T, strict=True):
        index, own = series.dropna().index, column[np.isfinite(column)]
        subject = "The instrument" if table.shape[1] == 1 else f"The instrument {name!r}"
        if len(own) < _FEWEST_DATES:
            raise DataError(
                f"{subject} runs from {index.min()} to {index.max()} and the errors from {sample[0]} to {sample[-1]}, "
                f"so they share {len(own)} dates. They need {_FEWEST_DATES} or more, at the same frequency."
            )
        if np.ptp(own) == 0:
            raise DataError(f"{subject} is constant over the model's sample, so it identifies nothing.")
    dates = np.flatnonzero(np.isfinite(values).any(axis=1))
    return dates, values[dates]


def bootstrap_seeds(
    systems: Systems, draws: int, seed: np.random.SeedSequence | Sequence[int]
) -> UInt32[np.ndarray, "draw 2"] | None:
    """None for a point estimate, which is the one draw of a posterior of one."""
    if len(systems) == draws == 1:
        return None
    return np.random.default_rng(seed).integers(2**32, size=(draws, 2), dtype=np.uint32)


def shares_of(weights: Float[Array, " date"], seed: UInt32[Array, "2"] | None) -> Float[Array, " date"]:
    """The dates' weights in one draw of the Bayesian bootstrap, up to a factor."""
    return weights if seed is None else -weights * jnp.log(random.uniform(typed(seed), weights.shape))


def covariances(
    innovations: Float[Array, "date innovation"], series: Observed, seed: UInt32[Array, "2"] | None, bounded: bool
) -> Covariances:
    """Those of a series with the innovations of all the sample's dates."""
    values, weights = jnp.array(series.values), jnp.array(series.weights) / sum(series.weights)
    own, standard = innovations[np.array(series.dates)], values - weights @ values
    standard /= jnp.sqrt(weights @ standard**2)
    shares = shares_of(jnp.ones(len(innovations)), seed)[np.array(series.dates)] * weights  # one bootstrap for all
    centred = own - weights @ own
    return Covariances(
        (weights * standard) @ own,
        (shares * (standard - shares @ standard / shares.sum())) @ own,
        (weights * centred.T) @ centred if bounded else None,
    )
