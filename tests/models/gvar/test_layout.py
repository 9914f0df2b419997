import jax
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.errors import DataError, SpecificationError
from macrosvar.kernels.system import residuals
from macrosvar.models.gvar.layout import country_layout
from macrosvar.models.gvar.stacking import stack, stack_triangular
from macrosvar.models.gvar.units import GlobalUnit

UNITS = {
    "US": "oil",
    "bank": GlobalUnit("bank", weights={"DE": 3, "JP": 1}, feedback=["y", "r"], affects=["DE", "JP"]),
}


def regressor(layout, equation, name):
    return layout.x[layout.variables.position(equation), :, layout.regressors.index(name)]


def test_regressors_are_the_labelled_series(ragged, yearly):
    layout = country_layout(ragged, yearly, 2, foreign_lags=1, units=UNITS, trend=True)
    prices = ragged.by_country("p")
    star = [
        yearly.matrix(year=date.year, partners=list(prices)).loc["BR", list(prices)] @ prices.loc[date]
        for date in ragged.dates
    ]
    np.testing.assert_allclose(regressor(layout, ("BR", "y"), "p*"), star[2:])
    np.testing.assert_allclose(regressor(layout, ("BR", "y"), "p*(-1)"), star[1:-1])
    np.testing.assert_allclose(regressor(layout, ("JP", "y"), "r(-2)"), ragged["JP", "r"][:-2])
    np.testing.assert_allclose(regressor(layout, ("JP", "y"), "r*"), ragged["US", "r"][2:])
    np.testing.assert_allclose(regressor(layout, ("DE", "p"), "oil"), ragged.global_series["oil"][2:])
    feedback = 0.75 * ragged["DE", "y"] + 0.25 * ragged["JP", "y"]
    np.testing.assert_allclose(regressor(layout, ("bank", "bank"), "y*(-1)"), feedback[1:-1])
    np.testing.assert_allclose(regressor(layout, ("bank", "bank"), "r*(-1)"), ragged["JP", "r"][1:-1])


def test_units_hold_what_they_were_given(ragged, yearly):
    lags = {"US": 2, "DE": 1, "JP": 1, "BR": 1}
    layout = country_layout(ragged, yearly, lags, foreign_lags=1, foreign={"US": ["y"], "BR": []}, units=UNITS)
    table = layout.table().map(lambda text: set(text.split(", ")))
    assert layout.units == ["bank", ms.Panel.GLOBAL, "US", "DE", "JP", "BR"]
    assert table.loc["US", "equations"] == {"oil", "y", "p", "r"}
    assert table.loc["BR", "regressors"] == {"y(-1)", "oil", "oil(-1)", "metal", "metal(-1)", "constant"}
    lagged = {"bank(-1)", "bank(-2)", "oil(-1)", "metal(-1)", "y*(-1)", "r*(-1)", "constant"}
    assert table.loc["bank", "regressors"] == lagged
    assert {"y(-2)", "y*"} <= table.loc["US", "regressors"]
    assert not {"p*", "bank", "oil"} & table.loc["US", "regressors"]
    assert {"bank", "bank(-1)", "r*"} <= table.loc["DE", "regressors"]


@pytest.mark.parametrize("options", [{}, {"triangular": True}, {"contemporaneous": False}])
def test_stacked_system_reproduces_each_equation_at_every_date(x64, ragged, yearly, options):
    layout = country_layout(ragged, yearly, 2, foreign_lags=1, units=UNITS, trend=True, **options)
    layout = layout.restricted(np.arange(len(layout.mask))[:, None] > 0)
    coefficients = np.random.default_rng(2).normal(size=layout.mask.shape)
    n, dates = len(coefficients), np.arange(len(layout.dates))
    windows = layout.observations.to_numpy()[dates[:, None] + np.arange(3)]

    def errors(date, window, terms):
        current = options.get("contemporaneous", True)
        system = stack(coefficients, np.eye(n), layout.constants(), date, contemporaneous=current)
        return residuals(system, window, terms[None])[0]

    found = jax.jit(jax.vmap(errors))(dates - len(dates) * (dates % 2), windows, layout.terms.to_numpy())
    np.testing.assert_allclose(found, layout.y - np.einsum("etk,ek->te", layout.x, coefficients), atol=1e-11)


def test_solving_triangular_units_keeps_the_reduced_form(x64, ragged, yearly):
    layout = country_layout(ragged, yearly, 1, units=UNITS, triangular=True)
    rng = np.random.default_rng(3)
    coefficients, sds = rng.normal(size=layout.mask.shape), rng.uniform(1, 2, len(layout.mask))
    plain = jax.jit(stack)(coefficients, np.diag(sds), layout.constants(), None)
    solved = jax.jit(stack_triangular)(coefficients, sds, layout.constants(), None)
    for name in ("stacked_lags", "exogenous", "factor"):
        ours, theirs = (np.linalg.solve(s.contemporaneous, getattr(s, name)) for s in (solved, plain))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    same = layout.unit[:, None] == layout.unit
    np.testing.assert_allclose(np.asarray(solved.contemporaneous)[same], np.eye(len(sds))[same], atol=1e-12)


def test_one_country_needs_no_weights(ragged):
    layout = country_layout(ragged.select("DE", ["y", "p"]), None, 1, triangular=True)
    assert layout.regressors == ["y(-1)", "p(-1)", "y", "constant"]
    assert layout.own_lag.tolist() == [[1, 0, 0, 0], [0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "lags must be"),
        ({"lags": 38}, "fewer lags"),
        ({"lags": {"US": 1}}, "no value for 'DE'"),
        ({"foreign": ["yy"]}, "Did you mean 'y'"),
        ({"foreign": {"UK": ["y"]}}, "Unknown country"),
        ({"units": ["oil"]}, "units maps"),
        ({"units": {"US": "gas"}}, "Unknown global series"),
        ({"units": {"US": "oil", "market": "oil"}}, "more than one unit"),
        ({"units": {"market": GlobalUnit("oil", feedback="y")}}, "needs weights"),
        ({"units": {"market": GlobalUnit("oil", weights={"US": -1})}}, "zero or more"),
        ({"units": {"market": GlobalUnit("oil", weights={"BR": 1}, feedback="r")}}, "series for the feedback"),
        ({"units": {"US": GlobalUnit("oil", weights={"DE": 1})}}, "is a country"),
        ({"weights": np.eye(4)}, "must be Weights"),
        ({"weights": None, "foreign": {"US": "y"}}, "no partner"),
    ],
)
def test_bad_specifications_are_named(ragged, yearly, options, message):
    with pytest.raises((SpecificationError, DataError), match=message):
        country_layout(**{"panel": ragged, "weights": yearly, "lags": 1} | options)
