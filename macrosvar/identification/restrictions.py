"""The restrictions that users write."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from macrosvar.errors import IdentificationError, SpecificationError, check_count, check_number
from macrosvar.estimates.selection import warn_of_pair
from macrosvar.identification.conditions import LONG_RUN, Condition, OnCoefficient, OnResponse
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Selection, as_label, display

Sign = Literal["+", "-", 0]
Horizons = int | slice | Literal["long_run"] | Iterable[int | Literal["long_run"]]

_WORDS = {1: "positive", -1: "negative", 0: "zero"}
_SYMBOLS: dict[int, Sign] = {1: "+", -1: "-", 0: 0}


def parse_sign(sign: object) -> int:
    """1, -1 or 0."""
    if isinstance(sign, str) and sign in ("+", "-", "0"):
        return {"+": 1, "-": -1, "0": 0}[sign]
    if isinstance(sign, numbers.Real) and not isinstance(sign, bool) and float(sign) in (1, -1, 0):
        return int(float(sign))
    raise SpecificationError(f'A sign is "+", "-" or 0, not {sign!r}.')


def parse_horizons(horizons: Horizons, long_run: bool = False) -> tuple[int, ...]:
    """Distinct horizons in order. With ``long_run``, ``"long_run"`` and infinity are `LONG_RUN`.

    A slice includes both ends.
    """
    if isinstance(horizons, slice):
        first = check_count("A horizon", horizons.start or 0, 0)
        last = check_count("The end of a slice of horizons", horizons.stop, first)
        return tuple(
            range(first, last + 1, check_count("A slice's step", 1 if horizons.step is None else horizons.step))
        )
    listed = list(horizons) if isinstance(horizons, Iterable) and not isinstance(horizons, str) else [horizons]
    if not listed:
        raise SpecificationError("Give at least one horizon; the impact is horizon 0.")
    name = 'A horizon other than "long_run"' if long_run else "A horizon"
    parsed = {LONG_RUN if long_run and h in ("long_run", math.inf) else check_count(name, h, 0) for h in listed}
    if LONG_RUN not in parsed:
        warn_of_pair("horizons", horizons, int(listed[-1]) - int(listed[0]))
    return tuple(sorted(parsed))


def parse_bounds(what: str, lower: float | None, upper: float | None) -> dict[int, float]:
    """The bounds that are given, by the sign of the quantity's distance from each."""
    given = {1: ("lower", lower), -1: ("upper", upper)}
    bounds = {sign: check_number(name, value) for sign, (name, value) in given.items() if value is not None}
    if not bounds:
        raise SpecificationError(f"{what} needs lower=, upper= or both.")
    if bounds.get(1, -math.inf) >= bounds.get(-1, math.inf):
        raise IdentificationError(f"{what} has lower={lower} and upper={upper}, which leave nothing between them.")
    return bounds


def written(restriction: Any, *arguments: object, **options: object) -> str:
    """A restriction on responses as a user would write it, without the options that are None."""
    horizons = ["long_run" if horizon == LONG_RUN else horizon for horizon in restriction.horizons]
    options |= {"horizons": None if horizons == [0] else horizons, "cumulative": restriction.cumulative or None}
    named = [f"{name}={value!r}" for name, value in options.items() if value is not None]
    return f"{type(restriction).__name__}({', '.join([*map(repr, arguments), *named])})"


class Restriction(ABC):
    """Something that must be true of one shock."""

    @abstractmethod
    def conditions(self, structure: Structure) -> Sequence[Condition]:
        """The restriction on this model's variables."""

    def claims(self) -> dict[str, int]:
        """The sign that it gives to each quantity, in words, to find plain contradictions."""
        return {}


class Response(Restriction):
    """The sign of a variable's response to the shock, or bounds on it.

    Parameters
    ----------
    variable
        A name or a ``(country, series)`` pair. Or several, as a list or as ``{"series": "y"}``.
    sign
        ``"+"``, ``"-"`` or ``0``.
    horizons
        One horizon, or several, as in ``range(6)`` or ``slice(0, 5)``, which includes both ends. The impact is
        horizon 0. ``"long_run"`` is the sum of the responses over all horizons: the lasting effect on the level of
        a series that enters in differences.
    cumulative
        Restrict the sum of the responses through each horizon.
    lower, upper
        Bounds on the response to a shock of one sd, in the variable's units.
    share
        The sign or the bound need hold, at all the horizons, in only this share of the variables: the same
        series in several countries, say. Which of them fail may differ from draw to draw.
    """

    def __init__(
        self,
        variable: Selection,
        sign: Sign | None = None,
        horizons: Horizons = 0,
        *,
        cumulative: bool = False,
        lower: float | None = None,
        upper: float | None = None,
        share: float = 1.0,
    ) -> None:
        self.single = isinstance(variable, str | tuple) or not isinstance(variable, Iterable)
        self.variable: Any = as_label(variable) if self.single else variable
        self.sign = None if sign is None else parse_sign(sign)
        self.horizons, self.cumulative = parse_horizons(horizons, long_run=True), bool(cumulative)
        self.lower, self.upper, self.share = lower, upper, check_number("share", share, above=0)
        if self.sign is None:
            self._bounds = parse_bounds("A Response without a sign", lower, upper)
        elif (lower, upper) == (None, None):
            self._bounds = {self.sign: 0.0}
        elif self.sign == 0:
            raise SpecificationError("A response that is zero takes no bounds.")
        elif self.sign > 0:
            self._bounds = parse_bounds("A positive Response", max(check_number("lower", lower or 0), 0), upper)
        else:
            self._bounds = parse_bounds("A negative Response", lower, min(check_number("upper", upper or 0), 0))
        if self.share > 1 or (self.share < 1 and (self.single or self.sign == 0 or len(self._bounds) > 1)):
            raise SpecificationError(
                'share is at most 1, and is for one sign or one bound on several variables, such as {"series": "y"}.'
            )

    def __repr__(self) -> str:
        sign = [] if self.sign is None else [_SYMBOLS[self.sign]]
        share = self.share if self.share < 1 else None
        return written(self, self.variable, *sign, lower=self.lower, upper=self.upper, share=share)

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        labels = structure.variables
        variables = tuple([labels.position(self.variable)] if self.single else labels.positions(self.variable))
        spared = len(variables) - math.ceil(self.share * len(variables) * (1 - 1e-12))
        return [
            OnResponse(sign, repr(self), variables, self.horizons, self.cumulative, bound, spared)
            for sign, bound in self._bounds.items()
        ]

    def claims(self) -> dict[str, int]:
        if not self.single or self.sign is None:
            return {}
        name = repr(display(self.variable))
        return {
            f"the long-run response of {name}"
            if h == LONG_RUN
            else f"the {'cumulative ' * (self.cumulative and h > 0)}response of {name} at horizon {h}": self.sign
            for h in self.horizons
        }


