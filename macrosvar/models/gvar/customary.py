"""The customary choice of foreign variables (Dees, di Mauro, Pesaran and Smith 2007)."""

from macrosvar.data.panel import Panel
from macrosvar.errors import SpecificationError, listing, warn

_EXCHANGE = ("ep", "e", "rer", "reer", "fx")
_REAL = ("y", "gdp", "ip", "output", "dp", "p", "pi", "cpi", "infl", "inflation")
_FINANCIAL = ("r", "rs", "sr", "stir", "lr", "rl", "ltir", "eq", "q")
_REFERENCE = ("us", "usa", "united states")


def customary_foreign(panel: Panel) -> dict[str, list[str]]:
    """Each country's foreign averages, with the series known by their usual names.

    Exchange rates are against the reference country, so another country's own rate and its partners' average share
    that currency's moves, and the average is left out. The reference country is too large to take the world's
    financial series as given, so it has only the averages of output, inflation and the exchange rate. It is the US,
    or else the one country without an exchange rate.
    """
    exchange, real, financial = (
        [name for name in panel.series if name.lower() in known] for known in (_EXCHANGE, _REAL, _FINANCIAL)
    )
    reference = [country for country in panel.countries if country.lower() in _REFERENCE]
    without = [country for country in panel.countries if not set(exchange) & set(panel.series_of(country))]
    reference = reference or (without if len(without) == 1 else [])
    if not exchange and not (reference and real):
        raise SpecificationError(
            f'foreign="customary" needs an exchange rate, called {listing(_EXCHANGE)}, or the US with output or '
            f"inflation, called {listing(_REAL)}. Rename the series, or give foreign= a list for each country."
        )
    if others := [name for name in panel.series if name not in (*exchange, *real, *financial)]:
        warn(
            f'foreign="customary" does not know {listing(others)}, and takes it for a financial series: its average '
            "enters every country but the US. See specification(), or give foreign= a list for each country."
        )
    return {
        country: [
            name
            for name in panel.series
            if (name in (*real, *exchange) if country in reference else name not in exchange)
            and set(panel.countries_with(name)) - {country}
        ]
        for country in panel.countries
    }
