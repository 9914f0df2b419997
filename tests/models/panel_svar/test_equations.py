"""What users write: the paper's system, each variation in its appendix E, and mistakes."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.models.panel_svar import AsymmetricT, StructuralEquations, StructuralMinnesota, posterior
from macrosvar.runtime.compiling import compiled
from tests.helpers import simulated_var
from tests.models.panel_svar.systems import COUNTRIES, TRADE, build, market, small_panel, weights

NEW = dist.StudentT(3, 0, 0.4)
paper = StructuralEquations.open_economy


def _rows(model, **values):
    """The first country's coefficients on (y, π, r, s, ...) and their foreign averages; other parameters are 0.1."""
    layout = model.data.layout
    array = np.array([[values.get(name, 0.1)] * max(len(layout.countries), 1) for name in layout.parameters], float)
    with ms.float64():
        return np.array(model.data.at(array).rows)[0, :, : layout.current]


def test_the_ready_made_system_is_the_papers(economies):
    model = ms.PanelSVAR(*economies)
    names = model.data.layout.parameters
    v = dict(zip(names, np.random.default_rng(0).uniform(size=12), strict=True))
    k = 1 - v["rho"]
    expected = [
        [1, -v["alpha_pi"], 0, -v["alpha_s"], 0, 0, 0, 0],
        [1, -v["beta_pi"], -v["beta_r"], -v["beta_s"], -v["beta_ystar"], 0, 0, 0],
        [-k * v["psi_y"], -k * v["psi_pi"], 1, -k * v["psi_s"], 0, k * v["psi_s"], 0, 0],
        [-v["theta_y"], 0, 0, 1, v["theta_y"], 0, 0, -v["theta_sstar"]],
    ]
    np.testing.assert_allclose(_rows(model, **v), expected, atol=1e-15)
    with ms.float64():
        modes = np.asarray(model.data.marginals.constrain(np.zeros((12, 1)))[0])[:, 0]
    np.testing.assert_allclose(modes, [2, -0.5, -1, 0.75, 0.2, 0.5, 1.5, 0.5, 0, 0.5, 1, -0.5], atol=0.02)
    assert model.structure.variables.labels[:4] == tuple(("AU", name) for name in economies[0].series[:4])
    assert list(model.structure.shocks)[-2:] == [("global", "supply"), ("global", "demand")]


def _variation(name, panel, trade):
    """The model, and the shapes of (parameters, dates, regressors, global shocks) that it must have."""
    equal = pd.DataFrame((1 - np.eye(7)) / 6, panel.countries, panel.countries)
    growth = panel.frame.rename(columns={"log_gdp": "growth"})
    growth.loc[:, (slice(None), "growth")] = 100 * growth.loc[:, (slice(None), "growth")].diff(4)
    return {
        "no global shocks": lambda: (ms.PanelSVAR(panel, trade, global_shocks=0), (12, 151, 34, 0)),
        "four global shocks": lambda: (ms.PanelSVAR(panel, trade, global_shocks=4), (12, 151, 34, 4)),
        "no trend": lambda: (ms.PanelSVAR(panel, trade, trend=False), (12, 151, 33, 2)),
        "eight lags": lambda: (ms.PanelSVAR(panel, trade, 8), (12, 147, 66, 2)),
        "from 1990": lambda: (ms.PanelSVAR(panel.select(start="1990Q1"), trade), (12, 113, 34, 2)),
        "to 2007": lambda: (ms.PanelSVAR(panel.select(end="2007Q2"), trade), (12, 104, 34, 2)),
        "rate weights": lambda: (ms.PanelSVAR(panel, trade.with_series({"rate": equal})), (12, 151, 34, 2)),
        "main text": lambda: (
            ms.PanelSVAR(
                panel, trade, equations=paper(smoothing="all"), prior=StructuralMinnesota(loading_variance=0.1)
            ),
            (12, 151, 34, 2),
        ),
        "channel": lambda: (
            ms.PanelSVAR(ms.Panel(growth.dropna()), trade, equations=paper(channel="growth")),
            (28, 147, 42, 2),
        ),
    }[name]()


VARIATIONS = ["no global shocks", "four global shocks", "no trend", "eight lags", "from 1990", "to 2007"]


