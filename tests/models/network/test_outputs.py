"""Effects, tables, plots and files."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import macrosvar as ms


def first_draw(fit):
    return {name: values.to_numpy()[0, 0] for name, values in fit.posterior.items()}


def test_effects_match_the_stacked_matrix(case, fit):
    draw = first_draw(fit)
    stacked = linalg.block_diag(*np.tensordot(draw["gamma"], case.matrices, 1))
    response = np.linalg.inv(np.eye(len(stacked)) - draw["rho"] * stacked) * draw["beta"][0]
    for direction, axis in [("received", 1), ("emitted", 0)]:
        direct, total = np.diag(response).reshape(3, 12, 6), response.sum(axis=axis).reshape(3, 12, 6)
        expected = np.stack([direct, total - direct, total])
        for by, over in {(): (1, 2, 3), "unit": (1, 2), "year": (2, 3), ("unit", "year"): 2}.items():
            ours = fit.effects(by, direction=direction, draws=2).sel(regressor="shock").draws[0]
            np.testing.assert_allclose(ours, expected.mean(axis=over))
    assert fit.effects(["year", "unit"], draws=2).sel(year=2002, unit="U03").draws.shape == (2, 3, 2)
    assert fit.effects(draws=2).unit == "units of y, for a rise of one in the regressor"


def test_the_total_effect_is_beta_over_one_less_rho(average):
    expected = average["beta"] / (1 - average["rho"])
    np.testing.assert_allclose(average.effects().sel(effect="total").draws, expected.draws)


def test_the_long_run_is_where_the_response_settles(dynamic_case, dynamic_fit):
    draw = first_draw(dynamic_fit)
    mixed, level, path = np.tensordot(draw["gamma"], dynamic_case.matrices[:, 12], 1), np.zeros((6, 6)), []
    for _ in range(2000):
        right = draw["phi"] * level + draw["theta"] * mixed @ level + draw["beta"][1] * np.eye(6)
        path.append(level := np.linalg.solve(np.eye(6) - draw["rho"] * mixed, right))
    for long_run, response in [(False, path[0]), (True, path[-1])]:
        ours = dynamic_fit.effects(["year", "unit"], long_run=long_run, draws=1).sel(year=2002, regressor="local")
        expected = [np.diag(response), response.sum(axis=1)]
        np.testing.assert_allclose(ours.draws[0].sel(effect=["direct", "total"]), expected)


def test_unstable_draws_are_counted_and_dropped_only_when_asked(dynamic_case, dynamic_fit):
    draws, rng = dynamic_fit.posterior.isel(draw=slice(50)), np.random.default_rng(0)
    wild = {name: (("chain", "draw"), rng.uniform(-0.95, 0.95, (4, 50))) for name in ("rho", "phi", "theta")}
    fit = dataclasses.replace(dynamic_fit, posterior=draws.assign(wild))
    rho, phi, theta = (fit[name].draws.to_numpy()[:, None, None] for name in wild)
    roots = np.linalg.eigvals(np.tensordot(fit["gamma"].draws, dynamic_case.matrices[:, ::12], 1))
    stable = np.abs((phi + theta * roots) / (1 - rho * roots)).max(axis=(1, 2)) < 1
    assert 0 < fit.unstable_share == pytest.approx(1 - stable.mean())
    with pytest.raises(ms.SpecificationError, match="drop_unstable"):
        fit.effects(long_run=True)
    assert fit.effects(long_run=True, drop_unstable=True).draws["draw"].values.tolist() == list(np.flatnonzero(stable))


def test_quantiles_cover_parameters_and_effects(fit):
    table = fit.quantiles([0.16, 0.5])
    assert table.loc["gamma[w1]", 0.16] == pytest.approx(fit["gamma"].summary().loc["w1", "lower"])
    assert table.loc["indirect[local]", 0.5] == pytest.approx(
        fit.effects().summary().loc[("indirect", "local"), "median"]
    )


def test_mixing(fit, average):
    table, summary = fit.mixing(), fit.summary()
    np.testing.assert_allclose(table["ess_bulk"], summary["ess_bulk"])
    np.testing.assert_allclose(table["inefficiency"] * table["ess_bulk"], 4000)
    assert (abs(table["mode"] - table["mean"]) < 2 * summary["sd"]).all()
    assert table["geweke_p"].min() > 1e-3 / len(table)
    drifting = fit.posterior.assign(alpha=fit.posterior["alpha"] + (fit.posterior["draw"] < 100))
    assert dataclasses.replace(fit, posterior=drifting).mixing().loc["alpha", "geweke_p"] < 1e-6
    np.testing.assert_allclose(average.mixing()["mean"], average.subset().summary()["mean"])


def test_similarity_is_the_correlation_of_the_links(case, fit):
    links = case.matrices[:, :, ~np.eye(6, dtype=bool)]
    np.testing.assert_allclose(fit.similarity(), np.corrcoef(links.reshape(3, -1)))
    np.testing.assert_allclose(fit.similarity(2003), np.corrcoef(links[:, -1]))


def test_plots(average):
    figure = average.plot_weights()
    assert "simulated" in figure.get_suptitle()
    left_out = [axes.containers[0][0].get_height() for axes in figure.axes]
    np.testing.assert_allclose(left_out, 1 - average.inclusion()["probability"], atol=1e-3)
    assert len(average.plot_network("w1", 2002, links=7).axes[0].patches) == 7
    assert len(average.plot_network().axes[0].texts) == 6
    np.testing.assert_allclose(average.plot_similarity().axes[0].images[0].get_array(), average.similarity())


def test_a_saved_fit_keeps_its_outputs(dynamic_fit, tmp_path):
    dynamic_fit.save(tmp_path / "fit.nc")
    again = ms.load(tmp_path / "fit.nc")
    asked = {"by": "year", "long_run": True, "drop_unstable": True, "draws": 20}
    xr.testing.assert_identical(again.effects(**asked).draws, dynamic_fit.effects(**asked).draws)
    pd.testing.assert_series_equal(again.evidence(), dynamic_fit.evidence())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effects("country"), "unit"),
        (lambda fit: fit.effects(direction="out"), "emitted"),
        (lambda fit: fit.effects(draws=0), "draws"),
        (lambda fit: fit.similarity(1990), "2001 to 2003"),
        (lambda fit: fit.plot_network("w9"), "Unknown network"),
        (lambda fit: fit.quantiles([5]), "probs"),
        (lambda fit: fit.identify(), "not a VAR"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(ms.SpecificationError, match=message):
        call(fit)


def test_a_reloaded_fit_goes_on(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    longer = ms.load(tmp_path / "fit.nc").extend(100, progress=False)
    xr.testing.assert_identical(longer.posterior, fit.extend(100, progress=False).posterior)
    assert longer.effects().draws.sizes["draw"] == 4400
