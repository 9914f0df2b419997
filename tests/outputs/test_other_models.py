"""Point estimates and the newer schemes on the released fit of each kind of VAR, whose data are simulated."""

from pathlib import Path

import numpy as np
import pytest

import macrosvar as ms
from macrosvar.results.fit import systems_of
from macrosvar.structure.stored import parts_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")]


def opened(name):
    return ms.load(Path(__file__).parents[1] / "fixtures" / "0.1.0" / f"{name}.fit.nc")


@pytest.mark.parametrize("name", ["gvar", "factor_gvar"])
def test_a_global_var_at_its_mean_has_the_mean_covariance_at_each_date(name, tmp_path):
    fit = opened(name)
    fit.at_mean().save(tmp_path / "mean.nc")
    point = ms.load(tmp_path / "mean.nc")
    ours, draws = (parts_of(systems_of(own).at(3)) for own in (point, fit))
    np.testing.assert_allclose(ours["lags"][0], draws["lags"].mean(axis=0), atol=1e-12)
    covariances = [(own["factor"] @ own["factor"].mT).mean(axis=0) for own in (ours, draws)]
    np.testing.assert_allclose(*covariances, atol=1e-12)


def test_a_structural_model_keeps_its_shocks_at_the_mean_and_instruments_order_its_equations():
    point = opened("bhsvar").at_mean()
    series = point.identify().series().draws[0].to_pandas()
    assert series.shape[1] == len(point.structure.variables)
    names, variables = list(series), list(point.structure.variables)
    shocks = point.identify(ms.Proxy(series[names[:2]], variables[:2]))
    assert abs(shocks.equation(names[0]).sel(regressor=variables[1]).draws.item()) < 1e-10
