import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import macrosvar as ms

strict = pytest.mark.filterwarnings("error::macrosvar.DataWarning")
quiet = pytest.mark.filterwarnings("ignore:The rows of the weights:macrosvar.DataWarning")

NAMES = ["US", "NA", "DEU"]
FLOWS = pd.DataFrame([[0, 10, 30], [80, 0, 20], [300, 200, 0]], index=NAMES, columns=NAMES, dtype=float)
SHARES = FLOWS.div(FLOWS.sum(axis=1), axis=0)
OTHER = pd.DataFrame(0.5 * (1 - np.eye(3)), index=NAMES, columns=NAMES)


def listed(matrix, **more):
    rows = [(i, j, matrix.loc[i, j]) for i in NAMES for j in NAMES if i != j]
    return pd.DataFrame(rows, columns=["origin", "destination", "value"]).assign(**more)


@strict
def test_alignment_is_by_label(wide):
    weights = ms.Weights(SHARES.iloc[[2, 0, 1], [1, 2, 0]])
    assert_allclose(weights.matrix(NAMES), SHARES)
    matrices, index = weights.for_panel(ms.Panel(wide), "y")
    assert_allclose(matrices, SHARES.to_numpy()[None])
    assert index.tolist() == [0] * 12


@strict
def test_rescaled_over_the_partners_that_have_the_series(wide):
    weights, panel = ms.Weights(SHARES), ms.Panel(wide)
    assert_allclose(weights.for_panel(panel, "r.3m").matrices[0], [[0, 1, 0], [1, 0, 0], [0.6, 0.4, 0]])
    assert_allclose(weights.for_panel(panel, "eq").matrices[0], [[0, 1, 0], [0, 0, 0], [0, 1, 0]])
    assert_allclose(weights.select(["DEU", "US"]).matrix(), [[0, 1], [1, 0]])


def test_weights_by_series(wide):
    weights, panel = ms.Weights(SHARES).with_series({"y": OTHER}), ms.Panel(wide)
    assert_allclose(weights.for_panel(panel, "y").matrices[0], OTHER)
    assert_allclose(weights.select(NAMES).average().matrix(series="y"), OTHER)
    assert_allclose(weights.matrix(series="eq"), SHARES)
    with pytest.raises(ms.SpecificationError, match=r"'r3m'.*Did you mean 'r.3m'"):
        weights.with_series({"r3m": OTHER}).for_panel(panel, "y")


@pytest.mark.parametrize(("frequency", "each"), [("Q", 4), ("M", 12)])
def test_years_are_matched_to_dates(frequency, each):
    weights = ms.Weights({2003: SHARES, "2000-2001": SHARES, 2002: OTHER.iloc[::-1]})
    matrices, index = weights.for_dates(pd.period_range("2000-01", "2003-12", freq=frequency))
    assert_allclose(matrices, [SHARES, OTHER])
    assert index.tolist() == np.repeat([0, 0, 1, 0], each).tolist()


def test_years_without_weights():
    weights = ms.Weights({2000: SHARES, 2002: OTHER})
    with pytest.warns(ms.DataWarning, match="1999, 2001, 2003"):
        assert weights.for_dates(pd.period_range("1999", "2003", freq="Y")).index.tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(ms.DataError, match="wholly outside"):
        weights.matrix(year=2020)
    with pytest.raises(ms.SpecificationError, match="year="):
        weights.matrix()
    with pytest.raises(ms.SpecificationError, match="cover 2000 to 2002"):
        weights.average(2000, 2005)


def test_flows_are_averaged_before_they_are_shares():
    flows = pd.concat([listed(FLOWS, year=2000), listed(OTHER * 20, year=2001), listed(OTHER, year=2002)])
    with pytest.warns(ms.DataWarning, match="rescaled to 1"):
        weights = ms.Weights.from_flows(flows)
    assert_allclose(weights.average(2000, 2001).matrix().loc["US"], [0, 1 / 3, 2 / 3])


@strict
def test_a_transpose_is_pointed_out():
    with pytest.warns(ms.DataWarning, match="probably transposed.*transpose=True"):
        ms.Weights(SHARES.T)
    assert_allclose(ms.Weights(SHARES.T, transpose=True).matrix(), SHARES)


@quiet
def test_the_diagonal_is_cleared():
    with pytest.warns(ms.DataWarning, match="diagonal was set to 0 for 'US'"):
        assert_allclose(ms.Weights(FLOWS + np.diag([7, 0, 0])).matrix(), SHARES)


@strict
def test_a_zero_row_has_no_foreign_variables():
    assert ms.Weights(SHARES.mul([0, 1, 1], axis=0)).matrix().sum(axis=1).tolist() == [0, 1, 1]


