import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import macrosvar as ms
from macrosvar.errors import DataError, DataWarning, SpecificationError
from macrosvar.models.factor_gvar import FactorPrior
from tests.helpers import assert_within_error
from tests.models.factor_gvar.simulated import BANKS, WEIGHTS, economy, policy_and_information

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
PANEL, AGGREGATES = economy()
RELEASED = FactorPrior.paper(loading_scale="residuals")
RUN = {"draws": 150, "warmup": 150, "chains": 2, "progress": False}
TABLE_1 = ms.SignRestrictions(
    *policy_and_information("west", *BANKS["west"], "rate"),
    *policy_and_information("east", *BANKS["east"]),
    on_failure="retry",
)


def build(panel=PANEL, aggregates=AGGREGATES, weights=WEIGHTS, lags=2, **options):
    return ms.FactorGVAR(
        panel, weights, aggregates, lags, **{"factors": 4, "surprises": BANKS, "trend": True} | options
    )


@pytest.fixture(scope="module")
def fit():
    return build().sample(**RUN)


@pytest.fixture(scope="module")
def shocks(fit):
    return fit.identify(TABLE_1)


def system_at(system):
    return system


def innovations(history):
    return history.innovations()


@pytest.mark.slow
def test_table_1_finds_the_simulated_spillovers(fit, shocks):
    impact = shocks.irf(4).sel(horizon=0)
    for shock, truth in (("west policy", -5), ("west information", 5)):
        draws = impact.sel(shock=shock, series="eq").draws
        assert (np.abs(draws.mean("draw") - truth) < 3.5 * draws.std("draw")).all()
        assert (np.sign(draws.quantile([0.16, 0.84], "draw")) == np.sign(truth)).all()
    assert np.abs(impact.sel(shock=["east policy", "east information"], response=BANKS["west"]).draws).max() < 1e-12
    assert np.abs(shocks.irf(4).sel(response="w_rate", horizon=[1, 2, 3, 4]).draws).max() == 0
    assert 0 < fit.leakage().draws.mean() < 0.1
    assert "simulated" in repr(fit)
    assert "have a root of 1.05" in repr(fit)


def test_exact_zeros_keep_the_banks_apart():
    fit = build(exact_zeros=True).sample(**RUN)
    impact = fit.identify(TABLE_1).irf(4).sel(horizon=0, shock=["west policy", "west information"])
    assert np.abs(impact.sel(response=BANKS["east"]).draws).max() < 1e-12
    assert fit.leakage("2003-01").draws.max() == 0


def test_the_covariance_averages_the_dates_and_agrees_with_the_other_outputs(fit):
    draw, scales = fit.posterior.isel(chain=0, draw=7), fit.structure.constants["scales"]
    loadings = draw["loadings"].to_numpy()
    dated = np.einsum("if,tf,jf->tij", loadings, np.exp(draw["factor_log_variance"]), loadings)
    dated += np.exp(draw["log_variance"].to_numpy().astype(float))[..., None] * np.eye(10)
    solved = scales[:, None] * np.linalg.inv(np.eye(10) - np.pad(draw["impacts"], ((0, 0), (0, 6))))
    dated = solved @ dated @ solved.T
    np.testing.assert_allclose(fit.covariance().draws[7], dated.mean(0))
    assert "product" in fit.covariance().unit
    assert "fraction" in fit.leakage().unit
    np.testing.assert_allclose(fit.covariance("2000-06").draws[7], dated[3])
    np.testing.assert_allclose(fit.volatility().draws[7] ** 2, np.diagonal(dated, axis1=1, axis2=2))
    np.testing.assert_allclose(draw["error_sd"] ** 2, np.diagonal(dated.mean(0)), rtol=1e-6)
    impact = fit.identify(ms.Cholesky(), date="2000-06").irf(0).draws[7, 0].to_numpy()
    np.testing.assert_allclose(impact @ impact.T, dated[3], atol=1e-10)


