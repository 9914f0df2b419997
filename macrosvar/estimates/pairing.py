"""Which draws of two results go together: by posterior draw within a fit, and at random between fits."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from macrosvar.errors import SpecificationError, warn
from macrosvar.structure.origin import Origin, Strand

Rows = Int[np.ndarray, " draw"]

_FEWEST_SHARED = 30
_MOST_LOST = 0.05  # of the draws, without a warning


def paired(left: Origin, right: Origin) -> tuple[Rows, Rows, Origin]:
    """The draws of each that make up the pairs, and the pairs' origin. Both origins must be known."""
    shared = [(ours, theirs) for ours in left.strands for theirs in right.strands if ours.same_fit(theirs)]
    if not shared:
        first, second, left_leads = *_at_random(left.strands[0], right.strands[0]), True
    elif all(_alike(*pair) for pair in shared):
        first = second = np.arange(len(shared[0][0].rows))
        left_leads = True
    else:
        first, second, left_leads = _by_draw(shared)
    lead, other = (left.take(first), right.take(second))[:: 1 if left_leads else -1]
    added = tuple(own for own in other.strands if not any(own.same_fit(held) for held in lead.strands))
    return first, second, Origin(lead.strands + added)


def _alike(ours: Strand, theirs: Strand) -> bool:
    return np.array_equal(ours.keys[ours.rows], theirs.keys[theirs.rows]) and np.array_equal(ours.copies, theirs.copies)


def _at_random(ours: Strand, theirs: Strand) -> tuple[Rows, Rows]:
    """Fits with one seed share their random numbers, so their draws are matched in the order of their digests.

    That order is the fit's own, so ``a - b``, ``b - c`` and ``c - a`` agree. The fewer draws are used several times.
    """
    orders = [np.argsort(own.keys[own.rows.reshape(len(own.rows), -1)[:, 0]], kind="stable") for own in (ours, theirs)]
    count = max(map(len, orders))
    first, second = (order[np.arange(count) * len(order) // count] for order in orders)
    as_sampled = np.argsort(first if len(ours.rows) == count else second)
    return first[as_sampled], second[as_sampled]


def _by_draw(shared: list[tuple[Strand, Strand]]) -> tuple[Rows, Rows, bool]:
    """One result leads and keeps its weights, such as those of sign restrictions. The other is looked up."""
    if any(own.rows.ndim > 1 for pair in shared for own in pair):
        raise SpecificationError(
            "These shocks rest on other reduced-form draws at each date, so they can be paired with another result of "
            "their fit only a date at a time. Select one with sel(date=...)."
        )
    keys = [np.stack([own.keys[own.rows] for own in side], axis=1) for side in zip(*shared, strict=True)]
    codes = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].ravel()
    ids = np.split(codes, [len(keys[0])])
    counts = [np.bincount(own, minlength=codes.max() + 1) for own in ids]
    found = [counts[1 - side][ids[side]] > 0 for side in (0, 1)]
    merits = [(found[side].mean(), counts[side][counts[side] > 0].std(), len(ids[side])) for side in (0, 1)]
    lead = int(merits[1] > merits[0])
    kept, other = np.flatnonzero(found[lead]), 1 - lead

    if len(kept) < (1 - _MOST_LOST) * len(ids[lead]):
        common = len(np.unique(ids[lead][kept]))
        said = f"These results of one fit rest on different reduced-form draws, and share only {common:,} of them"
        if common < _FEWEST_SHARED:
            raise SpecificationError(
                f"{said}, too few to pair. Ask for more draws of each, or show them side by side with plot(compare=)."
            )
        warn(
            f"{said}. They are paired on those, which keeps {len(kept):,} of {len(ids[lead]):,} draws and favours the "
            "reduced forms that suit both."
        )
    wanted, copies = ids[lead][kept], [own.copies for own in shared[0]]
    order = np.lexsort((copies[other], ids[other]))
    partners = order[np.searchsorted(ids[other][order], wanted) + copies[lead][kept] % counts[other][wanted]]
    # Where both hold the very same identified draw, that is the partner, whatever else either has dropped.
    places = pd.Series(np.arange(len(ids[other])), ids[other] + len(codes) * copies[other]).groupby(level=0).first()
    exact = places.reindex(wanted + len(codes) * copies[lead][kept], fill_value=-1).to_numpy()
    partners = np.where(exact < 0, partners, exact)
    return (partners, kept, False) if lead else (kept, partners, True)
