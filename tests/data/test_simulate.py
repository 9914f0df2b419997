import numpy as np
import pytest
from numpy.testing import assert_allclose

import macrosvar as ms
from macrosvar.data import simulate


def test_var_follows_its_parameters():
    made = simulate.var(4, 2000, 2, foreign=2, root=0.9, seed=1)
    y, truth = made.data.to_numpy(), made.truth
    fitted = truth["constant"].to_numpy() + y[1:-1] @ truth["lags"][0].T + y[:-2] @ truth["lags"][1].T
    assert_allclose(y[2:] - fitted, (truth["shocks"] @ truth["impact"].T)[2:], atol=1e-12)
    assert_allclose(truth["shocks"].cov(), np.eye(4), atol=0.1)
    assert not truth["lags"][:, :2, 2:].any()
    companion = np.block([[*truth["lags"]], [np.eye(4), np.zeros((4, 4))]])
    assert np.abs(np.linalg.eigvals(companion)).max() == pytest.approx(0.9)


def test_global_var_follows_its_country_equations():
    made = simulate.global_var(["A", "B", "C"], ["y", "r"], 50, global_shocks=2)
    truth, x = made.truth, made.data.frame.to_numpy().reshape(50, 3, 2)
    star = np.einsum("ij,tjs->tis", made.weights.matrix(), x)
    shocks = truth["shocks"].to_numpy().reshape(50, 3, 2)
    terms = {"own": x[:-1], "foreign": star[1:], "foreign_lag": star[:-1], "impact": shocks[1:]}
    total = sum(np.einsum("iab,tib->tia", truth[name], values) for name, values in terms.items())
    common = np.einsum("iak,tk->tia", truth["loadings"], truth["global_shocks"][1:])
    assert_allclose(x[1:], truth["constant"] + total + common, atol=1e-12)


def test_network_follows_its_equation():
    made = simulate.network(6, 40, rho=0.5, gamma=(0.25, 0.75), beta=3)
    one, other = (weights.matrix().to_numpy() for weights in made.weights.values())
    y = made.data.to_numpy()
    residuals = y - 0.5 * y @ (0.25 * one + 0.75 * other).T - 3 * made.regressors.to_numpy()
    assert_allclose(residuals, made.truth["errors"], atol=1e-12)


@pytest.mark.parametrize("simulator", [simulate.var, simulate.global_var, simulate.network])
def test_seeded_and_labelled(simulator):
    made = [simulator(seed=seed) for seed in (1, 1, 2)]
    one, same, other = (getattr(each.data, "frame", each.data) for each in made)
    assert one.equals(same) and not one.equals(other)
    assert one.attrs["simulated"] and "Simulated" in repr(made[0])


def test_the_label_survives_changes():
    panel = ms.transform.clip_outliers(simulate.global_var().data.select(start=1990))
    assert repr(panel).startswith("Simulated")
    assert ms.transform.clip_outliers(simulate.var().data).attrs["simulated"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.var(root=1), "root"),
        (lambda: simulate.var(2, foreign=3), "foreign"),
        (lambda: simulate.global_var(["A", "A"]), "different names"),
        (lambda: simulate.network(gamma=(0.5, 0.6)), "sum to one"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ms.SpecificationError, match=message):
        call()
