"""Exact draws from normal distributions cut down to boxes, by Botev's (2017) minimax tilting.

With ``x = C z``, C unit lower triangular, the z are proposed one after another from normals with means μ, each cut to
the interval that keeps its x in the box. The log ratio of target to proposal is
``ψ(z) = Σ_k μ_k²/2 - μ_k z_k + log mass_k(z)``, which is concave in z. At its saddle point μ makes the maximum of ψ
least, and that maximum is the bound for accept-reject.
"""

import numpy as np
from jaxtyping import Float

from macrosvar.errors import SamplingError
from macrosvar.runtime.libraries import special

Vectors = Float[np.ndarray, "draw *try m"]
Matrices = Float[np.ndarray, "draw m m"]

_POINT = 1e-6  # a range this narrow, in sds, is met at its middle
_NEWTON_STEPS, _HALVINGS, _SOLVED = 200, 40, 1e-7
_ROUNDS, _AT_ONCE = 400, 200_000


def within(rng: np.random.Generator, root: Matrices, free: Vectors, lower: Vectors, upper: Vectors) -> Vectors:
    """For each draw, N(0, root root') given that it lies from ``lower`` to ``upper``, which may be equal.

    ``free`` is a draw without the limits. Once moved to meet the equalities it is kept if it is inside, so a range
    that does not bind changes nothing.
    """
    is_point = np.median((upper - lower) / np.linalg.norm(root, axis=2), axis=0) < _POINT
    order, fixed = np.argsort(~is_point, kind="stable"), int(is_point.sum())
    factor, lower, upper, values = _triangular(root[:, order]), lower[:, order], upper[:, order], free[:, order]
    noise = np.linalg.solve(factor, values[..., None])
    noise[:, :fixed] = np.linalg.solve(factor[:, :fixed, :fixed], (lower[:, :fixed] + upper[:, :fixed])[..., None] / 2)
    values, mean = (factor @ noise)[..., 0], (factor[:, fixed:, :fixed] @ noise[:, :fixed])[..., 0]
    outside = ((values < lower) | (values > upper))[:, fixed:].any(axis=1)
    if outside.any():
        limits = ((end[:, fixed:] - mean)[outside] for end in (lower, upper))
        values[outside, fixed:] = mean[outside] + _tilted(rng, factor[outside, fixed:, fixed:], *limits)
    return np.asarray(np.clip(values, lower, upper)[:, np.argsort(order)])


def _triangular(rows: Matrices) -> Matrices:
    """The Cholesky factor of ``rows rows'``, without squaring its condition."""
    upper = np.asarray(np.linalg.qr(rows.swapaxes(1, 2), mode="r"))
    return np.asarray(upper.swapaxes(1, 2) * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, None])


