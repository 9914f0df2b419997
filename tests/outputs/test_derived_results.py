"""Point estimates, edited shocks, counterfactuals and identified connectedness, on simulated data."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.kernels.system import LinearSystem

pytestmark = pytest.mark.filterwarnings("error::macrosvar.errors.MacroSVARWarning")


def reloaded(result, tmp_path):
    result.save(tmp_path / "result.nc")
    return ms.load(tmp_path / "result.nc")


@pytest.fixture(scope="module")
def shocks(fit):
    return fit.identify(ms.Cholesky())


def test_the_mean_fit_is_one_draw_at_the_mean_coefficients_and_covariance(fit, tmp_path):
    point = reloaded(fit.at_mean(), tmp_path)
    coefficients, covariance = (fit[name].draws.mean("draw").to_numpy() for name in ("coefficients", "covariance"))
    root = np.linalg.cholesky(covariance)
    responses = point.identify(ms.Cholesky()).irf(4)
    np.testing.assert_allclose(responses.draws[:, :2], [[root, coefficients[:, :3] @ root]], atol=1e-12)
    assert "posterior mean of SVAR" in repr(point)
    assert point.summary()["r_hat"].isna().all()
    assert "[" not in responses.to_latex()
    with pytest.raises(ms.SpecificationError, match="cannot go on"):
        point.extend(10)


@dataclass(frozen=True)
class Factors(ms.Form):
    def reads(self):
        return ms.Reads(("coefficients", "loadings"), ("log_variance",))

    def system(self, draw, constants, date):
        lags, exogenous = jnp.split(draw["coefficients"], [6], axis=1)
        factor = jnp.column_stack([jnp.diag(jnp.exp(draw["log_variance"] / 2)), draw["loadings"]])
        return LinearSystem(lags.reshape(3, 2, 3).swapaxes(0, 1), exogenous, factor)


def test_the_mean_covariance_survives_loadings_of_either_sign_and_drifting_variances(fit, tmp_path):
    rng = np.random.default_rng(0)
    loadings, logs = rng.choice([-1, 1], (1, 20, 1)) * np.array([1, 2, 0.5]), rng.standard_normal((1, 20, 78, 3))
    posterior = fit.posterior.isel(chain=[0], draw=slice(20)).assign(
        loadings=(("chain", "draw", "equation"), loadings), log_variance=(("chain", "draw", "date", "equation"), logs)
    )
    drifting = ms.Fit(posterior, xr.Dataset(), structure=replace(fit.structure, form=Factors()))
    point = reloaded(drifting.at_mean(), tmp_path)
    covariance = np.outer(loadings[0, 0], loadings[0, 0]) + np.diag(np.exp(logs[0, :, 5]).mean(axis=0))
    table = point.connectedness(0, date="all").shares.draws[0, ..., 5]
    squares = covariance**2 / np.diag(covariance)
    np.testing.assert_allclose(table, squares / squares.sum(axis=1, keepdims=True))


def test_renamed_and_flipped_shocks_keep_their_size_and_survive_a_file(shocks, tmp_path):
    edited = reloaded(shocks.flip("c").rename({"c": "policy", "a": "b", "b": "a"}), tmp_path)
    assert edited.names == ["b", "a", "policy"]
    for size in (None, 0.25):
        np.testing.assert_allclose(edited.irf(4, size=size).draws, shocks.irf(4, size=size).draws * [1, 1, -1])
    np.testing.assert_allclose(edited.flip("policy").irf(4, size=-1).draws, shocks.irf(4, size=-1).draws)
    total = edited.irf(4).sel(shock="policy") + shocks.irf(4).sel(shock="c")
    assert not total.draws.any()
    with pytest.raises(ms.SpecificationError, match="only once"):
        shocks.rename({"a": "b"})
    with pytest.raises(ms.SpecificationError, match="Unknown shock 'z'"):
        shocks.flip("z")


def test_the_median_target_is_the_draw_nearest_the_medians(shocks, tmp_path):
    paths = shocks.irf(4).draws.to_numpy().reshape(1000, -1)
    free = paths[:, paths.std(axis=0) > 1e-12]
    best = (((free - np.median(free, axis=0)) / free.std(axis=0)) ** 2).sum(axis=1).argmin()
    target = reloaded(shocks.median_target(4), tmp_path)
    np.testing.assert_allclose(target.irf(4).draws.to_numpy().ravel(), paths[best])
    assert target.diagnostics["median_target"] == best


def test_a_counterfactual_is_the_var_run_again_without_the_shock(known, least_squares, data):
    result = known.identify(ms.Cholesky()).counterfactual(without="b", during=slice("1995Q1", "1999Q4"))
    root, path = np.linalg.cholesky(least_squares.sigma_u), data[list("abc")].to_numpy().copy()
    for t, errors in enumerate(least_squares.resid, start=2):
        values = np.linalg.solve(root, errors) * [1, not 20 <= t < 40, 1]
        terms = [1, t + 1, data["oil"].iloc[t], *path[t - 1], *path[t - 2]]
        path[t] = terms @ least_squares.params + root @ values
    np.testing.assert_allclose(result.draws[0], path[2:], atol=1e-9)
    assert result.unit == "each series' own units"
    observed = result.sel(date=slice("1995Q1", "1996Q4"), response="b").plot().axes[0].lines[0]
    np.testing.assert_allclose(observed.get_ydata(), data["b"]["1995Q1":"1996Q4"])


def test_connectedness_takes_any_full_set_of_shocks(known, least_squares):
    order = [2, 0, 1]
    root = np.linalg.cholesky(least_squares.sigma_u[np.ix_(order, order)])[np.ix_(np.argsort(order), np.argsort(order))]
    squares = ((least_squares.ma_rep(4) @ root) ** 2).sum(axis=0)
    table = known.connectedness(4, scheme=ms.Cholesky(list("cab")))
    np.testing.assert_allclose(table.shares.draws[0], squares / squares.sum(axis=1, keepdims=True))
    assert r"to others & $" in table.to_latex()
    with pytest.raises(ms.SpecificationError, match="exactly one shock for each variable"):
        known.identify(ms.Cholesky()).rename({"a": "x", "b": "a"}).connectedness(4)
