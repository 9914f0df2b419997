"""Arguments are honoured or warned of: sizes, spans, orders, overlays, data as an operand, and units."""

import warnings

import numpy as np
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar import Response, Shock, SignRestrictions
from macrosvar.structure.labels import Labels
from tests.helpers import simulated_var
from tests.outputs.test_explosive_draws import words

UP, DOWN = Response("c", "+"), Response("a", "-")


@pytest.fixture(scope="module")
def shocks(fit):
    return fit.identify(ms.Cholesky())


@pytest.fixture(autouse=True)
def _no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MacroSVARWarning)
        yield


def signed(fit, *restrictions):
    return fit.identify(SignRestrictions(Shock("tightening", *restrictions)))


def test_a_scaled_shock_keeps_its_signs_in_any_order_of_restrictions(fit):
    with pytest.warns(ms.MacroSVARWarning, match=r"on 'c' is near zero.*scale=\"median\""):
        first, second = (signed(fit, *rules).irf(5, size=0.25) for rules in ((UP, DOWN), (DOWN, UP)))
    xr.testing.assert_identical(first.draws, second.draws)
    np.testing.assert_allclose(first.sel(horizon=0, response="c").draws, 0.25)
    assert (first.sel(horizon=0, response="a").draws < 0).all()
    for size in (0.25, -0.25):
        lowered = signed(fit, DOWN).irf(5, size=size, scale="median").sel(horizon=0, response="a").draws
        assert (lowered < 0).all() and float(lowered.median()) == pytest.approx(-0.25)


def test_the_median_scale_is_one_number_and_doubtful_anchors_warn(fit):
    found = signed(fit, UP, DOWN)
    plain = found.irf(5).draws
    expected = 0.25 * plain / np.median(plain.sel(horizon=0, response="c"))
    np.testing.assert_allclose(found.irf(5, size=0.25, scale="median").draws, expected)
    with pytest.warns(ms.MacroSVARWarning) as said:
        found.irf(5, size={"b": -1})
    assert "changes sign" in str(said[0].message)
    for size in ({"a": 1}, -0.25):
        with pytest.warns(ms.MacroSVARWarning, match="reverses the shock"):
            found.irf(5, size=size, scale="median")
    with pytest.warns(ms.MacroSVARWarning, match="measured on 'a', though its signs suit 'c'"):
        signed(fit, UP, Response("a", "+")).irf(5, size=1, scale="median")
    with pytest.raises(ms.SpecificationError, match="Give a size"):
        found.irf(5, scale="median")


def test_a_shock_without_a_direction_warns(fit):
    with pytest.warns(ms.MacroSVARWarning, match="Nothing fixes the direction"):
        SignRestrictions(Shock("s", ms.VarianceShare("a", lower=0.5), Response("b", 0))).prepared(fit._systems, 1, None)


def test_a_pair_is_two_ends_with_a_warning_and_a_slice_is_a_span(shocks):
    paths, series = shocks.irf(5), shocks.series()
    by_horizon = [
        lambda span: Response("a", "+", span).horizons,
        lambda span: ms.VarianceShare("a", upper=0.5, horizons=span).horizons,
        lambda span: shocks.irf(horizons=span).draws["horizon"],
        lambda span: paths.sel(horizon=span).draws["horizon"],
    ]
    by_date = [
        lambda span: shocks.historical_decomposition(dates=span).draws["date"],
        lambda span: series.sel(date=span).draws["date"],
    ]
    for requests, ends in ((by_horizon, (1, 5)), (by_date, ("2000Q1", "2001Q1"))):
        for request in requests:
            assert (len(request(slice(*ends))), len(request(list(ends)))) == (5, 2)
            with pytest.warns(ms.MacroSVARWarning, match="just these two"):
                assert len(request(ends)) == 2
    assert list(shocks.irf(5, horizons=slice(3, None)).draws["horizon"]) == [3, 4, 5]
    assert ms.Narrative(slice("2000Q1", "2001Q1"), "+").date == ("2000Q1", "2001Q1")


def test_an_order_that_cannot_be_kept_warns(fit, shocks):
    for scheme, message in (
        (ms.Cholesky({"c", "a", "b"}), "A set has no order"),
        (ms.Cholesky(block=list("cab")), "order="),
    ):
        with pytest.warns(ms.MacroSVARWarning, match=message):
            xr.testing.assert_identical(fit.identify(scheme).irf(5).draws, shocks.irf(5).draws)


