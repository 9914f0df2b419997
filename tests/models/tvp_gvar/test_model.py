import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import macrosvar as ms
from macrosvar.errors import DataError, SpecificationError
from macrosvar.estimates import mixing
from macrosvar.models.tvp_gvar import sampler
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import freeze
from tests.helpers import assert_within_error, simulated_var

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
COUNTRIES, RATE = ["US", "DE", "FR", "JP"], ("US", "i")
REGIONS = {"Europe": ["DE", "FR"], "Asia": ["JP"]}


@pytest.fixture(scope="module")
def world():
    """Simulated countries, of which one lacks a series, and a global series."""
    simulation = ms.simulate.global_var(COUNTRIES, ["dy", "i", "s"], dates=40)
    frame = simulation.data.frame.drop(columns=[("JP", "s")]) * 3 + 10
    oil = pd.Series(np.random.default_rng(0).standard_normal(40), frame.index, name="oil")
    return ms.Panel(frame, oil, simulated=True), simulation.weights


@pytest.fixture(scope="module")
def model(world):
    return ms.TVPGVAR(*world, units={"US": "oil"})


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(40, 100, 2, progress=False)


@pytest.fixture(scope="module")
def responses(fit):
    return fit.policy_responses(RATE, [0, 1, 4], cumulative={"series": "dy"})


def by_hand(fit, world, draw, date):
    """The paper's G and F of equation 2.11, the block-diagonal A and the sds, from the labels of the coefficients."""
    panel, weights = world
    variables = list(fit.structure.variables)
    coefficients = fit["coefficients"].draws[draw, date].to_pandas().astype(float)
    current, lagged, own = np.eye(len(variables)), np.zeros((len(variables),) * 2), np.eye(len(variables))
    for row, (home, _) in enumerate(variables):
        values = coefficients.iloc[row]
        for column, (country, series) in enumerate(variables):
            if country == home or series == "oil":
                current[row, column] -= values.get(series, 0)
                own[row, column] -= values.get(series, 0) * (country == home)
                lagged[row, column] = values[f"{series}(-1)"]
            else:
                shares = weights.matrix().loc[home, list(panel.countries_with(series))]
                current[row, column] -= values[f"{series}*"] * shares[country] / shares.sum()
                lagged[row, column] = values[f"{series}*(-1)"] * shares[country] / shares.sum()
    return current, lagged, own, fit.volatility().draws[draw, date].to_numpy()


def traced(current, lagged, errors):
    move = np.linalg.solve(current, lagged)
    return np.array([np.linalg.matrix_power(move, h) @ np.linalg.solve(current, errors) for h in range(5)])


def test_policy_responses_are_those_of_the_papers_stacked_system(fit, world, responses):
    variables = fit.structure.variables
    for draw, date in ((0, 0), (57, 23)):
        current, lagged, _, _ = by_hand(fit, world, draw, date)
        paths = traced(current, lagged, np.eye(len(variables))[variables.position(RATE)])
        paths = np.where(np.array(variables.part("series")) == "dy", paths.cumsum(axis=0), paths)
        expected = paths[[0, 1, 4]] / paths[0, variables.position(RATE)]
        np.testing.assert_allclose(responses.draws[draw, :, :, 0, date], expected, rtol=1e-8)
    np.testing.assert_allclose(responses.sel(response=RATE, horizon=0).draws, 1)


def test_regional_responses_are_generalised_and_averaged_over_periods(fit, world):
    dates, variables = fit.structure.dates, fit.structure.variables
    periods, sizes = {"early": (dates[0], dates[2]), "late": [dates[-1]]}, {"DE": 3, "FR": 1, "JP": 2}
    found = fit.regional_responses(REGIONS, {"s": 1, "dy": -2}, periods, [0, 4], weights=sizes)
    assert list(found.draws["shock"].values) == ["Europe.dy", "Europe.s", "Asia.dy"]
    shares = np.zeros(len(variables))
    shares[variables.positions([("DE", "dy"), ("FR", "dy")])] = 0.75, 0.25
    expected = []
    for date in range(3):
        current, lagged, own, sds = by_hand(fit, world, 5, date)
        root = np.linalg.solve(own, np.diag(sds))
        paths = traced(current, lagged, own @ root @ root.T @ shares)
        expected.append(-2 * paths[[0, 4]] / (paths[0] @ shares))
    ours = found.sel(shock=("Europe", "dy"), date="early").draws[5]
    np.testing.assert_allclose(ours, np.mean(expected, axis=0), rtol=1e-8)


