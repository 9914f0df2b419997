"""Missing values and mixed frequencies in an SVAR. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import macrosvar as ms
from macrosvar.inference import check_block, check_joint
from macrosvar.inference.checks import check_model
from macrosvar.inference.sites import prior_draw
from macrosvar.kernels import random
from macrosvar.models.parts.design import ar_variances
from macrosvar.models.parts.ragged import ragged
from macrosvar.models.svar.gaps import MissingValues
from macrosvar.outputs.forecasting.conditions import targets_of
from macrosvar.outputs.forecasting.scores import scores
from macrosvar.results.fit import systems_of
from macrosvar.runtime.compiling import compiled, on_device

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.ConvergenceWarning")

SUMS = {"mean": np.ones(3) / 3, "sum": np.ones(3), "growth": np.array([1, 2, 3, 2, 1]) / 3}
LAGS = np.array([[[0.6, 0.2, 0], [0.1, 0.5, 0.2], [-0.2, 0.1, 0.7]], [[0.1, 0, 0.1], [0, 0.2, -0.1], [0.1, 0, -0.2]]])
CONSTANT, COVARIANCE = np.array([0.5, -1, 0.2]), np.array([[1, 0.6, 0.3], [0.6, 2, -0.4], [0.3, -0.4, 0.7]])
COEFFICIENTS = np.column_stack([*LAGS, CONSTANT])


def simulated(dates, seed=0):
    path = np.random.default_rng(seed).multivariate_normal(CONSTANT, COVARIANCE, dates + 50)
    for t in range(2, len(path)):
        path[t] += LAGS[0] @ path[t - 1] + LAGS[1] @ path[t - 2]
    return pd.DataFrame(path[50:], pd.period_range("1990-01", periods=dates, freq="M"), list("abc"))


def quarterly(series, how):
    sums = series.rolling(len(SUMS[how])).apply(lambda values: values @ SUMS[how], raw=True)
    return sums.where(series.index.month % 3 == 0)


def holed(table, how=None):
    """A late start, holes, an empty date, a ragged end; and ``a`` by quarter, with one left out."""
    table = table.copy()
    if how:
        table["a"] = quarterly(table["a"], how)
    table.iloc[:7, 1] = table.iloc[[4, 11, 12, 20], 2] = table.iloc[17] = table.iloc[-2:, 0] = table.iloc[-1] = np.nan
    return table


def smoothed(table, how, opening, weights):
    """The means and the covariances of three dates at a time, by statsmodels. The state holds five dates."""
    rows = table.to_numpy()[1:].copy()
    model = KalmanSmoother(3, 15, 3)
    design, transition = np.eye(3, 15), np.eye(15, k=-3)
    design[0, : 3 * len(SUMS.get(how, [1])) : 3] = SUMS.get(how, 1)
    transition[:3, :6] = np.hstack(LAGS)
    mean, root = np.zeros(15), np.zeros((15, 6))
    mean[:6] = table.to_numpy()[1::-1].ravel()
    for i, (row, column) in reversed(list(enumerate(opening.places.T))):
        place = 3 * (1 - row) + column
        mean[place], root[place] = (mean[column], root[column]) if row == 0 else (opening.centre[i], 0)
        root[place, place] = opening.sd[i]
    rows[0] = np.nan
    model.bind(np.ascontiguousarray(rows))
    model["design"], model["transition"], model["selection"] = design, transition, np.eye(15, 3)
    model["state_intercept"] = np.r_[CONSTANT, np.zeros(12)]
    model["state_cov"] = COVARIANCE[..., None] / np.r_[weights, 1]
    model.initialize_known(mean, root @ root.T)
    result = model.smooth()
    return result.smoothed_state[:9].T, result.smoothed_state_cov[:9, :9].transpose(2, 0, 1)


@compiled
def moments(data, position):
    """The completed table's mean, and its derivatives by the noise."""
    option = data.options[0]
    law = option.given_rest(data, position)
    slopes = jax.jacfwd(lambda white: option.gaps.completed(law.coloured(white)))(law.whitened_mean)
    return option.gaps.completed(law.mean), slopes.reshape(*slopes.shape[:2], -1)


def at_truth(model):
    start = model.data.options[0].gaps.start
    return {"free": COEFFICIENTS.ravel(), "covariance": COVARIANCE, "missing_values": start + np.cos(start)}


