import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macrosvar import DataError, DataWarning
from macrosvar.data.numerals import parse_numbers

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)


def parse(*cells, **options):
    return parse_numbers(np.array(cells, dtype=object)[:, None], lambda row, _: f"Row {row}", **options)[:, 0]


@seeded
@given(
    st.lists(st.integers(-(10**13), 10**13), min_size=1, max_size=6),
    st.sampled_from([1, 2, 4]),
    st.sampled_from([("", "."), (",", "."), ("'", "."), (" ", "."), ("", ","), (".", ","), ("\u202f", ",")]),
)
def test_every_style_gives_the_numbers_back(units, digits, style):
    texts = [f"{unit / 10**digits:,.{digits}f}" for unit in units]
    styled = [text.translate({ord(","): style[0], ord("."): style[1]}) for text in texts]
    assert parse(*styled, doubt="refuse").tolist() == [float(text.replace(",", "")) for text in texts]


@seeded
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_full_precision(values):
    assert parse(*map(repr, values)).tolist() == values


@seeded
@given(st.integers(1, 999), st.integers(1, 999), st.sampled_from(".,"))
def test_an_unproven_mark_is_never_guessed(whole, part, mark):
    text = f"{whole}{mark}{part:03}"
    with pytest.raises(DataError, match="decimal="):
        parse(text, doubt="refuse")
    assert parse(text, decimal=mark)[0] == float(f"{whole}.{part:03}")
    assert parse(text, decimal="," if mark == "." else ".")[0] == 1000 * whole + part


def test_missing_marks_signs_and_flags():
    assert np.isnan(parse(".", "..", ":", "NA", "#N/A", "", "NaN", None)).all()
    assert parse("−1.5", "(2.5)", "3.5 p", "4.5(E)", "$1,200.5", "1E3").tolist() == [-1.5, -2.5, 3.5, 4.5, 1200.5, 1e3]


def test_full_width_digits_but_not_footnote_marks():
    assert parse("１２．５")[0] == 12.5
    with pytest.raises(DataError, match="text"):
        parse("12.5²")


def test_percent_signs_are_reported():
    with pytest.warns(DataWarning, match="5% is read as 5"):
        assert parse("1.5%", "2 %").tolist() == [1.5, 2]
    with pytest.raises(DataError, match="one unit"):
        parse("1.5%", "0.02")


@pytest.mark.parametrize("cell", ["abc", "1.2.3", "1_000", "3 bn", "5 m", "#hash", "12,34,5", "1 2", True, "1,5"])
def test_text_is_refused(cell):
    with pytest.raises(DataError, match="Row 2"):
        parse("1.5", "2.5", cell)
