"""R-hat, effective sample sizes and autocorrelations, for many quantities at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the numbers are ArviZ's.
"""

import functools
from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float, Int

from macrosvar.errors import ConvergenceWarning, listing, warn
from macrosvar.structure.origin import Origin, Strand

COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]
LEAST_DRAWS = 8

_AT_ONCE = 1_000_000
_ROUNDING = 1e-14

Series = Float[np.ndarray, "element chain draw"]


def by_chain(strand: Strand) -> dict[int, Int[np.ndarray, " draw"]]:
    """Each chain's draws of a result, in the order of sampling, with one for each posterior draw."""
    rows, first = np.unique(strand.rows, return_index=True)
    return {int(chain): first[strand.chains[rows] == chain] for chain in np.unique(strand.chains)}


def convergence(draws: Float[np.ndarray, "draw element"], origin: Origin) -> Float[np.ndarray, "3 element"]:
    """`COLUMNS` of a result, the worst over the fits that it rests on. Draws made by hand are one chain."""
    groupings = [by_chain(strand) for strand in origin.strands] or [{0: np.arange(len(draws))}]
    step = max(_AT_ONCE // len(draws), 1)
    pieces = [draws[:, first : first + step] for first in range(0, draws.shape[1], step)]
    found = np.stack(
        [np.hstack([diagnose(piece[rows]) for piece in pieces]) for rows in map(_rectangle, groupings)], axis=1
    )
    sizes = np.abs(draws[:: max(len(draws) // 16, 1)].astype(float))
    rounding = np.maximum(draws.max(axis=0), -1.0 * draws.min(axis=0)) <= _ROUNDING * np.median(sizes, axis=0).max()
    worst = np.stack([np.fmax.reduce(found[0]), np.fmin.reduce(found[1]), np.fmin.reduce(found[2])])
    return np.where(rounding, np.nan, worst)


def _rectangle(chains: dict[int, Int[np.ndarray, " draw"]]) -> Int[np.ndarray, "chain draw"]:
    """The chains, thinned evenly to the length of the shortest. One with next to no draws is left out."""
    longest = max(map(len, chains.values()))
    short = [chain for chain, rows in chains.items() if len(rows) < LEAST_DRAWS <= longest / 4 or not len(rows)]
    if short and longest >= LEAST_DRAWS:
        warn(
            f"This result has next to no draws from chain {listing(short)} and {longest:,} from another, so the chains "
            "may disagree. The diagnostics are those of the others.",
            ConvergenceWarning,
        )
    kept = [rows for chain, rows in chains.items() if chain not in short]
    count = min(map(len, kept))
    return np.stack([rows[np.arange(count) * len(rows) // count] for rows in kept])


def diagnose(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, "3 element"]:
    """`COLUMNS`; NaN for constants and for too few draws. One chain is compared half against half."""
    chains, count, elements = draws.shape
    found, step = np.full((3, elements), np.nan), max(_AT_ONCE // (chains * count), 1)
    for first in range(0, elements if count >= LEAST_DRAWS else 0, step):
        values = np.array(np.moveaxis(draws[..., first : first + step], -1, 0), float, order="C")
        with np.errstate(invalid="ignore", divide="ignore"):
            varying = np.flatnonzero(varies(values, (1, 2)))
            if len(varying):
                found[:, first + varying] = _diagnose(values[varying])
    return found


def varies(values: Float[np.ndarray, "..."], axes: tuple[int, int]) -> Bool[np.ndarray, " element"]:
    """Whether finite values differ by more than rounding."""
    low, high = values.min(axis=axes), values.max(axis=axes)
    with np.errstate(invalid="ignore"):
        return np.asarray(high - low > _ROUNDING * np.maximum(high, -low))


def _diagnose(values: Series) -> list[Float[np.ndarray, " element"]]:
    halves = _split(values)
    scores = _normal_scores(halves)
    compared = halves if values.shape[1] > 1 else _split(halves)
    folded = np.abs(compared - np.median(compared, axis=(1, 2), keepdims=True))
    r_hat = np.fmax(_r_hat(scores if compared is halves else _normal_scores(compared)), _r_hat(_normal_scores(folded)))
    ends = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return [r_hat, _ess(scores), np.fmin(*(_ess((halves <= end).astype(float)) for end in ends))]


def _split(values: Series) -> Series:
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _normal_scores(values: Series) -> Series:
    """Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    order += count * np.arange(len(flat))[:, None]
    ordered = flat.take(order)
    starts = np.flatnonzero(np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 0)), constant_values=True))
    ties = np.diff(starts, append=flat.size)
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(_scores_of_half_ranks(count)[2 * (starts % count) + ties - 1], ties)
    return scores.reshape(values.shape)


@functools.lru_cache(maxsize=4)
def _scores_of_half_ranks(count: int) -> Float[np.ndarray, " half_rank"]:
    """Blom's normal scores of the ranks 1, 1.5, ..., ``count``."""
    shares = (np.arange(count) / 2 + 5 / 8) / (count + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, shares.tolist()), float, count)
    return np.concatenate([lower, -lower[-2::-1]])


def _r_hat(values: Series) -> Float[np.ndarray, " element"]:
    count = values.shape[2]
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(axis=1)
    return np.asarray(np.sqrt(between / within + (count - 1) / count))


def autocovariances(values: Series) -> Float[np.ndarray, "element lag"]:
    """Within chains, and averaged over them."""
    count = values.shape[2]
    length = min(odd << (-(-2 * count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))  # quick to transform
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), length)
    return np.asarray(np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :count] / count)


def _ess(values: Series) -> Float[np.ndarray, " element"]:
    """By Geyer's initial monotone sequence, with the spread between chains counted as correlation."""
    elements, chains, count = values.shape
    covariances = autocovariances(values)
    whole = covariances[:, :1] + values.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (covariances[:, :1] * count / (count - 1) - covariances) / whole
    correlations[:, 0] = 1
    last = (count - 3) // 2
    even = correlations[:, : 2 * last + 2 : 2]
    pairs = even + correlations[:, 1 : 2 * last + 2 : 2]
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), last)
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < stop[:, None])).sum(axis=1)
    time = 2 * summed - 1 + np.maximum(even[np.arange(elements), stop], 0)
    return np.asarray(chains * count / np.maximum(time, 1 / np.log10(chains * count)))