@pytest.mark.parametrize("how", [None, "mean", "sum", "growth"])
def test_the_missing_values_are_those_of_the_kalman_smoother(how, x64):
    table = holed(simulated(41), how)
    model = ms.SVAR(table, 2, missing="draw", aggregated=how and {"a": how}, downweight={("1991-01", "1991-09"): 0.1})
    mean, slopes = map(np.asarray, moments(model.data, at_truth(model)))
    means, covariances = smoothed(table, how, model.data.options[0].gaps.opening, model.structure.date_weights)
    for row in range(2, len(table)):
        own = slopes[[row, row - 1, row - 2]].reshape(9, -1)
        np.testing.assert_allclose(mean[[row, row - 1, row - 2]].ravel(), means[row - 1], atol=1e-8)
        np.testing.assert_allclose(own @ own.T, covariances[row - 1], atol=1e-8)


def test_the_block_is_the_conditional_of_the_density(x64):
    prior, weights = ms.Minnesota(sum_of_coefficients=1.0), {"1990-11": 0, "1991-06": 0.2}
    model = ms.SVAR(holed(simulated(41)), 2, missing="draw", prior=prior, downweight=weights)
    data = on_device(model.data)
    given = data.options[0].given_rest
    assert check_block(model.density, data, at_truth(model), "missing_values", lambda own: given(data, own))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "student", "prior": ms.HierarchicalMinnesota()},
        {"errors": "stochastic", "foreign_block": "b"},
        {"errors": ms.Regimes("1991-09"), "exclude": {"c": ["a"]}},
        {"errors": ms.Pandemic("1992-06"), "prior": ms.ConjugateMinnesota(co_persistence=1.0)},
    ],
    ids=["student", "stochastic", "regimes", "pandemic"],
)
def test_it_is_so_under_every_law_of_the_errors(options, x64):
    model = ms.SVAR(holed(simulated(41), "mean"), 2, aggregated={"a": "mean"}, **options)
    data, rng = on_device(model.data), np.random.default_rng(0)
    position = jax.device_get(compiled(model.initial)(jax.random.key(0), data))
    for name in {"error_scale", "log_variance", "relative_variance"} & position.keys():
        position[name] = rng.uniform(0.5, 2, position[name].shape)
    given = data.options[-1].given_rest
    assert check_block(model.density, data, position, "missing_values", lambda own: given(data, own))


class Doubled(MissingValues):
    """A planted error: the errors' precision is twice what it should be."""

    def given_rest(self, data, position):
        return super().given_rest(data, position | {"covariance": position["covariance"] / 2})


def joint(model, kind=MissingValues, **options):
    """`check_joint` with whole paths simulated from the opening prior. The free values are drawn again with them."""
    data = on_device(model.data)
    option, gaps, lags = data.options[0], data.options[0].gaps, model.lags
    absent = model.structure.observations.isna().to_numpy()
    places = model.data.options[0].gaps.cells.places
    free = tuple(places[:, (model.data.options[0].gaps.cells.weights != 0).sum(axis=1) == 1])

    def simulate(key, position):
        first, opening, keys = gaps.table, gaps.opening, random.split(key, 3)
        for i, (row, column) in reversed(list(enumerate(np.argwhere(absent[:lags])))):
            centre = opening.centre[i] + opening.tied[i] * first[row + 1, column]
            first = first.at[row, column].set(centre + opening.sd[i] * random.normal(random.fold_in(keys[0], i)))
        root = jnp.linalg.cholesky(position["covariance"])
        errors = random.normal(keys[1], (len(absent) - lags, absent.shape[1])) @ root.T

        def step(past, error):
            now = data.coefficients(position["free"]) @ jnp.append(past.ravel(), 1) + error
            return jnp.concatenate([now[None], past[:-1]]), now

        table = jnp.concatenate([first[:lags], lax.scan(step, first[:lags][::-1], errors)[1]])
        offsets = table[*places] - gaps.cells._replace(offsets=0).values(table[free])
        own = kind(gaps._replace(table=table, cells=gaps.cells._replace(offsets=offsets)), *option[1:])
        return data._replace(options=(own,)), table[free]

    def sweep(both):
        """Starts from the simulated values, and ends with one more draw of the parameters."""
        inner = model.sweep(both[0])

        def step(key, state):
            return inner.step(random.fold_in(key, 1), inner.step(key, state)[0])

        return inner._replace(init=lambda position, _: inner.init(position | {"missing_values": both[1]}), step=step)

    def prior(key):
        return prior_draw(model.density, data, key)

    def statistics(position, both):
        own = jnp.where((position["missing_values"] == gaps.start).all(), both[1], position["missing_values"])
        return position | {"missing_values": own}

    return check_joint(prior, simulate, sweep, statistics=statistics, **options)


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(x64):
    table = simulated(25)[["a", "b"]]
    table["a"] = quarterly(table["a"], "growth")
    table.iloc[[1, 7, 8, 24], 1] = np.nan
    prior = ms.Minnesota(tightness=0.15, persistence=0.3, scales={"a": 1.0, "b": 1.0}, covariance_dof=8)
    model = ms.SVAR(table, 2, aggregated={"a": "growth"}, prior=prior)
    assert joint(model, replications=3000, sweeps=4)
    assert not joint(model, Doubled, replications=3000, sweeps=4)


