"""Every model, with every scheme and every output, through plots, exports and files, on tiny simulated fits.

A cell passes its invariants, or is refused with one of `REASONS`. What passes must be what docs/outputs.md shows.
"""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import macrosvar as ms
from macrosvar.identification.bounds import VarianceShare
from macrosvar.models.panel_svar import StructuralEquations
from macrosvar.results.shocks import directions_of
from macrosvar.structure import systems

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")

REASONS = "is a reduced form|same at every date|are correlated|one draw's shocks at every date"
SIMULATION = ms.simulate.global_var(["A", "B"], ["q", "p"], 30, global_shocks=1)
PANEL, WEIGHTS = SIMULATION.data, SIMULATION.weights
DATES = PANEL.dates
TABLE = PANEL.frame.set_axis(["q", "p", "=q $*", "<p>"], axis=1)
NOISE = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 3)), DATES, ["oil", "surprise", "noise"])
OIL = {"oil": 0.5}


@pytest.fixture(scope="module", autouse=True)
def _quick_to_compile():
    """Two hundred programs each run a few times on tiny arrays, so compiling is nearly all of their cost."""
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(systems, "_BATCH_DRAWS", 40)
        yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


def market(other):
    equations = {"supply": "q = alpha * p", "demand": f"q = beta * p{other}"}
    return StructuralEquations(equations, {"alpha": dist.Gamma(9.0, 9.0), "beta": dist.Uniform(-2.0, -0.5)})


def three_equations():
    equations = {"supply": "q = alpha * p", "demand": "p = -0.5 * q", "rule": "r = 0.3 * p"}
    return StructuralEquations(equations, {"alpha": dist.Gamma(9.0, 9.0)})


def factor_gvar(**options):
    aggregates = NOISE[["surprise"]].assign(rate=np.random.default_rng(1).standard_normal(30))
    aggregates.iloc[12, 0] = np.nan
    return ms.FactorGVAR(PANEL, WEIGHTS, aggregates, 1, factors=1, surprises=["surprise"], **options)


MODELS = {
    "SVAR": lambda **options: ms.SVAR(TABLE, 1, prior=ms.ConjugateMinnesota(persistence=0.5), **options),
    "BHSVAR": lambda **options: ms.BHSVAR(
        TABLE.iloc[:, :3].set_axis(list("qpr"), axis=1), three_equations(), 1, **options
    ),
    "PanelSVAR": lambda **options: ms.PanelSVAR(
        PANEL, WEIGHTS, 1, equations=market(" + 0.2 * foreign(q)"), global_shocks="supply", **options
    ),
    "GVAR": lambda **options: ms.GVAR(PANEL, WEIGHTS, 1, **options),
    "FactorGVAR": factor_gvar,
    "TVPGVAR": lambda **options: ms.TVPGVAR(PANEL, WEIGHTS, 1, **options),
}


def schemes(structure):
    """Each scheme, with its options for `identify`."""
    first, second, third = block = [label for label in structure.variables if label != "surprise"][:3]
    instrument = (structure.observations[first].diff() + 0.1 * NOISE["noise"]).rename("z").iloc[8:]
    signs = ms.SignRestrictions(
        ms.Shock(
            "s",
            ms.Response(first, "+"),
            ms.Response(second, 0, "long_run"),
            VarianceShare(first, lower=0.02, horizons=1),
            ms.Narrative(DATES[20], variable=third),
            block=block,
        )
    )
    plain = ms.SignRestrictions(ms.Shock("s", ms.Response(first, "+"), ms.Response(second, "-"), block=block))
    return {
        "No scheme": (None, {}),
        "`Cholesky`": (ms.Cholesky([second, first]), {}),
        "`LongRun`": (ms.LongRun([first, second]), {}),
        "`Generalized`, two shocks": (ms.Generalized([first, second]), {}),
        "`Proxy`": (ms.Proxy(instrument, first), {}),
        "`SignRestrictions`": (signs, {}),
        '`Cholesky`, `date="all"`': (ms.Cholesky([second, first]), {"date": "all"}),
        "`SignRestrictions`, two dates": (plain, {"date": [DATES[5], DATES[-1]]}),
    }


def shock_outputs(shocks):
    """Each output of the first shock, with what must be true of it."""
    name, own = next(iter(directions_of(shocks).own.items()))
    data, several = shocks.fit.structure.observations.to_numpy()[1:], [name] if shocks._orthogonal else shocks.names
    return {
        "irf": (
            lambda s: s.irf(3, shocks=[name], size=2),
            lambda e: np.allclose(e.sel(response=own, horizon=0).draws, 2),
        ),
        "fevd": (
            lambda s: s.fevd(3, shocks=[name]),
            lambda e: (
                0 <= e.draws.min() <= e.draws.max() <= 1 + 1e-9
                and (not shocks._orthogonal or np.allclose(e.draws.sum("shock"), 1))
            ),
        ),
        "series": (lambda s: s.series([name]), lambda e: 0.1 < abs(e.draws).mean() < 3),
        "equation": (lambda s: s.equation(name), lambda e: e.draws.sizes["regressor"] == data.shape[1] - 1),
        "historical_decomposition": (
            lambda s: s.historical_decomposition(shocks=several),
            lambda e: np.nanmax(abs(e.draws.sum("shock").to_numpy() - data)) < 1e-10 * abs(e.draws).max(),
        ),
        "forecast": (
            lambda s: s.forecast(2, conditions={own: [1.0]}, shocks=several, exogenous=OIL),
            lambda e: np.allclose(e.sel(response=own).draws[:, 0], 1),
        ),
    }


