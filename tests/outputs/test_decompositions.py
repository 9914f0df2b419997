"""Decompositions, connectedness and exogenous responses against dense algebra and statsmodels."""

import numpy as np
import pytest

import macrosvar as ms


def test_the_historical_decomposition_sums_to_the_data_and_convolves_the_shocks(fit, data):
    shocks = fit.identify(ms.Cholesky(["b", "a"]))
    parts = shocks.historical_decomposition()
    assert list(parts.draws["shock"]) == ["b", "a", "unidentified", "initial conditions", "constant", "trend", "oil"]
    np.testing.assert_allclose(parts.draws.sum("shock") - data.iloc[2:, :3].to_numpy(), 0, atol=1e-9)
    paths, series = shocks.irf(5).draws.to_numpy(), shocks.series().draws.to_numpy()
    np.testing.assert_allclose(parts.draws[:, 5, :, :2], (paths[:, ::-1] * series[:, :6, None]).sum(axis=1), atol=1e-10)
    oil = fit.exogenous_responses(5).draws.to_numpy()[:, ::-1, :, 0]
    np.testing.assert_allclose(parts.sel(shock="oil").draws[:, 5], data["oil"].to_numpy()[2:8] @ oil, atol=1e-10)
    grouped = shocks.historical_decomposition(by={"both": ["a", "b"]}, responses="c", dates=slice("2000", None))
    expected = parts.sel(response="c", date=slice("2000", None), shock=["a", "b"]).draws.sum("shock")
    np.testing.assert_allclose(grouped.sel(shock="both", response="c").draws, expected, atol=1e-10)
    np.testing.assert_array_equal(shocks.historical_decomposition(dates="all").draws, parts.draws)
    with pytest.raises(ms.SpecificationError, match="at least one date"):
        shocks.historical_decomposition(dates=[])
    with pytest.raises(ms.SpecificationError, match="are correlated"):
        fit.identify(ms.Generalized()).historical_decomposition()
    with pytest.raises(ms.SpecificationError, match="belongs to a country"):
        shocks.historical_decomposition(by="country")


def test_exogenous_responses_follow_the_moving_average(known, least_squares):
    expected = least_squares.ma_rep(5) @ least_squares.params[2]
    np.testing.assert_allclose(known.exogenous_responses(5).draws[0, ..., 0], expected)
    np.testing.assert_allclose(known.exogenous_responses(5, permanent=True).draws[0, ..., 0], expected.cumsum(axis=0))


def test_connectedness_is_diebold_and_yilmaz(known, least_squares):
    moving, sigma = least_squares.ma_rep(5), least_squares.sigma_u
    theta = ((moving @ sigma) ** 2).sum(axis=0) / np.diag(sigma)
    theta /= np.einsum("hij,jk,hik->i", moving, sigma, moving)[:, None]
    generalized = known.identify(ms.Generalized())
    np.testing.assert_allclose(generalized.fevd(5).draws[0, -1], theta)
    theta /= theta.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(generalized.fevd(5, normalize=True).draws[0, -1], theta)
    np.testing.assert_allclose(generalized.fevd(5, normalize=True, shocks="b").draws[0, -1], theta[:, [1]])
    found = known.connectedness(5)
    np.testing.assert_allclose(found.shares.draws[0], theta)
    np.testing.assert_allclose(found.net.draws[0], theta.sum(axis=0) - 1)
    np.testing.assert_allclose(found.total.draws, 1 - np.trace(theta) / 3)
    assert found.table().loc["to others", "from others"] == pytest.approx(100 * (1 - np.trace(theta) / 3))
    regions = known.connectedness(5, by={"first": ["a", "b"]}).shares
    np.testing.assert_allclose(regions.sel(response="first", shock="rest").draws, theta[:2, 2].mean())
    with pytest.raises(ms.SpecificationError, match="is in both"):
        known.connectedness(by={"x": ["a", "b"], "y": ["b"]})


def test_too_many_draws_become_a_summary_or_a_refusal_with_the_size(fit, monkeypatch, tmp_path):
    shocks = fit.identify(ms.Cholesky())
    whole = shocks.irf(5, size=1)
    monkeypatch.setenv("MACROSVAR_MEMORY_GB", "0.0002")
    with pytest.warns(ms.MacroSVARWarning, match=r"Only the summary.*432\.0 kB"):
        reduced = shocks.irf(5, size=1)
    for prob in (0.68, 0.9):
        np.testing.assert_allclose(reduced.sel(shock="b").summary(prob), whole.sel(shock="b").summary(prob), atol=1e-12)
    assert len(reduced.plot().axes) == 9
    assert "summary of 1000 draws" in repr(reduced)
    for request in (lambda: reduced.draws, reduced.peak, lambda: reduced.summary(0.7)):
        with pytest.raises(ms.TooLargeError, match="Ask for less"):
            request()
    for request in (lambda: shocks.fevd(5), shocks.historical_decomposition, lambda: shocks.irf(500)):
        with pytest.raises(ms.TooLargeError, match=r"would take [\d.]+ [kM]B"):
            request()
