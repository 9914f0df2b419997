"""Identification by an external instrument (Stock and Watson 2012; Mertens and Ravn 2013; Gertler and Karadi 2015)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.data.checks import as_table
from macrosvar.errors import ConvergenceWarning, DataError, SpecificationError, warn
from macrosvar.identification.blocks import block_positions, foreign_first
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.inference.keys import typed
from macrosvar.kernels import random
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Selection
from macrosvar.structure.systems import History, Systems

_FEWEST_DATES = 10
_WEAK = 10.0


class Proxy(Scheme):
    """One shock, from an instrument that is correlated with it and with no other shock.

    In each draw the shock's direction is the covariance of the innovations with the instrument, over the dates
    that it covers. Those dates get random Dirichlet weights (Rubin's Bayesian bootstrap), so a weak instrument
    widens the bands. The instrument does not inform the reduced form. `Shocks.diagnostics` reports its strength.

    Parameters
    ----------
    instrument
        A series, matched by date. It may cover part of the sample and have gaps; zeros count as observations.
    variable
        The variable that the shock raises on impact, on which ``size`` and the first stage are taken. By default the
        shock rises with the instrument, and this is the variable whose forecast errors the instrument explains best.
    name
        The shock's name; by default the instrument's.
    block
        The shock is made of this block's innovations alone, which a large system needs. By default of all, or in a
        model with a foreign block, of the side that ``variable`` is on.
    """

    def __init__(
        self,
        instrument: pd.Series | pd.DataFrame,
        variable: Label | None = None,
        *,
        name: str | None = None,
        block: Selection | None = None,
    ) -> None:
        if not isinstance(instrument, pd.Series | pd.DataFrame):
            raise SpecificationError(f"The instrument is a Series with dates, not {type(instrument).__name__}.")
        if isinstance(instrument, pd.Series):
            instrument = instrument.to_frame("instrument" if instrument.name is None else str(instrument.name))
        table = as_table(instrument, what="the instrument", allow_missing=list(instrument.columns))
        if table.shape[1] != 1:
            raise SpecificationError(f"Proxy takes one instrument, and this table has {table.shape[1]} series.")
        self.instrument, self.variable, self.block = table.iloc[:, 0].dropna(), variable, block
        self.name = str(self.instrument.name if name is None else name)

    def __repr__(self) -> str:
        given = {"variable": self.variable, "block": self.block}
        options = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"Proxy({str(self.instrument.name)!r}{options})"

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        return self.prepared(systems, draws, seed).identify(systems, draws, seed, progress)

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> Scheme:
        structure, source = systems.structure, evenly(len(systems), draws)
        candidates = block_positions(structure, self.block)
        if self.variable is not None:
            if (position := structure.variables.position(self.variable)) not in candidates:
                raise SpecificationError(f"{self.variable!r} is not in the block {self.block!r} of its shock.")
            candidates = (position,)
        dates, values = self._covered(structure)
        weights = structure.date_weights[dates]
        seeds = np.random.default_rng(seed).integers(2**32, size=(draws, 2), dtype=np.uint32)
        parts, errors = [], np.zeros(())
        for _, out in systems.at("history").batches(_moments, source, (seeds,), (dates, values, weights)):
            parts.append(out[0])
            errors = errors + out[1].sum(axis=0) / draws

        stages = {i: _first_stage(errors[:, i], values, weights) for i in candidates}
        own = max(stages, key=lambda i: stages[i]["first_stage_f"])
        if (weakest := min(stages[own]["first_stage_f"], stages[own]["robust_f"])) < _WEAK:
            warn(
                f"The instrument is weak: its first-stage F for {structure.variables.names[own]!r} is {weakest:.1f}, "
                f"under {_WEAK:.0f}. The bands are wide and may still be too narrow.",
                ConvergenceWarning,
            )
        block = self.block
        if block is None and structure.foreign_block:
            block = "foreign" if own in block_positions(structure, "foreign") else "domestic"
        report = {"instrument_dates": len(dates), "first_stage_variable": structure.variables.names[own], **stages[own]}
        signed = self.variable is not None
        return _Moments(self.name, own, signed, block, source, np.concatenate(parts), report)

    def _covered(self, structure: Structure) -> tuple[Int[np.ndarray, " date"], Float[np.ndarray, " date"]]:
        index, sample = self.instrument.index, structure.dates
        values = (
            self.instrument.reindex(sample).to_numpy() if index.dtype == sample.dtype else np.full(len(sample), np.nan)
        )
        dates = np.flatnonzero(np.isfinite(values) & (structure.date_weights > 0))
        if len(dates) < _FEWEST_DATES:
            raise DataError(
                f"The instrument runs from {index[0]} to {index[-1]} and the errors from {sample[0]} to {sample[-1]}, "
                f"so they share {len(dates)} dates. They need {_FEWEST_DATES} or more, at the same frequency."
            )
        if np.ptp(values[dates]) == 0:
            raise DataError("The instrument is constant over the model's sample, so it identifies nothing.")
        return dates, values[dates]


@dataclass(frozen=True, eq=False)
class _Moments(Scheme):
    """The instrument's covariances with the innovations, which are the same whichever date is identified."""

    name: str
    own: int
    signed: bool
    block: Selection | None
    source: Int[np.ndarray, " draw"]
    moments: Float[np.ndarray, "draw innovation"]
    report: dict[str, Any]

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        structure = systems.structure
        block = block_positions(structure, self.block)
        shared = np.array(foreign_first(structure, block)), len(block), np.int64(self.own) if self.signed else None
        directions = systems.map(_direction, self.source, (self.moments,), shared)
        return Identified({self.name: structure.variables.labels[self.own]}, self.source, directions, True, self.report)


def _moments(
    history: History,
    seed: UInt32[Array, "2"],
    dates: Int[Array, " date"],
    instrument: Float[Array, " date"],
    weights: Float[Array, " date"],
) -> tuple[Float[Array, " innovation"], Float[Array, "date variable"]]:
    """The bootstrapped covariance with the instrument, and the one-step forecast errors."""

    def at(system: LinearSystem, innovations: Array, date: Array) -> tuple[Array, Array]:
        return innovations, system.solver()(system.factor @ innovations)

    innovations, errors = history.over_dates(at, dates)
    shares = -weights * jnp.log(random.uniform(typed(seed), dates.shape))
    return (shares * (instrument - shares @ instrument / shares.sum())) @ innovations, errors


def _direction(
    system: LinearSystem, moment: Float[Array, " innovation"], rows: Int[Array, " row"], width: int, own: Array | None
) -> Float[Array, "innovation 1"]:
    """The moment, projected on the innovations of the last ``width`` of ``rows``."""
    basis = orthogonalize(system.factor[rows])[1][:, -width:]
    direction = basis @ (basis.T @ moment)
    if own is not None:
        direction *= jnp.where(system.solver()(system.factor @ direction)[own] < 0, -1, 1)
    return (direction / jnp.linalg.norm(direction))[:, None]


def _first_stage(
    errors: Float[np.ndarray, " date"], instrument: Float[np.ndarray, " date"], weights: Float[np.ndarray, " date"]
) -> dict[str, float]:
    """The regression of a variable's posterior mean forecast errors on a constant and the instrument."""
    y, z = (np.sqrt(weights) * (values - np.average(values, weights=weights)) for values in (errors, instrument))
    slope, dof = z @ y / (z @ z), len(y) - 2
    rest = y - slope * z
    return {
        "first_stage_f": float(dof * slope**2 * (z @ z) / (rest @ rest)),
        "robust_f": float(dof / len(y) * (z @ y) ** 2 / np.sum((z * rest) ** 2)),
        "first_stage_r2": float(1 - rest @ rest / (y @ y)),
    }
