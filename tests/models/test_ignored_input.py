"""Input that a model cannot honour gets a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from tests.helpers import simulated_var


def test_date_dummies_in_a_network_model_warn_and_a_few_common_series_do_not():
    simulation = ms.simulate.network(10, 24, gamma=(1.0,))
    dates = simulation.data.index
    dummies = pd.DataFrame(np.eye(24)[:, 1:], dates).add_prefix("date ")
    with pytest.warns(ms.MacroSVARWarning, match="act as time effects"):
        ms.NetworkSAR(simulation.data, dummies, simulation.weights, fixed_effects=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ms.NetworkSAR(simulation.data, dummies.iloc[:, :3], simulation.weights, fixed_effects=True)


def test_an_attribute_set_on_a_built_model_warns():
    data = simulated_var()
    for model, name, value in ((ms.SVAR(data, 1), "lags", 4), (ms.BMA("a", data), "g", 3.0)):
        with pytest.warns(ms.MacroSVARWarning, match=f"Setting {name} has no effect"):
            setattr(model, name, value)


def test_lags_to_compare_are_a_list_or_a_slice_and_a_pair_warns():
    model = ms.SVAR(simulated_var(), 4, prior=ms.ConjugateMinnesota())
    assert list(model.marginal_likelihoods(slice(2, 4), [0.2]).index) == [2, 3, 4]
    with pytest.warns(ms.MacroSVARWarning, match="just these two"):
        assert list(model.marginal_likelihoods((2, 4), [0.2]).index) == [2, 4]


def test_an_outcome_among_its_own_regressors_warns():
    data = simulated_var()
    with pytest.warns(ms.DataWarning, match="'a' is y itself"):
        ms.BMA(data["a"], data)
