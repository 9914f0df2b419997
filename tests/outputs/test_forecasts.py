"""Forecasts against statsmodels and Gaussian conditioning, at known parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar.outputs.forecasting.conditions import future_terms
from macrosvar.outputs.forecasting.scores import scores
from macrosvar.results.fit import systems_of
from macrosvar.runs.evaluation import evaluate_forecasts
from tests.helpers import assert_within_error, simulated_var

OIL = {"oil": [1.0, -1.0, 0.5]}


@pytest.fixture(scope="module")
def moments(least_squares):
    """The mean of the next three dates' values, stacked, and their loadings on the Cholesky shocks."""
    mean = least_squares.forecast(least_squares.endog[-2:], 3, np.array(OIL["oil"])[:, None])
    steps = least_squares.orth_ma_rep(2)
    return mean.ravel(), np.block([[steps[h - s] * (s <= h) for s in range(3)] for h in range(3)])


def assert_normal(estimate, mean, covariance):
    draws = estimate.draws.to_numpy().reshape(-1, len(mean))
    variances = np.maximum(np.diag(covariance), 1e-18)
    assert_within_error(draws.mean(axis=0), mean, np.sqrt(variances / len(draws)))
    assert_within_error(
        np.cov(draws.T), covariance, np.sqrt((np.outer(variances, variances) + covariance**2) / len(draws))
    )


def test_unconditional_hard_and_soft_forecasts_are_the_right_normals(known, moments):
    (mean, loadings), options = moments, {"exogenous": OIL, "draws": 4000}
    covariance = loadings @ loadings.T
    free = known.forecast(3, **options)
    assert_normal(free, mean, covariance)
    assert [str(date) for date in free.draws["date"].values] == ["2010Q1", "2010Q2", "2010Q3"]
    assert [len(axes.collections) for axes in free.plot().axes] == [3, 3, 3]

    at, values = [1, 8], np.array([4.0, -2.0])
    gain = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)])
    for sd in (0.0, 0.5):
        tied = known.forecast(3, conditions={"b": [4.0], "c": {"2010Q3": -2.0}}, sd=sd, **options)
        assert_normal(
            tied, mean + gain @ (values - mean[at]), covariance - gain @ covariance[at] + sd**2 * gain @ gain.T
        )


def test_ranges_match_rejection(known, moments):
    mean, loadings = moments
    simulated = mean + np.random.default_rng(0).standard_normal((200_000, 9)) @ loadings.T
    low, high = mean[0], mean[6] + 1
    simulated = simulated[
        (simulated[:, 0] > low) & (simulated[:, 3] > low) & (simulated[:, 6] > low - 1) & (simulated[:, 6] < high)
    ]
    conditions = {"a": [(low, None), (low, None), (low - 1, high)]}
    ours = known.forecast(3, conditions=conditions, exogenous=OIL, draws=4000).draws.to_numpy().reshape(-1, 9)
    assert (ours[:, [0, 3]] >= low).all() and (ours[:, 6] <= high).all()
    error = simulated.std(axis=0) * np.sqrt(1 / 4000 + 1 / len(simulated))
    assert_within_error(ours.mean(axis=0), simulated.mean(axis=0), error)
    assert_within_error(ours.std(axis=0), simulated.std(axis=0), error)


def test_a_scenario_moves_only_its_own_shocks(known, moments):
    (mean, loadings), shocks = moments, known.identify(ms.Cholesky())
    scenario = shocks.forecast(3, conditions={"b": 4.0}, shocks="b", exogenous=OIL)
    np.testing.assert_allclose(scenario.sel(response="b").draws, 4.0)
    implied, free = (
        np.linalg.solve(loadings, (one.draws.to_numpy().reshape(-1, 9) - mean).T)
        for one in (scenario, known.forecast(3, exogenous=OIL))
    )
    others = np.arange(9) % 3 != 1
    np.testing.assert_allclose(implied[others], free[others], atol=1e-8)
    with pytest.raises(ms.SpecificationError, match="cannot move 'a' in 2010Q1"):
        shocks.forecast(3, conditions={"a": 4.0}, shocks="b", exogenous=OIL)
    with pytest.raises(ms.SpecificationError, match="cannot meet 6 conditions"):
        shocks.forecast(3, conditions={"b": 4.0, "c": 1.0}, shocks="b", exogenous=OIL)


def conditioned(moments, rows, values):
    """The stacked forecast's normal distribution, given some of its linear functions."""
    mean, covariance = moments[0], moments[1] @ moments[1].T
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance


