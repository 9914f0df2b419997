"""Every model, with every scheme and every output, through plots, exports and files, on tiny simulated fits.

A cell agrees with the oracle, or is refused with one of `REASONS`. What passes must be what docs/outputs.md shows.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats

import macrosvar as ms
from macrosvar.estimates.estimate import origin_of
from macrosvar.identification.bounds import VarianceShare
from macrosvar.models.panel_svar import StructuralEquations
from macrosvar.outputs.requests import whens
from macrosvar.results.fit import systems_of
from macrosvar.results.shocks import directions_of
from macrosvar.structure import systems
from macrosvar.structure.form import Form
from tests.helpers import z_limit
from tests.outputs import oracle

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")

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


def block_of(variables):
    return [label for label in variables if label != "surprise"][:3]


def schemes(structure):
    """Each scheme, with its options for `identify`."""
    first, second, third = block = block_of(structure.variables)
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


def _matrices(system):
    return *system[:3], jnp.eye(len(system.factor)) if system.contemporaneous is None else system.contemporaneous


def _history(history):
    latent, dates = history.form.latent(history.draw, history.constants), jnp.arange(len(history.exogenous))
    dated = jax.vmap(lambda date: _matrices(history.system(date)))(dates)
    return dated, history.observations, jnp.zeros((len(dates), 0)) if latent is None else latent


def oracle_draws(fit):
    """All that the oracle is told of a fit."""
    posterior, terms = systems_of(fit), fit.structure.exogenous.to_numpy(float)
    dated, observations, latent = posterior.at("history").map(_history)
    average = posterior.at("average").map(_matrices) if fit.structure.form.drifts() else [m[:, -1] for m in dated]
    return [
        oracle.Draw(
            [oracle.System(*own) for own in zip(*(m[i] for m in dated), strict=True)],
            oracle.System(*(m[i] for m in average)),
            observations[i],
            terms,
            latent[i],
        )
        for i in range(len(posterior))
    ]


def close(ours, expected, floor=0):
    """To six digits of each draw's largest value, or of ``floor``."""
    ours, expected = np.asarray(getattr(ours, "draws", ours)), np.asarray(expected)
    assert ours.shape == expected.shape
    sizes = np.abs(expected).max(axis=tuple(range(1, expected.ndim)), keepdims=True, initial=floor)
    np.testing.assert_allclose(ours / sizes, expected / sizes, rtol=0, atol=1e-6)


def check_directions(row, scheme, found, draws):
    """The schemes' own definitions. Those that draw their directions are held to what must be true of them."""
    first, second, third = (found.variables.position(label) for label in block_of(found.variables))
    for when, source, vectors in zip(found.whens, found.source, found.vectors, strict=True):
        chosen = [draws[i] for i in source]
        own = [draw.at(when) for draw in chosen]
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
        if scheme is None:
            close(vectors, [np.eye(s.F.shape[1]) for s in own])
        elif "Cholesky" in row:
            close(vectors, [oracle.recursive(s.F[[second, first]]) for s in own])
        elif "LongRun" in row:
            close(vectors, [oracle.recursive(s.long_run()[[first, second]]) for s in own])
        elif "Generalized" in row:
            close(vectors, [oracle.generalized(s.F[[first, second]]) for s in own])
        elif "Proxy" in row:
            instrument = scheme.instrument.reindex(found.systems.structure.dates).to_numpy()
            scores = [proxy_score(*one, instrument, first) for one in zip(chosen, own, vectors[..., 0], strict=True)]
            assert np.abs(np.sum(scores, axis=0)).max() < z_limit(len(scores[0])) * np.sqrt(len(scores))
        else:
            for draw, s, q in zip(chosen, own, vectors[..., 0], strict=True):
                impact, basis = s.responses(s.F @ q, 0)[0], oracle.recursive(s.F[[first, second, third]])
                assert impact[first] > 0 and np.linalg.norm(basis.T @ q) == pytest.approx(1)
                if "two dates" in row:
                    assert impact[second] < 0
                    continue
                assert abs(s.long_run()[second] @ q) < 1e-8 * np.linalg.norm(s.long_run()[second])
                assert s.shares(q[:, None], 1)[1, first, 0] > 0.02
                effects, shocks = draw.systems[19].responses(draw.systems[19].F, 0)[0, third], draw.innovations()[19]
                part, inside = (effects @ q) * (q @ shocks), (effects @ basis) @ (basis.T @ shocks)
                assert abs(part) > max(abs(inside - part) / 2, abs(effects @ shocks - inside))


