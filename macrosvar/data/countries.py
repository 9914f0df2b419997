"""Whether labels name countries, as evidence of which labels are countries and which are series."""

import re
from collections.abc import Iterable
from functools import cache

from macrosvar.data.stamps import fold

# What statistical offices use beside the ISO lists.
_CUSTOMARY = re.compile(
    r"uk|el|xm|u2|ez|emu|row|oecd|g7|g20|world|(?:ea|eu)\d*(?:_\d{4})?|euro ?(?:area|zone).*|european union.*"
    r"|russia|turkey|czech republic|slovak republic|great britain|hong kong sar|chinese taipei|u\.[sk]\.(?:a\.)?"
)
# ISO codes that far more often name a series: rates, imports, money, prices and transfers.
_SERIES = frozenset({"er", "ir", "lr", "sr", "im", "ms", "pm", "pr", "ps", "re", "tr", "ls", "gs"})


@cache
def _known() -> frozenset[str]:
    import pycountry

    fields = ("alpha_2", "alpha_3", "name", "common_name", "official_name")
    names = (getattr(country, field) for country in pycountry.countries for field in fields if field in dict(country))
    return frozenset(fold(name).partition(",")[0] for name in names) - _SERIES


def is_country(label: object) -> bool:
    """Whether a label is a country's code or English name, alone or as in ``US: United States``."""
    parts = [part.partition(",")[0].strip() for part in fold(str(label)).split(":", 1)]
    return any(part in _known() or _CUSTOMARY.fullmatch(part) for part in parts)


def country_share(labels: Iterable[object]) -> float:
    """The share of the distinct labels that name countries."""
    distinct = set(labels) - {"", "global"}
    return sum(map(is_country, distinct)) / max(len(distinct), 1)


def are_countries(labels: Iterable[object], rather_than: Iterable[object]) -> bool:
    """Whether one set of labels is clearly the countries, and another is not."""
    share = country_share(labels)
    return share >= 0.5 and share > 2 * country_share(rather_than)
