"""Restrictions on magnitudes: ratios of responses, rankings and variance shares."""

from collections.abc import Iterable, Sequence

from macrosvar.errors import SpecificationError
from macrosvar.identification.conditions import Condition, OnDifference, OnMagnitude, OnRatio, OnVariance
from macrosvar.identification.restrictions import Horizons, Restriction, parse_bounds, parse_horizons, written
from macrosvar.structure.form import Structure
from macrosvar.structure.labels import Label, as_label


class _OnPair(Restriction):
    def __init__(self, first: Label, second: Label, horizons: Horizons, cumulative: bool) -> None:
        self.variables = as_label(first), as_label(second)
        if self.variables[0] == self.variables[1]:
            raise SpecificationError(f"{type(self).__name__} compares two different variables, not {first!r} twice.")
        self.horizons, self.cumulative = parse_horizons(horizons, long_run=True), bool(cumulative)

    def _paths(self, structure: Structure) -> tuple[tuple[int, ...], tuple[int, ...], bool]:
        return tuple(map(structure.variables.position, self.variables)), self.horizons, self.cumulative


class Elasticity(_OnPair):
    """Bounds on the ratio of two responses to the shock, as on the oil supply elasticity of Kilian and Murphy (2012).

    Parameters
    ----------
    numerator, denominator
        The two variables, such as a quantity and its price.
    lower, upper
        One or both bounds.
    horizons, cumulative
        As in `Response`.
    """

    def __init__(
        self,
        numerator: Label,
        denominator: Label,
        *,
        lower: float | None = None,
        upper: float | None = None,
        horizons: Horizons = 0,
        cumulative: bool = False,
    ) -> None:
        super().__init__(numerator, denominator, horizons, cumulative)
        self._bounds = parse_bounds("Elasticity", lower, upper)

    def __repr__(self) -> str:
        return written(self, *self.variables, lower=self._bounds.get(1), upper=self._bounds.get(-1))

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        return [OnRatio(sign, repr(self), *self._paths(structure), bound) for sign, bound in self._bounds.items()]


class Larger(_OnPair):
    """One variable responds to the shock by more than another, in the series' own units.

    Parameters
    ----------
    variable, than
        The two variables.
    horizons, cumulative
        As in `Response`.
    absolute
        Compare the responses' sizes, whatever their signs.
    """

    def __init__(
        self, variable: Label, than: Label, horizons: Horizons = 0, *, cumulative: bool = False, absolute: bool = False
    ) -> None:
        super().__init__(variable, than, horizons, cumulative)
        self.absolute = bool(absolute)

    def __repr__(self) -> str:
        return written(self, *self.variables, absolute=self.absolute or None)

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        if self.absolute:
            return [OnMagnitude(1, repr(self), *self._paths(structure), 1.0)]
        return [OnDifference(1, repr(self), *self._paths(structure))]


class VarianceShare(Restriction):
    """Bounds on the shock's share, from 0 to 1, of a variable's forecast-error variance, as `Shocks.fevd` gives it.

    It says nothing about the shock's sign, so give the shock a sign restriction too.

    Parameters
    ----------
    variable
    lower, upper
        One or both bounds.
    horizons
        The share counts the responses from the impact through each of these.
    cumulative
        The share for the variable's running sum: the level, if the variable is a growth rate.
    """

    def __init__(
        self,
        variable: Label,
        *,
        lower: float | None = None,
        upper: float | None = None,
        horizons: int | Iterable[int] | slice = 0,
        cumulative: bool = False,
    ) -> None:
        self.variable, self.horizons, self.cumulative = as_label(variable), parse_horizons(horizons), bool(cumulative)
        self._bounds = parse_bounds("VarianceShare", lower, upper)
        if not (0 <= self._bounds.get(1, 0) < 1 and 0 < self._bounds.get(-1, 1) <= 1):
            raise SpecificationError("A variance share lies between 0 and 1, so write 25% as 0.25.")

    def __repr__(self) -> str:
        return written(self, self.variable, lower=self._bounds.get(1), upper=self._bounds.get(-1))

    def conditions(self, structure: Structure) -> Sequence[Condition]:
        variables = (structure.variables.position(self.variable),)
        return [
            OnVariance(sign, repr(self), variables, tuple(range(horizon + 1)), self.cumulative, bound)
            for horizon in self.horizons
            for sign, bound in self._bounds.items()
        ]
