"""GeoDa's lists of neighbours: ``.gal`` names each unit's, and ``.gwt`` gives a value for each pair."""

import numpy as np
import pandas as pd

from macrosvar.data.flows import Links
from macrosvar.data.limits import check_cells
from macrosvar.data.record import use
from macrosvar.errors import DataError, DataWarning, listing, warn

SUFFIXES = (".gal", ".gwt", ".kwt")


def read_neighbours(text: str, suffix: str) -> Links:
    """The links in such a file. Its first line is the number of units, or ``0 number layer key``."""
    header, _, rest = text.strip().replace("\r", "\n").partition("\n")
    try:
        count = int(header.split()[len(header.split()) > 1])
        units, links = (_gal if suffix == ".gal" else _gwt)(rest.split())
    except (ValueError, IndexError):
        raise DataError(f"It is not laid out as GeoDa's {suffix} files are, or it is cut short.") from None
    if len(units) > count or (suffix == ".gal" and len(units) < count) or len(set(units)) < len(units):
        raise DataError(f"Its first line announces {count} units, but it lists {len(set(units))}, or one twice.")
    if strangers := {other for _, other, _ in links} - set(units):
        raise DataError(f"{listing(sorted(strangers))} is a neighbour, but has no entry of its own.")
    if len(units) < count:
        warn(
            f"{count - len(units)} of the {count} units have no neighbours, so the file does not name them.",
            DataWarning,
        )
    if len({value for *_, value in links}) > 1 and suffix == ".gwt":
        warn(
            "The values of the pairs were taken as weights. GeoDa writes distances there unless it is asked for "
            "inverse distances, and then far neighbours weigh most.",
            DataWarning,
        )
    use(["the file"], f"GeoDa's {suffix} list of neighbours")
    check_cells(len(units) ** 2, "The weight matrix")
    levels, index = np.zeros((1, len(units), len(units))), pd.Index(units)
    rows, columns = (index.get_indexer([link[side] for link in links]) for side in (0, 1))
    levels[0, rows, columns] = [value for *_, value in links]
    return Links(levels, tuple(units), ())


def _gal(words: list[str]) -> tuple[list[str], list[tuple[str, str, float]]]:
    units, links, at = [], [], 0
    while at < len(words):
        unit, count = words[at], int(words[at + 1])
        if count < 0:
            raise ValueError(count)
        units.append(unit)
        links += [(unit, words[at + 2 + k], 1 / count) for k in range(count)]
        at += 2 + count
    return units, links


def _gwt(words: list[str]) -> tuple[list[str], list[tuple[str, str, float]]]:
    links = list(zip(words[::3], words[1::3], map(float, words[2::3]), strict=True))
    return list(dict.fromkeys(words[::3] + words[1::3])), links