class Equation(Restriction):
    """Signs of the current coefficients in the shock's equation, as in Arias, Caldara and Rubio-Ramírez (2019).

    The equation is ``variable_t = Σ_j ψ_j y_jt + lags + σ shock_t``. ``signs`` restricts the ψ, and σ is
    required to be positive.

    Parameters
    ----------
    variable
        The left-hand side, such as the policy rate.
    signs
        ``"+"``, ``"-"`` or ``0`` for some of the other variables.
    """

    def __init__(self, variable: Label, signs: Mapping[Label, Sign]) -> None:
        if not isinstance(signs, Mapping):
            raise SpecificationError(f'An equation\'s signs are a dict, as in {{"gdp": "+"}}, not {signs!r}.')
        self.variable = as_label(variable)
        self.signs = {as_label(name): parse_sign(sign) for name, sign in signs.items()}
        if self.variable in self.signs:
            raise SpecificationError(f"{variable!r} is the left-hand side of its equation, so it takes no sign.")

    def __repr__(self) -> str:
        return f"Equation({self.variable!r}, { {name: _SYMBOLS[sign] for name, sign in self.signs.items()} })"

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        position, name = structure.variables.position, f"Equation({self.variable!r})"
        own = OnCoefficient(1, f"{name}: a positive coefficient on {self.variable!r} itself", position(self.variable))
        # With a positive own coefficient a, ψ_j = -a_j / a has the opposite sign of a_j.
        return [own] + [
            OnCoefficient(-sign, f"{name}: a {_WORDS[sign]} coefficient on {other!r}", position(other))
            for other, sign in self.signs.items()
        ]

    def claims(self) -> dict[str, int]:
        signs = {self.variable: -1, **self.signs}
        return {f"the coefficient on {display(name)!r}": sign for name, sign in signs.items()}


class Shock:
    """A named shock and its restrictions.

    Parameters
    ----------
    name
    *restrictions
        Such as `Response` and `Equation`, in any order.
    block
        ``"foreign"``, ``"domestic"``, a country or a list of variables: the shock is a rotation of that
        block's innovations. By default, of all innovations; a model with a foreign block needs it stated.
    """

    def __init__(self, name: str, *restrictions: Restriction, block: Selection | None = None) -> None:
        if not isinstance(name, str) or not name:
            raise SpecificationError(f'A shock starts with its name, as in Shock("policy", ...), not {name!r}.')
        if not restrictions:
            raise SpecificationError(f"Shock {name!r} has no restrictions. Shocks that are left out need no entry.")
        claimed: dict[str, int] = {}
        for restriction in restrictions:
            if not isinstance(restriction, Restriction):
                raise SpecificationError(
                    f"Shock {name!r} takes restrictions such as Response(...), one by one, not {restriction!r}."
                )
            for quantity, sign in restriction.claims().items():
                if claimed.setdefault(quantity, sign) != sign:
                    raise IdentificationError(
                        f"Shock {name!r} contradicts itself: {quantity} cannot be both "
                        f"{_WORDS[claimed[quantity]]} and {_WORDS[sign]}. Remove one of the two."
                    )
        self.name, self.restrictions, self.block = name, restrictions, block

    def __repr__(self) -> str:
        block = "" if self.block is None else f", block={self.block!r}"
        return f"Shock({self.name!r}, {', '.join(map(repr, self.restrictions))}{block})"

    def impact_signs(self, structure: Structure) -> dict[str, int]:
        """The sign that it gives to the impact on single variables, by their names in alphabetical order."""
        variables = structure.variables
        signed = [r for r in self.restrictions if isinstance(r, Response) and r.single and r.sign and 0 in r.horizons]
        return dict(sorted((variables.names[variables.position(r.variable)], r.sign or 0) for r in signed))

    def own_variables(self, structure: Structure) -> list[Label]:
        """Those with the best claim to set its size, whatever the order of the restrictions.

        They are the left-hand side of its equation, or else the signed variable that it is named after, or else those
        that it raises on impact, or else those that it lowers.
        """
        variables, signs = structure.variables, self.impact_signs(structure)
        equations = {
            variables.names[variables.position(r.variable)] for r in self.restrictions if isinstance(r, Equation)
        }
        namesake, raised = [name for name in signs if name == self.name], [name for name in signs if signs[name] > 0]
        return [variables.labels[variables.position(name)] for name in sorted(equations) or namesake or raised or signs]