def test_an_order_keeps_the_foreign_block_or_warns():
    fit = ms.SVAR(simulated_var(), 1, foreign_block=["a", "b"], prior=ms.Flat()).sample(10, progress=False)
    for scheme in (ms.Cholesky, ms.LongRun):
        for order in (["c"], ["b", "c"]):
            abroad = fit.identify(scheme(order)).irf(2, shocks="c", responses=["a", "b"])
            np.testing.assert_allclose(abroad.draws, 0, atol=1e-12)
        with pytest.warns(ms.MacroSVARWarning, match="puts 'c' before 'b' of the foreign block"):
            fit.identify(scheme(["a", "c", "b"]))
    with pytest.warns(ms.MacroSVARWarning, match="moves the foreign block"):
        fit.identify(ms.Generalized("c"))


def test_an_overlay_is_drawn_or_warned_of(shocks):
    paths = shocks.irf(5)
    first, second = paths.sel(shock=["a"]), paths.sel(shock=["b"])
    figure = first.plot(compare={"other": second})
    np.testing.assert_allclose(figure.axes[2].lines[-1].get_ydata(), second.sel(response="c").summary()["median"])
    assert "other: b shock" in words(figure)
    dots = first.sel(horizon=1).plot(compare=second.sel(horizon=1)).axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(dots, second.sel(horizon=1).summary()["median"])
    with pytest.warns(ms.MacroSVARWarning, match="'other' is not drawn"):
        assert not paths.sel(shock=["a", "c"]).plot(compare={"other": second}).legends
    with pytest.warns(ms.MacroSVARWarning, match="only partly drawn"):
        paths.sel(shock=["a", "c"]).plot(compare=paths.sel(shock=["b", "c"]))
    with pytest.warns(ms.MacroSVARWarning, match="prob= is not used"):
        paths.plot(kind="stacked", prob=0.9)


def test_data_less_an_estimate_is_matched_by_date_and_label(shocks, data):
    part = shocks.historical_decomposition().sel(shock="b")
    expected = data[list("abc")].to_numpy()[2:] - part.draws.to_numpy()
    for table in (data, data.iloc[::-1, ::-1], data.to_timestamp()):
        np.testing.assert_allclose((table - part).draws, expected)
    np.testing.assert_allclose((part - data[:10]).draws, -expected[:, :8])
    for own in (data, data["c"]):
        np.testing.assert_allclose((own - part.sel(response="c")).draws, expected[..., 2])
    np.testing.assert_allclose((data - part.sel(date="2000Q1")).draws, expected[:, 38])
    np.testing.assert_allclose((part / data.std()).draws, part.draws / data.std().to_numpy()[:3])
    for wrong, message in ((data["c"], "Select it"), (data[["a", "b"]], "nothing for 'c'"), (data[:2], "share no")):
        with pytest.raises(ms.SpecificationError, match=message):
            wrong - part


def test_a_panel_less_an_estimate(wide):
    coords = {"date": wide.index, **Labels(wide.columns[::-1]).coords("response")}
    ones = ms.Estimate(xr.DataArray(np.ones((2, 12, 6)), coords, ("draw", "date", "response")))
    np.testing.assert_allclose((ms.Panel(wide) - ones).draws[0], wide.iloc[:, ::-1] - 1)
    np.testing.assert_allclose((wide - ones.sel(response=("NA", "eq"))).draws[0], wide["NA", "eq"] - 1)


def test_cumulated_variance_shares_are_those_of_the_level(known, least_squares):
    steps = least_squares.orth_ma_rep(5)
    steps[:, 1] = steps[:, 1].cumsum(axis=0)
    parts = (steps**2).cumsum(axis=0)
    shares = known.identify(ms.Cholesky()).fevd(5, cumulative="b")
    np.testing.assert_allclose(shares.draws[0], parts / parts.sum(axis=2, keepdims=True), atol=1e-12)


def test_results_and_figures_state_their_units(fit, shocks):
    paths = shocks.irf(5, shocks="b", size=0.25, cumulative="c")
    assert paths.unit == "each series' own units, for an impact of 0.25 on 'b'; cumulated for c"
    assert paths.unit in repr(paths) and paths.summary().attrs["unit"] == paths.unit
    assert f"Medians and 68% and 90% bands. Unit: {paths.unit}." in words(paths.plot(prob=(0.68, 0.9), title="Mine"))
    assert paths.sel(response="c").unit.endswith("; cumulated") and "cumulated" not in paths.sel(response="a").unit
    assert paths.combine({"c": 2}).unit.endswith("; cumulated") and (paths - paths).unit == paths.unit
    spillovers = fit.connectedness(5)
    assert "fraction" in spillovers.total.unit and (100 * spillovers.total).unit is None
    assert ms.Estimate(100 * spillovers.total.draws).unit is None
    assert spillovers.table().attrs["unit"] == "percent" and "percent" in str(spillovers.table())
    assert "fraction" in shocks.fevd(5).unit