@pytest.mark.parametrize("name", [*VARIATIONS, "rate weights", "main text", "channel"])
def test_each_variation_builds(economies, name, x64):
    model, (parameters, dates, regressors, shocks) = _variation(name, *economies)
    data = model.data
    position = jax.eval_shape(lambda key: posterior.initial(key, data), jax.random.key(0))
    assert (position["free"].shape, position["global_shocks"].shape) == ((parameters, 7), (dates, shocks))
    draw = jax.eval_shape(lambda key, position: posterior.record(key, position, data), jax.random.key(0), position)
    assert draw["lag_coefficients"].shape[1] == regressors
    if name == "rate weights":
        assert data.weights[0, 1, 2] == pytest.approx(1 / 6) and data.weights[0, 1, 0] == pytest.approx(0.02151764944)
    if name == "main text":
        np.testing.assert_allclose(data.prior.statements.left[2].sum(axis=0), 0.1**-0.5)
    if name == "channel":
        rows = _rows(model)
        assert (rows[:4, [4, 9]] != 0).all() and list(np.flatnonzero(rows[4] == 0)) == [8]
        printed = StructuralEquations.open_economy(channel="growth", foreign_channel=False)
        assert set(model.equations.parameters) - set(printed.parameters) == {"gamma_xstar"}
        assert "foreign(growth)" not in printed.equations["channel"]
    assert list(model.blocks) == ["nuts", *["jumps"] * (name == "four global shocks")]
    if name in ("four global shocks", "channel"):
        zeros = {key: np.zeros(value.shape) for key, value in position.items()}
        assert np.isfinite(compiled(posterior.log_collapsed)(data, zeros))


@pytest.mark.parametrize(
    ("terms", "prior", "changes"),
    [
        ({"policy": "+ (1 - rho) * new * foreign(rate)"}, NEW, {(2, 6): -0.9}),
        ({"policy": "+ (1 - rho) * new * foreign(inflation)"}, NEW, {(2, 5): -0.9}),
        ({"policy": "+ new * (foreign(inflation) + 2 * foreign(output_gap))"}, NEW, {(2, 5): -1, (2, 4): -2}),
        ({"supply": "+ new * foreign(output_gap)"}, dist.TruncatedDistribution(NEW, low=0), {(0, 4): -1}),
        ({"exchange": "- new * (rate - foreign(rate))"}, NEW, {(3, 2): 1, (3, 6): -1}),
    ],
)
def test_extra_terms_change_only_their_coefficients(economies, terms, prior, changes):
    amended = ms.PanelSVAR(*economies, equations=paper().amend(terms, {"new": prior}))
    expected = _rows(ms.PanelSVAR(*economies))
    for place, change in changes.items():
        expected[place] += change
    np.testing.assert_allclose(_rows(amended, new=1), expected, atol=1e-15)


def test_amend_replaces_and_removes():
    amended = paper().amend({"supply": "output_gap = alpha_pi * inflation"}, {"det( A )": None}, {"policy": None})
    assert "alpha_s" not in amended.priors and "det(A)" not in amended.priors and not amended.lag_priors
    assert "alpha_s" in paper().priors
    assert repr(pickle.loads(pickle.dumps(amended))) == repr(amended)


