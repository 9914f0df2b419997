"""The size of a shock: the impact that it is scaled by, and warnings where that distorts or reverses it."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from jaxtyping import Float

from macrosvar.errors import SpecificationError, check_choice, check_number, listing, warn
from macrosvar.outputs.directions import AS_SAMPLED, NO_IMPACT, Directions
from macrosvar.structure.labels import Label

Size = float | Mapping[Label, float] | Literal["unit"] | None
Scale = Literal["draw", "median"]

_SMALL, _MANY_SMALL = 0.1, 0.01  # a draw's impact beside the median one, and the share of such draws that matters
_SLIGHT = 0.02  # the median impact beside the sd of the variable's error


class Scaling:
    """What `Shocks.irf` makes of ``size`` and ``scale`` for some shocks.

    ``anchors`` are the weights of the variables whose impact is set; None for one unit of the shock's own equation.
    """

    anchors: Float[np.ndarray, "shock variable"] | None

    def __init__(self, found: Directions, columns: list[int], size: Size, scale: Scale) -> None:
        check_choice("scale", scale, ("draw", "median"))
        self._found, self._columns, self._scale, self._named = found, columns, scale, isinstance(size, Mapping)
        self._said: dict[str, str] = {}
        self.anchors = anchors = np.zeros((len(columns), len(found.variables)))
        self._amount: float | None = None
        if size is None:
            if scale != "draw":
                raise SpecificationError('scale="median" says how size= is met. Give a size, as in size=0.25.')
        elif isinstance(size, str) and size == "unit":
            if found.scheme != AS_SAMPLED:
                raise SpecificationError('size="unit" is for the shocks of identify() with no scheme. Give a number.')
            self.anchors, self._amount = None, 1.0
        elif isinstance(size, Mapping):
            if len(size) != 1:
                raise SpecificationError(f"size names one variable and its impact, not {listing(size) or 'none'}.")
            ((variable, amount),) = size.items()
            anchors[:, found.variables.position(variable)], self._amount = 1, check_number("size", amount)
        else:
            self._amount, owns = check_number("size", size), list(found.own.values())
            for row, column in zip(anchors, columns, strict=True):
                if isinstance(own := owns[column], Mapping):
                    row[[found.variables.position(name) for name in own]] = list(own.values())
                else:
                    row[found.own_position(column, "size={variable: impact}")] = 1

    @property
    def words(self) -> str:
        """The size, for a result's unit."""
        if self._amount is None or self.anchors is None:
            return "a shock of one sd" if self._amount is None else "a shock of one unit to its equation"
        one = (self.anchors == self.anchors[0]).all()
        amounts = {self._signed_amount(j) for j in range(len(self._columns))}
        amount = f"{amounts.pop():g}" if len(amounts) == 1 else f"±{abs(self._amount):g}"
        kind = "a median impact" if self._scale == "median" else "an impact"
        return f"{kind} of {amount} on {self._anchor(0) if one else 'the own variable of each shock'}"

    def factors(
        self, part: slice, impacts: Float[np.ndarray, "draw shock"], error_sds: Float[np.ndarray, "draw shock"]
    ) -> Float[np.ndarray, "#draw shock"] | None:
        """What the responses to one sd are multiplied by, for a ``part`` of the shocks; None if by nothing."""
        if self._amount is None:
            return None
        shocks = range(len(self._columns))[part]
        if self.anchors is not None:
            for i, j in enumerate(shocks):
                self._check(j, impacts[:, i], error_sds[:, i])
        amounts = np.array([self._signed_amount(j) for j in shocks])
        return np.asarray(amounts / (impacts if self._scale == "draw" else np.median(impacts, axis=0, keepdims=True)))

    def report(self) -> None:
        """Warn once of each kind of trouble that `factors` met."""
        for message in self._said.values():
            warn(message)

    def _anchor(self, j: int) -> str:
        assert self.anchors is not None
        return listing(self._found.variables.take(np.flatnonzero(self.anchors[j])).names)

    def _signs(self, j: int) -> Mapping[str, int] | None:
        return self._found.signs.get(self._found.shocks.names[self._columns[j]])

    def _signed_amount(self, j: int) -> float:
        """A bare number is the size of an impact that the restrictions, or a flip, make negative."""
        assert self._amount is not None
        usual = -1 if self._found.shocks.names[self._columns[j]] in self._found.flipped else 1
        if self._named:
            return self._amount
        if self.anchors is None:
            return usual * self._amount
        anchor = self._found.variables.names[int(self.anchors[j].argmax())]
        return -abs(self._amount) if (self._signs(j) or {}).get(anchor, usual) < 0 else self._amount

    def _check(self, j: int, impacts: Float[np.ndarray, " draw"], error_sds: Float[np.ndarray, " draw"]) -> None:
        shock, anchor, signs = self._found.shocks.names[self._columns[j]], self._anchor(j), self._signs(j)
        if not (np.abs(impacts) > NO_IMPACT * error_sds).any():
            raise SpecificationError(
                f"Shock {shock!r} has no impact on {anchor}, so that cannot set its size. "
                "Name another variable in size=, or other shocks in shocks=."
            )
        median, subject = np.median(impacts), f"The impact of shock {shock!r} on {anchor}"
        flipped, small = np.mean(impacts * median <= 0), np.mean(np.abs(impacts) < _SMALL * abs(median))
        other = "Name another variable in size=" + ', or use scale="median"' * (self._scale == "draw")
        if flipped > (0 if self._scale == "draw" else 0.05):
            effect = (
                "which are reversed, and blown up where it is near zero" if self._scale == "draw" else "so it is loose"
            )
            said = f"{subject} changes sign in {flipped:.1%} of the draws, {effect}. {other}."
            self._said.setdefault("sign", said)
        elif self._scale == "draw" and small >= _MANY_SMALL:
            said = f"{subject} is near zero in {small:.1%} of the draws, which scaling blows up over tenfold. {other}."
            self._said.setdefault("zero", said)
        elif abs(median) < _SLIGHT * np.median(error_sds):
            said = f"{subject} is near zero beside that variable's errors, so this size is a vast shock. Name another."
            self._said.setdefault("zero", said)

        amount = self._signed_amount(j)
        # A negative size asks for the opposite shock, unless it could be meant for an impact that the signs lower.
        unasked = amount > 0 and not self._named
        against_signs = signs is not None and (self._named or -1 in signs.values())
        if amount * median < 0 and (unasked or against_signs):
            self._said.setdefault(
                "reversed",
                f"{subject} is {'negative' if median < 0 else 'positive'}, so a size of {amount:g} reverses the shock "
                f"and every sign that identifies it. Give {-amount:g} to keep them.",
            )