@pytest.fixture(scope="module")
def case():
    """The truth, what was seen of it, and the fit."""
    truth = simulated(900, seed=1)
    table = truth.mask(np.random.default_rng(2).random(truth.shape) < 0.15).assign(a=quarterly(truth["a"], "mean"))
    table.iloc[0, 1], table.iloc[-3:] = truth.iloc[0, 1], np.nan
    model = ms.SVAR(table, 2, aggregated={"a": "mean"}, prior=ms.Minnesota(persistence=0.5, constant=10))
    return truth, table, model.sample(250, 200, chains=2, thin=2, progress=False)


def test_the_bands_cover_withheld_values(case):
    truth, table, fit = case
    draws = fit.completed().draws.to_numpy()
    seen = table.notna().to_numpy() & (table.columns != "a")
    assert (draws[:, seen] == table.to_numpy()[seen]).all()
    withheld = ~seen & ((np.arange(len(seen)) % 6 == 0)[:, None] | (table.columns != "a"))  # nearly independent
    ranks = (draws < truth.to_numpy()).mean(axis=0)[withheld]
    for prob in (0.5, 0.9):
        covered = int((np.abs(ranks - 0.5) < prob / 2).sum())
        assert stats.binomtest(covered, len(ranks), prob).pvalue > 1e-3


def test_every_draw_meets_the_aggregates_and_gives_their_nowcast(case):
    _, table, fit = case
    monthly, sums = fit.completed("a").draws.to_numpy()[..., 0], fit.completed("a", aggregated=True).draws[..., 0]
    means = monthly.reshape(len(monthly), -1, 3).mean(axis=2)
    np.testing.assert_allclose(means[:, :-1] - table["a"].dropna().to_numpy(), 0, atol=1e-10)
    np.testing.assert_allclose(sums.sel(date=table.index[-1]), means[:, -1])
    assert means[:, -1].std() > 0.5


def test_outputs_are_of_each_draws_own_data(case):
    _, table, fit = case
    data, coefficients = fit.completed().draws.to_numpy(), fit["coefficients"].draws.to_numpy()
    x = np.concatenate([data[:, 1:-1], data[:, :-2], np.ones((len(data), len(table) - 2, 1))], axis=2)
    roots = np.linalg.cholesky(fit["covariance"].draws.to_numpy())
    expected = np.linalg.solve(roots, (data[:, 2:] - x @ coefficients.mT).mT).mT
    shocks = fit.identify(ms.Cholesky())
    np.testing.assert_allclose(shocks.series().draws.transpose("draw", "date", "shock"), expected, atol=1e-8)
    assert np.isfinite(fit.forecast(2).draws).all()


@pytest.mark.parametrize("how", list(SUMS))
def test_a_condition_for_a_quarter_is_on_the_series_as_it_is_observed(how):
    truth = simulated(72)
    seen = quarterly(truth["a"], how)
    structure = ms.SVAR(truth.assign(a=seen)[:61], 2, aggregated={"a": how}).structure
    wanted = {
        ("a", "1995Q1"): seen["1995-03"],
        ("a", "1995"): seen["1995"].mean(),
        ("a", "1995-05"): truth["a"]["1995-05"],
        ("b", "1995Q2"): truth["b"]["1995-04":"1995-06"].mean(),
    }
    for (name, date), value in wanted.items():
        [weights] = targets_of(structure, truth.index[61:], {name: {date: 0.0}}, 0.0)[0].weights
        assert weights @ truth[name].to_numpy()[-len(weights) :] == pytest.approx(value)


def test_a_joint_score_is_of_the_observed_values(case):
    """The mixture of the draws' normals for ``b`` and ``c``, since the months of ``a`` are never seen."""
    _, table, fit = case
    later = pd.DataFrame({"b": [-1.0], "c": [0.5]}, table.index[-1:] + 1)
    whole = ms.SVAR(pd.concat([table, later]), 2, aggregated={"a": "mean"}).structure
    data, coefficients = fit.completed().draws.to_numpy(), fit["coefficients"].draws.to_numpy()
    means = np.einsum("dek,dk->de", coefficients, np.column_stack([data[:, -1], data[:, -2], np.ones(len(data))]))
    laws = zip(means[:, 1:], fit["covariance"].draws.to_numpy()[:, 1:, 1:], strict=True)
    expected = np.log(np.mean([stats.multivariate_normal.pdf([-1.0, 0.5], *law) for law in laws]))
    np.testing.assert_allclose(scores(systems_of(fit), whole, [0, 1, 2], 2, 0)[1], [expected, np.nan])