def test_odd_names_functions_and_exogenous_series():
    data = simulated_var().rename(columns={"a": "real GDP", "b": "π"})
    equations = StructuralEquations(
        {"first": "`real GDP` = exp(lambda)^2 * π / 4", "second": "2 * π - 1e-1 * `real GDP` = 0"},
        {"lambda": NEW, lambda a: a.impact("π", "first") * a["lambda"]: dist.Normal(0, 1)},
        {"first": {"2 * lag(π, 2) - lags(`real GDP`) = 0": 4}},
    )
    model = ms.BHSVAR(data, equations, 2, exogenous="c")
    np.testing.assert_allclose(_rows(model), [[1, -np.exp(0.2) / 4], [-0.1, 2]])
    np.testing.assert_allclose(model.data.prior.statements.left[0, 0], [-0.5, 0, -0.5, 1])
    assert model.structure.shocks == {"first": "real GDP", "second": "π"}
    assert model.coords["regressor"][-2:] == ["constant", "c"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": {"supply": "q alpha * p"}}, "one '='"),
        ({"equations": {"supply": "q = alpha p"}}, "Cannot read"),
        ({"equations": {"supply": "q = alpha * 2`p`"}}, "Cannot read"),
        ({"equations": {"supply": "q = alpha * p # slope\n + foreign(p)"}}, "Cannot read"),
        ({"equations": {"supply": "q = alpha * p.real"}}, "Cannot read"),
        ({"equations": {"supply": "q = alpha * p * q"}}, "not linear"),
        ({"equations": {"supply": "q = alpha / p"}}, "not linear"),
        ({"equations": {"supply": "q = alpha * p / 0"}}, "not finite"),
        ({"equations": {"supply": "q = alpha * price"}}, "Unknown name.*'price'"),
        ({"equations": {"supply": "q = alpha * p + 1"}}, "constant=True"),
        ({"equations": {"supply": "q = sin(alpha) * p"}}, "Unknown function"),
        ({"equations": {"supply": "q = alpha * lag(p, 1)"}}, "lag_priors"),
        ({"equations": {"supply": "foreign(q) = alpha * p"}}, "domestic series"),
        ({"equations": {"supply": "q = alpha * foreign(p + q)"}}, "takes one of"),
        ({"equations": {"supply": "q = beta * (p - share * foreign(p)) + 0.2 * foreign(q)"}}, "singular"),
        ({"equations": {"third": "p = q"}}, "3 equations in 2 series"),
        ({"equations": {"suply": "+ p"}}, "Did you mean 'supply'"),
        ({"equations": {"supply": "q = A * p"}, "priors": {"A": NEW}}, "Rename"),
        ({"priors": {"alpah": NEW}}, "Did you mean 'alpha'"),
        ({"priors": {"alpha": 1.0}}, "NumPyro distribution"),
        ({"priors": {"alpha": dist.Normal(np.zeros(4), 1)}}, "one number"),
        ({"priors": {"alpha": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"impact(q, policy)": NEW}}, "Unknown equation"),
        ({"priors": {"trace(A)": NEW}}, "cannot use"),
        ({"priors": {"impact(p, supply)": dist.TruncatedDistribution(NEW, low=0)}}, "rules out"),
        ({"lag_priors": {"supply": {"lag(q, 2) = 0": 1}}}, "from 1 to 1"),
        ({"lag_priors": {"supply": {"alpha * lag(q, 1) = 0": 1}}}, "Only numbers"),
        ({"lag_priors": {"supply": {"q = 0": 1}}}, "sum of lag"),
        ({"lag_priors": {"supply": {"lags(q) = gamma": 1}}}, "Unknown parameter"),
        ({"lag_priors": {"supply": {"lags(q) = 0": 0}}}, "above 0"),
    ],
)
def test_mistakes_in_equations_are_named(change, message):
    with pytest.raises(ms.SpecificationError, match=message):
        build(small_panel(30)[0], equations=market().amend(**change))


def test_mistakes_in_the_model_are_named():
    panel = small_panel(30)[0]
    trade = pd.DataFrame(TRADE, COUNTRIES, COUNTRIES)
    yearly = ms.Weights({year: trade if year % 2 else weights().matrix(series="p") for year in range(1990, 1998)})
    cases = {
        "its own equation": lambda: build(panel, global_shocks=3),
        "Unknown equation": lambda: build(panel, global_shocks=["policy"]),
        "anchor": lambda: build(panel, anchor="Z"),
        "StructuralMinnesota": lambda: build(panel, prior=ms.Minnesota()),
        "series in scales": lambda: build(panel, prior=StructuralMinnesota(scales={"z": 1})),
        "fewer lags": lambda: build(panel, lags=20),
        "two countries": lambda: build(panel.select(["A"])),
        "every series": lambda: build(ms.Panel(panel.frame.iloc[:, 1:])),
        "open_economy": lambda: ms.PanelSVAR(panel, weights()),
        "takes a Panel": lambda: ms.PanelSVAR(panel, trade.to_numpy()),
        "change by year": lambda: ms.PanelSVAR(panel, yearly, equations=market()),
        "Use PanelSVAR": lambda: ms.BHSVAR(panel["A"], market(), 1),
        "must be StructuralEquations": lambda: ms.BHSVAR(panel["A"], {"supply": "q = p"}, 1),
        "scale must": lambda: AsymmetricT(0, -1, 3, 1),
    }
    for message, attempt in cases.items():
        with pytest.raises(ms.MacroSVARError, match=message):
            attempt()
