"""`GVAR` against least squares and dense algebra, and its invariants."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

import macrosvar as ms
from macrosvar.errors import DataError, SpecificationError
from macrosvar.estimates.convergence import r_hat_and_ess
from macrosvar.models.gvar import GlobalUnit, GVARPrior
from macrosvar.results.shocks import directions_of
from tests.helpers import assert_within_error, mean_and_error, z_limit

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")

COUNTRIES = ["US", "DE", "FR"]
LOOSE = GVARPrior(
    tightness=dict.fromkeys(["own lags", "other lags", "current foreign", "lagged foreign", "errors"], 1e3),
    constant_variance=1e6,
)


@pytest.fixture(scope="module")
def truth():
    return ms.simulate.global_var(COUNTRIES, ["y", "r"], 200)


def constant_fit(panel, weights, prior=LOOSE):
    return ms.GVAR(panel, weights, 1, prior=prior, stochastic_volatility=False).sample(500, 100, 2, progress=False)


@pytest.fixture(scope="module")
def fit(truth):
    return constant_fit(truth.data, truth.weights)


@pytest.fixture(scope="module")
def rich(ragged, yearly):
    """Everything at once: ragged series, yearly weights, separate units, two lags and stochastic volatility."""
    units = {"US": "oil", "bank": GlobalUnit("bank", weights={"DE": 3, "JP": 1}, affects=["DE", "JP"])}
    prior = GVARPrior("horseshoe", persistence=0)
    model = ms.GVAR(ragged, yearly, 2, foreign_lags=1, units=units, trend=True, prior=prior)
    return model, model.sample(20, 30, chains=1, progress=False)


def dense(fit, truth, draw=0):
    """G, F and the errors' covariance of one draw, from link matrices as in the textbooks."""
    posterior = fit.posterior.isel(chain=0, draw=draw)
    links = np.kron(truth.weights.matrix().to_numpy(), np.eye(2))

    def blocks(*names):
        return block_diag(*np.split(posterior["coefficients"].sel(regressor=list(names)).to_numpy(), 3))

    root = np.linalg.solve(np.eye(6) - block_diag(*np.split(posterior["error_links"].to_numpy(), 3)), np.eye(6))
    lag = blocks("y(-1)", "r(-1)") + blocks("y*(-1)", "r*(-1)") @ links
    return np.eye(6) - blocks("y*", "r*") @ links, lag, root @ np.diag(posterior["variance"]) @ root.T


def moving_average(current, lag, horizon):
    inverse = np.linalg.inv(current)
    return np.stack([np.linalg.matrix_power(inverse @ lag, h) @ inverse for h in range(horizon + 1)])


def test_loose_prior_gives_least_squares(fit, truth):
    data = truth.data.frame
    star = data @ np.kron(truth.weights.matrix().to_numpy(), np.eye(2)).T
    x = np.column_stack([data["DE"][:-1], star.iloc[1:, 2:4], star.iloc[:-1, 2:4], np.ones(199)])
    squares = [sm.OLS(data["DE", series].to_numpy()[1:], x).fit() for series in "yr"]
    draws = fit.posterior["coefficients"].sel(equation=["DE.y", "DE.r"])
    assert list(draws["regressor"]) == ["y(-1)", "r(-1)", "y*", "r*", "y*(-1)", "r*(-1)", "constant"]
    mean, error = mean_and_error(draws)
    assert_within_error(mean, [one.params for one in squares], error)
    # The first equation's marginal posterior is Student's t around least squares.
    variance, error = mean_and_error((draws[:, :, 0] - squares[0].params) ** 2)
    assert_within_error(variance, squares[0].bse ** 2 * 192 / 190, error)


def test_own_lags_of_simulated_data_are_recovered(fit, truth):
    own = fit["coefficients"].sel(regressor=["y(-1)", "r(-1)"]).draws
    assert (abs(own.mean("draw") - truth.truth["own"].reshape(6, 2)) / own.std("draw")).max() < z_limit(12)


def test_generalised_responses_and_shares_match_pesaran_and_shin(fit, truth):
    current, lag, covariance = dense(fit, truth)
    paths = moving_average(current, lag, 6)
    expected = paths @ covariance / np.sqrt(np.diag(covariance))
    shocks = fit.identify(ms.Generalized(), draws=2)
    np.testing.assert_allclose(shocks.irf(6).draws[0], expected, atol=1e-12)
    total = np.einsum("hij,jk,hik->hi", paths, covariance, paths).cumsum(axis=0)
    np.testing.assert_allclose(shocks.fevd(6).draws[0], (expected**2).cumsum(axis=0) / total[..., None], atol=1e-12)
    roots = np.abs(np.linalg.eigvals(np.linalg.solve(current, lag))).max()
    assert float(fit.stability().roots.draws[0]) == pytest.approx(roots, rel=1e-3)
    assert "0.0% of 200 draws" in repr(fit)


