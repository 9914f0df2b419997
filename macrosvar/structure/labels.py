"""The labels of a system's variables or shocks. They are matched, never parsed and never taken by position."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from macrosvar.errors import SpecificationError, listing, unknown

Label = str | tuple[str, str]
Selection = Label | Sequence[Label] | Mapping[str, str | Sequence[str]]


def as_label(value: object) -> Label:
    """A name, or a ``(country, series)`` pair."""
    return (str(value[0]), str(value[1])) if isinstance(value, tuple) and len(value) == 2 else str(value)


def display(label: Label) -> str:
    """How a label is shown: a pair as ``country.series``."""
    return label if isinstance(label, str) else ".".join(label)


def part_name(dimension: str, part: str) -> str:
    """The coordinate of a dimension that holds each label's ``"country"`` or ``"series"``."""
    return part if dimension == "response" else f"{dimension}_{part}"


class Labels:
    """An ordered set of names and ``(country, series)`` pairs."""

    def __init__(self, labels: Iterable[object], what: str = "variable") -> None:
        self.labels, self.what = tuple(as_label(label) for label in labels), what
        if repeated := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise SpecificationError(f"Each {what} may appear only once, but {listing(repeated)} is repeated.")
        shown = Counter(map(display, self.labels))
        self.names = [display(label) if shown[display(label)] == 1 else str(label) for label in self.labels]
        self._positions = {label: i for known in (self.names, self.labels) for i, label in enumerate(known)}

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __contains__(self, label: object) -> bool:
        return as_label(label) in self._positions

    def __repr__(self) -> str:
        return f"Labels({listing(self.names)})"

    def take(self, positions: Iterable[int]) -> "Labels":
        return Labels([self.labels[position] for position in positions], self.what)

    def part(self, part: str) -> list[str]:
        """Each label's ``"country"`` or ``"series"``. A plain name is a series with no country."""
        return [(("", label) if isinstance(label, str) else label)[part == "series"] for label in self.labels]

    def position(self, label: object) -> int:
        """Where one label, or the name that it is shown by, stands."""
        if label not in self:
            raise unknown(self.what, display(as_label(label)), self.names)
        return self._positions[as_label(label)]

    def positions(self, selection: Selection | None) -> list[int]:
        """Where several stand: all (None), a label, a country, a list of those, or ``{"series": "y"}``.

        A set has no order of its own, so it takes that of the labels.
        """
        if selection is None:
            return list(range(len(self)))
        if isinstance(selection, Mapping) and selection:
            return self._matching(selection)
        if isinstance(selection, str) or not isinstance(selection, Iterable) or self._is_pair(selection):
            if selection not in self and selection and selection in self.part("country"):
                return self._matching({"country": str(selection)})
            return [self.position(selection)]
        found = [position for item in selection for position in self.positions(item)]
        if not found:
            raise SpecificationError(f"Name at least one {self.what}.")
        return sorted(set(found)) if isinstance(selection, set | frozenset) else list(dict.fromkeys(found))

    def coords(self, dimension: str) -> dict[str, tuple[str, list[str]]]:
        """The xarray coordinates of a dimension: the names and, in a panel, the countries and series."""
        coords = {dimension: (dimension, self.names)}
        if any(isinstance(label, tuple) for label in self.labels):
            coords |= {part_name(dimension, part): (dimension, self.part(part)) for part in ("country", "series")}
        return coords

    def _is_pair(self, selection: object) -> bool:
        """A 2-tuple is one label, unless it is no label and both its members can be selected on their own."""
        if not isinstance(selection, tuple) or len(selection) != 2:
            return False
        return selection in self or not all(item in self or item in self.part("country") for item in selection)

    def _matching(self, wanted: Mapping[str, str | Iterable[str]]) -> list[int]:
        found = set(range(len(self)))
        for part, values in wanted.items():
            if part not in ("country", "series"):
                raise unknown("part of a label", part, ("country", "series"))
            known, chosen = self.part(part), [values] if isinstance(values, str) else list(values)
            for value in chosen:
                if value not in known:
                    raise unknown(part, value, dict.fromkeys(filter(None, known)))
            found &= {i for i, value in enumerate(known) if value in chosen}
        if not found:
            raise SpecificationError(f"No {self.what} matches {dict(wanted)}.")
        return sorted(found)
