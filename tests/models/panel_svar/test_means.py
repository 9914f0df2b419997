"""Prior means of single lag coefficients."""

import numpy as np
import numpyro.distributions as dist
import pytest

import macrosvar as ms
from macrosvar.runtime.compiling import compiled
from tests.models.panel_svar.systems import build, small_panel

EQUATIONS = ms.StructuralEquations(
    {"supply": "q = alpha * p", "demand": "q = beta * p"},
    {"alpha": dist.LogNormal(0.0, 0.5), "beta": dist.TruncatedNormal(-1.0, 0.5, high=0.0)},
    {"supply": {"lags(p) = -alpha": 0.5}},
)


def one_economy(means):
    prior = ms.StructuralMinnesota(0.3, scales={"q": 1, "p": 4}, means=means)
    return ms.BHSVAR(small_panel(30)[0].frame["A"], EQUATIONS, 2, prior=prior)


@pytest.mark.usefixtures("x64")
def test_given_means_replace_the_minnesota_means_in_dense_algebra():
    model = one_economy({"supply": {"p(-1)": 0.1, "q(-2)": 0.3}, "demand": {"q(-1)": 0.0, "constant": 5.0}})
    y, found = model.structure.observations.to_numpy(), model.data.regressions
    x = np.column_stack([y[1:-1], y[:-2], np.ones(28)])
    sd = 0.3 * np.array([1, 1 / 2, 1 / 2, 1 / 4, 100])
    rows = np.asarray(compiled(lambda data, values: data.at(values).rows)(model.data, np.array([[0.8], [-1.2]])))[0]
    for row, (a, mean) in enumerate([([1, -0.8], [0.75, 0.1, 0.3, 0, 0]), ([1, 1.2], [0, 0.75 * 1.2, 0, 0, 5])]):
        left, right = np.vstack([x, np.diag(1 / sd)]), np.concatenate([y[2:] @ a, mean / sd])
        if row == 0:
            left, right = np.vstack([left, np.array([0, 1, 0, 1, 0]) / 0.5**0.5]), np.append(right, -0.8 / 0.5**0.5)
        centre, (zeta,) = np.linalg.lstsq(left, right)[:2]
        np.testing.assert_allclose(found.spread[0, row] @ found.fitted[0, row] @ rows[row], centre, rtol=1e-9)
        squares = rows[row] @ found.squares[:, 0, row] @ rows[row]
        np.testing.assert_allclose(squares, [2 * (a[0] ** 2 + 4 * a[1] ** 2), zeta], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")
def test_a_fit_with_means_is_saved_and_goes_on(tmp_path):
    prior = ms.StructuralMinnesota(1e-6, means={("demand", "foreign(p)(-1)"): 0.25})
    model = build(small_panel()[0], prior=prior)
    model.sample(10, 10, 1, progress=False).save(tmp_path / "fit.nc")
    longer = ms.load(tmp_path / "fit.nc").extend(5, progress=False)
    assert longer.posterior.equals(model.sample(15, 10, 1, progress=False).posterior)
    held = longer["lag_coefficients"].sel(regressor="foreign(p)(-1)").draws.to_numpy()
    np.testing.assert_allclose(held[:, 1::2], 0.25, atol=1e-3)
    np.testing.assert_allclose(held[:, 0::2], 0, atol=1e-3)


@pytest.mark.parametrize(
    ("means", "message"),
    [
        ({"suply": {"p(-1)": 0.1}}, "supply"),
        ({"supply": {"p(-3)": 0.1}}, "regressor"),
        ({"supply": {"p(-1)": np.nan}}, "mean of p"),
        ({"supply": 0.1}, "by equation and regressor"),
    ],
)
def test_bad_means_are_refused(means, message):
    with pytest.raises(ms.SpecificationError, match=message):
        one_economy(means)
