"""The restrictions that users write."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from macrosvar.errors import IdentificationError, SpecificationError, check_count
from macrosvar.identification.conditions import Condition, OnCoefficient, OnResponse
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, Selection, as_label, display

Sign = Literal["+", "-", 0]

_WORDS = {1: "positive", -1: "negative", 0: "zero"}
_SYMBOLS: dict[int, Sign] = {1: "+", -1: "-", 0: 0}


def parse_sign(sign: object) -> int:
    """1, -1 or 0."""
    if isinstance(sign, str) and sign in ("+", "-", "0"):
        return {"+": 1, "-": -1, "0": 0}[sign]
    if isinstance(sign, numbers.Real) and not isinstance(sign, bool) and float(sign) in (1, -1, 0):
        return int(float(sign))
    raise SpecificationError(f'A sign is "+", "-" or 0, not {sign!r}.')


def parse_horizons(horizons: int | Iterable[int]) -> tuple[int, ...]:
    """Distinct horizons in order."""
    listed = list(horizons) if isinstance(horizons, Iterable) and not isinstance(horizons, str) else [horizons]
    if not listed:
        raise SpecificationError("Give at least one horizon; the impact is horizon 0.")
    return tuple(sorted({check_count("A horizon", horizon, 0) for horizon in listed}))


class Restriction(ABC):
    """Something that must be true of one shock."""

    @abstractmethod
    def conditions(self, structure: Structure) -> Sequence[Condition]:
        """The restriction on this model's variables."""

    def claims(self) -> dict[str, int]:
        """The sign that it gives to each quantity, in words, to find plain contradictions."""
        return {}


class Response(Restriction):
    """The sign of a variable's response to the shock.

    Parameters
    ----------
    variable
        A name, or a ``(country, series)`` pair.
    sign
        ``"+"``, ``"-"`` or ``0``.
    horizons
        One horizon, or several, as in ``range(6)``. The impact is horizon 0.
    """

    def __init__(self, variable: Label, sign: Sign, horizons: int | Iterable[int] = 0) -> None:
        self.variable, self.sign, self.horizons = (as_label(variable), parse_sign(sign), parse_horizons(horizons))

    def __repr__(self) -> str:
        horizons = "" if self.horizons == (0,) else f", horizons={list(self.horizons)}"
        return f"Response({self.variable!r}, {_SYMBOLS[self.sign]!r}{horizons})"

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        return [OnResponse(self.sign, repr(self), structure.variables.position(self.variable), self.horizons)]

    def claims(self) -> dict[str, int]:
        return {f"the response of {display(self.variable)!r} at horizon {h}": self.sign for h in self.horizons}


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

    @property
    def own_variable(self) -> Label | None:
        """The left-hand side of its equation, or else the first variable whose impact has a sign."""
        equations = [r.variable for r in self.restrictions if isinstance(r, Equation)]
        impacts = [r.variable for r in self.restrictions if isinstance(r, Response) and r.sign and 0 in r.horizons]
        return next(iter(equations + impacts), None)