def test_regional_shock_and_regional_average(fit, truth):
    current, lag, covariance = dense(fit, truth)
    shares = np.array([0, 0, 0, 0.6, 0, 0.4])
    expected = moving_average(current, lag, 6) @ covariance @ shares / np.sqrt(shares @ covariance @ shares)
    shocks = fit.identify(ms.Generalized({"euro": {("DE", "r"): 3, ("FR", "r"): 2}}), draws=2)
    np.testing.assert_allclose(shocks.irf(6).draws[0, ..., 0], expected, atol=1e-12)
    average = shocks.irf(6, size=0.25).average({"euro": ["DE", "FR"]}, {"US": 9, "DE": 3, "FR": 2})
    path = average.sel(country="euro", series="r").draws[0].squeeze()
    np.testing.assert_allclose(path, 0.25 * expected @ shares / (expected[0] @ shares), atol=1e-12)


def test_cholesky_within_a_country(fit, truth):
    current, lag, covariance = dense(fit, truth)
    expected = moving_average(current, lag, 6)[:, :, 3] * np.linalg.cholesky(covariance[2:4, 2:4])[1, 1]
    found = fit.identify(ms.Cholesky(block="DE"), draws=2).irf(6, shocks=("DE", "r"))
    np.testing.assert_allclose(found.draws[0, ..., 0], expected, atol=1e-12)


def test_signs_within_a_country_move_only_its_errors(fit, truth):
    policy = ms.Shock("policy", ms.Response("US.r", "+"), ms.Response(("US", "y"), "-"), block="US")
    shocks = fit.identify(ms.SignRestrictions(policy), draws=200)
    assert directions_of(shocks).own == {
        "policy": ("US", "r")
    }  # which gives it a country in a historical decomposition
    impact = shocks.irf(6).draws[:, 0, :, 0].to_numpy()
    assert (impact[:, 1] > 0).all()
    assert (impact[:, 0] < 0).all()
    current, _, _ = dense(fit, truth, directions_of(shocks).source[0, 0])
    np.testing.assert_allclose((current @ impact[0])[2:], 0, atol=1e-12)


def test_units_and_base_levels_change_only_units(truth):
    factors = np.tile([100, 0.001], 3)
    panels = truth.data, truth.data.with_frame((truth.data.frame + 50) * factors)
    first, second = (constant_fit(panel, truth.weights, "minnesota") for panel in panels)
    paths = [one.identify(ms.Generalized(), draws=2).irf(6).draws for one in (first, second)]
    np.testing.assert_allclose(paths[1] / factors[:, None], paths[0], atol=1e-7)


def test_order_of_countries_changes_only_order(fit, truth):
    other = constant_fit(truth.data.select(COUNTRIES[::-1]), truth.weights).posterior["coefficients"]
    ours, error = mean_and_error(fit.posterior["coefficients"])
    theirs, their_error = mean_and_error(other.sel(equation=fit.posterior["equation"]))
    assert_within_error(ours, theirs, np.hypot(error, their_error))


def test_stacked_system_reproduces_each_country_fit(rich):
    model, fit = rich
    layout, draw = model._layout, fit.posterior.isel(chain=0, draw=0)
    residuals = layout.y - np.einsum("etk,ek->te", layout.x, draw["coefficients"])
    sizes = np.bincount(layout.unit)
    parts = np.split(draw["error_links"].to_numpy(), sizes.cumsum()[:-1])
    lower = block_diag(*(part[:, :size] for part, size in zip(parts, sizes, strict=True)))
    sds = np.sqrt(fit.structure.constants["floor"] + np.exp(draw["log_variance"].to_numpy().astype(float)))
    found = fit.identify(ms.Cholesky(), date="all").series().draws[0]
    np.testing.assert_allclose(found, (residuals - residuals @ lower.T) / sds, atol=1e-9)
    assert not draw["coefficients"].to_numpy()[~layout.mask].any()


def test_shares_sum_to_one_and_survive_a_file(rich, tmp_path):
    _, fit = rich
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    shares = [one.identify(ms.Cholesky()).fevd(3).draws for one in (fit, loaded)]
    np.testing.assert_allclose(shares[0].sum("shock"), 1)
    np.testing.assert_array_equal(*shares)
    assert repr(fit).splitlines()[-1] == repr(loaded).splitlines()[-1]
    assert "At 2009Q4" in repr(loaded)
    assert loaded["global_variance"].sel(unit="bank", group="errors").draws.shape == (20,)


def test_sweep_lowers_for_cuda(x64, rich):
    model, _ = rich

    def step(key):
        algorithm = model.sweep(model.data)
        return algorithm.step(key, algorithm.init(model.initial(key, model.data)))[0].position

    assert jax.export.export(jax.jit(step), platforms=["cuda"])(jax.random.key(0)).platforms == ("cuda",)