def test_the_deviance_is_the_density_of_the_system_in_original_units(fit):
    systems = fit._systems
    system = jax.tree.map(lambda leaf: leaf[0], systems.at(0).map(system_at, np.array([7])))
    values = fit.structure.observations.to_numpy().copy()
    seen = ~np.isnan(values)
    values[~seen] = systems.draws["missing_surprises"][7]
    errors = values[2:] - values[1:-1] @ system.lags[0].T - values[:-2] @ system.lags[1].T
    errors -= fit.structure.exogenous.to_numpy() @ system.exogenous.T
    shocks = systems.at("history").map(innovations, np.array([7]))[0]
    draw, total = fit.posterior.isel(chain=0, draw=7), []
    scales = fit.structure.constants["scales"][:4] * np.exp(draw["mu"][:4].to_numpy() / 2)
    for date, (error, kept) in enumerate(zip(errors, seen[2:], strict=True)):
        factor = systems.at(date).map(system_at, np.array([7])).factor[0]
        total.append(stats.multivariate_normal.logpdf(error[kept], cov=factor[kept] @ factor[kept].T))
        for bank, dof in zip((slice(0, 2), slice(2, 4)), draw["degrees_of_freedom"].to_numpy(), strict=True):
            root, news = factor[bank, bank], factor[bank, bank] @ shocks[date, bank]  # given the earlier bank's
            shape = root / np.diagonal(root) * scales[bank]
            student = stats.multivariate_t.logpdf(news, shape=shape @ shape.T, df=dof)
            total[-1] += kept.all() * (student - stats.multivariate_normal.logpdf(news, cov=root @ root.T))
        np.testing.assert_allclose(factor @ shocks[date], error, atol=1e-8)
    np.testing.assert_allclose(fit["deviance"].draws[7], -2 * sum(total), rtol=1e-6)
    np.testing.assert_allclose(fit.log_likelihood()[0, 7], total, rtol=1e-5)
    assert_within_error(np.mean(shocks**2), 1, np.sqrt(2 / shocks.size))


def test_one_draw_has_no_effective_parameters(fit):
    single = type(fit)(fit.posterior.isel(chain=[0], draw=[7]), attrs=fit.attrs, structure=fit.structure)
    assert abs(single.dic()["effective_parameters"]) < 1e-3


@pytest.mark.slow
def test_dic_is_that_of_the_dense_likelihood():
    fit = build(prior=RELEASED).sample(**RUN)
    few = type(fit)(fit.posterior.isel(draw=slice(50)), attrs=fit.attrs, structure=fit.structure)  # both use them all
    pd.testing.assert_series_equal(few.dic(), ms.Fit.dic(few), rtol=1e-4)


@pytest.mark.slow
def test_dic_prefers_enough_factors():
    best, table = build(prior=RELEASED).choose_factors([1, 4], **RUN)
    assert best.posterior.sizes["factor"] == 4
    assert table.loc[1, "dic"] - table.loc[4, "dic"] > 4 * table["error"].sum()
    assert (table["effective_parameters"] > 0).all()


@pytest.mark.slow
def test_the_shared_outputs_work(fit, shocks):
    forecast = fit.forecast(6).draws
    assert np.isfinite(forecast).all()
    assert_within_error(forecast.sel(response="w_stock").mean(), 0, 1.2 * AGGREGATES["w_stock"].std() / np.sqrt(300))
    parts = shocks.historical_decomposition().draws.sel(response="A.eq").sum("shock")
    np.testing.assert_allclose(parts, np.broadcast_to(PANEL["A", "eq"].iloc[2:], parts.shape))


def test_new_units_change_only_the_units(fit):
    frame = PANEL.frame
    frame["B", "eq"] = frame["B", "eq"] * 64 + 7
    aggregates = (AGGREGATES * [1, 1 / 32, 1, 1, 1])[AGGREGATES.columns[::-1]]
    short = RUN | {"draws": 8, "warmup": 0}
    before, after = (
        model.sample(**short).covariance().draws for model in (build(), build(PANEL.with_frame(frame), aggregates))
    )
    units = np.array([1, 1 / 32, 1, 1, 1, 1, 1, 64, 1, 1])
    np.testing.assert_allclose(after, before * np.outer(units, units), rtol=1e-5)