def test_a_year_is_the_mean_of_its_dates_and_a_span_is_each(known, moments, data):
    observed = known.structure.observations
    shifted = observed.set_axis(observed.index + 1)  # the sample now ends in 2010Q1
    terms = known.structure.exogenous.set_axis(shifted.index[2:])
    later = replace(known, structure=replace(known.structure, observations=shifted, exogenous=terms))
    year = later.forecast(3, conditions={"b": {"2010": 3.0}}, exogenous=OIL, draws=4000)
    rows = np.tile([0, 0.25, 0], 3)[None]
    assert_normal(year, *conditioned(moments, rows, 3.0 - data["b"].iloc[-1] / 4))
    span = known.forecast(3, conditions={"b": {("2010Q2", "2010Q3"): 3.0}}, exogenous={"oil": {2010: 1.0}})
    np.testing.assert_array_equal(
        span.draws, known.forecast(3, conditions={"b": [None, 3, 3]}, exogenous={"oil": 1}).draws
    )
    for key in ("2010", ("2010Q2", "2010Q4")):
        with pytest.raises(ms.SpecificationError, match="within the forecast"):
            known.forecast(3, conditions={"b": {key: 3.0}}, exogenous=OIL)


def test_a_path_for_a_shock_moves_that_shock_alone(known, moments):
    (mean, loadings), shocks = moments, known.identify(ms.Cholesky())

    def implied(forecast):
        return np.linalg.solve(loadings, (forecast.draws.to_numpy().reshape(-1, 9) - mean).T).T

    expected = implied(known.forecast(3, exogenous=OIL))
    expected[:, [1, 7]] = 2, -1
    np.testing.assert_allclose(
        implied(shocks.forecast(3, shock_paths={"b": [2, None, -1]}, exogenous=OIL)), expected, atol=1e-8
    )
    both = shocks.forecast(3, shock_paths={"b": [2, None, -1]}, conditions={"c": 0}, shocks="c", exogenous=OIL)
    np.testing.assert_allclose(both.sel(response="c").draws, 0, atol=1e-8)
    np.testing.assert_allclose(implied(both)[:, np.arange(9) % 3 < 2], expected[:, np.arange(9) % 3 < 2], atol=1e-8)