def test_a_rate_that_rarely_moves_keeps_a_finite_variance(rich, ragged, yearly):
    frame = ragged.to_frame()
    frame["JP", "r"] = np.repeat([1.0, 1.5, 1.25, 2.0], 10)
    units = {"US": "oil", "bank": GlobalUnit("bank", weights={"DE": 3, "JP": 1}, affects=["DE", "JP"])}
    model = ms.GVAR(ragged.with_frame(frame), yearly, 2, foreign_lags=1, units=units, trend=True, prior="horseshoe")
    fit = model.sample(20, 1000, chains=1, progress=False)
    own = fit["coefficients"].sel(equation=("JP", "r"), regressor="r(-1)").draws
    assert 1e-6 < own.std() < 0.2
    assert fit.structure.constants["floor"][model._layout.variables.position(("JP", "r"))] == pytest.approx(0.025**2)


def test_dates_with_no_weight_are_left_out(truth):
    options = {"prior": LOOSE, "stochastic_volatility": False}
    model = ms.GVAR(truth.data, truth.weights, 1, downweight={(None, truth.data.dates[100]): 0}, **options)
    posterior = model.sample(500, 100, 2, progress=False).posterior
    squares = sm.OLS(model._layout.y[100:, 0], model._layout.x[0, 100:]).fit()
    mean, error = mean_and_error(posterior["coefficients"][:, :, 0])
    assert_within_error(mean, squares.params, error)
    mean, error = mean_and_error(posterior["variance"][:, :, 0])
    assert_within_error(mean, squares.ssr / (squares.df_resid - 2), error)


def test_nearly_identical_errors_do_not_stall_the_chain(truth):
    frame = truth.data.frame
    frame["DE", "r"] = 0.02 * frame["DE", "r"] - frame["DE", "y"]
    fit = constant_fit(truth.data.with_frame(frame), truth.weights, "minnesota")
    draws = fit.posterior["coefficients"].sel(equation="DE.y").to_numpy()
    assert r_hat_and_ess(draws)[1].min() > 100


@pytest.mark.slow
def test_a_lone_date_keeps_its_rotation_over_the_sample_and_a_span_of_one_does_not(rich):
    fit = rich[1]
    date, scheme = fit.structure.dates[5], ms.Cholesky()
    lone, span = (fit.identify(scheme, date=when) for when in (date, slice(date, date)))
    assert lone.series().draws.get_index("date").equals(fit.structure.dates)
    np.testing.assert_allclose(span.series().draws, lone.series().sel(date=[date]).draws, atol=1e-9)
    with pytest.raises(SpecificationError, match="at some dates only"):
        span.historical_decomposition()


def test_residuals_correlation_across_countries(fit, truth):
    table = fit.residual_checks()
    errors = fit.residuals().summary()["mean"].unstack(["country", "series"])
    for column, values in (("cross_country", errors), ("cross_country_data", truth.data.frame.diff().iloc[1:])):
        for country, series in table.index:
            others = [np.corrcoef(values[country, series], values[c, series])[0, 1] for c in COUNTRIES if c != country]
            assert table.loc[(country, series), column] == pytest.approx(np.mean(others))


def test_persistence_by_series_and_variable(truth):
    prior = GVARPrior(persistence={("DE", "y"): 0.5, "y": 0}, standardize=False)
    data = ms.GVAR(truth.data, truth.weights, 1, prior=prior).data
    assert data.shrinkage.mean.sum(axis=(2, 3)).tolist() == [[0, 1], [0.5, 1], [0, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prior": "normalgamma"}, "Did you mean 'normal-gamma'"),
        (lambda: {"prior": ms.Minnesota()}, "GVARPrior"),
        (lambda: {"prior": GVARPrior(tightness=0.2)}, "is a dict"),
        (lambda: {"prior": GVARPrior(tightness={"own lags": 0})}, "above 0"),
        (lambda: {"prior": GVARPrior(persistence={"gdp": 0})}, "Unknown series"),
        (lambda: {"prior": GVARPrior(phi_a=0)}, "phi_a must be"),
        (lambda: {"stochastic_volatility": "yes"}, "stochastic_volatility"),
        (lambda: {"downweight": {"2000": 0}}, "discounts unusual dates"),
        (lambda: {"panel": pd.DataFrame()}, "must be a Panel"),
        (lambda: {"weights": None}, "needs weights"),
        (lambda: {"weights": pd.DataFrame(1 - np.eye(2), ["US", "DE"], ["US", "DE"])}, "no country 'FR'"),
    ],
)
def test_bad_input_is_named(truth, options, message):
    with pytest.raises((SpecificationError, DataError), match=message):
        ms.GVAR(**{"panel": truth.data, "weights": truth.weights, "lags": 1} | options())


def test_volatility_is_the_path_of_the_recorded_mean_variance(rich, fit):
    sds = rich[1].volatility().draws
    np.testing.assert_allclose((sds**2).mean("date"), rich[1].posterior["mean_variance"][0], rtol=1e-10)
    with pytest.raises(SpecificationError, match="constant variances"):
        fit.volatility()