@quiet
def test_aggregate():
    assert_allclose(ms.Weights(FLOWS).aggregate("R", ["NA", "DEU"]).matrix(["US", "R"]), [[0, 1], [1, 0]])
    four = pd.DataFrame(np.arange(16.0).reshape(4, 4) * (1 - np.eye(4)), index=[*"ABCD"], columns=[*"ABCD"])
    expected = [[0, 8 / 18, 10 / 18], [17 / 28, 0, 11 / 28], [25 / 39, 14 / 39, 0]]
    assert_allclose(ms.Weights(four).aggregate("R", ["A", "B"]).matrix(), expected)
    shares = ms.Weights(ms.Weights(four).matrix())
    assert_allclose(shares.aggregate("R", ["A", "B"], four.sum(axis=1)).matrix(), expected)
    with pytest.raises(ms.SpecificationError, match="sizes="):
        shares.aggregate("R", ["A", "B"])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (SHARES.to_numpy(), "matched by label"),
        (SHARES.drop(columns="NA"), "row for 'NA' but no column"),
        (SHARES.rename(index={"DEU": "DE"}), "'DE'.*reverse for 'DEU'"),
        (SHARES.replace(0.25, -0.25), "'NA' for 'US' is -0.25"),
        (SHARES.replace(0.25, np.nan), "'NA' for 'US' is missing"),
        (SHARES.iloc[[0, 0, 1, 2]], "'US' labels more than one row"),
        ({2000: SHARES, 2001: SHARES.iloc[:2, :2]}, "'DEU' is in the weights of only one"),
        ({"trade": SHARES}, "not a year"),
    ],
)
def test_faults(matrix, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Weights(matrix)


def test_a_missing_country_is_named(wide):
    with pytest.raises(ms.DataError, match=r"no country 'DE' \(they do have 'DEU'\)"):
        ms.Weights(SHARES).for_panel(ms.Panel(wide.rename(columns={"DEU": "DE"})))


@quiet
@pytest.mark.parametrize(
    "text",
    [
        SHARES.to_csv(),
        SHARES.rename(columns=str.lower).assign(country=NAMES).to_csv(index=False),
        SHARES[NAMES[::-1]].to_csv(sep=";", decimal=",", index_label="country"),
        "Trade, 2016\n\n" + FLOWS.replace(0, np.nan).to_csv(sep="\t", na_rep="..") + "\nSource: IMF\n",
        FLOWS.assign(Total=FLOWS.sum(axis=1)).to_csv() + "Total,380,210,50,640\n",
        SHARES.set_index(pd.Index(["United States", "Namibia", "Germany"]), append=True).swaplevel().to_csv(),
        listed(FLOWS).to_csv(),
        "Flows\n" + listed(FLOWS).set_axis(["Reporter", "Partner", "USD"], axis=1).to_csv(index=False) + "Source,IMF",
    ],
)
def test_read_weights_layouts(save, text):
    assert_allclose(ms.read_weights(save(text)).matrix(NAMES), SHARES)


@quiet
def test_faults_in_a_list_of_flows(save):
    text = listed(FLOWS, year=2015.0).to_csv(index=False)
    assert ms.read_weights(save(text)).years == (2015,)
    with pytest.warns(ms.DataWarning, match="'us' is never a destination"):
        ms.read_weights(save(text.replace("US,NA", "us,NA")))
    with pytest.warns(ms.DataWarning, match=r"from 'US' to 'NA' in 2015.* is missing"):
        ms.read_weights(save(text.replace("10.0", "")))
    with pytest.raises(ms.DataError, match="from 'DEU' to 'NA' is 'x'"):
        ms.read_weights(save(listed(FLOWS).to_csv(index=False).replace("200.0", "x")))


@quiet
def test_ambiguous_flows_name_the_argument(save):
    path = save(pd.concat([listed(FLOWS, kind="trade"), listed(OTHER, kind="banks")]).to_csv(index=False))
    with pytest.raises(ms.DataError, match=r"where=\{'kind': 'trade'\}"):
        ms.read_weights(path)
    assert_allclose(ms.read_weights(path, where={"kind": "banks"}).matrix(NAMES), OTHER)
    path = save(listed(FLOWS, imports=1).set_axis(["a", "b", "exports", "imports"], axis=1).to_csv(index=False))
    with pytest.raises(ms.DataError, match="origin_column="):
        ms.read_weights(path)
    with pytest.raises(ms.DataError, match="value_column="):
        ms.read_weights(path, origin_column="a", destination_column="b")
    weights = ms.read_weights(path, origin_column="a", destination_column="b", value_column="exports")
    assert_allclose(weights.matrix(NAMES), SHARES)


@pytest.mark.parametrize(("method", "name"), [("to_csv", "w.csv"), ("to_excel", "w.xlsx")])
def test_yearly_files_round_trip(tmp_path, method, name):
    getattr(ms.Weights({2000: SHARES, 2001: OTHER}), method)(tmp_path / name)
    again = ms.read_weights(tmp_path / name)
    assert_allclose([again.matrix(year=year) for year in again.years], [SHARES, OTHER])


def test_a_sheet_for_each_year(workbook):
    sheets = {
        year: [[None, *NAMES], *matrix.reset_index().to_numpy().tolist()]
        for year, matrix in (("2000", SHARES), ("2001", OTHER))
    }
    assert_allclose(ms.read_weights(workbook(**sheets)).matrix(year=2001), OTHER)


def test_plot():
    axes = ms.Weights({2000: SHARES, 2001: OTHER}).plot(year=2000).axes[0]
    assert_allclose(axes.images[0].get_array(), SHARES)
    assert [label.get_text() for label in axes.get_yticklabels()] == NAMES
