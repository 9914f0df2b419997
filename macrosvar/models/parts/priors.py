"""Checks of the settings that several priors share."""

from macrosvar.errors import SpecificationError, check_number
from macrosvar.kernels.volatility import VolatilityPrior


def check_positive(prior: object, *names: str) -> None:
    """An error unless each of these settings is a positive number."""
    for name in names:
        check_number(name, getattr(prior, name), above=0)


def check_decay(decay: float) -> None:
    if check_number("decay", decay) < 0:
        raise SpecificationError(f"decay must be zero or more, not {decay!r}.")


def volatility_prior(settings: object) -> VolatilityPrior:
    """The checked prior, from anything with attributes named as its fields."""
    mean, *positive = VolatilityPrior._fields
    check_number(mean, getattr(settings, mean))
    check_positive(settings, *positive)
    return VolatilityPrior(*(float(getattr(settings, name)) for name in VolatilityPrior._fields))
