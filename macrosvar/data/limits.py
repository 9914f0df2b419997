"""The largest input that the data layer accepts."""

from macrosvar.errors import TooLargeError
from macrosvar.runtime.memory import require_room

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000
# The peak memory of a reading, for each byte of the file and for each cell.
_PER_BYTE, _PER_CELL = 3, 110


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


def check_room(size: int, cells: int, what: str) -> None:
    """An error if so many bytes and cells are past the limits, or there is too little memory to read them."""
    check_cells(cells, what)
    if (needed := _PER_BYTE * size + _PER_CELL * cells) > 1e6:
        require_room(needed, f"Reading {what[0].lower()}{what[1:]}", "Save only the series and dates that you need.")