def proxy_score(draw, system, q, instrument, own):
    """Where a direction lies among the Bayesian bootstrap's, in sds."""
    seen = np.isfinite(instrument)
    weights = np.random.default_rng(0).dirichlet(np.ones(seen.sum()), 2000)
    moments = (weights * (instrument[seen] - (weights @ instrument[seen])[:, None])) @ draw.innovations()[seen]
    directions = moments @ np.linalg.pinv(system.F) @ system.F
    directions *= np.sign(directions @ system.responses(system.F, 0)[0, own])[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (q - directions.mean(axis=0)) / np.maximum(directions.std(axis=0), 1e-6)


def shock_outputs(shocks, draws, baseline):
    """Each output of the first shock, with the oracle's value of it."""
    found = directions_of(shocks)
    (name, label), count = next(iter(found.own.items())), len(found.systems.structure.dates)
    own, last = found.variables.position(label), len(found.variables) - 1
    several, summed = [name] if found.orthogonal else shocks.names, [found.variables.labels[last]]
    cells = [list(zip(source, q[..., 0], strict=True)) for source, q in zip(found.source, found.vectors, strict=True)]

    def by_date(function):
        dated = zip(found.whens, cells, strict=True)
        values = np.stack([[function(draws[i].at(when), q) for i, q in cell] for when, cell in dated], axis=-1)
        return values if found.by_date else values[..., 0]

    def irf(system, q):
        paths = system.responses(system.F @ q[:, None], 3)
        paths[:, last] = paths[:, last].cumsum(axis=0)
        return 2 * paths / paths[0, own]

    def fevd(system, q):
        others = [system.shares(linalg.null_space(q[None]), 3, [last]).sum(axis=2)] * found.orthogonal
        return np.dstack([system.shares(q[:, None], 3, [last]), *others])

    def series():
        if not found.by_date:
            return [draws[i].innovations() @ q[:, None] for i, q in cells[0]]
        innovations = [draw.innovations() for draw in draws]
        dated = zip(found.whens, cells, strict=True)
        return np.stack([[innovations[i][when] @ q[:, None] for i, q in cell] for when, cell in dated], axis=1)

    def parts():
        directions = np.broadcast_to(found.vectors[..., 0], (count, *found.vectors.shape[1:3]))
        return [draws[i].decomposition(directions[:, j]) for j, i in enumerate(found.source[0])]

    def scenario():
        paths = [draws[i].at(-1).responses(draws[i].at(-1).F @ q, 1) for i, q in cells[-1]]
        free = baseline[found.source[-1]]
        return [base + path * (1 - base[0, own]) / path[0, own] for base, path in zip(free, paths, strict=True)]

    return {
        "irf": (lambda s: s.irf(3, shocks=[name], size=2, cumulative=summed), lambda e: close(e, by_date(irf))),
        "fevd": (lambda s: s.fevd(3, shocks=[name], cumulative=summed), lambda e: close(e, by_date(fevd))),
        "series": (lambda s: s.series([name]), lambda e: close(e, series())),
        "equation": (lambda s: s.equation(name), lambda e: close(e, by_date(lambda s, q: s.equation(q, own)), 1)),
        "historical_decomposition": (lambda s: s.historical_decomposition(shocks=several), lambda e: close(e, parts())),
        "forecast": (
            lambda s: s.forecast(2, conditions={label: [1.0]}, shocks=several, exogenous=OIL),
            lambda e: close(e, scenario()),
        ),
    }


def check_baseline(baseline, draws, terms):
    """A free forecast, standardised by the oracle's mean and covariance, is standard normal."""
    future = np.array([[{"constant": 1.0, "trend": 30 + step, **OIL}[name] for name in terms] for step in (0, 1)])
    scores = []
    for values, draw in zip(baseline, draws, strict=True):
        loadings = draw.at(-1).loadings(2)
        root = np.linalg.cholesky(loadings @ loadings.T)
        scores.append(np.linalg.solve(root, (values - draw.mean_forecast(future)).ravel()))
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 1e-3 / len(MODELS)


def fit_outputs(fit, draws, baseline):
    """Each output of the fit, with a check of it against the oracle."""
    structure = fit.structure
    last, n, oil = structure.variables.labels[-1], len(structure.variables), structure.exogenous.columns.get_loc("oil")
    robust = ms.SignRestrictions(ms.Shock("s", ms.Response(last, "+"), block=list(structure.variables)[-2:]))
    usual = [draw.at(whens(structure, None)[0][0]) for draw in draws]
    residuals = np.array([draw.residuals() for draw in draws])
    pointwise = np.array([draw.log_likelihood(structure.observations.notna().to_numpy()[1:]) for draw in draws])
    if "impacts" in fit.posterior:  # the surprise is Student t, where a date's system has it normal
        news, first = structure.observations["surprise"].to_numpy()[1:], fit.posterior.isel(chain=0, equation=0)
        scale, sds = (
            structure.constants["scales"][0] * np.exp(first[n].to_numpy() / 2) for n in ("mu", "log_variance")
        )
        student = stats.t.logpdf(news, first["degrees_of_freedom"].to_numpy(), scale=scale[:, None])
        pointwise += np.nan_to_num(student - stats.norm.logpdf(news, scale=sds))

    def conditional(values, draw):
        covariance = draw.at(-1).loadings(2) @ draw.at(-1).loadings(2)[-1]
        return values + (covariance / covariance[-1] * (1 - values[1, -1])).reshape(2, n)

    def within_the_half_circle(bounds):
        for j, system in enumerate(usual[::10]):
            circle = np.exp(2j * np.pi * np.arange(20_000) / 20_000)
            paths = system.responses(system.F @ oracle.recursive(system.F[-2:]), 1)[:, -1] @ [circle.real, circle.imag]
            paths = paths[:, paths[0] > 0]
            ends = np.array([end.draws[j, :, 0, 0] for end in (bounds.least, bounds.greatest)])
            assert (np.abs(ends - [paths.min(axis=1), paths.max(axis=1)]) < 0.03 * np.abs(paths).max(axis=1)).all()

    def autocorrelations():
        errors = residuals.mean(axis=0) - residuals.mean(axis=(0, 1))
        return [(errors[1:] * errors[:-1]).sum(axis=0) / (errors**2).sum(axis=0)]

    return {
        "`forecast`": (
            lambda f: f.forecast(2, conditions={last: [None, 1.0]}, exogenous=OIL),
            lambda e: close(e, list(map(conditional, baseline, draws))),
        ),
        "`connectedness`": (
            lambda f: f.connectedness(3),
            lambda c: close(c.shares, [s.connectedness(3) for s in usual]),
        ),
        "`exogenous_responses`": (
            lambda f: f.exogenous_responses(3),
            lambda e: close(e, [s.responses(s.C[:, [oil]], 3) for s in usual]),
        ),
        "`robust_bounds`": (
            lambda f: f.robust_bounds(robust, 1, responses=[last], draws=4, sweeps=5),
            within_the_half_circle,
        ),
        "`residuals`": (lambda f: f.residuals(), lambda e: close(e, residuals)),
        "`residual_checks`": (
            lambda f: f.residual_checks(),
            lambda t: close([t["autocorrelation"]], autocorrelations()),
        ),
        "`log_likelihood`": (lambda f: f.log_likelihood(), lambda a: close(a[0], pointwise)),
        "`dic`": (
            lambda f: f.dic(),
            lambda s: np.testing.assert_allclose(s["mean_deviance"], -2 * pointwise.sum(axis=1).mean(), rtol=1e-5),
        ),
    }


def numbers(result):
    if isinstance(result, pd.DataFrame | pd.Series | xr.DataArray):
        return xr.DataArray(np.asarray(result))
    return getattr(result, "shares", getattr(result, "least", result)).draws


def check(compute, verify, source, reloaded, variables, folder):
    """One cell: its value, labels, source and reload; and for each kind of result its exports and its plot."""
    result = compute(source)
    verify(result)
    values = numbers(result)
    xr.testing.assert_identical(numbers(compute(reloaded)), values)
    if not hasattr(result, "plot") or isinstance(result, pd.DataFrame | pd.Series | xr.DataArray):
        return
    assert np.isfinite(values).all()
    if "response" in values.dims and values.sizes["response"] > 1 and "residual" not in values.name:
        assert list(values["response"]) == variables.names
        assert "country" not in values.coords or list(values["country"]) == variables.part("country")
    assert origin_of(getattr(result, "shares", getattr(result, "least", result))).strands
    if (kind := folder / f"{values.name} {values.dims}").exists():
        return
    kind.touch()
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
def test_every_combination(model, tmp_path, monkeypatch):
    fit = MODELS[model](exogenous=NOISE[["oil"]]).sample(40, 60, chains=1, progress=False)
    variables, column, ways = fit.structure.variables, {}, schemes(fit.structure)
    # Without further drift the oracle knows the systems of a forecast. Each model's own tests cover its drift.
    monkeypatch.setattr(type(fit.structure.form), "advance", Form.advance)
    draws, baseline = oracle_draws(fit), fit.forecast(2, exogenous=OIL).draws.to_numpy()
    check_baseline(baseline, draws, fit.structure.exogenous.columns)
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
        check_directions(row, scheme, directions_of(shocks), draws)
        for name, cell in shock_outputs(shocks, draws, baseline).items():
            if refused(lambda: check(*cell, shocks, again, variables, tmp_path)):  # noqa: B023
                lacking.append({"historical_decomposition": "H", "forecast": "S"}[name])
        if options.get("date") == "all":
            check_summary_only(shocks)
        column[row] = f"not {', '.join(lacking)}" if lacking else "yes"
    for row, cell in fit_outputs(fit, draws, baseline).items():
        check(*cell, fit, again.fit, variables, tmp_path)
        column[row] = "yes"
    assert column == documented(model)
