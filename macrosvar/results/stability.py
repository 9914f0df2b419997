"""The fit of a global VAR, whose stability is checked as it is sampled."""

from dataclasses import replace

from macrosvar.errors import warn
from macrosvar.outputs.stability import FEW_DRAWS, LIMIT
from macrosvar.outputs.stability import StabilityError as StabilityError
from macrosvar.results.fit import Fit, systems_of


class GlobalFit(Fit, name="global"):
    """The fit of a global VAR. It reports the share of unstable draws, and drops them only when asked.

    ``attrs["stability"]`` holds the check made after sampling. ``attrs["roots_drift"]`` says whether the roots
    depend on the date, as they do with drifting coefficients or yearly weights but not with volatility alone.
    """


def with_stability(sampled: GlobalFit, roots_drift: bool) -> GlobalFit:
    """The fit with the check that follows sampling, and a warning if most draws fail it."""
    fit = replace(sampled, attrs={**sampled.attrs, "roots_drift": roots_drift})
    date = systems_of(fit).structure.dates[-1] if roots_drift else None
    found = fit.stability(date=date, draws=FEW_DRAWS)
    text = f"At {date}, {found}" if roots_drift else repr(found)
    if found.unstable_share > 0.5:
        warn(f"{text}. Their responses explode: tighten the prior, or drop them with fit.trim().")
    check = {"limit": LIMIT, "unstable_share": found.unstable_share, "text": text}
    return replace(fit, attrs={**fit.attrs, "stability": check})
