"""The ways to give the data, and the errors for bad ones. Nothing here samples."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from tests.models.network.simulated import simulate


def sample_of(*arguments, **options):
    return ms.NetworkSAR(*arguments, **options).constant_data()


def test_regressors_in_every_form_are_matched_by_label(case):
    y, x, networks, _ = case
    expected = sample_of(y, x, networks)
    np.testing.assert_array_equal(expected["x"].sel(regressor="shock", unit="U04"), x["shock"])
    panel = ms.Panel({unit: x["local"][[unit]].set_axis(["local"], axis=1) for unit in y}, x["shock"].rename("shock"))
    shuffled = {"shock": x["shock"].to_timestamp(), "local": x["local"].iloc[::-1, ::-1]}
    for other in (panel, panel.to_frame(), shuffled):
        xr.testing.assert_identical(sample_of(y, other, networks).sel(regressor=["shock", "local"]), expected)
    np.testing.assert_array_equal(sample_of(y, x["local"], networks)["x"][0], x["local"])
    np.testing.assert_array_equal(sample_of(y, x["shock"].to_frame("a"), networks)["x"][0, :, 2], x["shock"])
    size = pd.Series(np.arange(6.0), y.columns[::-1], name="size")
    for other in (size, size.to_frame(), {"size": size}):
        np.testing.assert_array_equal(sample_of(y, other, networks)["x"][0, 7], np.arange(6.0)[::-1])
    assert sample_of(y, None, networks).sizes["regressor"] == 0


def test_a_cross_section_and_an_undated_panel(case):
    network, local = case.networks["w0"].average(), case.x["local"]
    as_series = sample_of(case.y.iloc[0], local.iloc[0].rename("local").iloc[::-1].to_frame(), network)
    as_row = sample_of(case.y.iloc[:1], {"local": local}, network)
    for name in ("y", "x", "networks"):
        np.testing.assert_array_equal(as_series[name], as_row[name])
    undated = sample_of(case.y.reset_index(drop=True), case.x["shock"].reset_index(drop=True), network)
    np.testing.assert_array_equal(undated["x"][0, :, 0], case.x["shock"])


def test_a_subsample_and_mixed_networks(case):
    networks = {"yearly": case.networks["w0"], "fixed": case.networks["w1"].average()}
    sample = sample_of(case.y, case.x, networks, start="2001-07", end=2002, time_lag=True)
    assert (str(sample.get_index("date")[0]), sample.sizes["date"], sample.sizes["matrix"]) == ("2001-08", 17, 2)
    np.testing.assert_array_equal(sample["previous"], case.y.iloc[6:23])
    np.testing.assert_allclose(sample["networks"].to_numpy()[0, sample["period"]], case.matrices[0, 7:24])


def test_memory_grows_with_the_distinct_networks():
    case = simulate(units=240, dates=24, gamma=(0.5, 0.5))
    model = ms.NetworkSAR(*case[:3])
    held = [*model.constant_data().values(), *model._statistics, *model._observed.values()]
    assert max(np.size(array) for array in held) == 2 * 2 * 240**2


def test_twins_islands_and_short_dynamic_panels_are_pointed_out(case):
    first, second = (case.networks[name].matrix(year=2001) for name in ("w0", "w1"))
    with pytest.warns(ms.DataWarning, match="'a' and 'c' differ by") as caught:
        ms.NetworkSAR(case.y, case.x, {"a": first, "b": second, "c": 0.95 * first + 0.05 * second})
    assert "'b'" not in str(caught[0].message)
    with pytest.warns(ms.DataWarning, match="'U02' has no partner"):
        ms.NetworkSAR(case.y, case.x, first.mul(first.index != "U02", axis=0))
    with pytest.warns(ms.MacroSVARWarning, match="Nickell"):
        ms.NetworkSAR(*case[:3], fixed_effects=True, time_lag=True, end=2001)


def with_gap(frame):
    frame = frame.copy()
    frame.iloc[5, 2] = np.nan
    return frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"y": c.y.to_numpy()}, "must be a pandas"),
        (lambda c: {"y": c.y["U00"]}, "one cross-section"),
        (lambda c: {"y": c.y[["U00"]]}, "at least two units"),
        (lambda c: {"y": with_gap(c.y)}, "'U02' is missing at 2001-06"),
        (lambda c: {"y": c.y.rename(columns={"U01": "FR"}), "x": None}, "Network 'w0'.*'FR'"),
        (lambda c: {"y": 0 * c.y + 1}, "fit y exactly"),
        (lambda c: {"x": {"copy": 2 * c.y}}, "fit y exactly"),
        (lambda c: {"x": np.ones(36)}, "x must be"),
        (lambda c: {"x": {"local": with_gap(c.x["local"])}}, "no value for 'U02' at 2001-06"),
        (lambda c: {"x": c.x["local"].iloc[:, 1:]}, "no values for 'U00'"),
        (lambda c: {"x": c.x["shock"].iloc[:30]}, "no value at 2003-07"),
        (lambda c: {"x": c.x["shock"].reset_index(drop=True)}, "same kind of dates"),
        (lambda c: {"x": c.x["shock"].resample("Q").sum()}, "same kind of dates"),
        (lambda c: {"x": {"one": 0 * c.x["shock"] + 1}}, "'one'.*collinear with the constant"),
        (lambda c: {"x": {"a": c.x["shock"], "b": 3 * c.x["shock"]}}, "'b'.*collinear with.*'a'"),
        (lambda c: {"x": c.y.mean(), "fixed_effects": True}, "units' intercepts"),
        (lambda c: {"y": c.y.iloc[:1], "fixed_effects": True}, "need a panel"),
        (lambda c: {"y": c.y.iloc[:1], "time_lag": True}, "Too few rows"),
        (lambda c: {"y": c.y.iloc[:5], "heterogeneous": True}, "at least 8 dates"),
        (lambda c: {"networks": {}}, "at least one name"),
        (lambda c: {"networks": {"a": np.eye(6)}}, "must be Weights"),
        (lambda c: {"logdet": "taylor"}, "taylor4"),
        (lambda c: {"logdet": "taylor4", "heterogeneous": True}, "one ρ only"),
        (lambda c: {"time_lag": 2}, "True or False"),
        (lambda c: {"start": 2010}, "No date is left"),
    ],
)
def test_bad_input(case, change, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        ms.NetworkSAR(**{"y": case.y, "x": case.x, "networks": case.networks} | change(case))