def fit_outputs(fit):
    last = fit.structure.variables.labels[-1]
    robust = ms.SignRestrictions(ms.Shock("s", ms.Response(last, "+"), block=list(fit.structure.variables)[-2:]))
    return {
        "`forecast`": (
            lambda f: f.forecast(2, conditions={last: [None, 1.0]}, exogenous=OIL),
            lambda e: np.allclose(e.sel(response=last).draws[:, 1], 1) and e.draws[:, 0].std("draw").min() > 0,
        ),
        "`connectedness`": (lambda f: f.connectedness(3), lambda c: np.allclose(c.shares.draws.sum("shock"), 1)),
        "`exogenous_responses`": (lambda f: f.exogenous_responses(3), lambda e: e.sel(response=last).draws.std() > 0),
        "`robust_bounds`": (
            lambda f: f.robust_bounds(robust, 1, responses=[last], draws=4, sweeps=5),
            lambda b: (b.least.draws <= b.greatest.draws).all() and (b.least.sel(horizon=0).draws > 0).all(),
        ),
        "`residuals`": (lambda f: f.residuals(), lambda e: 0.3 < e.draws.std() < 2),
        "`residual_checks`": (lambda f: f.residual_checks(), lambda t: t["p_value"].between(0, 1).all()),
        "`log_likelihood`": (lambda f: f.log_likelihood(), lambda a: a.shape == (1, 40, 29) and np.isfinite(a).all()),
        "`dic`": (lambda f: f.dic(), lambda s: 0 < s["effective_parameters"] < np.inf),
    }


def numbers(result):
    if isinstance(result, pd.DataFrame | pd.Series | xr.DataArray):
        return xr.DataArray(np.asarray(result))
    return getattr(result, "shares", getattr(result, "least", result)).draws


def check(compute, invariant, source, reloaded, variables, folder):
    """One cell: its invariant, its labels, the same numbers after a reload and in each export, and its plot."""
    result = compute(source)
    assert invariant(result)
    values = numbers(result)
    xr.testing.assert_identical(numbers(compute(reloaded)), values)
    if not hasattr(result, "plot") or isinstance(result, pd.DataFrame | pd.Series | xr.DataArray):
        return
    assert np.isfinite(values).all()
    if "response" in values.dims and values.sizes["response"] > 1 and "residual" not in values.name:
        assert list(values["response"]) == variables.names
        assert "country" not in values.coords or list(values["country"]) == variables.part("country")
    if hasattr(result, "sel"):
        result = result.sel(response=str(values["response"].values[-1])) if "response" in values.dims else result
        result = result.sel(date=values["date"].values[-1]) if {"date", "horizon"} <= {*values.dims} else result
        result = result.sel(date=values["date"].values[-1]) if {"date", "regressor"} <= {*values.dims} else result
    table = result.summary() if hasattr(result, "summary") else result.table()
    result.to_csv(folder / "out.csv"), result.to_excel(folder / "out.xlsx")
    for written in (pd.read_csv(folder / "out.csv"), pd.read_excel(folder / "out.xlsx")):
        assert list(written.columns[: table.index.nlevels]) == list(table.index.names)
        np.testing.assert_allclose(written.iloc[:, table.index.nlevels :].astype(float), table, rtol=1e-14, atol=1e-15)
    figure = result.plot()
    assert all(axes.has_data() for axes in figure.axes)
    plt.close(figure)


def check_summary_only(shocks):
    """Responses at every date that are over the limit are reduced date by date to the same summary, or refused."""
    whole = shocks.irf(3, shocks=shocks.names[:1], size=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MACROSVAR_MEMORY_GB", str(whole.draws.nbytes / 2e9))
        with pytest.warns(ms.MacroSVARWarning, match="Only the summary"):
            pd.testing.assert_frame_equal(shocks.irf(3, shocks=shocks.names[:1], size=2).summary(), whole.summary())
        with pytest.raises(ms.TooLargeError, match=r"date: 29.*even as a summary"):
            shocks.irf(40)


def refused(attempt):
    try:
        attempt()
    except ms.SpecificationError as error:
        if not re.search(REASONS, str(error)):
            raise
        return True
    return False


def documented(model):
    page = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text(encoding="utf-8")
    lines = page.split("## What works with what")[1].split("\n## ")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines if line.startswith("|"))
    assert header[1:] == list(MODELS)
    return {row[0]: row[header.index(model)] for row in rows}


@pytest.mark.parametrize("model", MODELS)
def test_every_combination(model, tmp_path):
    fit = MODELS[model](exogenous=NOISE[["oil"]]).sample(40, 60, chains=1, progress=False)
    variables, column, ways = fit.structure.variables, {}, schemes(fit.structure)
    for row, (scheme, options) in ways.items():
        found = []
        if refused(lambda: found.append(fit.identify(scheme, **options))):  # noqa: B023
            column[row] = "no"
            continue
        (shocks,), lacking = found, []
        shocks.save(tmp_path / "shocks.nc")
        again = ms.load(tmp_path / "shocks.nc")
        assert (
            again.names == shocks.names and again.diagnostics.equals(shocks.diagnostics) and repr(again) == repr(shocks)
        )
        for name, cell in shock_outputs(shocks).items():
            if refused(lambda: check(*cell, shocks, again, variables, tmp_path)):  # noqa: B023
                lacking.append({"historical_decomposition": "H", "forecast": "S"}[name])
        if options.get("date") == "all":
            check_summary_only(shocks)
        column[row] = f"not {', '.join(lacking)}" if lacking else "yes"
    for row, cell in fit_outputs(fit).items():
        check(*cell, fit, again.fit, variables, tmp_path)
        column[row] = "yes"
    assert column == documented(model)
