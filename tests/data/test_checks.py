import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.data.checks import as_table


@pytest.fixture
def table(wide):
    return wide["NA"].rename_axis(columns=None)


def edited(table, row, column, value):
    table = table.astype(object if isinstance(value, str) else float)
    table.loc[table.index[row], column] = value
    return table


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t[::-1],
        lambda t: t.to_timestamp(how="end"),
        lambda t: t.to_timestamp().tz_localize("Asia/Tokyo"),
        lambda t: t.set_axis(t.index.astype(str)),
        lambda t: t.reset_index(),
        lambda t: t.assign(year=t.index.year, quarter=t.index.quarter).reset_index(drop=True),
        lambda t: t.astype("Float64"),
    ],
)
def test_any_dates_give_the_same_table(table, form):
    pd.testing.assert_frame_equal(as_table(form(table)), table)


def test_result_is_a_copy_and_undated_data_stay_undated(table):
    undated = table.reset_index(drop=True)
    result = as_table(undated)
    assert result.index.equals(pd.RangeIndex(12))
    assert not np.shares_memory(result.to_numpy(), undated.to_numpy())
    assert list(as_table(table["y"])) == ["y"]


def test_ragged_ends(table):
    ragged = edited(edited(table, [0, 1], "y", np.nan), -1, "eq", np.nan)
    with pytest.warns(ms.DataWarning, match="12 to 9 dates.*2 at the start, where 'y'.*1 at the end, where 'eq'"):
        pd.testing.assert_frame_equal(as_table(ragged), table[2:-1])


@pytest.mark.filterwarnings("error")
def test_allowances(table):
    assert as_table(edited(table, [0, 4], "y", np.nan), allow_missing=["y"])["y"].isna().sum() == 2
    assert as_table(table.assign(one=1), allow_constant=True).shape == (12, 4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: edited(t, 4, "y", np.nan), "'y' is missing at 2001Q1"),
        (lambda t: edited(t, 4, "y", np.inf), "'y' is infinite at 2001Q1"),
        (lambda t: edited(t, 4, "y", "low"), "'y' at 2001Q1 is 'low'"),
        (lambda t: t.drop(t.index[4]), "no row for 2001Q1"),
        (lambda t: pd.concat([t, t[4:5]]), "2001Q1 appears more than once"),
        (lambda t: t[["y", "y"]], "'y' appears more than once"),
        (lambda t: t.assign(z=3.0), "'z' is constant from 2000Q1"),
        (lambda t: t.assign(z=np.nan), "'z' has no values"),
        (lambda t: t.assign(z=1e9 * (t["y"] - t["eq"] + 4)), "'z' is collinear with 'y', 'eq' from"),
        (lambda t: t[:4], r"cover 4 \(2000Q1 to 2000Q4\), and at least 5"),
        (lambda t: edited(edited(t, slice(6), "y", np.nan), slice(6, 12), "eq", np.nan), "share no date"),
        (lambda t: t.to_numpy(), "DataFrame"),
    ],
)
def test_faults_name_series_and_date(table, spoil, message):
    with pytest.raises(ms.DataError, match=message):
        as_table(spoil(table), min_rows=5)


def test_with_more_series_than_dates_only_copies_are_collinear():
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 40))).add_prefix("s")
    assert as_table(many).shape == (10, 40)
    with pytest.raises(ms.DataError, match="'copy' is collinear with 's7'"):
        as_table(many.assign(copy=1 - 2 * many["s7"]))