def test_a_regional_shock_can_be_a_unit_error_in_every_member(fit, world):
    variables, periods = fit.structure.variables, {"one": [fit.structure.dates[9]]}
    found = fit.regional_responses(REGIONS, {"dy": -2}, periods, [0, 4], size="errors")
    rows = variables.positions([("DE", "dy"), ("FR", "dy")])
    current, lagged, own, sds = by_hand(fit, world, 5, 9)
    root = np.linalg.solve(own, np.diag(sds))
    covariance = root @ root.T
    errors = covariance[:, rows] @ np.linalg.solve(covariance[np.ix_(rows, rows)], [-2, -2])
    expected = traced(current, lagged, own @ errors)[[0, 4]]
    np.testing.assert_allclose(found.sel(shock=("Europe", "dy"), date="one").draws[5], expected, rtol=1e-8)


def test_reduced_form_volatility_is_the_sd_of_the_forecast_error(fit, world):
    current, _, _, sds = by_hand(fit, world, 31, 17)
    expected = np.linalg.norm(np.linalg.solve(current, np.diag(sds)), axis=1)
    np.testing.assert_allclose(fit.volatility(reduced_form=True).draws[31, 17], expected, rtol=1e-8)


def test_convergence_is_judged_on_every_variables_responses(fit, model):
    watched, dates = model._watched(fit)["response"].draws, fit.structure.dates
    shocks = fit.identify(ms.Cholesky(block="US"), date=dates[-1])
    np.testing.assert_allclose(watched[:, -1], shocks.irf(horizons=watched["horizon"].values).draws, atol=1e-10)


def test_recorded_draws_fit_the_data_as_the_sampler_does(model, x64):
    position = compiled(model.initial)(jax.random.key(0), model.data)
    position["drift"] *= 30
    draw, layout = compiled(model.record)(jax.random.key(0), position, model.data), model._layout
    errors = (layout.y - np.einsum("etr,ter->te", layout.x, draw["coefficients"])) / np.exp(draw["log_variance"] / 2)
    equations = model.data.equations
    expected = (equations.y - sampler.fitted(position, equations)) / np.exp(position["log_variance"] / 2)
    np.testing.assert_allclose(errors, expected, atol=1e-4)  # the paths are in single precision
    assert draw["coefficients"].dtype == np.float32
    assert not np.asarray(draw["coefficients"])[:, ~layout.mask].any()