def _tilted(rng: np.random.Generator, root: Matrices, lower: Vectors, upper: Vectors) -> Vectors:
    order = _tightest_first(root, lower, upper)
    factor = _triangular(np.take_along_axis(root, order[..., None], axis=1))
    sds = np.diagonal(factor, axis1=1, axis2=2)
    unit, (lower, upper) = factor / sds[..., None], (np.take_along_axis(end, order, 1) / sds for end in (lower, upper))
    tilt, bound = _saddle(unit, lower, upper)

    noise, pending = np.empty_like(lower), np.arange(len(lower))
    for round_ in range(_ROUNDS):
        tries = int(np.clip(_AT_ONCE // (len(pending) * lower.shape[1]), 1, 2 ** min(round_ + 1, 20)))
        drawn, ratios = _propose(rng, tries, *(array[pending] for array in (unit, lower, upper, tilt)))
        passed = rng.exponential(size=ratios.shape) > bound[pending, None] - ratios
        noise[pending] = drawn[np.arange(len(pending)), passed.argmax(axis=1)]
        if not len(pending := pending[~passed.any(axis=1)]):
            return np.take_along_axis((factor @ noise[..., None])[..., 0], np.argsort(order, axis=1), axis=1)
    raise _too_hard(len(pending), lower.shape[1])


def _too_hard(draws: int, ranges: int) -> SamplingError:
    return SamplingError(
        f"In {draws:,} draws no path was found within the {ranges} ranges, which the model all but rules out together. "
        "Widen them, or set fewer."
    )


def _tightest_first(root: Matrices, lower: Vectors, upper: Vectors) -> np.ndarray:
    """Each next the range that is least likely, given the earlier ones at their means. It raises the acceptance."""
    rest, every, centre = root.copy(), np.arange(len(root)), np.zeros_like(lower)
    order, taken = np.empty(lower.shape, int), np.zeros(lower.shape, bool)
    for k in range(lower.shape[1]):
        sds = np.where(taken, 1, np.linalg.norm(rest, axis=2))
        low, high = (lower - centre) / sds, (upper - centre) / sds
        order[:, k] = chosen = np.where(taken, np.inf, _log_mass(low, high)).argmin(axis=1)
        direction = rest[every, chosen] / sds[every, chosen, None]
        loadings = rest @ direction[..., None]
        centre += loadings[..., 0] * _moments(low[every, chosen], high[every, chosen])[0][:, None]
        rest -= loadings * direction[:, None]
        taken[every, chosen] = True
    return order


def _saddle(unit: Matrices, lower: Vectors, upper: Vectors) -> tuple[Vectors, Float[np.ndarray, " draw"]]:
    """The tilt μ and the maximum of ψ, by Newton's method.

    With p the means of the standard normals that are cut, the saddle has ``μ = (C - I)'p`` and ``z = C'p``. So the
    intervals move by ``(CC' - I)p``, and p is a fixed point, whose Jacobian is never singular.
    """
    identity = np.eye(lower.shape[1])
    coupling = unit @ unit.swapaxes(1, 2) - identity

    def errors(means: Vectors, rows: np.ndarray) -> tuple[Vectors, Vectors]:
        shift = (coupling[rows] @ means[..., None])[..., 0]
        mean, variance = _moments(lower[rows] - shift, upper[rows] - shift)
        return means - mean, variance

    means, rows = np.zeros_like(lower), np.arange(len(lower))
    for _ in range(_NEWTON_STEPS):
        gap, variance = errors(means[rows], rows)
        unsolved = ~(np.abs(gap).max(axis=1) < _SOLVED * (1 + np.abs(means[rows]).max(axis=1)))
        rows, gap, variance = rows[unsolved], gap[unsolved], variance[unsolved]
        if not len(rows):
            break
        step = np.linalg.solve(identity + (1 - variance)[..., None] * coupling[rows], gap[..., None])[..., 0]
        for _ in range(_HALVINGS):
            if not (worse := ~((errors(means[rows] - step, rows)[0] ** 2).sum(axis=1) < (gap**2).sum(axis=1))).any():
                break
            step[worse] /= 2
        means[rows] -= step
    else:
        raise _too_hard(len(rows), lower.shape[1])
    peak, shift = (means[:, None] @ unit)[:, 0], (coupling @ means[..., None])[..., 0]
    tilt = peak - means
    return tilt, (tilt**2 / 2 - tilt * peak + _log_mass(lower - shift, upper - shift)).sum(axis=1)


def _propose(
    rng: np.random.Generator, tries: int, unit: Matrices, lower: Vectors, upper: Vectors, tilt: Vectors
) -> tuple[Vectors, Float[np.ndarray, "draw try"]]:
    """Proposals of z, with their ψ."""
    noise, ratios = np.zeros((len(unit), tries, lower.shape[1])), np.zeros((len(unit), tries))
    for k in range(lower.shape[1]):
        mean = tilt[:, k, None]
        shift = (noise[..., :k] @ unit[:, k, :k, None])[..., 0] + mean
        side, low, high = _in_lower_tail(lower[:, k, None] - shift, upper[:, k, None] - shift)
        mass = _log_mass(low, high)
        quantile = np.minimum(np.logaddexp(special.log_ndtr(low), mass - rng.exponential(size=mass.shape)), 0)
        noise[..., k] = mean + side * np.clip(special.ndtri_exp(quantile), low, high)
        ratios += mean**2 / 2 - mean * noise[..., k] + mass
    return noise, ratios


def _in_lower_tail(low: Vectors, high: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    """An interval or its mirror image, whichever lies lower, since probabilities keep their digits there."""
    mirrored = low > -high
    return np.where(mirrored, -1.0, 1.0), np.where(mirrored, -high, low), np.where(mirrored, -low, high)


def _log_mass(low: Vectors, high: Vectors) -> Vectors:
    _, low, high = _in_lower_tail(low, high)
    top = special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(-np.expm1(special.log_ndtr(low) - top)))


def _moments(low: Vectors, high: Vectors) -> tuple[Vectors, Vectors]:
    """The mean and the variance of a standard normal within an interval."""
    mass = _log_mass(low, high)
    with np.errstate(over="ignore", invalid="ignore"):
        at_low, at_high = (np.exp(-(end**2) / 2 - mass) / np.sqrt(2 * np.pi) for end in (low, high))
        mean = at_low - at_high
        edges = np.where(np.isfinite(low), low, 0) * at_low - np.where(np.isfinite(high), high, 0) * at_high
        return mean, np.clip(1 + edges - mean**2, 0, 1)