def test_cumulation_and_a_range_that_does_not_bind(known):
    free = known.forecast(3, exogenous=OIL).draws
    summed = known.forecast(3, exogenous=OIL, cumulative="b")
    np.testing.assert_allclose(summed.draws, np.where([0, 1, 0], free.cumsum("date"), free))
    assert summed.plot().axes[1].lines[0].get_ydata()[-1] == pytest.approx(0)
    wide = known.forecast(3, conditions={"a": [(-99, None), (-99, None), (-99, 99)]}, exogenous=OIL)
    np.testing.assert_allclose(wide.draws, free, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exogenous": {"oil": [1.0]}}, "needs the values of 'oil' from 2010Q1 to 2010Q3"),
        ({"conditions": {"a": {"2011Q1": 1}}}, "within the forecast"),
        ({"conditions": {"a": {"2010-01": 1, "2010-02": 2}}}, "several values in 2010Q1"),
        ({"conditions": {"a": [1, 2, 3, 4]}}, "4 values"),
        ({"conditions": {"a": (1, 2, 3)}}, "path as a list"),
        ({"conditions": {"A": 1}}, "Did you mean"),
        ({"conditions": {"a": 1}, "sd": -1}, "zero or more"),
        ({"sd": 1}, "no condition"),
    ],
)
def test_mistakes_are_refused(known, options, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        known.forecast(3, **{"exogenous": OIL} | options)


@pytest.mark.parametrize("frequency", ["Q", "Q-MAR", "W-FRI", "D"])
def test_future_exogenous_values_are_matched_at_any_frequency(fit, frequency):
    index = pd.period_range("2010-01-01", periods=2, freq=frequency)
    for labels in (index, index.to_timestamp()):
        assert future_terms(fit.structure, index[1:], {"oil": pd.Series([1.0, 2.0], labels)})[0, -1] == 2


def test_rolling_scores_match_the_exact_student_predictive():
    data = simulated_var(63)
    scores = evaluate_forecasts(
        lambda part: ms.SVAR(part, 1, prior=ms.Flat()), data, data.index[60], horizon=2, window=60, progress=False
    )
    errors = []
    for last in (60, 61):
        values = data.to_numpy()[last - 59 : last + 2]
        x = np.column_stack([values[:-1], np.ones(60)])
        b = np.linalg.lstsq(x[:-1], values[1:-1])[0]
        rest, dof = values[1:-1] - x[:-1] @ b, 59 - 4 - 3 + 1
        scale = rest.T @ rest * (1 + x[-1] @ np.linalg.solve(x[:-1].T @ x[:-1], x[-1])) / dof
        # The density's relative sd over the draws is under one, so 4,000 of them give its log to 4 / √4000.
        exact = stats.multivariate_t(x[-1] @ b, scale, df=dof).logpdf(values[-1])
        assert scores.joint.loc[data.index[last], 1] == pytest.approx(exact, abs=0.06)
        single = stats.t(dof, x[-1] @ b, np.sqrt(np.diag(scale))).logpdf(values[-1])
        np.testing.assert_allclose(scores.by_origin.loc[(data.index[last], 1), "log_score"], single, atol=0.06)
        errors.append(values[-1] - x[-1] @ b)
    table = scores.summary()
    np.testing.assert_allclose(table.loc[1, "rmse"], np.sqrt(np.mean(np.square(errors), axis=0)), atol=0.03)
    assert list(table["forecasts"]) == [2, 2, 2, 1, 1, 1]


def test_scores_beyond_one_step_are_those_of_the_normal_forecast(known, moments):
    (mean, loadings), structure = moments, known.structure
    dates = pd.period_range("2010Q1", periods=3, freq="Q")
    actual = pd.DataFrame(mean.reshape(3, 3) + np.random.default_rng(0).standard_normal((3, 3)), dates, list("abc"))
    whole = replace(
        structure,
        observations=pd.concat([structure.observations, actual]),
        exogenous=pd.concat([structure.exogenous, pd.DataFrame(OIL, dates)]),
    )
    table, joint = scores(systems_of(known), whole, [2, 0], 3, 0)
    covariance, values = loadings @ loadings.T, actual.to_numpy().ravel()
    for step in range(3):
        at = 3 * step + np.array([2, 0])
        own = covariance[np.ix_(at, at)]
        assert joint[step] == pytest.approx(stats.multivariate_normal(mean[at], own).logpdf(values[at]))
        single = stats.norm(mean[at], np.sqrt(np.diag(own))).logpdf(values[at])
        np.testing.assert_allclose(table.loc[step + 1, ["forecast", "log_score"]], np.column_stack([mean[at], single]))


@pytest.mark.parametrize("kind", ["dummy", "column", "guarded", "downweight"])
def test_origins_before_an_event_are_estimated_without_it(kind):
    data = simulated_var(63)
    event = data.index[-2]
    dummy = pd.Series(1.0 * (data.index == event), data.index, name="event")
    options = {
        "dummy": lambda part: {"exogenous": dummy},
        "column": lambda part: {"exogenous": "event"},
        "guarded": lambda part: {"exogenous": dummy if event in part.index else None},
        "downweight": lambda part: {"downweight": {event: 0.01}},
    }[kind]

    def scored(table, options):
        def build(part):
            return ms.SVAR(part, 1, prior=ms.Flat(), **options(part))

        return evaluate_forecasts(build, table, data.index[60], horizon=2, window=60, progress=False).joint

    ours, plain = scored(data.join(dummy) if kind == "column" else data, options), scored(data, lambda part: {})
    np.testing.assert_allclose(ours.iloc[0], plain.iloc[0])
    assert np.isfinite(ours.iloc[1, 0]) and ours.iloc[1, 0] != plain.iloc[1, 0]
    if kind != "guarded":
        with pytest.raises(ms.MacroSVARError):
            ms.SVAR(data.join(dummy)[:60] if kind == "column" else data[:60], 1, **options(data))


@pytest.mark.filterwarnings("error:The condition on")
def test_a_condition_that_takes_vast_shocks_warns(known, moments):
    mean, loadings = moments
    sd, options = np.linalg.norm(loadings[1]), {"exogenous": OIL, "draws": 4000}
    known.forecast(3, conditions={"b": [mean[1] + 5 * sd]}, **options)
    for value in (mean[1] + 30 * sd, (mean[1] + 30 * sd, None)):
        with pytest.warns(ms.MacroSVARWarning, match="'b' in 2010Q1 takes shocks of about 30 sds"):
            known.forecast(3, conditions={"b": [value]}, **options)
