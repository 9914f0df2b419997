"""The outputs under each law of the errors against SciPy and dense algebra, at parameters set by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import macrosvar as ms
from macrosvar.data.windows import as_window
from macrosvar.errors import DataError, SpecificationError
from macrosvar.identification import narrative
from macrosvar.outputs.forecasting.scores import scores
from macrosvar.results.fit import systems_of
from tests.helpers import assert_within_error, simulated_var

WHOLE = simulated_var(61)
DATA, DRAWS, DOF = WHOLE[:-1], 4000, 4.0
B = np.array([[0.7, 0.0, 0.0, 0.5], [0.2, 0.5, -0.1, 0.5], [0.1, 0.2, 0.6, 0.5]])
IMPACT = np.array([[1.0, 0.3, -0.2], [0.4, 0.8, 0.1], [-0.3, 0.5, 1.5]])
COVARIANCE = IMPACT @ IMPACT.T
MEANS = WHOLE.assign(one=1.0).to_numpy()[:-1] @ B.T
ERRORS = DATA.to_numpy()[1:] - MEANS[:-1]
SCALES = np.r_[np.ones(54), 5.0, 30.0, 1 + 8 * 0.5 ** np.arange(5)]  # with two dates past the sample
VARIANCES = np.array([4.0, 0.25, 1.0])
PATH = np.random.default_rng(0).normal(size=(59, 3))
LAWS = {
    "student": ("student", {"degrees_of_freedom": DOF, "error_scale": np.linspace(0.5, 2, 59)}),
    "pandemic": (ms.Pandemic("2003Q4"), {"pandemic_scale": [5.0, 30.0, 9.0], "pandemic_decay": 0.5}),
    "regimes": (ms.Regimes("2000Q1"), {"impact": IMPACT, "relative_variance": [VARIANCES]}),
    "stochastic": ("stochastic", {"impact": IMPACT, "log_variance": PATH, "phi": [0.5] * 3, "sigma": [0.4] * 3}),
}


def fit_at(law, draws=DRAWS):
    """A fit whose draws are all the same."""
    model, own = ms.SVAR(DATA, 1, errors=LAWS[law][0]), {"coefficients": B, "covariance": COVARIANCE} | LAWS[law][1]
    arrays = {
        name: (("chain", "draw", *model.dims[name]), np.tile(value, (1, draws) + (1,) * np.ndim(value)))
        for name, value in own.items()
    }
    return ms.Fit(xr.Dataset(arrays, model.coords), attrs={"model": repr(model)}, structure=model.structure)


def covariances(law):
    by_law = {
        "student": np.ones((59, 3)),
        "pandemic": SCALES[:59, None] ** 2,
        "regimes": np.where((DATA.index[1:] >= "2000Q1")[:, None], VARIANCES, 1),
        "stochastic": np.exp(PATH),
    }
    return (IMPACT * by_law[law][:, None]) @ IMPACT.T


def assert_shares(hits, expected):
    assert_within_error(hits.mean(axis=0), expected, np.sqrt(expected * (1 - expected) / len(hits)))


@pytest.mark.parametrize("law", LAWS)
def test_likelihoods_and_volatilities(law):
    fit, each = fit_at(law, 4), covariances(law)
    laws = [
        stats.multivariate_t(None, own * (DOF - 2) / DOF, DOF)
        if law == "student"
        else stats.multivariate_normal(cov=own)
        for own in each
    ]
    expected = np.array([own.logpdf(error) for own, error in zip(laws, ERRORS, strict=True)])
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], expected)
    if law in ("student", "pandemic"):
        assert fit.dic()["dic"] == pytest.approx(-2 * expected.sum())
    sds = np.sqrt(np.diagonal(each, 0, 1, 2))
    np.testing.assert_allclose(fit.volatility().draws[0], sds * np.reshape(LAWS[law][1].get("error_scale", 1), (-1, 1)))
    if law == "pandemic":
        np.testing.assert_allclose(fit.residuals().draws[0], ERRORS / sds)


@pytest.mark.parametrize("law", LAWS)
def test_forecasts_carry_the_law_on(law):
    paths = fit_at(law).forecast(2).draws.to_numpy()
    errors = np.stack([paths[:, 0] - MEANS[-1], paths[:, 1] - paths[:, 0] @ B[:, :3].T - B[:, 3]], axis=1)
    squares = (errors @ np.linalg.inv(IMPACT).T) ** 2
    if law == "student":
        assert_shares(squares.sum(axis=2) * DOF / (DOF - 2) / 3 > stats.f.isf(0.02, 3, DOF), 0.02)
        return
    steps = np.array([[1], [2]])
    drifted = np.exp(0.5**steps * PATH[-1] + 0.4**2 * (1 - 0.25**steps) / 0.75 / 2)
    expected = {"pandemic": SCALES[59:, None] ** 2, "regimes": VARIANCES, "stochastic": drifted}[law]
    assert_within_error(squares.mean(axis=0), expected, squares.std(axis=0) / np.sqrt(DRAWS))


@pytest.mark.slow
def test_a_surprising_condition_widens_the_rest_of_a_student_forecast():
    """Given one of them, the others are t with one more degree of freedom and a scale that grows with the surprise."""
    paths = fit_at("student").forecast(2, conditions={"a": [MEANS[-1, 0] + 6]}).draws.to_numpy()[:, 0] - MEANS[-1]
    slope = COVARIANCE[1, 0] / COVARIANCE[0, 0]
    scale = (COVARIANCE[1, 1] - slope * COVARIANCE[1, 0]) * (DOF - 2 + 36 / COVARIANCE[0, 0]) / (DOF + 1)
    levels = np.array([0.05, 0.25, 0.75, 0.95])
    assert_shares(paths[:, [1]] < stats.t.ppf(levels, DOF + 1, 6 * slope, np.sqrt(scale)), levels)


@pytest.mark.parametrize("law", ["student", "pandemic"])
def test_a_path_of_a_shock_is_in_the_sds_of_its_responses(law):
    shocks = fit_at(law, 4).identify(ms.Cholesky())
    paths = shocks.forecast(1, shock_paths={"a": 2.0}).draws.to_numpy()
    np.testing.assert_allclose(paths[:, 0, 0], MEANS[-1, 0] + 2 * np.sqrt(COVARIANCE[0, 0]))


def test_a_scenario_warns_unless_its_restrictions_hold_at_the_last_date():
    fit, path = fit_at("regimes", 4), {"a": 2.0}
    with pytest.warns(ms.MacroSVARWarning, match="last date's variances"):
        fit.identify(ms.Cholesky()).forecast(1, shock_paths=path)
    paths = fit.identify(ms.Cholesky(), date=str(DATA.index[-1])).forecast(1, shock_paths=path).draws.to_numpy()
    np.testing.assert_allclose(paths[:, 0, 0], MEANS[-1, 0] + 2 * np.sqrt(covariances("regimes")[-1, 0, 0]))


def test_the_first_score_of_a_student_forecast_is_exact():
    table, joint = scores(systems_of(fit_at("student", 4)), ms.SVAR(WHOLE, 1).structure, [0, 2], 1, 0)
    scale, errors = COVARIANCE[::2, ::2] * (DOF - 2) / DOF, (WHOLE.to_numpy()[-1] - MEANS[-1])[::2]
    np.testing.assert_allclose(table["log_score"], stats.t.logpdf(errors, DOF, 0, np.sqrt(np.diag(scale))))
    np.testing.assert_allclose(joint, stats.multivariate_t(None, scale, DOF).logpdf(errors))


@pytest.mark.parametrize("law", ["student", "pandemic"])
def test_replications_have_the_law(law):
    paths = fit_at(law).replicate().draws.to_numpy()[:, -7:]
    errors = (paths[:, 1:] - paths[:, :-1] @ B[:, :3].T - B[:, 3])[..., 0] / np.sqrt(covariances(law)[-6:, 0, 0])
    bound = stats.t.isf(0.005, DOF) * np.sqrt((DOF - 2) / DOF) if law == "student" else stats.norm.isf(0.005)
    assert_shares(np.abs(errors) > bound, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")
@pytest.mark.parametrize("law", ["student", "pandemic"])
def test_a_narrative_is_weighted_by_its_chance_under_the_law(law, monkeypatch):
    """Two dates' shocks are simulated here for each of a few candidates."""
    calls, original = [], narrative.narrative_log_weights

    def spy(plan, systems, story, source, directions, *rest):
        calls.append((directions, original(plan, systems, story, source, directions, *rest)))
        return calls[-1][1]

    monkeypatch.setattr("macrosvar.identification.signs.narrative_log_weights", spy)
    episode = ms.Narrative(("2004Q1", "2004Q2"), variable="c", contribution="overwhelming")
    fit_at(law, 200).identify(ms.SignRestrictions(ms.Shock("s", ms.Response("a", "+"), episode)), progress=False)
    directions, logs = (part[:200] for part in calls[0])
    rng, count, root = np.random.default_rng(0), 5000, np.linalg.cholesky(COVARIANCE)
    effects, chances = np.stack([B[2, :3] @ root, root[2]]), []
    for own in directions:
        sizes = rng.chisquare(DOF, (count, 2, 1)) ** -0.5 if law == "student" else SCALES[55:57, None]
        parts = np.abs((rng.normal(size=(count, 2, 3)) * sizes * (effects @ own)).sum(axis=1))
        chances.append((2 * parts[:, 0] > parts.sum(axis=1)).mean())
    gaps = np.exp(logs) * np.array(chances) - 1
    assert_within_error(gaps.mean(), 0, gaps.std() / np.sqrt(len(gaps)))


