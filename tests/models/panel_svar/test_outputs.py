"""Outputs and invariants, on simulated data."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.models.panel_svar import StructuralEquations, posterior
from macrosvar.runtime.compiling import compiled
from tests.models.panel_svar.systems import COUNTRIES, FINANCE, TRADE, build, market, small_panel


@pytest.fixture(scope="module")
def few(fit):
    return type(fit)(fit.posterior.isel(draw=slice(10)), fit.sample_stats, fit.constant_data, fit.attrs, fit.structure)


def _dense(fit):
    """A, B and χ of the first draw."""
    b, loadings = fit["lag_coefficients"].draws.to_numpy()[0], fit["loadings"].draws.to_numpy()[0, :, 0]
    lag = np.zeros((8, 8))
    for row in range(8):
        for series, links in enumerate((TRADE, FINANCE)):
            lag[row, series::2] = b[row, series] * np.eye(4)[row // 2] + b[row, 2 + series] * links[row // 2]
    return fit["A"].draws.to_numpy()[0], lag, np.kron(loadings, [1, 0])


def test_unit_responses_match_dense_algebra(few):
    a, lag, loadings = _dense(few)
    responses = few.identify().irf(2, size="unit")
    impact = np.linalg.solve(a, np.column_stack([np.eye(8), loadings]))
    for horizon in range(3):
        expected = np.linalg.matrix_power(np.linalg.solve(a, lag), horizon) @ impact
        np.testing.assert_allclose(responses.draws[0, horizon], expected, atol=1e-12)
    picked = responses.sel(shock=("global", "supply"), country="C", series="p", horizon=0)
    assert picked.draws[0] == pytest.approx(impact[5, 8])


def test_shocks_reproduce_the_data(few):
    a, lag, loadings = _dense(few)
    y, series = few.structure.observations.to_numpy(), few.identify().series().draws.to_numpy()[0]
    errors = y[1:] @ a.T - y[:-1] @ lag.T - few["lag_coefficients"].sel(regressor="constant").draws.to_numpy()[0]
    rebuilt = series[:, :8] * np.sqrt(few["variances"].draws.to_numpy()[0]) + series[:, 8:] * loadings
    np.testing.assert_allclose(rebuilt, errors, atol=1e-10)
    np.testing.assert_array_equal(series[:, 8], few["global_shocks"].draws[0, :, 0])


def test_grouped_shares_sum_to_one_and_follow_the_responding_country(few):
    shares, grouped = few.identify().fevd(4), few.fevd_by_origin(4)
    np.testing.assert_allclose(grouped.draws.sum("shock"), 1)
    for country in COUNTRIES:
        ours, each = grouped.sel(response=(country, "p")), shares.sel(response=(country, "p"))
        abroad = each.sel(shock=[(other, "demand") for other in COUNTRIES if other != country]).draws.sum("shock")
        np.testing.assert_allclose(ours.sel(shock=("foreign", "demand")).draws, abroad)
        np.testing.assert_allclose(
            ours.sel(shock=("domestic", "supply")).draws, each.sel(shock=(country, "supply")).draws
        )
    origins = few.fevd_by_origin(4, by="origin")
    assert list(origins.draws["shock"]) == ["domestic", "foreign", "global"]
    assert origins.unit == shares.unit == "fraction of the variance, from 0 to 1"
    np.testing.assert_allclose(origins.sel(shock="global").draws, shares.sel(shock=("global", "supply")).draws)
    assert len(grouped.sel(series="q").plot(kind="stacked").axes) == 4


def test_correlation_matches_dates_and_frequencies(simulated, few):
    truth = simulated[1].common["1995Q1":]
    expected = np.corrcoef(few["global_shocks"].sel(date=slice("1995Q1", None)).draws[3, :, 0], truth)[0, 1]
    months = pd.period_range("1995-01", periods=3 * len(truth), freq="M")
    monthly = pd.Series(np.repeat(truth.to_numpy(), 3) + np.outer(truth.to_numpy() ** 2, [1, 0, -1]).ravel(), months)
    for series in (truth, monthly.rename("truth")):
        assert few.correlation(series).sel(shock="supply", series="truth").draws[3] == pytest.approx(expected)
        assert few.correlation(series).unit == "correlation, from -1 to 1"
    with pytest.raises(ms.DataError, match="at least 8 of the model's dates"):
        few.correlation(monthly.set_axis(months + 600))


def test_savage_dickey_gives_no_figure_from_a_few_draws(fit):
    with pytest.warns(ms.ConvergenceWarning, match="effective draws"):
        table = fit.savage_dickey()
    assert list(table.index) == ["supply", "all"] and (table["effective_draws"] < 30).all()
    assert table["log_bayes_factor"].isna().all()


@pytest.mark.slow
def test_the_anchor_signs_the_global_shock(fit, x64):
    assert (fit["loadings"].sel(country="A").draws > 0).all()
    first, third = (build(small_panel()[0], anchor=country).data for country in "AC")
    position = {"free": np.zeros((3, 4)), "global_shocks": fit["global_shocks"].draws.to_numpy()[0]}
    ours, theirs = (compiled(posterior.record)(jax.random.key(0), position, data) for data in (first, third))
    for name in ("loadings", "global_shocks"):
        np.testing.assert_allclose(ours[name], -theirs[name])


def test_a_saved_fit_needs_no_user_code(few, tmp_path):
    few.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.fevd_by_origin(4).draws, few.fevd_by_origin(4).draws)
    figure = loaded.plot_priors(["alpha", "share"], ["B", "D"], compare={"again": few})
    assert [axes.get_title() for axes in figure.axes] == ["alpha, B", "share, B", "alpha, D", "share, D"]
    x, density = figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(density, 60 * x**2 * (1 - x) ** 3, atol=2e-3)


@pytest.mark.slow
def test_order_and_units_do_not_change_the_posterior(x64):
    panel, written = small_panel(40)[0], market().amend(priors={"det(A)": ms.AsymmetricT(2, 4, 3, 1)})
    rng = np.random.default_rng(0)
    points = [{"free": 0.5 * rng.standard_normal((3, 4)), "global_shocks": rng.standard_normal((39, 1))} for _ in "abc"]

    def density(panel, equations, order=slice(None)):
        data, run = build(panel, equations=equations).data, compiled(posterior.log_collapsed)
        return np.diff([run(data, point | {"free": point["free"][:, order]}) for point in points])

    swapped = StructuralEquations(dict(reversed(written.equations.items())), written.priors, written.lag_priors)
    reordered = density(panel.select(COUNTRIES[::-1], ["p", "q"]), swapped, slice(None, None, -1))
    np.testing.assert_allclose(reordered, density(panel, written), rtol=1e-9)

    frame = panel.frame * np.tile([1, 1e4], 4)
    in_units = market().amend(
        {"supply": "q = alpha * p / 1e4", "demand": "q = beta * (p - share * foreign(p)) / 1e4 + 0.2 * foreign(q)"}
    )
    np.testing.assert_allclose(density(ms.Panel(frame), in_units), density(panel, market()), rtol=1e-8)


@pytest.mark.slow
def test_a_weight_of_zero_leaves_a_date_out(x64):
    panel, rng = small_panel(40)[0], np.random.default_rng(0)
    free, shocks = 0.5 * rng.standard_normal((3, 3, 4)), rng.standard_normal((3, 39, 1))
    shocks[:, -2:] = 3

    def density(model):
        dates, run = len(model.structure.dates), compiled(posterior.log_collapsed)
        return np.diff(
            [run(model.data, {"free": f, "global_shocks": g[:dates]}) for f, g in zip(free, shocks, strict=True)]
        )

    weighted = build(panel, downweight={"1992": 0.25, ("1999Q3", "1999Q4"): 0})
    shorter = build(panel.select(end="1999Q2"), downweight={"1992": 0.25})
    np.testing.assert_allclose(density(weighted), density(shorter), rtol=1e-9)
    np.testing.assert_allclose(weighted.data.regressions.current[0, 7, :2], 0.5 * panel["A"].loc["1992Q1"])
