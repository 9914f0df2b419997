"""The largest input that the data layer accepts."""

from macrosvar.errors import TooLargeError

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000


def check_bytes(size: int, what: str) -> None:
    """An error if ``size`` bytes are past the limit."""
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{what} takes {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Save only the countries and series that you need."
        )


def check_cells(count: int, what: str) -> None:
    """An error if ``count`` cells are past the limit."""
    if count > MAX_CELLS:
        raise TooLargeError(
            f"{what} has {count:,} cells or more, and the limit is {MAX_CELLS:,}. "
            "Keep only the countries, series and dates that you need."
        )
