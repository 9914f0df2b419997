"""Running a scheme on a fit, at each date asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from macrosvar.errors import ConvergenceWarning, IdentificationError, SpecificationError, check_count, warn
from macrosvar.identification.recursive import AsSampled
from macrosvar.identification.scheme import Identified, Scheme
from macrosvar.inference.progress import progress_bar
from macrosvar.results.selection import date_positions
from macrosvar.results.shocks import Shocks
from macrosvar.structure.form import Structure
from macrosvar.structure.systems import When

if TYPE_CHECKING:
    from macrosvar.results.fit import Fit

_FEW_DISTINCT = 100


def identify(fit: "Fit", scheme: Scheme | None, draws: int | None, seed: int, date: Any, progress: bool) -> Shocks:
    """See `Fit.identify`."""
    systems = fit._systems
    if scheme is not None and not isinstance(scheme, Scheme):
        raise SpecificationError(
            f"identify takes a scheme, such as Cholesky() or SignRestrictions(...), not {scheme!r}."
        )
    count = len(systems) if draws is None else check_count("draws", draws)
    entropy = check_count("seed", seed, 0)
    whens, by_date = _whens(systems.structure, date)

    found = []
    with progress_bar(len(whens), "Identifying", "dates", progress and by_date) as bar:
        for when in whens:
            # A date has its own stream, so its draws do not depend on which other dates are asked for.
            stream = np.random.SeedSequence(entropy, spawn_key=(when + 1 if isinstance(when, int) else 0,))
            try:
                found.append(
                    (scheme or AsSampled()).identify(systems.at(when), count, stream, progress and not by_date)
                )
            except IdentificationError as error:
                if not by_date:
                    raise
                raise IdentificationError(f"At {systems.structure.dates[when]}: {error}") from None
            bar.update()

    reports = tuple(_report(one) for one in found)
    if (distinct := min(report["distinct_draws"] for report in reports)) < min(
        _FEW_DISTINCT, count / 2, len(systems) / 2
    ):
        warn(f"The shocks rest on only {distinct} distinct reduced-form draws. Sample more draws.", ConvergenceWarning)
    directions = found[0].directions[None] if len(found) == 1 else np.stack([one.directions for one in found])
    source = np.stack([one.source for one in found])
    text = "as sampled" if scheme is None else repr(scheme)
    return Shocks(fit, found[0].shocks, whens, by_date, source, directions, found[0].orthogonal, reports, text)


def _whens(structure: Structure, date: Any) -> tuple[tuple[When, ...], bool]:
    """The dates to identify at, and whether results get a date dimension."""
    if not structure.form.drifts():
        if date is not None and not (isinstance(date, str) and date == "average"):
            raise SpecificationError("This model is the same at every date, so leave out date=.")
        return (-1,), False
    date = structure.default_date if date is None else date
    if isinstance(date, str) and date == "average":
        return ("average",), False
    positions = date_positions(structure.dates, slice(None) if isinstance(date, str) and date == "all" else date)
    if isinstance(positions, int):
        return (positions,), False
    if not positions:
        raise SpecificationError("Give at least one date.")
    return tuple(sorted(set(positions))), True


def _report(found: Identified) -> dict[str, float]:
    distinct = len(np.unique(found.source))
    return {"acceptance_rate": 1.0, "effective_sample_size": distinct, "distinct_draws": distinct} | found.diagnostics