def test_variances_move_on_for_forecasts(fit, x64):
    systems, count = fit._systems, 4000
    draw = {name: values[7].astype(float) for name, values in systems.draws.items()}
    draw |= {name: draw[name][-1] for name in fit.structure.form.reads().dated}
    keys = jax.random.split(jax.random.key(0), count)
    constants = dict(fit.structure.constants)
    moved = jax.jit(jax.vmap(lambda key: fit.structure.form.advance(key, draw, constants)))(keys)
    for kind, rows, floor in (("", slice(4, None), constants["floor"][4:]), ("factor_", slice(None), 0)):
        h, mu, phi, sigma = (draw[kind + name][rows] for name in ("log_variance", "mu", "phi", "sigma"))
        h, later = np.log(np.exp(h) - floor), np.log(np.exp(moved[kind + "log_variance"][:, rows]) - floor)
        assert_within_error(later.mean(0), mu + phi * (h - mu), sigma / np.sqrt(count))
        assert_within_error(later.std(0), sigma, sigma / np.sqrt(2 * count))
    mixing = np.exp(moved["log_variance"][:, :4] - draw["mu"][:4])
    np.testing.assert_allclose(mixing[:, ::2], mixing[:, 1::2])
    for own, dof in zip(mixing[:, ::2].T, draw["degrees_of_freedom"], strict=True):
        assert stats.kstest(dof / own, stats.chi2(dof).cdf).pvalue > 1e-3


def test_the_watched_responses_are_those_to_the_recursive_surprises(fit):
    watched = build()._watched(fit)["response"].draws
    shocks = fit.identify(ms.Cholesky(shocks=[*BANKS["west"], *BANKS["east"]]))
    np.testing.assert_allclose(watched, shocks.irf(24, horizons=watched["horizon"].values).draws[:, :, 4:], atol=1e-9)


def test_a_saved_fit_gives_the_same_outputs(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.dic(), fit.dic())
    pd.testing.assert_frame_equal(loaded.leakage().summary(), fit.leakage().summary())
    assert list(loaded["missing_surprises"].draws["missing"]) == [
        "w_stock 2000-01",
        "w_stock 2000-06",
        "e_rate 2000-07",
    ]


