import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.errors import MacroSVARWarning, SpecificationError
from macrosvar.kernels.stability import largest_root, spectral_radius
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.gvar.arrays import GVARForm
from macrosvar.models.gvar.layout import country_layout
from macrosvar.results.stability import GlobalFit, StabilityError, with_stability
from macrosvar.structure.form import Structure


def rotation(modulus, angle):
    return modulus * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_radius_matches_dense_eigenvalues_in_hard_cases(x64):
    rng = np.random.default_rng(0)
    leading = [
        rotation(1.06, np.pi / 2),  # its real part is zero
        rotation(1.049, 0.002),
        np.diag([-1.2, 1.19]),
        np.array([[1.0, 1.0], [0.0, 1.0]]),  # a repeated unit root
        np.diag([1.0501, 1.05]),
        np.diag([900.0, 1.0]),
    ]
    matrices = []
    for block in leading:
        for _ in range(10):
            inner = np.diag(rng.uniform(0.9, 1, 30))
            inner[:2, :2] = block
            basis = rng.normal(size=(30, 30)) * 10 ** rng.uniform(-4, 4, (30, 1))  # series in very different units
            matrices.append(basis @ inner @ np.linalg.inv(basis))
    radius = jax.jit(jax.vmap(spectral_radius))
    np.testing.assert_allclose(radius(np.array(matrices)), np.abs(np.linalg.eigvals(matrices)).max(axis=1), rtol=1e-3)
    assert not np.asarray(radius(np.zeros_like(matrices))).any()


def test_root_of_a_system_solves_its_polynomial_and_lowers_for_cuda(x64):
    system = LinearSystem(np.array([[[1.0]], [[-2.4]]]), np.zeros((1, 0)), np.eye(1), np.array([[2.0]]))
    np.testing.assert_allclose(jax.jit(largest_root)(system), np.abs(np.roots([2, -1, 2.4])).max(), rtol=1e-3)
    assert jax.export.export(jax.jit(largest_root), platforms=["cuda"])(system).platforms == ("cuda",)


def fit_with(ragged, weights, own, foreign=0.0):
    """Draws of y = own y(-1) + foreign y*(-1) in every country but the US, where y is noise."""
    layout = country_layout(ragged.select(series="y"), weights, 1)
    coefficients = np.zeros((2, len(own) // 2, *layout.mask.shape))
    coefficients[..., 1:, layout.regressors.index("y(-1)")] = np.reshape(own, (2, -1, 1))
    coefficients[..., 1:, layout.regressors.index("y*(-1)")] = foreign
    dims, ones = ("chain", "draw", "equation", "regressor"), np.ones(coefficients.shape[:3])
    arrays = {
        "coefficients": (dims, coefficients),
        "error_links": ((*dims[:3], "position"), 0 * ones[..., None]),
        "variance": (dims[:3], ones),
    }
    structure = Structure(GVARForm(False, layout.yearly), layout.observations, layout.terms, layout.constants())
    return GlobalFit(xr.Dataset(arrays, layout.coords()), structure=structure)


@pytest.fixture(scope="module")
def fit(ragged, yearly):
    return fit_with(ragged, ms.Weights(yearly.matrix(year=2000)), [0.5, 1.0500001, -1.2, 1.0499999, 1.3, 2.0])


def test_share_is_exact_at_the_limit_and_always_reported(fit):
    assert fit.stability().unstable_share == pytest.approx(4 / 6)
    assert fit.stability(1.25).unstable_share == pytest.approx(2 / 6)
    assert fit.stability().plot().axes[0].get_title().startswith("66.7%")
    with pytest.warns(MacroSVARWarning, match="66.7% of 6 draws"):
        assert "66.7% of 6 draws" in repr(with_stability(fit, False))
    with pytest.raises(SpecificationError, match="same at every date"):
        fit.stability(date="2005Q1")


def test_trimming_gives_a_new_fit_that_can_be_saved(fit, tmp_path):
    fit.trim().save(tmp_path / "trimmed.nc")
    trimmed = ms.load(tmp_path / "trimmed.nc")
    kept = trimmed["coefficients"].sel(equation=("DE", "y"), regressor="y(-1)").draws
    assert kept.values.tolist() == [0.5, 1.0499999]
    assert "2 of 6 draws" in repr(trimmed)
    assert "1 of 6 draws" in repr(trimmed.trim(1))
    assert fit.posterior.sizes["draw"] == 3


def test_trimming_that_leaves_nothing_keeps_the_fit(fit):
    with pytest.raises(StabilityError, match=r"None of the 6 draws.*best has 0\.500") as caught:
        fit.trim(0.4)
    assert caught.value.fit is fit


def test_yearly_weights_give_a_share_for_each_date(ragged, yearly):
    own = np.linspace(0.5, 0.9, 20)
    fit = fit_with(ragged, ms.Weights({year: yearly.matrix(year=year) for year in yearly.years}), own, 0.5)
    lagged = [yearly.matrix(year=date.year).to_numpy()[1:, 1:] for date in ragged.dates[:-1]]
    unstable = own[:, None] + 0.5 * np.abs(np.linalg.eigvals(lagged)).max(axis=1) >= 1.05
    found = fit.stability()
    assert isinstance(found.unstable_share, pd.Series)
    np.testing.assert_array_equal(found.unstable_share, unstable.mean(axis=0))
    assert "on average over 39 dates" in repr(found)
    assert len(found.plot().axes[0].lines[0].get_ydata()) == 39
    assert fit.trim().posterior.sizes["draw"] == (~unstable.any(axis=1)).sum()
    assert fit.trim(date="2005Q2").posterior.sizes["draw"] == (~unstable[:, 20]).sum()
