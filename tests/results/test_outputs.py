"""Responses, estimates, plots, reports and files, on simulated data with awkward labels."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.outputs.connectedness import Connectedness
from macrosvar.outputs.robust import RobustBounds
from macrosvar.structure.labels import Labels
from tests.helpers import simulated_var

A, B, C = "<script>alert(1)</script>", "=US$ 10y/1y $_", "Ölpreis.real"


@pytest.fixture(scope="module")
def fit():
    data = simulated_var().set_axis([A, B, C], axis=1)
    return ms.SVAR(data, 1, prior=ms.ConjugateMinnesota()).sample(100, progress=False)


@pytest.fixture(scope="module")
def shocks(fit):
    return fit.identify(ms.Cholesky([A, B]))


def test_size_cumulation_and_selection(shocks):
    paths = shocks.irf(6).draws
    own = paths.sel(horizon=0, response=B, shock=B)
    np.testing.assert_allclose(shocks.irf(6, size=0.25).draws.sel(shock=B), 0.25 * paths.sel(shock=B) / own)
    np.testing.assert_allclose(shocks.irf(6, size={C: -1}).sel(horizon=0, response=C).draws, -1)
    np.testing.assert_array_equal(shocks.irf(6, cumulative=None).draws, paths)
    partly = shocks.irf(6, cumulative=[C]).draws
    np.testing.assert_allclose(partly.sel(response=C), paths.sel(response=C).cumsum("horizon"))
    np.testing.assert_allclose(partly.sel(response=A), paths.sel(response=A))
    few = shocks.irf(horizons=[2, 6], responses=[C, A], shocks=B, cumulative=True).draws
    np.testing.assert_allclose(few, paths.cumsum("horizon").to_numpy()[:, [2, 6]][:, :, [2, 0], 1:], atol=1e-12)
    with pytest.raises(ms.SpecificationError, match="has no impact on"):
        shocks.irf(6, size={A: 1})


def test_what_is_not_identified_is_a_named_remainder(fit, shocks):
    shares = shocks.fevd(6).draws
    assert list(shares["shock"]) == [A, B, "unidentified"]
    np.testing.assert_allclose(shares, fit.identify(ms.Cholesky()).fevd(6).draws, atol=1e-12)


def test_summaries_combinations_and_peaks(shocks):
    paths = shocks.irf(6).sel(shock=A)
    values = paths.draws.to_numpy()
    row = paths.summary(prob=0.9).loc[3, C]
    column = values[:, 3, 2]
    assert list(row.index) == ["median", "lower", "upper", "mean", "sd"]
    np.testing.assert_allclose(row, [*np.quantile(column, [0.5, 0.05, 0.95]), column.mean(), column.std(ddof=1)])
    gap = paths.combine({B: 1, C: -2}, "gap").sel(response="gap")
    np.testing.assert_allclose(gap.draws, values[:, :, 1] - 2 * values[:, :, 2])
    np.testing.assert_array_equal(paths.combine(pd.Series({B: 1, C: -2})).draws[..., 0], gap.draws)
    with pytest.raises(ms.SpecificationError, match="at least one response"):
        paths.combine({})
    np.testing.assert_allclose((paths.sel(response=B) - 2 * paths.sel(response=C)).draws, gap.draws)
    np.testing.assert_array_equal(paths.peak("+").draws, values.argmax(axis=1))
    np.testing.assert_array_equal(paths.sel(horizon=slice(2, 4)).peak().draws, 2 + abs(values[:, 2:5]).argmax(axis=1))
    assert list(shocks.series().sel(date=slice("2000Q1", "2000-05")).draws["date"].values.astype(str)) == [
        "2000Q1",
        "2000Q2",
    ]
    for wrong, message in (
        ({"response": "Ölpreis"}, "Did you mean"),
        ({"horizon": 7}, "0 to 6"),
        ({"lag": 1}, "dimension"),
    ):
        with pytest.raises(ms.SpecificationError, match=message):
            paths.sel(**wrong)


def test_panel_labels_are_matched_and_not_parsed():
    pairs = [("U.S", "y"), ("U", "S.y"), ("DE", "y"), ("DE", "r")]
    values = np.arange(8.0).reshape(2, 4)
    estimate = ms.Estimate(xr.DataArray(values, Labels(pairs).coords("response"), ("draw", "response")))
    np.testing.assert_array_equal(estimate.sel(country="U", series="S.y").draws, values[:, 1])
    np.testing.assert_array_equal(estimate.sel(response=("U.S", "y")).draws, values[:, 0])
    np.testing.assert_array_equal(estimate.sel(series="y").draws, values[:, [0, 2]])
    assert list(estimate.summary().index) == pairs


def test_a_country_means_the_shocks_only_where_there_is_no_response():
    pairs = Labels([("US", "y"), ("DE", "y")])
    coords = pairs.coords("response") | pairs.coords("shock")
    paths = ms.Estimate(xr.DataArray(np.arange(8.0).reshape(2, 2, 2), coords, ("draw", "response", "shock")))
    german = paths.sel(response=("DE", "y"))
    xr.testing.assert_identical(german.sel(country="DE").draws, german.draws)
    np.testing.assert_array_equal(german.sel(shock_country="US").draws, [[2], [6]])
    with pytest.raises(ms.SpecificationError, match="country is already 'DE'"):
        german.sel(country="US")
    with pytest.raises(ms.SpecificationError, match="shock_country"):
        paths.combine({("US", "y"): 1}).sel(country="US")
    series = ms.Estimate(paths.draws.isel(response=0, drop=True))
    np.testing.assert_array_equal(series.sel(country="DE").draws, [[1], [5]])


def test_every_public_class_says_what_it_holds(fit):
    classes = [kind for name in ms.__all__ if isinstance(kind := getattr(ms, name), type)]
    assert not [kind for kind in classes if kind.__repr__ is object.__repr__]
    assert repr(fit.structure).startswith("Structure(VARForm, 3 series, 1 lag, ")
    shares = xr.DataArray(np.full((4, 2, 2), 0.5), {"response": [A, B], "shock": [A, B]}, ("draw", "response", "shock"))
    estimate = ms.Estimate(shares)
    for result, number in ((Connectedness(estimate), "50.0"), (RobustBounds(estimate, estimate, 1.0), "0.5")):
        page = result._repr_html_()
        assert number in repr(result) and f"<td>{number}</td>" in page and "<script" not in page


def test_exports_hold_the_numbers_in_memory(shocks, tmp_path):
    paths = shocks.irf(6)
    paths.to_csv(tmp_path / "a.csv"), paths.to_excel(tmp_path / "a.xlsx")
    for table in (pd.read_csv(tmp_path / "a.csv", dtype=object), pd.read_excel(tmp_path / "a.xlsx")):
        np.testing.assert_array_equal(table.iloc[:, 3:].astype(float), paths.summary())


def test_a_plot_shows_the_summary_and_overlays_another(shocks):
    paths = shocks.irf(6)
    figure = paths.sel(shock=A).plot(compare={"second": paths.sel(shock=B)}, label="first")
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes] == [A, B, C]
    lines = [line.get_ydata() for line in figure.axes[2].lines if len(line.get_ydata()) == 7]
    np.testing.assert_allclose(lines, [paths.sel(shock=s, response=C).summary()["median"] for s in (A, B)])
    assert [text.get_text() for text in figure.legends[0].texts] == ["first", "second"]
    for other, panels in (
        (paths.plot(), 6),
        (shocks.fevd(6).plot(kind="stacked"), 3),
        (paths.peak().plot(), 6),
        (shocks.equation(B).plot(), 1),
    ):
        other.canvas.draw()
        assert len(other.axes) == panels


def test_the_fit_summary_is_arviz(fit):
    import arviz

    table = fit.summary()
    row = table.loc[f"covariance[{A}, {B}]"]
    posterior = fit.to_arviz()["posterior"]["covariance"].to_numpy()[:, :, 0, 1]
    assert row["r_hat"] == pytest.approx(float(arviz.rhat(posterior)))
    assert row["ess_bulk"] == pytest.approx(float(arviz.ess(posterior)))
    assert len(table) == 12 + 9


def test_the_report_is_self_contained_and_labels_stay_text(shocks, tmp_path):
    ms.write_report(shocks, tmp_path / "report.html", title=A, notes=A, horizon=6)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page + shocks._repr_html_() + shocks.irf(6)._repr_html_()
    assert "&lt;script&gt;" in page
    assert C in page
    assert page.count("<img") == 3
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_results_come_back_whole_from_a_file(fit, shocks, tmp_path):
    fit.save(tmp_path / "fit.nc"), shocks.save(tmp_path / "shocks.nc")
    again = ms.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.posterior, fit.posterior)
    assert again.attrs == fit.attrs
    for other in (ms.load(tmp_path / "shocks.nc"), again.identify(ms.Cholesky([A, B]))):
        xr.testing.assert_identical(other.irf(6, size=1).draws, shocks.irf(6, size=1).draws)
        xr.testing.assert_identical(other.series().draws, shocks.series().draws)
        assert other.diagnostics.equals(shocks.diagnostics)
