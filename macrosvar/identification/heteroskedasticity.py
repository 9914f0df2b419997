"""Identification through changes in the shocks' variances (Rigobon 2003)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from macrosvar.errors import SpecificationError, listing, warn
from macrosvar.identification.scheme import Identified, Scheme, evenly
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.labels import Label
from macrosvar.structure.laws import HeteroskedasticForm, same_block
from macrosvar.structure.systems import Systems

Rotations = Float[np.ndarray, "draw variable shock"]
Orders = Int[np.ndarray, "draw shock"]

_MOST_OVERLAP = 0.1
_STARTS, _TRIED, _ROUNDS = 5, 200, 30  # first references, the draws on which each is tried, and rounds of matching


@dataclass(frozen=True)
class Heteroskedasticity(Scheme):
    """The shocks that stay uncorrelated while their variances change, in an `SVAR` with `Regimes` or stochastic errors.

    The data fix no order and no signs. So each draw's shocks are matched to one set for the whole posterior, in which
    a shock is named after the series that it moves most and raises that series. What a shock means is for you to
    judge from its responses: see `Shocks.rename` and `Shocks.flip`.

    Two shocks whose variances move in proportion cannot be told apart, and any rotation of them fits as well. Their
    overlap is the share of draws in which they are turned by more than 22.5° from their usual directions, which is a
    half if the data say nothing. The diagnostics give the largest, and above 10% a warning names the pairs.
    """

    def prepared(self, systems: Systems, draws: int, seed: np.random.SeedSequence) -> Scheme:
        structure = systems.structure
        if not isinstance(structure.form, HeteroskedasticForm):
            raise SpecificationError(
                "Heteroskedasticity needs shocks with a constant impact and variances that change independently. Use "
                'SVAR(..., errors=Regimes(dates)) or errors="stochastic".'
            )
        impacts, names = systems.at("average").map(_factor), structure.variables.names
        order, signs, turns = settled(impacts, same_block(len(names), len(structure.foreign_block)))
        report: dict[str, Any] = {}
        if len(systems) > 1 and len(names) > 1:
            overlap = np.triu(overlaps(turns), 1)
            pair = np.unravel_index(overlap.argmax(), overlap.shape)
            report = {"overlap": float(overlap.max()), "closest_shocks": " and ".join(names[i] for i in pair)}
            if pairs := [f"{names[i]} with {names[j]}" for i, j in np.argwhere(overlap > _MOST_OVERLAP)]:
                warn(
                    f"The variances differ too little to tell some shocks apart: {listing(pairs)}. Such a pair is "
                    f"mixed in up to {overlap.max():.0%} of the draws, so do not read its two shocks one by one."
                )
        source = evenly(len(systems), draws)
        directions = np.eye(len(names))[order[source]].mT * signs[source, None]
        own: dict[Label, Label] = {label: label for label in structure.variables}
        return _Settled(Identified(own, source, directions, True, report))

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        return self.prepared(systems, draws, seed).identify(systems, draws, seed, progress)


@dataclass(frozen=True, eq=False)
class _Settled(Scheme):
    """The directions are the same at every date."""

    found: Identified

    def identify(self, systems: Systems, draws: int, seed: np.random.SeedSequence, progress: bool) -> Identified:
        return self.found


def _factor(system: LinearSystem) -> Float[Array, "variable shock"]:
    return system.factor


def settled(
    impacts: Float[np.ndarray, "draw variable shock"], allowed: Bool[np.ndarray, "shock shock"]
) -> tuple[Orders, Float[np.ndarray, "draw shock"], Float[np.ndarray, "draw shock shock"]]:
    """Each draw's order and signs, and the rotation that then takes the usual shocks to its own.

    In units of the mean covariance, a draw is a rotation. Draws are matched to a reference, and the reference moves to
    their mean, until nothing changes (Stephens 2000). A shock takes the place that it has in the most draws.
    """
    rotations = _orthogonal(np.linalg.solve(np.linalg.cholesky((impacts @ impacts.mT).mean(axis=0)), impacts))
    few = rotations[evenly(len(rotations), min(len(rotations), _TRIED))]
    trials = [_centre(few, few[i], allowed) for i in np.unique(evenly(len(few), _STARTS))]
    reference, order, _ = _centre(rotations, max(trials, key=lambda trial: trial[2])[0], allowed)

    counts = np.stack([np.bincount(places, minlength=len(allowed)) for places in order.T], axis=1)
    named = _matched(counts[None], allowed)[0]
    reference, order = reference[:, named], order[:, named]
    turns = reference.T @ np.take_along_axis(rotations, order[:, None], 2)
    signs = np.where(np.diagonal(turns, 0, 1, 2) < 0, -1.0, 1.0)
    own = np.diagonal(np.take_along_axis(impacts, order[:, None], 2), 0, 1, 2) * signs
    return order, signs * np.where(np.median(own, axis=0) < 0, -1, 1), turns * signs[:, None]


def overlaps(turns: Float[np.ndarray, "draw shock shock"]) -> Float[np.ndarray, "shock shock"]:
    """For each pair of shocks, the share of draws in which they are turned more than halfway to an even mixture."""
    kept = np.diagonal(turns, 0, 1, 2)
    angles = np.arctan2(np.abs(turns) + np.abs(turns.mT), kept[:, None] + kept[..., None])
    return np.asarray((angles > np.pi / 8).mean(axis=0))


def _centre(
    rotations: Rotations, reference: Float[np.ndarray, "variable shock"], allowed: Bool[np.ndarray, "shock shock"]
) -> tuple[Float[np.ndarray, "variable shock"], Orders, float]:
    """A reference that is the mean of the draws matched to it, their orders, and how well they agree."""
    best = -np.inf
    for _ in range(_ROUNDS):
        order = _matched(np.abs(reference.T @ rotations), allowed)
        ordered = np.take_along_axis(rotations, order[:, None], 2)
        cosines = (ordered * reference).sum(axis=1, keepdims=True)
        if (agreement := float(np.abs(cosines).mean())) < best + 1e-7:
            break
        reference, best = _orthogonal((ordered * np.sign(cosines)).mean(axis=0)), agreement
    return reference, order, agreement


def _matched(gains: Float[np.ndarray, "draw shock shock"], allowed: Bool[np.ndarray, "shock shock"]) -> Orders:
    """For each row, its column in the pairing with the largest total."""
    from scipy.optimize import linear_sum_assignment

    return np.stack([linear_sum_assignment(costs)[1] for costs in np.where(allowed, -gains, np.inf)])


def _orthogonal(matrices: Float[np.ndarray, "*draw n n"]) -> Float[np.ndarray, "*draw n n"]:
    """The nearest rotations."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)
