"""Local projections and the tests of lags, against statsmodels, on simulated data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import macrosvar as ms
from tests.helpers import simulated_var

pytestmark = pytest.mark.filterwarnings("error::macrosvar.errors.MacroSVARWarning")

DATA = simulated_var(200)
NOISE = pd.Series(np.random.default_rng(1).standard_normal(200), DATA.index, name="noise")
SHOCK = (DATA["a"] - 0.7 * DATA["a"].shift() + 0.5 * NOISE).rename("z").iloc[40:].mask(np.arange(160) % 9 == 0)
CONTROLS = sm.add_constant(pd.concat([DATA.shift(lag).add_suffix(str(lag)) for lag in (1, 2)], axis=1))


def test_projections_on_a_series_with_gaps_are_least_squares_with_whites_errors():
    result = ms.local_projections(DATA, SHOCK, 4, 2, cumulative="c")
    for response, y in (("b", DATA["b"].shift(-3)), ("c", sum(DATA["c"].shift(-h) for h in range(4)))):
        theirs = sm.OLS(y, CONTROLS.assign(z=SHOCK), missing="drop").fit(cov_type="HC1")
        ours = result.sel(horizon=3, response=response, shock="z").summary().iloc[0]
        np.testing.assert_allclose(ours[["median", "sd"]], [theirs.params["z"], theirs.bse["z"]])
    assert result.unit == "each series' own units, for an impact of 1 on 'z'; cumulated for c"


def test_a_column_is_a_recursive_shock_and_takes_newey_and_wests_errors():
    result = ms.local_projections(DATA, "b", 4, 2, newey_west=3)
    model = sm.OLS(DATA["c"].shift(-2), CONTROLS.join(DATA[["a", "b"]]), missing="drop")
    theirs = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True})
    ours = result.sel(horizon=2, response="c").summary().iloc[0]
    np.testing.assert_allclose(ours[["median", "sd"]], [theirs.params["b"], theirs.bse["b"]])
    impact = ms.local_projections(DATA, "a", 0, 2, size="sd").summary()["median"]
    # The sd has the degrees of freedom of the VAR's first equation.
    np.testing.assert_allclose(impact, np.linalg.cholesky(sm.tsa.VAR(DATA.to_numpy()).fit(2).sigma_u)[:, 0])


def test_an_instrument_gives_two_stage_least_squares_and_draws_are_joint():
    result = ms.local_projections(DATA, "a", 2, 2, instrument=SHOCK, size=0.25)
    scores = []
    for h in (1, 2):
        table = CONTROLS.assign(z=SHOCK, a=DATA["a"], y=DATA["b"].shift(-h)).dropna()
        x, z = (table[[name, *CONTROLS]].to_numpy() for name in "az")
        slopes = np.linalg.solve(z.T @ x, z.T @ table["y"])
        scores.append((table["y"] - x @ slopes) * np.linalg.solve(z.T @ x, z.T)[0] * np.sqrt(len(x) / (len(x) - 8)))
    scores = pd.concat(scores, axis=1).fillna(0).to_numpy()
    draws = result.sel(response="b", shock="a", horizon=[1, 2]).draws.to_numpy() / 0.25
    assert draws[:, 1].mean() == pytest.approx(slopes[0])
    np.testing.assert_allclose(np.cov(draws.T), scores.T @ scores, atol=4 / np.sqrt(2000) * draws.var(axis=0).max())
    same = ms.local_projections(DATA, SHOCK, 2, 2, size={"a": 0.25})
    np.testing.assert_allclose(same.draws, result.draws, atol=1e-12)


def test_projections_name_what_is_wrong():
    with pytest.warns(ms.ConvergenceWarning, match="instrument is weak"):
        ms.local_projections(DATA, "c", 2, 2, instrument=NOISE)
    with pytest.warns(ms.MacroSVARWarning, match="autocorrelation"):
        ms.local_projections(DATA, NOISE.rolling(4).mean(), 2, 2)
    with pytest.raises(ms.DataError, match="share 0 dates"):
        ms.local_projections(DATA, NOISE.set_axis(pd.period_range("2000-01", periods=200, freq="M")))
    with pytest.raises(ms.DataError, match="does not move"):
        ms.local_projections(DATA, DATA["a"].shift(), 2, 2)


def test_lag_orders_share_their_dates_and_granger_tests_compare_two_regressions():
    data = DATA.assign(oil=NOISE)
    table = ms.lag_orders(data, 4, exogenous="oil", trend=True)
    theirs = sm.tsa.VAR(DATA.to_numpy()[2:], NOISE.to_numpy()[2:]).fit(2, trend="ct")
    assert table.loc[2].to_dict() == pytest.approx(theirs.info_criteria)
    assert table["bic"].idxmin() == 1
    whole, without = (
        sm.OLS(DATA["b"], x, missing="drop").fit() for x in (CONTROLS, CONTROLS.drop(columns=["c1", "c2"]))
    )
    assert ms.granger_tests(DATA, 2).loc["c", "b"] == pytest.approx(whole.compare_f_test(without)[1])
    with pytest.raises(ms.DataError, match="Use fewer lags"):
        ms.lag_orders(DATA.iloc[:30], 8)


def test_a_plot_of_projections_says_what_its_bands_are():
    figure = ms.local_projections(DATA, SHOCK, 2, 2, responses="a").plot()
    texts = [artist.get_text() for artist in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
    assert "confidence intervals" in " ".join(" ".join(texts).split())