def test_regimes_may_recur():
    labels = pd.Series(np.where(DATA.index.year % 5 == 0, "crisis", "calm"), DATA.index.astype(str))
    model = ms.SVAR(DATA, 1, errors=ms.Regimes(labels))
    np.testing.assert_array_equal(model.structure.constants["regime"], DATA.index.year[1:] % 5 != 0)
    assert model.coords["regime"] == ["calm"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"errors": "studnet"}, SpecificationError, "student"),
        ({"errors": ms.Regimes}, SpecificationError, r"Regimes\(dates\)"),
        ({"errors": "stochastic", "prior": ms.ConjugateMinnesota()}, SpecificationError, "ConjugateMinnesota.*stoch"),
        ({"errors": ms.Regimes("2000Q1"), "prior": ms.HierarchicalMinnesota()}, SpecificationError, "Hierarchical"),
        ({"errors": "student", "downweight": {"2000": 0.1}}, SpecificationError, "downweight"),
        ({"errors": ms.Regimes("2030Q1")}, SpecificationError, "2030Q1"),
        ({"errors": ms.Regimes([])}, SpecificationError, "first date"),
        ({"errors": ms.Regimes(["2000Q1", "2000Q1"])}, SpecificationError, "twice"),
        ({"errors": ms.Regimes(["2000Q1", "2000Q2"])}, DataError, "2000Q1.*fewer than two"),
        ({"errors": ms.Pandemic("1990Q3")}, DataError, "ordinary dates"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, error, words):
    with pytest.raises(error, match=words):
        ms.SVAR(DATA, 1, **options)