def test_units_change_only_the_scale(world, fit, responses):
    panel, weights = world
    frame = panel.to_frame()
    frame.loc[:, (slice(None), "dy")] = 400 + frame.loc[:, (slice(None), "dy")] / 100
    other = ms.TVPGVAR(panel.with_frame(frame), weights, units={"US": "oil"})
    base = ms.TVPGVAR(panel, weights, units={"US": "oil"})
    for ours, theirs in zip(*(jax.tree.leaves(one.data.equations[:4]) for one in (other, base)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    first, second = (one.sample(2, 1, 1, progress=False).policy_responses(RATE, 4).draws for one in (other, base))
    np.testing.assert_allclose(first * np.where(first["series"] == "dy", 100, 1)[:, None, None], second, atol=1e-5)


def test_the_order_of_countries_changes_no_equation(world, model):
    panel, weights = world
    other = ms.TVPGVAR(panel.select(countries=COUNTRIES[::-1]), weights, units={"US": "oil"})
    order = other.structure.variables.positions(list(model.structure.variables))
    np.testing.assert_allclose(other.data.equations.x[..., order], model.data.equations.x, atol=1e-12)


def test_shares_sum_to_one_and_shocks_are_the_scaled_errors(fit, model):
    shocks = fit.identify(ms.Cholesky(), date=fit.structure.dates[7])
    np.testing.assert_allclose(shocks.fevd(3).draws.sum("shock"), 1)
    fitted = np.einsum("etr,dter->dte", model._layout.x, fit["coefficients"].draws)
    np.testing.assert_allclose(shocks.series().draws, (model._layout.y - fitted) / fit.volatility().draws, atol=1e-8)


def test_forecasts_move_the_states_as_the_prior_does(fit, model, x64):
    """The centred constant is the one that walks independently."""
    draw = {name: fit[name].draws[0].to_numpy().astype(float) for name in fit.posterior}
    draw |= {name: draw[name][-1] for name in ("coefficients", "log_variance")}
    constants, keys = fit.structure.constants, jax.random.split(jax.random.key(0), 4000)
    moved = jax.jit(jax.vmap(lambda key: fit.structure.form.advance(key, draw, constants)))(keys)
    steps = np.array(moved["coefficients"] - draw["coefficients"])
    steps[..., -1] += (steps * constants["x_mean"]).sum(axis=-1)
    large = draw["drift_sd"] > 1e-10
    assert_within_error(steps.std(axis=0)[large] / draw["drift_sd"][large], 1, 8000**-0.5)
    expected = draw["mu"] + draw["phi"] * (draw["log_variance"] - draw["mu"])
    assert_within_error(moved["log_variance"].mean(axis=0), expected, draw["sigma"] / 4000**0.5)


def test_stability_by_date_is_that_of_the_eigenvalues(fit, world):
    found = fit.stability(limit=0.9)
    assert list(found.unstable_share.index) == list(fit.structure.dates)
    current, lagged, _, _ = by_hand(fit, world, 11, 30)
    root = np.abs(np.linalg.eigvals(np.linalg.solve(current, lagged))).max()
    assert float(found.roots.draws[11, 30]) == pytest.approx(root, rel=2e-3)
    assert "Stability as sampled" in repr(fit)


def test_paths_and_files(fit, tmp_path):
    assert list(fit.coefficient_paths(("JP", "i")).draws["regressor"].values) == [
        *("dy(-1)", "i(-1)", "oil(-1)", "dy*", "i*", "s*", "dy*(-1)", "i*(-1)", "s*(-1)", "dy", "oil", "constant")
    ]
    np.testing.assert_allclose(fit.volatility("DE", relative=True).draws.mean("date"), 1)
    fit.save(tmp_path / "fit.nc")
    again = ms.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(*(one.policy_responses(RATE, 4, date="average").draws for one in (again, fit)))


def test_the_plot_shows_country_medians_and_the_regional_band(responses):
    figure = responses.plot_over_time("dy", REGIONS, horizons=[1, 4], countries=["FR", "JP"], prob=0.5)
    assert [axes.get_title() for axes in figure.axes][1:3] == ["Asia, horizon 1", "Europe, horizon 4"]
    europe = responses.sel(series="dy", horizon=4, country=["DE", "FR"]).draws.squeeze()
    (line,) = (line for line in figure.axes[2].lines if line.get_label() in COUNTRIES)
    np.testing.assert_allclose(line.get_ydata(), europe[:, 1].median("draw"))
    top = figure.axes[2].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(europe.mean("response").quantile(0.75, "draw").max()))
    assert len(responses.plot_over_time("s", REGIONS).axes) == 3  # Asia has no such series


def test_the_spillover_panel_is_yearly_absolute_and_cumulative(fit, responses):
    shocks = fit.identify(ms.Cholesky(block="US", shocks=[RATE]), date="all")
    panel, year = shocks.spillover_panel(4), fit.structure.dates[10].year
    summed = shocks.irf(4, size=1.0).sel(response=("FR", "i")).draws.sum("horizon").median("draw").squeeze().to_series()
    assert panel.loc[("FR", year), "i"] == pytest.approx(summed.abs()[summed.index.year == year].mean())
    assert panel.index.names == ["country", "year"] and panel.loc["JP", "s"].isna().all()
    pd.testing.assert_series_equal(responses.spillover_panel(4)["dy"], panel["dy"])


def test_inefficiency_and_geweke_on_autoregressions():
    draws = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((2, 4100, 400)), axis=1)[:, 100:]
    np.testing.assert_allclose(np.median(mixing.inefficiency(draws)), 1.6 / 0.4, rtol=0.05)
    assert stats.kstest(mixing.geweke(draws), "norm").pvalue > 1e-3
    draws[:, :400] += 1
    assert mixing.geweke(draws).min() > 5


def test_the_mixing_table_covers_every_parameter_that_exists(fit, model):
    table = fit.mixing()
    assert len(table.loc["drift_sd"]) == model._layout.mask.sum() == len(table.loc["coefficients"]) / 3
    own = fit.posterior["initial"].sel(equation="DE.i", regressor=["dy*"]).to_numpy()
    assert table.loc[("initial", "DE.i", "dy*", ""), "inefficiency"] == pytest.approx(mixing.inefficiency(own)[0])
    assert np.isfinite(table.to_numpy()).all()


