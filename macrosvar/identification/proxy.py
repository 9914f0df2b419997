"""Identification by external instruments (Stock and Watson 2012; Mertens and Ravn 2013; Gertler and Karadi 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy.linalg import eigh

from macrosvar.errors import ConvergenceWarning, DataError, SpecificationError, listing, warn
from macrosvar.identification.blocks import block_positions, foreign_first, side_of
from macrosvar.identification.instruments import bootstrap_seeds, covered, instrument_table, shares_of
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.kernels.rotations import orthogonalize
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Labels, Selection
from macrosvar.structure.laws import scales_of
from macrosvar.structure.systems import History, Systems

_WEAK = 10.0


class Proxy(Scheme):
    """A shock for each instrument. The instruments are correlated with those shocks and with no other.

    In each draw a shock's direction is the covariance of the innovations with the instrument, over the dates
    that it covers. Those dates get random Dirichlet weights (Rubin's Bayesian bootstrap), so a weak instrument
    widens the bands; a lone draw, as from `Fit.at_mean`, weighs them equally. The instruments do not inform the
    reduced form. `Shocks.diagnostics` reports their strength.

    Each of several instruments may be correlated with all their shocks, which the order of the variables then
    separates, as in Mertens and Ravn (2013): a shock's equation holds no current value of those listed after its own.

    Parameters
    ----------
    instrument
        A series, or a table of several, matched by date. Each may cover part of the sample and have gaps; zeros count
        as observations.
    variable
        The variable that the shock raises on impact, on which ``size`` and the first stage are taken. By default the
        shock rises with the instrument, and this is the variable whose forecast errors the instrument explains best.
        Several instruments need a list, with a variable for each column in turn.
    name
        The shock's name, or a list of names; by default the instrument's.
    block
        The shock is made of this block's innovations alone, which a large system needs. By default of all, or in a
        model with a foreign block, of the side that ``variable`` is on.
    """

    def __init__(
        self,
        instrument: pd.Series | pd.DataFrame,
        variable: Label | Sequence[Label] | None = None,
        *,
        name: str | Sequence[str] | None = None,
        block: Selection | None = None,
    ) -> None:
        table = instrument_table(instrument)
        self._table, self.variable, self.block, count = table, variable, block, table.shape[1]
        self.instrument = table if count > 1 else table.iloc[:, 0].dropna()
        several = isinstance(variable, list | pd.Index | np.ndarray) or (count > 1 and isinstance(variable, tuple))
        self._variables: list[Any] = list(variable) if several else [variable]  # type: ignore[arg-type]
        if len(self._variables) != count:
            raise SpecificationError(
                f"Proxy takes one instrument for each variable, and has the instruments {listing(table.columns)}. "
                f"List their variables in the same order, not {variable!r}."
            )
        names = table.columns if name is None else name if isinstance(name, list | tuple) else [name]
        self._names = Labels(map(str, names), "shock").names
        if len(self._names) != count:
            raise SpecificationError(f"Give a name for each of the instruments {listing(table.columns)}, not {name!r}.")
        self.name = self._names[0] if count == 1 else self._names

    def __repr__(self) -> str:
        given, columns = {"variable": self.variable, "block": self.block}, list(map(str, self._table.columns))
        options = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"Proxy({columns if columns[1:] else columns[0]!r}{options})"

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        return self.prepared(systems, draws, seed).identify(systems, draws, seed, progress)

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> Scheme:
        structure, source = systems.structure, evenly(len(systems), draws)
        named, (dates, values) = self._positions(structure), covered(self._table, structure)
        weights, seen = structure.date_weights[dates], np.isfinite(values)
        centred = np.where(seen, values - weights @ np.nan_to_num(values) / (weights @ seen), 0)
        if np.linalg.matrix_rank(centred / np.linalg.norm(centred, axis=0), tol=1e-8) < len(self._names):
            raise DataError("The instruments are collinear over the model's sample, so they identify too few shocks.")
        each, shared = (bootstrap_seeds(systems, draws, seed),), (dates, centred, weights, seen)
        parts, errors = [], np.zeros(())
        for _, out in systems.at("history").batches(_moments, source, each, shared):
            parts.append(out[0])
            errors = errors + out[1].sum(axis=0) / draws

        def stage(variable: int, column: int) -> dict[str, float]:
            return _first_stage(*(part[seen[:, column]] for part in (errors[:, variable], values[:, column], weights)))

        owns = named or [max(block_positions(structure, self.block), key=lambda i: stage(i, 0)["first_stage_f"])]
        names = [structure.variables.names[own] for own in owns]
        stages = [
            {"instrument_dates": int(seen[:, j].sum()), "first_stage_variable": names[j], **stage(own, j)}
            for j, own in enumerate(owns)
        ]
        report: dict[str, Any] = stages[0]
        if len(owns) == 1:
            weakest = min(report["first_stage_f"], report["robust_f"])
            trouble = f"The instrument is weak: its first-stage F for {names[0]!r}"
        else:
            report = {f"{key}[{n}]": v for n, own in zip(self._names, stages, strict=True) for key, v in own.items()}
            report["cragg_donald"] = weakest = _cragg_donald(errors[:, owns], centred, weights)
            trouble = f"The instruments are weak, or too alike: their Cragg-Donald F for {listing(names)}"
        if weakest < _WEAK:
            warn(
                f"{trouble} is {weakest:.1f}, under {_WEAK:.0f}. The bands are wide and may still be too narrow.",
                ConvergenceWarning,
            )
        block = side_of(structure, owns) if self.block is None else self.block
        return _Moments(self._names, owns, bool(named), block, source, np.concatenate(parts), report)

    def _positions(self, structure: Structure) -> list[int]:
        """Those of the variables, if they are given."""
        if self.variable is None:
            return []
        positions = [structure.variables.position(variable) for variable in self._variables]
        if len(set(positions)) < len(positions):
            raise SpecificationError(f"Each instrument needs a variable of its own, not {self.variable!r}.")
        for variable, position in zip(self._variables, positions, strict=True):
            if position not in block_positions(structure, self.block):
                raise SpecificationError(f"{variable!r} is not in the block {self.block!r} of its shock.")
        return positions


@dataclass(frozen=True, eq=False)
class _Moments(Scheme):
    """The instruments' covariances with the innovations, which are the same whichever date is identified."""

    names: list[str]
    owns: list[int]
    signed: bool
    block: Selection | None
    source: Int[np.ndarray, " draw"]
    moments: Float[np.ndarray, "draw innovation shock"]
    report: dict[str, Any]

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        structure = systems.structure
        block = block_positions(structure, self.block)
        shared = np.array(foreign_first(structure, block)), len(block), np.array(self.owns) if self.signed else None
        directions = systems.map(_directions, self.source, (self.moments,), shared)
        shocks = dict(zip(Labels(self.names), structure.variables.take(self.owns), strict=True))
        return Identified(shocks, self.source, directions, True, self.report)


def _moments(
    history: History,
    seed: UInt32[Array, "2"] | None,
    dates: Int[Array, " date"],
    instruments: Float[Array, "date shock"],
    weights: Float[Array, " date"],
    seen: Bool[Array, "date shock"],
) -> tuple[Float[Array, "innovation shock"], Float[Array, "date variable"]]:
    """The bootstrapped covariances with the instruments, and the one-step forecast errors."""

    def at(system: LinearSystem, innovations: Array, date: Array) -> tuple[Array, Array]:
        return innovations, system.solver()(system.factor @ innovations)

    innovations, errors = history.over_dates(at, dates)
    shares = shares_of(weights / scales_of(history)[dates] ** 2, seed)[:, None] * seen
    return innovations.T @ (shares * (instruments - (shares * instruments).sum(axis=0) / shares.sum(axis=0))), errors


def _directions(
    system: LinearSystem,
    moments: Float[Array, "innovation shock"],
    rows: Int[Array, " row"],
    width: int,
    owns: Int[Array, " shock"] | None,
) -> Float[Array, "innovation shock"]:
    """The span of the moments in the innovations of the last ``width`` of ``rows``, with recursive equations."""
    root, basis = orthogonalize(system.factor[rows])
    directions = basis[:, -width:] @ orthogonalize(moments.T @ basis[:, -width:])[1]
    if owns is None:
        return directions
    if len(owns) > 1:
        current = jnp.eye(len(system.factor)) if system.contemporaneous is None else system.contemporaneous
        coefficients = jnp.linalg.solve(root, current[rows][:, owns]).T @ basis.T @ directions
        directions = directions @ orthogonalize(coefficients[::-1])[1][:, ::-1]
    return directions * jnp.where(jnp.diagonal(system.solver()(system.factor @ directions)[owns]) < 0, -1, 1)


def _cragg_donald(
    errors: Float[np.ndarray, "date shock"],
    centred: Float[np.ndarray, "date shock"],
    weights: Float[np.ndarray, " date"],
) -> float:
    """The least first-stage F of any combination of the variables' errors, on all the instruments."""
    y, z = (np.sqrt(weights)[:, None] * part for part in (errors - np.average(errors, 0, weights), centred))
    fitted = z @ np.linalg.lstsq(z, y)[0]
    most = eigh((y - fitted).T @ (y - fitted), y.T @ y, eigvals_only=True)[-1]  # the share left unexplained
    return float((len(y) - z.shape[1] - 1) / z.shape[1] * (1 - most) / max(most, np.finfo(float).eps))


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