def test_an_aggregated_series_has_no_statistics_to_replicate(case):
    with pytest.warns(ms.MacroSVARWarning, match="'a' is never observed at two dates in a row"):
        table = case[2].replicate(draws=20).statistics()
    assert list(table.index.unique("response")) == ["b", "c"]
    assert table.notna().all(axis=None)


def test_a_saved_fit_goes_on(case, tmp_path):
    fit = case[2]
    fit.save(tmp_path / "fit.nc")
    longer = ms.load(tmp_path / "fit.nc").extend(5, progress=False)
    np.testing.assert_array_equal(longer.completed().draws[:250], fit.completed().draws[:250])


def test_complete_data_give_the_usual_model():
    table = simulated(41)
    usual, drawing = ms.SVAR(table, 2), ms.SVAR(table, 2, missing="draw")
    assert jax.tree.all(jax.tree.map(np.array_equal, usual.data, drawing.data))


def test_the_priors_scales_are_not_those_of_smoothed_data():
    """With 3,000 dates a variance is known to about 5%, and less well from a thousand aggregates."""
    rng, dates = np.random.default_rng(0), pd.period_range("1800-01", periods=3000, freq="M")
    noise, walk = (pd.Series(values, dates) for values in (rng.normal(size=3000), rng.normal(size=3000).cumsum()))
    table = pd.DataFrame(
        {
            "whole": walk + noise,
            "holes": walk.mask(rng.random(3000) < 0.3),
            "stock": walk.where(dates.month % 3 == 0),
            "mean": quarterly(walk, "mean"),
            "growth": quarterly(noise, "growth"),
        }
    )
    variances = ragged(table, {"mean": "mean", "growth": "growth"}).variances(2)
    np.testing.assert_allclose(variances[0], ar_variances(table[["whole"]], 2))
    np.testing.assert_allclose(variances[1:], 1, atol=0.2)


def test_values_at_the_start_of_their_quarters_are_for_those_quarters():
    table = simulated(42)
    table["a"] = quarterly(table["a"], "sum")
    with pytest.warns(ms.DataWarning, match="1990-01 was taken to be for 1990-01 to 1990-03"):
        early = ms.SVAR(table.assign(a=table["a"].shift(-2)), 2, aggregated={"a": "sum"})
    assert jax.tree.all(jax.tree.map(np.array_equal, early.data, ms.SVAR(table, 2, aggregated={"a": "sum"}).data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, 'missing="draw"'),
        ({"missing": "fill"}, "fill"),
        ({"aggregated": ["a"]}, "aggregated says how"),
        ({"aggregated": {"d": "mean"}}, "'d'"),
        ({"aggregated": {"a": "last"}}, "last"),
        ({"aggregated": {"c": "mean"}}, "one value for each of its longer periods"),
        ({"missing": "draw", "downweight": {"1990-12": 0}}, "'c' must be drawn at 1990-12"),
        ({"missing": "draw", "exogenous": "c"}, "'c' is missing"),
        ({"aggregated": {"a": "mean"}, "prior": ms.Flat()}, "A flat prior"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ms.MacroSVARError, match=message):
        ms.SVAR(holed(simulated(41), "mean" if "aggregated" in options else None), 2, **options)


def test_what_needs_complete_data_is_refused_by_name():
    model = ms.SVAR(holed(simulated(41)), 2, missing="draw", prior=ms.ConjugateMinnesota())
    for call in (model.log_marginal_likelihood, model.tuned, model.with_blocks, lambda: check_model(model)):
        with pytest.raises(ms.SpecificationError, match='missing="draw"'):
            call()


@pytest.mark.parametrize("stray", ["1995-05", "1995-06"])
def test_a_stray_value_is_named_and_does_not_shorten_the_period(stray):
    table = simulated(120)
    table["a"] = table["a"].where((table.index.month == 12) | (table.index == stray))
    with pytest.raises(ms.DataError, match=f"1994-12 and {stray}.*most are 12 dates apart"):
        ms.SVAR(table, 2, aggregated={"a": "mean"})


def test_windows_report_the_models_mistake_and_not_the_gaps():
    with pytest.raises(ms.SpecificationError, match="'average'"):
        ms.rolling(lambda part: ms.SVAR(part, 2, aggregated={"a": "average"}), holed(simulated(41), "mean"), 30)
