"""What each prior says of the coefficients in the data's own units. The data are simulated unless they are read."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import macrosvar as ms
from macrosvar.models.tvp_gvar import form

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")


@pytest.fixture(scope="module")
def table():
    noise = np.random.default_rng(0).standard_normal((90, 2))
    dates = pd.period_range("1980Q1", periods=90, freq="Q")
    return pd.DataFrame({"level": 400 + (0.5 + noise[:, 0]).cumsum(), "growth": 3 + noise.sum(axis=1)}, dates)


def recorded(model, initial):
    """The coefficients in the data's units that these initial states stand for."""
    shape, ones = model.data.equations.x.shape, np.ones(model.data.equations.y.shape)
    position = {"initial": initial, "drift": np.zeros(shape[1:]), "walk": np.zeros(shape), "log_variance": ones}
    with ms.float64():
        return np.asarray(
            form.record(None, position | dict.fromkeys(("mu", "phi", "sigma"), ones[0]), model.data)["initial"]
        )


@pytest.mark.parametrize(("persistence", "expected"), [(None, [1, 0]), (0.4, [0.4, 0.4]), ({"growth": 0.2}, [1, 0.2])])
def test_own_lags_are_centred_to_suit_each_series(table, persistence, expected):
    model = ms.TVPGVAR(table, lags=2, prior=ms.LearnedDrift(persistence=persistence))
    means = recorded(model, model.data.equations.initial_prior.mean)
    np.testing.assert_allclose(means[:, :-1], np.eye(2, 5) * np.array(expected)[:, None], atol=1e-12)


@pytest.mark.parametrize("prior", [ms.LearnedDrift(), ms.TrainingSample(30)])
@pytest.mark.parametrize("constant", [True, False])
def test_coefficients_on_changes_fit_the_levels_alike(table, prior, constant):
    model = ms.TVPGVAR(table, lags=3, constant=constant, prior=prior)
    equations, scaling, layout = model.data.equations, model.data.scaling, model._layout
    states = np.random.default_rng(1).standard_normal(equations.free.shape) * equations.free
    errors = layout.y - np.einsum("etr,er->te", layout.x, recorded(model, states))
    assert scaling.changes is not None
    np.testing.assert_allclose(errors / scaling.y_sd, equations.y - (equations.x * states).sum(axis=1), atol=1e-7)


def test_a_training_sample_gives_least_squares_and_leaves_the_sample(table):
    model = ms.TVPGVAR(table, lags=1, prior=ms.TrainingSample(30))
    assert model.structure.dates.equals(table.index[31:])
    x = pd.concat([table.shift(), table["level"]], axis=1).assign(constant=1.0).to_numpy()[1:31]
    least_squares = sm.OLS(table["growth"].to_numpy()[1:31], x).fit()
    prior = model.data.equations.initial_prior
    mean = recorded(model, prior.mean)[1]
    steps = np.eye(4)[..., None] * np.sqrt(prior.variance)
    root = np.column_stack([recorded(model, prior.mean + step)[1] - mean for step in steps])
    np.testing.assert_allclose(mean, least_squares.params, rtol=1e-7)
    np.testing.assert_allclose(root @ root.T, 4 * least_squares.cov_params(), rtol=1e-6)
    for dates, message in ((4, "training dates or more"), (85, "and the training sample")):
        with pytest.raises(ms.DataError, match=message):
            ms.TVPGVAR(table, prior=ms.TrainingSample(dates))


def test_the_released_prior_is_still_there(table):
    prior = ms.LearnedDrift(
        drift_scale=0.01, shape=None, persistence=0, constant_drift=None, error_correction=False, drift_confidence=None
    )
    equations = ms.TVPGVAR(table, lags=2, prior=prior).data.equations
    np.testing.assert_allclose(equations.y.std(axis=0), 1)
    for own, scale in ((equations.initial_prior, 1), (equations.drift_prior, 0.01)):
        assert (own.global_shape, own.global_rate, own.fixed_shape) == (0.01, 0.01, None)
        assert np.all(own.scale == scale) and not np.any(own.mean) and own.free.sum() == 11
