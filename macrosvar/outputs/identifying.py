"""Running a scheme on a posterior, at each date asked for."""

from dataclasses import replace
from typing import Any

import numpy as np

from macrosvar.errors import ConvergenceWarning, IdentificationError, SpecificationError, check_count, warn
from macrosvar.identification.recursive import AsSampled
from macrosvar.identification.scheme import Identified, Scheme
from macrosvar.outputs.directions import AS_SAMPLED, Directions
from macrosvar.outputs.requests import Dates, whens
from macrosvar.runtime.memory import require_room
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.systems import Systems

_FEW_DISTINCT = 100


def identify(
    systems: Systems, scheme: Scheme | None, draws: int | None, seed: int, date: Dates, progress: bool
) -> Directions:
    """See `Fit.identify`."""
    if scheme is not None and not isinstance(scheme, Scheme):
        raise SpecificationError(
            f"identify takes a scheme, such as Cholesky() or SignRestrictions(...), not {scheme!r}."
        )
    count = len(systems) if draws is None else check_count("draws", draws)
    entropy = check_count("seed", seed, 0)
    chosen, by_date = whens(systems.structure, date)
    prepared = (scheme or AsSampled()).prepared(systems, count, np.random.SeedSequence(entropy))

    found: list[Identified] = []
    with progress_bar(len(chosen), "Identifying", "dates", progress and by_date) as bar:
        for when in chosen:
            # A date has its own stream, so its draws do not depend on which other dates are asked for.
            stream = np.random.SeedSequence(entropy, spawn_key=(when + 1 if isinstance(when, int) else 0,))
            try:
                one = prepared.identify(systems.at(when), count, stream, progress and not by_date)
            except IdentificationError as error:
                if not by_date:
                    raise
                raise IdentificationError(f"At {systems.structure.dates[when]}: {error}") from None
            if len(chosen) == 1:
                directions = one.directions[None]
            else:
                if not found:
                    what = f"{len(one.shocks):,} shocks in {count:,} draws at {len(chosen):,} dates"
                    require_room(len(chosen) * one.directions.nbytes, what, "Keep fewer shocks, draws or dates.")
                    directions = np.empty((len(chosen), *one.directions.shape))
                directions[len(found)] = one.directions
            found.append(replace(one, directions=directions[len(found)]))
            bar.update()

    reports = tuple(_report(one) for one in found)
    if (distinct := min(report["distinct_draws"] for report in reports)) < min(
        _FEW_DISTINCT, count / 2, len(systems) / 2
    ):
        warn(f"The shocks rest on only {distinct} distinct reduced-form draws. Sample more draws.", ConvergenceWarning)
    source = np.stack([one.source for one in found])
    text = AS_SAMPLED if scheme is None else repr(scheme)
    first = found[0]
    return Directions(
        systems,
        first.shocks,
        chosen,
        by_date,
        source,
        directions,
        first.orthogonal,
        reports,
        text,
        first.signs,
        first.rivals,
    )


def _report(found: Identified) -> dict[str, Any]:
    distinct = len(np.unique(found.source))
    return {"acceptance_rate": 1.0, "effective_sample_size": distinct, "distinct_draws": distinct} | found.diagnostics
