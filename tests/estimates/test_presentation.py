"""Joint bands, LaTeX tables, and long names and units in plots, on simulated draws."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import macrosvar as ms
from macrosvar.structure.labels import Labels


@pytest.fixture(scope="module")
def paths():
    """Five independent normal horizons after a restricted zero; in the second series they move as one."""
    values = np.random.default_rng(0).standard_normal((20_000, 6, 2))
    values[:, 1:, 1] = values[:, 1:2, 1]
    values[:, 0] *= 1e-17
    coords = {"horizon": np.arange(6), **Labels([("DE", "y"), ("US", "r_1")]).coords("response")}
    return ms.Estimate(xr.DataArray(values + 2 * (np.arange(6) > 0)[:, None], coords, ("draw", "horizon", "response")))


def test_joint_bands_are_sidak_for_independent_horizons_and_pointwise_for_equal_ones(paths):
    for joint, counts in ((True, [5, 1]), (["horizon", "response"], [6, 6])):
        upper = paths.summary(0.9, joint=joint)["upper"].to_numpy().reshape(6, 2)[1:] - 2
        # A quantile near 99% of 20,000 normal draws has an error of 0.028.
        np.testing.assert_allclose(upper, [stats.norm.isf((1 - 0.9 ** (1 / np.array(counts))) / 2)] * 5, atol=0.1)
    table = paths.sel(country="DE", series="y").summary(0.9, joint=True)
    draws = paths.draws.to_numpy()[:, 1:, 0]
    inside = ((table["lower"].to_numpy()[1:] <= draws) & (draws <= table["upper"].to_numpy()[1:])).all(axis=1)
    assert 0.9 <= inside.mean() < 0.901
    assert table.attrs["joint"] == ["horizon"]
    with pytest.warns(ms.MacroSVARWarning, match="outermost of the 10 draws"):
        ms.Estimate(paths.draws[:10]).summary(joint=True)


def test_plots_take_joint_bands_long_names_and_units(paths):
    figure = paths.plot(joint=True, names={"y": "Output", "DE": "Germany", ("US", "r_1"): "Rate"}, units={"y": "%"})
    assert [(axes.get_title(), axes.get_ylabel()) for axes in figure.axes] == [("Germany, Output", "%"), ("Rate", "")]
    top = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == paths.sel(country="DE").summary(joint=True)["upper"].max()
    with pytest.warns(ms.MacroSVARWarning, match="names= is not used"):
        figure = paths.sel(horizon=1).plot(names={"gdp": "GDP"}, units={"y": "%"})
    assert [tick.get_text() for tick in figure.axes[0].get_yticklabels()] == ["DE.y (%)", "US.r_1"]


def test_latex_has_a_cell_for_each_element_and_escapes_labels(paths, tmp_path):
    source = paths.sel(horizon=[0, 1]).to_latex(tmp_path / "table.tex", digits=1, names={("DE", "y"): "GDP & 5%"})
    assert source.splitlines()[:7] == [
        r"\begin{tabular}{lcc}",
        r"\toprule",
        r"horizon & GDP \& 5\% & US.r\_1 \\",
        r"\midrule",
        r"0 & $0.0$ $[0.0, 0.0]$ & $0.0$ $[0.0, 0.0]$ \\",
        r"1 & $2.0$ $[1.0, 3.0]$ & $2.0$ $[1.0, 3.0]$ \\",
        r"\bottomrule",
    ]
    assert r"68\% intervals" in source
    assert (tmp_path / "table.tex").read_text() == source
    assert "Response: DE.y." in paths.sel(horizon=1, response=("DE", "y")).to_latex()