def test_the_papers_prior_and_its_grid(world):
    assert [prior.drift_variance for prior in ms.FixedDrift().grid().values()] == [0.001, 0.01, 0.1, 0.5, 1, 4]
    model = ms.TVPGVAR(*world, prior=ms.FixedDrift(0.1, triangular_drift_variance=0.5))
    equations = model.data.equations
    np.testing.assert_array_equal(equations.y, model._layout.y)
    assert (equations.initial_prior.variance == 10).all()
    assert ((equations.drift_prior.variance == 0.5).sum(axis=0) == model._layout.rank).all()


@pytest.mark.slow
def test_one_country_is_a_time_varying_var():
    table = simulated_var(60)
    model = ms.TVPGVAR(table, lags=2, prior=ms.FixedDrift(1e-3))
    assert model.coords["regressor"] == ["a(-1)", "b(-1)", "c(-1)", "a(-2)", "b(-2)", "c(-2)", "a", "b", "constant"]
    fit = model.sample(20, 20, 1, progress=False)
    responses = fit.policy_responses("b", [0, 2])
    np.testing.assert_allclose(responses.sel(horizon=0, response="a").draws, 0, atol=1e-12)
    slope = fit.coefficient_paths("c").sel(regressor="b").draws
    np.testing.assert_allclose(responses.sel(horizon=0, response="c", shock="b").draws, slope, atol=1e-12)
    assert len(responses.plot_over_time("c").axes) == 2


def test_a_rate_that_stands_still_keeps_a_variance(world):
    panel, weights = world
    frame = panel.to_frame()
    frame["JP", "i"] = np.repeat([5.0, 5.25, 4.5, 4.0], 10)
    fit = ms.TVPGVAR(panel.with_frame(frame), weights, units={"US": "oil"}).sample(40, 1000, 1, progress=False)
    sd = fit.volatility(("JP", "i")).draws
    assert sd.min() >= 0.05 * 0.5 and sd.median() < 0.1


def test_the_sweep_lowers_for_cuda(model, x64):
    @compiled
    def step(key, data):
        algorithm = model.sweep(data)
        return algorithm.step(key, algorithm.init(model.initial(key, data)))[0].position

    exported = jax.export.export(step.jitted, platforms=["cuda"])(freeze((jax.random.key(0), model.data)))
    assert exported.platforms == ("cuda",)


def test_bad_input_is_named(world, fit, responses):
    panel, weights = world
    for call, message in (
        (lambda: ms.TVPGVAR(panel), "need weights"),
        (lambda: ms.TVPGVAR(simulated_var(), 2), "takes no weights"),
        (lambda: ms.TVPGVAR(panel, weights, prior="paper"), "prior is LearnedDrift"),
        (lambda: ms.FixedDrift(0), "drift_variance must be"),
        (lambda: ms.LearnedDrift(shape=0.01), "shape must be"),
        (lambda: ms.LearnedDrift(volatility_floor=-1), "volatility_floor must be"),
        (lambda: fit.policy_responses(("US", "r")), "Unknown variable"),
        (lambda: fit.regional_responses(REGIONS, {"oil": 1}, {}), "Unknown series of these regions"),
        (lambda: fit.volatility().plot_over_time("dy"), "needs responses"),
        (lambda: responses.plot_over_time("dy", countries=["UK"]), "Unknown country"),
        (lambda: responses.spillover_panel(8), "no horizon 8"),
    ):
        with pytest.raises(SpecificationError, match=message):
            call()
    with pytest.raises(DataError, match="dates are left"):
        ms.TVPGVAR(simulated_var(8))


def test_rounding_in_an_interpolated_series_does_not_lower_the_floor():
    rng = np.random.default_rng(0)
    yearly = rng.normal(size=10)
    level = np.round(400 + np.repeat(yearly, 4).cumsum(), 10)
    table = pd.DataFrame({"growth": np.diff(level), "rate": rng.normal(size=39)})
    floor = ms.TVPGVAR(table, prior=ms.FixedDrift()).structure.constants["floor"][0]
    assert floor == pytest.approx((0.05 * np.median(np.abs(np.diff(yearly)))) ** 2)