def test_a_series_that_stands_still_is_named():
    with pytest.warns(ms.MacroSVARWarning, match="'b' stands still"):
        ms.SVAR(DATA.assign(b=DATA["b"].where(DATA.index < "2000Q1", 0.25)), 1, errors="stochastic")


def test_variances_that_the_data_hardly_show_give_a_warning():
    with pytest.warns(ms.DataWarning, match="'2000Q1' has 2 observed dates"):
        ms.SVAR(DATA, 1, errors=ms.Regimes(["2000Q1", "2000Q3"]))
    emptied = DATA.copy()
    emptied.loc["2002Q1":] = np.nan
    with pytest.warns(ms.DataWarning, match="'2002Q1' has 0 observed dates"):
        ms.SVAR(emptied, 1, missing="draw", errors=ms.Regimes("2002Q1"))
    with pytest.warns(ms.DataWarning, match="Nothing is observed from 2002Q1"):
        ms.SVAR(emptied, 1, missing="draw", errors=ms.Pandemic("2002Q1"))


@pytest.mark.parametrize("law", [ms.Regimes, ms.Pandemic])
@pytest.mark.parametrize(("date", "words"), [("2000", "several dates"), ("2000Q5", "not a date"), ("2090Q1", "2090Q1")])
def test_rolling_windows_refuse_a_mistaken_date(law, date, words):
    with pytest.raises(SpecificationError, match=words):
        ms.rolling(lambda part: ms.SVAR(part, 1, errors=law(date)), DATA, 30, progress=False)


@pytest.mark.parametrize("law", [ms.Regimes, ms.Pandemic])
def test_a_window_before_the_date_has_normal_errors(law):
    with as_window(DATA.index):
        assert repr(ms.SVAR(DATA[:30], 1, errors=law("2000Q1"))) == repr(ms.SVAR(DATA[:30], 1))
