import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import macrosvar as ms
from macrosvar.errors import ConvergenceWarning, DataError, DataWarning, SpecificationError, TooLargeError
from macrosvar.models.bma import chain, enumeration
from tests.helpers import assert_within_error

EFFECTS = ["country", "year"]


@pytest.fixture(scope="module")
def panel():
    """A simulated, unbalanced panel with correlated regressors and country and year effects."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ABCDEFG"), range(2000, 2009)], names=EFFECTS)
    values = rng.standard_normal((63, 6)) + rng.standard_normal((63, 1)) + rng.standard_normal((7, 6)).repeat(9, axis=0)
    x = pd.DataFrame(values, index, list("abcdez"))
    effects = rng.standard_normal(7).repeat(9) + np.tile(rng.standard_normal(9), 7)
    y = x @ [0.8, -0.35, 0.2, 0, 0, 0.5] + effects + rng.standard_normal(63)
    kept = rng.random(63) > 0.1
    return y[kept], x[kept]


@pytest.fixture(scope="module")
def growth(shared):
    table = pd.read_csv(shared / "reference/BMS/fls_data.csv", index_col=0)
    return table["y"], table.drop(columns="y")


def reference(shared, name):
    return pd.read_csv(shared / f"reference/BMS/{name}.csv", index_col=0)


def by_dense_algebra(y, x, fixed, g, log_prior):
    """Each model from the normal-gamma posterior of all its coefficients, with no projection and no updating."""
    y, dof, scores, first, second, held = y.to_numpy(), len(y) - fixed.shape[1], [], [], [], []
    net = x.to_numpy() - fixed @ np.linalg.lstsq(fixed, x.to_numpy())[0]
    for model in map(np.array, itertools.product([False, True], repeat=x.shape[1])):
        design, size = np.column_stack([x.loc[:, model], fixed]), model.sum()
        prior = net[:, model].T @ net[:, model] / g
        precision = design.T @ design + np.pad(prior, (0, fixed.shape[1]))
        mean = np.linalg.solve(precision, design.T @ y)
        squares = y @ y - mean @ precision @ mean
        volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        scores.append(log_prior(size) + (volume - dof * np.log(squares)) / 2)
        rows = np.eye(x.shape[1] + fixed.shape[1])[np.append(model, np.ones(fixed.shape[1], bool))]
        first.append(mean @ rows)
        second.append((mean**2 + squares / (dof - 2) * np.diag(np.linalg.inv(precision))) @ rows)
        held.append(rows.sum(axis=0))
    weights = special.softmax(scores)
    mean = weights @ first
    return np.column_stack([weights @ held, mean, np.sqrt(weights @ second - mean**2)]), np.sort(weights)[::-1]


@pytest.mark.parametrize("wide", [0, 2, 13])
@pytest.mark.parametrize(
    ("options", "g", "log_prior"),
    [
        ({}, None, lambda k: -np.log(special.comb(5, k))),
        ({"g": 3.5, "model_prior": "uniform"}, 3.5, lambda k: 0),
        (
            {"g": "uip", "expected_size": 1},
            None,
            lambda k: stats.betabinom.logpmf(k, 5, 1, 4) - np.log(special.comb(5, k)),
        ),
    ],
)
def test_enumeration_matches_dense_algebra(panel, monkeypatch, wide, options, g, log_prior):
    monkeypatch.setattr(enumeration, "_WIDE", wide)
    y, x = panel
    result = ms.BMA(y, x, always="z", **options).enumerate()
    fixed = np.column_stack([x["z"], np.ones(len(y))])
    table, weights = by_dense_algebra(y, x.drop(columns="z"), fixed, g or len(y), log_prior)
    np.testing.assert_allclose(result.summary(), table[:-1], rtol=1e-9)
    np.testing.assert_allclose(result.best_models(32)["probability"], weights, rtol=1e-9)
    np.testing.assert_allclose(result.sizes().sum(), 1)
    assert result.sizes()["posterior"] @ np.arange(6) == pytest.approx(table[:5, 0].sum())


def test_enumeration_matches_bms(shared, growth):
    y, x = growth
    result = ms.BMA(y, x.iloc[:, :15]).enumerate()
    pd.testing.assert_frame_equal(
        result.summary(), reference(shared, "enumeration15_random_coefficients"), rtol=1e-9, atol=0
    )
    ours, theirs = result.best_models(5), reference(shared, "enumeration15_random_top_models")
    assert [";".join(names) for names in ours["regressors"]] == list(theirs["regressors"])
    columns = ["posterior_probability", "size", "log_bayes_factor_vs_null", "log_model_prior"]
    np.testing.assert_allclose(ours.iloc[:, :4], theirs[columns], rtol=1e-9)


def test_sampling_41_regressors_matches_bms(shared, growth):
    """BMS ran the same chain for as long, so it has our error, which our 40 batches measure better than its 4."""
    ours, theirs = ms.BMA(*growth).sample(progress=False).summary(), reference(shared, "mcmc41_coefficients")
    for column in ("pip", "mean"):
        assert_within_error(ours[column], theirs[column], np.sqrt(2) * ours[f"mcse_{column}"], dof=39)


def sampled_against_exact(panel):
    model = ms.BMA(*panel, always="z", fixed_effects=EFFECTS)
    exact, sampled = model.enumerate(), model.sample(20_000, 500, progress=False)
    for column in ("pip", "mean"):
        errors = np.maximum(sampled.summary()[f"mcse_{column}"], 1 / 80_000)  # one visit is the least that shows
        assert_within_error(sampled.summary()[column], exact.summary()[column], errors, dof=39)
    return model, exact, sampled


@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_sampling_matches_enumeration(panel):
    model, exact, sampled = sampled_against_exact(panel)
    pd.testing.assert_frame_equal(sampled.best_models(4).iloc[:, 1:], exact.best_models(4).iloc[:, 1:], rtol=1e-9)
    assert sampled.best_models(32)["probability"].sum() == pytest.approx(1)

    def rest(result):
        return np.concatenate(
            [result.summary()["sd"], result.best_models(4)["probability"], result.sizes()["posterior"][2:]]
        )

    repeats = np.array([rest(model.sample(10_000, 500, 1, seed, progress=False)) for seed in range(20)])
    assert_within_error(repeats.mean(axis=0), rest(exact), repeats.std(axis=0, ddof=1) / np.sqrt(20), dof=19)
    pd.testing.assert_frame_equal(sampled.summary(), model.sample(20_000, 500, progress=False).summary())


def test_a_chain_that_forgets_its_rejections_is_caught(panel, monkeypatch):
    right = chain._moves
    monkeypatch.setattr(chain, "_moves", lambda *given: (*right(*given)[:3], np.ones(chain._MOVES)))
    with pytest.raises(AssertionError, match="the limit is"):
        sampled_against_exact(panel)


def test_fixed_effects_equal_explicit_dummies(panel):
    y, x = panel
    dummies = pd.get_dummies(x.index.to_frame().astype(str), drop_first=True)
    explicit = ms.BMA(y, x.join(dummies), always=["z", *dummies]).enumerate().summary()
    for model in (
        ms.BMA(y, x, always="z", fixed_effects=EFFECTS),
        ms.BMA("y", x.assign(y=y).reset_index(), always="z", fixed_effects=EFFECTS),
        ms.BMA(y.swaplevel().sort_index(), x, always="z", fixed_effects=EFFECTS),
    ):
        pd.testing.assert_frame_equal(model.enumerate().summary(), explicit.iloc[:6], rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_sure_model_under_a_wide_prior_is_least_squares_with_its_degrees_of_freedom(panel):
    y, x = panel
    apart = (x.index.get_level_values("country") < "D") == (x.index.get_level_values("year") < 2004)
    y, x = (y + 1000 * x["a"])[apart], x.loc[apart, ["a", "z"]]  # two blocks, so one more dummy is redundant
    ours = ms.BMA(y, x, g=1e11, always="z", fixed_effects=EFFECTS).enumerate().summary()
    theirs = sm.OLS(y, x.join(pd.get_dummies(x.index.to_frame().astype(str))).astype(float)).fit()
    np.testing.assert_allclose(ours["mean"], theirs.params[:2], rtol=1e-7)
    np.testing.assert_allclose(ours["sd"], theirs.bse[:2] * np.sqrt(theirs.df_resid / (theirs.df_resid - 1)), rtol=1e-4)


def test_order_and_units_change_only_order_and_scale(panel):
    y, x = panel
    units = pd.Series([1e6, 1e-6, -1, 400, 0.01, 1], x.columns)
    base = ms.BMA(y, x).enumerate().summary()
    other = ms.BMA(5 + y / 100, (x * units + 3 * units).iloc[::-1, ::-1]).enumerate().summary().loc[base.index]
    np.testing.assert_allclose(other, base * np.column_stack([np.ones(6), 0.01 / units, 0.01 / units.abs()]), rtol=1e-9)


def test_overwhelming_evidence_and_a_perfect_fit_stay_finite():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20_000, 5))
    model = ms.BMA(x[:, 0] - 2 * x[:, 1], x, always="x5")
    for result in (model.enumerate(), model.sample(1000, 1000, 1, progress=False)):
        assert result.best_models(1)["regressors"].item() == ("x1", "x2")
        np.testing.assert_allclose(result.summary()["mean"], [1, -2, 0, 0, 0], atol=2e-4)


def test_the_table_and_the_plot(panel):
    y, x = panel
    results = {"output": ms.BMA(y, x).enumerate(), "prices": ms.BMA(y, x[["d", "a"]]).enumerate()}
    table, summary = ms.BMA.table(results), results["output"].summary()
    assert list(table.columns[:4]) == [("output", "pip"), ("output", "mean"), ("output", "precise"), ("prices", "pip")]
    assert list(table["output", "precise"] == "*") == list(abs(summary["mean"] / summary["sd"]) > 1.3)
    assert np.isnan(table.loc["b", ("prices", "pip")])
    assert "font-weight: bold" in ms.BMA.table(results, styled=True).to_html()
    bars = results["output"].plot().axes[0].patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], np.sort(summary["pip"]))
    assert "all 64 models" in repr(results["output"])


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda x: x.assign(f=x["a"] - 2 * x["c"] + 1), {}, DataError, "'f' is collinear with 'a', 'c'\\."),
        (lambda x: x.assign(f=0.1), {}, DataError, "'f' is constant"),
        (
            lambda x: x.assign(f=x.index.codes[0] / 3),
            {"fixed_effects": EFFECTS},
            DataError,
            "'f' is absorbed by the country",
        ),
        (lambda x: x.assign(b=x["b"].where(x["b"] < 1)), {}, DataError, "'b' is missing"),
        (lambda x: x.assign(f="text"), {}, DataError, "'f' is not numeric"),
        (lambda x: x.reset_index(drop=True), {}, DataError, "share no row"),
        (lambda x: x.to_numpy()[1:], {}, DataError, "rows and x has"),
        (lambda x: np.random.default_rng(0).random((len(x), 60)), {}, DataError, "rows are too few"),
        (lambda x: x, {"fixed_effects": "contry"}, SpecificationError, "Did you mean 'country'"),
        (lambda x: x, {"always": list("abcdez")}, SpecificationError, "No regressor is left"),
        (lambda x: x, {"g": "brick"}, SpecificationError, "Did you mean 'bric'"),
        (lambda x: x, {"g": 0}, SpecificationError, "g must be"),
        (lambda x: x, {"expected_size": 6}, SpecificationError, "below 6"),
        (lambda x: x, {"expected_size": 2, "model_prior": "uniform"}, SpecificationError, "belongs to"),
    ],
)
def test_bad_input_is_named(panel, change, options, error, message):
    with pytest.raises(error, match=message):
        ms.BMA(panel[0], change(panel[1]), **options)


def test_dropped_rows_short_chains_and_huge_spaces_are_reported(panel, growth):
    with pytest.warns(DataWarning, match="rows that y"):
        ms.BMA(panel[0][5:], panel[1])
    with pytest.warns(ConvergenceWarning, match="Monte Carlo error"):
        ms.BMA(*growth).sample(200, 0, progress=False)
    with pytest.raises(TooLargeError, match="Use sample"):
        ms.BMA(*growth).enumerate()
