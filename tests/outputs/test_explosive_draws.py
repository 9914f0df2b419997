"""Default plots and tables when a third of the draws explode."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text

import macrosvar as ms
from macrosvar.structure.labels import Labels


def words(figure):
    return " ".join(text.get_text().replace("\n", " ") for text in figure.findobj(Text))


@pytest.fixture(scope="module")
def roots(wild):
    lags = wild["coefficients"].draws.to_numpy()[..., :6]
    shift = np.broadcast_to(np.eye(3, 6), lags.shape)
    return np.abs(np.linalg.eigvals(np.concatenate([lags, shift], axis=1))).max(axis=1)


@pytest.fixture(scope="module")
def wild(fit):
    """In every third draw, series a has a root near 1.3."""
    coefficients = fit.posterior["coefficients"].to_numpy().copy()
    coefficients.reshape(1000, 3, -1)[::3, 0, 0] += 0.65
    return replace(fit, posterior=fit.posterior.assign(coefficients=(fit.posterior["coefficients"].dims, coefficients)))


def test_any_var_reports_and_trims_its_explosive_draws(wild, roots, tmp_path):
    assert 0.3 < (roots >= 1).mean() < 0.35
    assert f"{(roots >= 1).mean():.1%} are explosive" in repr(wild)
    assert wild.stability(1.3).unstable_share == (roots >= 1.3).mean()
    wild.trim(1).save(tmp_path / "trimmed.nc")
    trimmed = ms.load(tmp_path / "trimmed.nc")
    np.testing.assert_array_equal(trimmed["covariance"].draws, wild["covariance"].draws[roots < 1])
    np.testing.assert_array_equal((wild["covariance"] - trimmed["covariance"]).draws, 0)
    assert len(trimmed.trim(0.9)["covariance"].sel(equation="a").plot(kind="trace").axes[0].lines) == 4


@pytest.mark.parametrize(
    "output",
    [
        lambda fit: fit.identify(ms.Cholesky()).irf(30),
        lambda fit: fit.identify(ms.Cholesky()).historical_decomposition(),
        lambda fit: fit.forecast(30, exogenous={"oil": 0}),
        lambda fit: fit.exogenous_responses(30),
    ],
)
def test_they_are_warned_of_and_flatten_no_default_plot(fit, wild, output):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        calm = output(fit).sel(response="a").plot()
    with pytest.warns(ms.MacroSVARWarning, match=r"About 3\d% of the draws are explosive"):
        result = output(wild).sel(response="a")
    assert abs(result.summary()["mean"]).max() > 100
    figure = result.plot()
    assert "utlying draws" in words(figure) and "utlying" not in words(calm)
    assert max(np.ptp(axes.get_ylim()) for axes in figure.axes) < 6 * max(np.ptp(axes.get_ylim()) for axes in calm.axes)


@pytest.mark.filterwarnings("ignore:About")
def test_the_stack_still_adds_up_to_the_data_and_single_dates_stay_readable(wild, data):
    parts = wild.identify(ms.Cholesky()).historical_decomposition().sel(response="a")
    np.testing.assert_allclose(parts.plot().axes[0].lines[0].get_ydata(), data["a"][2:], atol=1e-8)
    last = parts.sel(date=data.index[-1])
    for figure in (last.plot(), last.sel(shock="a").plot()):
        assert np.ptp(figure.axes[0].get_xlim()) < 50


def test_kilians_decomposition(shared):
    data = ms.read_table(shared / "data/classics/kilian_2009.csv")
    shocks = ms.SVAR(data, 24, prior=ms.Flat()).sample(64, progress=False).identify(ms.Cholesky())
    with pytest.warns(ms.MacroSVARWarning, match="explosive"):
        parts = shocks.historical_decomposition(responses="rpo")
    demand = Labels(parts.draws["shock"].values).position(data.columns[1])
    outline = parts.plot().axes[0].collections[demand].get_paths()[0].vertices
    drawn = np.ptp(outline[outline[:, 0] == outline[:, 0].max(), 1])
    assert 20 < drawn < 56  # within 12 of the median, 32, or of least squares, 44
