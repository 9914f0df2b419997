"""The code of the manual's page of classics, against the published numbers or least squares on the same files."""

import re
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import macrosvar as ms
from macrosvar.models.svar.errors.coefficients import change
from tests.helpers import z_limit

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")

PAGE = (Path(__file__).parents[1] / "docs" / "classics.md").read_text(encoding="utf-8")


@pytest.fixture
def study(shared, monkeypatch):
    """Run a section's code, or only its first lines, and with `posterior` on all the draws."""
    monkeypatch.chdir(shared / "data" / "classics")

    def run(title, posterior=False, lines=None):
        code = re.search(rf"^## {title}\n.*?^```py\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)[1].splitlines()
        assert len(code) <= 10
        code, names = "\n".join(code[:lines]), {"ms": ms, "dist": dist}
        exec(code.replace(".at_mean()", "") if posterior else code, names)
        return names

    return run


def assert_near(point, posterior, expected, rounding):
    """A smooth function of the mean of independent draws has an error of its posterior sd over their root."""
    table = posterior.summary()
    error = ((table["upper"] - table["lower"]) / 2).to_numpy() / np.sqrt(len(posterior.draws))
    gaps = np.abs(point.draws.to_numpy().ravel() - np.ravel(expected))
    np.testing.assert_array_less(gaps, rounding + z_limit(len(gaps)) * error)


def test_diebold_and_yilmaz(study):
    point, whole = study("Diebold and Yilmaz"), study("Diebold and Yilmaz", True, 2)
    table = [[88.76, 7.29, 0.35, 3.61], [10.21, 81.45, 2.73, 5.61], [0.47, 3.7, 93.69, 2.14], [5.69, 7.03, 1.55, 85.73]]
    assert_near(100 * point["spillovers"].shares, 100 * whole["spillovers"].shares, table, 0.005)
    assert_near(100 * point["spillovers"].total, 100 * whole["spillovers"].total, 12.59, 0.005)
    index = 100 * point["index"].draws.to_numpy()[0]
    assert len(index) == 2572
    np.testing.assert_allclose(index[[0, 100, 200, 700]], [13.5, 15.3, 19.2, 10.2], atol=0.05)


@pytest.mark.slow
def test_blanchard_and_quah(study):
    point, whole = (100 * study("Blanchard and Quah", posterior)["shares"] for posterior in (False, True))
    assert_near(point, whole, [99.4, 98.9, 82.5, 69.5, 43.3], 0.05)


@pytest.mark.slow
def test_stock_and_watson(study):
    point, whole = study("Stock and Watson"), study("Stock and Watson", True)
    assert_near(100 * point["shares"], 100 * whole["shares"], [[82, 16, 2], [21, 60, 19], [16, 59, 25]], 0.5)
    published = np.array([[0.0, 0.31, 0.0], [0.02, 0.0, 0.0], [0.27, 0.01, 0.0]])
    np.testing.assert_array_equal(point["p_values"] < 0.05, published < 0.05)


@pytest.mark.slow
def test_kilian(study):
    both = study("Kilian"), study("Kilian", True)
    dof = len(both[0]["fit"].structure.dates) - 73
    responses = [own["responses"] * np.sqrt((dof - 4) / dof) for own in both]
    impact = [[18.74, 0, 0], [0.07, 4.06, 0], [-0.44, 0.47, 5.94]]
    assert_near(*(own.sel(horizon=0) for own in responses), impact, 0.005)
    assert_near(*(own.sel(horizon=12, response="rpo") for own in responses), [0.60, 4.33, 6.78], 0.005)
    parts = [[4.4, -14.9, 76.9], [0.0, -55.8, -94.4], [1.6, 43.9, -4.3]]
    assert_near(*(own["parts"].sel(shock=own["shocks"].names) for own in both), parts, 0.05)


@pytest.mark.slow
def test_mertens_and_ravn(study):
    point, whole = (study("Mertens and Ravn", posterior)["output"] for posterior in (False, True))
    assert_near(point, whole, np.transpose([[1.30, 1.51, 1.62, 1.57, 1.51], [0.41, 0.58, 0.60, 0.58, 0.61]]), 0.005)


@pytest.mark.slow
def test_gertler_and_karadi(study):
    # The mean of 4,000 draws of the errors is off least squares by about 0.6% of their sd.
    np.testing.assert_allclose(study("Gertler and Karadi")["first_stage"].astype(float), [21.55, 17.64, 0.0776], 0.03)


@pytest.mark.slow
def test_barsky_and_sims_news_explains_more_than_any_recursive_shock_without_impact(study):
    names = study("Barsky and Sims")
    news, others = (
        shocks.fevd(40, responses="tfp_2016").draws.to_numpy().mean(axis=1)[:, 0]
        for shocks in (names["news"], names["fit"].identify(ms.Cholesky()))
    )
    assert abs(names["responses"].sel(response="tfp_2016", horizon=0).draws).max() < 1e-10
    assert (news[:, 0] >= others[:, 1:].max(axis=1)).all()


@pytest.mark.slow
def test_giannone_lenza_and_primiceri(study):
    """Near its mode the tightness is about log-normal, and then the mode is exp(mean - variance) of its log."""
    names = study("Giannone, Lenza and Primiceri")
    for model, published, rounding in ("small", 0.435, 0.015), ("medium", 0.172, 0.0005):
        logs = np.log(names[model].draws.to_numpy())
        error = published * logs.std() / np.sqrt(names[model].convergence()["ess_bulk"].min())
        assert abs(np.exp(logs.mean() - logs.var()) - published) < rounding + z_limit(2) * error


@pytest.mark.slow
def test_primiceri(study):
    """The reference has another law for the volatilities, so it can only be asked to be a plausible value.

    The rate's log-variance has steps of sd 0.5, which leaves a 99% band about seven times as high as it is low. The
    bands must still tell the calm of 1996 from the two earlier dates.
    """
    sds, published = study("Primiceri")["sds"], np.array([[0.47, 1.3], [0.53, 1.8], [0.19, 0.25]])
    low, high = np.quantile(sds.draws, [0.005, 0.995], axis=0)
    assert ((low < published) & (published < high)).all()
    assert (published[2] < low[:2]).all()
    assert (high[2] < published[:2]).all()
    assert sds.convergence()["r_hat"].max() < 1.01


@pytest.mark.slow
def test_herwartz_and_plodt(study, x64):
    """The reference is a maximum, so it must be a plausible value, and a stationary point of our likelihood."""
    names, variances = study("Herwartz and Plödt"), np.array([0.3925906, 0.191641, 1.244348])
    impact = np.array([[0.61193, -0.5932, 0.22412], [0.75559, 1.29875, 0.11311], [-0.029, 0.1573, 0.70847]])
    low, high = np.quantile(names["before"].draws.squeeze(), [0.05, 0.95], axis=0)
    assert ((low < impact) & (impact < high)).all()
    assert names["before"].convergence()["r_hat"].max() < 1.01

    data = ms.SVAR(ms.read_table("svars_usa.csv"), 6, prior=ms.Flat(), errors=ms.Regimes("1979Q3")).data
    position = {"free": np.zeros(57), "structural": np.linalg.inv(impact), "relative_variance": variances[None]}
    best = np.reshape(jax.jit(lambda: change(data, position).mean)(), (3, 19))
    shocks = (data.y - data.x @ best.T) @ position["structural"].T
    for own, expected in (shocks[:52], np.eye(3)), (shocks[52:], np.diag(variances)):
        np.testing.assert_allclose(own.T @ own / len(own), expected, atol=1e-4)  # the reference has five digits


@pytest.mark.slow
def test_lenza_and_primiceri(study):
    """The mode on this copy lies within the 68% bands, and the paper's values, from fewer dates, within the 95%."""
    names = study("Lenza and Primiceri")
    table, mode = names["scales"], np.array([16.1, 62.3, 20.6, 0.78])
    assert ((table["lower"] < mode) & (mode < table["upper"])).all()
    low, high = np.quantile(names["fit"]["pandemic_scale"].draws, [0.025, 0.975], axis=0)
    assert ((low < [17, 70, 20]) & (high > [17, 70, 20]) & (high / low < 4)).all()
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400


def test_dees_di_mauro_pesaran_and_smith(study):
    theirs = {1: "BR CN MY SA TR ZA", 2: "AR CL EA IN NO PH US", 3: "CH GB ID MX NZ PE SE SG TH", 4: "AU CA JP KR"}
    ranks = study("Dees, di Mauro, Pesaran and Smith", lines=5)["ranks"]
    assert ranks == {name: rank for rank, names in theirs.items() for name in names.split()}


@pytest.mark.slow
def test_baumeister_and_hamilton_converges(study):
    table = study("Baumeister and Hamilton")["fit"].summary()
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400
