"""The cointegrated GVAR against reduced-rank regression and dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest

import macrosvar as ms
from macrosvar.inference.sites import prior_draw
from macrosvar.kernels.cointegration import error_correction
from macrosvar.kernels.system import residuals
from macrosvar.models.gvar import sampler as levels_sampler
from macrosvar.models.gvar.cointegration import sampler
from macrosvar.models.gvar.priors import MINNESOTA_KINDS
from macrosvar.results.fit import systems_of
from macrosvar.runtime.compiling import compiled
from macrosvar.structure.stored import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit(simulated_world):
    loose = ms.GVARPrior(tightness=dict.fromkeys(MINNESOTA_KINDS, 100.0), loading_sd=10.0)
    return simulated_world.model(prior=loose).sample(300, 50, chains=2, progress=False)


def dense(lags, current):
    """The companion matrix."""
    order, n, _ = lags.shape
    return np.vstack([np.linalg.solve(current, np.hstack(list(lags))), np.eye((order - 1) * n, order * n)])


def split_roots(lags, current):
    """How many roots are one, and the moduli of the others."""
    roots = np.linalg.eigvals(dense(lags, current))
    ones = np.abs(roots - 1) < 1e-7
    return ones.sum(), np.sort(np.abs(roots[~ones]))


@pytest.mark.slow
def test_a_country_agrees_with_reduced_rank_regression_under_a_loose_prior(simulated_world, fit):
    theirs = simulated_world.germany(1)
    beta = np.concatenate([theirs.beta[:, 0], theirs.det_coef_coint[[1, 2, 0], 0]])
    errors = np.concatenate([theirs.stderr_beta[:, 0], theirs.stderr_det_coef_coint[[1, 2, 0], 0]])
    rows = fit["coefficients"].sel(country="DE").draws
    # Against the likelihood, a uniform space weighs the size s of α β' by s^-(levels - 1), which takes 4/s² off it.
    size = 298 * np.expm1(2 * (theirs.llf - simulated_world.germany(0).llf) / 298)
    pairs = [
        (fit.relations("DE").draws[:, 0, 1:], beta[1:], errors[1:]),
        (fit.loadings("DE").draws, theirs.alpha * (1 - 4 / size), theirs.stderr_alpha),
        (-rows.sel(regressor=["a(-2)", "b(-2)"]), theirs.gamma, theirs.stderr_gamma),
        (rows.sel(regressor=["a*", "b*"]), theirs.det_coef[:, 1:], theirs.stderr_det_coef[:, 1:]),
    ]
    assert list(fit.relations("DE").draws["level"]) == ["a", "b", "a*", "b*", "trend"]
    for draws, estimate, error in pairs:
        # In errors of the estimate, 600 draws put a quartile off by 0.06, and a posterior of 298 dates by 1/√298.
        lower, median, upper = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        np.testing.assert_array_less(np.abs(median - estimate) / error, 0.3)
        np.testing.assert_allclose((upper - lower) / 1.349 / error, 1, atol=0.25)
    ours, classical = fit.weak_exogeneity(), simulated_world.model().weak_exogeneity()
    np.testing.assert_allclose(np.sqrt(ours["f"]), np.sqrt(classical["f"]), atol=0.1)


@pytest.mark.slow
def test_stability_leaves_out_the_unit_roots_also_at_the_mean_and_in_a_file(fit, tmp_path):
    fit.at_mean().save(tmp_path / "mean.nc")
    fit.save(tmp_path / "fit.nc")
    for own in (ms.load(tmp_path / "fit.nc"), ms.load(tmp_path / "mean.nc")):
        parts, found = parts_of(systems_of(own)), own.stability(1)
        counts, others = zip(*map(split_roots, parts["lags"], parts["contemporaneous"]), strict=True)
        assert set(counts) == {4} == {found.unit_roots}
        np.testing.assert_allclose(found.roots.draws, [roots[-1] for roots in others], rtol=2e-3)
        assert found.unstable_share == 0
    assert fit.trim(1).posterior.sizes["draw"] == 600
    assert "apart from the 4 unit roots" in repr(fit)


@pytest.mark.slow
def test_persistence_profiles_follow_from_the_companion_matrix(fit):
    parts = {name: values[0] for name, values in parts_of(systems_of(fit)).items()}
    beta = fit.relations("DE", on="b").draws.to_numpy()[0, 0]
    relation = np.concatenate([0.7 * beta[2:4], beta[:2], 0.3 * beta[2:4]])
    matrix, impact = (
        dense(parts["lags"], parts["contemporaneous"]),
        np.linalg.solve(parts["contemporaneous"], parts["factor"]),
    )
    variances = np.array(
        [((relation @ np.linalg.matrix_power(matrix, h)[:6, :6] @ impact) ** 2).sum() for h in range(41)]
    )
    profiles = fit.persistence_profiles(on={"DE": "b"})
    assert list(profiles.draws["response"]) == ["US.a", "DE.b"]
    np.testing.assert_allclose(profiles.draws[0, :, 1], variances / variances[0], atol=1e-10)
    assert np.abs(relation @ np.linalg.matrix_power(matrix, 1000)[:6, :6] @ impact).max() < 1e-9


@pytest.mark.slow
def test_a_long_run_order_is_on_the_limits_of_the_levels(fit):
    order = [("US", "a"), ("DE", "a"), ("JP", "b")]
    limits = fit.identify(ms.LongRun(order), 20).irf(horizons=300, responses=order).draws.to_numpy()[:, 0]
    assert np.abs(np.triu(limits, 1)).max() < 1e-8
    assert (np.diagonal(limits, axis1=1, axis2=2) > 0.1).all()
    with pytest.raises(ms.IdentificationError, match=r"only the first 1 .* 'US.b'"):
        fit.identify(ms.LongRun(block="US"), 20)
    with pytest.raises(ms.SpecificationError, match="do not die out"):
        fit.identify(ms.SignRestrictions(ms.Shock("s", ms.Response(("US", "a"), "+", "long_run"), block="US")))


@pytest.mark.parametrize(
    ("rank", "lags", "unit_roots"),
    [
        ({"US": 2, "DE": 2, "JP": 0, "BR": 1, "market": 1}, {"US": 3, "DE": 1, "JP": 2, "BR": 1}, 6),
        pytest.param(0, 1, 12, marks=pytest.mark.slow),
        pytest.param("full", 2, 0, marks=pytest.mark.slow),
    ],
)
def test_the_stacked_system_has_the_errors_and_the_unit_roots_of_its_countries(
    x64, ragged, yearly, rank, lags, unit_roots
):
    options = {"units": {"US": "oil", "market": ["metal", "bank"]}, "stochastic_volatility": False, "rank": rank}
    dummy = pd.DataFrame({("DE", "step"): np.arange(40) > 20}, ragged.dates, dtype=float)
    model = ms.GVAR(ragged, yearly, lags, foreign_lags={"US": 1, "DE": 0, "JP": 1, "BR": 1}, exogenous=dummy, **options)
    data, structure = model.data, model.structure

    @compiled
    def both(key, data):
        position = prior_draw(sampler.density, data, key) | {"variance": np.ones(12)}
        draw = model.record(key, position, data)
        systems = jax.vmap(lambda date: structure.form.system(draw, structure.constants, date))(np.arange(4, 8))
        return systems, levels_sampler.independent_errors(*sampler.as_regressions(data, position))

    systems, errors = jax.device_get(both(jax.random.key(0), data))
    assert structure.unit_roots == unit_roots
    for index, date in enumerate(range(4, 8)):  # over a change of weights
        system = jax.tree.map(lambda part, index=index: part[index], systems)
        window = structure.observations.to_numpy()[date : date + structure.lags + 1]
        stacked = compiled(residuals)(system, window, structure.exogenous.to_numpy()[[date]])[0]
        np.testing.assert_allclose(np.linalg.solve(system.factor, stacked), errors[date], rtol=1e-7, atol=1e-7)
        count, others = split_roots(system.lags, system.contemporaneous)
        assert count == unit_roots
        long_run = system.lags.sum(axis=0) - system.contemporaneous
        assert np.linalg.matrix_rank(np.column_stack([long_run, system.exogenous[:, 1]]), 1e-9) == 12 - unit_roots
    rest = np.sort(
        np.abs(np.linalg.eigvals(compiled(lambda own: error_correction(own, unit_roots).transition())(system)))
    )
    np.testing.assert_allclose(rest[rest > 1e-3], others[others > 1e-3], rtol=1e-6)


def test_units_and_base_levels_do_not_reach_the_sampler(simulated_world):
    changed = {name: frame * [100, 0.01] + [3, -7] for name, frame in simulated_world.frames.items()}
    one, other = (simulated_world.model(frames).data for frames in (None, changed))
    for first, second in [(one.y, other.y), (one.x, other.x), (one.levels.z, other.levels.z), (one.floor, other.floor)]:
        np.testing.assert_allclose(first, second, atol=1e-8)


def test_the_trend_comes_with_a_rank_unless_it_is_declined(simulated_world):
    chosen = [{}, {"trend": False}, {"constant": False}, {"rank": None}]
    terms = [list(simulated_world.model(**options).structure.exogenous) for options in chosen]
    assert terms == [["constant", "trend"], ["constant"], [], ["constant"]]


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        (3, "cannot exceed the number of series: US has 2"),
        (-1, "at least 0"),
        (1.5, "whole number"),
        (True, "whole number"),
        ("auto", "choose_ranks"),
        ({"US": 1, "DE": 1, "JPN": 1}, "'JPN'"),
        ({"US": 1}, "lacks 'DE', 'JP'"),
        ({"US": 1, "DE": 1, "JP": 1, "FR": 1}, "'FR'"),
    ],
)
def test_a_bad_rank_is_named(simulated_world, rank, message):
    with pytest.raises(ms.SpecificationError, match=message):
        simulated_world.model(rank=rank)


def test_what_has_no_meaning_is_named(simulated_world):
    with pytest.warns(ms.MacroSVARWarning, match="'persistence' has no effect with rank="):
        simulated_world.model(prior=ms.GVARPrior(persistence=0))
    with pytest.raises(ms.SpecificationError, match="Give it rank="):
        simulated_world.model(rank=None).weak_exogeneity()
    with pytest.raises(ms.DataError, match="among 5 levels"):
        simulated_world.model({name: frame[:7] for name, frame in simulated_world.frames.items()})