@pytest.mark.slow
def test_global_series_and_yearly_weights_need_no_surprises():
    panel = ms.Panel(PANEL.frame, AGGREGATES["rate"], simulated=True)
    weights = ms.Weights({"2000-2004": WEIGHTS, "2005-2009": (1 - np.eye(3)) / 2 + 0 * WEIGHTS})
    fit = ms.FactorGVAR(panel, weights, lags=1, factors=1).sample(**RUN)
    shares = fit.identify(ms.Cholesky(), date="2007-01").fevd(4).draws
    np.testing.assert_allclose(shares.sum("shock"), 1)
    assert fit.dic()["effective_parameters"] > 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"factors": 10}, SpecificationError, "under 10"),
        ({"factors": 0}, SpecificationError, "at least 1"),
        ({"surprises": ["w_stock", "e_rate", "w_rte"]}, SpecificationError, "Did you mean 'w_rate'"),
        ({"surprises": ["w_rate"]}, DataError, "w_stock"),
        ({"surprises": {"a": "w_stock", "b": ["w_stock", "e_rate"]}}, SpecificationError, "one central bank"),
        ({"surprises": list(AGGREGATES)}, SpecificationError, "not a surprise"),
        ({"surprises": ["w_stock", "e_rate"], "exact_zeros": True}, SpecificationError, "two or more"),
        ({"factors": 1, "exact_zeros": True, "prior": RELEASED}, SpecificationError, "a factor for each"),
        ({"aggregates": AGGREGATES.set_axis(AGGREGATES.index + 500)}, DataError, "must overlap"),
        ({"aggregates": AGGREGATES.assign(twin=2 * PANEL["A", "y"])}, DataError, "'twin', 'A.y' are the same"),
        ({"aggregates": AGGREGATES.to_numpy()}, SpecificationError, "DataFrame"),
        ({"aggregate_weights": {"Z": 1}}, SpecificationError, "Unknown country"),
        ({"panel": PANEL.frame}, SpecificationError, "must be a Panel"),
        ({"panel": PANEL.select("A")}, SpecificationError, "two countries"),
        ({"lags": 70}, DataError, "fewer lags"),
        ({"aggregate_lags": 0}, SpecificationError, "aggregate_lags"),
        ({"prior": "flat"}, SpecificationError, "FactorPrior"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        build(**options)


def test_the_papers_loadings_have_one_variance_and_the_default_scales_it():
    paper, scaled = (
        build(prior=prior).data.prior["loading_variance"] for prior in (FactorPrior(loading_scale="identity"), None)
    )
    assert (paper == 0.1).all()
    assert scaled[4:].max() < scaled[:4].min() < 0.1


@pytest.mark.parametrize(("own", "foreign", "shared"), [(1, 2, 3), (2, 3, 1), (3, 1, 2)])
def test_each_kind_of_series_has_its_own_lags(own, foreign, shared):
    model = build(lags=own, foreign_lags=foreign, aggregate_lags=shared)
    table = model.specification()["regressors"].str.split(", ")

    def lags_of(unit, name):
        return [lag for lag in (1, 2, 3) if f"{name}(-{lag})" in table[unit]]

    found = [lags_of("A", "eq"), lags_of("A", "eq*"), lags_of("A", "rate"), lags_of("A", "w_rate")]
    found += [lags_of(ms.Panel.GLOBAL, "rate"), lags_of(ms.Panel.GLOBAL, "eq*")]
    assert found == [list(range(1, order + 1)) for order in (own, foreign, shared, shared, own, foreign)]


@pytest.mark.slow
def test_separate_lags_leave_the_other_coefficients_zero_and_give_the_samplers_errors():
    model = build(lags=1, foreign_lags=3, aggregate_lags=2)
    fit = model.sample(**RUN | {"draws": 5, "warmup": 5})
    coefficients, table = fit.posterior["coefficients"][0, -1], model.specification()["regressors"].str.split(", ")
    for equation, unit in (("rate", ms.Panel.GLOBAL), ("A.eq", "A")):
        row = coefficients.sel(equation=equation).to_series()
        assert list(row.index[row != 0]) == table[unit]
    np.testing.assert_allclose(fit.posterior["deviance"], -2 * fit.log_likelihood().sum("date"), rtol=1e-5)


def test_a_series_that_lacks_the_other_countries_trend_is_named():
    rng, frame = np.random.default_rng(0), PANEL.frame.copy()
    trending = [(country, "eq") for country in PANEL.countries]
    frame[trending] = rng.normal(size=(len(frame), len(trending))) + np.arange(len(frame))[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        build(ms.Panel(frame))
    frame[trending[0]] -= np.arange(len(frame))
    with pytest.warns(DataWarning, match=f"For '{PANEL.countries[0]}.eq', .* narrows their bands"):
        build(ms.Panel(frame))


def test_other_mistakes_are_named(fit):
    with pytest.warns(DataWarning, match="cover only 2000-04"):
        build(aggregates=AGGREGATES.iloc[3:])
    with pytest.warns(DataWarning, match="'rate' stays exactly the same"):
        build(aggregates=AGGREGATES.assign(rate=AGGREGATES["rate"].clip(lower=3)), prior=RELEASED)
    with pytest.warns(DataWarning, match="leaves out the aggregates' dates before 2000-04"):
        build(PANEL.select(start="2000-04"))
    with pytest.raises(SpecificationError, match="pooling_scale"):
        FactorPrior(coefficients="minnesota", pooling_scale=0.01)
    assert not FactorPrior(pooling_scale=0.01).minnesota
    with pytest.raises(SpecificationError, match="loading_variance"):
        FactorPrior(loading_variance=0)
    with pytest.raises(SpecificationError, match="one date"):
        fit.covariance("all")
    with pytest.raises(SpecificationError, match="numbers of factors"):
        build().choose_factors(3)
